package mazzaroth

import (
	"container/heap"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
)

// maxNonceGap is how far a nonce may be ahead of the first that its sender has free.
// It allows for gossip out of order.
const maxNonceGap = 64

// A mempool holds checked transactions until they are accepted. The engine's state
// lock guards all of it, since nearly every change asks the machine.
type mempool struct {
	config   *Config
	ranker   TxRanker // nil if the machine is none
	maxTxLen uint64

	// members is taken as well to change txs and bytes, so that it is enough for
	// reading those. No other lock is taken while it is held.
	members sync.RWMutex
	txs     map[Hash]*pooledTx
	bytes   uint64

	senders  map[Address]*senderQueue
	cheapest evictionHeap
	lots     []lot // one for each queue

	doubted []*senderQueue // to be ranked again after the next commit
	swept   int            // the index in lots where the sweep goes on

	arrivals uint64
	history  uint64 // a digest of the seed and of what has entered, in its order
}

func newMempool(config *Config, machine StateMachine) *mempool {
	ranker, _ := machine.(TxRanker)
	largestHeader := headerFixedBytes + config.Params.MaxParents*uint64(len(Hash{})) + 2*maxShortField
	return &mempool{
		config: config, ranker: ranker, history: config.MempoolSeed,
		maxTxLen: min(config.Params.MaxBlockBytes-largestHeader-bodyLen(nil)-txOverhead, uint64(config.MaxMempoolBytes)),
		txs:      make(map[Hash]*pooledTx), senders: make(map[Address]*senderQueue),
	}
}

func (p *mempool) has(id Hash) bool {
	p.members.RLock()
	defer p.members.RUnlock()
	return p.txs[id] != nil
}

func (p *mempool) checkLength(tx []byte) error {
	if uint64(len(tx)) > p.maxTxLen {
		return fmt.Errorf("%w: the transaction has %d bytes, the limit is %d", ErrTooLarge, len(tx), p.maxTxLen)
	}
	return nil
}

// A poolRank is a rank, and the nonce that the state expects from its sender.
type poolRank struct {
	TxRank
	next uint64
}

// rank describes a checked transaction, with Space at least its length. Without a
// ranker, each transaction is its own sender and pays nothing.
func (p *mempool) rank(id Hash, tx []byte) (rank poolRank, err error) {
	if p.ranker == nil {
		rank.Sender = Address(id)
	} else if rank.TxRank, err = p.ranker.Rank(tx); err != nil {
		// Not wrapped: it may match ErrTransaction, which would blame the sender.
		return poolRank{}, fmt.Errorf("%w: %s", ErrMisfit, err.Error())
	} else {
		rank.next = p.ranker.NextNonce(rank.Sender)
	}
	if rank.Nonce < rank.next {
		return poolRank{}, spentNonce(rank.Nonce)
	}
	rank.Space = max(rank.Space, uint64(len(tx)))
	if limit := p.config.Params.MaxBlockBytes; rank.Space > limit {
		return poolRank{}, fmt.Errorf("%w: the transaction counts for %d bytes, and a block has %d", ErrTooLarge, rank.Space, limit)
	}
	return rank, nil
}

func spentNonce(nonce uint64) error { return fmt.Errorf("%w: nonce %d is spent", ErrMisfit, nonce) }

// add pools a ranked offer and keeps its bytes, or else displaces nothing. Unless
// the rank is of a state that will last, the sender's other transactions are not
// judged by it.
func (p *mempool) add(o *offer, lasting bool) error {
	if p.txs[o.id] != nil {
		return duplicateTx(o.id)
	}
	q, history := p.senders[o.rank.Sender], mix(p.history^binary.BigEndian.Uint64(o.id[:]))
	if q == nil {
		q = &senderQueue{sender: o.rank.Sender, key: history, next: o.rank.next, funds: o.rank.Funds}
		if p.ranker == nil {
			q.key = p.arrivals
		}
	} else if lasting && (q.next != o.rank.next || q.funds != o.rank.Funds) {
		p.rebase(q, o.rank)
	}
	p.arrivals++
	t := &pooledTx{
		tx: o.tx, id: o.id, queue: q, arrival: p.arrivals,
		nonce: o.rank.Nonce, fee: o.rank.Fee, cost: o.rank.Cost, space: o.rank.Space,
	}
	old, err := q.rival(t)
	if err != nil {
		return err
	}
	if err := p.squeezeIn(t, old); err != nil {
		return err
	}
	if p.history = history; !lasting {
		p.doubt(q)
	}
	return nil
}

