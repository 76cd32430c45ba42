package ethvm_test

import (
	"crypto/ecdsa"
	_ "embed"
	"flag"
	"math"
	"math/big"
	"os"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/token"
)

//go:generate npx --yes solc@0.8.37 --optimize --bin --abi --output-dir testdata --base-path testdata testdata/Probe.sol
//go:generate rm testdata/Probe_sol_Child.abi testdata/Probe_sol_Child.bin

var (
	//go:embed testdata/Probe_sol_Probe.bin
	probeBytecode string
	//go:embed testdata/Probe_sol_Probe.abi
	probeDescription string

	probeABI = must(abi.JSON(strings.NewReader(probeDescription)))
	tokenABI = must(token.ABI())

	owner, alice, bob, carol = newUser("owner"), newUser("alice"), newUser("bob"), newUser("carol")
	// pauper has no account at genesis.
	pauper = newUser("pauper")

	probeAddress = crypto.CreateAddress(owner.address, 0)
	tokenAddress = crypto.CreateAddress(owner.address, 1)
	// heirloom has code and storage at genesis. Called, it clears slot 1.
	heirloom = common.Address{0xaa}
	miner    = common.Address{0xbb}
)

// TestMain makes the property tests repeatable and quick. Flags override it.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "20", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type user struct {
	key     *ecdsa.PrivateKey
	address common.Address
}

func newUser(name string) user {
	key := must(crypto.ToECDSA(crypto.Keccak256([]byte(name))))
	return user{key, crypto.PubkeyToAddress(key.PublicKey)}
}

func word(n int64) common.Hash { return common.BigToHash(big.NewInt(n)) }

const (
	gasLimit = 20_000_000
	gasPrice = 7
	baseFee  = 5
)

func testSettings() ethvm.Settings {
	alloc := types.GenesisAlloc{heirloom: {
		Balance: new(big.Int), Code: common.FromHex("5f600155"),
		Storage: map[common.Hash]common.Hash{word(1): word(11), word(2): {}},
	}}
	for _, u := range []user{owner, alice, bob, carol} {
		alloc[u.address] = types.Account{Balance: big.NewInt(params.Ether)}
	}
	return ethvm.Settings{Alloc: alloc, GasLimit: gasLimit}
}

// A network builds blocks and transactions for one set of rules.
type network struct {
	*mazzaroth.Kit
	t       require.TestingT
	chainID *big.Int
	// secondFrom is the first position under the second edition of the rules.
	secondFrom uint64
}

func newNetwork(t require.TestingT, p mazzaroth.Params) *network {
	return newNetworkWith(t, p, testSettings())
}

func newNetworkWith(t require.TestingT, p mazzaroth.Params, settings ethvm.Settings) *network {
	config, err := ethvm.Configure(mazzaroth.Config{Params: p}, settings)
	require.NoError(t, err)
	kit := mazzaroth.NewKit(config)
	require.NoError(t, kit.Err())
	return &network{kit, t, ethvm.ChainID(kit.Network()), math.MaxUint64}
}

// newSecondEdition has it from genesis, or else by an upgrade.
func newSecondEdition(t require.TestingT, p mazzaroth.Params, from uint64) *network {
	settings := testSettings()
	if from == 0 {
		settings.BaseFee = baseFee
	} else {
		settings.Upgrades = []ethvm.Upgrade{{From: from, BaseFee: baseFee}}
	}
	n := newNetworkWith(t, p, settings)
	n.secondFrom = from
	return n
}

func (n *network) machine() *ethvm.Machine {
	config := n.Config()
	return must(config.NewStateMachine(config.Params)).(*ethvm.Machine)
}

// engine opens one on store, or on a new store if that is nil.
func (n *network) engine(store mazzaroth.Store) *mazzaroth.Engine {
	config := n.Config()
	config.Store = store
	engine, err := mazzaroth.New(config)
	require.NoError(n.t, err)
	return engine
}

// block builds one, on parents that are separated by spaces.
func (n *network) block(name, parents string, txs ...[]byte) {
	n.Build(mazzaroth.BlockSpec{Name: name, Parents: strings.Fields(parents), Transactions: txs, Miner: ethvm.Address(miner)})
	require.NoError(n.t, n.Err())
}

// setup builds the block "setup", which deploys the probe and the token.
func (n *network) setup() { n.block("setup", "genesis", n.deployments()...) }

func (n *network) deployments() [][]byte {
	return [][]byte{n.create(owner, 0, common.FromHex(probeBytecode)), n.create(owner, 1, token.Deploy(1000))}
}

// submit adds blocks one by one, and returns how many were undone on the way.
func (n *network) submit(engine *mazzaroth.Engine, names ...string) (undone int) {
	for _, name := range names {
		update, err := engine.Submit(n.Block(name))
		require.NoError(n.t, err)
		require.Empty(n.t, update.WrongRoot)
		undone += len(update.Undone)
	}
	return undone
}

