package syncer

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// Progress is the public SyncProgress, which documents it.
type Progress struct {
	Size, Goal               uint64
	CatchingUp, NeedSnapshot bool
	UpgradeAt                uint64
	Outdated                 bool
	Peers                    []PeerProgress
	// Partners counts the peers that have blocks to give, and would take this node's.
	Partners int
}

// PeerProgress is the public type of that name.
type PeerProgress struct {
	Peer      string
	Best      Sized
	Err       error
	UpgradeAt uint64
}

// Progress tells how far the node has got in catching up.
func (s *Syncer) Progress() (progress Progress, err error) {
	_, err = s.query(func() { progress = s.progress() })
	return progress, err
}

func (s *Syncer) progress() Progress {
	ours := s.chain.Outlook()
	progress := Progress{Size: ours.Best.Size, Goal: ours.Best.Size}
	var hope, pruned bool
	for _, p := range s.peers {
		if p.status == nil {
			continue
		}
		claim := p.status.Best
		peer := PeerProgress{Peer: p.id, Best: claim, UpgradeAt: p.upgradeAt}
		ahead := ours.outrankedBy(&p.status.Weight, claim.Hash)
		// Until its greeting is overdue, nobody knows what kind of peer it is.
		known := p.greeted || s.now >= p.helloAt+s.beat()
		switch {
		case s.now-p.heardAt > 2*s.timeout():
			peer.Err = fmt.Errorf("%w: it has sent no status for %d ticks", errs.Stalled, s.now-p.heardAt)
		case s.starting() && claim.Size < s.config.Start.Size:
			peer.Err = fmt.Errorf("%w: its chain has not reached the checkpoint", errs.Stalled)
		case ahead:
			peer.Err = s.whyBehind(p, &ours)
		case known && ours.Best.Size > p.parting:
			peer.Err = p.whyParted()
		}
		if known && !p.light && peer.Err == nil {
			progress.Partners++
		}
		if ahead && peer.Err == nil {
			hope, progress.Goal = true, max(progress.Goal, claim.Size)
			progress.CatchingUp = progress.CatchingUp || p.walk != nil
		}
		if p.upgradeAt > 0 {
			progress.UpgradeAt = min(cmp.Or(progress.UpgradeAt, p.upgradeAt), p.upgradeAt)
			progress.Outdated = progress.Outdated || ahead && claim.Size > p.upgradeAt
		}
		pruned = pruned || errors.Is(peer.Err, errs.Pruned)
		progress.Peers = append(progress.Peers, peer)
	}
	progress.NeedSnapshot = pruned && !hope
	return progress
}

// ahead reports whether a peer claims a block that outranks the best one as it is now.
func (s *Syncer) ahead(p *peer) bool {
	ours := s.chain.Outlook()
	return ours.outrankedBy(&p.status.Weight, p.status.Best.Hash)
}

// whyBehind tells what keeps this node from the heavier block that a peer claims.
func (s *Syncer) whyBehind(p *peer, ours *Outlook) error {
	claim := p.status.Best
	// A block that is held may be in mid-import; one that is located has been weighed.
	at, located := s.chain.Locate(claim.Hash)
	switch h := s.holding(claim.Hash); {
	case claim.Size > p.parting && (p.err != nil || ours.Best.Size >= p.parting):
		return p.whyParted()
	case h == PutOff:
		return fmt.Errorf("%w: the peer's best block has been put off", errs.Later)
	case h == TooOld || claim.Size < ours.LeastSize || located && at.Fork < min(at.Size, ours.Final.Size):
		return errForksTooLow
	case h == Invalid || located && s.ahead(p):
		return fmt.Errorf("%w: its best block is invalid, has a wrong root, or is lighter than it says", errs.Stalled)
	}
	return p.err
}
