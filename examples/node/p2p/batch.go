package p2p

import (
	"encoding/binary"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth"
)

// Transactions are gossiped in batches, because signatures are much cheaper to check
// together. A batch is each transaction after its length. The format's version is in
// the topic's name.
const (
	lengthBytes = 4
	maxBatchTxs = 1024
)

// AppendTx adds a transaction to a batch.
func AppendTx(batch, tx []byte) []byte {
	return append(binary.BigEndian.AppendUint32(batch, uint32(len(tx))), tx...)
}

// splitBatch returns one or more transactions, which are slices of batch.
func splitBatch(batch []byte) (txs [][]byte, err error) {
	for rest := batch; len(rest) > 0 || len(txs) == 0; {
		if len(txs) == maxBatchTxs {
			return nil, fmt.Errorf("%w: a batch has more than %d transactions", mazzaroth.ErrTooLarge, maxBatchTxs)
		}
		if len(rest) < lengthBytes || uint64(binary.BigEndian.Uint32(rest)) > uint64(len(rest)-lengthBytes) {
			return nil, fmt.Errorf("%w: a batch of transactions is cut short", mazzaroth.ErrEncoding)
		}
		end := lengthBytes + int(binary.BigEndian.Uint32(rest))
		txs, rest = append(txs, rest[lengthBytes:end]), rest[end:]
	}
	return txs, nil
}
