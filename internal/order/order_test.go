package order_test

import (
	"cmp"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/order"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestMain(m *testing.M) { testenv.Main(m) }

type builtIn = *order.Orderer[mazzaroth.Hash, mazzaroth.Placement, mazzaroth.Merged]

// orderCase is one random DAG under one rule, in its plain form.
type orderCase struct {
	testkit.PlainDAG
	shape []testkit.ShapeBlock
}

func drawOrderCase(t *rapid.T, rng *rand.Rand) *orderCase {
	c := &orderCase{
		PlainDAG: testkit.PlainDAG{Paper: rapid.Bool().Draw(t, "paper"), Window: rng.Uint64N(30), Blocks: map[mazzaroth.Hash]*testkit.PlainBlock{}},
		// Long enough, at times, to leave the 128 recent bits of the DAG.
		shape: testkit.RandomShape(rng, rapid.IntRange(1, 3*128).Draw(t, "blocks")),
	}
	spread, shift := 1+rng.Int64N(3), uint(rng.IntN(3)*63)
	for _, b := range c.shape {
		work := big.NewInt(1 + rng.Int64N(spread))
		c.Blocks[b.Hash] = c.Place(b.Hash, b.Parents, work.Lsh(work, shift))
	}
	return c
}

func (c *orderCase) newOrderer() (mazzaroth.DAG, mazzaroth.Orderer) {
	dag := mazzaroth.NewMemDAG()
	if c.Paper {
		return dag, mazzaroth.NewPaperOrderer(dag)
	}
	return dag, mazzaroth.NewOrderer(dag, c.Window)
}

func (c *orderCase) placement(b *testkit.PlainBlock) (mazzaroth.Placement, []mazzaroth.Merged) {
	at := mazzaroth.Placement{Size: b.Size(), Distance: b.Distance(), Weight: *uint256.MustFromBig(b.Weight), Work: *uint256.MustFromBig(b.Work)}
	if c.Paper {
		at.Work.SetOne()
	}
	if b.Head != nil {
		at.Head = b.Head.Hash
	}
	var merged []mazzaroth.Merged
	for _, x := range b.MergeSet() {
		merged = append(merged, mazzaroth.Merged{Block: x.Hash, Depth: b.DepthOf(x)})
	}
	return at, merged
}

func TestOrderEqualsTheDefinitions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		c := drawOrderCase(t, rng)
		dag, o := c.newOrderer()
		for _, b := range testkit.Rearrive(rng, c.shape) {
			plain := c.Blocks[b.Hash]
			work := uint256.MustFromBig(plain.Work)
			wantAt, wantMerged := c.placement(plain)
			if len(b.Parents) > 0 {
				at, merged, err := o.Preview(b.Parents, work)
				require.NoError(t, err)
				require.Equal(t, wantAt, at)
				require.Equal(t, wantMerged, merged)
			}
			require.NoError(t, o.Add(b.Hash, b.Parents, work))
			at, err := o.Placement(b.Hash)
			require.NoError(t, err)
			require.Equal(t, wantAt, at)
			merged, err := o.MergeSet(b.Hash)
			require.NoError(t, err)
			require.Equal(t, wantMerged, merged)
		}

		whole := c.Place(mazzaroth.Hash{}, dag.Tips(), big.NewInt(1)).Order()
		whole = whole[:len(whole)-1]
		require.Len(t, whole, len(c.shape))
		require.Equal(t, whole, testkit.Collect(t, o.Order(0)))
		from := rng.IntN(len(whole))
		require.Equal(t, whole[from:], testkit.Collect(t, o.Order(uint64(from))))
		require.Empty(t, testkit.Collect(t, o.Order(uint64(len(whole)))))
		require.Empty(t, testkit.Collect(t, o.Order(math.MaxUint64)))

		a, b := c.Blocks[whole[from]], c.Blocks[whole[rng.IntN(len(whole))]]
		require.Equal(t, a.Order(), testkit.Collect(t, o.Order(0, a.Hash)))
		agreed, err := mazzaroth.Agree(o, a.Hash, b.Hash)
		require.NoError(t, err)
		require.Equal(t, testkit.PlainAgree(a, b).Hash, agreed)
		require.Len(t, testkit.Collect(t, mazzaroth.Link(o, a.Hash)), len(a.Link()))
	})
}

