package ethvm_test

import (
	"context"
	"fmt"
	"math/big"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/triedb"
	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/token"
)

// A plainEVM follows the README on go-ethereum's own genesis, state database and
// tries. It only ever goes forward, and shares no code with the machine.
type plainEVM struct {
	config params.ChainConfig
	db     state.Database
	root   common.Hash
	hashes []common.Hash // of the order so far

	secondFrom uint64
}

var (
	deployer       = common.HexToAddress("0x4e59b44847b379578588920cA78FbF26c0B4956C")
	deployerSigner = common.HexToAddress("0x3fAB184622Dc19b6109349B94811493BF2a45362")
)

func newPlainEVM(chainID *big.Int, genesisHash mazzaroth.Hash, secondFrom uint64) *plainEVM {
	p := &plainEVM{config: *params.MergedTestChainConfig, hashes: []common.Hash{common.Hash(genesisHash)}, secondFrom: secondFrom}
	p.config.ChainID = chainID
	genesis := core.Genesis{Config: &p.config, Alloc: testSettings().Alloc}
	genesis.Alloc[params.HistoryStorageAddress] = types.Account{Nonce: 1, Code: params.HistoryStorageCode, Balance: new(big.Int)}
	if secondFrom == 0 {
		genesis.Alloc[deployer] = types.Account{Nonce: 1, Code: params.DeterministicFactoryCode, Balance: new(big.Int)}
		genesis.Alloc[deployerSigner] = types.Account{Nonce: 1, Balance: new(big.Int)}
	}
	disk := rawdb.NewMemoryDatabase()
	tries := triedb.NewDatabase(disk, nil)
	p.root, p.db = genesis.MustCommit(disk, tries).Root(), state.NewMPTDatabase(tries, nil)
	return p
}

func (p *plainEVM) run(block *mazzaroth.Block, rewardGwei uint64) (receipts types.Receipts) {
	db := must(state.New(p.root, p.db))
	number, previous, hash := int64(len(p.hashes)), p.hashes[len(p.hashes)-1], common.Hash(block.Hash())
	coinbase := common.Address(block.Header.Miner[12:])
	burnt := new(big.Int)
	if uint64(number) >= p.secondFrom {
		burnt.SetUint64(baseFee)
	}
	if uint64(number) == p.secondFrom {
		db.SetCode(deployer, params.DeterministicFactoryCode, tracing.CodeChangeUnspecified)
		db.SetNonce(deployer, 1, tracing.NonceChangeUnspecified)
		db.SetNonce(deployerSigner, 1, tracing.NonceChangeUnspecified)
	}
	evm := vm.NewEVM(vm.BlockContext{
		CanTransfer: core.CanTransfer, Transfer: core.Transfer,
		GetHash:  func(n uint64) common.Hash { return p.hashes[n] },
		Coinbase: coinbase, GasLimit: gasLimit, BlockNumber: big.NewInt(number), Time: uint64(number),
		Random: new(crypto.Keccak256Hash(previous[:])), BaseFee: burnt, BlobBaseFee: big.NewInt(1),
	}, db, &p.config, vm.Config{})
	db.SetState(params.HistoryStorageAddress, word((number-1)%8191), previous)
	db.Finalise(evm.GetRules())

	pool := core.NewGasPool(gasLimit)
	for i, data := range block.Transactions {
		tx := new(types.Transaction)
		must(0, tx.UnmarshalBinary(data))
		message := must(core.TransactionToMessage(tx, types.LatestSigner(&p.config), burnt))
		if db.GetNonce(message.From) != tx.Nonce() || db.GetBalance(message.From).CmpBig(tx.Cost()) < 0 || tx.GasFeeCap().Cmp(burnt) < 0 {
			continue
		}
		db.SetTxContext(tx.Hash(), i, 0)
		receipt, _, err := core.ApplyTransactionWithEVM(context.Background(), message, pool, db, big.NewInt(number), hash, uint64(number), tx, evm)
		must(0, err)
		receipt.EffectiveGasPrice, receipt.Logs = message.GasPrice.ToBig(), append([]*types.Log{}, receipt.Logs...)
		if burnt.Sign() > 0 {
			unused := tx.Gas() - receipt.GasUsed
			db.SubBalance(message.From, uint256.NewInt(unused*message.GasPrice.Uint64()), tracing.BalanceChangeUnspecified)
			db.AddBalance(coinbase, uint256.NewInt(unused*(message.GasPrice.Uint64()-baseFee)), tracing.BalanceChangeUnspecified)
			receipt.GasUsed, receipt.CumulativeGasUsed = tx.Gas(), tx.Gas()
			for _, earlier := range receipts {
				receipt.CumulativeGasUsed += earlier.GasUsed
			}
		}
		receipts = append(receipts, receipt)
	}
	db.AddBalance(coinbase, uint256.NewInt(rewardGwei*1e9), tracing.BalanceChangeUnspecified)
	p.root, p.hashes = must(db.Commit(evm.GetRules(), uint64(number))), append(p.hashes, hash)
	return receipts
}

