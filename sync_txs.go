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

// What repeatTxs sends at a time, unless one transaction is longer.
const (
	maxRepeatedTxs   = 256
	maxRepeatedBytes = 64 << 10
)

// repeatTxs sends the mempool's next few again, for peers that are new, have
// restarted or lost a message.
func (s *Syncer) repeatTxs() { s.spreadTxs(nil, s.engine.pooledAfter(&s.repeated)) }

// A poolCursor is a place in the mempool: a sender's queue, and an index in that.
type poolCursor struct{ queue, index int }

// pooledAfter returns transactions from a place on, and moves that past them, or
// from the end to the start. The bytes are the mempool's, which never changes them.
func (e *Engine) pooledAfter(at *poolCursor) (txs [][]byte) {
	e.state.Lock()
	defer e.state.Unlock()
	for size := 0; at.queue < len(e.pool.lots); at.queue, at.index = at.queue+1, 0 {
		for queue := e.pool.lots[at.queue].queue.txs; at.index < len(queue); at.index++ {
			tx := queue[at.index].tx
			if size += len(tx); len(txs) == maxRepeatedTxs || len(txs) > 0 && size > maxRepeatedBytes {
				return txs
			}
			txs = append(txs, tx)
		}
	}
	*at = poolCursor{}
	return txs
}
