package ledger_test

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
)

func TestLedgerUndoesOnlyTheCopyThatWasAccepted(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10})
	tx := r.tx(0, mazzaroth.TxEntry{Address: holderA, Balance: new(uint64(10)), Pays: 3},
		mazzaroth.TxEntry{Address: holderB, Balance: new(uint64(0)), Receives: 3})
	require.Equal(t, []bool{true}, r.block(tx))
	require.Equal(t, []bool{false}, r.block(tx))
	r.undo()
	require.Equal(t, []uint64{7, 3}, r.balances(holderA, holderB))
	r.undo()
	require.Equal(t, []uint64{10, 0}, r.balances(holderA, holderB))
}

func TestLedgerDoesNotUndoWhatWasIgnored(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderC: 5, holderD: 5})
	tx := r.tx(0, mazzaroth.TxEntry{Address: holderC, Balance: new(uint64(10)), Pays: 5},
		mazzaroth.TxEntry{Address: holderD, Balance: new(uint64(0)), Receives: 5})
	require.Equal(t, []bool{false}, r.block(tx))
	r.undo()
	require.Equal(t, []uint64{5, 5}, r.balances(holderC, holderD))
}

func TestLedgerPaymentDoesNotRunAgainWhenBalancesComeBack(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10})
	there, back := r.pay(holderA, holderB, 10, 0, 0), r.pay(holderB, holderA, 10, 0, 0)
	require.Equal(t, []bool{true, true, false}, r.block(there, back, there))
}

func TestLedgerTwoCustomersPayOneShop(t *testing.T) {
	for _, shopBalance := range []*uint64{nil, new(uint64(0))} {
		r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10, holderB: 10})
		shop := mazzaroth.TxEntry{Address: holderC, Receives: 4, Balance: shopBalance}
		accepted := r.block(r.tx(0, mazzaroth.TxEntry{Address: holderA, Pays: 4}, shop), r.tx(0, mazzaroth.TxEntry{Address: holderB, Pays: 4}, shop))
		require.Equal(t, []bool{true, shopBalance == nil}, accepted)
	}
}

func TestLedgerMinimum(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 100}, mazzaroth.Reward{Amount: 1})
	set := func(old, minimum, nonce uint64) []byte {
		return r.tx(0, mazzaroth.TxEntry{Address: holderB, Minimum: &mazzaroth.MinimumChange{Old: old, New: minimum}, Nonce: nonce})
	}
	require.Equal(t, []bool{true, false, true},
		r.block(set(0, 20, 0), r.pay(holderA, holderB, 19, 0, 0), r.pay(holderA, holderB, 20, 0, 0)))
	require.Equal(t, []bool{false, true}, r.block(set(0, 50, 1), set(20, 50, 1)), "the old value must be true")

	r.blockBy(holderB, mazzaroth.FullShare, r.pay(holderA, holderC, 1, 2, 1))
	require.Equal(t, mazzaroth.Account{Balance: 23, Nonce: 2, Minimum: 50}, r.Account(holderB), "fees and rewards pass the minimum")
	r.undo()
	r.undo()
	require.Equal(t, mazzaroth.Account{Balance: 20, Nonce: 1, Minimum: 20}, r.Account(holderB))
	r.undo()
	require.Zero(t, r.Account(holderB))
}

func TestLedgerPaysTheMinerAfterItsBlock(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10, holderB: 1}, mazzaroth.Reward{Amount: 101})
	genesis := r.root()
	accepted := r.blockBy(holderB, mazzaroth.FullShare/2,
		r.pay(holderA, holderB, 2, 5, 0), r.pay(holderB, holderC, 4, 0, 0), r.pay(holderB, holderC, 2, 1, 0))
	require.Equal(t, []bool{true, false, true}, accepted)
	require.Equal(t, []uint64{3, 5 + 1 + 50, 2}, r.balances(holderA, holderB, holderC))
	r.undo()
	require.Equal(t, genesis, r.root())
}

func TestLedgerNearTheLargestInteger(t *testing.T) {
	const most = math.MaxUint64
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: most - 25}, mazzaroth.Reward{Amount: 10})
	genesis := r.root()
	for _, want := range []uint64{10, 20, 25, 25} {
		r.block()
		require.Equal(t, want, r.Account(ledgerMiner).Balance)
	}
	require.Equal(t, []bool{false, true, true, false}, r.block(
		r.pay(holderA, holderB, most, 0, 0), r.pay(holderA, holderB, most-25, 0, 0),
		r.pay(holderB, holderA, 1, most-26, 0), r.pay(holderA, holderB, 1, most-26, 1)))
	require.Equal(t, []uint64{1, 0, most - 1}, r.balances(holderA, holderB, ledgerMiner))
	for len(r.steps) > 0 {
		r.undo()
	}
	require.Equal(t, genesis, r.root())
}

