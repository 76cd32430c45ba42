package mazzaroth_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func TestConformMemStore(t *testing.T) {
	require.NoError(t, mazzaroth.TestStore(mazzaroth.NewMemStore(), nil))
}

func TestConformLedger(t *testing.T) {
	a, b := mazzaroth.KeyFromSeed([32]byte{1}), mazzaroth.KeyFromSeed([32]byte{2})
	params := mazzaroth.Params{
		Balances: map[mazzaroth.Address]uint64{a.Address(): 100},
		Rewards:  []mazzaroth.Reward{{From: 1, Amount: 50}, {From: 4, Amount: 25}},
	}
	network, err := params.ID()
	require.NoError(t, err)
	pay := func(from, to mazzaroth.Key, amount, nonce uint64) []byte {
		tx, err := from.Pay(network, mazzaroth.Payment{To: to.Address(), Amount: amount, Fee: 1, Nonce: nonce})
		require.NoError(t, err)
		return tx
	}
	samples := [][]byte{pay(a, b, 30, 0), pay(a, b, 31, 0), pay(b, a, 29, 0), pay(a, b, 500, 1), pay(a, b, 97, 1)}
	newLedger := func(p mazzaroth.Params) (mazzaroth.StateMachine, error) { return mazzaroth.NewLedger(p) }
	require.NoError(t, mazzaroth.TestStateMachine(newLedger, params, samples))
}

func TestConformBuiltIns(t *testing.T) {
	require.NoError(t, mazzaroth.TestDAG(func() mazzaroth.DAG { return mazzaroth.NewMemDAG() }))
	require.NoError(t, mazzaroth.TestOrderer(func(d mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(d, 64) }, nil))
	require.NoError(t, mazzaroth.TestOrderer(func(d mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(d, 4) }, nil))
	require.NoError(t, mazzaroth.TestOrderer(func(d mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewPaperOrderer(d) }, nil))
	c, _ := mazzaroth.NewController(mazzaroth.Params{})
	require.NoError(t, mazzaroth.TestDifficultyController(c, mazzaroth.Params{}))
}
