package mazzaroth

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/steer"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// A DifficultyController sets each block's target from the shape of its past, and on a
// network with a [Params.Clock] from the times in it. It never sees the block's own time.
// [NewController] makes the built-in one; [TestDifficultyController] checks yours.
type DifficultyController interface {
	// Next returns the difficulty of a new block. It must be a pure function of
	// its input, which it must not change or keep: what it wants to remember
	// goes in the returned state. The target must be above 2^128 and at most
	// [Params.EasiestTarget]. An error is a fault of this node. The caller owns
	// the result, and engines that share a controller call it at the same time.
	Next(in DifficultyInput) (Difficulty, error)
}

// Difficulty is a controller's answer, which the block's header carries.
type Difficulty struct {
	Target Target
	// State is up to 255 bytes for the blocks that have this one as their head.
	State []byte
}

// DifficultyInput describes a new block to a [DifficultyController].
type DifficultyInput struct {
	// Size and Distance are the new block's own.
	Size, Distance uint64
	// Era is that of the new block; see [Params.Era].
	Era int
	// State is that of its head. It is empty if the head is genesis, or is from before an
	// [Upgrade.Target]. After any other upgrade, it is the earlier era's.
	State []byte
	// Parents are its parents, the head first.
	Parents []DifficultySample
	// Added is the head and then the merge set, in order. Along a head chain,
	// every block of the past is added exactly once.
	Added []DifficultySample
}

// A DifficultySample is what a controller sees of an earlier block.
type DifficultySample struct {
	Target   Target
	Distance uint64
	// Depth is its [Merged.Depth], for a merged block in Added. Otherwise it is 0.
	Depth uint64
	// Time is the one in its header, in Unix milliseconds. It is 0 for genesis, and
	// for any block under rules without a clock.
	Time uint64
}

const (
	// meanSpan is about how many blocks the running means cover.
	meanSpan     = 1 << meanSpanBits
	meanSpanBits = 8

	// maxSwing bounds the default controller's ratio, either way.
	maxSwing = 4

	// standInBits is the precision of the ratio of two works.
	standInBits = 16

	// A state is the means alone. With a clock, it is a version, the means and the gauge.
	meansBytes        = 3*32 + 2*8
	timedStateBytes   = 1 + meansBytes + 8 + 2*32
	timedStateVersion = 2
)

type controller struct {
	rule             DifficultyRule
	curve            Curve
	pbpd             uint64
	epoch, slack     uint64
	distanceCap      uint64
	milliPerUnit     uint64 // what 1 of a capped distance counts for
	reach            uint64 // the greatest depth at which a block is taken at its word
	easiest, initial Target
	clock            *steer.Clock // nil without one
}

// NewController returns the controller that p calls for, or fails as
// [Params.WithDefaults] does. A block's target is the smaller of a short and a long
// target. Each is an earlier mean target, times PBPD, over the BPD that an earlier mean
// distance stands for. With a [Params.Clock], it then moves the target as far as is needed
// to keep the mean time between blocks within the bounds. It is for era 0: for another, give
// it that era's [Params.Rules].
//
// Its Next gives [ErrEncoding] for a state that neither it nor a controller without a
// clock wrote, [ErrVersion] for one of a later release, and [ErrParents] for an input
// without parents.
func NewController(p Params) (DifficultyController, error) {
	p.Balances = nil // Of no use here, and maybe many.
	p, err := p.WithDefaults()
	if err != nil {
		return nil, err
	}
	c := &controller{
		rule: p.Difficulty, curve: p.Curve, pbpd: p.PBPD, epoch: p.Epoch, slack: p.Slack,
		easiest: p.EasiestTarget, initial: p.InitialTarget,
		// Without a cap, a few blocks on very old parents would drag the means
		// anywhere they liked.
		distanceCap: p.Window,
		// The curve is of distances without a cap. The cap takes about a sixteenth
		// off their mean, which would leave BPD that much too high.
		milliPerUnit: milli + milli/16,
		reach:        4 * p.Window,
	}
	if c.rule == DifficultyPaper {
		c.distanceCap = 1 << 31 // Only so that an epoch's sum fits.
		c.milliPerUnit, c.reach = milli, math.MaxUint64
	}
	if p.Clock != (Clock{}) {
		c.clock = steer.NewClock(p.Clock.ShortestMillis, p.Clock.LongestMillis, p.EasiestTarget.Int())
	}
	return c, nil
}

