package mazzaroth

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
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
)

// These are faults that other consensus projects have shipped. More of them are in
// testdata/scenarios, and beside the code that they concern: block_test.go,
// transaction_test.go, template_test.go, difficulty_test.go, prune_test.go,
// ledger_check_test.go and sync_test.go.

func remine(b *Block) *Block {
	b.Header.Nonce, _ = b.Header.Job().Scan(0, 1<<20)
	return b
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

// anything is a state machine that accepts all transactions, and counts their bytes.
type anything struct{ bytes uint64 }

func newAnything(Params) (StateMachine, error) { return &anything{}, nil }

func (*anything) Check([][]byte) error { return nil }

func (m *anything) Apply(step Step) (Receipt, error) {
	m.bytes += bodyLen(step.Transactions)
	return Receipt{Accepted: slices.Repeat([]bool{true}, len(step.Transactions))}, nil
}

func (m *anything) Revert(step Step, _ Receipt) error {
	m.bytes -= bodyLen(step.Transactions)
	return nil
}

func (m *anything) Root() (Hash, error) { return HashOf(fmt.Append(nil, m.bytes)), nil }

func (m *anything) Flush() ([]Record, error) {
	return []Record{{Key: []byte("bytes"), Value: fmt.Append(nil, m.bytes)}}, nil
}

func (m *anything) Load(records iter.Seq[Record]) (err error) {
	for r := range records {
		_, err = fmt.Sscan(string(r.Value), &m.bytes)
	}
	return err
}

func TestLargestBlock(t *testing.T) {
	k := NewKit(Config{Params: Params{MaxBlockBytes: blockBytesCeiling}, NewStateMachine: newAnything, Store: NewMemStore()})
	room := blockBytesCeiling - k.Add("A", "genesis").encodedLen() - txOverhead
	largest := k.Build(BlockSpec{Name: "B", Parents: []string{"A"}, Transactions: [][]byte{make([]byte, room)}})
	data := mustEncode(t, largest)
	require.Len(t, data, blockBytesCeiling)
	e := mustNew(t, k.Config())
	decoded, err := e.DecodeBlock(data)
	require.NoError(t, err)
	mustImport(t, e, k.Block("A"), decoded)
	stored, err := mustNew(t, k.Config()).Block(largest.Hash())
	require.NoError(t, err)
	require.True(t, bytes.Equal(data, mustEncode(t, stored)))

	data, decoded.Transactions[0] = append(data, 0), append(decoded.Transactions[0], 0)
	small := mustNew(t, Config{})
	require.Less(t, allocated(func() {
		_, decodeErr := e.DecodeBlock(data)
		_, smallErr := small.DecodeBlock(data[:small.config.Params.MaxBlockBytes+1])
		require.ErrorIs(t, smallErr, ErrInvalid)
		_, submitErr := e.Submit(decoded)
		_, encodeErr := decoded.MarshalBinary()
		for _, err := range []error{decodeErr, smallErr, submitErr, encodeErr, new(Block).UnmarshalBinary(data)} {
			require.ErrorIs(t, err, ErrTooLarge)
		}
	}), uint64(1<<16))
}

// Anyone can add the group's order to a signature's S. If that held, a stranger could
// give a payment a second ID, and its sender would look for the first in vain.
func TestAStrangerCannotGiveAPaymentASecondID(t *testing.T) {
	k := NewKit(Config{Params: fundedParams()})
	tx := mustPay(t, k.Network(), cast[0], Payment{To: Address{1}, Amount: 1})
	twin := slices.Clone(tx)
	s := twin[len(twin)-32:] // little-endian
	slices.Reverse(s)
	groupOrder, _ := new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
	bigAdd(new(big.Int).SetBytes(s), groupOrder).FillBytes(s)
	slices.Reverse(s)

	e := mustNew(t, k.Config())
	for _, other := range [][]byte{twin, append(slices.Clone(tx), 0)} {
		require.ErrorIs(t, e.SubmitTx(other), ErrTransaction)
		block := mineTemplate(t, e, Address{}, tx)
		block.Transactions = [][]byte{other}
		block.Header.TxRoot = TxRoot(block.Transactions)
		_, err := e.Submit(remine(block))
		require.ErrorIs(t, err, ErrTransaction)
	}
	require.NoError(t, e.SubmitTx(tx))
}

func TestMoneyNearTheLargestInteger(t *testing.T) {
	rich, miner := cast[0], cast[1].Address()
	k := NewKit(Config{Params: Params{
		Balances: map[Address]uint64{rich.Address(): math.MaxUint64 - 10},
		Rewards:  []Reward{{From: 1, Amount: 7}, {From: 3, Amount: math.MaxUint64}},
	}})
	all := mustPay(t, k.Network(), rich, Payment{To: miner, Amount: 1 << 63, Fee: 1<<63 - 11})
	k.Build(BlockSpec{Name: "A", Parents: []string{"genesis"}, Miner: miner, Transactions: [][]byte{all}})
	k.Build(BlockSpec{Name: "B", Parents: []string{"genesis"}, Miner: miner, Transactions: [][]byte{all}})
	k.Build(BlockSpec{Name: "C", Parents: []string{"A", "B"}, Miner: miner})
	e := mustNew(t, k.Config())
	mustImport(t, e, k.Blocks()...)
	require.Equal(t, Account{Balance: math.MaxUint64}, mustAccount(t, e, miner))
	require.Equal(t, Account{Nonce: 1}, mustAccount(t, e, rich.Address()))

	k.Chain("other", "genesis", 5)
	mustImport(t, e, k.Blocks()[3:]...)
	require.Equal(t, Account{}, mustAccount(t, e, miner))
	require.EqualValues(t, 10, mustAccount(t, e, Address{}).Balance)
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
	k, config := storedWorld(t, 7, 30)
	config.Params.Curve = defaultCurve()
	e, clean := mustNew(t, config), mustNew(t, k.Config())
	spoil(config.Params)
	blocks := k.Blocks()
	for pair := range slices.Chunk(k.Blocks(), 2) {
		for _, b := range slices.Backward(pair) { // so that some wait as orphans
			hash := b.Hash()
			update, err := e.Submit(b)
			var orphan *OrphanError
			if errors.As(err, &orphan) {
				spoil(orphan)
			}
			spoil(e.Template(Address{}, b.Transactions...))
			spoil(b)
			spoil(update)
			spoil(e.Block(hash))
			spoil(e.Header(hash))
			spoil(e.Receipt(hash))
			spoil([]*Header{e.Best(), e.Confirmed(), e.Final(), e.Genesis()})
			spoil([][]Hash{e.Tips(), e.Unordered(), e.Missing()})
			spoil(e.Params())
			require.NoError(t, e.ReadState(func(at *Header, _ StateMachine) error { spoil(at); return nil }))
			require.NoError(t, e.ReadDAG(func(best Hash, dag DAG, o Orderer) error {
				spoil(dag.Parents(best))
				spoil(dag.Tips())
				spoil(o.MergeSet(best))
				return nil
			}))
		}
	}
	for _, b := range blocks {
		mustImport(t, clean, b)
	}
	require.Equal(t, ask(t, clean, blocks), ask(t, e, blocks))
	require.Equal(t, clean.Params(), e.Params())
	require.Equal(t, clean.Genesis(), e.Genesis())
}

func TestReadersGoOnDuringAReorg(t *testing.T) {
	k := NewKit(Config{Params: fundedParams()})
	k.Chain("a", "genesis", 50)
	k.Chain("b", "genesis", 2000)
	config := k.Config()
	reorg, resume := make(chan struct{}), make(chan struct{})
	var midway func()
	counted(&config).beforeApply = func() {
		if midway != nil {
			midway()
		}
	}
	e := mustNew(t, config)
	mustImport(t, e, k.Blocks()[:50]...)
	before := ask(t, e, k.Blocks()[:50])

	// The first step of the new branch waits for the queries. Later ones give a
	// reader of the state every chance to line up.
	stateRead := make(chan *Header, 1)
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
	require.Equal(t, before, ask(t, e, k.Blocks()[:50]))
	close(resume)
	require.NoError(t, e.ReadState(func(at *Header, machine StateMachine) error {
		stateRead <- at
		return checkRoot(machine, at)
	}))
	importing.Wait()
	require.Less(t, (<-stateRead).Size, e.Best().Size)
	require.Equal(t, k.Hash("b2000"), e.Best().Hash())
}

func TestConcurrentUse(t *testing.T) {
	config := NewKit(Config{Params: shallowParams(), Prune: true}).Config()
	blocks := mineNetwork(t, rand.New(rand.NewPCG(2, 0)), config, 300)
	e, alone := mustNew(t, config), mustNew(t, config)
	mustImport(t, alone, blocks...)
	var all sync.WaitGroup
	errs := make([]error, 4)
	for i := range errs {
		all.Go(func() {
			for _, b := range blocks {
				_, importErr := e.Import([]*Block{b})
				_, templateErr := e.Template(Address{})
				_, fateErr := e.Fate(HashOf(b.Transactions[0]))
				proof, header, proveErr := e.Prove(cast[i].Address())
				_, verifyErr := proof.Verify(header.StateRoot, cast[i].Address())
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
	p := shallowParams()
	p.Difficulty, p.MergeDepth, p.MaxMergeSet, p.FinalityDepth = DifficultyDefault, 8, 3, 1000
	k := randomWorld(f, rand.New(rand.NewPCG(3, 0)), Config{Params: p}, 16, 10)
	blocks := k.Blocks()
	f.Add([]byte{0, 0, 0, 0, 1, 1, 1, 100, 2, 2, 0, 3, 3, 3, 0, 1, 4, 4, 0, 0})
	f.Add([]byte{9, 0, 0, 0, 0, 1, 1, 140, 1, 4, 0, 0, 5, 2, 1, 0, 2, 5, 0, 0})
	f.Fuzz(func(t *testing.T, script []byte) {
		config := k.Config()
		config.Store = NewMemStore()
		e := mustNew(t, config)
		var added []*Block
		submitted, named := map[Hash]*Block{}, []Hash{k.Hash("genesis")}
		submit := func(b *Block) {
			update, err := e.Import([]*Block{b})
			require.NoError(t, err)
			if TxRoot(b.Transactions) == b.Header.TxRoot {
				submitted[b.Hash()] = b
			}
			for _, hash := range update.Added {
				added = append(added, submitted[hash])
			}
			named = append(named, b.Hash())
		}
		for op := range slices.Chunk(script[:min(len(script)/4*4, 256)], 4) {
			b := k.Block(k.Name(blocks[int(op[0])%len(blocks)].Hash()))
			if b = mutate(b, op[1], int(op[2])<<8|int(op[3]), named); b != nil {
				submit(b)
			}
		}
		for _, b := range blocks {
			submit(b)
		}
		fresh := mustNew(t, k.Config())
		mustImport(t, fresh, added...)
		require.Equal(t, ask(t, fresh, blocks), ask(t, e, blocks))
		require.Equal(t, fresh.Best(), mustNew(t, config).Best())
	})
}

func mutate(b *Block, how byte, at int, named []Hash) *Block {
	h := &b.Header
	switch how % 6 {
	case 0:
		return b
	case 1:
		data := appendBody(h.append(nil), b.Transactions)
		data[at%len(data)] ^= 1 << (how / 32)
		if b.UnmarshalBinary(data) != nil {
			return nil
		}
	case 2:
		h.Parents[at%len(h.Parents)] = named[at>>8%len(named)]
	case 3:
		h.Parents = append(h.Parents, named[at%len(named)])
		slices.SortFunc(h.Parents[1:], Hash.Compare)
	case 4:
		b.Transactions = append(b.Transactions, b.Transactions...)
		if at%2 == 0 {
			h.TxRoot = TxRoot(b.Transactions)
		}
	case 5:
		h.Extra = []byte{byte(at)}
	}
	return remine(b)
}

// picky refuses every transaction with its own error.
type picky struct {
	anything
	err error
}

func (m *picky) Check([][]byte) error { return m.err }

// brokenStore fails every write, once it has an error.
type brokenStore struct {
	Store
	err error
}

func (s *brokenStore) Write(batch []Record) error { return cmp.Or(s.err, s.Store.Write(batch)) }

func TestAComponentsErrorCannotChangeTheKindOfAnswer(t *testing.T) {
	kinds := []error{ErrDuplicate, ErrOrphan, ErrInvalid, ErrFault}
	requireOnly := func(want, err, cause error) {
		require.ErrorIs(t, err, errDisk)
		require.ErrorAs(t, err, new(*strconv.NumError))
		require.ErrorContains(t, err, cause.Error())
		for _, kind := range kinds {
			require.Equal(t, errors.Is(kind, want), errors.Is(err, kind), "%q as %q", err, kind)
		}
	}
	k := NewKit(Config{NewStateMachine: newAnything})
	block := k.Build(BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{{1}}})
	for _, kind := range kinds {
		cause := errors.Join(kind, &strconv.NumError{Err: errDisk})
		config := k.Config()
		config.NewStateMachine = func(Params) (StateMachine, error) { return &picky{err: cause}, nil }
		_, err := mustNew(t, config).Submit(block)
		require.ErrorIs(t, err, ErrTransaction)
		requireOnly(ErrInvalid, err, cause)

		store := &brokenStore{Store: NewMemStore()}
		config = k.Config()
		config.Store = store
		e := mustNew(t, config)
		store.err = cause
		_, err = e.Submit(block)
		requireOnly(ErrFault, err, cause)
	}
}

func TestOrphanOfABlockBelowTheFloorDoesNotWait(t *testing.T) {
	k := NewKit(Config{Params: shallowParams()})
	e := mustNew(t, k.Config())
	b := k.Add("late", k.Chain("a", "genesis", 300))
	mustImport(t, e, k.Blocks()[:300]...)
	b.Header.Parents = append(b.Header.Parents, k.Hash("a5"))
	_, err := e.Submit(remine(b))
	require.ErrorIs(t, err, ErrPruned)
	require.Empty(t, e.Missing())
}

func TestSlowLoopOverTheOrderNeverMixesTwoOrders(t *testing.T) {
	k := NewKit(Config{Params: shallowParams()})
	k.Chain("a", "genesis", 2*orderPage+10)
	k.Chain("b", fmt.Sprint("a", 2*orderPage+5), 200)
	blocks := k.Blocks()
	e := mustNew(t, k.Config())
	mustImport(t, e, blocks[:2*orderPage+10]...)
	want := mustCollect(t, e.Order(0))
	var got []Hash
	var last error
	for block, err := range e.Order(0) {
		if len(got) == 0 {
			mustImport(t, e, blocks[2*orderPage+10:]...)
		}
		if last = err; err == nil {
			got = append(got, block)
		}
	}
	require.Equal(t, k.Names(want[:2*orderPage+6]), k.Names(got))
	require.ErrorIs(t, last, ErrPruned)
}

// BenchmarkWrongRootTips imports a chain with as many wrong roots on its end, in one
// call. The time per block should not grow with their number.
func BenchmarkWrongRootTips(b *testing.B) {
	for _, n := range []int{1000, 20_000} {
		k := NewKit(Config{NewStateMachine: newAnything})
		end := k.Chain("a", "genesis", n)
		for i := range n {
			k.Build(BlockSpec{Name: fmt.Sprint("w", i), Parents: []string{end}, Break: ErrStateRoot})
		}
		blocks := k.Blocks()
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				require.Len(b, mustImport(b, mustNew(b, k.Config()), blocks...).WrongRoot, n)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*2*n), "ns/block")
		})
	}
}

func orphanCount(e *Engine) int {
	count, _ := e.orphans.Size()
	return count
}
