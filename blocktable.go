package mazzaroth

import (
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// maxSize bounds a size that is taken on trust, so that none ever wraps.
const maxSize = 1 << 62

// A blockTable numbers blocks and keeps their parents, for memDAG and memOrderer.
type blockTable struct {
	index   graph.Index
	parents graph.Lists
}

func (t *blockTable) find(block *Hash) graph.ID { return t.index.Find((*[32]byte)(block)) }

func (t *blockTable) hash(id graph.ID) *Hash { return (*Hash)(t.index.Hash(id)) }

func (t *blockTable) hashes(ids []graph.ID) []Hash {
	if len(ids) == 0 {
		return nil
	}
	hashes := make([]Hash, len(ids))
	for i, id := range ids {
		hashes[i] = *t.hash(id)
	}
	return hashes
}

// admit checks that a block can be added, or restored, and appends its known
// parents to ids.
func (t *blockTable) admit(ids []graph.ID, block *Hash, parents []Hash, restore bool) ([]graph.ID, error) {
	if t.find(block) != graph.None {
		return ids, duplicateBlock(*block)
	}
	if !t.parents.Room(len(parents)) {
		return ids, fmt.Errorf("%w: no room in memory for block %v", ErrTooLarge, *block)
	}
	if len(parents) == 0 && !restore && t.index.Len() > 0 {
		return ids, fmt.Errorf("%w: block %v has none, and is not the first", ErrParents, *block)
	}
	ids, missing := t.resolve(ids, parents)
	if missing != nil && !restore {
		return ids, &OrphanError{Block: *block, Missing: missing}
	}
	return ids, t.checkDistinct(ids)
}

// resolve appends the known blocks to ids, and returns the others.
func (t *blockTable) resolve(ids []graph.ID, blocks []Hash) (_ []graph.ID, missing []Hash) {
	for i := range blocks {
		if id := t.find(&blocks[i]); id != graph.None {
			ids = append(ids, id)
		} else {
			missing = append(missing, blocks[i])
		}
	}
	return ids, missing
}

func (t *blockTable) checkDistinct(parents []graph.ID) error {
	// A short list is searched whole. In a long one, sorted, a repeat is adjacent.
	const lookBack = 16
	if len(parents) > lookBack {
		parents = slices.Sorted(slices.Values(parents))
	}
	var seen uint64 // a bit for each ID modulo 64, which nearly always spares the search
	for i, p := range parents {
		bit := uint64(1) << (p & 63)
		if seen&bit != 0 && slices.Contains(parents[max(0, i-lookBack):i], p) {
			return fmt.Errorf("%w: %v is given twice", ErrParents, *t.hash(p))
		}
		seen |= bit
	}
	return nil
}

func (t *blockTable) add(block *Hash, parents []graph.ID) {
	t.parents.Add(parents)
	t.index.Add((*[32]byte)(block))
}
