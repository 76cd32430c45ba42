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
// claim of weight decides who leads: whoever delivers gets ahead, and the others wait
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
	locator   []Hash   // that of the last such request
	floor     uint64   // that of its locator
	more      bool     // the peer has more to list
	far       bool     // the list has taken more than one message
	gap       bool
	next      uint64 // the position after those listed, or 0 before the first reply
	leastSide uint64 // the size from which side blocks are listed

	queue      []listedBlock // not yet asked for
	pages      []*page
	pageBlocks int
	askedAt    int64 // when it last got to ask for a page

	// A walk with a scale imports nothing, and nor does one that gathers the past of
	// a checkpoint. A voucher is for what the walk before it weighed.
	scale              *scale
	gathered           []Block
	voucher            *voucher
	weighed, mustWeigh bool

	added bool
	// waste counts what was listed in vain since a listed block last joined the DAG.
	waste int
}

type listedBlock struct {
	hash     Hash
	position uint64
	vouched  bool
	ordered  bool // the peer's best block cannot be had without it
}

func (p *walkState) walkingFar() bool { return p.walk != nil && p.walk.far }

// outOfReach reports whether the peer's new blocks cannot be joined to this node's.
func (p *walkState) outOfReach() bool {
	return p.cutOff() || errors.Is(p.err, errs.Outdated) || errors.Is(p.err, errIdle)
}

// cutOff reports whether that is so however heavy they become.
func (p *walkState) cutOff() bool {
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
	p.goal, p.startAt = s.chooseGoal(p), s.now+s.beat()
}

func (s *Syncer) chooseGoal(p *peer) *Hash {
	if s.starting() {
		if p.status.Best.Size < s.config.Start.Size {
			return nil
		}
		return new(s.config.Start.Hash)
	}
	lacks := func(block Sized, leastSize uint64) bool {
		return block.Size >= leastSize && s.holding(block.Hash) < PutOff
	}
	best, leastSize := p.status.Best, s.chain.Outlook().LeastSize
	if lacks(best, leastSize) && (!s.shunned.has(best.Hash) || s.ahead(p)) {
		return &best.Hash
	}
	leastSize = max(leastSize, s.mergeable())
	for _, tip := range p.status.Tips {
		if !s.shunned.has(tip.Hash) && lacks(tip, leastSize) {
			return &tip.Hash
		}
	}
	return nil
}

func (s *Syncer) startWalk(p *peer) {
	if p.goal == nil || s.now < max(p.startAt, p.retryAt) {
		return
	}
	if s.holding(*p.goal).settled() || p.err != nil && p.futile == s.attempt(p) {
		p.goal = nil
		return
	}
	p.walk = s.newWalk(p)
}

func (s *Syncer) newWalk(p *peer) *walk {
	w := &walk{leastSide: s.chain.Outlook().LeastSize, more: true, pageBlocks: firstPageBlocks, askedAt: s.now}
	if s.now < s.crampedUntil {
		w.leastSide = max(w.leastSide, s.mergeable())
	}
	if w.cursor.Side.Size = w.leastSide; s.starting() {
		w.cursor.Anchor, w.cursor.Position = p.status.Best.Hash, s.firstGathered()
	}
	if p.late {
		w.pageBlocks = 1
	}
	return w
}

// imports reports whether what a walk fetches goes to the chain. Only then does it
// claim blocks, or heed the claims of others.
func (s *Syncer) imports(w *walk) bool { return w.scale == nil && !s.starting() }

func (s *Syncer) advanceWalk(p *peer) {
	if p.walk == nil {
		s.startWalk(p)
	}
	for p.walk != nil && len(p.walk.pages) > 0 && p.walk.pages[0].blocks != nil {
		s.usePage(p, p.walk)
	}
	w := p.walk
	if w == nil || s.fault != nil {
		return
	}
	for len(w.pages) < pagesAhead {
		listed := s.nextPage(p)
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
		s.askInventory(p)
	case !w.more && len(w.queue) == 0 && len(w.pages) == 0:
		if s.finishWalk(p); p.walk != nil {
			s.advanceWalk(p)
		}
	}
}

