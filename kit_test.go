package mazzaroth

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// brokenRules judges a block by each rule on its own, where an engine stops at the
// first. What the block's parents call for comes from the definitions.
func brokenRules(t *testing.T, k *Kit, b *Block) (broken []error) {
	p, h, plain := k.config.Params, &b.Header, plainOf(k)
	rule := func(rule error, isBroken bool) {
		if isBroken {
			broken = append(broken, rule)
		}
	}
	distinct := slices.Compact(slices.SortedFunc(slices.Values(h.Parents), Hash.Compare))
	parents, _ := k.cursor.index.resolve(distinct)
	sortParents(parents)
	want, _, err := k.cursor.index.draft(parents)
	require.NoError(t, err)
	x := plain.place(b.Hash(), distinct, want.Target.Work().ToBig())
	needless := func(a *plainBlock) bool {
		return slices.ContainsFunc(x.parents, func(b *plainBlock) bool { return b.past[a] })
	}
	ledger, err := NewLedger(p)
	require.NoError(t, err)
	txs := slices.DeleteFunc(slices.Clone(b.Transactions), func(tx []byte) bool { return len(tx) == 0 })

	rule(ErrEncoding, len(txs) < len(b.Transactions))
	rule(ErrTooLarge, b.encodedLen() > p.MaxBlockBytes)
	rule(ErrNetwork, h.Network != k.Network())
	rule(ErrWork, b.Hash().Compare(Hash(h.Target)) >= 0)
	rule(ErrTarget, h.Target != want.Target || !slices.Equal(h.DifficultyState, want.DifficultyState))
	rule(ErrParents, !slices.Equal(h.Parents, want.Parents) || len(distinct) > int(p.MaxParents) || slices.ContainsFunc(x.parents, needless))
	rule(ErrPlacement, h.Size != x.size() || h.Distance != x.distance() || h.Weight.ToBig().Cmp(x.weight) != 0)
	rule(ErrMergeSet, len(x.mergeSet()) > int(p.MaxMergeSet))
	rule(ErrMergeDepth, slices.ContainsFunc(x.mergeSet(), func(m *plainBlock) bool { return x.depthOf(m) > p.MergeDepth }))
	rule(ErrBody, h.TxRoot != TxRoot(b.Transactions))
	rule(ErrTransaction, ledger.Check(txs) != nil)
	if ledger.Check(b.Transactions) == nil {
		plain.blocks[b.Hash()] = x
		ledger, _ = replay(t, k, plain, b.Hash())
		rule(ErrStateRoot, h.StateRoot != mustRoot(t, ledger))
	}
	return broken
}

func TestKitBreaksOneRuleAtATime(t *testing.T) {
	networks := map[string]func(*Params){
		"default":     func(*Params) {},
		"two parents": func(p *Params) { p.MaxParents, p.MaxMergeSet = 2, 3 },
		"steered":     func(p *Params) { p.Difficulty, p.InitialTarget, p.Order = DifficultyDefault, TargetFor(50), OrderPaper },
	}
	for network, change := range networks {
		for _, rule := range append([]error{nil}, breakableRules...) {
			for _, parents := range [][]string{{"genesis"}, {"A"}, {"B", "A"}} {
				t.Run(fmt.Sprint(network, "/", rule, "/", parents), func(t *testing.T) {
					p := shallowParams()
					p.MaxBlockBytes, p.MergeDepth = 16<<10, 16
					change(&p)
					checkBreak(t, NewKit(Config{Params: p}), BlockSpec{Name: "X", Parents: parents, Miner: cast[3].Address(), Break: rule})
				})
			}
		}
	}
}

func checkBreak(t *testing.T, k *Kit, spec BlockSpec) {
	k.Add("A", "genesis")
	k.Add("B", "genesis")
	if len(spec.Parents) > 1 {
		spec.Transactions = [][]byte{mustPay(t, k.Network(), cast[0], Payment{To: cast[1].Address(), Amount: 5, Fee: 1})}
	}
	block := k.Build(spec)
	require.NoError(t, k.Err())
	e := mustNew(t, k.Config())
	if spec.Break == nil || errors.Is(spec.Break, ErrStateRoot) {
		// On its own, so that it gets its turn as the best block.
		update := mustImport(t, e, k.Blocks(k.Order("X")[1:]...)...)
		require.Equal(t, spec.Break == nil, update.Best == block.Hash())
		require.Equal(t, spec.Break != nil, slices.Contains(update.WrongRoot, block.Hash()))
	} else {
		require.Empty(t, mustImport(t, e, k.Blocks()...).WrongRoot)
		_, err := e.Submit(block)
		require.ErrorIs(t, err, ErrInvalid)
		require.ErrorIs(t, err, spec.Break)
	}
	require.Equal(t, fmt.Sprint(slices.DeleteFunc([]error{spec.Break}, func(err error) bool { return err == nil })), fmt.Sprint(brokenRules(t, k, block)))
}

