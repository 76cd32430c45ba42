package enginetest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// A watchedLedger tells a hook of each call that changes or reads its state.
type watchedLedger struct {
	*mazzaroth.Ledger
	hook *func(method string)
}

func watched(config *mazzaroth.Config) *func(method string) {
	hook := new(func(string))
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		ledger, err := mazzaroth.NewLedger(p)
		l := watchedLedger{ledger, hook}
		l.tell("New")
		return l, err
	}
	return hook
}

func (l watchedLedger) tell(method string) {
	if *l.hook != nil {
		(*l.hook)(method)
	}
}

func (l watchedLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	defer l.tell("Apply")
	return l.Ledger.Apply(step)
}

func (l watchedLedger) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	defer l.tell("Revert")
	return l.Ledger.Revert(step, receipt)
}

func (l watchedLedger) Flush() ([]mazzaroth.Record, error) {
	defer l.tell("Flush")
	return l.Ledger.Flush()
}

func (l watchedLedger) Load(records iter.Seq[mazzaroth.Record]) error {
	defer l.tell("Load")
	return l.Ledger.Load(records)
}

func TestConfirmedStateCostsOneApplyABlock(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	k.Chain("a", "genesis", 1000)
	config, blocks, calls := k.Config(), k.Blocks(), map[string]int{}
	hook := watched(&config)
	e := testkit.New(t, config)
	*hook = func(method string) { calls[method]++ }
	testkit.Import(t, e, blocks[:900]...)
	require.NoError(t, e.ReadStateAt(e.Best().Hash(), testkit.CheckRoot))
	require.NoError(t, e.ReadStateAt(k.Hash("a890"), testkit.CheckRoot))
	require.Zero(t, calls["New"], "nobody has asked for a second machine")

	require.Greater(t, e.Confirmed().Size, uint64(100))
	require.NoError(t, e.ReadStateAt(e.Confirmed().Hash(), testkit.CheckRoot))
	for _, b := range blocks[900:] {
		require.NoError(t, e.ReadStateAt(e.Confirmed().Hash(), func(*mazzaroth.Header, mazzaroth.StateMachine) error {
			var importing sync.WaitGroup // It would never end if the read held it up.
			importing.Go(func() { _, _ = e.Submit(b) })
			importing.Wait()
			return nil
		}))
		clear(calls)
		require.NoError(t, e.ReadStateAt(e.Confirmed().Hash(), testkit.CheckRoot))
		require.Equal(t, map[string]int{"Apply": 1, "Flush": 1}, calls)
	}
}

func TestIdleSecondMachineIsDropped(t *testing.T) {
	config, loads := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()}).Config(), 0
	*watched(&config) = func(method string) {
		if method == "Load" {
			loads++
		}
	}
	e := testkit.New(t, config)
	for i, idle := range []int{20, 4090, 4100} {
		for range idle {
			testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}))
		}
		require.NoError(t, e.ReadStateAt(e.Genesis().Hash(), testkit.CheckRoot))
		require.Equal(t, max(1, i), loads)
	}
}

// rootsOf executes the engine's order on a new ledger, and returns the root after each position.
func rootsOf(t require.TestingT, e *mazzaroth.Engine) (roots []mazzaroth.Hash) {
	ledger, err := mazzaroth.NewLedger(e.Params())
	require.NoError(t, err)
	for event, err := range e.Follow(context.Background(), mazzaroth.Cursor{}, mazzaroth.FollowConfig{}) {
		if require.NoError(t, err); event.Position > 0 {
			_, err = ledger.Apply(event.Step)
			require.NoError(t, err)
		}
		roots = append(roots, testkit.Root(t, ledger))
	}
	return roots
}

