package mazzaroth

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

// mineOn mines one block that e and a peer both take as their best.
func mineOn(t *testing.T, e, peer *Engine) Update {
	t.Helper()
	block := mineTemplate(t, e, Address{1})
	require.Equal(t, block.Hash(), mustImport(t, peer, block).Best)
	return mustImport(t, e, block)
}

func twoEngines(t *testing.T, k *Kit) (e, peer *Engine) {
	e, peer = mustNew(t, k.Config()), mustNew(t, k.Config())
	mustImport(t, e, k.Blocks()...)
	mustImport(t, peer, k.Blocks()...)
	return e, peer
}

func TestTemplateMergesOnlyWithinHalfTheDepth(t *testing.T) {
	k := NewKit(Config{Params: Params{MergeDepth: 40}})
	k.Chain("a", "genesis", 50)
	k.Add("very old", "a1")
	k.Add("just too old", "a31")
	k.Add("old", "a32") // at depth 53 - 33
	e, peer := twoEngines(t, k)
	require.Equal(t, k.Hash("old"), mineOn(t, e, peer).Applied[0].Block)
	require.Len(t, mineOn(t, e, peer).Applied, 1)
	require.ElementsMatch(t, []Hash{k.Hash("very old"), k.Hash("just too old")}, e.Unordered())
}

func TestOversizedSideBranchIsMergedOldestFirst(t *testing.T) {
	k := NewKit(Config{Params: Params{MaxMergeSet: 20}})
	k.Chain("a", "genesis", 100)
	k.Chain("s", "genesis", 70)
	e, peer := twoEngines(t, k)
	next := 1
	for _, want := range []int{20, 20, 20, 10, 0} {
		applied := mineOn(t, e, peer).Applied
		require.Len(t, applied, want+1)
		for _, x := range applied[:want] {
			require.Equal(t, fmt.Sprint("s", next), k.Name(x.Block))
			next++
		}
	}
}

func TestTenThousandTips(t *testing.T) {
	k := NewKit(Config{})
	for i := range 10_000 {
		k.Add(fmt.Sprint("t", i), "genesis")
	}
	e, peer := twoEngines(t, k)
	for range 10 {
		// Fresh work is merged at once, in spite of the backlog.
		before := len(e.Tips())
		rival := mineTemplate(t, e, Address{2})
		mineOn(t, e, peer)
		mustImport(t, e, rival)
		mustImport(t, peer, rival)
		pair := e.Unordered()[len(e.Unordered())-1]
		require.Contains(t, mineTemplate(t, e, Address{}).Header.Parents, pair)
		require.LessOrEqual(t, len(e.Tips()), before-13)
	}
}

func TestLightTipIsMergedThoughFreshOnesKeepComing(t *testing.T) {
	for _, maxParents := range []uint64{2, 3, 16} {
		k := NewKit(Config{Params: Params{MaxParents: maxParents}})
		k.Chain("a", "genesis", 30)
		k.Add("light", "a1")
		for i := range 40 {
			k.Add(fmt.Sprint("fresh", i), "a29")
		}
		e, peer := twoEngines(t, k)
		mineOn(t, e, peer)
		standing, err := e.Standing(k.Hash("light"))
		require.NoError(t, err)
		require.True(t, standing.Ordered, "with %d parents", maxParents)
	}
}

func TestTemplateRefusesBadTransactions(t *testing.T) {
	p := fundedParams()
	p.MaxBlockBytes = 16 << 10
	k := NewKit(Config{Params: p})
	e := mustNew(t, k.Config())
	tx := mustPay(t, k.Network(), cast[0], Payment{To: Address{1}, Amount: 1})
	var txs [][]byte
	for {
		if _, err := e.Template(Address{}, append(txs, tx)...); err != nil {
			require.ErrorIs(t, err, ErrTooLarge)
			break
		}
		txs = append(txs, tx)
	}
	_, err := e.Template(Address{}, tx[1:])
	require.ErrorIs(t, err, ErrTransaction)
	_, err = e.Template(Address{}, nil)
	require.ErrorIs(t, err, ErrEncoding)

	fullest, err := e.Template(Address{}, txs...)
	require.NoError(t, err)
	fullest.Header.Extra = make([]byte, maxShortField)
	require.NoError(t, Mine(t.Context(), fullest))
	require.Equal(t, fullest.Hash(), mustImport(t, e, fullest).Best)
}

// BenchmarkTemplateBesideALongBranch has the largest merge set there is, and a side
// branch that is too deep to merge. The time should grow no faster than the branch.
func BenchmarkTemplateBesideALongBranch(b *testing.B) {
	for _, n := range []int{2500, 20_000} {
		k := NewKit(Config{Params: Params{MaxMergeSet: 1 << 16}})
		k.Chain("a", "genesis", n+1)
		k.Chain("s", "genesis", n)
		e, err := k.Engine()
		require.NoError(b, err)
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				require.Len(b, mineTemplate(b, e, Address{}).Header.Parents, 1)
			}
		})
	}
}
