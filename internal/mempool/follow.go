package mempool

import (
	"bytes"
	"errors"
	"iter"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

const (
	// maxStrikes is how many blocks may ignore a transaction that seems to fit
	// before it is dropped. The first may have been bad luck.
	maxStrikes = 2
	// leastSweep is how many senders are ranked again after any commit, and maxSweep how
	// many more may be.
	leastSweep, maxSweep = 32, 1 << 15
	// expiryRounds is how often the pool is searched for old transactions in one Expiry.
	expiryRounds = 8
)

// lifetime is how many blocks a peer's transaction stays if no miner takes it.
func (p *Pool) lifetime() uint64 { return 64 * p.config.Expiry }

// TakeBack offers the transactions of a block of the given era, which a reorg drops. It
// copies those that it keeps. An error is a fault of the ranker's.
func (p *Pool) TakeBack(era int, txs iter.Seq2[ID, []byte]) error {
	p.members.Lock()
	defer p.members.Unlock()
	for id, tx := range txs {
		rank, err := p.rank(era, id, tx)
		if errors.Is(err, errs.Fault) {
			return err
		}
		if err != nil || p.CheckLength(era, tx) != nil {
			continue
		}
		// A nonce that has moved on spends pooled transactions, which is left to Ordered.
		q := p.senders[rank.Address]
		lasting := q == nil || rank.Next <= q.next
		// It has no more right to room than any other.
		t, _ := p.add(&Offer{Tx: bytes.Clone(tx), ID: id, Era: era, rank: rank}, lasting)
		if t != nil && q == nil {
			t.queue.rankedIn = p.changes + 1
		}
		if t != nil && p.journal.left.has(&verdict{id: id}) {
			p.journal.keep(t, len(p.txs))
		}
	}
	return nil
}

// Ordered takes note of a block in the order, which may have been there before, given
// its transactions and whether each was accepted. If the ranker panics here or in
// [Pool.Advance], only Has and Size may be called again.
func (p *Pool) Ordered(block iter.Seq2[ID, bool], again bool) {
	p.members.Lock()
	defer p.members.Unlock()
	var ignored []*pooledTx
	var left []verdict
	for id, accepted := range block {
		switch t := p.txs[id]; {
		case t != nil && (accepted || !p.config.Ranked):
			if p.forget(t); !accepted {
				p.journal.spoil(t)
			}
			if t.own {
				left = append(left, verdict{id: id})
			}
			p.doubt(t.queue)
		case t != nil:
			ignored = append(ignored, t)
			p.doubt(t.queue)
		case accepted && !again:
			p.strangers++
		}
	}
	p.journal.left.add(left)
	p.sweep(0)
	for _, t := range ignored {
		if !again && t.pooled && t.nonce == t.queue.next && !t.waits {
			if t.strikes++; t.strikes == maxStrikes {
				p.discard(t)
			}
		}
	}
}

// discard removes a transaction that the state does not rule out, and that a restart
// would therefore bring back.
func (p *Pool) discard(t *pooledTx) {
	p.remove(t)
	p.journal.spoil(t)
}

// Advance ends a change of the order, given by how many blocks it has grown, and the era of
// the next. It ranks again the senders that are in doubt, and drops what has expired. It returns
// the transactions that were checked in an earlier era: check those, and call [Pool.Refresh].
func (p *Pool) Advance(passed uint64, era int) (stale []*Offer) {
	p.members.Lock()
	defer p.members.Unlock()
	p.clock += passed
	// A transaction that was never here may have spent any sender's nonce or money.
	p.sweep(leastSweep + min(p.strangers, maxSweep))
	p.strangers, p.changes = 0, p.changes+1
	p.expire(passed)
	if era > p.era || p.stale {
		for i := range p.lots {
			for _, t := range p.lots[i].queue.txs {
				if t.era < era {
					stale = append(stale, &Offer{Tx: t.tx, ID: t.id, Era: era, Err: p.CheckLength(era, t.tx)})
				}
			}
		}
	}
	p.era, p.stale = era, false
	return stale
}

// Refresh ranks again what has passed a new era's check, and drops what has failed it.
func (p *Pool) Refresh(offers []*Offer) {
	for _, o := range offers {
		if o.Err == nil {
			if o.rank, o.Err = p.rank(o.Era, o.ID, o.Tx); o.Err == nil {
				o.Err = p.checkPrice(&o.rank)
			}
		}
	}
	p.members.Lock()
	defer p.members.Unlock()
	for _, o := range offers {
		switch t := p.txs[o.ID]; {
		case t == nil:
		case errors.Is(o.Err, errs.Fault):
			p.stale = true
		case o.Err != nil:
			p.forget(t)
			p.doubt(t.queue)
		default:
			p.restate(t, o.Era, &o.rank)
			t.queue.untallied = true
			p.doubt(t.queue)
		}
	}
	p.sweep(0)
}

// restate gives a pooled transaction a new rank. Its queue must be refiled.
func (p *Pool) restate(t *pooledTx, era int, r *Rank) {
	p.countTrusted(t, -1)
	t.describe(era, r)
	p.trust(t, r)
	p.countTrusted(t, 1)
}

// expire searches a share of the queues that follows how many blocks have passed.
func (p *Pool) expire(passed uint64) {
	n := uint64(len(p.lots))
	if round := p.config.Expiry / expiryRounds; passed < round {
		n = (n*passed + round - 1) / round
	}
	for range n {
		// Downward, since the last lot fills the place of one that goes.
		if p.expired--; p.expired < 0 || p.expired >= len(p.lots) {
			p.expired = len(p.lots) - 1
		}
		q, changed := p.lots[p.expired].queue, false
		for _, t := range q.txs {
			if t.worth == stranded && p.clock-t.strandedAt >= p.config.Expiry || !t.own && p.clock-t.born >= p.lifetime() {
				p.forget(t)
				p.journal.spoil(t)
				changed = true
			}
		}
		if changed {
			p.rebase(q, q.next, q.funds)
		}
	}
}

func (p *Pool) doubt(q *senderQueue) {
	if !q.doubted {
		q.doubted, p.doubted = true, append(p.doubted, q)
	}
	// Senders that were pushed out must not pile up here while no block comes.
	if len(p.doubted) > 2*len(p.senders)+leastSweep {
		p.doubted = slices.DeleteFunc(p.doubted, func(q *senderQueue) bool {
			q.doubted = q.filed
			return !q.filed
		})
	}
}

// sweep reviews the next n senders in turn, the doubted ones, and those that this puts in doubt.
func (p *Pool) sweep(n int) {
	for range min(n, len(p.lots)) {
		p.swept = (p.swept + 1) % len(p.lots)
		if q := p.lots[p.swept].queue; q.rankedIn <= p.changes {
			p.doubt(q)
		}
	}
	var failed []*senderQueue
	for last := len(p.doubted) - 1; last >= 0; last = len(p.doubted) - 1 {
		q := p.doubted[last]
		q.doubted, p.doubted = false, slices.Delete(p.doubted, last, last+1)
		if !p.review(q) {
			failed = append(failed, q)
		}
	}
	for _, q := range failed {
		p.doubt(q)
	}
}

// review drops from q what is forgotten, and its first transactions until one ranks. It
// reports false if the ranker had a fault, which is no reason to drop one.
func (p *Pool) review(q *senderQueue) (done bool) {
	for _, t := range q.txs {
		if !t.pooled {
			continue
		}
		was := *t
		rank, err := p.rank(t.era, t.id, t.tx)
		if errors.Is(err, errs.Fault) {
			p.rebase(q, q.next, q.funds)
			return false
		}
		if _, lacks := p.ties.lacking(rank.Ties); err != nil || lacks {
			p.forget(t)
			continue
		}
		p.restate(t, t.era, &rank)
		if !sameFacts(&was, t) || rank.Next != q.next || rank.Funds != q.funds || q.untallied {
			p.rebase(q, rank.Next, rank.Funds)
		}
		return true
	}
	p.rebase(q, q.next, q.funds)
	return true
}

// sameFacts reports whether two ranks of a transaction leave its queue's tally as it is.
func sameFacts(a, b *pooledTx) bool {
	return a.cost == b.cost && a.price() == b.price() && a.waits == b.waits && a.conditional == b.conditional && a.trusted == b.trusted
}
