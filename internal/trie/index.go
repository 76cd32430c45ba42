package trie

import "hash/maphash"

// An index finds a key's leaf without a walk down the tree. It is a hash table with
// linear probing that, unlike a Go map, keeps no second copy of the keys. Its seed
// is random, so that nobody can choose keys that collide; no result depends on it.
type index struct {
	seed  maphash.Seed
	cells []cell // The length is a power of two.
	count int
}

// A cell is vacant if its leaf is 0, a number that no leaf has.
type cell struct {
	tag, leaf uint32
}

func newIndex() index { return index{seed: maphash.MakeSeed(), cells: make([]cell, 16)} }

func (x *index) mask() uint32 { return uint32(len(x.cells) - 1) }

// at returns the cell where the search for a tag starts. It goes on at tag+1.
func (x *index) at(tag uint32) *cell { return &x.cells[tag&x.mask()] }

// guess finds a tag's leaf without a look at its key, so it is right only most of the time.
func (x *index) guess(tag uint32) uint32 {
	for i := tag; ; i++ {
		if c := x.cells[i&x.mask()]; c.leaf == 0 || c.tag == tag {
			return c.leaf
		}
	}
}

func (x *index) add(c cell) {
	if x.count++; x.count > len(x.cells)/4*3 {
		old := x.cells
		x.cells = make([]cell, 2*len(old))
		for _, c := range old {
			if c.leaf != 0 {
				x.place(c)
			}
		}
	}
	x.place(c)
}

func (x *index) place(c cell) {
	i := c.tag
	for x.cells[i&x.mask()].leaf != 0 {
		i++
	}
	x.cells[i&x.mask()] = c
}

// remove takes out a cell that is there, and closes the gap with any later
// cells that had to probe past it.
func (x *index) remove(c cell) {
	mask, gap := x.mask(), c.tag
	for x.cells[gap&mask] != c {
		gap++
	}
	for i := gap + 1; x.cells[i&mask].leaf != 0; i++ {
		if next := x.cells[i&mask]; (i-next.tag)&mask >= i-gap {
			x.cells[gap&mask], gap = next, i
		}
	}
	x.cells[gap&mask] = cell{}
	x.count--
}
