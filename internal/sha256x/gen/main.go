// Gen writes the amd64 kernels of package sha256x. It is a module of its own, so
// that users of the library do not depend on avo. Run it with go generate in the
// directory above.
//
// Each instruction set gets two functions, declared in kernel_amd64.go: one tries
// nonces, and one hashes a batch of messages.
package main

import (
	"flag"
	"log"

	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	scanSignature = "func(p *struct{}, low, limit, groups uint32) (group, lanes uint32)"
	sumSignature  = "func(dst *[32]byte, src *[64]byte, groups int, p *struct{}, twoBlocks bool)"
)

// Where the fields of sha256x's scanPlan and padding start, in words.
const (
	planAfter8  = 0
	planAfter10 = 8
	planMessage = 16
	planFixed   = 32

	paddingKeep = 0
	paddingSet  = 16
)

// nonceWord is the word of the message that holds the low half of the nonce.
const nonceWord = 9

func main() {
	set := flag.String("set", "", "instruction set: avx512, avx2 or sha")
	flag.Parse()
	asm.ConstraintExpr("!purego")
	switch *set {
	case "avx512":
		scanLanes("scanAVX512", newAVX512())
		sumLanes("sumAVX512", newAVX512())
	case "avx2":
		scanLanes("scanAVX2", newAVX2())
		sumLanes("sumAVX2", newAVX2())
	case "sha":
		scanSHA("scanSHA", 2)
		sumSHA("sumSHA", 2)
		sumSHA("sumOneSHA", 1)
	default:
		log.Fatalf("unknown instruction set %q", *set)
	}
	asm.Generate()
}

// words is an array of uint32 in memory.
type words operand.Mem

func (w words) at(i int) operand.Mem { return operand.Mem(w).Offset(4 * i) }
func (w words) from(i int) words     { return words(w.at(i)) }

// pointer loads a parameter that points to memory.
func pointer(name string) operand.Mem {
	return operand.Mem{Base: asm.Load(asm.Param(name), asm.GP64())}
}

// global takes the address of a variable of package sha256x.
func global(name string) words {
	r := asm.GP64()
	asm.LEAQ(operand.NewDataAddr(operand.Symbol{Name: "·" + name}, 0), r)
	return words{Base: r}
}

// repeat emits a loop that runs body as often as the register says, at least once.
func repeat(label string, times reg.Register, body func()) {
	asm.Label(label)
	body()
	asm.DECQ(times)
	asm.JNZ(operand.LabelRef(label))
}

// scanLoop emits the loop of a scan function and its results. try hashes a group of
// nonces, steps to the next, and returns a bit for each lane that is within the limit.
func scanLoop(try func() reg.Register) {
	groups, group := asm.Load(asm.Param("groups"), asm.GP32()), asm.GP32()
	asm.XORL(group, group)
	asm.Label("group")
	lanes := try()
	asm.TESTL(lanes, lanes)
	asm.JNZ(operand.LabelRef("done"))
	asm.INCL(group)
	asm.CMPL(group, groups)
	asm.JB(operand.LabelRef("group"))
	asm.Label("done")
	asm.Store(group, asm.Return("group"))
	asm.Store(lanes, asm.Return("lanes"))
}

// sumLoop emits the loop of a sum function, which takes width messages at a time.
func sumLoop(width int, first func(src operand.Mem), second func(), store func(dst operand.Mem)) {
	dst, src := pointer("dst"), pointer("src")
	twoBlocks := asm.Load(asm.Param("twoBlocks"), asm.GP32())
	repeat("group", asm.Load(asm.Param("groups"), asm.GP64()), func() {
		first(src)
		asm.TESTL(twoBlocks, twoBlocks)
		asm.JZ(operand.LabelRef("store"))
		asm.Comment("The second block is all padding, so its schedule is known.")
		second()
		asm.Label("store")
		store(dst)
		asm.ADDQ(operand.U32(64*width), src.Base)
		asm.ADDQ(operand.U32(32*width), dst.Base)
	})
}

// parameter returns the address of a 32-bit parameter, by way of a copy: go vet
// takes a broadcast straight from the arguments for a read of a whole vector.
func parameter(name string) operand.Mem {
	local := asm.AllocLocal(8)
	asm.MOVL(asm.Load(asm.Param(name), asm.GP32()), local)
	return local
}
