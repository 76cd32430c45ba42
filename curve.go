package mazzaroth

import "fmt"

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
