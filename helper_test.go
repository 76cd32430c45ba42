package mazzaroth

import (
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

// Tests inside this package cannot import internal/testkit, which imports it.

func TestMain(m *testing.M) { testenv.Main(m) }

var (
	long        = testenv.Long
	checkGolden = testenv.Golden
)

// cast are the keys that tests pay with.
var cast = []Key{KeyFromSeed([32]byte{1}), KeyFromSeed([32]byte{2}), KeyFromSeed([32]byte{3}), KeyFromSeed([32]byte{4})}

const (
	castBalance = 1000
	castReward  = 64
)

// fundedParams give each of the cast some money, and blocks a reward.
func fundedParams() Params {
	p := Params{Balances: map[Address]uint64{}, Rewards: []Reward{{From: 1, Amount: castReward}}}
	for _, key := range cast {
		p.Balances[key.Address()] = castBalance
	}
	return p
}

// shallowParams are fundedParams with depths that a short test passes many times.
func shallowParams() Params {
	p := fundedParams()
	p.PBPD, p.MergeDepth, p.MaxMergeSet, p.ConfirmationDepth, p.FinalityDepth = 1, 24, 10, 12, 30
	return p
}

func mustNew(t require.TestingT, config Config) *Engine {
	e, err := New(config)
	require.NoError(t, err)
	return e
}

// mustImport imports blocks that must all be added.
func mustImport(t require.TestingT, e *Engine, blocks ...*Block) Update {
	update, err := e.Import(blocks)
	require.NoError(t, err)
	require.Empty(t, update.Refused)
	return update
}

func mustPay(t require.TestingT, network Hash, from Key, p Payment) []byte {
	tx, err := from.Pay(network, p)
	require.NoError(t, err)
	return tx
}

func mustAccount(t require.TestingT, e *Engine, address Address) Account {
	account, err := e.Account(address)
	require.NoError(t, err)
	return account
}

// mineTemplate mines a template without submitting it.
func mineTemplate(t require.TestingT, e *Engine, miner Address, txs ...[]byte) *Block {
	block, err := e.Template(miner, txs...)
	require.NoError(t, err)
	nonce, found := block.Header.Job().Scan(0, 1<<32)
	require.True(t, found)
	block.Header.Nonce = nonce
	return block
}

// randomWorld builds n valid blocks that carry repeated and conflicting payments.
// Each has parents among the last few, and one in wrongRootOdds, if that is not
// zero, has a wrong state root.
func randomWorld(t require.TestingT, rng *rand.Rand, config Config, n, wrongRootOdds int) *Kit {
	k := NewKit(config)
	require.NoError(t, k.Err())
	names, reach := []string{"genesis"}, 2+rng.IntN(7)
	var made [][]byte
	for len(names) <= n {
		spec := BlockSpec{Name: fmt.Sprint("b", len(names)), Miner: cast[rng.IntN(len(cast))].Address()}
		for range 1 + rng.IntN(4) {
			more := append(slices.Clone(spec.Parents), names[len(names)-1-rng.IntN(min(reach, len(names)))])
			if parents, err := k.parents(more); err == nil {
				if _, _, err := k.cursor.index.checkedDraft(parents); err == nil {
					spec.Parents = more
				}
			}
		}
		for range rng.IntN(3) {
			if len(made) > 0 && rng.IntN(3) == 0 {
				spec.Transactions = append(spec.Transactions, made[len(made)-1-rng.IntN(min(8, len(made)))])
				continue
			}
			from := rng.IntN(len(cast))
			to := cast[(from+1+rng.IntN(len(cast)-1))%len(cast)].Address()
			if rng.IntN(4) == 0 {
				to = Address{byte(rng.Uint32()), 1}
			}
			// The nonce is right for the last block built, and so mostly for this one.
			nonce := k.cursor.machine.(*Ledger).Account(cast[from].Address()).Nonce + rng.Uint64N(4)/3
			tx := mustPay(t, k.Network(), cast[from], Payment{To: to, Amount: 1 + rng.Uint64N(400), Fee: rng.Uint64N(3), Nonce: nonce})
			made, spec.Transactions = append(made, tx), append(spec.Transactions, tx)
		}
		if wrongRootOdds > 0 && rng.IntN(wrongRootOdds) == 0 {
			spec.Break = ErrStateRoot
		}
		k.Build(spec)
		names = append(names, spec.Name)
	}
	require.NoError(t, k.Err())
	return k
}

// answers is what an engine says to every query about some blocks.
type answers struct {
	Best, Confirmed *Header
	Order, Tips     []Hash
	Unordered       []Hash
	Standings       []Standing
	Receipts        []Receipt
	Fates           []Fate
	Accounts        []Account
}

func ask(t require.TestingT, e *Engine, blocks []*Block) answers {
	a := answers{Best: e.Best(), Confirmed: e.Confirmed(), Order: mustCollect(t, e.Order(0)), Tips: e.Tips(), Unordered: e.Unordered()}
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
			fate, err := e.Fate(HashOf(tx))
			require.NoError(t, err)
			if fate.Outcome == TxPending { // The mempool is each node's own affair.
				fate = Fate{Outcome: TxUnknown}
			}
			a.Fates = append(a.Fates, fate)
		}
	}
	for _, key := range cast {
		a.Accounts = append(a.Accounts, mustAccount(t, e, key.Address()))
	}
	return a
}

func remine(b *Block) *Block {
	b.Header.Nonce, _ = b.Header.Job().Scan(0, 1<<20)
	return b
}

// anything is a state machine that accepts all transactions, and counts their bytes.
type anything struct{ bytes uint64 }

func newAnything(Params) (StateMachine, error) { return &anything{}, nil }

func (*anything) Check([][]byte) error { return nil }

func (m *anything) Apply(step Step) (Receipt, error) {
	m.bytes += bodyLen(step.Transactions)
	return Receipt{Accepted: slices.Repeat([]bool{true}, len(step.Transactions))}, nil
}

func (m *anything) Revert(step Step, _ Receipt) error {
	m.bytes -= bodyLen(step.Transactions)
	return nil
}

func (m *anything) Root() (Hash, error) { return HashOf(fmt.Append(nil, m.bytes)), nil }

func (m *anything) Flush() ([]Record, error) {
	return []Record{{Key: []byte("bytes"), Value: fmt.Append(nil, m.bytes)}}, nil
}

func (m *anything) Load(records iter.Seq[Record]) (err error) {
	for r := range records {
		_, err = fmt.Sscan(string(r.Value), &m.bytes)
	}
	return err
}

var errDisk = errors.New("disk on fire")

// flakyStore fails one write, or one read. A failed write may have happened.
type flakyStore struct {
	Store
	writes, reads       atomic.Int64
	failWrite, failRead int64
	lands               bool
}

func (s *flakyStore) Write(batch []Record) error {
	if s.writes.Add(1) != s.failWrite {
		return s.Store.Write(batch)
	}
	if s.lands {
		return errors.Join(errDisk, s.Store.Write(batch))
	}
	return errDisk
}

func (s *flakyStore) Get(key []byte) ([]byte, error) {
	if s.reads.Add(1) == s.failRead {
		return nil, errDisk
	}
	return s.Store.Get(key)
}
