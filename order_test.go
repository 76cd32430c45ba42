package mazzaroth

import (
	"cmp"
	"iter"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func drawRand(t *rapid.T) *rand.Rand {
	return rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
}

func mustCollect(t require.TestingT, seq iter.Seq2[Hash, error]) []Hash {
	var hashes []Hash
	for hash, err := range seq {
		if err != nil {
			require.NoError(t, err)
		}
		hashes = append(hashes, hash)
	}
	return hashes
}

func lastError(seq iter.Seq2[Hash, error]) (last error) {
	for _, err := range seq {
		last = err
	}
	return last
}

// orderCase is one random DAG under one rule, in its plain form.
type orderCase struct {
	plainDAG
	shape []shapeBlock
}

func drawOrderCase(t *rapid.T, rng *rand.Rand) *orderCase {
	c := &orderCase{
		plainDAG: plainDAG{paper: rapid.Bool().Draw(t, "paper"), window: rng.Uint64N(30), blocks: map[Hash]*plainBlock{}},
		// Long enough, at times, to leave the recent bits of the DAG.
		shape: randomShape(rng, rapid.IntRange(1, 3*recentSpan).Draw(t, "blocks")),
	}
	spread, shift := 1+rng.Int64N(3), uint(rng.IntN(3)*63)
	for _, b := range c.shape {
		work := big.NewInt(1 + rng.Int64N(spread))
		c.blocks[b.hash] = c.place(b.hash, b.parents, work.Lsh(work, shift))
	}
	return c
}

func (c *orderCase) newOrderer() (DAG, Orderer) {
	dag := NewMemDAG()
	if c.paper {
		return dag, NewPaperOrderer(dag)
	}
	return dag, NewOrderer(dag, c.window)
}

func (c *orderCase) placement(b *plainBlock) (Placement, []Merged) {
	at := Placement{Size: b.size(), Distance: b.distance(), Weight: *uint256.MustFromBig(b.weight), Work: *uint256.MustFromBig(b.work)}
	if c.paper {
		at.Work.SetOne()
	}
	if b.head != nil {
		at.Head = b.head.hash
	}
	var merged []Merged
	for _, x := range b.mergeSet() {
		merged = append(merged, Merged{x.hash, b.depthOf(x)})
	}
	return at, merged
}

func TestOrderEqualsTheDefinitions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		c := drawOrderCase(t, rng)
		dag, o := c.newOrderer()
		for _, b := range rearrive(rng, c.shape) {
			plain := c.blocks[b.hash]
			work := uint256.MustFromBig(plain.work)
			wantAt, wantMerged := c.placement(plain)
			if len(b.parents) > 0 {
				at, merged, err := o.Preview(b.parents, work)
				require.NoError(t, err)
				require.Equal(t, wantAt, at)
				require.Equal(t, wantMerged, merged)
			}
			require.NoError(t, o.Add(b.hash, b.parents, work))
			at, err := o.Placement(b.hash)
			require.NoError(t, err)
			require.Equal(t, wantAt, at)
			merged, err := o.MergeSet(b.hash)
			require.NoError(t, err)
			require.Equal(t, wantMerged, merged)
		}

		whole := c.place(Hash{}, dag.Tips(), big.NewInt(1)).order()
		whole = whole[:len(whole)-1]
		require.Len(t, whole, len(c.shape))
		require.Equal(t, whole, mustCollect(t, o.Order(0)))
		from := rng.IntN(len(whole))
		require.Equal(t, whole[from:], mustCollect(t, o.Order(uint64(from))))
		require.Empty(t, mustCollect(t, o.Order(uint64(len(whole)))))
		require.Empty(t, mustCollect(t, o.Order(math.MaxUint64)))

		a, b := c.blocks[whole[from]], c.blocks[whole[rng.IntN(len(whole))]]
		require.Equal(t, a.order(), mustCollect(t, o.Order(0, a.hash)))
		agreed, err := Agree(o, a.hash, b.hash)
		require.NoError(t, err)
		require.Equal(t, plainAgree(a, b).hash, agreed)
		require.Len(t, mustCollect(t, Link(o, a.hash)), len(a.link()))
	})
}

func TestDAGEqualsTheDefinitions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		c := drawOrderCase(t, rng)
		dag := NewMemDAG()
		for _, b := range rearrive(rng, c.shape) {
			require.NoError(t, dag.Add(b.hash, b.parents))
		}
		for _, b := range c.blocks {
			size, err := dag.Size(b.hash)
			require.NoError(t, err)
			require.Equal(t, b.size(), size)
			for _, a := range c.blocks {
				if got, err := dag.InPast(a.hash, b.hash); err != nil || got != b.past[a] {
					t.Fatalf("InPast(%v, %v) = %v, %v", a.hash, b.hash, got, err)
				}
			}
		}
		var wantPast, wantAnticone []Hash
		b := c.blocks[c.shape[rng.IntN(len(c.shape))].hash]
		for _, other := range c.bySize() {
			if x := c.blocks[other.hash]; b.past[x] {
				wantPast = append(wantPast, x.hash)
			} else if x != b {
				wantAnticone = append(wantAnticone, x.hash)
			}
		}
		past, err := Past(dag, b.hash)
		require.NoError(t, err)
		require.Equal(t, wantPast, past)
		anticone, err := Anticone(dag, b.hash)
		require.NoError(t, err)
		require.Equal(t, wantAnticone, anticone)
	})
}

func (c *orderCase) bySize() []shapeBlock {
	return slices.SortedFunc(slices.Values(c.shape), func(a, b shapeBlock) int {
		return cmp.Or(cmp.Compare(c.blocks[a.hash].size(), c.blocks[b.hash].size()), a.hash.Compare(b.hash))
	})
}