func TestStateAfterEveryKeptPosition(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 0))
	config := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()}).Config()
	blocks := testkit.MineNetwork(t, rng, config, 260)
	full := testkit.New(t, config)
	config.Prune = true
	pruned := testkit.New(t, config)
	check := func(e *mazzaroth.Engine, roots, order []mazzaroth.Hash, position uint64) {
		err := e.ReadStateAfter(t.Context(), position, func(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
			require.Equal(t, roots[position], testkit.Root(t, machine))
			require.Equal(t, order[position], at.Hash())
			return nil
		})
		if !errors.Is(err, mazzaroth.ErrPruned) || position >= e.FirstPosition() {
			require.NoError(t, err, "position %d", position)
		}
	}
	for i, b := range blocks {
		testkit.Import(t, full, b)
		testkit.Import(t, pruned, b)
		if i%8 == 0 { // The second machine is left at places that reorgs and pruning then take away.
			roots, order := rootsOf(t, full), testkit.Collect(t, full.Order(0))
			for _, e := range []*mazzaroth.Engine{full, pruned} {
				check(e, roots, order, rng.Uint64N(uint64(len(roots))))
			}
		}
	}
	edge := full.Final()
	joined, err := mazzaroth.NewFromSnapshot(config, bytes.NewReader(testkit.Snapshot(t, full, edge.Hash())), edge.Hash())
	require.NoError(t, err)
	roots, order := rootsOf(t, full), testkit.Collect(t, full.Order(0))
	require.NoError(t, joined.ReadStateAfter(t.Context(), edge.Size-1, testkit.CheckRoot))
	_, err = joined.Import(blocks)
	require.NoError(t, err)
	require.NoError(t, joined.ReadStateAfter(t.Context(), edge.Size-1, testkit.CheckRoot))
	for _, e := range []*mazzaroth.Engine{full, pruned, joined} {
		for position := range uint64(len(roots)) {
			check(e, roots, order, position)
		}
		for _, position := range []uint64{uint64(len(roots)), 1<<64 - 1} {
			require.ErrorIs(t, e.ReadStateAfter(t.Context(), position, nil), mazzaroth.ErrUnknownBlock)
		}
	}
	require.ErrorIs(t, pruned.ReadStateAfter(t.Context(), 0, nil), mazzaroth.ErrPruned)
}

func TestOldStatesAndSnapshotsDuringReorgs(t *testing.T) {
	p := testkit.ShallowParams()
	p.ConfirmationDepth = 1 // so that confirmed blocks are undone too
	config := mazzaroth.NewKit(mazzaroth.Config{Params: p}).Config()
	blocks := testkit.MineNetwork(t, rand.New(rand.NewPCG(5, 0)), config, 150)
	e := testkit.New(t, config)
	reads := []func() error{
		func() error { return e.ReadStateAt(e.Confirmed().Hash(), testkit.CheckRoot) },
		func() error { return e.ReadStateAt(e.Best().Hash(), testkit.CheckRoot) },
		func() error {
			var snapshot bytes.Buffer
			block := e.Final().Hash()
			err := e.WriteSnapshot(&snapshot, block)
			_, loadErr := mazzaroth.NewFromSnapshot(config, &snapshot, block)
			return errors.Join(err, loadErr)
		},
	}
	for _, b := range blocks {
		var readers sync.WaitGroup
		errs := make([]error, len(reads))
		for i, read := range reads {
			readers.Go(func() { errs[i] = read() })
		}
		testkit.Import(t, e, b)
		readers.Wait()
		require.NoError(t, errors.Join(errs...))
	}
}

func TestSecondMachineOnABranchThatIsThenForgotten(t *testing.T) {
	p := mazzaroth.Params{ConfirmationDepth: 2, MergeDepth: 8}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p, NewStateMachine: testkit.NewAnything})
	k.Chain("a", "genesis", 5000)
	e, err := k.Engine()
	require.NoError(t, err)
	require.NoError(t, e.ReadStateAt(e.Confirmed().Hash(), testkit.CheckRoot))
	k.Chain("b", "genesis", 5010)
	require.Len(t, testkit.Import(t, e, k.Blocks()[5000:]...).Undone, 5000)
	require.NoError(t, e.ReadStateAt(e.Confirmed().Hash(), testkit.CheckRoot))
}

