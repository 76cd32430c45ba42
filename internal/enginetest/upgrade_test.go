package enginetest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func upgraded(config mazzaroth.Config, upgrades ...mazzaroth.Upgrade) mazzaroth.Config {
	config.Params.Upgrades = upgrades
	return config
}

func TestARewardStepCanBeAddedToARunningChain(t *testing.T) {
	config := stored(mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}}}))
	miner := mazzaroth.Address{1}
	e := testkit.New(t, config)
	testkit.Import(t, e, testkit.MineTemplate(t, e, miner))
	network := e.Network()

	config = upgraded(config, mazzaroth.Upgrade{From: 4, Rewards: []mazzaroth.Reward{{Amount: 7}, {From: 6, Amount: 1}}})
	e = testkit.New(t, config)
	require.Equal(t, network, e.Network())
	for position := 2; position <= 6; position++ {
		b := testkit.MineTemplate(t, e, miner)
		require.Equal(t, position >= 4, b.Header.Version == 2)
		testkit.Import(t, e, b)
	}
	require.EqualValues(t, 3*50+2*7+1, testkit.Account(t, testkit.New(t, config), miner).Balance)
}

func TestBadUpgradesAreNamed(t *testing.T) {
	for cause, upgrades := range map[string][]mazzaroth.Upgrade{
		"From is 0":        {{}},
		"From is 5":        {{From: 5}, {From: 5}},
		"Name":             {{From: 5, Name: string(make([]byte, 256))}},
		"HeaderVersion":    {{From: 5, HeaderVersion: 1}},
		"MaxBlockBytes":    {{From: 5, MaxBlockBytes: 1}},
		"before the upgra": {{From: 5, Rewards: []mazzaroth.Reward{{From: 4}}}},
		"Rewards step":     {{From: 5, Rewards: []mazzaroth.Reward{{}, {From: 5}}}},
		"needs a Target":   {{From: 5, Epoch: 100}},
		"easier than":      {{From: 5, Target: mazzaroth.TargetFor(2)}},
		"Window":           {{From: 5, PBPD: 14}},
		"Clock":            {{From: 5, Clock: mazzaroth.Clock{ShortestMillis: 2, LongestMillis: 1}}},
		"AttemptWork":      {{From: 5, AttemptWork: 2}},
		"ProofsOfWork":     {{From: 5, ProofOfWork: "unheard of"}},
		"256 Upgrades":     make([]mazzaroth.Upgrade, 256),
	} {
		_, err := mazzaroth.New(upgraded(mazzaroth.Config{}, upgrades...))
		require.ErrorIs(t, err, mazzaroth.ErrConfig, cause)
		require.ErrorContains(t, err, cause)
	}
}

func TestRulesAreTheParametersAsAmended(t *testing.T) {
	p := mazzaroth.Params{
		Rewards: []mazzaroth.Reward{{From: 1, Amount: 9}, {From: 50, Amount: 8}},
		Upgrades: []mazzaroth.Upgrade{
			{From: 10, MaxParents: 4, ProofOfWork: "slow", AttemptWork: 1000},
			{From: 20, ProofOfWork: "sha256", Rewards: []mazzaroth.Reward{{From: 30, Amount: 2}}},
		},
	}
	require.Equal(t, []int{0, 1, 1, 2}, []int{p.Era(9), p.Era(10), p.Era(19), p.Era(20)})
	var got []string
	for era := range 3 {
		r, err := p.Rules(era)
		require.NoError(t, err)
		got = append(got, fmt.Sprintf("%d %d %q %d %v", r.HeaderVersion, r.MaxParents, r.ProofOfWork, r.AttemptWork, r.Rewards))
	}
	require.Equal(t, []string{`0 16 "" 0 [{1 9} {50 8}]`, `2 4 "slow" 1000 [{1 9} {50 8}]`, `2 4 "" 0 [{1 9} {30 2}]`}, got)
	_, err := p.Rules(3)
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
}

// An eraMachine takes the transaction {i} in era i alone, and keeps a log of its steps.
type eraMachine struct {
	testkit.Anything
	steps []mazzaroth.Step
}

