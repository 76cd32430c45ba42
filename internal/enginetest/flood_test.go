package enginetest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// copies returns n blocks that differ from the given one in their extra data.
func copies(of *mazzaroth.Block, n int) (blocks []*mazzaroth.Block) {
	for i := range n {
		b := *of
		b.Header.Extra = fmt.Append(nil, "copy ", i)
		blocks = append(blocks, testkit.Remine(&b))
	}
	return blocks
}

func storeBytes(t *testing.T, store mazzaroth.Store) (n int) {
	for _, r := range testkit.DumpStore(t, store) {
		n += len(r.Key) + len(r.Value)
	}
	return n
}

var bulk = [][]byte{bytes.Repeat([]byte{1}, 10_000)}

// hardenedChain has cheap blocks at genesis, and then a1 to a200, which are dear.
func hardenedChain(finalityDepth uint64) (*mazzaroth.Kit, mazzaroth.Config) {
	p := mazzaroth.Params{MergeDepth: 16, FinalityDepth: finalityDepth}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p, Difficulty: seesaw{}, NewStateMachine: testkit.NewAnything})
	k.Chain("a", tilt(k, "T", "genesis"), 200)
	config := stored(k)
	config.MaxIdleBytes = 100_000
	return k, config
}

func TestCheapBlocksTooDeepToMergeShareAFixedRoom(t *testing.T) {
	k, config := hardenedChain(60)
	junk := copies(k.Build(mazzaroth.BlockSpec{Name: "junk", Parents: []string{"genesis"}, Transactions: bulk}), 60)
	e := testkit.New(t, config)
	testkit.Import(t, e, append(tilted(k, "T"), line(k, "a", 1, 30)...)...)
	before := storeBytes(t, config.Store)

	var kept []mazzaroth.Hash
	for i, b := range junk {
		if i%20 == 10 {
			e = testkit.New(t, config)
		}
		if update, err := e.Submit(b); err == nil {
			require.Equal(t, update.Added, update.Idle)
			kept = append(kept, b.Hash())
		} else {
			require.ErrorIs(t, err, mazzaroth.ErrNoRoom)
			require.NotErrorIs(t, err, mazzaroth.ErrInvalid)
		}
	}
	require.Len(t, kept, 8)
	update, err := e.Import(slices.Repeat(append(junk[8:], k.Block("a31")), 40))
	require.NoError(t, err)
	require.Equal(t, []string{"a31"}, k.Names(update.Added), "an honest block in the same call vouches for nothing")
	require.Empty(t, update.Idle)
	siblings := copies(k.Add("small", "genesis"), int(e.Best().Weight.Uint64()/k.Block("small").Header.Target.Work().Uint64()))
	update, err = e.Import(siblings)
	require.NoError(t, err)
	require.Less(t, len(update.Added), 2, "nor do blocks side by side, whatever their work adds up to")
	require.Less(t, storeBytes(t, config.Store)-before, config.MaxIdleBytes)

	for _, b := range line(k, "a", 32, 200) {
		testkit.Import(t, e, b)
	}
	for _, block := range kept {
		_, err := e.Header(block)
		require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock, "even a full node deletes it in the end")
	}
	require.Equal(t, e.Best(), testkit.New(t, config).Best())
}

func TestAHeavierBranchWinsWhateverItsFirstBlocksCost(t *testing.T) {
	k, config := hardenedChain(1000)
	tip := "genesis"
	for i := 1; i <= 30; i++ {
		k.Build(mazzaroth.BlockSpec{Name: fmt.Sprint("c", i), Parents: []string{tip}, Transactions: bulk})
		tip = fmt.Sprint("c", i)
	}
	k.Chain("b", tilt(k, "U", tip), 41)
	branch := slices.Concat(line(k, "c", 1, 30), tilted(k, "U"), line(k, "b", 1, 41))
	e := testkit.New(t, config)
	testkit.Import(t, e, append(tilted(k, "T"), line(k, "a", 1, 40)...)...)

	update, err := e.Import(branch[:len(branch)-10])
	require.NoError(t, err)
	require.Len(t, update.Added, 8, "that much of it is lighter")
	update, err = e.Import(branch)
	require.NoError(t, err)
	require.Equal(t, "b41", k.Name(update.Best))

	junk := copies(k.Build(mazzaroth.BlockSpec{Name: "junk", Parents: []string{"genesis"}, Transactions: bulk}), 8)
	testkit.Import(t, testkit.New(t, config), junk...) // What is ordered takes no room.
}

func TestABranchWhoseForkIsPrunedIsRefused(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MergeDepth: 8, FinalityDepth: 10}})
	k.Chain("a", "genesis", 200)
	k.Chain("b", "a1", 180)
	config := k.Config()
	config.Prune = true
	e := testkit.New(t, config)
	var refusals int
	for i := 1; i <= 200; i++ {
		testkit.Import(t, e, k.Block(fmt.Sprint("a", i)))
		if i <= 20 {
			continue
		}
		_, err := e.Submit(k.Block(fmt.Sprint("b", i-20))) // It keeps within a few merge depths of the final block.
		if refusals > 0 || err != nil {
			require.ErrorIs(t, err, mazzaroth.ErrPruned)
			refusals++
		}
	}
	require.Greater(t, refusals, 140)
	require.Empty(t, e.Missing())
	require.Equal(t, []string{"a200"}, k.Names(e.Tips()))
}

func TestAFloodOfTipsCostsATemplateOrAQueryNothing(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MergeDepth: 64}})
	k.Chain("a", "genesis", 60)
	for _, parent := range []string{"genesis", "a50"} { // too deep to merge, and not
		tip := k.Add("tip on "+parent, parent)
		var costs []uint64
		for _, n := range []int{1500, 9000} {
			e := testkit.New(t, k.Config())
			testkit.Import(t, e, append(line(k, "a", 1, 60), copies(tip, n)...)...)
			costs = append(costs, testenv.Allocated(func() {
				_, templateErr := e.Template(mazzaroth.Address{1})
				_, scoreErr := e.Score(k.Hash("a55"), 0)
				require.NoError(t, errors.Join(templateErr, scoreErr))
				require.Equal(t, n+1, health(t, e).Tips)
			}))
		}
		require.Less(t, costs[1], costs[0]*3/2, "bytes allocated, with tips on %s", parent)
	}
}

func TestTipsGivenUpOnAreMergedAfterAReorgToTheirBranch(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MergeDepth: 16}})
	k.Chain("a", "genesis", 30)
	k.Chain("b", "genesis", 31)
	k.Add("side", "b27")
	e := testkit.New(t, k.Config())
	testkit.Import(t, e, slices.Concat(line(k, "a", 1, 30), line(k, "b", 1, 29), k.Blocks("side"))...)
	require.Equal(t, []string{"a30"}, k.Names(testkit.MineTemplate(t, e, mazzaroth.Address{1}).Header.Parents))
	testkit.Import(t, e, line(k, "b", 30, 31)...)
	require.Equal(t, []string{"b31", "side"}, k.Names(testkit.MineTemplate(t, e, mazzaroth.Address{1}).Header.Parents))
}
