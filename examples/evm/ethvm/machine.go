package ethvm

import (
	"fmt"
	"iter"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// A Machine is the EVM as a [mazzaroth.StateMachine] and a [mazzaroth.TxRanker]. It
// holds one state, in memory. An engine set up by [Configure] makes its own, and
// lends it to [mazzaroth.Engine.ReadState] and [mazzaroth.Engine.ReadStateAt].
//
// Only Check and CheckEra may run at the same time as another method.
type Machine struct {
	rules *Rules
	world *world
}

func newMachine(p mazzaroth.Params, schedule []stage, genesis changes) (mazzaroth.StateMachine, error) {
	if len(p.Balances) > 0 {
		return nil, fmt.Errorf("%w: the EVM takes its balances from Settings.Alloc, not Params.Balances", mazzaroth.ErrConfig)
	}
	rules, err := newRules(p, schedule)
	if err != nil {
		return nil, err
	}
	m := &Machine{rules, newWorld()}
	m.world.write(genesis)
	return m, nil
}

// Rules returns the network's rules, which the caller may keep.
func (m *Machine) Rules() *Rules { return m.rules }

// Apply implements [mazzaroth.StateMachine]. It ignores a transaction whose nonce is
// not its sender's next, whose price is below the base fee, or whose sender cannot pay
// or is a contract. One that reverts or runs out of gas is accepted, and pays.
// [Receipts] reads the result.
//
// A block runs by the rules of its position in the order, so one that was mined before
// an upgrade and is merged after it gets no free gas.
func (m *Machine) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	era := m.rules.at(step.Position)
	txs, err := m.rules.parseBlock(era, era.mostGas, step.Transactions)
	if err != nil {
		return mazzaroth.Receipt{}, err
	}
	evm, db, err := m.rules.begin(m.world, step)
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
		if era.second() {
			chargeUnused(evm, tx.message, result)
		}
		db.Finalise(m.rules.fork)
		accepted[i] = true
		data.Outcomes = append(data.Outcomes, newOutcome(tx, result, db.GetLogs(tx.Hash(), 0, common.Hash{}, 0)))
	}
	db.AddBalance(evm.Context.Coinbase, era.reward(step), tracing.BalanceIncreaseRewardMineBlock)

	written, err := db.finish(m.rules.fork)
	if err != nil {
		return mazzaroth.Receipt{}, err
	}
	undo := m.world.write(written)
	if era.second() || evm.Context.Time != step.Position {
		data.Block = &blockData{Timestamp: evm.Context.Time}
		if data.Block.Root, err = m.world.root(); err != nil {
			return mazzaroth.Receipt{}, err
		}
	}
	encoded, err := data.encode(undo)
	return mazzaroth.Receipt{Accepted: accepted, Data: encoded}, err
}

// chargeUnused takes back what Ethereum has just refunded, and counts that gas as
// used. A block is filled by gas limits, so those are what takes room from others.
func chargeUnused(evm *vm.EVM, msg *core.Message, result *core.ExecutionResult) {
	unused := uint256.NewInt(msg.GasLimit - result.UsedGas)
	tip := new(uint256.Int).SubUint64(msg.GasPrice, evm.Context.BaseFee.Uint64())
	evm.StateDB.SubBalance(msg.From, new(uint256.Int).Mul(unused, msg.GasPrice), tracing.BalanceDecreaseGasBuy)
	evm.StateDB.AddBalance(evm.Context.Coinbase, tip.Mul(tip, unused), tracing.BalanceIncreaseRewardTransactionFee)
	result.UsedGas = msg.GasLimit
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
