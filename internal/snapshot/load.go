package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// writeBytes is how much a loader gives the store in one write, and one record more.
const writeBytes = 4 << 20

// A Store is an engine's store, whose type of record is R.
type Store[R ~records.Record] interface {
	records.Source
	Write(batch []R) error
}

// mark is in a store from the first write of a load until its last. A store that has
// it counts as empty.
func mark() records.Record { return records.Seal([]byte{records.LoadingKind}, nil) }

// A Loader fills an empty store in writes of bounded size.
type Loader[R ~records.Record] struct {
	store  Store[R]
	batch  []R
	bytes  int
	marked bool
}

// NewLoader returns a loader for an empty store.
func NewLoader[R ~records.Record](store Store[R]) *Loader[R] { return &Loader[R]{store: store} }

// Put takes a sealed record, which becomes the loader's. It may write earlier ones.
func (l *Loader[R]) Put(record R) error {
	if l.bytes >= writeBytes {
		if !l.marked {
			l.batch, l.marked = append(l.batch, R(mark())), true
		}
		if err := write(l.store, l.batch); err != nil {
			return err
		}
		l.batch, l.bytes = l.batch[:0], 0
	}
	r := records.Record(record)
	l.batch, l.bytes = append(l.batch, record), l.bytes+len(r.Key)+len(r.Value)+recordOverhead
	return nil
}

// PutState is Put for a copy of one of the state's records.
func (l *Loader[R]) PutState(key, value []byte) error {
	b := make([]byte, 0, 1+len(key)+len(value)+crc32.Size)
	b = append(append(append(b, records.StateKind), key...), value...)
	return l.Put(R(records.Seal(b[:1+len(key):1+len(key)], b[1+len(key):])))
}

// Finish completes the load, in a write that has the record that was put last.
func (l *Loader[R]) Finish() error {
	if l.marked {
		l.batch = append(l.batch, R(records.Record{Key: mark().Key}))
	}
	return write(l.store, l.batch)
}

func write[R ~records.Record](store Store[R], batch []R) error {
	if err := store.Write(batch); err != nil {
		return errs.AsFault(fmt.Errorf("writing to the store: %w", err))
	}
	return nil
}

// ClearUnfinished empties a store if a load into it did not finish. The mark goes
// last, so that this too may be cut short.
func ClearUnfinished[R ~records.Record](store Store[R]) error {
	markKey := mark().Key
	if found, err := (records.Reader{Source: store}).Find(markKey, func([]byte) error { return nil }); err != nil || !found {
		return err
	}
	for {
		var batch []R
		size := 0
		err := store.Scan(nil, func(key, _ []byte) error {
			if size += len(key) + recordOverhead; size > writeBytes {
				return errFull
			}
			if !bytes.Equal(key, markKey) {
				batch = append(batch, R(records.Record{Key: bytes.Clone(key)}))
			}
			return nil
		})
		if err == nil {
			return write(store, append(batch, R(records.Record{Key: markKey})))
		}
		if !errors.Is(err, errFull) {
			return errs.AsFault(err)
		}
		if err := write(store, batch); err != nil {
			return err
		}
	}
}
