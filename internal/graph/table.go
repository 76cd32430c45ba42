package graph

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A Table numbers blocks and keeps their parents. H is the caller's type of hash.
type Table[H ~[32]byte] struct {
	// Orphan makes the error for a block that lacks parents.
	Orphan func(block H, missing []H) error

	index   Index
	parents Lists
}

// Find returns a block's ID, or None.
func (t *Table[H]) Find(block *H) ID { return t.index.Find(raw(block)) }

// Hash returns the hash of the block with the given ID.
func (t *Table[H]) Hash(id ID) H { return H(*t.index.Hash(id)) }

// Above reports whether the hash of a is the higher one, as a big-endian number.
func (t *Table[H]) Above(a, b ID) bool {
	return bytes.Compare(t.index.Hash(a)[:], t.index.Hash(b)[:]) > 0
}

// Parents returns a block's parents, which must not be changed.
func (t *Table[H]) Parents(id ID) []ID { return t.parents.At(id) }

func raw[H ~[32]byte](hash *H) *[32]byte { return (*[32]byte)((*hash)[:]) }

// Unknown returns the error for a question about a block that is not there.
func Unknown[H ~[32]byte](block H) error { return fmt.Errorf("%w %v", errs.UnknownBlock, block) }

func (t *Table[H]) hashes(ids []ID) []H {
	if len(ids) == 0 {
		return nil
	}
	hashes := make([]H, len(ids))
	for i, id := range ids {
		hashes[i] = t.Hash(id)
	}
	return hashes
}

// Admit checks that a block can be added, or restored, and appends its known
// parents to ids.
func (t *Table[H]) Admit(ids []ID, block *H, parents []H, restore bool) ([]ID, error) {
	if t.Find(block) != None {
		return ids, fmt.Errorf("block %v: %w", *block, errs.Duplicate)
	}
	if !t.parents.Room(len(parents)) {
		return ids, fmt.Errorf("%w: no room in memory for block %v", errs.TooLarge, *block)
	}
	if len(parents) == 0 && !restore && t.index.Len() > 0 {
		return ids, fmt.Errorf("%w: block %v has none, and is not the first", errs.Parents, *block)
	}
	ids, missing := t.Resolve(ids, parents)
	if missing != nil && !restore {
		return ids, t.Orphan(*block, missing)
	}
	return ids, t.CheckDistinct(ids)
}

// Resolve appends the known blocks to ids, and returns the others.
func (t *Table[H]) Resolve(ids []ID, blocks []H) (_ []ID, missing []H) {
	for i := range blocks {
		if id := t.Find(&blocks[i]); id != None {
			ids = append(ids, id)
		} else {
			missing = append(missing, blocks[i])
		}
	}
	return ids, missing
}

// CheckDistinct refuses a list of parents in which one comes twice.
func (t *Table[H]) CheckDistinct(parents []ID) error {
	// A short list is searched whole. In a long one, sorted, a repeat is adjacent.
	const lookBack = 16
	if len(parents) > lookBack {
		parents = slices.Sorted(slices.Values(parents))
	}
	var seen uint64 // a bit for each ID modulo 64, which nearly always spares the search
	for i, p := range parents {
		bit := uint64(1) << (p & 63)
		if seen&bit != 0 && slices.Contains(parents[max(0, i-lookBack):i], p) {
			return fmt.Errorf("%w: %v is given twice", errs.Parents, t.Hash(p))
		}
		seen |= bit
	}
	return nil
}

// Add gives the next ID to a block that Admit has passed.
func (t *Table[H]) Add(block *H, parents []ID) {
	t.parents.Add(parents)
	t.index.Add(raw(block))
}
