// Package p2p joins a node to its peers over libp2p: it keeps connections, carries the
// sync protocol and gossip, and passes snapshots and addresses. It judges no block.
package p2p

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/expirable"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	maxBans = 4096
	banTime = 10 * time.Minute
)

// ErrUnknownPeer means that there is no such peer, or no such ban.
var ErrUnknownPeer = errors.New("no such peer")

// Config sets up a [Host].
type Config struct {
	Identity mazzaroth.Key
	Network  mazzaroth.Hash
	// Agent is the name and version that peers are told.
	Agent string
	// Given are the peers to stay connected to, with one address each.
	Given []peer.AddrInfo
	// MaxPeers bounds the others. One IP address gets half of the places.
	MaxPeers int
	// Book is the file in which peers are remembered, or "" for none.
	Book string
	// Discover asks peers for the addresses of more.
	Discover bool
	// Upgraded, if set, tells whether a peer follows upgrades that this node lacks.
	Upgraded func(peer.ID) bool
}

// A Host is a libp2p host that speaks TCP and does nothing unasked: no relay, NAT
// mapping or probing. It is safe for concurrent use.
type Host struct {
	libp2p   host.Host
	config   Config
	book     *book
	banned   *expirable.LRU[peer.ID, ban]
	fetching *expirable.LRU[peer.ID, bool] // those that lately got a piece of a snapshot
	dropped  atomic.Int64
	scores   atomic.Pointer[map[peer.ID]float64]

	mu    sync.Mutex
	links map[peer.ID]*link
}

type ban struct {
	until  time.Time
	reason error
}

// New returns a host that neither listens nor dials yet.
func New(config Config) (*Host, error) {
	seed := config.Identity.Seed()
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:]))
	if err != nil {
		return nil, err
	}
	h := &Host{
		config: config, links: map[peer.ID]*link{},
		banned:   expirable.NewLRU[peer.ID, ban](maxBans, nil, banTime),
		fetching: expirable.NewLRU[peer.ID, bool](wantedPeers, nil, idleGrace),
	}
	if h.book, err = openBook(config.Book, config.Given); err != nil {
		return nil, err
	}
	resources, err := newResourceManager(config.MaxPeers + len(config.Given))
	if err != nil {
		return nil, err
	}
	h.libp2p, err = libp2p.New(
		libp2p.Identity(key),
		libp2p.UserAgent(config.Agent),
		libp2p.ConnectionGater(newGate(h)),
		libp2p.ResourceManager(resources),
		libp2p.ConnectionManager(noTrimming),
		// With port reuse, two nodes could listen on one port unawares.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.Security(noise.ID, noise.New),
		libp2p.NoListenAddrs,
		libp2p.DisableRelay(),
		libp2p.DisableIdentifyAddressDiscovery(),
		libp2p.DisableMetrics(),
		libp2p.Ping(false),
	)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	h.libp2p.SetStreamHandler(h.protocol("peers"), h.tellAddresses)
	return h, nil
}

// Channel names a topic or a protocol. Nodes of different networks share none.
func Channel(network mazzaroth.Hash, name string) string {
	return fmt.Sprintf("/mazzaroth/%v/%s/1", network, name)
}

func (h *Host) protocol(name string) protocol.ID { return protocol.ID(Channel(h.config.Network, name)) }

// Listen lets peers connect at an address.
func (h *Host) Listen(address multiaddr.Multiaddr) error { return h.libp2p.Network().Listen(address) }

// Close hangs up on all.
func (h *Host) Close() error { return h.libp2p.Close() }

// Connected returns the peers that have a connection.
func (h *Host) Connected() []peer.ID { return h.libp2p.Network().Peers() }

// Addresses returns where this host listens, as [ParseAddress] takes it.
func (h *Host) Addresses() (list []string) {
	addresses, _ := h.libp2p.Network().InterfaceListenAddresses()
	for _, address := range addresses {
		list = append(list, fullAddress(h.libp2p.ID(), address))
	}
	return list
}

// Drop disconnects a peer that broke a rule, and keeps it out for a while.
func (h *Host) Drop(id peer.ID, reason error) {
	if !h.isBanned(id) {
		h.banned.Add(id, ban{time.Now().Add(banTime), reason})
		h.dropped.Add(1)
		slog.Warn("dropped a peer", "peer", id, "for", banTime, "reason", reason)
	}
	_ = h.libp2p.Network().ClosePeer(id)
}

// Dropped counts the peers that were dropped.
func (h *Host) Dropped() int64 { return h.dropped.Load() }

// Unban lets a dropped peer in again.
func (h *Host) Unban(id peer.ID) error {
	if !h.isBanned(id) {
		return fmt.Errorf("%w: %v is not banned", ErrUnknownPeer, id)
	}
	h.banned.Remove(id)
	slog.Info("unbanned a peer", "peer", id)
	return nil
}

func (h *Host) isBanned(id peer.ID) bool {
	_, banned := h.banned.Peek(id)
	return banned
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
