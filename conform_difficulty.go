package mazzaroth

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// TestDifficultyController checks that controller keeps the promises of
// [DifficultyController] on the network of params, and returns an error that names
// the first one broken. A panic counts as that. Bad params give [ErrConfig].
//
// It follows head chains of about 200,000 blocks in all: lone, ordinary, and as
// wide and deep as the limits allow. Shorten any longer epoch for the check. It does
// not judge how well the controller steers; a simulation shows that. Run it under
// the race detector too.
func TestDifficultyController(controller DifficultyController, params Params) error {
	params, err := params.WithDefaults()
	if err != nil {
		return err
	}
	if controller == nil {
		return fmt.Errorf("%w: the controller is nil", ErrConfig)
	}
	t := &controllerTrial{controller: controller, params: params, dice: newDice(1)}
	return holdTo("DifficultyController", []promise{
		{"every block gets a target in range and at most 255 bytes of state", t.histories},
		{"Next is a pure function of its input", func() error { return t.again(t.dice, 2000, false) }},
		{"Next keeps neither its input nor its result", func() error { return t.again(t.dice, 500, true) }},
		{"engines may share it", func() error {
			return together(func() error { return t.again(newDice(2), 500, false) }, func() error { return t.again(newDice(3), 500, false) })
		}},
	})
}

type controllerTrial struct {
	controller DifficultyController
	params     Params
	dice       dice
	calls      []controllerCall
}

type controllerCall struct {
	in  DifficultyInput
	out Difficulty
}

// A stretch is a number of head-chain blocks that each merge least to most others.
type stretch struct {
	name                string
	blocks, least, most uint64
}

func (t *controllerTrial) histories() error {
	widest := min(t.params.MaxMergeSet, t.params.MergeDepth-2, 600)
	lone := stretch{"a lone miner", 600, 0, 0}
	ordinary := stretch{"an ordinary network", 600, 0, min(2*t.params.PBPD, widest, 30)}
	wide := stretch{"endless wide merges", 300, widest, widest}
	return cmp.Or(t.follow(lone, ordinary), t.follow(wide, lone, ordinary))
}

// follow feeds the controller its own answers along one head chain.
func (t *controllerTrial) follow(stretches ...stretch) error {
	chain, size := []DifficultySample{{Target: t.params.InitialTarget}}, uint64(1)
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
			chain, state = append(chain, DifficultySample{Target: out.Target, Distance: in.Distance}), out.State
		}
	}
	return nil
}

// input describes a block that merges siblings of the chain's last blocks.
func (t *controllerTrial) input(chain []DifficultySample, s stretch) DifficultyInput {
	in := DifficultyInput{Distance: 1, Added: []DifficultySample{chain[len(chain)-1]}}
	var merged uint64
	if len(chain) > 1 { // Genesis has no siblings.
		merged = s.least + t.dice.Uint64N(s.most-s.least+1)
	}
	for range merged {
		in.Added = append(in.Added, pick(t.dice, chain[max(1, len(chain)-4):]))
	}
	if merged > 0 {
		in.Distance = min(merged+2+t.dice.Uint64N(2*merged), t.params.MergeDepth)
		if t.dice.oneIn(50) {
			in.Distance = t.params.MergeDepth
		}
	}
	in.Parents = slices.Clone(in.Added[:min(merged+1, t.params.MaxParents)])
	for i := range merged {
		in.Added[1+i].Depth = in.Distance
	}
	return in
}

// next lends the controller a copy of the input, and returns a copy of its answer.
func (t *controllerTrial) next(in DifficultyInput, hostile bool) (out Difficulty, err error) {
	lent := in
	lent.State, lent.Parents, lent.Added = slices.Clone(in.State), slices.Clone(in.Parents), slices.Clone(in.Added)
	err = guard(func() (err error) {
		out, err = t.controller.Next(lent)
		return err
	})
	switch {
	case err != nil:
	case !t.params.allows(out.Target):
		err = fmt.Errorf("the target %v is not above 2^128 and at most %v", out.Target, t.params.EasiestTarget)
	case len(out.State) > maxShortField:
		err = fmt.Errorf("the state has %d bytes", len(out.State))
	case !bytes.Equal(lent.State, in.State) || !slices.Equal(lent.Parents, in.Parents) || !slices.Equal(lent.Added, in.Added):
		err = errors.New("it changed its input")
	}
	if err != nil {
		return out, during(err, in.describe())
	}
	own := Difficulty{Target: out.Target, State: slices.Clone(out.State)}
	wipeIf(hostile, out.State)
	wipeIf(hostile, lent.State)
	wipeIf(hostile, lent.Parents)
	wipeIf(hostile, lent.Added)
	return own, nil
}

func (in *DifficultyInput) describe() string {
	return fmt.Sprintf("at size %d and distance %d, with %d parents, %d added blocks, the head's target %v and the state %s",
		in.Size, in.Distance, len(in.Parents), len(in.Added), in.Parents[0].Target, brief(in.State))
}

// again repeats earlier calls out of order, as forks make an engine do.
func (t *controllerTrial) again(d dice, n int, hostile bool) error {
	for range n {
		call := pick(d, t.calls)
		for range 2 {
			got, err := t.next(call.in, hostile)
			if err != nil {
				return err
			}
			if got.Target != call.out.Target || !bytes.Equal(got.State, call.out.State) {
				return fmt.Errorf("%s: it gives %v and %s, and first gave %v and %s",
					call.in.describe(), got.Target, brief(got.State), call.out.Target, brief(call.out.State))
			}
		}
	}
	return nil
}
