package mempool

import (
	"container/heap"
	"math"
	"slices"
)

// txOverhead is what a block spends on the length of each transaction.
const txOverhead = 4

// maxMisses is how many transactions may prove stranded, or too large for what is
// left of a block, before it counts as full.
const maxMisses = 64

// A lot is a sender's entry in the draw for a block. Lots lie side by side, so that
// a draw need not touch the queues that lose.
type lot struct {
	queue *senderQueue
	worth float64 // of its first transaction
	key   uint64
}

// mix is the finalizer of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// luck returns 1/u, for a u in (0, 1] that the seed and the key decide. Taking the
// highest products of price and luck gives each transaction a chance in proportion
// to its price. Luck goes by sender, so that a block takes long runs from few
// senders: parallel blocks that each took a little from all would take the same.
func (l *lot) luck(seed uint64) float64 { return (1 << 53) / float64(int64(mix(seed^l.key)>>11)+1) }

// What does not pay bids far below all that does, in an order that luck still decides.
// What is stranded comes last, and bids only because what it lacks may be merged or given.
const (
	freeBid     = 0x1p-200
	unsureBid   = 0x1p-300
	strandedBid = 0x1p-400
)

func (p *Pool) bidFor(l *lot, worth float64, seed uint64) float64 {
	if !p.config.Ranked {
		return -float64(l.key)
	}
	switch worth {
	case stranded:
		worth = strandedBid
	case unsure:
		worth = unsureBid
	case 0:
		worth = freeBid
	}
	return worth * l.luck(seed)
}

// A bid is a sender's claim on the next place in a block.
type bid struct {
	value float64
	lot   int32
	index int32 // in the queue
}

// A bidHeap has the highest bid on top.
type bidHeap []bid

func (h bidHeap) Len() int           { return len(h) }
func (h bidHeap) Less(i, j int) bool { return h[i].value > h[j].value }
func (h bidHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *bidHeap) Push(x any)        { *h = append(*h, x.(bid)) }
func (h *bidHeap) Pop() any          { *h = (*h)[:len(*h)-1]; return nil }

// openings adds the opening bids from least up to, but without, limit.
func (p *Pool) openings(bids bidHeap, seed uint64, least, limit float64) bidHeap {
	for i := range p.lots {
		if value := p.bidFor(&p.lots[i], p.lots[i].worth, seed); least <= value && value < limit {
			bids = append(bids, bid{value: value, lot: int32(i)})
		}
	}
	heap.Init(&bids)
	return bids
}

// likelyCutoff estimates, from a sample, a bid below which none will get into the
// given room.
func (p *Pool) likelyCutoff(seed, room uint64) float64 {
	const stride = 128
	places := room / (p.bytes / uint64(len(p.txs)))
	above := 2*places/stride + 8
	if above >= uint64(len(p.lots)/stride) {
		return math.Inf(-1)
	}
	sample := make([]float64, len(p.lots)/stride)
	for i := range sample {
		sample[i] = p.bidFor(&p.lots[i*stride], p.lots[i*stride].worth, seed)
	}
	slices.Sort(sample)
	return sample[len(sample)-int(above)]
}

// draw takes transactions by their bids until the block is full. Bids below the
// cutoff are sorted only if it comes to them, which changes nothing but the speed.
func (f *filling) draw(seed uint64, cutoff float64) {
	p := f.pool
	bids := p.openings(nil, seed, cutoff, math.Inf(1))
	// A transaction can be woken, and reached by its sender's own bid too.
	passed, tied := make(map[*pooledTx]bool), len(p.ties.seats)+len(p.ties.creators) > 0
	for f.misses < maxMisses {
		for _, t := range f.woken {
			heap.Push(&bids, f.bid(t.queue, t.index(), seed))
		}
		f.woken = f.woken[:0]
		if !math.IsInf(cutoff, -1) && (len(bids) == 0 || bids[0].value < cutoff) {
			bids, cutoff = p.openings(bids, seed, math.Inf(-1), cutoff), math.Inf(-1)
		}
		if len(bids) == 0 {
			return
		}
		top := bids[0]
		q := p.lots[top.lot].queue
		t := q.txs[top.index]
		if passed[t] {
			heap.Pop(&bids)
			continue
		}
		if f.wary { // An opening bid knows nothing of earlier draws.
			if lower := f.bid(q, int(top.index), seed); lower.value < top.value {
				bids[0] = lower
				heap.Fix(&bids, 0)
				continue
			}
		}
		goOn := f.take(t)
		if goOn && tied {
			passed[t] = true
		}
		switch {
		case goOn && int(top.index)+1 < len(q.txs):
			bids[0] = f.bid(q, int(top.index)+1, seed)
			heap.Fix(&bids, 0)
		case !goOn && 0 < top.value && top.value < unsureBid: // All that still bid are stranded too.
			f.misses++
			fallthrough
		default:
			heap.Pop(&bids)
		}
	}
}

// bid returns the bid of a transaction that the block has cleared the way for.
func (f *filling) bid(q *senderQueue, index int, seed uint64) bid {
	t := q.txs[index]
	worth := t.price()
	if t.failures > 0 || f.wary && (t.worth < 0 || t.conditional && !f.proven[t]) {
		worth = unsure
	}
	return bid{value: f.pool.bidFor(&f.pool.lots[q.lot], worth, seed), lot: int32(q.lot), index: int32(index)}
}