// means is a controller's state.
type means struct {
	target        uint256.Int // running mean
	distance      uint64      // running mean, in thousandths, times meanSpan
	long          uint256.Int // the long target
	epochTarget   uint256.Int // sum of each target over the epoch's length
	epochDistance uint64      // sum
	gauge         steer.Gauge // with a clock
}

func (c *controller) Next(in DifficultyInput) (Difficulty, error) {
	if len(in.Parents) == 0 || uint64(len(in.Added)) >= in.Size {
		return Difficulty{}, fmt.Errorf("%w: %d parents and %d added blocks for size %d",
			ErrParents, len(in.Parents), len(in.Added), in.Size)
	}
	if c.rule == DifficultyFixed {
		return Difficulty{Target: c.initial}, nil
	}
	folded := in.Size - 1 - uint64(len(in.Added))
	m, err := c.decode(in.State, folded)
	if err != nil {
		return Difficulty{}, err
	}
	for _, sample := range in.Added {
		target, distance := sample.Target.Int(), min(sample.Distance, c.distanceCap)*c.milliPerUnit
		if sample.Depth > c.reach {
			target, distance = m.standIn(target, distance, in.Parents[0].Target.Int())
		}
		c.fold(&m, target, distance)
		if folded++; folded%c.epoch == 0 {
			c.endEpoch(&m)
		}
	}
	var target uint256.Int
	if c.rule == DifficultyPaper {
		target = c.steer(meanTarget(in.Parents), min(in.Distance, c.distanceCap)*milli, 1)
	} else {
		target = c.steer(&m.target, m.distance/meanSpan, 1)
	}
	if m.long.Lt(&target) {
		target = m.long
	}
	if c.clock != nil {
		step := c.clock.Begin(m.gauge)
		for _, sample := range in.Added {
			step.Add(sample.Target.Int(), sample.Time)
		}
		m.gauge = step.End()
		c.clock.Bound(&target, m.gauge)
	}
	return Difficulty{Target: c.bound(&target), State: c.encode(&m)}, nil
}

// standIn returns the target and distance to fold in for a block that is merged
// from too deep. Its own would let a miner save up cheap blocks without forks, and
// make everyone's blocks cheap by publishing them. So it has the head's target and
// at least the mean distance, and moves the means only as far as its work matches
// the head's.
func (m *means) standIn(own *uint256.Int, milliDistance uint64, head *uint256.Int) (*uint256.Int, uint64) {
	const whole = 1 << standInBits
	part := uint64(whole)
	var a, b uint256.Int
	if head.Lt(own) {
		a.MulDivOverflow(head, uint256.NewInt(whole), own)
		part = a.Uint64()
	}
	a.Mul(a.Rsh(head, standInBits), uint256.NewInt(part))
	b.Mul(b.Rsh(&m.target, standInBits), uint256.NewInt(whole-part))
	mean := m.distance / meanSpan
	return a.Add(&a, &b), mean + (max(milliDistance, mean)-mean)*part/whole
}

func (c *controller) fold(m *means, target *uint256.Int, milliDistance uint64) {
	var part uint256.Int
	m.target.Sub(&m.target, part.Rsh(&m.target, meanSpanBits))
	m.target.Add(&m.target, part.Rsh(target, meanSpanBits))
	m.distance = m.distance - m.distance/meanSpan + milliDistance
	m.epochTarget.Add(&m.epochTarget, part.Div(target, uint256.NewInt(c.epoch)))
	m.epochDistance += (milliDistance + milli/2) / milli
}

