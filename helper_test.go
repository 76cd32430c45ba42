package mazzaroth

import (
	"fmt"
	"iter"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

// Tests inside this package cannot import internal/testkit, which imports it.

func TestMain(m *testing.M) { testenv.Main(m) }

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

// mineTemplate mines a template without submitting it.
func mineTemplate(t require.TestingT, e *Engine, miner Address, txs ...[]byte) *Block {
	block, err := e.Template(miner, txs...)
	require.NoError(t, err)
	nonce, found := block.Header.Job().Scan(0, 1<<32)
	require.True(t, found)
	block.Header.Nonce = nonce
	return block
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
