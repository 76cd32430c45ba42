// Package files reads and writes a node's small files: keys, networks, and other JSON
// with a version.
package files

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
	jsonv1 "github.com/go-json-experiment/json/v1"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/mazzaroth-go/mazzaroth"
)

// Version is that of every file.
const Version = 1

const maxFileBytes = 64 << 20 // some 700,000 genesis balances

// Read decodes a file strictly. Its numbers may be in quotes.
func Read[T any](path string) (file T, err error) {
	f, err := os.Open(path)
	if err != nil {
		return file, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return file, err
	}
	if file, err = decode[T](data); err != nil {
		return file, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// decode reads JSON with a version, in UTF-8 or UTF-16. It refuses unknown and
// repeated keys, since a slip in one would silently make another network.
func decode[T any](data []byte) (file T, err error) {
	if len(data) > maxFileBytes {
		return file, fmt.Errorf("%w: the limit is %d bytes", mazzaroth.ErrTooLarge, maxFileBytes)
	}
	if data, err = toUTF8(data); err != nil {
		return file, fmt.Errorf("%w: %w", mazzaroth.ErrEncoding, err)
	}
	data = mazzaroth.UnquoteNumbers[T](data)
	// The version comes first: a later one may well have keys that this one lacks.
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return file, ExplainJSON(data, err)
	}
	if head.Version != Version {
		return file, fmt.Errorf(`%w: this release reads files with "version": %d`, mazzaroth.ErrVersion, Version)
	}
	return file, ExplainJSON(data, json.Unmarshal(data, &file, json.RejectUnknownMembers(true), noNulls))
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

// ExplainJSON words a decoding error for the person who wrote the text.
func ExplainJSON(data []byte, err error) error {
	var offset int64
	var at jsontext.Pointer
	if e, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset, at, err = e.ByteOffset, e.JSONPointer, e.Err
	} else if e, ok := errors.AsType[*json.SemanticError](err); ok {
		offset, at, err = e.ByteOffset, e.JSONPointer, cmp.Or(e.Err, errors.New("wrong kind of value"))
		if e.GoType == reflect.TypeFor[uint64]() || e.GoType == reflect.TypeFor[int]() {
			err = errors.New("want a whole number from 0 to 2^64-1, without point or exponent")
		}
	} else {
		return err
	}
	line := 1 + bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n"))
	return fmt.Errorf("%w: JSON line %d, at %q: %w", mazzaroth.ErrEncoding, line, cmp.Or(at, "/"), err)
}

// omitZeros leaves out the settings that are not used, which an earlier release may not know.
var omitZeros = jsonv1.OmitEmptyWithLegacySemantics(true)

// WriteJSON writes a value for people to read, the same way each time.
func WriteJSON[T any](w io.Writer, value T) error {
	data, err := json.Marshal(value, jsontext.Multiline(true), json.Deterministic(true), omitZeros)
	if err == nil {
		_, err = w.Write(append(data, '\n'))
	}
	return err
}

// Create makes a file that only its owner reads. The file appears whole or not
// at all, and never in place of another.
func Create(path string, write func(io.Writer) error) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s: %w", path, fs.ErrExist)
	}
	return place(path, write, os.Link) // Unlike Rename, it fails if path exists by now.
}

// Save is [Create] for JSON.
func Save[T any](path string, value T) error {
	return Create(path, func(w io.Writer) error { return WriteJSON(w, value) })
}

// Replace is like [Save], but takes the place of a file that is there.
func Replace[T any](path string, value T) error {
	return place(path, func(w io.Writer) error { return WriteJSON(w, value) }, os.Rename)
}

func place(path string, write func(io.Writer) error, name func(from, to string) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(write(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := name(f.Name(), path); err != nil {
		return err
	}
	// The name must outlast a power cut too. Not every system can sync a directory.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return nil
}
