package p2p

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// The protocol "peers" has an empty request. The reply is text: a line for each of
// some connected peers, with its IP address, TCP port and ID as a multiaddr.
const (
	maxToldAddresses = 16
	maxToldBytes     = 4096
	discoverInterval = 2 * time.Second // it doubles each time that nothing new is learnt
)

// reach ranks an address by who can dial it: 1 for this machine, 2 for a private
// network, and 3 for all. It is 0 for what is no host's own address.
func reach(ip netip.Addr) int {
	switch {
	case ip.IsLoopback():
		return 1
	case !ip.IsGlobalUnicast():
		return 0
	}
	if address, err := manet.FromIP(ip.AsSlice()); err != nil || !manet.IsPublicAddr(address) {
		return 2
	}
	return 3
}

// fitToShare reports whether an address may pass to or from a peer at another. So a
// stranger neither hears of this node's private network, nor makes it dial into it.
func fitToShare(address, other netip.Addr) bool {
	return reach(other) > 0 && reach(address) >= reach(other)
}

func (h *Host) tellAddresses(stream network.Stream) {
	h.answer(stream, 0, func([]byte) []byte {
		conns := h.libp2p.Network().Conns()
		rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
		var lines []string
		for _, conn := range conns {
			if len(lines) == maxToldAddresses || conn.RemotePeer() == stream.Conn().RemotePeer() {
				continue
			}
			if at := h.listenAddress(conn); at != nil && fitToShare(ipOf(at), ipOf(stream.Conn().RemoteMultiaddr())) {
				lines = append(lines, fullAddress(conn.RemotePeer(), at))
			}
		}
		return []byte(strings.Join(lines, "\n"))
	})
}

// listenAddress returns where a node of this network can be dialled, or nil. Of what
// a caller claims, only the port is believed.
func (h *Host) listenAddress(conn network.Conn) multiaddr.Multiaddr {
	id, from := conn.RemotePeer(), ipOf(conn.RemoteMultiaddr())
	if ours, _ := h.libp2p.Peerstore().SupportsProtocols(id, h.protocol("sync")); len(ours) == 0 {
		return nil
	}
	if conn.Stat().Direction == network.DirOutbound {
		return conn.RemoteMultiaddr()
	}
	for _, claimed := range h.libp2p.Peerstore().Addrs(id) {
		text, _ := claimed.ValueForProtocol(multiaddr.P_TCP)
		if port, err := strconv.Atoi(text); err == nil && ipOf(claimed).IsLoopback() == from.IsLoopback() {
			address, _ := manet.FromNetAddr(&net.TCPAddr{IP: from.AsSlice(), Port: port})
			return address
		}
	}
	return nil
}

// parseTold returns the addresses in a reply that are fit to dial.
func parseTold(reply []byte, teller netip.Addr) (targets []peer.AddrInfo) {
	for line := range strings.SplitSeq(string(reply), "\n") {
		target, err := ParseAddress(line)
		if err != nil || len(targets) == maxToldAddresses {
			continue
		}
		if a := target.Addrs[0]; len(a) == 2 && a[1].Code() == multiaddr.P_TCP && fitToShare(ipOf(a), teller) {
			targets = append(targets, target)
		}
	}
	return targets
}

// discover asks a peer for addresses now and then, until ctx ends.
func (h *Host) discover(ctx context.Context, syncing func(peer.ID) bool) {
	for pause := discoverInterval / 4; sleep(ctx, pause); {
		conns := h.libp2p.Network().Conns()
		if len(conns) == 0 {
			pause = discoverInterval
			continue
		}
		pause = min(2*pause, time.Minute)
		conn := conns[rand.N(len(conns))]
		if !syncing(conn.RemotePeer()) {
			continue
		}
		if reply, err := h.ask(ctx, conn.RemotePeer(), "peers", nil, maxToldBytes); err == nil &&
			h.learn(parseTold(reply, ipOf(conn.RemoteMultiaddr()))) {
			pause = discoverInterval
		}
	}
}

// learn reports whether any of the addresses was new.
func (h *Host) learn(targets []peer.AddrInfo) bool {
	h.book.mu.Lock()
	defer h.book.mu.Unlock()
	before := len(h.book.entries)
	for _, target := range targets {
		if target.ID != h.libp2p.ID() && !h.isConnected(target.ID) && h.book.count(Learnt) < maxEntries {
			h.book.enter(target, Learnt)
		}
	}
	return len(h.book.entries) > before
}
