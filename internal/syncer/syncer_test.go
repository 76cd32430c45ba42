package syncer_test

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestNewSyncerRefusesBadSettings(t *testing.T) {
	_, err := mazzaroth.NewSyncer(nil, mazzaroth.SyncConfig{})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	for _, timeout := range []int{-1, 3, 1<<20 + 1} {
		_, err = mazzaroth.NewSyncer(testkit.New(t, mazzaroth.Config{}), mazzaroth.SyncConfig{TimeoutTicks: timeout})
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
}

func TestSyncHandshake(t *testing.T) {
	k := chainKit(mazzaroth.Params{}, 3)
	t.Run("another network", func(t *testing.T) {
		m := &mesh{t: t}
		a, b := m.node("a", k), m.node("b", mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Name: "other"}}))
		m.connect(a, b)
		a.requireOffence("b", mazzaroth.ErrNetwork)
		b.requireOffence("a", mazzaroth.ErrNetwork)
	})
	t.Run("another version", func(t *testing.T) {
		m := &mesh{t: t}
		a, b := m.node("a", k), m.node("b", k)
		b.twist = func(data []byte) []byte { data[0]++; return data }
		m.connect(a, b)
		a.requireOffence("b", mazzaroth.ErrVersion)
	})
	t.Run("nothing is served before it, or to strangers", func(t *testing.T) {
		m := &mesh{t: t}
		a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
		request := (&syncer.Message{Kind: syncer.KindGetBlocks, Hashes: []syncer.Hash{k.Hash("a1")}}).Encode()
		require.Empty(t, a.hear(b, request))
		require.Empty(t, a.hear(b, []byte("garbage")))
		a.take(a.AddPeer("b"))
		m.flush()
		require.Empty(t, a.hear(b, request))
		m.connect(a, b)
		require.Len(t, a.hear(b, request), 1)
		a.RemovePeer("b")
		a.RemovePeer("nobody")
		require.Empty(t, a.hear(b, request))
		m.requireNoOffence()
	})
	t.Run("lost", func(t *testing.T) {
		m := &mesh{t: t}
		a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
		m.link(a, b)
		m.queue = nil
		m.tick(syncTimeout / 4)
		require.Equal(t, k.Hash("a3"), b.best())
	})
}

// line returns three nodes at genesis, of which the middle one has the given config.
func line(m *mesh, k *mazzaroth.Kit, config mazzaroth.SyncConfig) (a, b, c *meshNode) {
	a, b, c = m.node("a", k), m.add("b", testkit.New(m.t, k.Config()), config), m.node("c", k)
	m.connect(a, b)
	m.connect(b, c)
	return a, b, c
}

func TestSyncRelaysBlocksWithoutATick(t *testing.T) {
	m, k := &mesh{t: t}, mazzaroth.NewKit(mazzaroth.Config{})
	a, b, c := line(m, k, mazzaroth.SyncConfig{})
	m.connect(a, c)
	a.mine(k.Add("A", "genesis"))
	for _, n := range []*meshNode{b, c} {
		require.Len(t, n.updates, 1)
		require.Equal(t, []mazzaroth.Hash{k.Hash("A")}, n.updates[0].Added)
	}
	require.Equal(t, 2, a.served+b.served+c.served, "each node fetches it once")

	d := m.node("d", k, k.Blocks()...)
	m.connect(c, d)
	a.mine(k.Add("B", "A"))
	require.Equal(t, k.Hash("B"), d.best())
}

func TestSyncWithoutRelay(t *testing.T) {
	m, k := &mesh{t: t}, mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	a, b, c := line(m, k, mazzaroth.SyncConfig{NoRelay: true})
	a.mine(k.Add("A", "genesis"))
	a.spend(testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1}))
	require.Equal(t, k.Hash("A"), b.best())
	require.Equal(t, 1, b.pooled())
	require.Equal(t, k.Hash("genesis"), c.best())

	m.tick(2 * syncTimeout)
	require.Equal(t, k.Hash("A"), c.best(), "it still catches up")
	require.Zero(t, b.sent[syncer.KindAnnounce]+b.sent[syncer.KindTxs])
}

func TestSyncLeavesAnotherPathTimeToBringABlock(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 50)
	a, b := m.node("a", k), m.node("b", k)
	m.connect(a, b)
	for _, block := range k.Blocks() {
		testkit.Import(t, a.engine, block)
		m.tick(syncTimeout/4 - 1)
		testkit.Import(t, b.engine, block)
	}
	require.Zero(t, b.requests())
}

