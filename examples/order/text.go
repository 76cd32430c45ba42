package main

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/mazzaroth-go/mazzaroth"
)

const byteOrderMark = '\ufeff'

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// readText undoes all that is not content: gzip, UTF-16, byte-order marks and the
// kind of line end.
func readText(r io.Reader, maxBytes int64) (string, error) {
	data, err := readAtMost(r, maxBytes)
	if err != nil {
		return "", err
	}
	if bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		if data, err = gunzip(data, maxBytes); err != nil {
			return "", fmt.Errorf("unpacking: %w", err)
		}
	}
	if data, err = toUTF8(data); err != nil {
		return "", err
	}
	text, number := lineEnds.Replace(strings.TrimLeft(string(data), string(byteOrderMark))), 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", malformed("line %d is not UTF-8 or UTF-16 text; save the file as UTF-8", number)
		}
	}
	return text, nil
}

func tooManyBytes(limit int64) error {
	return fmt.Errorf("%w: the limit is %d bytes", mazzaroth.ErrTooLarge, limit)
}

func readAtMost(r io.Reader, limit int64) ([]byte, error) {
	if file, ok := r.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Size() > limit {
			return nil, tooManyBytes(limit)
		}
	}
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, tooManyBytes(limit)
	}
	return data, err
}

// gunzip measures before it allocates, since a small file may unpack to a huge one.
func gunzip(packed []byte, limit int64) ([]byte, error) {
	unpack := func(w io.Writer) (int64, error) {
		r, err := gzip.NewReader(bytes.NewReader(packed))
		if err != nil {
			return 0, err
		}
		return io.Copy(w, io.LimitReader(r, limit+1))
	}
	size, err := unpack(io.Discard)
	if err != nil {
		return nil, malformed("%w", err)
	} else if size > limit {
		return nil, tooManyBytes(limit)
	}
	data := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	_, err = unpack(data)
	return data.Bytes(), err
}

// toUTF8 knows UTF-16 by its byte-order mark, or else by the zero half of its first
// character. It leaves any other data as it is.
func toUTF8(data []byte) ([]byte, error) {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
		return data, nil
	case data[0] == 0xff && data[1] == 0xfe, data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0:
		order = binary.BigEndian
	default:
		return data, nil
	}
	if len(data)%2 != 0 {
		return nil, malformed("the UTF-16 text ends in half a character")
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	// A lone surrogate becomes U+FFFD, which checkID refuses.
	return []byte(string(utf16.Decode(units))), nil
}
