// Package runner has what it takes to run a syncer over real connections: frames,
// queues, deadlines, redialling, and the rule for when a miner waits. It knows nothing
// of blocks or of what the messages mean.
package runner

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
)

// Limits bound what peers can cost.
type Limits struct {
	MaxPeers, MaxMessage int
	Timeout              time.Duration
}

// A Protocol is told of the peers of a hub and of their messages. For one peer, the
// calls come one at a time. An error ends that peer's connection.
type Protocol[P comparable] struct {
	Join    func(peer P) error
	Receive func(peer P, data []byte) error
	Leave   func(peer P)
}

// A Hub holds the connections of one node. It is safe for concurrent use.
type Hub[P comparable] struct {
	limits   Limits
	protocol Protocol[P]
	life     context.Context
	stop     context.CancelCauseFunc

	mu    sync.Mutex
	links map[P]*link
	calls sync.WaitGroup
}

var (
	errPanicked = fmt.Errorf("%w: a call of the runner panicked", errs.Fault)
	errReplaced = fmt.Errorf("%w: the peer has a newer connection", errs.Duplicate)
)

// NewHub returns a hub without connections.
func NewHub[P comparable](limits Limits, protocol Protocol[P]) *Hub[P] {
	h := &Hub[P]{limits: limits, protocol: protocol, links: make(map[P]*link)}
	h.life, h.stop = context.WithCancelCause(context.Background())
	return h
}

// Err returns why the hub has stopped, or nil.
func (h *Hub[P]) Err() error { return context.Cause(h.life) }

// Stop ends every call to Do, now and later, with the first cause that it is given.
func (h *Hub[P]) Stop(cause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stop(cause)
}

// Wait waits, after Stop, for the calls to Do.
func (h *Hub[P]) Wait() { h.calls.Wait() }

// Do calls work with a context that also ends when the hub stops. A panic stops it.
func (h *Hub[P]) Do(ctx context.Context, work func(context.Context) error) error {
	if err := h.enter(); err != nil {
		return err
	}
	defer h.calls.Done()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(h.life, func() { cancel(h.Err()) })()
	returned := false
	defer func() {
		if !returned {
			h.Stop(errPanicked)
		}
	}()
	err := work(ctx)
	returned = true
	return err
}

func (h *Hub[P]) enter() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.Err() == nil {
		h.calls.Add(1)
	}
	return h.Err()
}

// Together runs the tasks at once. The first to return or panic cancels the others.
// A panic on any goroutine reaches the caller.
func Together(cancel context.CancelCauseFunc, tasks ...func() error) {
	var next atomic.Int64
	parallel.Run(len(tasks), func() {
		defer cancel(errPanicked)
		cancel(tasks[next.Add(1)-1]())
	})
}

// Serve runs a connection to its end, closes it, and returns why it ended. A peer
// that this node chose does not need a free place.
func (h *Hub[P]) Serve(ctx context.Context, peer P, conn io.ReadWriteCloser, chosen bool) error {
	closeConn := sync.OnceValue(conn.Close)
	defer closeConn() //nolint:errcheck // The connection has ended for another reason.
	return h.Do(ctx, func(ctx context.Context) error {
		ctx, hangUp := context.WithCancelCause(ctx)
		defer hangUp(nil)
		l := &link{Limits: h.limits, conn: conn, hangUp: hangUp, gone: make(chan struct{}), pending: make(chan struct{}, 1)}
		if err := h.add(peer, l, chosen); err != nil {
			return err
		}
		defer h.remove(peer, l)
		defer h.protocol.Leave(peer)
		if err := h.protocol.Join(peer); err != nil {
			return err
		}
		Together(hangUp,
			func() error { return l.read(ctx, func(data []byte) error { return h.protocol.Receive(peer, data) }) },
			func() error { return l.write(ctx) },
			func() error { <-ctx.Done(); return closeConn() }, // That ends a read or write that is stuck.
		)
		return context.Cause(ctx)
	})
}

// add gives a link its peer's place, after any older link has left it.
func (h *Hub[P]) add(peer P, l *link, chosen bool) error {
	for {
		older, err := h.claim(peer, l, chosen)
		if older == nil {
			return err
		}
		older.hangUp(errReplaced)
		<-older.gone
	}
}

func (h *Hub[P]) claim(peer P, l *link, chosen bool) (older *link, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if older = h.links[peer]; older != nil {
		return older, nil
	}
	if !chosen && len(h.links) >= h.limits.MaxPeers {
		return nil, errs.Reword(errs.NoRoom, fmt.Sprintf("no room for more than %d peers", h.limits.MaxPeers))
	}
	h.links[peer] = l
	return nil, nil
}

func (h *Hub[P]) remove(peer P, l *link) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.links, peer)
	close(l.gone)
}

func (h *Hub[P]) link(peer P) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.links[peer]
}

// Send queues a message, if the peer is connected and keeps up. It never waits.
func (h *Hub[P]) Send(peer P, data []byte) {
	if l := h.link(peer); l != nil {
		l.send(data)
	}
}

// HangUp ends a peer's connection, if it has one. It never waits.
func (h *Hub[P]) HangUp(peer P, why error) {
	if l := h.link(peer); l != nil {
		l.hangUp(why)
	}
}

// Keep calls connect again and again until ctx ends, but not while the peer has come
// by itself. The pause doubles from least to the timeout as long as connections do not
// last, and is the longest at once after an offence.
func (h *Hub[P]) Keep(ctx context.Context, peer P, least time.Duration, connect func() error) {
	most := max(least, h.limits.Timeout)
	for pause := time.Duration(0); Sleep(ctx, Jitter(pause)); pause = min(max(2*pause, least), most) {
		if h.link(peer) != nil {
			pause = 0
			continue
		}
		began := time.Now()
		if err := connect(); errors.Is(err, errs.Offence) {
			pause = most
		} else if time.Since(began) > 2*h.limits.Timeout {
			pause = 0
		}
	}
}

// Jitter returns a random time whose mean is d, so that nodes do not fall into step.
func Jitter(d time.Duration) time.Duration { return d/2 + rand.N(d+1) }

// Sleep reports whether the time passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err() == nil
}
