package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/conform"
	"github.com/mazzaroth-go/mazzaroth/internal/graph"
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

	// Restore fills a DAG that starts in mid-history, as an engine's does after a
	// restart. The caller picks a size, and restores every block of at least that
	// size, parents first. The older blocks are left out, and count as being in every
	// block's past.
	//
	// It differs from Add in two ways. It skips a parent that it does not know. And it
	// takes the size on trust, since the past is not there to count; a size that is
	// not above those of the known parents gives [ErrPlacement].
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

// NewMemDAG returns an empty DAG in memory. Adding a block takes time in proportion to
// what it merges, and InPast takes constant time for blocks that arrived close together
// and logarithmic time otherwise. It holds up to 2^31 - 2 parent links; past that,
// Add fails with [ErrTooLarge].
func NewMemDAG() DAG { return graph.NewDAG(packOrphan) }

// TestDAG checks that the DAGs from newDAG keep the promises of [DAG], and returns
// an error that names the first one broken. A panic counts as that. It makes about
// a hundred, of up to 200 blocks. Run it under the race detector too.
func TestDAG(newDAG func() DAG) error {
	if newDAG == nil {
		return fmt.Errorf("%w: newDAG is nil", ErrConfig)
	}
	return conform.CheckDAG(func() conform.DAG[Hash] { return newDAG() }, unpackOrphan)
}

// packOrphan and unpackOrphan let internal packages make and read an [OrphanError].
func packOrphan(block Hash, missing []Hash) error {
	return &OrphanError{Block: block, Missing: missing}
}

func unpackOrphan(err error) (block Hash, missing []Hash, ok bool) {
	if orphan, ok := errors.AsType[*OrphanError](err); ok {
		return orphan.Block, orphan.Missing, true
	}
	return Hash{}, nil, false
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
