package ethvm_test

import (
	"bytes"
	"math"
	"math/big"
	"runtime"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/token"
)

func TestConformance(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 1, Amount: 1000}}})
	require.NoError(t, mazzaroth.TestStateMachine(n.Config().NewStateMachine, n.Config().Params, n.samples()))
	for _, from := range []uint64{0, 2} {
		n = newSecondEdition(t, mazzaroth.Params{}, from)
		require.NoError(t, mazzaroth.TestStateMachine(n.Config().NewStateMachine, n.Config().Params, n.samples()))
	}
}

func TestParallelBlocksRepeatAndConflict(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	toBob := n.pay(alice, 0, bob.address, 100)
	n.block("A1", "genesis", toBob)
	n.block("A2", "A1")
	n.block("B", "genesis", toBob, n.pay(alice, 0, carol.address, 100), n.pay(alice, 2, carol.address, 1),
		n.pay(pauper, 0, carol.address, 0), n.pay(alice, 1, carol.address, 30))
	n.block("merge", "A2 B")
	engine := n.engine(nil)
	n.submit(engine, "A1", "A2", "B", "merge")

	assert.Equal(t, []bool{false, false, false, false, true}, must(engine.Receipt(n.Hash("B"))).Accepted)
	assert.EqualValues(t, 4, n.receipts(engine, "B")[0].TransactionIndex)
	n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) {
		const fees = 2 * 21000 * gasPrice
		assert.Equal(t, big.NewInt(params.Ether-130-fees), m.Balance(alice.address))
		assert.Equal(t, big.NewInt(params.Ether+100), m.Balance(bob.address))
		assert.Equal(t, big.NewInt(params.Ether+30), m.Balance(carol.address))
		assert.Equal(t, big.NewInt(fees), m.Balance(miner))
	})
}

func TestFailedTransactionsPayTheirGas(t *testing.T) {
	for name, test := range map[string]struct {
		method string
		args   []any
		err    error
	}{
		"a revert":        {"storeAndFail", []any{big.NewInt(0), big.NewInt(1)}, vm.ErrExecutionReverted},
		"an endless loop": {"spin", nil, vm.ErrOutOfGas},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, mazzaroth.Params{})
			n.setup()
			n.block("A", "setup", n.probe(alice, 0, 0, test.method, test.args...))
			engine := n.engine(nil)
			n.submit(engine, "setup", "A")

			receipt := n.receipts(engine, "A")[0]
			assert.Equal(t, types.ReceiptStatusFailed, receipt.Status)
			assert.Equal(t, test.method == "spin", receipt.GasUsed == callGas, "only the loop uses all its gas")
			n.read(engine, func(at *mazzaroth.Header, m *ethvm.Machine) {
				assert.Equal(t, big.NewInt(params.Ether-int64(receipt.GasUsed)*gasPrice), m.Balance(alice.address))
				assert.EqualValues(t, 1, m.Nonce(alice.address))
				assert.Zero(t, m.Storage(probeAddress, word(0)))
				_, err := m.Call(at, alice.address, probeAddress, must(probeABI.Pack(test.method, test.args...)))
				assert.ErrorContains(t, err, test.err.Error())
			})
		})
	}
}

// The reorg comes to an engine that ran all along, to one that restarted, and to one
// that started from a snapshot and then restarted.
//
//	setup ─ base ─ A1 ─ A2
//	            └─ B1 ─ B2 ─ B3
func TestReorgUndoesStorageAndCreation(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	n.setup()
	n.block("base", "setup", n.store(alice, 0, 1, 10), n.store(alice, 1, 2, 20))
	n.block("A1", "base", n.store(alice, 2, 1, 11), n.store(alice, 3, 2, 0), n.store(alice, 4, 3, 30), n.create(bob, 0, token.Deploy(5)))
	n.block("A2", "A1", n.store(alice, 5, 1, 12), n.send(bob, 1, &heirloom, 0, callGas, nil))
	n.block("B1", "base")
	n.block("B2", "B1")
	n.block("B3", "B2")
	created := crypto.CreateAddress(bob.address, 0)
	slots := func(m *ethvm.Machine) []common.Hash {
		return []common.Hash{m.Storage(probeAddress, word(1)), m.Storage(probeAddress, word(2)), m.Storage(probeAddress, word(3)), m.Storage(heirloom, word(1))}
	}
	direct := n.engine(nil)
	n.submit(direct, "setup", "base", "B1", "B2", "B3")

	for _, way := range []string{"running", "restarted", "snapshot"} {
		t.Run(way, func(t *testing.T) {
			config := n.Config()
			config.Store = mazzaroth.NewMemStore()
			var engine *mazzaroth.Engine
			if way == "snapshot" {
				var snapshot bytes.Buffer
				require.NoError(t, direct.WriteSnapshot(&snapshot, n.Hash("base")))
				engine = must(mazzaroth.NewFromSnapshot(config, &snapshot, n.Hash("base")))
			} else {
				engine = n.engine(config.Store)
				n.submit(engine, "setup", "base")
			}
			n.submit(engine, "A1", "A2")
			if way != "running" {
				require.NoError(t, engine.Close())
				engine = n.engine(config.Store)
			}
			assert.Equal(t, created, n.receipts(engine, "A1")[3].ContractAddress)
			n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) {
				assert.Equal(t, []common.Hash{word(12), {}, word(30), {}}, slots(m))
				assert.NotEmpty(t, m.Code(created))
			})

			assert.Equal(t, 2, n.submit(engine, "B1", "B2", "B3"))
			n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) {
				assert.Equal(t, []common.Hash{word(10), word(20), {}, word(11)}, slots(m))
				assert.Empty(t, m.Code(created))
				assert.Zero(t, m.Nonce(created)+m.Nonce(bob.address))
			})
			assert.Equal(t, stateOf(t, direct), stateOf(t, engine))
		})
	}
}

