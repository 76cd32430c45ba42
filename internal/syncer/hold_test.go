package syncer_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

const patience = syncer.PatienceTimeouts * syncTimeout

// rivalKit has two chains from genesis, of which each is long enough to become final.
func rivalKit(finalityDepth uint64, heavyBlocks int) (k *mazzaroth.Kit, light, heavy []*mazzaroth.Block) {
	k = mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{FinalityDepth: finalityDepth}})
	k.Chain("light", "genesis", int(finalityDepth)+1)
	k.Chain("heavy", "genesis", heavyBlocks)
	blocks := k.Blocks()
	return k, blocks[:finalityDepth+1], blocks[finalityDepth+1:]
}

// finalIn returns the blocks that a node's updates have reported as final.
func (n *meshNode) finalIn() (final []mazzaroth.Hash) {
	for _, u := range n.updates {
		final = append(final, u.Final...)
	}
	return final
}

func TestALightChainDoesNotCaptureANewNode(t *testing.T) {
	k, light, heavy := rivalKit(200, 2000)
	silentFor := func(ticks int) func(m *mesh, n, bad, good *meshNode) {
		return func(m *mesh, n, bad, good *meshNode) {
			good.lie("silence")
			m.link(n, good)
			m.connect(n, bad)
			m.tick(ticks)
			good.twist = nil
		}
	}
	for name, meet := range map[string]func(m *mesh, n, bad, good *meshNode){
		"the better peer answers a tick later": silentFor(1),
		"it answers many timeouts later":       silentFor(patience - syncTimeout),
		"it connects within a timeout": func(m *mesh, n, bad, good *meshNode) {
			m.connect(n, bad)
			m.tick(syncTimeout - 1)
			m.connect(n, good)
		},
		"the light chain is announced": func(m *mesh, n, bad, good *meshNode) {
			bad.twist = func(data []byte) []byte {
				message := mustDecode(t, data, blockBytesCeiling)
				message.Status.Best = syncer.Sized{Size: 1, Hash: k.Hash("genesis")}
				message.Status.Weight.Clear()
				return message.Encode()
			}
			m.connect(n, bad)
			for _, part := range [][]*mazzaroth.Block{light[:100], light[100:]} {
				m.queue = append(m.queue, meshLetter{bad, mazzaroth.SyncMessage{
					To: n.id, Data: (&syncer.Message{Kind: syncer.KindAnnounce, Hashes: hashesOf(part)}).Encode(),
				}})
				m.flush()
			}
			require.Equal(t, k.Hash("light201"), n.best())
			m.connect(n, good)
		},
		"it sends a block at a time": func(m *mesh, n, bad, good *meshNode) {
			good.lie("trickle")
			m.connect(n, bad)
			m.link(n, good)
			for n.engine.Best().Size <= 202 {
				require.Empty(t, n.finalIn())
				for range 10 { // With a delay of half a timeout, that outlasts any one patience.
					n.take(n.Tick())
				}
				m.step(1)
			}
			good.twist = nil
		},
		"a liar has used up its own patience": func(m *mesh, n, bad, good *meshNode) {
			bad.lie("no replies")
			m.connect(n, bad)
			m.tick(3 * patience)
			bad.twist = nil
			silentFor(3*syncTimeout)(m, n, bad, good)
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := &mesh{t: t}
			n := m.node("new", k)
			meet(m, n, m.node("bad", k, light...), m.node("good", k, heavy...))
			m.tick(6 * syncTimeout)
			require.Equal(t, k.Hash("heavy2000"), n.best())
			require.Equal(t, k.Hash("heavy1800"), n.engine.Final().Hash())
			require.Equal(t, k.Names(n.finalIn()), k.Order("heavy1800")[1:])
			m.requireNoOffence()
		})
	}
}

