package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"
)

// An aim is the harm that a search looks for.
type aim string

const (
	aimUndo   aim = "undo"
	aimWeight aim = "weight"
	aimReward aim = "reward"
	aimSlow   aim = "slow"
	aimFast   aim = "fast"
)

// figure returns what the aim is about, for one trial.
func (a aim) figure(f fight, share float64) float64 {
	switch a {
	case aimUndo:
		return float64(f.threat.Confirmations)
	case aimWeight:
		return float64(f.weightOnTop)
	case aimReward:
		return f.earned / max(f.paid, 1) / share
	}
	return f.ordered / f.time
}

// sign is -1 if a lower figure does more harm.
func (a aim) sign() float64 {
	if a == aimSlow {
		return -1
	}
	return 1
}

// rank sorts plans, the best first. Each is marked down by what luck could explain, so
// that a newcomer does not push out a plan that has done as well for longer.
func (a aim) rank(all []*candidate) {
	oldest := slices.MaxFunc(all, func(x, y *candidate) int { return cmp.Compare(len(x.figures), len(y.figures)) })
	usual := stat.PopStdDev(oldest.figures, nil)
	for _, c := range all {
		if c.merit = math.Inf(-1); len(c.figures) == 0 {
			continue
		}
		mean, spread := stat.PopMeanStdDev(c.figures, nil)
		if a == aimUndo || a == aimWeight {
			mean += spread // One deep reorg is enough.
		}
		c.merit = a.sign()*mean - max(spread, usual)/math.Sqrt(float64(len(c.figures)))
	}
	slices.SortStableFunc(all, func(x, y *candidate) int { return cmp.Compare(y.merit, x.merit) })
}

const (
	// A round tries the best plans again, and some new ones, each in a few trials.
	bestPlans  = 6
	newPlans   = 12
	planTrials = 2
	// keptPlans is how many a search remembers.
	keptPlans = 48
)

type searchExperiment struct {
	arena
	share  float64
	trials int
	aim    aim
	blind  bool

	setup  *setup
	seeds  int // used so far
	report searchReport
}

type candidate struct {
	plan    plan
	figures []float64
	merit   float64
}

type searchReport struct {
	Aim               aim     `json:"aim"`
	Share             float64 `json:"share"`
	Trials            int     `json:"trials"`
	Plans             int     `json:"plans"` // different ones
	ConfirmationDepth uint64  `json:"confirmation_depth"`
	// These four are over all trials, of any plan.
	DeepestReorg      uint64 `json:"deepest_reorg"`
	MostConfirmations uint64 `json:"most_confirmations"`
	ConfirmedUndone   int    `json:"confirmed_undone"`
	MostWeightOnTop   uint64 `json:"most_weight_on_top"`
	// Record is the single trial that did the most harm.
	Record record `json:"record"`
	// Winner is the plan that did best over its trials. It is measured on further ones,
	// which had no part in choosing it. RewardRatio and BPD repeat its figures.
	Winner       attackOutcome `json:"winner"`
	WinnerSeed   uint64        `json:"winner_seed"`
	WinnerTrials int           `json:"winner_trials"`
	RewardRatio  float64       `json:"reward_ratio"`
	BPD          float64       `json:"bpd"`

	done   int
	ascent chart
}

type record struct {
	Plan   string  `json:"plan"`
	Seed   uint64  `json:"seed"`
	Figure float64 `json:"figure"`
}

func (e *searchExperiment) flags(set *flag.FlagSet) {
	define(set, &e.share, "share", "0.33", number(0.001, 0.999), "the miner's part of the hashrate, as a `number`")
	define(set, &e.trials, "trials", "2000", whole(1, maxTrials), "the `number` of trials in all")
	define(set, &e.aim, "aim", string(aimUndo), oneOf(aimUndo, aimWeight, aimReward, aimSlow, aimFast),
		"the `harm` to look for: undo (a high score), weight (much weight on top), reward, slow or fast")
	set.BoolVar(&e.blind, "blind", false, "start from random plans alone, without the strategies that attack has")
	e.arena.flags(set)
}

func (e *searchExperiment) run(ctx context.Context, s *setup) (report, error) {
	if err := e.prepare(s); err != nil {
		return nil, err
	}
	s.expect(e.trials, e.blocks)
	r := &e.report
	e.setup, *r = s, searchReport{Aim: e.aim, Share: e.share, Trials: e.trials, ConfirmationDepth: e.params.ConfirmationDepth}
	r.WinnerTrials = max(1, e.trials/4)
	winner, err := e.evolve(ctx, e.trials-r.WinnerTrials)
	if err != nil {
		return nil, err
	}
	r.WinnerSeed = s.seed + uint64(e.seeds)
	fights, err := e.try(ctx, []*candidate{winner}, r.WinnerTrials, e.trials)
	if err != nil {
		return nil, err
	}
	r.Winner = sumUp(fights, winner.plan.String(), e.share, r.ConfirmationDepth)
	r.RewardRatio, r.BPD = r.Winner.RewardRatio, r.Winner.BPD
	return r, nil
}

