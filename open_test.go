package mazzaroth

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	rs "github.com/mazzaroth-go/mazzaroth/internal/records"
)

var errDisk = errors.New("disk on fire")

// flakyStore fails one write, or one read. A failed write may have happened.
type flakyStore struct {
	Store
	writes, reads       atomic.Int64
	failWrite, failRead int64
	lands               bool
}

func (s *flakyStore) Write(batch []Record) error {
	if s.writes.Add(1) != s.failWrite {
		return s.Store.Write(batch)
	}
	if s.lands {
		return errors.Join(errDisk, s.Store.Write(batch))
	}
	return errDisk
}

func (s *flakyStore) Get(key []byte) ([]byte, error) {
	if s.reads.Add(1) == s.failRead {
		return nil, errDisk
	}
	return s.Store.Get(key)
}

// countingLedger counts the work that it is asked to do.
type countingLedger struct {
	*Ledger
	checked, applied *atomic.Int64
	beforeApply      func()
}

func (l countingLedger) Check(txs [][]byte) error {
	l.checked.Add(int64(len(txs)))
	return l.Ledger.Check(txs)
}

func (l countingLedger) Apply(step Step) (Receipt, error) {
	if l.applied.Add(1); l.beforeApply != nil {
		l.beforeApply()
	}
	return l.Ledger.Apply(step)
}

// counted makes config's engines count into the result.
func counted(config *Config) *countingLedger {
	counts := &countingLedger{checked: new(atomic.Int64), applied: new(atomic.Int64)}
	config.NewStateMachine = func(p Params) (_ StateMachine, err error) {
		l := *counts
		l.Ledger, err = NewLedger(p)
		return l, err
	}
	return counts
}

func dumpStore(t require.TestingT, store Store) (records []Record) {
	require.NoError(t, store.Scan(nil, func(key, value []byte) error {
		records = append(records, Record{slices.Clone(key), slices.Clone(value)})
		return nil
	}))
	sortRecords(records)
	return records
}

func storeOf(t require.TestingT, records []Record) Store {
	store := NewMemStore()
	require.NoError(t, store.Write(records))
	return store
}

func storedWorld(t require.TestingT, seed uint64, n int) (*Kit, Config) {
	k := randomWorld(t, rand.New(rand.NewPCG(seed, 0)), Config{Params: shallowParams()}, n, 30)
	config := k.Config()
	config.Store = NewMemStore()
	return k, config
}

// survive submits all the blocks through a store that fails once, reopening after
// the failure, and returns the engine at the end.
func survive(t *testing.T, config Config, blocks []*Block, store *flakyStore) *Engine {
	store.Store = NewMemStore()
	config.Store = store
	e, err := New(config)
	if err != nil {
		require.ErrorIs(t, err, errDisk)
		e = mustNew(t, config)
	}
	for i, b := range blocks {
		before := e.Best()
		if _, err = e.Submit(b); !errors.Is(err, errDisk) {
			require.NoError(t, err)
			continue
		}
		require.ErrorIs(t, err, ErrFault)
		require.NotErrorIs(t, err, ErrInvalid)
		require.Equal(t, before, e.Best())
		_, err = e.Submit(b)
		require.ErrorIs(t, err, ErrClosed)
		_, err = e.Account(Address{})
		require.ErrorIs(t, err, ErrClosed)
		require.ErrorIs(t, e.Close(), errDisk)

		e = mustNew(t, config)
		for _, acknowledged := range blocks[:i] {
			_, err := e.Block(acknowledged.Hash())
			require.NoError(t, err)
		}
		if _, err = e.Submit(b); store.lands {
			require.ErrorIs(t, err, ErrDuplicate)
		} else {
			require.NoError(t, err)
		}
	}
	return e
}

func TestEveryFailureOfTheStoreIsSurvived(t *testing.T) {
	k, config := storedWorld(t, 1, 40)
	blocks, counter := k.Blocks(), &flakyStore{}
	clean := survive(t, config, blocks, counter)
	writes, reads := counter.writes.Load(), counter.reads.Load()
	want := ask(t, clean, blocks)
	fresh, _ := replay(t, k, plainOf(k), want.Best.Hash())
	require.Equal(t, mustRoot(t, fresh), want.Best.StateRoot)

	reorgs, e := 0, mustNew(t, k.Config())
	for _, b := range blocks {
		reorgs += min(1, len(mustImport(t, e, b).Undone))
	}
	require.Greater(t, reorgs, 3)

	var stores []*flakyStore
	for n := range writes {
		stores = append(stores, &flakyStore{failWrite: n + 1}, &flakyStore{failWrite: n + 1, lands: true})
	}
	for n := int64(1); n <= reads; n += 3 {
		stores = append(stores, &flakyStore{failRead: n})
	}
	for _, store := range stores {
		require.Equal(t, want, ask(t, survive(t, config, blocks, store), blocks))
		require.Equal(t, dumpStore(t, counter), dumpStore(t, store))
	}
}

