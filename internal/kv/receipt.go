package kv

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// A receipt is empty if its step changed and emitted nothing. Otherwise it is
//
//	version (1), number of events (4)
//	for each event:       1 + its transaction's index, or 0 (4), length (4), data
//	for each changed key: length (1), key, length (4), the value before the step
//
// Headers commit to receipts, so the keys come in ascending order: nodes then agree even
// if their rules write in the order of a Go map.
const receiptVersion = 1

// Commit empties the journal, and returns the receipt that undoes it.
func (s *State) Commit() []byte {
	defer s.truncate(0, 0)
	b := binary.BigEndian.AppendUint32(append(s.scratch[:0], receiptVersion), uint32(len(s.events)))
	empty := len(b)
	for _, e := range s.events {
		b = appendValue(binary.BigEndian.AppendUint32(b, uint32(e.Tx+1)), e.Data)
	}
	for key, old := range s.Map.Before(s.changes) {
		b = appendValue(append(append(b, byte(len(key))), key...), old)
	}
	if cap(b) <= maxScratch {
		s.scratch = b
	}
	if len(b) == empty {
		return nil
	}
	return slices.Clone(b)
}

// maxScratch is the most room that Commit keeps for the next receipt.
const maxScratch = 1 << 20

func appendValue(b, value []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(value))), value...)
}

// Revert undoes the step that gave a receipt, which must be the latest that stands. If the
// receipt is malformed, or names a value that a key has now, it fails and changes nothing.
func (s *State) Revert(receipt []byte) error {
	defer s.Discard()
	err := readReceipt(receipt, func(Event) {}, func(key, old []byte) error {
		c, changed := s.Map.Set(string(key), old)
		if !changed {
			return fmt.Errorf("it cannot have led to the value of %q", key)
		}
		s.changes = append(s.changes, c)
		return nil
	})
	if err != nil {
		return fmt.Errorf("%w: %w", errs.Corrupt, err)
	}
	s.truncate(0, 0)
	return nil
}

// Events returns copies of a receipt's events.
func Events(receipt []byte) (events []Event, err error) {
	err = readReceipt(receipt, func(e Event) {
		events = append(events, Event{e.Tx, bytes.Clone(e.Data)})
	}, func(_, _ []byte) error { return nil })
	if err != nil {
		return nil, err
	}
	return events, nil
}

// readReceipt lends out a receipt's parts. It may find a flaw after it has lent some.
func readReceipt(receipt []byte, event func(Event), undo func(key, old []byte) error) error {
	if len(receipt) == 0 {
		return nil
	}
	r := wire.NewReader(receipt)
	if version := r.Uint8(); version != receiptVersion {
		return fmt.Errorf("%w: receipt version %d", errs.Version, version)
	}
	events := r.Uint32()
	if events == 0 && r.Len() == 0 {
		return fmt.Errorf("%w: a receipt of nothing has no bytes", errs.Encoding)
	}
	for range r.Count(uint64(events), 8) {
		tx, data := r.Uint32(), r.Bytes(uint64(r.Uint32()))
		if tx > math.MaxInt32 || len(data) > MaxValue {
			return fmt.Errorf("%w: an event of the receipt is out of range", errs.Encoding)
		}
		event(Event{int(tx) - 1, data})
	}
	for previous := []byte(nil); r.Len() > 0; {
		key := r.Bytes(uint64(r.Uint8()))
		old := r.Bytes(uint64(r.Uint32()))
		if r.Err() != nil {
			break
		}
		if bytes.Compare(previous, key) >= 0 || len(old) > MaxValue {
			return fmt.Errorf("%w: the receipt's key %q is out of order, or its value too long", errs.Encoding, key)
		}
		if err := undo(key, old); err != nil {
			return err
		}
		previous = key
	}
	if err := r.Close(); err != nil {
		return fmt.Errorf("%w: receipt: %w", errs.Encoding, err)
	}
	return nil
}