func (s *Syncer) askInventory(p *peer) {
	w := p.walk
	locator, floor, err := s.locator()
	if !s.ok(err) {
		return
	}
	// What was weighed must be listed in the same steps again, however the chain has grown.
	if w.voucher != nil && w.cursor.Position < w.voucher.end {
		locator = w.voucher.locator
	}
	m := &Message{Kind: KindGetInventory, Limit: uint16(s.inventoryLimit), Cursor: w.cursor, Hashes: locator}
	w.inventory, w.locator, w.floor = s.ask(p, m, 0), locator, floor
}

func (s *Syncer) takeInventory(p *peer, m *Message) error {
	w := p.walk
	if w == nil || w.inventory == nil || w.inventory.tag != m.Tag {
		return nil
	}
	count := len(m.Hashes) + len(m.Side)
	if count > s.inventoryLimit {
		return fmt.Errorf("%w: %d blocks listed for %d", errs.Reply, count, s.inventoryLimit)
	}
	if m.Cursor.Position <= uint64(len(m.Hashes)) {
		s.endWalk(p, fmt.Errorf("%w: it lists %d blocks between genesis and position %d", errs.Stalled, len(m.Hashes), m.Cursor.Position), true)
		return nil
	}
	if !p.promise.listed {
		p.promise.listed = true
		s.renew(p)
	}
	w.inventory, w.cursor, w.more = nil, m.Cursor, count == s.inventoryLimit
	w.far, w.gap = w.far || w.more, w.gap || m.Gap
	if err := s.enqueue(p, m.Cursor.Position-uint64(len(m.Hashes)), m.Hashes, m.Side); err != nil {
		s.endWalk(p, err, errors.Is(err, errForksTooLow))
	}
	return nil
}

// enqueue takes a stretch of the peer's order from a position on, and blocks outside
// it. An error says why the walk cannot go on.
func (s *Syncer) enqueue(p *peer, start uint64, order, side []Hash) (err error) {
	w := p.walk
	switch {
	case s.starting():
		if order, err = s.listPast(w, start, order); err != nil {
			return err
		}
	case w.next == 0 && start < w.floor:
		return errForksTooLow
	case w.next == 0 && len(order) > 0:
		s.beginWeighing(p, start)
	}
	if w.scale != nil && !w.scale.list(start, order) {
		order, w.more = nil, false // The peer has had a reorg, so this is all there is to weigh.
	}
	if !s.imports(w) {
		side, w.more = nil, w.more && len(side) == 0
	}
	var vouched int
	if w.next = start + uint64(len(order)); w.voucher != nil {
		vouched = w.voucher.covers(start, order)
	}
	for i, block := range slices.Concat(order, side) {
		listed := listedBlock{hash: block, position: start + uint64(i), ordered: i < len(order), vouched: i < vouched}
		if s.needless(p, listed) == Unseen {
			w.queue = append(w.queue, listed)
		} else {
			w.waste++
			p.spend(itemCost)
		}
	}
	return nil
}

// needless returns how a listed block has been settled, or Unseen if it is to be fetched.
func (s *Syncer) needless(p *peer, listed listedBlock) Holding {
	h := s.holding(listed.hash)
	switch {
	case h == Added && listed.ordered:
		p.promise.shown = listed.hash
	case !listed.ordered && s.shunned.has(listed.hash):
		return TooOld
	case !h.settled():
		return Unseen
	}
	return h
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
	switch {
	case s.starting():
		s.finishGathering(p)
	case p.walk.scale != nil:
		s.finishWeighing(p)
	case s.holding(*p.goal) >= PutOff || s.shunned.has(*p.goal) && !s.ahead(p):
		s.endWalk(p, nil, true)
	default:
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
		if r.bare && !p.greeted { // It has restarted, and may no longer understand.
			s.dropWalk(p)
			return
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
