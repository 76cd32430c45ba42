package ethrpc_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethrpc"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// brief writes each of the notary's logs as value@block, with a minus if it is removed.
func brief(logs []types.Log) (text string) {
	for _, log := range logs {
		text += fmt.Sprintf("%s%v@%d ", map[bool]string{true: "-"}[log.Removed], log.Topics[0].Big(), log.BlockNumber)
	}
	return strings.TrimSpace(text)
}

func TestGetLogs(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	n.add("A", "genesis", n.note(aliceKey, 0, 1), n.note(aliceKey, 1, 2))
	n.add("B", "A")
	n.add("C", "B", n.note(aliceKey, 2, 3), n.note(aliceKey, 3, 1))
	for _, test := range []struct {
		query object
		want  string
	}{
		{object{}, "3@3 1@3"},
		{object{"fromBlock": "earliest", "address": nil, "topics": nil}, "1@1 2@1 3@3 1@3"},
		{object{"fromBlock": "0x1", "toBlock": "0x2"}, "1@1 2@1"},
		{object{"fromBlock": "0x2", "toBlock": "0x7fffffffffffffff"}, "3@3 1@3"},
		{object{"fromBlock": "0x9"}, ""},
		{object{"fromBlock": "0x1", "toBlock": "finalized"}, ""},
		{object{"blockHash": n.hash("A")}, "1@1 2@1"},
		{object{"blockHash": n.hash("B")}, ""},
		{object{"address": stranger}, ""},
		{object{"address": []any{stranger, notary}}, "3@3 1@3"},
		{object{"fromBlock": "0x0", "address": notary, "topics": []any{word(1)}}, "1@1 1@3"},
		{object{"fromBlock": "0x0", "topics": []any{[]any{word(2), word(3)}}}, "2@1 3@3"},
		{object{"address": []any{}, "topics": []any{nil}}, "3@3 1@3"},
		{object{"topics": []any{[]any{word(2), nil}}}, "3@3 1@3"},
		{object{"topics": []any{nil, nil}}, ""},
	} {
		logs := ask[[]types.Log](n, "eth_getLogs", test.query)
		assert.Equal(t, test.want, brief(logs), test.query)
		assert.NotNil(t, logs)
	}
	_, message := n.refusal("eth_getLogs", object{"blockHash": word(1)})
	assert.Equal(t, "unknown block", message)
}

func TestUndoneLogsComeAgainAsRemoved(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	socket, logs, heads := n.socket(), make(chan types.Log, 10), make(chan object, 10)
	must(socket.EthSubscribe(t.Context(), logs, "logs", object{"address": notary}))
	must(socket.EthSubscribe(t.Context(), heads, "newHeads"))
	all, ones, blocks := ask[string](n, "eth_newFilter", object{}), ask[string](n, "eth_newFilter", object{"fromBlock": "0x0", "topics": []any{word(1)}}), ask[string](n, "eth_newBlockFilter")

	var heard []types.Log
	n.fork(func() {
		heard = append(heard, <-logs, <-logs) // with no request to prompt the server
		assert.Equal(t, n.hash("side").Hex(), (<-heads)["hash"])
		assert.Equal(t, "1@1 2@1", brief(ask[[]types.Log](n, "eth_getFilterChanges", all)))
	})
	assert.Equal(t, "1@1 2@1 -2@1 -1@1 1@1 2@3", brief(append(heard, <-logs, <-logs, <-logs, <-logs)))
	changes := ask[[]types.Log](n, "eth_getFilterChanges", all)
	assert.Equal(t, "-2@1 -1@1 1@1 2@3", brief(changes))
	assert.Equal(t, []common.Hash{n.hash("side"), n.hash("A1")}, []common.Hash{changes[1].BlockHash, changes[2].BlockHash})
	assert.Empty(t, ask[[]types.Log](n, "eth_getFilterChanges", all))
	assert.Equal(t, "1@1 -1@1 1@1", brief(ask[[]types.Log](n, "eth_getFilterChanges", ones)))
	assert.Equal(t, "1@1", brief(ask[[]types.Log](n, "eth_getFilterLogs", ones)))
	var names []string
	for _, hash := range ask[[]common.Hash](n, "eth_getFilterChanges", blocks) {
		names = append(names, n.Name(mazzaroth.Hash(hash)))
	}
	assert.Equal(t, []string{"side", "A1", "A2", "side", "merge"}, names)
	for number := range 4 {
		assert.Subset(t, ask[object](n, "eth_getBlockByNumber", hexutil.Uint(number+1), false), <-heads)
	}

	assert.True(t, ask[bool](n, "eth_uninstallFilter", all))
	assert.False(t, ask[bool](n, "eth_uninstallFilter", all))
	_, message := n.refusal("eth_getFilterChanges", all)
	assert.Equal(t, "filter not found", message)
}

