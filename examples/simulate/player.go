package main

import (
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

// A move is a way to mine, which knobs adjust.
type move struct {
	name  string
	knobs []knob
	start func(s settings, p *player) mazzaroth.Strategy
}

func (m *move) allKnobs() []knob { return slices.Concat(commonKnobs, m.knobs) }

var moves = []move{
	{"pass", nil, func(settings, *player) mazzaroth.Strategy { return pass{} }},
	{"fork", []knob{knobReach, knobTrickle, knobPatience}, func(s settings, p *player) mazzaroth.Strategy {
		return new(p.fork(s))
	}},
	{"selfish", []knob{knobReach, knobTrickle, knobPatience, knobMargin}, func(s settings, p *player) mazzaroth.Strategy {
		return &selfish{p.fork(s), s[knobMargin]}
	}},
	{"pad", []knob{knobReach, knobPatience, knobMargin, knobStock}, func(s settings, p *player) mazzaroth.Strategy {
		depth := p.params.MergeDepth
		enough := float64(depth/2 - min(p.params.Window, depth/4))
		return &pad{selfish: selfish{p.fork(s), s[knobMargin]}, amount: uint64(s[knobStock] * enough), mergeDepth: depth}
	}},
	{"flood", []knob{knobReach, knobPatience, knobStock}, func(s settings, p *player) mazzaroth.Strategy {
		return &flood{fork: p.fork(s), size: max(1, int(s[knobStock]*float64(p.params.MaxMergeSet)))}
	}},
	{"stale", []knob{knobAge, knobLength, knobFan, knobHold}, func(s settings, p *player) mazzaroth.Strategy {
		return &stale{
			history: &p.history, age: int(min(s[knobAge]*float64(p.params.Window), maxBlocks)),
			length: int(s[knobLength]), fan: int(s[knobFan]), hold: s[knobHold] > 0,
		}
	}},
	{"balance", []knob{knobGap, knobGrace, knobMemory}, func(s settings, p *player) mazzaroth.Strategy {
		if p.halfOf == nil {
			p.halfOf = halves(p.honest)
		}
		return &balance{gap: s[knobGap], grace: s[knobGrace], memory: int(s[knobMemory]), halfOf: p.halfOf}
	}},
}

// A history holds the best block after each honest one.
type history []hash

// A player is the strategy that follows a plan.
type player struct {
	plan    plan
	params  *mazzaroth.Params
	honest  []mazzaroth.SimMiner
	halfOf  []int
	history history

	steps    int // begun so far
	settings settings
	move     mazzaroth.Strategy
	seen     float64 // blocks during this step
	own      []hash  // and those of them that the move mined
	owed     float64 // from 1 up, its next block is an honest one
}

var _ mazzaroth.TimedStrategy = (*player)(nil)

func newPlayer(p plan, params *mazzaroth.Params, honest []mazzaroth.SimMiner) *player {
	pl := &player{plan: p, params: params, honest: honest}
	pl.nextStep()
	return pl
}

func (p *player) nextStep() {
	s := p.plan[p.steps%len(p.plan)]
	p.steps, p.settings, p.move = p.steps+1, s.settings, s.move.start(s.settings, p)
	p.seen, p.own, p.owed = 0, nil, 0
}

func (p *player) fork(s settings) fork {
	return fork{reach: uint64(s[knobReach] * float64(p.params.Window)), trickle: int(s[knobTrickle]), patience: s[knobPatience]}
}

func (p *player) Parents(v *view) []hash {
	if p.owed >= 1 {
		return v.Tips()
	}
	return p.move.Parents(v)
}

func (p *player) Date(_ *view, now, least uint64) uint64 {
	date := uint64(int64(now) + int64(1000*p.settings[knobSkew]))
	if pace := p.settings[knobPace]; pace > 0 && least > 0 {
		return min(date, least+uint64(1000*pace))
	}
	return date
}

func (p *player) Mined(v *view, b block, own bool) {
	honest := !own || p.owed >= 1
	switch {
	case !own:
		p.history = append(p.history, v.Best())
	case honest:
		p.owed += p.settings[knobMix] - 1
		v.Publish(b.Hash, nil)
	default:
		p.owed += p.settings[knobMix]
		p.own = append(p.own, b.Hash)
	}
	p.move.Mined(v, b, !honest)
	if p.seen++; p.seen == p.settings[knobBlocks] {
		if p.settings[knobSpill] > 0 {
			publishAll(v, p.own)
		}
		p.nextStep()
	}
}
