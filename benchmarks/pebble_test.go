package benchmarks

import (
	"bytes"
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// A pebbleStore is a store on disk, set up as that of examples/node is. Every write is synced.
type pebbleStore struct{ db *pebble.DB }

func openPebble(tb testing.TB, dir string) pebbleStore {
	options := &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6, CacheSize: 128 << 20, MemTableSize: 16 << 20,
		Logger: quietLog{pebble.DefaultLogger},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(dir, options)
	require.NoError(tb, err)
	return pebbleStore{db}
}

type quietLog struct{ pebble.Logger }

func (quietLog) Infof(string, ...any) {}

func (s pebbleStore) Get(key []byte) ([]byte, error) {
	value, closer, err := s.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return bytes.Clone(value), closer.Close()
}

func (s pebbleStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	it, err := s.db.NewIter(nil)
	if err != nil {
		return err
	}
	for it.SeekGE(prefix); err == nil && it.Valid() && bytes.HasPrefix(it.Key(), prefix); it.Next() {
		err = visit(it.Key(), it.Value())
	}
	return errors.Join(err, it.Close())
}

func (s pebbleStore) Write(records []mazzaroth.Record) (err error) {
	batch := s.db.NewBatch()
	defer batch.Close()
	for _, r := range records {
		if len(r.Value) == 0 {
			err = batch.Delete(r.Key, nil)
		} else {
			err = batch.Set(r.Key, r.Value, nil)
		}
		if err != nil {
			return err
		}
	}
	return batch.Commit(pebble.Sync)
}

func TestPebbleStoreConforms(t *testing.T) {
	dir := t.TempDir()
	store := openPebble(t, dir)
	defer func() { require.NoError(t, store.db.Close()) }()
	require.NoError(t, mazzaroth.TestStore(store, func() (mazzaroth.Store, error) {
		err := store.db.Close()
		store = openPebble(t, dir)
		return store, err
	}))
}

// onPebble copies a store into a new database, compacts that, and returns its folder.
func onPebble(b *testing.B, from mazzaroth.Store) (dir string) {
	dir = b.TempDir()
	store := openPebble(b, dir)
	require.NoError(b, from.Scan(nil, func(key, value []byte) error { return store.db.Set(key, value, pebble.NoSync) }))
	require.NoError(b, errors.Join(store.db.Compact(b.Context(), []byte{0}, []byte{0xff}, false), store.db.Close()))
	return dir
}
