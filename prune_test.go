package mazzaroth

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

var long = flag.Bool("long", false, "also run the tests that take minutes")

func TestWhatWasPrunedGivesAClearError(t *testing.T) {
	config := NewKit(Config{Params: shallowParams()}).Config()
	blocks := mineNetwork(t, rand.New(rand.NewPCG(1, 0)), config, 900)
	full := mustNew(t, config)
	config.Store = NewMemStore()
	e := mustNew(t, config)
	for i, b := range blocks {
		if i == 300 { // Pruning catches up with what was kept before.
			config.Prune = true
			e = mustNew(t, config)
		}
		mustImport(t, full, b)
		mustImport(t, e, b)
	}
	old := mustCollect(t, full.Order(0))[5]
	block, err := full.Block(old)
	require.NoError(t, err)
	require.Nil(t, full.index.entries[old], "a full node has it in the store alone")
	fate, err := full.Fate(HashOf(block.Transactions[0]))
	require.NoError(t, err)
	require.True(t, fate.Final)
	require.NoError(t, full.ReadStateAt(fate.Via, func(at *Header, machine StateMachine) error { return checkRoot(machine, at) }))
	_, err = full.Submit(block)
	require.ErrorIs(t, err, ErrDuplicate)
	_, err = full.Block(Hash{1})
	require.ErrorIs(t, err, ErrUnknownBlock)
	require.NotErrorIs(t, err, ErrPruned)

	_, blockErr := e.Block(old)
	_, standingErr := e.Standing(old)
	_, receiptErr := e.Receipt(old)
	_, submitErr := e.Submit(block)
	for _, err := range []error{blockErr, standingErr, receiptErr, submitErr, lastError(e.Order(0)), e.ReadStateAt(fate.Via, nil)} {
		require.ErrorIs(t, err, ErrPruned)
	}
	fate, err = e.Fate(HashOf(block.Transactions[0]))
	require.NoError(t, err)
	require.Equal(t, TxUnknown, fate.Outcome)
	require.Equal(t, mustCollect(t, full.Order(e.meta.First)), mustCollect(t, e.Order(e.meta.First)))

	counts := map[byte]int{}
	for _, r := range dumpStore(t, config.Store) {
		counts[r.Key[0]]++
	}
	for _, kind := range []byte{records.OrderKind, records.PlaceKind, records.RecentKind, records.TxKind} {
		require.Less(t, counts[kind], 200, "%c records", kind)
	}
}

func TestHeavierBranchBelowThePrunedPointIsReported(t *testing.T) {
	k := NewKit(Config{Params: shallowParams(), Prune: true})
	k.Chain("a", "genesis", 300)
	k.Chain("b", "a3", 310)
	blocks := k.Blocks()
	for _, backward := range []bool{false, true} {
		e := mustNew(t, k.Config())
		for _, b := range blocks[:300] {
			mustImport(t, e, b)
		}
		before, branch := dumpStore(t, e.config.Store), slices.Clone(blocks[300:])
		if backward {
			slices.Reverse(branch)
		}
		var conflicts []Hash
		for _, b := range branch {
			update, err := e.Submit(b)
			require.Error(t, err)
			require.NotErrorIs(t, err, ErrInvalid)
			conflicts = append(conflicts, update.Conflicts...)
		}
		require.Len(t, conflicts, 13)
		require.Contains(t, conflicts, k.Hash("b310"))
		_, err := e.Submit(k.Block("b310"))
		require.ErrorIs(t, err, ErrFinality)
		require.Empty(t, e.Missing())
		require.Equal(t, before, dumpStore(t, e.config.Store))
	}
}

// TestMemoryLevelsOff measures the heap, with the store in it. With -long, that is
// over 1,000,000 blocks at the default depths; without, a fiftieth of each.
func TestMemoryLevelsOff(t *testing.T) {
	p, total := fundedParams(), 1_000_000
	if !*long {
		p.FinalityDepth, p.MergeDepth, total = 65536/50, 4096/50, total/50
	}
	e := mustNew(t, NewKit(Config{Params: p, Prune: true}).Config())
	heap := func() float64 {
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	start, early := heap(), 0.0
	for mined, nonce := 0, uint64(0); mined < total; {
		// Four blocks side by side, and one payment in each round.
		tx := mustPay(t, e.Network(), cast[0], Payment{To: cast[1].Address(), Amount: 1, Nonce: nonce})
		round := []*Block{mineTemplate(t, e, cast[0].Address(), tx)}
		for _, key := range cast[1:] {
			round = append(round, mineTemplate(t, e, key.Address()))
		}
		for _, b := range round {
			mustImport(t, e, b)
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
	k := NewKit(Config{Params: shallowParams(), Prune: true})
	pay := func(nonce uint64) []byte {
		return mustPay(t, k.Network(), cast[0], Payment{To: Address{1}, Amount: 1, Nonce: nonce})
	}
	k.Build(BlockSpec{Name: "too early", Parents: []string{"genesis"}, Transactions: [][]byte{pay(1)}})
	fork := k.Chain("a", "too early", 200)
	k.Build(BlockSpec{Name: "accepted", Parents: []string{fork}, Transactions: [][]byte{pay(0), pay(1)}})
	k.Chain("b", "accepted", 1)
	k.Chain("c", fork, 3)
	blocks := k.Blocks()
	e := mustNew(t, k.Config())
	mustImport(t, e, blocks[:202]...) // in one call, so that pruning starts only after it
	for _, b := range blocks[202:] {
		mustImport(t, e, b)
	}
	require.Greater(t, e.meta.First, uint64(1))
	stored, err := e.config.Store.Get(records.Key(records.TxKind, HashOf(pay(1))))
	require.NoError(t, err)
	require.Nil(t, stored)
}
