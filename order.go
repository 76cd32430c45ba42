package mazzaroth

import (
	"fmt"
	"iter"
	"math"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/conform"
	"github.com/mazzaroth-go/mazzaroth/internal/order"
)

// An Orderer weighs blocks and puts them in one line. [NewOrderer] makes the built-in
// one; [TestOrderer] checks yours. It is made over an empty [DAG], and fills it.
//
// A block's rank is its weight and then its hash, and its head is its parent of
// highest rank. Its order is that of its head, then its merge set (the rest of
// its past), then itself. How weight is counted and how a merge set is laid out
// is the Orderer's choice, so long as a block outweighs its parents, parents come
// before children, and any order of arrival gives one result. A block's own work
// may affect only its Weight and Work, and its own hash nothing.
//
// Add and Restore need exclusive access; the other methods may run at the same
// time as each other. No method keeps a slice that it is given or hands out.
// A call that fails changes nothing, and a question about a block that was not
// added gives [ErrUnknownBlock].
type Orderer interface {
	// Add inserts a block into the DAG and places it. It fails as [DAG.Add] does.
	// Work is 1 to 2^128 - 1, or else the error is [ErrConfig]; nil stands for 1.
	Add(block Hash, parents []Hash, work *uint256.Int) error

	// Restore fills an orderer that starts in mid-history. An engine keeps only recent
	// blocks in memory. So after a restart, and whenever it drops old ones, it picks a
	// size, the floor, and restores every block of at least that size into a new orderer,
	// parents first. Then it goes on with Add.
	//
	// A block's placement cannot be worked out without its past, so the caller gives
	// it, from the header. Parents below the floor, even the head, are unknown. Restore
	// passes the block to [DAG.Restore], and fails as that does. It keeps at.Head, Size,
	// Distance and Weight as they are. at.Work is the raw work that Add would be given:
	// count it as Add would.
	//
	// Near the floor, some answers need blocks that were left out. There MergeSet and
	// Order may fail with [ErrPruned]. Higher up, every answer must be that of an
	// orderer with the whole history. That starts 3 times the greatest [Merged.Depth]
	// above the floor: with a floor of 1,000 and no merge deeper than 50, at size 1,150.
	Restore(block Hash, parents []Hash, at Placement) error

	// Preview tells where a new block would stand, and what it would merge.
	// Without parents, the error is [ErrParents].
	Preview(parents []Hash, work *uint256.Int) (Placement, []Merged, error)

	// Placement tells where a block stands.
	Placement(block Hash) (Placement, error)

	// MergeSet returns a block's merge set in order, or [ErrPruned] if part of it
	// was not restored.
	MergeSet(block Hash) ([]Merged, error)

	// Order yields the order of the given blocks and their pasts, from a position
	// on; genesis is at 0. Given one block, that is its order. Given none, it is
	// the whole DAG's: that of a virtual block on all the tips. An error, such as
	// [ErrPruned] for a position that was not restored, is the last thing yielded.
	Order(from uint64, tips ...Hash) iter.Seq2[Hash, error]
}

// A Placement is where a block stands. It follows from the block's past and work,
// and never changes.
type Placement struct {
	// Head is the parent of highest rank. It is zero for genesis.
	Head Hash
	// Size is the number of blocks in the past, plus 1. In its own order, and that
	// of any block whose link holds it, the block is at position Size - 1.
	Size uint64
	// Distance is Size minus that of the block on which its parents [Agree],
	// leaving out any parent in another's past. It is 0 for genesis.
	Distance uint64
	// Weight is what blocks are ranked by.
	Weight uint256.Int
	// Work is what the block itself adds to Weight: under the paper's rule, 1.
	// It is never 0, and is all the weight of genesis.
	Work uint256.Int
}

// Merged is a member of a block's merge set.
type Merged struct {
	Block Hash
	// Depth is the size of the merging block, minus that of the block on which its
	// head and Block [Agree]. If that block was not restored, it is the whole size.
	Depth uint64
	// Unpaid takes away the block's reward; it is still ordered and executed. An
	// orderer may set it on a block whose work it did not count, such as a red block
	// of GHOSTDAG. The built-in orderers never do.
	Unpaid bool
}

// NewOrderer returns an orderer in memory with the default rule: a block's weight is
// its head's, plus its own work, plus the work that it merges from no deeper than
// window. The dag must be empty, and only the orderer may add to it.
//
// A block's cost follows its merge set, and the logarithm of the depth of its merges.
// A loop over Order sees the DAG as it was when the loop began, and may add blocks.
func NewOrderer(dag DAG, window uint64) Orderer {
	return order.New[Hash, Placement, Merged](dag, order.Rule{Window: window}, packOrphan)
}

// NewPaperOrderer is like [NewOrderer], with the paper's rule: a block's weight is
// its size. See [OrderPaper].
func NewPaperOrderer(dag DAG) Orderer {
	return order.New[Hash, Placement, Merged](dag, order.Rule{Window: math.MaxUint64, Uniform: true}, packOrphan)
}

// newOrderer returns the orderer that p calls for.
func (p *Params) newOrderer(dag DAG) Orderer {
	if p.Order == OrderPaper {
		return NewPaperOrderer(dag)
	}
	return NewOrderer(dag, p.Window)
}

// TestOrderer checks that the orderers from newOrderer keep the promises of
// [Orderer], and returns an error that names the first one broken. A panic counts
// as that. It makes about a hundred, each over a DAG of up to 200 blocks.
// Run it under the race detector too.
//
// With a nil sameAs, any way to weigh blocks and lay out merge sets passes.
// Otherwise every answer must also be that of the orderers from sameAs:
//
//	TestOrderer(newMine, func(dag DAG) Orderer { return NewOrderer(dag, 64) })
func TestOrderer(newOrderer, sameAs func(DAG) Orderer) error {
	if newOrderer == nil {
		return fmt.Errorf("%w: newOrderer is nil", ErrConfig)
	}
	return conform.CheckOrderer(overMemDAG(newOrderer), overMemDAG(sameAs), unpackOrphan)
}

func overMemDAG(newOrderer func(DAG) Orderer) conform.NewOrderer[Hash, Placement, Merged] {
	if newOrderer == nil {
		return nil
	}
	return func() (conform.DAG[Hash], conform.Orderer[Hash, Placement, Merged]) {
		dag := NewMemDAG()
		return dag, newOrderer(dag)
	}
}

// compareRank orders two blocks by weight and then hash. Higher is better.
func compareRank(aWeight *uint256.Int, a Hash, bWeight *uint256.Int, b Hash) int {
	if c := aWeight.Cmp(bWeight); c != 0 {
		return c
	}
	return a.Compare(b)
}
