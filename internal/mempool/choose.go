package mempool

import (
	"container/heap"
	"crypto/sha256"
	"iter"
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

// bidFor puts what is free after all that pays, in an order that luck still decides.
// What is stranded comes last, and bids only because what it lacks may be merged or given.
func bidFor(worth, luck float64) float64 {
	switch worth {
	case stranded:
		return 0x1p-400 * luck
	case 0:
		return 0x1p-200 * luck
	}
	return worth * luck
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

// A filling is one draw of a body.
type filling struct {
	pool         *Pool
	txs          [][]byte
	bytes, space uint64 // what is left
	misses       int
	carried      map[*pooledTx]bool // by the merge set, or given
	runs         map[Address]*senderRun
}

// A senderRun is a sender's nonce and funds after what the block has from it so far.
type senderRun struct{ next, funds uint64 }

func (p *Pool) newFilling(room uint64) *filling {
	return &filling{
		pool: p, bytes: room, space: p.config.BlockBytes,
		carried: make(map[*pooledTx]bool), runs: make(map[Address]*senderRun),
	}
}

// A Request asks for a block's body. The machine is in the state after its merge set.
type Request struct {
	// Merged yields the IDs of the transactions that the merge set carries.
	Merged iter.Seq[ID]
	// Given come first, and Room is how many bytes are left after them.
	Given [][]byte
	Room  uint64
	// Seed decides the draw.
	Seed uint64
	// Check is the machine's, for a body as a whole.
	Check func(txs [][]byte) error
}

// A Draft is a block's body in the making.
type Draft struct {
	pool    *Pool
	request Request
}

// NewDraft starts a body. The pool must not change while the draft is in use.
func (p *Pool) NewDraft(r Request) *Draft { return &Draft{pool: p, request: r} }

// Stands reports whether the last choice will do, given what its execution accepted.
// Ranks are trusted, so it does.
func (*Draft) Stands([]bool) bool { return true }

// Choose returns the given transactions, and after them pooled ones.
func (d *Draft) Choose() [][]byte {
	p, r := d.pool, &d.request
	if len(p.txs) == 0 {
		return r.Given
	}
	f := p.newFilling(r.Room)
	for id := range r.Merged {
		f.leaveOut(id)
	}
	measured := f.follow(r.Given) && p.config.Ranker != nil
	f.draw(r.Seed, p.likelyCutoff(r.Seed, r.Room))
	// Only the machine's check can tell what room unranked transactions have left.
	for !measured && len(f.txs) > len(r.Given) && r.Check(f.txs) != nil {
		f.txs = f.txs[:(len(r.Given)+len(f.txs))/2]
	}
	return f.txs
}

func (f *filling) leaveOut(id ID) {
	if t := f.pool.txs[id]; t != nil {
		f.carried[t] = true
	}
}

// follow starts with the given transactions, and reports whether all had a rank.
func (f *filling) follow(given [][]byte) bool {
	measured := true
	f.txs = append(f.txs, given...)
	for _, tx := range given {
		id := sha256.Sum256(tx)
		f.leaveOut(id)
		rank, err := f.pool.rank(id, tx)
		if err != nil {
			measured = false
			continue
		}
		f.space -= min(f.space, rank.Space)
		if run := f.runOf(rank); rank.Nonce == run.next && rank.Cost <= run.funds {
			run.next, run.funds = run.next+1, run.funds-rank.Cost
		}
	}
	return measured
}

func (f *filling) runOf(rank Rank) *senderRun {
	run := f.runs[rank.Sender]
	if run == nil {
		run = &senderRun{next: rank.Next, funds: rank.Funds}
		f.runs[rank.Sender] = run
	}
	return run
}

// opening returns a lot's bid for its first transaction.
func (p *Pool) opening(l *lot, seed uint64) float64 {
	if p.config.Ranker == nil {
		return -float64(l.key)
	}
	return bidFor(l.worth, l.luck(seed))
}

// openings adds the opening bids from least up to, but without, limit.
func (p *Pool) openings(bids bidHeap, seed uint64, least, limit float64) bidHeap {
	for i := range p.lots {
		if value := p.opening(&p.lots[i], seed); least <= value && value < limit {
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
		sample[i] = p.opening(&p.lots[i*stride], seed)
	}
	slices.Sort(sample)
	return sample[len(sample)-int(above)]
}

// draw takes transactions by their bids until the block is full. Bids below the
// cutoff are sorted only if it comes to them, which changes nothing but the speed.
func (f *filling) draw(seed uint64, cutoff float64) {
	bids := f.pool.openings(nil, seed, cutoff, math.Inf(1))
	for f.misses < maxMisses {
		if !math.IsInf(cutoff, -1) && (len(bids) == 0 || bids[0].value < cutoff) {
			bids, cutoff = f.pool.openings(bids, seed, math.Inf(-1), cutoff), math.Inf(-1)
		}
		if len(bids) == 0 {
			return
		}
		top := &bids[0]
		l := &f.pool.lots[top.lot]
		if !f.take(l.queue.txs[top.index]) || int(top.index)+1 == len(l.queue.txs) {
			heap.Pop(&bids)
			continue
		}
		top.index++
		top.value = bidFor(l.queue.txs[top.index].price(), l.luck(seed))
		heap.Fix(&bids, 0)
	}
}

// take adds t if it is due and fits, and reports whether its sender's next one may.
func (f *filling) take(t *pooledTx) bool {
	if f.carried[t] {
		return true
	}
	run := f.runs[t.queue.sender]
	if run == nil {
		rank, err := f.pool.rank(t.id, t.tx)
		if err != nil || rank.Next != t.queue.next {
			f.pool.doubt(t.queue)
		}
		if err != nil {
			return true
		}
		run = f.runOf(rank)
	}
	bytes := uint64(len(t.tx)) + txOverhead
	switch {
	case t.nonce < run.next:
		return true
	case t.nonce > run.next || t.cost > run.funds:
		if t.queue.txs[0].worth == stranded { // All that still bid are too.
			f.misses++
		}
		return false
	case bytes > f.bytes || t.space > f.space:
		f.misses++
		return false
	}
	f.txs, f.bytes, f.space = append(f.txs, t.tx), f.bytes-bytes, f.space-t.space
	run.next, run.funds = run.next+1, run.funds-t.cost
	return true
}
