package trie

import "slices"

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