func TestDAGEqualsTheDefinitions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		c := drawOrderCase(t, rng)
		dag := mazzaroth.NewMemDAG()
		for _, b := range testkit.Rearrive(rng, c.shape) {
			require.NoError(t, dag.Add(b.Hash, b.Parents))
		}
		for _, b := range c.Blocks {
			size, err := dag.Size(b.Hash)
			require.NoError(t, err)
			require.Equal(t, b.Size(), size)
			for _, a := range c.Blocks {
				if got, err := dag.InPast(a.Hash, b.Hash); err != nil || got != b.Past[a] {
					t.Fatalf("InPast(%v, %v) = %v, %v", a.Hash, b.Hash, got, err)
				}
			}
		}
		var wantPast, wantAnticone []mazzaroth.Hash
		b := c.Blocks[c.shape[rng.IntN(len(c.shape))].Hash]
		for _, other := range c.bySize() {
			if x := c.Blocks[other.Hash]; b.Past[x] {
				wantPast = append(wantPast, x.Hash)
			} else if x != b {
				wantAnticone = append(wantAnticone, x.Hash)
			}
		}
		past, err := mazzaroth.Past(dag, b.Hash)
		require.NoError(t, err)
		require.Equal(t, wantPast, past)
		anticone, err := mazzaroth.Anticone(dag, b.Hash)
		require.NoError(t, err)
		require.Equal(t, wantAnticone, anticone)
	})
}

func (c *orderCase) bySize() []testkit.ShapeBlock {
	return slices.SortedFunc(slices.Values(c.shape), func(a, b testkit.ShapeBlock) int {
		return cmp.Or(cmp.Compare(c.Blocks[a.Hash].Size(), c.Blocks[b.Hash].Size()), a.Hash.Compare(b.Hash))
	})
}

func TestRestoreKeepsWhatItIsGiven(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.DrawRand(t)
		c := drawOrderCase(t, rng)
		sorted := c.bySize()
		floor := c.Blocks[sorted[rng.IntN(len(sorted))].Hash].Size()
		kept := slices.DeleteFunc(sorted, func(b testkit.ShapeBlock) bool { return c.Blocks[b.Hash].Size() < floor })
		dag, o := c.newOrderer()
		for _, b := range kept {
			want, _ := c.placement(c.Blocks[b.Hash])
			require.NoError(t, o.Restore(b.Hash, b.Parents, want))
			got, err := o.Placement(b.Hash)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		for _, b := range kept {
			a := kept[rng.IntN(len(kept))]
			got, err := dag.InPast(a.Hash, b.Hash)
			require.NoError(t, err)
			require.Equal(t, c.Blocks[b.Hash].Past[c.Blocks[a.Hash]], got)
		}
		top := c.Blocks[kept[len(kept)-1].Hash]
		if from := o.(builtIn).FirstKept(); from < top.Size() {
			require.Equal(t, top.Order()[from:], testkit.Collect(t, o.Order(from, top.Hash)))
		}
		if floor > 1 {
			require.ErrorIs(t, testkit.LastError(o.Order(0)), mazzaroth.ErrPruned)
		}
	})
}