func TestSyncFetchesMissingParents(t *testing.T) {
	k := chainKit(mazzaroth.Params{}, 5)
	t.Run("of an announced block", func(t *testing.T) {
		m := &mesh{t: t}
		a, b := m.node("a", k), m.node("b", k)
		m.connect(a, b)
		testkit.Import(t, a.engine, k.Blocks()[:4]...)
		a.mine(k.Block("a5"))
		require.Equal(t, k.Hash("a5"), b.best())
	})
	t.Run("of an orphan that came by another path", func(t *testing.T) {
		m := &mesh{t: t}
		a, b, c := line(m, k, mazzaroth.SyncConfig{})
		testkit.Import(t, c.engine, k.Blocks()[:2]...)
		c.twist = func(data []byte) []byte { // so that no walk does it
			if syncer.Kind(data[1]) == syncer.KindStatus {
				return nil
			}
			return data
		}
		_, err := b.engine.Submit(k.Block("a3"))
		require.ErrorIs(t, err, mazzaroth.ErrOrphan)
		m.tick(syncTimeout)
		require.Equal(t, k.Hash("a3"), b.best())
		require.Equal(t, k.Hash("a3"), a.best())
		require.Zero(t, b.sent[syncer.KindGetInventory])
	})
	t.Run("that nobody has", func(t *testing.T) {
		m := &mesh{t: t}
		_, b, _ := line(m, k, mazzaroth.SyncConfig{})
		_, err := b.engine.Submit(k.Block("a3"))
		require.ErrorIs(t, err, mazzaroth.ErrOrphan)
		b.requireQuiet()
		require.Equal(t, 2, b.requests(), "one for each peer")
		m.requireNoOffence()
	})
}

func TestSyncBlamesInvalidBlocks(t *testing.T) {
	for _, rule := range []error{mazzaroth.ErrNetwork, mazzaroth.ErrWork, mazzaroth.ErrTarget, mazzaroth.ErrParents, mazzaroth.ErrPlacement, mazzaroth.ErrBody, mazzaroth.ErrTransaction} {
		t.Run(rule.Error(), func(t *testing.T) {
			m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 1)
			a, b, c := line(m, k, mazzaroth.SyncConfig{})
			c.mine(k.Block("a1"))
			b.offer(a, k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"a1"}, Break: rule}))
			m.flush()
			b.requireOffence("a", mazzaroth.ErrInvalid, rule)
			require.Zero(t, c.requests(), "it was passed on")
		})
	}
}

func TestSyncBlamesAReplyOfTooManyBlocks(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 2)
	a, b, _ := line(m, k, mazzaroth.SyncConfig{})
	asked := b.hear(a, (&syncer.Message{Kind: syncer.KindAnnounce, Hashes: []syncer.Hash{k.Hash("a1")}}).Encode())
	b.hear(a, pageOf([]byte("another request"), k.Blocks()...))
	m.requireNoOffence()
	b.hear(a, pageOf(asked[0], k.Blocks()...))
	b.requireOffence("a", mazzaroth.ErrReply)
	require.Empty(t, b.updates)
}

func TestSyncBlamesTheSenderOfABadOrphan(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 1)
	a, b, c := line(m, k, mazzaroth.SyncConfig{})
	b.offer(a, k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"a1"}, Break: mazzaroth.ErrPlacement}))
	m.flush()
	c.mine(k.Block("a1"))
	m.tick(1)
	b.requireOffence("a", mazzaroth.ErrInvalid, mazzaroth.ErrPlacement)
}

func TestSyncTakesTheRealBodyAfterAnAlteredOne(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 1)
	a, b, c := line(m, k, mazzaroth.SyncConfig{})
	altered := k.Block("a1")
	altered.Transactions = [][]byte{{1}}
	b.offer(a, altered)
	b.requireOffence("a", mazzaroth.ErrBody)
	c.mine(k.Block("a1"))
	require.Equal(t, k.Hash("a1"), b.best())
}

func TestSyncRelaysAWrongRootWithoutBlame(t *testing.T) {
	m, k := &mesh{t: t}, mazzaroth.NewKit(mazzaroth.Config{})
	a, _, c := line(m, k, mazzaroth.SyncConfig{})
	a.mine(k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"genesis"}, Break: mazzaroth.ErrStateRoot}))
	require.Equal(t, []mazzaroth.Hash{k.Hash("X")}, c.updates[0].WrongRoot)
	m.requireNoOffence()
}

// Every message of an exchange comes again, in reverse, before and after a restart.
func TestSyncForgivesLateAndRepeatedMessages(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 100)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	var said [][]byte
	a.twist = func(data []byte) []byte { said = append(said, data); return data }
	m.connect(a, b)
	a.twist = nil
	slices.Reverse(said)

	for _, engine := range []*mazzaroth.Engine{b.engine, testkit.New(t, k.Config())} {
		var err error
		b.engine = engine
		b.Syncer, err = mazzaroth.NewSyncer(engine, mazzaroth.SyncConfig{})
		require.NoError(t, err)
		b.take(b.AddPeer("a"))
		for _, data := range slices.Repeat(said, 2) {
			b.take(b.Receive("a", data))
		}
		m.flush()
		require.Equal(t, k.Hash("a100"), b.best())
	}
	m.requireNoOffence()
}

