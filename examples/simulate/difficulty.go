package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	// span is how many blocks of each trial a reading of BPD covers.
	span      = 200
	tolerance = 0.25
)

type difficultyExperiment struct {
	steps                  []float64
	delayStep, start, room float64
	pbpd, epoch            uint64
	blocks, trials         int
	controller             mazzaroth.DifficultyRule
	timing                 timing
}

type difficultyOutcome struct {
	Step float64 `json:"step"`
	// BPDBefore and BPDAfter are over the second half of each half of the run.
	BPDBefore float64 `json:"bpd_before"`
	BPDAfter  float64 `json:"bpd_after"`
	// SettledAfter counts blocks from the step, and RecoveredAfter from the start,
	// until BPD is within 25% of PBPD. They are null if it does not get there.
	SettledAfter   *int `json:"settled_after"`
	RecoveredAfter *int `json:"recovered_after"`

	// clock holds the network delays passed at each block, as a mean over the trials.
	clock []float64
}

// A difficultyReport has the fields of a single outcome at its top.
type difficultyReport struct {
	*difficultyOutcome
	PBPD     uint64              `json:"pbpd"`
	Outcomes []difficultyOutcome `json:"outcomes"`
}

var parseController = oneOf(mazzaroth.DifficultyDefault, mazzaroth.DifficultyPaper, mazzaroth.DifficultyFixed)

func (e *difficultyExperiment) flags(set *flag.FlagSet) {
	factor := number(1e-3, 1e3)
	define(set, &e.steps, "step", "1", list(factor), "multiply the hashrate in mid-run by this `number`, or by each of a list")
	define(set, &e.delayStep, "delay-step", "1", factor, "multiply the delay in mid-run by this `number`")
	define(set, &e.start, "start", "1", factor, "start from a target so many `times` too easy")
	define(set, &e.pbpd, "pbpd", "", whole[uint64](1, 1024), "the `BPD` to aim for (default 5)")
	define(set, &e.epoch, "epoch", "", whole[uint64](1, 1<<30), "the `blocks` between changes of the long target (default 1209600)")
	define(set, &e.blocks, "blocks", "", whole(20*span, maxBlocks), "the `number` of blocks in a trial (default 10000, or 60000 with -start above 10)")
	define(set, &e.trials, "trials", "", whole(1, 1000), "the `number` of trials that a reading is the mean of (default 20, or 2 with -start above 10)")
	define(set, &e.controller, "controller", "", parseController, "the difficulty `rule`: default, paper or fixed")
	roomFlag(set, &e.room, "1000000, or 1 with -controller paper")
	e.timing.flags(set)
}

func (e *difficultyExperiment) run(ctx context.Context, s *setup) (report, error) {
	params := s.params
	params.Difficulty, params.PBPD = cmp.Or(e.controller, params.Difficulty), cmp.Or(e.pbpd, params.PBPD)
	params.Epoch = cmp.Or(e.epoch, params.Epoch)
	room := 1e6
	if params.Difficulty == mazzaroth.DifficultyPaper {
		room = 1 // A block with one parent leaps to the long target, so that must be near.
	}
	params, err := withRoom(params, e.room, room)
	if err == nil {
		params, err = e.timing.settle(params)
	}
	if err != nil {
		return nil, err
	}
	asked := params
	if e.room == 0 && len(params.Upgrades) == 0 {
		asked.EasiestTarget = asked.InitialTarget // The wide room is this command's doing.
	}
	s.warn(asked)
	if e.start > 10 {
		// It takes long to recover, and thousands of tips make that slow to simulate.
		e.blocks, e.trials = cmp.Or(e.blocks, 60_000), cmp.Or(e.trials, 2)
	}
	e.blocks, e.trials = cmp.Or(e.blocks, 10_000), cmp.Or(e.trials, 20)
	s.expect(len(e.steps)*e.trials, e.blocks)
	r, half := difficultyReport{PBPD: params.PBPD}, e.blocks/2
	for _, step := range e.steps {
		clocks, err := each(ctx, e.trials, func(ctx context.Context, trial int) ([]float64, error) {
			return e.clock(ctx, s.simulation(trial, e.blocks, params), step)
		})
		if err != nil {
			return nil, err
		}
		o := difficultyOutcome{Step: step, clock: make([]float64, e.blocks+1)}
		for _, clock := range clocks {
			floats.AddScaled(o.clock, 1/float64(e.trials), clock)
		}
		o.BPDBefore, o.BPDAfter = o.bpd(half/2, half), o.bpd(half+half/2, e.blocks)
		o.RecoveredAfter, o.SettledAfter = o.settle(0, half, float64(r.PBPD)), o.settle(half, e.blocks, float64(r.PBPD))
		r.Outcomes = append(r.Outcomes, o)
	}
	if len(r.Outcomes) == 1 {
		r.difficultyOutcome = &r.Outcomes[0]
	}
	return r, nil
}

// clock runs a trial, and returns the network delays passed at each block.
func (e *difficultyExperiment) clock(ctx context.Context, sim mazzaroth.Simulation, step float64) ([]float64, error) {
	sim.BPD, sim.Delay = float64(sim.Params.PBPD)*e.start, e.timing.delay
	sim.Phases = []mazzaroth.SimPhase{{After: e.blocks / 2, Hashrate: step, Delay: e.delayStep}}
	result, err := sim.Run(ctx)
	if err != nil {
		return nil, err
	}
	clock, stepTime := make([]float64, len(result.Blocks)), result.Blocks[e.blocks/2].Time
	for i, b := range result.Blocks {
		clock[i] = min(b.Time, stepTime) + max(b.Time-stepTime, 0)/e.delayStep
	}
	return clock, nil
}

func (o *difficultyOutcome) bpd(from, to int) float64 {
	return float64(to-from) / (o.clock[to] - o.clock[from])
}

// settle returns how many blocks pass until a reading is within the tolerance, and
// those of the next five spans are too. Swinging through the aim does not count.
func (o *difficultyOutcome) settle(from, to int, pbpd float64) *int {
	const hold = 5 * span
	for start, at := from, from; at+span <= to; at++ {
		if math.Abs(o.bpd(at, at+span)/pbpd-1) > tolerance {
			start = at + 1
		} else if at-start == hold {
			if start == from {
				return new(0)
			}
			return new(start - from + span/2) // A reading stands for its middle.
		}
	}
	return nil
}

func (r difficultyReport) table(w io.Writer) {
	text := func(blocks *int) string {
		if blocks == nil {
			return "never"
		}
		return fmt.Sprint(*blocks)
	}
	row(w, "PBPD|step|recovered after|BPD before|settled after|BPD after")
	for _, o := range r.Outcomes {
		row(w, "%d|%g|%s|%.2f|%s|%.2f", r.PBPD, o.Step, text(o.RecoveredAfter), o.BPDBefore, text(o.SettledAfter), o.BPDAfter)
	}
}

func (r difficultyReport) draw(file string) error {
	c := chart{
		title: fmt.Sprintf("BPD, each reading over %d blocks", span), x: "blocks mined", y: "BPD", logY: true,
		level: float64(r.PBPD), levelName: "PBPD",
	}
	for _, o := range r.Outcomes {
		name := fmt.Sprintf("hashrate × %g in mid-run", o.Step)
		if o.Step == 1 {
			name = "steady hashrate"
		}
		for at := 0; at+span < len(o.clock); at += max(span/4, len(o.clock)/2000) {
			c.add(name, float64(at+span/2), o.bpd(at, at+span))
		}
	}
	return save(file, c)
}
