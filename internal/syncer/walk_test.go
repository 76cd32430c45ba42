package syncer_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestSyncCatchesUpWithAWholeDAG(t *testing.T) {
	for seed := range uint64(10) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m, k := &mesh{t: t}, testkit.RandomWorld(t, rng, mazzaroth.Config{Params: testkit.FundedParams()}, 80, 20)
		blocks := k.Blocks()
		a, b := m.node("a", k, blocks...), m.node("b", k, blocks[:rng.IntN(40)]...)
		had := int(b.engine.Best().Size) + len(b.engine.Unordered()) - 1
		core(b.Syncer).SetPages(1+rng.IntN(20), 1+rng.IntN(10))
		m.connect(a, b)
		require.Equal(t, testkit.Ask(t, a.engine, blocks), testkit.Ask(t, b.engine, blocks))
		require.Equal(t, len(blocks)-had, a.served, "each block is fetched once")
		for _, update := range b.updates {
			require.Empty(t, update.Refused, "parents come first")
		}
	}
}

func TestSyncFetchesBranchesLongerThanTheOrphanPool(t *testing.T) {
	m, k := &mesh{t: t}, mazzaroth.NewKit(mazzaroth.Config{MaxOrphans: 2})
	k.Chain("a", "genesis", syncer.MaxInventory+100)
	k.Chain("side", "a5", 300)
	for i := range 3 * syncer.MaxStatusTips {
		k.Add(fmt.Sprint("tip", i), "a7")
	}
	a, b := m.node("a", k, k.Blocks()[:10]...), m.node("b", k)
	m.connect(a, b)
	testkit.Import(t, a.engine, k.Blocks()[10:]...)
	a.take(a.AnnounceBlocks(k.Hash("side300")))
	m.tick(syncTimeout)
	require.Equal(t, a.best(), b.best())
	require.Equal(t, a.engine.Tips(), b.engine.Tips())

	// One tip among more than a status holds.
	for i := range 5 {
		testkit.Import(t, a.engine, k.Add(fmt.Sprint("late", i), "a3"))
		m.tick(2 * syncTimeout)
		require.Equal(t, a.engine.Tips(), b.engine.Tips())
	}
	b.requireQuiet()
}

func TestSyncKeepsPagesInFlightAndReportsProgress(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 400)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	core(b.Syncer).SetPages(100, 10)
	require.Equal(t, mazzaroth.SyncProgress{Size: 1, Goal: 1}, b.mustProgress())
	m.link(a, b)
	for b.engine.Best().Size < 350 {
		imports := len(b.updates)
		if m.deliverOne(); len(b.updates) > imports {
			require.Equal(t, syncer.PagesAhead, core(b.Syncer).Pages("a"))
			require.Equal(t, mazzaroth.SyncProgress{
				Size: b.engine.Best().Size, Goal: 401, CatchingUp: true,
				Peers: []mazzaroth.PeerProgress{{Peer: "a", Best: k.Hash("a400"), Size: 401}},
			}, b.mustProgress())
		}
	}
	m.flush()
	require.False(t, b.mustProgress().CatchingUp)
	require.Len(t, b.updates, 40, "one import a page")
}

func TestSyncFitsPagesToLargeBlocks(t *testing.T) {
	m, k := &mesh{t: t}, anyBytesKit(256<<10)
	last := k.Chain("a", "genesis", 100)
	for i := range 30 {
		blockOfLength(k, fmt.Sprint("big", i), last, 200<<10)
		last = fmt.Sprint("big", i)
	}
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	m.connect(a, b)
	require.Equal(t, k.Hash(last), b.best())
	require.Equal(t, 130, a.served)
}

func TestSyncFetchesEachBlockFromOnePeer(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 500)
	b := m.node("b", k)
	core(b.Syncer).SetPages(100, 10)
	for i := range 4 {
		m.link(m.node(mazzaroth.PeerID(fmt.Sprint(i)), k, k.Blocks()...), b)
	}
	for len(m.queue) > 0 {
		for range min(len(m.queue), 20) {
			m.deliverOne()
		}
		b.take(b.Tick())
	}
	require.Equal(t, k.Hash("a500"), b.best())
	var served int
	for _, n := range m.nodes {
		served += n.served
	}
	require.Equal(t, 500, served)
}

func TestSyncFollowsAPeerThatReorgsInMidList(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 100)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	core(b.Syncer).SetPages(10, 2)
	m.link(a, b)
	for b.engine.Best().Size < 30 {
		m.deliverOne()
	}
	k.Chain("x", "a35", 100)
	testkit.Import(t, a.engine, k.Blocks()[100:]...)
	m.flush()
	require.Equal(t, testkit.Ask(t, a.engine, k.Blocks()), testkit.Ask(t, b.engine, k.Blocks()))
	require.Equal(t, 200, a.served)
}

