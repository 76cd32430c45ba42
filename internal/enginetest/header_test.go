package enginetest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

var everySecond = mazzaroth.Clock{ShortestMillis: 1000, LongestMillis: 1000}

func clockAt(millis *int64) func() time.Time {
	return func() time.Time { return time.UnixMilli(*millis) }
}

func TestANetworkWithoutAClockNeverReadsOne(t *testing.T) {
	for _, version := range []uint64{1, 2} {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{HeaderVersion: version}, Clock: func() time.Time { panic("read") }})
		e := testkit.New(t, k.Config())
		b := testkit.MineTemplate(t, e, mazzaroth.Address{1})
		require.Zero(t, b.Header.Time)
		testkit.Import(t, e, b)

		b.Header.Time = 1
		_, err := e.Submit(testkit.Remine(b))
		require.ErrorIs(t, err, map[uint64]error{1: mazzaroth.ErrEncoding, 2: mazzaroth.ErrTime}[version])
	}
}

func TestABlockFromTheFutureWaitsForItsTime(t *testing.T) {
	now := int64(5_000_000)
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Clock: everySecond}, Clock: clockAt(&now)})
	at := func(name, parent string, time uint64) *mazzaroth.Block {
		return k.Build(mazzaroth.BlockSpec{Name: name, Parents: []string{parent}, Time: time})
	}
	e := testkit.New(t, k.Config())
	require.EqualValues(t, now, testkit.MineTemplate(t, e, mazzaroth.Address{1}).Header.Time)
	testkit.Import(t, e, at("A", "genesis", 5_010_000))
	require.EqualValues(t, 5_010_000, testkit.MineTemplate(t, e, mazzaroth.Address{1}).Header.Time, "never before a parent")

	for _, b := range []*mazzaroth.Block{at("B", "A", 5_010_001), k.Block("B"), at("never", "A", math.MaxUint64)} {
		_, err := e.Submit(b)
		require.ErrorIs(t, err, mazzaroth.ErrLater)
		require.NotErrorIs(t, err, mazzaroth.ErrInvalid)
	}
	_, err := e.Submit(at("C", "B", 5_020_000))
	require.ErrorIs(t, err, mazzaroth.ErrOrphan)
	require.Empty(t, e.Missing())
	require.Empty(t, testkit.Import(t, e).Added)

	now++
	update, err := e.Submit(k.Block("A"))
	require.ErrorIs(t, err, mazzaroth.ErrDuplicate, "the answer is that of the caller's block")
	require.Equal(t, []string{"B"}, k.Names(update.Added))
	now = 5_010_000
	require.Equal(t, []string{"C"}, k.Names(testkit.Import(t, e).Added))

	_, err = e.Submit(k.Build(mazzaroth.BlockSpec{Name: "back", Parents: []string{"C"}, Break: mazzaroth.ErrTime}))
	require.ErrorIs(t, err, mazzaroth.ErrTime)
	require.ErrorIs(t, err, mazzaroth.ErrInvalid)
}

func TestTimeNeverFallsAlongTheOrder(t *testing.T) {
	config := upgraded(mazzaroth.Config{NewStateMachine: newEraMachine}, mazzaroth.Upgrade{From: 2, Clock: everySecond})
	k := mazzaroth.NewKit(config)
	for _, spec := range []mazzaroth.BlockSpec{
		{Name: "A", Parents: []string{"genesis"}},
		{Name: "B", Parents: []string{"A"}, Time: 100},
		{Name: "C", Parents: []string{"B"}, Time: 500},
		{Name: "early", Parents: []string{"A"}, Time: 50},
		{Name: "timeless", Parents: []string{"genesis"}},
		{Name: "M", Parents: []string{"C", "early", "timeless"}, Time: 600},
	} {
		k.Build(spec)
	}
	e, err := k.Engine()
	require.NoError(t, err)
	var times []uint64
	for _, step := range appliedSteps(t, e) {
		times = append(times, step.Time)
	}
	require.Equal(t, []uint64{0, 100, 500, 500, 500, 600}, times)

	k.Chain("z", "genesis", 8) // The machine checks what it is given back from the store.
	require.Len(t, testkit.Import(t, e, line(k, "z", 1, 8)...).Undone, 6)
}

