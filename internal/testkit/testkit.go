// Package testkit has what tests of whole engines share: funded keys, random DAGs,
// components that fail or count, and the rules in their plain form. It uses the
// public API alone. A helper that takes a test fails it on any error.
package testkit

import (
	"bytes"
	"fmt"
	"iter"
	"math/rand/v2"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
)

// Cast are the keys that tests pay with.
var Cast = []mazzaroth.Key{mazzaroth.KeyFromSeed([32]byte{1}), mazzaroth.KeyFromSeed([32]byte{2}), mazzaroth.KeyFromSeed([32]byte{3}), mazzaroth.KeyFromSeed([32]byte{4})}

// What each of the cast starts with, and what a block earns.
const (
	CastBalance = 1000
	CastReward  = 64
)

// FundedParams give each of the cast some money, and blocks a reward.
func FundedParams() mazzaroth.Params {
	p := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{}, Rewards: []mazzaroth.Reward{{From: 1, Amount: CastReward}}}
	for _, key := range Cast {
		p.Balances[key.Address()] = CastBalance
	}
	return p
}

// ShallowParams are FundedParams with depths that a short test passes many times.
func ShallowParams() mazzaroth.Params {
	p := FundedParams()
	p.PBPD, p.MergeDepth, p.MaxMergeSet, p.ConfirmationDepth, p.FinalityDepth = 1, 24, 10, 12, 30
	return p
}

// New opens an engine.
func New(t require.TestingT, config mazzaroth.Config) *mazzaroth.Engine {
	e, err := mazzaroth.New(config)
	require.NoError(t, err)
	return e
}

// Import imports blocks that must all be added.
func Import(t require.TestingT, e *mazzaroth.Engine, blocks ...*mazzaroth.Block) mazzaroth.Update {
	update, err := e.Import(blocks)
	require.NoError(t, err)
	require.Empty(t, update.Refused)
	return update
}

// Pay signs a payment.
func Pay(t require.TestingT, network mazzaroth.Hash, from mazzaroth.Key, p mazzaroth.Payment) []byte {
	tx, err := from.Pay(network, p)
	require.NoError(t, err)
	return tx
}

// Account reads an account as of the best block.
func Account(t require.TestingT, e *mazzaroth.Engine, address mazzaroth.Address) mazzaroth.Account {
	account, err := e.Account(address)
	require.NoError(t, err)
	return account
}

// MineTemplate mines a template without submitting it.
func MineTemplate(t require.TestingT, e *mazzaroth.Engine, miner mazzaroth.Address, txs ...[]byte) *mazzaroth.Block {
	block, err := e.Template(miner, txs...)
	require.NoError(t, err)
	nonce, found := block.Header.Job().Scan(0, 1<<32)
	require.True(t, found)
	block.Header.Nonce = nonce
	return block
}

// Remine gives a changed block a nonce that meets its target.
func Remine(b *mazzaroth.Block) *mazzaroth.Block {
	b.Header.Nonce, _ = b.Header.Job().Scan(0, 1<<20)
	return b
}

// Encode returns the bytes of a block.
func Encode(t require.TestingT, b *mazzaroth.Block) []byte {
	data, err := b.MarshalBinary()
	require.NoError(t, err)
	return data
}

// Snapshot returns the snapshot of a block.
func Snapshot(t require.TestingT, e *mazzaroth.Engine, block mazzaroth.Hash) []byte {
	var snapshot bytes.Buffer
	require.NoError(t, e.WriteSnapshot(&snapshot, block))
	return snapshot.Bytes()
}

// Root returns the root of a machine's state.
func Root(t require.TestingT, machine mazzaroth.StateMachine) mazzaroth.Hash {
	root, err := machine.Root()
	require.NoError(t, err)
	return root
}

// CheckRoot fails unless the machine holds the state of the header.
func CheckRoot(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
	root, err := machine.Root()
	if err == nil && root != at.StateRoot {
		return fmt.Errorf("the state has root %v, and block %v states %v", root, at.Hash(), at.StateRoot)
	}
	return err
}

// DrawRand returns a source of randomness that the property test can replay.
func DrawRand(t *rapid.T) *rand.Rand {
	return rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
}

// Collect returns all that a sequence yields.
func Collect(t require.TestingT, seq iter.Seq2[mazzaroth.Hash, error]) []mazzaroth.Hash {
	var hashes []mazzaroth.Hash
	for hash, err := range seq {
		if err != nil {
			require.NoError(t, err)
		}
		hashes = append(hashes, hash)
	}
	return hashes
}

// LastError returns the error that a sequence ends with, or nil.
func LastError(seq iter.Seq2[mazzaroth.Hash, error]) (last error) {
	for _, err := range seq {
		last = err
	}
	return last
}

// Answers is what an engine says to every query about some blocks.
type Answers struct {
	Best, Confirmed *mazzaroth.Header
	Order, Tips     []mazzaroth.Hash
	Unordered       []mazzaroth.Hash
	Standings       []mazzaroth.Standing
	Receipts        []mazzaroth.Receipt
	Fates           []mazzaroth.Fate
	Accounts        []mazzaroth.Account
}

// Ask puts every query about the blocks to an engine.
func Ask(t require.TestingT, e *mazzaroth.Engine, blocks []*mazzaroth.Block) Answers {
	a := Answers{Best: e.Best(), Confirmed: e.Confirmed(), Order: Collect(t, e.Order(0)), Tips: e.Tips(), Unordered: e.Unordered()}
	for _, b := range blocks {
		stored, err := e.Block(b.Hash())
		require.NoError(t, err)
		require.Equal(t, b, stored)
		standing, err := e.Standing(b.Hash())
		require.NoError(t, err)
		a.Standings = append(a.Standings, standing)
		if standing.Ordered {
			receipt, err := e.Receipt(b.Hash())
			require.NoError(t, err)
			a.Receipts = append(a.Receipts, receipt)
		}
		for _, tx := range b.Transactions {
			fate, err := e.Fate(mazzaroth.HashOf(tx))
			require.NoError(t, err)
			if fate.Outcome == mazzaroth.TxPending { // The mempool is each node's own affair.
				fate = mazzaroth.Fate{Outcome: mazzaroth.TxUnknown}
			}
			a.Fates = append(a.Fates, fate)
		}
	}
	for _, key := range Cast {
		a.Accounts = append(a.Accounts, Account(t, e, key.Address()))
	}
	return a
}
