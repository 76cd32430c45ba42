package kv_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// A note is a signed fee, nonce and text. The text is stored under its signer.
type note struct {
	signer     mazzaroth.Address
	fee, nonce uint64
	text       []byte
}

func keyOf(kind string, a mazzaroth.Address) string { return kind + "/" + string(a[:]) }

func signNote(t require.TestingT, network mazzaroth.Hash, key mazzaroth.Key, fee, nonce byte, text string) []byte {
	signed, err := key.Sign(network, "note", append([]byte{fee, nonce}, text...))
	require.NoError(t, err)
	return encode(t, signed)
}

var errTooWordy = errors.New("too wordy")

// notes are rules with all their parts. From era 1 on, a text may be longer.
var notes = mazzaroth.KVRules[note]{
	Check: func(c *mazzaroth.KVCheck, tx []byte) (note, error) {
		signed, err := c.Open("note", tx)
		if m := signed.Message; err == nil && len(m) >= 2 && len(m) <= 2+8+8*c.Era {
			return note{signed.Signer, uint64(m[0]), uint64(m[1]), m[2:]}, nil
		}
		return note{}, errors.Join(err, errTooWordy)
	},
	CheckLimits: func(_ int, txs []note) error {
		if len(txs) > 16 {
			return errTooWordy
		}
		return nil
	},
	Execute: func(s *mazzaroth.KVState, n note) error {
		if n.nonce != s.Number(keyOf("nonce", n.signer)) {
			return errors.New("wrong nonce")
		}
		s.SetNumber(keyOf("nonce", n.signer), n.nonce+1)
		s.Set(keyOf("note", n.signer), n.text)
		return errors.Join(s.Subtract(keyOf("balance", n.signer), n.fee), s.Add(keyOf("balance", s.Step.Miner), n.fee))
	},
	Genesis: func(s *mazzaroth.KVState, params mazzaroth.Params) error {
		for address, balance := range params.Balances {
			s.SetNumber(keyOf("balance", address), balance)
		}
		return nil
	},
	BeginBlock: func(s *mazzaroth.KVState) error {
		s.Set("step", fmt.Appendf(nil, "position %d, era %d, time %d", s.Step.Position, s.Step.Era, s.Step.Time))
		return nil
	},
	EndBlock: func(s *mazzaroth.KVState) error { return s.Add(keyOf("balance", s.Step.Miner), s.Reward) },
	Rank: func(s *mazzaroth.KVState, n note) (mazzaroth.TxRank, error) {
		s.Set("ranked", []byte("and taken back"))
		if n.nonce < s.Number(keyOf("nonce", n.signer)) {
			return mazzaroth.TxRank{}, errors.New("the nonce is spent")
		}
		return mazzaroth.TxRank{
			Sender: n.signer, Nonce: n.nonce, Fee: n.fee, Cost: n.fee, Funds: s.Number(keyOf("balance", n.signer)), Space: 16 << 10,
		}, nil
	},
	NextNonce: func(s *mazzaroth.KVState, sender mazzaroth.Address) uint64 {
		s.Set("asked", []byte("and taken back"))
		return s.Number(keyOf("nonce", sender))
	},
	Relations: func(s *mazzaroth.KVState, _ note) (mazzaroth.TxRelations, error) {
		s.Set("related", []byte("and taken back"))
		return mazzaroth.TxRelations{}, nil
	},
}

func notesKit(params mazzaroth.Params) *mazzaroth.Kit {
	params.Balances = testkit.FundedParams().Balances
	return mazzaroth.NewKit(mazzaroth.Config{Params: params, NewStateMachine: notes.NewMachine})
}

func latest(t require.TestingT, e *mazzaroth.Engine, key string) []byte {
	value, err := e.Value(e.Best().Hash(), key)
	require.NoError(t, err)
	return value
}

