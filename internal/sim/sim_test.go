package sim_test

import (
	"context"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/sim"
)

func mustSimulate(t *testing.T, s mazzaroth.Simulation) *mazzaroth.SimResult {
	t.Helper()
	result, err := s.Run(t.Context())
	require.NoError(t, err)
	return result
}

func simulatedBPD(r *mazzaroth.SimResult, from, to int) float64 {
	return float64(to-from) / (r.Blocks[to].Time - r.Blocks[from].Time)
}

// reorder puts a result's blocks in a new orderer.
func reorder(t *testing.T, r *mazzaroth.SimResult) (mazzaroth.DAG, mazzaroth.Orderer) {
	dag := mazzaroth.NewMemDAG()
	o := mazzaroth.NewOrderer(dag, 64)
	for _, b := range r.Blocks {
		require.NoError(t, o.Add(b.Hash, b.Parents, b.Target.Work()))
	}
	return dag, o
}

// scripted is a Strategy in two functions.
type scripted struct {
	parents func(*mazzaroth.SimView) []mazzaroth.Hash
	mined   func(*mazzaroth.SimView, mazzaroth.SimBlock, bool)
}

func (s scripted) Parents(v *mazzaroth.SimView) []mazzaroth.Hash { return s.parents(v) }

func (s scripted) Mined(v *mazzaroth.SimView, b mazzaroth.SimBlock, own bool) {
	if s.mined != nil {
		s.mined(v, b, own)
	}
}

func (s scripted) miner(hashrate float64) mazzaroth.SimMiner {
	return mazzaroth.SimMiner{Hashrate: hashrate, NewStrategy: func() mazzaroth.Strategy { return s }}
}

// privateChain mines on its own last block, and tells then of each.
func privateChain(then func(*mazzaroth.SimView, mazzaroth.SimBlock)) scripted {
	var tip []mazzaroth.Hash
	return scripted{
		parents: func(v *mazzaroth.SimView) []mazzaroth.Hash {
			if tip == nil {
				tip = []mazzaroth.Hash{v.Best()}
			}
			return tip
		},
		mined: func(v *mazzaroth.SimView, b mazzaroth.SimBlock, own bool) {
			if own {
				tip = []mazzaroth.Hash{b.Hash}
				then(v, b)
			}
		},
	}
}

// controllerFunc is a DifficultyController in a function.
type controllerFunc func(mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error)

func (f controllerFunc) Next(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
	return f(in)
}

var fixedTarget = mazzaroth.Params{Difficulty: mazzaroth.DifficultyFixed}

func TestSimulationRepeatsItself(t *testing.T) {
	var progress []int
	s := mazzaroth.Simulation{Seed: 7, Blocks: 1500, Progress: func(mined int) { progress = append(progress, mined) }}
	first := mustSimulate(t, s)
	assert.Equal(t, []int{1024, 1500}, progress)
	assert.Len(t, first.Blocks, 1501)
	assert.Equal(t, first, mustSimulate(t, s))
	s.Seed++
	assert.NotEqual(t, first.Best, mustSimulate(t, s).Best)
}

// Each block's parents are worked out again, by asking of every earlier block
// whether it had arrived.
func TestSimulatedMinersBuildOnTheTipsTheyHaveReceived(t *testing.T) {
	miners := mazzaroth.ReferenceMiners(3)
	for i := range miners {
		miners[i].Side = i % 2
	}
	const from, to = 200, 300
	r := mustSimulate(t, mazzaroth.Simulation{
		Seed: 3, Blocks: 500, Miners: miners, Params: mazzaroth.Params{MaxParents: 255},
		Phases: []mazzaroth.SimPhase{{After: from, Partition: true}, {After: to}},
	})
	for i, b := range r.Blocks[1:] {
		known, tips, me := map[mazzaroth.Hash]bool{}, []mazzaroth.Hash{}, miners[b.Miner]
		for j, earlier := range slices.Backward(r.Blocks[:i+1]) {
			arrival := 0.0
			if j > 0 {
				sender, sent := miners[earlier.Miner], earlier.Time
				if sender.Side != me.Side && j > from && j <= to {
					sent = r.Blocks[to].Time
				}
				arrival = sent + math.Hypot(sender.X-me.X, sender.Y-me.Y)
			}
			if !known[earlier.Hash] && arrival > b.Time {
				continue
			}
			if !known[earlier.Hash] {
				tips = append(tips, earlier.Hash)
			}
			for _, p := range earlier.Parents {
				known[p] = true
			}
		}
		require.ElementsMatch(t, tips, b.Parents, "block %d", i+1)
	}
}

