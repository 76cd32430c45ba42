package main

import (
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

type (
	hash  = mazzaroth.Hash
	block = mazzaroth.SimBlock
	view  = mazzaroth.SimView
)

// A rank is what is needed to compare blocks.
type rank struct {
	hash   hash
	weight float64
}

func rankOf(b block) rank { return rank{b.Hash, b.Weight.Float64()} }

func (r rank) beats(other rank) bool {
	return r.weight > other.weight || r.weight == other.weight && r.hash.Compare(other.hash) > 0
}

// lead returns by how many of the best published block's work r outweighs it.
func (r rank) lead(v *view) float64 {
	best := v.Block(v.Best())
	return (r.weight - best.Weight.Float64()) / best.Work.Float64()
}

// fork builds a chain of its own and never publishes: SimResult.Threat tells the
// most that it could have undone. It only merges honest blocks of lower rank than
// its tip, since any other would become its head.
type fork struct {
	reach    uint64  // merge all that it can up to this depth; within a window, that adds weight
	trickle  int     // after that, so many a block, which keeps its distance high
	patience float64 // start again once so many blocks behind

	tip      rank
	depth    uint64 // of the tip, from the fork; 0 before there is one
	base     uint64 // the size of the block that it forked from
	unmerged []rank // honest blocks since then, oldest first
}

func (f *fork) Parents(v *view) []hash {
	if f.depth == 0 {
		return v.Tips()
	}
	room := f.trickle
	if f.depth+1 < f.reach {
		room = int(min(f.reach-f.depth-1, maxBlocks))
	}
	parents := []hash{f.tip.hash}
	for _, other := range f.unmerged {
		if len(parents) > room {
			break
		}
		if f.tip.beats(other) {
			parents = append(parents, other.hash)
		}
	}
	return parents
}

func (f *fork) Mined(v *view, b block, own bool) {
	if f.follow(v, b, own); f.hopeless(v) {
		f.reset()
	}
}

func (f *fork) follow(v *view, b block, own bool) {
	if !own {
		if f.depth > 0 {
			f.unmerged = append(f.unmerged, rankOf(b))
		}
		return
	}
	if f.depth == 0 {
		f.base = v.Block(b.Head).Size
	}
	f.tip, f.depth = rankOf(b), b.Size-f.base
	merged, _ := v.Orderer().MergeSet(b.Hash) // It cannot fail for a block just mined.
	for _, m := range merged {
		if i := slices.IndexFunc(f.unmerged, func(r rank) bool { return r.hash == m.Block }); i >= 0 {
			f.unmerged = slices.Delete(f.unmerged, i, i+1)
		}
	}
}

// spent reports whether it has had all of its head start.
func (f *fork) spent() bool { return f.depth > 0 && f.depth+1 >= f.reach }

// hopeless allows for the weight that merging can still bring.
func (f *fork) hopeless(v *view) bool {
	if f.depth == 0 {
		return false
	}
	patience := f.patience
	if f.depth < f.reach {
		patience += float64(min(f.depth, f.reach-f.depth))
	}
	return f.tip.lead(v) < -patience
}

func (f *fork) reset() { f.depth, f.unmerged = 0, f.unmerged[:0] }

// selfish is a fork that publishes just before it would be overtaken, to push as
// many honest blocks as it can out of the reach of rewards. When it has lost it
// publishes too, since merged blocks are paid.
type selfish struct {
	fork
	margin float64 // the lead, in blocks, below which it publishes
}

func (s *selfish) Mined(v *view, b block, own bool) {
	s.follow(v, b, own)
	lastChance := !own && s.spent() && s.tip.lead(v) < s.margin
	if lastChance || s.hopeless(v) {
		v.Publish(s.tip.hash, nil)
		s.reset()
	}
}

// pad is selfish, and also keeps up a chain of cheap blocks. Its fork merges enough
// of them to put the honest blocks that it displaces too deep for templates to merge.
type pad struct {
	selfish
	amount, mergeDepth uint64

	junk     hash
	junkBase uint64 // the size of the block that the cheap chain forked from
	stock    uint64 // cheap blocks not yet merged
	saving   bool
}

func (p *pad) Parents(v *view) []hash {
	if p.saving = p.depth == 0 && p.stock < p.amount; !p.saving {
		if p.spent() && p.stock > 0 {
			return []hash{p.tip.hash, p.junk}
		}
		return p.selfish.Parents(v)
	}
	if p.junk == (hash{}) || v.Block(v.Best()).Size+p.amount+2*p.reach > p.junkBase+p.mergeDepth {
		p.junk, p.stock = v.Best(), 0
		p.junkBase = v.Block(p.junk).Size
	}
	return []hash{p.junk}
}

func (p *pad) Mined(v *view, b block, own bool) {
	if own && p.saving {
		best := v.Block(v.Best())
		if p.junk = b.Hash; 8*b.Work.Float64() > best.Work.Float64() {
			v.Publish(b.Hash, nil) // The first ones are dear, and worth their reward.
		} else {
			p.stock++
		}
		return
	}
	if own && p.spent() {
		p.stock -= min(p.stock, b.Size-v.Block(b.Head).Size-1)
	}
	p.selfish.Mined(v, b, own)
}

// stale mines on old blocks. Whoever merges such a block gets a large distance, so the
// controller takes the network for too fast. It can also run a chain from there, whose
// blocks grow cheap, and then mine many side by side on the last of them.
type stale struct {
	history     *history
	age         int // in honest blocks
	length, fan int
	hold        bool // publish each round at its end, and not block by block

	tip  hash
	held []hash
}

func (s *stale) Parents(v *view) []hash {
	switch past := *s.history; {
	case len(s.held) > 0:
		return []hash{s.tip}
	case len(past) == 0:
		return v.Tips()
	default:
		return []hash{past[max(0, len(past)-1-s.age)]}
	}
}

func (s *stale) Mined(v *view, b block, own bool) {
	if !own {
		return
	}
	if s.held = append(s.held, b.Hash); len(s.held) <= s.length {
		s.tip = b.Hash
	}
	if !s.hold {
		v.Publish(b.Hash, nil)
	}
	if len(s.held) >= s.length+s.fan {
		s.held = publishAll(v, s.held)
	}
}

// publishAll returns the list emptied.
func publishAll(v *view, blocks []hash) []hash {
	for _, b := range blocks {
		v.Publish(b, nil)
	}
	return blocks[:0]
}

// flood aims at the controller. It saves up a chain without forks, whose blocks
// grow cheap, and then starts a fork. Once that has its head start it publishes the
// chain, in the hope that merging it makes honest blocks cheap too: a cheap block is
// confirmed by little weight, which the fork can still undo.
type flood struct {
	fork
	size int

	junk  hash
	saved int
}

func (f *flood) Parents(v *view) []hash {
	if f.saved > 0 && f.saved < f.size {
		return []hash{f.junk}
	}
	return f.fork.Parents(v)
}

func (f *flood) Mined(v *view, b block, own bool) {
	if f.saved < f.size {
		if own {
			f.junk, f.saved = b.Hash, f.saved+1
		}
		return
	}
	f.follow(v, b, own)
	spent := f.spent()
	if spent {
		v.Publish(f.junk, nil)
	}
	if f.hopeless(v) {
		if f.reset(); spent {
			f.saved = 0
		}
	}
}

// pass mines honestly. Its blocks carry their past to everyone at once, so the network
// looks fast and blocks grow cheap. When it stops, the network is suddenly far too slow
// for its BPD.
type pass struct{}

func (pass) Parents(v *view) []hash { return v.Tips() }

func (pass) Mined(v *view, b block, own bool) {
	if own {
		v.Publish(b.Hash, nil)
	}
}