func TestRankedMachineConforms(t *testing.T) {
	k, cast := notesKit(mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 1, Amount: 30}}}), testkit.Cast
	require.NoError(t, mazzaroth.TestStateMachine(notes.NewMachine, k.Config().Params, [][]byte{
		signNote(t, k.Network(), cast[0], 1, 0, "one"),
		signNote(t, k.Network(), cast[0], 2, 0, "rival"),
		signNote(t, k.Network(), cast[1], 0, 0, "two"),
		signNote(t, k.Network(), cast[0], 3, 1, ""),
		signNote(t, k.Network(), mazzaroth.KeyFromSeed([32]byte{99}), 1, 0, "unpaid"),
	}))
}

func TestCheckNamesTheTransactionAndTheCause(t *testing.T) {
	network, err := mazzaroth.Params{}.ID()
	require.NoError(t, err)
	m, good := newKV(t, notes), signNote(t, network, testkit.Cast[0], 1, 0, "good")
	otherPurpose, err := testkit.Cast[0].Sign(network, "other", []byte{1, 0})
	require.NoError(t, err)
	for name, c := range map[string]struct {
		tx   []byte
		want error
	}{
		"forged":        {append(slices.Clone(good), '!'), mazzaroth.ErrSignature},
		"other network": {signNote(t, mazzaroth.Hash{1}, testkit.Cast[0], 1, 0, "good"), mazzaroth.ErrSignature},
		"other purpose": {encode(t, otherPurpose), mazzaroth.ErrSignature},
		"zero signer":   {encode(t, mazzaroth.Signed{Message: []byte{0, 0}, Signature: make([]byte, 64)}), mazzaroth.ErrSignature},
		"cut short":     {good[:96], mazzaroth.ErrEncoding},
		"the rule":      {signNote(t, network, testkit.Cast[0], 1, 0, "nine long"), errTooWordy},
	} {
		err := m.Check([][]byte{good, good, c.tx, good})
		require.ErrorIs(t, err, mazzaroth.ErrTransaction, name)
		require.ErrorIs(t, err, c.want, name)
		require.ErrorContains(t, err, "transaction 2:", name)
	}

	full, limiter := slices.Repeat([][]byte{good}, 17), m.(mazzaroth.LimitChecker)
	require.NoError(t, errors.Join(m.Check(full[1:]), limiter.CheckLimits(0, full[1:])))
	for _, err := range []error{m.Check(full), limiter.CheckLimits(0, full)} {
		require.ErrorIs(t, err, mazzaroth.ErrTransaction)
		require.ErrorIs(t, err, errTooWordy)
	}
}

func TestEverySignatureOfATransactionIsChecked(t *testing.T) {
	network, err := mazzaroth.Params{}.ID()
	require.NoError(t, err)
	// A transaction is a text of one byte, and the signatures of two fixed keys.
	m := newKV(t, mazzaroth.KVRules[byte]{
		Check: func(c *mazzaroth.KVCheck, tx []byte) (byte, error) {
			for i, key := range testkit.Cast[:2] {
				c.Require("both", mazzaroth.Signed{Signer: key.Address(), Message: tx[:1], Signature: tx[1+64*i:][:64]})
			}
			return tx[0], nil
		},
		Execute: func(*mazzaroth.KVState, byte) error { return nil },
	})
	tx := []byte{7}
	for _, key := range testkit.Cast[:2] {
		signed, err := key.Sign(network, "both", tx[:1])
		require.NoError(t, err)
		tx = append(tx, signed.Signature...)
	}
	require.NoError(t, m.Check([][]byte{tx}))
	for _, i := range []int{0, 10, 70} {
		tx[i]++
		require.ErrorIs(t, m.Check([][]byte{tx}), mazzaroth.ErrSignature)
		tx[i]--
	}
}

