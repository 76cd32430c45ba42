package sim_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/sim"
)

// clocked holds BPD between 2.5 and 10, where a network delay takes a second.
var clocked = mazzaroth.Params{HeaderVersion: 2, Clock: mazzaroth.Clock{ShortestMillis: 100, LongestMillis: 400}}

// liar is a scripted strategy that dates its blocks too.
type liar struct {
	scripted
	date func(now uint64) uint64
}

func (l liar) Date(_ *mazzaroth.SimView, now, _ uint64) uint64 { return l.date(now) }

func (l liar) miner(hashrate float64) mazzaroth.SimMiner {
	return mazzaroth.SimMiner{Hashrate: hashrate, NewStrategy: func() mazzaroth.Strategy { return l }}
}

func TestALoneMinerKeepsToTheClock(t *testing.T) {
	for delay, want := range map[time.Duration]float64{0: 10, time.Second: 10, 2 * time.Second: 20} {
		r := mustSimulate(t, mazzaroth.Simulation{Params: clocked, Delay: delay, Blocks: 6000, Miners: []mazzaroth.SimMiner{{}}})
		assert.InEpsilon(t, want, simulatedBPD(r, 2000, 6000), 0.05, "a delay of %v", delay)
	}
}

func TestDatesNeverFallAndBlocksFromTheFutureWait(t *testing.T) {
	lies, next := []int64{-1e9, 10_000, 0, 25_000}, 0
	l := liar{scripted{
		parents: (*mazzaroth.SimView).Tips,
		mined:   func(v *mazzaroth.SimView, b mazzaroth.SimBlock, _ bool) { v.Publish(b.Hash, nil) },
	}, func(now uint64) uint64 {
		next++
		return uint64(int64(now) + lies[next%len(lies)])
	}}
	r := mustSimulate(t, mazzaroth.Simulation{Params: clocked, Blocks: 1000, Miners: []mazzaroth.SimMiner{{}, l.miner(0.2)}})
	start, longestWait := math.Inf(1), 0.0
	for _, b := range r.Blocks {
		if b.Miner == 0 {
			start = min(start, float64(b.Date)/1000-b.Time)
		}
	}
	for _, b := range r.Blocks[1:] {
		for _, hash := range b.Parents {
			parent := r.Blocks[sim.IDOf(hash)]
			require.GreaterOrEqual(t, b.Date, parent.Date)
			require.LessOrEqual(t, float64(parent.Date)/1000, start+b.Time+10.002)
			longestWait = max(longestWait, b.Time-parent.Time)
		}
	}
	assert.InDelta(t, 16, longestWait, 1)
}

func TestAChainFromTheFarFutureIsNoThreat(t *testing.T) {
	threat := func(date func(uint64) uint64) mazzaroth.SimReorg {
		l := liar{privateChain(func(*mazzaroth.SimView, mazzaroth.SimBlock) {}), date}
		return mustSimulate(t, mazzaroth.Simulation{Params: clocked, Blocks: 300, Miners: []mazzaroth.SimMiner{{}, l.miner(3)}}).Threat
	}
	assert.Zero(t, threat(func(uint64) uint64 { return math.MaxUint64 }))
	assert.NotZero(t, threat(func(now uint64) uint64 { return now }))
}

func TestUpgradesTakeEffectWhereTheySay(t *testing.T) {
	target := mazzaroth.TargetFor(1 << 41)
	p := mazzaroth.Params{Upgrades: []mazzaroth.Upgrade{
		{From: 500, MaxParents: 3, MaxMergeSet: 3},
		{From: 1000, MaxParents: 16, MaxMergeSet: 600, Clock: mazzaroth.Clock{ShortestMillis: 500, LongestMillis: 500}},
		{From: 5000, Difficulty: mazzaroth.DifficultyFixed, Target: target, ProofOfWork: "another"},
	}}
	r := mustSimulate(t, mazzaroth.Simulation{Params: p, Seed: 1, Blocks: 6000, Delay: time.Second})
	var mostParents, mostMerged [4]int
	for _, b := range r.Blocks[1:] {
		era := p.Era(b.Size - 1)
		mostParents[era] = max(mostParents[era], len(b.Parents))
		mostMerged[era] = max(mostMerged[era], int(b.Size-r.Blocks[sim.IDOf(b.Head)].Size-1))
		require.Equal(t, era >= 2, b.Date > 0)
		require.Equal(t, era == 3, b.Target == target)
	}
	assert.Equal(t, []int{3, 3}, []int{mostParents[1], mostMerged[1]})
	assert.Greater(t, min(mostParents[0], mostParents[2]), 3)
	assert.InEpsilon(t, 2, simulatedBPD(r, 3000, 5000), 0.1)
	assert.InEpsilon(t, 2.5, simulatedBPD(r, 5100, 6000), 0.1)
}

func TestARestartIgnoresTheOldTargets(t *testing.T) {
	p := mazzaroth.Params{Epoch: 1000, Upgrades: []mazzaroth.Upgrade{{From: 990, Target: mazzaroth.TargetFor(1 << 50)}}}
	r := mustSimulate(t, mazzaroth.Simulation{Params: p, Seed: 1, Blocks: 1100})
	assert.InEpsilon(t, float64(1<<50), r.Blocks[1030].Work.Float64(), 0.5)
}

func TestBadClockSettingsAreRefused(t *testing.T) {
	fixed := mazzaroth.Params{Difficulty: mazzaroth.DifficultyFixed, Upgrades: []mazzaroth.Upgrade{{From: 5, Target: mazzaroth.TargetFor(1 << 30)}}}
	for i, s := range []mazzaroth.Simulation{
		{Delay: -time.Second}, {Delay: time.Microsecond}, {FearedShare: mazzaroth.FullShare / 2}, {Params: fixed, Ticks: true},
	} {
		_, err := s.Run(t.Context())
		assert.ErrorIs(t, err, mazzaroth.ErrConfig, "case %d", i)
	}
}