func TestSyncWorksOverALinkSlowerThanTheTimeout(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 100)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	m.link(a, b)
	for round := 0; b.best() != a.best(); round++ {
		require.Less(t, round, 30)
		due := len(m.queue)
		for range 2 * syncTimeout {
			b.take(b.Tick())
		}
		for range due {
			m.deliverOne()
		}
	}
}

// Much is listed before the first new block, so starting over would never reach it.
func TestSyncKeepsItsPlaceThroughRunsOfLosses(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 1)
	for i := range 10 {
		k.Add(fmt.Sprint("tip", i), "genesis")
	}
	k.Chain("b", "a1", 3)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k, k.Blocks()...)
	testkit.Import(t, a.engine, k.Add("new", "tip0"))
	core(b.Syncer).SetPages(2, syncer.MaxPageBlocks)
	var replies int
	a.twist = func(data []byte) []byte {
		if syncer.Kind(data[1]) == syncer.KindInventory {
			if replies++; replies%(syncer.PatientTries+2) != 0 {
				return nil
			}
		}
		return data
	}
	m.connect(a, b)
	m.tick(80 * syncTimeout)
	require.Equal(t, a.engine.Tips(), b.engine.Tips())
}

func TestSyncGetsPastAPeerThatVanishes(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 300)
	a, b, c := m.node("a", k, k.Blocks()...), m.node("b", k), m.node("c", k, k.Blocks()...)
	m.link(a, b)
	for len(b.updates) == 0 {
		m.deliverOne()
	}
	a.twist = func([]byte) []byte { return nil }
	m.connect(b, c)
	require.NotEqual(t, c.best(), b.best())
	b.RemovePeer("a")
	m.tick(1)
	require.Equal(t, c.best(), b.best())
}

func TestSyncGetsPastEveryLie(t *testing.T) {
	k := chainKit(mazzaroth.Params{}, 200)
	offences := map[string]error{"other blocks": mazzaroth.ErrReply, "altered bodies": mazzaroth.ErrBody, "garbage": mazzaroth.ErrEncoding}
	for _, lie := range lies {
		t.Run(lie.name, func(t *testing.T) {
			m := &mesh{t: t}
			bad, b, good := m.node("bad", k, k.Blocks()...), m.node("b", k), m.node("good", k, k.Blocks()...)
			l := &liar{t: t, rng: rand.New(rand.NewPCG(1, 1)), lie: lie, limit: syncer.MaxInventory}
			bad.twist = func(data []byte) []byte { return l.twist(bad.engine, data) }
			m.link(bad, b) // first, so that it is asked first
			m.connect(good, b)
			m.tick(syncTimeout + 1)
			require.Equal(t, good.best(), b.best())

			if lie.name == "claims that come and go" { // Each new claim is tried, after the longest wait.
				m.tick(60 * syncTimeout)
				bad.lie("false weight")
				m.tick(20 * syncTimeout)
			} else {
				b.requireQuiet()
			}
			require.Less(t, b.sent[syncer.KindGetInventory], 20)
			progress := b.mustProgress()
			want := mazzaroth.SyncProgress{Size: 201, Goal: 201, Peers: progress.Peers}
			if lie.name == "false upgrade" {
				want.UpgradeAt, want.Outdated = 2, true
			}
			require.Equal(t, want, progress)
			if rule := offences[lie.name]; rule != nil {
				b.requireOffence("bad", rule)
			} else if lie.name != "flipped bits" {
				m.requireNoOffence()
			}
		})
	}
}

func TestSyncDoesNotWaitLongForATrickle(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 300)
	slow, b, good := m.node("slow", k, k.Blocks()...), m.node("b", k), m.node("good", k, k.Blocks()...)
	var held [][]byte
	slow.twist = func(data []byte) []byte {
		if page := mustDecode(t, data, blockBytesCeiling); page.Kind == syncer.KindBlocks && !isGreeting(data) {
			page.Items = page.Items[:1]
			held = append(held, page.Encode())
			return nil
		}
		return data
	}
	m.connect(slow, b)
	m.connect(good, b)
	for range syncTimeout + 1 {
		b.take(b.Receive("slow", held[0]))
		held = held[1:]
		m.tick(1)
	}
	require.Equal(t, good.best(), b.best())
}

