package sim

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// An audience is the network as the miners of one side see it.
type audience struct {
	// live holds, oldest first, the blocks sent to this side that may still be a
	// tip for someone. One retires once all of them have a child of it.
	live []sending
	// held are the blocks of other sides that wait for a partition to end.
	held []ID
	// anchor is the best block that all of them have.
	anchor ID
	watcher
}

type point struct{ x, y float64 }

func (m *Miner) point() point { return point{m.X, m.Y} }

func (p point) squareTo(q point) float64 { return (p.x-q.x)*(p.x-q.x) + (p.y-q.y)*(p.y-q.y) }

// A sending is a block on its way.
type sending struct {
	id            ID
	sent, arrived float64 // by the time arrived, every miner has it
	from          point
	speed         float64
	delays        []float64 // if set, by miner, in place of from and speed
}

func (s *sending) reaches(miner int, at point, now float64) bool {
	if s.delays != nil {
		return s.sent+s.delays[miner] <= now
	}
	reach := (now - s.sent) * s.speed
	return s.from.squareTo(at) <= reach*reach
}

func (r *Run) formNetwork() {
	sides := 0
	for _, m := range r.Miners {
		sides = max(sides, m.Side+1)
		r.middle.x += m.X / float64(len(r.Miners))
		r.middle.y += m.Y / float64(len(r.Miners))
	}
	for _, m := range r.Miners {
		r.radius = max(r.radius, math.Sqrt(r.middle.squareTo(m.point())))
	}
	r.sides = make([]audience, sides)
	for i := range r.sides {
		r.sides[i].run = r
	}
	r.release(0, nil)
}

func (r *Run) enter(phase Phase) {
	if r.phase = phase; phase.Partition {
		return
	}
	for i := range r.sides {
		side := &r.sides[i]
		for _, id := range side.held {
			r.send(side, r.sending(id))
		}
		side.held = nil
	}
}

// sending returns an honest block that leaves its miner now.
func (r *Run) sending(id ID) sending {
	from := r.Miners[r.nodes[id].miner].point()
	furthest := math.Sqrt(from.squareTo(r.middle)) + r.radius
	return sending{id: id, sent: r.now, arrived: r.now + furthest*r.phase.Delay, from: from, speed: 1 / r.phase.Delay}
}

func (r *Run) broadcast(id ID) {
	r.markPublished(id)
	s, home := r.sending(id), r.Miners[r.nodes[id].miner].Side
	for i := range r.sides {
		if side := &r.sides[i]; r.phase.Partition && i != home {
			side.held = append(side.held, id)
		} else {
			r.send(side, s)
		}
	}
}

// Publish sends out a withheld block, to reach each miner after its delay, or at once
// if there is none.
func (r *Run) Publish(id ID, delay func(miner int) float64) {
	if r.nodes[id].published {
		return
	}
	var delays []float64
	if delay != nil {
		delays = make([]float64, len(r.Miners))
		for i := range delays {
			if delays[i] = delay(i); delays[i] < 0 || math.IsNaN(delays[i]) || math.IsInf(delays[i], 0) {
				r.Fail(fmt.Errorf("%w: the delay to miner %d is %g", errs.Config, i, delays[i]))
				return
			}
		}
	}
	r.whenDue(id, func() {
		if !r.nodes[id].published {
			r.release(id, delays)
		}
	})
}

// A waiting is something that nodes put off, since a block is dated too far ahead.
type waiting struct {
	due float64
	do  func()
}

// whenDue calls do as soon as nodes would take a block.
func (r *Run) whenDue(id ID, do func()) {
	due := r.blocks[id].Due
	if due <= r.now {
		do()
		return
	}
	at := sort.Search(len(r.waiting), func(i int) bool { return r.waiting[i].due > due })
	r.waiting = slices.Insert(r.waiting, at, waiting{due, do})
}

