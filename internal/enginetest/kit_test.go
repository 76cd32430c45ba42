package enginetest

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// brokenRules judges a block by each rule on its own, where an engine stops at the
// first. What the block's parents call for comes from the definitions.
func brokenRules(t *testing.T, k *mazzaroth.Kit, b *mazzaroth.Block) (broken []error) {
	mirror := testkit.NewMirror(t, k)
	p, h, plain := mirror.Params, &b.Header, testkit.PlainOf(t, k)
	rule := func(rule error, isBroken bool) {
		if isBroken {
			broken = append(broken, rule)
		}
	}
	distinct := slices.Compact(slices.SortedFunc(slices.Values(h.Parents), mazzaroth.Hash.Compare))
	want := mirror.Draft(distinct)
	x := plain.Place(b.Hash(), distinct, want.Target.Work().ToBig())
	needless := func(a *testkit.PlainBlock) bool {
		return slices.ContainsFunc(x.Parents, func(b *testkit.PlainBlock) bool { return b.Past[a] })
	}
	ledger, err := mazzaroth.NewLedger(p)
	require.NoError(t, err)
	txs := slices.DeleteFunc(slices.Clone(b.Transactions), func(tx []byte) bool { return len(tx) == 0 })

	rule(mazzaroth.ErrEncoding, len(txs) < len(b.Transactions))
	rule(mazzaroth.ErrTooLarge, encodedLen(t, b) > p.MaxBlockBytes)
	rule(mazzaroth.ErrNetwork, h.Network != k.Network())
	rule(mazzaroth.ErrWork, b.Hash().Compare(mazzaroth.Hash(h.Target)) >= 0)
	rule(mazzaroth.ErrTarget, h.Target != want.Target || !slices.Equal(h.DifficultyState, want.DifficultyState))
	rule(mazzaroth.ErrParents, !slices.Equal(h.Parents, want.Parents) || len(distinct) > int(p.MaxParents) || slices.ContainsFunc(x.Parents, needless))
	rule(mazzaroth.ErrPlacement, h.Size != x.Size() || h.Distance != x.Distance() || h.Weight.ToBig().Cmp(x.Weight) != 0)
	rule(mazzaroth.ErrMergeSet, len(x.MergeSet()) > int(p.MaxMergeSet))
	rule(mazzaroth.ErrMergeDepth, slices.ContainsFunc(x.MergeSet(), func(m *testkit.PlainBlock) bool { return x.DepthOf(m) > p.MergeDepth }))
	rule(mazzaroth.ErrBody, h.TxRoot != mazzaroth.TxRoot(b.Transactions))
	rule(mazzaroth.ErrTransaction, ledger.Check(txs) != nil)
	if ledger.Check(b.Transactions) == nil {
		plain.Blocks[b.Hash()] = x
		ledger, _ = testkit.Replay(t, k, plain, b.Hash())
		rule(mazzaroth.ErrStateRoot, h.StateRoot != testkit.Root(t, ledger))
	}
	return broken
}

// breakableRules are those that BlockSpec.Break lists.
var breakableRules = []error{
	mazzaroth.ErrEncoding, mazzaroth.ErrTooLarge, mazzaroth.ErrNetwork, mazzaroth.ErrWork, mazzaroth.ErrTarget, mazzaroth.ErrParents, mazzaroth.ErrPlacement,
	mazzaroth.ErrMergeSet, mazzaroth.ErrMergeDepth, mazzaroth.ErrBody, mazzaroth.ErrTransaction, mazzaroth.ErrStateRoot,
}

func TestKitBreaksOneRuleAtATime(t *testing.T) {
	networks := map[string]func(*mazzaroth.Params){
		"default":     func(*mazzaroth.Params) {},
		"two parents": func(p *mazzaroth.Params) { p.MaxParents, p.MaxMergeSet = 2, 3 },
		"steered": func(p *mazzaroth.Params) {
			p.Difficulty, p.InitialTarget, p.Order = mazzaroth.DifficultyDefault, mazzaroth.TargetFor(50), mazzaroth.OrderPaper
		},
	}
	for network, change := range networks {
		for _, rule := range append([]error{nil}, breakableRules...) {
			for _, parents := range [][]string{{"genesis"}, {"A"}, {"B", "A"}} {
				t.Run(fmt.Sprint(network, "/", rule, "/", parents), func(t *testing.T) {
					p := testkit.ShallowParams()
					p.MaxBlockBytes, p.MergeDepth = 16<<10, 16
					change(&p)
					checkBreak(t, mazzaroth.NewKit(mazzaroth.Config{Params: p}), mazzaroth.BlockSpec{Name: "X", Parents: parents, Miner: testkit.Cast[3].Address(), Break: rule})
				})
			}
		}
	}
}