func TestRestoreKeepsWhatItIsGiven(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := drawRand(t)
		c := drawOrderCase(t, rng)
		sorted := c.bySize()
		floor := c.blocks[sorted[rng.IntN(len(sorted))].hash].size()
		kept := slices.DeleteFunc(sorted, func(b shapeBlock) bool { return c.blocks[b.hash].size() < floor })
		dag, o := c.newOrderer()
		for _, b := range kept {
			want, _ := c.placement(c.blocks[b.hash])
			require.NoError(t, o.Restore(b.hash, b.parents, want))
			got, err := o.Placement(b.hash)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		for _, b := range kept {
			a := kept[rng.IntN(len(kept))]
			got, err := dag.InPast(a.hash, b.hash)
			require.NoError(t, err)
			require.Equal(t, c.blocks[b.hash].past[c.blocks[a.hash]], got)
		}
		top := c.blocks[kept[len(kept)-1].hash]
		if from := o.(*memOrderer).firstKept; from < top.size() {
			require.Equal(t, top.order()[from:], mustCollect(t, o.Order(from, top.hash)))
		}
		if floor > 1 {
			require.ErrorIs(t, lastError(o.Order(0)), ErrPruned)
		}
	})
}

func TestOrdererRefusesBadInput(t *testing.T) {
	g, a, b, x := Hash{1}, Hash{2}, Hash{3}, Hash{9}
	dag := NewMemDAG()
	o := NewOrderer(dag, 64)
	require.Empty(t, mustCollect(t, o.Order(0)))
	require.NoError(t, o.Add(g, nil, nil))
	require.NoError(t, o.Add(a, []Hash{g}, nil))

	var orphan *OrphanError
	require.ErrorAs(t, o.Add(b, []Hash{a, x}, nil), &orphan)
	require.Equal(t, []Hash{x}, orphan.Missing)
	require.ErrorIs(t, o.Add(b, []Hash{b}, nil), ErrOrphan)
	require.ErrorIs(t, o.Add(a, []Hash{g}, nil), ErrDuplicate)
	require.ErrorIs(t, o.Add(b, nil, nil), ErrParents)
	require.ErrorIs(t, o.Add(b, []Hash{a, g, a}, nil), ErrParents)
	require.ErrorIs(t, o.Add(b, slices.Repeat([]Hash{a, g}, 20), nil), ErrParents)
	require.ErrorIs(t, o.Add(b, []Hash{a}, new(uint256.Int)), ErrConfig)
	require.ErrorIs(t, o.Add(b, []Hash{a}, &uint256.Int{2: 1}), ErrConfig)
	one := *uint256.NewInt(1)
	require.ErrorIs(t, o.Restore(b, []Hash{a}, Placement{Head: a, Size: 3, Weight: one, Work: one}), ErrPlacement)
	require.ErrorIs(t, o.Restore(b, []Hash{a}, Placement{Head: a, Size: 2, Weight: uint256.Int{9}, Work: one}), ErrPlacement)
	require.ErrorIs(t, o.Restore(b, []Hash{a}, Placement{Head: g, Size: 3, Weight: uint256.Int{9}, Work: one}), ErrPlacement)
	require.ErrorIs(t, lastError(o.Order(0, x)), ErrUnknownBlock)
	require.ErrorIs(t, lastError(Link(o, x)), ErrUnknownBlock)
	_, _, err := o.Preview(nil, nil)
	require.ErrorIs(t, err, ErrParents)

	require.Equal(t, []Hash{g, a}, mustCollect(t, o.Order(0)))
	require.Equal(t, []Hash{a}, dag.Tips())
}

func TestLayoutSurvivesItsCounterWrapping(t *testing.T) {
	shape := randomShape(rand.New(rand.NewPCG(1, 1)), 200)
	plain, wrapped := NewOrderer(NewMemDAG(), 8), NewOrderer(NewMemDAG(), 8)
	for i, b := range shape {
		if i%10 == 0 {
			wrapped.(*memOrderer).layout.round = math.MaxUint32
		}
		require.NoError(t, plain.Add(b.hash, b.parents, nil))
		require.NoError(t, wrapped.Add(b.hash, b.parents, nil))
	}
	require.Equal(t, mustCollect(t, plain.Order(0)), mustCollect(t, wrapped.Order(0)))
}

func TestConfirmationsAndHealth(t *testing.T) {
	// G - A - C - D - E    C merges B, and nothing merges X.
	//  \- B -/ \- X
	g, a, b, c, d, e, x := Hash{1}, Hash{3}, Hash{2}, Hash{4}, Hash{5}, Hash{6}, Hash{7}
	dag := NewMemDAG()
	o := NewOrderer(dag, 64)
	for _, block := range []struct {
		hash    Hash
		parents []Hash
		work    uint64
	}{{g, nil, 1}, {a, []Hash{g}, 1}, {b, []Hash{g}, 1}, {c, []Hash{a, b}, 2}, {d, []Hash{c}, 5}, {e, []Hash{d}, 6}, {x, []Hash{c}, 1}} {
		require.NoError(t, o.Add(block.hash, block.parents, uint256.NewInt(block.work)))
	}
	for block, want := range map[Hash]uint64{e: 0, d: 1, c: 5, b: 5, a: 14, g: 15, x: 0} {
		got, err := Confirmations(o, e, block)
		require.NoError(t, err)
		require.Equal(t, want, got, "block %v", block)
	}
	health, err := MeasureHealth(dag, o, e, Curve{{BPD: 2, MilliDistance: 1800}})
	require.NoError(t, err)
	require.Equal(t, Health{Distance: 1.4, BPD: 1, Tips: 2}, health)
}
