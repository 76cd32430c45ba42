package ethrpc_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethrpc"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// newServer returns one that is called directly, without a socket.
func newServer(t testing.TB, config ethrpc.Config) *ethrpc.Server {
	server := must(ethrpc.New(must(mazzaroth.New(must(ethvm.Configure(mazzaroth.Config{}, ethvm.Settings{Alloc: genesis, BaseFee: baseFee})))), config))
	t.Cleanup(server.Close)
	return server
}

func request(method, params string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":%q,"params":%s}`, method, params)
}

// post takes the names and values of headers in turn.
func post(server http.Handler, host, body string, headers ...string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)), httptest.NewRecorder()
	r.Host = host
	r.Header.Set("Content-Type", "application/json")
	for header := range slices.Chunk(headers, 2) {
		r.Header.Set(header[0], header[1])
	}
	server.ServeHTTP(w, r)
	return w
}

func TestNewRefuses(t *testing.T) {
	for _, engine := range []*mazzaroth.Engine{nil, must(mazzaroth.New(mazzaroth.Config{}))} {
		_, err := ethrpc.New(engine, ethrpc.Config{})
		assert.ErrorIs(t, err, mazzaroth.ErrConfig)
	}

	// These would never match a request.
	n := newNode(t, ethrpc.Config{Hosts: []string{"app.test", "::1", "*"}})
	for _, host := range []string{"http://app.test", "app.test:3000", "app.test/", "*.app.test", "app.test,dev.test"} {
		_, err := ethrpc.New(n.engine, ethrpc.Config{Hosts: []string{host}})
		assert.ErrorIs(t, err, mazzaroth.ErrConfig)
		assert.ErrorContains(t, err, host)
	}
}

func TestForeignHostsAndPagesAreRefused(t *testing.T) {
	server, call := newServer(t, ethrpc.Config{Hosts: []string{"dev.test"}}), request("eth_blockNumber", "[]")
	for host, want := range map[string]int{
		"localhost:8545": 200, "LOCALHOST": 200, "127.0.0.1:8545": 200, "[::1]:8545": 200, "dev.test:1": 200,
		"foreign.test": 403, "localhost.foreign.test:8545": 403, "127.0.0.1.foreign.test": 403,
	} {
		assert.Equal(t, want, post(server, host, call).Code, host)
	}
	for origin, want := range map[string]int{
		"http://localhost:3000": 200, "http://127.0.0.1:5173": 200, "https://dev.test": 200, "chrome-extension://wallet": 200,
		"https://foreign.test": 403, "http://192.0.2.1": 403, "null": 403, "http://localhost@foreign.test": 403,
	} {
		response := post(server, "localhost", call, "Origin", origin)
		assert.Equal(t, want, response.Code, origin)
		assert.Equal(t, want == 200, response.Header().Get("Access-Control-Allow-Origin") == origin, origin)
	}
	assert.Equal(t, 403, post(server, "localhost", "", "Upgrade", "websocket", "Origin", "https://foreign.test").Code)
	assert.Equal(t, 403, post(server, "foreign.test", "", "Upgrade", "websocket").Code)
	assert.Equal(t, 200, post(newServer(t, ethrpc.Config{Hosts: []string{"*"}}), "foreign.test", call).Code)
}

func TestBatches(t *testing.T) {
	n := newNode(t, ethrpc.Config{})
	var chainID, version, hash string
	batch := []rpc.BatchElem{
		{Method: "eth_chainId", Result: &chainID},
		{Method: "eth_call", Args: []any{object{"to": reverter}}, Result: new(string)},
		{Method: "net_version", Result: &version},
		{Method: "web3_sha3", Args: []any{"0x"}, Result: &hash},
	}
	require.NoError(t, n.rpc.BatchCall(batch))
	id := ethvm.ChainID(n.Network())
	assert.Equal(t, []string{"0x" + id.Text(16), id.String(), "0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470"}, []string{chainID, version, hash})
	assert.EqualError(t, batch[1].Error, "execution reverted")
}