func checkBreak(t *testing.T, k *mazzaroth.Kit, spec mazzaroth.BlockSpec) {
	k.Add("A", "genesis")
	k.Add("B", "genesis")
	if len(spec.Parents) > 1 {
		spec.Transactions = [][]byte{testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: testkit.Cast[1].Address(), Amount: 5, Fee: 1})}
	}
	block := k.Build(spec)
	require.NoError(t, k.Err())
	e := testkit.New(t, k.Config())
	if spec.Break == nil || errors.Is(spec.Break, mazzaroth.ErrStateRoot) {
		// On its own, so that it gets its turn as the best block.
		update := testkit.Import(t, e, k.Blocks(k.Order("X")[1:]...)...)
		require.Equal(t, spec.Break == nil, update.Best == block.Hash())
		require.Equal(t, spec.Break != nil, slices.Contains(update.WrongRoot, block.Hash()))
	} else {
		require.Empty(t, testkit.Import(t, e, k.Blocks()...).WrongRoot)
		_, err := e.Submit(block)
		require.ErrorIs(t, err, mazzaroth.ErrInvalid)
		require.ErrorIs(t, err, spec.Break)
	}
	require.Equal(t, fmt.Sprint(slices.DeleteFunc([]error{spec.Break}, func(err error) bool { return err == nil })), fmt.Sprint(brokenRules(t, k, block)))
}

func TestKitBreaksTheDefaultLimits(t *testing.T) {
	for _, rule := range []error{mazzaroth.ErrTooLarge, mazzaroth.ErrMergeSet, mazzaroth.ErrMergeDepth} {
		k := mazzaroth.NewKit(mazzaroth.Config{})
		block := k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"genesis"}, Break: rule})
		e, err := k.Engine()
		require.NoError(t, err)
		_, err = e.Submit(block)
		require.ErrorIs(t, err, rule)
	}
}

// kitWithForks builds A, B and C on genesis, D on A, and a chain of ten on genesis.
func kitWithForks() *mazzaroth.Kit {
	p := testkit.FundedParams()
	p.MaxParents, p.MaxMergeSet, p.MergeDepth, p.MaxBlockBytes = 2, 1, 8, 16<<10
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p})
	for _, name := range []string{"A", "B", "C"} {
		k.Add(name, "genesis")
	}
	k.Add("D", "A")
	k.Chain("m", "genesis", 10)
	k.Build(mazzaroth.BlockSpec{Name: "bad", Parents: []string{"A"}, Break: mazzaroth.ErrWork})
	return k
}

func TestKitBreaksARuleOnlyWhenAsked(t *testing.T) {
	tx := testkit.Pay(t, kitWithForks().Network(), testkit.Cast[0], mazzaroth.Payment{Fee: 1})
	for _, c := range []struct {
		rule    error
		parents string
		txs     [][]byte
	}{
		{mazzaroth.ErrParents, "A B C", nil},
		{mazzaroth.ErrParents, "A D", nil},
		{mazzaroth.ErrMergeSet, "m3 D", nil},
		{mazzaroth.ErrMergeDepth, "m10 A", nil},
		{mazzaroth.ErrTransaction, "A", [][]byte{tx[1:]}},
		{mazzaroth.ErrEncoding, "A", [][]byte{tx, {}}},
		{mazzaroth.ErrTooLarge, "A", slices.Repeat([][]byte{tx}, 200)},
	} {
		spec := mazzaroth.BlockSpec{Name: "X", Parents: strings.Fields(c.parents), Transactions: c.txs}
		for _, spec.Break = range []error{nil, mazzaroth.ErrNetwork} {
			k := kitWithForks()
			require.Nil(t, k.Build(spec))
			require.ErrorIs(t, k.Err(), c.rule)
		}
		if c.parents == "A B C" {
			continue // That merges too many as well.
		}
		k := kitWithForks()
		before := len(k.Blocks())
		spec.Break = c.rule
		block := k.Build(spec)
		require.NoError(t, k.Err())
		require.Equal(t, []error{c.rule}, brokenRules(t, k, block))
		require.Len(t, k.Blocks(), before, "nothing had to be added")
		require.Len(t, block.Header.Parents, len(spec.Parents))
		require.Len(t, block.Transactions, len(spec.Transactions))
	}
}