// advance moves the clock forward.
func (r *Run) advance(to float64) {
	for ; len(r.waiting) > 0 && r.waiting[0].due <= to; r.waiting = r.waiting[1:] {
		r.now = r.waiting[0].due
		r.waiting[0].do()
	}
	r.now = to
}

// release publishes a withheld block with its past. That includes honest blocks
// that a partition holds back: the strategy carries them across.
func (r *Run) release(id ID, delays []float64) {
	s := sending{sent: r.now, arrived: r.now, delays: delays}
	if delays != nil {
		s.arrived += slices.Max(delays)
	}
	var released []ID
	for i := range r.sides {
		side := &r.sides[i]
		r.round++
		unsent := []ID{id}
		for next := 0; next < len(unsent); next++ {
			for _, p := range r.parents.At(unsent[next]) {
				n := &r.nodes[p]
				if at, held := slices.BinarySearch(side.held, p); held {
					side.held = slices.Delete(side.held, at, at+1)
				} else if n.published || n.taken == r.round {
					continue
				}
				n.taken, unsent = r.round, append(unsent, p)
			}
		}
		slices.Sort(unsent)
		for _, s.id = range unsent {
			r.send(side, s)
		}
		released = append(released, unsent...)
	}
	for _, id := range released {
		r.markPublished(id)
	}
}

func (r *Run) send(side *audience, s sending) {
	at, _ := slices.BinarySearchFunc(side.live, s.id, func(s sending, id ID) int { return cmp.Compare(s.id, id) })
	side.live = slices.Insert(side.live, at, s)
	side.hear(s.id)
}

// Best returns the best published block.
func (r *Run) Best() ID {
	best := r.sides[0].best()
	for i := range r.sides {
		if r.compare(r.sides[i].best(), best) > 0 {
			best = r.sides[i].best()
		}
	}
	return best
}

// receivedTips returns the tips of what a miner has received, oldest first, in
// scratch space. On the way it retires blocks.
func (r *Run) receivedTips(miner int) []ID {
	side, at, now := &r.sides[r.Miners[miner].Side], r.Miners[miner].point(), r.now
	if r.Ticks {
		// Rounding a delay down to ticks is arriving up to a tick early.
		now += (1 - 1e-6) / (r.BPD * r.phase.Hashrate)
	}
	r.round++
	tips, kept := r.tips[:0], len(side.live)
	for i := kept - 1; i >= 0; i-- {
		s := &side.live[i]
		n := &r.nodes[s.id]
		retired, covered := n.retired == r.round, n.covered == r.round
		everywhere := retired || s.arrived <= r.now
		if everywhere || covered || s.reaches(miner, at, now) {
			for _, p := range r.parents.At(s.id) {
				if r.nodes[p].covered = r.round; everywhere {
					r.nodes[p].retired = r.round
				}
			}
			if !covered {
				tips = append(tips, s.id)
			}
		}
		if everywhere && !retired {
			if c := r.compare(s.id, side.anchor); c > 0 {
				side.anchor = s.id
			} else if c < 0 {
				retired = n.tooDeep
			}
		}
		if !retired {
			if kept--; kept != i {
				side.live[kept] = *s
			}
		}
	}
	side.live, r.tips = side.live[kept:], tips
	slices.Reverse(tips)
	return tips
}

// Tips returns the tips of all that any side has been sent.
func (r *Run) Tips() []ID {
	r.round++
	var tips []ID
	best := r.Best()
	for i := range r.sides {
		for _, s := range r.sides[i].live {
			if n := &r.nodes[s.id]; n.taken != r.round && !n.builtOn && (!n.tooDeep || s.id == best) {
				n.taken, tips = r.round, append(tips, s.id)
			}
		}
	}
	return tips
}

func (r *Run) markPublished(id ID) {
	r.nodes[id].published = true
	for _, p := range r.parents.At(id) {
		r.nodes[p].builtOn = true
	}
}
