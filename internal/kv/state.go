// Package kv is the state under the key-value machine: writes that can be taken back,
// receipts that undo a step, and the encoding of proofs. It knows nothing of the rules.
package kv

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
)

// MaxValue is the length of the longest value or event.
const MaxValue = 16 << 20

// A State is a Merkle map, with a journal of what was done to it since the last
// Commit or Discard. Root, Flush and Prove must wait until the journal is empty.
type State struct {
	Map *trie.Map

	changes []trie.Change
	events  []Event
	// failed is the first operation of the present Try that went wrong.
	failed  error
	copies  trie.Slab
	scratch []byte
}

// An Event is a note that the rules leave in a receipt.
type Event struct {
	// Tx is the index of the transaction that left it, or -1 for the block.
	Tx   int
	Data []byte
}

// New returns an empty state.
func New() *State { return &State{Map: trie.NewMap()} }

// Load returns the state of the records, with nothing to flush. They must be in
// ascending order, within the limits, and no deletions.
func Load[Record ~struct{ Key, Value []byte }](records iter.Seq[Record]) (*State, error) {
	s := New()
	var previous []byte
	for record := range records {
		r := struct{ Key, Value []byte }(record)
		err := checkPair(len(r.Key), r.Value)
		switch {
		case len(r.Value) == 0:
			err = errors.New("the value is empty")
		case bytes.Compare(previous, r.Key) >= 0:
			err = errors.New("the key is empty, repeated or out of order")
		}
		if err != nil {
			return nil, fmt.Errorf("%w: record %.32q: %w", errs.Corrupt, r.Key, err)
		}
		s.Map.Set(string(r.Key), r.Value)
		previous = append(previous[:0], r.Key...)
	}
	s.Map.Forget()
	return s, nil
}

func checkPair(keyLen int, value []byte) error {
	switch {
	case keyLen == 0:
		return fmt.Errorf("%w: the key is empty", errs.Config)
	case keyLen > trie.MaxKey:
		return fmt.Errorf("%w: a key of %d bytes, the limit is %d", errs.TooLarge, keyLen, trie.MaxKey)
	case len(value) > MaxValue:
		return fmt.Errorf("%w: a value of %d bytes, the limit is %d", errs.TooLarge, len(value), MaxValue)
	}
	return nil
}

// Get returns a copy of the key's value, or nil.
func (s *State) Get(key string) []byte { return s.copies.Copy(s.Map.Get(key)) }

// Set gives the key a value, or deletes it if that is empty. Past the limits, it fails
// the present Try instead.
func (s *State) Set(key string, value []byte) {
	if err := checkPair(len(key), value); err != nil {
		s.fail(err)
	} else if c, changed := s.Map.Set(key, value); changed {
		s.changes = append(s.changes, c)
	}
}

// Number returns the key's value as a big-endian number, or 0 if it is absent. A value
// of another length than 8 fails the present Try.
func (s *State) Number(key string) uint64 {
	switch value := s.Map.Get(key); len(value) {
	case 0:
	case 8:
		return binary.BigEndian.Uint64(value)
	default:
		s.fail(fmt.Errorf("%w: the key %q holds %d bytes, which is no number", errs.Encoding, []byte(key), len(value)))
	}
	return 0
}

// SetNumber gives the key a number, or deletes it if that is 0.
func (s *State) SetNumber(key string, n uint64) {
	var buf [8]byte
	value := buf[:0]
	if n != 0 {
		value = binary.BigEndian.AppendUint64(value, n)
	}
	s.Set(key, value)
}

// Emit adds an event to the journal. One that is too long fails the present Try.
func (s *State) Emit(tx int, data []byte) {
	if len(data) > MaxValue {
		s.fail(fmt.Errorf("%w: an event of %d bytes, the limit is %d", errs.TooLarge, len(data), MaxValue))
		return
	}
	s.events = append(s.events, Event{tx, s.copies.Copy(data)})
}

func (s *State) fail(err error) { s.failed = cmp.Or(s.failed, err) }

// Try runs do, and takes back what it did if it returns an error, panics, or has an
// operation fail. Tries may nest.
func (s *State) Try(do func() error) error {
	changes, events, outer, keep := len(s.changes), len(s.events), s.failed, false
	s.failed = nil
	defer func() {
		if !keep {
			s.rewind(changes, events)
		}
		s.failed = outer
	}()
	err := do()
	if err == nil && s.failed == nil {
		keep = true
		return nil
	}
	if !errors.Is(err, errs.Fault) {
		err = cmp.Or(s.failed, err)
	}
	if errors.Is(err, errs.Fault) {
		outer = err // A fault is never a verdict, so no rule may swallow it.
	}
	return err
}

func (s *State) rewind(changes, events int) {
	for i := len(s.changes) - 1; i >= changes; i-- {
		s.Map.Undo(s.changes[i])
	}
	s.truncate(changes, events)
}

func (s *State) truncate(changes, events int) {
	clear(s.changes[changes:])
	clear(s.events[events:])
	s.changes, s.events = s.changes[:changes], s.events[:events]
}

// Discard takes back all that is in the journal. After Commit it does nothing, so defer it.
func (s *State) Discard() {
	s.rewind(0, 0)
	s.failed = nil
}

// Keep empties the journal without a receipt, and lets go of its memory.
func (s *State) Keep() { s.changes, s.events = nil, nil }