// A tally counts what a test has really exercised.
type tally struct{ succeeded, failed, ignored, undone int }

// matchPlain replays an engine's order, and compares every receipt and the root. All
// blocks earn a full share, as they do in a small DAG with a fixed target.
func (n *network) matchPlain(engine *mazzaroth.Engine, seen *tally) {
	plain := newPlainEVM(n.chainID, engine.Genesis().Hash(), n.secondFrom)
	require.EqualValues(n.t, plain.root, engine.Genesis().StateRoot)
	for hash, err := range engine.Order(1) {
		require.NoError(n.t, err)
		var reward uint64
		for _, step := range engine.Params().Rewards {
			if step.From <= uint64(len(plain.hashes)) {
				reward = step.Amount
			}
		}
		block := must(engine.Block(hash))
		want, got := plain.run(block, reward), must(ethvm.Receipts(hash, must(engine.Receipt(hash))))
		require.Len(n.t, got, len(want))
		if uint64(len(plain.hashes)) > n.secondFrom {
			require.Equal(n.t, plain.root, must(ethvm.StateRoot(must(engine.Receipt(hash)))))
		}
		seen.ignored += len(block.Transactions) - len(want)
		for i, r := range want {
			require.Equal(n.t, string(must(r.MarshalJSON())), string(must(got[i].MarshalJSON())))
			seen.succeeded += int(r.Status)
			seen.failed += 1 - int(r.Status)
		}
	}
	require.EqualValues(n.t, plain.root, engine.Best().StateRoot)
	n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) { require.EqualValues(n.t, plain.root, must(m.Root())) })
}

func TestSamplesMatchAFreshEVM(t *testing.T) {
	for _, perBlock := range []int{1, 3, 100} {
		n := newNetwork(t, mazzaroth.Params{})
		engine, parent := n.engine(nil), "genesis"
		for txs := range slices.Chunk(n.samples(), perBlock) {
			n.block(parent+"+", parent, txs...)
			parent += "+"
			n.submit(engine, parent)
		}
		var seen tally
		n.matchPlain(engine, &seen)
		require.Equal(t, tally{succeeded: len(n.samples()) - 2, failed: 1, ignored: 1}, seen)
	}
}

func TestRandomDAGMatchesAFreshEVM(t *testing.T) {
	p := mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 3, Amount: 50}, {From: 12, Amount: 20}, {From: 20}}}
	for name, start := range map[string]func(*rapid.T) *network{
		"first edition":  func(t *rapid.T) *network { return newNetwork(t, p) },
		"second edition": func(t *rapid.T) *network { return newSecondEdition(t, p, 0) },
		"an upgrade":     func(t *rapid.T) *network { return newSecondEdition(t, p, rapid.Uint64Range(1, 10).Draw(t, "from")) },
	} {
		t.Run(name, func(t *testing.T) { matchRandomDAGs(t, start) })
	}
}

func matchRandomDAGs(t *testing.T, start func(*rapid.T) *network) {
	var seen tally
	rapid.Check(t, func(t *rapid.T) {
		n := start(t)
		n.setup()
		store := mazzaroth.NewMemStore()
		engine := n.engine(store)
		n.submit(engine, "setup")
		dag := []*drawnBlock{{name: "setup", nonces: [5]uint64{2}}}
		for range rapid.IntRange(10, 40).Draw(t, "blocks") {
			dag = append(dag, n.drawBlock(t, dag))
			if rapid.IntRange(0, 5).Draw(t, "restart") == 0 {
				require.NoError(t, engine.Close())
				engine = n.engine(store)
			}
			seen.undone += n.submit(engine, dag[len(dag)-1].name)
		}
		n.matchPlain(engine, &seen)

		direct := n.engine(nil)
		require.Empty(t, must(direct.Import(n.Blocks())).Refused)
		require.Equal(t, stateOf(t, direct), stateOf(t, engine), "reorgs and restarts left a trace in the records")
	})
	t.Logf("%+v", seen)
	require.Positive(t, min(seen.succeeded, seen.failed, seen.ignored, seen.undone))
}