func (c *controller) endEpoch(m *means) {
	meanDistance := m.epochDistance/c.epoch*milli + m.epochDistance%c.epoch*milli/c.epoch
	long := c.steer(&m.epochTarget, meanDistance, c.slack)
	m.long = *c.bound(&long).Int()
	m.epochTarget, m.epochDistance = uint256.Int{}, 0
}

// steer returns target × PBPD × slack / f(distance), or the largest number if
// that does not fit. The paper prints the ratio the other way up, which would make
// blocks easier when there are too many.
func (c *controller) steer(target *uint256.Int, milliDistance, slack uint64) (next uint256.Int) {
	want, have := c.pbpd*milli, max(c.curve.milliBPD(milliDistance), 1)
	if c.rule != DifficultyPaper {
		have = min(max(have, want/maxSwing), want*maxSwing)
	}
	if _, overflow := next.MulDivOverflow(target, uint256.NewInt(want*slack), uint256.NewInt(have)); overflow {
		next.SetAllOne()
	}
	return next
}

func (c *controller) bound(target *uint256.Int) Target {
	switch t := Target(target.Bytes32()); {
	case t.compare(c.easiest) > 0:
		return c.easiest
	case t.compare(hardestTarget) < 0:
		return hardestTarget
	default:
		return t
	}
}

// meanTarget divides before it adds, so that the sum cannot overflow.
func meanTarget(samples []DifficultySample) *uint256.Int {
	var mean, part uint256.Int
	for _, s := range samples {
		mean.Add(&mean, part.Div(s.Target.Int(), uint256.NewInt(uint64(len(samples)))))
	}
	return &mean
}

func (c *controller) encode(m *means) []byte {
	words := func(b []byte, numbers ...*uint256.Int) []byte {
		for _, n := range numbers {
			word := n.Bytes32()
			b = append(b, word[:]...)
		}
		return b
	}
	var b []byte
	if c.clock == nil {
		b = make([]byte, 0, meansBytes)
	} else {
		b = append(make([]byte, 0, timedStateBytes), timedStateVersion)
	}
	b = words(b, &m.target, &m.long, &m.epochTarget)
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, m.distance), m.epochDistance)
	if c.clock == nil {
		return b
	}
	return words(binary.BigEndian.AppendUint64(b, m.gauge.Time), &m.gauge.Rate, &m.gauge.Held)
}

// start returns the means of a network that has been on aim for so many blocks. Only
// an upgrade starts in mid-epoch, and with empty sums that epoch would look far too hard.
func (c *controller) start(folded uint64) means {
	distance, sofar := c.curve.milliDistance(c.pbpd), folded%c.epoch
	m := means{target: *c.initial.Int(), long: *c.easiest.Int(), distance: distance * meanSpan}
	m.epochTarget.Mul(m.epochTarget.Div(&m.target, uint256.NewInt(c.epoch)), uint256.NewInt(sofar))
	m.epochDistance = sofar*(distance/milli) + sofar*(distance%milli)/milli
	return m
}

// decode reads the state of a head that has so many blocks in its past.
func (c *controller) decode(state []byte, folded uint64) (m means, err error) {
	timed := c.clock != nil && len(state) > meansBytes
	if len(state) == 0 {
		m = c.start(folded)
	} else if m, err = decodeMeans(state, timed); err != nil {
		return means{}, err
	}
	if c.clock != nil && !timed {
		m.gauge = c.clock.Start(c.bound(&m.target).Int())
	}
	return m, nil
}

