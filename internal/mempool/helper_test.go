package mempool_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// A trustingLedger takes unsigned transactions, so that tests can afford many.
type trustingLedger struct {
	*mazzaroth.Ledger
	space           uint64 // that every transaction counts for
	checked, ranked atomic.Int64
}

func (l *trustingLedger) Check(txs [][]byte) error {
	l.checked.Add(int64(len(txs)))
	_, err := ledger.Claims(mazzaroth.Hash{}, txs)
	return err
}

func (l *trustingLedger) Rank(tx []byte) (mazzaroth.TxRank, error) {
	l.ranked.Add(1)
	rank, err := l.Ledger.Rank(tx)
	rank.Space = l.space
	return rank, err
}

func payerAt(i int) (a mazzaroth.Address) {
	binary.BigEndian.PutUint64(a[:], mempool.Mix(uint64(i)+1))
	return a
}

// trustingConfig gives each of some payers a balance on a trustingLedger. A block
// holds perBlock transactions, or with 0 as many as its bytes allow.
func trustingConfig(payers int, balance, perBlock uint64) mazzaroth.Config {
	p := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{}, EasiestTarget: mazzaroth.TargetFor(2), Difficulty: mazzaroth.DifficultyFixed}
	for i := range payers {
		p.Balances[payerAt(i)] = balance
	}
	return mazzaroth.Config{Params: p, NewStateMachine: func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		inner, err := mazzaroth.NewLedger(p)
		l := &trustingLedger{Ledger: inner}
		if perBlock > 0 {
			l.space = p.MaxBlockBytes / perBlock
		}
		return l, err
	}}
}

// rewrap returns config with each of its machines passed through wrap.
func rewrap(config mazzaroth.Config, wrap func(mazzaroth.StateMachine) mazzaroth.StateMachine) mazzaroth.Config {
	inner := config.NewStateMachine
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		machine, err := inner(p)
		return wrap(machine), err
	}
	return config
}

// unsignedPay is a payment of the payer with the given index.
func unsignedPay(payer int, nonce, amount, fee uint64) []byte {
	tx, err := mazzaroth.Transaction{Fee: fee, Entries: []mazzaroth.TxEntry{
		{Address: payerAt(payer), Pays: amount + fee, Nonce: nonce}, {Address: mazzaroth.Address{0xff}, Receives: amount},
	}}.MarshalBinary()
	if err != nil {
		panic(err)
	}
	return tx
}

// A noteMachine has no state and is no TxRanker. It ignores notes that start with
// "no", and refuses those that start with "bad".
type noteMachine struct{}

func (noteMachine) Check(txs [][]byte) error {
	if slices.ContainsFunc(txs, func(tx []byte) bool { return bytes.HasPrefix(tx, []byte("bad")) }) {
		return errors.New("a bad note")
	}
	return nil
}

func (noteMachine) Apply(step mazzaroth.Step) (receipt mazzaroth.Receipt, _ error) {
	for _, tx := range step.Transactions {
		receipt.Accepted = append(receipt.Accepted, !bytes.HasPrefix(tx, []byte("no")))
	}
	return receipt, nil
}

func (noteMachine) Revert(mazzaroth.Step, mazzaroth.Receipt) error { return nil }
func (noteMachine) Root() (mazzaroth.Hash, error)                  { return mazzaroth.Hash{}, nil }
func (noteMachine) Flush() ([]mazzaroth.Record, error)             { return nil, nil }
func (noteMachine) Load(iter.Seq[mazzaroth.Record]) error          { return nil }

func mustPool(t require.TestingT, e *mazzaroth.Engine, txs ...[]byte) {
	require.NoError(t, errors.Join(e.ImportTxs(txs)...))
}

// requirePooled checks that the mempool is sound, and holds just these transactions.
func requirePooled(t require.TestingT, e *mazzaroth.Engine, txs ...[]byte) {
	requireSoundPool(t, e)
	require.ElementsMatch(t, txs, poolOf(e).Txs())
}

func requireOutcome(t require.TestingT, e *mazzaroth.Engine, tx []byte, want mazzaroth.Outcome) {
	fate, err := e.Fate(mazzaroth.HashOf(tx))
	require.NoError(t, err)
	require.Equal(t, want, fate.Outcome)
}

