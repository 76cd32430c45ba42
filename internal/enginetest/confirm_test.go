package enginetest

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// line returns the blocks named prefix+first up to prefix+last.
func line(k *mazzaroth.Kit, prefix string, first, last int) (blocks []*mazzaroth.Block) {
	for i := first; i <= last; i++ {
		blocks = append(blocks, k.Block(fmt.Sprint(prefix, i)))
	}
	return blocks
}

func stored(k *mazzaroth.Kit) mazzaroth.Config {
	config := k.Config()
	config.Store = mazzaroth.NewMemStore()
	return config
}

func score(t *testing.T, e *mazzaroth.Engine, block mazzaroth.Hash, share mazzaroth.Share) uint64 {
	score, err := e.Score(block, share)
	require.NoError(t, err)
	return score
}

func health(t *testing.T, e *mazzaroth.Engine) mazzaroth.Health {
	health, err := e.Health()
	require.NoError(t, err)
	return health
}

// seesaw makes a block with several parents a thousand times dearer than its head if
// that is cheap, and otherwise cheap. Other blocks keep their head's target.
type seesaw struct{}

var cheap, dear = mazzaroth.TargetFor(2), mazzaroth.TargetFor(2000)

func (seesaw) Next(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
	target := in.Parents[0].Target
	if len(in.Parents) > 1 {
		target = map[mazzaroth.Target]mazzaroth.Target{cheap: dear, dear: cheap}[target]
	}
	return mazzaroth.Difficulty{Target: target}, nil
}

// tilt builds a block on parent's children that changes the target.
func tilt(k *mazzaroth.Kit, name, parent string) string {
	k.Add(name+"/left", parent)
	k.Add(name+"/right", parent)
	k.Add(name, name+"/left", name+"/right")
	return name
}

func tilted(k *mazzaroth.Kit, name string) []*mazzaroth.Block {
	return k.Blocks(name+"/left", name+"/right", name)
}

func TestAPlainChainIsConfirmedAndFinalAtExactlyItsDepths(t *testing.T) {
	for _, order := range []mazzaroth.OrderRule{mazzaroth.OrderDefault, mazzaroth.OrderPaper} {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Order: order, ConfirmationDepth: 7, FinalityDepth: 20}})
		k.Chain("a", "genesis", 50)
		for _, share := range []mazzaroth.Share{0, 1, mazzaroth.FullShare / 10, mazzaroth.FullShare/2 - 1} {
			config := k.Config()
			config.FearedShare = share
			e := testkit.New(t, config)
			for i, b := range k.Blocks() {
				require.Empty(t, testkit.Import(t, e, b).HeldBack)
				require.EqualValues(t, max(1, i+2-7), e.Confirmed().Size)
				require.EqualValues(t, max(1, i+2-20), e.Final().Size)
			}
			for i := 31; i <= 50; i++ {
				require.EqualValues(t, 50-i, score(t, e, k.Hash(fmt.Sprint("a", i)), share))
			}
			require.EqualValues(t, uint64(math.MaxUint64), score(t, e, k.Hash("a30"), share))
		}
	}
}

func TestTwoBranchesInStepConfirmNothing(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{FinalityDepth: 900}})
	k.Chain("a", "genesis", 1000)
	k.Chain("b", "genesis", 1000)
	config := stored(k)
	e := testkit.New(t, config)
	var last mazzaroth.Update
	for i := 1; i <= 1000; i += 25 { // They take turns to lead.
		for _, branch := range []string{"a", "b"} {
			last = testkit.Import(t, e, line(k, branch, i, i+24)...)
			require.Empty(t, last.Confirmed)
		}
	}
	require.Equal(t, mazzaroth.HeldByRival, last.HeldBack)
	for _, e := range []*mazzaroth.Engine{e, testkit.New(t, config)} {
		require.EqualValues(t, 1, e.Confirmed().Size)
		require.Equal(t, mazzaroth.HeldByRival, health(t, e).HeldBack)
		require.Zero(t, score(t, e, k.Hash("a1"), 0)+score(t, e, k.Hash("b1"), 0))
	}
}

