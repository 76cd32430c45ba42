package store

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

var quiet = Options{OnFault: func(error) {}}

func mustOpen(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, quiet)
	require.NoError(t, err)
	return s
}

func TestConforms(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	require.NoError(t, mazzaroth.TestStore(s, func() (mazzaroth.Store, error) {
		require.NoError(t, s.Close())
		s = mustOpen(t, dir)
		return s, nil
	}))
	require.NoError(t, s.Close())
}

func TestReadOnlyConforms(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, mustOpen(t, dir).Close())
	before := contents(t, dir)
	s, err := Open(dir, Options{ReadOnly: true, OnFault: quiet.OnFault})
	require.NoError(t, err)
	require.NoError(t, mazzaroth.TestStore(s, nil))
	require.NoError(t, s.Close())
	require.Equal(t, before, contents(t, dir))
}

// The generations are tiny, so that every record passes through both and into tables.
func TestAgainstAMap(t *testing.T) {
	dir, random, plain := t.TempDir(), rand.New(rand.NewPCG(1, 2)), map[string][]byte{}
	for range 3 {
		s := mustOpen(t, dir)
		s.generationBytes = 2000
		for range 60 {
			for i := range 40 {
				key := record(i)[0].Key
				value, err := s.Get(key)
				require.NoError(t, err)
				require.Equal(t, plain[string(key)], value)
			}
			var batch []mazzaroth.Record
			for _, i := range random.Perm(40)[:3] {
				r := mazzaroth.Record{Key: record(i)[0].Key}
				if random.IntN(3) > 0 {
					r.Value = fmt.Append(nil, random.Uint64())
				}
				batch, plain[string(r.Key)] = append(batch, r), r.Value
			}
			require.NoError(t, s.Write(batch))
		}
		require.NoError(t, s.Close())
	}
}

func record(i int) []mazzaroth.Record {
	key := mazzaroth.HashOf(fmt.Append(nil, i))
	return []mazzaroth.Record{{Key: key[:], Value: fmt.Appendf(nil, "value %d", i)}}
}

// filled returns a store of 30 writes: 20 in tables, and 10 in the log. It also
// returns a copy from when only 10 were in a table.
func filled(t *testing.T) (dir, earlier string) {
	dir, earlier = t.TempDir(), t.TempDir()
	s := mustOpen(t, dir)
	for i := range 30 {
		require.NoError(t, s.Write(record(i)))
		if i == 9 || i == 19 {
			require.NoError(t, s.db.Flush())
		}
		if i == 9 {
			require.NoError(t, os.CopyFS(earlier, os.DirFS(dir)))
		}
	}
	require.NoError(t, s.Close())
	return dir, earlier
}

func lastLog(t *testing.T, dir string) string {
	names, err := filepath.Glob(filepath.Join(dir, "*.log"))
	require.NoError(t, err)
	require.NotEmpty(t, names)
	return slices.Max(names)
}

func sizeOf(t *testing.T, path string) int64 {
	info, err := os.Stat(path)
	require.NoError(t, err)
	return info.Size()
}

func contents(t *testing.T, dir string) map[string]mazzaroth.Hash {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := map[string]mazzaroth.Hash{}
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		require.NoError(t, err)
		files[entry.Name()] = mazzaroth.HashOf(data)
	}
	return files
}

