package ethvm_test

import (
	"fmt"
	"math/big"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func nthAddress(i int) common.Address {
	return common.Address(crypto.Keccak256(word(int64(i)).Bytes()))
}

func (n *network) payments() (txs [][]byte) {
	for i := range 200 {
		txs = append(txs, n.pay(alice, uint64(i), nthAddress(i), 1))
	}
	return txs
}

// BenchmarkBlock applies and reverts 200 payments, with the root and the records
// after each, in states of different sizes.
func BenchmarkBlock(b *testing.B) {
	for _, accounts := range []int{1_000, 10_000, 100_000} {
		b.Run(fmt.Sprint("accounts=", accounts), func(b *testing.B) {
			settings := testSettings()
			for i := range accounts {
				settings.Alloc[nthAddress(i)] = types.Account{Balance: big.NewInt(1)}
			}
			n := newNetworkWith(b, mazzaroth.Params{}, settings)
			m, step := n.machine(), mazzaroth.Step{Position: 1, Transactions: n.payments()}
			require.NoError(b, m.Check(step.Transactions))
			settle := func() { must(m.Root()); must(m.Flush()) }
			settle()
			for b.Loop() {
				receipt := must(m.Apply(step))
				settle()
				require.NoError(b, m.Revert(step, receipt))
				settle()
			}
		})
	}
}

// BenchmarkCheck shows what the cache of senders saves on 200 payments.
func BenchmarkCheck(b *testing.B) {
	n := newNetwork(b, mazzaroth.Params{})
	m, txs := n.machine(), n.payments()
	b.Run("first", func(b *testing.B) {
		for b.Loop() {
			m = n.machine()
			require.NoError(b, m.Check(txs))
		}
	})
	b.Run("again", func(b *testing.B) {
		for b.Loop() {
			require.NoError(b, m.Check(txs))
		}
	})
}
