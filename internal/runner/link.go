package runner

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

const (
	// queuedMessages is how many of the longest messages may wait for one peer.
	queuedMessages = 4
	// messageOverhead is about what a waiting message takes besides its bytes.
	messageOverhead = 64
)

// A link is one connection, and the messages that wait to go out on it.
type link struct {
	Limits
	conn   io.ReadWriteCloser
	hangUp context.CancelCauseFunc
	gone   chan struct{} // closed when the peer has been forgotten

	mu      sync.Mutex
	queue   [][]byte
	queued  int // in bytes, with those that are being written
	pending chan struct{}
}

// send never waits. If the peer is too slow the message is lost, which the protocol
// gets over.
func (l *link) send(data []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if size := len(data) + messageOverhead; l.queued+size <= queuedMessages*(l.MaxMessage+messageOverhead) {
		l.queue, l.queued = append(l.queue, data), l.queued+size
	}
	select {
	case l.pending <- struct{}{}:
	default:
	}
}

// next frees the room of the message that was written last, and returns another or nil.
func (l *link) next(written []byte) (data []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if written != nil {
		l.queued -= len(written) + messageOverhead
	}
	if len(l.queue) > 0 {
		data, l.queue[0], l.queue = l.queue[0], nil, l.queue[1:]
	}
	return data
}

// deadline returns a timer that hangs up on the peer, and a way to wind it up.
func (l *link) deadline(what string) (timer *time.Timer, renew func()) {
	timer = time.AfterFunc(l.Timeout, func() { l.hangUp(fmt.Errorf("%w: it has %s for %v", errs.Stalled, what, l.Timeout)) })
	return timer, func() { timer.Reset(l.Timeout) }
}

func (l *link) read(ctx context.Context, receive func([]byte) error) error {
	timer, renew := l.deadline("sent no whole message")
	defer timer.Stop()
	for r := bufio.NewReader(l.conn); ; renew() {
		data, err := readFrame(r, l.MaxMessage, renew)
		if err != nil || ctx.Err() != nil {
			return err
		}
		timer.Stop() // The time that this node takes is not the peer's.
		if err := receive(data); err != nil {
			return err
		}
	}
}

func (l *link) write(ctx context.Context) error {
	timer, renew := l.deadline("not taken a message")
	defer timer.Stop()
	for w := bufio.NewWriter(l.conn); ; {
		timer.Stop()
		select {
		case <-ctx.Done():
			return nil
		case <-l.pending:
		}
		for data := l.next(nil); data != nil; data = l.next(data) {
			if err := writeFrame(w, data, renew); err != nil {
				return err
			}
		}
		if err := w.Flush(); err != nil {
			return err
		}
	}
}
