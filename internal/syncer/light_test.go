package syncer_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"math/rand/v2"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func (m *mesh) light(config mazzaroth.Config, start mazzaroth.Checkpoint) (*mazzaroth.LightClient, *meshNode) {
	light, err := mazzaroth.NewLightClient(config, mazzaroth.SyncConfig{}, start)
	require.NoError(m.t, err)
	return light, m.join("light", light.Syncer())
}

func lightParams() mazzaroth.Params {
	p := testkit.ShallowParams()
	p.HeaderVersion = 2
	return p
}

func checkpointOf(h *mazzaroth.Header) mazzaroth.Checkpoint {
	return mazzaroth.Checkpoint{Size: h.Size, Block: h.Hash()}
}

func proveAccount(t *testing.T, e *mazzaroth.Engine, block mazzaroth.Hash, address mazzaroth.Address) (proof mazzaroth.Proof, account mazzaroth.Account) {
	require.NoError(t, e.ReadStateAt(block, func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		ledger := machine.(*mazzaroth.Ledger)
		proof, account = ledger.Prove(address), ledger.Account(address)
		return nil
	}))
	return proof, account
}

// minedNetwork returns an engine with all of a wide DAG that has payments.
func minedNetwork(t *testing.T, blocks int) (mazzaroth.Config, *mazzaroth.Engine, []*mazzaroth.Block) {
	config := mazzaroth.NewKit(mazzaroth.Config{Params: lightParams()}).Config()
	mined := testkit.MineNetwork(t, rand.New(rand.NewPCG(1, 2)), config, blocks)
	e := testkit.New(t, config)
	testkit.Import(t, e, mined...)
	return config, e, mined
}

func TestALightClientVerifiesProofsAtConfirmedHeaders(t *testing.T) {
	config, e, blocks := minedNetwork(t, 120)
	for _, firstRelease := range []bool{false, true} {
		m := &mesh{t: t}
		full := m.add("full", e, mazzaroth.SyncConfig{})
		light, node := m.light(config, mazzaroth.Checkpoint{})
		full.firstRelease = firstRelease
		m.connect(full, node)
		m.tick(2 * syncTimeout)
		require.Equal(t, e.Best(), light.Best())
		require.Equal(t, e.Confirmed(), light.Confirmed())
		require.Equal(t, firstRelease, full.served > 0, "bodies come only from a peer that cannot send headers")
		require.Zero(t, full.requests())

		seen := make(map[string]int)
		for _, b := range blocks {
			standing, err := e.Standing(b.Hash())
			require.NoError(t, err)
			if header, err := light.ConfirmedHeader(b.Hash()); standing.Confirmed && standing.Via == b.Hash() {
				require.Equal(t, &b.Header, header)
			} else {
				require.ErrorIs(t, err, mazzaroth.ErrUnconfirmed)
				seen[fmt.Sprint("refused, confirmed ", standing.Confirmed)]++
			}

			id := mazzaroth.HashOf(b.Transactions[0])
			proof, at, err := e.ProveAccepted(id)
			if err != nil {
				continue
			}
			if err := light.VerifyAccepted(at.Hash(), id, proof); at.Size > e.Confirmed().Size {
				require.ErrorIs(t, err, mazzaroth.ErrUnconfirmed)
				seen["too early"]++
			} else {
				require.NoError(t, err)
				require.Error(t, light.VerifyAccepted(at.Hash(), mazzaroth.Hash{1}, proof))
				require.Error(t, light.VerifyAccepted(at.Parents[0], id, proof))
				seen["accepted"]++
			}
		}
		require.Len(t, seen, 4, seen)

		at, payer := light.Confirmed().Hash(), testkit.Cast[0].Address()
		proof, want := proveAccount(t, e, at, payer)
		got, err := light.VerifyAccount(at, payer, proof)
		require.NoError(t, err)
		require.Equal(t, want, got)
		newer, _ := proveAccount(t, e, e.Best().Hash(), payer)
		_, err = light.VerifyAccount(at, payer, newer)
		require.ErrorIs(t, err, mazzaroth.ErrStateRoot)
		_, err = light.VerifyAccount(e.Best().Hash(), payer, newer)
		require.ErrorIs(t, err, mazzaroth.ErrUnconfirmed)
	}
}