func decodeMeans(state []byte, timed bool) (m means, _ error) {
	r := wire.NewReader(state)
	if timed && r.Bytes(1)[0] != timedStateVersion {
		return means{}, fmt.Errorf("%w: controller state of version %d", ErrVersion, state[0])
	}
	m.target.SetBytes(r.Bytes(32))
	m.long.SetBytes(r.Bytes(32))
	m.epochTarget.SetBytes(r.Bytes(32))
	m.distance, m.epochDistance = r.Uint64(), r.Uint64()
	if timed {
		m.gauge.Time = r.Uint64()
		m.gauge.Rate.SetBytes(r.Bytes(32))
		m.gauge.Held.SetBytes(r.Bytes(32))
	}
	if err := r.Close(); err != nil {
		return means{}, fmt.Errorf("%w: controller state: %w", ErrEncoding, err)
	}
	return m, nil
}

const (
	milli = 1000

	maxCurvePoints = 256
	maxCurveBPD    = 1 << 16
	maxCurveMilli  = 1 << 32
)

// A Curve is the paper's f: it relates blocks per network delay (BPD) to the mean
// distance that they cause. Straight lines join its points, starting from BPD 0
// at distance 1, and the last line goes on without end. It has at most 256
// points, and both values rise from each to the next.
type Curve []CurvePoint

// A CurvePoint is one measurement of a network.
type CurvePoint struct {
	// BPD is at most 2^16.
	BPD uint64 `json:"bpd"`
	// MilliDistance is the mean distance in thousandths, at most 2^32.
	MilliDistance uint64 `json:"milli_distance"`
}

var curveOrigin = CurvePoint{BPD: 0, MilliDistance: milli}

// defaultCurve describes the reference network, as the fit command of
// examples/simulate measures it. It is part of the identity of every network that
// leaves Params.Curve empty, so it can never change.
func defaultCurve() Curve {
	return Curve{
		{1, 3502}, {2, 6713}, {3, 10353}, {5, 18712}, {8, 32942}, {10, 43338},
		{14, 65711}, {17, 83585}, {24, 129139}, {32, 183974}, {48, 304988},
	}
}

func (c Curve) check() error {
	if len(c) > maxCurvePoints {
		return fmt.Errorf("%w: Curve has %d points, the limit is %d", ErrConfig, len(c), maxCurvePoints)
	}
	last := curveOrigin
	for i, p := range c {
		if p.BPD <= last.BPD || p.MilliDistance <= last.MilliDistance {
			return fmt.Errorf("%w: Curve point %d (%+v) does not rise above %+v", ErrConfig, i, p, last)
		}
		if p.BPD > maxCurveBPD || p.MilliDistance > maxCurveMilli {
			return fmt.Errorf("%w: Curve point %d (%+v) is past BPD 2^16 or MilliDistance 2^32", ErrConfig, i, p)
		}
		last = p
	}
	return nil
}

// segment returns the ends of the line up to the first point that is far
// enough, or of the last line.
func (c Curve) segment(farEnough func(CurvePoint) bool) (from, to CurvePoint) {
	to = curveOrigin
	for _, p := range c {
		if from, to = to, p; farEnough(p) {
			break
		}
	}
	return from, to
}

// milliBPD returns f of a mean distance, both in thousandths.
func (c Curve) milliBPD(milliDistance uint64) uint64 {
	// The upper bound keeps the product below within 64 bits.
	d := min(max(milliDistance, milli), 16*maxCurveMilli)
	from, to := c.segment(func(p CurvePoint) bool { return p.MilliDistance >= d })
	return from.BPD*milli + (d-from.MilliDistance)*(to.BPD-from.BPD)*milli/(to.MilliDistance-from.MilliDistance)
}

// milliDistance returns the mean distance that bpd stands for, in thousandths.
func (c Curve) milliDistance(bpd uint64) uint64 {
	from, to := c.segment(func(p CurvePoint) bool { return p.BPD >= bpd })
	return from.MilliDistance + (bpd-from.BPD)*(to.MilliDistance-from.MilliDistance)/(to.BPD-from.BPD)
}
