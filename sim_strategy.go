package mazzaroth

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// A Strategy steers a dishonest miner in a [Simulation]. The miner is as strong as
// a network can make it: it sees every block the moment that it is mined, and its
// own blocks reach whom it likes, when it likes. It cannot delay those of others.
type Strategy interface {
	// Parents returns the blocks to mine on now; none ends the run with [ErrParents].
	// The one of highest rank is the head, and of the others as much is merged as
	// the limits allow. A call does not mean that a block is found.
	Parents(view *SimView) []Hash

	// Mined is told of each new block. One that is its own is withheld until it
	// calls [SimView.Publish].
	Mined(view *SimView, block SimBlock, own bool)
}

// A SimView is a [Strategy]'s window on a [Simulation], valid during the call that
// it is passed to. Naming a block that was not mined, here or as a parent, ends the
// run with [ErrUnknownBlock].
type SimView struct {
	run *simRun
	err error
}

// Params returns the rules, with their defaults filled in.
func (v *SimView) Params() Params { return v.run.Params.clone() }

// Orderer returns the orderer, which has withheld blocks too. Do not add to it.
func (v *SimView) Orderer() Orderer { return v.run.orderer }

// Block returns a block, withheld or not.
func (v *SimView) Block(hash Hash) SimBlock {
	block := v.run.blocks[v.find(hash)]
	block.Parents = slices.Clone(block.Parents)
	return block
}

// Best returns the published block of highest rank.
func (v *SimView) Best() Hash { return v.run.blocks[v.run.best()].Hash }

// Tips returns the published blocks that have no published child, but for those
// that are too deep to merge. An honest miner without delay would mine on them.
func (v *SimView) Tips() []Hash { return v.run.hashes(v.run.publishedTips()) }

// Publish sends out a block, and whatever is withheld of its past. It reaches each
// miner, on any side, after the time that delay gives for its index; nil means at
// once. A miner that receives a block fetches its past at no cost in time.
// Publishing a block again does nothing. A delay that is negative or not finite
// ends the run with [ErrConfig].
func (v *SimView) Publish(block Hash, delay func(miner int) float64) {
	id := v.find(block)
	if v.run.nodes[id].published {
		return
	}
	var delays []float64
	if delay != nil {
		delays = make([]float64, len(v.run.Miners))
		for i := range delays {
			if delays[i] = delay(i); delays[i] < 0 || math.IsNaN(delays[i]) || math.IsInf(delays[i], 0) {
				v.err = cmp.Or(v.err, fmt.Errorf("%w: the delay to miner %d is %g", ErrConfig, i, delays[i]))
				return
			}
		}
	}
	v.run.release(id, delays)
}

// find returns genesis in place of an unknown block, so that the Strategy can go
// on until it returns.
func (v *SimView) find(hash Hash) graph.ID {
	id := simID(hash)
	if id < 0 || int(id) >= len(v.run.blocks) || v.run.blocks[id].Hash != hash {
		v.err = cmp.Or(v.err, unknownBlock(hash))
		return 0
	}
	return id
}

// wishes returns the distinct blocks that a strategy wants as parents, oldest first.
func (v *SimView) wishes(s Strategy) ([]graph.ID, error) {
	var ids []graph.ID
	for _, hash := range s.Parents(v) {
		ids = append(ids, v.find(hash))
	}
	if len(ids) == 0 {
		v.err = cmp.Or(v.err, fmt.Errorf("%w: a Strategy gave none", ErrParents))
	}
	slices.Sort(ids)
	return slices.Compact(ids), v.err
}
