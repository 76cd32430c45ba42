package runner

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

func framed(t testing.TB, data []byte) []byte {
	var out bytes.Buffer
	w := bufio.NewWriter(&out)
	require.NoError(t, errors.Join(writeFrame(w, data, func() {}), w.Flush()))
	return out.Bytes()
}

func unframed(stream []byte, limit int) (data []byte, strides int, err error) {
	data, err = readFrame(bufio.NewReader(bytes.NewReader(stream)), limit, func() { strides++ })
	return data, strides, err
}

func TestFrameVectors(t *testing.T) {
	for length, start := range map[int]string{1: "\x01", 127: "\x7f", 128: "\x80\x01", 3*stride + 1: "\x81\x80\xc0\x01"} {
		data := bytes.Repeat([]byte{7}, length)
		stream := framed(t, data)
		require.True(t, bytes.Equal(append([]byte(start), data...), stream))
		got, strides, err := unframed(stream, length)
		require.NoError(t, err)
		require.True(t, bytes.Equal(data, got))
		require.Equal(t, length/stride, strides)

		_, _, err = unframed(stream, length-1)
		require.ErrorIs(t, err, errs.TooLarge)
		_, _, err = unframed(stream[:len(stream)-1], length)
		require.Equal(t, io.ErrUnexpectedEOF, err)
	}
}

func TestAPromisedLengthCostsNoMemory(t *testing.T) {
	require.Less(t, testenv.Allocated(func() {
		_, _, err := unframed(binary.AppendUvarint(nil, 32<<20), 32<<20)
		require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	}), uint64(64<<10))
}

func FuzzFrame(f *testing.F) {
	for _, stream := range []string{"\x02hi", "\x00", "\x81\x00a", "\x80\x80\x80\x80\x80\x80\x80\x80\x80\x80\x01", "\x80", ""} {
		f.Add([]byte(stream))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		if data, _, err := unframed(stream, 300); err == nil {
			require.True(t, len(data) > 0 && bytes.HasPrefix(stream, framed(t, data)))
		} else {
			require.NotEqual(t, errors.Is(err, errs.Offence), errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF), err)
		}
	})
}

func TestWhatWaitsForAPeerIsBounded(t *testing.T) {
	l := &link{Limits: Limits{MaxMessage: 1000}, pending: make(chan struct{}, 1)}
	for range 2 {
		for range 100 {
			l.send(make([]byte, 1000))
		}
		taken := 0
		for data := l.next(nil); data != nil; data = l.next(data) {
			taken++
		}
		require.Equal(t, queuedMessages, taken)
	}
	for range 10_000 {
		l.send([]byte{1})
	}
	require.Less(t, len(l.queue), 100)
}

func TestOnlyBlocksKeepAMinerWaiting(t *testing.T) {
	const full, ticks = 25, 10_000
	waited := func(tick func(i int) (claimed bool, fromAhead, fromOthers int)) (n int) {
		p := NewPatience(full)
		for i := range ticks {
			claimed, fromAhead, fromOthers := tick(i)
			if p.Tick(claimed, fromAhead, fromOthers); claimed && p.Waits() {
				n++
			}
		}
		return n
	}
	every := func(i, period, phase int) int {
		if i%period == phase {
			return 1
		}
		return 0
	}
	require.Equal(t, ticks, waited(func(i int) (bool, int, int) { return true, every(i, full-1, 0), 0 }), "a slow catch-up")
	require.Less(t, waited(func(int) (bool, int, int) { return true, 0, 0 }), full, "a bare claim")
	require.Less(t, waited(func(i int) (bool, int, int) { return i%100 < 10, 0, 0 }), ticks/10, "a claim made again and again")
	require.LessOrEqual(t, waited(func(i int) (bool, int, int) { return true, every(i, 10, 0), 1 - every(i, 10, 0) }), ticks/10,
		"a liar who is first with one in ten of the network's blocks")
}
