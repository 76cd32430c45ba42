package enginetest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// These are faults that other consensus projects have shipped. More of them are in
// testdata/scenarios, and beside the code that they concern.

func TestLargestBlock(t *testing.T) {
	testenv.Slow(t)
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MaxBlockBytes: blockBytesCeiling}, NewStateMachine: testkit.NewAnything, Store: mazzaroth.NewMemStore()})
	room := blockBytesCeiling - encodedLen(t, k.Add("A", "genesis")) - txOverhead
	largest := k.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"A"}, Transactions: [][]byte{make([]byte, room)}})
	data := testkit.Encode(t, largest)
	require.Len(t, data, blockBytesCeiling)
	e := testkit.New(t, k.Config())
	decoded, err := e.DecodeBlock(data)
	require.NoError(t, err)
	testkit.Import(t, e, k.Block("A"), decoded)
	stored, err := testkit.New(t, k.Config()).Block(largest.Hash())
	require.NoError(t, err)
	require.True(t, bytes.Equal(data, testkit.Encode(t, stored)))

	data, decoded.Transactions[0] = append(data, 0), append(decoded.Transactions[0], 0)
	small := testkit.New(t, mazzaroth.Config{})
	require.Less(t, testenv.Allocated(func() {
		_, decodeErr := e.DecodeBlock(data)
		_, smallErr := small.DecodeBlock(data[:small.Params().MaxBlockBytes+1])
		require.ErrorIs(t, smallErr, mazzaroth.ErrInvalid)
		_, submitErr := e.Submit(decoded)
		_, encodeErr := decoded.MarshalBinary()
		for _, err := range []error{decodeErr, smallErr, submitErr, encodeErr, new(mazzaroth.Block).UnmarshalBinary(data)} {
			require.ErrorIs(t, err, mazzaroth.ErrTooLarge)
		}
	}), uint64(1<<16))
}

// Anyone can add the group's order to a signature's S. If that held, a stranger could
// give a payment a second ID, and its sender would look for the first in vain.
func TestAStrangerCannotGiveAPaymentASecondID(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	tx := testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1})
	twin := slices.Clone(tx)
	s := twin[len(twin)-32:] // little-endian
	slices.Reverse(s)
	groupOrder, _ := new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
	groupOrder.Add(groupOrder, new(big.Int).SetBytes(s)).FillBytes(s)
	slices.Reverse(s)

	e := testkit.New(t, k.Config())
	for _, other := range [][]byte{twin, append(slices.Clone(tx), 0)} {
		require.ErrorIs(t, e.SubmitTx(other), mazzaroth.ErrTransaction)
		block := testkit.MineTemplate(t, e, mazzaroth.Address{}, tx)
		block.Transactions = [][]byte{other}
		block.Header.TxRoot = mazzaroth.TxRoot(block.Transactions)
		_, err := e.Submit(testkit.Remine(block))
		require.ErrorIs(t, err, mazzaroth.ErrTransaction)
	}
	require.NoError(t, e.SubmitTx(tx))
}

func TestMoneyNearTheLargestInteger(t *testing.T) {
	rich, miner := testkit.Cast[0], testkit.Cast[1].Address()
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{
		Balances: map[mazzaroth.Address]uint64{rich.Address(): math.MaxUint64 - 10},
		Rewards:  []mazzaroth.Reward{{From: 1, Amount: 7}, {From: 3, Amount: math.MaxUint64}},
	}})
	all := testkit.Pay(t, k.Network(), rich, mazzaroth.Payment{To: miner, Amount: 1 << 63, Fee: 1<<63 - 11})
	k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Miner: miner, Transactions: [][]byte{all}})
	k.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"genesis"}, Miner: miner, Transactions: [][]byte{all}})
	k.Build(mazzaroth.BlockSpec{Name: "C", Parents: []string{"A", "B"}, Miner: miner})
	e := testkit.New(t, k.Config())
	testkit.Import(t, e, k.Blocks()...)
	require.Equal(t, mazzaroth.Account{Balance: math.MaxUint64}, testkit.Account(t, e, miner))
	require.Equal(t, mazzaroth.Account{Nonce: 1}, testkit.Account(t, e, rich.Address()))

	k.Chain("other", "genesis", 5)
	testkit.Import(t, e, k.Blocks()[3:]...)
	require.Equal(t, mazzaroth.Account{}, testkit.Account(t, e, miner))
	require.EqualValues(t, 10, testkit.Account(t, e, mazzaroth.Address{}).Balance)
}