func (*eraMachine) CheckEra(era int, txs [][]byte) error {
	if slices.ContainsFunc(txs, func(tx []byte) bool { return int(tx[0]) != era }) {
		return errors.New("it is of another era")
	}
	return nil
}

func (m *eraMachine) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	m.steps = append(m.steps, step)
	return m.Anything.Apply(step)
}

func (m *eraMachine) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	if last := len(m.steps) - 1; last >= 0 { // It has none from before a restart.
		if applied := m.steps[last]; applied.Era != step.Era || applied.Time != step.Time {
			return fmt.Errorf("applied %+v, and reverts %+v", applied, step)
		}
		m.steps = m.steps[:last]
	}
	return m.Anything.Revert(step, receipt)
}

func newEraMachine(mazzaroth.Params) (mazzaroth.StateMachine, error) { return new(eraMachine), nil }

func appliedSteps(t *testing.T, e *mazzaroth.Engine) (steps []mazzaroth.Step) {
	require.NoError(t, e.ReadState(func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		steps = slices.Clone(machine.(*eraMachine).steps)
		return nil
	}))
	return steps
}

func TestBlocksOnBothSidesOfAnUpgradeMerge(t *testing.T) {
	k := mazzaroth.NewKit(upgraded(mazzaroth.Config{NewStateMachine: newEraMachine}, mazzaroth.Upgrade{From: 3}))
	old, young := [][]byte{{0}}, [][]byte{{1}}
	k.Chain("a", "genesis", 3)
	k.Build(mazzaroth.BlockSpec{Name: "before", Parents: []string{"a1"}, Transactions: old})
	k.Build(mazzaroth.BlockSpec{Name: "M", Parents: []string{"a3", "before"}, Transactions: young})
	early := k.Build(mazzaroth.BlockSpec{Name: "early", Parents: []string{"a1"}, Transactions: young, Break: mazzaroth.ErrTransaction})
	late := k.Build(mazzaroth.BlockSpec{Name: "late", Parents: []string{"a2"}, Transactions: old, Break: mazzaroth.ErrTransaction})
	e, err := k.Engine()
	require.NoError(t, err)
	var eras []int
	for _, step := range appliedSteps(t, e) {
		eras = append(eras, step.Era)
	}
	require.Equal(t, []int{0, 0, 1, 0, 1}, eras)
	for _, b := range []*mazzaroth.Block{early, late} {
		_, err := e.Submit(b)
		require.ErrorIs(t, err, mazzaroth.ErrTransaction)
	}

	// It is what a template merges that takes it past the point.
	e, err = k.Engine("a1", "a2", "before")
	require.NoError(t, err)
	_, err = e.Template(mazzaroth.Address{1}, old...)
	require.ErrorIs(t, err, mazzaroth.ErrTransaction)
	k.Add("b1", "genesis")
	e, err = k.Engine("a1", "b1")
	require.NoError(t, err)
	testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{1}, young...))
}

func TestLimitsFollowTheEra(t *testing.T) {
	base := mazzaroth.Config{Params: mazzaroth.Params{MaxBlockBytes: 16 << 10}, NewStateMachine: testkit.NewAnything}
	k := mazzaroth.NewKit(upgraded(base, mazzaroth.Upgrade{From: 4, MaxBlockBytes: 64 << 10, MaxParents: 3, MaxMergeSet: 4}))
	large := [][]byte{make([]byte, 40<<10)}
	k.Chain("a", "genesis", 3)
	var tips []string
	for i := range 6 {
		tips = append(tips, k.Chain(fmt.Sprint("s", i, "/"), "genesis", 1))
	}
	big := k.Build(mazzaroth.BlockSpec{Name: "big", Parents: []string{"a3"}, Transactions: large})
	e, err := k.Engine()
	require.NoError(t, err)
	_, err = e.DecodeBlock(testkit.Encode(t, big))
	require.NoError(t, err)
	for rule, spec := range map[error]mazzaroth.BlockSpec{
		mazzaroth.ErrTooLarge: {Parents: []string{"a2"}, Transactions: large},
		mazzaroth.ErrParents:  {Parents: append([]string{"a3"}, tips[:3]...)},
		mazzaroth.ErrMergeSet: {Parents: []string{"big"}},
	} {
		spec.Name, spec.Break = rule.Error(), rule
		b := k.Build(spec)
		require.NoError(t, k.Err())
		update, err := e.Import(append(k.Blocks(), b))
		require.NoError(t, err)
		i := slices.IndexFunc(update.Refused, func(r mazzaroth.Refusal) bool { return r.Block == b.Hash() })
		require.ErrorIs(t, update.Refused[i].Err, rule)
	}

	e, err = k.Engine(append(tips, "a1")...)
	require.NoError(t, err)
	template := testkit.MineTemplate(t, e, mazzaroth.Address{1})
	require.Len(t, template.Header.Parents, 3)
	testkit.Import(t, e, template)

	// To a node without the upgrade, the large block is no offence.
	_, err = testkit.New(t, upgraded(k.Config())).DecodeBlock(testkit.Encode(t, big))
	require.ErrorIs(t, err, mazzaroth.ErrOutdated)
	require.NotErrorIs(t, err, mazzaroth.ErrInvalid)
}