// One address is funded, created and destroyed, created again, and destroyed in vain
// on branch A. On B it is created with other storage. Then A wins again.
func TestSelfDestructAndRecreationAcrossReorgs(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	n.setup()
	n.block("funded", "setup", n.probe(alice, 0, 9, "fund", word(1)))
	n.block("A1", "funded", n.spawn(alice, 1, 1, 1, true))
	n.block("A2", "A1", n.spawn(alice, 2, 1, 2, true), n.spawn(alice, 3, 1, 3, false))
	n.block("B1", "funded", n.spawn(alice, 1, 1, 4, false))
	n.block("B2", "B1")
	n.block("B3", "B2")
	n.block("A3", "A2", n.probe(alice, 4, 0, "destroy", word(1)))
	n.block("A4", "A3")
	engine := n.engine(nil)
	expect := func(balance int64, hasCode bool, slots ...int64) {
		t.Helper()
		n.read(engine, func(at *mazzaroth.Header, m *ethvm.Machine) {
			child := common.BytesToAddress(must(m.Call(at, miner, probeAddress, must(probeABI.Pack("childOf", word(1))))))
			assert.Equal(t, balance, m.Balance(child).Int64())
			assert.Equal(t, hasCode, len(m.Code(child)) > 0)
			for slot := range int64(5) {
				assert.Equal(t, slices.Contains(slots, slot), m.Storage(child, word(slot)) != common.Hash{}, "slot %d", slot)
			}
		})
		n.matchPlain(engine, new(tally))
	}
	n.submit(engine, "setup", "funded")
	expect(9, false)
	n.submit(engine, "A1")
	expect(0, false)
	n.submit(engine, "A2")
	expect(5, true, 3)
	require.Equal(t, 2, n.submit(engine, "B1", "B2", "B3"))
	expect(14, true, 4)
	require.Equal(t, 3, n.submit(engine, "A3", "A4"))
	expect(0, true, 3)
}

func TestContractsSeeTheOrder(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	n.setup()
	n.block("A1", "setup")
	n.block("A2", "A1")
	n.block("side", "setup", n.probe(alice, 0, 0, "observe", big.NewInt(1)))
	n.block("merge", "A2 side")
	engine := n.engine(nil)
	expect := func(position int64, previous mazzaroth.Hash) {
		t.Helper()
		want := must(probeABI.Events["Context"].Inputs.Pack(
			big.NewInt(position), big.NewInt(position), crypto.Keccak256Hash(previous[:]).Big(), miner,
			big.NewInt(0), big.NewInt(1), big.NewInt(gasLimit), n.chainID))
		assert.Equal(t, want, n.receipts(engine, "side")[0].Logs[0].Data)
	}
	n.submit(engine, "setup", "side")
	expect(2, n.Hash("setup"))
	n.submit(engine, "A1", "A2", "merge")
	expect(4, n.Hash("A2"))

	// A node from a snapshot knows the hashes of blocks that it never executed.
	joined := must(mazzaroth.NewFromSnapshot(n.Config(), bytes.NewBufferString(stateOf(t, engine)), n.Hash("merge")))
	n.read(joined, func(at *mazzaroth.Header, m *ethvm.Machine) {
		for position, name := range []string{"genesis", "setup", "A1", "A2", "side", "merge"} {
			got := must(m.Call(at, miner, probeAddress, must(probeABI.Pack("hashOf", big.NewInt(int64(position))))))
			assert.Equal(t, n.Hash(name), mazzaroth.Hash(got), name)
		}
		assert.Equal(t, make([]byte, 32), must(m.Call(at, miner, probeAddress, must(probeABI.Pack("hashOf", big.NewInt(6))))))
	})
}

