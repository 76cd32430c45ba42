package conform

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// A Sample is what a controller sees of an earlier block.
type Sample struct {
	Target          [32]byte
	Distance, Depth uint64
}

// An Input describes a new block to a controller, by samples of type S.
type Input[S any] struct {
	Size, Distance uint64
	State          []byte
	Parents, Added []S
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

	InitialTarget, EasiestTarget, HardestTarget [32]byte
	PBPD, MaxParents, MaxMergeSet, MergeDepth   uint64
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
	blocks, least, most uint64
}

func (t *controllerTrial[S]) histories() error {
	widest := min(t.MaxMergeSet, t.MergeDepth-2, 600)
	lone := stretch{"a lone miner", 600, 0, 0}
	ordinary := stretch{"an ordinary network", 600, 0, min(2*t.PBPD, widest, 30)}
	wide := stretch{"endless wide merges", 300, widest, widest}
	return cmp.Or(t.follow(lone, ordinary), t.follow(wide, lone, ordinary))
}

// follow feeds the controller its own answers along one head chain.
func (t *controllerTrial[S]) follow(stretches ...stretch) error {
	chain, size := []Sample{{Target: t.InitialTarget}}, uint64(1)
	var state []byte
	for _, s := range stretches {
		for range s.blocks {
			in := t.input(chain, s)
			size += uint64(len(in.Added))
			in.Size, in.Distance, in.State = size, min(in.Distance, size-1), state
			out, err := t.next(in, false)
			if err != nil {
				return during(err, "with "+s.name)
			}
			t.calls = append(t.calls, controllerCall{in, out})
			chain, state = append(chain, Sample{Target: out.Target, Distance: in.Distance}), out.State
		}
	}
	return nil
}

// input describes a block that merges siblings of the chain's last blocks.
func (t *controllerTrial[S]) input(chain []Sample, s stretch) Input[Sample] {
	in := Input[Sample]{Distance: 1, Added: []Sample{chain[len(chain)-1]}}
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
	in.Parents = slices.Clone(in.Added[:min(merged+1, t.MaxParents)])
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
	return Input[S]{in.Size, in.Distance, slices.Clone(in.State), samples(in.Parents), samples(in.Added)}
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
	case compare(out.Target, t.HardestTarget) < 0 || compare(out.Target, t.EasiestTarget) > 0:
		err = fmt.Errorf("the target %x is not above 2^128 and at most %x", out.Target, t.EasiestTarget)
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
	return fmt.Sprintf("at size %d and distance %d, with %d parents, %d added blocks, the head's target %x and the state %s",
		in.Size, in.Distance, len(in.Parents), len(in.Added), in.Parents[0].Target, brief(in.State))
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
