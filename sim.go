package mazzaroth

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A Simulation is a network of miners in virtual time, on a real [Orderer] and
// [DifficultyController]. The zero value is the paper's reference network under
// the default rules. Blocks carry no transactions, and nobody searches for a nonce.
//
// Time is counted in network delays, as they are at the start. An honest miner
// builds on the tips of what it has received, within the limits of Params.
type Simulation struct {
	// Params are the rules. If both targets are zero, InitialTarget is
	// TargetFor(2^40), which leaves the controller room either way.
	// [DifficultyFixed] holds BPD still.
	Params Params
	// NewDAG defaults to [NewMemDAG].
	NewDAG func() DAG
	// NewOrderer defaults to the orderer that Params call for.
	NewOrderer func(DAG) Orderer
	// Difficulty defaults to [NewController] of Params.
	Difficulty DifficultyController

	// Seed fixes every random choice. On one platform and release, the same
	// Simulation gives the same result.
	Seed uint64
	// Blocks is how many to mine, withheld ones too: up to 2^24. Default 10,000.
	Blocks int
	// BPD sets the hashrate: all miners together would find so many blocks per
	// network delay at the initial target. 10^-6 to 10^6. Default Params.PBPD.
	BPD float64
	// Ticks mines one block a tick and rounds each delay down to whole ticks, as the
	// paper did, in place of a Poisson process. It needs [DifficultyFixed].
	Ticks bool
	// Miners default to ReferenceMiners(Seed). At least one must be honest.
	Miners []SimMiner
	// Phases change the network in mid-run. They are in ascending order of After.
	Phases []SimPhase
	// Progress, if set, is told how many blocks have been mined: now and then,
	// and at the end.
	Progress func(mined int)
}

// A SimMiner is a miner in a [Simulation].
type SimMiner struct {
	// X and Y place it on a plane, where a block travels 1 per network delay.
	// Each is within 10^6 of zero.
	X, Y float64
	// Hashrate is relative to that of the others: 10^-12 to 10^12. Default 1.
	Hashrate float64
	// Side is its part of the network in a partition: 0 to 15.
	Side int
	// NewStrategy, if set, makes it dishonest. It is called once a run.
	NewStrategy func() Strategy
}

// A SimPhase is the state of a [Simulation]'s network until the next phase.
type SimPhase struct {
	// After is how many blocks have been mined when it starts.
	After int
	// Hashrate and Delay are multiples of those that the Simulation starts with:
	// 10^-6 to 10^6. Default 1. A block under way keeps the delay that it left with.
	Hashrate, Delay float64
	// Partition holds back blocks that would pass from one [SimMiner.Side] to
	// another. They leave when a phase without it starts.
	Partition bool
}

// A SimResult is the outcome of a [Simulation]. The caller owns it.
type SimResult struct {
	// Blocks are genesis and then all others as they were mined, so parents
	// come first.
	Blocks []SimBlock
	// Best is the published block of highest rank.
	Best Hash
	// Heads holds, for each miner, the best block that it has received at the end.
	Heads []Hash
	// Reorg is the worst that a node went through which, on any side, hears of
	// each block the moment that it is published.
	Reorg SimReorg
	// Threat is the worst that a [Strategy] could have put that node through, by
	// publishing what it held at the best moment. It is at least Reorg.
	Threat SimReorg
}

// A SimBlock is a block in a [Simulation].
type SimBlock struct {
	Hash Hash
	// Parents are the head, and then the others in ascending order.
	Parents []Hash
	Placement
	Target Target
	// Miner is an index into the miners, and -1 for genesis.
	Miner int
	// Time is when it was mined.
	Time float64
	// Share is how much of a reward it earns in the order of [SimResult.Best].
	// It is 0 until the run ends.
	Share Share
}

// A SimReorg holds two maximums over reorgs, which need not come from the same one.
type SimReorg struct {
	// Depth is the size of the old best block, minus that of the block on which
	// the old and the new one [Agree]. Cheap blocks can inflate it.
	Depth uint64
	// Confirmations is the most [Confirmations] of a block that left the head chain.
	// From [Params.ConfirmationDepth] up, a confirmed block was undone.
	Confirmations uint64
}

const (
	maxSimBlocks = 1 << 24
	maxSimSides  = 16
	maxSimFactor = 1e6
)

