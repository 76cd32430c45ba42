package syncer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A branch from far back may be all cheap blocks, for which the chain has little room,
// or an honest one that only begins with them. So it is walked twice: first for its
// headers, and then, if those show enough work, for its blocks. Of a peer that cannot
// send headers alone, the first walk fetches whole blocks and drops the bodies, so it
// is put off until the chain has refused one for want of room.

var errIdle = fmt.Errorf("%w: its branch is too deep to merge, and its blocks are cheap and add up to too little", errs.Stalled)

// beginWeighing turns a walk into a weighing, if the first reply shows that it must be.
func (s *Syncer) beginWeighing(p *peer, start uint64) {
	w := p.walk
	far := start+s.config.MergeDepth < s.chain.Outlook().Best.Size
	if w.mustWeigh || !w.weighed && far && p.greeted {
		w.scale = &scale{
			mergeDepth: s.config.MergeDepth, maxMergeSet: s.maxMergeSet,
			voucher: voucher{start: start, end: start, step: s.inventoryLimit, locator: w.locator},
		}
	}
}

// weighPage puts a page on the scale, and ends the weighing once the answer is known.
func (s *Syncer) weighPage(p *peer, g *page) {
	sc, ours := p.walk.scale, s.chain.Outlook()
	var bytes uint64
	for i, block := range g.blocks {
		if block == nil {
			s.endLacking(p, g.listed[i])
			return
		}
		header, err := s.chain.Check(block)
		switch {
		case errors.Is(err, errs.Invalid):
			s.blame(p, err)
			return
		case errors.Is(err, errs.Fault):
			s.ok(err)
			s.dropWalk(p)
			return
		case err != nil:
			s.endWalk(p, err, true)
			return
		case !sc.add(g.listed[i].position, header, s.chain.Locate):
			s.endWalk(p, p.walk.shortfall(), false)
			return
		}
		p.spend(itemCost + int(block.Len()))
		bytes += s.pageShare(block)
		if sc.outweighs(&ours) {
			break
		}
	}
	p.late = false
	if sc.tip == nil {
		return
	}
	p.promise.discount(&sc.base.Weight)
	s.credit(p, sc.proved(), bytes)
	// Only a branch that may win is worth weighing to its end.
	if sc.outweighs(&ours) || sc.base.Fork < ours.Final.Size || !s.ahead(p) {
		s.finishWeighing(p)
	}
}

// finishWeighing goes on to the blocks, unless they are of no use.
func (s *Syncer) finishWeighing(p *peer) {
	w, ours := p.walk, s.chain.Outlook()
	sc := w.scale
	belowFinal := sc.base.Fork < ours.Final.Size
	switch {
	case sc.outweighs(&ours) && !belowFinal:
		sc.seal(sc.tip.Size, true)
		sc.worth = *sc.believed()
		s.restartWalk(p).voucher = new(sc.voucher)
		p.walk.cursor.Anchor, p.walk.cursor.Position = w.cursor.Anchor, sc.start
	case !sc.cheap(&ours):
		// Its blocks pay their way, and a rival that near matters to confirmation.
		s.restartWalk(p)
	case belowFinal:
		s.endWalk(p, errForksTooLow, true)
	default:
		s.shunned.add(*p.goal)
		s.endWalk(p, errIdle, true)
	}
}

// restartWalk replaces a walk with a new one to the same goal, which weighs nothing
// unless it is told to.
func (s *Syncer) restartWalk(p *peer) *walk {
	s.dropWalk(p)
	p.walk = s.newWalk(p)
	p.walk.weighed = true
	return p.walk
}

// cramp deals with a listed block for which the chain had no room, and reports whether
// that ended the walk.
func (s *Syncer) cramp(p *peer, listed listedBlock) bool {
	w := p.walk
	switch {
	case !listed.ordered:
		// The smallest come first, and any number of them may be like this one.
		least := s.mergeable()
		if s.crampedUntil = s.now + crampedTimeouts*s.timeout(); w.leastSide >= least {
			return false
		}
		s.restartWalk(p)
	case !w.weighed || w.added:
		s.restartWalk(p).mustWeigh = true
	default:
		s.endWalk(p, errIdle, true)
	}
	return true
}

// crampedTimeouts is how long walks leave out old side blocks after one found no room.
const crampedTimeouts = 64

// mergeable returns the least size of a block that the best one's children can merge.
func (s *Syncer) mergeable() uint64 {
	best := s.chain.Outlook().Best.Size
	return best - min(best, s.config.MergeDepth)
}

// shun remembers a block that found no room, or builds on one that did. It is then
// fetched only as part of some peer's order.
func (s *Syncer) shun(r Refusal) {
	if errors.Is(r.Err, errs.NoRoom) || slices.ContainsFunc(r.Missing, s.shunned.has) {
		s.shunned.add(r.Block)
	}
}
