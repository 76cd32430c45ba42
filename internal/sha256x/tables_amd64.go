//go:build !purego

package sha256x

import (
	"encoding/binary"
	"math/bits"
)

// The kernels read the variables and structs of this file. The offsets of the
// fields are repeated in gen/main.go.

// initial and roundConstants are H(0) and K of FIPS 180-4.
var initial = [8]uint32{
	0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
}

var roundConstants = [64]uint32{
	0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
	0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
	0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
	0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
	0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
	0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
	0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
	0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
}

// counting has each lane's number, and at a kernel's width its step.
//
//nolint:unused // Only the assembly reads it.
var counting = func() (c [maxWidth + 1]uint32) {
	for i := range c {
		c[i] = uint32(i)
	}
	return c
}()

// byteSwap is the shuffle that reverses the bytes of each word.
//
//nolint:unused // Only the assembly reads it.
var byteSwap = func() (order [64]byte) {
	for i := range order {
		order[i] = byte(i%16 ^ 3)
	}
	return order
}()

// secondBlock is the schedule of a 64-byte message's padding, plus roundConstants.
//
//nolint:unused // Only the assembly reads it.
var secondBlock = func() [64]uint32 {
	w := [64]uint32{0: 1 << 31, 15: 8 * 64}
	for t := 16; t < 64; t++ {
		w[t] = expand(&w, t)
	}
	for t := range w {
		w[t] += roundConstants[t]
	}
	return w
}()

// A padding makes a first block of 64 bytes: word i becomes word&keep[i] | set[i].
type padding struct{ keep, set [16]uint32 }

// paddings has one for each length of message up to MaxShort, and for 64.
var paddings = func() (all [65]padding) {
	for n := range all {
		p := &all[n]
		for i := range n {
			p.keep[i/4] |= 0xff000000 >> (i % 4 * 8)
		}
		if n <= MaxShort {
			p.set[n/4] = 0x80000000 >> (n % 4 * 8)
			p.set[15] = 8 * uint32(n)
		}
	}
	return all
}()

const (
	// nonceWord is the word of the message that holds the low half of the nonce.
	nonceWord = 9
	// varyingWords has a bit for each word of the schedule that depends on it.
	varyingWords uint64 = 1<<nonceWord | 1<<16 | 1<<18 | 1<<20 | (1<<64 - 1<<22)
	// lastFixedWord is the last with a term that does not, which is word 21.
	lastFixedWord = 21 + 16
)

// A scanPlan is the work that 2^32 nonces with the same high half have in common.
type scanPlan struct {
	// after8 and after10 are the states after so many rounds, the low half being 0.
	// Any other adds itself to a and e of after10.
	after8, after10 [8]uint32
	message         [16]uint32
	// fixed has the sum of the terms of each schedule word that do not vary. Where
	// that is the whole word, the round's constant is added too.
	fixed [lastFixedWord + 1]uint32
}

func (p *scanPlan) init(prefix *[32]byte, high uint32) {
	p.message = paddings[len(prefix)+8].set
	for t := range 8 {
		p.message[t] = binary.BigEndian.Uint32(prefix[4*t:])
	}
	p.message[nonceWord-1] = high

	// Words that vary stay 0 in w, which drops their terms from expand.
	var w [64]uint32
	copy(w[:], p.message[:])
	for t := range p.fixed {
		word := w[t]
		if t >= 16 {
			word = expand(&w, t)
		}
		if varyingWords>>t&1 == 0 {
			w[t] = word
			word += roundConstants[t]
		}
		p.fixed[t] = word
	}
	p.after8 = rounds(initial, p.fixed[:8])
	p.after10 = rounds(p.after8, []uint32{p.fixed[8], roundConstants[nonceWord]})
}

func rotate(x uint32, right int) uint32 { return bits.RotateLeft32(x, -right) }

// expand returns word t of the schedule, from those before it.
func expand(w *[64]uint32, t int) uint32 {
	x, y := w[t-15], w[t-2]
	return w[t-16] + (rotate(x, 7) ^ rotate(x, 18) ^ x>>3) + w[t-7] + (rotate(y, 17) ^ rotate(y, 19) ^ y>>10)
}

// rounds runs a round for each addend, which is a schedule word plus its constant.
func rounds(s [8]uint32, addends []uint32) [8]uint32 {
	a, b, c, d, e, f, g, h := s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]
	for _, addend := range addends {
		t1 := h + addend + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + (e&f ^ g&^e)
		t2 := (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + (a&b ^ a&c ^ b&c)
		a, b, c, d, e, f, g, h = t1+t2, a, b, c, d+t1, e, f, g
	}
	return [8]uint32{a, b, c, d, e, f, g, h}
}