func TestBlockHashesWrapAround(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	m := n.machine()
	const last = params.HistoryServeWindow + 100
	must(m.Apply(mazzaroth.Step{Position: 1, Transactions: n.deployments()}))
	for position := int64(2); position <= last; position++ {
		must(m.Apply(mazzaroth.Step{Position: uint64(position), Previous: mazzaroth.Hash(word(position - 1))}))
	}
	at := &mazzaroth.Header{Size: last + 1}
	for number, want := range map[int64]int64{last - 1: last - 1, 8191: 8191, 8190: 8190, last - 255: last - 255, last - 256: 0} {
		assert.Equal(t, word(want), common.Hash(must(m.Call(at, miner, probeAddress, must(probeABI.Pack("hashOf", big.NewInt(number)))))))
	}
	assert.Equal(t, word(200).Bytes(), must(m.Call(at, miner, params.HistoryStorageAddress, word(200).Bytes())))
}

func TestRewardsFollowScheduleAndShare(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 2, Amount: 100}, {From: 4, Amount: math.MaxUint64}}})
	for _, test := range []struct {
		position uint64
		share    mazzaroth.Share
		wei      string
	}{
		{1, mazzaroth.FullShare, "0"},
		{2, mazzaroth.FullShare, "100000000000"},
		{3, mazzaroth.FullShare / 4, "25000000000"},
		{3, 0, "0"},
		{4, mazzaroth.FullShare, "18446744073709551615000000000"},
	} {
		m := n.machine()
		must(m.Apply(mazzaroth.Step{Position: test.position, Share: test.share, Miner: ethvm.Address(miner)}))
		assert.Equal(t, test.wei, m.Balance(miner).String(), "%+v", test)
	}
}

func TestCallChangesNothing(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	n.setup()
	engine := n.engine(nil)
	n.submit(engine, "setup")
	n.read(engine, func(at *mazzaroth.Header, m *ethvm.Machine) {
		transfer := must(tokenABI.Pack("transfer", bob.address, big.NewInt(1)))
		assert.Equal(t, word(1).Bytes(), must(m.Call(at, owner.address, tokenAddress, transfer)))
		reason, err := m.Call(at, bob.address, tokenAddress, transfer)
		assert.ErrorIs(t, err, vm.ErrExecutionReverted)
		assert.Equal(t, "balance too low", must(abi.UnpackRevert(reason)))
		_, err = m.Call(nil, bob.address, tokenAddress, transfer)
		assert.ErrorIs(t, err, mazzaroth.ErrConfig)
		assert.Equal(t, at.StateRoot, must(m.Root()))
		assert.Empty(t, must(m.Flush()))
	})
}

func TestTokenAllowance(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	n.setup()
	take := must(tokenABI.Pack("transferFrom", owner.address, bob.address, big.NewInt(60)))
	n.block("A", "setup",
		n.send(owner, 2, &tokenAddress, 0, callGas, must(tokenABI.Pack("approve", alice.address, big.NewInt(100)))),
		n.send(alice, 0, &tokenAddress, 0, callGas, take), n.send(alice, 1, &tokenAddress, 0, callGas, take))
	engine := n.engine(nil)
	n.submit(engine, "setup", "A")
	assert.Equal(t, types.ReceiptStatusFailed, n.receipts(engine, "A")[2].Status)
	n.read(engine, func(at *mazzaroth.Header, m *ethvm.Machine) {
		assert.Equal(t, word(60).Bytes(), must(m.Call(at, miner, tokenAddress, must(tokenABI.Pack("balanceOf", bob.address)))))
	})
}

func TestMemoryDoesNotGrowWithHistory(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	m := n.machine()
	must(m.Apply(mazzaroth.Step{Position: 1, Transactions: n.deployments()}))
	var nonce uint64
	// Each round overwrites a slot for good, and makes and unmakes a contract.
	heapAfter := func(rounds int) int64 {
		for range rounds {
			must(m.Apply(mazzaroth.Step{Position: 2, Transactions: [][]byte{n.store(alice, nonce, 0, int64(nonce))}}))
			step := mazzaroth.Step{Position: 3, Transactions: [][]byte{n.spawn(bob, 0, int64(nonce), int64(nonce), false)}}
			receipt := must(m.Apply(step))
			must(m.Root())
			require.NoError(t, m.Revert(step, receipt))
			must(m.Root())
			nonce++
		}
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // for what sync.Pools held
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const rounds = 500
	before := heapAfter(100)
	perRound := (heapAfter(rounds) - before) / rounds
	t.Logf("%d bytes a round", perRound)
	assert.Less(t, perRound, int64(450), "more than two entries in the cache of senders, which is not yet full")
	assert.Equal(t, nonce, m.Nonce(alice.address))
}