func TestMempoolGoesByTheRanks(t *testing.T) {
	k, alice := notesKit(mazzaroth.Params{}), testkit.Cast[0]
	e := testkit.New(t, k.Config())
	cheap := signNote(t, k.Network(), alice, 1, 0, "cheap")
	require.NoError(t, e.SubmitTx(cheap))
	require.NoError(t, e.SubmitTx(signNote(t, k.Network(), alice, 9, 1, "second")))
	require.NoError(t, e.SubmitTx(signNote(t, k.Network(), alice, 9, 0, "first")))
	require.ErrorIs(t, e.SubmitTx(signNote(t, k.Network(), mazzaroth.NewKey(), 1, 0, "unpaid")), mazzaroth.ErrMisfit)
	nonce, err := e.NextNonce(alice.Address())
	require.NoError(t, err)
	require.EqualValues(t, 2, nonce)

	block := testkit.MineTemplate(t, e, mazzaroth.Address{1})
	testkit.Import(t, e, block)
	require.Len(t, block.Transactions, 2)
	require.Equal(t, "second", string(latest(t, e, keyOf("note", alice.Address()))))
	require.ErrorContains(t, e.SubmitTx(cheap), "the nonce is spent")
	for _, key := range []string{"ranked", "asked", "related"} {
		require.Nil(t, latest(t, e, key))
	}
}

func TestWithoutRankFirstComeIsFirstServed(t *testing.T) {
	e := testkit.New(t, mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: scripted.NewMachine}).Config())
	for _, letter := range "abcdefghij" {
		require.NoError(t, e.SubmitTx(script(op{Do: "append", Key: "text", Value: string(letter)})))
	}
	testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{1}))
	require.Equal(t, "abcdefghij", string(latest(t, e, "text")))
}

func TestRulesSeeTheEraTheTimeAndTheUpgradedReward(t *testing.T) {
	k, alice, miner := notesKit(mazzaroth.Params{
		Rewards: []mazzaroth.Reward{{From: 1, Amount: 1}},
		Upgrades: []mazzaroth.Upgrade{{
			From: 3, Rewards: []mazzaroth.Reward{{Amount: 100}}, Clock: mazzaroth.Clock{ShortestMillis: 1000, LongestMillis: 1000},
		}},
	}), testkit.Cast[0], mazzaroth.Address{1}
	long := signNote(t, k.Network(), alice, 0, 0, "longer than 8")
	k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Miner: miner})
	k.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"A"}, Miner: miner})
	k.Build(mazzaroth.BlockSpec{Name: "C", Parents: []string{"B"}, Miner: miner, Time: 5000, Transactions: [][]byte{long}})
	e, err := k.Engine("A")
	require.NoError(t, err)
	_, err = e.Template(miner, long)
	require.ErrorIs(t, err, errTooWordy)

	testkit.Import(t, e, k.Blocks("B", "C")...)
	require.Equal(t, "position 3, era 1, time 5000", string(latest(t, e, "step")))
	require.Equal(t, "longer than 8", string(latest(t, e, keyOf("note", alice.Address()))))
	require.Equal(t, []byte{7: 102}, latest(t, e, keyOf("balance", miner)))
	require.NoError(t, e.SubmitTx(signNote(t, k.Network(), alice, 0, 1, "as long again")))
	require.Len(t, testkit.MineTemplate(t, e, miner).Transactions, 1)
}

func TestRewardsEndBeforeTheMoneyPasses64Bits(t *testing.T) {
	rich := mazzaroth.Address{1}
	m, err := notes.NewMachine(mazzaroth.Params{
		Balances: map[mazzaroth.Address]uint64{rich: math.MaxUint64 - 15}, Rewards: []mazzaroth.Reward{{From: 1, Amount: 10}},
	})
	require.NoError(t, err)
	for position := range uint64(4) {
		_, err := m.Apply(mazzaroth.Step{Position: position + 1, Miner: rich, Share: mazzaroth.FullShare})
		require.NoError(t, err)
	}
	require.Equal(t, string(bytes.Repeat([]byte{0xff}, 8)), contents(t, m.(mazzaroth.KV))[keyOf("balance", rich)])
}

