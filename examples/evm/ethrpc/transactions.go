package ethrpc

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/rpc"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// maxSentBytes is as much as a mempool holds by default.
const maxSentBytes = 64 << 20

// A txJSON is a transaction's own fields, and those that say where it is.
type txJSON struct {
	tx    *types.Transaction
	place txPlace
}

// A txPlace has null for the block while the transaction is pending.
type txPlace struct {
	From             common.Address  `json:"from"`
	GasPrice         *hexutil.Big    `json:"gasPrice"`
	BlockHash        *common.Hash    `json:"blockHash"`
	BlockNumber      *hexutil.Uint64 `json:"blockNumber"`
	BlockTimestamp   *hexutil.Uint64 `json:"blockTimestamp"`
	TransactionIndex *hexutil.Uint64 `json:"transactionIndex"`
}

func (t *txJSON) MarshalJSON() ([]byte, error) {
	if t == nil { // Package rpc, unlike package json, asks a nil result too.
		return []byte("null"), nil
	}
	own, err := t.tx.MarshalJSON()
	if err != nil {
		return nil, err
	}
	place, err := json.Marshal(t.place)
	if err != nil {
		return nil, err
	}
	var fields map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal(own, &fields), json.Unmarshal(place, &fields)); err != nil {
		return nil, err
	}
	if t.tx.Type() < types.DynamicFeeTxType {
		delete(fields, "maxFeePerGas")
		delete(fields, "maxPriorityFeePerGas")
	}
	return json.Marshal(fields)
}

func (api *ethAPI) pendingJSON(tx *types.Transaction) (*txJSON, error) {
	from, err := api.rules.Sender(tx)
	return &txJSON{tx, txPlace{From: from, GasPrice: (*hexutil.Big)(tx.GasFeeCap())}}, err
}

func (api *ethAPI) acceptedJSON(b *block, i int) (*txJSON, error) {
	from, err := api.rules.Sender(b.txs[i])
	return &txJSON{b.txs[i], txPlace{
		From: from, GasPrice: (*hexutil.Big)(b.receipts[i].EffectiveGasPrice),
		BlockHash: new(b.hash), BlockNumber: new(hexutil.Uint64(b.number)),
		BlockTimestamp: new(hexutil.Uint64(b.context.Time)), TransactionIndex: new(hexutil.Uint64(i)),
	}}, err
}

type receiptJSON struct {
	Type              hexutil.Uint64  `json:"type"`
	TransactionHash   common.Hash     `json:"transactionHash"`
	TransactionIndex  hexutil.Uint64  `json:"transactionIndex"`
	BlockHash         common.Hash     `json:"blockHash"`
	BlockNumber       hexutil.Uint64  `json:"blockNumber"`
	From              common.Address  `json:"from"`
	To                *common.Address `json:"to"`
	ContractAddress   *common.Address `json:"contractAddress"`
	Status            hexutil.Uint64  `json:"status"`
	GasUsed           hexutil.Uint64  `json:"gasUsed"`
	CumulativeGasUsed hexutil.Uint64  `json:"cumulativeGasUsed"`
	EffectiveGasPrice *hexutil.Big    `json:"effectiveGasPrice"`
	Logs              []*types.Log    `json:"logs"`
	LogsBloom         types.Bloom     `json:"logsBloom"`
}

func (api *ethAPI) receiptJSON(b *block, i int) (*receiptJSON, error) {
	tx, r := b.txs[i], b.receipts[i]
	from, err := api.rules.Sender(tx)
	result := &receiptJSON{
		Type: hexutil.Uint64(r.Type), TransactionHash: r.TxHash, TransactionIndex: hexutil.Uint64(i),
		BlockHash: b.hash, BlockNumber: hexutil.Uint64(b.number), From: from, To: tx.To(), Status: hexutil.Uint64(r.Status),
		GasUsed: hexutil.Uint64(r.GasUsed), CumulativeGasUsed: hexutil.Uint64(r.CumulativeGasUsed),
		EffectiveGasPrice: (*hexutil.Big)(r.EffectiveGasPrice), Logs: r.Logs, LogsBloom: r.Bloom,
	}
	if tx.To() == nil {
		result.ContractAddress = &r.ContractAddress
	}
	return result, err
}

// withAccepted answers from a transaction's place in the order, or with null.
func withAccepted[T any](api *ethAPI, hash common.Hash, answer func(*block, int) (*T, error)) (*T, error) {
	return withBlock(api, func() (ref, error) { return api.index.byTransaction(hash) }, func(b *block) (*T, error) {
		return answer(b, slices.IndexFunc(b.receipts, func(r *types.Receipt) bool { return r.TxHash == hash }))
	})
}

func (api *ethAPI) GetTransactionReceipt(hash common.Hash) (*receiptJSON, error) {
	return withAccepted(api, hash, api.receiptJSON)
}

func (api *ethAPI) GetBlockReceipts(at rpc.BlockNumberOrHash) (*[]*receiptJSON, error) {
	return withBlock(api, func() (ref, error) { return api.index.find(&at) }, func(b *block) (_ *[]*receiptJSON, err error) {
		receipts := make([]*receiptJSON, len(b.txs))
		for i := range receipts {
			if receipts[i], err = api.receiptJSON(b, i); err != nil {
				return nil, err
			}
		}
		return &receipts, nil
	})
}

