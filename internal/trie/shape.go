package trie

// A shape is the part of a Merkle tree that does not depend on what its entries are:
// the nodes, the places of the leaves, and the hashing from those up. Its owner changes
// entries, calls note for each leaf that differs, and then calls rehash.
type shape[E any] struct {
	leaves arena[leaf[E]]
	nodes  arena[node]
	owner  hasher
	work   workspace
}

// A hasher knows the entries of a shape. Its methods take at most batchSize leaves,
// and may run at the same time.
type hasher interface {
	// hashKeys puts the leaves' paths in b.sums.
	hashKeys(b *batch, leaves []uint32)
	// leafMessages puts in b.messages what gives the leaves' hashes, and returns its length.
	leafMessages(b *batch, leaves []uint32) (length int)
}

func (t *shape[E]) init(owner hasher) {
	t.owner = owner
	t.leaves.alloc() // Number 0 stands for none.
	t.nodes.alloc()  // Number 0 holds rootSlot.
}

// A leaf fills one cache line.
type leaf[E any] struct {
	parent slot
	part   uint8 // The first partBits of its path.
	marks  marks
	entry  E
}

// marks say which of its owner's lists of changes a leaf is in.
type marks uint8

const (
	unhashed marks = 1 << iota
	unflushed
	seen // Set only within Map.Before.
)

// A node holds its children's hashes, so hashing it visits no other.
type node struct {
	hashes [2][32]byte
	child  [2]ref
	parent slot
	depth  uint16 // That of its children: how many bits of a path lead to them.
	queued bool   // It is in some part's levels[depth].
}

// A ref names a subtree: none, a node's number, or a leaf's with leafBit set.
type ref uint32

const (
	none    ref = 0
	leafBit ref = 1 << 31
)

func (r ref) isLeaf() bool   { return r&leafBit != 0 }
func (r ref) isNode() bool   { return r != none && !r.isLeaf() }
func (r ref) number() uint32 { return uint32(r &^ leafBit) }

// A slot is the place of a subtree: a node and one of its sides.
type slot uint32

// rootSlot is in a node of depth 0 that is no part of the tree and is never hashed.
const rootSlot slot = 0

func slotOf(node, side uint32) slot { return slot(node<<1 | side) }
func (s slot) node() uint32         { return uint32(s >> 1) }
func (s slot) side() uint32         { return uint32(s & 1) }

// sideAt returns the side that a path takes below the given depth.
func sideAt(path *[32]byte, depth int) uint32 { return uint32(path[depth/8]>>(7-depth%8)) & 1 }

// descend follows a path to the slot where it ends, at a leaf or at nothing.
func (t *shape[E]) descend(path *[32]byte) (at slot, depth int, end ref) {
	for end = t.nodes.at(0).child[0]; end.isNode(); depth++ {
		at = slotOf(end.number(), sideAt(path, depth))
		end = t.nodes.at(at.node()).child[at.side()]
	}
	return at, depth, end
}

// put fills a slot with a leaf or with nothing.
func (t *shape[E]) put(at slot, r ref, hash [32]byte) {
	n := t.nodes.at(at.node())
	n.child[at.side()], n.hashes[at.side()] = r, hash
	if r != none {
		t.leaves.at(r.number()).parent = at
	}
}

// attach gives a leaf its place. Hashing the leaf then reaches every node that this touched.
func (t *shape[E]) attach(i uint32, path *[32]byte) {
	at, depth, rival := t.descend(path)
	if rival != none {
		rivalHash := t.nodes.at(at.node()).hashes[at.side()]
		rivalPath := t.pathOfLeaf(rival.number())
		for together := true; together; depth++ {
			fork := t.nodes.alloc()
			*t.nodes.at(fork) = node{parent: at, depth: uint16(depth + 1)}
			t.nodes.at(at.node()).child[at.side()] = ref(fork)
			at = slotOf(fork, sideAt(path, depth))
			together = sideAt(&rivalPath, depth) == at.side()
		}
		t.put(at^1, rival, rivalHash)
	}
	t.put(at, leafBit|ref(i), [32]byte{})
	t.leaves.at(i).part = path[0] >> (8 - partBits)
}

func (t *shape[E]) pathOfLeaf(i uint32) [32]byte {
	w := &t.work
	w.single[0] = i
	t.owner.hashKeys(&w.part(0).batch, w.single[:])
	return w.part(0).sums[0]
}

// detach takes a leaf out, and with it the nodes that are left with a single entry.
func (t *shape[E]) detach(i uint32) {
	at := t.leaves.at(i).parent
	rest, restHash := none, [32]byte{}
	for at != rootSlot {
		n := t.nodes.at(at.node())
		if sibling := n.child[at.side()^1]; sibling.isLeaf() && rest == none {
			rest, restHash = sibling, n.hashes[at.side()^1]
		} else if sibling != none {
			break
		}
		up := n.parent
		t.nodes.free(at.node())
		at = up
	}
	t.put(at, rest, restHash)
	t.work.emptied = append(t.work.emptied, emptied{at.node(), t.leaves.at(i).part})
}
