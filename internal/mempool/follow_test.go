package mempool_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func carrying(k *mazzaroth.Kit, name, parent string, txs ...[]byte) *mazzaroth.Block {
	return k.Build(mazzaroth.BlockSpec{Name: name, Parents: []string{parent}, Transactions: txs})
}

func TestReorgReturnsWhatItDrops(t *testing.T) {
	config := trustingConfig(3, 1000, 0)
	config.Params.MergeDepth = 8
	k := mazzaroth.NewKit(config)
	e := testkit.New(t, k.Config())
	chain := [][]byte{unsignedPay(0, 0, 1, 1), unsignedPay(0, 1, 1, 1), unsignedPay(0, 2, 1, 1)}
	kept, loser := unsignedPay(1, 0, 1, 1), unsignedPay(2, 0, 1, 1)
	testkit.Import(t, e, carrying(k, "A1", "genesis", chain[0], kept), carrying(k, "A2", "A1", chain[1], loser))
	mustPool(t, e, chain[2])

	checked := &machineOf(t, e).(*trustingLedger).checked
	checked.Store(0)
	carrying(k, "B", "genesis", kept, unsignedPay(2, 0, 2, 1))
	k.Chain("B", "B", 2)
	testkit.Import(t, e, k.Blocks()[2:]...)
	require.EqualValues(t, 2, checked.Load(), "only the new block's are checked")
	requirePooled(t, e, chain...)
	requireOutcome(t, e, chain[0], mazzaroth.TxPending)
	requireOutcome(t, e, loser, mazzaroth.TxUnknown)

	k.Chain("C", "B2", 8) // Branch A is now too deep to merge.
	testkit.Import(t, e, k.Blocks()[5:]...)
	require.Equal(t, chain, testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions)
}

func TestTemplateLeavesOutWhatItMerges(t *testing.T) {
	k := mazzaroth.NewKit(trustingConfig(3, 1000, 0))
	e := testkit.New(t, k.Config())
	merged, followers := unsignedPay(0, 0, 1, 1), [][]byte{unsignedPay(0, 1, 1, 1), unsignedPay(1, 1, 1, 1), unsignedPay(2, 1, 1, 1)}
	mustPool(t, e, append(followers, merged, unsignedPay(1, 0, 1, 1))...)
	k.Chain("A", "genesis", 2)
	carrying(k, "side", "genesis", merged, unsignedPay(1, 0, 2, 1), unsignedPay(2, 0, 1, 1))
	testkit.Import(t, e, k.Blocks()...)

	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.ElementsMatch(t, followers, block.Transactions)
	testkit.Import(t, e, block)
	requirePooled(t, e)
}

func TestStrangersBlockSpendsPooledNoncesAndFunds(t *testing.T) {
	k := mazzaroth.NewKit(trustingConfig(2, 1000, 0))
	e := testkit.New(t, k.Config())
	affordable := unsignedPay(0, 1, 299, 1)
	mustPool(t, e, unsignedPay(0, 0, 1, 1), affordable, unsignedPay(0, 2, 299, 1), unsignedPay(1, 0, 1, 1))
	testkit.Import(t, e, carrying(k, "A", "genesis", unsignedPay(0, 0, 600, 1), unsignedPay(1, 0, 2, 1)))
	requirePooled(t, e, affordable)
}

// A deafLedger ranks as ever, and ignores every transaction.
type deafLedger struct{ *trustingLedger }

func (deafLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	return mazzaroth.Receipt{Accepted: make([]bool, len(step.Transactions))}, nil
}

func (deafLedger) Revert(mazzaroth.Step, mazzaroth.Receipt) error { return nil }

func TestTransactionThatIsAlwaysIgnoredLeaves(t *testing.T) {
	e := testkit.New(t, rewrap(trustingConfig(1, 1000, 0), func(m mazzaroth.StateMachine) mazzaroth.StateMachine { return deafLedger{m.(*trustingLedger)} }))
	deaf, follower := unsignedPay(0, 0, 1, 1), unsignedPay(0, 1, 1, 1)
	mustPool(t, e, deaf, follower)
	for range 28 {
		requirePooled(t, e, deaf, follower)
		require.Empty(t, mineNext(t, e).Transactions)
	}
	requirePooled(t, e, follower)

	mustPool(t, e, deaf) // Other miners' blocks show the same, sooner.
	for range 2 {
		requirePooled(t, e, deaf, follower)
		mineNext(t, e, deaf)
	}
	requirePooled(t, e, follower)
}

func TestTransactionMinedTooEarlyStays(t *testing.T) {
	k := mazzaroth.NewKit(trustingConfig(1, 1000, 0))
	e := testkit.New(t, k.Config())
	txs := [][]byte{unsignedPay(0, 0, 1, 1), unsignedPay(0, 1, 1, 1)}
	mustPool(t, e, txs...)
	testkit.Import(t, e, carrying(k, "A", "genesis", txs[1]), carrying(k, "B", "A", txs[1]), carrying(k, "C", "B", txs[1]))
	require.Equal(t, txs, testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions)
}

