package syncer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// This file catches up with a peer whose status names a block that this node lacks.
// A walk has the peer list its DAG from where the two part, parents first, and
// fetches what is new a page at a time. Every peer has a walk of its own, and no
// claim of weight decides anything: whoever delivers gets ahead, and the others wait
// behind its claims.

const (
	// pagesAhead are asked for at once, so that the link is busy during an import.
	pagesAhead      = 3
	firstPageBlocks = 32
	// patientTries is how often a request is sent before the peer counts as stalled.
	patientTries = 3
	// maxBackoff is how many times the wait after a failed walk doubles.
	maxBackoff = 3
)

type walkState struct {
	walk *walk
	// goal is a block that the peer names and this node lacks, or nil.
	goal    *Hash
	startAt int64

	err      error // why the last walk failed, unless the peer has made up for it
	failures int
	retryAt  int64
	// futile is the last failed walk that was answered in full and brought nothing.
	// The same one again would do no better.
	futile attempt
	// late is set from a missed reply until the next delivery.
	late bool
}

// An attempt is a walk from this node's best block to a goal.
type attempt struct{ from, to Hash }

func (s *Syncer) attempt(p *peer) attempt {
	return attempt{s.chain.Outlook().Best.Hash, *p.goal}
}

type walk struct {
	cursor    Cursor
	inventory *request // in flight
	floor     uint64   // that of its locator
	more      bool     // the peer has more to list
	far       bool     // the list has taken more than one message
	gap       bool

	queue      []listedBlock // not yet asked for
	pages      []*page
	pageBlocks int
	askedAt    int64 // when it last got to ask for a page

	added bool
	// waste counts what was listed in vain since a listed block last joined the DAG.
	waste int
}

type listedBlock struct {
	hash    Hash
	ordered bool // the peer's best block cannot be had without it
}

// A page is a request for listed blocks, and its reply until that can be imported.
type page struct {
	*request
	listed []listedBlock
	blocks []Block // nil until the reply comes
}

func (p *walkState) walkingFar() bool { return p.walk != nil && p.walk.far }

// outOfReach reports whether the peer's new blocks cannot be joined to this node's.
func (p *walkState) outOfReach() bool {
	return errors.Is(p.err, errs.Pruned) || errors.Is(p.err, errs.Finality)
}

// aim sets the goal to a block of the peer's status that is worth having, unless the
// last one is still to be had.
func (s *Syncer) aim(p *peer) {
	if (p.outOfReach() || p.err != nil && !p.late) && s.holding(p.status.Best.Hash) == Added {
		p.err = nil
	}
	if p.walk != nil || p.goal != nil && !s.holding(*p.goal).settled() {
		return
	}
	p.goal = nil
	leastSize := s.chain.Outlook().LeastSize
	for _, block := range append([]Sized{p.status.Best}, p.status.Tips...) {
		if block.Size >= leastSize && !s.holding(block.Hash).settled() {
			p.goal, p.startAt = &block.Hash, s.now+s.beat()
			return
		}
	}
}

func (s *Syncer) startWalk(p *peer) {
	if p.goal == nil || s.now < max(p.startAt, p.retryAt) {
		return
	}
	if s.holding(*p.goal).settled() || p.err != nil && p.futile == s.attempt(p) {
		p.goal = nil
		return
	}
	leastSize := s.chain.Outlook().LeastSize
	p.walk = &walk{cursor: Cursor{Side: Sized{Size: leastSize}}, more: true, pageBlocks: firstPageBlocks, askedAt: s.now}
	if p.late {
		p.walk.pageBlocks = 1
	}
}

func (s *Syncer) advanceWalk(p *peer) {
	if p.walk == nil {
		s.startWalk(p)
	}
	for p.walk != nil && len(p.walk.pages) > 0 && p.walk.pages[0].blocks != nil {
		s.importPage(p, p.walk)
	}
	w := p.walk
	if w == nil || s.fault != nil {
		return
	}
	for len(w.pages) < pagesAhead {
		listed := s.nextPage(w)
		if len(listed) == 0 {
			break
		}
		w.pages, w.askedAt = append(w.pages, s.askPage(p, listed, s.timeout())), s.now
	}
	// An honest peer lists at most the recent blocks in vain, and its own side blocks.
	switch recent := s.chain.Outlook().Recent; {
	case w.waste > 2*(recent+maxInventory):
		s.endWalk(p, fmt.Errorf("%w: it listed %d blocks in a row that are of no use", errs.Stalled, w.waste), true)
	case w.more && w.inventory == nil && len(w.queue) < s.inventoryLimit:
		if locator, floor, err := s.locator(); s.ok(err) {
			m := &Message{Kind: KindGetInventory, Limit: uint16(s.inventoryLimit), Cursor: w.cursor, Hashes: locator}
			w.inventory, w.floor = s.ask(p, m, 0), floor
		}
	case !w.more && len(w.queue) == 0 && len(w.pages) == 0:
		s.finishWalk(p)
	}
}

func (s *Syncer) takeInventory(p *peer, m *Message) error {
	w := p.walk
	if w == nil || w.inventory == nil || w.inventory.tag != m.Tag {
		return nil
	}
	listed := slices.Concat(m.Hashes, m.Side)
	if len(listed) > s.inventoryLimit {
		return fmt.Errorf("%w: %d blocks listed for %d", errs.Reply, len(listed), s.inventoryLimit)
	}
	if start := m.Cursor.Position - uint64(len(m.Hashes)); start < w.floor && w.cursor.Position == 0 {
		s.endWalk(p, errForksTooLow, true)
		return nil
	}
	w.inventory, w.cursor, w.more = nil, m.Cursor, len(listed) == s.inventoryLimit
	w.far, w.gap = w.far || w.more, w.gap || m.Gap
	for i, block := range listed {
		if s.holding(block).settled() {
			w.waste++
		} else {
			w.queue = append(w.queue, listedBlock{block, i < len(m.Hashes)})
		}
	}
	return nil
}

