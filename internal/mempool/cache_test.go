package mempool_test

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestCacheAnswersAsThePlainCheckDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		size := 1 + rng.IntN(12)
		machine, cache := eraNotes{checked: new(atomic.Int64)}, mempool.NewCache(size)
		for range 100 {
			era, txs := rng.IntN(2), make([][]byte, rng.IntN(5))
			for i := range txs {
				txs[i] = fmt.Append(nil, []string{"01 ", "01 ", "01 ", "0 ", "1 ", "2 "}[rng.IntN(6)], rng.IntN(4))
			}
			require.Equal(t, machine.CheckEra(era, txs), mempool.CheckCached(cache, era, idsOf(txs), txs, machine.CheckEra, machine.CheckLimits))
			require.LessOrEqual(t, cache.Len(), 2*size)
		}
	})
}

func TestCacheHoldsTheLatest(t *testing.T) {
	const size = 1000
	machine, cache := eraNotes{checked: new(atomic.Int64)}, mempool.NewCache(size)
	checks := func(from, to int) int {
		var txs [][]byte
		for i := from; i < to; i++ {
			txs = append(txs, fmt.Append(nil, "0 ", i))
		}
		require.NoError(t, mempool.CheckCached(cache, 0, idsOf(txs), txs, machine.CheckEra, machine.CheckLimits))
		return int(machine.checked.Swap(0))
	}
	for end := 70; end < 5*size; end += 70 {
		require.Equal(t, 70, checks(end-70, end))
		require.Zero(t, checks(max(end-size, 0), end))
	}
	require.Equal(t, size, checks(0, size))
}

// withBody returns a block that carries what its template would not. The machine's root is always zero.
func withBody(block *mazzaroth.Block, txs ...[]byte) *mazzaroth.Block {
	changed := &mazzaroth.Block{Header: block.Header, Transactions: txs}
	changed.Header.TxRoot = mazzaroth.TxRoot(txs)
	return testkit.Remine(changed)
}

func TestTransactionIsCheckedOnceInAnEra(t *testing.T) {
	var checked atomic.Int64
	e, k := testkit.New(t, eraConfig(&checked)), mazzaroth.NewKit(eraConfig(new(atomic.Int64)))
	pooled, unseen, dying := []byte("01 a"), []byte("01 b"), []byte("0 c")
	mustPool(t, e, pooled, dying)
	testkit.Import(t, e, carrying(k, "A", "genesis", pooled, unseen, dying))
	testkit.Import(t, e, carrying(k, "B", "A", unseen, dying, pooled))
	require.EqualValues(t, 3, checked.Swap(0))

	next := carrying(k, "C", "B", pooled, unseen)
	testkit.Import(t, e, next)
	require.EqualValues(t, 2, checked.Load(), "the upgrade voids every verdict")
	for _, txs := range [][][]byte{{dying}, {pooled, unseen, pooled}} {
		_, err := e.Submit(withBody(next, txs...))
		require.ErrorIs(t, err, mazzaroth.ErrTransaction)
	}
}

// A rationedLedger embeds the ledger, and limits a block without saying so in any other way.
type rationedLedger struct{ *mazzaroth.Ledger }

func (l rationedLedger) Check(txs [][]byte) error {
	if len(txs) > 2 {
		return errors.New("more than two")
	}
	return l.Ledger.Check(txs)
}

func TestCacheLeavesAnUnknownCheckAlone(t *testing.T) {
	config := keyedConfig()
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		l, err := mazzaroth.NewLedger(p)
		return rationedLedger{l}, err
	}
	e := testkit.New(t, config)
	txs := [][]byte{pay(t, e, 0, 0, 1), pay(t, e, 1, 0, 1), pay(t, e, 2, 0, 1)}
	mustPool(t, e, txs...)
	_, err := e.Submit(withBody(emptyBlocks(config, 1)[0], txs...))
	require.ErrorIs(t, err, mazzaroth.ErrTransaction)
}

func TestForgeryAmongPooledPaymentsIsFound(t *testing.T) {
	config := keyedConfig()
	e := testkit.New(t, config)
	txs := [][]byte{pay(t, e, 0, 0, 1), pay(t, e, 1, 0, 1)}
	mustPool(t, e, txs...)
	forged := slices.Clone(txs[1])
	forged[len(forged)-20] ^= 1
	for range 2 {
		require.ErrorIs(t, e.SubmitTx(forged), mazzaroth.ErrTransaction)
	}
	_, err := e.Submit(withBody(emptyBlocks(config, 1)[0], txs[0], txs[1], forged))
	require.ErrorContains(t, err, "transaction 2:")
}
