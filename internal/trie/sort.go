package trie

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// A sorter sorts numbers by their upper 32 bits, and keeps its spare memory.
type sorter struct{ spare []uint64 }

// sort is a radix sort, which for a block's changes takes a fraction of the time of comparing.
func (s *sorter) sort(numbers []uint64) {
	if len(numbers) < 128 {
		slices.Sort(numbers)
		return
	}
	var starts [4][256]uint32
	for _, n := range numbers {
		starts[0][uint8(n>>32)]++
		starts[1][uint8(n>>40)]++
		starts[2][uint8(n>>48)]++
		starts[3][uint8(n>>56)]++
	}
	s.spare = slices.Grow(s.spare, len(numbers))
	from, to := numbers, s.spare[:len(numbers)]
	for digit := range starts {
		next, total, shift := &starts[digit], uint32(0), (32+8*uint(digit))%64
		for i, count := range next {
			next[i], total = total, total+count
		}
		for _, n := range from {
			to[next[uint8(n>>shift)]] = n
			next[uint8(n>>shift)]++
		}
		from, to = to, from
	}
	s.spare = reuse(s.spare)
}

// sortByKey sorts numbers by the keys of their lower halves, and overwrites the upper
// ones. The keys agree on the first skip bytes, if the short ones are padded with zeros.
func (s *sorter) sortByKey(numbers []uint64, keyOf func(uint32) []byte, skip int) {
	if len(numbers) <= 8 || skip >= MaxKey {
		slices.SortFunc(numbers, func(a, b uint64) int { return bytes.Compare(keyOf(uint32(a)), keyOf(uint32(b))) })
		return
	}
	for i, n := range numbers {
		var next [4]byte
		if key := keyOf(uint32(n)); len(key) > skip {
			copy(next[:], key[skip:])
		}
		numbers[i] = uint64(binary.BigEndian.Uint32(next[:]))<<32 | uint64(uint32(n))
	}
	s.sort(numbers)
	start := 0 // of the run whose keys go on alike
	for i, n := range numbers {
		if i+1 < len(numbers) && numbers[i+1]>>32 == n>>32 {
			continue
		}
		if i > start {
			s.sortByKey(numbers[start:i+1], keyOf, skip+4)
		}
		start = i + 1
	}
}