// A fussyLedger gives its own verdict on every block.
type fussyLedger struct {
	*mazzaroth.Ledger
	verdict error
}

func (l fussyLedger) Check([][]byte) error { return l.verdict }

func TestKitKeepsItsFirstMistake(t *testing.T) {
	breaking := func(rule error, parents ...string) func(*mazzaroth.Kit) {
		return func(k *mazzaroth.Kit) { k.Build(mazzaroth.BlockSpec{Name: "X", Parents: parents, Break: rule}) }
	}
	with := func(config mazzaroth.Config, then func(*mazzaroth.Kit)) func(*mazzaroth.Kit) {
		return func(k *mazzaroth.Kit) { *k = *mazzaroth.NewKit(config); then(k) }
	}
	fussy := func(verdict error) mazzaroth.Config {
		return mazzaroth.Config{NewStateMachine: func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
			l, err := mazzaroth.NewLedger(p)
			return fussyLedger{l, verdict}, err
		}}
	}
	for name, c := range map[string]struct {
		do   func(*mazzaroth.Kit)
		want error
	}{
		"no name":          {func(k *mazzaroth.Kit) { k.Add("", "A") }, mazzaroth.ErrConfig},
		"long name":        {func(k *mazzaroth.Kit) { k.Add(strings.Repeat("x", 256), "A") }, mazzaroth.ErrConfig},
		"taken name":       {func(k *mazzaroth.Kit) { k.Add("genesis", "A") }, mazzaroth.ErrDuplicate},
		"taken in a chain": {func(k *mazzaroth.Kit) { k.Chain("m", "A", 1<<30) }, mazzaroth.ErrDuplicate},
		"no parents":       {func(k *mazzaroth.Kit) { k.Add("X") }, mazzaroth.ErrParents},
		"parent twice":     {func(k *mazzaroth.Kit) { k.Add("X", "A", "A") }, mazzaroth.ErrParents},
		"invalid parent":   {func(k *mazzaroth.Kit) { k.Add("X", "bad") }, mazzaroth.ErrParents},
		"unknown parent":   {func(k *mazzaroth.Kit) { k.Add("X", "Z") }, mazzaroth.ErrUnknownBlock},
		"unknown block":    {func(k *mazzaroth.Kit) { k.Block("Z") }, mazzaroth.ErrUnknownBlock},
		"unknown blocks":   {func(k *mazzaroth.Kit) { k.Blocks("A", "Z") }, mazzaroth.ErrUnknownBlock},
		"unknown hash":     {func(k *mazzaroth.Kit) { k.Hash("Z") }, mazzaroth.ErrUnknownBlock},
		"unknown order":    {func(k *mazzaroth.Kit) { k.Order("Z") }, mazzaroth.ErrUnknownBlock},
		"invalid order":    {func(k *mazzaroth.Kit) { k.Order("bad") }, mazzaroth.ErrUnknownBlock},
		"no such rule":     {breaking(mazzaroth.ErrOrphan, "A"), mazzaroth.ErrConfig},
		"two rules":        {breaking(mazzaroth.ErrMergeSet, "m10", "D"), mazzaroth.ErrConfig},
		"bad config":       {with(mazzaroth.Config{Params: mazzaroth.Params{MaxParents: 1}}, func(k *mazzaroth.Kit) { k.Order("genesis") }), mazzaroth.ErrConfig},
		"too wide to be shallow": {
			with(mazzaroth.Config{Params: mazzaroth.Params{MaxMergeSet: 8, MergeDepth: 8}}, breaking(mazzaroth.ErrMergeSet, "genesis")), mazzaroth.ErrConfig,
		},
		"target cannot be missed": {with(mazzaroth.Config{Params: mazzaroth.Params{EasiestTarget: mazzaroth.TargetFor(1)}}, breaking(mazzaroth.ErrWork, "genesis")), mazzaroth.ErrConfig},
		"machine takes anything":  {with(fussy(nil), breaking(mazzaroth.ErrTransaction, "genesis")), mazzaroth.ErrConfig},
		"machine takes nothing":   {with(fussy(mazzaroth.ErrTooLarge), breaking(mazzaroth.ErrTooLarge, "genesis")), mazzaroth.ErrConfig},
	} {
		t.Run(name, func(t *testing.T) {
			k := kitWithForks()
			c.do(k)
			first := k.Err()
			require.ErrorIs(t, first, c.want)
			require.Nil(t, k.Add("Y", "genesis"))
			require.Equal(t, []*mazzaroth.Block{nil}, k.Blocks("nobody"))
			_, err := k.Engine()
			require.Equal(t, first, err)
		})
	}
}