func TestNothingThatIsFreeHoldsFinalityForEver(t *testing.T) {
	k := mazzaroth.NewKit(stepConfig(mazzaroth.Params{FinalityDepth: 20, MergeDepth: 8, MaxMergeSet: 4}))
	dearChain(k, "a", "genesis", 200)
	honest := k.Blocks()
	k.Chain("cheap", "genesis", 300)
	cheap := k.Blocks()[len(honest):]
	every := func(ticks int, do func(m *mesh, n, bad *meshNode)) func(*mesh, *meshNode, *meshNode, int) {
		return func(m *mesh, n, bad *meshNode, now int) {
			if now%ticks == 0 {
				do(m, n, bad)
			}
		}
	}
	// trickle answers with one block or header, twice in a timeout.
	trickle := func(firstRelease bool) func(*mesh, *meshNode, *meshNode, int) {
		var held []meshLetter
		return func(m *mesh, n, bad *meshNode, now int) {
			if lie := bad.twist; now == 0 {
				bad.firstRelease, bad.twist = firstRelease, func(data []byte) []byte {
					page := mustDecode(m.t, data, blockBytesCeiling)
					if page.Kind != syncer.KindBlocks || isGreeting(data) {
						return lie(data)
					}
					page.Items = page.Items[:1]
					held = append(held, meshLetter{bad, mazzaroth.SyncMessage{To: n.id, Data: page.Encode()}})
					return nil
				}
				m.connect(n, bad)
			}
			if now%(syncTimeout/2) == 0 {
				m.queue, held = append(m.queue, held...), nil
			}
		}
	}
	reconnect := func(m *mesh, n, bad *meshNode) { n.RemovePeer(bad.id); m.connect(n, bad) }
	for name, c := range map[string]struct {
		lie   string
		has   []*mazzaroth.Block
		trick func(m *mesh, n, bad *meshNode, now int)
	}{
		"silence":                         {lie: "silence"},
		"a claim":                         {lie: "false weight"},
		"claims that come and go":         {lie: "claims that come and go"},
		"an endless list":                 {lie: "endless side blocks"},
		"a false upgrade":                 {lie: "false upgrade"},
		"silence, reconnecting":           {lie: "silence", trick: every(3, reconnect)},
		"a claim, reconnecting":           {lie: "false weight", trick: every(syncTimeout, reconnect)},
		"a branch, shown again and again": {lie: "false weight", has: cheap, trick: every(4*syncTimeout, reconnect)},
		"a trickle of cheap blocks":       {lie: "false weight", has: cheap, trick: trickle(true)},
		"a trickle of cheap headers":      {lie: "false weight", has: cheap, trick: trickle(false)},
	} {
		t.Run(name, func(t *testing.T) {
			m := &mesh{t: t}
			n, bad := m.node("n", k, honest[:21]...), m.node("bad", k, c.has...)
			bad.lie(c.lie)
			m.deafen(bad)
			if c.trick == nil {
				m.connect(n, bad)
			}
			const ticksABlock = 8
			var longestWait int
			for now, next := 0, honest[21:]; len(next) > 0; now++ {
				if c.trick != nil {
					c.trick(m, n, bad, now)
				}
				if now%ticksABlock == 0 {
					testkit.Import(t, n.engine, next[0])
					next = next[1:]
				}
				m.tick(1)
				longestWait = max(longestWait, (int(n.engine.Best().Size-n.engine.Final().Size)-20)*ticksABlock)
			}
			require.Positive(t, longestWait, "it was never held")
			require.Less(t, longestWait, 4*patience+2*syncTimeout)
		})
	}
}

// The liar has each new block first, and lists it as the end of a branch from genesis.
func TestRelayingTheHonestChainEarnsNoHold(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{FinalityDepth: 10, MergeDepth: 8}, 60)
	n, bad := m.node("n", k, k.Blocks()[:11]...), m.node("bad", k, k.Blocks()[:11]...)
	bad.twist = func(data []byte) []byte {
		message := mustDecode(t, data, blockBytesCeiling)
		if message.Kind == syncer.KindInventory {
			message.Hashes = hashesOf(k.Blocks()[:bad.engine.Best().Size-1])
		}
		message.Status.Best.Hash[0]++
		message.Status.Weight.SetAllOne()
		return message.Encode()
	}
	m.connect(n, bad)
	for _, block := range k.Blocks()[11:] {
		testkit.Import(t, bad.engine, block)
		m.tick(2 * syncTimeout)
		require.Less(t, n.engine.Best().Size-n.engine.Final().Size, uint64(10+2*syncer.PatienceTimeouts))
	}
	require.Greater(t, bad.headers, 20)
}

