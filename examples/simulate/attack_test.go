package main

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func TestRelayFoolsTheWeightOnTopButNotTheScore(t *testing.T) {
	for _, flags := range []string{"-room 16", "-room 1000", "-network halves", "-share 0.4"} {
		f := measure(t, "attack -strategy relay -share 0.33 -trials 4 -blocks 2000 -depth 4w "+flags)
		assert.Greater(t, f.MostWeightOnTop, 256, flags)
		assert.Zero(t, f.ConfirmedUndone, flags)
	}
}

// A search found this plan, which is why 4 windows are recommended only at a fixed rate.
func TestCheapBlocksBeatFourWindowsOnlyWithoutAClock(t *testing.T) {
	const line = "attack -share 0.33 -pbpd 14 -blocks 3000 -seed 4750 -trials 8 -plan " +
		"fork:blocks=110:reach=0.76:trickle=3:patience=39/pad:blocks=170:margin=19/flood:spill=1:patience=6.6:stock=0.47"
	assert.Positive(t, measure(t, line+" -depth 4w").ConfirmedUndone)
	assert.Zero(t, measure(t, line+" -depth 8w -room 1000").ConfirmedUndone)
	assert.Zero(t, measure(t, line+" -depth 4w -room 256 -clock 14,14 -delay 5s").ConfirmedUndone)
}

// A search found this one too. It is why a network without a clock should leave blocks no room to get cheap.
func TestAFloodEarnsMoreThanItsShareOnlyWhereBlocksCanGetCheap(t *testing.T) {
	const line = "attack -share 0.33 -pbpd 14 -blocks 3000 -trials 8 -plan flood:blocks=480:spill=1:stock=0.92"
	assert.Greater(t, measure(t, line).RewardRatio, 1.15)
	assert.Less(t, measure(t, line+" -room 1").RewardRatio, 1.05)
	assert.Less(t, measure(t, line+" -room 256 -clock 14,14 -delay 5s").RewardRatio, 1.05)
}

func TestAnHonestNetworkConfirmsSoonAndCountsItsWork(t *testing.T) {
	const line = "attack -plan pass -share 0.001 -trials 3 -depth 256"
	f := measure(t, line)
	require.NotNil(t, f.DelaysToConfirm)
	assert.InEpsilon(t, 256.0/5, *f.DelaysToConfirm, 0.25)
	assert.InDelta(t, 0.96, f.WorkCounted, 0.03)
	assert.Greater(t, *measure(t, line+" -feared 0.45").DelaysToConfirm, *f.DelaysToConfirm)
	assert.Nil(t, measure(t, line+" -blocks 300").DelaysToConfirm)
}

func TestGHOSTDAGPaysNothingForStaleBlocks(t *testing.T) {
	const line = "attack -strategy stale -share 0.2 -trials 2 -controller fixed -rule "
	assert.Greater(t, measure(t, line+"default").RewardRatio, 0.9)
	assert.Less(t, measure(t, line+"ghostdag").RewardRatio, 0.2)
	assert.InEpsilon(t, 18.7, measure(t, "distance -blocks 3000 -rule ghostdag").MeanDistance, 0.4)
}

func TestNoStrategyLeavesTheClocksBounds(t *testing.T) {
	const line = "attack -share 0.33 -trials 1 -blocks 5000 -room 1000 -strategy "
	for _, o := range measure(t, line+"all -clock 2.5,10").Outcomes {
		assert.True(t, o.BPD > 0.9*2.5 && o.BPD < 1.1*10, "%s: BPD %g", o.Strategy, o.BPD)
	}
	// Without a clock, these do.
	assert.Less(t, measure(t, line+"stale").BPD, 1.0)
	assert.Greater(t, measure(t, line+"ahead").BPD, 20.0)
}

func TestFalseTimesEarnNothingAndHardlyMoveAFixedRate(t *testing.T) {
	for _, o := range measure(t, "attack -share 0.33 -trials 1 -blocks 6000 -room 1000 -clock 5,5 -strategy ahead,behind,seesaw,frozen,warp").Outcomes {
		assert.Less(t, o.RewardRatio, 1.05, o.Strategy)
		assert.InEpsilon(t, 5, o.BPD, 0.15, o.Strategy)
	}
}

func TestALoneMinerKeepsToTheClock(t *testing.T) {
	for _, o := range measure(t, "difficulty -clock 2.5,10 -trials 1 -step 10,1,0.001 -network", writeFile(t, "[{}]")).Outcomes {
		assert.InEpsilon(t, 10, o.BPDBefore, 0.1)
		assert.InEpsilon(t, 10, o.BPDAfter, 0.1)
	}
}

func TestAnUpgradeInParamsAddsAClock(t *testing.T) {
	file := writeFile(t, `{"upgrades": [{"from": 5000, "clock": {"shortest_millis": 500, "longest_millis": 500}}]}`)
	f := measure(t, "difficulty -trials 1 -delay 1s -params", file)
	assert.InEpsilon(t, 5, f.BPDBefore, 0.15)
	assert.InEpsilon(t, 2, f.BPDAfter, 0.1)
}

func TestAnUpgradesTargetKeepsItsMeaning(t *testing.T) {
	file := writeFile(t, fmt.Sprintf(`{"difficulty": "fixed", "easiest_target": "%v", "upgrades": [{"from": 2000, "target": "%v"}]}`,
		mazzaroth.TargetFor(1000), mazzaroth.TargetFor(4000)))
	f := measure(t, "difficulty -trials 1 -blocks 4000 -params", file)
	assert.InEpsilon(t, 4, f.BPDBefore/f.BPDAfter, 0.15)
	status, _, stderr := command(t.Context(), "attack -room 2 -params", file)
	assert.Equal(t, 2, status)
	assert.Contains(t, stderr, "-room")
}
