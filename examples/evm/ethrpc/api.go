package ethrpc

import (
	"context"
	"errors"
	"fmt"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/lru"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// ethAPI is the eth namespace: package rpc serves each exported method under its own
// name, so GetBalance is eth_getBalance. An argument that is a pointer may be left out.
type ethAPI struct {
	config  Config
	engine  *mazzaroth.Engine
	rules   *ethvm.Rules
	chain   *params.ChainConfig
	index   *index
	filters *filterSet
	// sent holds the transactions that were sent here or undone, since the mempool
	// does not know them by Ethereum's hash.
	sent *lru.SizeConstrainedCache[common.Hash, []byte]
	// turns has a place for each costly request that may run at once.
	turns chan struct{}
}

// query runs read with the index up to date, and again if a reorg got in its way.
func query[T any](api *ethAPI, read func() (T, error)) (result T, err error) {
	for range 8 {
		if err = api.index.catchUp(); err != nil {
			break
		}
		if result, err = read(); !errors.Is(err, errMoved) {
			break
		}
	}
	return result, err
}

// costly is query for what can take long. It waits its turn, and has a time limit.
func costly[T any](ctx context.Context, api *ethAPI, read func(context.Context) (T, error)) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, api.config.Timeout)
	defer cancel()
	select {
	case api.turns <- struct{}{}:
		defer func() { <-api.turns }()
		result, err = query(api, func() (T, error) { return read(ctx) })
	case <-ctx.Done():
	}
	// An EVM that is cancelled stops as if it had finished, so no result counts then.
	if ctx.Err() != nil {
		var none T
		return none, &codedError{timeoutCode, fmt.Sprintf("request timed out: the limit is %v", api.config.Timeout)}
	}
	return result, err
}

// These are the codes of JSON-RPC, EIP-1474 and go-ethereum. Any other error gets -32000.
const (
	revertCode        = 3
	timeoutCode       = -32002
	limitCode         = -32005
	invalidParamsCode = -32602
)

type codedError struct {
	code    int
	message string
}

func (e *codedError) Error() string  { return e.message }
func (e *codedError) ErrorCode() int { return e.code }

func invalidParams(format string, args ...any) error {
	return &codedError{invalidParamsCode, fmt.Sprintf(format, args...)}
}

func overLimit(format string, args ...any) error {
	return &codedError{limitCode, fmt.Sprintf(format, args...)}
}

func (api *ethAPI) ChainId() *hexutil.Big { //nolint:revive // It is served as eth_chainId.
	return (*hexutil.Big)(api.chain.ChainID)
}

// Syncing is false, since an engine does not know how far ahead its peers are.
func (*ethAPI) Syncing() bool { return false }

// Accounts is empty, since the server holds no keys.
func (*ethAPI) Accounts() []common.Address { return []common.Address{} }

type netAPI struct{ chainID *big.Int }

func (api netAPI) Version() string { return api.chainID.String() }

func (netAPI) Listening() bool { return true }

// PeerCount is zero, since the server knows of no transport.
func (netAPI) PeerCount() hexutil.Uint { return 0 }

type web3API struct{}

func (web3API) ClientVersion() string { return "mazzaroth/ethrpc" }

func (web3API) Sha3(data hexutil.Bytes) common.Hash { return crypto.Keccak256Hash(data) }
