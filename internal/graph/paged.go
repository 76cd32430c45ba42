// Package graph holds the in-memory DAG, and the compact, pointer-free tables that it
// and the orderer are built from. Blocks are numbered from 0 as they arrive, so a
// parent's number is below its child's.
package graph

import "math"

// An ID is a block's number.
type ID int32

// None stands for no block.
const None ID = -1

// Capacity bounds the number of blocks in a table, and of items in all its lists.
const Capacity = math.MaxInt32 - 1

const pageBits = 9

// Paged is an array that grows by pages, so that growing copies nothing and
// wastes little, and pointers to its elements stay good.
type Paged[T any] struct {
	pages []*[1 << pageBits]T
	n     ID
}

// Len returns the number of elements, which is also the next ID.
func (p *Paged[T]) Len() ID { return p.n }

// At returns the element with the given ID.
func (p *Paged[T]) At(id ID) *T { return &p.pages[id>>pageBits][id&(1<<pageBits-1)] }

// Grow adds a zero element and returns it.
func (p *Paged[T]) Grow() *T {
	if p.n&(1<<pageBits-1) == 0 {
		p.pages = append(p.pages, new([1 << pageBits]T))
	}
	p.n++
	return p.At(p.n - 1)
}

// Lists keeps one list of blocks for each block.
type Lists struct {
	items []ID
	spans Paged[uint32] // where each list ends
}

// Room reports whether one more list, of n items, fits.
func (l *Lists) Room(n int) bool { return l.spans.n < Capacity && n <= Capacity-len(l.items) }

// Add stores a copy of list under the next ID.
func (l *Lists) Add(list []ID) {
	l.items = append(l.items, list...)
	*l.spans.Grow() = uint32(len(l.items))
}

// At returns a block's list, which must not be changed.
func (l *Lists) At(id ID) []ID {
	var start uint32
	if id > 0 {
		start = *l.spans.At(id - 1)
	}
	return l.items[start:*l.spans.At(id)]
}