// blockOfLength builds a valid block with an encoding of just that length.
func blockOfLength(k *mazzaroth.Kit, name, parent string, length uint64) *mazzaroth.Block {
	empty := uint64(len(encodeAny(&mazzaroth.Header{Parents: make([]mazzaroth.Hash, 1), Extra: []byte(name)}, [][]byte{nil})))
	return k.Build(mazzaroth.BlockSpec{Name: name, Parents: []string{parent}, Transactions: [][]byte{make([]byte, length-empty)}})
}

func anyBytesKit(maxBlockBytes uint64) *mazzaroth.Kit {
	return mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{MaxBlockBytes: maxBlockBytes}, NewStateMachine: testkit.NewAnything})
}

func TestSyncPassesTheLargestBlock(t *testing.T) {
	testenv.Slow(t)
	for _, limit := range []uint64{16 << 10, 2 << 20, blockBytesCeiling} {
		m, k := &mesh{t: t}, anyBytesKit(limit)
		largest := blockOfLength(k, "A", "genesis", limit)
		require.NoError(t, k.Err())
		require.Len(t, testkit.Encode(t, largest), int(limit))
		blockOfLength(k, "B", "A", limit)
		a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
		m.connect(a, b)
		require.Equal(t, k.Hash("B"), b.best())
		if limit > syncer.LeastPageBytes {
			require.Len(t, pageOf(nil, largest), b.MaxMessageBytes())
		}

		largest.Transactions[0] = append(largest.Transactions[0], 0)
		page := pageOf(nil, largest)
		require.Less(t, testenv.Allocated(func() { b.hear(a, page) }), limit/4)
		b.requireOffence("a", mazzaroth.ErrTooLarge)
	}
}

func (n *meshNode) spend(txs ...[]byte) {
	require.NoError(n.mesh.t, errors.Join(n.engine.ImportTxs(txs)...))
	n.take(n.AnnounceTxs(txs...))
	n.mesh.flush()
}

func (n *meshNode) pooled() int {
	txs, _ := n.engine.MempoolSize()
	return txs
}

func TestSyncRelaysTransactions(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	pay := func(amount, nonce uint64) []byte {
		return testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: amount, Nonce: nonce})
	}
	t.Run("round a ring, once", func(t *testing.T) {
		m := &mesh{t: t}
		a, b, c := line(m, k, mazzaroth.SyncConfig{})
		d := m.node("d", k)
		m.connect(c, d)
		m.connect(d, a)
		a.spend(pay(1, 0), pay(1, 1))
		for _, n := range []*meshNode{b, c, d} {
			require.Equal(t, 2, n.pooled())
			require.Equal(t, 1, n.sent[syncer.KindTxs])
		}
		m.requireNoOffence()
	})
	t.Run("not those that the mempool does not want", func(t *testing.T) {
		m := &mesh{t: t}
		a, b, _ := line(m, k, mazzaroth.SyncConfig{})
		a.take(a.AnnounceTxs(pay(2*testkit.CastBalance, 0), pay(1, 1000), nil, make([]byte, 256<<10), make([]byte, 256<<10+1)))
		m.flush()
		require.Equal(t, 1, a.sent[syncer.KindTxs])
		require.Zero(t, b.pooled()+b.sent[syncer.KindTxs])
		m.requireNoOffence()
	})
	t.Run("a wrongly signed one is an offence", func(t *testing.T) {
		m := &mesh{t: t}
		a, b, c := line(m, k, mazzaroth.SyncConfig{})
		bad := pay(1, 1)
		bad[len(bad)-2] ^= 1
		a.take(a.AnnounceTxs(pay(1, 0), bad))
		m.flush()
		b.requireOffence("a", mazzaroth.ErrTransaction)
		require.Equal(t, 1, c.pooled())
	})
}

func TestSyncSplitsAndRepeatsTransactions(t *testing.T) {
	m, k := &mesh{t: t}, anyBytesKit(256<<10)
	var txs [][]byte
	for i := range syncer.MaxMessageTxs + 1 {
		txs = append(txs, fmt.Append(nil, i))
	}
	for i := range 6 {
		txs = append(txs, fmt.Appendf(make([]byte, 200<<10), "%d", i))
	}
	a, b := m.node("a", k), m.node("b", k)
	m.connect(a, b)
	a.spend(txs...)
	require.Equal(t, len(txs), b.pooled())
	require.Equal(t, 3, a.sent[syncer.KindTxs])

	late := m.node("late", k)
	m.connect(a, late)
	m.tick(syncTimeout)
	require.Equal(t, 256, late.pooled())
	m.tick(25 * syncTimeout)
	require.Equal(t, len(txs), late.pooled())
}