func TestAShopAndAnExchangeGetDifferentAnswers(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{})
	k.Chain("a", "genesis", 100)
	k.Chain("b", "genesis", 20)
	// a1 leads by 79 blocks, and has 99 on top: (79 - 99b) / (1 - b), rounded down.
	tenth, third, twoFifths := mazzaroth.FullShare/10, mazzaroth.FullShare/3, mazzaroth.FullShare*2/5
	for share, want := range map[mazzaroth.Share]uint64{tenth: 77, third: 61, twoFifths: 42} {
		for depth, confirmed := range map[uint64]bool{want: true, want + 1: false} {
			config := k.Config()
			config.ConfirmationDepth, config.FearedShare = depth, share
			e := testkit.New(t, config)
			testkit.Import(t, e, k.Blocks()...)
			require.Equal(t, want, score(t, e, k.Hash("a1"), share))
			require.Equal(t, confirmed, e.Confirmed().Size > 1)
			require.Zero(t, score(t, e, k.Hash("b1"), share), "it is outside the order")
		}
	}
	e := testkit.New(t, k.Config())
	_, err := e.Score(k.Hash("genesis"), mazzaroth.FullShare/2)
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	_, err = e.Score(k.Hash("a1"), 0)
	require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
	_, err = mazzaroth.New(mazzaroth.Config{FearedShare: mazzaroth.FullShare / 2})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
}

func TestUncountedWorkHoldsConfirmationBack(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{ConfirmationDepth: 100}})
	tip := k.Chain("a", "genesis", 90)
	for i := range 120 { // Each is too deep to add weight, and too light to be a rival.
		stale, merger := fmt.Sprint("s", i), fmt.Sprint("m", i)
		k.Add(stale, "genesis")
		k.Add(merger, tip, stale)
		tip = merger
	}
	e := testkit.New(t, k.Config())
	update := testkit.Import(t, e, k.Blocks()...)
	standing, err := e.Standing(k.Hash("a1"))
	require.NoError(t, err)
	require.EqualValues(t, 209, standing.Confirmations)
	require.False(t, standing.Confirmed)
	require.Equal(t, mazzaroth.HeldByUncounted, update.HeldBack)
}

func TestConfirmationLastsUntilItIsUndoneAndThatIsReported(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{ConfirmationDepth: 10}})
	k.Chain("a", "genesis", 15)
	k.Chain("b", "a2", 14)
	config := stored(k)
	e := testkit.New(t, config)
	testkit.Import(t, e, line(k, "a", 1, 15)...)
	require.Equal(t, mazzaroth.HeldByRival, testkit.Import(t, e, line(k, "b", 1, 12)...).HeldBack)

	e = testkit.New(t, config)
	require.Equal(t, "a5", k.Name(e.Confirmed().Hash()))
	update := testkit.Import(t, e, line(k, "b", 13, 14)...)
	require.Equal(t, []string{"a5", "a4", "a3"}, k.Names(update.ConfirmedUndone))
	require.Equal(t, "a2", k.Name(e.Confirmed().Hash()))
	require.EqualValues(t, 3, health(t, e).ConfirmedUndone)
}

func TestACheapSecretChainThatLeadsOnceIsNotFinal(t *testing.T) {
	for _, length := range []int{65, 10 * 64, 40 * 64} {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{FinalityDepth: 64, InitialTarget: dear}, Difficulty: seesaw{}})
		k.Chain("h", "genesis", 120)
		k.Chain("s", tilt(k, "T", k.Chain("d", "genesis", 19)), length)
		secret := slices.Concat(line(k, "d", 1, 19), tilted(k, "T"), line(k, "s", 1, length))

		fooled, other := testkit.New(t, k.Config()), testkit.New(t, k.Config())
		testkit.Import(t, fooled, line(k, "h", 1, 20)...)
		testkit.Import(t, fooled, secret...)
		require.Equal(t, secret[len(secret)-1].Hash(), fooled.Best().Hash())
		require.EqualValues(t, 1, fooled.Final().Size)
		require.Less(t, score(t, fooled, k.Hash("s1"), 0), uint64(5), "a cheap block scores no more than the dear one before it")
		testkit.Import(t, fooled, line(k, "h", 21, 120)...)

		testkit.Import(t, other, line(k, "h", 1, 120)...)
		testkit.Import(t, other, secret...)
		require.Equal(t, "h120", k.Name(fooled.Best().Hash()))
		require.Equal(t, other.Best(), fooled.Best())
		require.Equal(t, other.Final(), fooled.Final())
	}
}

