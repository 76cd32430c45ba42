package ethrpc

import (
	"bytes"
	"cmp"
	"errors"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/holiman/uint256"
)

// callArgs describe a transaction that is not signed. Any field may be left out.
type callArgs struct {
	From                 *common.Address              `json:"from"`
	To                   *common.Address              `json:"to"`
	Gas                  *hexutil.Uint64              `json:"gas"`
	GasPrice             *hexutil.U256                `json:"gasPrice"`
	MaxFeePerGas         *hexutil.U256                `json:"maxFeePerGas"`
	MaxPriorityFeePerGas *hexutil.U256                `json:"maxPriorityFeePerGas"`
	Value                *hexutil.U256                `json:"value"`
	Data                 *hexutil.Bytes               `json:"data"`
	Input                *hexutil.Bytes               `json:"input"`
	ChainID              *hexutil.Big                 `json:"chainId"`
	AccessList           types.AccessList             `json:"accessList"`
	AuthorizationList    []types.SetCodeAuthorization `json:"authorizationList"`
	BlobVersionedHashes  []common.Hash                `json:"blobVersionedHashes"`
}

func orZero(n *hexutil.U256) *uint256.Int { return cmp.Or((*uint256.Int)(n), new(uint256.Int)) }

// message returns what to run. Without a price, it pays nothing.
func (a *callArgs) message(chainID, baseFee *big.Int, gasCap uint64) (*core.Message, error) {
	switch {
	case a.Data != nil && a.Input != nil && !bytes.Equal(*a.Data, *a.Input):
		return nil, invalidParams(`both "data" and "input" are set, and they differ`)
	case a.GasPrice != nil && (a.MaxFeePerGas != nil || a.MaxPriorityFeePerGas != nil):
		return nil, invalidParams("both gasPrice and (maxFeePerGas or maxPriorityFeePerGas) specified")
	case a.ChainID != nil && a.ChainID.ToInt().Cmp(chainID) != 0:
		return nil, invalidParams("chainId does not match node's (have=%v, want=%v)", a.ChainID.ToInt(), chainID)
	case len(a.BlobVersionedHashes) > 0:
		return nil, core.ErrTxTypeNotSupported
	}
	msg := &core.Message{
		From: *cmp.Or(a.From, new(common.Address)), To: a.To, Value: orZero(a.Value), GasLimit: gasCap, AccessList: a.AccessList,
		GasFeeCap: orZero(cmp.Or(a.GasPrice, a.MaxFeePerGas)), GasTipCap: orZero(cmp.Or(a.GasPrice, a.MaxPriorityFeePerGas)),
	}
	price, overflow := new(uint256.Int).AddOverflow(uint256.MustFromBig(baseFee), msg.GasTipCap)
	if overflow {
		price.SetAllOne()
	}
	if a.MaxFeePerGas == nil && a.MaxPriorityFeePerGas != nil && !msg.GasTipCap.IsZero() {
		msg.GasFeeCap = price
	}
	if msg.GasPrice = price; price.Gt(msg.GasFeeCap) {
		msg.GasPrice = msg.GasFeeCap
	}
	if data := cmp.Or(a.Input, a.Data); data != nil {
		msg.Data = *data
	}
	if a.Gas != nil && *a.Gas > 0 {
		msg.GasLimit = min(uint64(*a.Gas), gasCap)
	}
	if len(a.AuthorizationList) > 0 {
		msg.SetCodeAuthorizations = a.AuthorizationList
	}
	return msg.SkipNonceCheck().SkipEOACheck().SkipGasLimitCapCheck(), nil
}

// stateOverrides change accounts for the length of one call.
type stateOverrides map[common.Address]struct {
	Nonce     *hexutil.Uint64             `json:"nonce"`
	Balance   *hexutil.U256               `json:"balance"`
	Code      *hexutil.Bytes              `json:"code"`
	State     map[common.Hash]common.Hash `json:"state"`
	StateDiff map[common.Hash]common.Hash `json:"stateDiff"`
	Move      *common.Address             `json:"movePrecompileToAddress"`
}

func (o stateOverrides) apply(db *state.StateDB) error {
	for address, account := range o {
		if account.State != nil && account.StateDiff != nil {
			return invalidParams("account %v has both state and stateDiff", address)
		}
		if account.Move != nil {
			return errors.New("precompiles cannot be moved")
		}
		if account.Nonce != nil {
			db.SetNonce(address, uint64(*account.Nonce), tracing.NonceChangeUnspecified)
		}
		if account.Balance != nil {
			db.SetBalance(address, orZero(account.Balance), tracing.BalanceChangeUnspecified)
		}
		if account.Code != nil {
			db.SetCode(address, *account.Code, tracing.CodeChangeUnspecified)
		}
		if account.State != nil {
			db.SetStorage(address, account.State)
		}
		for key, value := range account.StateDiff {
			db.SetState(address, key, value)
		}
	}
	return nil
}

// blockOverrides change what one call sees of its block.
type blockOverrides struct {
	Number        *hexutil.Uint64 `json:"number"`
	Time          *hexutil.Uint64 `json:"time"`
	GasLimit      *hexutil.Uint64 `json:"gasLimit"`
	FeeRecipient  *common.Address `json:"feeRecipient"`
	PrevRandao    *common.Hash    `json:"prevRandao"`
	BaseFeePerGas *hexutil.U256   `json:"baseFeePerGas"`
	BlobBaseFee   *hexutil.U256   `json:"blobBaseFee"`
}

func (o *blockOverrides) apply(block *vm.BlockContext) {
	if o.Number != nil {
		block.BlockNumber = new(big.Int).SetUint64(uint64(*o.Number))
	}
	if o.Time != nil {
		block.Time = uint64(*o.Time)
	}
	if o.GasLimit != nil {
		block.GasLimit = uint64(*o.GasLimit)
	}
	if o.FeeRecipient != nil {
		block.Coinbase = *o.FeeRecipient
	}
	if o.BaseFeePerGas != nil {
		block.BaseFee = orZero(o.BaseFeePerGas).ToBig()
	}
	if o.BlobBaseFee != nil {
		block.BlobBaseFee = orZero(o.BlobBaseFee).ToBig()
	}
	block.Random = cmp.Or(o.PrevRandao, block.Random)
}
