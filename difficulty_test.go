package mazzaroth

import (
	"fmt"
	"math/big"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// plainController is the difficulty rule in numbers without bounds, along one head chain.
type plainController struct {
	p                          Params
	target, distance, long     *big.Int // distance is in thousandths, times 256
	epochTarget, epochDistance *big.Int
	folded                     uint64
}

func bigOf(n uint64) *big.Int         { return new(big.Int).SetUint64(n) }
func bigTarget(t Target) *big.Int     { return new(big.Int).SetBytes(t[:]) }
func bigAdd(a, b *big.Int) *big.Int   { return new(big.Int).Add(a, b) }
func bigSub(a, b *big.Int) *big.Int   { return new(big.Int).Sub(a, b) }
func bigMul(a, b *big.Int) *big.Int   { return new(big.Int).Mul(a, b) }
func bigDiv(a, b *big.Int) *big.Int   { return new(big.Int).Div(a, b) }
func bigMin(all ...*big.Int) *big.Int { return slices.MinFunc(all, (*big.Int).Cmp) }
func bigMax(all ...*big.Int) *big.Int { return slices.MaxFunc(all, (*big.Int).Cmp) }

// plainLine reads y at x off the lines that join the points.
func plainLine(xs, ys []uint64, x *big.Int) *big.Int {
	i := 1
	for i < len(xs)-1 && bigOf(xs[i]).Cmp(x) < 0 {
		i++
	}
	rise := bigMul(bigSub(x, bigOf(xs[i-1])), bigOf(ys[i]-ys[i-1]))
	return bigAdd(bigOf(ys[i-1]), bigDiv(rise, bigOf(xs[i]-xs[i-1])))
}

func (c *plainController) axes() (milliBPDs, milliDistances []uint64) {
	milliBPDs, milliDistances = []uint64{0}, []uint64{1000}
	for _, point := range c.p.Curve {
		milliBPDs, milliDistances = append(milliBPDs, 1000*point.BPD), append(milliDistances, point.MilliDistance)
	}
	return milliBPDs, milliDistances
}

func newPlainController(p Params) *plainController {
	c := &plainController{
		p: p, target: bigTarget(p.InitialTarget), long: bigTarget(p.EasiestTarget),
		epochTarget: bigOf(0), epochDistance: bigOf(0),
	}
	bpds, distances := c.axes()
	c.distance = bigMul(plainLine(bpds, distances, bigOf(1000*p.PBPD)), bigOf(256))
	return c
}

func (c *plainController) steer(target, milliDistance *big.Int, slack uint64) *big.Int {
	bpds, distances := c.axes()
	want, have := 1000*c.p.PBPD, bigMax(plainLine(distances, bpds, bigMax(milliDistance, bigOf(1000))), bigOf(1))
	if c.p.Difficulty == DifficultyDefault {
		have = bigMin(bigMax(have, bigOf(want/4)), bigOf(want*4))
	}
	next := bigDiv(bigMul(target, bigOf(want*slack)), have)
	return bigMax(bigMin(next, bigTarget(c.p.EasiestTarget)), bigTarget(hardestTarget))
}

func (c *plainController) fold(s DifficultySample, head *big.Int) {
	span, whole, epoch := bigOf(256), bigOf(65536), bigOf(c.p.Epoch)
	target, distance := bigTarget(s.Target), bigOf(1000*s.Distance)
	if c.p.Difficulty == DifficultyDefault {
		distance = bigOf(1062 * min(s.Distance, c.p.Window))
		if s.Depth > 4*c.p.Window {
			part := bigMin(whole, bigDiv(bigMul(head, whole), target))
			rest := bigSub(whole, part)
			target = bigAdd(bigMul(bigDiv(head, whole), part), bigMul(bigDiv(c.target, whole), rest))
			mean := bigDiv(c.distance, span)
			distance = bigDiv(bigAdd(bigMul(bigMax(distance, mean), part), bigMul(mean, rest)), whole)
		}
	}
	c.target = bigAdd(bigSub(c.target, bigDiv(c.target, span)), bigDiv(target, span))
	c.distance = bigAdd(bigSub(c.distance, bigDiv(c.distance, span)), distance)
	c.epochTarget = bigAdd(c.epochTarget, bigDiv(target, epoch))
	c.epochDistance = bigAdd(c.epochDistance, bigDiv(bigAdd(distance, bigOf(500)), bigOf(1000)))
	if c.folded++; c.folded%c.p.Epoch == 0 {
		c.long = c.steer(c.epochTarget, bigDiv(bigMul(c.epochDistance, bigOf(1000)), epoch), c.p.Slack)
		c.epochTarget, c.epochDistance = bigOf(0), bigOf(0)
	}
}

func (c *plainController) next(in DifficultyInput) (target Target) {
	for _, s := range in.Added {
		c.fold(s, bigTarget(in.Parents[0].Target))
	}
	mean, distance := c.target, bigDiv(c.distance, bigOf(256))
	if c.p.Difficulty == DifficultyPaper {
		mean, distance = bigOf(0), bigOf(1000*in.Distance)
		for _, parent := range in.Parents {
			mean = bigAdd(mean, bigDiv(bigTarget(parent.Target), bigOf(uint64(len(in.Parents)))))
		}
	}
	bigMin(c.steer(mean, distance, 1), c.long).FillBytes(target[:])
	return target
}

// A controlledChain feeds a Controller its own answers along one head chain.
type controlledChain struct {
	t          require.TestingT
	params     Params
	controller DifficultyController
	head       DifficultySample
	size       uint64
	state      []byte
}

func newControlledChain(t require.TestingT, p Params) *controlledChain {
	p, err := p.WithDefaults()
	require.NoError(t, err)
	controller, err := NewController(p)
	require.NoError(t, err)
	return &controlledChain{t: t, params: p, controller: controller, head: DifficultySample{Target: p.InitialTarget}, size: 1}
}

func (c *controlledChain) extend(distance uint64, merged ...DifficultySample) DifficultyInput {
	added := append([]DifficultySample{c.head}, merged...)
	c.size += uint64(len(added))
	in := DifficultyInput{Size: c.size, Distance: distance, State: c.state, Parents: added[:min(len(added), 16)], Added: added}
	out, err := c.controller.Next(in)
	require.NoError(c.t, err)
	c.head, c.state = DifficultySample{Target: out.Target, Distance: distance}, out.State
	return in
}

// ease returns the head's target as a multiple of the initial one.
func (c *controlledChain) ease() float64 {
	return c.head.Target.Int().Float64() / c.params.InitialTarget.Int().Float64()
}

func TestControllerEqualsPlainVersion(t *testing.T) {
	anyTarget := rapid.Custom(func(t *rapid.T) (target Target) {
		n := bigTarget(Target(rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "bytes")))
		n.Rsh(n.SetBit(n, 255, 1), rapid.UintRange(0, 126).Draw(t, "shift")).FillBytes(target[:])
		return target
	})
	anyDistance := rapid.Uint64Range(1, 5000)
	rapid.Check(t, func(t *rapid.T) {
		p := Params{
			Difficulty:    rapid.SampledFrom([]DifficultyRule{DifficultyDefault, DifficultyPaper}).Draw(t, "rule"),
			PBPD:          rapid.Uint64Range(1, 100).Draw(t, "PBPD"),
			Epoch:         rapid.Uint64Range(1, 200).Draw(t, "epoch"),
			Slack:         rapid.Uint64Range(1, 1024).Draw(t, "slack"),
			InitialTarget: anyTarget.Draw(t, "initial"), EasiestTarget: TargetFor(1),
		}
		chain := newControlledChain(t, p)
		plain := newPlainController(chain.params)
		for range 30 {
			merged := make([]DifficultySample, rapid.IntRange(0, 20).Draw(t, "merged"))
			for i := range merged {
				merged[i] = DifficultySample{Target: chain.head.Target, Distance: anyDistance.Draw(t, "distance"), Depth: anyDistance.Draw(t, "depth")}
				if rapid.Bool().Draw(t, "other target") {
					merged[i].Target = anyTarget.Draw(t, "target")
				}
			}
			in := chain.extend(anyDistance.Draw(t, "own distance"), merged...)
			require.Equal(t, plain.next(in), chain.head.Target)
		}
	})
}