func TestEnginesAgreeAcrossReorgsRestartsAndSnapshots(t *testing.T) {
	k, random := notesKit(testkit.ShallowParams()), rand.New(rand.NewPCG(1, 2))
	// Again and again, three blocks overtake two and merge them. Their notes contradict each other.
	tips, nonces := [2]string{"genesis", "genesis"}, map[int]byte{}
	for i := range 60 {
		side, from := min(i%6/2, 1), random.IntN(len(testkit.Cast))
		spec := mazzaroth.BlockSpec{Name: fmt.Sprint(i), Parents: tips[side : side+1], Miner: testkit.Cast[side].Address()}
		if i%6 == 5 {
			spec.Parents = tips[:]
		}
		spec.Transactions = [][]byte{signNote(t, k.Network(), testkit.Cast[from], 1, nonces[from]/2, spec.Name)}
		k.Build(spec)
		if nonces[from], tips[side] = nonces[from]+1, spec.Name; i%6 == 5 {
			tips[0] = spec.Name
		}
	}
	require.NoError(t, k.Err())

	config, undone := k.Config(), 0
	config.Store = mazzaroth.NewMemStore()
	var e *mazzaroth.Engine
	for _, block := range k.Blocks() {
		e = testkit.New(t, config)
		update := testkit.Import(t, e, block)
		require.Empty(t, update.WrongRoot)
		undone += len(update.Undone)
		require.NoError(t, e.Close())
	}
	require.Positive(t, undone)
	e = testkit.New(t, config)
	require.Equal(t, k.Hash("59"), e.Best().Hash())

	final := e.Final()
	joined, err := mazzaroth.NewFromSnapshot(k.Config(), bytes.NewReader(testkit.Snapshot(t, e, final.Hash())), final.Hash())
	require.NoError(t, err)
	for _, block := range k.Blocks() {
		if block.Header.Size > final.Size-6 {
			_, _ = joined.Submit(block) // It has some already.
		}
	}
	require.Equal(t, e.Best(), joined.Best())

	for _, at := range []*mazzaroth.Header{e.Best(), e.Confirmed(), final} {
		for _, key := range []string{"step", keyOf("note", testkit.Cast[0].Address()), "absent"} {
			want, err := e.Value(at.Hash(), key)
			require.NoError(t, err)
			proof, err := joined.ProveValue(at.Hash(), key)
			require.NoError(t, err)
			got, err := proof.Verify(at.StateRoot, key)
			require.NoError(t, err)
			require.Equal(t, want, got)
			require.Equal(t, key == "absent", got == nil)
		}
	}
}

func TestValuesNeedAKVAndAKnownBlock(t *testing.T) {
	ledger := testkit.New(t, mazzaroth.Config{})
	_, err := ledger.Value(ledger.Best().Hash(), "a")
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	_, err = testkit.New(t, mazzaroth.Config{NewStateMachine: scripted.NewMachine}).ProveValue(mazzaroth.Hash{1}, "a")
	require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
}

func TestARankSeesTheNextPosition(t *testing.T) {
	var seen mazzaroth.Step
	rules := mazzaroth.KVRules[[]byte]{
		Check:   func(_ *mazzaroth.KVCheck, tx []byte) ([]byte, error) { return tx, nil },
		Execute: func(*mazzaroth.KVState, []byte) error { return nil },
		Rank: func(s *mazzaroth.KVState, _ []byte) (mazzaroth.TxRank, error) {
			seen = s.Step
			return mazzaroth.TxRank{}, mazzaroth.ErrMisfit
		},
	}
	params := mazzaroth.Params{HeaderVersion: 2, Clock: mazzaroth.Clock{ShortestMillis: 1000, LongestMillis: 1000}}
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: params, NewStateMachine: rules.NewMachine, Store: mazzaroth.NewMemStore()})
	kit.Chain("a", "genesis", 5)
	for range 2 { // The second time is a restart.
		e, err := kit.Engine()
		require.NoError(t, err)
		require.ErrorIs(t, e.SubmitTx([]byte{1}), mazzaroth.ErrMisfit)
		require.Equal(t, mazzaroth.Step{Position: 6, Time: e.Best().Time}, seen)
		_, err = e.Template(mazzaroth.Address{})
		require.NoError(t, err)
		require.ErrorIs(t, e.SubmitTx([]byte{1}), mazzaroth.ErrMisfit)
		require.EqualValues(t, 6, seen.Position)
	}
}
