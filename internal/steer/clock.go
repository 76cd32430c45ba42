// Package steer holds a block's target within what a network's clock allows. It gauges
// the hashrate from the work and the times along a head chain, in integers.
//
// The gauge has its own time, which only moves forward, so no stretch of time counts
// twice however blocks are dated. That is what a time warp needs. It goes by work and
// not by the number of blocks, so cheap blocks cannot slow the others down.
package steer

import "github.com/holiman/uint256"

const (
	// pointBits is where the point stands in works and rates.
	pointBits = 64

	// gaugeSpan is about how many blocks the gauge covers.
	gaugeSpan = 512
	// easeSpan is in how many of the shortest block times blocks can get e times cheaper.
	// In that many blocks a private chain grows too deep to merge, at the default limits.
	easeSpan = 2048
	// leastSpanMillis is long beside the 10 s by which a block's time may be ahead.
	leastSpanMillis = 60_000
)

var (
	allOnes = uint256.Int{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}
	// mostRate is the hardest block in every millisecond. Nothing below overflows with it.
	mostRate = uint256.Int{3: 1}
)

// A Clock bounds the mean time between blocks.
type Clock struct {
	shortest, longest uint64      // milliseconds
	leastRate         uint256.Int // below it, even the easiest target is too hard
}

// NewClock returns a clock for 1 <= shortest <= longest <= 2^32 milliseconds, on a
// network with the given easiest target. All targets are above 2^128.
func NewClock(shortest, longest uint64, easiest *uint256.Int) *Clock {
	c := &Clock{shortest: shortest, longest: longest, leastRate: workOf(easiest)}
	c.leastRate.Div(&c.leastRate, uint256.NewInt(longest))
	return c
}

// A Gauge is what a head chain remembers. Its rates are in work per millisecond.
type Gauge struct {
	// Time is the latest so far, or 0 if no block has had one.
	Time uint64
	// Rate is the running mean of the hashrate.
	Rate uint256.Int
	// Held follows Rate up at once, but down only slowly, and only as time passes.
	Held uint256.Int
}

// Start returns a gauge for which a target gives the geometric mean of the two bounds.
func (c *Clock) Start(target *uint256.Int) Gauge {
	middle := uint256.NewInt(c.shortest)
	middle.Sqrt(middle.Mul(middle, uint256.NewInt(c.longest)))
	rate := workOf(target)
	rate.Div(&rate, middle)
	return Gauge{Rate: rate, Held: rate}
}

// A Step gathers what one block adds to its head's past: the head, and its merge set.
type Step struct {
	clock *Clock
	gauge Gauge

	dearest, work  uint256.Int
	blocks, latest uint64
	interval       uint64 // the block time that the head's target stands for
}

// Begin starts the step from a head's gauge.
func (c *Clock) Begin(g Gauge) Step {
	c.hold(&g)
	s := Step{clock: c, gauge: g, latest: g.Time}
	// A miner that dates its chain back makes its own blocks dear. Counted in full,
	// they would stand in for blocks that were never mined.
	_, s.dearest = c.works(&g)
	s.dearest.Add(&s.dearest, new(uint256.Int).Rsh(&s.dearest, 3))
	return s
}

// Add counts a block, the head first.
func (s *Step) Add(target *uint256.Int, time uint64) {
	work := workOf(target)
	if s.dearest.Lt(&work) {
		work = s.dearest
	}
	if s.blocks == 0 {
		var interval uint256.Int
		s.interval = min(max(interval.Div(&work, &s.gauge.Rate).Uint64(), s.clock.shortest), s.clock.longest)
		if !interval.IsUint64() {
			s.interval = s.clock.longest
		}
	}
	s.work.Add(&s.work, &work)
	s.blocks, s.latest = s.blocks+1, max(s.latest, time)
}

// End returns the new block's gauge.
func (s *Step) End() Gauge {
	g, span := s.gauge, max(gaugeSpan*s.interval, leastSpanMillis)
	var passed uint64
	if g.Time != 0 {
		// An outage says nothing of the hashrate after it, so one gap counts only so far.
		passed = min(s.latest-g.Time, span/4+2*s.blocks*s.interval)
	}
	g.Time = s.latest
	blend(&g.Rate, &s.work, span, passed)
	blend(&g.Held, new(uint256.Int), max(easeSpan*s.clock.shortest, leastSpanMillis), passed)
	s.clock.hold(&g)
	return g
}

// blend takes a rate to have held for span, and adds work that was done in passed.
func blend(rate, work *uint256.Int, span, passed uint64) {
	rate.Mul(rate, uint256.NewInt(span))
	rate.Div(rate.Add(rate, work), uint256.NewInt(span+passed))
}

// hold keeps leastRate <= Rate <= Held <= mostRate.
func (c *Clock) hold(g *Gauge) {
	clamp(&g.Rate, &c.leastRate, &mostRate)
	clamp(&g.Held, &g.Rate, &mostRate)
}

// works returns the least and the most work that a block may take.
func (c *Clock) works(g *Gauge) (least, most uint256.Int) {
	least.Mul(&g.Held, uint256.NewInt(c.shortest))
	if most.Mul(&g.Rate, uint256.NewInt(c.longest)); most.Lt(&least) {
		most = least
	}
	return least, most
}

// Bound moves a target into the range that keeps the block time within the clock's.
func (c *Clock) Bound(target *uint256.Int, g Gauge) {
	least, most := c.works(&g)
	hardest, easiest := targetOf(&most), targetOf(&least)
	clamp(target, &hardest, &easiest)
}

func clamp(n, least, most *uint256.Int) {
	if n.Lt(least) {
		n.Set(least)
	} else if most.Lt(n) {
		n.Set(most)
	}
}

// workOf keeps the fraction, which matters where a block takes few attempts.
func workOf(target *uint256.Int) (work uint256.Int) {
	work.Div(&allOnes, work.Rsh(target, pointBits))
	return work
}

func targetOf(work *uint256.Int) (target uint256.Int) {
	if work.BitLen() <= pointBits {
		return allOnes
	}
	target.Lsh(target.Div(&allOnes, work), pointBits)
	return target
}
