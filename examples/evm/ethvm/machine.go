package ethvm

import (
	"fmt"
	"iter"
	"math/big"
	"sort"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// A Machine is the EVM as a [mazzaroth.StateMachine] and a [mazzaroth.TxRanker]. It
// holds one state, in memory. An engine set up by [Configure] makes its own, and
// lends it to [mazzaroth.Engine.ReadState] and [mazzaroth.Engine.ReadStateAt].
//
// Only Check may run at the same time as another method.
type Machine struct {
	chain      *params.ChainConfig
	rules      params.Rules
	gasLimit   uint64
	blockBytes uint64
	rewards    []mazzaroth.Reward
	signer     *cachingSigner

	world *world
}

func newMachine(p mazzaroth.Params, gasLimit uint64, genesis changes) (mazzaroth.StateMachine, error) {
	if len(p.Balances) > 0 {
		return nil, fmt.Errorf("%w: the EVM takes its balances from Settings.Alloc, not Params.Balances", mazzaroth.ErrConfig)
	}
	p, err := p.WithDefaults()
	if err != nil {
		return nil, err
	}
	network, err := p.ID()
	if err != nil {
		return nil, err
	}
	chain := chainConfig(network)
	m := &Machine{
		chain: chain, rules: chain.Rules(common.Big0, true, 0),
		gasLimit: gasLimit, blockBytes: p.MaxBlockBytes, rewards: p.Rewards,
		signer: newCachingSigner(chain.ChainID), world: newWorld(),
	}
	m.world.write(genesis)
	return m, nil
}

// Apply implements [mazzaroth.StateMachine]. It ignores a transaction whose nonce is
// not its sender's next, or whose sender cannot pay or is a contract. One that
// reverts or runs out of gas is accepted, and pays. [Receipts] reads the result.
func (m *Machine) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	txs, err := m.parseBlock(step.Transactions)
	if err != nil {
		return mazzaroth.Receipt{}, err
	}
	evm, db, err := m.begin(step)
	if err != nil {
		return mazzaroth.Receipt{}, err
	}
	defer evm.Release()

	accepted := make([]bool, len(txs))
	data := receiptData{Position: step.Position}
	for i, tx := range txs {
		db.SetTxContext(tx.Hash(), i, 0)
		before := db.Snapshot()
		// Each gets its own pool of gas, since parseBlock has bounded their sum.
		result, err := core.ApplyMessage(evm, tx.message, nil)
		if err != nil {
			db.RevertToSnapshot(before)
			continue
		}
		db.Finalise(m.rules)
		accepted[i] = true
		data.Outcomes = append(data.Outcomes, newOutcome(tx, result, db.GetLogs(tx.Hash(), 0, common.Hash{}, 0)))
	}
	db.AddBalance(evm.Context.Coinbase, m.reward(step), tracing.BalanceIncreaseRewardMineBlock)

	written, err := db.finish(m.rules)
	if err != nil {
		return mazzaroth.Receipt{}, err
	}
	encoded, err := data.encode(m.world.write(written))
	return mazzaroth.Receipt{Accepted: accepted, Data: encoded}, err
}

// begin returns an EVM that is ready for the step's first transaction.
func (m *Machine) begin(step mazzaroth.Step) (*vm.EVM, draft, error) {
	db, err := newDraft(m.world)
	if err != nil {
		return nil, draft{}, err
	}
	// A block's hash is below its target, so it is hashed again to fill all bits.
	random := crypto.Keccak256Hash(step.Previous[:])
	evm := vm.NewEVM(vm.BlockContext{
		CanTransfer: core.CanTransfer,
		Transfer:    core.Transfer,
		// From the state, because a node that starts from a snapshot has nothing else.
		GetHash: func(number uint64) common.Hash {
			return db.GetState(params.HistoryStorageAddress, uint256.NewInt(number%params.HistoryServeWindow).Bytes32())
		},
		Coinbase:    common.BytesToAddress(step.Miner[:]),
		GasLimit:    m.gasLimit,
		BlockNumber: new(big.Int).SetUint64(step.Position),
		Time:        step.Position,
		Random:      &random,
		Difficulty:  new(big.Int),
		BaseFee:     new(big.Int),
		BlobBaseFee: big.NewInt(params.BlobTxMinBlobGasprice),
	}, db.StateDB, m.chain, vm.Config{})
	core.ProcessParentBlockHash(common.Hash(step.Previous), evm, nil)
	return evm, db, nil
}

// reward returns what the step's miner earns besides fees, in wei.
func (m *Machine) reward(step mazzaroth.Step) *uint256.Int {
	wei := new(uint256.Int)
	if next := sort.Search(len(m.rewards), func(i int) bool { return m.rewards[i].From > step.Position }); next > 0 {
		wei.Mul(uint256.NewInt(step.Share.Of(m.rewards[next-1].Amount)), uint256.NewInt(params.GWei))
	}
	return wei
}

// Revert implements [mazzaroth.StateMachine] from the receipt's undo log, and
// executes nothing. It fails as [Receipts] does, and with [mazzaroth.ErrCorrupt] if
// the receipt is of another position. The state is then unchanged.
func (m *Machine) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	data, err := decodeReceipt(receipt)
	if err != nil {
		return err
	}
	if data.Position != step.Position {
		return fmt.Errorf("%w: the receipt is of position %d, not %d", mazzaroth.ErrCorrupt, data.Position, step.Position)
	}
	for _, r := range data.Undo {
		m.world.set(string(r.Key), string(r.Value))
	}
	return nil
}

// Root returns the root of Ethereum's state trie.
func (m *Machine) Root() (mazzaroth.Hash, error) {
	root, err := m.world.root()
	return mazzaroth.Hash(root), err
}

// Flush implements [mazzaroth.StateMachine], with a record for each account, each
// account's code, and each slot that is not zero.
func (m *Machine) Flush() ([]mazzaroth.Record, error) { return m.world.flush(), nil }

// Load implements [mazzaroth.StateMachine]. It refuses a record that Flush could not
// have given with [mazzaroth.ErrEncoding] or [mazzaroth.ErrVersion].
func (m *Machine) Load(records iter.Seq[mazzaroth.Record]) error {
	w, err := loadWorld(records)
	if err == nil {
		m.world = w
	}
	return err
}
