// Package mempool holds checked transactions until they are accepted, and chooses
// among them for blocks. It sees the state only through a [Ranker], and the order only
// as it is told. docs/mempool.md has the rules.
package mempool

import "sync"

// ID and Address can be assigned to and from the public Hash and Address.
type (
	ID      = [32]byte
	Address = [32]byte
)

// A Rank is the public TxRank, and the nonce that the state expects from its sender.
type Rank struct {
	Sender                         Address
	Nonce, Fee, Cost, Funds, Space uint64
	Next                           uint64
}

// A Ranker describes a checked transaction against the present state.
type Ranker func(tx []byte) (Rank, error)

// Config sets up a [Pool].
type Config struct {
	// Ranker is nil for a machine that gives no ranks.
	Ranker                         Ranker
	MaxTxs, MaxBytes, MaxSenderTxs int
	// BlockBytes is the space in a block, and MaxTxBytes the longest transaction.
	BlockBytes, MaxTxBytes uint64
	Seed                   uint64
}

// A Pool is a mempool. Has, Size and CheckLength are safe for concurrent use. All else
// needs the lock that guards the machine, since nearly every change asks that.
type Pool struct {
	config Config

	// members is taken as well to change txs and bytes, so that it is enough for
	// reading those. No other lock is taken while it is held.
	members sync.RWMutex
	txs     map[ID]*pooledTx
	bytes   uint64

	senders  map[Address]*senderQueue
	cheapest evictionHeap
	lots     []lot // one for each queue

	doubted []*senderQueue // to be ranked again after the next commit
	swept   int            // the index in lots where the sweep goes on

	arrivals uint64
	history  uint64 // a digest of the seed and of what has entered, in its order
}

// New returns an empty pool.
func New(config Config) *Pool {
	return &Pool{config: config, history: config.Seed, txs: make(map[ID]*pooledTx), senders: make(map[Address]*senderQueue)}
}

// Has reports whether a transaction is pooled.
func (p *Pool) Has(id ID) bool {
	p.members.RLock()
	defer p.members.RUnlock()
	return p.txs[id] != nil
}

// Size returns how many transactions are pooled, and their total length.
func (p *Pool) Size() (txs, bytes int) {
	p.members.RLock()
	defer p.members.RUnlock()
	return len(p.txs), int(p.bytes)
}

// FirstFree returns the first nonce, from the given one on, that the sender has not pooled.
func (p *Pool) FirstFree(sender Address, nonce uint64) uint64 {
	if q := p.senders[sender]; q != nil {
		return q.firstFree(nonce)
	}
	return nonce
}

// What [Pool.After] returns at a time, unless one transaction is longer.
const (
	maxPageTxs   = 256
	maxPageBytes = 64 << 10
)

// A Cursor is a place in the pool. The zero Cursor is its start.
type Cursor struct{ queue, index int }

// After returns a few transactions from a place on, and moves that past them, or
// from the end to the start. The bytes are the pool's, which never changes them.
func (p *Pool) After(at *Cursor) (txs [][]byte) {
	for size := 0; at.queue < len(p.lots); at.queue, at.index = at.queue+1, 0 {
		for queue := p.lots[at.queue].queue.txs; at.index < len(queue); at.index++ {
			tx := queue[at.index].tx
			if size += len(tx); len(txs) == maxPageTxs || len(txs) > 0 && size > maxPageBytes {
				return txs
			}
			txs = append(txs, tx)
		}
	}
	*at = Cursor{}
	return txs
}
