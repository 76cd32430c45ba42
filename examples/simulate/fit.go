package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/mazzaroth-go/mazzaroth"
)

type fitExperiment struct {
	bpds           []uint64
	blocks, trials int
}

// A fitReport is a part of Params, so -params and a config can take it as it is.
type fitReport struct {
	Curve mazzaroth.Curve `json:"curve"`
}

func (e *fitExperiment) flags(set *flag.FlagSet) {
	define(set, &e.bpds, "bpd", "1,2,3,5,8,10,14,17,24,32,48", list(whole[uint64](1, 1024)), "the `list` of BPDs to measure")
	define(set, &e.blocks, "blocks", "10000", whole(1, maxBlocks), "the `number` of blocks in a trial")
	define(set, &e.trials, "trials", "40", whole(1, maxTrials), "the `number` of trials at each BPD")
}

func (e *fitExperiment) run(ctx context.Context, s *setup) (report, error) {
	bpds := slices.Compact(slices.Sorted(slices.Values(e.bpds)))
	s.warn(s.params)
	s.expect(len(bpds)*e.trials, e.blocks)
	// The window follows from the curve, so the fit is made without one.
	params := s.params
	params.Order, params.Difficulty = mazzaroth.OrderPaper, mazzaroth.DifficultyFixed
	var r fitReport
	for _, bpd := range bpds {
		means, err := each(ctx, e.trials, func(ctx context.Context, trial int) (float64, error) {
			sim := s.simulation(trial, e.blocks, params)
			sim.BPD = float64(bpd)
			result, err := sim.Run(ctx)
			if err != nil {
				return 0, err
			}
			// Distances are short while the DAG is young.
			return meanDistance(result.Blocks[1+e.blocks/10:]), nil
		})
		if err != nil {
			return nil, err
		}
		r.Curve = append(r.Curve, mazzaroth.CurvePoint{BPD: bpd, MilliDistance: uint64(math.Round(1000 * stat.Mean(means, nil)))})
	}
	if _, err := (mazzaroth.Params{Curve: r.Curve}).WithDefaults(); err != nil {
		return nil, fmt.Errorf("the measurements make no curve; try more blocks, or BPDs further apart: %w", err)
	}
	return r, nil
}

func (r fitReport) table(w io.Writer) {
	row(w, "BPD|mean distance")
	for _, p := range r.Curve {
		row(w, "%d|%.3f", p.BPD, float64(p.MilliDistance)/1000)
	}
}

func (r fitReport) draw(file string) error {
	c := chart{title: "The table f", x: "BPD", y: "mean distance"}
	for _, p := range r.Curve {
		c.add("", float64(p.BPD), float64(p.MilliDistance)/1000)
	}
	return save(file, c)
}
