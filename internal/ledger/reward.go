package ledger

import (
	"math"
	"sort"
)

// A Reward is what each position earns from one on.
type Reward struct{ From, Amount uint64 }

// A Schedule is the steps of a block reward, cut off where the money runs out.
type Schedule []Reward

// NewSchedule follows steps until all full rewards together reach budget. The
// position that reaches it gets what is left, and later ones nothing. The cut does
// not depend on what was really paid, so a step can be undone from its position alone.
func NewSchedule(steps []Reward, budget uint64) (schedule Schedule) {
	for i, step := range steps {
		first, last := max(step.From, 1), uint64(math.MaxUint64)
		if i+1 < len(steps) {
			last = steps[i+1].From - 1
		}
		if last < first {
			continue // It covers genesis alone.
		}
		schedule = append(schedule, Reward{first, step.Amount})
		if step.Amount == 0 {
			continue
		}
		positions, affordable := last-first+1, budget/step.Amount
		if affordable < positions {
			end := first + affordable
			schedule = append(schedule, Reward{end, budget % step.Amount})
			if end < math.MaxUint64 {
				schedule = append(schedule, Reward{end + 1, 0})
			}
			break
		}
		budget -= positions * step.Amount
	}
	return schedule
}

// At returns the full reward of a position. Of two steps with one From, the later holds.
func (s Schedule) At(position uint64) uint64 {
	if i := sort.Search(len(s), func(i int) bool { return s[i].From > position }); i > 0 {
		return s[i-1].Amount
	}
	return 0
}
