package mazzaroth

import (
	"maps"
	"strings"
	"sync"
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
	tables [256]map[string]string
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
	if value, ok := s.tables[tableOf(key)][string(key)]; ok {
		return []byte(value), nil
	}
	return nil, nil
}

// Scan implements [Store]. It sees the records as they were when it began.
func (s *MemStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	var tables []map[string]string
	s.mu.RLock()
	for first, table := range &s.tables {
		if len(prefix) == 0 || byte(first) == prefix[0] {
			tables = append(tables, maps.Clone(table))
		}
	}
	s.mu.RUnlock()

	var buf []byte
	for _, table := range tables {
		for key, value := range table {
			if !strings.HasPrefix(key, string(prefix)) {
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

// Write implements [Store].
func (s *MemStore) Write(batch []Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range batch {
		table := &s.tables[tableOf(r.Key)]
		if len(r.Value) == 0 {
			delete(*table, string(r.Key))
			continue
		}
		if *table == nil {
			*table = make(map[string]string)
		}
		joined := string(r.Key) + string(r.Value)
		(*table)[joined[:len(r.Key)]] = joined[len(r.Key):]
	}
	return nil
}
