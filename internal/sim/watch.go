package sim

import (
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/confirm"
)

// A watcher is a node that hears of each block the moment that it is sent to its side.
// It confirms as an engine does, and can tell what a reorg would undo.
type watcher struct {
	run       *Run
	chain     []link // the head chain, from genesis
	confirmed int    // so many links are
	rivals    confirm.Rivals
	news      []news
	// threats are the withheld blocks that outrank the best one.
	threats []ID
}

// A link is a block of the head chain. Few are ever under threat, so the highest score
// of each is worked out only when asked for, from the news since it joined.
type link struct {
	id          ID
	read        int // how much of the news is in rival and peak
	rival       uint256.Int
	peak        uint64
	confirmedAt float64
}

// news is a new best block, or a rival of the links above its fork.
type news struct {
	id   ID
	fork int32 // a height, or -1 for a best block
}

func (w *watcher) best() ID { return w.chain[len(w.chain)-1].id }

// hear takes in a block that was sent.
func (w *watcher) hear(id ID) {
	r := w.run
	if id == 0 {
		w.chain, w.confirmed = []link{{}}, 1
		return
	}
	old := w.best()
	fork := r.links.Meet(old, id)
	if r.compare(id, old) <= 0 {
		w.rivals.Add(r.blocks[fork].Size, &r.blocks[id].Weight)
		w.news = append(w.news, news{id, r.links.Height(fork)})
		return
	}
	// A threat is at its worst just before it is overtaken.
	w.threats = slices.DeleteFunc(w.threats, func(held ID) bool {
		overtaken := r.compare(held, id) <= 0
		if overtaken || fork != old {
			r.threat.widen(w.undone(held))
		}
		return overtaken
	})
	if fork != old {
		r.reorg.widen(w.undone(id))
		w.rivals.Reorg(r.blocks[fork].Size, &r.blocks[old].Weight)
	}
	w.chain = w.chain[:r.links.Height(fork)+1]
	kept := len(w.chain)
	for joined := id; joined != fork; joined = r.links.Parent(joined) {
		w.chain = append(w.chain, link{id: joined, read: len(w.news), rival: w.rival(joined)})
	}
	slices.Reverse(w.chain[kept:])
	w.news = append(w.news, news{id, -1})
	for w.confirmed = min(w.confirmed, kept); w.confirmed < len(w.chain); w.confirmed++ {
		next := &w.chain[w.confirmed]
		if rival := w.rival(next.id); r.score(id, next.id, &rival) < r.ConfirmationDepth {
			break
		}
		next.confirmedAt = r.now
	}
}

// rival returns the weight from which the lead of a head-chain block is counted.
func (w *watcher) rival(id ID) uint256.Int {
	b := &w.run.blocks[id]
	if rival := w.rivals.Before(b.Size); b.Weight.Lt(&rival) {
		return rival
	}
	return b.Weight
}

func (r *Run) score(best, id ID, rival *uint256.Int) uint64 {
	var lead, since uint256.Int
	lead.Sub(&r.blocks[best].Weight, rival)
	since.Sub(&r.nodes[best].pastWork, &r.nodes[id].pastWork)
	return confirm.Score(&lead, &since, &r.blocks[id].Work, r.FearedShare)
}

// peak returns the highest score that a link has had.
func (w *watcher) peak(height int32) uint64 {
	r, l := w.run, &w.chain[height]
	// Floats only pick the moment to score, which is far cheaper than scoring each.
	share := float64(r.FearedShare) / (1 << 32)
	rival, pastWork := l.rival.Float64(), r.nodes[l.id].roughPastWork
	most, best, bestRival := 0.0, l.id, l.rival
	for _, n := range w.news[l.read:] {
		switch other := &r.nodes[n.id]; {
		case n.fork < 0:
			if margin := (1-share)*(other.roughWeight-rival) - share*(other.roughPastWork-pastWork); margin > most {
				most, best, bestRival = margin, n.id, l.rival
			}
		case n.fork < height && l.rival.Lt(&r.blocks[n.id].Weight):
			rival, l.rival = other.roughWeight, r.blocks[n.id].Weight
		}
	}
	if l.read = len(w.news); most > 0 {
		l.peak = max(l.peak, r.score(best, l.id, &bestRival))
	}
	return l.peak
}

// undone measures a move of the best block.
func (w *watcher) undone(to ID) Reorg {
	r := w.run
	fork, top := r.links.Meet(w.best(), to), &r.blocks[w.best()]
	reorg := Reorg{Depth: top.Size - r.blocks[fork].Size}
	for height := r.links.Height(fork) + 1; int(height) < len(w.chain); height++ {
		b := &r.blocks[w.chain[height].id]
		var onTop uint256.Int
		onTop.Sub(&top.Weight, &b.Weight)
		reorg.widen(Reorg{Score: w.peak(height), WeightOnTop: confirm.Score(&onTop, &onTop, &b.Work, 0)})
	}
	return reorg
}

// fear notes a block that a strategy could publish now.
func (w *watcher) fear(id ID) {
	if w.run.compare(id, w.best()) > 0 {
		// It would undo all that its head would, and for longer.
		head := w.run.links.Parent(id)
		w.threats = append(slices.DeleteFunc(w.threats, func(held ID) bool { return held == head }), id)
	}
}

func (a *Reorg) widen(b Reorg) {
	a.Depth, a.Score, a.WeightOnTop = max(a.Depth, b.Depth), max(a.Score, b.Score), max(a.WeightOnTop, b.WeightOnTop)
}
