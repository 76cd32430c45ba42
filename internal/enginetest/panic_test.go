package enginetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// A fuse counts the calls to every component, and panics in one of them.
type fuse struct {
	calls atomic.Int64
	blows int64
}

var errBlown = errors.New("the fuse has blown")

// burn is deferred by the calls that change something, so that the panic leaves that done.
func (f *fuse) burn() {
	if f.calls.Add(1) == f.blows {
		panic(errBlown)
	}
}

type fusedStore struct {
	mazzaroth.Store
	*fuse
}

func (s fusedStore) Get(key []byte) ([]byte, error) { s.burn(); return s.Store.Get(key) }

func (s fusedStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	s.burn()
	return s.Store.Scan(prefix, visit)
}

func (s fusedStore) Write(batch []mazzaroth.Record) error {
	s.burn()
	defer s.burn()
	return s.Store.Write(batch)
}

type fusedDAG struct {
	mazzaroth.DAG
	*fuse
}

func (d fusedDAG) Add(block mazzaroth.Hash, parents []mazzaroth.Hash) error {
	defer d.burn()
	return d.DAG.Add(block, parents)
}

func (d fusedDAG) InPast(a, b mazzaroth.Hash) (bool, error) { d.burn(); return d.DAG.InPast(a, b) }

type fusedOrderer struct {
	mazzaroth.Orderer
	*fuse
}

func (o fusedOrderer) Restore(block mazzaroth.Hash, parents []mazzaroth.Hash, at mazzaroth.Placement) error {
	defer o.burn()
	return o.Orderer.Restore(block, parents, at)
}

func (o fusedOrderer) Preview(parents []mazzaroth.Hash, work *uint256.Int) (mazzaroth.Placement, []mazzaroth.Merged, error) {
	o.burn()
	return o.Orderer.Preview(parents, work)
}

func (o fusedOrderer) MergeSet(block mazzaroth.Hash) ([]mazzaroth.Merged, error) {
	o.burn()
	return o.Orderer.MergeSet(block)
}

func (o fusedOrderer) Order(from uint64, tips ...mazzaroth.Hash) iter.Seq2[mazzaroth.Hash, error] {
	o.burn()
	return o.Orderer.Order(from, tips...)
}

type fusedController struct {
	mazzaroth.DifficultyController
	*fuse
}

func (c fusedController) Next(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
	c.burn()
	return c.DifficultyController.Next(in)
}

type fusedLedger struct {
	*mazzaroth.Ledger
	*fuse
}

func (l fusedLedger) Check([][]byte) error                  { l.burn(); return nil }
func (l fusedLedger) Root() (mazzaroth.Hash, error)         { defer l.burn(); return l.Ledger.Root() }
func (l fusedLedger) Flush() ([]mazzaroth.Record, error)    { defer l.burn(); return l.Ledger.Flush() }
func (l fusedLedger) NextNonce(of mazzaroth.Address) uint64 { l.burn(); return l.Ledger.NextNonce(of) }

func (l fusedLedger) Rank(tx []byte) (mazzaroth.TxRank, error) { l.burn(); return l.Ledger.Rank(tx) }

func (l fusedLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	defer l.burn()
	return l.Ledger.Apply(step)
}

func (l fusedLedger) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	defer l.burn()
	return l.Ledger.Revert(step, receipt)
}

func (l fusedLedger) Load(records iter.Seq[mazzaroth.Record]) error {
	defer l.burn()
	return l.Ledger.Load(records)
}

func sealAndNonce(seal mazzaroth.Hash, nonce uint64) mazzaroth.Hash {
	return mazzaroth.HashOf(fmt.Append(seal[:], nonce))
}