// overwrite changes everything that can be reached from v.
func overwrite(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		overwrite(v.Elem())
	case reflect.Struct:
		for _, field := range v.Fields() {
			overwrite(field)
		}
	case reflect.Slice, reflect.Array:
		if v.Kind() == reflect.Slice {
			v = v.Slice(0, v.Cap())
		}
		for i := range v.Len() {
			overwrite(v.Index(i))
		}
	case reflect.Map:
		v.Clear()
	default:
		if v.CanSet() && v.CanUint() {
			v.SetUint(0xaa)
		} else if v.CanSet() && v.Kind() == reflect.Bool {
			v.SetBool(!v.Bool())
		}
	}
}

func spoil[T any](value T, _ ...error) { overwrite(reflect.ValueOf(&value)) }

func TestCallersCannotHarmTheEngineThroughSlices(t *testing.T) {
	k, config := testkit.StoredWorld(t, 7, 30)
	config.Params.Curve = defaultCurve(t)
	e, clean := testkit.New(t, config), testkit.New(t, k.Config())
	spoil(config.Params)
	blocks := k.Blocks()
	for pair := range slices.Chunk(k.Blocks(), 2) {
		for _, b := range slices.Backward(pair) { // so that some wait as orphans
			hash := b.Hash()
			update, err := e.Submit(b)
			var orphan *mazzaroth.OrphanError
			if errors.As(err, &orphan) {
				spoil(orphan)
			}
			spoil(e.Template(mazzaroth.Address{}, b.Transactions...))
			spoil(b)
			spoil(update)
			spoil(e.Block(hash))
			spoil(e.Header(hash))
			spoil(e.Receipt(hash))
			spoil([]*mazzaroth.Header{e.Best(), e.Confirmed(), e.Final(), e.Genesis()})
			spoil([][]mazzaroth.Hash{e.Tips(), e.Unordered(), e.Missing()})
			spoil(e.Params())
			require.NoError(t, e.ReadState(func(at *mazzaroth.Header, _ mazzaroth.StateMachine) error { spoil(at); return nil }))
			require.NoError(t, e.ReadDAG(func(best mazzaroth.Hash, dag mazzaroth.DAG, o mazzaroth.Orderer) error {
				spoil(dag.Parents(best))
				spoil(dag.Tips())
				spoil(o.MergeSet(best))
				return nil
			}))
		}
	}
	for _, b := range blocks {
		testkit.Import(t, clean, b)
	}
	require.Equal(t, testkit.Ask(t, clean, blocks), testkit.Ask(t, e, blocks))
	require.Equal(t, clean.Params(), e.Params())
	require.Equal(t, clean.Genesis(), e.Genesis())
}

func TestReadersGoOnDuringAReorg(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	k.Chain("a", "genesis", 50)
	k.Chain("b", "genesis", 2000)
	config := k.Config()
	reorg, resume := make(chan struct{}), make(chan struct{})
	var midway func()
	testkit.Counted(&config).BeforeApply = func() {
		if midway != nil {
			midway()
		}
	}
	e := testkit.New(t, config)
	testkit.Import(t, e, k.Blocks()[:50]...)
	before := testkit.Ask(t, e, k.Blocks()[:50])

	// The first step of the new branch waits for the queries. Later ones give a
	// reader of the state every chance to line up.
	stateRead := make(chan *mazzaroth.Header, 1)
	midway = func() {
		close(reorg)
		<-resume
		midway = func() {
			if len(stateRead) == 0 {
				time.Sleep(time.Millisecond)
			}
		}
	}
	var importing sync.WaitGroup
	importing.Go(func() { _, _ = e.Import(k.Blocks()[50:]) })
	<-reorg
	require.Equal(t, before, testkit.Ask(t, e, k.Blocks()[:50]))
	close(resume)
	require.NoError(t, e.ReadState(func(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		stateRead <- at
		return testkit.CheckRoot(at, machine)
	}))
	importing.Wait()
	require.Less(t, (<-stateRead).Size, e.Best().Size)
	require.Equal(t, k.Hash("b2000"), e.Best().Hash())
}

