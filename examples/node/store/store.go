// Package store is a [mazzaroth.Store] on Pebble, which notices when files are lost or
// damaged and then deletes nothing.
package store

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/mazzaroth-go/mazzaroth"
)

// maxBatchBytes is well below the 4 GiB at which Pebble panics, and fits a 32-bit int.
const maxBatchBytes = 1<<31 - 1<<24

// A Store is a Pebble database. Its reads may run at the same time as anything but Close.
type Store struct {
	db      *pebble.DB
	files   *files
	tally   *tally
	options Options
	unsaved sync.Map // from key to value: what was written to a read-only store

	mu      sync.Mutex
	idle    []*pebble.Iterator // for Get; they all show the latest write
	version uint64             // counts the times that idle was emptied
}

// Close releases the store.
func (s *Store) Close() error {
	s.dropIterators()
	return errors.Join(s.db.Close(), s.tally.close())
}

// Get implements [mazzaroth.Store]. Most calls are for a new transaction, and find
// nothing. Pebble's own Get passes over the Bloom filters of the last level, which
// holds most of the data, and builds an iterator each time; so this keeps its own.
func (s *Store) Get(key []byte) (value []byte, err error) {
	if s.options.ReadOnly {
		if unsaved, ok := s.unsaved.Load(string(key)); ok {
			return append([]byte(nil), unsaved.([]byte)...), nil
		}
	}
	it, version, err := s.takeIterator()
	if err != nil {
		return nil, s.explain(err)
	}
	if it.SeekPrefixGE(key) {
		value, _ = it.ValueAndErr()
		value = bytes.Clone(value)
	}
	if it.Error() != nil || !s.keepIterator(it, version) {
		err = it.Close()
	}
	return value, s.explain(err)
}

func (s *Store) takeIterator() (it *pebble.Iterator, version uint64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.idle) - 1; last >= 0 {
		it, s.idle = s.idle[last], s.idle[:last]
		return it, s.version, nil
	}
	it, err = s.db.NewIter(&pebble.IterOptions{UseL6Filters: true})
	return it, s.version, err
}

func (s *Store) keepIterator(it *pebble.Iterator, version uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if version == s.version {
		s.idle = append(s.idle, it)
	}
	return version == s.version
}

func (s *Store) dropIterators() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, it := range s.idle {
		_ = it.Close() // One that had failed was not kept.
	}
	s.idle, s.version = nil, s.version+1
}

// Scan implements [mazzaroth.Store].
func (s *Store) Scan(prefix []byte, visit func(key, value []byte) error) error {
	for k, v := range s.unsaved.Range {
		if key, value := []byte(k.(string)), v.([]byte); len(value) > 0 && bytes.HasPrefix(key, prefix) {
			if err := visit(key, value); err != nil {
				return err
			}
		}
	}
	return s.scan(prefix, func(key, value []byte) error {
		if bytes.HasPrefix(key, []byte(ownPrefix)) {
			return nil
		}
		if s.options.ReadOnly {
			if _, replaced := s.unsaved.Load(string(key)); replaced {
				return nil
			}
		}
		return visit(key, value)
	})
}

func (s *Store) scan(prefix []byte, visit func(key, value []byte) error) error {
	it, err := s.db.NewIter(nil)
	if err != nil {
		return s.explain(err)
	}
	for it.SeekGE(prefix); it.Valid() && bytes.HasPrefix(it.Key(), prefix); it.Next() {
		value, err := it.ValueAndErr()
		if err != nil {
			break // Close returns it.
		}
		if err := visit(it.Key(), value); err != nil {
			return errors.Join(err, it.Close())
		}
	}
	return s.explain(it.Close())
}

// Write implements [mazzaroth.Store]. A batch of about 2 GiB or more gives
// [mazzaroth.ErrTooLarge].
func (s *Store) Write(records []mazzaroth.Record) (err error) {
	const framing = 11 // a kind and two lengths
	size := int64(1 << 10)
	for _, r := range records {
		size += framing + int64(len(r.Key)) + int64(len(r.Value))
	}
	if size > maxBatchBytes {
		return fmt.Errorf("%w: a write of %d bytes to the store, whose limit is %d", mazzaroth.ErrTooLarge, size, maxBatchBytes)
	}
	if s.options.ReadOnly {
		for _, r := range records {
			s.unsaved.Store(string(r.Key), bytes.Clone(r.Value))
		}
		return nil
	}
	defer func() { // Pebble panics when it cannot start a new log.
		if cause := recover(); cause != nil {
			s.fail(fmt.Errorf("%v", cause))
		}
	}()
	batch := s.db.NewBatchWithSize(int(size))
	for _, list := range [][]mazzaroth.Record{records, s.tally.next()} {
		for _, r := range list {
			if len(r.Value) == 0 {
				err = batch.Delete(r.Key, nil)
			} else {
				err = batch.Set(r.Key, r.Value, nil)
			}
			if err != nil {
				return errors.Join(err, batch.Close())
			}
		}
	}
	err = errors.Join(batch.Commit(pebble.Sync), batch.Close())
	s.dropIterators()
	if err == nil {
		s.files.release()
		err = s.tally.advance()
	}
	return s.explain(err)
}
