package main

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/expirable"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	maxPeers       = 64 // past this, only the given peers get in
	maxBans        = 4096
	banTime        = 10 * time.Minute
	dialTimeout    = 10 * time.Second
	redialInterval = time.Second
)

// peers is the libp2p host, and the gate that decides whom it talks to.
type peers struct {
	host.Host
	banned   *expirable.LRU[peer.ID, struct{}]
	dropped  atomic.Int64
	given    sync.Map // of peer.ID
	dialable sync.Map // of dialTarget
}

type dialTarget struct {
	peer    peer.ID
	address string
}

// newPeers makes a host that speaks TCP and does nothing unasked: no discovery,
// relay, NAT mapping or probing.
func newPeers(identity mazzaroth.Key) (*peers, error) {
	seed := identity.Seed()
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed[:]))
	if err != nil {
		return nil, err
	}
	p := &peers{banned: expirable.NewLRU[peer.ID, struct{}](maxBans, nil, banTime)}
	p.Host, err = libp2p.New(
		libp2p.Identity(key),
		libp2p.ConnectionGater(p),
		// With port reuse, two nodes could listen on one port unawares.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.Security(noise.ID, noise.New),
		libp2p.NoListenAddrs,
		libp2p.DisableRelay(),
		libp2p.DisableIdentifyAddressDiscovery(),
		libp2p.DisableMetrics(),
		libp2p.Ping(false),
	)
	return p, err
}

func (p *peers) count() int { return len(p.Network().Peers()) }

// addresses returns where this node listens, as -peer takes it.
func (p *peers) addresses() (list []string) {
	addresses, _ := p.Network().InterfaceListenAddresses()
	for _, address := range addresses {
		list = append(list, fmt.Sprintf("%v/p2p/%v", address, p.ID()))
	}
	return list
}

// drop disconnects a peer that broke a rule, and keeps it out for a while.
func (p *peers) drop(id peer.ID, reason error) {
	if !p.isBanned(id) {
		p.banned.Add(id, struct{}{})
		p.dropped.Add(1)
		slog.Warn("dropped a peer", "peer", id, "for", banTime, "reason", reason)
	}
	_ = p.Network().ClosePeer(id)
}

func (p *peers) isBanned(id peer.ID) bool {
	_, banned := p.banned.Peek(id)
	return banned
}

// keep dials a given peer whenever it is not connected, until ctx ends.
func (p *peers) keep(ctx context.Context, target peer.AddrInfo) {
	p.given.Store(target.ID, true)
	p.ConnManager().Protect(target.ID, "given")
	for warned := false; ctx.Err() == nil; sleep(ctx, redialInterval) {
		if p.Network().Connectedness(target.ID) == network.Connected {
			warned = false
		} else if err := p.dial(ctx, target); err != nil && !warned && ctx.Err() == nil {
			slog.Warn("cannot reach a peer, and will keep trying", "peer", target.ID, "error", err)
			warned = true
		}
	}
}

func (p *peers) dial(ctx context.Context, target peer.AddrInfo) error {
	// Forced, because libp2p's own backoff grows to minutes.
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "given peer"), dialTimeout)
	defer cancel()
	addresses, err := madns.Resolve(ctx, target.Addrs[0])
	if err != nil {
		return err
	}
	for _, address := range addresses {
		p.dialable.Store(dialTarget{target.ID, address.String()}, true)
	}
	return p.Connect(ctx, peer.AddrInfo{ID: target.ID, Addrs: addresses})
}

// The methods below are libp2p's ConnectionGater.

func (p *peers) InterceptPeerDial(id peer.ID) bool { return !p.isBanned(id) }

// InterceptAddrDial keeps libp2p from dialling addresses that peers claim to have.
func (p *peers) InterceptAddrDial(id peer.ID, address multiaddr.Multiaddr) bool {
	_, ok := p.dialable.Load(dialTarget{id, address.String()})
	return ok
}

func (p *peers) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (p *peers) InterceptSecured(_ network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	_, given := p.given.Load(id)
	return !p.isBanned(id) && (given || p.count() < maxPeers)
}

func (p *peers) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
