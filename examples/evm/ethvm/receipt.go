package ethvm

import (
	"bytes"
	"fmt"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

const receiptVersion = 1

// receiptData is a [mazzaroth.Receipt]'s Data: the version's byte, then this in RLP.
type receiptData struct {
	Position uint64
	// Outcomes are those of the accepted transactions.
	Outcomes []outcome
	// Undo holds the old value of each record that changed, in ascending order.
	Undo []mazzaroth.Record
	// Block is left out in the first edition of the rules, unless there is a clock.
	Block *blockData `rlp:"optional"`
}

// blockData is what an Ethereum header would say, and a merged block's own cannot.
type blockData struct {
	Timestamp uint64
	Root      common.Hash
}

// An outcome is the part of an Ethereum receipt that does not follow from the rest.
type outcome struct {
	Type      uint8
	TxHash    common.Hash
	Succeeded bool
	GasUsed   uint64
	GasPrice  *uint256.Int
	Created   *common.Address `rlp:"nil"`
	Logs      []*types.Log
}

func newOutcome(tx transaction, result *core.ExecutionResult, logs []*types.Log) outcome {
	o := outcome{
		Type: tx.Type(), TxHash: tx.Hash(), Succeeded: !result.Failed(),
		GasUsed: result.UsedGas, GasPrice: tx.message.GasPrice, Logs: logs,
	}
	if tx.message.To == nil {
		o.Created = new(crypto.CreateAddress(tx.message.From, tx.Nonce()))
	}
	return o
}

func (d *receiptData) encode(undo changes) ([]byte, error) {
	d.Undo = slices.Collect(undo.sorted())
	out := bytes.NewBuffer([]byte{receiptVersion})
	if err := rlp.Encode(out, d); err != nil {
		return nil, fmt.Errorf("encoding a receipt: %w", err)
	}
	return out.Bytes(), nil
}

func decodeReceipt(receipt mazzaroth.Receipt) (*receiptData, error) {
	if len(receipt.Data) == 0 {
		return nil, fmt.Errorf("%w: the receipt has no data", mazzaroth.ErrEncoding)
	}
	if version := receipt.Data[0]; version != receiptVersion {
		return nil, fmt.Errorf("%w: the receipt has version %d, and this release reads %d", mazzaroth.ErrVersion, version, receiptVersion)
	}
	d := new(receiptData)
	if err := rlp.DecodeBytes(receipt.Data[1:], d); err != nil {
		return nil, fmt.Errorf("%w: receipt: %w", mazzaroth.ErrEncoding, err)
	}
	if accepted := len(acceptedIndexes(receipt)); accepted != len(d.Outcomes) {
		return nil, fmt.Errorf("%w: the receipt has %d outcomes for %d accepted transactions", mazzaroth.ErrEncoding, len(d.Outcomes), accepted)
	}
	for i, r := range d.Undo {
		if err := checkRecord(string(r.Key), string(r.Value)); err != nil {
			return nil, fmt.Errorf("undo log: %w", err)
		}
		if i > 0 && bytes.Compare(d.Undo[i-1].Key, r.Key) >= 0 {
			return nil, fmt.Errorf("%w: record %x of the undo log is out of order", mazzaroth.ErrEncoding, r.Key)
		}
	}
	return d, nil
}

func acceptedIndexes(receipt mazzaroth.Receipt) (indexes []uint) {
	for i, accepted := range receipt.Accepted {
		if accepted {
			indexes = append(indexes, uint(i))
		}
	}
	return indexes
}

// Receipts returns the Ethereum receipts, with their logs, from a block's receipt as
// [mazzaroth.Engine.Receipt] or a [mazzaroth.Update] gives it. The block's hash
// only fills in their BlockHash. Ignored transactions have no receipt, but count in
// TransactionIndex, which is the index among the block's transactions.
//
// The caller owns the result. Data that a [Machine] did not write gives
// [mazzaroth.ErrEncoding] or [mazzaroth.ErrVersion].
func Receipts(block mazzaroth.Hash, receipt mazzaroth.Receipt) (types.Receipts, error) {
	data, err := decodeReceipt(receipt)
	if err != nil {
		return nil, err
	}
	var (
		receipts types.Receipts
		gasUsed  uint64
		logIndex uint
	)
	timestamp := data.Position
	if data.Block != nil {
		timestamp = data.Block.Timestamp
	}
	for i, index := range acceptedIndexes(receipt) {
		o := data.Outcomes[i]
		gasUsed += o.GasUsed
		r := &types.Receipt{
			Type: o.Type, TxHash: o.TxHash, Logs: o.Logs,
			GasUsed: o.GasUsed, CumulativeGasUsed: gasUsed, EffectiveGasPrice: o.GasPrice.ToBig(),
			BlockHash: common.Hash(block), BlockNumber: new(big.Int).SetUint64(data.Position), TransactionIndex: index,
		}
		if o.Succeeded {
			r.Status = types.ReceiptStatusSuccessful
		}
		if o.Created != nil {
			r.ContractAddress = *o.Created
		}
		for _, log := range r.Logs {
			log.BlockHash, log.BlockNumber, log.BlockTimestamp = r.BlockHash, data.Position, timestamp
			log.TxHash, log.TxIndex, log.Index = r.TxHash, index, logIndex
			logIndex++
		}
		r.Bloom = types.CreateBloom(r)
		receipts = append(receipts, r)
	}
	return receipts, nil
}

// StateRoot returns the root of the state just after a block ran at its place in the
// order. For a merged block that is not the root in its header, which follows its own
// past alone. It is zero for a receipt of the first edition without a clock, which has
// none. StateRoot fails as [Receipts] does.
func StateRoot(receipt mazzaroth.Receipt) (common.Hash, error) {
	data, err := decodeReceipt(receipt)
	if err != nil || data.Block == nil {
		return common.Hash{}, err
	}
	return data.Block.Root, nil
}
