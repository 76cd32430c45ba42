package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/mazzaroth-go/mazzaroth"
)

// A boltStore is a [mazzaroth.Store] in one file.
type boltStore struct{ *bbolt.DB }

var (
	recordsBucket = []byte("mazzaroth")
	// The settings of the chain are in the same file, so that neither is found without the other.
	settingsBucket, settingsKey = []byte("evm"), []byte("settings")
)

func openBolt(path string, readOnly bool) (*bbolt.DB, error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, ReadOnly: readOnly})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%s is in use by another process", path)
	} else if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	return db, nil
}

// checkLength refuses a file that has lost its end, as in a copy that failed. Opened for
// writing, bbolt would read past that end, and crash the process.
func checkLength(path string) error {
	if file, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && file.Size() == 0 {
		return nil
	}
	db, err := openBolt(path, true)
	if err != nil {
		return err
	}
	err = db.View(func(tx *bbolt.Tx) error {
		file, err := os.Stat(path) // Under the lock, since a server that was stopping may have grown it.
		if err == nil && file.Size() < tx.Size() {
			return fmt.Errorf("%w: %s is cut short, at %d of %d bytes: restore it, or use another -data", mazzaroth.ErrCorrupt, path, file.Size(), tx.Size())
		}
		return err
	})
	return errors.Join(err, db.Close())
}

func openStore(path string) (boltStore, error) {
	if err := checkLength(path); err != nil {
		return boltStore{}, err
	}
	db, err := openBolt(path, false)
	if err != nil {
		return boltStore{}, err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		_, err := tx.CreateBucketIfNotExists(recordsBucket)
		return err
	})
	if err != nil {
		return boltStore{}, errors.Join(err, db.Close())
	}
	return boltStore{db}, nil
}

// settings returns those that the store was first given.
func (s boltStore) settings(fresh []byte) (kept []byte, err error) {
	err = s.Update(func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(settingsBucket)
		if err != nil {
			return err
		}
		if kept = bytes.Clone(bucket.Get(settingsKey)); kept != nil {
			return nil
		}
		kept = fresh
		return bucket.Put(settingsKey, fresh)
	})
	return kept, err
}

func (s boltStore) Get(key []byte) (value []byte, err error) {
	err = s.View(func(tx *bbolt.Tx) error {
		value = bytes.Clone(tx.Bucket(recordsBucket).Get(key))
		return nil
	})
	return value, err
}

func (s boltStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	return s.View(func(tx *bbolt.Tx) (err error) {
		c := tx.Bucket(recordsBucket).Cursor()
		for k, v := c.Seek(prefix); err == nil && k != nil && bytes.HasPrefix(k, prefix); k, v = c.Next() {
			err = visit(k, v)
		}
		return err
	})
}

func (s boltStore) Write(batch []mazzaroth.Record) error {
	return s.Update(func(tx *bbolt.Tx) (err error) {
		bucket := tx.Bucket(recordsBucket)
		for _, r := range batch {
			if len(r.Value) == 0 {
				err = bucket.Delete(r.Key)
			} else {
				err = bucket.Put(r.Key, r.Value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
