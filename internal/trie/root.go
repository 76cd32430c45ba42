package trie

import (
	"encoding/binary"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
	"github.com/mazzaroth-go/mazzaroth/internal/sha256x"
)

const (
	// MaxDepth is the length of a path in bits.
	MaxDepth = 256

	// batchSize messages fill the vector lanes many times over, and stay in the
	// first-level cache along with their nodes.
	batchSize = 128

	// The first partBits of their paths split the leaves into parts, whose subtrees
	// share no node and so are hashed on different cores.
	partBits = 3
	// Fewer changed leaves than this do not repay waking another core.
	minShared = 256
)

// stride is how many messages are hashed while their parents come from memory. Few
// loads can be under way at once, so it is the least that fills the kernel's lanes.
var stride = func() int {
	if sha256x.Kernel() == "avx512" {
		return 32
	}
	return 8
}()

// A workspace is memory that rehash uses again from call to call.
type workspace struct {
	added, changed []uint32 // Leaves.
	emptied        []emptied
	parts          [1 << partBits]*part

	paths  [][32]byte
	order  []uint64
	sorter sorter
	single [1]uint32
}

// An emptied node has lost a leaf, of the given part, somewhere below it.
type emptied struct {
	node uint32
	part uint8
}

// A part is the hashing that is left to do in some subtrees.
type part struct {
	batch
	leaves  []uint32
	levels  [MaxDepth + 1][]uint32 // The nodes to hash, by depth.
	deepest uint16
	// Nodes of up to depth top are shared with other parts. They wait in shared.
	top    uint16
	shared []uint32
}

// A batch is messages that are hashed together, and the slots that get their hashes.
type batch struct {
	messages [batchSize][64]byte
	sums     [batchSize][32]byte
	parents  [batchSize]slot
}

func (w *workspace) part(i uint8) *part {
	if w.parts[i] == nil {
		w.parts[i] = new(part)
	}
	return w.parts[i]
}

// note takes in a leaf whose entry has changed, given whether it had a value at the
// last rehash and has one now. A leaf without one may be freed afterwards.
func (t *shape[E]) note(i uint32, had, has bool) {
	switch w := &t.work; {
	case !has:
		t.detach(i)
	case !had:
		w.added = append(w.added, i)
	default:
		w.changed = append(w.changed, i)
	}
}

// rehash returns the root after all that was noted.
func (t *shape[E]) rehash() [32]byte {
	w := &t.work
	changes := len(w.added) + len(w.changed) + len(w.emptied)
	if changes == 0 {
		return t.nodes.at(0).hashes[0]
	}
	var top uint16
	if changes >= minShared {
		top = partBits
	}
	last := uint8(1)<<top - 1
	for i := range last + 1 {
		w.part(i).top = top
	}
	// This comes before any node is allocated, while those that were freed are still zero.
	for _, e := range w.emptied {
		w.parts[e.part&last].enqueue(e.node, t.nodes.at(e.node))
	}
	t.attachAdded()
	for _, i := range w.changed {
		p := w.parts[t.leaves.at(i).part&last]
		p.leaves = append(p.leaves, i)
	}
	w.changed, w.emptied = reuse(w.changed), reuse(w.emptied)

	first := w.parts[0]
	if top > 0 {
		parallel.Each(len(w.parts), func(i int) { t.hashPart(w.parts[i]) })
		first.top = 0
		for _, p := range w.parts {
			for _, i := range p.shared {
				first.enqueue(i, t.nodes.at(i))
			}
			p.shared = reuse(p.shared)
		}
	}
	t.hashPart(first)
	return t.nodes.at(0).hashes[0]
}

// attachAdded goes from left to right. Each descent then finds most of its way in
// the cache, and a bulk load puts nodes that are close in the tree close in memory.
func (t *shape[E]) attachAdded() {
	w := &t.work
	w.paths = slices.Grow(w.paths, len(w.added))
	for leaves := range slices.Chunk(w.added, batchSize) {
		t.owner.hashKeys(&w.parts[0].batch, leaves)
		w.paths = append(w.paths, w.parts[0].sums[:len(leaves)]...)
	}
	w.order = slices.Grow(w.order, len(w.added))
	for j := range w.paths {
		w.order = append(w.order, uint64(binary.BigEndian.Uint32(w.paths[j][:]))<<32|uint64(j))
	}
	w.sorter.sort(w.order)
	for _, sortKey := range w.order {
		j := uint32(sortKey)
		t.attach(w.added[j], &w.paths[j])
		w.changed = append(w.changed, w.added[j])
	}
	w.added, w.paths, w.order = reuse(w.added), reuse(w.paths), reuse(w.order)
}

func (t *shape[E]) hashPart(p *part) {
	for leaves := range slices.Chunk(p.leaves, batchSize) {
		for j, i := range leaves {
			p.parents[j] = t.leaves.at(i).parent
		}
		p.passUp(&t.nodes, len(leaves), t.owner.leafMessages(&p.batch, leaves))
	}
	p.leaves = reuse(p.leaves)
	// The nodes of one depth do not depend on each other, so they share the lanes.
	for ; p.deepest > 0; p.deepest-- {
		for level := range slices.Chunk(p.levels[p.deepest], batchSize) {
			p.hashNodes(&t.nodes, level)
		}
		p.levels[p.deepest] = reuse(p.levels[p.deepest])
	}
}

func (p *part) hashNodes(nodes *arena[node], level []uint32) {
	for j, i := range level {
		n := nodes.at(i)
		n.queued = false
		left, right := n.hashes[0], n.hashes[1] // A direct copy would call memmove.
		*(*[32]byte)(p.messages[j][:]), *(*[32]byte)(p.messages[j][32:]) = left, right
		p.parents[j] = n.parent
	}
	p.passUp(nodes, len(level), 64)
}

// passUp hashes the batch's first messages, of the given length, and hands the hashes
// to their parents, which need hashing in turn.
func (p *part) passUp(nodes *arena[node], count, length int) {
	for from := 0; from < count; from += stride {
		to := min(from+stride, count)
		for _, at := range p.parents[from:to] {
			prefetchNode(nodes.at(at.node()))
		}
		if length == 64 {
			sha256x.Sum64(p.sums[from:to], p.messages[from:to])
		} else {
			sha256x.SumShort(p.sums[from:to], p.messages[from:to], length)
		}
	}
	for j, at := range p.parents[:count] {
		n, sum := nodes.at(at.node()), p.sums[j]
		n.hashes[at.side()] = sum
		p.enqueue(at.node(), n)
	}
}

func (p *part) enqueue(i uint32, n *node) {
	switch {
	case n.depth == 0: // It holds rootSlot, or was freed.
	case n.depth <= p.top:
		p.shared = append(p.shared, i)
	case !n.queued:
		n.queued = true
		p.levels[n.depth] = append(p.levels[n.depth], i)
		p.deepest = max(p.deepest, n.depth)
	}
}