func TestControllerStaysInRangeAtBothEnds(t *testing.T) {
	for _, rule := range []DifficultyRule{DifficultyDefault, DifficultyPaper} {
		for _, epoch := range []uint64{1, 1000, 0} {
			p := Params{Difficulty: rule, Epoch: epoch, Slack: 1024, EasiestTarget: TargetFor(1)}
			chain := newControlledChain(t, p)
			for range 3000 {
				chain.extend(1)
				require.True(t, chain.ease() > 0.9, "a chain without forks got harder: %s, epoch %d", rule, epoch)
			}
			require.Equal(t, p.EasiestTarget, chain.head.Target)

			for range 200 {
				merged := DifficultySample{Target: chain.head.Target, Distance: 4096, Depth: 4096}
				chain.extend(4096, slices.Repeat([]DifficultySample{merged}, 600)...)
				require.True(t, chain.params.allows(chain.head.Target), "%s, epoch %d", rule, epoch)
			}
			require.Equal(t, hardestTarget, chain.head.Target, "%s, epoch %d", rule, epoch)

			for range 3000 {
				chain.extend(1)
			}
			require.Positive(t, chain.head.Target.compare(hardestTarget), "stuck at the hardest: %s, epoch %d", rule, epoch)
		}
	}
}

// No test can mine at the hardest target, so this one turns back at 1,024 hashes a block.
func TestEngineSteersAwayFromTheEasiestTargetAndBack(t *testing.T) {
	for _, rule := range []DifficultyRule{DifficultyDefault, DifficultyPaper} {
		p := Params{Difficulty: rule, PBPD: 1, Epoch: 500, Slack: 1024, EasiestTarget: TargetFor(1)}
		k := NewKit(Config{Params: p, Store: NewMemStore()})
		layer := []string{k.Chain("lone", "genesis", 1200)}
		ease := func() float64 {
			return k.Block(layer[0]).Header.Target.Int().Float64() / p.EasiestTarget.Int().Float64()
		}
		require.Equal(t, p.EasiestTarget, k.Block(layer[0]).Header.Target, rule)

		for round := 0; ease() > 1.0/1024; round++ {
			require.Less(t, round, 400, "%s: wide merges do not make blocks harder", rule)
			next := make([]string, 16)
			for i := range next {
				next[i] = fmt.Sprint("wide", round, "/", i)
				k.Add(next[i], layer...)
			}
			layer = next
			require.NoError(t, k.Err())
		}
		k.Add("merge", layer...)
		last := k.Chain("again", "merge", 2000)
		_, err := k.Engine()
		require.NoError(t, err)

		e := mustNew(t, k.Config()) // from the store
		require.Equal(t, last, k.Name(e.Best().Hash()))
		require.Equal(t, p.EasiestTarget, mineTemplate(t, e, Address{}).Header.Target, rule)
	}
}

