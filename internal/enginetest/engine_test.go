package enginetest

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth/internal/records"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func drawWorld(t *rapid.T, rng *rand.Rand) *mazzaroth.Kit {
	p := testkit.FundedParams()
	p.ConfirmationDepth, p.PBPD = 8, 1
	p.Order = rapid.SampledFrom([]mazzaroth.OrderRule{mazzaroth.OrderDefault, mazzaroth.OrderPaper}).Draw(t, "order")
	p.Difficulty = rapid.SampledFrom([]mazzaroth.DifficultyRule{mazzaroth.DifficultyFixed, mazzaroth.DifficultyDefault}).Draw(t, "difficulty")
	p.InitialTarget = mazzaroth.TargetFor(64)
	return testkit.RandomWorld(t, rng, mazzaroth.Config{Params: p}, rapid.IntRange(1, 40).Draw(t, "blocks"), rapid.SampledFrom([]int{0, 8}).Draw(t, "wrong roots"))
}

// deliver hands blocks over in random order and batches, some of them twice.
func deliver(t require.TestingT, rng *rand.Rand, e *mazzaroth.Engine, blocks []*mazzaroth.Block, each func(mazzaroth.Update)) {
	blocks = slices.Concat(blocks, blocks[:rng.IntN(len(blocks))])
	if rng.IntN(2) == 0 {
		rng.Shuffle(len(blocks), func(i, j int) { blocks[i], blocks[j] = blocks[j], blocks[i] })
	}
	for batch := range slices.Chunk(blocks, 1+rng.IntN(2)*rng.IntN(6)) {
		update, err := e.Import(batch)
		require.NoError(t, err)
		for _, refusal := range update.Refused {
			require.NotErrorIs(t, refusal.Err, mazzaroth.ErrInvalid)
		}
		each(update)
	}
}

func TestArrivalOrderDoesNotMatter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		k := drawWorld(t, rng)
		atOnce, config := testkit.New(t, k.Config()), k.Config()
		testkit.Import(t, atOnce, k.Blocks()...)
		config.Store = mazzaroth.NewMemStore()
		shuffled := testkit.New(t, config)
		deliver(t, rng, shuffled, k.Blocks(), func(mazzaroth.Update) {})

		want := testkit.Ask(t, atOnce, k.Blocks())
		require.Equal(t, want, testkit.Ask(t, shuffled, k.Blocks()))
		require.Empty(t, shuffled.Missing())
		require.Equal(t, want, testkit.Ask(t, testkit.New(t, config), k.Blocks()), "after reopening")
	})
}

func TestStateEqualsAReplayAfterEveryReorg(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		k := drawWorld(t, rng)
		plain, config := testkit.PlainOf(t, k), k.Config()
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		mirror, confirmed := []mazzaroth.Hash{k.Hash("genesis")}, 1

		deliver(t, rng, e, k.Blocks(), func(u mazzaroth.Update) {
			for _, x := range u.Undone {
				require.Equal(t, mirror[x.Position:], []mazzaroth.Hash{x.Block})
				mirror, confirmed = mirror[:x.Position], min(confirmed, int(x.Position))
			}
			for _, x := range u.Applied {
				require.Len(t, mirror, int(x.Position))
				mirror = append(mirror, x.Block)
			}
			require.Equal(t, plain.Blocks[u.Best].Order(), mirror)
			require.True(t, slices.Equal(mirror[confirmed:e.Confirmed().Size], u.Confirmed))
			confirmed += len(u.Confirmed)

			fresh, minted := testkit.Replay(t, k, plain, u.Best)
			require.Equal(t, testkit.Root(t, fresh), e.Best().StateRoot)
			require.NoError(t, e.ReadState(func(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
				require.Equal(t, u.Best, at.Hash())
				require.Equal(t, testkit.Root(t, fresh), testkit.Root(t, machine))
				return nil
			}))
			var money uint64
			require.NoError(t, records.Reader{Source: testkit.StoreOf(t, testkit.DumpStore(t, config.Store))}.Scan(records.StateKind, func(address, _ []byte) error {
				account, err := e.Account(mazzaroth.Address(address))
				money += account.Balance
				return err
			}))
			require.Equal(t, uint64(len(testkit.Cast))*testkit.CastBalance+minted, money)
		})

		// The best block is the highest of those whose whole link has right roots.
		best, sound := plain.Blocks[k.Hash("genesis")], map[mazzaroth.Hash]bool{k.Hash("genesis"): true}
		for _, b := range k.Blocks() {
			fresh, _ := testkit.Replay(t, k, plain, b.Hash())
			require.NoError(t, e.ReadStateAt(b.Hash(), func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
				require.Equal(t, testkit.Root(t, fresh), testkit.Root(t, machine))
				return nil
			}))
			sound[b.Hash()] = sound[b.Header.Parents[0]] && testkit.Root(t, fresh) == b.Header.StateRoot
			if sound[b.Hash()] && testkit.PlainRank(plain.Blocks[b.Hash()], best) > 0 {
				best = plain.Blocks[b.Hash()]
			}
		}
		require.Equal(t, best.Hash, e.Best().Hash())
	})
}

func TestTemplatesAreValidForPeers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		p := testkit.ShallowParams()
		p.MaxParents, p.MaxMergeSet, p.FinalityDepth = 2+rng.Uint64N(4), 1+rng.Uint64N(8), 1000
		config := mazzaroth.NewKit(mazzaroth.Config{Params: p}).Config()
		engines := []*mazzaroth.Engine{testkit.New(t, config), testkit.New(t, config), testkit.New(t, config)}
		var mined []*mazzaroth.Block
		seen := make([]int, len(engines))
		for n := range uint64(60) {
			i := rng.IntN(len(engines))
			if rng.IntN(4) == 0 {
				_, err := engines[i].Import(mined[seen[i]:])
				require.NoError(t, err)
				seen[i] = len(mined)
			}
			var miner mazzaroth.Address
			binary.BigEndian.PutUint64(miner[:], n)
			block := testkit.MineTemplate(t, engines[i], miner)
			require.Equal(t, block.Hash(), testkit.Import(t, engines[i], block).Best)
			mined = append(mined, block)
		}
		require.Empty(t, testkit.Import(t, testkit.New(t, config), mined...).WrongRoot)
	})
}
