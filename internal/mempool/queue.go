package mempool

import (
	"cmp"
	"container/heap"
	"math"
	"slices"
	"sort"
)

// A pooledTx is a transaction in the mempool.
//
// Prices are floats, which is safe here: they only steer this node's own choice.
type pooledTx struct {
	tx    []byte
	id    ID
	queue *senderQueue
	ties  *Ties
	page  *page // where the store has it, if it is the node's own

	era              int // in which it was checked and ranked
	nonce, cost      uint64
	fee, space       uint64
	arrival          uint64
	born, strandedAt uint64 // by the pool's clock
	restsUntil       uint64 // templates pass it over before then

	// worth is the lowest price from the sender's due transaction up to this one,
	// since no miner gets this fee without taking those too; or else unsure or stranded.
	worth float64
	// spent is the cost of the same transactions.
	spent uint64

	feeShift uint8
	strikes  uint8 // counts the blocks that ignored it though it seemed to fit
	failures uint8 // counts this node's templates that did, in a row

	pooled, own bool
	conditional bool
	trusted     bool // it is conditional, but was true when due, and its fee counts
	waits       bool // for a cosigner's earlier nonce, or for a coin
}

// The worth of transactions whose fees do not count. Both are below that of a free one.
const (
	// unsure is for one that is next in line, but may well be ignored.
	unsure = -1
	// stranded is for one behind a gap in its sender's nonces, or that waits for another sender.
	stranded = -2
)

func (t *pooledTx) price() float64 {
	price := float64(t.fee) / float64(t.space)
	if t.feeShift > 0 {
		return math.Ldexp(price, int(t.feeShift))
	}
	return price
}

// describe gives t what a rank says of it, but for its place among the others.
func (t *pooledTx) describe(era int, r *Rank) {
	t.era, t.cost, t.fee, t.feeShift, t.space = era, r.Cost, r.Fee, r.FeeShift, r.Space
	t.conditional, t.waits = r.Conditional, r.Ties.wait()
}

// plain reports whether only its sender can keep t from being accepted.
func (p *Pool) plain(t *pooledTx) bool { return p.config.Related && t.ties == nil && !t.conditional }

func saturatingAdd(a, b uint64) uint64 { return a + min(b, math.MaxUint64-a) }

// A senderQueue holds one sender's transactions, in order of nonce.
type senderQueue struct {
	sender Address
	txs    []*pooledTx
	// key sets its luck in draws. It is the pool's history when the queue began, and
	// so differs from node to node. Without a ranker, it is its place in line.
	key uint64
	// next and funds are the sender's nonce and means, as last seen.
	next, funds uint64
	// rankedIn numbers the change of the order that began the queue, if one did. That
	// change need not rank it again.
	rankedIn uint64

	lot, place int  // its index in the pool's lots, and in its heap
	filed      bool // it is in those, and in senders
	doubted    bool // it is in the pool's list of that name
	untallied  bool // it has changed since it was last refiled

	first [1]*pooledTx // where txs start, since most senders have one
}

func (q *senderQueue) last() *pooledTx { return q.txs[len(q.txs)-1] }

func (q *senderQueue) find(nonce uint64) (int, bool) {
	return slices.BinarySearchFunc(q.txs, nonce, func(t *pooledTx, nonce uint64) int { return cmp.Compare(t.nonce, nonce) })
}

func (t *pooledTx) index() int {
	i, _ := t.queue.find(t.nonce)
	return i
}

// firstFree returns the first nonce from the given one on that is not in the queue.
func (q *senderQueue) firstFree(nonce uint64) uint64 {
	start, _ := q.find(nonce)
	run := q.txs[start:]
	return nonce + uint64(sort.Search(len(run), func(i int) bool { return run[i].nonce != nonce+uint64(i) }))
}

// tally works out worth and spent from index start on.
func (p *Pool) tally(q *senderQueue, start int) {
	for i := start; i < len(q.txs); i++ {
		t := q.txs[i]
		worth, spent := t.price(), t.cost
		if i > 0 {
			before := q.txs[i-1]
			if worth, spent = min(worth, before.worth), saturatingAdd(spent, before.spent); !p.plain(before) {
				worth = min(worth, unsure)
			}
		}
		switch {
		case t.nonce != q.next+uint64(i) || t.waits:
			worth = stranded
		case t.failures > 0 || t.conditional && (i > 0 || !t.trusted):
			worth = min(worth, unsure)
		}
		if worth == stranded && t.worth != stranded {
			t.strandedAt = p.clock
		}
		t.worth, t.spent = worth, spent
	}
}

