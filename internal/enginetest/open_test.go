package enginetest

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// survive submits all the blocks through a store that fails once, reopening after
// the failure, and returns the engine at the end.
func survive(t *testing.T, config mazzaroth.Config, blocks []*mazzaroth.Block, store *testkit.FlakyStore) *mazzaroth.Engine {
	store.Store = mazzaroth.NewMemStore()
	config.Store = store
	e, err := mazzaroth.New(config)
	if err != nil {
		require.ErrorIs(t, err, testkit.ErrDisk)
		e = testkit.New(t, config)
	}
	for i, b := range blocks {
		before := e.Best()
		if _, err = e.Submit(b); !errors.Is(err, testkit.ErrDisk) {
			require.NoError(t, err)
			continue
		}
		require.ErrorIs(t, err, mazzaroth.ErrFault)
		require.NotErrorIs(t, err, mazzaroth.ErrInvalid)
		require.Equal(t, before, e.Best())
		_, err = e.Submit(b)
		require.ErrorIs(t, err, mazzaroth.ErrClosed)
		_, err = e.Account(mazzaroth.Address{})
		require.ErrorIs(t, err, mazzaroth.ErrClosed)
		require.ErrorIs(t, e.Close(), testkit.ErrDisk)

		e = testkit.New(t, config)
		for _, acknowledged := range blocks[:i] {
			_, err := e.Block(acknowledged.Hash())
			require.NoError(t, err)
		}
		if _, err = e.Submit(b); store.Lands {
			require.ErrorIs(t, err, mazzaroth.ErrDuplicate)
		} else {
			require.NoError(t, err)
		}
	}
	return e
}

func TestEveryFailureOfTheStoreIsSurvived(t *testing.T) {
	k, config := testkit.StoredWorld(t, 1, 40)
	blocks, counter := k.Blocks(), &testkit.FlakyStore{}
	clean := survive(t, config, blocks, counter)
	writes, reads := counter.Writes.Load(), counter.Reads.Load()
	want := testkit.Ask(t, clean, blocks)
	fresh, _ := testkit.Replay(t, k, testkit.PlainOf(t, k), want.Best.Hash())
	require.Equal(t, testkit.Root(t, fresh), want.Best.StateRoot)

	reorgs, e := 0, testkit.New(t, k.Config())
	for _, b := range blocks {
		reorgs += min(1, len(testkit.Import(t, e, b).Undone))
	}
	require.Greater(t, reorgs, 3)

	var stores []*testkit.FlakyStore
	for n := range writes {
		stores = append(stores, &testkit.FlakyStore{FailWrite: n + 1}, &testkit.FlakyStore{FailWrite: n + 1, Lands: true})
	}
	for n := int64(1); n <= reads; n += 3 {
		stores = append(stores, &testkit.FlakyStore{FailRead: n})
	}
	for _, store := range stores {
		require.Equal(t, want, testkit.Ask(t, survive(t, config, blocks, store), blocks))
		require.Equal(t, testkit.DumpStore(t, counter), testkit.DumpStore(t, store))
	}
}

func TestImportIsOneWriteAndChecksEachBlockOnce(t *testing.T) {
	k, config := testkit.StoredWorld(t, 2, 40)
	store := &testkit.FlakyStore{Store: config.Store}
	config.Store = store
	counts := testkit.Counted(&config)
	e := testkit.New(t, config)
	blocks := k.Blocks()
	testkit.Import(t, e, blocks[:20]...)
	require.EqualValues(t, 2, store.Writes.Load(), "genesis, and the import")

	for _, b := range slices.Backward(blocks) {
		for range 2 {
			_, err := e.Import([]*mazzaroth.Block{b})
			require.NoError(t, err)
		}
	}
	txs := 0
	for _, b := range blocks {
		txs += len(b.Transactions)
	}
	require.EqualValues(t, txs, counts.Checked.Load())

	counts = testkit.Counted(&config)
	require.Equal(t, e.Best(), testkit.New(t, config).Best())
	require.Zero(t, counts.Applied.Load()+counts.Checked.Load(), "reopening replays nothing")
}

func TestForeignStoresAreRefused(t *testing.T) {
	k, config := testkit.StoredWorld(t, 3, 10)
	testkit.Import(t, testkit.New(t, config), k.Blocks()...)
	stored := testkit.DumpStore(t, config.Store)

	other := config
	other.Params.Name = "other"
	_, err := mazzaroth.New(other)
	require.ErrorIs(t, err, mazzaroth.ErrNetwork)
	require.Equal(t, stored, testkit.DumpStore(t, config.Store))

	require.NoError(t, config.Store.Write([]mazzaroth.Record{records.Seal(records.MetaKey, []byte{records.Version + 1, 7})}))
	_, err = mazzaroth.New(config)
	require.ErrorIs(t, err, mazzaroth.ErrVersion)
	require.NotErrorIs(t, err, mazzaroth.ErrCorrupt)

	config.Store = testkit.StoreOf(t, []mazzaroth.Record{{Key: []byte("user/1"), Value: []byte("Ada")}})
	_, err = mazzaroth.New(config)
	require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
}

