package p2p

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/mazzaroth-go/mazzaroth"
)

// The pause before a broken stream is opened again grows if it keeps breaking, since
// each new one gives the peer a new budget.
const (
	shortestPause = 200 * time.Millisecond
	longestPause  = 5 * time.Second
)

// A link is the sync protocol with one connected peer. It has a stream in each
// direction, and either may break and be opened again without the other.
type link struct {
	frames  chan []byte   // whole ones, from the peer
	stop    func()        // ends the reading of the peer's stream, if it has one
	done    chan struct{} // closed once the peer is gone
	foreign atomic.Bool   // the peer speaks none of this network's protocols
}

// CarrySync hands the runner each peer that connects. It returns a function that
// waits for all of them to end, which they do with ctx.
func (h *Host) CarrySync(ctx context.Context, runner *mazzaroth.Runner, maxMessageBytes int) (wait func()) {
	var tasks sync.WaitGroup
	linkTo := func(id peer.ID) *link { // It needs h.mu.
		if h.links[id] == nil && ctx.Err() == nil {
			l := &link{frames: make(chan []byte), stop: func() {}, done: make(chan struct{})}
			h.links[id] = l
			tasks.Go(func() { h.keepLink(ctx, runner, id, l) })
		}
		return h.links[id]
	}
	h.libp2p.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, conn network.Conn) {
		h.mu.Lock()
		defer h.mu.Unlock()
		linkTo(conn.RemotePeer())
	}})
	h.libp2p.SetStreamHandler(h.protocol("sync"), func(stream network.Stream) {
		reading, stop := context.WithCancel(ctx)
		defer stop()
		context.AfterFunc(reading, func() { _ = stream.Reset() })
		h.mu.Lock()
		l := linkTo(stream.Conn().RemotePeer())
		if l != nil {
			l.stop() // A peer has one stream at a time.
			l.stop = stop
		}
		h.mu.Unlock()
		if l == nil {
			return
		}
		h.relay(stream, maxMessageBytes, func(frame []byte) bool {
			select {
			case l.frames <- frame:
				return true
			case <-reading.Done():
			case <-l.done:
			}
			return false
		})
	})
	return func() {
		<-ctx.Done()
		h.mu.Lock() // No link starts after this.
		clear(h.links)
		h.mu.Unlock()
		tasks.Wait()
	}
}

// keepLink serves a peer for as long as it is connected.
func (h *Host) keepLink(ctx context.Context, runner *mazzaroth.Runner, id peer.ID, l *link) {
	defer close(l.done)
	for pause := time.Duration(0); ctx.Err() == nil && !h.unlinkIfGone(id); {
		start := time.Now()
		stream, err := h.newStream(ctx, id, h.protocol("sync"))
		if err == nil {
			l.foreign.Store(false)
			slog.Info("peer joined", "peer", id, "address", stream.Conn().RemoteMultiaddr())
			err = runner.Serve(ctx, mazzaroth.PeerID(id), newLinkConn(stream, l.frames))
			if errors.Is(err, mazzaroth.ErrOffence) {
				h.blame(id, err)
			}
			slog.Info("peer left", "peer", id)
		}
		if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
			// One that is fetching its snapshot does not sync yet.
			if ours, _ := h.libp2p.Peerstore().SupportsProtocols(id, h.protocol("peers")); len(ours) == 0 && !l.foreign.Swap(true) {
				slog.Warn("a peer is not a node of this network", "peer", id)
			}
		}
		if pause = min(2*pause, longestPause); pause == 0 || time.Since(start) > longestPause {
			pause = shortestPause
		}
		for end := time.Now().Add(pause); time.Now().Before(end) && h.isConnected(id); {
			if !sleep(ctx, shortestPause/4) {
				return
			}
		}
	}
}

func (h *Host) unlinkIfGone(id peer.ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	gone := !h.isConnected(id)
	if gone {
		delete(h.links, id)
	}
	return gone
}

func (h *Host) isForeign(id peer.ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.links[id] != nil && h.links[id].foreign.Load()
}

func (h *Host) isConnected(id peer.ID) bool {
	return h.libp2p.Network().Connectedness(id) == network.Connected
}

// A linkConn is a link as the one connection that a runner takes.
type linkConn struct {
	io.Writer
	out    network.Stream
	frames <-chan []byte
	rest   []byte
	broken chan struct{}
}

func newLinkConn(out network.Stream, frames <-chan []byte) *linkConn {
	c := &linkConn{Writer: out, out: out, frames: frames, broken: make(chan struct{})}
	go func() { // Nothing comes this way, so the read ends with the stream.
		_, _ = out.Read(make([]byte, 1))
		close(c.broken)
	}()
	return c
}

func (c *linkConn) Read(p []byte) (int, error) {
	if len(c.rest) == 0 {
		select {
		case c.rest = <-c.frames:
		case <-c.broken:
			return 0, io.EOF
		}
	}
	n := copy(p, c.rest)
	c.rest = c.rest[n:]
	return n, nil
}

func (c *linkConn) Close() error { return c.out.Reset() }
