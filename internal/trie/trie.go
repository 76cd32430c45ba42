// Package trie is the ledger's binary Merkle tree over accounts.
//
// A key's path is the bits of its SHA-256, highest first. Senders choose keys
// freely, and the hash makes a deep path cost them exponential work. The hash of
// a set of entries whose paths agree on the first d bits is
//
//	no entry:   32 zero bytes
//	one entry:  SHA-256(SHA-256(key, balance, nonce), minimum)
//	more:       SHA-256(hash of those with bit d clear, hash of those with it set)
//
// and the root is that of all entries. Numbers are 8 bytes, big-endian. The
// messages of a path, a leaf's two steps and a node are 32, 48, 40 and 64 bytes
// long, so none can pass for another. A leaf takes two steps because its 56 bytes
// are one more than a SHA-256 block holds.
//
// Get and Set touch only a hash table. The tree catches up in Root, so changes
// that are undone before then cost it nothing.
package trie

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// A Value is an account. The zero Value is that of every absent key.
type Value struct {
	Balance, Nonce, Minimum uint64
}

// An Entry is a key and its value.
type Entry struct {
	Key   [32]byte
	Value Value
}

// A leaf fills one cache line.
type leaf struct {
	Entry
	parent    slot
	unhashed  bool // It is in Tree.unhashed.
	unflushed bool // It is in Tree.unflushed.
}

// A change remembers what a leaf held before, to tell later whether it still differs.
type change struct {
	old  Value
	leaf uint32
}

// A Tree maps keys to values. It is not safe for concurrent use.
type Tree struct {
	index  index
	leaves arena[leaf]
	nodes  arena[node]

	unhashed  []change // Since the last Root.
	unflushed []change // Since the last Flush or Forget.
	work      workspace

	// fetched keeps the compiler from dropping loads that only fill the cache. A
	// short loop of them waits for many misses at once, where real work waits for each.
	fetched uint32
}

// New returns an empty tree.
func New() *Tree {
	t := &Tree{index: newIndex()}
	t.leaves.alloc() // Number 0 stands for none.
	t.nodes.alloc()  // Number 0 holds rootSlot.
	return t
}

// Get returns the key's value.
func (t *Tree) Get(key *[32]byte) Value {
	return t.leaves.at(t.index.find(t.index.tag(key), key, &t.leaves)).Value
}

// MaxPrefetch is how many keys Prefetch takes.
const MaxPrefetch = 128

// Prefetch brings up to MaxPrefetch keys into the cache for Get and Set. It changes no result.
func (t *Tree) Prefetch(keys []*[32]byte) {
	var buf [MaxPrefetch]cell
	x, cells := &t.index, buf[:len(keys)]
	for i, key := range keys {
		cells[i].tag = x.tag(key)
	}
	for _, c := range cells {
		t.fetched += x.cells[c.tag&x.mask()].leaf
	}
	for i, c := range cells {
		cells[i].leaf = x.guess(c.tag)
	}
	for _, c := range cells {
		t.fetched += uint32(t.leaves.at(c.leaf).parent)
	}
}

// Set gives the key a value. The zero Value removes it.
func (t *Tree) Set(key *[32]byte, value Value) {
	tag := t.index.tag(key)
	i := t.index.find(tag, key, &t.leaves)
	if t.leaves.at(i).Value == value {
		return
	}
	if i == 0 {
		i = t.leaves.alloc()
		t.leaves.at(i).Key = *key
		t.index.add(cell{tag, i})
	}
	l := t.leaves.at(i)
	if !l.unhashed {
		l.unhashed, t.unhashed = true, append(t.unhashed, change{l.Value, i})
	}
	if !l.unflushed {
		l.unflushed, t.unflushed = true, append(t.unflushed, change{l.Value, i})
	}
	l.Value = value
}

// Flush returns, in ascending order of key, the entries whose values differ from
// those at the last Flush or Forget. A removed key comes with the zero Value.
func (t *Tree) Flush() []Entry {
	// Plain numbers, of a key's first bytes and its leaf, sort fastest and spare
	// the comparisons a visit to the leaves.
	order := make([]uint64, 0, len(t.unflushed))
	for _, c := range t.unflushed {
		if l := t.leaves.at(c.leaf); l.Value != c.old {
			order = append(order, uint64(binary.BigEndian.Uint32(l.Key[:]))<<32|uint64(c.leaf))
		}
	}
	slices.Sort(order)
	entries := make([]Entry, len(order))
	start := 0 // of the run whose keys begin alike
	for i, n := range order {
		if entries[i] = t.leaves.at(uint32(n)).Entry; i+1 < len(order) && order[i+1]>>32 == n>>32 {
			continue
		}
		if i > start {
			slices.SortFunc(entries[start:i+1], func(a, b Entry) int { return bytes.Compare(a.Key[:], b.Key[:]) })
		}
		start = i + 1
	}
	t.Forget()
	return entries
}

// Forget is Flush without the result.
func (t *Tree) Forget() {
	for _, c := range t.unflushed {
		t.leaves.at(c.leaf).unflushed = false
		t.release(c.leaf)
	}
	t.unflushed = reuse(t.unflushed)
}

// release frees a removed leaf once both Root and Flush have seen it go.
func (t *Tree) release(i uint32) {
	if l := t.leaves.at(i); l.Value == (Value{}) && !l.unhashed && !l.unflushed {
		t.index.remove(cell{t.index.tag(&l.Key), i})
		t.leaves.free(i)
	}
}
