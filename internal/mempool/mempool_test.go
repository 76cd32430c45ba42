package mempool_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestMempoolFeedsTemplates(t *testing.T) {
	e := testkit.New(t, mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()}).Config())
	tx := testkit.Pay(t, e.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1, Fee: 1})
	lent := slices.Clone(tx)
	require.NoError(t, e.SubmitTx(lent))
	clear(lent)
	clear(testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions[0])
	require.ErrorIs(t, e.SubmitTx(tx), mazzaroth.ErrDuplicate)
	requireOutcome(t, e, tx, mazzaroth.TxPending)

	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.Equal(t, [][]byte{tx}, block.Transactions)
	testkit.Import(t, e, block)
	requirePooled(t, e)
	requireOutcome(t, e, tx, mazzaroth.TxAccepted)
	require.ErrorIs(t, e.SubmitTx(tx), mazzaroth.ErrDuplicate)

	require.NoError(t, e.Close())
	require.ErrorIs(t, e.SubmitTx(tx), mazzaroth.ErrClosed)
	_, err := e.NextNonce(testkit.Cast[0].Address())
	require.ErrorIs(t, err, mazzaroth.ErrClosed)
}

func TestImportTxsAnswersEachOnItsOwn(t *testing.T) {
	e := testkit.New(t, mazzaroth.Config{Params: testkit.FundedParams()})
	pay := func(network mazzaroth.Hash, amount, nonce uint64) []byte {
		return testkit.Pay(t, network, testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: amount, Nonce: nonce})
	}
	first, second := pay(e.Network(), 1, 0), pay(e.Network(), 1, 1)
	cases := []struct {
		tx   []byte
		want error
	}{
		{second, nil},
		{pay(mazzaroth.Hash{1}, 1, 2), mazzaroth.ErrTransaction},
		{first, nil},
		{first, mazzaroth.ErrDuplicate},
		{nil, mazzaroth.ErrTransaction},
		{first[1:], mazzaroth.ErrTransaction},
		{make([]byte, e.Params().MaxBlockBytes), mazzaroth.ErrTooLarge},
		{pay(e.Network(), testkit.CastBalance+1, 2), mazzaroth.ErrMisfit},
		{pay(e.Network(), 1, 3+mempool.MaxNonceGap), mazzaroth.ErrMisfit},
		{pay(e.Network(), 2, 0), mazzaroth.ErrNoRoom},
	}
	var txs [][]byte
	for _, c := range cases {
		txs = append(txs, c.tx)
	}
	for i, err := range e.ImportTxs(txs) {
		for _, kind := range []error{nil, mazzaroth.ErrTransaction, mazzaroth.ErrDuplicate, mazzaroth.ErrTooLarge, mazzaroth.ErrMisfit, mazzaroth.ErrNoRoom} {
			require.Equal(t, errors.Is(cases[i].want, kind), errors.Is(err, kind), "%d: %v", i, err)
		}
	}
	requirePooled(t, e, first, second)
	require.Empty(t, e.ImportTxs(nil))
}

func TestOneBadTransactionSpoilsOneBatch(t *testing.T) {
	const n = poolBatch + 100
	e := testkit.New(t, trustingConfig(n, 10, 0))
	txs := make([][]byte, n)
	for i := range txs {
		txs[i] = unsignedPay(i, 0, 1, 1)
	}
	txs[700] = []byte("malformed")
	for i, err := range e.ImportTxs(txs) {
		require.Equal(t, i == 700, err != nil)
	}
	checked := &machineOf(t, e).(*trustingLedger).checked
	require.LessOrEqual(t, checked.Swap(0), int64(n+2*checkBatch))

	e.ImportTxs(txs[:700])
	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.Zero(t, checked.Load(), "neither duplicates nor templates are checked")
	testkit.Import(t, e, block)
	require.EqualValues(t, len(block.Transactions), checked.Load(), "a block is")
	require.Less(t, e.Params().MaxBlockBytes-uint64(len(testkit.Encode(t, block))), uint64(255+len(txs[0])+4))
}

func TestNonceGapsWaitToBeFilled(t *testing.T) {
	e := testkit.New(t, trustingConfig(1, 1000, 0))
	requireNext := func(want uint64) {
		nonce, err := e.NextNonce(payerAt(0))
		require.NoError(t, err)
		require.Equal(t, want, nonce)
	}
	txs := [][]byte{unsignedPay(0, 0, 1, 1), unsignedPay(0, 1, 1, 5), unsignedPay(0, 2, 1, 9)}
	requireNext(0)
	mustPool(t, e, txs[2], txs[0], unsignedPay(0, 1+mempool.MaxNonceGap, 1, 9))
	requireNext(1)
	require.Equal(t, txs[:1], testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions)
	mustPool(t, e, txs[1])
	requireNext(3)
	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.Equal(t, txs, block.Transactions)
	testkit.Import(t, e, block)
	requireNext(3)
}