// wire puts the fuse into every part that a user can supply.
func (f *fuse) wire(t *testing.T, config mazzaroth.Config) mazzaroth.Config {
	controller, err := mazzaroth.NewController(config.Params)
	require.NoError(t, err)
	config.Store, config.Difficulty = fusedStore{config.Store, f}, fusedController{controller, f}
	config.NewDAG = func() mazzaroth.DAG { f.burn(); return fusedDAG{mazzaroth.NewMemDAG(), f} }
	config.NewOrderer = func(dag mazzaroth.DAG) mazzaroth.Orderer {
		return fusedOrderer{mazzaroth.NewOrderer(dag, config.Params.Window), f}
	}
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		ledger, err := mazzaroth.NewLedger(p)
		return fusedLedger{ledger, f}, err
	}
	config.ProofsOfWork = map[string]mazzaroth.ProofOfWork{"own": func(seal mazzaroth.Hash, nonce uint64) mazzaroth.Hash {
		f.burn()
		return sealAndNonce(seal, nonce)
	}}
	config.CheckHeader = func(*mazzaroth.Header) error { f.burn(); return nil }
	config.Clock = func() time.Time { f.burn(); return time.Unix(2e9, 0) }
	return config
}

// life returns a node's life as a series of calls, each of which may be repeated.
func (f *fuse) life(blocks []*mazzaroth.Block) (calls []func(*mazzaroth.Engine) error) {
	read := func(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		f.burn()
		return testkit.CheckRoot(at, machine)
	}
	faultOnly := func(err error) error {
		if errors.Is(err, mazzaroth.ErrFault) || errors.Is(err, mazzaroth.ErrClosed) {
			return err
		}
		return nil
	}
	for i, part := range slices.Collect(slices.Chunk(blocks, 2)) {
		calls = append(calls,
			func(e *mazzaroth.Engine) error { return faultOnly(errors.Join(e.ImportTxs(part[0].Transactions)...)) },
			func(e *mazzaroth.Engine) error { _, err := e.Import(part); return err },
		)
		if i%5 != 4 {
			continue
		}
		calls = append(calls,
			func(e *mazzaroth.Engine) error {
				b, err := e.Template(mazzaroth.Address{1})
				if err == nil {
					err = e.Mine(context.Background(), b, 2)
				}
				return err
			},
			func(e *mazzaroth.Engine) error { return e.ReadState(read) },
			func(e *mazzaroth.Engine) error { return e.ReadStateAt(e.Confirmed().Hash(), read) },
			func(e *mazzaroth.Engine) error { _, err := e.NextNonce(testkit.Cast[0].Address()); return err },
			func(e *mazzaroth.Engine) error { _, err := e.Health(); return err },
			func(e *mazzaroth.Engine) error { _, err := e.Reconsider(e.Best().Hash()); return err },
		)
	}
	return append(calls,
		func(e *mazzaroth.Engine) error { return e.WriteSnapshot(io.Discard, e.Final().Hash()) },
		func(e *mazzaroth.Engine) error { _, err := e.Rewind(e.Final().Hash()); return err },
		func(e *mazzaroth.Engine) error { _, err := e.Import(blocks); return err },
	)
}

// blew runs a call as net/http would, and reports whether it panicked.
func blew(t *testing.T, call func()) (panicked bool) {
	defer func() {
		if value := recover(); value != nil {
			require.Equal(t, errBlown, value)
			panicked = true
		}
	}()
	call()
	return false
}

