// Package wire reads the big-endian, fixed-width fields that all of
// Mazzaroth's binary formats are made of.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrShort means that the input ended in the middle of a field.
var ErrShort = errors.New("input ends too early")

// A Reader takes fields off the front of a byte slice. After a read past the
// end, every read gives zero and Err reports it, so a decoder checks once.
type Reader struct {
	data  []byte
	short bool
}

// NewReader returns a Reader of data.
func NewReader(data []byte) Reader { return Reader{data: data} }

// Len returns the number of unread bytes.
func (r *Reader) Len() int { return len(r.data) }

// Bytes returns the next n bytes without copying them, or nil if n is zero or
// there are fewer. Appending to the result never overwrites the input.
func (r *Reader) Bytes(n uint64) []byte {
	if n > uint64(len(r.data)) {
		r.data, r.short = nil, true
		return nil
	}
	if n == 0 {
		return nil
	}
	field := r.data[:n:n]
	r.data = r.data[n:]
	return field
}

// Uint8 reads one byte.
func (r *Reader) Uint8() uint8 {
	if b := r.Bytes(1); b != nil {
		return b[0]
	}
	return 0
}

// Uint16 reads two bytes.
func (r *Reader) Uint16() uint16 {
	if b := r.Bytes(2); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

// Uint32 reads four bytes.
func (r *Reader) Uint32() uint32 {
	if b := r.Bytes(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// Uint64 reads eight bytes.
func (r *Reader) Uint64() uint64 {
	if b := r.Bytes(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// Array reads 32 bytes.
func (r *Reader) Array() [32]byte {
	if b := r.Bytes(32); b != nil {
		return [32]byte(b)
	}
	return [32]byte{}
}

// Count vets a count that was just read: n items of at least itemBytes each
// must fit in what is left. If they do not, it counts as a read past the end
// and gives zero, so a false count never causes a large allocation.
func (r *Reader) Count(n uint64, itemBytes int) int {
	if n > uint64(len(r.data)/itemBytes) {
		r.data, r.short = nil, true
		return 0
	}
	return int(n)
}

// Err returns ErrShort if any read went past the end.
func (r *Reader) Err() error {
	if r.short {
		return ErrShort
	}
	return nil
}

// Close is like Err, but unread bytes are an error too.
func (r *Reader) Close() error {
	if len(r.data) > 0 {
		return fmt.Errorf("%d bytes after the end", len(r.data))
	}
	return r.Err()
}
