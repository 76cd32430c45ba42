package mazzaroth

import (
	"cmp"
	"math"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// A simSide is the network as the miners of one side see it.
type simSide struct {
	// live holds, oldest first, the blocks sent to this side that may still be a
	// tip for someone. One retires once all of them have a child of it.
	live []simSending
	// held are the blocks of other sides that wait for a partition to end.
	held []graph.ID
	// anchor is the best block that all of them have.
	anchor graph.ID
	// best is the best block sent, and threats the withheld ones that outrank it.
	best    graph.ID
	threats []graph.ID
}

type simPoint struct{ x, y float64 }

func (m *SimMiner) point() simPoint { return simPoint{m.X, m.Y} }

func (p simPoint) squareTo(q simPoint) float64 { return (p.x-q.x)*(p.x-q.x) + (p.y-q.y)*(p.y-q.y) }

// A simSending is a block on its way.
type simSending struct {
	id            graph.ID
	sent, arrived float64 // by the time arrived, every miner has it
	from          simPoint
	speed         float64
	delays        []float64 // if set, by miner, in place of from and speed
}

func (s *simSending) reaches(miner int, at simPoint, now float64) bool {
	if s.delays != nil {
		return s.sent+s.delays[miner] <= now
	}
	reach := (now - s.sent) * s.speed
	return s.from.squareTo(at) <= reach*reach
}

func (r *simRun) formNetwork() {
	sides := 0
	for _, m := range r.Miners {
		sides = max(sides, m.Side+1)
		r.middle.x += m.X / float64(len(r.Miners))
		r.middle.y += m.Y / float64(len(r.Miners))
	}
	for _, m := range r.Miners {
		r.radius = max(r.radius, math.Sqrt(r.middle.squareTo(m.point())))
	}
	r.sides = make([]simSide, sides)
	r.release(0, nil)
}

func (r *simRun) enter(phase SimPhase) {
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
func (r *simRun) sending(id graph.ID) simSending {
	from := r.Miners[r.blocks[id].Miner].point()
	furthest := math.Sqrt(from.squareTo(r.middle)) + r.radius
	return simSending{id: id, sent: r.now, arrived: r.now + furthest*r.phase.Delay, from: from, speed: 1 / r.phase.Delay}
}

func (r *simRun) broadcast(id graph.ID) {
	r.markPublished(id)
	sending, home := r.sending(id), r.Miners[r.blocks[id].Miner].Side
	for i := range r.sides {
		if side := &r.sides[i]; r.phase.Partition && i != home {
			side.held = append(side.held, id)
		} else {
			r.send(side, sending)
		}
	}
}

// release publishes a withheld block with its past. That includes honest blocks
// that a partition holds back: the strategy carries them across.
func (r *simRun) release(id graph.ID, delays []float64) {
	sending := simSending{sent: r.now, arrived: r.now, delays: delays}
	if delays != nil {
		sending.arrived += slices.Max(delays)
	}
	var released []graph.ID
	for i := range r.sides {
		side := &r.sides[i]
		r.round++
		unsent := []graph.ID{id}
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
		for _, sending.id = range unsent {
			r.send(side, sending)
		}
		released = append(released, unsent...)
	}
	for _, id := range released {
		r.markPublished(id)
	}
}

func (r *simRun) send(side *simSide, s simSending) {
	at, _ := slices.BinarySearchFunc(side.live, s.id, func(s simSending, id graph.ID) int { return cmp.Compare(s.id, id) })
	side.live = slices.Insert(side.live, at, s)
	if r.compare(s.id, side.best) <= 0 {
		return
	}
	r.reorg.widen(r.undone(side.best, s.id))
	// A threat is at its worst just before it is overtaken.
	side.threats = slices.DeleteFunc(side.threats, func(held graph.ID) bool {
		overtaken := r.compare(held, s.id) <= 0
		if overtaken || r.links.Meet(side.best, s.id) != side.best {
			r.threat.widen(r.undone(side.best, held))
		}
		return overtaken
	})
	side.best = s.id
}

func (r *simRun) withhold(id graph.ID) {
	for i := range r.sides {
		if side := &r.sides[i]; r.compare(id, side.best) > 0 {
			// It would undo all that its head would, and for longer.
			head := r.links.Parent(id)
			side.threats = append(slices.DeleteFunc(side.threats, func(held graph.ID) bool { return held == head }), id)
		}
	}
}

// undone measures a move of the best block.
func (r *simRun) undone(from, to graph.ID) SimReorg {
	fork, top := r.links.Meet(from, to), &r.blocks[from]
	reorg := SimReorg{Depth: top.Size - r.blocks[fork].Size}
	for id := from; id != fork; id = r.links.Parent(id) {
		b := &r.blocks[id]
		reorg.Confirmations = max(reorg.Confirmations, confirmations(&top.Weight, &b.Weight, &b.Work))
	}
	return reorg
}

func (a *SimReorg) widen(b SimReorg) {
	a.Depth, a.Confirmations = max(a.Depth, b.Depth), max(a.Confirmations, b.Confirmations)
}

// best returns the best published block.
func (r *simRun) best() graph.ID {
	best := r.sides[0].best
	for i := range r.sides {
		if r.compare(r.sides[i].best, best) > 0 {
			best = r.sides[i].best
		}
	}
	return best
}

// receivedTips returns the tips of what a miner has received, oldest first, in
// scratch space. On the way it retires blocks.
func (r *simRun) receivedTips(miner int) []graph.ID {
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

// publishedTips returns the tips of all that any side has been sent.
func (r *simRun) publishedTips() []graph.ID {
	r.round++
	var tips []graph.ID
	best := r.best()
	for i := range r.sides {
		for _, s := range r.sides[i].live {
			if n := &r.nodes[s.id]; n.taken != r.round && !n.builtOn && (!n.tooDeep || s.id == best) {
				n.taken, tips = r.round, append(tips, s.id)
			}
		}
	}
	return tips
}

func (r *simRun) markPublished(id graph.ID) {
	r.nodes[id].published = true
	for _, p := range r.parents.At(id) {
		r.nodes[p].builtOn = true
	}
}
