package main

import (
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

// balance keeps two halves of the network on two head chains of equal weight. It
// mines for the lighter branch, and withholds what it finds until the other branch
// pulls ahead. Then it hands over just enough, to that half first.
type balance struct {
	// gap is the lead, in blocks, at which a branch has won.
	gap float64
	// grace is how long it lets a lead stand, in network delays. The other half has
	// hardly heard of it by then, and may have caught up unaided.
	grace float64
	// memory is how many recent blocks it offers to merge.
	memory int

	halfOf   []int // by miner
	root     hash
	branchOf map[hash]int // the blocks with root in their link
	branches [2]branch
	miningOn int
	now      float64
	recent   []rank // published blocks, newest last
}

type branch struct {
	top   rank     // the best published block
	tops  []moment // what top has been, oldest first
	stash []rank   // withheld blocks, in ascending rank
}

type moment struct {
	rank
	time float64
}

// halves splits the honest miners into west and east, by index. The dishonest one is last.
func halves(honest []mazzaroth.SimMiner) []int {
	xs := make([]float64, len(honest))
	for i, m := range honest {
		xs[i] = m.X
	}
	middle := slices.Sorted(slices.Values(xs))[len(xs)/2]
	halfOf := make([]int, len(honest)+1)
	for i, x := range xs {
		if x >= middle {
			halfOf[i] = 1
		}
	}
	return halfOf
}

func (b *branch) best() rank {
	if n := len(b.stash); n > 0 && b.stash[n-1].beats(b.top) {
		return b.stash[n-1]
	}
	return b.top
}

func (b *branch) topAt(time float64) rank {
	for _, m := range slices.Backward(b.tops) {
		if m.time <= time {
			return m.rank
		}
	}
	return rank{}
}

func (s *balance) restart(v *view) {
	root := rankOf(v.Block(v.Best()))
	s.root, s.branchOf, s.branches = root.hash, map[hash]int{}, [2]branch{{top: root}, {top: root}}
}

func (s *balance) Parents(v *view) []hash {
	if s.branchOf == nil {
		s.restart(v)
	}
	if s.miningOn = 0; s.branches[0].best().beats(s.branches[1].best()) {
		s.miningOn = 1
	}
	b := &s.branches[s.miningOn]
	head := b.best()
	parents := []hash{head.hash}
	for _, other := range slices.Concat(s.recent, b.stash) {
		if head.beats(other) {
			parents = append(parents, other.hash)
		}
	}
	return parents
}

func (s *balance) Mined(v *view, b block, own bool) {
	if s.branchOf == nil {
		s.restart(v)
	}
	s.now = b.Time
	side, known := s.branchOf[b.Head]
	switch {
	case own:
		side, known = s.miningOn, true
		s.branches[side].stash = append(s.branches[side].stash, rankOf(b))
	case b.Head == s.root:
		side, known = s.halfOf[b.Miner], true
	}
	if known {
		s.branchOf[b.Hash] = side
	}
	if !own {
		s.published(rankOf(b))
	}
	s.level(v)
	if min(s.branches[0].best().lead(v), s.branches[1].best().lead(v)) < -s.gap {
		for side := range s.branches {
			s.hand(v, side, len(s.branches[side].stash))
		}
		s.restart(v)
	}
}

func (s *balance) published(r rank) {
	s.recent = append(s.recent[max(0, len(s.recent)-s.memory):], r)
	if side, known := s.branchOf[r.hash]; known && r.beats(s.branches[side].top) {
		b := &s.branches[side]
		b.top, b.tops = r, append(b.tops, moment{r, s.now})
	}
}

// level brings the lighter branch up to the other, as far as its stash goes.
func (s *balance) level(v *view) {
	side := 0
	if s.branches[0].top.beats(s.branches[1].top) {
		side = 1
	}
	stash, goal := s.branches[side].stash, s.branches[1-side].topAt(s.now-s.grace)
	if !goal.beats(s.branches[side].top) {
		return
	}
	enough := slices.IndexFunc(stash, func(r rank) bool { return r.beats(goal) }) + 1
	if enough == 0 {
		enough = len(stash)
	}
	s.hand(v, side, enough)
}

// hand publishes the first n blocks of a stash. The other half gets them a network
// delay later, since it would hear of them from the first by then.
func (s *balance) hand(v *view, side, n int) {
	b := &s.branches[side]
	for _, r := range b.stash[:n] {
		v.Publish(r.hash, func(miner int) float64 { return float64(s.halfOf[miner] ^ side) })
		s.published(r)
	}
	b.stash = b.stash[n:]
}