func TestSimulatedBlocksKeepToTheRules(t *testing.T) {
	p := mazzaroth.Params{MaxParents: 4, MaxMergeSet: 12, MergeDepth: 100, InitialTarget: mazzaroth.TargetFor(1 << 40)}
	greedy := scripted{parents: func(v *mazzaroth.SimView) []mazzaroth.Hash { return append(v.Tips(), v.Block(v.Best()).Parents...) }}
	greedy.mined = func(v *mazzaroth.SimView, b mazzaroth.SimBlock, _ bool) { v.Publish(b.Hash, nil) }
	r := mustSimulate(t, mazzaroth.Simulation{Params: p, Blocks: 1500, BPD: 60, Miners: append(mazzaroth.ReferenceMiners(1), greedy.miner(20))})
	dag, o := reorder(t, r)
	controller, err := mazzaroth.NewController(p)
	require.NoError(t, err)
	sample := func(h mazzaroth.Hash, depth uint64) mazzaroth.DifficultySample {
		return mazzaroth.DifficultySample{Target: r.Blocks[sim.IDOf(h)].Target, Distance: r.Blocks[sim.IDOf(h)].Distance, Depth: depth}
	}
	states, widest, deepest := map[mazzaroth.Hash][]byte{}, 0, uint64(0)
	for _, b := range r.Blocks[1:] {
		require.LessOrEqual(t, len(b.Parents), 4)
		require.True(t, b.Parents[0] == b.Head && slices.IsSortedFunc(b.Parents[1:], mazzaroth.Hash.Compare))
		in := mazzaroth.DifficultyInput{Size: b.Size, Distance: b.Distance, State: states[b.Head], Added: []mazzaroth.DifficultySample{sample(b.Head, 0)}}
		for _, parent := range b.Parents {
			in.Parents = append(in.Parents, sample(parent, 0))
			for _, other := range b.Parents {
				inPast, err := dag.InPast(parent, other)
				require.True(t, err == nil && !inPast)
			}
		}
		merged, err := o.MergeSet(b.Hash)
		require.NoError(t, err)
		widest = max(widest, len(merged))
		for _, m := range merged {
			require.LessOrEqual(t, m.Depth, uint64(100))
			if in.Added = append(in.Added, sample(m.Block, m.Depth)); b.Miner < 1000 {
				deepest = max(deepest, m.Depth)
			}
		}
		want, err := controller.Next(in)
		require.NoError(t, err)
		require.Equal(t, want.Target, b.Target)
		states[b.Hash] = want.State
	}
	assert.Equal(t, 12, widest)
	assert.EqualValues(t, 50, deepest)
}

func TestTickModeMatchesTheAuthorsDistances(t *testing.T) {
	for bpd, author := range map[float64]float64{3: 6.08, 5: 11.82, 8: 24.22, 10: 30.24, 14: 49.87} {
		p := mazzaroth.Params{Order: mazzaroth.OrderPaper, Difficulty: mazzaroth.DifficultyFixed}
		var sum float64
		for _, b := range mustSimulate(t, mazzaroth.Simulation{Params: p, Ticks: true, BPD: bpd, Seed: 1}).Blocks {
			sum += float64(b.Distance)
		}
		assert.InEpsilon(t, author, sum/10_000, 0.2, "BPD %g", bpd)
	}
}

func TestLongTargetFollowsAcrossEpochs(t *testing.T) {
	const epoch = 2000
	r := mustSimulate(t, mazzaroth.Simulation{
		Seed: 1, Params: mazzaroth.Params{Epoch: epoch}, Blocks: 9 * epoch,
		Phases: []mazzaroth.SimPhase{{After: 2 * epoch, Hashrate: 0.1}, {After: 6 * epoch}},
	})
	bpd := func(n int) float64 { return simulatedBPD(r, n*epoch+epoch/2, (n+1)*epoch) }
	assert.InEpsilon(t, 5, bpd(1), 0.2)
	assert.InEpsilon(t, 5*4*0.1, bpd(2), 0.2, "the long target allows only its slack")
	for _, n := range []int{4, 5, 7, 8} {
		assert.InEpsilon(t, 5, bpd(n), 0.2, "epoch %d", n)
	}
}

