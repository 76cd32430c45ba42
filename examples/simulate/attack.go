package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

type attackExperiment struct {
	kinds          []kind
	shares         []float64
	trials, blocks int
	room           float64
	rule           mazzaroth.OrderRule
	controller     mazzaroth.DifficultyRule
}

type attackOutcome struct {
	Strategy string  `json:"strategy"`
	Share    float64 `json:"share"`
	// These four are of what the miner did, or could have done by publishing.
	DeepestReorg      uint64 `json:"deepest_reorg"`
	MedianReorg       uint64 `json:"median_reorg"`
	MostConfirmations uint64 `json:"most_confirmations"`
	ConfirmedUndone   int    `json:"confirmed_undone"` // in so many trials
	// RewardRatio is its part of all trials' rewards, over Share.
	RewardRatio float64 `json:"reward_ratio"`
	// BPD counts the blocks that ended up in the order.
	BPD float64 `json:"bpd"`
}

// An attackReport has the fields of a single outcome at its top.
type attackReport struct {
	*attackOutcome
	Trials            int             `json:"trials"`
	ConfirmationDepth uint64          `json:"confirmation_depth"`
	Outcomes          []attackOutcome `json:"outcomes"`
}

type attackTrial struct {
	threat                mazzaroth.SimReorg
	earned, paid, ordered float64
	time                  float64
}

func (e *attackExperiment) flags(set *flag.FlagSet) {
	define(set, &e.kinds, "strategy", "secret", parseKinds, fmt.Sprintf("all, or a `list` out of %v", kindNames()))
	define(set, &e.shares, "share", "0.25", list(number(0.001, 0.999)), "the miner's part of the hashrate: a `number` or a list")
	define(set, &e.trials, "trials", "100", whole(1, maxTrials), "the `number` of trials")
	define(set, &e.blocks, "blocks", "1500", whole(10, maxBlocks), "the `number` of blocks in a trial")
	roomFlag(set, &e.room, "4")
	ruleFlag(set, &e.rule)
	define(set, &e.controller, "controller", "", parseController, "the difficulty `rule`: default, paper, or fixed (as it is with -rule paper)")
}

func kindNames() (names []string) {
	for _, k := range kinds {
		names = append(names, k.name)
	}
	return names
}

func parseKinds(text string) ([]kind, error) {
	if text == "all" {
		return kinds, nil
	}
	return list(func(name string) (kind, error) {
		if i := slices.Index(kindNames(), name); i >= 0 {
			return kinds[i], nil
		}
		return kind{}, fmt.Errorf("want all, or a list out of %v", kindNames())
	})(text)
}

func (e *attackExperiment) run(ctx context.Context, s *setup) (report, error) {
	params := withRoom(s.params, e.room)
	params.Order, params.Difficulty = cmp.Or(e.rule, params.Order), cmp.Or(e.controller, params.Difficulty)
	if params.Order == mazzaroth.OrderPaper {
		params.Difficulty = cmp.Or(params.Difficulty, mazzaroth.DifficultyFixed)
	}
	params, err := params.WithDefaults()
	if err != nil {
		return nil, err
	}
	s.expect(len(e.kinds)*len(e.shares)*e.trials, e.blocks)
	r := attackReport{Trials: e.trials, ConfirmationDepth: params.ConfirmationDepth}
	for _, k := range e.kinds {
		for _, share := range e.shares {
			trials, err := each(ctx, e.trials, func(ctx context.Context, trial int) (attackTrial, error) {
				return attack(ctx, s.simulation(trial, e.blocks, params), k, share)
			})
			if err != nil {
				return nil, err
			}
			r.Outcomes = append(r.Outcomes, sumUp(trials, k.name, share, params.ConfirmationDepth))
		}
	}
	if len(r.Outcomes) == 1 {
		r.attackOutcome = &r.Outcomes[0]
	}
	return r, nil
}

// attack adds a dishonest miner to a simulation, and runs it.
func attack(ctx context.Context, sim mazzaroth.Simulation, k kind, share float64) (attackTrial, error) {
	honest, hashrate := sim.Miners, 0.0
	for _, m := range honest {
		hashrate += cmp.Or(m.Hashrate, 1)
	}
	sim.Miners = append(slices.Clip(honest), mazzaroth.SimMiner{
		Hashrate:    hashrate * share / (1 - share),
		NewStrategy: func() mazzaroth.Strategy { return k.make(sim.Params, honest) },
	})
	result, err := sim.Run(ctx)
	if err != nil {
		return attackTrial{}, err
	}
	trial := attackTrial{threat: result.Threat, time: result.Blocks[sim.Blocks].Time}
	for i, b := range result.Blocks {
		if b.Hash == result.Best {
			trial.ordered = float64(b.Size - 1)
		}
		// The last blocks have had no time to be published and merged.
		if i > sim.Blocks*4/5 {
			continue
		}
		if trial.paid += float64(b.Share); b.Miner == len(honest) {
			trial.earned += float64(b.Share)
		}
	}
	return trial, nil
}

func sumUp(trials []attackTrial, strategy string, share float64, confirmationDepth uint64) attackOutcome {
	o := attackOutcome{Strategy: strategy, Share: share}
	var sum attackTrial
	for _, t := range trials {
		if o.MostConfirmations = max(o.MostConfirmations, t.threat.Confirmations); t.threat.Confirmations >= confirmationDepth {
			o.ConfirmedUndone++
		}
		sum.earned, sum.paid, sum.ordered, sum.time = sum.earned+t.earned, sum.paid+t.paid, sum.ordered+t.ordered, sum.time+t.time
	}
	slices.SortFunc(trials, func(a, b attackTrial) int { return cmp.Compare(a.threat.Depth, b.threat.Depth) })
	o.MedianReorg, o.DeepestReorg = trials[len(trials)/2].threat.Depth, trials[len(trials)-1].threat.Depth
	o.RewardRatio, o.BPD = sum.earned/max(sum.paid, 1)/share, sum.ordered/sum.time
	return o
}

func (r attackReport) table(w io.Writer) {
	row(w, "strategy|share|median reorg|deepest reorg|most confirmations undone|trials with %d or more|reward ratio|BPD", r.ConfirmationDepth)
	for _, o := range r.Outcomes {
		row(w, "%s|%g|%d|%d|%d|%d of %d|%.3f|%.2f", o.Strategy, o.Share, o.MedianReorg, o.DeepestReorg,
			o.MostConfirmations, o.ConfirmedUndone, r.Trials, o.RewardRatio, o.BPD)
	}
}

func (r attackReport) draw(file string) error {
	c := chart{
		title: fmt.Sprintf("Most confirmations undone in %d trials", r.Trials), x: "share of the hashrate (%)", y: "confirmations",
		level: float64(r.ConfirmationDepth), levelName: "confirmed", logY: true,
	}
	for _, o := range r.Outcomes {
		c.add(o.Strategy, 100*o.Share, float64(o.MostConfirmations))
	}
	return save(file, c)
}
