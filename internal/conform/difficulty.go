package conform

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/holiman/uint256"
)

// A Sample is what a controller sees of an earlier block.
type Sample struct {
	Target                [32]byte
	Distance, Depth, Time uint64
}

// An Input describes a new block to a controller, by samples of type S.
type Input[S any] struct {
	Size, Distance uint64
	State          []byte
	Parents, Added []S
	Era            int
}

// Difficulty is a controller's answer.
type Difficulty struct {
	Target [32]byte
	State  []byte
}

// A Controller is a difficulty controller, and the rules of its network.
type Controller[S comparable] struct {
	Next func(Input[S]) (Difficulty, error)
	// Sample turns a sample into the caller's type.
	Sample func(Sample) S

	// Eras has the rules at launch, and after each upgrade.
	Eras          []Era
	HardestTarget [32]byte
	MergeDepth    uint64
}

// An Era is the rules between two upgrades.
type Era struct {
	// Restarts tells whether it starts afresh from InitialTarget, as the first one does.
	Restarts bool
	// Fixed tells whether the target is meant to stay as it is, whatever the clock says.
	Fixed                         bool
	InitialTarget, EasiestTarget  [32]byte
	PBPD, MaxParents, MaxMergeSet uint64
	// ShortestMillis and LongestMillis are 0 without a clock.
	ShortestMillis, LongestMillis uint64
}

const maxStateBytes = 255

// CheckController tries a controller.
func CheckController[S comparable](c Controller[S]) error {
	t := &controllerTrial[S]{Controller: c, dice: newDice(1)}
	return holdTo("DifficultyController", []promise{
		{"every block gets a target in range and at most 255 bytes of state", t.histories},
		{"Next is a pure function of its input", func() error { return t.again(t.dice, 2000, false) }},
		{"Next keeps neither its input nor its result", func() error { return t.again(t.dice, 500, true) }},
		{"engines may share it", func() error {
			return together(func() error { return t.again(newDice(2), 500, false) }, func() error { return t.again(newDice(3), 500, false) })
		}},
		{"the time between blocks keeps to the Clock", t.keepsTime},
	})
}

type controllerTrial[S comparable] struct {
	Controller[S]
	dice  dice
	calls []controllerCall
}

type controllerCall struct {
	in  Input[Sample]
	out Difficulty
}

// A stretch is a number of head-chain blocks that each merge least to most others.
type stretch struct {
	name                string
	era                 int
	blocks, least, most uint64
	// wait returns the milliseconds that a block takes. It is used only with a clock.
	wait func(work float64) float64
}

// histories tries each era, after a short time in each of those before it.
func (t *controllerTrial[S]) histories() error {
	var upgraded []stretch
	for i, era := range t.Eras {
		widest := min(era.MaxMergeSet, t.MergeDepth-2, 600)
		steady := func(float64) float64 { return t.dice.ExpFloat64() * float64(era.ShortestMillis) }
		lone := stretch{"a lone miner", i, 600, 0, 0, steady}
		ordinary := stretch{"an ordinary network", i, 600, 0, min(2*era.PBPD, widest, 30), steady}
		wide := stretch{"endless wide merges", i, 300, widest, widest, steady}
		histories := [][]stretch{{lone, ordinary}, {wide, lone, ordinary}}
		if era.LongestMillis > 0 {
			frozen := stretch{"time standing still", i, 2000, 0, ordinary.most, func(float64) float64 { return 0 }}
			leaping := stretch{"years between blocks", i, 200, 0, 1, func(float64) float64 { return 1000 * dayMillis }}
			histories = append(histories, []stretch{frozen, leaping, ordinary}, []stretch{leaping, frozen})
		}
		for _, history := range histories {
			if _, err := t.follow(slices.Concat(upgraded, history)...); err != nil {
				return err
			}
		}
		ordinary.blocks = 20
		upgraded = append(upgraded, ordinary)
	}
	return nil
}

// keepsTime mines with 8 times the hashrate that the first target suits: alone, which by
// shape calls for easier blocks, and with many forks, which calls for harder ones.
func (t *controllerTrial[S]) keepsTime() error {
	var upgraded []stretch
	for i, era := range t.Eras {
		hashrate := 8 * workOf(era.InitialTarget) / float64(era.ShortestMillis)
		wait := func(work float64) float64 { return work / hashrate }
		forks := min(era.MaxMergeSet, t.MergeDepth-2, 16*era.PBPD)
		for _, s := range []stretch{{"a lone miner", i, 8000, 0, 0, wait}, {"many forks", i, 200 + 8000/(forks+1), forks, forks, wait}} {
			if era.LongestMillis == 0 || era.Fixed {
				break
			}
			mean, err := t.follow(slices.Concat(upgraded, []stretch{s, s})...)
			if err != nil {
				return err
			}
			if mean < float64(era.ShortestMillis)/2 || mean > 2*float64(era.LongestMillis) {
				return fmt.Errorf("with %s in era %d, blocks settle at %.1f ms apart, and the Clock says %d to %d",
					s.name, i, mean, era.ShortestMillis, era.LongestMillis)
			}
		}
		upgraded = append(upgraded, stretch{"a lone miner", i, 2, 0, 0, func(float64) float64 { return float64(era.ShortestMillis) }})
	}
	return nil
}