func TestAUsersHeaderCheckRefusesOrPutsOff(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{})
	k.Chain("child", k.Chain("a", "genesis", 1), 1)
	config, verdict := k.Config(), error(nil)
	config.CheckHeader = func(h *mazzaroth.Header) error {
		if string(h.Extra) == "a1" {
			return verdict
		}
		return nil
	}
	for kind, cause := range map[error]error{
		mazzaroth.ErrInvalid: testkit.ErrDisk,
		mazzaroth.ErrLater:   fmt.Errorf("%w: %w", mazzaroth.ErrLater, testkit.ErrDisk),
		mazzaroth.ErrFault:   fmt.Errorf("%w: %w", mazzaroth.ErrFault, testkit.ErrDisk),
	} {
		e := testkit.New(t, config)
		verdict = cause
		_, err := e.Submit(k.Block("a1"))
		require.ErrorIs(t, err, kind)
		require.ErrorIs(t, err, testkit.ErrDisk)
		require.Equal(t, errors.Is(kind, mazzaroth.ErrInvalid), errors.Is(err, mazzaroth.ErrHeader))

		verdict = nil
		_, err = e.Submit(k.Block("child1"))
		switch {
		case errors.Is(kind, mazzaroth.ErrLater):
			require.NoError(t, err)
		case errors.Is(kind, mazzaroth.ErrFault):
			require.ErrorIs(t, err, mazzaroth.ErrClosed)
		default:
			require.ErrorIs(t, err, mazzaroth.ErrParents)
			_, err = e.Reconsider(k.Hash("a1"))
			require.NoError(t, err)
			require.Len(t, testkit.Import(t, e, k.Blocks()...).Added, 2)
		}
	}
}

func TestAnotherProofOfWorkKeepsBlocksAsHeavy(t *testing.T) {
	var attempts atomic.Int64
	config := mazzaroth.Config{
		Params: mazzaroth.Params{EasiestTarget: mazzaroth.TargetFor(20_000), Difficulty: mazzaroth.DifficultyFixed},
		ProofsOfWork: map[string]mazzaroth.ProofOfWork{"slow": func(seal mazzaroth.Hash, nonce uint64) mazzaroth.Hash {
			attempts.Add(1)
			return sealAndNonce(seal, nonce)
		}},
	}
	e := testkit.New(t, upgraded(config, mazzaroth.Upgrade{From: 2, ProofOfWork: "slow", AttemptWork: 1000}, mazzaroth.Upgrade{From: 42, ProofOfWork: "sha256"}))
	var blocks []*mazzaroth.Block
	for range 42 {
		b, err := e.Template(mazzaroth.Address{1})
		require.NoError(t, err)
		require.NoError(t, e.Mine(t.Context(), b, 1))
		testkit.Import(t, e, b)
		blocks = append(blocks, b)
	}
	require.EqualValues(t, 43*20_000, e.Best().Weight.Uint64())
	require.InEpsilon(t, 40*21, attempts.Load(), 0.5)
	require.True(t, blocks[41].Header.Job().Check(blocks[41].Header.Nonce))

	before := attempts.Load()
	_, err := e.Import(blocks)
	require.NoError(t, err)
	require.Equal(t, before, attempts.Load(), "a known block costs no attempt")

	b := blocks[5]
	nonce := b.Header.Nonce
	b.Header.Nonce = 0
	require.NoError(t, e.Mine(t.Context(), b, 2))
	require.Equal(t, nonce, b.Header.Nonce, "any number of workers finds the first")
	_, err = e.Submit(testkit.Remine(b))
	require.ErrorIs(t, err, mazzaroth.ErrWork, "SHA-256 no longer counts")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	b.Header.Target = mazzaroth.TargetFor(1 << 60)
	require.ErrorIs(t, e.Mine(ctx, b, 0), context.Canceled)
	require.ErrorIs(t, e.Mine(t.Context(), nil, 0), mazzaroth.ErrConfig)
}