type drawnBlock struct {
	name string
	past []*drawnBlock
	txs  [][]byte
	// nonces are the next ones of the four senders, and of the pauper.
	nonces [5]uint64
}

// drawBlock builds on recent blocks, with the nonces that its own past calls for.
func (n *network) drawBlock(t *rapid.T, dag []*drawnBlock) *drawnBlock {
	b, recent := &drawnBlock{name: fmt.Sprint("b", len(dag))}, dag[max(len(dag)-6, 0):]
	parents := rapid.SliceOfNDistinct(rapid.SampledFrom(recent), 1, 3, func(b *drawnBlock) string { return b.name }).Draw(t, "parents")
	for _, parent := range parents {
		b.past = append(b.past, parent.past...)
		for i := range b.nonces {
			b.nonces[i] = max(b.nonces[i], parent.nonces[i])
		}
	}
	var names []string
	for _, parent := range parents {
		if !slices.Contains(b.past, parent) {
			names, b.past = append(names, parent.name), append(b.past, parent)
		}
	}
	b.past = slices.DeleteFunc(slices.Clone(dag), func(old *drawnBlock) bool { return !slices.Contains(b.past, old) })
	for range rapid.IntRange(0, 6).Draw(t, "transactions") {
		b.txs = append(b.txs, n.drawTransaction(t, b))
	}
	if copied := rapid.SampledFrom(recent).Draw(t, "copied"); len(copied.txs) > 0 {
		b.txs = append(b.txs, copied.txs[0])
	}
	n.Build(mazzaroth.BlockSpec{
		Name: b.name, Parents: names, Transactions: b.txs,
		Miner: rapid.SampledFrom([]mazzaroth.Address{ethvm.Address(miner), ethvm.Address(alice.address), {0: 1, 31: 1}}).Draw(t, "miner"),
	})
	require.NoError(t, n.Err())
	return b
}

func (b *drawnBlock) GoString() string { return b.name }

func (n *network) drawTransaction(t *rapid.T, b *drawnBlock) []byte {
	users := []user{owner, alice, bob, carol}
	small := func() int64 { return rapid.Int64Range(0, 3).Draw(t, "small") }
	sender := small()
	from, nonce := users[sender], b.nonces[sender]
	if rapid.IntRange(0, 15).Draw(t, "overspend") == 15 {
		return n.pay(from, nonce, miner, 5*params.Ether)
	}
	b.nonces[sender]++
	return rapid.SampledFrom([]func() []byte{
		func() []byte { return n.spawn(from, nonce, small(), small(), small() > 0) },
		func() []byte { return n.store(from, nonce, small(), small()) },
		func() []byte { return n.probe(from, nonce, small(), "fund", word(small())) },
		func() []byte { return n.probe(from, nonce, 0, "destroy", word(small())) },
		func() []byte { return n.probe(from, nonce, 0, "observe", big.NewInt(3*small())) },
		func() []byte { return n.probe(from, nonce, 0, "storeAndFail", big.NewInt(small()), big.NewInt(9)) },
		func() []byte { return n.probe(from, nonce, 0, "spin") },
		func() []byte { return n.transfer(from, nonce, users[small()].address, 200*small()) },
		func() []byte { return n.create(from, nonce, token.Deploy(uint64(small()))) },
		func() []byte { return n.pay(from, nonce, common.Address{19: byte(small())}, small()) },
		func() []byte { return n.send(from, nonce, &heirloom, 0, callGas, nil) },
		func() []byte {
			b.nonces[4]++
			code := []common.Address{{}, probeAddress}[small()%2]
			return n.delegate(from, nonce, b.nonces[4]-1, code, must(probeABI.Pack("store", big.NewInt(small()), big.NewInt(small()))))
		},
	}).Draw(t, "kind")()
}
