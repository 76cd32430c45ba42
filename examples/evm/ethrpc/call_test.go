package ethrpc_test

import (
	"bytes"
	"context"
	"math"
	"math/big"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethrpc"
)

// observe returns what the observer does.
func (n *node) observe(args ...any) (number, timestamp uint64, parent common.Hash, gas uint64) {
	out := ask[hexutil.Bytes](n, "eth_call", append([]any{object{"to": observer}}, args...)...)
	at := func(i int) common.Hash { return common.Hash(out[32*i:]) }
	return at(0).Big().Uint64(), at(1).Big().Uint64(), at(2), at(3).Big().Uint64()
}

func TestCallsRunInTheirBlock(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	n.fork(func() {})
	for tag, want := range map[string]struct {
		number uint64
		parent string
	}{"0x1": {1, "genesis"}, "0x3": {3, "A2"}, "latest": {4, "side"}, "pending": {5, "merge"}} {
		number, timestamp, parent, _ := n.observe(tag)
		assert.Equal(t, []any{want.number, want.number, n.hash(want.parent)}, []any{number, timestamp, parent}, tag)
	}
	number, timestamp, _, _ := n.observe("latest", nil, object{"number": "0x63", "time": "0x64"})
	assert.Equal(t, []uint64{99, 100}, []uint64{number, timestamp})
}

// However old the latest block is, a deadline is judged by the present.
func TestPendingHasThePresentTime(t *testing.T) {
	n := newNodeWith(t, mazzaroth.Params{HeaderVersion: 2, Clock: mazzaroth.Clock{ShortestMillis: 100, LongestMillis: 1000}}, baseFee, ethrpc.Config{})
	before := uint64(time.Now().Unix())
	_, timestamp, _, _ := n.observe("pending")
	assert.True(t, before <= timestamp && timestamp <= uint64(time.Now().Unix()))

	// This init code reverts with TIMESTAMP.
	var reverted rpc.DataError
	require.ErrorAs(t, n.rpc.Call(nil, "eth_estimateGas", object{"data": "0x425f5260205ffd"}), &reverted)
	assert.GreaterOrEqual(t, common.HexToHash(reverted.ErrorData().(string)).Big().Uint64(), before)
}

func TestOverridesLastOneCall(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	read := func(to common.Address, overrides any) common.Hash {
		return ask[common.Hash](n, "eth_call", object{"from": stranger, "to": to, "gasPrice": nil}, "latest", overrides)
	}
	slots := func(slot, value int64) map[common.Hash]common.Hash {
		return map[common.Hash]common.Hash{word(slot): word(value)}
	}
	assert.Equal(t, word(7), read(reader, object{reader.Hex(): object{"stateDiff": slots(0, 7)}}))
	assert.Equal(t, word(42), read(reader, object{reader.Hex(): object{"stateDiff": slots(1, 7)}}))
	assert.Equal(t, word(0), read(reader, object{reader.Hex(): object{"state": slots(1, 7)}}))
	assert.Equal(t, word(8), read(bob, object{bob.Hex(): object{"code": hexutil.Bytes(genesis[reader].Code), "state": slots(0, 8)}}))
	assert.Equal(t, word(42), read(reader, nil))

	payment := object{"from": stranger, "to": bob, "value": "0x1"}
	assert.Equal(t, "0x5208", ask[string](n, "eth_estimateGas", payment, "latest", object{stranger.Hex(): object{"balance": "0x1"}}))
	_, message := n.refusal("eth_estimateGas", payment)
	assert.Contains(t, message, "insufficient funds")
}

func TestRevertsGiveTheirData(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	reason := slices.Concat(common.FromHex("08c379a0"), word(32).Bytes(), word(2).Bytes(), common.RightPadBytes([]byte("no"), 32))
	for _, method := range []string{"eth_call", "eth_estimateGas"} {
		for data, want := range map[string]string{hexutil.Encode(reason): "execution reverted: no", "0xdeadbeef": "execution reverted", "0x": "execution reverted"} {
			var reverted interface {
				rpc.Error
				rpc.DataError
			}
			require.ErrorAs(t, n.rpc.Call(nil, method, object{"to": reverter, "input": data}), &reverted)
			assert.Equal(t, []any{3, want, data}, []any{reverted.ErrorCode(), reverted.Error(), reverted.ErrorData()})
		}
	}
}

func TestEstimatesAreEnoughAndTight(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	message := ethereum.CallMsg{From: alice, To: &notary, Data: word(5).Bytes(), GasFeeCap: big.NewInt(params.Ether / 1_000_000), GasTipCap: common.Big1}
	gas := must(n.eth.EstimateGas(t.Context(), message))
	assert.Empty(t, must(n.eth.CallContract(t.Context(), message, nil)), "her funds cover the call, though not the gas cap")
	n.add("A", "genesis",
		n.sign(bobKey, types.DynamicFeeTx{To: &notary, Data: message.Data, Gas: gas * 99 / 100}),
		n.sign(aliceKey, types.DynamicFeeTx{To: &notary, Data: message.Data, Gas: gas}))
	receipts := ask[types.Receipts](n, "eth_getBlockReceipts", "latest")
	assert.Equal(t, []uint64{0, 1}, []uint64{receipts[0].Status, receipts[1].Status})

	list := ask[struct{ AccessList types.AccessList }](n, "eth_createAccessList", object{"from": alice, "to": caller})
	assert.Equal(t, types.AccessList{{Address: reader, StorageKeys: []common.Hash{{}}}}, list.AccessList)
}

func TestCallsHaveAGasCap(t *testing.T) {
	n := newNode(t, ethrpc.Config{GasCap: 100_000})
	_, _, _, gas := n.observe()
	assert.InDelta(t, 100_000-params.TxGas, gas, 100)
	_, message := n.refusal("eth_call", object{"to": spinner, "gas": "0xffffffffffffffff"})
	assert.Equal(t, "out of gas", message)
	_, message = n.refusal("eth_estimateGas", object{"to": spinner})
	assert.Equal(t, "gas required exceeds allowance (100000)", message)
}

func TestCallsTimeOut(t *testing.T) {
	n := newNode(t, ethrpc.Config{GasCap: math.MaxInt64, Timeout: 20 * time.Millisecond})
	// Over a WebSocket, where no other limit applies.
	n.rpc = n.socket()
	for _, method := range []string{"eth_call", "eth_createAccessList"} {
		code, message := n.refusal(method, object{"to": spinner})
		assert.Equal(t, -32002, code, message)
	}
}

// The call has gas for years, so it ends only when its client hangs up.
func TestALongCallHoldsUpNothing(t *testing.T) {
	n := newNode(t, ethrpc.Config{GasCap: math.MaxInt64, Timeout: time.Hour})
	ctx, hangUp := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- n.rpc.CallContext(ctx, nil, "eth_call", object{"to": spinner}) }()
	for !running("vm.(*EVM).Run") {
		time.Sleep(time.Millisecond)
	}
	n.fork(func() {})
	require.NoError(t, n.eth.SendTransaction(ctx, n.note(aliceKey, 1, 3)))
	assert.Equal(t, word(42), ask[common.Hash](n, "eth_call", object{"to": reader}))
	hangUp()
	assert.ErrorIs(t, <-ended, context.Canceled)
}

// running reports whether some goroutine is in the named function.
func running(function string) bool {
	stacks := make([]byte, 1<<20)
	return bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte(function))
}
