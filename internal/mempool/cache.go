package mempool

import (
	"hash/maphash"
	"sync"
)

// A Cache remembers which transactions have passed a machine's check, and under which
// era's rules. It holds the latest of them: at least its size, and at most twice that. It
// is safe for concurrent use.
type Cache struct {
	size int
	seed maphash.Seed

	mu           sync.RWMutex
	newer, older verdictSet
}

// A verdict has the whole ID, since a false hit would let an invalid block in.
type verdict struct {
	id  ID
	era uint8
}

// MaxCacheSize is the largest size that a Cache can have.
const MaxCacheSize = 1<<indexBits - 1

// NewCache returns an empty cache.
func NewCache(size int) *Cache { return &Cache{size: size, seed: maphash.MakeSeed()} }

// CheckCached gives the answer of check, the machine's check of a body, but spares it the
// transactions that it has passed before. Limits is the part of check that looks at the
// body as a whole.
func CheckCached[H ~ID](c *Cache, era int, ids []H, txs [][]byte, check, limits func(era int, txs [][]byte) error) error {
	verdicts, newTxs := unseen(c, uint8(era), ids, txs)
	if len(newTxs) == len(txs) || limits(era, txs) != nil || len(newTxs) > 0 && check(era, newTxs) != nil {
		// A refusal always comes from the plain check, so that it does not depend on what is cached.
		if err := check(era, txs); err != nil {
			return err
		}
	}
	c.add(verdicts)
	return nil
}

func unseen[H ~ID](c *Cache, era uint8, ids []H, txs [][]byte) (verdicts []verdict, newTxs [][]byte) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for i, id := range ids {
		v := verdict{ID(id), era}
		if hash := c.hash(&v); c.newer.has(&v, hash) || c.older.has(&v, hash) {
			continue
		}
		if verdicts == nil {
			verdicts, newTxs = make([]verdict, 0, len(ids)-i), make([][]byte, 0, len(ids)-i)
		}
		verdicts, newTxs = append(verdicts, v), append(newTxs, txs[i])
	}
	return verdicts, newTxs
}

func (c *Cache) has(v *verdict) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	hash := c.hash(v)
	return c.newer.has(v, hash) || c.older.has(v, hash)
}

// hash is seeded, since senders can search for IDs that begin alike.
func (c *Cache) hash(v *verdict) uint64 { return maphash.Bytes(c.seed, v.id[:]) }

func (c *Cache) add(verdicts []verdict) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range verdicts {
		if len(c.newer.verdicts) >= c.size {
			clear(c.older.slots)
			c.newer, c.older = verdictSet{c.older.verdicts[:0], c.older.slots}, c.newer
		}
		set := &c.newer
		if 2*len(set.verdicts) >= len(set.slots) {
			set.slots = make([]uint32, max(4*len(set.slots), 64))
			for j := range set.verdicts {
				set.link(j, c.hash(&set.verdicts[j]))
			}
		}
		if v, hash := &verdicts[i], c.hash(&verdicts[i]); !set.has(v, hash) {
			set.verdicts = append(set.verdicts, *v)
			set.link(len(set.verdicts)-1, hash)
		}
	}
}

// A verdictSet is a hash table that only grows. Its slots are small enough to stay in the
// processor's cache, so a new transaction costs a fraction of what it would in a map.
type verdictSet struct {
	verdicts []verdict
	// slots are a power of two, and at most half are used. Each is 0, or some bits of a
	// verdict's hash above its index plus 1.
	slots []uint32
}

const indexBits = 22

func tagOf(hash uint64) uint32 { return uint32(hash>>32) &^ MaxCacheSize }

func (s *verdictSet) has(v *verdict, hash uint64) bool {
	if len(s.slots) == 0 {
		return false
	}
	for at, mask := hash, uint64(len(s.slots)-1); s.slots[at&mask] != 0; at++ {
		if index := s.slots[at&mask] ^ tagOf(hash); index <= MaxCacheSize && s.verdicts[index-1] == *v {
			return true
		}
	}
	return false
}

func (s *verdictSet) link(index int, hash uint64) {
	at, mask := hash, uint64(len(s.slots)-1)
	for s.slots[at&mask] != 0 {
		at++
	}
	s.slots[at&mask] = tagOf(hash) | uint32(index+1)
}
