// Package snapshot has the machinery of snapshots: their bytes, a view of a store's
// state that commits do not disturb, the filling of a store in bounded writes, and
// the pieces in which peers hand them over. It treats headers and the state as bytes.
// docs/snapshots.md has the formats.
package snapshot

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"

	sha256 "github.com/minio/sha256-simd"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

const (
	magic   = "MZSNAP"
	version = 1

	bufferBytes = 64 << 10
)

// A Writer writes a snapshot: give it the headers, end that list, give it the state's
// keys and values in turn, and close it.
type Writer struct {
	w      io.Writer
	buffer *bufio.Writer
	digest hash.Hash
}

// NewWriter begins a snapshot of the network with the given genesis.
func NewWriter(w io.Writer, genesis [32]byte) *Writer {
	digest := sha256.New()
	s := &Writer{w: w, digest: digest, buffer: bufio.NewWriterSize(io.MultiWriter(w, digest), bufferBytes)}
	_, _ = s.buffer.Write(append(append([]byte(magic), version), genesis[:]...)) // It fits the buffer.
	return s
}

// Fields writes each with its length. An empty one ends a list.
func (s *Writer) Fields(fields ...[]byte) (err error) {
	for _, data := range fields {
		// A bufio.Writer repeats its first error.
		_, _ = s.buffer.Write(binary.BigEndian.AppendUint32(s.buffer.AvailableBuffer(), uint32(len(data))))
		_, err = s.buffer.Write(data)
	}
	return writing(err)
}

// Close ends the state, and writes the checksum.
func (s *Writer) Close() error {
	if err := cmp.Or(s.Fields(nil), writing(s.buffer.Flush())); err != nil {
		return err
	}
	_, err := s.w.Write(s.digest.Sum(nil))
	return writing(err)
}

func writing(err error) error {
	if err != nil {
		return fmt.Errorf("writing a snapshot: %w", err)
	}
	return nil
}

// Damaged returns the error for a snapshot with the given flaw.
func Damaged(flaw error) error { return fmt.Errorf("%w: snapshot: %w", errs.Corrupt, flaw) }

// A Reader reads a snapshot's parts in turn. After an error every read gives nil.
type Reader struct {
	r       *bufio.Reader
	digest  hash.Hash
	length  [4]byte
	lastKey []byte
	err     error
}

// NewReader reads the start of a snapshot, which must have the given genesis.
func NewReader(r io.Reader, genesis [32]byte) (*Reader, error) {
	s := &Reader{r: bufio.NewReaderSize(r, bufferBytes), digest: sha256.New()}
	if got := s.read(make([]byte, len(magic))); s.err == nil && string(got) != magic {
		return nil, fmt.Errorf("%w: this is not a snapshot", errs.Corrupt)
	}
	if got := s.read(make([]byte, 1)); s.err == nil && got[0] != version {
		return nil, fmt.Errorf("%w: the snapshot has version %d, and this release reads %d", errs.Version, got[0], version)
	}
	if got := s.read(make([]byte, len(genesis))); s.err == nil && [32]byte(got) != genesis {
		return nil, fmt.Errorf("%w: the snapshot has genesis %x, and these parameters give %x", errs.Network, got, genesis)
	}
	return s, s.err
}

// Err returns the first error, if any.
func (s *Reader) Err() error { return s.err }

func (s *Reader) damaged(flaw error) { s.err = cmp.Or(s.err, Damaged(flaw)) }

func (s *Reader) read(data []byte) []byte {
	if s.err != nil {
		return nil
	}
	if _, err := io.ReadFull(s.r, data); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		s.damaged(io.ErrUnexpectedEOF)
		return nil
	} else if err != nil {
		s.err = fmt.Errorf("reading a snapshot: %w", err)
		return nil
	}
	s.digest.Write(data)
	return data
}

// Field returns the next field, or nil at the end of a list.
func (s *Reader) Field(limit uint32) []byte {
	if s.read(s.length[:]) == nil {
		return nil
	}
	switch n := binary.BigEndian.Uint32(s.length[:]); {
	case n > limit:
		s.damaged(fmt.Errorf("%w: a field of %d bytes, the limit is %d", errs.TooLarge, n, limit))
	case n > 0:
		return s.read(make([]byte, n))
	}
	return nil
}

// Record returns the state's next key and value, or nil at its end.
func (s *Reader) Record(keyLimit, valueLimit uint32) (key, value []byte) {
	if key = s.Field(keyLimit); key == nil {
		return nil, nil
	}
	if value = s.Field(valueLimit); value == nil || bytes.Compare(key, s.lastKey) <= 0 {
		s.damaged(fmt.Errorf("state record %x is empty or out of order", key))
		return nil, nil
	}
	s.lastKey = append(s.lastKey[:0], key...)
	return key, value
}

// Close reads the checksum, after which the stream must end.
func (s *Reader) Close() error {
	want := s.digest.Sum(nil)
	if got := s.read(make([]byte, len(want))); s.err == nil && !bytes.Equal(got, want) {
		return fmt.Errorf("%w: the snapshot fails its checksum", errs.Corrupt)
	}
	if s.err != nil {
		return s.err
	}
	if _, err := s.r.ReadByte(); err == nil {
		return fmt.Errorf("%w: the snapshot has bytes after its end", errs.Corrupt)
	} else if !errors.Is(err, io.EOF) {
		return fmt.Errorf("reading a snapshot: %w", err)
	}
	return nil
}