func TestAnUpgradeCanRestartTheDifficulty(t *testing.T) {
	target := mazzaroth.TargetFor(4000)
	p := mazzaroth.Params{Difficulty: mazzaroth.DifficultyDefault}
	k := mazzaroth.NewKit(upgraded(mazzaroth.Config{Params: p}, mazzaroth.Upgrade{From: 5, Target: target, Epoch: 8}))
	k.Chain("a", "genesis", 5)
	k.Chain("s", "genesis", 4)
	k.Chain("b", k.Name(k.Add("M", "a5", "s4").Hash()), 20)
	_, err := k.Engine()
	require.NoError(t, err)
	for _, b := range append(k.Blocks("a5", "M"), line(k, "b", 1, 20)...) {
		require.InEpsilon(t, 4000, b.Header.Target.Work().Uint64(), 0.2, k.Name(b.Hash()))
	}
}

// splitAtUpgrade returns kits without and with an upgrade at position 6. They share a1 to
// a5, and then have old1 to old8, and new1 to new12.
func splitAtUpgrade() (old, young *mazzaroth.Kit) {
	p := testkit.FundedParams()
	p.ConfirmationDepth = 5
	old = mazzaroth.NewKit(mazzaroth.Config{Params: p})
	young = mazzaroth.NewKit(upgraded(old.Config(), mazzaroth.Upgrade{From: 6, Name: "less", Rewards: []mazzaroth.Reward{{Amount: 1}}}))
	old.Chain("old", old.Chain("a", "genesis", 5), 8)
	young.Chain("new", young.Chain("a", "genesis", 5), 12)
	return old, young
}

func TestBlocksOfOtherRulesBlameNobody(t *testing.T) {
	old, young := splitAtUpgrade()
	for _, c := range [][2]*mazzaroth.Kit{{old, young}, {young, old}} {
		update, err := testkit.New(t, c[0].Config()).Import(c[1].Blocks())
		require.NoError(t, err)
		require.Len(t, update.Added, 5)
		require.Len(t, update.Refused, len(c[1].Blocks())-5)
		for _, r := range update.Refused {
			require.ErrorIs(t, r.Err, mazzaroth.ErrOutdated)
			require.NotErrorIs(t, r.Err, mazzaroth.ErrInvalid)
		}
	}
}

func TestANodeThatUpgradesLateRecovers(t *testing.T) {
	old, young := splitAtUpgrade()
	for strayed := range 9 {
		config := stored(old)
		testkit.Import(t, testkit.New(t, config), old.Blocks()[:5+strayed]...)
		before := testkit.DumpStore(t, config.Store)
		config.Params = young.Config().Params
		e, err := mazzaroth.New(config)
		if strayed > 5 { // It has confirmed a block without the upgrade.
			require.ErrorIs(t, err, mazzaroth.ErrConfig)
			require.ErrorContains(t, err, "starts at position 6")
			require.Equal(t, before, testkit.DumpStore(t, config.Store))
			_, err = testkit.New(t, upgraded(config)).Rewind(old.Hash("a5"))
			require.NoError(t, err)
			e, err = mazzaroth.New(config)
		}
		require.NoError(t, err)
		require.Equal(t, []string{"a5"}, old.Names(e.Tips()))
		testkit.Import(t, e, line(young, "new", 1, 12)...)
		fresh, err := young.Engine()
		require.NoError(t, err)
		require.Equal(t, testkit.Ask(t, fresh, young.Blocks()), testkit.Ask(t, testkit.New(t, config), young.Blocks()))
	}
}

