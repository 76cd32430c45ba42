package main

import (
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// The SHA extensions have only the old SSE encoding, and some CPUs have them without
// AVX, so all of this is SSE. Memory is read with MOVOU alone, as Go aligns no data.
var (
	moveX    = binary(asm.MOVOU)
	addX     = binary(asm.PADDD)
	shuffleX = ternary(asm.PSHUFD)

	// SHA256RNDS2 takes its two words from X0.
	roundWords, tempX, constantX = vec{reg.X0}, vec{reg.X1}, vec{reg.X2}
)

// A shaStream is one message in flight: its state as the instructions want it, with
// the first letter in the top word, and the last 16 words of its schedule.
type shaStream struct {
	abef, cdgh vec
	w          [4]vec
}

func newSHAStreams(n int) []shaStream {
	next := 3
	register := func() vec {
		next++
		return vec{vectorRegister(reg.S128, next)}
	}
	streams := make([]shaStream, n)
	for i := range streams {
		streams[i] = shaStream{register(), register(), [4]vec{register(), register(), register(), register()}}
	}
	return streams
}

// reversePairs is the PSHUFD order that swaps words 0 and 1, and 2 and 3.
const reversePairs = 0xb1

// packState turns 8 words in their plain order into a state on the stack.
func packState(plain words, packed operand.Mem) {
	emit(moveX, vec{plain.at(0)}, constantX)
	emit(moveX, vec{plain.at(4)}, roundWords)
	for i, unpack := range []instruction{binary(asm.PUNPCKLQDQ), binary(asm.PUNPCKHQDQ)} {
		emit(moveX, roundWords, tempX)
		emit(unpack, constantX, tempX)
		emit(shuffleX, imm(reversePairs), tempX, tempX)
		emit(moveX, tempX, vec{packed.Offset(16 * i)})
	}
}

func (s shaStream) loadState(packed operand.Mem) {
	emit(moveX, vec{packed}, s.abef)
	emit(moveX, vec{packed.Offset(16)}, s.cdgh)
}

func addMemory(src operand.Mem, dst vec) {
	emit(moveX, vec{src}, tempX)
	emit(addX, tempX, dst)
}

func (s shaStream) addState(packed operand.Mem) {
	addMemory(packed, s.abef)
	addMemory(packed.Offset(16), s.cdgh)
}

// fourRounds uses up the words in X0.
func (s shaStream) fourRounds() {
	const upperHalf = 0x0e
	emit(ternary(asm.SHA256RNDS2), roundWords, s.abef, s.cdgh)
	emit(shuffleX, imm(upperHalf), roundWords, roundWords)
	emit(ternary(asm.SHA256RNDS2), roundWords, s.cdgh, s.abef)
}

// expand replaces words 4q to 4q+3 of the schedule with those 16 later.
func (s shaStream) expand(q int) {
	w := s.w[q%4]
	emit(binary(asm.SHA256MSG1), s.w[(q+1)%4], w)
	emit(moveX, s.w[(q+3)%4], tempX)
	emit(ternary(asm.PALIGNR), imm(4), s.w[(q+2)%4], tempX)
	emit(addX, tempX, w)
	emit(binary(asm.SHA256MSG2), s.w[(q+3)%4], w)
}

// shaRounds emits the schedule, and the rounds from the given one on.
func shaRounds(streams []shaStream, k words, from int) {
	for q := range 16 {
		for _, s := range streams {
			if 4*q >= from {
				emit(moveX, vec{k.at(4 * q)}, roundWords)
				emit(addX, s.w[q%4], roundWords)
				s.fourRounds()
			}
			if q < 12 {
				s.expand(q)
			}
		}
	}
}

// scanSHA emits a scan function that tries n nonces at a time, from round 8 on.
func scanSHA(name string, n int) {
	asm.TEXT(name, 0, scanSignature)
	streams, plan, k := newSHAStreams(n), words(pointer("p")), global("roundConstants")
	nonce, limit := asm.Load(asm.Param("low"), asm.GP32()), asm.Load(asm.Param("limit"), asm.GP32())
	iv, start := global("initial"), asm.AllocLocal(32)
	packState(plan.from(planAfter8), start)
	scanLoop(func() reg.Register {
		for _, s := range streams {
			s.loadState(start)
			for q, w := range s.w {
				emit(moveX, vec{plan.at(planMessage + 4*q)}, w)
			}
			asm.PINSRD(operand.U8(nonceWord%4), nonce, s.w[nonceWord/4][0])
			asm.INCL(nonce)
		}
		shaRounds(streams, k, 8)
		lanes, first := asm.GP32(), asm.GP32()
		asm.XORL(lanes, lanes)
		for i := n - 1; i >= 0; i-- {
			asm.PEXTRD(operand.U8(3), streams[i].abef[0], first)
			asm.ADDL(iv.at(0), first)
			asm.CMPL(limit, first)
			asm.ADCL(lanes, lanes) // The carry is set if the word is over the limit.
		}
		asm.XORL(operand.U8(1<<n-1), lanes)
		return lanes
	})
	asm.RET()
}

// sumSHA emits a sum function that hashes n messages at a time.
func sumSHA(name string, n int) {
	asm.TEXT(name, 0, sumSignature)
	streams, padding := newSHAStreams(n), words(pointer("p"))
	start, saved, swap := asm.AllocLocal(32), asm.AllocLocal(32*n), vec{reg.X3}
	packState(global("initial"), start)
	emit(moveX, vec{operand.Mem(global("byteSwap"))}, swap)
	first := func(src operand.Mem) {
		for i, s := range streams {
			s.loadMessage(src.Offset(64*i), padding, swap)
			s.loadState(start)
		}
		shaRounds(streams, global("roundConstants"), 0)
		for _, s := range streams {
			s.addState(start)
		}
	}
	second := func() {
		for i, s := range streams {
			emit(moveX, s.abef, vec{saved.Offset(32 * i)})
			emit(moveX, s.cdgh, vec{saved.Offset(32*i + 16)})
		}
		k := global("secondBlock")
		for t := 0; t < 64; t += 4 {
			for _, s := range streams {
				emit(moveX, vec{k.at(t)}, roundWords)
				s.fourRounds()
			}
		}
		for i, s := range streams {
			s.addState(saved.Offset(32 * i))
		}
	}
	sumLoop(n, first, second, func(dst operand.Mem) {
		for i, s := range streams {
			s.storeDigest(dst.Offset(32*i), swap)
		}
	})
	asm.RET()
}

func (s shaStream) loadMessage(src operand.Mem, padding words, swap vec) {
	for q, w := range s.w {
		emit(moveX, vec{src.Offset(16 * q)}, w)
		emit(binary(asm.PSHUFB), swap, w)
		emit(moveX, vec{padding.at(paddingKeep + 4*q)}, tempX)
		emit(binary(asm.PAND), tempX, w)
		emit(moveX, vec{padding.at(paddingSet + 4*q)}, tempX)
		emit(binary(asm.POR), tempX, w)
	}
}

func (s shaStream) storeDigest(dst operand.Mem, swap vec) {
	for i, unpack := range []instruction{binary(asm.PUNPCKHQDQ), binary(asm.PUNPCKLQDQ)} {
		emit(moveX, s.abef, tempX)
		emit(unpack, s.cdgh, tempX)
		emit(shuffleX, imm(reversePairs), tempX, tempX)
		emit(binary(asm.PSHUFB), swap, tempX)
		emit(moveX, tempX, vec{dst.Offset(16 * i)})
	}
}