// nextPage takes blocks off the queue, up to one that is being fetched already.
func (s *Syncer) nextPage(w *walk) (listed []listedBlock) {
	for ; len(w.queue) > 0 && len(listed) < min(w.pageBlocks, s.pageLimit); w.queue = w.queue[1:] {
		switch next := w.queue[0]; {
		case s.claimed(next.hash):
			return listed
		case !s.passOver(w, next.hash):
			listed = append(listed, next)
		}
	}
	return listed
}

// passOver reports whether a listed block has been settled since.
func (s *Syncer) passOver(w *walk, block Hash) bool {
	h := s.holding(block)
	if h == Added {
		w.waste = 0
	} else if h.settled() {
		w.waste++
	}
	return h.settled()
}

func (s *Syncer) askPage(p *peer, listed []listedBlock, claimFor int64) *page {
	m := &Message{Kind: KindGetBlocks, Hashes: make([]Hash, len(listed))}
	for i := range listed {
		m.Hashes[i] = listed[i].hash
	}
	return &page{request: s.ask(p, m, claimFor), listed: listed}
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

// importPage imports the first page, and asks again for what did not fit in it.
func (s *Syncer) importPage(p *peer, w *walk) {
	g := w.pages[0]
	w.pages = slices.Delete(w.pages, 0, 1)
	s.release(g.request)
	refused, added := s.importFrom(p, g.hashes, g.blocks)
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
	}
	for i, block := range g.blocks {
		if err := w.obstacle(g.listed[i], block, refused[g.hashes[i]].Err); err != nil {
			s.endWalk(p, err, block != nil)
			return
		}
	}
	if rest := g.listed[len(g.blocks):]; len(rest) > 0 {
		// The claim is not renewed, or a trickle would keep it for ever.
		w.pages = slices.Insert(w.pages, 0, s.askPage(p, rest, g.claimEnds-s.now))
	}
}

// obstacle tells why what became of a block rules out the rest of the walk, if it does.
func (w *walk) obstacle(listed listedBlock, block Block, refusal error) error {
	switch {
	case !listed.ordered:
		return nil
	case block == nil:
		return fmt.Errorf("%w: it lacks block %x, which it listed", errs.Stalled, listed.hash)
	case errors.Is(refusal, errs.Pruned):
		return errForksTooLow
	case errors.Is(refusal, errs.Orphan):
		return w.shortfall()
	}
	return nil
}

var errForksTooLow = fmt.Errorf("%w: the peer's head chain cannot be joined to this node's", errs.Finality)

// shortfall tells why the peer's list did not lead to the goal.
func (w *walk) shortfall() error {
	if w.gap {
		return fmt.Errorf("%w: the peer no longer has the blocks that this node needs next", errs.Pruned)
	}
	return fmt.Errorf("%w: what it lists does not lead to the blocks that it claims", errs.Stalled)
}

func (s *Syncer) finishWalk(p *peer) {
	if s.holding(*p.goal).settled() {
		s.endWalk(p, nil, true)
	} else {
		s.endWalk(p, p.walk.shortfall(), true)
	}
}

// endWalk ends a walk, which the peer may have answered in full even if it failed.
func (s *Syncer) endWalk(p *peer, err error, answered bool) {
	if err != nil {
		p.retryAt = s.now + s.timeout()<<min(p.failures, maxBackoff)
		p.failures++
		if answered && !p.walk.added {
			p.futile = s.attempt(p)
		}
	}
	p.err, p.goal = err, nil
	s.dropWalk(p)
}

func (s *Syncer) dropWalk(p *peer) {
	if p.walk != nil {
		for _, g := range p.walk.pages {
			s.release(g.request)
		}
	}
	p.walk = nil
}

// tickWalk asks again for what is overdue. It gives up only when the goal has come
// some other way: on a bad link, a walk that started over might never get far.
func (s *Syncer) tickWalk(p *peer) {
	w := p.walk
	if w == nil {
		return
	}
	waiting := []*request{w.inventory}
	for _, g := range w.pages {
		if g.blocks == nil {
			waiting = append(waiting, g.request)
		}
	}
	for _, r := range waiting {
		if r == nil || s.now < r.deadline {
			continue
		}
		p.late, w.pageBlocks = true, max(1, w.pageBlocks/2)
		if r.tries >= patientTries {
			p.err = fmt.Errorf("%w: it was asked %d times and did not answer", errs.Stalled, r.tries)
			if s.holding(*p.goal).settled() {
				s.endWalk(p, p.err, false)
				return
			}
		}
		s.transmit(p, r)
	}
}

// A pace is how much peers have added to the DAG since some tick.
type pace struct {
	since int64
	bytes uint64
}

// keepPace lets the walk that has waited longest go first, if those that it waits
// for bring less than a page in a timeout. A peer could otherwise hold up the others
// for ever, by claiming few blocks at a time and delivering each at the last moment.
func (s *Syncer) keepPace() {
	var first *peer
	for _, p := range s.peers {
		if w := p.walk; w != nil && len(w.pages) == 0 && len(w.queue) > 0 && (first == nil || w.askedAt < first.walk.askedAt) {
			first = p
		}
	}
	if first != nil && s.pace.bytes < leastPageBytes {
		if s.now < s.pace.since+s.timeout() {
			return
		}
		clear(s.claims)
		s.advance(first)
	}
	s.pace = pace{since: s.now}
}
