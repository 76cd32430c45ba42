package mempool

import (
	"cmp"
	"math"
	"slices"
	"sort"
)

// A pooledTx is a transaction in the mempool.
//
// Prices are floats, which is safe here: they only steer this node's own choice.
type pooledTx struct {
	tx      []byte
	id      ID
	queue   *senderQueue
	arrival uint64

	nonce, fee, cost, space uint64

	// worth is the lowest price from the sender's due transaction up to this one,
	// since no miner gets this fee without taking those too; or else stranded.
	worth float64
	// spent is the cost of the same transactions.
	spent uint64
	// strikes counts the blocks that ignored it though it seemed to fit.
	strikes int
}

// stranded is the worth of a transaction behind a gap in its sender's nonces.
const stranded = -1

func (t *pooledTx) price() float64 { return float64(t.fee) / float64(t.space) }

// outbids reports whether t pays a tenth more than old, in all and for its space.
func (t *pooledTx) outbids(old *pooledTx) bool {
	least := saturatingAdd(old.fee, 1+(max(old.fee, 1)-1)/10)
	return t.fee > old.fee && t.fee >= least && t.price() >= float64(least)/float64(old.space)
}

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

	lot, place int  // its index in the pool's lots, and in its heap
	doubted    bool // it is in the pool's list of that name
}

func (q *senderQueue) last() *pooledTx { return q.txs[len(q.txs)-1] }

func (q *senderQueue) find(nonce uint64) (int, bool) {
	return slices.BinarySearchFunc(q.txs, nonce, func(t *pooledTx, nonce uint64) int { return cmp.Compare(t.nonce, nonce) })
}

// firstFree returns the first nonce from the given one on that is not in the queue.
func (q *senderQueue) firstFree(nonce uint64) uint64 {
	start, _ := q.find(nonce)
	run := q.txs[start:]
	return nonce + uint64(sort.Search(len(run), func(i int) bool { return run[i].nonce != nonce+uint64(i) }))
}

// tally works out worth and spent from index start on.
func (q *senderQueue) tally(start int) {
	worth, spent := math.Inf(1), uint64(0)
	if start > 0 {
		worth, spent = q.txs[start-1].worth, q.txs[start-1].spent
	}
	for i, t := range q.txs[start:] {
		if t.nonce != q.next+uint64(start+i) {
			worth = stranded
		}
		worth, spent = min(worth, t.price()), saturatingAdd(spent, t.cost)
		t.worth, t.spent = worth, spent
	}
}

// An evictionHeap has on top the queue whose last transaction is worth least, or
// of equals came last. Its queues are not empty.
type evictionHeap []*senderQueue

func (h evictionHeap) Len() int { return len(h) }

func (h evictionHeap) Less(i, j int) bool {
	a, b := h[i].last(), h[j].last()
	return a.worth < b.worth || a.worth == b.worth && a.arrival > b.arrival
}

func (h evictionHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place, h[j].place = i, j
}

func (h *evictionHeap) Push(x any) {
	q := x.(*senderQueue)
	q.place, *h = len(*h), append(*h, q)
}

func (h *evictionHeap) Pop() any {
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return nil
}
