package mempool

import (
	"bytes"
	"iter"
	"slices"
)

const (
	// maxStrikes is how many blocks may ignore a transaction that seems to fit
	// before it is dropped. The first may have been bad luck.
	maxStrikes = 2
	// leastSweep is how many senders are ranked again after any commit.
	leastSweep = 32
)

// TakeBack offers transactions that passed Check in a block that a reorg drops. It
// copies those that it keeps.
func (p *Pool) TakeBack(txs iter.Seq2[ID, []byte]) {
	p.members.Lock()
	defer p.members.Unlock()
	for id, tx := range txs {
		p.takeBack(id, tx)
	}
}

func (p *Pool) takeBack(id ID, tx []byte) {
	rank, err := p.rank(id, tx)
	if err != nil || p.CheckLength(tx) != nil {
		return
	}
	// A nonce that has moved on spends pooled transactions, which is left to Ordered.
	q := p.senders[rank.Sender]
	lasting := q == nil || rank.Next <= q.next
	_ = p.add(&Offer{Tx: bytes.Clone(tx), ID: id, Rank: rank}, lasting) // It has no more right to room than any other.
}

// Settle ends a change of the order: it ranks again the senders that are in doubt.
func (p *Pool) Settle() {
	p.members.Lock()
	defer p.members.Unlock()
	p.sweep(leastSweep)
}

// Ordered takes note of a block in the order, which may have been there before, given
// its transactions and whether each was accepted.
func (p *Pool) Ordered(block iter.Seq2[ID, bool], again bool) {
	p.members.Lock()
	defer p.members.Unlock()
	var ignored []*pooledTx
	strangers := 0
	for id, accepted := range block {
		switch t := p.txs[id]; {
		case t != nil && (accepted || p.config.Ranker == nil):
			p.forget(t)
			p.doubt(t.queue)
		case t != nil:
			ignored = append(ignored, t)
			p.doubt(t.queue)
		case accepted && !again:
			strangers++
		}
	}
	// A transaction that was never here may have spent any sender's nonce or money.
	p.sweep(strangers)
	for _, t := range ignored {
		if !again && p.txs[t.id] == t && t.nonce == t.queue.next {
			if t.strikes++; t.strikes == maxStrikes {
				p.remove(t)
			}
		}
	}
}

func (p *Pool) doubt(q *senderQueue) {
	if !q.doubted {
		q.doubted, p.doubted = true, append(p.doubted, q)
	}
	// Senders that were pushed out must not pile up here while no block comes.
	if len(p.doubted) > 2*len(p.senders)+leastSweep {
		p.doubted = slices.DeleteFunc(p.doubted, func(q *senderQueue) bool { return p.senders[q.sender] != q })
	}
}

// sweep reviews the doubted senders, and the next n of all in turn.
func (p *Pool) sweep(n int) {
	for range min(n, len(p.lots)) {
		p.swept = (p.swept + 1) % len(p.lots)
		p.doubt(p.lots[p.swept].queue)
	}
	for _, q := range p.doubted {
		q.doubted = false
		p.review(q)
	}
	clear(p.doubted)
	p.doubted = p.doubted[:0]
}

// review drops from q what is forgotten, and its first transactions until one ranks.
func (p *Pool) review(q *senderQueue) {
	var first Rank
	ranked, before := false, len(q.txs)
	q.txs = slices.DeleteFunc(q.txs, func(t *pooledTx) bool {
		if p.txs[t.id] != t {
			return true
		}
		if !ranked {
			var err error
			if first, err = p.rank(t.id, t.tx); err != nil {
				p.forget(t)
				return true
			}
			ranked = true
		}
		return false
	})
	if len(q.txs) != before || first.Next != q.next || first.Funds != q.funds {
		p.rebase(q, first)
	}
}