func TestAllMinersReachOneHeadChainAfterAPartition(t *testing.T) {
	// The lighter side is merged at once, piece by piece, and not at all.
	for length, merged := range map[int]bool{400: true, 1600: true, 6000: false} {
		miners := mazzaroth.ReferenceMiners(1)
		for i := range miners {
			miners[i].Side = min(i%5/3, 1)
		}
		s := mazzaroth.Simulation{Seed: 1, Miners: miners, Blocks: 200 + length, Phases: []mazzaroth.SimPhase{{After: 200, Partition: true}}}
		agreed := func(r *mazzaroth.SimResult) int {
			_, o := reorder(t, r)
			hash, err := mazzaroth.Agree(o, r.Heads...)
			require.NoError(t, err)
			return int(sim.IDOf(hash))
		}
		require.LessOrEqual(t, agreed(mustSimulate(t, s)), 200)

		s.Phases, s.Blocks = append(s.Phases, mazzaroth.SimPhase{After: 200 + length}), s.Blocks+500
		r := mustSimulate(t, s)
		assert.Greater(t, agreed(r), 200+length)
		assert.Greater(t, r.Reorg.Depth, uint64(length/3))
		assert.Equal(t, merged, int(r.Blocks[sim.IDOf(r.Best)].Size) > s.Blocks-100, "length %d", length)
	}
}

func TestBlockRateFollowsHashrateAndEachMinersTarget(t *testing.T) {
	// Blocks on genesis are 8 times as easy as all others.
	easy, hard := mazzaroth.TargetFor(1<<37), mazzaroth.TargetFor(1<<40)
	var genesis []mazzaroth.Hash
	onGenesis := scripted{parents: func(v *mazzaroth.SimView) []mazzaroth.Hash {
		if genesis == nil {
			genesis = []mazzaroth.Hash{v.Best()}
		}
		return genesis
	}}
	r := mustSimulate(t, mazzaroth.Simulation{
		Miners: []mazzaroth.SimMiner{{Hashrate: 1}, {Hashrate: 2}, onGenesis.miner(1)}, BPD: 4,
		Difficulty: controllerFunc(func(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
			if in.Size == 2 {
				return mazzaroth.Difficulty{Target: easy}, nil
			}
			return mazzaroth.Difficulty{Target: hard}, nil
		}),
	})
	var rates [3]float64
	for _, b := range r.Blocks[1:] {
		rates[b.Miner] += 1 / r.Blocks[10_000].Time
	}
	assert.InEpsilonSlice(t, []float64{1, 2, 8}, rates[:], 0.1)
}

func TestThreatIsTheReorgThatPublishingWouldCause(t *testing.T) {
	run := func(publishAt int) *mazzaroth.SimResult {
		s := privateChain(func(v *mazzaroth.SimView, b mazzaroth.SimBlock) {
			if publishAt--; publishAt == 0 {
				v.Publish(b.Hash, nil)
			}
		})
		return mustSimulate(t, mazzaroth.Simulation{Params: fixedTarget, Blocks: 300, Miners: []mazzaroth.SimMiner{{}, s.miner(3)}})
	}
	withheld := run(-1)
	honest := withheld.Blocks[sim.IDOf(withheld.Best)].Size - 1
	fork := withheld.Blocks[slices.IndexFunc(withheld.Blocks, func(b mazzaroth.SimBlock) bool { return b.Miner == 1 })].Size - 2
	assert.Zero(t, withheld.Reorg)
	assert.Equal(t, mazzaroth.SimReorg{Depth: honest - fork, Confirmations: honest - fork - 1}, withheld.Threat)
	for _, b := range withheld.Blocks[1:] {
		assert.Equal(t, b.Miner == 0, b.Share == mazzaroth.FullShare)
	}

	published := run(300 - int(honest))
	assert.Equal(t, 1, published.Blocks[sim.IDOf(published.Best)].Miner)
	assert.InDelta(t, withheld.Threat.Depth, published.Reorg.Depth, 3)
}

func TestPublishReachesEachMinerAfterItsDelay(t *testing.T) {
	var sent mazzaroth.SimBlock
	s := privateChain(func(v *mazzaroth.SimView, b mazzaroth.SimBlock) {
		if b.Size > 50 && sent.Size == 0 {
			sent = b
			v.Publish(b.Hash, func(miner int) float64 { return 10 * float64(miner) })
		}
	})
	r := mustSimulate(t, mazzaroth.Simulation{
		Params: fixedTarget, Blocks: 400, Phases: []mazzaroth.SimPhase{{Partition: true}},
		Miners: []mazzaroth.SimMiner{{}, {Side: 1}, s.miner(3)},
	})
	dag, _ := reorder(t, r)
	for _, b := range r.Blocks[1:] {
		if has, err := dag.InPast(sent.Hash, b.Hash); b.Miner < 2 {
			require.NoError(t, err)
			require.Equal(t, b.Time > sent.Time+10*float64(b.Miner), has)
		}
	}
}

