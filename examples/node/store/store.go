// Package store is a [mazzaroth.Store] on Pebble, which notices when files are lost or
// damaged and then deletes nothing.
package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/mazzaroth-go/mazzaroth"
)

// maxBatchBytes is well below the 4 GiB at which Pebble panics, and fits a 32-bit int.
const maxBatchBytes = 1<<31 - 1<<24

// A Store is a Pebble database. Writes take turns, and reads may run beside them.
type Store struct {
	db       *pebble.DB
	files    *files
	tally    *tally
	options  Options
	readOnly bool

	mu              sync.RWMutex
	young, old      generation
	generationBytes int
	idle            chan *pebble.Iterator
}

// Close releases the store.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closeIterators()
	return errors.Join(s.db.Close(), s.tally.close())
}

// Scan implements [mazzaroth.Store].
func (s *Store) Scan(prefix []byte, visit func(key, value []byte) error) error {
	var unsaved map[string]string
	if s.readOnly {
		s.mu.RLock()
		unsaved = maps.Clone(s.young.records)
		s.mu.RUnlock()
	}
	for key, value := range unsaved {
		if value != "" && strings.HasPrefix(key, string(prefix)) {
			if err := visit([]byte(key), []byte(value)); err != nil {
				return err
			}
		}
	}
	return s.scan(prefix, func(key, value []byte) error {
		if _, replaced := unsaved[string(key)]; replaced || bytes.HasPrefix(key, []byte(ownPrefix)) {
			return nil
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
	size := int64(128) // the head of the batch, and the tally
	for _, r := range records {
		size += framing + int64(len(r.Key)) + int64(len(r.Value))
	}
	if size > maxBatchBytes {
		return fmt.Errorf("%w: a write of %d bytes to the store, whose limit is %d", mazzaroth.ErrTooLarge, size, maxBatchBytes)
	}
	if s.readOnly {
		s.remember(records, int(size))
		return nil
	}
	defer func() { // Pebble panics when it cannot start a new log.
		if cause := recover(); cause != nil {
			s.fail(fmt.Errorf("%v", cause))
		}
	}()
	batch := s.db.NewBatchWithSize(int(size))
	// Pebble starts its search for each key's place from the last one's.
	records = slices.Clone(records)
	slices.SortFunc(records, func(a, b mazzaroth.Record) int { return bytes.Compare(a.Key, b.Key) })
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
	if err == nil {
		s.remember(records, int(size))
		s.files.release()
		err = errors.Join(s.tally.advance(), s.age())
	}
	return s.explain(err)
}
