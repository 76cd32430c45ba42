package mazzaroth

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"math"
	"slices"
	"sync/atomic"

	"github.com/stretchr/testify/require"
)

// A trustingLedger takes unsigned transactions, so that tests can afford many.
type trustingLedger struct {
	*Ledger
	space           uint64 // that every transaction counts for
	checked, ranked atomic.Int64
}

func (l *trustingLedger) Check(txs [][]byte) error {
	l.checked.Add(int64(len(txs)))
	_, err := signatureClaims(l.network, txs)
	return err
}

func (l *trustingLedger) Rank(tx []byte) (TxRank, error) {
	l.ranked.Add(1)
	rank, err := l.Ledger.Rank(tx)
	rank.Space = l.space
	return rank, err
}

func payerAt(i int) (a Address) {
	binary.BigEndian.PutUint64(a[:], mix(uint64(i)+1))
	return a
}

// trustingConfig gives each of some payers a balance on a trustingLedger. A block
// holds perBlock transactions, or with 0 as many as its bytes allow.
func trustingConfig(payers int, balance, perBlock uint64) Config {
	p := Params{Balances: map[Address]uint64{}, EasiestTarget: TargetFor(2), Difficulty: DifficultyFixed}
	for i := range payers {
		p.Balances[payerAt(i)] = balance
	}
	return Config{Params: p, NewStateMachine: func(p Params) (StateMachine, error) {
		ledger, err := NewLedger(p)
		l := &trustingLedger{Ledger: ledger}
		if perBlock > 0 {
			l.space = p.MaxBlockBytes / perBlock
		}
		return l, err
	}}
}

// rewrap returns config with each of its machines passed through wrap.
func rewrap(config Config, wrap func(StateMachine) StateMachine) Config {
	inner := config.NewStateMachine
	config.NewStateMachine = func(p Params) (StateMachine, error) {
		machine, err := inner(p)
		return wrap(machine), err
	}
	return config
}

// unsignedPay is a payment of the payer with the given index.
func unsignedPay(payer int, nonce, amount, fee uint64) []byte {
	tx, err := Transaction{Fee: fee, Entries: []TxEntry{
		{Address: payerAt(payer), Pays: amount + fee, Nonce: nonce}, {Address: Address{0xff}, Receives: amount},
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

func (noteMachine) Apply(step Step) (receipt Receipt, _ error) {
	for _, tx := range step.Transactions {
		receipt.Accepted = append(receipt.Accepted, !bytes.HasPrefix(tx, []byte("no")))
	}
	return receipt, nil
}

func (noteMachine) Revert(Step, Receipt) error  { return nil }
func (noteMachine) Root() (Hash, error)         { return Hash{}, nil }
func (noteMachine) Flush() ([]Record, error)    { return nil, nil }
func (noteMachine) Load(iter.Seq[Record]) error { return nil }

func mustPool(t require.TestingT, e *Engine, txs ...[]byte) {
	require.NoError(t, errors.Join(e.ImportTxs(txs)...))
}

// requirePooled checks that the mempool is sound, and holds just these transactions.
func requirePooled(t require.TestingT, e *Engine, txs ...[]byte) {
	requireSoundPool(t, e)
	var held [][]byte
	for _, pooled := range e.pool.txs {
		held = append(held, pooled.tx)
	}
	require.ElementsMatch(t, txs, held)
}

func requireOutcome(t require.TestingT, e *Engine, tx []byte, want Outcome) {
	fate, err := e.Fate(HashOf(tx))
	require.NoError(t, err)
	require.Equal(t, want, fate.Outcome)
}

// requireSoundPool works out plainly all that the mempool keeps up step by step.
func requireSoundPool(t require.TestingT, e *Engine) {
	p := e.pool
	var count, length int
	for sender, q := range p.senders {
		require.True(t, q.sender == sender && p.cheapest[q.place] == q && len(q.txs) <= e.config.MaxSenderTxs)
		require.True(t, p.lots[q.lot] == lot{queue: q, worth: q.txs[0].worth, key: q.key})
		require.False(t, q.place > 0 && p.cheapest.Less(q.place, (q.place-1)/2))
		worth, spent, due := math.Inf(1), uint64(0), q.next
		for _, tx := range q.txs {
			if worth = min(worth, tx.price()); tx.nonce > due {
				worth = stranded
			}
			spent += tx.cost
			require.True(t, p.txs[HashOf(tx.tx)] == tx && tx.queue == q && tx.nonce >= due)
			require.True(t, tx.worth == worth && tx.spent == spent && spent <= q.funds)
			count, length, due = count+1, length+len(tx.tx), tx.nonce+1
		}
	}
	txs, bytes := e.MempoolSize()
	require.Equal(t, []int{count, length, len(p.senders), len(p.senders)}, []int{txs, bytes, len(p.lots), len(p.cheapest)})
	require.True(t, txs <= e.config.MaxMempoolTxs && bytes <= e.config.MaxMempoolBytes)
}
