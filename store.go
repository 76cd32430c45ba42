package mazzaroth

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/table"
)

// A Store keeps an engine's records. [MemStore] is the built-in one; [TestStore]
// checks yours. One engine uses it at a time, and calls Get and Scan from several
// goroutines at once, but never during a Write.
//
// Keys are 1 to 256 bytes long. Values are never empty, and reach the largest of a
// block, a [Receipt] and a state's [Record], plus some bytes.
type Store interface {
	// Get returns the value of key, or nil if there is none. The caller owns it.
	Get(key []byte) ([]byte, error)

	// Scan calls visit for each record whose key starts with prefix, in any order.
	// The slices are lent for that call. An error from visit ends the scan and is
	// returned. Visit does not call the store.
	Scan(prefix []byte, visit func(key, value []byte) error) error

	// Write sets each key to its value, or deletes it if the value is empty. No key
	// comes twice, and the slices are lent for the call. Either all of it happens
	// or none, and once Write has returned nil it must survive a crash.
	Write(batch []Record) error
}

// MemStore is a [Store] in memory. It is safe for concurrent use. Hand the same
// one to a new engine to test a restart.
type MemStore struct {
	mu sync.RWMutex
	// A table for each first byte, so that a scan does not read them all.
	tables [256]*table.Table
}

// NewMemStore returns an empty store.
func NewMemStore() *MemStore { return &MemStore{} }

func tableOf(key []byte) byte {
	if len(key) == 0 {
		return 0
	}
	return key[0]
}

// Get implements [Store].
func (s *MemStore) Get(key []byte) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if t := s.tables[tableOf(key)]; t != nil {
		return bytes.Clone(t.Get(key)), nil
	}
	return nil, nil
}

// Scan implements [Store]. Writes wait for it.
func (s *MemStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var buf []byte
	for first, t := range &s.tables {
		if t == nil || len(prefix) > 0 && byte(first) != prefix[0] {
			continue
		}
		for key, value := range t.All() {
			if !bytes.HasPrefix(key, prefix) {
				continue
			}
			buf = append(append(buf[:0], key...), value...)
			if err := visit(buf[:len(key):len(key)], buf[len(key):]); err != nil {
				return err
			}
		}
	}
	return nil
}

// Write implements [Store]. A key of over 512 bytes, or some 64 GiB of records of
// one kind, gives [ErrTooLarge].
func (s *MemStore) Write(batch []Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range batch {
		t := &s.tables[tableOf(r.Key)]
		if *t == nil {
			*t = new(table.Table)
		}
		if len(r.Key) > table.MaxKey || !(*t).Room(len(batch)) {
			return fmt.Errorf("%w: no room for %d records, one with a key of %d bytes", ErrTooLarge, len(batch), len(r.Key))
		}
	}
	for len(batch) > 0 {
		var buf [table.WarmGroup][]byte
		kind, keys := tableOf(batch[0].Key), buf[:0]
		for len(keys) < min(len(buf), len(batch)) && tableOf(batch[len(keys)].Key) == kind {
			keys = append(keys, batch[len(keys)].Key)
		}
		s.tables[kind].Warm(keys)
		for _, r := range batch[:len(keys)] {
			s.tables[kind].Set(r.Key, r.Value)
		}
		batch = batch[len(keys):]
	}
	return nil
}