func TestConcurrentUse(t *testing.T) {
	config := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams(), Prune: true}).Config()
	blocks := testkit.MineNetwork(t, rand.New(rand.NewPCG(2, 0)), config, 300)
	e, alone := testkit.New(t, config), testkit.New(t, config)
	testkit.Import(t, alone, blocks...)
	var all sync.WaitGroup
	errs := make([]error, 4)
	for i := range errs {
		all.Go(func() {
			for _, b := range blocks {
				_, importErr := e.Import([]*mazzaroth.Block{b})
				_, templateErr := e.Template(mazzaroth.Address{})
				_, fateErr := e.Fate(mazzaroth.HashOf(b.Transactions[0]))
				proof, header, proveErr := e.Prove(testkit.Cast[i].Address())
				_, verifyErr := proof.Verify(header.StateRoot, testkit.Cast[i].Address())
				_, healthErr := e.Health()
				_, _ = e.Tips(), e.Missing()
				errs[i] = cmp.Or(errs[i], importErr, templateErr, fateErr, proveErr, verifyErr, healthErr)
			}
		})
	}
	all.Wait()
	require.NoError(t, errors.Join(errs...))
	require.Equal(t, alone.Best(), e.Best())
}

// FuzzEngine submits a DAG's blocks with changes, mined again so that they get past
// the proof of work, and then as they were.
func FuzzEngine(f *testing.F) {
	p := testkit.ShallowParams()
	p.Difficulty, p.MergeDepth, p.MaxMergeSet, p.FinalityDepth = mazzaroth.DifficultyDefault, 8, 3, 1000
	k := testkit.RandomWorld(f, rand.New(rand.NewPCG(3, 0)), mazzaroth.Config{Params: p}, 16, 10)
	blocks := k.Blocks()
	f.Add([]byte{0, 0, 0, 0, 1, 1, 1, 100, 2, 2, 0, 3, 3, 3, 0, 1, 4, 4, 0, 0})
	f.Add([]byte{9, 0, 0, 0, 0, 1, 1, 140, 1, 4, 0, 0, 5, 2, 1, 0, 2, 5, 0, 0})
	f.Fuzz(func(t *testing.T, script []byte) {
		config := k.Config()
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		var added []*mazzaroth.Block
		submitted, named := map[mazzaroth.Hash]*mazzaroth.Block{}, []mazzaroth.Hash{k.Hash("genesis")}
		submit := func(b *mazzaroth.Block) {
			update, err := e.Import([]*mazzaroth.Block{b})
			require.NoError(t, err)
			if mazzaroth.TxRoot(b.Transactions) == b.Header.TxRoot {
				submitted[b.Hash()] = b
			}
			for _, hash := range update.Added {
				added = append(added, submitted[hash])
			}
			named = append(named, b.Hash())
		}
		for op := range slices.Chunk(script[:min(len(script)/4*4, 256)], 4) {
			b := k.Block(k.Name(blocks[int(op[0])%len(blocks)].Hash()))
			if b = mutate(t, b, op[1], int(op[2])<<8|int(op[3]), named); b != nil {
				submit(b)
			}
		}
		for _, b := range blocks {
			submit(b)
		}
		fresh := testkit.New(t, k.Config())
		testkit.Import(t, fresh, added...)
		require.Equal(t, testkit.Ask(t, fresh, blocks), testkit.Ask(t, e, blocks))
		require.Equal(t, fresh.Best(), testkit.New(t, config).Best())
	})
}

func mutate(t *testing.T, b *mazzaroth.Block, how byte, at int, named []mazzaroth.Hash) *mazzaroth.Block {
	h := &b.Header
	switch how % 6 {
	case 0:
		return b
	case 1:
		data := testkit.Encode(t, b)
		data[at%len(data)] ^= 1 << (how / 32)
		if b.UnmarshalBinary(data) != nil {
			return nil
		}
	case 2:
		h.Parents[at%len(h.Parents)] = named[at>>8%len(named)]
	case 3:
		h.Parents = append(h.Parents, named[at%len(named)])
		slices.SortFunc(h.Parents[1:], mazzaroth.Hash.Compare)
	case 4:
		b.Transactions = append(b.Transactions, b.Transactions...)
		if at%2 == 0 {
			h.TxRoot = mazzaroth.TxRoot(b.Transactions)
		}
	case 5:
		h.Extra = []byte{byte(at)}
	}
	return testkit.Remine(b)
}