func (api *ethAPI) GetTransactionByHash(hash common.Hash) (*txJSON, error) {
	// In this order, one that is accepted in between is not missed.
	pending, err := api.pending(hash)
	if err != nil {
		return nil, err
	}
	if found, err := withAccepted(api, hash, api.acceptedJSON); found != nil || err != nil {
		return found, err
	}
	return pending, nil
}

// pending returns a transaction that was sent here and may still be accepted, or nil.
func (api *ethAPI) pending(hash common.Hash) (*txJSON, error) {
	if err := api.index.catchUp(); err != nil {
		return nil, err
	}
	data, ok := api.sent.Get(hash)
	if !ok {
		return nil, nil
	}
	fate, err := api.engine.Fate(mazzaroth.HashOf(data))
	if err != nil || fate.Outcome == mazzaroth.TxUnknown {
		return nil, err
	}
	tx := new(types.Transaction)
	if err := tx.UnmarshalBinary(data); err != nil {
		return nil, err
	}
	result, err := api.pendingJSON(tx)
	if err != nil || fate.Outcome != mazzaroth.TxIgnored {
		return result, err
	}
	// A block ignored it, but it may have come too early rather than lost its nonce.
	err = api.engine.ReadState(func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		if machine.(*ethvm.Machine).Nonce(result.place.From) > tx.Nonce() {
			result = nil
		}
		return nil
	})
	return result, err
}

func (api *ethAPI) GetRawTransactionByHash(hash common.Hash) (*hexutil.Bytes, error) {
	found, err := api.GetTransactionByHash(hash)
	if found == nil || err != nil {
		return nil, err
	}
	data, err := found.tx.MarshalBinary()
	return new(hexutil.Bytes(data)), err
}

func (api *ethAPI) transactionAt(find func() (ref, error), i hexutil.Uint) (*txJSON, error) {
	return withBlock(api, find, func(b *block) (*txJSON, error) {
		if uint(i) >= uint(len(b.txs)) {
			return nil, nil
		}
		return api.acceptedJSON(b, int(i))
	})
}

func (api *ethAPI) GetTransactionByBlockNumberAndIndex(number rpc.BlockNumber, i hexutil.Uint) (*txJSON, error) {
	return api.transactionAt(api.numbered(number), i)
}

func (api *ethAPI) GetTransactionByBlockHashAndIndex(hash common.Hash, i hexutil.Uint) (*txJSON, error) {
	return api.transactionAt(api.hashed(hash), i)
}

func (*ethAPI) SendTransaction(callArgs) error {
	return errors.New("unknown account: this server holds no keys, so give your tool a private key to sign with")
}

func (api *ethAPI) SendRawTransaction(data hexutil.Bytes) (common.Hash, error) {
	tx := new(types.Transaction)
	if err := tx.UnmarshalBinary(data); err != nil {
		return common.Hash{}, invalidParams("not a signed transaction: %v", err)
	}
	if err := api.config.Submit(data); err != nil {
		return common.Hash{}, api.refusal(tx, data, err)
	}
	api.sent.Add(tx.Hash(), data)
	api.filters.publish(change{tx: tx})
	return tx.Hash(), nil
}

// refusal puts go-ethereum's words before the engine's, since tools tell errors apart
// by their text. The machine's own reasons have those words already.
func (api *ethAPI) refusal(tx *types.Transaction, data []byte, err error) error {
	says := func(kind error, words string) bool {
		return errors.Is(err, kind) && strings.Contains(err.Error(), words)
	}
	var words string
	switch {
	case errors.Is(err, mazzaroth.ErrDuplicate):
		if fate, _ := api.engine.Fate(mazzaroth.HashOf(data)); fate.Outcome == mazzaroth.TxAccepted {
			return fmt.Errorf("%w: this transaction has been accepted", core.ErrNonceTooLow)
		}
		api.sent.Add(tx.Hash(), data) // It may be from a peer, or from before a restart.
		return errors.New("already known")
	case errors.Is(err, mazzaroth.ErrNetwork) && !tx.Protected():
		words = "only replay-protected (EIP-155) transactions allowed over RPC"
	case errors.Is(err, mazzaroth.ErrNetwork):
		words = types.ErrInvalidChainId.Error()
	case errors.Is(err, core.ErrGasLimitReached):
		words = "exceeds block gas limit"
	case errors.Is(err, mazzaroth.ErrTooLarge):
		words = "oversized data"
	case says(mazzaroth.ErrNoRoom, "a tenth higher"):
		words = "replacement transaction underpriced: raise the tip by a tenth, both for each gas and times the gas limit"
	case says(mazzaroth.ErrNoRoom, "replaces"):
		words = "replacement transaction underpriced"
	case errors.Is(err, mazzaroth.ErrNoRoom):
		words = "transaction underpriced, or txpool is full"
	case says(mazzaroth.ErrMisfit, "cannot pay"):
		words = core.ErrInsufficientFunds.Error()
	case says(mazzaroth.ErrMisfit, "ahead of"):
		words = core.ErrNonceTooHigh.Error()
	case says(mazzaroth.ErrMisfit, "is spent"):
		words = core.ErrNonceTooLow.Error()
	default:
		return err
	}
	return fmt.Errorf("%s: %w", words, err)
}
