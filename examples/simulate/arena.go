package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"math"
	"slices"
	"strings"

	"github.com/mazzaroth-go/mazzaroth"
)

// An arena is the rules and the length of a trial, which attack and search share.
type arena struct {
	blocks       int
	room, feared float64
	pbpd         uint64
	depth        func(window uint64) uint64
	rule         rule
	controller   mazzaroth.DifficultyRule
	timing       timing

	params mazzaroth.Params
}

// A fight is the outcome of one trial.
type fight struct {
	threat          mazzaroth.SimReorg
	weightOnTop     uint64
	earned, paid    float64 // rewards: the dishonest miner's, and all
	counted, honest float64 // honest work: that which added weight, and all
	ordered, time   float64
	wait            float64 // the median time until an honest block is confirmed
}

func (a *arena) flags(set *flag.FlagSet) {
	define(set, &a.blocks, "blocks", "1500", whole(10, maxBlocks), "the `number` of blocks in a trial")
	roomFlag(set, &a.room, "4")
	ruleFlag(set, &a.rule)
	define(set, &a.controller, "controller", "", parseController, "the difficulty `rule`: default, paper, or fixed (as it is with -rule paper)")
	define(set, &a.pbpd, "pbpd", "", whole[uint64](1, 1024), "the `BPD` to aim for (default 5)")
	define(set, &a.depth, "depth", "", parseDepth, "the `score` that confirms a block, such as 256, or 4w for 4 windows (default 12w)")
	define(set, &a.feared, "feared", "", number(0.001, 0.499), "the `share` of the hashrate that scores allow for (default a third)")
	a.timing.flags(set)
}

func parseDepth(text string) (func(window uint64) uint64, error) {
	text, inWindows := strings.CutSuffix(text, "w")
	n, err := whole[uint64](1, 1<<30)(text)
	if err != nil {
		return nil, errors.New("want a whole number from 1 up, with a w after it to count in windows")
	}
	if inWindows {
		return func(window uint64) uint64 { return n * window }, nil
	}
	return func(uint64) uint64 { return n }, nil
}

// prepare works out the parameters.
func (a *arena) prepare(s *setup) error {
	p, err := withRoom(s.params, a.room, 4)
	if err != nil {
		return err
	}
	p.Order, p.Difficulty, p.PBPD = a.rule.order(p), cmp.Or(a.controller, p.Difficulty), cmp.Or(a.pbpd, p.PBPD)
	if p.Order == mazzaroth.OrderPaper {
		p.Difficulty = cmp.Or(p.Difficulty, mazzaroth.DifficultyFixed)
	}
	if p, err = a.timing.settle(p); err != nil {
		return err
	}
	if a.depth != nil {
		p.ConfirmationDepth = a.depth(p.Window)
	}
	if a.params, err = p.WithDefaults(); err == nil {
		s.warn(a.params)
	}
	return err
}

func (a *arena) newOrderer(dag mazzaroth.DAG) mazzaroth.Orderer {
	switch {
	case a.rule == ruleGHOSTDAG:
		return newGHOSTDAG(float64(a.params.PBPD))(dag)
	case a.params.Order == mazzaroth.OrderPaper:
		return mazzaroth.NewPaperOrderer(dag)
	}
	return mazzaroth.NewOrderer(dag, a.params.Window)
}

// counts reports whether a merged block added weight.
func (a *arena) counts(m mazzaroth.Merged) bool {
	if a.rule == ruleGHOSTDAG {
		return !m.Unpaid
	}
	return m.Depth <= a.params.Window || a.params.Order == mazzaroth.OrderPaper
}

// fight runs a trial with one dishonest miner.
func (a *arena) fight(ctx context.Context, s *setup, trial int, p plan, share float64) (fight, error) {
	sim := s.simulation(trial, a.blocks, a.params)
	sim.Delay, sim.FearedShare = a.timing.delay, mazzaroth.Share(a.feared*float64(mazzaroth.FullShare))
	var orderer mazzaroth.Orderer
	sim.NewOrderer = func(dag mazzaroth.DAG) mazzaroth.Orderer {
		orderer = a.newOrderer(dag)
		return orderer
	}
	honest, hashrate := sim.Miners, 0.0
	for _, m := range honest {
		hashrate += cmp.Or(m.Hashrate, 1)
	}
	sim.Miners = append(slices.Clip(honest), mazzaroth.SimMiner{
		Hashrate:    hashrate * share / (1 - share),
		NewStrategy: func() mazzaroth.Strategy { return newPlayer(p, &a.params, honest) },
	})
	result, err := sim.Run(ctx)
	if err != nil {
		return fight{}, err
	}
	counted, err := a.counted(orderer, result)
	if err != nil {
		return fight{}, err
	}
	best, err := orderer.Placement(result.Best)
	f := fight{threat: result.Threat, weightOnTop: result.WeightOnTop, ordered: float64(best.Size - 1), time: result.Blocks[a.blocks].Time}
	// The last blocks have had no time to be published and merged.
	for _, b := range result.Blocks[1 : a.blocks*4/5+1] {
		if f.paid += float64(b.Share); b.Miner == len(honest) {
			f.earned += float64(b.Share)
		} else if f.honest += b.Work.Float64(); counted[b.Hash] {
			f.counted += b.Work.Float64()
		}
	}
	f.wait = medianWait(result.Blocks[1:a.blocks/2], len(honest))
	return f, err
}

// counted returns the blocks that added weight to the best one.
func (a *arena) counted(orderer mazzaroth.Orderer, result *mazzaroth.SimResult) (map[hash]bool, error) {
	counted := make(map[hash]bool, len(result.Blocks))
	for link, err := range mazzaroth.Link(orderer, result.Best) {
		if err != nil {
			return nil, err
		}
		merged, err := orderer.MergeSet(link)
		if err != nil {
			return nil, err
		}
		counted[link] = true
		for _, m := range merged {
			counted[m.Block] = a.counts(m)
		}
	}
	return counted, nil
}

// medianWait is over the blocks of the first so many miners. It is infinite if half of
// them were never confirmed.
func medianWait(blocks []block, miners int) float64 {
	var waits []float64
	for _, b := range blocks {
		if b.Miner < miners && b.ConfirmedAt > 0 {
			waits = append(waits, b.ConfirmedAt-b.Time)
		} else if b.Miner < miners {
			waits = append(waits, math.Inf(1))
		}
	}
	if len(waits) == 0 {
		return math.Inf(1)
	}
	slices.Sort(waits)
	return waits[len(waits)/2]
}