// ReferenceMiners returns the 1,000 miners of the paper's experiment. The first
// 900 are placed at random in a square whose diagonal takes one network delay, and
// the rest in that square scaled by 10 about the origin.
func ReferenceMiners(seed uint64) []SimMiner {
	random := rand.New(rand.NewPCG(seed, 0))
	miners := make([]SimMiner, 1000)
	for i := range miners {
		width := 1 / math.Sqrt2
		if i >= 900 {
			width *= 10
		}
		miners[i] = SimMiner{X: width * random.Float64(), Y: width * random.Float64(), Hashrate: 1}
	}
	return miners
}

// Run mines all the blocks, on the caller's goroutine. It does not change s, so
// runs may overlap if the components and Progress allow it. A field out of range
// gives [ErrConfig]. An error of ctx, a component or a [Strategy] ends the run.
func (s Simulation) Run(ctx context.Context) (*SimResult, error) {
	s, err := s.withDefaults()
	if err != nil {
		return nil, err
	}
	r, err := newSimRun(s)
	if err != nil {
		return nil, err
	}
	for mined := 0; mined < s.Blocks; {
		if err := r.mineBlock(ctx); err != nil {
			return nil, fmt.Errorf("simulating block %d: %w", mined+1, err)
		}
		if mined++; s.Progress != nil && (mined%1024 == 0 || mined == s.Blocks) {
			s.Progress(mined)
		}
	}
	return r.result()
}

func (s Simulation) withDefaults() (_ Simulation, err error) {
	if s.Params.EasiestTarget == (Target{}) {
		s.Params.InitialTarget = cmp.Or(s.Params.InitialTarget, TargetFor(1<<40))
	}
	if s.Params, err = s.Params.WithDefaults(); err != nil {
		return s, err
	}
	if s.Ticks && (s.Params.Difficulty != DifficultyFixed || s.Difficulty != nil) {
		return s, fmt.Errorf("%w: Ticks needs Params.Difficulty fixed, and no other controller", ErrConfig)
	}
	if s.NewDAG == nil {
		s.NewDAG = NewMemDAG
	}
	if s.NewOrderer == nil {
		s.NewOrderer = s.Params.newOrderer
	}
	if s.Difficulty == nil {
		if s.Difficulty, err = NewController(s.Params); err != nil {
			return s, err
		}
	}
	if s.Miners = slices.Clone(s.Miners); len(s.Miners) == 0 {
		s.Miners = ReferenceMiners(s.Seed)
	}
	s.Phases = slices.Clone(s.Phases)
	err = cmp.Or(
		errs.Settle("Blocks", &s.Blocks, 10_000, 1, maxSimBlocks),
		settleFactor("BPD", &s.BPD, float64(s.Params.PBPD), maxSimFactor),
		settleMiners(s.Miners),
		settlePhases(s.Phases),
	)
	return s, err
}

func settleMiners(miners []SimMiner) error {
	honest := false
	for i := range miners {
		m := &miners[i]
		err := cmp.Or(
			settleFactor("Hashrate", &m.Hashrate, 1, maxSimFactor*maxSimFactor),
			errs.Settle("Side", &m.Side, 0, 0, maxSimSides-1),
		)
		if far := max(math.Abs(m.X), math.Abs(m.Y)); far > maxSimFactor || math.IsNaN(far) {
			err = fmt.Errorf("%w: X and Y are %g and %g, and must be within 10^6 of zero", ErrConfig, m.X, m.Y)
		}
		if err != nil {
			return fmt.Errorf("miner %d: %w", i, err)
		}
		honest = honest || m.NewStrategy == nil
	}
	if !honest {
		return fmt.Errorf("%w: Miners has no honest one", ErrConfig)
	}
	return nil
}

func settlePhases(phases []SimPhase) error {
	earliest := 0
	for i := range phases {
		p := &phases[i]
		if err := cmp.Or(
			errs.Settle("After", &p.After, 0, earliest, maxSimBlocks),
			settleFactor("Hashrate", &p.Hashrate, 1, maxSimFactor),
			settleFactor("Delay", &p.Delay, 1, maxSimFactor),
		); err != nil {
			return fmt.Errorf("phase %d: %w", i, err)
		}
		earliest = p.After + 1
	}
	return nil
}

// settleFactor is settle for a number from 1/most to most.
func settleFactor(name string, field *float64, byDefault, most float64) error {
	if *field = cmp.Or(*field, byDefault); *field < 1/most || *field > most || math.IsNaN(*field) {
		return fmt.Errorf("%w: %s is %g, and must be %g to %g", ErrConfig, name, *field, 1/most, most)
	}
	return nil
}
