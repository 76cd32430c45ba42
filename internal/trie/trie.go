// Package trie has the library's binary Merkle trees: [Tree] over the ledger's
// accounts, and [Map] over keys and values of any length.
//
// A key's path is the bits of its SHA-256, highest first. Senders choose keys
// freely, and the hash makes a deep path cost them exponential work. The hash of
// a set of entries whose paths agree on the first d bits is
//
//	no entry:   32 zero bytes
//	an account: SHA-256(SHA-256(key, balance, nonce), minimum)
//	a pair:     SHA-256(SHA-256(path, SHA-256(value)))
//	more:       SHA-256(hash of those with bit d clear, hash of those with it set)
//
// and the root is that of all entries. Numbers are 8 bytes, big-endian. The last
// message of an account, a pair and a node is 40, 32 and 64 bytes long, so none can
// pass for another. An account takes two steps because its 56 bytes are one more
// than a SHA-256 block holds.
//
// Get and Set touch only a hash table. The tree catches up in Root, so changes
// that are undone before then cost it nothing.
package trie

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/sha256x"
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

// A change remembers what a leaf held before, to tell later whether it still differs.
type change[V any] struct {
	old  V
	leaf uint32
}

// A Tree maps keys to accounts. It is not safe for concurrent use.
type Tree struct {
	shape[Entry]
	index index

	unhashed  []change[Value] // Since the last Root.
	unflushed []change[Value] // Since the last Flush or Forget.
	sorter    sorter
}

// New returns an empty tree.
func New() *Tree {
	t := &Tree{index: newIndex()}
	t.init(t)
	return t
}

func (t *Tree) tag(key *[32]byte) uint32 { return uint32(maphash.Bytes(t.index.seed, key[:])) }

// find returns the number of the key's leaf, or 0.
func (t *Tree) find(tag uint32, key *[32]byte) uint32 {
	for i := tag; ; i++ {
		c := t.index.at(i)
		if c.leaf == 0 || c.tag == tag && t.leaves.at(c.leaf).entry.Key == *key {
			return c.leaf
		}
	}
}

// Get returns the key's value.
func (t *Tree) Get(key *[32]byte) Value { return t.leaves.at(t.find(t.tag(key), key)).entry.Value }

// MaxPrefetch is how many keys Prefetch takes.
const MaxPrefetch = 128

// Prefetch brings up to MaxPrefetch keys into the cache for Get and Set. It changes no result.
func (t *Tree) Prefetch(keys []*[32]byte) {
	var buf [MaxPrefetch]uint32
	tags := buf[:len(keys)]
	for i, key := range keys {
		tags[i] = t.tag(key)
		prefetch(&t.index.at(tags[i]).tag)
	}
	for _, tag := range tags {
		prefetch((*uint32)(&t.leaves.at(t.index.guess(tag)).parent))
	}
}

// Set gives the key a value. The zero Value removes it.
func (t *Tree) Set(key *[32]byte, value Value) {
	tag := t.tag(key)
	i := t.find(tag, key)
	if t.leaves.at(i).entry.Value == value {
		return
	}
	if i == 0 {
		i = t.leaves.alloc()
		t.leaves.at(i).entry.Key = *key
		t.index.add(cell{tag, i})
	}
	l := t.leaves.at(i)
	if l.marks&unhashed == 0 {
		t.unhashed = append(t.unhashed, change[Value]{l.entry.Value, i})
	}
	if l.marks&unflushed == 0 {
		t.unflushed = append(t.unflushed, change[Value]{l.entry.Value, i})
	}
	l.entry.Value, l.marks = value, unhashed|unflushed
}

// Root brings the tree up to date and returns its hash.
func (t *Tree) Root() [32]byte {
	for _, c := range t.unhashed {
		l := t.leaves.at(c.leaf)
		if l.marks &^= unhashed; l.entry.Value != c.old {
			t.note(c.leaf, c.old != Value{}, l.entry.Value != Value{})
		}
		t.release(c.leaf)
	}
	t.unhashed = reuse(t.unhashed)
	return t.rehash()
}

// Flush returns, in ascending order of key, the entries whose values differ from
// those at the last Flush or Forget. A removed key comes with the zero Value.
func (t *Tree) Flush() []Entry {
	// Plain numbers, of a key's first bytes and its leaf, sort fastest and spare
	// the comparisons a visit to the leaves.
	order := make([]uint64, 0, len(t.unflushed))
	for _, c := range t.unflushed {
		if e := &t.leaves.at(c.leaf).entry; e.Value != c.old {
			order = append(order, uint64(binary.BigEndian.Uint32(e.Key[:]))<<32|uint64(c.leaf))
		}
	}
	t.sorter.sort(order)
	entries := make([]Entry, len(order))
	start := 0 // of the run whose keys begin alike
	for i, n := range order {
		if entries[i] = t.leaves.at(uint32(n)).entry; i+1 < len(order) && order[i+1]>>32 == n>>32 {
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
		t.leaves.at(c.leaf).marks &^= unflushed
		t.release(c.leaf)
	}
	t.unflushed = reuse(t.unflushed)
}

// release frees a removed leaf once both Root and Flush have seen it go.
func (t *Tree) release(i uint32) {
	if l := t.leaves.at(i); l.marks == 0 && l.entry.Value == (Value{}) {
		t.index.remove(cell{t.tag(&l.entry.Key), i})
		t.leaves.free(i)
	}
}

func pathOf(key *[32]byte) [32]byte { return sha256.Sum256(key[:]) }

func (t *Tree) hashKeys(b *batch, leaves []uint32) {
	for j, i := range leaves {
		copy(b.messages[j][:], t.leaves.at(i).entry.Key[:])
	}
	sha256x.SumShort(b.sums[:len(leaves)], b.messages[:len(leaves)], 32)
}

const (
	leafHeadBytes = 32 + 8 + 8
	leafTailBytes = 32 + 8
)

func (t *Tree) leafMessages(b *batch, leaves []uint32) (length int) {
	for j, i := range leaves {
		t.leaves.at(i).entry.leafHead(&b.messages[j])
	}
	sha256x.SumShort(b.sums[:len(leaves)], b.messages[:len(leaves)], leafHeadBytes)
	for j, i := range leaves {
		t.leaves.at(i).entry.leafTail(&b.messages[j], &b.sums[j])
	}
	return leafTailBytes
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