func TestImportIsOneWriteAndChecksEachBlockOnce(t *testing.T) {
	k, config := storedWorld(t, 2, 40)
	store := &flakyStore{Store: config.Store}
	config.Store = store
	counts := counted(&config)
	e := mustNew(t, config)
	blocks := k.Blocks()
	mustImport(t, e, blocks[:20]...)
	require.EqualValues(t, 2, store.writes.Load(), "genesis, and the import")

	for _, b := range slices.Backward(blocks) {
		for range 2 {
			_, err := e.Import([]*Block{b})
			require.NoError(t, err)
		}
	}
	txs := 0
	for _, b := range blocks {
		txs += len(b.Transactions)
	}
	require.EqualValues(t, txs, counts.checked.Load())

	counts = counted(&config)
	require.Equal(t, e.Best(), mustNew(t, config).Best())
	require.Zero(t, counts.applied.Load()+counts.checked.Load(), "reopening replays nothing")
}

func TestForeignStoresAreRefused(t *testing.T) {
	k, config := storedWorld(t, 3, 10)
	mustImport(t, mustNew(t, config), k.Blocks()...)
	records := dumpStore(t, config.Store)

	other := config
	other.Params.Name = "other"
	_, err := New(other)
	require.ErrorIs(t, err, ErrNetwork)
	require.Equal(t, records, dumpStore(t, config.Store))

	require.NoError(t, config.Store.Write([]Record{rs.Seal(rs.MetaKey, []byte{rs.Version + 1, 7})}))
	_, err = New(config)
	require.ErrorIs(t, err, ErrVersion)
	require.NotErrorIs(t, err, ErrCorrupt)

	config.Store = storeOf(t, []Record{{[]byte("user/1"), []byte("Ada")}})
	_, err = New(config)
	require.ErrorIs(t, err, ErrCorrupt)
}

// readEverything returns the first error of any query about the blocks.
func readEverything(e *Engine, blocks []*Block) error {
	errs := []error{lastError(e.Order(0)), e.WriteSnapshot(&bytes.Buffer{}, e.Genesis().Hash())}
	for _, b := range blocks {
		_, blockErr := e.Block(b.Hash())
		standing, standingErr := e.Standing(b.Hash())
		errs = append(errs, blockErr, standingErr)
		if standing.Ordered {
			_, err := e.Receipt(b.Hash())
			errs = append(errs, err)
		}
		for _, tx := range b.Transactions {
			_, err := e.Fate(HashOf(tx))
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func TestDamageToAnyRecordIsNamed(t *testing.T) {
	k, config := storedWorld(t, 4, 15)
	e := mustNew(t, config)
	mustImport(t, e, k.Blocks()...)
	blocks := append(k.Blocks(), k.Block("genesis"))
	require.NoError(t, errors.Join(VerifyStore(config.Store), readEverything(e, blocks)))

	records := dumpStore(t, config.Store)
	for i, r := range records {
		loaded := bytes.ContainsRune([]byte{rs.MetaKind, rs.RecentKind, rs.HeaderKind, rs.StateKind}, rune(r.Key[0]))
		flipped := slices.Clone(r.Value)
		flipped[i%len(flipped)] ^= 1 << (i % 8)
		for _, value := range [][]byte{flipped, r.Value[:len(r.Value)/2], nil} {
			config.Store = storeOf(t, records)
			require.NoError(t, config.Store.Write([]Record{{r.Key, value}}))
			e, err := New(config)
			if loaded {
				require.ErrorIs(t, err, ErrCorrupt, rs.Describe(r.Key))
				continue
			}
			require.NoError(t, err)
			if value != nil {
				require.ErrorIs(t, readEverything(e, blocks), ErrCorrupt, rs.Describe(r.Key))
				require.ErrorContains(t, VerifyStore(config.Store), rs.Describe(r.Key))
			}
		}
	}
}

// FuzzStoredRecord replaces one record by any bytes with a good checksum.
func FuzzStoredRecord(f *testing.F) {
	k, config := storedWorld(f, 5, 14)
	blocks := k.Blocks()
	mustImport(f, mustNew(f, config), blocks[:9]...)
	records := dumpStore(f, config.Store)
	for i, r := range records {
		f.Add(uint16(i), r.Value[:len(r.Value)-4])
	}
	f.Fuzz(func(t *testing.T, which uint16, value []byte) {
		config := config
		config.Store = storeOf(t, records)
		require.NoError(t, config.Store.Write([]Record{rs.Seal(records[int(which)%len(records)].Key, slices.Clone(value))}))
		e, err := New(config)
		if err != nil {
			require.True(t, errors.Is(err, ErrCorrupt) || errors.Is(err, ErrVersion) || errors.Is(err, ErrNetwork), err)
			return
		}
		_ = readEverything(e, blocks) // Any answer will do, but no panic.
		for _, b := range blocks[9:] {
			if _, err := e.Import([]*Block{b}); err != nil {
				require.ErrorIs(t, err, ErrFault)
				return
			}
		}
		require.NoError(t, e.ReadState(func(at *Header, machine StateMachine) error { return checkRoot(machine, at) }))
	})
}

func TestSecondEngineOnAStoreIsStopped(t *testing.T) {
	k := NewKit(Config{Store: NewMemStore()})
	first, second := mustNew(t, k.Config()), mustNew(t, k.Config())
	mustImport(t, first, k.Add("A", "genesis"))
	_, err := second.Submit(k.Add("B", "genesis"))
	require.ErrorIs(t, err, ErrFault)
	require.ErrorIs(t, err, ErrConfig)
	require.Equal(t, first.Best(), mustNew(t, k.Config()).Best())
}