func TestReplacementNeedsATenthMore(t *testing.T) {
	e := testkit.New(t, trustingConfig(2, 1000, 0))
	old, follower, free := unsignedPay(0, 0, 1, 101), unsignedPay(0, 1, 500, 1), unsignedPay(1, 0, 1, 0)
	mustPool(t, e, old, follower, free)
	require.ErrorIs(t, e.SubmitTx(unsignedPay(0, 0, 1, 111)), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx(unsignedPay(1, 0, 2, 0)), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx(unsignedPay(0, 0, 400, 112)), mazzaroth.ErrMisfit, "it would leave the follower unpaid")
	larger, err := mazzaroth.Transaction{Fee: 112, Entries: []mazzaroth.TxEntry{
		{Address: payerAt(0), Pays: 114}, {Address: mazzaroth.Address{1}, Receives: 1}, {Address: mazzaroth.Address{2}, Receives: 1},
	}}.MarshalBinary()
	require.NoError(t, err)
	require.ErrorIs(t, e.SubmitTx(larger), mazzaroth.ErrNoRoom)
	requirePooled(t, e, old, follower, free)

	bumped, paid := unsignedPay(0, 0, 1, 112), unsignedPay(1, 0, 1, 1)
	mustPool(t, e, bumped, paid)
	requirePooled(t, e, bumped, follower, paid)
	requireOutcome(t, e, old, mazzaroth.TxUnknown)
}

func TestEvictionTakesTheCheapestAndLeavesNoGap(t *testing.T) {
	config := trustingConfig(7, 1000, 0)
	config.MaxMempoolTxs = 4
	e := testkit.New(t, config)
	cheap, behindCheap, fair := unsignedPay(0, 0, 1, 2), unsignedPay(0, 1, 1, 90), unsignedPay(1, 0, 1, 5)
	mustPool(t, e, cheap, behindCheap, fair, unsignedPay(2, 1, 1, 99))

	require.ErrorIs(t, e.SubmitTx(unsignedPay(3, 1, 1, 500)), mazzaroth.ErrNoRoom, "a stranded fee buys nothing")
	a, b, c := unsignedPay(3, 0, 1, 3), unsignedPay(4, 0, 1, 3), unsignedPay(5, 0, 1, 3)
	mustPool(t, e, a)
	requirePooled(t, e, cheap, behindCheap, fair, a)
	mustPool(t, e, b)
	requirePooled(t, e, cheap, fair, a, b)
	mustPool(t, e, c)
	require.ErrorIs(t, e.SubmitTx(unsignedPay(6, 0, 1, 3)), mazzaroth.ErrNoRoom)
	requirePooled(t, e, fair, a, b, c)
}

func TestRefusedTransactionEvictsNothing(t *testing.T) {
	cheap, dear := unsignedPay(0, 0, 1, 1), unsignedPay(1, 0, 1, 900)
	config := trustingConfig(3, 1000, 0)
	config.MaxMempoolBytes = 2 * len(cheap)
	e := testkit.New(t, config)
	mustPool(t, e, cheap, dear)
	wide, err := mazzaroth.Transaction{Fee: 50, Entries: []mazzaroth.TxEntry{
		{Address: payerAt(2), Pays: 52}, {Address: mazzaroth.Address{1}, Receives: 1}, {Address: mazzaroth.Address{2}, Receives: 1},
	}}.MarshalBinary()
	require.NoError(t, err)
	require.ErrorIs(t, e.SubmitTx(wide), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx(make([]byte, config.MaxMempoolBytes+1)), mazzaroth.ErrTooLarge)
	requirePooled(t, e, cheap, dear)
}

func TestOneBalanceBacksOnlyWhatItCanPay(t *testing.T) {
	config := trustingConfig(2, 1000, 0)
	config.MaxSenderTxs = 5
	e := testkit.New(t, config)
	for nonce := range uint64(8) {
		if err := e.SubmitTx(unsignedPay(0, nonce, 1, 400)); nonce >= 2 {
			require.ErrorIs(t, err, mazzaroth.ErrMisfit)
		}
		if err := e.SubmitTx(unsignedPay(1, nonce, 1, 1)); nonce >= 5 {
			require.ErrorIs(t, err, mazzaroth.ErrNoRoom)
		}
	}
	// Nor can empty accounts stand in as senders for it.
	for i := range byte(8) {
		tx, err := mazzaroth.Transaction{Fee: 400, Entries: []mazzaroth.TxEntry{
			{Address: mazzaroth.Address{0, i}, Minimum: &mazzaroth.MinimumChange{New: 1}}, {Address: payerAt(0), Pays: 400},
		}}.MarshalBinary()
		require.NoError(t, err)
		require.ErrorIs(t, e.SubmitTx(tx), mazzaroth.ErrNoRoom)
	}
	txs, _ := e.MempoolSize()
	require.Equal(t, 2+5, txs)
}

