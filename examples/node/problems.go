package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

// remedies has every kind of problem.
var remedies = map[string]string{
	"no_peers": "Check that the peers run, and that their addresses and -network are right; /peers has the errors. " +
		"If this node is the network's only miner, give it -mine-alone.",
	"split": "Trust no confirmation until you have compared /status with a node that you trust. If this node is on the wrong side, stop it, " +
		"run node rewind with a block that both have, and start it again; if it has pruned that block, start an empty -data with -trust.",
	"stall": "Check that a miner runs, that /peers shows a peer that is ok, and that this machine's clock is right. If blocks come seldom on this network, raise -stall-time.",
	"confirmed_undone": "Look up again each payment that you acted on; the log names those that are no longer accepted. " +
		"If this node was not cut off from the network, it is under attack: raise -confirmations.",
	"held_back":     "Wait, and do not act on what is not confirmed. If it lasts, check /peers, and any -min-weight or -checkpoint.",
	"need_snapshot": "Add a peer that keeps all history, or start an empty -data with -trust.",
	"outdated":      "Get the network's latest file, and the latest release if that file needs it, and start again. The node then catches up by itself.",
}

var heldBackCauses = map[mazzaroth.Hold]string{
	mazzaroth.HeldByRival:     "a rival branch is nearly as heavy as the head chain",
	mazzaroth.HeldByUncounted: "much work is merged too late to count",
	mazzaroth.HeldUntrusted:   "the chain has not reached -min-weight or the last -checkpoint",
}

// patience is how long the chain may stand still before that is a problem.
func (h *health) patience() time.Duration {
	if h.node.stallTime > 0 {
		return h.node.stallTime
	}
	blockTime := max(h.node.pace, time.Duration(h.rules().Clock.LongestMillis)*time.Millisecond)
	return max(30*time.Second, 20*min(blockTime, 24*time.Hour))
}

func (h *health) diagnose(now time.Time, progress mazzaroth.SyncProgress, r *report) (problems []api.Problem) {
	add := func(kind, format string, args ...any) {
		problems = append(problems, api.Problem{Kind: kind, Detail: api.Printable(fmt.Sprintf(format, args...)), Remedy: remedies[kind]})
	}
	since := func(t time.Time) time.Duration { return now.Sub(t).Round(time.Second) }
	n, patience := h.node, h.patience()
	h.mu.Lock()
	conflict, undone := h.conflict, h.undone
	h.mu.Unlock()

	// It is said just before a starting node would begin to mine alone.
	if kept, known := n.host.Expects(); (known || h.hadPeers) && now.Sub(h.accompaniedAt) > peerGrace-2*checkInterval {
		if kept && !n.mineAlone {
			add("no_peers", "this node has had no working peer for %v, and does not mine without one", since(h.accompaniedAt))
		} else {
			add("no_peers", "this node has had no working peer for %v, so what it mines or confirms may be undone", since(h.accompaniedAt))
		}
	}
	// Anyone can claim a block, so a few strangers' word alone raises no alarm.
	isKept := func(id mazzaroth.PeerID) bool { return n.host.Keeps(peer.ID(id)) }
	if now.Sub(conflict.at) < alarmTime {
		add("split", "the network has split: a heavier branch forks below the final block or misses a checkpoint, and has block %v", conflict.block)
	} else if len(r.apart) > 0 && (2*len(r.apart) >= len(progress.Peers) || slices.ContainsFunc(r.apart, isKept)) {
		add("split", "the network has split: %d of %d peers follow a branch that this node does not merge", len(r.apart), len(progress.Peers))
	}
	if now.Sub(undone.at) < alarmTime {
		add("confirmed_undone", "%d confirmed blocks were undone, most lately block %v, %v ago", h.undoes.Load(), undone.block, since(undone.at))
	}
	if progress.NeedSnapshot {
		add("need_snapshot", "the peers have pruned the blocks that this node needs; import a snapshot")
	}
	if progress.Outdated {
		add("outdated", "this node is out of date: its peers follow rules that it lacks")
	} else if progress.UpgradeAt > 0 {
		add("outdated", "this node will be out of date at position %d, where a peer has an upgrade that it lacks", progress.UpgradeAt)
	}
	if now.Sub(h.grewAt) > patience {
		add("stall", "the chain has stalled: no new best block for %v, at size %d, and peers claim up to %d", since(h.grewAt), progress.Size, progress.Goal)
	} else if now.Sub(h.confirmedAt) > patience {
		add("held_back", "nothing was confirmed for %v: %s", since(h.confirmedAt), heldBackCauses[r.HeldBack])
	}
	return problems
}

// A claim is a best block that a peer named some time ago.
type claim struct {
	mazzaroth.PeerProgress
	at      time.Time
	ownSize uint64 // of this node's best block then
	apart   bool   // the claim before it never got into the order
}

// findApart returns the peers on the other side of a split. The syncer knows of those
// with a heavier chain. A lighter one shows by its best block staying out of the order.
func (h *health) findApart(now time.Time, progress mazzaroth.SyncProgress) (apart []mazzaroth.PeerID) {
	engine, claims, patience := h.node.engine, map[mazzaroth.PeerID]claim{}, min(h.patience(), time.Minute)
	for _, p := range progress.Peers {
		c, watched := h.claims[p.Peer]
		fresh := claim{p, now, progress.Size, c.apart}
		latest, _ := engine.Standing(p.Best) // An unknown block is not ordered.
		standing, err := engine.Standing(c.Best)
		switch {
		case !watched || latest.Ordered || standing.Ordered || progress.CatchingUp || p.Err != nil,
			errors.Is(err, mazzaroth.ErrPruned) && c.Size <= engine.Final().Size:
			c, c.apart = fresh, false
		// A known block may only be waiting for the next miner to merge it.
		case now.Sub(c.at) > patience && (err != nil || progress.Size > c.ownSize+h.node.params.Window):
			c, c.apart = fresh, true
		}
		if claims[p.Peer] = c; c.apart || errors.Is(p.Err, mazzaroth.ErrFinality) {
			apart = append(apart, p.Peer)
		}
	}
	h.claims = claims
	return apart
}
