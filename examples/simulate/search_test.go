package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func search(t *testing.T, flags string) (r searchReport) {
	t.Helper()
	status, stdout, stderr := command(t.Context(), "search -json "+flags)
	require.Zero(t, status, stderr)
	require.NoError(t, json.Unmarshal([]byte(stdout), &r))
	return r
}

func TestASearchCanBeReplayed(t *testing.T) {
	const rules = "-share 0.3 -blocks 300 -pbpd 2 -clock 1,4 -depth 30"
	r := search(t, rules+" -trials 80 -blind -seed 7")
	assert.Greater(t, r.Plans, len(kinds))
	assert.EqualValues(t, r.MostConfirmations, r.Record.Figure)
	assert.Positive(t, r.ConfirmedUndone)

	again := measure(t, fmt.Sprintf("attack %s -plan %s -seed %d -trials 1", rules, r.Record.Plan, r.Record.Seed))
	assert.EqualValues(t, r.MostConfirmations, again.MostConfirmations)
	again = measure(t, fmt.Sprintf("attack %s -plan %s -seed %d -trials %d", rules, r.Winner.Strategy, r.WinnerSeed, r.WinnerTrials))
	assert.EqualValues(t, r.Winner.MostConfirmations, again.MostConfirmations)
	assert.Equal(t, r.BPD, again.BPD)

	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	assert.Equal(t, r, search(t, rules+" -trials 80 -blind -seed 7"), "the number of cores matters")
}

func TestASearchMatchesEveryStrategyWrittenByHand(t *testing.T) {
	const rules = "-share 0.33 -blocks 300 -pbpd 2"
	r := search(t, rules+" -trials 80")
	for _, o := range measure(t, "attack -strategy all -trials 2 "+rules).Outcomes {
		assert.GreaterOrEqual(t, int(r.MostConfirmations), o.MostConfirmations, o.Strategy)
	}
}

func TestABlindSearchBreaksThePaperRule(t *testing.T) {
	const flags = "-blind -share 0.25 -trials 120 -blocks 400 -pbpd 2 -depth 4w"
	assert.Positive(t, search(t, flags+" -rule paper").Winner.ConfirmedUndone)
	assert.Zero(t, search(t, flags).ConfirmedUndone)
}

func TestABlindSearchBreaksCountingTheWeightOnTop(t *testing.T) {
	r := search(t, "-blind -aim weight -trials 300 -blocks 1000 -network halves -room 16 -depth 4w")
	assert.Greater(t, r.MostWeightOnTop, r.ConfirmationDepth)
	assert.Zero(t, r.ConfirmedUndone)
}

func TestASearchPursuesItsAim(t *testing.T) {
	const flags = "-blind -trials 60 -blocks 500 -pbpd 2 -aim "
	assert.Less(t, search(t, flags+"slow").BPD, 1.6)
	assert.Greater(t, search(t, flags+"fast").BPD, 2.4)
	assert.Greater(t, search(t, flags+"reward").RewardRatio, 0.95)
}

func TestEveryBredPlanReadsBackAsItself(t *testing.T) {
	b := breeder{random: rand.New(rand.NewPCG(1, 1)), blocks: 10, timed: true}
	for _, k := range kinds {
		p := k.plan
		for range 200 {
			read, err := parsePlan(p.String())
			require.NoError(t, err)
			require.Equal(t, p, read)
			require.Regexp(t, `^[a-z0-9:=/.-]+$`, p.String())
			p = b.vary(p, b.fresh())
		}
	}
}

func TestEveryKnobRunsAtBothEnds(t *testing.T) {
	for i := range moves {
		for _, k := range moves[i].allKnobs() {
			for _, value := range []float64{knobs[k].least, knobs[k].most} {
				s := newStep(&moves[i])
				s.settings[k] = value
				status, _, stderr := command(t.Context(), "attack -trials 1 -blocks 100 -share 0.4 -clock 2.5,10 -plan", plan{s}.String())
				require.Zero(t, status, "%v: %s", plan{s}, stderr)
			}
		}
	}
}

func FuzzParsePlan(f *testing.F) {
	for _, k := range kinds {
		f.Add(k.plan.String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := parsePlan(text); err == nil {
			read, err := parsePlan(p.String())
			require.NoError(t, err)
			require.Equal(t, p, read)
		}
	})
}