func TestFinalityComesAfterALastingFallInHashrate(t *testing.T) {
	const depth = 64
	p := mazzaroth.Params{FinalityDepth: depth, MergeDepth: 16, InitialTarget: dear}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p, Difficulty: seesaw{}})
	k.Chain("c", tilt(k, "T", k.Chain("d", "genesis", 10)), 10*depth)
	config := k.Config()
	config.Prune = true
	e := testkit.New(t, config)
	for _, b := range k.Blocks() {
		testkit.Import(t, e, b)
		require.LessOrEqual(t, e.Best().Size-e.Final().Size, uint64(9*depth))
	}
	require.EqualValues(t, depth, e.Best().Size-e.Final().Size)
	require.Positive(t, firstKept(t, e))
}

func TestNothingIsConfirmedBelowMinWeight(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{ConfirmationDepth: 3, FinalityDepth: 5}})
	k.Chain("lie", "genesis", 30)
	k.Chain("a", "genesis", 100)
	config := k.Config()
	config.MinWeight = k.Block("a60").Header.Weight
	e := testkit.New(t, config)
	for _, b := range append(line(k, "lie", 1, 30), line(k, "a", 1, 59)...) {
		update := testkit.Import(t, e, b)
		require.Equal(t, mazzaroth.HeldUntrusted, update.HeldBack)
		require.Empty(t, slices.Concat(update.Confirmed, update.Final))
	}
	require.Zero(t, score(t, e, k.Hash("a1"), 0))
	require.Len(t, testkit.Import(t, e, k.Block("a60")).Final, 55)
}

func TestCheckpointsBarEveryOtherHeadChain(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{ConfirmationDepth: 3, FinalityDepth: 5}})
	k.Chain("lie", "genesis", 50)
	k.Chain("a", "genesis", 40)
	k.Add("beside", "a9")
	k.Add("M", "a40", "beside")
	config := stored(k)
	config.Checkpoints = []mazzaroth.Checkpoint{{Size: 11, Block: k.Hash("a10")}, {Size: 31, Block: k.Hash("a30")}}
	e := testkit.New(t, config)

	update := testkit.Import(t, e, line(k, "lie", 1, 50)...)
	require.Equal(t, "lie9", k.Name(update.Best))
	require.Len(t, update.Conflicts, 41)
	require.Empty(t, update.Confirmed)

	e = testkit.New(t, config)
	update = testkit.Import(t, e, line(k, "a", 1, 29)...)
	require.Equal(t, []string{"a29", "a10", "a10"}, k.Names([]mazzaroth.Hash{update.Best, e.Confirmed().Hash(), e.Final().Hash()}))
	require.Equal(t, mazzaroth.HeldUntrusted, update.HeldBack)

	update = testkit.Import(t, e, append(line(k, "a", 30, 40), k.Blocks("beside", "M")...)...)
	require.Equal(t, "M", k.Name(update.Best), "a block beside a checkpoint may still be merged")
	require.Empty(t, update.HeldBack)

	for _, bad := range [][]mazzaroth.Checkpoint{
		{{Size: 11, Block: k.Hash("lie10")}}, {{Size: 12, Block: k.Hash("a10")}}, {{Size: 1}}, {config.Checkpoints[1], config.Checkpoints[0]},
	} {
		config.Checkpoints = bad
		_, err := mazzaroth.New(config)
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
}
