package steer_test

import (
	"encoding/hex"
	"encoding/json"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

const (
	launch = 1_700_000_000_000 // Unix milliseconds
	second = 1000
	// guess is the work of the first block.
	guess = 1 << 40
)

func timed(shortest, longest uint64) mazzaroth.Params {
	return mazzaroth.Params{
		HeaderVersion: 2, Clock: mazzaroth.Clock{ShortestMillis: shortest, LongestMillis: longest},
		InitialTarget: mazzaroth.TargetFor(guess), EasiestTarget: mazzaroth.TargetFor(1),
	}
}

// A chain feeds a controller its own answers along one head chain.
type chain struct {
	t          *testing.T
	controller mazzaroth.DifficultyController
	head       mazzaroth.DifficultySample
	size       uint64
	state      []byte

	now      float64 // the true time
	hashrate float64 // attempts a millisecond
	distance uint64  // of every block
}

// newChain has the hashrate that gives a block a second at the start.
func newChain(t *testing.T, p mazzaroth.Params) *chain {
	c := &chain{t: t, head: mazzaroth.DifficultySample{Target: p.InitialTarget}, size: 1, now: launch, hashrate: guess / second, distance: 1}
	c.obey(p)
	return c
}

func (c *chain) obey(p mazzaroth.Params) {
	var err error
	c.controller, err = mazzaroth.NewController(p)
	require.NoError(c.t, err)
}

func (c *chain) extend(merged ...mazzaroth.DifficultySample) mazzaroth.DifficultyInput {
	added := append([]mazzaroth.DifficultySample{c.head}, merged...)
	c.size += uint64(len(added))
	in := mazzaroth.DifficultyInput{Size: c.size, Distance: c.distance, State: c.state, Parents: added[:1], Added: added}
	out, err := c.controller.Next(in)
	require.NoError(c.t, err)
	c.head.Target, c.head.Distance, c.state = out.Target, c.distance, out.State
	return in
}

func (c *chain) work() float64 { return c.head.Target.Work().Float64() }

// mineDated adds blocks that each take their mean time, and returns the mean of that.
func (c *chain) mineDated(blocks int, date func(i int) float64) float64 {
	start := c.now
	for i := range blocks {
		c.extend()
		c.now += c.work() / c.hashrate
		c.head.Time = max(c.head.Time, uint64(date(i)))
	}
	return (c.now - start) / float64(blocks)
}

func (c *chain) mine(blocks int) float64 {
	return c.mineDated(blocks, func(int) float64 { return c.now })
}

func TestTheClockBoundsWhatTheShapeAsksFor(t *testing.T) {
	for _, rule := range []mazzaroth.DifficultyRule{mazzaroth.DifficultyDefault, mazzaroth.DifficultyPaper} {
		for distance, want := range map[uint64]float64{1: 500, 64: 2000} {
			p := timed(500, 2000)
			p.Difficulty = rule
			c := newChain(t, p)
			c.distance = distance
			c.mine(500)
			assert.InEpsilon(t, want, c.mine(2000), 0.01, "%s at distance %d", rule, distance)
		}
	}
}

func TestBetweenTheBoundsOnlyTheShapeSteers(t *testing.T) {
	p := timed(100, 10*second)
	with := newChain(t, p)
	p.Clock = mazzaroth.Clock{}
	without := newChain(t, p)
	for _, distance := range []uint64{17, 19, 18} {
		with.distance, without.distance = distance, distance
		with.mine(300)
		without.mine(300)
		assert.Equal(t, without.head.Target, with.head.Target)
		assert.NotEqual(t, p.InitialTarget, with.head.Target)
	}
	assert.Len(t, without.state, 112)
}

func TestAFixedRateIsFoundFromAnyGuess(t *testing.T) {
	for _, blockTime := range []uint64{1, 200, 10 * second, 86_400 * second} {
		for _, wrong := range []float64{1e-6, 1e-3, 0.1, 1, 10, 1e3} {
			c := newChain(t, timed(blockTime, blockTime))
			c.hashrate = wrong * guess / float64(blockTime)
			if blockTime == 1 && wrong != 1 {
				continue // A minute of these blocks is too many for a test.
			}
			c.mine(6500)
			assert.InEpsilon(t, blockTime, c.mine(500), 0.02, "%d ms, hashrate × %g", blockTime, wrong)
		}
	}
}

func TestTheClockHoldsWhereABlockTakesFewAttempts(t *testing.T) {
	p := timed(second, second)
	p.InitialTarget = p.EasiestTarget
	c := newChain(t, p)
	c.hashrate = 1e-9 // Even the easiest block takes far too long.
	c.mine(2000)
	assert.EqualValues(t, 1, c.work())
	c.hashrate = 100.0 / second
	c.mine(5000)
	assert.InEpsilon(t, second, c.mine(500), 0.02)
}

func TestAnOutageHardlyEasesBlocks(t *testing.T) {
	c := newChain(t, timed(second, second))
	c.mine(100)
	c.now += 365 * 86_400 * second
	c.mine(1)
	assert.InDelta(t, 0.9*second, c.mine(200), 0.09*second)
}

func TestTheClockOverrulesTheLongTarget(t *testing.T) {
	p := timed(500, 2000)
	p.Epoch = 10_000
	c := newChain(t, p)
	c.mine(10_100)
	c.hashrate /= 1000
	c.mine(4000)
	assert.InEpsilon(t, 2000, c.mine(500), 0.05)
}

// Even a miner with all the hashrate, which can give every block any time that nodes take.
func TestNoDatingMakesMoreBlocksThanTheClockAllows(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, period := range []int{1, 2, 10, 100, 512, 2016, 5000} {
		for _, regular := range []bool{true, false} {
			c := newChain(t, timed(second, second))
			blockTime := c.mineDated(10_000, func(i int) float64 {
				if regular && i%period == period-1 || !regular && random.IntN(period) == 0 {
					return c.now + 10*second
				}
				return 1
			})
			assert.Greater(t, blockTime, 0.99*second, "a true time every %d blocks", period)
		}
	}
}

func TestAPrivateChainGetsCheapOnlyAsItsTimePasses(t *testing.T) {
	for _, pace := range []float64{second, 30 * second, 300 * second} {
		c := newChain(t, timed(second, second))
		c.mine(100)
		start := c.now
		c.mineDated(int(2048*second/pace), func(i int) float64 { return start + float64(i+1)*pace })
		assert.Greater(t, c.work(), guess/math.E, "%g ms a block", pace)
	}
}

func TestMergedBlocksCountByWorkAndAtMostAsOneEach(t *testing.T) {
	workAfter := func(attempts uint64) float64 {
		c := newChain(t, timed(second, second))
		c.mine(100)
		c.extend(slices.Repeat([]mazzaroth.DifficultySample{{Target: mazzaroth.TargetFor(attempts), Distance: 1, Depth: 100, Time: 1}}, 64)...)
		return c.work() / guess
	}
	assert.InEpsilon(t, 1, workAfter(guess/1000), 0.01)
	assert.InEpsilon(t, 1+64.0/512, workAfter(guess), 0.01)
	assert.InEpsilon(t, 1+72.0/512, workAfter(guess*1000), 0.01)
}

func TestAClockCarriesOnFromAStateWithoutOne(t *testing.T) {
	p := timed(0, 0)
	c := newChain(t, p)
	c.distance = 22
	c.mineDated(2000, func(int) float64 { return 0 })
	before := c.work()
	require.Greater(t, before, 2.0*guess)
	c.obey(timed(500, 2000))
	c.mine(2)
	assert.InEpsilon(t, before, c.work(), 0.01)
	c.mine(4000)
	assert.InEpsilon(t, 2000, c.mine(500), 0.02)

	c.obey(timed(50*second, 50*second))
	c.mine(10)
	assert.InEpsilon(t, 50*second, c.mine(500), 0.02, "the gauge outlives the bounds")
}

func TestARestartInMidEpochLeavesTheLongTargetItsSlack(t *testing.T) {
	for _, size := range []uint64{1, 500, 999, 1000, 12_990} {
		p := timed(0, 0)
		p.Epoch = 1000
		c := newChain(t, p)
		c.size, c.distance = size, 18
		c.mine(1001 - int(size%1000))
		c.distance = 1
		c.mine(900)
		assert.InEpsilon(t, float64(guess/4), c.work(), 0.1, "from size %d", size)
	}
}

// plainGauge is the rule of docs/protocol.md in numbers without bounds.
type plainGauge struct {
	shortest, longest, time int64
	rate, held, least       *big.Int
}

func mul(a *big.Int, b int64) *big.Int { return new(big.Int).Mul(a, big.NewInt(b)) }
func div(a *big.Int, b int64) *big.Int { return new(big.Int).Div(a, big.NewInt(b)) }
func add(a, b *big.Int) *big.Int       { return new(big.Int).Add(a, b) }
func least(all ...*big.Int) *big.Int   { return slices.MinFunc(all, (*big.Int).Cmp) }
func most(all ...*big.Int) *big.Int    { return slices.MaxFunc(all, (*big.Int).Cmp) }
func power(n uint) *big.Int            { return new(big.Int).Lsh(big.NewInt(1), n) }
func inverse(n *big.Int) *big.Int      { return new(big.Int).Div(add(power(256), big.NewInt(-1)), n) }

func plainWork(t mazzaroth.Target) *big.Int { return inverse(new(big.Int).Rsh(t.Int().ToBig(), 64)) }

func (g *plainGauge) works() (low, high *big.Int) {
	low = mul(g.held, g.shortest)
	return low, most(low, mul(g.rate, g.longest))
}

func (g *plainGauge) fold(added []mazzaroth.DifficultySample) {
	_, high := g.works()
	work := func(s mazzaroth.DifficultySample) *big.Int {
		return least(plainWork(s.Target), add(high, div(high, 8)))
	}
	interval := most(big.NewInt(g.shortest), least(big.NewInt(g.longest), new(big.Int).Div(work(added[0]), g.rate))).Int64()
	sum, latest := new(big.Int), g.time
	for _, s := range added {
		sum, latest = add(sum, work(s)), max(latest, int64(s.Time))
	}
	span, slow := max(512*interval, 60_000), max(2048*g.shortest, 60_000)
	passed := min(latest-g.time, span/4+2*int64(len(added))*interval)
	if g.time == 0 {
		passed = 0
	}
	g.time, g.rate = latest, least(power(192), most(g.least, div(add(mul(g.rate, span), sum), span+passed)))
	g.held = most(g.rate, div(mul(g.held, slow), slow+passed))
}

func TestControllerEqualsPlainVersion(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	upTo := func(bits int) uint64 { return 1 + random.Uint64N(1<<random.IntN(bits+1)) }
	anyTarget := func() (target mazzaroth.Target) {
		mul(power(129+random.UintN(97)), int64(upTo(30))).FillBytes(target[:])
		return target
	}
	for range 200 {
		shortest := upTo(20)
		p := timed(shortest, shortest*upTo(6))
		p.InitialTarget = anyTarget()
		c, g := newChain(t, p), plainGauge{shortest: int64(shortest), longest: int64(p.Clock.LongestMillis)}
		g.least = div(plainWork(p.EasiestTarget), g.longest)
		g.rate = div(plainWork(p.InitialTarget), new(big.Int).Sqrt(big.NewInt(g.shortest*g.longest)).Int64())
		g.held, p.Clock = g.rate, mazzaroth.Clock{}
		shape := newChain(t, p)
		for range 30 {
			merged := make([]mazzaroth.DifficultySample, random.IntN(10))
			for i := range merged {
				if merged[i] = c.head; random.IntN(2) == 0 {
					merged[i].Target, merged[i].Time = anyTarget(), c.head.Time/2+random.Uint64N(c.head.Time/2+1000)
				}
			}
			c.distance = upTo(7)
			in := c.extend(merged...)
			g.fold(in.Added)
			out, err := shape.controller.Next(mazzaroth.DifficultyInput{Size: in.Size, State: shape.state, Parents: in.Parents, Added: in.Added})
			require.NoError(t, err)
			low, high := g.works()
			want := least(most(out.Target.Int().ToBig(), new(big.Int).Lsh(inverse(high), 64)), new(big.Int).Lsh(inverse(low), 64))
			want = most(least(want, p.EasiestTarget.Int().ToBig()), add(power(128), big.NewInt(1)))
			require.Equal(t, want.String(), c.head.Target.Int().Dec())
			shape.state, c.head.Time = out.State, uint64(g.time)+upTo(30)
		}
	}
}

func TestTimedStatesArePinned(t *testing.T) {
	type vector struct {
		Time   uint64           `json:"head_time"`
		Target mazzaroth.Target `json:"target"`
		State  string           `json:"state"`
	}
	var vectors []vector
	c := newChain(t, timed(900, 1100))
	for _, time := range []uint64{0, launch, launch + 1000, launch + 1000, launch + 86_400_000, launch + 86_400_001} {
		c.head.Time = time
		c.extend()
		vectors = append(vectors, vector{time, c.head.Target, hex.EncodeToString(c.state)})
	}
	text, err := json.MarshalIndent(vectors, "", "  ")
	require.NoError(t, err)
	testenv.Golden(t, "clock_vectors.json", append(text, '\n'))
}

func TestOtherStatesAreRefused(t *testing.T) {
	c := newChain(t, timed(second, second))
	in := c.extend()
	refused := func(want error, state []byte) {
		in.State = state
		_, err := c.controller.Next(in)
		assert.ErrorIs(t, err, want)
	}
	refused(mazzaroth.ErrVersion, append([]byte{3}, c.state[1:]...))
	refused(mazzaroth.ErrEncoding, c.state[:len(c.state)-1])
	refused(mazzaroth.ErrEncoding, append(slices.Clone(c.state), 0))
	refused(mazzaroth.ErrEncoding, c.state[:1])
	c.obey(timed(0, 0))
	refused(mazzaroth.ErrEncoding, c.state)
}

func FuzzTimedState(f *testing.F) {
	for _, size := range []int{0, 112, 184} {
		for _, fill := range []byte{0, 0xff} {
			f.Add(append([]byte{2}[:size/184], slices.Repeat([]byte{fill}, size)...), uint64(fill)<<56)
		}
	}
	f.Fuzz(func(t *testing.T, state []byte, time uint64) {
		p := timed(1, 86_400*second)
		p.EasiestTarget = mazzaroth.TargetFor(16)
		c := newChain(t, p)
		c.head.Time = time
		added := []mazzaroth.DifficultySample{c.head}
		out, err := c.controller.Next(mazzaroth.DifficultyInput{Size: 9, State: state, Parents: added, Added: added})
		if err != nil {
			require.NotContains(t, []int{0, 112}, len(state))
			return
		}
		require.True(t, out.Target.Int().BitLen() > 128 && !out.Target.Int().Gt(p.EasiestTarget.Int()))
		c.state = out.State
		c.extend()
	})
}