// squeezeIn inserts t in place of old, if there is one, and removes what is then in
// excess. If that comes to t itself, it puts all back.
func (p *mempool) squeezeIn(t, old *pooledTx) error {
	var displaced []*pooledTx
	if old != nil {
		p.remove(old)
		displaced = append(displaced, old)
	}
	p.insert(t)
	for victim, reason := p.excess(t.queue); victim != nil; victim, reason = p.excess(t.queue) {
		if p.remove(victim); victim == t {
			for _, d := range slices.Backward(displaced) {
				p.insert(d)
			}
			return reason
		}
		displaced = append(displaced, victim)
	}
	return nil
}

var (
	errOverdraft  = fmt.Errorf("%w: the sender cannot pay for this and its pooled transactions", ErrMisfit)
	errSenderFull = fmt.Errorf("%w: the sender has as many transactions pooled as one may", ErrNoRoom)
	errPoolFull   = fmt.Errorf("%w: it is full of transactions that pay at least as well", ErrNoRoom)
)

// rival returns the transaction that t would replace, if any, or why t's nonce
// cannot be had.
func (q *senderQueue) rival(t *pooledTx) (*pooledTx, error) {
	i, taken := q.find(t.nonce)
	switch free := q.firstFree(q.next); {
	case t.nonce < q.next:
		return nil, spentNonce(t.nonce)
	case !taken && t.nonce-free > maxNonceGap:
		return nil, fmt.Errorf("%w: nonce %d is more than %d ahead of the sender's next, %d", ErrMisfit, t.nonce, maxNonceGap, free)
	case !taken:
		return nil, nil
	case !t.outbids(q.txs[i]):
		return nil, fmt.Errorf("%w: transaction %v has nonce %d, and only a fee a tenth higher replaces it", ErrNoRoom, q.txs[i].id, t.nonce)
	case saturatingAdd(q.last().spent-q.txs[i].cost, t.cost) > q.funds:
		// Or a sender could push others out with fees that it then takes back.
		return nil, errOverdraft
	}
	return q.txs[i], nil
}

// excess returns the next transaction that must go now that q has grown, and why.
// It is always the last of its sender's, and so leaves no gap.
func (p *mempool) excess(q *senderQueue) (*pooledTx, error) {
	switch {
	case q.last().spent > q.funds:
		return q.last(), errOverdraft
	case len(q.txs) > p.config.MaxSenderTxs:
		return q.last(), errSenderFull
	case len(p.txs) > p.config.MaxMempoolTxs || p.bytes > uint64(p.config.MaxMempoolBytes):
		return p.cheapest[0].last(), errPoolFull
	}
	return nil, nil
}

func (p *mempool) insert(t *pooledTx) {
	q := t.queue
	i, _ := q.find(t.nonce)
	q.txs = slices.Insert(q.txs, i, t)
	p.txs[t.id], p.bytes = t, p.bytes+uint64(len(t.tx))
	p.refile(q, i)
}

func (p *mempool) remove(t *pooledTx) {
	q := t.queue
	i, _ := q.find(t.nonce)
	q.txs = slices.Delete(q.txs, i, i+1)
	p.forget(t)
	p.refile(q, i)
}

// forget is the part of remove that leaves the queue to the caller.
func (p *mempool) forget(t *pooledTx) {
	delete(p.txs, t.id)
	p.bytes -= uint64(len(t.tx))
}

// rebase gives q the nonce and funds of a rank, and drops what those rule out.
func (p *mempool) rebase(q *senderQueue, rank poolRank) {
	q.next, q.funds = rank.next, rank.Funds
	var spent uint64
	q.txs = slices.DeleteFunc(q.txs, func(t *pooledTx) bool {
		if t.nonce >= q.next {
			if spent = saturatingAdd(spent, t.cost); spent <= q.funds {
				return false
			}
		}
		p.forget(t)
		return true
	})
	p.refile(q, 0)
}

// refile brings the indexes in step with a queue that changed from index start on.
// They hold a queue just while it is not empty.
func (p *mempool) refile(q *senderQueue, start int) {
	q.tally(start)
	switch filed := p.senders[q.sender] == q; {
	case len(q.txs) == 0 && filed:
		delete(p.senders, q.sender)
		heap.Remove(&p.cheapest, q.place)
		last := len(p.lots) - 1
		p.lots[q.lot], p.lots[last].queue.lot = p.lots[last], q.lot
		p.lots = slices.Delete(p.lots, last, last+1)
	case len(q.txs) == 0:
	case filed:
		heap.Fix(&p.cheapest, q.place)
		p.lots[q.lot].worth = q.txs[0].worth
	default:
		p.senders[q.sender], q.lot = q, len(p.lots)
		heap.Push(&p.cheapest, q)
		p.lots = append(p.lots, lot{queue: q, worth: q.txs[0].worth, key: q.key})
	}
}
