package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"math"
	"slices"
)

type attackExperiment struct {
	arena
	kinds  []kind
	plan   plan
	shares []float64
	trials int
}

type attackOutcome struct {
	Strategy string  `json:"strategy"`
	Share    float64 `json:"share"`
	// These four are of what the miner did, or could have done by publishing.
	DeepestReorg      uint64 `json:"deepest_reorg"`
	MedianReorg       uint64 `json:"median_reorg"`
	MostConfirmations uint64 `json:"most_confirmations"`
	ConfirmedUndone   int    `json:"confirmed_undone"` // in so many trials
	// MostWeightOnTop is what MostConfirmations would be, were only that counted.
	MostWeightOnTop uint64 `json:"most_weight_on_top"`
	// RewardRatio is its part of all trials' rewards, over Share.
	RewardRatio float64 `json:"reward_ratio"`
	// BPD counts the blocks that ended up in the order.
	BPD float64 `json:"bpd"`
	// WorkCounted is the part of the honest work that added weight.
	WorkCounted float64 `json:"work_counted"`
	// DelaysToConfirm is the median for an honest block, or null if half never were.
	DelaysToConfirm *float64 `json:"delays_to_confirm"`
}

// An attackReport has the fields of a single outcome at its top.
type attackReport struct {
	*attackOutcome
	Trials            int             `json:"trials"`
	ConfirmationDepth uint64          `json:"confirmation_depth"`
	Outcomes          []attackOutcome `json:"outcomes"`
}

func (e *attackExperiment) flags(set *flag.FlagSet) {
	define(set, &e.kinds, "strategy", "", parseKinds, fmt.Sprintf("all, or a `list` out of %v (default secret)", kindNames()))
	define(set, &e.plan, "plan", "", parsePlan, "a strategy as `text`, such as search finds, in place of -strategy")
	define(set, &e.shares, "share", "0.25", list(number(0.001, 0.999)), "the miner's part of the hashrate: a `number` or a list")
	define(set, &e.trials, "trials", "100", whole(1, maxTrials), "the `number` of trials")
	e.arena.flags(set)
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
	switch {
	case e.plan != nil && e.kinds != nil:
		return nil, fmt.Errorf("%w: give -strategy or -plan, not both", errUsage)
	case e.plan != nil:
		e.kinds = []kind{{e.plan.String(), e.plan}}
	case e.kinds == nil:
		e.kinds = kinds[:1]
	}
	if err := e.prepare(s); err != nil {
		return nil, err
	}
	s.expect(len(e.kinds)*len(e.shares)*e.trials, e.blocks)
	r := attackReport{Trials: e.trials, ConfirmationDepth: e.params.ConfirmationDepth}
	for _, k := range e.kinds {
		for _, share := range e.shares {
			trials, err := each(ctx, e.trials, func(ctx context.Context, trial int) (fight, error) {
				return e.fight(ctx, s, trial, k.plan, share)
			})
			if err != nil {
				return nil, err
			}
			r.Outcomes = append(r.Outcomes, sumUp(trials, k.name, share, e.params.ConfirmationDepth))
		}
	}
	if len(r.Outcomes) == 1 {
		r.attackOutcome = &r.Outcomes[0]
	}
	return r, nil
}

func sumUp(trials []fight, strategy string, share float64, confirmationDepth uint64) attackOutcome {
	o := attackOutcome{Strategy: strategy, Share: share}
	var sum fight
	for _, t := range trials {
		if o.MostConfirmations = max(o.MostConfirmations, t.threat.Confirmations); t.threat.Confirmations >= confirmationDepth {
			o.ConfirmedUndone++
		}
		o.MostWeightOnTop = max(o.MostWeightOnTop, t.weightOnTop)
		sum.counted, sum.honest = sum.counted+t.counted, sum.honest+t.honest
		sum.earned, sum.paid, sum.ordered, sum.time = sum.earned+t.earned, sum.paid+t.paid, sum.ordered+t.ordered, sum.time+t.time
	}
	slices.SortFunc(trials, func(a, b fight) int { return cmp.Compare(a.threat.Depth, b.threat.Depth) })
	o.MedianReorg, o.DeepestReorg = trials[len(trials)/2].threat.Depth, trials[len(trials)-1].threat.Depth
	o.RewardRatio, o.BPD = sum.earned/max(sum.paid, 1)/share, sum.ordered/sum.time
	o.WorkCounted = sum.counted / max(sum.honest, 1)
	slices.SortFunc(trials, func(a, b fight) int { return cmp.Compare(a.wait, b.wait) })
	if wait := trials[len(trials)/2].wait; !math.IsInf(wait, 1) {
		o.DelaysToConfirm = &wait
	}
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
