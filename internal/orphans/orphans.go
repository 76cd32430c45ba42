// Package orphans holds, in bounded memory, what an engine knows of blocks that are
// not in its DAG: those that wait for a parent, and those that it refused for good.
package orphans

import (
	"container/list"
	"slices"
)

// A Pool holds blocks until their parents come. When it is full, the oldest gives way.
// H names a block, and B is the block itself.
type Pool[H, B comparable] struct {
	maxCount int
	maxBytes uint64
	bytes    uint64
	byAge    list.List // of *orphan
	held     map[H]*list.Element
	children map[H][]B // the orphans that wait for a block, oldest first
}

type orphan[H, B comparable] struct {
	hash    H
	block   B
	bytes   uint64
	missing []H
}

// NewPool returns an empty pool with the given bounds.
func NewPool[H, B comparable](maxCount, maxBytes int) *Pool[H, B] {
	return &Pool[H, B]{maxCount: maxCount, maxBytes: uint64(maxBytes), held: make(map[H]*list.Element), children: make(map[H][]B)}
}

// Size returns how many blocks are held, and their total length.
func (p *Pool[H, B]) Size() (count int, bytes uint64) { return len(p.held), p.bytes }

// Get returns a block that is held, or the zero B.
func (p *Pool[H, B]) Get(hash H) (block B) {
	if el := p.held[hash]; el != nil {
		return el.Value.(*orphan[H, B]).block
	}
	return block
}

// Add holds a block of the given length, unless it is held already.
func (p *Pool[H, B]) Add(hash H, block B, bytes uint64, missing []H) {
	if p.held[hash] != nil || bytes > p.maxBytes {
		return
	}
	p.held[hash] = p.byAge.PushBack(&orphan[H, B]{hash, block, bytes, slices.Clone(missing)})
	p.bytes += bytes
	for _, parent := range missing {
		p.children[parent] = append(p.children[parent], block)
	}
	for len(p.held) > p.maxCount || p.bytes > p.maxBytes {
		p.Remove(p.byAge.Front().Value.(*orphan[H, B]).hash)
	}
}

// Remove lets go of a block, if it is held.
func (p *Pool[H, B]) Remove(hash H) {
	el := p.held[hash]
	if el == nil {
		return
	}
	o := p.byAge.Remove(el).(*orphan[H, B])
	delete(p.held, hash)
	p.bytes -= o.bytes
	for _, parent := range o.missing {
		rest := slices.DeleteFunc(p.children[parent], func(child B) bool { return child == o.block })
		if p.children[parent] = rest; len(rest) == 0 {
			delete(p.children, parent)
		}
	}
}

// RemoveFunc lets go of the blocks that drop picks.
func (p *Pool[H, B]) RemoveFunc(drop func(B) bool) {
	for hash, el := range p.held {
		if drop(el.Value.(*orphan[H, B]).block) {
			p.Remove(hash)
		}
	}
}

// Awaited reports whether any orphan waits for the block.
func (p *Pool[H, B]) Awaited(parent H) bool { return len(p.children[parent]) > 0 }

// Release returns the orphans that waited for a block whose fate is now settled.
// They stay in the pool.
func (p *Pool[H, B]) Release(parent H) []B {
	children := p.children[parent]
	delete(p.children, parent)
	return children
}

// Missing returns the blocks that orphans wait for and that are not held, in any order.
func (p *Pool[H, B]) Missing() (wanted []H) {
	for hash := range p.children {
		if p.held[hash] == nil {
			wanted = append(wanted, hash)
		}
	}
	return wanted
}
