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
	slots := x.slots
	if len(slots) == 0 {
		return None
	}
	a, b, c, d := words(hash)
	tag := x.tag(a, b, c, d)
	for i := tag >> (x.shift & 31); slots[i] != 0; i = (i + 1) & uint32(len(slots)-1) {
		if uint32(slots[i]>>32) == tag {
			id := ID(uint32(slots[i]) - 1)
			if e, f, g, h := words(x.hashes.At(id)); (a^e)|(b^f)|(c^g)|(d^h) == 0 {
				return id
			}
		}
	}
	return None
}

// Add gives the next ID to a hash that is not yet in the index.
func (x *Index) Add(hash *[32]byte) {
	if int(x.hashes.n) >= len(x.slots)/4*3 {
		x.grow()
	}
	*x.hashes.Grow() = *hash
	// New blocks are looked up most, so each takes the slot where probing starts,
	// and the one that was there moves to the end of the run.
	tag := x.tag(words(hash))
	i := tag >> x.shift
	moved := x.slots[i]
	if x.slots[i] = uint64(tag)<<32 | uint64(x.hashes.n); moved != 0 {
		x.place(moved, i)
	}
}

// place puts a slot's content in the first free one from i on.
func (x *Index) place(slot uint64, i uint32) {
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
			x.place(slot, uint32(slot>>32)>>x.shift)
		}
	}
}

// tag mixes all of the hash, since callers may name blocks by counters or text.
func (x *Index) tag(a, b, c, d uint64) uint32 {
	hi, lo := bits.Mul64((a^x.seed[0])+(c^x.seed[2]), (b^x.seed[1])+(d^x.seed[3]))
	return uint32((hi ^ lo) * 0x9e3779b97f4a7c15 >> 32)
}

func words(hash *[32]byte) (a, b, c, d uint64) {
	le := binary.LittleEndian
	return le.Uint64(hash[:]), le.Uint64(hash[8:]), le.Uint64(hash[16:]), le.Uint64(hash[24:])
}
