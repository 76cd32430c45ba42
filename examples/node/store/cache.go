package store

import (
	"bytes"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"github.com/mazzaroth-go/mazzaroth"
)

// Most reads are for a new transaction, and find nothing. Pebble's own Get is slow at
// that: it searches each memtable, passes over the Bloom filters of the last level,
// which holds most of the data, and builds an iterator each time. So the store has in
// maps all that may not be in a table yet, and reads the tables alone, through
// iterators that it keeps.

// A generation is the records of some writes. An empty value is a deletion.
type generation struct {
	records map[string]string
	bytes   int
	flushed <-chan struct{} // closed once they are all in tables
}

// Get implements [mazzaroth.Store].
func (s *Store) Get(key []byte) (value []byte, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, g := range []*generation{&s.young, &s.old} {
		if cached, ok := g.records[string(key)]; ok {
			return append([]byte(nil), cached...), nil
		}
	}
	var it *pebble.Iterator
	select {
	case it = <-s.idle:
	default:
		// A read-only store keeps its log in a memtable. Any other flushes it when it opens.
		if it, err = s.db.NewIter(&pebble.IterOptions{UseL6Filters: true, OnlyReadGuaranteedDurable: !s.readOnly}); err != nil {
			return nil, s.explain(err)
		}
	}
	if it.SeekPrefixGE(key) {
		value, _ = it.ValueAndErr() // Error has it too.
		value = bytes.Clone(value)
	}
	if it.Error() == nil {
		select {
		case s.idle <- it:
			return value, nil
		default:
		}
	}
	return value, s.explain(it.Close())
}

// remember adds a write of about so many bytes to the young generation.
func (s *Store) remember(records []mazzaroth.Record, size int) {
	var text strings.Builder
	text.Grow(size)
	keep := func(data []byte) string {
		text.Write(data)
		return text.String()[text.Len()-len(data):]
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.young.records == nil {
		s.young.records = make(map[string]string, len(s.old.records))
	}
	for _, r := range records {
		s.young.records[keep(r.Key)] = keep(r.Value)
	}
	s.young.bytes += size + 32*len(records)
}

// age has a full young generation flushed, and forgets the one before it.
func (s *Store) age() (err error) {
	if s.young.bytes < s.generationBytes {
		return nil
	}
	if s.old.flushed != nil {
		<-s.old.flushed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closeIterators() // They may be from before that flush.
	s.old, s.young = s.young, generation{}
	s.old.flushed, err = s.db.AsyncFlush()
	return err
}

// closeIterators needs s.mu.
func (s *Store) closeIterators() {
	for len(s.idle) > 0 {
		_ = (<-s.idle).Close() // One that had failed was not kept.
	}
}
