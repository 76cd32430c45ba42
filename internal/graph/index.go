package graph

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
)

// An Index numbers hashes. It takes a quarter of the memory of a Go map, and
// grows without reading the hashes again. The zero Index is empty.
type Index struct {
	hashes Paged[[32]byte]
	// A slot is zero, or a hash's 32-bit tag above its ID plus 1. The top bits of
	// the tag choose where probing starts.
	slots []uint64
	shift uint8
	// seed keeps a miner from aiming hashes at one run of slots. It affects
	// speed alone, never an answer.
	seed [4]uint64
}

// Len returns the number of hashes, which is also the next ID.
func (x *Index) Len() ID { return x.hashes.n }

// Hash returns the hash with the given ID.
func (x *Index) Hash(id ID) *[32]byte { return x.hashes.At(id) }

// Find returns the ID of hash, or None.
func (x *Index) Find(hash *[32]byte) ID {
	if len(x.slots) == 0 {
		return None
	}
	tag := x.tag(hash)
	for i := tag >> x.shift; ; i = (i + 1) & uint32(len(x.slots)-1) {
		slot := x.slots[i]
		if slot == 0 {
			return None
		}
		if id := ID(uint32(slot) - 1); uint32(slot>>32) == tag && equal(x.hashes.At(id), hash) {
			return id
		}
	}
}

// Add gives the next ID to a hash that is not yet in the index.
func (x *Index) Add(hash *[32]byte) {
	if int(x.hashes.n) >= len(x.slots)/4*3 {
		x.grow()
	}
	*x.hashes.Grow() = *hash
	x.place(uint64(x.tag(hash))<<32 | uint64(x.hashes.n))
}

func (x *Index) place(slot uint64) {
	i := uint32(slot>>32) >> x.shift
	for x.slots[i] != 0 {
		i = (i + 1) & uint32(len(x.slots)-1)
	}
	x.slots[i] = slot
}

func (x *Index) grow() {
	old := x.slots
	if old == nil {
		x.seed = [4]uint64{rand.Uint64(), rand.Uint64(), rand.Uint64(), rand.Uint64()}
	}
	x.slots = make([]uint64, max(2*len(old), 64))
	x.shift = uint8(32 - bits.TrailingZeros(uint(len(x.slots))))
	for _, slot := range old {
		if slot != 0 {
			x.place(slot)
		}
	}
}

// tag mixes all of the hash, since callers may name blocks by counters or text.
func (x *Index) tag(hash *[32]byte) uint32 {
	hi1, lo1 := bits.Mul64(word(hash, 0)^x.seed[0], word(hash, 1)^x.seed[1])
	hi2, lo2 := bits.Mul64(word(hash, 2)^x.seed[2], word(hash, 3)^x.seed[3])
	return uint32((hi1 ^ lo1 ^ hi2 ^ lo2) * 0x9e3779b97f4a7c15 >> 32)
}

func word(hash *[32]byte, i int) uint64 { return binary.LittleEndian.Uint64(hash[8*i:]) }

func equal(a, b *[32]byte) bool {
	return (word(a, 0)^word(b, 0))|(word(a, 1)^word(b, 1))|(word(a, 2)^word(b, 2))|(word(a, 3)^word(b, 3)) == 0
}
