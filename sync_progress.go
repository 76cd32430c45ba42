package mazzaroth

import (
	"errors"
	"fmt"
)

// SyncProgress tells how a node stands to its peers. All but Size rests on what they
// claim, so show it to people, and do not let it stop a node for good.
type SyncProgress struct {
	// Size is that of this node's best block. Goal is the largest that a peer claims
	// for a heavier one that it may yet deliver, or else Size.
	Size, Goal uint64
	// CatchingUp tells whether blocks are being fetched from such a peer. A block or
	// two on their way by announcement do not count.
	CatchingUp bool
	// NeedSnapshot tells whether some peers are ahead, and every one of them that
	// answers has pruned what this node needs next. It takes a peer with more
	// history, or [NewFromSnapshot].
	NeedSnapshot bool
	// Peers are those past the handshake, in the order that they were added.
	Peers []PeerProgress
}

// PeerProgress tells how a node stands to one peer.
type PeerProgress struct {
	Peer PeerID
	// Best and Size are those of the best block that the peer last claimed.
	Best Hash
	Size uint64
	// Err is nil, or tells why this node does not get that block though it is said
	// to be heavier, or hears nothing: [ErrStalled]; [ErrPruned] if the peer lacks
	// the history; [ErrFinality] if this node will never follow it. None is an offence.
	Err error
}

// Progress tells how far the node has got in catching up. Its error is as for the
// other methods.
func (s *Syncer) Progress() (progress SyncProgress, err error) {
	_, err = s.call(func() { progress = s.progress() })
	return progress, err
}

func (s *Syncer) progress() SyncProgress {
	best := s.engine.currentPoints().best
	progress := SyncProgress{Size: best.size(), Goal: best.size()}
	var hope, pruned bool
	for _, p := range s.peers {
		if p.status == nil {
			continue
		}
		claim := p.status.best
		peer := PeerProgress{Peer: p.id, Best: claim.hash, Size: claim.size}
		ahead := s.engine.outranks(&p.status.weight, claim.hash)
		if s.now-p.heardAt > 2*s.timeout() {
			peer.Err = fmt.Errorf("%w: it has sent no status for %d ticks", ErrStalled, s.now-p.heardAt)
		} else if ahead {
			peer.Err = s.whyBehind(p)
		}
		if ahead && peer.Err == nil {
			hope, progress.Goal = true, max(progress.Goal, claim.size)
			progress.CatchingUp = progress.CatchingUp || p.walk != nil
		}
		pruned = pruned || errors.Is(peer.Err, ErrPruned)
		progress.Peers = append(progress.Peers, peer)
	}
	progress.NeedSnapshot = pruned && !hope
	return progress
}

// whyBehind tells what keeps this node from the heavier block that a peer claims.
func (s *Syncer) whyBehind(p *syncPeer) error {
	claim := p.status.best
	leastSize, _ := s.engine.horizon()
	// A block that is held may be in mid-import; one with a header has been weighed.
	header, _ := s.engine.Header(claim.hash)
	switch h := s.holding(claim.hash); {
	case h == blockTooOld || claim.size < leastSize || s.engine.forksBelowFinal(claim.hash):
		return errForksTooLow
	case h == blockInvalid || header != nil && s.engine.outranks(&p.status.weight, claim.hash):
		return fmt.Errorf("%w: its best block is invalid, has a wrong root, or is lighter than it says", ErrStalled)
	}
	return p.err
}
