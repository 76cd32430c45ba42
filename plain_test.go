package mazzaroth

import (
	"encoding/binary"
	"math/big"
	"math/rand/v2"
	"slices"
)

// plainDAG computes everything straight from the definitions in docs/protocol.md,
// on sets, for the fast code to be compared with.
type plainDAG struct {
	paper  bool
	window uint64
	blocks map[Hash]*plainBlock
}

type plainBlock struct {
	hash         Hash
	parents      []*plainBlock
	past         map[*plainBlock]bool
	head         *plainBlock
	work, weight *big.Int
}

func (b *plainBlock) size() uint64 { return uint64(len(b.past)) + 1 }

func (b *plainBlock) link() (link []*plainBlock) {
	for ; b != nil; b = b.head {
		link = append(link, b)
	}
	return link
}

func plainRank(a, b *plainBlock) int {
	if c := a.weight.Cmp(b.weight); c != 0 {
		return c
	}
	return new(big.Int).SetBytes(a.hash[:]).Cmp(new(big.Int).SetBytes(b.hash[:]))
}

func plainAgree(blocks ...*plainBlock) *plainBlock {
	links := make(map[*plainBlock]int)
	for _, b := range blocks {
		for _, l := range b.link() {
			links[l]++
		}
	}
	link := blocks[0].link()
	return link[slices.IndexFunc(link, func(l *plainBlock) bool { return links[l] == len(blocks) })]
}

func (b *plainBlock) distance() uint64 {
	if b.head == nil {
		return 0
	}
	needed := slices.DeleteFunc(slices.Clone(b.parents), func(p *plainBlock) bool {
		return slices.ContainsFunc(b.parents, func(q *plainBlock) bool { return q.past[p] })
	})
	return b.size() - plainAgree(needed...).size()
}

func (b *plainBlock) depthOf(x *plainBlock) uint64 { return b.size() - plainAgree(x, b.head).size() }

func (b *plainBlock) mergeSet() (placed []*plainBlock) {
	var left []*plainBlock
	for x := range b.past {
		if x != b.head && !b.head.past[x] {
			left = append(left, x)
		}
	}
	slices.SortFunc(left, plainRank)
	for len(left) > 0 {
		i := slices.IndexFunc(left, func(x *plainBlock) bool {
			return !slices.ContainsFunc(left, func(y *plainBlock) bool { return slices.Contains(y.parents, x) })
		})
		placed = slices.Insert(placed, 0, left[i])
		left = slices.Delete(left, i, i+1)
	}
	return placed
}

func (b *plainBlock) order() (order []Hash) {
	for _, chain := range slices.Backward(b.link()) {
		for _, x := range chain.mergeSet() {
			order = append(order, x.hash)
		}
		order = append(order, chain.hash)
	}
	return order
}

func (d *plainDAG) place(hash Hash, parents []Hash, work *big.Int) *plainBlock {
	b := &plainBlock{hash: hash, past: map[*plainBlock]bool{}, work: work, weight: new(big.Int).Set(work)}
	for _, parent := range parents {
		p := d.blocks[parent]
		b.parents = append(b.parents, p)
		b.past[p] = true
		for x := range p.past {
			b.past[x] = true
		}
	}
	if len(parents) > 0 {
		b.head = slices.MaxFunc(b.parents, plainRank)
		b.weight.Add(b.weight, b.head.weight)
		for _, x := range b.mergeSet() {
			if b.depthOf(x) <= d.window {
				b.weight.Add(b.weight, x.work)
			}
		}
	}
	if d.paper {
		b.weight.SetUint64(b.size())
	}
	return b
}

// A shapeBlock is a block of a DAG that has only a shape.
type shapeBlock struct {
	hash    Hash
	parents []Hash
}

// randomShape returns n blocks, parents first, that mostly build on the last few
// but now and then on a very old one, and some of which form side chains.
func randomShape(rng *rand.Rand, n int) []shapeBlock {
	salt, reach, stale := rng.Uint64(), 1+rng.IntN(12), rng.IntN(20)
	blocks := make([]shapeBlock, n)
	side := 0
	for i := range blocks {
		b := &blocks[i]
		b.hash = HashOf(binary.BigEndian.AppendUint64(nil, salt+uint64(i)))
		if i > 0 && rng.IntN(100) < stale {
			b.parents, side = []Hash{blocks[side].hash}, i
			continue
		}
		for range min(i, 1+rng.IntN(4)) {
			p := i - 1 - rng.IntN(min(i, reach))
			if rng.IntN(100) < stale {
				p = rng.IntN(i)
			}
			if !slices.Contains(b.parents, blocks[p].hash) {
				b.parents = append(b.parents, blocks[p].hash)
			}
		}
	}
	return blocks
}

// rearrive returns the blocks in another random order that has parents first.
func rearrive(rng *rand.Rand, blocks []shapeBlock) (arrived []shapeBlock) {
	have := map[Hash]bool{}
	for left := slices.Clone(blocks); len(left) > 0; {
		rng.Shuffle(len(left), func(i, j int) { left[i], left[j] = left[j], left[i] })
		left = slices.DeleteFunc(left, func(b shapeBlock) bool {
			if rng.IntN(4) == 0 || slices.ContainsFunc(b.parents, func(p Hash) bool { return !have[p] }) {
				return false
			}
			have[b.hash], arrived = true, append(arrived, b)
			return true
		})
	}
	return arrived
}
