package main

import (
	"math"
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

type (
	hash  = mazzaroth.Hash
	block = mazzaroth.SimBlock
	view  = mazzaroth.SimView
)

// A kind is a strategy by name. It is made for the rules and the honest miners.
type kind struct {
	name string
	make func(p mazzaroth.Params, honest []mazzaroth.SimMiner) mazzaroth.Strategy
}

// kinds are described in README.md.
var kinds = []kind{
	forking("secret", fork{mergeAll: true, patience: math.Inf(1)}),
	forking("repeat", fork{headStart: true, patience: 3}),
	forking("private", fork{patience: 8}),
	forking("down", fork{headStart: true, patience: 100}),
	forking("up", fork{headStart: true, trickle: true, patience: 100}),
	{"stale", func(p mazzaroth.Params, _ []mazzaroth.SimMiner) mazzaroth.Strategy { return &stale{age: int(p.Window)} }},
	{"selfish", func(p mazzaroth.Params, _ []mazzaroth.SimMiner) mazzaroth.Strategy {
		return &selfish{fork: fork{headStart: true, patience: 3, window: p.Window}}
	}},
	{"pad", newPad},
	{"balance", newBalance},
	{"relay", func(p mazzaroth.Params, honest []mazzaroth.SimMiner) mazzaroth.Strategy {
		return &relay{blocks: 500, then: newBalance(p, honest)}
	}},
	{"flood", func(p mazzaroth.Params, _ []mazzaroth.SimMiner) mazzaroth.Strategy {
		return &flood{fork: fork{headStart: true, patience: 3, window: p.Window}, size: int(p.MaxMergeSet)}
	}},
}

func forking(name string, f fork) kind {
	return kind{name, func(p mazzaroth.Params, _ []mazzaroth.SimMiner) mazzaroth.Strategy {
		f := f
		f.window = p.Window
		return &f
	}}
}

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
	mergeAll  bool    // merge all that it can, for ever
	headStart bool    // merge as many as still add weight
	trickle   bool    // after that, one a block, which keeps its distance high
	patience  float64 // start again once so many blocks behind
	window    uint64

	tip      rank
	depth    uint64 // of the tip, from the fork; 0 before there is one
	base     uint64 // the size of the block that it forked from
	unmerged []rank // honest blocks since then, oldest first
}

func (f *fork) Parents(v *view) []hash {
	if f.depth == 0 {
		return v.Tips()
	}
	room := 0
	switch {
	case f.mergeAll:
		room = len(f.unmerged)
	case f.headStart && f.depth+1 < f.window:
		room = int(f.window - f.depth - 1)
	case f.trickle:
		room = 1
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

// hopeless allows for the weight that merging can still bring.
func (f *fork) hopeless(v *view) bool {
	if f.depth == 0 || math.IsInf(f.patience, 1) {
		return false
	}
	patience := f.patience
	if f.headStart && f.depth < f.window {
		patience += float64(min(f.depth, f.window-f.depth))
	}
	return f.tip.lead(v) < -patience
}

func (f *fork) reset() { f.depth, f.unmerged = 0, f.unmerged[:0] }

// selfish is a fork that publishes just before it would be overtaken, to push as
// many honest blocks as it can out of the reach of rewards. When it has lost it
// publishes too, since merged blocks are paid.
type selfish struct{ fork }

func (s *selfish) Mined(v *view, b block, own bool) {
	s.follow(v, b, own)
	lastChance := !own && s.depth+1 >= s.window && s.tip.lead(v) < 2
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

func newPad(p mazzaroth.Params, _ []mazzaroth.SimMiner) mazzaroth.Strategy {
	return &pad{
		selfish: selfish{fork{headStart: true, patience: 12, window: p.Window}},
		amount:  p.MergeDepth/2 - min(p.Window, p.MergeDepth/4), mergeDepth: p.MergeDepth,
	}
}

func (p *pad) Parents(v *view) []hash {
	if p.saving = p.depth == 0 && p.stock < p.amount; !p.saving {
		if p.depth+1 >= p.window && p.stock > 0 {
			return []hash{p.tip.hash, p.junk}
		}
		return p.selfish.Parents(v)
	}
	if p.junk == (hash{}) || v.Block(v.Best()).Size+p.amount+2*p.window > p.junkBase+p.mergeDepth {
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
	if own && p.depth+1 >= p.window {
		p.stock -= min(p.stock, b.Size-v.Block(b.Head).Size-1)
	}
	p.selfish.Mined(v, b, own)
}

// stale mines on old blocks and publishes at once. Whoever merges such a block gets
// a large distance, so the controller takes the network for too fast.
type stale struct {
	age  int
	past []hash // the best block after each of the last honest ones
}

func (s *stale) Parents(v *view) []hash {
	if len(s.past) == 0 {
		return v.Tips()
	}
	return s.past[:1]
}

func (s *stale) Mined(v *view, b block, own bool) {
	if own {
		v.Publish(b.Hash, nil)
		return
	}
	s.past = append(s.past[max(0, len(s.past)-s.age):], v.Best())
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
	spent := f.depth+1 >= f.window
	if spent {
		v.Publish(f.junk, nil)
	}
	if f.hopeless(v) {
		if f.reset(); spent {
			f.saved = 0
		}
	}
}

// relay first mines honestly. Its blocks carry their past to everyone at once, so
// the network looks fast and blocks grow cheap. Then it turns to another strategy,
// on a network that is suddenly far too slow for its BPD.
type relay struct {
	blocks int // left until it turns
	then   mazzaroth.Strategy
}

func (r *relay) Parents(v *view) []hash {
	if r.blocks > 0 {
		return v.Tips()
	}
	return r.then.Parents(v)
}

func (r *relay) Mined(v *view, b block, own bool) {
	if r.blocks == 0 {
		r.then.Mined(v, b, own)
		return
	}
	if r.blocks--; own {
		v.Publish(b.Hash, nil)
	}
}