func TestBlocksAndTemplatesRankLittleOfAFullMempool(t *testing.T) {
	const senders, perBlock = 4000, 10
	for _, nonce := range []uint64{0, 1} { // due, or stranded
		e := testkit.New(t, trustingConfig(senders, 10, perBlock))
		for i := range senders {
			mustPool(t, e, unsignedPay(i, nonce, 1, 1))
		}
		ranked := &machineOf(t, e).(*trustingLedger).ranked
		ranked.Store(0)
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}))
		require.LessOrEqual(t, ranked.Load(), int64(2*perBlock+mempool.MaxMisses+mempool.LeastSweep))
	}
}

// A gatedLedger says when it is about to apply a block, and waits until that is heard.
type gatedLedger struct {
	*trustingLedger
	applying chan uint64
}

func (l gatedLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	l.applying <- step.Position
	return l.Ledger.Apply(step)
}

func TestSubmittingDoesNotWaitOutALongImport(t *testing.T) {
	const length = 2000
	k := mazzaroth.NewKit(trustingConfig(2, 1000, 0))
	carrying(k, "last", k.Chain("A", "genesis", length-1), unsignedPay(1, 0, 2, 1))
	applying := make(chan uint64)
	e := testkit.New(t, rewrap(k.Config(), func(m mazzaroth.StateMachine) mazzaroth.StateMachine {
		return gatedLedger{m.(*trustingLedger), applying}
	}))
	var calls sync.WaitGroup
	var importErr error
	calls.Go(func() {
		defer close(applying)
		_, importErr = e.Import(k.Blocks())
	})
	<-applying

	lasting, overtaken := unsignedPay(0, 0, 1, 1), unsignedPay(1, 0, 1, 1)
	answers := make(chan []error, 1)
	calls.Go(func() { answers <- e.ImportTxs([][]byte{lasting, overtaken}) })
	position := uint64(1)
	for ; len(answers) == 0 && position < length-1; position = <-applying {
		time.Sleep(time.Millisecond)
	}
	answered := len(answers) > 0
	if answered {
		requireOutcome(t, e, lasting, mazzaroth.TxPending) // The import is held up at the gate.
	}
	for open := true; open; {
		_, open = <-applying
	}
	calls.Wait()
	require.NoError(t, importErr)
	require.True(t, answered)
	require.Equal(t, []error{nil, nil}, <-answers)
	requirePooled(t, e, lasting)
}

func TestMempoolUnderConcurrentUse(t *testing.T) {
	const senders, each = 4, 60
	e := testkit.New(t, trustingConfig(senders, 1000, 8))
	errs := make(chan error, senders*each)
	var calls sync.WaitGroup
	for sender := range senders {
		calls.Go(func() {
			for range each {
				nonce, err := e.NextNonce(payerAt(sender))
				tx := unsignedPay(sender, nonce, 1, 1)
				submitErr := e.SubmitTx(tx)
				fate, fateErr := e.Fate(mazzaroth.HashOf(tx))
				if fate.Outcome == mazzaroth.TxUnknown {
					fateErr = fmt.Errorf("nonce %d is lost", nonce)
				}
				errs <- errors.Join(err, submitErr, fateErr)
				runtime.Gosched()
			}
		})
	}
	for spare := senders * each / 4; spare > 0; {
		if len(errs) == cap(errs) {
			spare--
		}
		a, b := testkit.MineTemplate(t, e, mazzaroth.Address{1}), testkit.MineTemplate(t, e, mazzaroth.Address{2})
		testkit.Import(t, e, a)
		testkit.Import(t, e, b)
	}
	calls.Wait()
	for range senders * each {
		require.NoError(t, <-errs)
	}
	require.EqualValues(t, senders*each, testkit.Account(t, e, mazzaroth.Address{0xff}).Balance)
	requirePooled(t, e)
}

func TestMempoolStaysSoundThroughReorgs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const payers = 5
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		config := trustingConfig(payers, 300, 4)
		config.MaxMempoolTxs, config.MaxSenderTxs = 3+rng.IntN(20), 2+rng.IntN(8)
		engines := []*mazzaroth.Engine{testkit.New(t, config), testkit.New(t, config)}
		var unsent [2][]*mazzaroth.Block
		for step := range 120 {
			i := rng.IntN(2)
			switch e, roll := engines[i], rng.IntN(12); roll {
			case 0:
				testkit.Import(t, e, unsent[1-i]...)
				unsent[1-i] = nil
			case 1, 2:
				block := testkit.MineTemplate(t, e, mazzaroth.Address{byte(step)})
				applied := testkit.Import(t, e, block).Applied
				require.NotContains(t, applied[len(applied)-1].Receipt.Accepted, false, "a template's own all fit")
				unsent[i] = append(unsent[i], block)
			default:
				payer := rng.IntN(payers)
				next, err := e.NextNonce(payerAt(payer))
				require.NoError(t, err)
				if roll < 6 {
					next = rng.Uint64N(next + 3)
				}
				before := poolOf(e).Txs()
				tx := unsignedPay(payer, next, 1+rng.Uint64N(60), rng.Uint64N(9))
				if e.SubmitTx(tx) == nil {
					require.True(t, poolOf(e).Has(mazzaroth.HashOf(tx)))
				} else {
					require.ElementsMatch(t, before, poolOf(e).Txs())
				}
			}
			requireSoundPool(t, engines[i])
			for sender, means := range poolOf(engines[i]).Means() {
				account := testkit.Account(t, engines[i], sender)
				require.Equal(t, [2]uint64{account.Nonce, account.Balance}, means)
			}
		}
	})
}
