package conform_test

import (
	"slices"
	"testing"

	mz "github.com/mazzaroth-go/mazzaroth"
)

// A flawedController tampers with the answer of a sound one.
type flawedController func(in mz.DifficultyInput, out *mz.Difficulty)

func (tamper flawedController) Next(in mz.DifficultyInput) (mz.Difficulty, error) {
	out, err := ownController().Next(in)
	tamper(in, &out)
	return out, err
}

func TestControllerFlawsAreCaught(t *testing.T) {
	var largest uint64
	remembered, overlaps := map[string][]byte{}, overlapping()
	catchesAll(t, []flaw[mz.DifficultyController]{
		{"no ceiling", "a lone miner", stepController{mz.TargetFor(2), mz.TargetFor(1 << 60)}},
		{"no floor", "endless wide merges", flawedController(func(in mz.DifficultyInput, out *mz.Difficulty) {
			if t := in.Parents[0].Target.Int(); len(in.Added) > 100 {
				out.Target = t.Rsh(t, 1).Bytes32()
			}
		})},
		{"the state grows", "the state has 256 bytes", flawedController(func(in mz.DifficultyInput, out *mz.Difficulty) {
			out.State = append(out.State, make([]byte, len(in.State))...)
		})},
		{"needs a state at genesis", "panic", flawedController(func(in mz.DifficultyInput, _ *mz.Difficulty) { _ = in.State[0] })},
		{"sorts its input", "changed its input", flawedController(func(in mz.DifficultyInput, _ *mz.Difficulty) {
			slices.SortFunc(in.Added, func(a, b mz.DifficultySample) int { return int(a.Distance) - int(b.Distance) })
		})},
		{"updates the state in place", "changed its input", flawedController(func(in mz.DifficultyInput, out *mz.Difficulty) {
			copy(in.State, out.State)
		})},
		{"remembers the largest block", "a pure function", flawedController(func(in mz.DifficultyInput, out *mz.Difficulty) {
			if largest = max(largest, in.Size); in.Size < largest {
				out.Target = in.Parents[0].Target
			}
		})},
		{"hands out its cache", "keeps neither", flawedController(func(_ mz.DifficultyInput, out *mz.Difficulty) {
			if remembered[string(out.State)] == nil {
				remembered[string(out.State)] = out.State
			}
			out.State = remembered[string(out.State)]
		})},
		{"one caller at a time", "may share it", flawedController(func(_ mz.DifficultyInput, out *mz.Difficulty) {
			if overlaps() {
				out.State = nil
			}
		})},
	}, func(controller mz.DifficultyController) error {
		return mz.TestDifficultyController(controller, mz.Params{})
	})
}
