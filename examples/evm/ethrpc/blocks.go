package ethrpc

import (
	"context"
	"errors"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/rpc"
	"github.com/ethereum/go-ethereum/trie"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// A block is one of the order, as Ethereum would have it: without the transactions that
// it ignored.
type block struct {
	ref
	header   mazzaroth.Header
	context  vm.BlockContext
	receipt  mazzaroth.Receipt
	txs      types.Transactions
	receipts types.Receipts
	size     int
}

func (r ref) step(miner mazzaroth.Address) mazzaroth.Step {
	return mazzaroth.Step{Position: r.number, Previous: mazzaroth.Hash(r.parent), Miner: miner, Time: r.time}
}

func (api *ethAPI) load(at ref) (*block, error) {
	receipt, err := api.index.receipt(at)
	if err != nil {
		return nil, err
	}
	stored, err := api.engine.Block(mazzaroth.Hash(at.hash))
	if err != nil {
		return nil, err
	}
	encoded, err := stored.MarshalBinary()
	if err != nil {
		return nil, err
	}
	b := &block{ref: at, header: stored.Header, context: api.rules.BlockContext(at.step(stored.Header.Miner)), receipt: receipt, size: len(encoded)}
	for _, data := range accepted(stored.Transactions, receipt) {
		tx := new(types.Transaction)
		if err := tx.UnmarshalBinary(data); err != nil {
			return nil, err
		}
		b.txs = append(b.txs, tx)
	}
	b.receipts, err = decodeReceipts(at, receipt)
	return b, err
}

// withBlock answers from the block that find gives, or with null if there is none.
func withBlock[T any](api *ethAPI, find func() (ref, error), answer func(*block) (*T, error)) (*T, error) {
	return query(api, func() (*T, error) {
		at, err := find()
		if errors.Is(err, errNoBlock) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		b, err := api.load(at)
		if err != nil {
			return nil, err
		}
		return answer(b)
	})
}

func (api *ethAPI) numbered(number rpc.BlockNumber) func() (ref, error) {
	return func() (ref, error) { return api.index.byNumber(number) }
}

func (api *ethAPI) hashed(hash common.Hash) func() (ref, error) {
	return func() (ref, error) { return api.index.byHash(hash) }
}

type headerJSON struct {
	Number           hexutil.Uint64   `json:"number"`
	Hash             common.Hash      `json:"hash"`
	ParentHash       common.Hash      `json:"parentHash"`
	Timestamp        hexutil.Uint64   `json:"timestamp"`
	Miner            common.Address   `json:"miner"`
	StateRoot        common.Hash      `json:"stateRoot"`
	TransactionsRoot common.Hash      `json:"transactionsRoot"`
	ReceiptsRoot     common.Hash      `json:"receiptsRoot"`
	LogsBloom        types.Bloom      `json:"logsBloom"`
	GasLimit         hexutil.Uint64   `json:"gasLimit"`
	GasUsed          hexutil.Uint64   `json:"gasUsed"`
	BaseFeePerGas    *hexutil.Big     `json:"baseFeePerGas"`
	MixHash          common.Hash      `json:"mixHash"`
	Nonce            types.BlockNonce `json:"nonce"`
	Difficulty       hexutil.Uint64   `json:"difficulty"`
	ExtraData        hexutil.Bytes    `json:"extraData"`
	Sha3Uncles       common.Hash      `json:"sha3Uncles"`
	// Parents are those in the DAG, with the head first. Ethereum has no such field.
	Parents []common.Hash `json:"parents"`
}

type blockJSON struct {
	*headerJSON
	Size         hexutil.Uint64 `json:"size"`
	Uncles       [0]common.Hash `json:"uncles"`
	Transactions []any          `json:"transactions"` // hashes, or whole transactions
}

func (api *ethAPI) headerJSON(ctx context.Context, b *block) (*headerJSON, error) {
	root, err := api.stateRoot(ctx, b)
	if err != nil {
		return nil, err
	}
	parents := make([]common.Hash, len(b.header.Parents))
	for i, parent := range b.header.Parents {
		parents[i] = common.Hash(parent)
	}
	return &headerJSON{
		Number: hexutil.Uint64(b.number), Hash: b.hash, ParentHash: b.parent, Parents: parents,
		Timestamp: hexutil.Uint64(b.context.Time), Miner: b.context.Coinbase, StateRoot: root,
		TransactionsRoot: types.DeriveSha(b.txs, trie.NewStackTrie(nil)),
		ReceiptsRoot:     types.DeriveSha(b.receipts, trie.NewStackTrie(nil)),
		LogsBloom:        types.MergeBloom(b.receipts),
		GasLimit:         hexutil.Uint64(b.context.GasLimit), GasUsed: hexutil.Uint64(gasUsed(b.receipts)),
		BaseFeePerGas: (*hexutil.Big)(b.context.BaseFee), MixHash: *b.context.Random,
		Nonce: types.EncodeNonce(b.header.Nonce), ExtraData: b.header.Extra, Sha3Uncles: types.EmptyUncleHash,
	}, nil
}

// stateRoot returns the root of the state that is read at the block's number.
func (api *ethAPI) stateRoot(ctx context.Context, b *block) (common.Hash, error) {
	standing, err := api.engine.Standing(mazzaroth.Hash(b.hash))
	if err != nil || common.Hash(standing.Via) == b.hash && standing.Position == b.number {
		return common.Hash(b.header.StateRoot), err
	}
	if root, err := ethvm.StateRoot(b.receipt); err != nil || root != (common.Hash{}) {
		return root, err
	}
	// Receipts of the first edition have none. If the state is out of reach too, the
	// block is still worth having.
	if api.checkDepth(b.ref) != nil {
		return common.Hash{}, nil
	}
	root, err := readMachine(ctx, api, b.ref, (*ethvm.Machine).Root)
	return common.Hash(root), err
}

func gasUsed(receipts types.Receipts) uint64 {
	if len(receipts) == 0 {
		return 0
	}
	return receipts[len(receipts)-1].CumulativeGasUsed
}

func (api *ethAPI) getBlock(ctx context.Context, find func() (ref, error), full *bool) (*blockJSON, error) {
	return withBlock(api, find, func(b *block) (*blockJSON, error) {
		header, err := api.headerJSON(ctx, b)
		if err != nil {
			return nil, err
		}
		result := &blockJSON{headerJSON: header, Size: hexutil.Uint64(b.size), Transactions: make([]any, len(b.txs))}
		for i, tx := range b.txs {
			if result.Transactions[i] = tx.Hash(); full != nil && *full {
				if result.Transactions[i], err = api.acceptedJSON(b, i); err != nil {
					return nil, err
				}
			}
		}
		return result, nil
	})
}

func (api *ethAPI) BlockNumber() (hexutil.Uint64, error) {
	tip, err := query(api, api.index.tip)
	return hexutil.Uint64(tip.number), err
}

func (api *ethAPI) GetBlockByNumber(ctx context.Context, number rpc.BlockNumber, full *bool) (*blockJSON, error) {
	return api.getBlock(ctx, api.numbered(number), full)
}

func (api *ethAPI) GetBlockByHash(ctx context.Context, hash common.Hash, full *bool) (*blockJSON, error) {
	return api.getBlock(ctx, api.hashed(hash), full)
}

func countTransactions(b *block) (*hexutil.Uint, error) { return new(hexutil.Uint(len(b.txs))), nil }

func (api *ethAPI) GetBlockTransactionCountByNumber(number rpc.BlockNumber) (*hexutil.Uint, error) {
	return withBlock(api, api.numbered(number), countTransactions)
}

func (api *ethAPI) GetBlockTransactionCountByHash(hash common.Hash) (*hexutil.Uint, error) {
	return withBlock(api, api.hashed(hash), countTransactions)
}

// countUncles finds none: a merged block has a number of its own.
func countUncles(*block) (*hexutil.Uint, error) { return new(hexutil.Uint), nil }

func (api *ethAPI) GetUncleCountByBlockNumber(number rpc.BlockNumber) (*hexutil.Uint, error) {
	return withBlock(api, api.numbered(number), countUncles)
}

func (api *ethAPI) GetUncleCountByBlockHash(hash common.Hash) (*hexutil.Uint, error) {
	return withBlock(api, api.hashed(hash), countUncles)
}

func (*ethAPI) GetUncleByBlockNumberAndIndex(rpc.BlockNumber, hexutil.Uint) *blockJSON { return nil }

func (*ethAPI) GetUncleByBlockHashAndIndex(common.Hash, hexutil.Uint) *blockJSON { return nil }