// The peer announces what is needed next, and gives one block just before each claim ends.
func TestSyncOvertakesAPeerThatKeepsRenewingItsClaim(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, syncer.MaxFetchBlocks)
	slow, b, good := m.node("slow", k), m.node("b", k), m.node("good", k, k.Blocks()...)
	m.connect(slow, b)
	m.nodes = m.nodes[1:]
	var asked []byte
	b.twist = func(data []byte) []byte {
		if fetches := core(b.Syncer).Fetches("slow"); len(fetches) > 0 {
			asked = fetches[0]
		}
		return data
	}
	b.hear(slow, (&syncer.Message{Kind: syncer.KindAnnounce, Hashes: hashesOf(k.Blocks())}).Encode())
	m.connect(good, b)
	for _, block := range k.Blocks()[:syncTimeout/2+1] {
		b.take(b.Receive("slow", pageOf(asked, block)))
		m.tick(2)
	}
	require.Equal(t, good.best(), b.best())
	m.requireNoOffence()
}

func TestSyncReportsAPeerThatDoesNotDeliver(t *testing.T) {
	k := chainKit(mazzaroth.Params{}, 5)
	for _, name := range []string{"silence", "no replies", "no blocks", "false weight", "endless known blocks"} {
		m := &mesh{t: t}
		a, b := m.node("a", k), m.node("b", k)
		m.connect(a, b)
		testkit.Import(t, a.engine, k.Blocks()...)
		a.lie(name)
		m.tick(8 * syncTimeout)
		progress := b.mustProgress()
		require.ErrorIs(t, progress.Peers[0].Err, mazzaroth.ErrStalled, name)
		require.False(t, progress.CatchingUp, name)
		require.Equal(t, progress.Size, progress.Goal, name)

		a.twist = nil
		m.tick(10 * syncTimeout)
		require.Equal(t, a.best(), b.best(), name)
		require.NoError(t, b.mustProgress().Peers[0].Err, name)
		m.requireNoOffence()
	}
}

func TestSyncDiscountsAFalseWeight(t *testing.T) {
	k := chainKit(mazzaroth.Params{}, 5)
	invalid := k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"a5"}, Break: mazzaroth.ErrPlacement})
	for name, claimed := range map[string]mazzaroth.Hash{"known": k.Hash("a2"), "invalid": invalid.Hash(), "zero": {}, "unknown": {1}} {
		m := &mesh{t: t}
		a, b := m.node("a", k, k.Blocks()...), m.node("b", k, k.Blocks()...)
		_, err := b.engine.Submit(invalid)
		require.ErrorIs(t, err, mazzaroth.ErrInvalid)
		m.connect(a, b)
		for range 2 { // An honest spell buys no lasting credit.
			a.twist = func(data []byte) []byte {
				m := mustDecode(t, data, blockBytesCeiling)
				m.Status.Best = syncer.Sized{1000, claimed}
				m.Status.Weight.SetAllOne()
				return m.Encode()
			}
			b.requireQuiet()
			progress := b.mustProgress()
			require.ErrorIs(t, progress.Peers[0].Err, mazzaroth.ErrStalled, name)
			require.EqualValues(t, 6, progress.Goal, name)
			a.twist = nil
			m.tick(syncTimeout)
		}
	}
}

func TestSyncFromAPeerWithoutHistory(t *testing.T) {
	k := chainKit(testkit.ShallowParams(), 300)
	full := testkit.New(t, k.Config())
	testkit.Import(t, full, k.Blocks()...)
	fromSnapshot := engineFromSnapshot(t, k, full, "a200")
	testkit.Import(t, fromSnapshot, k.Blocks()[200:]...)

	for name, short := range map[string]*mazzaroth.Engine{"pruned": prunedEngine(t, k, k.Blocks()), "snapshot": fromSnapshot} {
		first := int(firstPosition(short))
		t.Run(name+", just in reach", func(t *testing.T) {
			m := &mesh{t: t}
			a, b := m.add("a", short, mazzaroth.SyncConfig{}), m.node("b", k, k.Blocks()[:first-1]...)
			m.connect(a, b)
			require.Equal(t, a.best(), b.best())
		})
		t.Run(name+", just out of reach", func(t *testing.T) {
			m := &mesh{t: t}
			a, b := m.add("a", short, mazzaroth.SyncConfig{}), m.node("b", k, k.Blocks()[:first-2]...)
			m.connect(a, b)
			progress := b.mustProgress()
			require.True(t, progress.NeedSnapshot)
			require.False(t, progress.CatchingUp)
			require.ErrorIs(t, progress.Peers[0].Err, mazzaroth.ErrPruned)
			b.requireQuiet()
			a.requireQuiet()
			require.NoError(t, a.mustProgress().Peers[0].Err)

			// A peer that is itself behind bridges the gap.
			m.connect(b, m.node("c", k, k.Blocks()[:first]...))
			m.tick(syncTimeout)
			require.Equal(t, a.best(), b.best())
			require.False(t, b.mustProgress().NeedSnapshot)
			m.requireNoOffence()
		})
	}
}

