package testkit

import (
	"encoding/binary"
	"math/big"
	"math/rand/v2"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// PlainDAG computes everything straight from the definitions in docs/protocol.md,
// on sets, for the fast code to be compared with.
type PlainDAG struct {
	Paper  bool
	Window uint64
	Blocks map[mazzaroth.Hash]*PlainBlock
}

// A PlainBlock is a block of a PlainDAG, with its whole past as a set.
type PlainBlock struct {
	Hash         mazzaroth.Hash
	Parents      []*PlainBlock
	Past         map[*PlainBlock]bool
	Head         *PlainBlock
	Work, Weight *big.Int
}

// Size is the number of blocks in the past, plus 1.
func (b *PlainBlock) Size() uint64 { return uint64(len(b.Past)) + 1 }

// Link returns the block, its head, and so on to genesis.
func (b *PlainBlock) Link() (link []*PlainBlock) {
	for ; b != nil; b = b.Head {
		link = append(link, b)
	}
	return link
}

// PlainRank compares by weight, and then by hash.
func PlainRank(a, b *PlainBlock) int {
	if c := a.Weight.Cmp(b.Weight); c != 0 {
		return c
	}
	return new(big.Int).SetBytes(a.Hash[:]).Cmp(new(big.Int).SetBytes(b.Hash[:]))
}

// PlainAgree returns the last block that the links of the blocks share.
func PlainAgree(blocks ...*PlainBlock) *PlainBlock {
	links := make(map[*PlainBlock]int)
	for _, b := range blocks {
		for _, l := range b.Link() {
			links[l]++
		}
	}
	link := blocks[0].Link()
	return link[slices.IndexFunc(link, func(l *PlainBlock) bool { return links[l] == len(blocks) })]
}

// Distance is the size, minus that of the block on which the parents agree.
func (b *PlainBlock) Distance() uint64 {
	if b.Head == nil {
		return 0
	}
	needed := slices.DeleteFunc(slices.Clone(b.Parents), func(p *PlainBlock) bool {
		return slices.ContainsFunc(b.Parents, func(q *PlainBlock) bool { return q.Past[p] })
	})
	return b.Size() - PlainAgree(needed...).Size()
}

// DepthOf returns the depth at which b merges x.
func (b *PlainBlock) DepthOf(x *PlainBlock) uint64 { return b.Size() - PlainAgree(x, b.Head).Size() }

// MergeSet returns, in order, the part of the past that the head lacks.
func (b *PlainBlock) MergeSet() (placed []*PlainBlock) {
	var left []*PlainBlock
	for x := range b.Past {
		if x != b.Head && !b.Head.Past[x] {
			left = append(left, x)
		}
	}
	slices.SortFunc(left, PlainRank)
	for len(left) > 0 {
		i := slices.IndexFunc(left, func(x *PlainBlock) bool {
			return !slices.ContainsFunc(left, func(y *PlainBlock) bool { return slices.Contains(y.Parents, x) })
		})
		placed = slices.Insert(placed, 0, left[i])
		left = slices.Delete(left, i, i+1)
	}
	return placed
}

// Order returns the block's order, from genesis to itself.
func (b *PlainBlock) Order() (order []mazzaroth.Hash) {
	for _, chain := range slices.Backward(b.Link()) {
		for _, x := range chain.MergeSet() {
			order = append(order, x.Hash)
		}
		order = append(order, chain.Hash)
	}
	return order
}

// Place works out where a block stands. It does not add it to Blocks.
func (d *PlainDAG) Place(hash mazzaroth.Hash, parents []mazzaroth.Hash, work *big.Int) *PlainBlock {
	b := &PlainBlock{Hash: hash, Past: map[*PlainBlock]bool{}, Work: work, Weight: new(big.Int).Set(work)}
	for _, parent := range parents {
		p := d.Blocks[parent]
		b.Parents = append(b.Parents, p)
		b.Past[p] = true
		for x := range p.Past {
			b.Past[x] = true
		}
	}
	if len(parents) > 0 {
		b.Head = slices.MaxFunc(b.Parents, PlainRank)
		b.Weight.Add(b.Weight, b.Head.Weight)
		for _, x := range b.MergeSet() {
			if b.DepthOf(x) <= d.Window {
				b.Weight.Add(b.Weight, x.Work)
			}
		}
	}
	if d.Paper {
		b.Weight.SetUint64(b.Size())
	}
	return b
}

// A ShapeBlock is a block of a DAG that has only a shape.
type ShapeBlock struct {
	Hash    mazzaroth.Hash
	Parents []mazzaroth.Hash
}

// RandomShape returns n blocks, parents first, that mostly build on the last few
// but now and then on a very old one, and some of which form side chains.
func RandomShape(rng *rand.Rand, n int) []ShapeBlock {
	salt, reach, stale := rng.Uint64(), 1+rng.IntN(12), rng.IntN(20)
	blocks := make([]ShapeBlock, n)
	side := 0
	for i := range blocks {
		b := &blocks[i]
		b.Hash = mazzaroth.HashOf(binary.BigEndian.AppendUint64(nil, salt+uint64(i)))
		if i > 0 && rng.IntN(100) < stale {
			b.Parents, side = []mazzaroth.Hash{blocks[side].Hash}, i
			continue
		}
		for range min(i, 1+rng.IntN(4)) {
			p := i - 1 - rng.IntN(min(i, reach))
			if rng.IntN(100) < stale {
				p = rng.IntN(i)
			}
			if !slices.Contains(b.Parents, blocks[p].Hash) {
				b.Parents = append(b.Parents, blocks[p].Hash)
			}
		}
	}
	return blocks
}

// Rearrive returns the blocks in another random order that has parents first.
func Rearrive(rng *rand.Rand, blocks []ShapeBlock) (arrived []ShapeBlock) {
	have := map[mazzaroth.Hash]bool{}
	for left := slices.Clone(blocks); len(left) > 0; {
		rng.Shuffle(len(left), func(i, j int) { left[i], left[j] = left[j], left[i] })
		left = slices.DeleteFunc(left, func(b ShapeBlock) bool {
			if rng.IntN(4) == 0 || slices.ContainsFunc(b.Parents, func(p mazzaroth.Hash) bool { return !have[p] }) {
				return false
			}
			have[b.Hash], arrived = true, append(arrived, b)
			return true
		})
	}
	return arrived
}

// PlainOf returns the plain form of a kit's DAG.
func PlainOf(t require.TestingT, k *mazzaroth.Kit) *PlainDAG {
	p, err := k.Config().Params.WithDefaults()
	require.NoError(t, err)
	plain := &PlainDAG{Paper: p.Order == mazzaroth.OrderPaper, Window: p.Window, Blocks: map[mazzaroth.Hash]*PlainBlock{}}
	for _, b := range append([]*mazzaroth.Block{k.Block("genesis")}, k.Blocks()...) {
		work := new(big.Int).Lsh(big.NewInt(1), 256)
		plain.Blocks[b.Hash()] = plain.Place(b.Hash(), b.Header.Parents, work.Div(work, new(big.Int).SetBytes(b.Header.Target[:])))
	}
	return plain
}

// Replay executes a block's order on a new ledger, from the definitions alone, and
// returns the ledger and the rewards that it paid.
func Replay(t require.TestingT, k *mazzaroth.Kit, plain *PlainDAG, top mazzaroth.Hash) (*mazzaroth.Ledger, uint64) {
	ledger, err := mazzaroth.NewLedger(k.Config().Params)
	require.NoError(t, err)
	var step mazzaroth.Step
	var minted uint64
	for _, chain := range slices.Backward(plain.Blocks[top].Link()) {
		for _, x := range append(chain.MergeSet(), chain) {
			b := k.Block(k.Name(x.Hash))
			share := new(big.Int).Lsh(x.Work, 32)
			step.Miner, step.Transactions = b.Header.Miner, b.Transactions
			step.Share = min(mazzaroth.FullShare, mazzaroth.Share(share.Div(share, chain.Work).Uint64()))
			behind := new(big.Int).Sub(chain.Weight, x.Weight)
			if behind.Div(behind, chain.Work).Uint64() > 4*plain.Window {
				step.Share = 0
			}
			if step.Position > 0 {
				_, err := ledger.Apply(step)
				require.NoError(t, err)
				minted += CastReward * uint64(step.Share) >> 32
			}
			step.Position, step.Previous = step.Position+1, x.Hash
		}
	}
	return ledger, minted
}
