package p2p

import (
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	peerStreams = 16 // that one peer may have open to this node
	peerConns   = 4
	ipv6Site    = 56 // bits of an IPv6 address that count as one host
)

// The gate bounds the peers, so libp2p need not close any by a count of its own.
var noTrimming = connmgr.NullConnMgr{}

// newResourceManager sizes libp2p's limits for so many peers. Its defaults allow an IP
// address 8 connections, and a new one every 5 seconds, this node's own dials included.
func newResourceManager(peers int) (network.ResourceManager, error) {
	perIP := 2*peers + 16 // The gate is stricter once it knows who calls.
	conns := rcmgr.LimitVal(4 * perIP)
	all := rcmgr.ResourceLimits{Conns: 2 * conns, ConnsInbound: conns, ConnsOutbound: conns, FD: 2 * conns,
		Streams: 2 * peerStreams * conns, StreamsInbound: peerStreams * conns, StreamsOutbound: peerStreams * conns}
	limits := rcmgr.PartialLimitConfig{
		System: all, Transient: all, ProtocolDefault: all,
		PeerDefault: rcmgr.ResourceLimits{Conns: 2 * peerConns, ConnsInbound: peerConns, StreamsInbound: peerStreams, FD: 2 * peerConns},
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.DefaultLimits.AutoScale())),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithConnRateLimiters(&rate.Limiter{}),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perIP}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: ipv6Site, ConnCount: perIP}}),
	)
}

// A gate is libp2p's ConnectionGater: it decides whom the host talks to.
type gate struct {
	host  *Host
	calls *rate.Limiter // of inbound connections alone
}

func newGate(h *Host) gate {
	// An address's full share of peers may all redial once a second.
	limit := rate.Limit{RPS: float64(h.config.MaxPeers/2 + 8), Burst: 2*h.config.MaxPeers + 16}
	return gate{h, &rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
		IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: limit}},
		IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: ipv6Site, Limit: limit}},
		GracePeriod:      time.Minute,
	}}}
}

func ipOf(address multiaddr.Multiaddr) netip.Addr {
	raw, _ := manet.ToIP(address)
	ip, _ := netip.AddrFromSlice(raw)
	return ip.Unmap()
}

func siteOf(address multiaddr.Multiaddr) netip.Prefix {
	ip := ipOf(address)
	site, _ := ip.Prefix(min(ip.BitLen(), ipv6Site))
	return site
}

func (g gate) InterceptPeerDial(id peer.ID) bool { return !g.host.isBanned(id) }

// InterceptAddrDial keeps libp2p from dialling addresses that peers claim to have.
func (g gate) InterceptAddrDial(id peer.ID, address multiaddr.Multiaddr) bool {
	return g.host.book.isDialling(id, address)
}

func (g gate) InterceptAccept(conn network.ConnMultiaddrs) bool {
	ip := ipOf(conn.RemoteMultiaddr())
	return ip.IsLoopback() || g.calls.Allow(ip)
}

func (g gate) InterceptSecured(_ network.Direction, id peer.ID, conn network.ConnMultiaddrs) bool {
	return g.admits(id, conn.RemoteMultiaddr())
}

func (g gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }

func (g gate) admits(id peer.ID, from multiaddr.Multiaddr) bool {
	h, kept := g.host, g.host.book.kept()
	if h.isBanned(id) || kept[id] {
		return !h.isBanned(id)
	}
	others, neighbours := map[peer.ID]bool{}, map[peer.ID]bool{}
	for _, conn := range h.libp2p.Network().Conns() {
		if other := conn.RemotePeer(); other != id && !kept[other] {
			if others[other] = true; siteOf(conn.RemoteMultiaddr()) == siteOf(from) {
				neighbours[other] = true
			}
		}
	}
	return len(others) < h.config.MaxPeers && (len(neighbours) < (h.config.MaxPeers+1)/2 || ipOf(from).IsLoopback())
}
