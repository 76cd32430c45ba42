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
		for i, err := range s.chain.ImportTxs(batch) {
			switch {
			case err == nil:
				pooled = append(pooled, batch[i])
			case errors.Is(err, errs.Fault) || errors.Is(err, errs.Closed):
				s.ok(err)
			case errors.Is(err, errs.Transaction):
				broken = err
			}
		}
		if broken != nil || s.fault != nil {
			break
		}
	}
	if !s.config.NoRelay {
		s.spreadTxs(p, pooled)
	}
	return broken
}

func (s *Syncer) spreadTxs(except *peer, txs [][]byte) {
	m, used := &Message{Kind: KindTxs}, pageOverhead
	for _, tx := range txs {
		if len(tx) == 0 || uint64(len(tx)) > s.config.MaxBlockBytes {
			continue
		}
		if len(m.Items) == maxMessageTxs || used+len(tx) > s.MaxMessageBytes() {
			s.broadcast(except, m)
			m.Items, used = nil, pageOverhead
		}
		m.Items, used = append(m.Items, tx), used+itemOverhead+len(tx)
	}
	if len(m.Items) > 0 {
		s.broadcast(except, m)
	}
}
