package mazzaroth

import (
	"iter"

	"github.com/holiman/uint256"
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

	// Restore is Add for a start in mid-history, as [DAG.Restore] is. It takes on
	// trust a placement that this rule once gave, but for Work, which is the block's.
	// From 3 times the depth of the deepest merge above the smallest size restored,
	// every answer must be as if nothing had been left out.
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
	// head and Block [Agree], or minus 0 if that one was not restored.
	Depth uint64
}

// compareRank orders two blocks by weight and then hash. Higher is better.
func compareRank(aWeight *uint256.Int, a Hash, bWeight *uint256.Int, b Hash) int {
	if c := aWeight.Cmp(bWeight); c != 0 {
		return c
	}
	return a.Compare(b)
}
