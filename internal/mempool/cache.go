package mempool

import "sync"

// A Cache remembers which transactions have passed a machine's check, and under which
// era's rules. It holds the latest of them: at least its size, and at most twice that. It
// keeps whole IDs, since a false hit would let an invalid block in. It is safe for
// concurrent use.
type Cache struct {
	size int

	mu           sync.RWMutex
	newer, older map[ID]uint8
}

// NewCache returns an empty cache.
func NewCache(size int) *Cache {
	return &Cache{size: size, newer: make(map[ID]uint8), older: make(map[ID]uint8)}
}

// CheckCached gives the answer of check, the machine's check of a body, but spares it the
// transactions that it has passed before. Limits is the part of check that looks at the
// body as a whole.
func CheckCached[H ~ID](c *Cache, era int, ids []H, txs [][]byte, check, limits func(era int, txs [][]byte) error) error {
	newIDs, newTxs := unseen(c, uint8(era), ids, txs)
	if len(newTxs) == len(txs) || limits(era, txs) != nil || len(newTxs) > 0 && check(era, newTxs) != nil {
		// A refusal always comes from the plain check, so that it does not depend on what is cached.
		if err := check(era, txs); err != nil {
			return err
		}
	}
	c.add(uint8(era), newIDs)
	return nil
}

func unseen[H ~ID](c *Cache, era uint8, ids []H, txs [][]byte) (newIDs []ID, newTxs [][]byte) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for i, id := range ids {
		passed, ok := c.newer[ID(id)]
		if !ok {
			passed, ok = c.older[ID(id)]
		}
		if ok && passed == era {
			continue
		}
		if newIDs == nil {
			newIDs, newTxs = make([]ID, 0, len(ids)-i), make([][]byte, 0, len(ids)-i)
		}
		newIDs, newTxs = append(newIDs, ID(id)), append(newTxs, txs[i])
	}
	return newIDs, newTxs
}

func (c *Cache) add(era uint8, ids []ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, id := range ids {
		if len(c.newer) >= c.size {
			clear(c.older)
			c.newer, c.older = c.older, c.newer
		}
		c.newer[id] = era
	}
}