func TestOrdererRefusesBadInput(t *testing.T) {
	g, a, b, x := mazzaroth.Hash{1}, mazzaroth.Hash{2}, mazzaroth.Hash{3}, mazzaroth.Hash{9}
	dag := mazzaroth.NewMemDAG()
	o := mazzaroth.NewOrderer(dag, 64)
	require.Empty(t, testkit.Collect(t, o.Order(0)))
	require.NoError(t, o.Add(g, nil, nil))
	require.NoError(t, o.Add(a, []mazzaroth.Hash{g}, nil))

	var orphan *mazzaroth.OrphanError
	require.ErrorAs(t, o.Add(b, []mazzaroth.Hash{a, x}, nil), &orphan)
	require.Equal(t, []mazzaroth.Hash{x}, orphan.Missing)
	require.ErrorIs(t, o.Add(b, []mazzaroth.Hash{b}, nil), mazzaroth.ErrOrphan)
	require.ErrorIs(t, o.Add(a, []mazzaroth.Hash{g}, nil), mazzaroth.ErrDuplicate)
	require.ErrorIs(t, o.Add(b, nil, nil), mazzaroth.ErrParents)
	require.ErrorIs(t, o.Add(b, []mazzaroth.Hash{a, g, a}, nil), mazzaroth.ErrParents)
	require.ErrorIs(t, o.Add(b, slices.Repeat([]mazzaroth.Hash{a, g}, 20), nil), mazzaroth.ErrParents)
	require.ErrorIs(t, o.Add(b, []mazzaroth.Hash{a}, new(uint256.Int)), mazzaroth.ErrConfig)
	require.ErrorIs(t, o.Add(b, []mazzaroth.Hash{a}, &uint256.Int{2: 1}), mazzaroth.ErrConfig)
	one := *uint256.NewInt(1)
	require.ErrorIs(t, o.Restore(b, []mazzaroth.Hash{a}, mazzaroth.Placement{Head: a, Size: 3, Weight: one, Work: one}), mazzaroth.ErrPlacement)
	require.ErrorIs(t, o.Restore(b, []mazzaroth.Hash{a}, mazzaroth.Placement{Head: a, Size: 2, Weight: uint256.Int{9}, Work: one}), mazzaroth.ErrPlacement)
	require.ErrorIs(t, o.Restore(b, []mazzaroth.Hash{a}, mazzaroth.Placement{Head: g, Size: 3, Weight: uint256.Int{9}, Work: one}), mazzaroth.ErrPlacement)
	require.ErrorIs(t, testkit.LastError(o.Order(0, x)), mazzaroth.ErrUnknownBlock)
	require.ErrorIs(t, testkit.LastError(mazzaroth.Link(o, x)), mazzaroth.ErrUnknownBlock)
	_, _, err := o.Preview(nil, nil)
	require.ErrorIs(t, err, mazzaroth.ErrParents)

	require.Equal(t, []mazzaroth.Hash{g, a}, testkit.Collect(t, o.Order(0)))
	require.Equal(t, []mazzaroth.Hash{a}, dag.Tips())
}

func TestLayoutSurvivesItsCounterWrapping(t *testing.T) {
	shape := testkit.RandomShape(rand.New(rand.NewPCG(1, 1)), 200)
	plain, wrapped := mazzaroth.NewOrderer(mazzaroth.NewMemDAG(), 8), mazzaroth.NewOrderer(mazzaroth.NewMemDAG(), 8)
	for i, b := range shape {
		if i%10 == 0 {
			wrapped.(builtIn).SetRound(math.MaxUint32)
		}
		require.NoError(t, plain.Add(b.Hash, b.Parents, nil))
		require.NoError(t, wrapped.Add(b.Hash, b.Parents, nil))
	}
	require.Equal(t, testkit.Collect(t, plain.Order(0)), testkit.Collect(t, wrapped.Order(0)))
}

func TestConfirmationsAndHealth(t *testing.T) {
	// G - A - C - D - E    C merges B, and nothing merges X.
	//  \- B -/ \- X
	g, a, b, c, d, e, x := mazzaroth.Hash{1}, mazzaroth.Hash{3}, mazzaroth.Hash{2}, mazzaroth.Hash{4}, mazzaroth.Hash{5}, mazzaroth.Hash{6}, mazzaroth.Hash{7}
	dag := mazzaroth.NewMemDAG()
	o := mazzaroth.NewOrderer(dag, 64)
	for _, block := range []struct {
		hash    mazzaroth.Hash
		parents []mazzaroth.Hash
		work    uint64
	}{{g, nil, 1}, {a, []mazzaroth.Hash{g}, 1}, {b, []mazzaroth.Hash{g}, 1}, {c, []mazzaroth.Hash{a, b}, 2}, {d, []mazzaroth.Hash{c}, 5}, {e, []mazzaroth.Hash{d}, 6}, {x, []mazzaroth.Hash{c}, 1}} {
		require.NoError(t, o.Add(block.hash, block.parents, uint256.NewInt(block.work)))
	}
	for block, want := range map[mazzaroth.Hash]uint64{e: 0, d: 1, c: 5, b: 5, a: 14, g: 15, x: 0} {
		got, err := mazzaroth.Confirmations(o, e, block)
		require.NoError(t, err)
		require.Equal(t, want, got, "block %v", block)
	}
	health, err := mazzaroth.MeasureHealth(dag, o, e, mazzaroth.Curve{{BPD: 2, MilliDistance: 1800}})
	require.NoError(t, err)
	require.Equal(t, mazzaroth.Health{Distance: 1.4, BPD: 1, Tips: 2}, health)
}
