package testkit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// A World is a kit with the built-in ledger, and what a test needs to choose
// parents and nonces for its next block.
type World struct {
	*mazzaroth.Kit
	Mirror *Mirror
	ledger *mazzaroth.Ledger
}

// NewWorld returns a world that has only genesis.
func NewWorld(t require.TestingT, config mazzaroth.Config) *World {
	w := new(World)
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		ledger, err := mazzaroth.NewLedger(p)
		if w.ledger == nil { // The first is the kit's own.
			w.ledger = ledger
		}
		return ledger, err
	}
	w.Kit = mazzaroth.NewKit(config)
	require.NoError(t, w.Err())
	w.Mirror = NewMirror(t, w.Kit)
	return w
}

// Grow builds a block that can be built on.
func (w *World) Grow(t require.TestingT, spec mazzaroth.BlockSpec) *mazzaroth.Block {
	block := w.Build(spec)
	require.NoError(t, w.Err())
	w.Mirror.Add(block)
	return block
}

// Nonce returns a sender's nonce as of the last block's head, which is mostly right
// for the next block too.
func (w *World) Nonce(sender mazzaroth.Address) uint64 { return w.ledger.Account(sender).Nonce }

// RandomWorld builds n valid blocks that carry repeated and conflicting payments.
// Each has parents among the last few, and one in wrongRootOdds, if that is not
// zero, has a wrong state root.
func RandomWorld(t require.TestingT, rng *rand.Rand, config mazzaroth.Config, n, wrongRootOdds int) *mazzaroth.Kit {
	k := NewWorld(t, config)
	names, reach := []string{"genesis"}, 2+rng.IntN(7)
	var made [][]byte
	for len(names) <= n {
		spec := mazzaroth.BlockSpec{Name: fmt.Sprint("b", len(names)), Miner: Cast[rng.IntN(len(Cast))].Address()}
		var parents []mazzaroth.Hash
		for range 1 + rng.IntN(4) {
			name := names[len(names)-1-rng.IntN(min(reach, len(names)))]
			if more := append(slices.Clone(parents), k.Hash(name)); k.Mirror.Allows(more) {
				parents, spec.Parents = more, append(spec.Parents, name)
			}
		}
		for range rng.IntN(3) {
			if len(made) > 0 && rng.IntN(3) == 0 {
				spec.Transactions = append(spec.Transactions, made[len(made)-1-rng.IntN(min(8, len(made)))])
				continue
			}
			from := rng.IntN(len(Cast))
			to := Cast[(from+1+rng.IntN(len(Cast)-1))%len(Cast)].Address()
			if rng.IntN(4) == 0 {
				to = mazzaroth.Address{byte(rng.Uint32()), 1}
			}
			nonce := k.Nonce(Cast[from].Address()) + rng.Uint64N(4)/3
			tx := Pay(t, k.Network(), Cast[from], mazzaroth.Payment{To: to, Amount: 1 + rng.Uint64N(400), Fee: rng.Uint64N(3), Nonce: nonce})
			made, spec.Transactions = append(made, tx), append(spec.Transactions, tx)
		}
		if wrongRootOdds > 0 && rng.IntN(wrongRootOdds) == 0 {
			spec.Break = mazzaroth.ErrStateRoot
		}
		k.Grow(t, spec)
		names = append(names, spec.Name)
	}
	return k.Kit
}

// StoredWorld is a shallow RandomWorld, and a configuration with a store of its own.
func StoredWorld(t require.TestingT, seed uint64, n int) (*mazzaroth.Kit, mazzaroth.Config) {
	k := RandomWorld(t, rand.New(rand.NewPCG(seed, 0)), mazzaroth.Config{Params: ShallowParams()}, n, 30)
	config := k.Config()
	config.Store = mazzaroth.NewMemStore()
	return k, config
}

// MineNetwork has a few miners, some of which often lag, mine n blocks with
// payments. It returns the blocks in the order that they were mined.
func MineNetwork(t require.TestingT, rng *rand.Rand, config mazzaroth.Config, n int) (blocks []*mazzaroth.Block) {
	miners, seen := make([]*mazzaroth.Engine, len(Cast)), make([]int, len(Cast))
	for i := range miners {
		miners[i] = New(t, config)
	}
	for len(blocks) < n {
		i := rng.IntN(len(miners))
		e, key := miners[i], Cast[i]
		if upTo := len(blocks) - rng.IntN(2+3*i); upTo > seen[i] {
			_, err := e.Import(blocks[seen[i]:upTo])
			require.NoError(t, err)
			seen[i] = upTo
		}
		payment := mazzaroth.Payment{To: mazzaroth.Address{byte(1 + rng.IntN(20))}, Amount: 1 + rng.Uint64N(9), Nonce: Account(t, e, key.Address()).Nonce}
		block := MineTemplate(t, e, key.Address(), Pay(t, e.Network(), key, payment))
		if _, err := e.Submit(block); !errors.Is(err, mazzaroth.ErrDuplicate) {
			require.NoError(t, err)
			blocks = append(blocks, block)
		}
	}
	return blocks
}