func TestKitRepeatsItselfAndSharesNothing(t *testing.T) {
	k := kitWithForks()
	tx := testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{Fee: 1})
	build := func(k *mazzaroth.Kit, tx []byte, parents ...string) *mazzaroth.Block {
		return k.Build(mazzaroth.BlockSpec{Name: "X", Parents: parents, Transactions: [][]byte{tx}})
	}
	twin, lent := kitWithForks(), slices.Clone(tx)
	build(twin, tx, "B", "D")
	block := build(k, lent, "D", "B")
	spoil([][]byte{lent, block.Transactions[0], block.Header.Extra, block.Header.Parents[0][:], k.Block("X").Transactions[0]})
	clear(k.Config().Params.Balances)
	require.Equal(t, twin.Add("Y", "X"), k.Add("Y", "X"))
	require.Equal(t, twin.Blocks(), k.Blocks())
	require.Equal(t, twin.Config().Params, k.Config().Params)
}

func TestKitNamesWhatAnEngineSays(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Store: mazzaroth.NewMemStore()})
	require.Equal(t, "genesis", k.Chain("none", "genesis", 0))
	k.Add("side", "genesis")
	k.Add("top", "side", k.Chain("m", "genesis", 2))
	_, err := k.Engine("m2")
	require.ErrorIs(t, err, mazzaroth.ErrOrphan)
	e, err := k.Engine("m1")
	require.NoError(t, err)
	require.Equal(t, "m1", k.Name(e.Best().Hash()))

	e, err = k.Engine() // on the same store
	require.NoError(t, err)
	want := []string{"genesis", "m1", "m2", "side", "top"}
	require.Equal(t, want, k.Order("top"))
	require.Equal(t, want, k.Names(testkit.Collect(t, e.Order(0))))
	require.Equal(t, mazzaroth.Hash{1}.String(), k.Name(mazzaroth.Hash{1}))
}

// BenchmarkKit builds one block an iteration, in kits of 1,000.
func BenchmarkKit(b *testing.B) {
	for _, shape := range []string{"chain", "merge"} {
		b.Run(shape, func(b *testing.B) {
			var k *mazzaroth.Kit
			var names []string
			for i := 0; b.Loop(); i++ {
				if i%1000 == 0 {
					k, names = mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()}), []string{"genesis"}
				}
				n := len(names)
				parents := names[n-1:]
				if shape == "merge" && n > 1 { // Layers of two, each on both blocks of the layer below.
					layer := (n - 1) / 2 * 2
					parents = names[max(0, layer-1) : layer+1]
				}
				names = append(names, fmt.Sprint(n))
				if k.Add(names[n], parents...) == nil {
					b.Fatal(k.Err())
				}
			}
		})
	}
}

func TestTestingPageShowsTheExamples(t *testing.T) {
	page, examples := testenv.Read(t, "docs", "testing.md"), testenv.Read(t, "example_test.go")
	snippets := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	require.NotEmpty(t, snippets)
	for _, snippet := range snippets {
		require.Contains(t, strings.ReplaceAll(string(examples), "\n\t", "\n"), snippet[1])
	}
}
