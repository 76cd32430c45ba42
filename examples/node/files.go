package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	fileVersion  = 1        // of key files and network files
	maxFileBytes = 64 << 20 // some 700,000 genesis balances
)

// development is the network that runs without a file. Hash rates differ
// a hundredfold between CPUs, so its target suits a slow one, and miners pace themselves.
var development = mazzaroth.Params{
	Name:              "development",
	Difficulty:        mazzaroth.DifficultyFixed,
	EasiestTarget:     mazzaroth.TargetFor(1 << 16),
	ConfirmationDepth: 64,
	Rewards:           []mazzaroth.Reward{{From: 1, Amount: 1000}},
}

type networkFile struct {
	Version int `json:"version"`
	mazzaroth.Params
}

// readNetwork returns the parameters in a file, or for "" the development network's,
// with the defaults filled in.
func readNetwork(path string) (mazzaroth.Params, error) {
	if path == "" {
		return development.WithDefaults()
	}
	file, err := readFile[networkFile](path)
	if err != nil {
		return mazzaroth.Params{}, err
	}
	params, err := file.WithDefaults()
	if err != nil {
		return params, fmt.Errorf("%s: %w", path, err)
	}
	return params, nil
}

type keyFile struct {
	Version int               `json:"version"`
	Address mazzaroth.Address `json:"address"`
	Seed    mazzaroth.Hash    `json:"seed"`
}

func createKey(path string) (mazzaroth.Key, error) {
	key := mazzaroth.NewKey()
	return key, createFile(path, func(w io.Writer) error {
		return writeJSON(w, keyFile{fileVersion, key.Address(), key.Seed()})
	})
}

func readKey(path string) (mazzaroth.Key, error) {
	file, err := readFile[keyFile](path)
	if err != nil {
		return mazzaroth.Key{}, err
	}
	key := mazzaroth.KeyFromSeed(file.Seed)
	if key.Address() != file.Address {
		return mazzaroth.Key{}, fmt.Errorf("%s: %w: the seed is not that of the address", path, mazzaroth.ErrCorrupt)
	}
	return key, nil
}

func readOrCreateKey(path string) (mazzaroth.Key, error) {
	key, err := readKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		return createKey(path)
	}
	return key, err
}

func readFile[T any](path string) (file T, err error) {
	f, err := os.Open(path)
	if err != nil {
		return file, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return file, err
	}
	if file, err = decodeFile[T](data); err != nil {
		return file, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// decodeFile reads JSON with a version, in UTF-8 or UTF-16. It refuses unknown and
// repeated keys, since a slip in one would silently make another network.
func decodeFile[T any](data []byte) (file T, err error) {
	if len(data) > maxFileBytes {
		return file, fmt.Errorf("%w: the limit is %d bytes", mazzaroth.ErrTooLarge, maxFileBytes)
	}
	if data, err = toUTF8(data); err != nil {
		return file, fmt.Errorf("%w: %w", mazzaroth.ErrEncoding, err)
	}
	// The version comes first: a later one may well have keys that this one lacks.
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return file, explainJSON(data, err)
	}
	if head.Version != fileVersion {
		return file, fmt.Errorf(`%w: this release reads files with "version": %d`, mazzaroth.ErrVersion, fileVersion)
	}
	return file, explainJSON(data, json.Unmarshal(data, &file, json.RejectUnknownMembers(true), noNulls))
}

var noNulls = json.WithUnmarshalers(json.UnmarshalFromFunc(func(d *jsontext.Decoder, _ any) error {
	if d.PeekKind() == 'n' {
		return errors.New("null is no value; for the default, leave the key out")
	}
	return errors.ErrUnsupported // Go on as usual.
}))

// toUTF8 goes by a byte-order mark, or else by the first character, which is ASCII.
func toUTF8(data []byte) ([]byte, error) {
	unmarked := encoding.Nop
	switch bytes.IndexByte(data[:min(2, len(data))], 0) {
	case 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), data)
	return data, err
}

// explainJSON words a decoding error for the person who wrote the text.
func explainJSON(data []byte, err error) error {
	var offset int64
	var at jsontext.Pointer
	if e, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset, at, err = e.ByteOffset, e.JSONPointer, e.Err
	} else if e, ok := errors.AsType[*json.SemanticError](err); ok {
		offset, at, err = e.ByteOffset, e.JSONPointer, cmp.Or(e.Err, errors.New("wrong kind of value"))
		if e.GoType == reflect.TypeFor[uint64]() || e.GoType == reflect.TypeFor[int]() {
			err = errors.New("want a whole number from 0 to 2^64-1, without quotes, point or exponent")
		}
	} else {
		return err
	}
	line := 1 + bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n"))
	return fmt.Errorf("%w: JSON line %d, at %q: %w", mazzaroth.ErrEncoding, line, cmp.Or(at, "/"), err)
}

func writeJSON[T any](w io.Writer, value T) error {
	data, err := json.Marshal(value, jsontext.Multiline(true), json.Deterministic(true))
	if err == nil {
		_, err = w.Write(append(data, '\n'))
	}
	return err
}

// createFile makes a file that only its owner reads. The file appears whole or not
// at all, and never in place of another.
func createFile(path string, write func(io.Writer) error) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s: %w", path, fs.ErrExist)
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(write(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Link(f.Name(), path); err != nil { // Unlike Rename, it fails if path exists by now.
		return err
	}
	// The name must outlast a power cut too. Not every system can sync a directory.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return nil
}