func flip(t *testing.T, path string, offset int64) {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	data[offset] ^= 4
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

// Whatever befalls any one file, the store is whole, or is refused and left as it is.
func TestAnyFileLostOrDamaged(t *testing.T) {
	sound, _ := filled(t)
	harms := map[string]func(t *testing.T, path string){
		"removed": func(t *testing.T, path string) { require.NoError(t, os.Remove(path)) },
		"emptied": func(t *testing.T, path string) { require.NoError(t, os.Truncate(path, 0)) },
		"halved":  func(t *testing.T, path string) { require.NoError(t, os.Truncate(path, sizeOf(t, path)/2)) },
		"flipped": func(t *testing.T, path string) {
			if size := sizeOf(t, path); size > 0 {
				flip(t, path, size/2)
			}
		},
	}
	for name := range contents(t, sound) {
		for harm, do := range harms {
			t.Run(name+" "+harm, func(t *testing.T) {
				dir := t.TempDir()
				require.NoError(t, os.CopyFS(dir, os.DirFS(sound)))
				do(t, filepath.Join(dir, name))
				before := contents(t, dir)
				s, err := Open(dir, Options{ReadOnly: true, OnFault: quiet.OnFault})
				if err != nil {
					_, err = Open(dir, quiet)
					require.Error(t, err)
					require.Equal(t, before, contents(t, dir))
					return
				}
				defer s.Close()
				if err := s.VerifyTables(t.Context()); err != nil {
					require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
					return
				}
				for i := range 30 {
					value, err := s.Get(record(i)[0].Key)
					require.NoError(t, err)
					require.Equal(t, record(i)[0].Value, value)
				}
			})
		}
	}
}

func TestLossInTheMiddle(t *testing.T) {
	later, dir := filled(t)
	log := lastLog(t, later)
	require.NoError(t, os.Remove(lastLog(t, dir)))
	require.NoError(t, os.Rename(log, filepath.Join(dir, filepath.Base(log))))
	_, err := Open(dir, Options{AcceptLoss: true, OnFault: quiet.OnFault})
	require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
	require.ErrorContains(t, err, "has later ones")
}

func TestLossAtTheEnd(t *testing.T) {
	for _, withTally := range []bool{true, false} {
		dir, _ := filled(t)
		require.NoError(t, os.Remove(lastLog(t, dir)))
		if !withTally {
			require.NoError(t, os.Remove(filepath.Join(dir, tallyFile)))
		}
		_, err := Open(dir, quiet)
		require.ErrorIs(t, err, ErrLost)
		s, err := Open(dir, Options{AcceptLoss: true, OnFault: quiet.OnFault})
		require.NoError(t, err)
		require.EqualValues(t, 20, s.tally.writes)
		require.NoError(t, s.Close())
		require.NoError(t, mustOpen(t, dir).Close())
	}
}

// A copy that ran out of room has both its log and its tally cut short.
func TestLossThatTheTallyCannotShow(t *testing.T) {
	for _, harm := range []func(string) error{os.Remove, func(path string) error { return os.Truncate(path, 0) }} {
		dir, _ := filled(t)
		require.NoError(t, os.Truncate(lastLog(t, dir), 0))
		require.NoError(t, harm(filepath.Join(dir, tallyFile)))
		_, err := Open(dir, quiet)
		require.ErrorIs(t, err, ErrLost)
		s, err := Open(dir, Options{AcceptLoss: true, OnFault: quiet.OnFault})
		require.NoError(t, err)
		require.NoError(t, s.Close())
		require.NoError(t, mustOpen(t, dir).Close())
	}
}

func TestNothingIsDeletedBeforeTheFirstWrite(t *testing.T) {
	dir, _ := filled(t)
	stray := filepath.Join(dir, "000099.sst") // as if the manifest had lost it
	require.NoError(t, os.WriteFile(stray, []byte("table"), 0o600))
	require.NoError(t, mustOpen(t, dir).Close())
	require.FileExists(t, stray)
	s := mustOpen(t, dir)
	require.NoError(t, s.Write(record(30)))
	require.NoError(t, s.Close())
	require.NoFileExists(t, stray)
}

func TestHugeWriteIsRefused(t *testing.T) {
	s := mustOpen(t, t.TempDir())
	defer s.Close()
	value, records := make([]byte, 1<<20), make([]mazzaroth.Record, 4100)
	for i := range records {
		records[i] = mazzaroth.Record{Key: record(i)[0].Key, Value: value}
	}
	require.ErrorIs(t, s.Write(records), mazzaroth.ErrTooLarge)
	require.NoError(t, s.Write(records[:1]))
}

func FuzzTally(f *testing.F) {
	require.Equal(f, "010000000000000a196ff640a7", hex.EncodeToString(encodeTally(2585)))
	f.Add(encodeTally(2585))
	f.Fuzz(func(t *testing.T, data []byte) {
		if writes, ok := decodeTally(data); ok {
			require.Equal(t, data, encodeTally(writes))
		}
	})
}
