//go:build !purego

package sha256x

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// A scan function tries groups (at least 1) of consecutive nonces, the low half of the
// first being low. It stops at the first group in which some digest's first word is at
// most limit, and returns its index and a bit for each such lane. Else lanes is 0.

//go:noescape
func scanAVX512(p *scanPlan, low, limit, groups uint32) (group, lanes uint32)

//go:noescape
func scanAVX2(p *scanPlan, low, limit, groups uint32) (group, lanes uint32)

//go:noescape
func scanSHA(p *scanPlan, low, limit, groups uint32) (group, lanes uint32)

// A sum function hashes groups (at least 1) of messages. With twoBlocks, the padding
// of a 64-byte message follows as a second block.

//go:noescape
func sumAVX512(dst *[32]byte, src *[64]byte, groups int, p *padding, twoBlocks bool)

//go:noescape
func sumAVX2(dst *[32]byte, src *[64]byte, groups int, p *padding, twoBlocks bool)

//go:noescape
func sumSHA(dst *[32]byte, src *[64]byte, groups int, p *padding, twoBlocks bool)

//go:noescape
func sumOneSHA(dst *[32]byte, src *[64]byte, groups int, p *padding, twoBlocks bool)

const (
	maxWidth = 32

	// maxRun bounds the hashes of one call into assembly, where a goroutine cannot
	// be preempted and so holds up the garbage collector.
	maxRun = 1 << 12
)

// width returns the number of messages in a group.
func (k kernel) width() int {
	return [...]int{portable: 1, avx2: 8, sha: 2, avx512: maxWidth}[k]
}

// scan leaves it to the kernel to sift nonces by the first word of their digests,
// and to the plain code to judge the few that pass.
func (k kernel) scan(prefix, target *[32]byte, start, count uint64) (nonce uint64, found bool) {
	if k == portable {
		return scanPortable(prefix, target, start, count)
	}
	limit, width := binary.BigEndian.Uint32(target[:]), uint32(k.width())
	var plan scanPlan
	for planned := false; count > 0; planned = true {
		low := uint32(start)
		if !planned || low == 0 {
			plan.init(prefix, uint32(start>>32))
		}
		run := uint32(min(count, maxRun, 1<<32-uint64(low)))
		group, lanes := k.sift(&plan, low, limit, (run+width-1)/width)
		if lanes != 0 {
			run = min(run, (group+1)*width)
		}
		for ; lanes != 0; lanes &= lanes - 1 {
			offset := group*width + uint32(bits.TrailingZeros32(lanes))
			if offset >= run {
				break // The last group may reach past the run.
			}
			if nonce, found = scanPortable(prefix, target, start+uint64(offset), 1); found {
				return nonce, true
			}
		}
		start, count = start+uint64(run), count-uint64(run)
	}
	return 0, false
}

func (k kernel) sift(p *scanPlan, low, limit, groups uint32) (group, lanes uint32) {
	switch k {
	case avx512:
		return scanAVX512(p, low, limit, groups)
	case avx2:
		return scanAVX2(p, low, limit, groups)
	default:
		return scanSHA(p, low, limit, groups)
	}
}

// sum gives the first of the usable kernels all whole groups, and the rest to
// whichever finishes it soonest.
func sum(usable []kernel, dst [][32]byte, src [][64]byte, n int) {
	k := usable[0]
	whole := len(src) &^ (k.width() - 1)
	for i := 0; i < whole; i += maxRun {
		end := min(i+maxRun, whole)
		k.sumGroups(dst[i:end], src[i:end], n)
	}
	dst, src = dst[whole:], src[whole:]
	switch {
	case len(src) == 0:
	case len(src) == 1 && slices.Contains(usable, sha):
		sumOneSHA(&dst[0], &src[0], 1, &paddings[n], n == 64)
	case len(src) == 1:
		sumPortable(dst, src, n)
	case len(src) < k.leastPartGroup(usable[1]):
		sum(usable[1:], dst, src, n)
	default:
		k.sumPartGroup(dst, src, n)
	}
}

// leastPartGroup returns how many messages it takes for a group with idle lanes to
// be faster than the next kernel.
func (k kernel) leastPartGroup(next kernel) int {
	switch {
	case next == sha:
		return 15
	case k == avx512:
		return avx2.width() + 1
	default:
		return 3
	}
}

func (k kernel) sumPartGroup(dst [][32]byte, src [][64]byte, n int) {
	var (
		digests  [maxWidth][32]byte
		messages [maxWidth][64]byte
	)
	copy(messages[:], src)
	k.sumGroups(digests[:k.width()], messages[:k.width()], n)
	copy(dst, digests[:])
}

func (k kernel) sumGroups(dst [][32]byte, src [][64]byte, n int) {
	switch k {
	case avx512:
		sumAVX512(&dst[0], &src[0], len(src)/avx512.width(), &paddings[n], n == 64)
	case avx2:
		sumAVX2(&dst[0], &src[0], len(src)/avx2.width(), &paddings[n], n == 64)
	case sha:
		sumSHA(&dst[0], &src[0], len(src)/sha.width(), &paddings[n], n == 64)
	default:
		sumPortable(dst, src, n)
	}
}