func workOf(target [32]byte) float64 {
	return 0x1p256 / new(uint256.Int).SetBytes32(target[:]).Float64()
}

// follow feeds the controller its own answers along one head chain. It returns the mean
// time between the blocks of the last stretch.
func (t *controllerTrial[S]) follow(stretches ...stretch) (mean float64, _ error) {
	chain, size, era := []Sample{{Target: t.Eras[0].InitialTarget}}, uint64(1), 0
	var state []byte
	var now float64
	for _, s := range stretches {
		rules, startSize, startTime := t.Eras[s.era], size, now
		if s.era != era && rules.Restarts {
			state = nil
			for i := range chain {
				chain[i].Target = rules.InitialTarget
			}
		}
		for era = s.era; s.blocks > 0; s.blocks-- {
			in := t.input(chain, s)
			size += uint64(len(in.Added))
			in.Size, in.Distance, in.State = size, min(in.Distance, size-1), state
			out, err := t.next(in, false)
			if err != nil {
				return 0, during(err, "with "+s.name)
			}
			t.calls = append(t.calls, controllerCall{in, out})
			block := Sample{Target: out.Target, Distance: in.Distance}
			if rules.LongestMillis > 0 {
				now = min(now+float64(len(in.Added))*s.wait(workOf(out.Target)), 0x1p52)
				block.Time = firstTime + uint64(now)
			}
			chain, state = append(chain, block), out.State
		}
		mean = (now - startTime) / float64(size-startSize)
	}
	return mean, nil
}

// input describes a block that merges siblings of the chain's last blocks.
func (t *controllerTrial[S]) input(chain []Sample, s stretch) Input[Sample] {
	in := Input[Sample]{Distance: 1, Added: []Sample{chain[len(chain)-1]}, Era: s.era}
	var merged uint64
	if len(chain) > 1 { // Genesis has no siblings.
		merged = s.least + t.dice.Uint64N(s.most-s.least+1)
	}
	for range merged {
		in.Added = append(in.Added, pick(t.dice, chain[max(1, len(chain)-4):]))
	}
	if merged > 0 {
		in.Distance = min(merged+2+t.dice.Uint64N(2*merged), t.MergeDepth)
		if t.dice.oneIn(50) {
			in.Distance = t.MergeDepth
		}
	}
	in.Parents = slices.Clone(in.Added[:min(merged+1, t.Eras[s.era].MaxParents)])
	for i := range merged {
		in.Added[1+i].Depth = in.Distance
	}
	return in
}

// convert returns a copy of the input in the caller's types.
func (t *controllerTrial[S]) convert(in Input[Sample]) Input[S] {
	samples := func(from []Sample) []S {
		to := make([]S, len(from))
		for i, s := range from {
			to[i] = t.Sample(s)
		}
		return to
	}
	return Input[S]{in.Size, in.Distance, slices.Clone(in.State), samples(in.Parents), samples(in.Added), in.Era}
}

// next lends the controller a copy of the input, and returns a copy of its answer.
func (t *controllerTrial[S]) next(in Input[Sample], hostile bool) (out Difficulty, err error) {
	lent, kept := t.convert(in), t.convert(in)
	err = guard(func() (err error) {
		out, err = t.Next(lent)
		return err
	})
	switch {
	case err != nil:
	case compare(out.Target, t.HardestTarget) < 0 || compare(out.Target, t.Eras[in.Era].EasiestTarget) > 0:
		err = fmt.Errorf("the target %x is not above 2^128 and at most %x", out.Target, t.Eras[in.Era].EasiestTarget)
	case len(out.State) > maxStateBytes:
		err = fmt.Errorf("the state has %d bytes", len(out.State))
	case !bytes.Equal(lent.State, in.State) || !slices.Equal(lent.Parents, kept.Parents) || !slices.Equal(lent.Added, kept.Added):
		err = errors.New("it changed its input")
	}
	if err != nil {
		return out, during(err, describe(in))
	}
	own := Difficulty{Target: out.Target, State: slices.Clone(out.State)}
	wipeIf(hostile, out.State)
	wipeIf(hostile, lent.State)
	wipeIf(hostile, lent.Parents)
	wipeIf(hostile, lent.Added)
	return own, nil
}

func describe(in Input[Sample]) string {
	return fmt.Sprintf("in era %d, at size %d and distance %d, with %d parents, %d added blocks, the head's target %x and the state %s",
		in.Era, in.Size, in.Distance, len(in.Parents), len(in.Added), in.Parents[0].Target, brief(in.State))
}

// again repeats earlier calls out of order, as forks make an engine do.
func (t *controllerTrial[S]) again(d dice, n int, hostile bool) error {
	for range n {
		call := pick(d, t.calls)
		for range 2 {
			got, err := t.next(call.in, hostile)
			if err != nil {
				return err
			}
			if got.Target != call.out.Target || !bytes.Equal(got.State, call.out.State) {
				return fmt.Errorf("%s: it gives %x and %s, and first gave %x and %s",
					describe(call.in), got.Target, brief(got.State), call.out.Target, brief(call.out.State))
			}
		}
	}
	return nil
}