// provenWorld has merges and ignored transactions, under header version 2.
func provenWorld(t require.TestingT) (*mazzaroth.Engine, []*mazzaroth.Block) {
	p := testkit.FundedParams()
	p.HeaderVersion = 2
	k := testkit.RandomWorld(t, rand.New(rand.NewPCG(3, 0)), mazzaroth.Config{Params: p}, 60, 0)
	e, err := k.Engine()
	require.NoError(t, err)
	return e, k.Blocks()
}

func TestAcceptanceIsProvedAgainstAHeader(t *testing.T) {
	e, blocks := provenWorld(t)
	outcomes := make(map[mazzaroth.Outcome]int)
	var merged int
	var ids []mazzaroth.Hash
	for _, b := range blocks {
		for _, tx := range b.Transactions {
			ids = append(ids, mazzaroth.HashOf(tx))
		}
	}
	for _, id := range ids {
		fate, err := e.Fate(id)
		require.NoError(t, err)
		outcomes[fate.Outcome]++
		made, header, err := e.ProveAccepted(id)
		if fate.Outcome != mazzaroth.TxAccepted {
			require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
			continue
		}
		require.NoError(t, err)
		require.Equal(t, fate.Via, header.Hash())
		if fate.Via != fate.Block {
			merged++
		}

		text, err := json.Marshal(made)
		require.NoError(t, err)
		var proof mazzaroth.TxProof
		require.NoError(t, json.Unmarshal(text, &proof))
		for _, other := range ids {
			require.Equal(t, other == id, proof.Verify(header, other) == nil)
		}
		require.ErrorIs(t, proof.Verify(e.Genesis(), id), mazzaroth.ErrStateRoot)

		encoded, err := proof.MarshalBinary()
		require.NoError(t, err)
		for i := range encoded {
			changed := slices.Clone(encoded)
			changed[i] ^= 1 << (i % 8)
			require.True(t, proof.UnmarshalBinary(changed) != nil || proof.Verify(header, id) != nil, "byte %d", i)
			require.ErrorIs(t, proof.UnmarshalBinary(encoded[:i]), mazzaroth.ErrEncoding)
		}
	}
	require.Positive(t, min(merged, outcomes[mazzaroth.TxIgnored]))
	require.ErrorIs(t, mazzaroth.TxProof{}.Verify(e.Best(), ids[0]), mazzaroth.ErrStateRoot)
}

func TestAFalseReceiptRootIsAWrongRoot(t *testing.T) {
	e, _ := provenWorld(t)
	b := testkit.MineTemplate(t, e, mazzaroth.Address{1})
	b.Header.ReceiptRoot[0] ^= 1
	update := testkit.Import(t, e, testkit.Remine(b))
	require.Equal(t, []mazzaroth.Hash{b.Hash()}, update.WrongRoot)
	require.NoError(t, e.ReadState(testkit.CheckRoot))
}

func TestVersion1HeadersProveNoAcceptance(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: testkit.NewAnything})
	k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{{1}}})
	e, err := k.Engine()
	require.NoError(t, err)
	_, _, err = e.ProveAccepted(mazzaroth.HashOf([]byte{1}))
	require.ErrorIs(t, err, mazzaroth.ErrVersion)
}

// FuzzTxProof checks that a proof has one encoding, and that none proves what was not accepted.
func FuzzTxProof(f *testing.F) {
	e, blocks := provenWorld(f)
	var headers []*mazzaroth.Header
	var ignored []mazzaroth.Hash
	for _, b := range blocks[:20] {
		for _, tx := range b.Transactions {
			if proof, header, err := e.ProveAccepted(mazzaroth.HashOf(tx)); err != nil {
				ignored = append(ignored, mazzaroth.HashOf(tx))
			} else if data, err := proof.MarshalBinary(); err == nil {
				headers = append(headers, header)
				f.Add(data)
			}
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var proof mazzaroth.TxProof
		if proof.UnmarshalBinary(data) != nil {
			return
		}
		again, err := proof.MarshalBinary()
		require.NoError(t, err)
		require.Equal(t, data, again)
		for _, header := range headers {
			for _, id := range ignored {
				require.Error(t, proof.Verify(header, id))
			}
		}
	})
}
