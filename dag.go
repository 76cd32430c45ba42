package mazzaroth

import (
	"cmp"
	"fmt"
	"slices"
)

// A DAG records which blocks build on which. It knows nothing of work, order or
// transactions. [NewMemDAG] makes the built-in one; [TestDAG] checks yours.
//
// Add and Restore need exclusive access; the other methods may run at the same
// time as each other. No method keeps a slice that it is given or hands out.
// A call that fails changes nothing, and a question about a block that is not in
// the DAG gives [ErrUnknownBlock].
type DAG interface {
	// Add inserts a block. The first one is genesis, and has no parents. It fails
	// with [ErrDuplicate], with an [OrphanError], or with [ErrParents] for a
	// repeated parent or a second genesis. A parent may be in another's past.
	Add(block Hash, parents []Hash) error

	// Restore is Add for a DAG that starts in mid-history. It takes the size on
	// trust, and leaves out the parents that it does not know. Restore all the
	// blocks from some size up, parents first; what is left out then counts as
	// being in every block's past. A size that is not above those of the parents
	// gives [ErrPlacement].
	Restore(block Hash, parents []Hash, size uint64) error

	// Parents returns a block's parents in the order that they were given, without
	// any that Restore left out.
	Parents(block Hash) ([]Hash, error)

	// Tips returns the blocks without children, in ascending order.
	Tips() []Hash

	// Size returns the number of blocks in a block's past, plus 1.
	Size(block Hash) (uint64, error)

	// InPast reports whether a is in the past of b. No block is in its own.
	InPast(a, b Hash) (bool, error)
}

// Past returns the blocks that can be reached from block, without itself.
// They are sorted by size and then hash, so parents come before children.
func Past(dag DAG, block Hash) ([]Hash, error) {
	parents, err := dag.Parents(block)
	if err != nil {
		return nil, err
	}
	past, err := descend(dag, parents, func(Hash) (bool, error) { return true, nil })
	if err != nil {
		return nil, err
	}
	return sortBySize(dag, past)
}

// Anticone returns the blocks that are neither block nor in its past, sorted as
// by [Past]. As in the paper, and unlike in other literature, that includes the
// block's descendants; leave out those with block in their past to get the rest.
func Anticone(dag DAG, block Hash) ([]Hash, error) {
	if _, err := dag.Size(block); err != nil {
		return nil, err
	}
	anticone, err := descend(dag, dag.Tips(), func(other Hash) (bool, error) { return outside(dag, other, block) })
	if err != nil {
		return nil, err
	}
	return sortBySize(dag, anticone)
}

// outside reports whether block is neither base nor in its past.
func outside(dag DAG, block, base Hash) (bool, error) {
	inPast, err := dag.InPast(block, base)
	return !inPast && block != base, err
}

// descend walks down from the given blocks, through those that enter allows, and
// returns the ones that it entered. It asks about each block once.
func descend(dag DAG, from []Hash, enter func(Hash) (bool, error)) ([]Hash, error) {
	var entered []Hash
	seen := make(map[Hash]struct{})
	for next := 0; ; next++ {
		for _, block := range from {
			if _, ok := seen[block]; ok {
				continue
			}
			seen[block] = struct{}{}
			if ok, err := enter(block); err != nil {
				return nil, err
			} else if ok {
				entered = append(entered, block)
			}
		}
		if next == len(entered) {
			return entered, nil
		}
		var err error
		if from, err = dag.Parents(entered[next]); err != nil {
			return nil, err
		}
	}
}

func sortBySize(dag DAG, blocks []Hash) ([]Hash, error) {
	sizes := make(map[Hash]uint64, len(blocks))
	for _, block := range blocks {
		size, err := dag.Size(block)
		if err != nil {
			return nil, fmt.Errorf("sorting by size: %w", err)
		}
		sizes[block] = size
	}
	slices.SortFunc(blocks, func(a, b Hash) int { return cmp.Or(cmp.Compare(sizes[a], sizes[b]), a.Compare(b)) })
	return blocks, nil
}