func TestAPanicInAnyCallLeavesTheEngineClosedOrSound(t *testing.T) {
	p := testkit.FundedParams()
	p.PBPD, p.Window, p.MergeDepth, p.ConfirmationDepth, p.FinalityDepth = 1, 11, 8, 3, 6
	p.ProofOfWork, p.Clock = "own", mazzaroth.Clock{ShortestMillis: 1000, LongestMillis: 1000}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p, ProofsOfWork: map[string]mazzaroth.ProofOfWork{"own": sealAndNonce}})
	rng, names := rand.New(rand.NewPCG(1, 1)), []string{"genesis"}
	for i := range 20 { // Each round is a reorg, and a merge.
		on, name := names[len(names)-1], func(s string) string { return fmt.Sprint(s, i) }
		tx := testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1 + rng.Uint64N(9), Nonce: uint64(i)})
		k.Build(mazzaroth.BlockSpec{Name: name("a"), Parents: []string{on}, Transactions: [][]byte{tx}})
		k.Add(name("b"), on)
		k.Add(name("c"), name("b"))
		k.Add(name("m"), name("a"), name("c"))
		names = append(names, name("m"))
	}
	blocks := k.Blocks()[:56]

	live := func(f *fuse) (panics int) {
		plain := stored(k)
		plain.Prune = true
		config := f.wire(t, plain)
		var e *mazzaroth.Engine
		if blew(t, func() { e = testkit.New(t, config) }) {
			panics, e = panics+1, testkit.New(t, config)
		}
		for _, call := range f.life(blocks) {
			var err error
			if blew(t, func() { err = call(e) }) {
				panics++
				if err = call(e); errors.Is(err, mazzaroth.ErrClosed) {
					require.ErrorIs(t, e.Close(), mazzaroth.ErrFault)
					e = testkit.New(t, config)
					err = call(e)
				}
			}
			require.NoError(t, err, "with a panic in call %d", f.blows)
		}
		e = testkit.New(t, plain)
		require.Equal(t, blocks[len(blocks)-1].Hash(), e.Best().Hash())
		require.NoError(t, errors.Join(e.ReadState(testkit.CheckRoot), mazzaroth.VerifyStore(plain.Store)))
		require.Positive(t, firstKept(t, e))
		return panics
	}
	counter := new(fuse)
	require.Zero(t, live(counter))
	stride := int64(1)
	if !*testenv.Long {
		stride = 5
	}
	for n := int64(1); n <= counter.calls.Load(); n += stride {
		f := &fuse{blows: n}
		// Mining on two goroutines makes a varying number of calls.
		if panics := live(f); f.calls.Load() >= n {
			require.Equal(t, 1, panics, "the panic in call %d reaches the caller", n)
		}
	}
}

// A shakyLedger cannot tell about the first transactions that it is asked to check.
type shakyLedger struct {
	*mazzaroth.Ledger
	failures *atomic.Int64
}

func (l shakyLedger) Check(txs [][]byte) error {
	if l.failures.Add(-1) >= 0 {
		return fmt.Errorf("%w: %w: %w", mazzaroth.ErrTransaction, mazzaroth.ErrFault, testkit.ErrDisk)
	}
	return l.Ledger.Check(txs)
}

func TestAFaultOfCheckIsNoVerdict(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	tx := testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1})
	block := k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{tx}})
	config, failures := k.Config(), new(atomic.Int64)
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		ledger, err := mazzaroth.NewLedger(p)
		return shakyLedger{ledger, failures}, err
	}
	e := testkit.New(t, config)
	_, err := e.Submit(k.Add("B", "A"))
	require.ErrorIs(t, err, mazzaroth.ErrOrphan)
	for name, call := range map[string]func() error{
		"Submit":   func() error { _, err := e.Submit(block); return err },
		"Template": func() error { _, err := e.Template(mazzaroth.Address{1}, tx); return err },
		"SubmitTx": func() error { return e.SubmitTx(tx) },
	} {
		failures.Store(1)
		err := call()
		require.ErrorIs(t, err, mazzaroth.ErrFault, name)
		require.ErrorIs(t, err, testkit.ErrDisk, name)
		require.NotErrorIs(t, err, mazzaroth.ErrInvalid, name)
		require.NotErrorIs(t, err, mazzaroth.ErrTransaction, name)
	}
	require.Equal(t, []string{"A", "B"}, k.Names(testkit.Import(t, e, block).Added))
}

func TestVerifyingAStoreCanBeCancelled(t *testing.T) {
	k, config := testkit.StoredWorld(t, 1, 20)
	testkit.Import(t, testkit.New(t, config), k.Blocks()...)
	ctx, cancel := context.WithCancel(t.Context())
	require.NoError(t, mazzaroth.VerifyStoreContext(ctx, config.Store))
	visits := 0
	err := mazzaroth.VerifyStoreContext(ctx, watchedStore{config.Store, func() { visits++; cancel() }})
	require.Equal(t, context.Canceled, err)
	require.Equal(t, 1, visits)
}

type watchedStore struct {
	mazzaroth.Store
	beforeVisit func()
}

func (s watchedStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	return s.Store.Scan(prefix, func(key, value []byte) error { s.beforeVisit(); return visit(key, value) })
}
