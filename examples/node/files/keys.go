package files

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/mazzaroth-go/mazzaroth"
)

const minTokenBytes = 16

type keyFile struct {
	Version int               `json:"version"`
	Address mazzaroth.Address `json:"address"`
	Seed    mazzaroth.Hash    `json:"seed"`
}

// SaveKey writes a new key file.
func SaveKey(path string, key mazzaroth.Key) error {
	return Save(path, keyFile{Version, key.Address(), key.Seed()})
}

// ReadKey reads a key file.
func ReadKey(path string) (mazzaroth.Key, error) {
	file, err := Read[keyFile](path)
	if err != nil {
		return mazzaroth.Key{}, err
	}
	key := mazzaroth.KeyFromSeed(file.Seed)
	if key.Address() != file.Address {
		return mazzaroth.Key{}, fmt.Errorf("%s: %w: the seed is not that of the address", path, mazzaroth.ErrCorrupt)
	}
	return key, nil
}

// ReadOrCreateKey makes a random key if there is no such file.
func ReadOrCreateKey(path string) (mazzaroth.Key, error) {
	key, err := ReadKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		key = mazzaroth.NewKey()
		return key, SaveKey(path, key)
	}
	return key, err
}

// ReadOrCreateToken returns the secret in a file of one line, or makes a random one.
func ReadOrCreateToken(path string) (string, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		token := rand.Text()
		return token, Create(path, func(w io.Writer) error {
			_, err := fmt.Fprintln(w, token)
			return err
		})
	}
	token := strings.TrimSpace(string(data))
	if err == nil && len(token) < minTokenBytes {
		err = fmt.Errorf("%w: the token in %s has fewer than %d characters; delete the file to get a new one", mazzaroth.ErrConfig, path, minTokenBytes)
	}
	return token, err
}
