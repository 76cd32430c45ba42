package enginetest

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// mineOn mines one block that e and a peer both take as their best.
func mineOn(t *testing.T, e, peer *mazzaroth.Engine) mazzaroth.Update {
	t.Helper()
	block := testkit.MineTemplate(t, e, mazzaroth.Address{1})
	require.Equal(t, block.Hash(), testkit.Import(t, peer, block).Best)
	return testkit.Import(t, e, block)
}

func twoEngines(t *testing.T, k *mazzaroth.Kit) (e, peer *mazzaroth.Engine) {
	e, peer = testkit.New(t, k.Config()), testkit.New(t, k.Config())
	testkit.Import(t, e, k.Blocks()...)
	testkit.Import(t, peer, k.Blocks()...)
	return e, peer
}

func TestTemplateMergesOnlyWithinHalfTheDepth(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MergeDepth: 40}})
	k.Chain("a", "genesis", 50)
	k.Add("very old", "a1")
	k.Add("just too old", "a31")
	k.Add("old", "a32") // at depth 53 - 33
	e, peer := twoEngines(t, k)
	require.Equal(t, k.Hash("old"), mineOn(t, e, peer).Applied[0].Block)
	require.Len(t, mineOn(t, e, peer).Applied, 1)
	require.ElementsMatch(t, []mazzaroth.Hash{k.Hash("very old"), k.Hash("just too old")}, e.Unordered())
}

func TestOversizedSideBranchIsMergedOldestFirst(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MaxMergeSet: 20}})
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
	k := mazzaroth.NewKit(mazzaroth.Config{})
	for i := range 10_000 {
		k.Add(fmt.Sprint("t", i), "genesis")
	}
	e, peer := twoEngines(t, k)
	for range 10 {
		// Fresh work is merged at once, in spite of the backlog.
		before := len(e.Tips())
		rival := testkit.MineTemplate(t, e, mazzaroth.Address{2})
		mineOn(t, e, peer)
		testkit.Import(t, e, rival)
		testkit.Import(t, peer, rival)
		pair := e.Unordered()[len(e.Unordered())-1]
		require.Contains(t, testkit.MineTemplate(t, e, mazzaroth.Address{}).Header.Parents, pair)
		require.LessOrEqual(t, len(e.Tips()), before-13)
	}
}

func TestLightTipIsMergedThoughFreshOnesKeepComing(t *testing.T) {
	for _, maxParents := range []uint64{2, 3, 16} {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MaxParents: maxParents}})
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
	p := testkit.FundedParams()
	p.MaxBlockBytes = 16 << 10
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p})
	e := testkit.New(t, k.Config())
	tx := testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1})
	var txs [][]byte
	for {
		if _, err := e.Template(mazzaroth.Address{}, append(txs, tx)...); err != nil {
			require.ErrorIs(t, err, mazzaroth.ErrTooLarge)
			break
		}
		txs = append(txs, tx)
	}
	_, err := e.Template(mazzaroth.Address{}, tx[1:])
	require.ErrorIs(t, err, mazzaroth.ErrTransaction)
	_, err = e.Template(mazzaroth.Address{}, nil)
	require.ErrorIs(t, err, mazzaroth.ErrEncoding)

	fullest, err := e.Template(mazzaroth.Address{}, txs...)
	require.NoError(t, err)
	fullest.Header.Extra = make([]byte, maxShortField)
	require.NoError(t, mazzaroth.Mine(t.Context(), fullest))
	require.Equal(t, fullest.Hash(), testkit.Import(t, e, fullest).Best)
}

// BenchmarkTemplateBesideALongBranch has the largest merge set there is, and a side
// branch that is too deep to merge. The time should grow no faster than the branch.
func BenchmarkTemplateBesideALongBranch(b *testing.B) {
	for _, n := range []int{2500, 20_000} {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MaxMergeSet: 1 << 16}})
		k.Chain("a", "genesis", n+1)
		k.Chain("s", "genesis", n)
		e, err := k.Engine()
		require.NoError(b, err)
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				require.Len(b, testkit.MineTemplate(b, e, mazzaroth.Address{}).Header.Parents, 1)
			}
		})
	}
}
