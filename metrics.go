package mazzaroth

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/holiman/uint256"
)

// Link yields a block's head chain: the block, its head, and so on to genesis.
// An error is the last thing yielded.
func Link(o Orderer, block Hash) iter.Seq2[Hash, error] {
	return func(yield func(Hash, error) bool) {
		for block := block; ; {
			at, err := o.Placement(block)
			if err != nil {
				yield(Hash{}, err)
				return
			}
			if !yield(block, nil) || at.Size == 1 {
				return
			}
			block = at.Head
		}
	}
}

// Agree returns the largest block that is in the link of every given block.
// It walks the links down to there. Without blocks, the error is [ErrConfig].
func Agree(o Orderer, blocks ...Hash) (Hash, error) {
	if len(blocks) == 0 {
		return Hash{}, fmt.Errorf("%w: Agree needs a block", ErrConfig)
	}
	agreed := blocks[0]
	for _, other := range blocks {
		for {
			a, err := o.Placement(agreed)
			if err != nil {
				return Hash{}, err
			}
			b, err := o.Placement(other)
			if err != nil {
				return Hash{}, err
			}
			if agreed == other {
				break
			}
			if a.Size > b.Size {
				agreed = a.Head
			} else {
				other = b.Head
			}
		}
	}
	return agreed, nil
}

// Confirmations tells how deep a block is in the order of best. It takes the
// block of best's link that is, or merges, the block, and divides the weight
// added since then by its work. A block outside that order has none.
//
// It overlooks rival branches, so it does not tell whether a block is safe. For that,
// see [Engine.Score].
func Confirmations(o Orderer, best, block Hash) (uint64, error) {
	top, err := o.Placement(best)
	if err != nil {
		return 0, err
	}
	wanted, err := o.Placement(block)
	if err != nil {
		return 0, err
	}
	for chain, at := best, top; at.Size > wanted.Size || chain == block; {
		found := chain == block
		if !found {
			merged, err := o.MergeSet(chain)
			if err != nil {
				return 0, err
			}
			found = slices.ContainsFunc(merged, func(m Merged) bool { return m.Block == block })
		}
		if found {
			return confirmations(&top.Weight, &at.Weight, &at.Work), nil
		}
		chain = at.Head
		if at, err = o.Placement(chain); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// confirmations returns how many times a head-chain block's work lies between its
// weight and the best block's.
func confirmations(bestWeight, weight, work *uint256.Int) uint64 {
	var n uint256.Int
	if n.Div(n.Sub(bestWeight, weight), work); !n.IsUint64() {
		return math.MaxUint64
	}
	return n.Uint64()
}

// Health sums up how a network is doing. It is for people and dashboards;
// consensus does not use it.
type Health struct {
	// Distance is the mean distance of the last 256 blocks in the order, or of
	// fewer if there are not so many.
	Distance float64 `json:"distance"`
	// BPD is the number of blocks per network delay that Distance stands for.
	BPD float64 `json:"bpd"`
	// Tips is the number of blocks without children.
	Tips int `json:"tips"`
	// HeldBack is as in the last [Update]. Only [Engine.Health] gives it.
	HeldBack Hold `json:"held_back,omitempty"`
	// ConfirmedUndone counts the blocks of every [Update.ConfirmedUndone] since the engine
	// was opened.
	ConfirmedUndone uint64 `json:"confirmed_undone,omitempty"`
}

// MeasureHealth sums up the recent order of best. A nil curve stands for the
// default one, and a malformed one gives [ErrConfig].
func MeasureHealth(dag DAG, o Orderer, best Hash, curve Curve) (Health, error) {
	if len(curve) == 0 {
		curve = defaultCurve()
	}
	if err := curve.check(); err != nil {
		return Health{}, err
	}
	return measureHealth(Health{Tips: len(dag.Tips())}, o, best, curve)
}

// measureHealth adds the distance and BPD to health.
func measureHealth(health Health, o Orderer, best Hash, curve Curve) (Health, error) {
	top, err := o.Placement(best)
	if err != nil {
		return Health{}, err
	}
	var sum, n float64
	// A DAG that was restored may hold less than the whole span.
	for span := min(meanSpan, top.Size-1); span > 0; span /= 2 {
		if sum, n, err = sumDistances(o, best, top.Size-span); !errors.Is(err, ErrPruned) {
			break
		}
	}
	if err != nil {
		return Health{}, err
	}
	if n > 0 {
		health.Distance = sum / n
		health.BPD = float64(curve.milliBPD(uint64(min(health.Distance, maxCurveMilli)*milli))) / milli
	}
	return health, nil
}

func sumDistances(o Orderer, best Hash, from uint64) (sum, n float64, err error) {
	for block, err := range o.Order(from, best) {
		if err != nil {
			return 0, 0, err
		}
		at, err := o.Placement(block)
		if err != nil {
			return 0, 0, err
		}
		sum, n = sum+float64(at.Distance), n+1
	}
	return sum, n, nil
}
