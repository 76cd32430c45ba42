package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/simulate/ghostdag"
)

// A rule is a way to order blocks: one of the library's, or GHOSTDAG.
type rule string

const ruleGHOSTDAG rule = "ghostdag"

func ruleFlag(set *flag.FlagSet, into *rule) {
	parse := oneOf(rule(mazzaroth.OrderDefault), rule(mazzaroth.OrderPaper), ruleGHOSTDAG)
	define(set, into, "rule", "", parse, "the ordering `rule`: default, paper or ghostdag")
}

// order returns what Params.Order has to be. GHOSTDAG weighs by work, as the default does.
func (r rule) order(p mazzaroth.Params) mazzaroth.OrderRule {
	if r == ruleGHOSTDAG {
		return mazzaroth.OrderDefault
	}
	return cmp.Or(mazzaroth.OrderRule(r), p.Order)
}

// newGHOSTDAG chooses k for a BPD as Kaspa does.
func newGHOSTDAG(bpd float64) func(mazzaroth.DAG) mazzaroth.Orderer {
	k := ghostdag.K(bpd)
	return func(dag mazzaroth.DAG) mazzaroth.Orderer { return ghostdag.New(dag, k) }
}

// initialWork is large enough for whole numbers of work to be fine.
const initialWork = 1 << 40

func roomFlag(set *flag.FlagSet, into *float64, byDefault string) {
	define(set, into, "room", "", number(1, 1e9), "how many `times` easier than at the start a block may get (default "+byDefault+")")
}

// withRoom sets the targets, unless an upgrade names one: that makes sense only beside
// the network's own.
func withRoom(p mazzaroth.Params, room, byDefault float64) (mazzaroth.Params, error) {
	var none mazzaroth.Target
	switch {
	case !slices.ContainsFunc(p.Upgrades, func(u mazzaroth.Upgrade) bool { return u.Target != none || u.EasiestTarget != none }):
		p.InitialTarget, p.EasiestTarget = mazzaroth.TargetFor(initialWork), mazzaroth.TargetFor(uint64(initialWork/cmp.Or(room, byDefault)))
	case room != 0:
		return p, fmt.Errorf("%w: -room does not go with upgrades that name targets", errUsage)
	}
	return p, nil
}

// timing is what the flags say of a clock.
type timing struct {
	bounds []float64 // the least and the most BPD
	delay  time.Duration
}

func (t *timing) flags(set *flag.FlagSet) {
	define(set, &t.bounds, "clock", "", parseBounds, "give the network a clock that holds BPD within `MIN,MAX`")
	define(set, &t.delay, "delay", "", parseDelay, "how long a network delay takes, as a `duration` (default 1s with -clock, or else what suits the clock in -params)")
}

func parseBounds(text string) ([]float64, error) {
	bounds, err := list(number(0.001, 10_000))(text)
	if err == nil && (len(bounds) != 2 || bounds[0] > bounds[1]) {
		err = errors.New("want MIN,MAX in blocks per network delay, with MIN at most MAX")
	}
	return bounds, err
}

func parseDelay(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(text); err == nil && d >= time.Millisecond && d <= 24*time.Hour {
		return d, nil
	}
	return 0, errors.New("want a duration from 1ms to 24h")
}

// settle returns the parameters with the clock and their defaults.
func (t *timing) settle(p mazzaroth.Params) (mazzaroth.Params, error) {
	if t.bounds == nil {
		return p.WithDefaults()
	}
	t.delay = cmp.Or(t.delay, time.Second)
	var millis [2]uint64
	for i, bpd := range t.bounds {
		exact := 1000 * t.delay.Seconds() / bpd
		if millis[i] = uint64(math.Round(exact)); math.Abs(float64(millis[i])/exact-1) > 0.02 {
			return p, fmt.Errorf("%w: a clock counts whole milliseconds, so -clock %g needs a longer -delay", errUsage, bpd)
		}
	}
	p.HeaderVersion, p.Clock = 2, mazzaroth.Clock{LongestMillis: millis[0], ShortestMillis: millis[1]}
	return p.WithDefaults()
}
