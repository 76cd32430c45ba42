package runner

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// stride is how much of a frame must get through within one timeout.
const stride = 1 << 20

// readFrame reads a length, as a varint, and that many bytes. It calls progress after
// each stride. Its memory grows with the bytes that come, not with those promised.
func readFrame(r *bufio.Reader, limit int, progress func()) ([]byte, error) {
	length, err := readLength(r, limit)
	if err != nil {
		return nil, err
	}
	var data []byte
	for len(data) < length {
		have := len(data)
		more := min(length-have, max(have, r.Size()), stride)
		data = slices.Grow(data, more)[:have+more]
		if _, err := io.ReadFull(r, data[have:]); err != nil {
			return nil, cutShort(err)
		}
		if len(data)%stride == 0 {
			progress()
		}
	}
	return data, nil
}

func readLength(r *bufio.Reader, limit int) (int, error) {
	var length uint64
	for shift := 0; ; shift += 7 {
		b, err := r.ReadByte()
		if err != nil && shift > 0 {
			return 0, cutShort(err)
		} else if err != nil {
			return 0, err
		}
		switch length |= uint64(b&0x7f) << shift; {
		case length > uint64(limit) || b >= 0x80 && 1<<(shift+7) > uint64(limit):
			return 0, Offence(fmt.Errorf("%w: a frame of over %d bytes", errs.TooLarge, limit))
		case b == 0:
			return 0, Offence(fmt.Errorf("%w: a frame's length is zero or padded", errs.Encoding))
		case b < 0x80:
			return int(length), nil
		}
	}
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// writeFrame writes what readFrame reads. It calls progress before each stride.
func writeFrame(w *bufio.Writer, data []byte, progress func()) error {
	progress()
	_, err := w.Write(binary.AppendUvarint(w.AvailableBuffer(), uint64(len(data))))
	for part := range slices.Chunk(data, stride) {
		progress()
		_, err = w.Write(part) // A bufio.Writer repeats its first error.
	}
	return err
}

// Offence returns the error that ends the connection of a peer who broke a rule.
func Offence(rule error) error { return fmt.Errorf("%w: %w", errs.Offence, rule) }
