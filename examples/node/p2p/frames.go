package p2p

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-varint"

	"github.com/mazzaroth-go/mazzaroth"
)

// Every protocol sends frames: a length as a varint, and so many bytes.

var errBadFrame = errors.New("a bad frame")

// FrameTime is how long a frame may take from its first byte to its last.
func FrameTime(length int) time.Duration {
	return 10*time.Second + time.Duration(length)*time.Second/(128<<10)
}

type frameReader struct {
	stream network.Stream
	in     *bufio.Reader
	limit  int
}

func newFrameReader(stream network.Stream, limit int) frameReader {
	return frameReader{stream, bufio.NewReaderSize(stream, 16), limit}
}

// next returns a whole frame, and the message that ends it. It waits for the first
// byte until the given time, or without end if that is zero. An error that matches
// errBadFrame is the sender's fault; an honest stream may end at any byte.
func (r frameReader) next(by time.Time) (frame, message []byte, err error) {
	_ = r.stream.SetReadDeadline(by)
	if _, err := r.in.Peek(1); err != nil {
		return nil, nil, err
	}
	start := time.Now()
	_ = r.stream.SetReadDeadline(start.Add(FrameTime(0)))
	length, err := varint.ReadUvarint(r.in)
	switch {
	case errors.Is(err, varint.ErrOverflow), errors.Is(err, varint.ErrNotMinimal):
		return nil, nil, fmt.Errorf("%w: %w: %w", errBadFrame, mazzaroth.ErrEncoding, err)
	case err != nil:
		return nil, nil, err
	case length > uint64(r.limit):
		return nil, nil, fmt.Errorf("%w: %w: %d bytes, and the limit is %d", errBadFrame, mazzaroth.ErrTooLarge, length, r.limit)
	}
	_ = r.stream.SetReadDeadline(start.Add(FrameTime(int(length))))
	// Memory follows the bytes that come, not the length that is claimed.
	buffer := bytes.NewBuffer(binary.AppendUvarint(make([]byte, 0, min(length, 64<<10)+2*bytes.MinRead), length))
	head := buffer.Len()
	if _, err := io.CopyN(buffer, r.in, int64(length)); err != nil {
		return nil, nil, err
	}
	return buffer.Bytes(), buffer.Bytes()[head:], nil
}

// relay hands on the frames of a stream until it ends, or take returns false.
func (h *Host) relay(stream network.Stream, limit int, take func(frame []byte) bool) {
	for reader := newFrameReader(stream, limit); ; {
		frame, _, err := reader.next(time.Time{})
		if errors.Is(err, errBadFrame) {
			h.blame(stream.Conn().RemotePeer(), err)
		}
		if err != nil || !take(frame) {
			return
		}
	}
}

// blame drops a peer, unless all that it did is send too much under rules that this
// node lacks, by which blocks may be larger.
func (h *Host) blame(id peer.ID, reason error) {
	if !errors.Is(reason, mazzaroth.ErrTooLarge) || h.config.Upgraded == nil || !h.config.Upgraded(id) {
		h.Drop(id, reason)
	}
}

func writeFrame(stream network.Stream, message []byte) error {
	_ = stream.SetWriteDeadline(time.Now().Add(FrameTime(len(message))))
	_, err := stream.Write(append(binary.AppendUvarint(nil, uint64(len(message))), message...))
	return err
}

func (h *Host) newStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	return h.libp2p.NewStream(network.WithNoDial(ctx, "only the book dials"), id, protocols...)
}

// ask sends one request on a new stream, and returns the reply.
func (h *Host) ask(ctx context.Context, id peer.ID, name string, request []byte, limit int) ([]byte, error) {
	stream, err := h.newStream(ctx, id, h.protocol(name))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := writeFrame(stream, request); err != nil {
		return nil, err
	}
	_, reply, err := newFrameReader(stream, limit).next(time.Now().Add(FrameTime(0)))
	return reply, err
}

// answer serves the one request of a stream, which must have the given length.
func (h *Host) answer(stream network.Stream, length int, reply func(request []byte) []byte) {
	_, request, err := newFrameReader(stream, length).next(time.Now().Add(FrameTime(0)))
	if err == nil && len(request) != length {
		err = fmt.Errorf("%w: %w: a request is cut short", errBadFrame, mazzaroth.ErrEncoding)
	}
	if errors.Is(err, errBadFrame) {
		h.Drop(stream.Conn().RemotePeer(), err)
	}
	if err != nil || writeFrame(stream, reply(request)) != nil {
		_ = stream.Reset()
		return
	}
	_ = stream.Close()
}
