// Package merkle commits to a list of hashes, and proves one member of it. The leaves
// are hashed in pairs, level by level, and an odd one moves up as it is. The root is the
// hash of their number and the top node. The number fixes the tree's shape, so no other
// list has the same root.
package merkle

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/mazzaroth-go/mazzaroth/internal/sha256x"
)

// Root returns the root of a list.
func Root[H ~[32]byte](leaves []H) H {
	return seal(uint32(len(leaves)), climb(leaves, func([][32]byte) {}))
}

// climb shows visit each level below the top, and returns the top node, or zeros.
func climb[H ~[32]byte](leaves []H, visit func(level [][32]byte)) (top [32]byte) {
	switch len(leaves) {
	case 0:
		return top
	case 1:
		return leaves[0]
	}
	level, pairs := make([][32]byte, len(leaves)), make([][64]byte, len(leaves)/2)
	for i := range leaves {
		level[i] = leaves[i]
	}
	for len(level) > 1 {
		visit(level)
		n := len(level) / 2
		for i := range n {
			copy(pairs[i][:32], level[2*i][:])
			copy(pairs[i][32:], level[2*i+1][:])
		}
		sha256x.Sum64(level[:n], pairs[:n])
		level = append(level[:n], level[2*n:]...)
	}
	return level[0]
}

func seal(count uint32, top [32]byte) [32]byte {
	var message [4 + 32]byte
	binary.BigEndian.PutUint32(message[:], count)
	copy(message[4:], top[:])
	return sha256.Sum256(message[:])
}
