// Package confirm scores how safe a head-chain block is from being undone. The
// engine and the simulator both judge by it. docs/security.md has the argument.
package confirm

import (
	"math"
	"slices"
	"sort"

	"github.com/holiman/uint256"
)

// wholeShare is all of the hashrate.
const wholeShare = 1 << 32

// Score returns by how many times a block's work the best block would still lead,
// had a miner with the given share of the hashrate been at work in secret ever since:
//
//	(lead - b × since) / (1 - b) / work, where b = share / (1 - share)
//
// lead is the weight of the best block less that of the block's heaviest rival, or
// less its own if that is more. since is all the work ordered after the block,
// whether it added weight or not. Both are below 2^224, as is work. On a plain chain
// of equal blocks, the score is the number of blocks on top, at any share.
//
// The share is in units of 2^-32. From a half up nothing is safe, and the score is 0.
// It is rounded down, and held within the range of a uint64.
func Score(lead, since, work *uint256.Int, share uint64) uint64 {
	if share >= wholeShare/2 {
		return 0
	}
	// Above and below the line, all is multiplied by 1 - share.
	var ahead, hidden, unit uint256.Int
	ahead.Mul(lead, uint256.NewInt(wholeShare-share))
	hidden.Mul(since, uint256.NewInt(share))
	if !hidden.Lt(&ahead) {
		return 0
	}
	unit.Mul(work, uint256.NewInt(wholeShare-2*share))
	if ahead.Div(ahead.Sub(&ahead, &hidden), &unit); !ahead.IsUint64() {
		return math.MaxUint64
	}
	return ahead.Uint64()
}

// Rivals knows, for each block of a head chain, the heaviest block whose link does
// not hold it. A rival's fork is the last block that its link shares with the chain,
// and it is a rival of all the chain's blocks above that. So a rival matters only if
// it outweighs all that fork earlier, and those that matter form a staircase.
//
// The zero value has no rivals.
type Rivals struct {
	steps []step // both fields rise from each to the next
}

type step struct {
	fork   uint64 // the size of the fork
	weight uint256.Int
}

// below returns the number of steps that fork below a size.
func (r *Rivals) below(size uint64) int {
	return sort.Search(len(r.steps), func(i int) bool { return r.steps[i].fork >= size })
}

// Add notes a block off the head chain, given the size of its fork.
func (r *Rivals) Add(forkSize uint64, weight *uint256.Int) {
	from := r.below(forkSize)
	if from > 0 && !r.steps[from-1].weight.Lt(weight) {
		return
	}
	to := from
	for to < len(r.steps) && !weight.Lt(&r.steps[to].weight) {
		to++
	}
	if to < len(r.steps) && r.steps[to].fork == forkSize {
		return
	}
	r.steps = slices.Replace(r.steps, from, to, step{forkSize, *weight})
}

// Reorg notes that the head chain now leaves the old one at a block of the given size.
// The old best block stands in for all the rivals that fork there or later, so the
// caller must Add again any of those that outweighs it and is still off the chain.
func (r *Rivals) Reorg(forkSize uint64, oldBestWeight *uint256.Int) {
	r.steps = r.steps[:r.below(forkSize)]
	r.Add(forkSize, oldBestWeight)
}

// Before returns the weight of the heaviest rival of the head-chain block of the
// given size, or 0 if it has none.
func (r *Rivals) Before(size uint64) uint256.Int {
	if n := r.below(size); n > 0 {
		return r.steps[n-1].weight
	}
	return uint256.Int{}
}

// Trim frees what only blocks below the given size need. Afterwards, Before and Reorg
// are right from that size up.
func (r *Rivals) Trim(size uint64) {
	r.steps = r.steps[max(r.below(size), 1)-1:]
}
