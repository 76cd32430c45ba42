// Package sim runs a network of miners in virtual time: who finds a block when, who
// has heard of what, and which reorgs follow. It knows blocks by number. What a block
// weighs and how hard it is to find, it asks of a [Chain].
package sim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// An ID is a block's number, in the order of mining. Genesis is 0.
type ID = graph.ID

// IDOf returns a block's number, which ends its otherwise random hash.
func IDOf(hash [32]byte) ID { return ID(binary.BigEndian.Uint32(hash[28:])) }

// A Chain holds the blocks, and applies a network's rules. Parents come head first.
// For each try a run calls Preview, then Ease, and then Add if a block is found.
type Chain interface {
	// Limits returns what a block of the given size may merge.
	Limits(size uint64) Limits
	// InPast reports whether a is in the past of b.
	InPast(a, b ID) (bool, error)
	// Preview returns the merge set of a new block, which holds until the next call.
	Preview(parents []ID) ([]Merged, error)
	// Ease returns how many times as easy as genesis the previewed block is to find.
	Ease(parents []ID) (float64, error)
	// Add makes the previewed block, or genesis if there are no parents. The
	// strategy is that of its miner, or nil.
	Add(hash [32]byte, parents []ID, miner int, now float64, strategy Strategy) (Block, error)
}

// Limits bound a block's parents and merge set.
type Limits struct{ MaxParents, MaxMergeSet, MergeDepth uint64 }

// Merged is a member of a merge set.
type Merged struct {
	ID    ID
	Depth uint64
}

// A Block is what a run needs to know of one.
type Block struct {
	Hash         [32]byte
	Size         uint64
	Weight, Work uint256.Int
	// Due is the time before which nodes put it off, as being from the future.
	Due float64
}

// A Strategy steers a dishonest miner, whose blocks wait for [Run.Publish].
type Strategy interface {
	// Parents returns the blocks to mine on. The run may rearrange them.
	Parents() []ID
	// Date returns the time for a header, given the true one and the least that is valid.
	Date(now, least uint64) uint64
	// Mined is told of each new block.
	Mined(id ID, own bool)
}

// A Setup describes a run. The public Simulation documents the fields that it shares.
// The run keeps the slices, and fills in their defaults.
type Setup struct {
	Seed     uint64
	Blocks   int
	BPD      float64
	Ticks    bool
	Miners   []Miner
	Phases   []Phase
	Progress func(mined int)
	// A block is confirmed at this score, with this share feared, in units of 2^-32.
	ConfirmationDepth, FearedShare uint64
	// Easiest is the most that [Chain.Ease] returns.
	Easiest float64
}

// A Miner is a place in the network, with some hashrate.
type Miner struct {
	X, Y, Hashrate float64
	Side           int
	NewStrategy    func() Strategy // nil if it is honest
}

// A Phase is the state of the network from some block on.
type Phase struct {
	After           int
	Hashrate, Delay float64
	Partition       bool
}

// A Reorg holds maximums over reorgs.
type Reorg struct {
	Depth uint64
	// Score is the highest that an undone block ever had, and WeightOnTop the most
	// weight that was on one, in units of its own work.
	Score, WeightOnTop uint64
}

// An Outcome is how a run ended.
type Outcome struct {
	Best          ID
	Heads         []ID // by miner
	Reorg, Threat Reorg
	// ConfirmedAt is, by block, when it was confirmed as part of the link of Best, or 0.
	ConfirmedAt []float64
}

const (
	maxBlocks = 1 << 24
	maxSides  = 16
	maxFactor = 1e6
)

// Room returns for how many blocks to set memory aside at the start.
func (s *Setup) Room() int { return min(max(s.Blocks, 0), 1<<17) + 1 }

func (s *Setup) settle() error {
	return cmp.Or(
		errs.Settle("Blocks", &s.Blocks, 0, 1, maxBlocks),
		settleFactor("BPD", &s.BPD, 0, maxFactor),
		errs.Settle("FearedShare", &s.FearedShare, 1<<32/3, 1, 1<<31-1),
		settleMiners(s.Miners),
		settlePhases(s.Phases),
	)
}

func settleMiners(miners []Miner) error {
	honest := false
	for i := range miners {
		m := &miners[i]
		err := cmp.Or(
			settleFactor("Hashrate", &m.Hashrate, 1, maxFactor*maxFactor),
			errs.Settle("Side", &m.Side, 0, 0, maxSides-1),
		)
		if far := max(math.Abs(m.X), math.Abs(m.Y)); far > maxFactor || math.IsNaN(far) {
			err = fmt.Errorf("%w: X and Y are %g and %g, and must be within 10^6 of zero", errs.Config, m.X, m.Y)
		}
		if err != nil {
			return fmt.Errorf("miner %d: %w", i, err)
		}
		honest = honest || m.NewStrategy == nil
	}
	if !honest {
		return fmt.Errorf("%w: Miners has no honest one", errs.Config)
	}
	return nil
}

func settlePhases(phases []Phase) error {
	earliest := 0
	for i := range phases {
		p := &phases[i]
		if err := cmp.Or(
			errs.Settle("After", &p.After, 0, earliest, maxBlocks),
			settleFactor("Hashrate", &p.Hashrate, 1, maxFactor),
			settleFactor("Delay", &p.Delay, 1, maxFactor),
		); err != nil {
			return fmt.Errorf("phase %d: %w", i, err)
		}
		earliest = p.After + 1
	}
	return nil
}

// settleFactor settles a number from 1/most to most.
func settleFactor(name string, field *float64, byDefault, most float64) error {
	return errs.Settle(name, field, byDefault, 1/most, most)
}
