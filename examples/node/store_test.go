package main

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func TestStoreConforms(t *testing.T) {
	dir := t.TempDir()
	db, err := openStore(dir)
	require.NoError(t, err)
	require.NoError(t, mazzaroth.TestStore(db, func() (mazzaroth.Store, error) {
		require.NoError(t, db.Close())
		db, err = openStore(dir)
		return db, err
	}))
	require.NoError(t, db.Close())
}
