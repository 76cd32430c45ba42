package p2p

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// A Peer is what the host knows of one that is connected, in its book, or banned.
type Peer struct {
	ID peer.ID `json:"id"`
	// Address is that of the connection, or else the one to dial.
	Address   string `json:"address,omitempty"`
	Source    Source `json:"source,omitempty"`
	Connected bool   `json:"connected"`
	Inbound   bool   `json:"inbound,omitzero"`
	// Agent is the peer's own word for its software.
	Agent       string    `json:"agent,omitempty"`
	Since       time.Time `json:"since,omitzero"`
	GossipScore float64   `json:"gossip_score"`
	BannedUntil time.Time `json:"banned_until,omitzero"`
	// Error is why it was banned, why the last dial failed, or that it is of another network.
	Error string `json:"error,omitempty"`
}

// Peers returns them all, in order of ID.
func (h *Host) Peers() (list []Peer) {
	peers := map[peer.ID]Peer{}
	h.book.mu.Lock()
	for key, e := range h.book.entries {
		if p := (Peer{ID: e.id, Address: key, Source: e.source}); !peers[e.id].Source.kept() {
			if e.err != nil {
				p.Error = clip(e.err.Error())
			}
			peers[e.id] = p
		}
	}
	h.book.mu.Unlock()
	for _, conn := range h.libp2p.Network().Conns() {
		id, stat := conn.RemotePeer(), conn.Stat()
		p := Peer{
			ID: id, Address: fullAddress(id, conn.RemoteMultiaddr()), Source: peers[id].Source,
			Connected: true, Inbound: stat.Direction == network.DirInbound, Since: stat.Opened.UTC(),
		}
		agent, _ := h.libp2p.Peerstore().Get(id, "AgentVersion")
		if text, ok := agent.(string); ok {
			p.Agent = clip(text)
		}
		if h.isForeign(id) {
			p.Error = "it is not a node of this network: compare the network in each node's /status"
		}
		if scores := h.scores.Load(); scores != nil {
			p.GossipScore = (*scores)[id]
		}
		peers[id] = p
	}
	for _, id := range h.banned.Keys() {
		if ban, ok := h.banned.Peek(id); ok {
			p := peers[id]
			p.ID, p.BannedUntil, p.Error = id, ban.until.UTC(), clip(ban.reason.Error())
			peers[id] = p
		}
	}
	for _, id := range slices.Sorted(maps.Keys(peers)) {
		list = append(list, peers[id])
	}
	return list
}

// clip makes a stranger's text short, and fit for JSON.
func clip(text string) string { return strings.ToValidUTF8(text[:min(len(text), 300)], "\ufffd") }
