package syncer

import (
	"math"

	"github.com/holiman/uint256"
)

// This file holds finality back while a heavier chain may be on its way. Otherwise
// whoever answers first could capture a new node for good.
//
// A peer holds it from when it is added, or begins to claim a heavier block, for one
// patience, and earns another by delivering. New connections and new claims are free,
// so they must not add up to for ever. The syncer therefore marks what would be final
// now, and only holds that begin within a patience of that can keep it waiting.

const (
	// patienceTimeouts outlast five tries of a request.
	patienceTimeouts = 12
	// A rival branch earns patience by closing this part of its gap to the best block.
	gapParts = 32
	// It also does by a page for each timeout, since an honest chain may begin with
	// very many cheap blocks. Those are cheap for anyone, so this has an end.
	maxPagedTimeouts = 4096
	// maxBacklog is how far finality lags in a long catch-up on which all holders
	// agree. Nothing above the final block leaves memory.
	maxBacklog = 8192
)

// A hold is the syncer's side of it.
type hold struct {
	// on is what the chain was last told, if told is set.
	on, told bool
	// graceUntil is a timeout after the last catch-up: a better peer may be about to connect.
	graceUntil int64
	// mark was the best block at markedAt, when finality was due. It is zero if none is.
	mark     Sized
	markedAt int64
}

// A promise is one peer's side.
type promise struct {
	open         bool // it has not answered yet, or claims a heavier block
	since, until int64
	listed       bool // it has answered a request for an inventory since
	// Of the blocks of its order that this node has, shown was listed last, and
	// delivered is the heaviest that came from it.
	shown, delivered Hash
	// proved is the most weight that it has shown work for. The rest is as of the last
	// renewal, or counts from there.
	proved, provedThen, oursThen uint256.Int
	bytes                        uint64
}

func (s *Syncer) patience() int64 { return patienceTimeouts * s.timeout() }

func (s *Syncer) renew(p *peer) {
	m := &p.promise
	if s.now >= m.until {
		m.since = s.now
	}
	m.until, m.bytes = s.now+s.patience(), 0
	m.provedThen, m.oursThen = m.proved, s.chain.Outlook().Weight
}

// discount notes that a peer's branch starts at a block which this node has. That much of
// its weight costs the peer nothing, and so closes no gap.
func (m *promise) discount(base *uint256.Int) {
	free := excess(base, &m.proved)
	m.proved.Add(&m.proved, free)
	m.provedThen.Add(&m.provedThen, free)
}

// credit notes that a peer's head chain has been shown to reach a weight, by blocks or
// headers that count for so many bytes.
func (s *Syncer) credit(p *peer, weight *uint256.Int, bytes uint64) {
	m := &p.promise
	if !weight.Gt(&m.proved) {
		return
	}
	m.proved, m.bytes = *weight, m.bytes+bytes
	ours := s.chain.Outlook().Weight
	gapThen, gap := excess(&m.oursThen, &m.provedThen), excess(&ours, &m.proved)
	gaining := excess(gapThen, gap).Gt(new(uint256.Int).Div(gapThen, uint256.NewInt(gapParts)))
	paging := m.bytes >= patienceTimeouts*leastPageBytes && s.now < m.since+maxPagedTimeouts*s.timeout()
	if gaining || paging {
		s.renew(p)
	}
}

// excess returns a - b, or 0 if that is negative.
func excess(a, b *uint256.Int) *uint256.Int {
	if a.Lt(b) {
		return new(uint256.Int)
	}
	return new(uint256.Int).Sub(a, b)
}

// holds brings a peer's promise up to date, and reports whether it is in force.
func (s *Syncer) holds(p *peer, ours *Outlook) bool {
	open := p.status == nil || ours.outrankedBy(&p.status.Weight, p.status.Best.Hash) && !p.cutOff()
	if open && !p.promise.open {
		p.promise = promise{}
		s.renew(p)
	}
	p.promise.open = open
	return open && s.now < p.promise.until
}

// reviewHold tells the chain how far finality may go.
func (s *Syncer) reviewHold() {
	h, ours := &s.hold, s.chain.Outlook()
	if h.mark.Size == 0 && s.dueBelow(ours.Best) > ours.Final.Size {
		h.mark, h.markedAt = ours.Best, s.now
	}
	inTime := func(since int64) bool { return h.mark.Size == 0 || since <= h.markedAt+s.patience() }
	backlog := s.dueBelow(ours.Best) - min(s.dueBelow(ours.Best), maxBacklog)
	overdue := backlog > ours.Final.Size+maxPageBlocks && s.now >= h.markedAt+s.timeout()

	held := s.now < h.graceUntil
	markHeld := held && inTime(s.now)
	for _, p := range s.peers {
		if !s.holds(p, &ours) {
			continue
		}
		if held = true; inTime(p.promise.since) {
			if markHeld = true; overdue {
				shown, _ := s.chain.Locate(p.promise.shown)
				delivered, _ := s.chain.Locate(p.promise.delivered)
				backlog = min(backlog, max(shown.Fork, delivered.Fork))
			}
		}
	}
	switch {
	case !held:
		h.mark = Sized{}
	case !markHeld:
		marked, _ := s.chain.Locate(h.mark.Hash)
		s.letThrough(min(s.dueBelow(h.mark), marked.Fork))
		h.mark = Sized{}
	case overdue && backlog > ours.Final.Size:
		s.letThrough(backlog)
	}
	s.setHold(held)
}

// dueBelow returns the size up to which a best block makes its link final.
func (s *Syncer) dueBelow(best Sized) uint64 {
	return best.Size - min(best.Size, s.config.FinalityDepth)
}

// letThrough lets the head chain of this moment become final up to a size.
func (s *Syncer) letThrough(size uint64) {
	s.ok(s.chain.LimitFinality(size))
	s.hold.told = false
}

func (s *Syncer) setHold(on bool) {
	if h := &s.hold; !h.told || h.on != on {
		limit := uint64(math.MaxUint64)
		if on {
			limit = 0
		}
		h.on, h.told = on, s.ok(s.chain.LimitFinality(limit))
	}
}
