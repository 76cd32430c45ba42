package ethrpc_test

import (
	"bytes"
	"math/big"
	"testing"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/trie"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethrpc"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

func TestTheOrderReadsAsAChain(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	repeated, unique := n.fork(func() {
		assert.Equal(t, "0x1", ask[object](n, "eth_getTransactionReceipt", n.note(bobKey, 0, 2).Hash())["transactionIndex"])
	})
	n.add("unmerged", "genesis")
	for _, n := range []*node{n, n.serve(n.engine, ethrpc.Config{})} { // The second reads the order afresh.
		assert.EqualValues(t, 4, must(n.eth.BlockNumber(t.Context())))
		var parent common.Hash
		for number, name := range []string{"genesis", "A1", "A2", "side", "merge"} {
			block := ask[object](n, "eth_getBlockByNumber", hexutil.Uint(number), false)
			assert.Equal(t, []any{n.hash(name).Hex(), parent.Hex()}, []any{block["hash"], block["parentHash"]})
			assert.Equal(t, block, ask[object](n, "eth_getBlockByHash", n.hash(name), false))
			parent = n.hash(name)
		}
		assert.Equal(t, []any{n.hash("A2").Hex(), n.hash("side").Hex()}, ask[object](n, "eth_getBlockByNumber", "latest", false)["parents"])

		side, receipts := must(n.eth.BlockByNumber(t.Context(), big.NewInt(3))), ask[types.Receipts](n, "eth_getBlockReceipts", "0x3")
		require.Len(t, side.Transactions(), 1, "the repeated transaction is left out")
		assert.Equal(t, unique.Hash(), side.Transactions()[0].Hash())
		assert.Equal(t, types.DeriveSha(types.Transactions{unique}, trie.NewStackTrie(nil)), side.TxHash())
		assert.Equal(t, types.DeriveSha(receipts, trie.NewStackTrie(nil)), side.ReceiptHash())
		assert.Equal(t, []uint64{100_000, gasLimit, baseFee, 3}, []uint64{side.GasUsed(), side.GasLimit(), side.BaseFee().Uint64(), side.Time()})
		assert.True(t, side.Bloom().Test(notary[:]))
		assert.Equal(t, receipts[0], must(n.eth.TransactionReceipt(t.Context(), unique.Hash())))
		assert.Equal(t, []uint{0, 0, 0}, []uint{receipts[0].TransactionIndex, receipts[0].Logs[0].TxIndex, receipts[0].Logs[0].Index})
		assert.Equal(t, n.hash("A1"), must(n.eth.TransactionReceipt(t.Context(), repeated.Hash())).BlockHash)

		tx := ask[object](n, "eth_getTransactionByHash", unique.Hash())
		assert.Subset(t, tx, object{"from": hexutil.Encode(bob[:]), "blockNumber": "0x3", "transactionIndex": "0x0", "gasPrice": "0xc", "maxFeePerGas": "0x16"})
		assert.Equal(t, tx, ask[object](n, "eth_getTransactionByBlockNumberAndIndex", "0x3", "0x0"))
		assert.Equal(t, tx, ask[object](n, "eth_getTransactionByBlockHashAndIndex", n.hash("side"), "0x0"))
		assert.EqualValues(t, must(unique.MarshalBinary()), ask[hexutil.Bytes](n, "eth_getRawTransactionByHash", unique.Hash()))
		assert.Equal(t, "0x1", ask[string](n, "eth_getBlockTransactionCountByHash", n.hash("side")))
		assert.Equal(t, "0x0", ask[string](n, "eth_getUncleCountByBlockNumber", "0x4"))
	}
	for method, args := range map[string][]any{
		"eth_getBlockByNumber":                    {"0x5", true},
		"eth_getBlockByHash":                      {n.hash("unmerged"), true},
		"eth_getBlockReceipts":                    {word(1)},
		"eth_getBlockTransactionCountByNumber":    {"0x7fffffffffffffff"},
		"eth_getTransactionByHash":                {word(1)},
		"eth_getTransactionReceipt":               {word(1)},
		"eth_getTransactionByBlockNumberAndIndex": {"0x3", "0xffffffffffffffff"},
	} {
		assert.Nil(t, ask[any](n, method, args...), method)
	}
}

func TestTags(t *testing.T) {
	n := newNodeWith(t, mazzaroth.Params{ConfirmationDepth: 2, FinalityDepth: 20}, baseFee, ethrpc.Config{})
	n.add("A", "genesis", n.note(aliceKey, 0, 1))
	n.add("B", n.extend("C", "A", 40), n.note(aliceKey, 1, 2))
	require.IsIncreasing(t, []uint64{2, n.engine.Final().Size, n.engine.Confirmed().Size, n.engine.Best().Size})
	for tag, want := range map[string]struct {
		header *mazzaroth.Header
		noted  int64
	}{
		"earliest": {n.engine.Genesis(), 0}, "finalized": {n.engine.Final(), 1}, "safe": {n.engine.Confirmed(), 1},
		"latest": {n.engine.Best(), 2}, "pending": {n.engine.Best(), 2},
	} {
		assert.Equal(t, common.Hash(want.header.Hash()).Hex(), ask[object](n, "eth_getBlockByNumber", tag, false)["hash"], tag)
		assert.Equal(t, word(want.noted), ask[common.Hash](n, "eth_getStorageAt", notary, "0x0", tag), tag)
	}
}

// A merged block's header has the root of its own past, which is not that at its number.
func TestStateAtEveryPosition(t *testing.T) {
	for _, fee := range []uint64{0, baseFee} {
		n := newNodeWith(t, mazzaroth.Params{}, fee, ethrpc.Config{})
		n.fork(func() {})
		for number, noted := range []int64{0, 1, 1, 2, 2} {
			block := ask[object](n, "eth_getBlockByNumber", hexutil.Uint(number), false)
			for _, at := range []any{hexutil.Uint(number), block["hash"], object{"blockHash": block["hash"], "requireCanonical": true}} {
				assert.Equal(t, word(noted), ask[common.Hash](n, "eth_getStorageAt", notary, word(0), at))
				assert.EqualValues(t, noted/2, ask[hexutil.Uint64](n, "eth_getTransactionCount", bob, at))
				assert.Equal(t, noted == 2, ask[*hexutil.Big](n, "eth_getBalance", bob, at).ToInt().Int64() < params.Ether)
				assert.EqualValues(t, genesis[notary].Code, ask[hexutil.Bytes](n, "eth_getCode", notary, at))
				proof := ask[ethvm.Proof](n, "eth_getProof", notary, []string{"0x0"}, at)
				assert.Equal(t, block["stateRoot"], crypto.Keccak256Hash(proof.Nodes[0]).Hex())
				assert.Equal(t, noted, proof.Slots[0].Value.ToInt().Int64())
			}
		}
		_, message := n.refusal("eth_getBalance", bob, "0x5")
		assert.Equal(t, "header not found", message)
		assert.Equal(t, "0x", ask[string](n, "eth_getCode", stranger))
	}
}

func TestNodeFromASnapshot(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	old := n.note(aliceKey, 0, 1)
	n.add("A", "genesis", old)
	last := n.extend("B", "A", 3)
	var snapshot bytes.Buffer
	require.NoError(t, n.engine.WriteSnapshot(&snapshot, n.Hash(last)))
	n = n.serve(must(mazzaroth.NewFromSnapshot(n.Config(), &snapshot, n.Hash(last))), ethrpc.Config{})
	_, message := n.refusal("eth_blockNumber")
	assert.Contains(t, message, "pruned")

	n.add("C", last, n.note(aliceKey, 1, 2))
	assert.Equal(t, "0x5", ask[string](n, "eth_blockNumber"))
	assert.Equal(t, word(2), ask[common.Hash](n, "eth_getStorageAt", notary, "0x0"))
	assert.Len(t, ask[[]types.Log](n, "eth_getLogs", object{"fromBlock": "earliest"}), 1)
	assert.Nil(t, ask[any](n, "eth_getTransactionReceipt", old.Hash()))
	for method, args := range map[string][]any{"eth_getLogs": {object{"fromBlock": "0x0"}}, "eth_getBlockByNumber": {"0x1", false}, "eth_getBlockByHash": {n.hash(last), false}} {
		_, message := n.refusal(method, args...)
		assert.Contains(t, message, "pruned", method)
	}
}

func TestPendingTransactions(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	status := func(tx *types.Transaction) string {
		switch _, pending, err := n.eth.TransactionByHash(t.Context(), tx.Hash()); {
		case err != nil:
			return err.Error()
		case pending:
			return "pending"
		}
		return "accepted"
	}
	replaced, first, second := n.note(aliceKey, 0, 1), n.sign(aliceKey, types.DynamicFeeTx{To: &bob, GasTipCap: big.NewInt(5)}), n.note(aliceKey, 1, 2)
	filter := ask[string](n, "eth_newPendingTransactionFilter")
	for _, tx := range []*types.Transaction{replaced, first, second} {
		require.NoError(t, n.eth.SendTransaction(t.Context(), tx))
	}
	assert.Equal(t, []common.Hash{replaced.Hash(), first.Hash(), second.Hash()}, ask[[]common.Hash](n, "eth_getFilterChanges", filter))
	assert.EqualValues(t, 2, must(n.eth.PendingNonceAt(t.Context(), alice)))
	assert.Zero(t, must(n.eth.NonceAt(t.Context(), alice, nil)))
	assert.Equal(t, []string{ethereum.NotFound.Error(), "pending"}, []string{status(replaced), status(first)})

	n.add("early", "genesis", second)
	assert.Equal(t, "pending", status(second), "a block ignored it, but its turn may come")
	assert.Nil(t, ask[any](n, "eth_getTransactionReceipt", second.Hash()))
	unsent := n.note(bobKey, 0, 3)
	n.add("A", "early", first, replaced, unsent)
	assert.Equal(t, []string{ethereum.NotFound.Error(), "accepted", "accepted"}, []string{status(replaced), status(first), status(unsent)})

	n.extend("B", "genesis", 3)
	assert.Equal(t, []string{"pending", "pending"}, []string{status(first), status(unsent)}, "a reorg took them back")
	assert.Nil(t, ask[any](n, "eth_getTransactionReceipt", first.Hash()))
}

// Tools tell these apart by go-ethereum's words.
func TestRefusalsHaveEthereumsWords(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	mined, pooled := n.note(aliceKey, 0, 1), n.sign(aliceKey, types.DynamicFeeTx{Nonce: 1, To: &bob, Value: big.NewInt(params.Ether / 2)})
	n.add("A", "genesis", mined)
	require.NoError(t, n.eth.SendTransaction(t.Context(), pooled))
	for _, test := range []struct {
		words string
		tx    *types.Transaction
	}{
		{"already known", pooled},
		{"nonce too low", mined},
		{"nonce too low", n.note(aliceKey, 0, 2)},
		{"nonce too high", n.note(aliceKey, 1000, 2)},
		{"replacement transaction underpriced", n.note(aliceKey, 1, 2)},
		{"times the gas limit", n.sign(aliceKey, types.DynamicFeeTx{Nonce: 1, To: &alice, Gas: params.TxGas, GasTipCap: big.NewInt(4)})},
		{"insufficient funds", n.sign(bobKey, types.DynamicFeeTx{To: &bob, Value: big.NewInt(params.Ether)})},
		{"insufficient funds", n.sign(aliceKey, types.DynamicFeeTx{Nonce: 2, To: &bob, Value: big.NewInt(params.Ether / 2)})},
		{"max fee per gas less than block base fee", n.sign(bobKey, types.DynamicFeeTx{GasFeeCap: big.NewInt(baseFee - 1)})},
		{"intrinsic gas too low", n.sign(bobKey, types.DynamicFeeTx{Gas: 1})},
		{"exceeds block gas limit", n.sign(bobKey, types.DynamicFeeTx{Gas: gasLimit + 1})},
		{"transaction gas limit too high", n.sign(bobKey, types.DynamicFeeTx{Gas: params.MaxTxGas + 1})},
		{"oversized data", n.sign(bobKey, types.DynamicFeeTx{To: &bob, Gas: 5_000_000, Data: make([]byte, 300_000)})},
		{"invalid chain id", n.sign(bobKey, types.DynamicFeeTx{ChainID: common.Big1})},
		{"only replay-protected", types.MustSignNewTx(bobKey, types.HomesteadSigner{}, &types.LegacyTx{To: &bob, Gas: params.TxGas})},
	} {
		assert.ErrorContains(t, n.eth.SendTransaction(t.Context(), test.tx), test.words)
	}
	assert.EqualValues(t, 2, must(n.eth.PendingNonceAt(t.Context(), alice)))
	assert.Zero(t, must(n.eth.PendingNonceAt(t.Context(), bob)))
}

func TestFees(t *testing.T) {
	n := newNode(t, ethrpc.Config{Tip: 3})
	tipping := func(nonce, gas uint64, tip int64) *types.Transaction {
		return n.sign(aliceKey, types.DynamicFeeTx{Nonce: nonce, To: &bob, Gas: gas, GasTipCap: big.NewInt(tip)})
	}
	n.add("A", "genesis", tipping(0, 1_000_000, 90), tipping(1, 3_000_000, 7))
	n.add("B", "A")
	assert.Equal(t, object{
		"oldestBlock": "0x1", "baseFeePerGas": []any{"0xa", "0xa", "0xa"}, "gasUsedRatio": []any{0.2, 0.0},
		"reward": []any{[]any{"0x7", "0x7", "0x5a"}, []any{"0x0", "0x0", "0x0"}},
	}, ask[object](n, "eth_feeHistory", "0x2", "latest", []float64{0, 75, 76}))
	assert.Len(t, ask[object](n, "eth_feeHistory", 1<<40, "latest", []float64{})["gasUsedRatio"], 3)

	for i, parent := uint64(0), "B"; i < 4; i, parent = i+1, parent+"+" {
		assert.Equal(t, "0xd", ask[string](n, "eth_gasPrice"), "a few full blocks raise nothing")
		n.add(parent+"+", parent, tipping(2+i, 16_000_000, 32))
	}
	assert.Equal(t, []string{"0x20", "0x2a"}, []string{ask[string](n, "eth_maxPriorityFeePerGas"), ask[string](n, "eth_gasPrice")})
}