func TestSyncToANodeWithoutHistory(t *testing.T) {
	k := chainKit(testkit.ShallowParams(), 200)
	k.Add("edge", "a197")
	k.Add("merge", "a200", "edge")
	last := k.Chain("b", "merge", 200)
	k.Chain("stale", "a20", 200) // It starts too low for both, and ends high enough.
	k.Add("tip", "b195")
	full := testkit.New(t, k.Config())
	testkit.Import(t, full, k.Blocks()...)
	for name, e := range map[string]*mazzaroth.Engine{
		"snapshot": engineFromSnapshot(t, k, full, "a200"), "pruned": prunedEngine(t, k, k.Blocks()[:200]),
	} {
		t.Run(name, func(t *testing.T) {
			m := &mesh{t: t}
			a, b := m.add("a", full, mazzaroth.SyncConfig{}), m.add("b", e, mazzaroth.SyncConfig{})
			m.connect(a, b)
			require.Equal(t, k.Hash(last), b.best())
			require.Contains(t, e.Tips(), k.Hash("tip"))
			b.requireQuiet()
			require.NoError(t, b.mustProgress().Peers[0].Err)
			m.requireNoOffence()
		})
	}
}

func TestSyncGivesUpOnABranchBelowTheFinalBlock(t *testing.T) {
	// The final block is a270. The first fork is in reach, the second too old, and
	// the third out of memory.
	for _, fork := range []int{260, 200, 20} {
		t.Run(fmt.Sprint(fork), func(t *testing.T) {
			m, k := &mesh{t: t}, chainKit(testkit.ShallowParams(), 300)
			last := k.Chain("x", fmt.Sprint("a", fork), 600)
			blocks := k.Blocks()
			a, b := m.node("a", k, slices.Concat(blocks[:fork], blocks[300:])...), m.node("b", k, blocks[:300]...)
			m.connect(a, b)
			b.requireQuiet()
			progress := b.mustProgress()
			require.ErrorIs(t, progress.Peers[0].Err, mazzaroth.ErrFinality)
			require.Equal(t, mazzaroth.SyncProgress{Size: 301, Goal: 301, Peers: progress.Peers}, progress)
			reported := slices.ContainsFunc(b.updates, func(u mazzaroth.Update) bool { return len(u.Conflicts) > 0 })
			require.Equal(t, fork == 260, reported)

			// As the branch grows, it is not fetched again.
			for i := range 20 {
				a.mine(k.Add(fmt.Sprint("y", i), last))
				last = fmt.Sprint("y", i)
				m.tick(syncTimeout)
			}
			require.Less(t, a.served, 650)
			require.Equal(t, k.Hash("a300"), b.best())
			m.requireNoOffence()
		})
	}
}

func TestSyncFetchesAHeavierBranchWithAWrongRootOnce(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 5)
	k.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"a2"}, Break: mazzaroth.ErrStateRoot})
	k.Chain("x", "X", 50)
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	m.connect(a, b)
	b.requireQuiet()
	require.Equal(t, k.Hash("a5"), b.best())
	require.Equal(t, 56, a.served)
	m.requireNoOffence()
}

// BenchmarkSync times catching up, a block, beside importing the same blocks directly.
// Both ends of the sync run in the one goroutine.
func BenchmarkSync(b *testing.B) {
	k := chainKit(mazzaroth.Params{}, 10_000)
	blocks := k.Blocks()
	source := testkit.New(b, k.Config())
	testkit.Import(b, source, blocks...)
	perBlock := func(b *testing.B) { b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(blocks)), "ns/block") }
	b.Run("sync", func(b *testing.B) {
		for b.Loop() {
			m := &mesh{t: b}
			fresh := m.node("b", k)
			m.connect(m.add("a", source, mazzaroth.SyncConfig{}), fresh)
			require.Equal(b, source.Best(), fresh.engine.Best())
		}
		perBlock(b)
	})
	b.Run("import", func(b *testing.B) {
		for b.Loop() {
			e := testkit.New(b, k.Config())
			for page := range slices.Chunk(blocks, syncer.MaxPageBlocks) {
				testkit.Import(b, e, page...)
			}
		}
		perBlock(b)
	})
}