func TestBadRequests(t *testing.T) {
	n := newNode(t, ethrpc.Config{StateDepth: 2})
	n.extend("A", "genesis", 3)
	assert.Equal(t, "0x0", ask[string](n, "eth_getBalance", stranger, "0x1"))
	const other, unknown, invalid, limit = -32000, -32601, -32602, -32005
	for _, test := range []struct {
		code   int
		method string
		args   []any
	}{
		{unknown, "eth_mine", nil},
		{unknown, "eth_subscribe", []any{"newHeads"}},
		{other, "eth_sendTransaction", []any{object{"from": alice}}},
		{other, "eth_getBalance", []any{stranger, "0x0"}},
		{other, "eth_feeHistory", []any{1, "0x9"}},
		{other, "eth_call", []any{object{"from": alice, "gasPrice": "0x1"}}},
		{invalid, "eth_getBalance", []any{"0x12"}},
		{invalid, "eth_getBalance", []any{alice, "yesterday"}},
		{invalid, "eth_getStorageAt", []any{alice, word(1).Hex() + "0"}},
		{invalid, "eth_getStorageAt", []any{alice, "0xg"}},
		{invalid, "eth_sendRawTransaction", []any{"0x"}},
		{invalid, "eth_sendRawTransaction", []any{"0x02c0"}},
		{invalid, "eth_call", []any{object{"data": "0x01", "input": "0x02"}}},
		{invalid, "eth_call", []any{object{"gasPrice": "0x1", "maxFeePerGas": "0x1"}}},
		{invalid, "eth_call", []any{object{"chainId": "0x1"}}},
		{invalid, "eth_call", []any{object{"value": "0x1" + strings.Repeat("0", 64)}}},
		{invalid, "eth_call", []any{object{}, "latest", object{alice.Hex(): object{"state": object{}, "stateDiff": object{}}}}},
		{invalid, "eth_feeHistory", []any{1, "latest", []int{50, 10}}},
		{invalid, "eth_feeHistory", []any{1, "latest", []int{101}}},
		{invalid, "eth_getLogs", []any{object{"fromBlock": "0x2", "toBlock": "0x1"}}},
		{invalid, "eth_getLogs", []any{object{"fromBlock": "0x0", "blockHash": word(1)}}},
		{invalid, "eth_getLogs", []any{object{"address": make([]common.Address, 1001)}}},
		{invalid, "eth_newFilter", []any{object{"topics": make([]any, 5)}}},
		{limit, "eth_getProof", []any{alice, make([]common.Hash, 1025), "latest"}},
	} {
		code, message := n.refusal(test.method, test.args...)
		assert.Equal(t, test.code, code, "%s: %s", test.method, message)
	}

	require.NoError(t, n.engine.Close())
	_, message := n.refusal("eth_getBalance", alice)
	assert.Contains(t, message, mazzaroth.ErrClosed.Error())
}

func batchOf(count int, call string) string {
	return "[" + strings.Join(slices.Repeat([]string{call}, count), ",") + "]"
}

func TestRequestsAreBounded(t *testing.T) {
	server := newServer(t, ethrpc.Config{})
	assert.Contains(t, post(server, "localhost", batchOf(1001, request("eth_chainId", "[]"))).Body.String(), "batch too large")
	assert.Equal(t, http.StatusRequestEntityTooLarge, post(server, "localhost", strings.Repeat(" ", 5<<20+1)).Code)
}

func TestFiltersAreBoundedAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, install := newServer(t, ethrpc.Config{}), request("eth_newBlockFilter", "[]")
		var first struct{ Result string }
		require.NoError(t, json.Unmarshal(post(server, "localhost", install).Body.Bytes(), &first))
		poll := request("eth_getFilterChanges", fmt.Sprintf("[%q]", first.Result))
		assert.NotContains(t, post(server, "localhost", batchOf(1000, install)).Body.String(), "error")
		assert.Equal(t, 1, strings.Count(post(server, "localhost", batchOf(24, install)).Body.String(), "-32005"))
		for range 2 {
			time.Sleep(3 * time.Minute)
			assert.Contains(t, post(server, "localhost", poll).Body.String(), `"result":[]`)
		}
		assert.NotContains(t, post(server, "localhost", batchOf(1000, install)).Body.String(), "error")
		assert.Contains(t, post(server, "localhost", poll).Body.String(), `"result":[]`)
	})
}

// Package rpc turns a panic into an error, so that is what to look for.
func FuzzRequest(f *testing.F) {
	to := fmt.Sprintf(`{"from":%q,"to":%q,"maxPriorityFeePerGas":"0x1","value":"0x1","input":"0x01"}`, alice.Hex(), caller.Hex())
	for _, method := range []string{"eth_call", "eth_estimateGas"} {
		f.Add(method, `[`+to+`,"0x0",{"`+bob.Hex()+`":{"code":"0x00","nonce":"0x1"}},{"number":"0x0","baseFeePerGas":"0x0"}]`)
		f.Add(method, `[{"authorizationList":[],"accessList":[],"gas":"0x0"},null,null,null]`)
	}
	f.Add("eth_createAccessList", `[`+to+`]`)
	f.Add("eth_getLogs", `[{"fromBlock":"safe","toBlock":"earliest","address":[null],"topics":[[],null]}]`)
	f.Add("eth_getProof", `["`+reader.Hex()+`",["0x",null,"00"],{"blockNumber":"0x0"}]`)
	f.Add("eth_feeHistory", `["0x0","earliest",[0,100]]`)
	f.Add("eth_getBlockReceipts", `[{"blockNumber":"pending"}]`)
	server := newServer(f, ethrpc.Config{GasCap: 100_000})
	f.Fuzz(func(t *testing.T, method, params string) {
		require.False(t, bytes.Contains(post(server, "localhost", request(method, params)).Body.Bytes(), []byte("handler crashed")))
	})
}
