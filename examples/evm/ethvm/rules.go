package ethvm

import (
	"fmt"
	"math/big"
	"slices"
	"sort"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// Rules are all that a [Machine] knows besides its state. They never change, and are
// safe for concurrent use.
type Rules struct {
	chain  *params.ChainConfig
	fork   params.Rules
	signer *cachingSigner
	// eras are numbered as the engine's are.
	eras []era
	// timed tells whether the network has had a clock from genesis.
	timed bool
}

// An era is the stretch of the order between two upgrades, of the EVM or of any other rule.
type era struct {
	stage
	start      uint64
	blockBytes uint64
	rewards    []mazzaroth.Reward
	// mostGas is the highest gas limit so far: a merged block may be of an earlier era.
	mostGas uint64
}

func newRules(p mazzaroth.Params, schedule []stage) (*Rules, error) {
	p, err := p.WithDefaults()
	if err != nil {
		return nil, err
	}
	network, err := p.ID()
	if err != nil {
		return nil, err
	}
	chain := chainConfig(ChainID(network))
	r := &Rules{
		chain: chain, fork: chain.Rules(common.Big0, true, 0), signer: newCachingSigner(chain.ChainID),
		timed: p.Clock != mazzaroth.Clock{},
	}
	var mostGas uint64
	for i, u := range slices.Concat([]mazzaroth.Upgrade{{}}, p.Upgrades) {
		amended, err := p.Rules(i)
		if err != nil {
			return nil, err
		}
		if len(schedule) > 1 && schedule[1].custom == u.Custom {
			schedule = schedule[1:]
		}
		mostGas = max(mostGas, schedule[0].GasLimit)
		r.eras = append(r.eras, era{schedule[0], u.From, amended.MaxBlockBytes, amended.Rewards, mostGas})
	}
	if len(schedule) > 1 {
		return nil, fmt.Errorf("%w: Params.Upgrades has lost the upgrade from %d that Configure put there", mazzaroth.ErrConfig, schedule[1].From)
	}
	return r, nil
}

func (r *Rules) era(number int) (*era, error) {
	if number < 0 || number >= len(r.eras) {
		return nil, fmt.Errorf("%w: the network has no era %d", mazzaroth.ErrConfig, number)
	}
	return &r.eras[number], nil
}

// at returns the era of a position.
func (r *Rules) at(position uint64) *era {
	return &r.eras[sort.Search(len(r.eras), func(i int) bool { return r.eras[i].start > position })-1]
}

// ChainConfig returns the chain ID and the forks. The caller owns the result.
func (r *Rules) ChainConfig() *params.ChainConfig {
	return chainConfig(new(big.Int).Set(r.chain.ChainID))
}

// BlockContext returns what a contract sees of a block, from the step's Position,
// Previous, Miner and Time. It lacks GetHash, which [View.Begin] adds.
func (r *Rules) BlockContext(step mazzaroth.Step) vm.BlockContext {
	e := r.at(step.Position)
	// Where an upgrade brings the clock, time goes on from the positions before it.
	timestamp := step.Time / 1000
	if !r.timed {
		timestamp = max(timestamp, step.Position)
	}
	return vm.BlockContext{
		CanTransfer: core.CanTransfer,
		Transfer:    core.Transfer,
		Coinbase:    common.BytesToAddress(step.Miner[:]),
		GasLimit:    e.GasLimit,
		BlockNumber: new(big.Int).SetUint64(step.Position),
		Time:        timestamp,
		// A block's hash is below its target, so it is hashed again to fill all bits.
		Random:      new(crypto.Keccak256Hash(step.Previous[:])),
		Difficulty:  new(big.Int),
		BaseFee:     new(big.Int).SetUint64(e.BaseFee),
		BlobBaseFee: big.NewInt(params.BlobTxMinBlobGasprice),
	}
}

// begin returns an EVM that is ready for the step's first transaction.
func (r *Rules) begin(s source, step mazzaroth.Step) (*vm.EVM, draft, error) {
	db, err := newDraft(s)
	if err != nil {
		return nil, draft{}, err
	}
	block := r.BlockContext(step)
	// From the state, because a node that starts from a snapshot has nothing else.
	block.GetHash = func(number uint64) common.Hash {
		return db.GetState(params.HistoryStorageAddress, uint256.NewInt(number%params.HistoryServeWindow).Bytes32())
	}
	evm := vm.NewEVM(block, db.StateDB, r.chain, vm.Config{})
	if step.Position > 0 {
		if r.at(step.Position).second() && !r.at(step.Position-1).second() {
			installDeployer(db.StateDB)
		}
		core.ProcessParentBlockHash(common.Hash(step.Previous), evm, nil)
	}
	return evm, db, nil
}

// reward returns what the step's miner earns besides fees, in wei.
func (e *era) reward(step mazzaroth.Step) *uint256.Int {
	wei := new(uint256.Int)
	if next := sort.Search(len(e.rewards), func(i int) bool { return e.rewards[i].From > step.Position }); next > 0 {
		wei.Mul(uint256.NewInt(step.Share.Of(e.rewards[next-1].Amount)), uint256.NewInt(params.GWei))
	}
	return wei
}

// Sender returns who signed a transaction. That is quick for one that was checked lately.
func (r *Rules) Sender(tx *types.Transaction) (common.Address, error) { return r.signer.Sender(tx) }