// picky refuses every transaction with its own error.
type picky struct {
	testkit.Anything
	err error
}

func (m *picky) Check([][]byte) error { return m.err }

// brokenStore fails every write, once it has an error.
type brokenStore struct {
	mazzaroth.Store
	err error
}

func (s *brokenStore) Write(batch []mazzaroth.Record) error {
	return cmp.Or(s.err, s.Store.Write(batch))
}

func TestAComponentsErrorCannotChangeTheKindOfAnswer(t *testing.T) {
	kinds := []error{mazzaroth.ErrDuplicate, mazzaroth.ErrOrphan, mazzaroth.ErrInvalid, mazzaroth.ErrFault, mazzaroth.ErrLater, mazzaroth.ErrOutdated}
	requireOnly := func(want, err, cause error) {
		require.ErrorIs(t, err, testkit.ErrDisk)
		require.ErrorAs(t, err, new(*strconv.NumError))
		require.ErrorContains(t, err, cause.Error())
		for _, kind := range kinds {
			require.Equal(t, errors.Is(kind, want), errors.Is(err, kind), "%q as %q", err, kind)
		}
	}
	k := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: testkit.NewAnything})
	block := k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{{1}}})
	for _, kind := range kinds {
		cause := errors.Join(kind, &strconv.NumError{Err: testkit.ErrDisk})
		config := k.Config()
		config.NewStateMachine = func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return &picky{err: cause}, nil }
		_, err := testkit.New(t, config).Submit(block)
		if errors.Is(kind, mazzaroth.ErrFault) {
			require.NotErrorIs(t, err, mazzaroth.ErrTransaction)
			requireOnly(mazzaroth.ErrFault, err, cause)
		} else {
			require.ErrorIs(t, err, mazzaroth.ErrTransaction)
			requireOnly(mazzaroth.ErrInvalid, err, cause)
		}

		store := &brokenStore{Store: mazzaroth.NewMemStore()}
		config = k.Config()
		config.Store = store
		e := testkit.New(t, config)
		store.err = cause
		_, err = e.Submit(block)
		requireOnly(mazzaroth.ErrFault, err, cause)
	}
}

func TestOrphanOfABlockBelowTheFloorDoesNotWait(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()})
	e := testkit.New(t, k.Config())
	b := k.Add("late", k.Chain("a", "genesis", 300))
	testkit.Import(t, e, k.Blocks()[:300]...)
	b.Header.Parents = append(b.Header.Parents, k.Hash("a5"))
	_, err := e.Submit(testkit.Remine(b))
	require.ErrorIs(t, err, mazzaroth.ErrPruned)
	require.Empty(t, e.Missing())
}

func TestSlowLoopOverTheOrderNeverMixesTwoOrders(t *testing.T) {
	const orderPage = 256 // how many positions Order reads at a time
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()})
	k.Chain("a", "genesis", 2*orderPage+10)
	k.Chain("b", fmt.Sprint("a", 2*orderPage+5), 200)
	blocks := k.Blocks()
	e := testkit.New(t, k.Config())
	testkit.Import(t, e, blocks[:2*orderPage+10]...)
	want := testkit.Collect(t, e.Order(0))
	var got []mazzaroth.Hash
	var last error
	for block, err := range e.Order(0) {
		if len(got) == 0 {
			testkit.Import(t, e, blocks[2*orderPage+10:]...)
		}
		if last = err; err == nil {
			got = append(got, block)
		}
	}
	require.Equal(t, k.Names(want[:2*orderPage+6]), k.Names(got))
	require.ErrorIs(t, last, mazzaroth.ErrPruned)
}

// BenchmarkWrongRootTips imports a chain with as many wrong roots on its end, in one
// call. The time per block should not grow with their number.
func BenchmarkWrongRootTips(b *testing.B) {
	for _, n := range []int{1000, 20_000} {
		k := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: testkit.NewAnything})
		end := k.Chain("a", "genesis", n)
		for i := range n {
			k.Build(mazzaroth.BlockSpec{Name: fmt.Sprint("w", i), Parents: []string{end}, Break: mazzaroth.ErrStateRoot})
		}
		blocks := k.Blocks()
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				require.Len(b, testkit.Import(b, testkit.New(b, k.Config()), blocks...).WrongRoot, n)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*2*n), "ns/block")
		})
	}
}
