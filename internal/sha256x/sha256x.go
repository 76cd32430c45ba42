// Package sha256x computes SHA-256 of many short messages at once: batches of
// Merkle nodes, and the attempts of a nonce search.
//
// This file has the plain versions, on crypto/sha256. On amd64 the work goes to a
// kernel in assembly, which the program in gen writes. All functions are safe for
// concurrent use, and none allocates.
package sha256x

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
)

//go:generate go run -C gen . -set avx512 -out ../avx512_amd64.s
//go:generate go run -C gen . -set avx2 -out ../avx2_amd64.s
//go:generate go run -C gen . -set sha -out ../sha_amd64.s

// MaxShort is the longest message that fits one block with its padding.
const MaxShort = 55

// A kernel is a way to hash. Kernels are told apart by a switch, since a call through
// a function value would move the caller's buffers to the heap.
type kernel int

const (
	portable kernel = iota
	avx2
	sha
	avx512
)

func (k kernel) String() string {
	return [...]string{portable: "portable", avx2: "avx2", sha: "sha", avx512: "avx512"}[k]
}

// Kernel names the fastest kernel that this process may use.
func Kernel() string { return kernels[0].String() }

// Sum64 sets dst[i] to the SHA-256 of src[i]. The two must not overlap, and it
// panics unless they are equally long.
func Sum64(dst [][32]byte, src [][64]byte) {
	if len(dst) != len(src) {
		panic("sha256x: dst and src differ in length")
	}
	sum(kernels, dst, src, 64)
}

// SumShort is [Sum64] for the first n bytes of each src[i]; the rest does not matter.
// It panics if n is negative or above [MaxShort].
func SumShort(dst [][32]byte, src [][64]byte, n int) {
	if len(dst) != len(src) || n < 0 || n > MaxShort {
		panic("sha256x: dst and src differ in length, or n is out of range")
	}
	sum(kernels, dst, src, n)
}

// Scan returns the first of count nonces from start, wrapping at 2^64, for which the
// SHA-256 of prefix and the big-endian nonce is below target; or else 0 and false.
func Scan(prefix, target *[32]byte, start, count uint64) (nonce uint64, found bool) {
	// With so few attempts to expect, a kernel would not earn its setup.
	if count <= 2 || target[0] >= 0x40 {
		return scanPortable(prefix, target, start, count)
	}
	return kernels[0].scan(prefix, target, start, count)
}

func sumPortable(dst [][32]byte, src [][64]byte, n int) {
	for i := range src {
		dst[i] = sha256.Sum256(src[i][:n])
	}
}

func scanPortable(prefix, target *[32]byte, start, count uint64) (nonce uint64, found bool) {
	var message [40]byte
	copy(message[:], prefix[:])
	for i := range count {
		binary.BigEndian.PutUint64(message[32:], start+i)
		if digest := sha256.Sum256(message[:]); bytes.Compare(digest[:], target[:]) < 0 {
			return start + i, true
		}
	}
	return 0, false
}
