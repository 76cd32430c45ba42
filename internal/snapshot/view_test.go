package snapshot

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// mapStore scans in order of key, or with a shuffler in any order.
type mapStore struct {
	records  map[string][]byte
	shuffler *rand.Rand
	scans    int
}

func (s *mapStore) Get(key []byte) ([]byte, error) { return slices.Clone(s.records[string(key)]), nil }

func (s *mapStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	var keys []string
	for key := range s.records {
		if strings.HasPrefix(key, string(prefix)) {
			keys = append(keys, key)
		}
	}
	s.scans++
	if slices.Sort(keys); s.shuffler != nil {
		s.shuffler.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	}
	for _, key := range keys {
		if err := visit([]byte(key), s.records[key]); err != nil {
			return err
		}
	}
	return nil
}

func (s *mapStore) set(key, value string) {
	if key = "s" + key; value == "" {
		delete(s.records, key)
	} else {
		s.records[key] = records.Seal([]byte(key), []byte(value)).Value
	}
}

func direct(read func() error) error { return read() }

func TestViewShowsOneMomentInOrderWhileWritesGoOn(t *testing.T) {
	for seed := range uint64(24) {
		rng := rand.New(rand.NewPCG(seed, 0))
		store := &mapStore{records: map[string][]byte{"m": {1}, "t": {1}}}
		if seed%2 == 0 {
			store.shuffler = rng
		}
		// Few letters, so that keys share prefixes, and some are the prefixes of others.
		letters := []string{"\x00a\xff", "abcdefghijklmnop"}[seed/2%2]
		draw := func() (key, value string) {
			for range 1 + rng.IntN(5) {
				key += letters[rng.IntN(len(letters)):][:1]
			}
			return key, strings.Repeat("v", rng.IntN(4))
		}
		want := map[string]string{}
		for range 300 {
			key, value := draw()
			store.set(key, value)
			want[key] = value
		}

		var view *View
		view = NewView(store, func(read func() error) error {
			if rng.IntN(8) == 0 {
				key, value := draw()
				view.Keep([]byte("s" + key))
				view.Keep([]byte("m"))
				store.set(key, value)
			}
			return read()
		})
		view.partBytes = 1500
		for range 20 {
			key, value := draw()
			require.NoError(t, view.Change([]byte(key), []byte(value)))
			want[key] = value
		}
		maps.DeleteFunc(want, func(_, value string) bool { return value == "" })

		for range 2 {
			var keys []string
			require.NoError(t, view.Each(func(key, value []byte) error {
				require.Equal(t, want[string(key)], string(value), "seed %d, key %q", seed, key)
				keys = append(keys, string(key))
				return nil
			}))
			require.Equal(t, slices.Sorted(maps.Keys(want)), keys, "seed %d", seed)
		}
		require.Greater(t, store.scans, 4)
	}
}

func TestAStoreThatCannotSeekIsScannedFewTimes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	store := &mapStore{records: map[string][]byte{}, shuffler: rng}
	for range 5000 {
		store.set("name/"+string([]byte{byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32())}), "v")
	}
	view, seen := NewView(store, direct), 0
	view.partBytes = 1000
	require.NoError(t, view.Each(func(_, _ []byte) error { seen++; return nil }))
	require.Len(t, store.records, seen)
	require.Less(t, store.scans, 32)
}

func TestViewFailsAlone(t *testing.T) {
	store := &mapStore{records: map[string][]byte{}}
	store.set("a", "1")
	store.set("b", strings.Repeat("2", 100))
	ignore := func(_, _ []byte) error { return nil }

	view := NewView(store, direct)
	view.maxKeptBytes = 100
	view.Keep([]byte("sa"))
	require.NoError(t, view.Each(ignore))
	view.Keep([]byte("sb"))
	view.Keep([]byte("sc"))
	require.ErrorIs(t, view.Each(ignore), errs.TooLarge)

	enough := errors.New("enough")
	require.Equal(t, enough, NewView(store, direct).Each(func(_, _ []byte) error { return enough }))

	store.records["sa"][0] ^= 1
	require.ErrorIs(t, NewView(store, direct).Each(ignore), errs.Corrupt)
	view = NewView(store, direct)
	view.Keep([]byte("sa"))
	store.set("a", "3")
	require.ErrorIs(t, view.Each(ignore), errs.Corrupt)
}