// trustedShare is the part of the pool in which conditional transactions count by their
// fees. One cheap transaction may doom them all, so that is as much as it can have cost others.
const trustedShare = 8

// trust lets the fee of a conditional transaction count, if there is room for that. It
// has just been ranked, and is not among the pool's members.
func (p *Pool) trust(t *pooledTx, r *Rank) {
	t.trusted = t.conditional && t.nonce == r.Next && !t.waits && (p.trusted.txs == 0 ||
		p.trusted.txs < p.config.MaxTxs/trustedShare && p.trusted.bytes+len(t.tx) <= p.config.MaxBytes/trustedShare)
}

// countTrusted adds t to the trusted ones, or with a sign of -1 takes it out.
func (p *Pool) countTrusted(t *pooledTx, sign int) {
	if t.trusted {
		p.trusted.txs, p.trusted.bytes = p.trusted.txs+sign, p.trusted.bytes+sign*len(t.tx)
	}
}

func (p *Pool) insert(t *pooledTx) {
	q, i := t.queue, t.index()
	q.txs = slices.Insert(q.txs, i, t)
	t.pooled, p.txs[t.id], p.bytes = true, t, p.bytes+uint64(len(t.tx))
	p.countTrusted(t, 1)
	p.journal.count(t, 1)
	p.ties.add(t)
	p.refile(q, i)
	p.doubtDependents(t)
}

func (p *Pool) remove(t *pooledTx) {
	q, i := t.queue, t.index()
	p.forget(t)
	q.txs = slices.Delete(q.txs, i, i+1)
	p.refile(q, i)
}

// forget is the part of remove that leaves the queue to the caller.
func (p *Pool) forget(t *pooledTx) {
	delete(p.txs, t.id)
	t.pooled, t.queue.untallied, p.bytes = false, true, p.bytes-uint64(len(t.tx))
	p.countTrusted(t, -1)
	p.journal.count(t, -1)
	p.ties.remove(t)
	p.doubtDependents(t)
}

// rebase gives q a nonce and funds, and drops what those rule out and what is forgotten.
func (p *Pool) rebase(q *senderQueue, next, funds uint64) {
	q.next, q.funds = next, funds
	var spent uint64
	for _, t := range q.txs {
		if t.pooled && t.nonce >= next {
			spent = saturatingAdd(spent, t.cost)
		}
		if t.pooled && (t.nonce < next || spent > funds) {
			p.forget(t)
		}
	}
	q.txs = slices.DeleteFunc(q.txs, func(t *pooledTx) bool { return !t.pooled })
	p.refile(q, 0)
}

// refile brings the indexes in step with a queue that changed from index start on.
// They hold a queue just while it is not empty.
func (p *Pool) refile(q *senderQueue, start int) {
	p.tally(q, start)
	p.demand.changes++
	switch {
	case len(q.txs) == 0 && q.filed:
		delete(p.senders, q.sender)
		heap.Remove(&p.cheapest, q.place)
		last := len(p.lots) - 1
		p.lots[q.lot], p.lots[last].queue.lot = p.lots[last], q.lot
		p.lots = slices.Delete(p.lots, last, last+1)
	case len(q.txs) == 0:
	case q.filed:
		p.cheapest[q.place] = q.standing()
		heap.Fix(&p.cheapest, q.place)
		p.lots[q.lot].worth = q.txs[0].worth
	default:
		p.senders[q.sender], q.lot = q, len(p.lots)
		heap.Push(&p.cheapest, q)
		p.lots = append(p.lots, lot{queue: q, worth: q.txs[0].worth, key: q.key})
	}
	q.filed, q.untallied = len(q.txs) > 0, false
}

// A standing is a queue's place in the line for eviction. It repeats the facts of the
// queue's last transaction, so that comparing two waits for no memory.
type standing struct {
	queue   *senderQueue
	worth   float64
	arrival uint64
}

func (q *senderQueue) standing() standing { return standing{q, q.last().worth, q.last().arrival} }

// An evictionHeap has on top the queue whose last transaction is worth least, or
// of equals came last.
type evictionHeap []standing

func (h evictionHeap) Len() int { return len(h) }

func (h evictionHeap) Less(i, j int) bool {
	a, b := &h[i], &h[j]
	return a.worth < b.worth || a.worth == b.worth && a.arrival > b.arrival
}

func (h evictionHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].queue.place, h[j].queue.place = i, j
}

func (h *evictionHeap) Push(x any) {
	q := x.(*senderQueue)
	q.place, *h = len(*h), append(*h, q.standing())
}

func (h *evictionHeap) Pop() any {
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return nil
}
