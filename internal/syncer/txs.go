package syncer

import (
	"errors"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// Transactions are small, so they are sent whole and unasked. Only what the mempool
// newly takes is passed on, which ends the flood.

// checkBatch is how many transactions are checked at a time.
const checkBatch = 128

// takeTxs stops at the first batch with a bad one, since finding those is costly.
func (s *Syncer) takeTxs(p *peer, txs [][]byte) (broken error) {
	var pooled [][]byte
	for batch := range slices.Chunk(txs, checkBatch) {
		if broken != nil || s.fault != nil || p.credit <= 0 {
			break
		}
		for i, err := range s.chain.ImportTxs(batch) {
			switch {
			case err == nil:
				pooled = append(pooled, batch[i])
			case errors.Is(err, errs.Fault) || errors.Is(err, errs.Closed):
				s.ok(err)
			case errors.Is(err, errs.Duplicate):
				p.spend(itemCost + len(batch[i]))
			// A peer with an upgrade that this node lacks may know better.
			case errors.Is(err, errs.Transaction) && p.upgradeAt == 0:
				broken = err
			default:
				p.spend(checkCost + len(batch[i]))
			}
		}
	}
	if !s.config.NoRelay {
		s.spreadTxs(p, pooled)
	}
	return broken
}

func (s *Syncer) spreadTxs(except *peer, txs [][]byte) {
	if len(txs) == 0 {
		return
	}
	// Peers differ only in the largest block that they know of.
	messages := make(map[uint64][][]byte)
	for _, p := range s.audience(except) {
		if p.light {
			continue
		}
		if messages[p.maxBlockBytes] == nil {
			messages[p.maxBlockBytes] = encodeTxs(txs, p.maxBlockBytes)
		}
		for _, data := range messages[p.maxBlockBytes] {
			s.send(p, slices.Clone(data))
		}
	}
}

// encodeTxs leaves out any that is empty or longer than a block.
func encodeTxs(txs [][]byte, maxBlockBytes uint64) (messages [][]byte) {
	m, used := &Message{Kind: KindTxs}, pageOverhead
	for _, tx := range txs {
		if len(tx) == 0 || uint64(len(tx)) > maxBlockBytes {
			continue
		}
		if len(m.Items) == maxMessageTxs || used+len(tx) > maxMessageBytes(maxBlockBytes) {
			messages, m.Items, used = append(messages, m.Encode()), nil, pageOverhead
		}
		m.Items, used = append(m.Items, tx), used+itemOverhead+len(tx)
	}
	if len(m.Items) > 0 {
		messages = append(messages, m.Encode())
	}
	return messages
}