func TestSyncBlamesNobodyForItsOwnFaults(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 1)
	store, config := &testkit.FlakyStore{Store: mazzaroth.NewMemStore()}, k.Config()
	config.Store = store
	a, b := m.node("a", k), m.add("b", testkit.New(t, config), mazzaroth.SyncConfig{})
	m.connect(a, b)
	fails := func(data []byte) {
		out, err := b.Receive("a", data)
		require.ErrorIs(t, err, mazzaroth.ErrFault)
		require.ErrorIs(t, err, testkit.ErrDisk)
		require.Equal(t, mazzaroth.SyncOutput{}, out)
	}

	for _, request := range []syncer.Message{
		{Kind: syncer.KindGetBlocks, Hashes: []syncer.Hash{k.Hash("genesis")}},
		{Kind: syncer.KindGetInventory, Limit: 1, Hashes: []syncer.Hash{k.Hash("genesis")}},
		{Kind: syncer.KindTxs, Items: [][]byte{testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{Fee: 1})}},
	} {
		store.FailRead = store.Reads.Load() + 1
		fails(request.Encode())
	}

	store.FailWrite = store.Writes.Load() + 1
	asked := b.hear(a, (&syncer.Message{Kind: syncer.KindAnnounce, Hashes: []syncer.Hash{k.Hash("a1")}}).Encode())
	fails(pageOf(asked[0], k.Block("a1")))
	_, err := b.Tick()
	require.ErrorIs(t, err, mazzaroth.ErrClosed)
	_, err = b.Progress()
	require.ErrorIs(t, err, mazzaroth.ErrClosed)
}

func TestSyncBoundsWhatAPeerMakesItKeep(t *testing.T) {
	m, k := &mesh{t: t}, mazzaroth.NewKit(mazzaroth.Config{})
	a, b := m.node("a", k), m.node("b", k)
	m.connect(a, b)
	for round := range 100 {
		flood := &syncer.Message{Kind: syncer.KindAnnounce}
		for i := range syncer.MaxAnnounced {
			flood.Hashes = append(flood.Hashes, mazzaroth.Hash{1, byte(round), byte(i)})
		}
		b.hear(a, flood.Encode())
	}
	require.Equal(t, syncer.MaxOffers, core(b.Syncer).Offers("a"))
	require.Len(t, core(b.Syncer).Fetches("a"), syncer.MaxFetches)
	require.Equal(t, syncer.MaxFetches*syncer.MaxFetchBlocks, core(b.Syncer).Claims())
	b.requireQuiet()
	require.Zero(t, core(b.Syncer).Offers("a"))
}

func TestSyncKeepsNoSliceOfTheCallers(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 100)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	m.link(a, b)
	for round := 0; b.best() != a.best(); round++ {
		require.Less(t, round, 10*syncTimeout)
		for len(m.queue) > 0 {
			data := m.queue[0].Data
			if round == 0 && syncer.Kind(data[1]) == syncer.KindGetBlocks { // lost, so that the request is sent again
				m.queue = m.queue[1:]
			} else {
				m.deliverOne()
			}
			clear(data)
		}
		a.take(a.Tick())
		b.take(b.Tick())
	}
	require.Equal(t, testkit.Ask(t, a.engine, k.Blocks()), testkit.Ask(t, b.engine, k.Blocks()))
	m.requireNoOffence()
}

// Each message is handled in a goroutine of its own, while blocks also come by
// another path and old ones leave memory.
func TestSyncIsSafeForConcurrentUse(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(testkit.ShallowParams(), 300)
	nodes := map[mazzaroth.PeerID]*meshNode{"a": m.node("a", k, k.Blocks()...), "b": m.node("b", k)}
	core(nodes["b"].Syncer).SetPages(16, 4)
	var running sync.WaitGroup
	var from func(mazzaroth.PeerID) func(mazzaroth.SyncOutput, error)
	from = func(id mazzaroth.PeerID) func(mazzaroth.SyncOutput, error) {
		return func(out mazzaroth.SyncOutput, err error) {
			if err != nil || len(out.Offences) > 0 {
				t.Error(err, out.Offences)
			}
			for _, m := range out.Messages {
				running.Go(func() { from(m.To)(nodes[m.To].Receive(id, m.Data)) })
			}
		}
	}
	from("a")(nodes["a"].AddPeer("b"))
	from("b")(nodes["b"].AddPeer("a"))
	for _, block := range k.Blocks()[:200] {
		_, err := nodes["b"].engine.Import([]*mazzaroth.Block{block})
		require.NoError(t, err)
		nodes["b"].mustProgress()
		from("b")(nodes["b"].Tick())
	}
	running.Wait()
	m.tick(20 * syncTimeout)
	require.Equal(t, k.Hash("a300"), nodes["b"].best())
}