type countingOrderer struct {
	mazzaroth.Orderer
	adds *int
}

func (o countingOrderer) Add(block mazzaroth.Hash, parents []mazzaroth.Hash, work *uint256.Int) error {
	*o.adds++
	return o.Orderer.Add(block, parents, work)
}

func TestSimulationRunsOnTheComponentsGiven(t *testing.T) {
	dag, adds := mazzaroth.NewMemDAG(), 0
	r := mustSimulate(t, mazzaroth.Simulation{
		Blocks: 100, NewDAG: func() mazzaroth.DAG { return dag },
		NewOrderer: func(d mazzaroth.DAG) mazzaroth.Orderer { return countingOrderer{mazzaroth.NewPaperOrderer(d), &adds} },
	})
	size, err := dag.Size(r.Best)
	require.NoError(t, err)
	assert.Equal(t, size, r.Blocks[sim.IDOf(r.Best)].Weight.Uint64())
	assert.Equal(t, 101, adds)
}

func TestSimulationRefusesBadSettingsAndComponents(t *testing.T) {
	with := func(s scripted) mazzaroth.Simulation {
		return mazzaroth.Simulation{Miners: []mazzaroth.SimMiner{{}, s.miner(1)}}
	}
	answering := func(d mazzaroth.Difficulty, err error) mazzaroth.Simulation {
		return mazzaroth.Simulation{Difficulty: controllerFunc(func(mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) { return d, err })}
	}
	publishing := func(delay float64) mazzaroth.Simulation {
		return with(privateChain(func(v *mazzaroth.SimView, b mazzaroth.SimBlock) {
			v.Publish(b.Hash, func(int) float64 { return delay })
		}))
	}
	broken := errors.New("broken")
	for want, simulations := range map[error][]mazzaroth.Simulation{
		mazzaroth.ErrConfig: {
			{Blocks: -1}, {Blocks: 1<<24 + 1}, {BPD: -1}, {BPD: math.NaN()}, {BPD: math.Inf(1)}, {Ticks: true},
			{Params: mazzaroth.Params{Window: 1}}, {NewDAG: func() mazzaroth.DAG { return nil }}, {NewOrderer: func(mazzaroth.DAG) mazzaroth.Orderer { return nil }},
			{Miners: []mazzaroth.SimMiner{{X: math.NaN()}}}, {Miners: []mazzaroth.SimMiner{{Hashrate: -1}}}, {Miners: []mazzaroth.SimMiner{{Side: 16}}},
			{Miners: []mazzaroth.SimMiner{scripted{}.miner(1)}}, {Miners: []mazzaroth.SimMiner{{}, {NewStrategy: func() mazzaroth.Strategy { return nil }}}},
			{Phases: []mazzaroth.SimPhase{{After: 5}, {After: 5}}}, {Phases: []mazzaroth.SimPhase{{Delay: -1}}},
			publishing(-1), publishing(math.NaN()), publishing(math.Inf(1)),
		},
		mazzaroth.ErrParents: {with(scripted{parents: func(*mazzaroth.SimView) []mazzaroth.Hash { return nil }})},
		mazzaroth.ErrUnknownBlock: {
			with(scripted{parents: func(*mazzaroth.SimView) []mazzaroth.Hash { return []mazzaroth.Hash{{1}} }}),
			with(privateChain(func(v *mazzaroth.SimView, _ mazzaroth.SimBlock) { v.Publish(mazzaroth.Hash{28: 0xff}, nil) })),
		},
		mazzaroth.ErrFault: {answering(mazzaroth.Difficulty{}, nil), answering(mazzaroth.Difficulty{Target: mazzaroth.TargetFor(1)}, nil)},
		broken:             {answering(mazzaroth.Difficulty{}, broken)},
	} {
		for i, s := range simulations {
			result, err := s.Run(t.Context())
			assert.ErrorIs(t, err, want, "case %d", i)
			assert.Nil(t, result)
		}
	}
}

func TestSimulationStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, err := mazzaroth.Simulation{Blocks: 1 << 24, Progress: func(int) { cancel() }}.Run(ctx)
	assert.ErrorIs(t, err, context.Canceled)
}
