package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"math"

	"github.com/mazzaroth-go/mazzaroth"
)

// authorDistance is the mean distance at BPD 1 to 17 in tick mode, as Haohan Li
// published it in github.com/mazzarothnet/mazzaroth, distance_real_tips/tm.json.
var authorDistance = map[float64]float64{
	1: 1.87, 2: 3.50, 3: 6.08, 4: 8.62, 5: 11.82, 6: 14.77, 7: 18.40, 8: 24.22, 9: 27.67,
	10: 30.24, 11: 42.67, 12: 43.38, 13: 50.42, 14: 49.87, 15: 60.58, 16: 59.62, 17: 64.78,
}

type distanceExperiment struct {
	bpds   []float64
	blocks int
	ticks  bool
	sweep  bool
	rule   rule
}

type distancePoint struct {
	BPD            float64 `json:"bpd"`
	MeanDistance   float64 `json:"mean_distance"`
	AuthorDistance float64 `json:"author_distance,omitempty"`
	// The lag is the largest size of a tip, minus that of the block on which all
	// tips agree. In a split it grows without end.
	MeanLag    float64 `json:"mean_lag"`
	LargestLag uint64  `json:"largest_lag"`
}

// A distanceReport has the fields of a single point at its top.
type distanceReport struct {
	*distancePoint
	Points []distancePoint `json:"points"`
}

func (e *distanceExperiment) flags(set *flag.FlagSet) {
	define(set, &e.bpds, "bpd", "", list(number(0.01, 1024)), "blocks per network delay: a `number` or a list (default 5)")
	define(set, &e.blocks, "blocks", "100000", whole(1, maxBlocks), "the `number` of blocks to mine")
	set.BoolVar(&e.ticks, "ticks", false, "mine one block a tick, as the paper did, in place of a Poisson process")
	set.BoolVar(&e.sweep, "sweep", false, "run every BPD from 1 to 17, then 20 to 32 in steps of 4")
	ruleFlag(set, &e.rule)
}

func (e *distanceExperiment) run(ctx context.Context, s *setup) (report, error) {
	switch {
	case e.sweep && e.bpds != nil:
		return nil, fmt.Errorf("%w: give -sweep or -bpd, not both", errUsage)
	case e.sweep:
		e.bpds = []float64{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 20, 24, 28, 32}
	case e.bpds == nil:
		e.bpds = []float64{5}
	}
	s.warn(s.params)
	s.expect(len(e.bpds), e.blocks)
	points, err := each(ctx, len(e.bpds), func(ctx context.Context, i int) (distancePoint, error) {
		return e.measure(ctx, s, e.bpds[i])
	})
	r := distanceReport{Points: points}
	if len(points) == 1 {
		r.distancePoint = &points[0]
	}
	return r, err
}

func (e *distanceExperiment) measure(ctx context.Context, s *setup, bpd float64) (distancePoint, error) {
	params := s.params
	params.Order, params.Difficulty = e.rule.order(params), mazzaroth.DifficultyFixed
	params.PBPD = cmp.Or(params.PBPD, uint64(math.Ceil(bpd))) // The window follows it.
	sim := s.simulation(0, e.blocks, params)
	sim.BPD, sim.Ticks = bpd, e.ticks
	if e.rule == ruleGHOSTDAG {
		sim.NewOrderer = newGHOSTDAG(bpd)
	}
	result, err := sim.Run(ctx)
	if err != nil {
		return distancePoint{}, err
	}
	point := distancePoint{BPD: bpd, MeanDistance: meanDistance(result.Blocks[1:])}
	if e.ticks {
		point.AuthorDistance = authorDistance[bpd]
	}
	point.MeanLag, point.LargestLag = lags(result.Blocks)
	return point, nil
}

func meanDistance(blocks []mazzaroth.SimBlock) float64 {
	var sum float64
	for i := range blocks {
		sum += float64(blocks[i].Distance)
	}
	return sum / float64(len(blocks))
}

// lags measures the lag of the whole DAG at some 2,000 moments of its growth.
func lags(blocks []mazzaroth.SimBlock) (mean float64, largest uint64) {
	byHash := make(map[mazzaroth.Hash]*mazzaroth.SimBlock, len(blocks))
	tips := make(map[mazzaroth.Hash]*mazzaroth.SimBlock)
	var sum, samples float64
	for i := range blocks {
		b := &blocks[i]
		for _, parent := range b.Parents {
			delete(tips, parent)
		}
		if byHash[b.Hash], tips[b.Hash] = b, b; i%(1+len(blocks)/2000) != 0 {
			continue
		}
		agreed, top := b, b.Size
		for _, other := range tips {
			for top = max(top, other.Size); agreed != other; {
				if agreed.Size < other.Size {
					agreed, other = other, agreed
				}
				agreed = byHash[agreed.Head]
			}
		}
		sum, samples, largest = sum+float64(top-agreed.Size), samples+1, max(largest, top-agreed.Size)
	}
	return sum / samples, largest
}

func (r distanceReport) table(w io.Writer) {
	row(w, "BPD|mean distance|the author's|mean lag|largest lag")
	for _, p := range r.Points {
		author := "-"
		if p.AuthorDistance > 0 {
			author = fmt.Sprintf("%.2f", p.AuthorDistance)
		}
		row(w, "%g|%.2f|%s|%.1f|%d", p.BPD, p.MeanDistance, author, p.MeanLag, p.LargestLag)
	}
}

func (r distanceReport) draw(file string) error {
	distance := chart{title: "Distance (the paper's figure 2)", x: "BPD", y: "mean distance"}
	lag := chart{title: "Lag of agree(tips) (the paper's figure 3)", x: "BPD", y: "largest tip's size − size of agree(tips)"}
	for _, p := range r.Points {
		if distance.add("this simulator", p.BPD, p.MeanDistance); p.AuthorDistance > 0 {
			distance.add("the author's series", p.BPD, p.AuthorDistance)
		}
		lag.add("mean", p.BPD, p.MeanLag)
		lag.add("largest", p.BPD, float64(p.LargestLag))
	}
	return save(file, distance, lag)
}
