package mazzaroth

import (
	"errors"
	"slices"
)

// Transactions are small, so they are sent whole and unasked. Only what the mempool
// newly takes is passed on, which ends the flood.

// takeTxs stops at the first batch with a bad one, since finding those is costly.
func (s *Syncer) takeTxs(p *syncPeer, txs [][]byte) (broken error) {
	var pooled [][]byte
	for batch := range slices.Chunk(txs, checkBatch) {
		for i, err := range s.engine.ImportTxs(batch) {
			switch {
			case err == nil:
				pooled = append(pooled, batch[i])
			case errors.Is(err, ErrFault) || errors.Is(err, ErrClosed):
				s.ok(err)
			case errors.Is(err, ErrTransaction):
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

func (s *Syncer) spreadTxs(except *syncPeer, txs [][]byte) {
	m, used := &syncMessage{kind: txsMessage}, pageOverhead
	for _, tx := range txs {
		if len(tx) == 0 || uint64(len(tx)) > s.engine.config.Params.MaxBlockBytes {
			continue
		}
		if len(m.items) == maxMessageTxs || used+len(tx) > s.MaxMessageBytes() {
			s.broadcast(except, m)
			m.items, used = nil, pageOverhead
		}
		m.items, used = append(m.items, tx), used+txOverhead+len(tx)
	}
	if len(m.items) > 0 {
		s.broadcast(except, m)
	}
}
