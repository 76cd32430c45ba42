package main

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

func (n *node) Status() api.Status {
	best, confirmed, final := n.engine.Best(), n.engine.Confirmed(), n.engine.Final()
	pooled, _ := n.engine.MempoolSize()
	waiting, report := n.runner.Ready(), n.health.latest()
	return api.Status{
		Best: best.Hash(), Size: best.Size, StateRoot: best.StateRoot, Addresses: n.host.Addresses(),
		Network: n.engine.Network(), Confirmed: confirmed.Hash(), Final: final.Hash(),
		Peers: len(n.host.Connected()), Mempool: pooled, Miner: n.miner, Mined: n.mined.Load(),
		CatchingUp: errors.Is(waiting, mazzaroth.ErrBehind) || waiting != nil && time.Since(n.started) < peerGrace,

		Name: n.params.Name, Version: version(), ConfirmedSize: confirmed.Size, FinalSize: final.Size,
		BlockRate: report.blockRate, Hashrate: report.hashrate, BPD: report.BPD, Problems: report.problems,
	}
}

func (n *node) Peers() (list []api.Peer) {
	apart := n.health.latest().apart
	for _, known := range n.host.Peers() {
		progress, syncing := n.progressOf(known.ID)
		p := api.Peer{Peer: known, Best: progress.Best, Size: progress.Size, State: "ok"}
		switch {
		case !p.BannedUntil.IsZero():
			p.State = "banned"
		case !p.Connected:
			p.State = "away"
		case !syncing:
			p.State = "connecting"
		case slices.Contains(apart, progress.Peer):
			p.State = "split"
		case n.isUpgraded(known.ID):
			p.State = "upgraded"
		case errors.Is(progress.Err, mazzaroth.ErrPruned):
			p.State = "pruned"
		case errors.Is(progress.Err, mazzaroth.ErrLater):
			p.State = "early"
		case progress.Err != nil:
			p.State = "stalled"
		}
		if p.Connected && progress.Err != nil {
			p.Error = api.Printable(progress.Err.Error())
		}
		list = append(list, p)
	}
	return list
}

func (n *node) progressOf(id peer.ID) (mazzaroth.PeerProgress, bool) {
	for _, p := range n.runner.Progress().Peers {
		if p.Peer == mazzaroth.PeerID(id) {
			return p, true
		}
	}
	return mazzaroth.PeerProgress{}, false
}

func (n *node) isSyncing(id peer.ID) bool {
	_, syncing := n.progressOf(id)
	return syncing
}

func (n *node) isUpgraded(id peer.ID) bool {
	progress, _ := n.progressOf(id)
	return progress.UpgradeAt > 0 || errors.Is(progress.Err, mazzaroth.ErrOutdated)
}
