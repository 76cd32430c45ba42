package enginetest

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/records"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestWhatWasPrunedGivesAClearError(t *testing.T) {
	config := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()}).Config()
	blocks := testkit.MineNetwork(t, rand.New(rand.NewPCG(1, 0)), config, 900)
	full := testkit.New(t, config)
	config.Store = mazzaroth.NewMemStore()
	e := testkit.New(t, config)
	for i, b := range blocks {
		if i == 300 { // Pruning catches up with what was kept before.
			config.Prune = true
			e = testkit.New(t, config)
		}
		testkit.Import(t, full, b)
		testkit.Import(t, e, b)
	}
	old := testkit.Collect(t, full.Order(0))[5]
	block, err := full.Block(old)
	require.NoError(t, err)
	require.False(t, inMemory(t, full, old), "a full node has it in the store alone")
	fate, err := full.Fate(mazzaroth.HashOf(block.Transactions[0]))
	require.NoError(t, err)
	require.True(t, fate.Final)
	require.NoError(t, full.ReadStateAt(fate.Via, testkit.CheckRoot))
	_, err = full.Submit(block)
	require.ErrorIs(t, err, mazzaroth.ErrDuplicate)
	_, err = full.Block(mazzaroth.Hash{1})
	require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
	require.NotErrorIs(t, err, mazzaroth.ErrPruned)

	_, blockErr := e.Block(old)
	_, standingErr := e.Standing(old)
	_, receiptErr := e.Receipt(old)
	_, submitErr := e.Submit(block)
	for _, err := range []error{blockErr, standingErr, receiptErr, submitErr, testkit.LastError(e.Order(0)), e.ReadStateAt(fate.Via, nil)} {
		require.ErrorIs(t, err, mazzaroth.ErrPruned)
	}
	fate, err = e.Fate(mazzaroth.HashOf(block.Transactions[0]))
	require.NoError(t, err)
	require.Equal(t, mazzaroth.TxUnknown, fate.Outcome)
	require.Equal(t, testkit.Collect(t, full.Order(firstKept(t, e))), testkit.Collect(t, e.Order(firstKept(t, e))))

	counts := map[byte]int{}
	for _, r := range testkit.DumpStore(t, config.Store) {
		counts[r.Key[0]]++
	}
	for _, kind := range []byte{records.OrderKind, records.PlaceKind, records.RecentKind, records.TxKind} {
		require.Less(t, counts[kind], 200, "%c records", kind)
	}
}

func TestHeavierBranchBelowThePrunedPointIsReported(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams(), Prune: true})
	k.Chain("a", "genesis", 300)
	k.Chain("b", "a3", 310)
	blocks := k.Blocks()
	for _, backward := range []bool{false, true} {
		config := k.Config()
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		for _, b := range blocks[:300] {
			testkit.Import(t, e, b)
		}
		before, branch := testkit.DumpStore(t, config.Store), slices.Clone(blocks[300:])
		if backward {
			slices.Reverse(branch)
		}
		var conflicts []mazzaroth.Hash
		for _, b := range branch {
			update, err := e.Submit(b)
			require.Error(t, err)
			require.NotErrorIs(t, err, mazzaroth.ErrInvalid)
			conflicts = append(conflicts, update.Conflicts...)
		}
		require.Len(t, conflicts, 13)
		require.Contains(t, conflicts, k.Hash("b310"))
		_, err := e.Submit(k.Block("b310"))
		require.ErrorIs(t, err, mazzaroth.ErrFinality)
		require.Empty(t, e.Missing())
		require.Equal(t, before, testkit.DumpStore(t, config.Store))
	}
}

// TestMemoryLevelsOff measures the heap, with the store in it. With -long, that is
// over 1,000,000 blocks at the default depths; without, a fiftieth of each.
func TestMemoryLevelsOff(t *testing.T) {
	testenv.Slow(t)
	p, total := testkit.FundedParams(), 1_000_000
	if !*testenv.Long {
		p.FinalityDepth, p.MergeDepth, total = 65536/50, 4096/50, total/50
	}
	e := testkit.New(t, mazzaroth.NewKit(mazzaroth.Config{Params: p, Prune: true}).Config())
	heap := func() float64 {
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	start, early := heap(), 0.0
	for mined, nonce := 0, uint64(0); mined < total; {
		// Four blocks side by side, and one payment in each round.
		tx := testkit.Pay(t, e.Network(), testkit.Cast[0], mazzaroth.Payment{To: testkit.Cast[1].Address(), Amount: 1, Nonce: nonce})
		round := []*mazzaroth.Block{testkit.MineTemplate(t, e, testkit.Cast[0].Address(), tx)}
		for _, key := range testkit.Cast[1:] {
			round = append(round, testkit.MineTemplate(t, e, key.Address()))
		}
		for _, b := range round {
			testkit.Import(t, e, b)
		}
		if mined, nonce = mined+len(round), nonce+1; mined == total*3/10 {
			early = heap() - start
		}
	}
	late := heap() - start
	report := fmt.Sprintf("heap at %d blocks %.1f MB, at %d blocks %.1f MB", total*3/10, early/1e6, total, late/1e6)
	t.Log(report)
	require.InEpsilon(t, early, late, 0.2, report)
	require.Greater(t, e.Best().Size, uint64(total-4))
}

func TestUndoneTransactionWhoseFirstCopyWasPrunedLeavesNoRecord(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams(), Prune: true, Store: mazzaroth.NewMemStore()})
	pay := func(nonce uint64) []byte {
		return testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1, Nonce: nonce})
	}
	k.Build(mazzaroth.BlockSpec{Name: "too early", Parents: []string{"genesis"}, Transactions: [][]byte{pay(1)}})
	fork := k.Chain("a", "too early", 200)
	k.Build(mazzaroth.BlockSpec{Name: "accepted", Parents: []string{fork}, Transactions: [][]byte{pay(0), pay(1)}})
	k.Chain("b", "accepted", 1)
	k.Chain("c", fork, 3)
	blocks := k.Blocks()
	e := testkit.New(t, k.Config())
	testkit.Import(t, e, blocks[:202]...) // in one call, so that pruning starts only after it
	for _, b := range blocks[202:] {
		testkit.Import(t, e, b)
	}
	require.Greater(t, firstKept(t, e), uint64(1))
	stored, err := k.Config().Store.Get(records.Key(records.TxKind, mazzaroth.HashOf(pay(1))))
	require.NoError(t, err)
	require.Nil(t, stored)
}