func ledgerRecord(address mazzaroth.Address, account mazzaroth.Account) mazzaroth.Record {
	return mazzaroth.Record{Key: address[:], Value: ledger.AppendAccountRecord(nil, ledger.Account(account))}
}

func TestLedgerLoadedAtTheLimits(t *testing.T) {
	r := newLedgerRig(t, nil, mazzaroth.Reward{From: 2, Amount: 1})
	full := mazzaroth.Account{Balance: math.MaxUint64, Nonce: math.MaxUint64 - 1}
	require.NoError(t, r.Load(slices.Values([]mazzaroth.Record{ledgerRecord(holderA, full)})))

	last := r.pay(holderA, holderB, 1, 0, math.MaxUint64-1)
	wrapping := slices.Clone(last)
	binary.BigEndian.PutUint64(wrapping[2+ledger.MinEntryBytes:], math.MaxUint64)
	require.Equal(t, []bool{true, false}, r.block(last, wrapping))

	before := r.root()
	_, err := r.Apply(mazzaroth.Step{Position: 2, Miner: holderA, Share: mazzaroth.FullShare})
	require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
	require.Equal(t, before, r.root())
}

func TestLedgerRefusesAFalseReceipt(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10}, mazzaroth.Reward{Amount: 7})
	first := r.pay(holderA, holderB, 3, 1, 0)
	overdrawn := r.pay(holderA, holderD, 50, 0, 0)
	r.block(overdrawn, first, first, []byte("junk"), r.pay(holderB, holderC, 2, 0, 0))
	before, step := r.root(), r.steps[0]
	for name, receipt := range map[string]mazzaroth.Receipt{
		"too short":           {Accepted: []bool{false}},
		"with data":           {Accepted: r.receipts[0].Accepted, Data: []byte{1}},
		"fee never paid":      {Accepted: []bool{false, true, true, false, true}},
		"malformed accepted":  {Accepted: []bool{false, true, false, true, true}},
		"ignored accepted":    {Accepted: []bool{true, true, false, false, true}},
		"later one left over": {Accepted: []bool{false, true, false, false, false}},
	} {
		require.ErrorIs(t, r.Revert(step, receipt), mazzaroth.ErrCorrupt, name)
		require.Equal(t, before, r.root(), name)
	}
	r.undo()
}

func TestLedgerFlushGivesOnlyWhatDiffers(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderB: 5, holderA: 10, holderD: 0})
	require.Equal(t, []mazzaroth.Record{ledgerRecord(holderA, mazzaroth.Account{Balance: 10}), ledgerRecord(holderB, mazzaroth.Account{Balance: 5})}, r.flush())
	r.block(r.pay(holderA, holderC, 1, 0, 0))
	r.undo()
	require.Empty(t, r.flush())

	r.block(r.pay(holderA, holderC, 1, 0, 0))
	records := r.flush()
	_ = append(records[0].Key, 0xff)
	_ = append(records[0].Value, 0xff)
	require.Equal(t, []mazzaroth.Record{ledgerRecord(holderA, mazzaroth.Account{Balance: 9, Nonce: 1}), ledgerRecord(holderC, mazzaroth.Account{Balance: 1})}, records)
	r.undo()
	require.Equal(t, []mazzaroth.Record{ledgerRecord(holderA, mazzaroth.Account{Balance: 10}), {Key: holderC[:]}}, r.flush())
}

func TestLedgerLoadRefuses(t *testing.T) {
	a, b := ledgerRecord(holderA, mazzaroth.Account{Balance: 1}), ledgerRecord(holderB, mazzaroth.Account{Balance: math.MaxUint64})
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderC: 5})
	before := r.root()
	for name, records := range map[string][]mazzaroth.Record{
		"no key":         {{Value: a.Value}},
		"short key":      {{Key: a.Key[:31], Value: a.Value}},
		"long key":       {{Key: append(holderA[:], 0), Value: a.Value}},
		"repeated key":   {a, a},
		"unsorted keys":  {ledgerRecord(holderB, mazzaroth.Account{Nonce: 1}), a},
		"deletion":       {{Key: a.Key}},
		"zero account":   {ledgerRecord(holderA, mazzaroth.Account{})},
		"short value":    {{Key: a.Key, Value: a.Value[:24]}},
		"long value":     {{Key: a.Key, Value: append(slices.Clone(a.Value), 0)}},
		"other version":  {{Key: a.Key, Value: append([]byte{2}, a.Value[1:]...)}},
		"too much money": {a, b},
	} {
		require.ErrorIs(t, r.Load(slices.Values(records)), mazzaroth.ErrCorrupt, name)
		require.Equal(t, before, r.root(), name)
	}
	require.NoError(t, r.Load(slices.Values([]mazzaroth.Record(nil))))
	require.Zero(t, r.root())
	require.Empty(t, r.flush())
}

