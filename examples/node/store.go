package main

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/mazzaroth-go/mazzaroth"
)

// A store is a [mazzaroth.Store] on Pebble.
type store struct{ db *pebble.DB }

func storePath(dataDir string) string { return filepath.Join(dataDir, "store") }

// openStore opens or makes the store of a data directory, and locks it.
func openStore(dataDir string) (store, error) {
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return store{}, err
	}
	options := &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          128 << 20,
		MemTableSize:       16 << 20,
		Logger:             pebbleLog{},
	}
	// The engine looks up every transaction ID, and most are new. Lower levels inherit this.
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(storePath(dataDir), options)
	if errors.Is(err, syscall.EAGAIN) {
		return store{}, fmt.Errorf("%s is in use by a running node", dataDir)
	} else if err != nil {
		return store{}, fmt.Errorf("opening %s: %w", storePath(dataDir), err)
	}
	return store{db}, nil
}

func (s store) Close() error { return s.db.Close() }

func (s store) Get(key []byte) ([]byte, error) {
	value, closer, err := s.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return bytes.Clone(value), closer.Close()
}

func (s store) Scan(prefix []byte, visit func(key, value []byte) error) error {
	it, err := s.db.NewIter(nil)
	if err != nil {
		return err
	}
	for it.SeekGE(prefix); it.Valid() && bytes.HasPrefix(it.Key(), prefix); it.Next() {
		value, err := it.ValueAndErr()
		if err == nil {
			err = visit(it.Key(), value)
		}
		if err != nil {
			return errors.Join(err, it.Close())
		}
	}
	return it.Close()
}

func (s store) Write(records []mazzaroth.Record) (err error) {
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

// pebbleLog sends Pebble's messages to slog.
type pebbleLog struct{}

func (pebbleLog) Infof(format string, args ...any)  { slog.Debug(fmt.Sprintf(format, args...)) }
func (pebbleLog) Errorf(format string, args ...any) { slog.Error(fmt.Sprintf(format, args...)) }
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	os.Exit(1)
}
