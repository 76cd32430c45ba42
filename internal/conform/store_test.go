package conform_test

import (
	"bytes"
	"errors"
	"maps"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	mz "github.com/mazzaroth-go/mazzaroth"
)

type visitor = func(key, value []byte) error

type hookedStore struct {
	get    func(key []byte) ([]byte, error)
	scan   func(prefix []byte, visit visitor) error
	write  func(batch []mz.Record) error
	reopen func()
}

func (s *hookedStore) Get(key []byte) ([]byte, error)          { return s.get(key) }
func (s *hookedStore) Scan(prefix []byte, visit visitor) error { return s.scan(prefix, visit) }
func (s *hookedStore) Write(batch []mz.Record) error           { return s.write(batch) }

// eachRecord makes a Write that treats the records one by one.
func eachRecord(write func(key string, value []byte)) func([]mz.Record) error {
	return func(batch []mz.Record) error {
		for _, r := range batch {
			write(string(r.Key), r.Value)
		}
		return nil
	}
}

func (m mapStore) put(key string, value []byte) {
	_ = m.Write([]mz.Record{{Key: []byte(key), Value: value}})
}

// overlapping returns a function that reports whether two calls of it have overlapped.
// It stands for a race, without being one. While two or more new goroutines run,
// a call waits for another, so that the outcome is not up to the scheduler.
func overlapping() func() bool {
	var inside, fewest atomic.Int64
	var met atomic.Bool
	fewest.Store(int64(runtime.NumGoroutine()))
	return func() bool {
		defer inside.Add(-1)
		if inside.Add(1) > 1 {
			met.Store(true)
		}
		for waited := 0; !met.Load() && waited < 5000; waited++ {
			if now := int64(runtime.NumGoroutine()); now <= fewest.Load()+1 {
				fewest.Store(min(now, fewest.Load()))
				break
			}
			time.Sleep(time.Millisecond)
		}
		return met.Load()
	}
}

var errFlaw = errors.New("planted flaw")

type storeFlaw = func(*hookedStore, mapStore)

var storeFlaws = []flaw[storeFlaw]{
	{"missing key is an error", "a missing key gives nil", func(s *hookedStore, _ mapStore) {
		s.get = func([]byte) ([]byte, error) { return nil, errFlaw }
	}},
	{"missing key is empty", "want nil", func(s *hookedStore, m mapStore) {
		s.get = func(key []byte) ([]byte, error) { return append([]byte{}, m[string(key)]...), nil }
	}},
	{"panics on an empty prefix", "panic", func(s *hookedStore, m mapStore) {
		s.scan = func(prefix []byte, visit visitor) error { _ = prefix[0]; return m.Scan(prefix, visit) }
	}},
	{"cuts long keys", "whatever bytes", func(s *hookedStore, m mapStore) {
		s.write = eachRecord(func(key string, value []byte) { m.put(key[:min(len(key), 255)], value) })
	}},
	{"prefix ignores case", "Scan with the prefix 61", func(s *hookedStore, m mapStore) {
		s.scan = func(prefix []byte, visit visitor) error {
			return m.Scan(nil, func(key, value []byte) error {
				if bytes.HasPrefix(key, prefix) || len(prefix) == 1 && key[0]|0x20 == prefix[0] && prefix[0] == 'a' {
					return visit(key, value)
				}
				return nil
			})
		}
	}},
	{"end of a prefix wraps", "Scan with the prefix 61ff", func(s *hookedStore, m mapStore) {
		s.scan = func(prefix []byte, visit visitor) error {
			if bytes.HasSuffix(prefix, []byte{0xff}) {
				return nil
			}
			return m.Scan(prefix, visit)
		}
	}},
	{"scans twice", "comes twice", func(s *hookedStore, m mapStore) {
		s.scan = func(prefix []byte, visit visitor) error {
			return errors.Join(m.Scan(prefix, visit), m.Scan(prefix, visit))
		}
	}},
	{"only nil deletes", "an empty value deletes", func(s *hookedStore, m mapStore) {
		s.write = eachRecord(func(key string, value []byte) {
			if m.put(key, value); value != nil {
				m[key] = slices.Clone(value)
			}
		})
	}},
	{"never replaces", "each write replaces", func(s *hookedStore, m mapStore) {
		s.write = eachRecord(func(key string, value []byte) {
			if m[key] == nil || len(value) == 0 {
				m.put(key, value)
			}
		})
	}},
	{"swallows the visitor's error", "ends the scan", func(s *hookedStore, m mapStore) {
		s.scan = func(prefix []byte, visit visitor) error { _ = m.Scan(prefix, visit); return nil }
	}},
	{"hands out its own memory", "the caller owns", func(s *hookedStore, m mapStore) {
		s.get = func(key []byte) ([]byte, error) { return m[string(key)], nil }
	}},
	{"keeps the batch", "only borrows", func(s *hookedStore, m mapStore) {
		s.write = eachRecord(func(key string, value []byte) {
			if m.put(key, value); len(value) > 0 {
				m[key] = value
			}
		})
	}},
	{"one reader at a time", "at the same time", func(s *hookedStore, m mapStore) {
		overlaps := overlapping()
		s.get = func(key []byte) ([]byte, error) {
			if overlaps() {
				return nil, errFlaw
			}
			return m.Get(key)
		}
	}},
	{"loses the last write", "survives", func(s *hookedStore, m mapStore) {
		var synced mapStore
		s.write = func(batch []mz.Record) error { synced = maps.Clone(m); return m.Write(batch) }
		s.reopen = func() { clear(m); maps.Copy(m, synced) }
	}},
	{"deleted keys come back", "survives", func(s *hookedStore, m mapStore) {
		log := mapStore{}
		s.write = func(batch []mz.Record) error { maps.Copy(log, m); return m.Write(batch) }
		s.reopen = func() { maps.Copy(log, m); maps.Copy(m, log) }
	}},
	{"cuts large values", "as large as a block", func(s *hookedStore, m mapStore) {
		s.write = eachRecord(func(key string, value []byte) { m.put(key, value[:min(len(value), 1<<16)]) })
	}},
	{"cuts large batches", "many records", func(s *hookedStore, m mapStore) {
		s.write = func(batch []mz.Record) error { return m.Write(batch[:min(len(batch), 999)]) }
	}},
}

func TestStoreFlawsAreCaught(t *testing.T) {
	catchesAll(t, storeFlaws, func(plant storeFlaw) error {
		m := mapStore{}
		s := &hookedStore{m.Get, m.Scan, m.Write, func() {}}
		plant(s, m)
		return mz.TestStore(s, func() (mz.Store, error) { s.reopen(); return s, nil })
	})
}