func TestAScheduleThatRewritesThePastIsRefused(t *testing.T) {
	_, young := splitAtUpgrade()
	config := stored(young)
	e := testkit.New(t, config)
	testkit.Import(t, e, young.Blocks()...)
	before, passed := testkit.DumpStore(t, config.Store), config.Params.Upgrades[0]
	moved, renamed, richer := passed, passed, passed
	moved.From, renamed.Name, richer.Rewards = 100, "more", []mazzaroth.Reward{{Amount: 2}}
	for _, upgrades := range [][]mazzaroth.Upgrade{nil, {moved}, {renamed}, {richer}, {{From: 2}, passed}, {passed, {From: 8}}} {
		_, err := mazzaroth.New(upgraded(config, upgrades...))
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
		require.ErrorContains(t, err, "would rewrite the past")
		require.Equal(t, before, testkit.DumpStore(t, config.Store))

		fresh := upgraded(stored(young), upgrades...)
		_, err = mazzaroth.NewFromSnapshot(fresh, bytes.NewReader(testkit.Snapshot(t, e, e.Best().Hash())), e.Best().Hash())
		require.ErrorIs(t, err, mazzaroth.ErrOutdated)
	}
	require.Equal(t, e.Best(), testkit.New(t, upgraded(config, passed, mazzaroth.Upgrade{From: 18})).Best())
}

// A doubling machine counts each byte twice from position 2 on, once it is mended.
type doubling struct {
	testkit.Anything
	mended *bool
}

func (m *doubling) counted(step mazzaroth.Step) mazzaroth.Step {
	if *m.mended && step.Position >= 2 {
		step.Transactions = slices.Clone(step.Transactions)
		for i, tx := range step.Transactions {
			step.Transactions[i] = bytes.Repeat(tx, 2)
		}
	}
	return step
}

func (m *doubling) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	return m.Anything.Apply(m.counted(step))
}

func (m *doubling) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	return m.Anything.Revert(m.counted(step), receipt)
}

func TestAWrongRootIsTriedAgainByANewerMachine(t *testing.T) {
	with := func(mended *bool) func(mazzaroth.Params) (mazzaroth.StateMachine, error) {
		return func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return &doubling{mended: mended}, nil }
	}
	k := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: with(new(true))})
	for i, on := range []string{"genesis", "a1", "a2"} {
		k.Build(mazzaroth.BlockSpec{Name: fmt.Sprint("a", i+1), Parents: []string{on}, Transactions: [][]byte{{byte(i)}}})
	}
	for _, restart := range []bool{true, false} {
		config, mended := stored(k), false
		config.NewStateMachine = with(&mended)
		e := testkit.New(t, config)
		require.Equal(t, []string{"a2"}, k.Names(testkit.Import(t, e, k.Blocks()...).WrongRoot))
		e = testkit.New(t, config)
		require.Equal(t, "a1", k.Name(e.Best().Hash()))

		if mended = true; restart {
			e = testkit.New(t, config)
		} else {
			update, err := e.Reconsider(k.Hash("a2"))
			require.NoError(t, err)
			require.Len(t, update.Applied, 2)
		}
		require.Equal(t, "a3", k.Name(e.Best().Hash()))
		_, err := e.Reconsider(mazzaroth.Hash{1})
		require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
		require.Equal(t, e.Best(), testkit.New(t, config).Best())
	}
}