// readEverything returns the first error of any query about the blocks.
func readEverything(e *mazzaroth.Engine, blocks []*mazzaroth.Block) error {
	errs := []error{testkit.LastError(e.Order(0)), e.WriteSnapshot(&bytes.Buffer{}, e.Genesis().Hash())}
	for _, b := range blocks {
		_, blockErr := e.Block(b.Hash())
		standing, standingErr := e.Standing(b.Hash())
		errs = append(errs, blockErr, standingErr)
		if standing.Ordered {
			_, err := e.Receipt(b.Hash())
			errs = append(errs, err)
		}
		for _, tx := range b.Transactions {
			_, err := e.Fate(mazzaroth.HashOf(tx))
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func TestDamageToAnyRecordIsNamed(t *testing.T) {
	k, config := testkit.StoredWorld(t, 4, 15)
	e := testkit.New(t, config)
	testkit.Import(t, e, k.Blocks()...)
	blocks := append(k.Blocks(), k.Block("genesis"))
	require.NoError(t, errors.Join(mazzaroth.VerifyStore(config.Store), readEverything(e, blocks)))

	stored := testkit.DumpStore(t, config.Store)
	for i, r := range stored {
		loaded := bytes.ContainsRune([]byte{records.MetaKind, records.RecentKind, records.HeaderKind, records.StateKind}, rune(r.Key[0]))
		flipped := slices.Clone(r.Value)
		flipped[i%len(flipped)] ^= 1 << (i % 8)
		for _, value := range [][]byte{flipped, r.Value[:len(r.Value)/2], nil} {
			config.Store = testkit.StoreOf(t, stored)
			require.NoError(t, config.Store.Write([]mazzaroth.Record{{Key: r.Key, Value: value}}))
			e, err := mazzaroth.New(config)
			// A heavier block with a wrong root is tried again, which reads more.
			if loaded || err != nil {
				require.ErrorIs(t, err, mazzaroth.ErrCorrupt, records.Describe(r.Key))
				continue
			}
			require.NoError(t, err)
			if value != nil {
				require.ErrorIs(t, readEverything(e, blocks), mazzaroth.ErrCorrupt, records.Describe(r.Key))
				require.ErrorContains(t, mazzaroth.VerifyStore(config.Store), records.Describe(r.Key))
			}
		}
	}
}

// FuzzStoredRecord replaces one record by any bytes with a good checksum.
func FuzzStoredRecord(f *testing.F) {
	k, config := testkit.StoredWorld(f, 5, 14)
	blocks := k.Blocks()
	testkit.Import(f, testkit.New(f, config), blocks[:9]...)
	stored := testkit.DumpStore(f, config.Store)
	for i, r := range stored {
		f.Add(uint16(i), r.Value[:len(r.Value)-4])
	}
	f.Fuzz(func(t *testing.T, which uint16, value []byte) {
		config := config
		config.Store = testkit.StoreOf(t, stored)
		require.NoError(t, config.Store.Write([]mazzaroth.Record{records.Seal(stored[int(which)%len(stored)].Key, slices.Clone(value))}))
		e, err := mazzaroth.New(config)
		if err != nil {
			require.True(t, errors.Is(err, mazzaroth.ErrCorrupt) || errors.Is(err, mazzaroth.ErrVersion) || errors.Is(err, mazzaroth.ErrNetwork), err)
			return
		}
		_ = readEverything(e, blocks) // Any answer will do, but no panic.
		for _, b := range blocks[9:] {
			if _, err := e.Import([]*mazzaroth.Block{b}); err != nil {
				require.ErrorIs(t, err, mazzaroth.ErrFault)
				return
			}
		}
		require.NoError(t, e.ReadState(testkit.CheckRoot))
	})
}

func TestSecondEngineOnAStoreIsStopped(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Store: mazzaroth.NewMemStore()})
	first, second := testkit.New(t, k.Config()), testkit.New(t, k.Config())
	testkit.Import(t, first, k.Add("A", "genesis"))
	_, err := second.Submit(k.Add("B", "genesis"))
	require.ErrorIs(t, err, mazzaroth.ErrFault)
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	require.Equal(t, first.Best(), testkit.New(t, k.Config()).Best())
}
