package trie

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/sha256x"
)

func (m *Map) hashKeys(b *batch, leaves []uint32) {
	var keys [batchSize][]byte
	for j, i := range leaves {
		keys[j], _ = m.pair(i)
	}
	b.sumEach(keys[:len(leaves)])
}

func (m *Map) leafMessages(b *batch, leaves []uint32) (length int) {
	var keys, values [batchSize][]byte
	for j, i := range leaves {
		keys[j], values[j] = m.pair(i)
	}
	n := len(leaves)
	b.sumEach(keys[:n])
	var paths [batchSize][32]byte
	copy(paths[:], b.sums[:n])
	b.sumEach(values[:n])
	for j := range n {
		path, sum := paths[j], b.sums[j]
		*(*[32]byte)(b.messages[j][:]), *(*[32]byte)(b.messages[j][32:]) = path, sum
	}
	sha256x.Sum64(b.sums[:n], b.messages[:n])
	for j := range n {
		sum := b.sums[j]
		*(*[32]byte)(b.messages[j][:]) = sum
	}
	return 32
}

// sumEach puts the SHA-256 of each text in b.sums. Short texts of one length share the lanes.
func (b *batch) sumEach(texts [][]byte) {
	var buf [batchSize]uint16 // A text's length, and then its index.
	order := buf[:0]
	for j, text := range texts {
		if len(text) > sha256x.MaxShort {
			b.sums[j] = sha256.Sum256(text)
		} else {
			order = append(order, uint16(len(text)<<8|j))
		}
	}
	slices.Sort(order)
	var sums [batchSize][32]byte
	start := 0 // of the run of one length
	for k, n := range order {
		if copy(b.messages[k][:], texts[uint8(n)]); k+1 == len(order) || order[k+1]>>8 != n>>8 {
			sha256x.SumShort(sums[start:k+1], b.messages[start:k+1], int(n>>8))
			start = k + 1
		}
	}
	for k, n := range order {
		b.sums[uint8(n)] = sums[k]
	}
}

// A MapProof is a key's path through a Map. At most one of Value and Other is set.
type MapProof struct {
	// Siblings are the hashes beside the path, from the root down: at most MaxDepth.
	Siblings [][32]byte
	// Value is the key's, if the path ends at it.
	Value []byte
	// Other is set if the path ends at another pair, which leaves no room for the key.
	// It holds that pair's path and the SHA-256 of its value.
	Other *[64]byte
}

// Prove returns the proof of a key's value under the present root.
func (m *Map) Prove(key string) MapProof {
	m.Root()
	siblings, end := m.walk(sha256.Sum256([]byte(key)))
	proof := MapProof{Siblings: siblings}
	switch found, value := m.pair(end); {
	case end == 0:
	case string(found) == key:
		proof.Value = bytes.Clone(value)
	default:
		proof.Other = summary(sha256.Sum256(found), value)
	}
	return proof
}

func summary(path [32]byte, value []byte) *[64]byte {
	sum := sha256.Sum256(value)
	return (*[64]byte)(slices.Concat(path[:], sum[:]))
}

// Fold returns the root under which the proof shows that the key has p.Value. It reports
// false if the proof passes off the key's own pair as another.
func (p *MapProof) Fold(key string) (root [32]byte, ok bool) {
	path, last := sha256.Sum256([]byte(key)), p.Other
	if len(p.Value) > 0 {
		last = summary(path, p.Value)
	} else if last != nil && [32]byte(last[:]) == path {
		return root, false
	}
	var end [32]byte
	if last != nil {
		end = sha256.Sum256(last[:])
		end = sha256.Sum256(end[:])
	}
	return fold(path, p.Siblings, end), true
}