func (n *network) receipts(engine *mazzaroth.Engine, name string) types.Receipts {
	receipt, err := engine.Receipt(n.Hash(name))
	require.NoError(n.t, err)
	receipts, err := ethvm.Receipts(n.Hash(name), receipt)
	require.NoError(n.t, err)
	return receipts
}

func (n *network) read(engine *mazzaroth.Engine, read func(at *mazzaroth.Header, m *ethvm.Machine)) {
	require.NoError(n.t, engine.ReadState(func(at *mazzaroth.Header, m mazzaroth.StateMachine) error {
		read(at, m.(*ethvm.Machine))
		return nil
	}))
}

func (n *network) sign(from user, tx types.TxData) []byte {
	return must(types.MustSignNewTx(from.key, types.LatestSignerForChainID(n.chainID), tx).MarshalBinary())
}

func (n *network) send(from user, nonce uint64, to *common.Address, value int64, gas uint64, data []byte) []byte {
	return n.sign(from, &types.DynamicFeeTx{
		ChainID: n.chainID, Nonce: nonce, To: to, Value: big.NewInt(value), Gas: gas, Data: data,
		GasTipCap: big.NewInt(gasPrice), GasFeeCap: big.NewInt(2 * gasPrice),
	})
}

func (n *network) pay(from user, nonce uint64, to common.Address, value int64) []byte {
	return n.send(from, nonce, &to, value, params.TxGas, nil)
}

func (n *network) create(from user, nonce uint64, code []byte) []byte {
	return n.send(from, nonce, nil, 0, 1_500_000, code)
}

const callGas = 300_000

func (n *network) probe(from user, nonce uint64, value int64, method string, args ...any) []byte {
	return n.send(from, nonce, &probeAddress, value, callGas, must(probeABI.Pack(method, args...)))
}

func (n *network) store(from user, nonce uint64, slot, value int64) []byte {
	return n.probe(from, nonce, 0, "store", big.NewInt(slot), big.NewInt(value))
}

func (n *network) spawn(from user, nonce uint64, salt, slot int64, destroy bool) []byte {
	return n.probe(from, nonce, 5, "spawn", word(salt), big.NewInt(slot), destroy)
}

func (n *network) transfer(from user, nonce uint64, to common.Address, amount int64) []byte {
	return n.send(from, nonce, &tokenAddress, 0, callGas, must(tokenABI.Pack("transfer", to, big.NewInt(amount))))
}

// delegate has from pay for pointing the pauper's account at code, and calls it.
func (n *network) delegate(from user, nonce, pauperNonce uint64, code common.Address, data []byte) []byte {
	chainID := uint256.MustFromBig(n.chainID)
	consent := must(types.SignSetCode(pauper.key, types.SetCodeAuthorization{ChainID: *chainID, Address: code, Nonce: pauperNonce}))
	return n.sign(from, &types.SetCodeTx{
		ChainID: chainID, Nonce: nonce, To: pauper.address, Gas: callGas, Data: data,
		GasTipCap: uint256.NewInt(gasPrice), GasFeeCap: uint256.NewInt(gasPrice),
		AuthList: []types.SetCodeAuthorization{consent},
	})
}

// samples returns transactions of every kind, in an order that applies from genesis.
func (n *network) samples() [][]byte {
	return append(n.deployments(),
		n.transfer(owner, 2, alice.address, 600),
		n.transfer(owner, 2, bob.address, 600), // conflicts
		n.transfer(owner, 3, bob.address, 600), // reverts
		n.store(alice, 0, 1, 5),
		n.store(alice, 1, 1, 0),
		n.probe(alice, 2, 0, "observe", big.NewInt(1)),
		n.probe(bob, 0, 9, "fund", word(1)),
		n.spawn(bob, 1, 1, 3, true), // deletes the funded account
		n.spawn(bob, 2, 1, 4, false),
		n.probe(bob, 3, 0, "destroy", word(1)),
		n.delegate(carol, 0, 0, probeAddress, must(probeABI.Pack("store", big.NewInt(1), big.NewInt(2)))),
		n.delegate(carol, 1, 1, common.Address{}, nil),
		n.sign(carol, &types.LegacyTx{Nonce: 2, To: &heirloom, Gas: callGas, GasPrice: big.NewInt(1)}),
		n.sign(carol, &types.AccessListTx{
			ChainID: n.chainID, Nonce: 3, To: &pauper.address, Value: big.NewInt(1), Gas: callGas,
			AccessList: types.AccessList{{Address: heirloom, StorageKeys: []common.Hash{word(1)}}},
		}),
	)
}

// stateOf returns a snapshot at the best block, which holds every state record.
func stateOf(t require.TestingT, engine *mazzaroth.Engine) string {
	var out strings.Builder
	require.NoError(t, engine.WriteSnapshot(&out, engine.Best().Hash()))
	return out.String()
}
