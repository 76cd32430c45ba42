package ethrpc

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/rpc"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

const maxProofSlots = 1024

// readMachine calls read with the state after a block. Read must be quick, since near
// the latest block it holds up imports.
func readMachine[T any](ctx context.Context, api *ethAPI, at ref, read func(*ethvm.Machine) (T, error)) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, api.config.Timeout)
	defer cancel()
	if err := api.checkDepth(at); err != nil {
		return result, err
	}
	err = api.engine.ReadStateAfter(ctx, at.number, func(header *mazzaroth.Header, machine mazzaroth.StateMachine) (err error) {
		if common.Hash(header.Hash()) != at.hash {
			return errMoved
		}
		result, err = read(machine.(*ethvm.Machine))
		return err
	})
	if errors.Is(err, mazzaroth.ErrUnknownBlock) && !errors.Is(err, mazzaroth.ErrPruned) {
		err = errMoved // The order has become shorter.
	}
	return result, err
}

func (api *ethAPI) checkDepth(at ref) error {
	if best := api.engine.Best().Size - 1; best > at.number && best-at.number > api.config.StateDepth {
		return fmt.Errorf("historical state is not available: block %d is more than %d back", at.number, api.config.StateDepth)
	}
	return nil
}

// withState answers from the state after a block. Only the latest is at hand: the engine
// has to work its way to any other.
func withState[T any](ctx context.Context, api *ethAPI, block *rpc.BlockNumberOrHash, read func(*ethvm.Machine) (T, error)) (T, error) {
	answer := func(ctx context.Context) (none T, _ error) {
		at, err := api.index.find(block)
		if err != nil {
			return none, err
		}
		return readMachine(ctx, api, at, read)
	}
	if block == nil || isTag(block, rpc.LatestBlockNumber) || isTag(block, rpc.PendingBlockNumber) {
		return query(api, func() (T, error) { return answer(ctx) })
	}
	return costly(ctx, api, answer)
}

func isTag(block *rpc.BlockNumberOrHash, tag rpc.BlockNumber) bool {
	return block != nil && block.BlockNumber != nil && *block.BlockNumber == tag
}

func (api *ethAPI) GetBalance(ctx context.Context, address common.Address, block *rpc.BlockNumberOrHash) (*hexutil.Big, error) {
	return withState(ctx, api, block, func(m *ethvm.Machine) (*hexutil.Big, error) { return (*hexutil.Big)(m.Balance(address)), nil })
}

// GetTransactionCount counts the mempool too for "pending".
func (api *ethAPI) GetTransactionCount(ctx context.Context, address common.Address, block *rpc.BlockNumberOrHash) (hexutil.Uint64, error) {
	if isTag(block, rpc.PendingBlockNumber) {
		nonce, err := api.engine.NextNonce(ethvm.Address(address))
		return hexutil.Uint64(nonce), err
	}
	return withState(ctx, api, block, func(m *ethvm.Machine) (hexutil.Uint64, error) { return hexutil.Uint64(m.Nonce(address)), nil })
}

func (api *ethAPI) GetCode(ctx context.Context, address common.Address, block *rpc.BlockNumberOrHash) (hexutil.Bytes, error) {
	return withState(ctx, api, block, func(m *ethvm.Machine) (hexutil.Bytes, error) { return m.Code(address), nil })
}

func (api *ethAPI) GetStorageAt(ctx context.Context, address common.Address, key slot, block *rpc.BlockNumberOrHash) (common.Hash, error) {
	return withState(ctx, api, block, func(m *ethvm.Machine) (common.Hash, error) { return m.Storage(address, common.Hash(key)), nil })
}

func (api *ethAPI) GetProof(ctx context.Context, address common.Address, keys []slot, block *rpc.BlockNumberOrHash) (*ethvm.Proof, error) {
	if len(keys) > maxProofSlots {
		return nil, overLimit("a proof of %d slots, and the limit is %d", len(keys), maxProofSlots)
	}
	slots := make([]common.Hash, len(keys))
	for i, key := range keys {
		slots[i] = common.Hash(key)
	}
	return withState(ctx, api, block, func(m *ethvm.Machine) (*ethvm.Proof, error) { return m.Prove(address, slots...) })
}

// A slot is a storage key, which tools write with or without leading zeros.
type slot common.Hash

func (s *slot) UnmarshalJSON(data []byte) error {
	var text string
	if err := json.Unmarshal(data, &text); err != nil {
		return err
	}
	digits := strings.TrimPrefix(text, "0x")
	if len(digits) > 2*len(s) {
		return errors.New("a storage key has at most 32 bytes")
	}
	_, err := hex.Decode(s[:], []byte(strings.Repeat("0", 2*len(s)-len(digits))+digits))
	return err
}
