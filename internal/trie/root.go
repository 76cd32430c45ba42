package trie

import (
	"encoding/binary"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/sha256x"
)

const (
	// MaxDepth is the length of a path in bits.
	MaxDepth = 256

	leafHeadBytes = 32 + 8 + 8
	leafTailBytes = 32 + 8

	// batchSize messages fill the vector lanes many times over, and stay in the
	// first-level cache along with their nodes.
	batchSize = 128
)

// A workspace is memory that Root uses again from call to call.
type workspace struct {
	added, changed []uint32               // Leaves. The added ones are among the changed.
	levels         [MaxDepth + 1][]uint32 // The nodes to hash, by depth.
	deepest        uint16
	paths          [][32]byte
	order          []uint64

	messages [batchSize][64]byte
	sums     [batchSize][32]byte
	parents  [batchSize]slot
}

// Root brings the tree up to date and returns its hash.
func (t *Tree) Root() [32]byte {
	w := &t.work
	t.reshape()
	for batch := range slices.Chunk(w.changed, batchSize) {
		t.hashLeaves(batch)
	}
	w.changed = reuse(w.changed)
	// The nodes of one depth do not depend on each other, so they share the lanes.
	for ; w.deepest > 0; w.deepest-- {
		for batch := range slices.Chunk(w.levels[w.deepest], batchSize) {
			t.hashNodes(batch, w.deepest)
		}
		w.levels[w.deepest] = reuse(w.levels[w.deepest])
	}
	return t.nodes.at(0).hashes[0]
}

// reshape detaches and attaches leaves, and lists those that need a new hash.
func (t *Tree) reshape() {
	w := &t.work
	for _, c := range t.unhashed {
		l := t.leaves.at(c.leaf)
		switch l.unhashed = false; {
		case l.Value == c.old:
		case l.Value == Value{}:
			t.detach(c.leaf)
		case c.old == Value{}:
			w.added = append(w.added, c.leaf)
		default:
			w.changed = append(w.changed, c.leaf)
		}
		t.release(c.leaf)
	}
	t.unhashed = reuse(t.unhashed)
	t.attachAdded()
}

// attachAdded goes from left to right. Each descent then finds most of its way in
// the cache, and a bulk load puts nodes that are close in the tree close in memory.
func (t *Tree) attachAdded() {
	w := &t.work
	w.paths = slices.Grow(w.paths, len(w.added))
	for batch := range slices.Chunk(w.added, batchSize) {
		for j, i := range batch {
			copy(w.messages[j][:], t.leaves.at(i).Key[:])
		}
		sha256x.SumShort(w.sums[:len(batch)], w.messages[:len(batch)], 32)
		w.paths = append(w.paths, w.sums[:len(batch)]...)
	}
	w.order = slices.Grow(w.order, len(w.added))
	for j := range w.paths {
		w.order = append(w.order, uint64(binary.BigEndian.Uint32(w.paths[j][:]))<<32|uint64(j))
	}
	slices.Sort(w.order)
	for _, sortKey := range w.order {
		j := uint32(sortKey)
		t.attach(w.added[j], &w.paths[j])
		w.changed = append(w.changed, w.added[j])
	}
	w.added, w.paths, w.order = reuse(w.added), reuse(w.paths), reuse(w.order)
}

func (t *Tree) hashLeaves(batch []uint32) {
	w := &t.work
	messages, sums := w.messages[:len(batch)], w.sums[:len(batch)]
	for j, i := range batch {
		l := t.leaves.at(i)
		l.leafHead(&messages[j])
		w.parents[j] = l.parent
	}
	sha256x.SumShort(sums, messages, leafHeadBytes)
	for j, i := range batch {
		t.leaves.at(i).leafTail(&messages[j], &sums[j])
	}
	sha256x.SumShort(sums, messages, leafTailBytes)
	t.passUp(len(batch))
}

// leafHead writes the first of the two messages that make an entry's hash.
func (e *Entry) leafHead(message *[64]byte) {
	*(*[32]byte)(message[:]) = e.Key
	binary.BigEndian.PutUint64(message[32:], e.Value.Balance)
	binary.BigEndian.PutUint64(message[40:], e.Value.Nonce)
}

// leafTail writes the second, given the hash of the first.
func (e *Entry) leafTail(message *[64]byte, head *[32]byte) {
	*(*[32]byte)(message[:]) = *head
	binary.BigEndian.PutUint64(message[32:], e.Value.Minimum)
}

func (t *Tree) hashNodes(batch []uint32, depth uint16) {
	w := &t.work
	count := 0
	for _, i := range batch {
		n := t.nodes.at(i)
		if !n.queued || n.depth != depth {
			continue // It was freed after it was queued.
		}
		n.queued = false
		left, right := n.hashes[0], n.hashes[1] // A direct copy would call memmove.
		*(*[32]byte)(w.messages[count][:]), *(*[32]byte)(w.messages[count][32:]) = left, right
		w.parents[count] = n.parent
		count++
	}
	sha256x.Sum64(w.sums[:count], w.messages[:count])
	t.passUp(count)
}

// passUp hands the batch's hashes to their parents, which need hashing in turn.
func (t *Tree) passUp(count int) {
	w := &t.work
	for _, at := range w.parents[:count] {
		n := t.nodes.at(at.node())
		t.fetched += uint32(n.hashes[0][0]) + uint32(n.depth) // Both of its cache lines.
	}
	for j, at := range w.parents[:count] {
		sum := w.sums[j]
		t.nodes.at(at.node()).hashes[at.side()] = sum
		t.enqueue(at.node())
	}
}

func (t *Tree) enqueue(i uint32) {
	if n, w := t.nodes.at(i), &t.work; i != 0 && !n.queued {
		n.queued = true
		w.levels[n.depth] = append(w.levels[n.depth], i)
		w.deepest = max(w.deepest, n.depth)
	}
}
