package testkit

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// ErrDisk is how the parts of this package fail.
var ErrDisk = errors.New("disk on fire")

// FlakyStore fails one write, or one read. A failed write may have happened.
type FlakyStore struct {
	mazzaroth.Store
	Writes, Reads       atomic.Int64
	FailWrite, FailRead int64
	Lands               bool
}

// Write implements [mazzaroth.Store].
func (s *FlakyStore) Write(batch []mazzaroth.Record) error {
	if s.Writes.Add(1) != s.FailWrite {
		return s.Store.Write(batch)
	}
	if s.Lands {
		return errors.Join(ErrDisk, s.Store.Write(batch))
	}
	return ErrDisk
}

// Get implements [mazzaroth.Store].
func (s *FlakyStore) Get(key []byte) ([]byte, error) {
	if s.Reads.Add(1) == s.FailRead {
		return nil, ErrDisk
	}
	return s.Store.Get(key)
}

// DumpStore returns all of a store's records, by key.
func DumpStore(t require.TestingT, store mazzaroth.Store) (records []mazzaroth.Record) {
	require.NoError(t, store.Scan(nil, func(key, value []byte) error {
		records = append(records, mazzaroth.Record{Key: slices.Clone(key), Value: slices.Clone(value)})
		return nil
	}))
	slices.SortFunc(records, func(a, b mazzaroth.Record) int { return bytes.Compare(a.Key, b.Key) })
	return records
}

// StoreOf returns a new store that holds the records.
func StoreOf(t require.TestingT, records []mazzaroth.Record) mazzaroth.Store {
	store := mazzaroth.NewMemStore()
	require.NoError(t, store.Write(records))
	return store
}

// CountingLedger counts the work that it is asked to do.
type CountingLedger struct {
	*mazzaroth.Ledger
	Checked, Applied *atomic.Int64
	BeforeApply      func()
}

// Check implements [mazzaroth.StateMachine].
func (l CountingLedger) Check(txs [][]byte) error {
	l.Checked.Add(int64(len(txs)))
	return l.Ledger.Check(txs)
}

// Apply implements [mazzaroth.StateMachine].
func (l CountingLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	if l.Applied.Add(1); l.BeforeApply != nil {
		l.BeforeApply()
	}
	return l.Ledger.Apply(step)
}

// Counted makes config's engines count into the result.
func Counted(config *mazzaroth.Config) *CountingLedger {
	counts := &CountingLedger{Checked: new(atomic.Int64), Applied: new(atomic.Int64)}
	config.NewStateMachine = func(p mazzaroth.Params) (_ mazzaroth.StateMachine, err error) {
		l := *counts
		l.Ledger, err = mazzaroth.NewLedger(p)
		return l, err
	}
	return counts
}

// Anything is a state machine that accepts all transactions, and counts their bytes.
type Anything struct{ bytes uint64 }

// NewAnything is a [mazzaroth.Config.NewStateMachine].
func NewAnything(mazzaroth.Params) (mazzaroth.StateMachine, error) { return &Anything{}, nil }

// Check implements [mazzaroth.StateMachine].
func (*Anything) Check([][]byte) error { return nil }

// Apply implements [mazzaroth.StateMachine].
func (m *Anything) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	m.bytes += bodyLen(step.Transactions)
	return mazzaroth.Receipt{Accepted: slices.Repeat([]bool{true}, len(step.Transactions))}, nil
}

// Revert implements [mazzaroth.StateMachine].
func (m *Anything) Revert(step mazzaroth.Step, _ mazzaroth.Receipt) error {
	m.bytes -= bodyLen(step.Transactions)
	return nil
}

// Root implements [mazzaroth.StateMachine].
func (m *Anything) Root() (mazzaroth.Hash, error) {
	return mazzaroth.HashOf(fmt.Append(nil, m.bytes)), nil
}

// Flush implements [mazzaroth.StateMachine].
func (m *Anything) Flush() ([]mazzaroth.Record, error) {
	return []mazzaroth.Record{{Key: []byte("bytes"), Value: fmt.Append(nil, m.bytes)}}, nil
}

// Load implements [mazzaroth.StateMachine].
func (m *Anything) Load(records iter.Seq[mazzaroth.Record]) (err error) {
	for r := range records {
		_, err = fmt.Sscan(string(r.Value), &m.bytes)
	}
	return err
}

// bodyLen returns the length of a block's body.
func bodyLen(txs [][]byte) uint64 {
	n := uint64(4)
	for _, tx := range txs {
		n += 4 + uint64(len(tx))
	}
	return n
}
