// Package mempool holds checked transactions until they are accepted, and chooses
// among them for blocks. It sees the state only through a [Ranker], and the order only
// as it is told. docs/mempool.md has the rules.
package mempool

import "sync"

type (
	// ID names a transaction or a coin. It can be assigned to and from the public Hash.
	ID = [32]byte
	// Address can be assigned to and from the public type of that name.
	Address = [32]byte
)

// A Signer is an account's part in a transaction, and what the state holds for it.
type Signer struct {
	Address     Address
	Nonce, Cost uint64
	Next, Funds uint64
}

// A Rank is all that the machine says of a transaction. The public TxRank and
// TxRelations describe the fields.
type Rank struct {
	Signer      // the sender
	Fee, Space  uint64
	FeeShift    uint8
	Conditional bool
	Ties        *Ties // nil if there are none
}

// Ties bind a transaction to those of other senders.
type Ties struct {
	Cosigners               []Signer
	Spends, Creates, Awaits []ID
}

// A Ranker describes, against the present state, a transaction that passed an era's check.
type Ranker func(era int, id ID, tx []byte) (Rank, error)

// A Checker is the machine's check of a block's body under an era's rules.
type Checker func(era int, ids []ID, txs [][]byte) error

// An Era is the limits that hold between two upgrades.
type Era struct {
	// Space is what a block's transactions may count for, and Room how many bytes
	// they have beside the largest header.
	Space, Room uint64
}

// Config sets up a [Pool].
type Config struct {
	Rank  Ranker
	Check Checker
	// Ranked tells whether the machine states senders, fees and space, and Related
	// whether it states what else a transaction depends on.
	Ranked, Related bool

	Eras                           []Era
	MaxTxs, MaxBytes, MaxSenderTxs int
	// MinPrice is the least fee for 1,000 bytes.
	MinPrice uint64
	// Expiry is how many blocks a stranded transaction stays.
	Expiry uint64
	Seed   uint64
}

// A Pool is a mempool. Its methods need the lock that guards the machine, since nearly
// every change asks that, unless they say that they are safe for concurrent use.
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
	ties     tieIndex
	trusted  struct{ txs, bytes int } // the conditional transactions whose fees count

	doubted   []*senderQueue // to be ranked again after the next commit
	changes   uint64         // of the order, so far
	strangers int            // the transactions that this one has accepted, and that were not pooled
	swept     int            // the index in lots where the sweep goes on
	expired   int            // and where the search for old ones does

	era   int    // that of the next block
	stale bool   // some transactions may have been checked in an earlier one
	clock uint64 // counts the blocks by which the order has grown

	arrivals uint64
	history  uint64 // a digest of the seed and of what has entered, in its order

	demand  demand
	journal journal
}

// New returns an empty pool.
func New(config Config) *Pool {
	return &Pool{
		config: config, history: config.Seed, ties: newTieIndex(), journal: journal{left: NewCache(min(max(config.MaxTxs, 1<<16), MaxCacheSize))},
		txs: make(map[ID]*pooledTx), senders: make(map[Address]*senderQueue),
	}
}

// Has reports whether a transaction is pooled. It is safe for concurrent use.
func (p *Pool) Has(id ID) bool {
	p.members.RLock()
	defer p.members.RUnlock()
	return p.txs[id] != nil
}

// Size returns how many transactions are pooled, and their total length. It is safe
// for concurrent use.
func (p *Pool) Size() (txs, bytes int) {
	p.members.RLock()
	defer p.members.RUnlock()
	return len(p.txs), int(p.bytes)
}

// What [Pool.After] returns at a time, unless one transaction is longer, and how many
// it looks at.
const (
	maxRepeatedTxs   = 256
	maxRepeatedBytes = 64 << 10
	maxVisitedTxs    = 16 * maxRepeatedTxs
)

// A Cursor is a place in the pool. The zero Cursor is its start.
type Cursor struct{ queue, index int }

// After returns a few transactions that are worth sending to peers again, from a place
// on, and moves that past them, or from the end to the start. The bytes are the pool's,
// which never changes them.
func (p *Pool) After(at *Cursor) (txs [][]byte) {
	for size, visited := 0, 0; at.queue < len(p.lots); at.queue, at.index = at.queue+1, 0 {
		for queue := p.lots[at.queue].queue.txs; at.index < len(queue); at.index++ {
			t := queue[at.index]
			if visited++; visited > maxVisitedTxs {
				return txs
			}
			if !p.worthRepeating(t) {
				continue
			}
			if size += len(t.tx); len(txs) == maxRepeatedTxs || len(txs) > 0 && size > maxRepeatedBytes {
				return txs
			}
			txs = append(txs, t.tx)
		}
	}
	*at = Cursor{}
	return txs
}

// worthRepeating leaves out what is stuck or old. Otherwise peers would hand it back to
// each other as it expires, for ever.
func (p *Pool) worthRepeating(t *pooledTx) bool {
	return t.worth != stranded && t.failures == 0 && t.era >= p.era && (t.own || p.clock-t.born < p.lifetime()/4)
}
