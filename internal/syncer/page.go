package syncer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// This file fetches what a walk has listed, a page at a time.

// A page is a request for listed blocks, and its reply until that can be imported.
type page struct {
	*request
	listed []listedBlock
	blocks []Block // nil until the reply comes
}

// nextPage takes blocks off the queue, up to one that is being fetched already. All of
// a page is vouched for, or none.
func (s *Syncer) nextPage(p *peer) (listed []listedBlock) {
	w := p.walk
	for ; len(w.queue) > 0 && len(listed) < min(w.pageBlocks, s.pageLimit); w.queue = w.queue[1:] {
		next := w.queue[0]
		if s.imports(w) && s.claimed(next.hash) || len(listed) > 0 && next.vouched != listed[0].vouched {
			break
		}
		switch h := s.needless(p, next); {
		case h == Unseen:
			listed = append(listed, next)
		case h == Added && s.imports(w):
			w.waste = 0
		default:
			w.waste++
		}
	}
	return listed
}

func (s *Syncer) askPage(p *peer, listed []listedBlock, claimFor int64) *page {
	hashes := make([]Hash, len(listed))
	for i := range listed {
		hashes[i] = listed[i].hash
	}
	if !s.imports(p.walk) {
		claimFor = 0
	}
	return &page{request: s.askBlocks(p, hashes, !s.imports(p.walk), claimFor), listed: listed}
}

func (s *Syncer) takePage(p *peer, m *Message) (err error) {
	if p.walk == nil {
		return nil
	}
	w := p.walk
	i := slices.IndexFunc(w.pages, func(g *page) bool { return g.tag == m.Tag && g.blocks == nil })
	if i < 0 {
		return nil
	}
	if w.pages[i].blocks, err = s.decodePage(w.pages[i].request, m.Items); err != nil {
		return err
	}
	// What does not fit costs a round trip, so leave room for blocks to grow.
	fit := uint64(len(m.Items)) * uint64(s.MaxMessageBytes()) * 7 / 8 / itemsLen(m.Items)
	w.pageBlocks = int(max(1, min(fit, 2*uint64(w.pageBlocks), maxPageBlocks)))
	return nil
}

// usePage deals with the first page, and asks again for what did not fit in it.
func (s *Syncer) usePage(p *peer, w *walk) {
	g := w.pages[0]
	w.pages = slices.Delete(w.pages, 0, 1)
	s.release(g.request)
	switch {
	case s.starting():
		s.gatherPage(p, g)
	case w.scale != nil:
		s.weighPage(p, g)
	default:
		s.importPage(p, g)
	}
	if rest := g.listed[len(g.blocks):]; len(rest) > 0 && p.walk == w {
		// The claim is not renewed, or a trickle would keep it for ever.
		w.pages = slices.Insert(w.pages, 0, s.askPage(p, rest, g.claimEnds-s.now))
	}
}

func (s *Syncer) importPage(p *peer, g *page) {
	w := p.walk
	refused, added := s.importFrom(p, g.hashes, g.blocks, g.listed[0].vouched)
	if p.removed {
		return
	}
	if s.fault != nil {
		s.dropWalk(p)
		return
	}
	if w.waste += len(g.blocks); added > 0 {
		w.added, w.waste, p.err, p.failures, p.late = true, 0, nil, 0, false
		if w.far {
			s.busyUntil = s.now + s.timeout()
		}
		s.creditPage(p, g, refused)
	}
	for i, block := range g.blocks {
		if block == nil && g.listed[i].ordered {
			s.endLacking(p, g.listed[i])
			return
		}
		refusal := refused[g.hashes[i]].Err
		if errors.Is(refusal, errs.NoRoom) && s.cramp(p, g.listed[i]) {
			return
		}
		if err := w.obstacle(g.listed[i], refusal); err != nil {
			s.endWalk(p, err, !errors.Is(err, errs.Later))
			return
		}
	}
}

// creditPage counts what an imported page added to the peer's head chain towards its
// hold on finality.
func (s *Syncer) creditPage(p *peer, g *page, refused map[Hash]Refusal) {
	var last Hash
	var bytes uint64
	for i, block := range g.blocks {
		if block != nil && g.listed[i].ordered && refused[g.hashes[i]].Err == nil {
			last, bytes = g.hashes[i], bytes+s.pageShare(block)
		}
	}
	at, found := s.chain.Locate(last)
	if !found {
		return
	}
	// A branch that forks near the best block could be anyone's work, with a cheap header on top.
	ours := s.chain.Outlook()
	if far := at.Fork+s.config.MergeDepth < max(at.Size, ours.Best.Size); far && g.listed[0].vouched && p.walk.voucher.worth.Gt(&ours.Weight) {
		s.renew(p)
	}
	if at.Weight.Gt(&p.promise.proved) {
		p.promise.delivered = last
		s.credit(p, &at.Weight, bytes)
	}
}

// endLacking ends a walk in which the peer did not send a block of its own order.
func (s *Syncer) endLacking(p *peer, listed listedBlock) {
	if listed.position >= p.parting {
		s.endWalk(p, p.whyParted(), true)
	} else {
		s.endWalk(p, fmt.Errorf("%w: it lacks block %x, which it listed", errs.Stalled, listed.hash), false)
	}
}

// obstacle tells why what became of a block rules out the rest of the walk, if it does.
func (w *walk) obstacle(listed listedBlock, refusal error) error {
	switch {
	case !listed.ordered:
		return nil
	case errors.Is(refusal, errs.Outdated) || errors.Is(refusal, errs.Later):
		return refusal
	case errors.Is(refusal, errs.Pruned):
		return errForksTooLow
	case errors.Is(refusal, errs.Orphan):
		return w.shortfall()
	}
	return nil
}
