package main

import (
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A vec is one SHA-256 word of every message in flight: a register or a memory
// operand for each stream. A round is a chain of dependent instructions, so it takes
// two independent streams, instruction by instruction, to keep all ports busy.
type vec []operand.Op

// An instruction is one of avo's, with the destination last.
type instruction func(...operand.Op)

// emit writes the instruction once for each stream. A vec of one operand serves all.
func emit(in instruction, args ...vec) {
	streams := 0
	for _, arg := range args {
		streams = max(streams, len(arg))
	}
	for s := range streams {
		ops := make([]operand.Op, len(args))
		for i, arg := range args {
			ops[i] = arg[s%len(arg)]
		}
		in(ops...)
	}
}

func binary(f func(a, b operand.Op)) instruction {
	return func(o ...operand.Op) { f(o[0], o[1]) }
}

func ternary(f func(a, b, c operand.Op)) instruction {
	return func(o ...operand.Op) { f(o[0], o[1], o[2]) }
}

func imm(n int) vec { return vec{operand.U8(n)} }

func add(x, y, dst vec) { emit(asm.VPADDD, x, y, dst) }

func broadcast(word operand.Mem, dst vec) { emit(asm.VPBROADCASTD, vec{word}, dst) }

// A sigma is one of SHA-256's four mixing functions: two rotations to the right,
// and a third that in the schedule is a shift.
type sigma struct {
	by    [3]int
	shift bool
}

var (
	bigSigma0   = sigma{by: [3]int{2, 13, 22}}
	bigSigma1   = sigma{by: [3]int{6, 11, 25}}
	smallSigma0 = sigma{by: [3]int{7, 18, 3}, shift: true}
	smallSigma1 = sigma{by: [3]int{17, 19, 10}, shift: true}
)

// An isa is what differs between AVX2 and AVX-512. Each stream has 16 registers, of
// which the methods may overwrite scratch0 and scratch1.
type isa interface {
	// shape returns the number of streams, and of lanes in each.
	shape() (streams, lanes int)
	register(i int) vec
	move(src, dst vec)
	// addWord adds one word of memory to every lane.
	addWord(word operand.Mem, x, dst vec)
	and(...operand.Op)
	or(...operand.Op)
	sigma(f sigma, x, dst vec)
	choose(e, f, g, dst vec)
	// startRounds comes before a run of rounds, with the state's b and c.
	startRounds(b, c vec)
	majority(a, b, c, dst vec)
	// insert and extract move the i'th 16 bytes of a register from and to memory.
	insert(i int, src operand.Mem, dst operand.Op)
	extract(i int, src operand.Op, dst operand.Mem)
	// atMost returns a bit for each lane of x, set if it is at most limit's.
	atMost(x, limit vec) reg.Register
}

// The registers of a stream. The state is in 0 to 7.
const (
	scratch0 = 8 + iota
	scratch1
	temp0
	temp1
	temp2
	temp3
	carry0
	carry1
)

func vectorRegister(size reg.Spec, i int) operand.Op {
	return reg.Vector.Lookup(reg.Index(i), size)
}

type avx512 struct{}

func newAVX512() isa { return avx512{} }

func (avx512) shape() (streams, lanes int) { return 2, 16 }

func (avx512) register(i int) vec {
	return vec{vectorRegister(reg.S512, i), vectorRegister(reg.S512, 16+i)}
}

func (avx512) move(src, dst vec)   { emit(asm.VMOVDQU32, src, dst) }
func (avx512) and(o ...operand.Op) { asm.VPANDD(o...) }
func (avx512) or(o ...operand.Op)  { asm.VPORD(o...) }

func (avx512) addWord(word operand.Mem, x, dst vec) { emit(asm.VPADDD_BCST, vec{word}, x, dst) }

// Truth tables for VPTERNLOGD.
const (
	tableXor      = 0x96
	tableChoose   = 0xca
	tableMajority = 0xe8
)

func (v avx512) sigma(f sigma, x, dst vec) {
	s0, s1 := v.register(scratch0), v.register(scratch1)
	third := asm.VPRORD
	if f.shift {
		third = asm.VPSRLD
	}
	emit(asm.VPRORD, imm(f.by[0]), x, dst)
	emit(asm.VPRORD, imm(f.by[1]), x, s0)
	emit(third, imm(f.by[2]), x, s1)
	emit(asm.VPTERNLOGD, imm(tableXor), s1, s0, dst)
}

func (v avx512) choose(e, f, g, dst vec) {
	v.move(e, dst)
	emit(asm.VPTERNLOGD, imm(tableChoose), g, f, dst)
}

func (avx512) startRounds(_, _ vec) {}

func (v avx512) majority(a, b, c, dst vec) {
	v.move(c, dst)
	emit(asm.VPTERNLOGD, imm(tableMajority), a, b, dst)
}

func (avx512) insert(i int, src operand.Mem, dst operand.Op) {
	if i == 0 {
		asm.VBROADCASTI32X4(src, dst)
		return
	}
	asm.VINSERTI32X4(operand.U8(i), src, dst, dst)
}

func (avx512) extract(i int, src operand.Op, dst operand.Mem) {
	asm.VEXTRACTI32X4(operand.U8(i), src, dst)
}

func (avx512) atMost(x, limit vec) reg.Register {
	const lessOrEqual = 2
	emit(asm.VPCMPUD, imm(lessOrEqual), limit, x, vec{reg.K1, reg.K2})
	asm.KUNPCKWD(reg.K1, reg.K2, reg.K1)
	lanes := asm.GP32()
	asm.KMOVD(reg.K1, lanes)
	return lanes
}

// avx2 has registers for one stream only. It keeps a^b from one round to the next,
// where it is b^c.
type avx2 struct{ ab, bc vec }

func newAVX2() isa {
	v := new(avx2)
	v.ab, v.bc = v.register(carry0), v.register(carry1)
	return v
}

var (
	xor256 = ternary(asm.VPXOR)
	and256 = ternary(asm.VPAND)
)

func (*avx2) shape() (streams, lanes int) { return 1, 8 }
func (*avx2) register(i int) vec          { return vec{vectorRegister(reg.S256, i)} }
func (*avx2) move(src, dst vec)           { emit(binary(asm.VMOVDQU), src, dst) }
func (*avx2) and(o ...operand.Op)         { and256(o...) }
func (*avx2) or(o ...operand.Op)          { ternary(asm.VPOR)(o...) }

func (v *avx2) addWord(word operand.Mem, x, dst vec) {
	broadcast(word, v.register(scratch0))
	add(v.register(scratch0), x, dst)
}

// sigma gathers the shifts to the right and to the left apart, to halve the chain.
func (v *avx2) sigma(f sigma, x, dst vec) {
	left, s := v.register(scratch0), v.register(scratch1)
	emit(asm.VPSRLD, imm(f.by[0]), x, dst)
	emit(asm.VPSLLD, imm(32-f.by[0]), x, left)
	for i := 1; i < 3; i++ {
		emit(asm.VPSRLD, imm(f.by[i]), x, s)
		emit(xor256, s, dst, dst)
		if i == 1 || !f.shift {
			emit(asm.VPSLLD, imm(32-f.by[i]), x, s)
			emit(xor256, s, left, left)
		}
	}
	emit(xor256, left, dst, dst)
}

func (*avx2) choose(e, f, g, dst vec) {
	emit(xor256, f, g, dst)
	emit(and256, e, dst, dst)
	emit(xor256, g, dst, dst)
}

func (v *avx2) startRounds(b, c vec) { emit(xor256, b, c, v.bc) }

func (v *avx2) majority(a, b, _, dst vec) {
	emit(xor256, a, b, v.ab)
	emit(and256, v.ab, v.bc, dst)
	emit(xor256, b, dst, dst)
	v.ab, v.bc = v.bc, v.ab
}

func (*avx2) insert(i int, src operand.Mem, dst operand.Op) {
	if i == 0 {
		asm.VBROADCASTI128(src, dst)
		return
	}
	asm.VINSERTI128(operand.U8(i), src, dst, dst)
}

func (*avx2) extract(i int, src operand.Op, dst operand.Mem) {
	asm.VEXTRACTI128(operand.U8(i), src, dst)
}

// atMost uses a minimum, as AVX2 has no unsigned comparison.
func (v *avx2) atMost(x, limit vec) reg.Register {
	s := v.register(scratch0)
	emit(asm.VPMINUD, limit, x, s)
	emit(asm.VPCMPEQD, x, s, s)
	lanes := asm.GP32()
	asm.VMOVMSKPS(s[0], lanes)
	return lanes
}
