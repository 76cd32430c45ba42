package main

import (
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A hasher emits SHA-256 with one message in each lane. The state is in registers
// and the schedule on the stack.
type hasher struct {
	isa
	streams, lanes int
	state          [8]vec
	stack          operand.Mem
}

// newHasher reserves the given number of slots on the stack, each for a vec.
func newHasher(v isa, slots int) *hasher {
	h := &hasher{isa: v, stack: operand.Mem{Base: asm.GP64()}}
	h.streams, h.lanes = v.shape()
	for i := range h.state {
		h.state[i] = v.register(i)
	}
	// Go aligns a frame to 8 bytes, and a load across two cache lines costs double.
	asm.LEAQ(asm.AllocLocal(slots*h.slotBytes()+64).Offset(63), h.stack.Base)
	asm.ANDQ(operand.I8(-64), h.stack.Base)
	return h
}

func (h *hasher) width() int     { return h.streams * h.lanes }
func (h *hasher) slotBytes() int { return 4 * h.width() }

func (h *hasher) slot(base operand.Mem, i int) vec {
	v := make(vec, h.streams)
	for s := range v {
		v[s] = base.Offset(i*h.slotBytes() + 4*s*h.lanes)
	}
	return v
}

// round adds the constant k and, unless it is nil, the schedule word w. It renames
// the state instead of moving it, so the names come round after 8 calls.
func (h *hasher) round(k operand.Mem, w vec) {
	s, t, u := h.state, h.register(temp0), h.register(temp1)
	a, b, c, d, e, f, g, sum := s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]
	h.sigma(bigSigma1, e, u)
	h.addWord(k, sum, sum)
	if w != nil {
		add(w, sum, sum)
	}
	h.choose(e, f, g, t)
	add(t, sum, sum)
	add(u, sum, sum)
	add(sum, d, d)
	h.sigma(bigSigma0, a, u)
	h.majority(a, b, c, t)
	add(u, t, t)
	add(t, sum, sum)
	h.state = [8]vec{sum, a, b, c, d, e, f, g}
}

// expand returns a register with the terms of schedule word t that come from earlier
// words; word returns nil for those to leave out. The result is nil if all are.
func (h *hasher) expand(t int, word func(t int) vec) vec {
	dst, x, mixed := h.register(temp1), h.register(temp2), h.register(temp3)
	var sum vec
	include := func(term vec) {
		if sum == nil {
			h.move(term, dst)
		} else {
			add(term, dst, dst)
		}
		sum = dst
	}
	mix := func(f sigma, w vec) {
		if w == nil {
			return
		}
		h.move(w, x)
		if sum == nil {
			h.sigma(f, x, dst)
			sum = dst
			return
		}
		h.sigma(f, x, mixed)
		include(mixed)
	}
	mix(smallSigma0, word(t-15))
	mix(smallSigma1, word(t-2))
	for _, w := range []vec{word(t - 16), word(t - 7)} {
		if w != nil {
			include(w)
		}
	}
	return sum
}

// scanLanes emits a scan function. It starts after round 10, and computes only the
// terms of the schedule that depend on the nonce.
func scanLanes(name string, v isa) {
	const nonceSlot, limitSlot, stepSlot = 16, 17, 18
	asm.TEXT(name, 0, scanSignature)
	h := newHasher(v, stepSlot+1)
	plan, x := words(pointer("p")), h.register(temp0)
	nonces, limit, step := h.slot(h.stack, nonceSlot), h.slot(h.stack, limitSlot), h.slot(h.stack, stepSlot)
	counting, k, iv := global("counting"), global("roundConstants"), global("initial")
	broadcast(parameter("low"), x)
	add(h.slot(operand.Mem(counting), 0), x, x)
	h.move(x, nonces)
	broadcast(parameter("limit"), x)
	h.move(x, limit)
	broadcast(counting.at(h.width()), x)
	h.move(x, step)

	scanLoop(func() reg.Register {
		for i, r := range h.state {
			broadcast(plan.at(planAfter10+i), r)
		}
		add(nonces, h.state[0], h.state[0])
		add(nonces, h.state[4], h.state[4])
		h.scanRounds(plan.from(planFixed), k, nonces)
		h.move(nonces, x)
		add(step, x, x)
		h.move(x, nonces)
		h.addWord(iv.at(0), h.state[0], x)
		return h.atMost(x, limit)
	})
	asm.VZEROUPPER()
	asm.RET()
}

// scanRounds emits rounds 10 to 63. fixed has the whole of each schedule word that
// does not depend on the nonce, with k added, and the constant terms of the others.
func (h *hasher) scanRounds(fixed, k words, nonces vec) {
	// The schedule runs ahead, so that no round waits for its word.
	const lead = 6
	var varying [64]vec
	varying[nonceWord] = nonces
	h.startRounds(h.state[1], h.state[2])
	for t := nonceWord + 1; t < 64; t++ {
		if t+lead < 64 {
			varying[t+lead] = h.scanWord(t+lead, fixed, &varying)
		}
		asm.Commentf("Round %d.", t)
		if varying[t] == nil {
			h.round(fixed.at(t), nil)
		} else {
			h.round(k.at(t), varying[t])
		}
	}
}