func TestALightClientVerifiesValues(t *testing.T) {
	rules := mazzaroth.KVRules[string]{
		Check:   func(_ *mazzaroth.KVCheck, tx []byte) (string, error) { return string(tx), nil },
		Execute: func(s *mazzaroth.KVState, name string) error { s.Set(name, []byte("taken")); return nil },
	}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{ConfirmationDepth: 5}, NewStateMachine: rules.NewMachine})
	k.Build(mazzaroth.BlockSpec{Name: "claim", Parents: []string{"genesis"}, Transactions: [][]byte{[]byte("alice")}})
	k.Chain("a", "claim", 5)
	m := &mesh{t: t}
	full := m.node("full", k, k.Blocks()...)
	light, node := m.light(k.Config(), mazzaroth.Checkpoint{})
	m.connect(full, node)
	verify := func(block, key string) ([]byte, error) {
		proof, err := full.engine.ProveValue(k.Hash(block), key)
		require.NoError(t, err)
		return light.VerifyValue(k.Hash(block), key, proof)
	}
	for key, want := range map[string][]byte{"alice": []byte("taken"), "bob": nil} {
		got, err := verify("claim", key)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	_, err := verify("a1", "alice")
	require.ErrorIs(t, err, mazzaroth.ErrUnconfirmed)
	old, err := full.engine.ProveValue(k.Hash("genesis"), "alice")
	require.NoError(t, err)
	_, err = light.VerifyValue(k.Hash("claim"), "alice", old)
	require.ErrorIs(t, err, mazzaroth.ErrStateRoot)
}

func TestALightClientFollowsAnnouncementsAndReorgs(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(lightParams(), 5)
	k.Chain("b", "a2", 5)
	full := m.node("full", k)
	light, node := m.light(k.Config(), mazzaroth.Checkpoint{})
	m.connect(full, node)
	for _, block := range k.Blocks() {
		full.mine(block)
		require.Equal(t, full.best(), light.Best().Hash())
	}
	full.spend(testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1}))
	require.Zero(t, full.served+full.sent[syncer.KindTxs]+node.sent[syncer.KindAnnounce])
}

func TestALightClientChecksHeaders(t *testing.T) {
	for _, rule := range []error{mazzaroth.ErrWork, mazzaroth.ErrTarget, mazzaroth.ErrPlacement, mazzaroth.ErrNetwork} {
		m, k := &mesh{t: t}, chainKit(lightParams(), 3)
		bad := k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"a3"}, Break: rule})
		light, node := m.light(k.Config(), mazzaroth.Checkpoint{})
		node.serve("bad", k.Hash("genesis"), append(k.Blocks(), bad))
		node.requireOffence("bad", mazzaroth.ErrInvalid, rule)
		require.Equal(t, k.Hash("a3"), light.Best().Hash())
	}
}

func TestALightClientForgetsOldHeaders(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(lightParams(), 4000)
	full := m.node("full", k)
	light, node := m.light(k.Config(), mazzaroth.Checkpoint{})
	m.connect(full, node)
	for page := range slices.Chunk(k.Blocks(), 500) {
		testkit.Import(t, full.engine, page...)
		m.tick(2 * syncTimeout)
		require.Equal(t, full.best(), light.Best().Hash())
		var kept int
		for _, block := range k.Blocks() {
			if _, err := light.ConfirmedHeader(block.Hash()); err == nil {
				kept++
			}
		}
		require.Less(t, kept, 1200)
	}
	_, err := light.ConfirmedHeader(k.Hash("a1"))
	require.ErrorIs(t, err, mazzaroth.ErrUnconfirmed)
	require.ErrorIs(t, err, mazzaroth.ErrPruned)
}

func TestALightClientStartsAtACheckpoint(t *testing.T) {
	config, e, _ := minedNetwork(t, 300)
	floor := 4 * config.Params.MergeDepth
	for at := e.Confirmed(); at.Size > 1; {
		m := &mesh{t: t}
		full := m.add("full", e, mazzaroth.SyncConfig{})
		full.firstRelease = at.Size%3 == 0
		light, node := m.light(config, checkpointOf(at))
		core(node.Syncer).SetPages(1+int(at.Size%50), 7)
		require.Equal(t, e.Genesis(), light.Best())
		m.connect(full, node)
		m.tick(2 * syncTimeout)
		require.Equal(t, e.Best(), light.Best(), at.Size)
		require.Equal(t, e.Confirmed(), light.Confirmed())
		require.Less(t, full.served+full.headers, int(e.Best().Size-at.Size+floor)+20)
		m.requireNoOffence()
		for range min(at.Size/12+1, 10) {
			var err error
			at, err = e.Header(at.Parents[0])
			require.NoError(t, err)
		}
	}
}