func TestEngineOffersATemplateAtTheHardestTarget(t *testing.T) {
	for _, rule := range []DifficultyRule{DifficultyDefault, DifficultyPaper, DifficultyFixed} {
		e := mustNew(t, Config{Params: Params{Difficulty: rule, Epoch: 1, EasiestTarget: hardestTarget}})
		block, err := e.Template(Address{})
		require.NoError(t, err)
		require.Equal(t, hardestTarget, block.Header.Target, rule)
		twice := new(big.Int).Lsh(hardestTarget.Work().ToBig(), 1)
		require.Equal(t, twice.String(), block.Header.Weight.Dec(), rule)
		_, err = e.Submit(block)
		require.ErrorIs(t, err, ErrWork)
	}
}

func TestDeepBlocksCountOnlyByTheirWorkAndNeverEase(t *testing.T) {
	easeAfter := func(s DifficultySample) float64 {
		chain := newControlledChain(t, Params{InitialTarget: TargetFor(1 << 40)})
		chain.extend(19)
		before := chain.ease()
		chain.extend(700, slices.Repeat([]DifficultySample{s}, 600)...)
		return chain.ease() / before
	}
	cheap, dear := TargetFor(1<<16), TargetFor(1<<40)
	assert.InDelta(t, 1, easeAfter(DifficultySample{Target: cheap, Distance: 1, Depth: 257}), 0.01)
	assert.InDelta(t, 1, easeAfter(DifficultySample{Target: cheap, Distance: 64, Depth: 257}), 0.01)
	assert.InDelta(t, 1, easeAfter(DifficultySample{Target: dear, Distance: 1, Depth: 257}), 0.01)
	assert.Less(t, easeAfter(DifficultySample{Target: dear, Distance: 64, Depth: 257}), 0.5)
	assert.Greater(t, easeAfter(DifficultySample{Target: dear, Distance: 1, Depth: 256}), 2.0)
}

func TestControllerRefusesBadInput(t *testing.T) {
	chain := newControlledChain(t, Params{})
	in := chain.extend(1)
	in.State = chain.state[1:]
	_, err := chain.controller.Next(in)
	require.ErrorIs(t, err, ErrEncoding)
	_, err = chain.controller.Next(DifficultyInput{Size: 2})
	require.ErrorIs(t, err, ErrParents)
	_, err = NewController(Params{PBPD: 2000})
	require.ErrorIs(t, err, ErrConfig)
}

// controllerFunc is a DifficultyController in a function.
type controllerFunc func(DifficultyInput) (Difficulty, error)

func (f controllerFunc) Next(in DifficultyInput) (Difficulty, error) { return f(in) }

func TestEngineTellsTheControllerEachMergedDepth(t *testing.T) {
	var last DifficultyInput
	k := NewKit(Config{Params: Params{EasiestTarget: TargetFor(2)}, Difficulty: controllerFunc(func(in DifficultyInput) (Difficulty, error) {
		last = in
		return Difficulty{Target: TargetFor(2)}, nil
	})})
	k.Add("side", "genesis")
	k.Add("merger", k.Chain("main", "genesis", 5), "side")
	require.NoError(t, k.Err())
	require.Equal(t, []DifficultySample{{Target: TargetFor(2), Distance: 1}, {Target: TargetFor(2), Distance: 1, Depth: 7}}, last.Added)
}
