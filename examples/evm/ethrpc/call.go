package ethrpc

import (
	"context"
	"errors"
	"math/big"
	"time"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/consensus"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/eth/gasestimator"
	"github.com/ethereum/go-ethereum/eth/tracers/logger"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// estimateError is how far above the least gas an estimate may be. It is small, because
// a transaction pays for all that it asks for.
const estimateError = 0.002

// A trial is a message that is ready to run, on a state of its own.
type trial struct {
	chain *params.ChainConfig
	block vm.BlockContext
	db    *state.StateDB
	msg   *core.Message
}

// prepare sets up a trial on the state after a block. It runs in that block, as on
// Ethereum, or for "pending" in one that would come next.
func (api *ethAPI) prepare(ctx context.Context, args callArgs, block *rpc.BlockNumberOrHash, accounts *stateOverrides, header *blockOverrides) (*trial, error) {
	at, err := api.index.find(block)
	if err != nil {
		return nil, err
	}
	view, err := readMachine(ctx, api, at, func(m *ethvm.Machine) (*ethvm.View, error) { return m.View(), nil })
	if err != nil {
		return nil, err
	}
	stored, err := api.engine.Header(mazzaroth.Hash(at.hash))
	if err != nil {
		return nil, err
	}
	step := at.step(stored.Miner)
	if isTag(block, rpc.PendingBlockNumber) {
		if step, err = api.nextStep(at, stored.Miner); err != nil {
			return nil, err
		}
	}
	t := &trial{chain: api.chain}
	if t.block, t.db, err = view.Begin(step); err != nil {
		return nil, err
	}
	if header != nil {
		header.apply(&t.block)
	}
	if accounts != nil {
		if err := accounts.apply(t.db); err != nil {
			return nil, err
		}
		t.db.Finalise(params.Rules{}) // which, without EIP-158, keeps an account that has only storage
	}
	if t.msg, err = args.message(api.chain.ChainID, t.block.BaseFee, api.config.GasCap); err != nil {
		return nil, err
	}
	// A message with a price but no gas limit gets the gas that its sender can pay for.
	funds, short := new(uint256.Int).SubOverflow(t.db.GetBalance(t.msg.From), t.msg.Value)
	if args.Gas == nil && !short && !t.msg.GasFeeCap.IsZero() && funds.Div(funds, t.msg.GasFeeCap).LtUint64(t.msg.GasLimit) {
		t.msg.GasLimit = max(funds.Uint64(), params.TxGas)
	}
	return t, nil
}

// nextStep returns a block that would be mined now. Its TIMESTAMP is at least a second
// on, since contracts such as Uniswap's use more gas once time has passed.
func (api *ethAPI) nextStep(tip ref, miner mazzaroth.Address) (mazzaroth.Step, error) {
	step, p := mazzaroth.Step{Position: tip.number + 1, Previous: mazzaroth.Hash(tip.hash), Miner: miner}, api.engine.Params()
	rules, err := p.Rules(p.Era(step.Position))
	if rules.Clock != (mazzaroth.Clock{}) {
		step.Time = max(uint64(time.Now().UnixMilli()), tip.time+1000)
	}
	return step, err
}

// upcoming takes "latest", or no block, for "pending": that is where a transaction runs.
func upcoming(block *rpc.BlockNumberOrHash) *rpc.BlockNumberOrHash {
	if block == nil || isTag(block, rpc.LatestBlockNumber) {
		return new(rpc.BlockNumberOrHashWithNumber(rpc.PendingBlockNumber))
	}
	return block
}

// run leaves the trial as it was. Its result means nothing if ctx has ended.
func (t *trial) run(ctx context.Context, tracer *tracing.Hooks) (*core.ExecutionResult, error) {
	block := t.block
	if t.msg.GasPrice.IsZero() {
		block.BaseFee = new(big.Int)
	}
	evm := vm.NewEVM(block, t.db.Copy(), t.chain, vm.Config{NoBaseFee: true, Tracer: tracer})
	defer evm.Release()
	defer context.AfterFunc(ctx, evm.Cancel)()
	return core.ApplyMessage(evm, t.msg, nil)
}

// A revertError carries what the contract returned, for tools to decode.
type revertError struct {
	codedError
	data hexutil.Bytes
}

func (e *revertError) ErrorData() any { return e.data }

// failure returns the error for a run that ended with err.
func failure(err error, returned []byte) error {
	if !errors.Is(err, vm.ErrExecutionReverted) {
		return err
	}
	message := err.Error()
	if reason, err := abi.UnpackRevert(returned); err == nil {
		message += ": " + reason
	}
	return &revertError{codedError{revertCode, message}, returned}
}

func (api *ethAPI) Call(ctx context.Context, args callArgs, block *rpc.BlockNumberOrHash, accounts *stateOverrides, header *blockOverrides) (hexutil.Bytes, error) {
	return costly(ctx, api, func(ctx context.Context) (hexutil.Bytes, error) {
		t, err := api.prepare(ctx, args, block, accounts, header)
		if err != nil {
			return nil, err
		}
		result, err := t.run(ctx, nil)
		if err != nil {
			return nil, err
		}
		return result.Return(), failure(result.Err, result.Revert())
	})
}

func (api *ethAPI) EstimateGas(ctx context.Context, args callArgs, block *rpc.BlockNumberOrHash, accounts *stateOverrides, header *blockOverrides) (hexutil.Uint64, error) {
	return costly(ctx, api, func(ctx context.Context) (hexutil.Uint64, error) {
		t, err := api.prepare(ctx, args, upcoming(block), accounts, header)
		if err != nil {
			return 0, err
		}
		gas, returned, err := gasestimator.Estimate(ctx, t.msg, &gasestimator.Options{
			Config: t.chain, Chain: ancestry{block: &t.block}, State: t.db, BlobBaseFee: t.block.BlobBaseFee, ErrorRatio: estimateError,
			Header: &types.Header{
				Number: t.block.BlockNumber, ParentHash: t.block.GetHash(t.block.BlockNumber.Uint64() - 1), Time: t.block.Time,
				Coinbase: t.block.Coinbase, GasLimit: t.block.GasLimit, BaseFee: t.block.BaseFee,
				Difficulty: t.block.Difficulty, MixDigest: *t.block.Random,
			},
		}, min(api.config.GasCap, t.block.GasLimit))
		return hexutil.Uint64(gas), failure(err, returned)
	})
}

// An ancestry is as much of a chain as go-ethereum needs to rebuild a block's context.
type ancestry struct {
	core.ChainContext
	block *vm.BlockContext
}

func (a ancestry) GetHeader(_ common.Hash, number uint64) *types.Header {
	return &types.Header{Number: new(big.Int).SetUint64(number), ParentHash: a.block.GetHash(number - 1)}
}

func (ancestry) Engine() consensus.Engine { return coinbaseAuthor{} }

type coinbaseAuthor struct{ consensus.Engine }

func (coinbaseAuthor) Author(header *types.Header) (common.Address, error) {
	return header.Coinbase, nil
}

type accessListJSON struct {
	AccessList types.AccessList `json:"accessList"`
	GasUsed    hexutil.Uint64   `json:"gasUsed"`
	Error      string           `json:"error,omitempty"`
}

// CreateAccessList runs the message with the list so far, until that no longer grows.
func (api *ethAPI) CreateAccessList(ctx context.Context, args callArgs, block *rpc.BlockNumberOrHash, accounts *stateOverrides) (*accessListJSON, error) {
	return costly(ctx, api, func(ctx context.Context) (*accessListJSON, error) {
		t, err := api.prepare(ctx, args, upcoming(block), accounts, nil)
		if err != nil {
			return nil, err
		}
		to := crypto.CreateAddress(t.msg.From, t.db.GetNonce(t.msg.From))
		if t.msg.To != nil {
			to = *t.msg.To
		}
		warm := map[common.Address]struct{}{t.msg.From: {}, to: {}}
		for _, address := range vm.ActivePrecompiles(t.chain.Rules(t.block.BlockNumber, true, t.block.Time)) {
			warm[address] = struct{}{}
		}
		for last := logger.NewAccessListTracer(t.msg.AccessList, warm); ctx.Err() == nil; {
			t.msg.AccessList = last.AccessList()
			tracer := logger.NewAccessListTracer(t.msg.AccessList, warm)
			result, err := t.run(ctx, tracer.Hooks())
			if err != nil {
				return nil, err
			}
			if tracer.Equal(last) {
				answer := &accessListJSON{AccessList: t.msg.AccessList, GasUsed: hexutil.Uint64(result.UsedGas)}
				if result.Err != nil {
					answer.Error = result.Err.Error()
				}
				return answer, nil
			}
			last = tracer
		}
		return nil, ctx.Err()
	})
}