func TestKitBreaksTheDefaultLimits(t *testing.T) {
	for _, rule := range []error{ErrTooLarge, ErrMergeSet, ErrMergeDepth} {
		k := NewKit(Config{})
		block := k.Build(BlockSpec{Name: "X", Parents: []string{"genesis"}, Break: rule})
		e, err := k.Engine()
		require.NoError(t, err)
		_, err = e.Submit(block)
		require.ErrorIs(t, err, rule)
	}
}

// kitWithForks builds A, B and C on genesis, D on A, and a chain of ten on genesis.
func kitWithForks() *Kit {
	p := fundedParams()
	p.MaxParents, p.MaxMergeSet, p.MergeDepth, p.MaxBlockBytes = 2, 1, 8, 16<<10
	k := NewKit(Config{Params: p})
	for _, name := range []string{"A", "B", "C"} {
		k.Add(name, "genesis")
	}
	k.Add("D", "A")
	k.Chain("m", "genesis", 10)
	k.Build(BlockSpec{Name: "bad", Parents: []string{"A"}, Break: ErrWork})
	return k
}

func TestKitBreaksARuleOnlyWhenAsked(t *testing.T) {
	tx := mustPay(t, kitWithForks().Network(), cast[0], Payment{Fee: 1})
	for _, c := range []struct {
		rule    error
		parents string
		txs     [][]byte
	}{
		{ErrParents, "A B C", nil},
		{ErrParents, "A D", nil},
		{ErrMergeSet, "m3 D", nil},
		{ErrMergeDepth, "m10 A", nil},
		{ErrTransaction, "A", [][]byte{tx[1:]}},
		{ErrEncoding, "A", [][]byte{tx, {}}},
		{ErrTooLarge, "A", slices.Repeat([][]byte{tx}, 200)},
	} {
		spec := BlockSpec{Name: "X", Parents: strings.Fields(c.parents), Transactions: c.txs}
		for _, spec.Break = range []error{nil, ErrNetwork} {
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
	*Ledger
	verdict error
}

func (l fussyLedger) Check([][]byte) error { return l.verdict }

func TestKitKeepsItsFirstMistake(t *testing.T) {
	breaking := func(rule error, parents ...string) func(*Kit) {
		return func(k *Kit) { k.Build(BlockSpec{Name: "X", Parents: parents, Break: rule}) }
	}
	with := func(config Config, then func(*Kit)) func(*Kit) {
		return func(k *Kit) { *k = *NewKit(config); then(k) }
	}
	fussy := func(verdict error) Config {
		return Config{NewStateMachine: func(p Params) (StateMachine, error) {
			l, err := NewLedger(p)
			return fussyLedger{l, verdict}, err
		}}
	}
	for name, c := range map[string]struct {
		do   func(*Kit)
		want error
	}{
		"no name":          {func(k *Kit) { k.Add("", "A") }, ErrConfig},
		"long name":        {func(k *Kit) { k.Add(strings.Repeat("x", 256), "A") }, ErrConfig},
		"taken name":       {func(k *Kit) { k.Add("genesis", "A") }, ErrDuplicate},
		"taken in a chain": {func(k *Kit) { k.Chain("m", "A", 1<<30) }, ErrDuplicate},
		"no parents":       {func(k *Kit) { k.Add("X") }, ErrParents},
		"parent twice":     {func(k *Kit) { k.Add("X", "A", "A") }, ErrParents},
		"invalid parent":   {func(k *Kit) { k.Add("X", "bad") }, ErrParents},
		"unknown parent":   {func(k *Kit) { k.Add("X", "Z") }, ErrUnknownBlock},
		"unknown block":    {func(k *Kit) { k.Block("Z") }, ErrUnknownBlock},
		"unknown blocks":   {func(k *Kit) { k.Blocks("A", "Z") }, ErrUnknownBlock},
		"unknown hash":     {func(k *Kit) { k.Hash("Z") }, ErrUnknownBlock},
		"unknown order":    {func(k *Kit) { k.Order("Z") }, ErrUnknownBlock},
		"invalid order":    {func(k *Kit) { k.Order("bad") }, ErrUnknownBlock},
		"no such rule":     {breaking(ErrOrphan, "A"), ErrConfig},
		"two rules":        {breaking(ErrMergeSet, "m10", "D"), ErrConfig},
		"bad config":       {with(Config{Params: Params{MaxParents: 1}}, func(k *Kit) { k.Order("genesis") }), ErrConfig},
		"too wide to be shallow": {
			with(Config{Params: Params{MaxMergeSet: 8, MergeDepth: 8}}, breaking(ErrMergeSet, "genesis")), ErrConfig,
		},
		"target cannot be missed": {with(Config{Params: Params{EasiestTarget: TargetFor(1)}}, breaking(ErrWork, "genesis")), ErrConfig},
		"machine takes anything":  {with(fussy(nil), breaking(ErrTransaction, "genesis")), ErrConfig},
		"machine takes nothing":   {with(fussy(ErrTooLarge), breaking(ErrTooLarge, "genesis")), ErrConfig},
	} {
		t.Run(name, func(t *testing.T) {
			k := kitWithForks()
			c.do(k)
			first := k.Err()
			require.ErrorIs(t, first, c.want)
			require.Nil(t, k.Add("Y", "genesis"))
			require.Equal(t, []*Block{nil}, k.Blocks("nobody"))
			_, err := k.Engine()
			require.Equal(t, first, err)
		})
	}
}

func TestKitRepeatsItselfAndSharesNothing(t *testing.T) {
	k := kitWithForks()
	tx := mustPay(t, k.Network(), cast[0], Payment{Fee: 1})
	build := func(k *Kit, tx []byte, parents ...string) *Block {
		return k.Build(BlockSpec{Name: "X", Parents: parents, Transactions: [][]byte{tx}})
	}
	twin, lent := kitWithForks(), slices.Clone(tx)
	build(twin, tx, "B", "D")
	block := build(k, lent, "D", "B")
	scribble(lent, block.Transactions[0], block.Header.Extra, block.Header.Parents[0][:], k.Block("X").Transactions[0])
	clear(k.Config().Params.Balances)
	require.Equal(t, twin.Add("Y", "X"), k.Add("Y", "X"))
	require.Equal(t, twin.Blocks(), k.Blocks())
	require.Equal(t, twin.Config().Params, k.Config().Params)
}

func TestKitNamesWhatAnEngineSays(t *testing.T) {
	k := NewKit(Config{Store: NewMemStore()})
	require.Equal(t, "genesis", k.Chain("none", "genesis", 0))
	k.Add("side", "genesis")
	k.Add("top", "side", k.Chain("m", "genesis", 2))
	_, err := k.Engine("m2")
	require.ErrorIs(t, err, ErrOrphan)
	e, err := k.Engine("m1")
	require.NoError(t, err)
	require.Equal(t, "m1", k.Name(e.Best().Hash()))

	e, err = k.Engine() // on the same store
	require.NoError(t, err)
	want := []string{"genesis", "m1", "m2", "side", "top"}
	require.Equal(t, want, k.Order("top"))
	require.Equal(t, want, k.Names(mustCollect(t, e.Order(0))))
	require.Equal(t, Hash{1}.String(), k.Name(Hash{1}))
}

// BenchmarkKit builds one block an iteration, in kits of 1,000.
func BenchmarkKit(b *testing.B) {
	for _, shape := range []string{"chain", "merge"} {
		b.Run(shape, func(b *testing.B) {
			var k *Kit
			var names []string
			for i := 0; b.Loop(); i++ {
				if i%1000 == 0 {
					k, names = NewKit(Config{Params: fundedParams()}), []string{"genesis"}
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
	page, err := os.ReadFile("docs/testing.md")
	require.NoError(t, err)
	examples, err := os.ReadFile("kit_example_test.go")
	require.NoError(t, err)
	snippets := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	require.NotEmpty(t, snippets)
	for _, snippet := range snippets {
		require.Contains(t, strings.ReplaceAll(string(examples), "\n\t", "\n"), snippet[1])
	}
}