// evolve spends so many trials, and returns the best plan. Every round has new seeds, so
// no plan can be fitted to one run of luck.
func (e *searchExperiment) evolve(ctx context.Context, trials int) (*candidate, error) {
	b := breeder{random: rand.New(rand.NewPCG(e.setup.seed, 2)), blocks: e.blocks, timed: e.timed()}
	known := map[string]bool{}
	var kept, round []*candidate
	enter := func(p plan) {
		if text := p.String(); !known[text] {
			c := &candidate{plan: p}
			known[text], kept, round = true, append(kept, c), append(round, c)
		}
	}
	// The first round is the very trials of attack -strategy all, so a search can only
	// do better than that.
	seeds := max(planTrials, e.trials/100)
	for _, k := range kinds {
		if e.blind {
			seeds = planTrials
			enter(b.fresh())
		} else {
			enter(k.plan)
		}
	}
	for ; e.report.done < trials; seeds = planTrials {
		if _, err := e.try(ctx, round, seeds, trials); err != nil {
			return nil, err
		}
		e.aim.rank(kept)
		kept = kept[:min(len(kept), keptPlans)]
		best := slices.Clone(kept[:min(len(kept), bestPlans)])
		if round = slices.Clone(best); e.report.done > trials*7/8 {
			continue // The last rounds only tell the best apart.
		}
		for range newPlans {
			if b.oneIn(4) {
				enter(b.fresh())
			} else {
				enter(b.vary(best[b.random.IntN(len(best))].plan, kept[b.random.IntN(len(kept))].plan))
			}
		}
	}
	return kept[0], nil
}

// timed reports whether the network has a clock, or will have.
func (e *searchExperiment) timed() bool {
	last, err := e.params.Rules(len(e.params.Upgrades))
	return err == nil && last.Clock.LongestMillis > 0
}

// try runs each plan on the next so many seeds, or until the search has had limit trials.
func (e *searchExperiment) try(ctx context.Context, round []*candidate, seeds, limit int) ([]fight, error) {
	first := e.seeds
	e.seeds += seeds
	fights, err := each(ctx, min(len(round)*seeds, limit-e.report.done), func(ctx context.Context, i int) (fight, error) {
		return e.fight(ctx, e.setup, first+i/len(round), round[i%len(round)].plan, e.share)
	})
	if err != nil {
		return nil, err
	}
	for i, f := range fights {
		c, figure := round[i%len(round)], e.aim.figure(f, e.share)
		if c.figures = append(c.figures, figure); len(c.figures) == 1 {
			e.report.Plans++
		}
		e.report.note(f, record{c.plan.String(), e.setup.seed + uint64(first+i/len(round)), figure})
	}
	return fights, nil
}

func (r *searchReport) note(f fight, trial record) {
	r.DeepestReorg, r.MostWeightOnTop = max(r.DeepestReorg, f.threat.Depth), max(r.MostWeightOnTop, f.weightOnTop)
	if r.MostConfirmations = max(r.MostConfirmations, f.threat.Confirmations); f.threat.Confirmations >= r.ConfirmationDepth {
		r.ConfirmedUndone++
	}
	r.done++
	broken := r.done == 1 || r.Aim.sign()*(trial.Figure-r.Record.Figure) > 0
	if broken {
		r.Record = trial
	}
	if broken || r.done == r.Trials {
		r.ascent.add("", float64(r.done), r.Record.Figure)
	}
}

func (r *searchReport) table(w io.Writer) {
	row(w, "of|trials|most confirmations undone|trials with %d or more|most weight on top|reward ratio|BPD", r.ConfirmationDepth)
	row(w, "all %d plans|%d|%d|%d|%d|-|-", r.Plans, r.Trials, r.MostConfirmations, r.ConfirmedUndone, r.MostWeightOnTop)
	o := r.Winner
	row(w, "the winner|%d|%d|%d|%d|%.3f|%.2f", r.WinnerTrials, o.MostConfirmations, o.ConfirmedUndone, o.MostWeightOnTop, o.RewardRatio, o.BPD)
	fmt.Fprintf(w, "\nTo replay, give attack the same rules and network, and:\n")
	fmt.Fprintf(w, "the winner:   -share %g -plan %s -seed %d -trials %d\n", r.Share, o.Strategy, r.WinnerSeed, r.WinnerTrials)
	fmt.Fprintf(w, "the record:   -share %g -plan %s -seed %d -trials 1\n", r.Share, r.Record.Plan, r.Record.Seed)
}

func (r *searchReport) draw(file string) error {
	c := r.ascent
	c.title, c.x = "The record so far", "trials"
	c.y = map[aim]string{aimUndo: "confirmations undone", aimWeight: "weight on top", aimReward: "reward ratio", aimSlow: "BPD", aimFast: "BPD"}[r.Aim]
	return save(file, c)
}
