package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A plan is a strategy in a form that can be written down and varied: steps, taken in
// turn and then over again. Its text is like "pass:blocks=500/fork:patience=8".
// README.md describes the moves and the knobs.
type plan []step

// A step is a move, with a value for each knob.
type step struct {
	move *move
	settings
}

type settings [knobCount]float64

type knob int

const (
	knobBlocks knob = iota
	knobMix
	knobSpill
	knobSkew
	knobPace
	knobReach
	knobTrickle
	knobPatience
	knobMargin
	knobStock
	knobAge
	knobLength
	knobFan
	knobHold
	knobGap
	knobGrace
	knobMemory
	knobCount
)

// commonKnobs are those of every move.
var commonKnobs = []knob{knobBlocks, knobMix, knobSpill, knobSkew, knobPace}

var knobs = [knobCount]struct {
	name        string
	byDefault   float64
	least, most float64
	low, high   float64 // a search draws from here
	whole       bool
}{
	knobBlocks:   {"blocks", 0, 0, maxBlocks, 20, 2000, true},
	knobMix:      {"mix", 0, 0, 1, 0.02, 0.9, false},
	knobSpill:    {"spill", 0, 0, 1, 1, 1, true},
	knobSkew:     {"skew", 0, -1e6, 1e6, 1, 1000, false},
	knobPace:     {"pace", 0, 0, 1e6, 0.01, 100, false},
	knobReach:    {"reach", 1, 0, 1e6, 0.2, 50, false},
	knobTrickle:  {"trickle", 0, 0, 1000, 1, 8, true},
	knobPatience: {"patience", 3, 0, 1e9, 1, 300, false},
	knobMargin:   {"margin", 2, 0, 1e6, 0.5, 30, false},
	knobStock:    {"stock", 1, 0, 100, 0.02, 2, false},
	knobAge:      {"age", 1, 0, 1e4, 0.1, 30, false},
	knobLength:   {"length", 1, 1, maxBlocks, 1, 600, true},
	knobFan:      {"fan", 0, 0, maxBlocks, 2, 1000, true},
	knobHold:     {"hold", 0, 0, 1, 1, 1, true},
	knobGap:      {"gap", 12, 0, 1e6, 2, 200, false},
	knobGrace:    {"grace", 0.3, 0, 1e3, 0.02, 3, false},
	knobMemory:   {"memory", 24, 0, 256, 1, 64, true},
}

// A kind is a plan by name.
type kind struct {
	name string
	plan plan
}

// kinds are the strategies that were written by hand.
var kinds = []kind{
	named("secret", "fork:reach=1000000:patience=1000000000"),
	named("repeat", "fork"),
	named("private", "fork:reach=0:patience=8"),
	named("down", "fork:patience=100"),
	named("up", "fork:trickle=1:patience=100"),
	named("stale", "stale"),
	named("selfish", "selfish"),
	named("pad", "pad:patience=12"),
	named("balance", "balance"),
	named("relay", "pass:blocks=500/balance"),
	named("flood", "flood"),
	named("relay-secret", "pass:blocks=500/fork"),
	named("ahead", "pass:skew=10"),
	named("behind", "pass:skew=-1000000"),
	named("seesaw", "stale:blocks=60:skew=10/stale:blocks=60:skew=-1000000"),
	named("frozen", "stale:skew=-1000000:length=500"),
	named("warp", "stale:skew=100:pace=30:age=0:length=300"),
	named("swarm", "stale:pace=30:age=12:length=100:fan=600"),
}

func named(name, text string) kind {
	p, err := parsePlan(text)
	if err != nil {
		panic(fmt.Sprintf("the strategy %s: %v", name, err))
	}
	return kind{name, p}
}

const maxSteps = 64

func parsePlan(text string) (p plan, _ error) {
	if strings.Count(text, "/") >= maxSteps {
		return nil, fmt.Errorf("want at most %d steps", maxSteps)
	}
	for part := range strings.SplitSeq(text, "/") {
		s, err := parseStep(strings.Split(strings.TrimSpace(part), ":"))
		if err != nil {
			return nil, err
		}
		if len(p) > 0 && p[len(p)-1].settings[knobBlocks] == 0 {
			return nil, fmt.Errorf("%s has no blocks=N, so it never ends and the next step never starts", p[len(p)-1].move.name)
		}
		p = append(p, s)
	}
	return p, nil
}

func parseStep(fields []string) (step, error) {
	var names []string
	for _, m := range moves {
		names = append(names, m.name)
	}
	at := slices.Index(names, fields[0])
	if at < 0 {
		return step{}, fmt.Errorf("%q is no move: want one of %v", fields[0], names)
	}
	s, seen := newStep(&moves[at]), map[knob]bool{}
	known := s.move.allKnobs()
	names = nil
	for _, k := range known {
		names = append(names, knobs[k].name)
	}
	for _, field := range fields[1:] {
		name, text, _ := strings.Cut(field, "=")
		if at = slices.Index(names, name); at < 0 {
			return step{}, fmt.Errorf("%s has no knob %q: want one of %v", s.move.name, name, names)
		}
		k := known[at]
		value, err := number(knobs[k].least, knobs[k].most)(text)
		switch {
		case err != nil:
			return step{}, fmt.Errorf("%s: %w", name, err)
		case knobs[k].whole && value != math.Trunc(value):
			return step{}, fmt.Errorf("%s: want a whole number", name)
		case seen[k]:
			return step{}, fmt.Errorf("%s is given twice", name)
		}
		s.settings[k], seen[k] = value, true
	}
	return s, nil
}

func newStep(m *move) step {
	s := step{move: m}
	for k := range knobs {
		s.settings[k] = knobs[k].byDefault
	}
	return s
}

// String leaves out the knobs that have their defaults. No shell needs it quoted.
func (p plan) String() string {
	steps := make([]string, len(p))
	for i, s := range p {
		steps[i] = s.move.name
		for _, k := range s.move.allKnobs() {
			if s.settings[k] != knobs[k].byDefault {
				steps[i] += ":" + knobs[k].name + "=" + strconv.FormatFloat(s.settings[k], 'f', -1, 64)
			}
		}
	}
	return strings.Join(steps, "/")
}