func TestLedgerRank(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderB: 10, holderC: 10})
	r.block(r.pay(holderB, holderA, 1, 0, 0), r.tx(0, mazzaroth.TxEntry{Address: holderD, Minimum: &mazzaroth.MinimumChange{New: 5}}))
	before := r.root()
	stated := func(nonce uint64) []byte {
		return r.tx(2, mazzaroth.TxEntry{Address: holderB, Pays: 2, Nonce: nonce, Balance: new(uint64(4))})
	}
	joint := func(nonceB, nonceC uint64) []byte {
		return r.tx(2, mazzaroth.TxEntry{Address: holderC, Pays: 1, Nonce: nonceC}, mazzaroth.TxEntry{Address: holderB, Pays: 1, Nonce: nonceB})
	}
	for name, c := range map[string]struct {
		tx    []byte
		nonce uint64
		cost  uint64
		err   error
	}{
		"due":                     {tx: r.pay(holderB, holderA, 7, 2, 1), nonce: 1, cost: 9},
		"early":                   {tx: r.pay(holderB, holderA, 7, 2, 5), nonce: 5, cost: 9},
		"spent":                   {tx: r.pay(holderB, holderA, 7, 2, 0), err: ledger.ErrNonceSpent},
		"overdrawn":               {tx: r.pay(holderB, holderA, 8, 2, 1), err: ledger.ErrCannotPay},
		"early and overdrawn":     {tx: r.pay(holderB, holderA, 8, 2, 5), err: ledger.ErrCannotPay},
		"early and below minimum": {tx: r.pay(holderB, holderD, 4, 2, 5), err: ledger.ErrBelowMinimum},
		"false balance":           {tx: stated(1), err: ledger.ErrWrongBalance},
		"balance yet to come":     {tx: stated(2), nonce: 2, cost: 2},
		"two signers":             {tx: joint(1, 0), nonce: 1, cost: 1},
		"second signer early":     {tx: joint(1, 1), err: ledger.ErrNonceEarly},
		"both signers early":      {tx: joint(2, 1), nonce: 2, cost: 1},
		"malformed":               {tx: []byte{1}, err: mazzaroth.ErrTransaction},
	} {
		rank, err := r.Rank(c.tx)
		require.ErrorIs(t, err, c.err, name)
		require.Equal(t, name == "malformed", errors.Is(err, mazzaroth.ErrTransaction), name)
		if c.err == nil {
			require.Equal(t, mazzaroth.TxRank{Sender: holderB, Nonce: c.nonce, Fee: 2, Cost: c.cost, Funds: 9}, rank, name)
		}
	}
	require.Equal(t, before, r.root())
}

func TestLedgerAllocatesOnlyTheReceipt(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 1000})
	step := mazzaroth.Step{Position: 1, Miner: ledgerMiner}
	for i := range uint64(100) {
		tx := r.pay(holderA, mazzaroth.Address{byte(i)}, 1, 1, i)
		step.Transactions = append(step.Transactions, tx, tx, tx[:50], []byte{9})
	}
	var err error
	require.EqualValues(t, 1, testing.AllocsPerRun(10, func() {
		receipt, _ := r.Apply(step)
		_, _ = r.Root()
		err = r.Revert(step, receipt)
	}))
	require.NoError(t, err)
}

func TestNewLedgerRefusesBadParams(t *testing.T) {
	_, err := mazzaroth.NewLedger(mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{holderA: math.MaxUint64, holderB: 1}})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
}

func FuzzAccountRecord(f *testing.F) {
	f.Add(ledgerRecord(holderA, mazzaroth.Account{Balance: 1, Nonce: 2, Minimum: 3}).Value)
	f.Add(ledgerRecord(holderA, mazzaroth.Account{}).Value)
	f.Fuzz(func(t *testing.T, value []byte) {
		if account, err := ledger.DecodeAccount(value); err == nil && len(value) > 0 {
			require.NotZero(t, account)
			require.Equal(t, value, ledgerRecord(holderA, mazzaroth.Account(account)).Value)
		}
	})
}

// BenchmarkLedgerLoad is per 1,000,000 accounts, up to their root.
func BenchmarkLedgerLoad(b *testing.B) {
	records := make([]mazzaroth.Record, 1_000_000)
	for i := range records {
		var address mazzaroth.Address
		binary.BigEndian.PutUint32(address[:], uint32(i))
		records[i] = ledgerRecord(address, mazzaroth.Account{Balance: 1})
	}
	r := newLedgerRig(b, nil)
	for b.Loop() {
		require.NoError(b, r.Load(slices.Values(records)))
		r.root()
	}
}
