package merkle

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// MaxPathBytes bounds an encoded Path.
const MaxPathBytes = 4 + 4 + 32*32

// A Path leads from one leaf to the root. Make one with [Prove] or [ReadPath].
type Path struct {
	// Index is that of the leaf, among Count.
	Index, Count uint32
	siblings     [][32]byte // from the leaf up
}

// Prove returns the path of the leaf at an index.
func Prove[H ~[32]byte](leaves []H, index int) Path {
	p := Path{Index: uint32(index), Count: uint32(len(leaves))}
	climb(leaves, func(level [][32]byte) {
		if index^1 < len(level) {
			p.siblings = append(p.siblings, level[index^1])
		}
		index /= 2
	})
	return p
}

// sides tells, for each sibling on the way up, whether it is on the left.
func (p *Path) sides() (left []bool) {
	for index, count := uint64(p.Index), uint64(p.Count); count > 1; index, count = index/2, (count+1)/2 {
		if index^1 < count {
			left = append(left, index&1 == 1)
		}
	}
	return left
}

// Root returns the root that the path reaches from a leaf.
func (p *Path) Root(node [32]byte) [32]byte {
	for i, left := range p.sides() {
		first, second := node, p.siblings[i]
		if left {
			first, second = second, first
		}
		node = sha256.Sum256(slices.Concat(first[:], second[:]))
	}
	return seal(p.Count, node)
}

// Append appends the index, the count, and the siblings, whose number those two fix.
func (p *Path) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, p.Index), p.Count)
	for i := range p.siblings {
		b = append(b, p.siblings[i][:]...)
	}
	return b
}

// ReadPath reads what Append wrote, and reports whether the index is within the count.
func ReadPath(r *wire.Reader) (p Path, ok bool) {
	p.Index, p.Count = r.Uint32(), r.Uint32()
	for range p.sides() {
		p.siblings = append(p.siblings, r.Array())
	}
	return p, p.Index < p.Count
}
