package mazzaroth

import (
	"container/list"
	"maps"
	"slices"
)

// An orphanPool holds blocks that passed every check that needs no parents.
// When it is full, the oldest gives way.
type orphanPool struct {
	maxCount int
	maxBytes uint64
	bytes    uint64
	byAge    list.List // of *entry
	held     map[Hash]*list.Element
	children map[Hash][]*entry // the orphans that name a block as parent, oldest first
}

func newOrphanPool(maxCount, maxBytes int) *orphanPool {
	return &orphanPool{
		maxCount: maxCount, maxBytes: uint64(maxBytes),
		held: make(map[Hash]*list.Element), children: make(map[Hash][]*entry),
	}
}

func (n *entry) encodedLen() uint64 { return uint64(n.header.encodedLen()) + bodyLen(n.body.txs) }

func (p *orphanPool) get(hash Hash) *entry {
	if el := p.held[hash]; el != nil {
		return el.Value.(*entry)
	}
	return nil
}

// add holds n, if it is not held yet, until the missing parents come.
func (p *orphanPool) add(n *entry, missing []Hash) {
	if p.held[n.hash] != nil || n.encodedLen() > p.maxBytes {
		return
	}
	p.held[n.hash] = p.byAge.PushBack(n)
	p.bytes += n.encodedLen()
	for _, parent := range missing {
		p.children[parent] = append(p.children[parent], n)
	}
	for len(p.held) > p.maxCount || p.bytes > p.maxBytes {
		p.remove(p.byAge.Front().Value.(*entry))
	}
}

func (p *orphanPool) remove(n *entry) {
	el := p.held[n.hash]
	if el == nil {
		return
	}
	delete(p.held, n.hash)
	p.bytes -= p.byAge.Remove(el).(*entry).encodedLen()
	for _, parent := range n.header.Parents {
		rest := slices.DeleteFunc(p.children[parent], func(child *entry) bool { return child.hash == n.hash })
		if p.children[parent] = rest; len(rest) == 0 {
			delete(p.children, parent)
		}
	}
}

// release returns the orphans that waited for a block whose fate is now settled.
// They stay in the pool.
func (p *orphanPool) release(parent Hash) []*entry {
	children := p.children[parent]
	delete(p.children, parent)
	return children
}

// missing returns the blocks that orphans wait for, and that are not orphans.
func (p *orphanPool) missing() []Hash {
	wanted := slices.SortedFunc(maps.Keys(p.children), Hash.Compare)
	return slices.DeleteFunc(wanted, func(hash Hash) bool { return p.held[hash] != nil })
}

func (p *orphanPool) removeFunc(drop func(*entry) bool) {
	for _, el := range p.held {
		if n := el.Value.(*entry); drop(n) {
			p.remove(n)
		}
	}
}

// verdicts remembers why the latest blocks were refused for good, so that they are
// not checked again and their descendants do not wait for them.
type verdicts struct {
	reasons map[Hash]error
	ring    []Hash
	next    int
}

const maxVerdicts = 4096

func (v *verdicts) add(block Hash, reason error) {
	if v.reasons[block] != nil {
		return
	}
	if v.reasons == nil {
		v.reasons = make(map[Hash]error)
	}
	if len(v.ring) < maxVerdicts {
		v.ring = append(v.ring, block)
	} else {
		delete(v.reasons, v.ring[v.next])
		v.ring[v.next], v.next = block, (v.next+1)%maxVerdicts
	}
	v.reasons[block] = reason
}