func requireSoundPool(t require.TestingT, e *mazzaroth.Engine) { poolOf(e).RequireSound(t) }

// poolOf returns the pool that an engine keeps to itself.
func poolOf(e *mazzaroth.Engine) *mempool.Pool {
	return (*mempool.Pool)(reflect.ValueOf(e).Elem().FieldByName("pool").Elem().FieldByName("Pool").UnsafePointer())
}

// machineOf returns an engine's machine, for a test to read its counts.
func machineOf(t require.TestingT, e *mazzaroth.Engine) (machine mazzaroth.StateMachine) {
	require.NoError(t, e.ReadState(func(_ *mazzaroth.Header, m mazzaroth.StateMachine) error {
		machine = m
		return nil
	}))
	return machine
}

// mineNext adds a template to the engine, and returns it.
func mineNext(t require.TestingT, e *mazzaroth.Engine, given ...[]byte) *mazzaroth.Block {
	block := testkit.MineTemplate(t, e, mazzaroth.Address{}, given...)
	testkit.Import(t, e, block)
	return block
}

// mineAccepted is mineNext for a block of which nothing may be ignored, and returns its transactions.
func mineAccepted(t require.TestingT, e *mazzaroth.Engine) [][]byte {
	block := mineNext(t, e)
	receipt, err := e.Receipt(block.Hash())
	require.NoError(t, err)
	require.NotContains(t, receipt.Accepted, false)
	return block.Transactions
}

// emptyBlocks returns a chain from genesis by a miner that takes nothing.
func emptyBlocks(config mazzaroth.Config, n int) []*mazzaroth.Block {
	config.Store = nil
	k := mazzaroth.NewKit(config)
	k.Chain("e", "genesis", n)
	return k.Blocks()
}

// keys sign for the ledger itself. Each has 1,000 under keyedConfig.
var keys = func() (keys []mazzaroth.Key) {
	for i := range byte(24) {
		keys = append(keys, mazzaroth.KeyFromSeed([32]byte{i, 1}))
	}
	return keys
}()

func keyedConfig() mazzaroth.Config {
	p := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{}}
	for _, key := range keys {
		p.Balances[key.Address()] = 1000
	}
	return mazzaroth.NewKit(mazzaroth.Config{Params: p}).Config()
}

type entry = mazzaroth.TxEntry

var shop = mazzaroth.Address{0xff}

// signed encodes a transaction, signed by those of the keys that must, whose fee is what it leaves over.
func signed(t require.TestingT, e *mazzaroth.Engine, entries ...entry) []byte {
	tx := mazzaroth.Transaction{Entries: entries}
	for _, entry := range entries {
		tx.Fee += entry.Pays - entry.Receives
	}
	for _, key := range keys {
		if slices.ContainsFunc(entries, func(e entry) bool { return e.Address == key.Address() && (e.Pays > 0 || e.Minimum != nil) }) {
			require.NoError(t, tx.Sign(e.Network(), key))
		}
	}
	encoded, err := tx.MarshalBinary()
	require.NoError(t, err)
	return encoded
}

// pays is the part of the key with the given index.
func pays(key int, nonce, amount uint64) entry {
	return entry{Address: keys[key].Address(), Pays: amount, Nonce: nonce}
}

// pay is a payment of 1 to the shop.
func pay(t require.TestingT, e *mazzaroth.Engine, key int, nonce, fee uint64) []byte {
	return signed(t, e, pays(key, nonce, fee+1), entry{Address: shop, Receives: 1})
}

func stating(e entry, balance uint64) entry {
	e.Balance = &balance
	return e
}

func requireNextNonce(t require.TestingT, e *mazzaroth.Engine, key int, want uint64) {
	nonce, err := e.NextNonce(keys[key].Address())
	require.NoError(t, err)
	require.Equal(t, want, nonce)
}

func idsOf(txs [][]byte) (ids []mazzaroth.Hash) {
	for _, tx := range txs {
		ids = append(ids, mazzaroth.HashOf(tx))
	}
	return ids
}

// How many transactions the engine checks at a time, and pools at a time.
const checkBatch, poolBatch = 128, 4096

func TestMain(m *testing.M) { testenv.Main(m) }