// longCalls are the ways to an old state, on a chain of 100 with a side block.
func longCalls(t *testing.T) (*mazzaroth.Kit, map[string]func(context.Context, *mazzaroth.Engine) error) {
	p := testkit.FundedParams()
	p.ConfirmationDepth = 8
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p})
	k.Chain("a", "genesis", 100)
	k.Add("near", "a95")
	k.Add("far", "a30")
	at := func(name string) func(context.Context, *mazzaroth.Engine) error {
		block := k.Hash(name)
		return func(ctx context.Context, e *mazzaroth.Engine) error {
			return e.ReadStateAtContext(ctx, block, testkit.CheckRoot)
		}
	}
	require.NoError(t, k.Err())
	return k, map[string]func(context.Context, *mazzaroth.Engine) error{
		"near": at("near"), "far": at("far"), "confirmed": at("a80"),
		"position": func(ctx context.Context, e *mazzaroth.Engine) error {
			return e.ReadStateAfter(ctx, 85, testkit.CheckRoot)
		},
		"snapshot": func(ctx context.Context, e *mazzaroth.Engine) error {
			return e.WriteSnapshotContext(ctx, io.Discard, k.Hash("a90"))
		},
	}
}

func TestPanicOnTheWayToAnOldStateLeavesTheEngineClosedOrSound(t *testing.T) {
	k, calls := longCalls(t)
	for name, call := range calls {
		for at, reached := 1, true; reached; at += 1 + at/8 {
			config, left := k.Config(), at
			config.Store = mazzaroth.NewMemStore()
			hook := watched(&config)
			e := testkit.New(t, config)
			testkit.Import(t, e, k.Blocks()...)
			*hook = func(string) {
				if left--; left == 0 {
					panic(name)
				}
			}
			var caught any
			func() {
				defer func() { caught = recover() }()
				require.NoError(t, call(t.Context(), e))
			}()
			if *hook, reached = nil, left <= 0; reached {
				require.Equal(t, name, caught)
			}
			if err := call(t.Context(), e); !errors.Is(err, mazzaroth.ErrClosed) {
				require.NoError(t, err)
				require.NoError(t, e.ReadState(testkit.CheckRoot))
				testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{1}))
			}
			require.NoError(t, call(t.Context(), testkit.New(t, config)), "%s, call %d", name, at)
		}
	}
}

func TestPanicInAReaderLeavesTheEngineSound(t *testing.T) {
	k, _ := longCalls(t)
	e, err := k.Engine()
	require.NoError(t, err)
	for _, name := range []string{"a100", "near", "far", "a80"} {
		require.PanicsWithValue(t, name, func() {
			_ = e.ReadStateAt(k.Hash(name), func(*mazzaroth.Header, mazzaroth.StateMachine) error { panic(name) })
		})
		require.NoError(t, e.ReadStateAt(k.Hash(name), testkit.CheckRoot))
		require.NoError(t, e.ReadState(testkit.CheckRoot))
	}
}

func TestTheWayToAnOldStateEndsOnCancelOrClose(t *testing.T) {
	k, calls := longCalls(t)
	for _, want := range []error{context.Canceled, mazzaroth.ErrClosed} {
		for _, name := range []string{"far", "confirmed", "position"} {
			config := k.Config()
			hook := watched(&config)
			e := testkit.New(t, config)
			testkit.Import(t, e, k.Blocks()...)
			ctx, cancel := context.WithCancel(t.Context())
			var reverts atomic.Int64
			*hook = func(method string) {
				if method != "Revert" || reverts.Add(1) != 3 {
					return
				}
				if errors.Is(want, mazzaroth.ErrClosed) {
					require.NoError(t, e.Close())
				} else {
					cancel()
				}
			}
			require.ErrorIs(t, calls[name](ctx, e), want)
			require.EqualValues(t, 3, reverts.Load())
			if cancel(); errors.Is(want, context.Canceled) {
				require.NoError(t, calls[name](t.Context(), e))
			}
		}
	}
}

func TestWaitForALongImportCanBeCancelled(t *testing.T) {
	k, calls := longCalls(t)
	config := k.Config()
	hook := watched(&config)
	e := testkit.New(t, config)
	testkit.Import(t, e, k.Blocks()...)
	next := k.Add("next", "a100")
	*hook = func(string) { // It runs inside the import.
		*hook = nil
		for _, name := range []string{"near", "snapshot"} {
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
			require.ErrorIs(t, <-async(func() error { return calls[name](ctx, e) }), context.DeadlineExceeded)
			cancel()
		}
	}
	testkit.Import(t, e, next)
	require.Nil(t, *hook)
	require.NoError(t, calls["near"](t.Context(), e))
}