func TestMempoolSettingsAreChecked(t *testing.T) {
	for _, config := range []mazzaroth.Config{{MaxMempoolTxs: -1}, {MaxMempoolBytes: -1}, {MaxSenderTxs: -1}} {
		_, err := mazzaroth.New(config)
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
}

func TestTemplatePutsGivenTransactionsFirst(t *testing.T) {
	e := testkit.New(t, trustingConfig(3, 1000, 4))
	both, follower := unsignedPay(0, 0, 1, 1), unsignedPay(1, 1, 1, 900)
	mustPool(t, e, both, unsignedPay(1, 0, 1, 50), follower, unsignedPay(2, 0, 1, 0), unsignedPay(2, 1, 1, 0))
	rival := unsignedPay(1, 0, 2, 1)
	require.Equal(t, [][]byte{rival, both, follower, unsignedPay(2, 0, 1, 0)}, testkit.MineTemplate(t, e, mazzaroth.Address{}, rival, both).Transactions)
}

// A quotaLedger refuses a block of more than four transactions, as a gas limit would.
type quotaLedger struct{ *trustingLedger }

func (l quotaLedger) Check(txs [][]byte) error {
	if len(txs) > 4 {
		return errors.New("over the quota")
	}
	return nil
}

func TestSpaceKeepsTemplatesWithinTheMachinesLimit(t *testing.T) {
	e := testkit.New(t, rewrap(trustingConfig(20, 1000, 4), func(m mazzaroth.StateMachine) mazzaroth.StateMachine { return quotaLedger{m.(*trustingLedger)} }))
	var txs [][]byte
	for i := range 20 {
		txs = append(txs, unsignedPay(i, 0, 1, 1))
	}
	mustPool(t, e, txs...)
	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.Len(t, block.Transactions, 4)
	testkit.Import(t, e, block)
	testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, block.Transactions[0])) // It has no rank now.

	machineOf(t, e).(quotaLedger).space = e.Params().MaxBlockBytes + 1
	require.ErrorIs(t, e.SubmitTx(unsignedPay(0, 1, 1, 1)), mazzaroth.ErrTooLarge)
}

func TestTemplateFavoursHighFees(t *testing.T) {
	e := testkit.New(t, trustingConfig(300, 1000, 100))
	fees, taken := map[mazzaroth.Hash]uint64{}, map[uint64]int{}
	for i := range 300 {
		fee := []uint64{0, 1, 10}[i%3]
		tx := unsignedPay(i, 0, 1, fee)
		fees[mazzaroth.HashOf(tx)] = fee
		mustPool(t, e, tx)
	}
	for miner := range byte(10) {
		for _, tx := range testkit.MineTemplate(t, e, mazzaroth.Address{miner}).Transactions {
			taken[fees[mazzaroth.HashOf(tx)]]++
		}
	}
	require.Zero(t, taken[0])
	require.Greater(t, taken[10], 880)
}

func TestCutoffDoesNotChangeTheDraw(t *testing.T) {
	const senders = 3000
	e := testkit.New(t, trustingConfig(senders, 1000, 0))
	for i := range 2 * senders {
		mustPool(t, e, unsignedPay(i%senders, uint64(i/senders), 1, mempool.Mix(uint64(i))%10))
	}
	for seed := range uint64(5) {
		const room = 20000
		draw := func(cutoff float64) [][]byte { return poolOf(e).Draw(seed, room, cutoff) }
		plain := draw(math.Inf(-1))
		likely, bids := poolOf(e).LikelyCutoff(seed, room)
		require.Greater(t, len(plain), 100)
		require.Less(t, bids, 3*senders/4)
		for _, cutoff := range []float64{likely, 20 * likely, math.MaxFloat64} {
			require.Equal(t, plain, draw(cutoff))
		}
	}
}

func TestChoiceFollowsMinerSeedAndHistory(t *testing.T) {
	var txs [][]byte
	for i := range 200 {
		txs = append(txs, unsignedPay(i, 0, 1, 1))
	}
	choose := func(miner mazzaroth.Address, seed uint64, txs [][]byte) []mazzaroth.Hash {
		config := trustingConfig(200, 10, 10)
		config.MempoolSeed = seed
		e := testkit.New(t, config)
		mustPool(t, e, txs...)
		return idsOf(testkit.MineTemplate(t, e, miner).Transactions)
	}
	base := choose(mazzaroth.Address{}, 0, txs)
	require.Equal(t, base, choose(mazzaroth.Address{}, 0, txs))
	swapped := slices.Concat(txs[1:2], txs[:1], txs[2:])
	for _, other := range [][]mazzaroth.Hash{choose(mazzaroth.Address{1}, 0, txs), choose(mazzaroth.Address{}, 1, txs), choose(mazzaroth.Address{}, 0, swapped)} {
		require.Greater(t, len(slices.DeleteFunc(other, func(id mazzaroth.Hash) bool { return slices.Contains(base, id) })), 6)
	}
}

