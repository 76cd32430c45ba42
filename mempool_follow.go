package mazzaroth

import (
	"bytes"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

const (
	// maxStrikes is how many blocks may ignore a transaction that seems to fit
	// before it is dropped. The first may have been bad luck.
	maxStrikes = 2
	// leastSweep is how many senders are ranked again after any commit.
	leastSweep = 32
)

// editPool makes a change of at most a block's size, so that a long reorg lets
// others at the mempool in between.
func (e *Engine) editPool(change func()) {
	e.state.Lock()
	defer e.state.Unlock()
	e.pool.members.Lock()
	defer e.pool.members.Unlock()
	change()
}

// repool takes back the transactions that a reorg drops, given their records as they
// will be. It runs before readers see the reorg, as unpool runs after, so that no
// transaction is ever seen in neither the order nor the mempool.
func (e *Engine) repool(undone []Executed, recordOf func(Hash) records.Tx) error {
	for _, x := range slices.Backward(undone) {
		var dropped []int
		for i, id := range x.TxIDs {
			rec := recordOf(id)
			if rec.First.Position == 0 || e.pool.ranker != nil && x.Receipt.Accepted[i] && rec.Accepted.Position == 0 {
				dropped = append(dropped, i)
			}
		}
		if len(dropped) == 0 {
			continue
		}
		b, err := e.cursor.body(x.Block)
		if err != nil {
			return err
		}
		e.editPool(func() {
			for _, i := range dropped {
				e.pool.takeBack(b.ids[i], b.txs[i])
			}
		})
	}
	return nil
}

// takeBack offers a transaction that passed Check in a block.
func (p *mempool) takeBack(id Hash, tx []byte) {
	rank, err := p.rank(id, tx)
	if err != nil || p.checkLength(tx) != nil {
		return
	}
	// A nonce that has moved on spends pooled transactions, which is left to unpool.
	q := p.senders[rank.Sender]
	lasting := q == nil || rank.next <= q.next
	_ = p.add(&offer{tx: bytes.Clone(tx), id: id, rank: rank}, lasting) // It has no more right to room than any other.
}

// unpool removes what a committed change has settled. Its cost follows the size of
// the change, not of the mempool.
func (e *Engine) unpool(u *Update) {
	if txs, _ := e.MempoolSize(); txs == 0 && len(u.Undone) == 0 {
		return
	}
	again := make(map[Hash]bool, len(u.Undone))
	for _, x := range u.Undone {
		again[x.Block] = true
	}
	for _, x := range u.Applied {
		e.editPool(func() { e.pool.ordered(&x, again[x.Block]) })
	}
	e.editPool(func() { e.pool.sweep(leastSweep) })
}

// ordered takes note of a block in the order, which may have been there before.
func (p *mempool) ordered(x *Executed, again bool) {
	var ignored []*pooledTx
	strangers := 0
	for i, id := range x.TxIDs {
		switch t := p.txs[id]; {
		case t != nil && (x.Receipt.Accepted[i] || p.ranker == nil):
			p.forget(t)
			p.doubt(t.queue)
		case t != nil:
			ignored = append(ignored, t)
			p.doubt(t.queue)
		case x.Receipt.Accepted[i] && !again:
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

func (p *mempool) doubt(q *senderQueue) {
	if !q.doubted {
		q.doubted, p.doubted = true, append(p.doubted, q)
	}
	// Senders that were pushed out must not pile up here while no block comes.
	if len(p.doubted) > 2*len(p.senders)+leastSweep {
		p.doubted = slices.DeleteFunc(p.doubted, func(q *senderQueue) bool { return p.senders[q.sender] != q })
	}
}

// sweep reviews the doubted senders, and the next n of all in turn.
func (p *mempool) sweep(n int) {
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
func (p *mempool) review(q *senderQueue) {
	var first poolRank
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
	if len(q.txs) != before || first.next != q.next || first.Funds != q.funds {
		p.rebase(q, first)
	}
}