func TestRewindLeavesAStoreAsIfOnlyThatPastHadCome(t *testing.T) {
	k, config := testkit.StoredWorld(t, 7, 250)
	rng := rand.New(rand.NewPCG(1, 2))
	for range 12 {
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		for part := range slices.Chunk(k.Blocks(), 1+rng.IntN(20)) {
			_, err := e.Import(part)
			require.NoError(t, err)
		}
		best, order := e.Best(), testkit.Collect(t, e.Order(0))
		at, err := e.Standing(order[rng.IntN(len(order))])
		require.NoError(t, err)
		update, err := e.Rewind(at.Via)
		require.NoError(t, err)
		require.Equal(t, at.Via, update.Best)
		require.Len(t, update.Undone, int(best.Size-e.Best().Size))

		var past []*mazzaroth.Block
		for _, name := range k.Order(k.Name(at.Via))[1:] {
			past = append(past, k.Block(name))
		}
		fresh := testkit.New(t, k.Config())
		testkit.Import(t, fresh, past...)
		fates := func(e *mazzaroth.Engine) []mazzaroth.Fate {
			fates := testkit.Ask(t, e, past).Fates
			for i := range fates { // What was final stays so.
				fates[i].Confirmed, fates[i].Final = false, false
			}
			return fates
		}
		for _, e := range []*mazzaroth.Engine{e, testkit.New(t, config)} {
			require.Equal(t, []mazzaroth.Hash{at.Via}, e.Tips())
			require.Equal(t, fates(fresh), fates(e))
			require.NoError(t, e.ReadState(testkit.CheckRoot))
		}
		_, err = e.Import(k.Blocks())
		require.NoError(t, err)
		require.Equal(t, order, testkit.Collect(t, testkit.New(t, config).Order(0)))
	}
}

func TestRewindHealsASplit(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{FinalityDepth: 5, MergeDepth: 8}})
	k.Chain("ours", k.Chain("a", "genesis", 3), 100)
	k.Chain("theirs", "a3", 101)
	k.Add("side", "ours99")
	for _, prune := range []bool{false, true} {
		config := stored(k)
		config.Prune = prune
		e := testkit.New(t, config)
		for _, b := range slices.Concat(line(k, "a", 1, 3), line(k, "ours", 1, 100)) {
			testkit.Import(t, e, b)
		}
		update, err := e.Import(line(k, "theirs", 1, 101))
		require.NoError(t, err)
		require.NotEmpty(t, update.Conflicts)

		before := testkit.DumpStore(t, config.Store)
		_, err = e.Rewind(k.Hash("side"))
		require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
		update, err = e.Rewind(k.Hash("a3"))
		if prune {
			require.ErrorIs(t, err, mazzaroth.ErrPruned)
			require.Equal(t, before, testkit.DumpStore(t, config.Store))
			_, err = e.Rewind(k.Hash("ours97"))
			require.NoError(t, err)
			continue
		}
		require.NoError(t, err)
		require.Len(t, update.ConfirmedUndone, 95)
		require.Equal(t, "theirs101", k.Name(testkit.Import(t, e, line(k, "theirs", 1, 101)...).Best))
	}
}

// Its machine reverts by the new rule what it applied by the old one.
func TestALateMachineThatCannotTakeBackItsOwnBlocksStartsOver(t *testing.T) {
	with := func(mended bool) func(mazzaroth.Params) (mazzaroth.StateMachine, error) {
		return func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return &doubling{mended: &mended}, nil }
	}
	for _, upgrades := range [][]mazzaroth.Upgrade{nil, {{From: 2}}} {
		config := mazzaroth.Config{Params: testkit.ShallowParams(), NewStateMachine: with(false), Store: mazzaroth.NewMemStore()}
		config.Params.Balances = nil
		old := testkit.New(t, config)
		first := testkit.MineTemplate(t, old, mazzaroth.Address{1}, []byte{1})
		testkit.Import(t, old, first)
		testkit.Import(t, old, testkit.MineTemplate(t, old, mazzaroth.Address{1}, []byte{2}))

		config.NewStateMachine = with(true)
		config = upgraded(config, upgrades...)
		e := testkit.New(t, config)
		if upgrades == nil {
			_, err := e.Rewind(first.Hash())
			require.NoError(t, err)
		}
		require.Equal(t, first.Hash(), e.Best().Hash())
		require.NoError(t, e.ReadState(testkit.CheckRoot))
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{1}, []byte{3}))
		require.Equal(t, e.Best(), testkit.New(t, config).Best())
	}
}
