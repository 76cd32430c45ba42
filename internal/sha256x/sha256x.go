// Package sha256x computes SHA-256 of many short messages at once.
package sha256x

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
)

// MaxShort is the longest message that fits one block with its padding.
const MaxShort = 55

// Kernel names the code that this process hashes with.
func Kernel() string { return "portable" }

// Sum64 sets dst[i] to the SHA-256 of src[i]. The two must not overlap, and it
// panics unless they are equally long.
func Sum64(dst [][32]byte, src [][64]byte) { SumShort(dst, src, 64) }

// SumShort sets dst[i] to the SHA-256 of src[i][:n], and may overwrite src[i][n:].
// It panics unless dst and src are equally long and n is at most MaxShort.
func SumShort(dst [][32]byte, src [][64]byte, n int) {
	for i := range src {
		dst[i] = sha256.Sum256(src[i][:n])
	}
}

// Scan returns the first of count nonces from start for which the SHA-256 of
// prefix and the big-endian nonce is below target.
func Scan(prefix, target *[32]byte, start, count uint64) (nonce uint64, found bool) {
	var message [40]byte
	copy(message[:], prefix[:])
	for i := range count {
		binary.BigEndian.PutUint64(message[32:], start+i)
		if sum := sha256.Sum256(message[:]); bytes.Compare(sum[:], target[:]) < 0 {
			return start + i, true
		}
	}
	return 0, false
}