func TestALightClientStartsOnlyAtItsCheckpoint(t *testing.T) {
	k := chainKit(lightParams(), 300)
	k.Chain("x", "a100", 250)
	ours, other := k.Blocks()[:300], slices.Concat(k.Blocks()[:100], k.Blocks()[300:])
	start := checkpointOf(&k.Block("a150").Header)
	for name, c := range map[string]struct {
		peer func(m *mesh) *meshNode
		err  error
	}{
		"a heavier chain without it": {func(m *mesh) *meshNode { return m.node("peer", k, other...) }, mazzaroth.ErrFinality},
		"pruned":                     {func(m *mesh) *meshNode { return m.add("peer", prunedEngine(t, k, ours), mazzaroth.SyncConfig{}) }, mazzaroth.ErrPruned},
		"other headers below it": {func(m *mesh) *meshNode {
			peer := m.node("peer", k, k.Blocks()[:320]...)
			peer.twist = func(data []byte) []byte {
				message := mustDecode(t, data, blockBytesCeiling)
				if i := slices.Index(message.Hashes, syncer.Hash(k.Hash("a110"))); i >= 0 {
					message.Hashes[i] = k.Hash("x10")
				}
				return message.Encode()
			}
			return peer
		}, mazzaroth.ErrStalled},
	} {
		t.Run(name, func(t *testing.T) {
			m := &mesh{t: t}
			light, node := m.light(k.Config(), start)
			m.connect(node, c.peer(m))
			m.tick(syncTimeout)
			require.EqualValues(t, 1, light.Best().Size)
			require.ErrorIs(t, node.mustProgress().Peers[0].Err, c.err)
			m.connect(node, m.node("good", k, ours...))
			m.tick(3 * syncTimeout)
			require.Equal(t, k.Hash("a300"), light.Best().Hash())
		})
	}
}

func TestALightClientIsSafeForConcurrentUse(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(lightParams(), 300)
	light, node := m.light(k.Config(), checkpointOf(&k.Block("a150").Header))
	ctx, stop := context.WithCancel(t.Context())
	var reader sync.WaitGroup
	reader.Go(func() {
		for ; ctx.Err() == nil; runtime.Gosched() {
			if _, err := light.ConfirmedHeader(light.Confirmed().Hash()); err != nil && !errors.Is(err, mazzaroth.ErrUnconfirmed) {
				t.Error(err)
			}
		}
	})
	m.connect(node, m.node("full", k, k.Blocks()...))
	m.tick(2 * syncTimeout)
	stop()
	reader.Wait()
	require.Equal(t, k.Hash("a300"), light.Best().Hash())
}

func TestNewLightClientRefusesBadSettings(t *testing.T) {
	for _, start := range []mazzaroth.Checkpoint{{Size: 5}, {Block: mazzaroth.Hash{1}}, {Size: 1, Block: mazzaroth.Hash{1}}} {
		_, err := mazzaroth.NewLightClient(mazzaroth.Config{}, mazzaroth.SyncConfig{}, start)
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
	for _, sync := range []mazzaroth.SyncConfig{{TimeoutTicks: 1}, {PeerBudget: -1}, {PeerBudget: 1000}} {
		_, err := mazzaroth.NewLightClient(mazzaroth.Config{}, sync, mazzaroth.Checkpoint{})
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
}

func TestALightClientSaysThatAPeerIsShortOfItsCheckpoint(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 20)
	light, err := mazzaroth.NewLightClient(k.Config(), mazzaroth.SyncConfig{}, mazzaroth.Checkpoint{Size: 21, Block: k.Hash("a20")})
	require.NoError(t, err)
	n := m.join("light", light.Syncer())
	m.connect(n, m.node("short", k, k.Blocks()[:10]...))
	require.ErrorContains(t, n.mustProgress().Peers[0].Err, "checkpoint")
}
