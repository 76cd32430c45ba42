package ethvm_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// logFlood is init code that logs 1 MiB.
var logFlood = common.FromHex("621000005fa0")

func (n *network) priced(from user, nonce, gas uint64, price int64, to *common.Address, data []byte) []byte {
	return n.sign(from, &types.LegacyTx{Nonce: nonce, To: to, Gas: gas, GasPrice: big.NewInt(price), Data: data})
}

// mine adds a block from a template, which a peer must accept too.
func (n *network) mine(engine, peer *mazzaroth.Engine, given ...[]byte) *mazzaroth.Block {
	block, err := engine.Template(ethvm.Address(miner), given...)
	require.NoError(n.t, err)
	require.NoError(n.t, mazzaroth.Mine(context.Background(), block))
	for _, e := range []*mazzaroth.Engine{engine, peer} {
		update, err := e.Submit(block)
		require.NoError(n.t, err)
		require.Equal(n.t, block.Hash(), update.Best)
	}
	return block
}

func TestGasHasALeastPrice(t *testing.T) {
	n := newSecondEdition(t, mazzaroth.Params{}, 0)
	cheap := [][]byte{
		n.priced(pauper, 0, 12_000_000, 0, nil, logFlood),
		n.priced(alice, 0, params.TxGas, baseFee-1, &miner, nil),
		n.sign(alice, &types.AccessListTx{ChainID: n.chainID, To: &miner, Gas: params.TxGas}),
		n.sign(alice, &types.DynamicFeeTx{ChainID: n.chainID, To: &miner, Gas: params.TxGas, GasFeeCap: big.NewInt(baseFee - 1)}),
	}
	engine := n.engine(nil)
	for _, tx := range cheap {
		_, err := n.machine().Rank(tx)
		assert.ErrorIs(t, err, core.ErrFeeCapTooLow)
		assert.ErrorIs(t, engine.SubmitTx(tx), mazzaroth.ErrMisfit)
	}
	assert.ErrorIs(t, engine.SubmitTx(n.priced(pauper, 0, params.TxGas, baseFee, &miner, nil)), mazzaroth.ErrMisfit)

	// A miner that puts them in all the same stores nothing by it.
	n.block("free", "genesis", cheap...)
	n.submit(engine, "free")
	receipt := must(engine.Receipt(n.Hash("free")))
	assert.Equal(t, make([]bool, len(cheap)), receipt.Accepted)
	assert.Less(t, len(receipt.Data), 200)
}

func TestMinersPayTheBaseFeeInTheirOwnBlocks(t *testing.T) {
	n := newSecondEdition(t, mazzaroth.Params{}, 0)
	const gas = 12_000_000
	for _, price := range []int64{baseFee, 1000} {
		m := n.machine()
		receipt := must(m.Apply(mazzaroth.Step{Position: 1, Miner: ethvm.Address(alice.address), Transactions: [][]byte{n.priced(alice, 0, gas, price, nil, logFlood)}}))
		assert.Greater(t, len(receipt.Data), 1<<20)
		assert.Equal(t, big.NewInt(params.Ether-gas*baseFee), m.Balance(alice.address))
	}
}

func TestRoomIsPaidFor(t *testing.T) {
	n := newSecondEdition(t, mazzaroth.Params{}, 0)
	const gas, price = 14_990_000, baseFee + gasPrice
	for name, tx := range map[string][]byte{
		"a transfer": n.send(alice, 0, &bob.address, 0, gas, nil),
		"a refund":   n.send(alice, 0, &heirloom, 0, gas, nil),
		"a revert":   n.send(alice, 0, nil, 0, gas, common.FromHex("5f5ffd")),
		"a creation": n.send(alice, 0, nil, 0, gas, nil),
	} {
		m := n.machine()
		assert.EqualValues(t, gas*gasPrice, must(m.Rank(tx)).Fee, name)
		receipt := must(m.Apply(mazzaroth.Step{Position: 1, Miner: ethvm.Address(miner), Transactions: [][]byte{tx}}))
		assert.Equal(t, big.NewInt(params.Ether-gas*price), m.Balance(alice.address), name)
		assert.Equal(t, big.NewInt(gas*gasPrice), m.Balance(miner), name)
		got := must(ethvm.Receipts(mazzaroth.Hash{}, receipt))[0]
		assert.Equal(t, []uint64{gas, price}, []uint64{got.GasUsed, got.EffectiveGasPrice.Uint64()}, name)
	}
}

// Transfers that ask for half a block each outbid ordinary ones. In the second edition
// they pay for it, and in the first the mempool sees that they will not.
func TestGreedyTransfersCostTheMinerNothing(t *testing.T) {
	for name, n := range map[string]*network{"first": newNetwork(t, mazzaroth.Params{}), "second": newSecondEdition(t, mazzaroth.Params{}, 0)} {
		t.Run(name, func(t *testing.T) {
			var txs [][]byte
			for nonce := range uint64(500) {
				txs = append(txs, n.pay(alice, nonce, owner.address, 1), n.pay(bob, nonce, owner.address, 1))
			}
			for nonce := range uint64(2) {
				txs = append(txs, n.priced(carol, nonce, gasLimit/2-10_000, 3*gasPrice, &owner.address, nil))
			}
			engine := n.engine(nil)
			require.NoError(t, errors.Join(engine.ImportTxs(txs)...))
			n.mine(engine, n.engine(nil))
			n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) {
				assert.GreaterOrEqual(t, m.Balance(miner).Int64(), int64(gasLimit*gasPrice*99/100))
			})
		})
	}
}

func TestAnyFeeCanBeReplaced(t *testing.T) {
	settings := testSettings()
	settings.Alloc[alice.address] = types.Account{Balance: new(big.Int).Lsh(common.Big1, 254)}
	for _, settings.BaseFee = range []uint64{0, 1} {
		n := newNetworkWith(t, mazzaroth.Params{}, settings)
		engine := n.engine(nil)
		offer := func(tip *big.Int, percent int64) error {
			tip = new(big.Int).Div(new(big.Int).Mul(tip, big.NewInt(percent)), big.NewInt(100))
			return engine.SubmitTx(n.sign(alice, &types.DynamicFeeTx{
				ChainID: n.chainID, To: &heirloom, Gas: 10_000_000, GasTipCap: tip, GasFeeCap: new(big.Int).Add(tip, common.Big1),
			}))
		}
		// 1,800 gwei is just short of 2^64 wei in all.
		for _, tip := range []*big.Int{big.NewInt(100), big.NewInt(1800 * params.GWei), big.NewInt(20_000 * params.GWei), new(big.Int).Lsh(common.Big1, 100), new(big.Int).Lsh(common.Big1, 225)} {
			name := fmt.Sprint("tip ", tip)
			assert.NoError(t, offer(tip, 100), name)
			assert.ErrorIs(t, offer(tip, 109), mazzaroth.ErrNoRoom, name)
			assert.ErrorIs(t, offer(tip, 50), mazzaroth.ErrNoRoom, name)
			assert.NoError(t, offer(tip, 111), name)
		}
	}
}
