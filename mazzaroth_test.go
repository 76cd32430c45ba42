package mazzaroth

import (
	"encoding/binary"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

func drawWorld(t *rapid.T, rng *rand.Rand) *Kit {
	p := fundedParams()
	p.ConfirmationDepth, p.PBPD = 8, 1
	p.Order = rapid.SampledFrom([]OrderRule{OrderDefault, OrderPaper}).Draw(t, "order")
	p.Difficulty = rapid.SampledFrom([]DifficultyRule{DifficultyFixed, DifficultyDefault}).Draw(t, "difficulty")
	p.InitialTarget = TargetFor(64)
	return randomWorld(t, rng, Config{Params: p}, rapid.IntRange(1, 40).Draw(t, "blocks"), rapid.SampledFrom([]int{0, 8}).Draw(t, "wrong roots"))
}

// deliver hands blocks over in random order and batches, some of them twice.
func deliver(t require.TestingT, rng *rand.Rand, e *Engine, blocks []*Block, each func(Update)) {
	blocks = slices.Concat(blocks, blocks[:rng.IntN(len(blocks))])
	if rng.IntN(2) == 0 {
		rng.Shuffle(len(blocks), func(i, j int) { blocks[i], blocks[j] = blocks[j], blocks[i] })
	}
	for batch := range slices.Chunk(blocks, 1+rng.IntN(2)*rng.IntN(6)) {
		update, err := e.Import(batch)
		require.NoError(t, err)
		for _, refusal := range update.Refused {
			require.NotErrorIs(t, refusal.Err, ErrInvalid)
		}
		each(update)
	}
}

func TestArrivalOrderDoesNotMatter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		k := drawWorld(t, rng)
		atOnce, config := mustNew(t, k.Config()), k.Config()
		mustImport(t, atOnce, k.Blocks()...)
		config.Store = NewMemStore()
		shuffled := mustNew(t, config)
		deliver(t, rng, shuffled, k.Blocks(), func(Update) {})

		want := ask(t, atOnce, k.Blocks())
		require.Equal(t, want, ask(t, shuffled, k.Blocks()))
		require.Empty(t, shuffled.Missing())
		require.Equal(t, want, ask(t, mustNew(t, config), k.Blocks()), "after reopening")
	})
}

// replay executes a block's order on a new ledger, from the definitions alone, and
// returns the ledger and the rewards that it paid.
func replay(t require.TestingT, k *Kit, plain *plainDAG, top Hash) (*Ledger, uint64) {
	ledger, err := NewLedger(k.Config().Params)
	require.NoError(t, err)
	var step Step
	var minted uint64
	for _, chain := range slices.Backward(plain.blocks[top].link()) {
		for _, x := range append(chain.mergeSet(), chain) {
			b := k.Block(k.Name(x.hash))
			share := new(big.Int).Lsh(x.work, 32)
			step.Miner, step.Transactions = b.Header.Miner, b.Transactions
			step.Share = min(FullShare, Share(share.Div(share, chain.work).Uint64()))
			behind := new(big.Int).Sub(chain.weight, x.weight)
			if behind.Div(behind, chain.work).Uint64() > 4*plain.window {
				step.Share = 0
			}
			if step.Position > 0 {
				_, err := ledger.Apply(step)
				require.NoError(t, err)
				minted += castReward * uint64(step.Share) >> 32
			}
			step.Position, step.Previous = step.Position+1, x.hash
		}
	}
	return ledger, minted
}

func plainOf(k *Kit) *plainDAG {
	p := k.config.Params
	plain := &plainDAG{paper: p.Order == OrderPaper, window: p.Window, blocks: map[Hash]*plainBlock{}}
	for _, b := range append([]*Block{k.Block("genesis")}, k.Blocks()...) {
		work := new(big.Int).Lsh(big.NewInt(1), 256)
		plain.blocks[b.Hash()] = plain.place(b.Hash(), b.Header.Parents, work.Div(work, new(big.Int).SetBytes(b.Header.Target[:])))
	}
	return plain
}

func mustRoot(t require.TestingT, machine StateMachine) Hash {
	root, err := machine.Root()
	require.NoError(t, err)
	return root
}

func TestStateEqualsAReplayAfterEveryReorg(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		k := drawWorld(t, rng)
		plain, config := plainOf(k), k.Config()
		config.Store = NewMemStore()
		e := mustNew(t, config)
		mirror, confirmed := []Hash{k.Hash("genesis")}, 1

		deliver(t, rng, e, k.Blocks(), func(u Update) {
			for _, x := range u.Undone {
				require.Equal(t, mirror[x.Position:], []Hash{x.Block})
				mirror, confirmed = mirror[:x.Position], min(confirmed, int(x.Position))
			}
			for _, x := range u.Applied {
				require.Len(t, mirror, int(x.Position))
				mirror = append(mirror, x.Block)
			}
			require.Equal(t, plain.blocks[u.Best].order(), mirror)
			require.True(t, slices.Equal(mirror[confirmed:e.Confirmed().Size], u.Confirmed))
			confirmed += len(u.Confirmed)

			fresh, minted := replay(t, k, plain, u.Best)
			require.Equal(t, mustRoot(t, fresh), e.Best().StateRoot)
			require.NoError(t, e.ReadState(func(at *Header, machine StateMachine) error {
				require.Equal(t, u.Best, at.Hash())
				require.Equal(t, mustRoot(t, fresh), mustRoot(t, machine))
				return nil
			}))
			var money uint64
			require.NoError(t, e.archive.Scan(records.StateKind, func(_, value []byte) error {
				account, err := decodeAccount(value)
				money += account.Balance
				return err
			}))
			require.Equal(t, uint64(len(cast))*castBalance+minted, money)
		})

		// The best block is the highest of those whose whole link has right roots.
		best, sound := plain.blocks[k.Hash("genesis")], map[Hash]bool{k.Hash("genesis"): true}
		for _, b := range k.Blocks() {
			fresh, _ := replay(t, k, plain, b.Hash())
			require.NoError(t, e.ReadStateAt(b.Hash(), func(_ *Header, machine StateMachine) error {
				require.Equal(t, mustRoot(t, fresh), mustRoot(t, machine))
				return nil
			}))
			sound[b.Hash()] = sound[b.Header.Parents[0]] && mustRoot(t, fresh) == b.Header.StateRoot
			if sound[b.Hash()] && plainRank(plain.blocks[b.Hash()], best) > 0 {
				best = plain.blocks[b.Hash()]
			}
		}
		require.Equal(t, best.hash, e.Best().Hash())
	})
}

func TestTemplatesAreValidForPeers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		p := shallowParams()
		p.MaxParents, p.MaxMergeSet, p.FinalityDepth = 2+rng.Uint64N(4), 1+rng.Uint64N(8), 1000
		config := NewKit(Config{Params: p}).Config()
		engines := []*Engine{mustNew(t, config), mustNew(t, config), mustNew(t, config)}
		var mined []*Block
		seen := make([]int, len(engines))
		for n := range uint64(60) {
			i := rng.IntN(len(engines))
			if rng.IntN(4) == 0 {
				_, err := engines[i].Import(mined[seen[i]:])
				require.NoError(t, err)
				seen[i] = len(mined)
			}
			var miner Address
			binary.BigEndian.PutUint64(miner[:], n)
			block := mineTemplate(t, engines[i], miner)
			require.Equal(t, block.Hash(), mustImport(t, engines[i], block).Best)
			mined = append(mined, block)
		}
		require.Empty(t, mustImport(t, mustNew(t, config), mined...).WrongRoot)
	})
}
