package mazzaroth

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMergedShareFollowsWorkWithinAReachInWeight(t *testing.T) {
	n := uint256.NewInt
	share := func(order OrderRule, work, behind uint64) Share {
		p := Params{Order: order, Window: 64}
		return p.mergedShare(n(work), n(5000), n(1000), n(5000+behind))
	}
	assert.Equal(t, FullShare, share(OrderDefault, 1000, 1000))
	assert.Equal(t, FullShare, share(OrderDefault, 3000, 1000))
	assert.Equal(t, FullShare/4, share(OrderDefault, 250, 1000))
	assert.Equal(t, FullShare, share(OrderDefault, 1000, 256_999))
	assert.Zero(t, share(OrderDefault, 1000, 257_000))
	assert.Equal(t, FullShare/4, share(OrderPaper, 250, 256))
	assert.Zero(t, share(OrderPaper, 250, 257))
}

func TestOrphanFloodStaysWithinBounds(t *testing.T) {
	for _, config := range []Config{{MaxOrphans: 50}, {MaxOrphanBytes: 20_000}} {
		k := NewKit(config)
		e := mustNew(t, k.Config())
		k.Add("A", "genesis")
		k.Add("B", "A")
		for i := range 2000 {
			b := k.Block("B")
			b.Header.Parents = []Hash{HashOf(fmt.Append(nil, i)), {1}}
			_, err := e.Submit(remine(b))
			require.ErrorIs(t, err, ErrOrphan)
		}
		require.Len(t, e.Missing(), orphanCount(e)+1)
		require.Equal(t, min(e.config.MaxOrphans, e.config.MaxOrphanBytes/int(k.Block("B").encodedLen()+32)), orphanCount(e))

		_, err := e.Submit(k.Block("B"))
		require.ErrorIs(t, err, ErrOrphan)
		require.Equal(t, k.Hash("B"), mustImport(t, e, k.Block("A")).Best)
	}
}

func TestDescendantsOfAnInvalidBlockDoNotWait(t *testing.T) {
	k := NewKit(Config{})
	bad := k.Build(BlockSpec{Name: "bad", Parents: []string{"genesis"}, Break: ErrPlacement})
	child := k.Add("child", "genesis")
	child.Header.Parents[0] = bad.Hash()
	grandchild := k.Add("grandchild", "genesis")
	grandchild.Header.Parents[0] = remine(child).Hash()

	e := mustNew(t, k.Config())
	_, err := e.Submit(child)
	require.ErrorIs(t, err, ErrOrphan)
	update, err := e.Submit(bad)
	require.ErrorIs(t, err, ErrPlacement)
	require.ErrorIs(t, update.Refused[1].Err, ErrParents)
	_, err = e.Submit(remine(grandchild))
	require.ErrorIs(t, err, ErrParents)
	require.Empty(t, e.Missing())
	require.Zero(t, orphanCount(e))
}

func orphanCount(e *Engine) int {
	count, _ := e.orphans.Size()
	return count
}

// A hookedMachine tells of each call that a long import makes many of.
type hookedMachine struct {
	anything
	hook func(stage string)
}

func (m *hookedMachine) Check([][]byte) error { m.hook("checking"); return nil }

func (m *hookedMachine) Apply(step Step) (Receipt, error) {
	m.hook("executing")
	return m.anything.Apply(step)
}

func TestCloseEndsAnImportWithNoneOfItStored(t *testing.T) {
	k := NewKit(Config{NewStateMachine: newAnything})
	for i, on := 0, "genesis"; i < 1000; i++ {
		k.Build(BlockSpec{Name: fmt.Sprint(i), Parents: []string{on}, Transactions: [][]byte{fmt.Append(nil, i)}})
		on = fmt.Sprint(i)
	}
	for _, stage := range []string{"checking", "placing", "executing"} {
		var e *Engine
		var calls atomic.Int64
		closed := make(chan error)
		hook := func(at string) {
			if at != stage {
				return
			}
			n := calls.Add(1)
			if n == 10 {
				go func() { closed <- e.Close() }()
			}
			for n >= 10 && !e.closing.Load() {
				runtime.Gosched()
			}
		}
		config := k.Config()
		config.Store, config.CheckHeader = NewMemStore(), func(*Header) error { hook("placing"); return nil }
		config.NewStateMachine = func(Params) (StateMachine, error) { return &hookedMachine{hook: hook}, nil }
		e = mustNew(t, config)
		_, err := e.Import(k.Blocks())
		require.ErrorIs(t, err, ErrClosed, stage)
		require.NotErrorIs(t, err, ErrFault, stage)
		require.NoError(t, <-closed)
		require.Less(t, calls.Load(), int64(10+runtime.GOMAXPROCS(0)), stage)
		require.ErrorIs(t, e.ReadState(func(*Header, StateMachine) error { return nil }), ErrClosed)
		require.EqualValues(t, 1, e.Best().Size)

		reopened := k.Config()
		reopened.Store = config.Store
		require.Len(t, mustImport(t, mustNew(t, reopened), k.Blocks()...).Added, 1000)
	}
}

func TestAReaderFindsTheForkThoughOlderBlocksHaveLeftMemory(t *testing.T) {
	k := NewKit(Config{Params: Params{MergeDepth: 8, FinalityDepth: 40}})
	k.Chain("m", "genesis", 270)
	k.Chain("s", "m250", 10)
	e, err := New(k.Config())
	require.NoError(t, err)
	for i, block := range k.Blocks() {
		_, err := e.Submit(block)
		require.NoError(t, err)
		require.EqualValues(t, min(i+2, 271-20*(i/270)), e.forkSize(block.Hash()))
	}
	require.Positive(t, e.meta.Floor)
}
