package main

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
)

// A breeder makes new plans, at random and from old ones.
type breeder struct {
	random *rand.Rand
	blocks int  // in a trial
	timed  bool // the network has a clock to lie to
}

// longestBred is the most steps that it gives a plan.
const longestBred = 4

func (b *breeder) oneIn(n int) bool { return b.random.IntN(n) == 0 }

// fresh returns a plan that owes nothing to any other.
func (b *breeder) fresh() plan {
	p := make(plan, 1+b.random.IntN(3))
	for i := range p {
		p[i] = b.step()
	}
	return b.mend(p)
}

func (b *breeder) step() step {
	s := newStep(&moves[b.random.IntN(len(moves))])
	for _, k := range b.knobsOf(s) {
		// The knobs that all moves have mostly water a move down.
		if common := slices.Contains(commonKnobs, k); common && b.oneIn(6) || !common && !b.oneIn(3) {
			s.settings[k] = b.draw(k)
		}
	}
	return s
}

func (b *breeder) knobsOf(s step) []knob {
	return slices.DeleteFunc(s.move.allKnobs(), func(k knob) bool { return !b.timed && (k == knobSkew || k == knobPace) })
}

// draw gives each order of magnitude the same chance.
func (b *breeder) draw(k knob) float64 {
	low, high := knobs[k].low, knobs[k].high
	if k == knobBlocks {
		low, high = float64(b.blocks)/50, 0.7*float64(b.blocks)
	}
	value := low * math.Pow(high/low, b.random.Float64())
	if k == knobSkew {
		// 10 s ahead is the most that nodes take at once.
		value = []float64{value, -value, 10, knobs[k].least}[b.random.IntN(4)]
	}
	return tidy(k, value)
}

// tidy brings a value into its range, with few digits.
func tidy(k knob, value float64) float64 {
	value, _ = strconv.ParseFloat(strconv.FormatFloat(value, 'e', 1, 64), 64) // It reads what it wrote.
	if knobs[k].whole {
		value = math.Round(value)
	}
	return min(max(value, knobs[k].least), knobs[k].most)
}

// vary returns a plan with one or more changes, which may borrow a step from another.
func (b *breeder) vary(p, other plan) plan {
	p = slices.Clone(p)
	for more := true; more; more = b.oneIn(2) {
		at := b.random.IntN(len(p))
		switch change := b.random.IntN(10); {
		case change == 0 && len(p) < longestBred:
			p = slices.Insert(p, b.random.IntN(len(p)+1), b.step())
		case change == 1 && len(p) < longestBred:
			p = slices.Insert(p, b.random.IntN(len(p)+1), other[b.random.IntN(len(other))])
		case change == 2 && len(p) > 1:
			p = slices.Delete(p, at, at+1)
		case change == 3:
			blocks := p[at].settings[knobBlocks]
			p[at] = b.step()
			p[at].settings[knobBlocks] = blocks
		default:
			b.turn(&p[at])
		}
	}
	return b.mend(p)
}

// turn changes one knob.
func (b *breeder) turn(s *step) {
	all := b.knobsOf(*s)
	k := all[b.random.IntN(len(all))]
	switch value := &s.settings[k]; {
	case *value != knobs[k].byDefault && b.oneIn(4):
		*value = knobs[k].byDefault
	case *value == 0 || b.oneIn(4):
		*value = b.draw(k)
	default:
		*value = tidy(k, *value*math.Exp(b.random.NormFloat64()/2))
	}
}

// mend gives an end to each step that has another after it.
func (b *breeder) mend(p plan) plan {
	for i := range p[:len(p)-1] {
		if blocks := &p[i].settings[knobBlocks]; *blocks == 0 {
			*blocks = max(1, b.draw(knobBlocks))
		}
	}
	return p
}
