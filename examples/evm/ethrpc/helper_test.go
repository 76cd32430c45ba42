package ethrpc_test

import (
	"cmp"
	"crypto/ecdsa"
	"encoding/json"
	"math/big"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethrpc"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

const (
	baseFee  = 10
	gasLimit = 20_000_000
)

var (
	aliceKey, bobKey = must(crypto.ToECDSA(word(1).Bytes())), must(crypto.ToECDSA(word(2).Bytes()))
	alice, bob       = crypto.PubkeyToAddress(aliceKey.PublicKey), crypto.PubkeyToAddress(bobKey.PublicKey)

	// These contracts are there from genesis.
	notary   = common.Address{0xa1} // stores its input's first word in slot 0, and logs it as a topic
	reader   = common.Address{0xa2} // returns slot 0
	reverter = common.Address{0xa3} // reverts with its input
	spinner  = common.Address{0xa4} // loops for ever
	observer = common.Address{0xa5} // returns NUMBER, TIMESTAMP, the last BLOCKHASH, and GAS
	flooder  = common.Address{0xa6} // logs 1 MiB
	caller   = common.Address{0xa7} // calls the reader
	stranger = common.Address{0xee}

	genesis = types.GenesisAlloc{
		alice: {Balance: big.NewInt(params.Ether)}, bob: {Balance: big.NewInt(params.Ether)},
		notary:   {Code: common.FromHex("5f35805f555f5fa1")},
		reader:   {Code: common.FromHex("5f545f5260205ff3"), Storage: map[common.Hash]common.Hash{{}: word(42)}},
		reverter: {Code: common.FromHex("365f5f37365ffd")},
		spinner:  {Code: common.FromHex("5b5f56")},
		observer: {Code: common.FromHex("435f524260205260014303406040525a60605260805ff3")},
		flooder:  {Code: common.FromHex("621000005fa0")},
		caller:   {Code: common.FromHex("5f5f5f5f5f73" + reader.Hex()[2:] + "5af1")},
	}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func word(n int64) common.Hash { return common.BigToHash(big.NewInt(n)) }

// object is a JSON object, as a tool would send or see it.
type object = map[string]any

// A node is an engine and its server, with a kit that builds its blocks, and clients.
type node struct {
	*mazzaroth.Kit
	t      *testing.T
	engine *mazzaroth.Engine
	url    string
	rpc    *rpc.Client
	eth    *ethclient.Client
}

func newNode(t *testing.T, config ethrpc.Config) *node {
	return newNodeWith(t, mazzaroth.Params{}, baseFee, config)
}

func newNodeWith(t *testing.T, p mazzaroth.Params, fee uint64, config ethrpc.Config) *node {
	kit := mazzaroth.NewKit(must(ethvm.Configure(mazzaroth.Config{Params: p}, ethvm.Settings{Alloc: genesis, BaseFee: fee, GasLimit: gasLimit})))
	return (&node{Kit: kit, t: t}).serve(must(kit.Engine()), config)
}

// serve returns a node of the same network, on the given engine.
func (n *node) serve(engine *mazzaroth.Engine, config ethrpc.Config) *node {
	config.Timeout = cmp.Or(config.Timeout, time.Minute)
	server := must(ethrpc.New(engine, config))
	web := httptest.NewServer(server)
	client := must(rpc.Dial(web.URL))
	n.t.Cleanup(func() {
		server.Close()
		web.Close()
	})
	return &node{n.Kit, n.t, engine, web.URL, client, ethclient.NewClient(client)}
}

func (n *node) socket() *rpc.Client {
	client := must(rpc.Dial("ws" + strings.TrimPrefix(n.url, "http")))
	n.t.Cleanup(client.Close)
	return client
}

// add builds a block on parents that are separated by spaces, and submits it.
func (n *node) add(name, parents string, txs ...*types.Transaction) {
	spec := mazzaroth.BlockSpec{Name: name, Parents: strings.Fields(parents)}
	for _, tx := range txs {
		spec.Transactions = append(spec.Transactions, must(tx.MarshalBinary()))
	}
	n.Build(spec)
	require.NoError(n.t, n.Err())
	must(n.engine.Submit(n.Block(name)))
}

// extend adds empty blocks as [mazzaroth.Kit.Chain] does.
func (n *node) extend(prefix, parent string, count int) string {
	last := n.Chain(prefix, parent, count)
	must(n.engine.Import(n.Blocks()))
	return last
}

func (n *node) hash(name string) common.Hash { return common.Hash(n.Hash(name)) }

func (n *node) sign(key *ecdsa.PrivateKey, tx types.DynamicFeeTx) *types.Transaction {
	tx.ChainID, tx.Gas, tx.GasTipCap = cmp.Or(tx.ChainID, ethvm.ChainID(n.Network())), cmp.Or(tx.Gas, 100_000), cmp.Or(tx.GasTipCap, big.NewInt(2))
	tx.GasFeeCap = cmp.Or(tx.GasFeeCap, new(big.Int).Add(tx.GasTipCap, big.NewInt(2*baseFee)))
	return types.MustSignNewTx(key, types.LatestSignerForChainID(tx.ChainID), &tx)
}

// note has the notary store and log a value.
func (n *node) note(key *ecdsa.PrivateKey, nonce uint64, value int64) *types.Transaction {
	return n.sign(key, types.DynamicFeeTx{Nonce: nonce, To: &notary, Data: word(value).Bytes()})
}

// ask calls a method that must succeed.
func ask[T any](n *node, method string, args ...any) (result T) {
	n.t.Helper()
	require.NoError(n.t, n.rpc.Call(&result, method, args...))
	return result
}

// refusal calls a method that must fail, and returns the error's code and message.
func (n *node) refusal(method string, args ...any) (int, string) {
	n.t.Helper()
	var refusal rpc.Error
	require.ErrorAs(n.t, n.rpc.Call(new(json.RawMessage), method, args...), &refusal)
	return refusal.ErrorCode(), refusal.Error()
}

// fork adds these blocks, of which side is first best, and then merged at position 3.
// Alice's transaction is in both branches.
//
//	genesis ─ A1 ─ A2 ─ merge
//	       └─ side ─────┘
func (n *node) fork(between func()) (repeated, unique *types.Transaction) {
	repeated, unique = n.note(aliceKey, 0, 1), n.note(bobKey, 0, 2)
	n.add("side", "genesis", repeated, unique)
	between()
	n.Build(mazzaroth.BlockSpec{Name: "A1", Parents: []string{"genesis"}, Transactions: [][]byte{must(repeated.MarshalBinary())}})
	n.Add("A2", "A1")
	n.Add("merge", "A2", "side")
	must(n.engine.Import(n.Blocks()))
	return repeated, unique
}