func TestMempoolWithoutARanker(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{
		Params: mazzaroth.Params{MaxBlockBytes: 16 << 10}, MaxMempoolTxs: 5,
		NewStateMachine: func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return noteMachine{}, nil },
	})
	e := testkit.New(t, k.Config())
	var notes [][]byte
	for i, word := range []string{"yes", "no", "yes", "yes", "yes"} {
		notes = append(notes, fmt.Append(nil, word, i, string(bytes.Repeat([]byte{'.'}, 5000))))
	}
	mustPool(t, e, notes...)
	require.ErrorIs(t, e.SubmitTx([]byte("late")), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx([]byte("bad")), mazzaroth.ErrTransaction)

	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.Equal(t, notes[:3], block.Transactions)
	testkit.Import(t, e, block)
	requirePooled(t, e, notes[3:]...)
	require.ErrorIs(t, e.SubmitTx(notes[0]), mazzaroth.ErrDuplicate)

	k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: notes[:1]})
	k.Add("B", "A")
	testkit.Import(t, e, k.Blocks()...)
	requirePooled(t, e, notes[1:]...)
	require.Equal(t, notes[3:], testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions, "the merge set has the others")
}

// BenchmarkMempoolTemplate times a template from a full mempool. It also reports the
// ratio to one that is given the same transactions, without a signature check either.
func BenchmarkMempoolTemplate(b *testing.B) {
	for _, senders := range []int{128, 1 << 17} {
		b.Run(fmt.Sprint("senders=", senders), func(b *testing.B) {
			config := trustingConfig(senders, 1<<32, 0)
			full, empty := testkit.New(b, config), testkit.New(b, config)
			txs := make([][]byte, 1<<17)
			for i := range txs {
				txs[i] = unsignedPay(i%senders, uint64(i/senders), 1, 1+mempool.Mix(uint64(i))%10)
			}
			mustPool(b, full, txs...)
			var pooled, given []time.Duration
			for b.Loop() {
				miner, start := payerAt(len(pooled)), time.Now()
				block := testkit.MineTemplate(b, full, miner)
				between := time.Now()
				testkit.MineTemplate(b, empty, miner, block.Transactions...)
				pooled, given = append(pooled, between.Sub(start)), append(given, time.Since(between))
			}
			median := func(d []time.Duration) float64 { return float64(slices.Sorted(slices.Values(d))[len(d)/2]) }
			b.ReportMetric(median(pooled), "ns/op")
			b.ReportMetric(median(pooled)/median(given), "pooled/given")
		})
	}
}

// threeAtMost is no TxRanker, and limits a block as a whole.
type threeAtMost struct{ mazzaroth.StateMachine }

func (*threeAtMost) Check(txs [][]byte) error {
	if len(txs) > 3 {
		return mazzaroth.ErrTooLarge
	}
	return nil
}

func TestTemplateOfAMachineWithoutRanksPassesItsCheck(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return &threeAtMost{noteMachine{}}, nil }})
	e := testkit.New(t, k.Config())
	for i := range 20 {
		require.NoError(t, e.SubmitTx([]byte{byte(i)}))
	}
	block := testkit.MineTemplate(t, e, mazzaroth.Address{})
	require.Equal(t, [][]byte{{0}, {1}}, block.Transactions)
	testkit.Import(t, e, block)
}

// stuckNonces forgets to tell the mempool that nonces move on.
type stuckNonces struct{ *mazzaroth.Ledger }

func (stuckNonces) NextNonce(mazzaroth.Address) uint64 { return 0 }

func TestNextNonceNeedsASoundRanker(t *testing.T) {
	_, err := testkit.New(t, mazzaroth.Config{NewStateMachine: testkit.NewAnything}).NextNonce(mazzaroth.Address{})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)

	network, err := testkit.FundedParams().ID()
	require.NoError(t, err)
	var samples [][]byte
	for nonce := range uint64(2) {
		samples = append(samples, testkit.Pay(t, network, testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1, Nonce: nonce}))
	}
	err = mazzaroth.TestStateMachine(func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		ledger, err := mazzaroth.NewLedger(p)
		return stuckNonces{ledger}, err
	}, testkit.FundedParams(), samples)
	require.ErrorContains(t, err, "NextNonce gave 0")
}
