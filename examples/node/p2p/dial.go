package p2p

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
)

const (
	dialTimeout    = 10 * time.Second
	redialInterval = time.Second
	wantedPeers    = 8                // dialled by choice, besides those that are kept
	idleGrace      = 30 * time.Second // for a peer that does not sync, while places are short
)

// Keep dials the peers of the book, and learns of more if asked to, until ctx ends.
// Syncing tells whether a peer has shown itself to be a node of this network.
func (h *Host) Keep(ctx context.Context, syncing func(peer.ID) bool) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	if h.config.Discover {
		tasks.Go(func() { h.discover(ctx, syncing) })
	}
	for warned, last := false, false; !last; {
		for _, e := range h.review(syncing) {
			tasks.Go(func() { h.dial(ctx, e) })
		}
		h.makeRoom(syncing)
		if err := h.book.save(); err != nil && !warned {
			slog.Warn("cannot remember peers", "error", err)
			warned = true
		}
		last = ctx.Err() != nil
		sleep(ctx, redialInterval/4)
	}
}

// review brings the book up to date, and returns the entries to dial now.
func (h *Host) review(syncing func(peer.ID) bool) (due []*entry) {
	b, now := h.book, time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	var waiting []*entry
	chosen, remembered := 0, b.count(Remembered)
	for key, e := range b.entries {
		// That a peer has called says nothing of an address that another named for it.
		reached := !e.dialling && h.isConnected(e.id) && (e.source.kept() || e.failures == 0 && !e.due.IsZero())
		if reached && syncing(e.id) {
			if e.source == Learnt && remembered < maxEntries {
				e.source = Remembered
				remembered++
			}
			if e.source != Learnt {
				e.seen = now
			}
		}
		switch {
		case e.dialling || reached:
			if !e.source.kept() {
				chosen++
			}
		case e.source == Learnt && e.failures >= 3, e.source == Remembered && e.failures >= 3 && now.Sub(e.seen) > forgetAfter:
			delete(b.entries, key)
		case now.After(e.due) && !h.isConnected(e.id) && !h.isBanned(e.id):
			waiting = append(waiting, e)
		}
	}
	// What has worked comes before hearsay, and the latest first.
	slices.SortStableFunc(waiting, func(a, b *entry) int { return b.seen.Compare(a.seen) })
	for _, e := range waiting {
		if !e.source.kept() {
			if chosen++; chosen > min(wantedPeers, h.config.MaxPeers) {
				continue
			}
		}
		e.dialling, due = true, append(due, e)
	}
	return due
}

func (h *Host) dial(ctx context.Context, e *entry) {
	// Forced, because libp2p's own backoff grows to minutes.
	limited, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "the book has a backoff"), dialTimeout)
	defer cancel()
	addresses, err := madns.Resolve(limited, e.address)
	if err == nil {
		h.allow(e, addresses)
		err = h.libp2p.Connect(limited, peer.AddrInfo{ID: e.id, Addrs: addresses})
	}
	h.book.mu.Lock()
	defer h.book.mu.Unlock()
	e.dialling, e.resolved, e.err, e.due = false, nil, err, time.Now().Add(redialInterval)
	if e.failures++; err == nil {
		e.failures = 0
	} else if !e.source.kept() {
		e.due = time.Now().Add(redialInterval << min(e.failures-1, 6))
	} else if e.failures == 1 && ctx.Err() == nil {
		slog.Warn("cannot reach a peer, and will keep trying", "peer", e.id, "error", err)
	}
}

func (h *Host) allow(e *entry, addresses []multiaddr.Multiaddr) {
	h.book.mu.Lock()
	defer h.book.mu.Unlock()
	e.resolved = addresses
}

// makeRoom hangs up on those that hold a place and do not sync: on any that the host
// chose itself, and on callers while few places are free.
func (h *Host) makeRoom(syncing func(peer.ID) bool) {
	kept, short := h.book.kept(), len(h.Connected()) >= h.config.MaxPeers/2
	for _, conn := range h.libp2p.Network().Conns() {
		id, stat := conn.RemotePeer(), conn.Stat()
		if kept[id] || time.Since(stat.Opened) < idleGrace || syncing(id) {
			continue
		}
		if stat.Direction == network.DirOutbound {
			_ = h.Remove(id)
		} else if short && !h.fetching.Contains(id) {
			_ = conn.Close()
		}
	}
}