func TestFinalityIsNotHeldAmongPeersInStep(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{FinalityDepth: 10}, 50)
	a, _, c := line(m, k, mazzaroth.SyncConfig{})
	for i, block := range k.Blocks() {
		a.mine(block)
		require.EqualValues(t, max(1, i+2-10), c.engine.Final().Size)
		m.tick(1)
	}
}

// Nothing above the final block leaves memory, so a first sync cannot wait for its end.
func TestALongCatchUpHoldsBackOnlySoMuch(t *testing.T) {
	k := chainKit(mazzaroth.Params{FinalityDepth: 100}, syncer.MaxBacklog+3000)
	source := testkit.New(t, k.Config())
	testkit.Import(t, source, k.Blocks()...)
	for _, doubted := range []bool{false, true} {
		m := &mesh{t: t}
		n := m.node("n", k)
		core(n.Syncer).SetPages(syncer.MaxInventory, 128)
		m.link(n, m.add("a", source, mazzaroth.SyncConfig{}))
		m.link(n, m.add("b", source, mazzaroth.SyncConfig{}))
		if doubted {
			n.take(n.AddPeer("silent"))
		}
		var backlog uint64
		for n.best() != source.Best().Hash() {
			m.step(1)
			backlog = max(backlog, n.engine.Best().Size-n.engine.Final().Size)
		}
		if doubted {
			require.EqualValues(t, 1, n.engine.Final().Size)
		} else {
			require.InDelta(t, syncer.MaxBacklog+500, backlog, 500)
		}
	}
}

func TestARestartDoesNotLetALightChainCapture(t *testing.T) {
	k, light, heavy := rivalKit(200, 500)
	config := k.Config()
	config.Store = mazzaroth.NewMemStore()
	m := &mesh{t: t}
	n := m.add("new", testkit.New(t, config), mazzaroth.SyncConfig{})
	m.connect(n, m.node("bad", k, light...))
	require.Equal(t, k.Hash("light201"), n.best())

	m = &mesh{t: t}
	n = m.add("new", testkit.New(t, config), mazzaroth.SyncConfig{})
	m.tick(patience - 1)
	m.connect(n, m.node("good", k, heavy...))
	m.tick(2 * syncTimeout)
	require.Equal(t, k.Hash("heavy300"), n.engine.Final().Hash())
}

func TestTheHoldOfADroppedSyncerLapses(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{FinalityDepth: 10}, 30)
	n := m.node("n", k)
	n.take(n.AddPeer("silent"))
	for i, block := range k.Blocks() {
		testkit.Import(t, n.engine, block)
		require.EqualValues(t, max(1, i+2-10), n.engine.Final().Size)
	}
}

// childOf returns a made-up header at the easiest target, which is one unit heavier than its head.
func childOf(head *mazzaroth.Header, size uint64, merged ...*mazzaroth.Block) *mazzaroth.Block {
	b := &mazzaroth.Block{Header: *head}
	h := &b.Header
	h.Parents, h.Size, h.Target = []mazzaroth.Hash{head.Hash()}, size, mazzaroth.TargetFor(2)
	for _, x := range merged {
		h.Parents = append(h.Parents, x.Hash())
	}
	slices.SortFunc(h.Parents[1:], mazzaroth.Hash.Compare)
	h.Weight.AddUint64(&h.Weight, 1)
	return testkit.Remine(b)
}

func TestCheapHeadersOnTheNodesOwnChainEarnNoHold(t *testing.T) {
	k := mazzaroth.NewKit(stepConfig(mazzaroth.Params{FinalityDepth: 200, MergeDepth: 8, MaxMergeSet: 4}))
	dearChain(k, "a", "genesis", 220)
	m, blocks := &mesh{t: t}, k.Blocks()
	n := m.node("n", k, blocks[:200]...)
	n.take(n.AddPeer("bad"))
	for round, next := range blocks[200:] {
		base := &blocks[8*(round+1)].Header
		n.answer(base.Size, "bad", k.Hash("genesis"), []*mazzaroth.Block{childOf(base, base.Size+1)})
		for range patience * 3 / 4 {
			n.take(n.Tick())
		}
		m.queue = nil
		testkit.Import(t, n.engine, next)
	}
	require.Greater(t, n.engine.Final().Size, uint64(15))
}
