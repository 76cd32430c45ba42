package mempool

import (
	"cmp"
	"container/heap"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// maxNonceGap is how far a nonce may be ahead of the first that its sender has free.
// It allows for gossip out of order.
const maxNonceGap = 64

// An Offer is a transaction on its way into the pool.
type Offer struct {
	Tx   []byte
	ID   ID
	Rank Rank
	Err  error // why it is refused
}

// Unrefused returns the offers that nothing has refused yet.
func Unrefused(offers []*Offer) []*Offer {
	return slices.DeleteFunc(slices.Clone(offers), func(o *Offer) bool { return o.Err != nil })
}

// Duplicate is the answer to a transaction that is pooled or accepted already.
func Duplicate(id ID) error { return fmt.Errorf("transaction %x: %w", id, errs.Duplicate) }

// Admit ranks and pools those of some checked offers that are not refused yet, and
// keeps their bytes. Lasting tells whether the machine holds the best block's state.
func (p *Pool) Admit(offers []*Offer, lasting bool) {
	for _, o := range offers {
		if o.Err == nil {
			o.Rank, o.Err = p.rank(o.ID, o.Tx)
		}
	}
	// By nonce, so that their order in the call makes no gaps.
	offers = Unrefused(offers)
	slices.SortStableFunc(offers, func(a, b *Offer) int { return cmp.Compare(a.Rank.Nonce, b.Rank.Nonce) })

	p.members.Lock()
	defer p.members.Unlock()
	for _, o := range offers {
		o.Err = p.add(o, lasting)
	}
}

// CheckLength refuses a transaction that no block, or not even the empty pool, has room for.
func (p *Pool) CheckLength(tx []byte) error {
	if uint64(len(tx)) > p.config.MaxTxBytes {
		return fmt.Errorf("%w: the transaction has %d bytes, the limit is %d", errs.TooLarge, len(tx), p.config.MaxTxBytes)
	}
	return nil
}

// rank describes a checked transaction, with Space at least its length. Without a
// ranker, each transaction is its own sender and pays nothing.
func (p *Pool) rank(id ID, tx []byte) (rank Rank, err error) {
	if p.config.Ranker == nil {
		rank.Sender = id
	} else if rank, err = p.config.Ranker(tx); err != nil {
		// Not wrapped: it may match ErrTransaction, which would blame the sender.
		return Rank{}, fmt.Errorf("%w: %s", errs.Misfit, err.Error())
	}
	if rank.Nonce < rank.Next {
		return Rank{}, spentNonce(rank.Nonce)
	}
	rank.Space = max(rank.Space, uint64(len(tx)))
	if limit := p.config.BlockBytes; rank.Space > limit {
		return Rank{}, fmt.Errorf("%w: the transaction counts for %d bytes, and a block has %d", errs.TooLarge, rank.Space, limit)
	}
	return rank, nil
}

func spentNonce(nonce uint64) error { return fmt.Errorf("%w: nonce %d is spent", errs.Misfit, nonce) }

// add pools a ranked offer and keeps its bytes, or else displaces nothing. Unless
// the rank is of a state that will last, the sender's other transactions are not
// judged by it.
func (p *Pool) add(o *Offer, lasting bool) error {
	if p.txs[o.ID] != nil {
		return Duplicate(o.ID)
	}
	q, history := p.senders[o.Rank.Sender], mix(p.history^binary.BigEndian.Uint64(o.ID[:]))
	if q == nil {
		q = &senderQueue{sender: o.Rank.Sender, key: history, next: o.Rank.Next, funds: o.Rank.Funds}
		if p.config.Ranker == nil {
			q.key = p.arrivals
		}
	} else if lasting && (q.next != o.Rank.Next || q.funds != o.Rank.Funds) {
		p.rebase(q, o.Rank)
	}
	p.arrivals++
	t := &pooledTx{
		tx: o.Tx, id: o.ID, queue: q, arrival: p.arrivals,
		nonce: o.Rank.Nonce, fee: o.Rank.Fee, cost: o.Rank.Cost, space: o.Rank.Space,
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
func (p *Pool) squeezeIn(t, old *pooledTx) error {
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
	errOverdraft  = fmt.Errorf("%w: the sender cannot pay for this and its pooled transactions", errs.Misfit)
	errSenderFull = fmt.Errorf("%w: the sender has as many transactions pooled as one may", errs.NoRoom)
	errPoolFull   = fmt.Errorf("%w: it is full of transactions that pay at least as well", errs.NoRoom)
)

// rival returns the transaction that t would replace, if any, or why t's nonce
// cannot be had.
func (q *senderQueue) rival(t *pooledTx) (*pooledTx, error) {
	i, taken := q.find(t.nonce)
	switch free := q.firstFree(q.next); {
	case t.nonce < q.next:
		return nil, spentNonce(t.nonce)
	case !taken && t.nonce-free > maxNonceGap:
		return nil, fmt.Errorf("%w: nonce %d is more than %d ahead of the sender's next, %d", errs.Misfit, t.nonce, maxNonceGap, free)
	case !taken:
		return nil, nil
	case !t.outbids(q.txs[i]):
		return nil, fmt.Errorf("%w: transaction %x has nonce %d, and only a fee a tenth higher replaces it", errs.NoRoom, q.txs[i].id, t.nonce)
	case saturatingAdd(q.last().spent-q.txs[i].cost, t.cost) > q.funds:
		// Or a sender could push others out with fees that it then takes back.
		return nil, errOverdraft
	}
	return q.txs[i], nil
}

// excess returns the next transaction that must go now that q has grown, and why.
// It is always the last of its sender's, and so leaves no gap.
func (p *Pool) excess(q *senderQueue) (*pooledTx, error) {
	switch {
	case q.last().spent > q.funds:
		return q.last(), errOverdraft
	case len(q.txs) > p.config.MaxSenderTxs:
		return q.last(), errSenderFull
	case len(p.txs) > p.config.MaxTxs || p.bytes > uint64(p.config.MaxBytes):
		return p.cheapest[0].last(), errPoolFull
	}
	return nil, nil
}

func (p *Pool) insert(t *pooledTx) {
	q := t.queue
	i, _ := q.find(t.nonce)
	q.txs = slices.Insert(q.txs, i, t)
	p.txs[t.id], p.bytes = t, p.bytes+uint64(len(t.tx))
	p.refile(q, i)
}

func (p *Pool) remove(t *pooledTx) {
	q := t.queue
	i, _ := q.find(t.nonce)
	q.txs = slices.Delete(q.txs, i, i+1)
	p.forget(t)
	p.refile(q, i)
}

// forget is the part of remove that leaves the queue to the caller.
func (p *Pool) forget(t *pooledTx) {
	delete(p.txs, t.id)
	p.bytes -= uint64(len(t.tx))
}

// rebase gives q the nonce and funds of a rank, and drops what those rule out.
func (p *Pool) rebase(q *senderQueue, rank Rank) {
	q.next, q.funds = rank.Next, rank.Funds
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
func (p *Pool) refile(q *senderQueue, start int) {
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