// Such a filter would be given logs that a reorg can still undo.
func TestFiltersCannotEndAtASettledBlock(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	socket := n.socket()
	for _, tag := range []string{"safe", "finalized", "earliest"} {
		query := object{"fromBlock": "0x0", "toBlock": tag}
		code, message := n.refusal("eth_newFilter", query)
		assert.Equal(t, -32602, code)
		assert.Contains(t, message, `ask eth_getLogs for logs up to "`+tag+`"`)
		_, err := socket.EthSubscribe(t.Context(), make(chan types.Log), "logs", query)
		assert.EqualError(t, err, message)
		assert.Empty(t, ask[[]types.Log](n, "eth_getLogs", query))
	}
	for _, end := range []string{"latest", "pending", "0x9"} {
		ask[string](n, "eth_newFilter", object{"fromBlock": "finalized", "toBlock": end})
	}
}

// Through a random DAG, a client that applies a filter's changes holds what a search
// finds. Meanwhile another asks about the latest blocks, and gets no error.
func TestFiltersAgreeWithSearchesThroughReorgs(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	filter, random := ask[string](n, "eth_newFilter", object{}), rand.New(rand.NewPCG(1, 2))
	var asking sync.WaitGroup
	done := make(chan struct{})
	defer asking.Wait()
	defer close(done)
	asking.Go(func() {
		for {
			select {
			case <-done:
				return
			default:
			}
			assert.NoError(t, n.rpc.Call(nil, "eth_getBlockByNumber", "latest", true))
			assert.NoError(t, n.rpc.Call(nil, "eth_call", object{"to": reader}))
			assert.NoError(t, n.rpc.Call(nil, "eth_getLogs", object{"fromBlock": "0x0"}))
		}
	})

	held, removed := []types.Log{}, 0
	for range 25 {
		var parallel []*mazzaroth.Block
		for miner := range 3 {
			key, sender := aliceKey, alice
			if random.IntN(2) == 0 {
				key, sender = bobKey, bob
			}
			tx := n.note(key, must(n.eth.NonceAt(t.Context(), sender, nil)), random.Int64())
			block := must(n.engine.Template(ethvm.Address(common.Address{byte(miner)}), must(tx.MarshalBinary())))
			require.NoError(t, mazzaroth.Mine(t.Context(), block))
			parallel = append(parallel, block)
		}
		for _, block := range parallel {
			must(n.engine.Submit(block))
			for _, log := range ask[[]types.Log](n, "eth_getFilterChanges", filter) {
				if !log.Removed {
					held = append(held, log)
					continue
				}
				log.Removed = false
				require.Equal(t, held[len(held)-1], log)
				held, removed = held[:len(held)-1], removed+1
			}
			require.Equal(t, ask[[]types.Log](n, "eth_getLogs", object{"fromBlock": "0x0"}), held)
		}
	}
	assert.Positive(t, removed)
}

func TestLogsThatARewindDeletesComeAsRemoved(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	n.add("A", "genesis", n.note(aliceKey, 0, 1))
	n.add("B", "A", n.note(aliceKey, 1, 2))
	filter := ask[string](n, "eth_newFilter", object{})
	must(n.engine.Rewind(n.Hash("A")))
	changes := ask[[]types.Log](n, "eth_getFilterChanges", filter)
	require.Len(t, changes, 1)
	assert.True(t, changes[0].Removed)
	assert.EqualValues(t, 2, changes[0].BlockNumber)

	n.add("C", "A", n.note(aliceKey, 1, 3))
	assert.Equal(t, "1@1 3@2", brief(ask[[]types.Log](n, "eth_getLogs", object{"fromBlock": "0x0"})))
}

func TestLogsAreBounded(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	idle := ask[string](n, "eth_newFilter", object{})
	for nonce, parent := uint64(0), "genesis"; nonce < 33; nonce, parent = nonce+1, fmt.Sprint(nonce) {
		n.add(fmt.Sprint(nonce), parent, n.sign(aliceKey, types.DynamicFeeTx{Nonce: nonce, To: &flooder, Gas: 12_000_000}))
	}
	code, message := n.refusal("eth_getLogs", object{"fromBlock": "0x0"})
	assert.Equal(t, -32005, code, message)
	assert.Len(t, ask[[]types.Log](n, "eth_getLogs", object{}), 1)
	_, message = n.refusal("eth_getFilterChanges", idle)
	assert.Equal(t, "filter not found", message, "rather than a part of what it missed")
}