// scanWord emits schedule word t and returns its slot, or nil if it does not vary.
func (h *hasher) scanWord(t int, fixed words, varying *[64]vec) vec {
	w := h.expand(t, func(t int) vec { return varying[t] })
	if w == nil {
		return nil
	}
	if varying[t-2] == nil || varying[t-7] == nil || varying[t-15] == nil || varying[t-16] == nil {
		h.addWord(fixed.at(t), w, w)
	}
	slot := h.slot(h.stack, t%16)
	h.move(w, slot)
	return slot
}

// sumLanes emits a sum function.
func sumLanes(name string, v isa) {
	const savedSlot = 64
	asm.TEXT(name, 0, sumSignature)
	h := newHasher(v, savedSlot+8)
	padding, iv, swap := words(pointer("p")), global("initial"), vec{operand.Mem(global("byteSwap"))}
	first := func(src operand.Mem) {
		h.load(src, padding, swap)
		for i, r := range h.state {
			broadcast(iv.at(i), r)
		}
		h.firstBlock()
		for i, r := range h.state {
			h.addWord(iv.at(i), r, r)
		}
	}
	second := func() {
		for i, r := range h.state {
			h.move(r, h.slot(h.stack, savedSlot+i))
		}
		h.startRounds(h.state[1], h.state[2])
		k := global("secondBlock")
		h.roundLoop("second", 64, k, nil, func(t int) { h.round(k.at(t), nil) })
		for i, r := range h.state {
			add(h.slot(h.stack, savedSlot+i), r, r)
		}
	}
	sumLoop(h.width(), first, second, func(dst operand.Mem) { h.store(dst, swap) })
	asm.VZEROUPPER()
	asm.RET()
}

// firstBlock emits 64 rounds on the message in the first 16 slots.
func (h *hasher) firstBlock() {
	k, schedule := global("roundConstants"), operand.Mem{Base: asm.GP64()}
	asm.MOVQ(h.stack.Base, schedule.Base)
	word := func(t int) vec { return h.slot(schedule, t) }
	h.startRounds(h.state[1], h.state[2])
	h.roundLoop("expand", 48, k, schedule.Base, func(t int) {
		h.move(h.expand(t+16, word), word(t+16))
		h.round(k.at(t), word(t))
	})
	h.roundLoop("finish", 16, k, schedule.Base, func(t int) { h.round(k.at(t), word(t)) })
}

// roundLoop emits n rounds, 8 to a pass, and advances k and schedule after each.
func (h *hasher) roundLoop(label string, n int, k words, schedule reg.Register, round func(t int)) {
	passes := asm.GP64()
	asm.MOVQ(operand.U32(n/8), passes)
	repeat(label, passes, func() {
		for t := range 8 {
			round(t)
		}
		asm.ADDQ(operand.U8(4*8), k.Base)
		if schedule != nil {
			asm.ADDQ(operand.U32(8*h.slotBytes()), schedule)
		}
	})
}

// load spreads the messages over the lanes of the first 16 slots, and pads them.
func (h *hasher) load(src operand.Mem, padding words, swap vec) {
	rows, x := [4]vec(h.state[:4]), h.register(scratch0)
	for t := 0; t < 16; t += 4 {
		h.eachRow(rows, func(r operand.Op, part, message int) { h.insert(part, src.Offset(64*message+4*t), r) })
		h.transpose(rows, swap)
		for i, w := range rows {
			broadcast(padding.at(paddingKeep+t+i), x[:1])
			emit(h.and, x[:1], w, w)
			broadcast(padding.at(paddingSet+t+i), x[:1])
			emit(h.or, x[:1], w, w)
			h.move(w, h.slot(h.stack, t+i))
		}
	}
}

// store writes each lane's state as a digest.
func (h *hasher) store(dst operand.Mem, swap vec) {
	for t := 0; t < 8; t += 4 {
		rows := [4]vec(h.state[t:])
		h.transpose(rows, swap)
		h.eachRow(rows, func(r operand.Op, part, message int) { h.extract(part, r, dst.Offset(32*message+4*t)) })
	}
}

// eachRow says which message each 16-byte part of the rows belongs to.
func (h *hasher) eachRow(rows [4]vec, visit func(r operand.Op, part, message int)) {
	for message := range h.width() {
		stream, lane := message/h.lanes, message%h.lanes
		visit(rows[lane%4][stream], lane/4, message)
	}
}

// transpose turns the 4×4 words in each 16-byte part of the rows, and swaps their bytes.
func (h *hasher) transpose(rows [4]vec, swap vec) {
	t := [4]vec{h.register(temp0), h.register(temp1), h.register(temp2), h.register(temp3)}
	for i := range 2 {
		emit(asm.VPUNPCKLDQ, rows[2*i+1], rows[2*i], t[i])
		emit(asm.VPUNPCKHDQ, rows[2*i+1], rows[2*i], t[2+i])
	}
	for i := range 2 {
		emit(asm.VPUNPCKLQDQ, t[2*i+1], t[2*i], rows[2*i])
		emit(asm.VPUNPCKHQDQ, t[2*i+1], t[2*i], rows[2*i+1])
	}
	for _, r := range rows {
		emit(asm.VPSHUFB, swap, r, r)
	}
}
