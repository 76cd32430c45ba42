package syncer_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// stepController makes blocks cheap until their link has merged something, and from
// then on 64 times dearer.
type stepController struct{}

func (stepController) Next(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
	if len(in.State) > 0 || len(in.Parents) > 1 {
		return mazzaroth.Difficulty{Target: mazzaroth.TargetFor(128), State: []byte{1}}, nil
	}
	return mazzaroth.Difficulty{Target: mazzaroth.TargetFor(2)}, nil
}

func stepConfig(p mazzaroth.Params) mazzaroth.Config {
	return mazzaroth.Config{Params: p, Difficulty: stepController{}}
}

// dearChain builds two cheap blocks on a parent, and n dear ones on those.
func dearChain(k *mazzaroth.Kit, prefix, parent string, n int) string {
	k.Add(prefix+"/left", parent)
	k.Add(prefix+"/right", parent)
	k.Add(prefix+"0", prefix+"/left", prefix+"/right")
	return k.Chain(prefix, prefix+"0", n-1)
}

// farKit has a dear chain, which leaves room for some twenty cheap blocks beside it.
func farKit() (k *mazzaroth.Kit, ours []*mazzaroth.Block) {
	config := stepConfig(mazzaroth.Params{MergeDepth: 8, MaxMergeSet: 4, MaxBlockBytes: 16 << 10})
	config.MaxIdleBytes = 64 << 10
	k = mazzaroth.NewKit(config)
	dearChain(k, "a", "genesis", 40)
	return k, k.Blocks()
}

func TestAHeavierBranchWinsWhateverItsFirstBlocksCost(t *testing.T) {
	k, ours := farKit()
	last := k.Chain("cheap", "genesis", 300)
	for i := range 15 { // Much of its weight is in merged blocks.
		last = dearChain(k, fmt.Sprint("x", i, "-"), last, 1)
	}
	theirs := k.Blocks()[len(ours):]
	for _, firstRelease := range []bool{false, true} {
		for _, pages := range [][2]int{{syncer.MaxInventory, 64}, {50, 7}, {1, 1}} {
			m := &mesh{t: t}
			n, peer := m.node("n", k, ours...), m.node("peer", k, theirs...)
			core(n.Syncer).SetPages(pages[0], pages[1])
			peer.firstRelease = firstRelease
			m.connect(n, peer)
			require.Equal(t, k.Hash(last), n.best())
			m.requireNoOffence()
			if !firstRelease {
				require.Equal(t, len(theirs), peer.served, "each body is fetched once")
				require.Greater(t, peer.headers, 300)
			}
		}
	}
}

func TestAHeavierBranchWinsThoughTheChainGrowsWhileItIsWeighed(t *testing.T) {
	k, ours := farKit()
	k.Chain("more", "a39", 20)
	more := k.Blocks()[len(ours):]
	k.Chain("cheap", "a/left", 300)
	last := dearChain(k, "x", "cheap300", 80)
	m := &mesh{t: t}
	n, peer := m.node("n", k, ours...), m.node("peer", k, slices.Concat(ours[:2], k.Blocks()[len(ours)+len(more):])...)
	core(n.Syncer).SetPages(20, 5)
	m.link(n, peer)
	for _, block := range more {
		m.step(2)
		testkit.Import(t, n.engine, block)
	}
	m.flush()
	require.Equal(t, k.Hash(last), n.best())
	require.Equal(t, 382, peer.served)
}

func TestTheLargestPositionsDoNotUpsetTheScale(t *testing.T) {
	k, ours := farKit()
	block := k.Add("X", "genesis")
	block.Header.Size = math.MaxUint64
	block.Header.Weight.SetAllOne()
	m := &mesh{t: t}
	n := m.node("n", k, ours...)
	require.Zero(t, n.serveFrom(math.MaxUint64-1, "bad", k.Hash("genesis"), []*mazzaroth.Block{testkit.Remine(block)}))
}

func TestACheapBranchIsWeighedAndForgotten(t *testing.T) {
	k, ours := farKit()
	last := k.Chain("cheap", "genesis", 1000)
	theirs := k.Blocks()[len(ours):]
	for _, lie := range []string{"", "false weight"} {
		for _, firstRelease := range []bool{false, true} {
			m := &mesh{t: t}
			n, peer := m.node("n", k, ours...), m.node("peer", k, theirs...)
			if peer.firstRelease = firstRelease; lie != "" {
				peer.lie(lie)
			}
			m.deafen(peer)
			m.connect(n, peer)
			n.requireQuiet()
			require.Equal(t, k.Hash("a39"), n.best())
			_, err := n.engine.Header(k.Hash(last))
			require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
			if firstRelease {
				require.Less(t, len(n.engine.Unordered()), 70)
			} else {
				require.Zero(t, peer.served)
				require.Empty(t, n.engine.Unordered())
			}
			if lie == "" {
				require.Less(t, peer.served+peer.headers, 400, "a branch that claims no more is not weighed to its end")
			} else {
				require.ErrorIs(t, n.mustProgress().Peers[0].Err, mazzaroth.ErrStalled)
			}
			m.requireNoOffence()
		}
	}
}

// deafen keeps a node from asking for blocks, so that it stays on its own chain.
func (m *mesh) deafen(n *meshNode) {
	twist := n.twist
	n.twist = func(data []byte) []byte {
		switch kind := syncer.Kind(data[1]); {
		case kind == syncer.KindGetInventory || kind == syncer.KindGetBlocks:
			return nil
		case twist != nil:
			return twist(data)
		}
		return data
	}
}

func TestADearRivalFromFarBackIsFetched(t *testing.T) {
	k, ours := farKit()
	last := dearChain(k, "rival", "genesis", 35)
	m := &mesh{t: t}
	n, peer := m.node("n", k, ours...), m.node("peer", k, k.Blocks()[len(ours):]...)
	m.deafen(peer)
	m.connect(n, peer)
	require.Contains(t, n.engine.Tips(), k.Hash(last))
}

// serve has a node answer as a peer whose order after genesis is, for each walk in
// turn, one of the lists. It claims the greatest weight.
func (n *meshNode) serve(from mazzaroth.PeerID, genesis mazzaroth.Hash, lists ...[]*mazzaroth.Block) (bodies int) {
	return n.serveFrom(1, from, genesis, lists...)
}

func (n *meshNode) serveFrom(position uint64, from mazzaroth.PeerID, genesis mazzaroth.Hash, lists ...[]*mazzaroth.Block) (bodies int) {
	n.take(n.AddPeer(from))
	return n.answer(position, from, genesis, lists...)
}

// answer is serveFrom for a peer that has been added.
func (n *meshNode) answer(position uint64, from mazzaroth.PeerID, genesis mazzaroth.Hash, lists ...[]*mazzaroth.Block) (bodies int) {
	blocks := make(map[syncer.Hash]*mazzaroth.Block)
	for _, b := range slices.Concat(lists...) {
		blocks[b.Hash()] = b
	}
	status := &syncer.Message{Kind: syncer.KindStatus, Status: syncer.Status{Genesis: genesis}}
	new(liar).boast(status)
	status.Status.Best.Hash = lists[0][len(lists[0])-1].Hash()
	n.take(n.Receive(from, new(syncer.Greeting).Message().Encode()))
	n.take(n.Receive(from, status.Encode()))
	for range syncTimeout / 4 {
		n.take(n.Tick())
	}
	for m := n.mesh; len(m.queue) > 0; m.queue = m.queue[1:] {
		request := mustDecode(m.t, m.queue[0].Data, blockBytesCeiling)
		reply := &syncer.Message{Kind: syncer.KindBlocks, Tag: mazzaroth.HashOf(m.queue[0].Data)}
		switch request.Kind {
		case syncer.KindGetInventory:
			reply.Kind, reply.Hashes, reply.Cursor.Position = syncer.KindInventory, hashesOf(lists[0]), position+uint64(len(lists[0]))
			lists = lists[min(1, len(lists)-1):]
		case syncer.KindGetBlocks, syncer.KindGetHeaders:
			for _, hash := range request.Hashes {
				data := encodeAny(&blocks[hash].Header, nil)
				if request.Kind == syncer.KindGetHeaders {
					data = data[:len(data)-4]
				} else {
					bodies++
				}
				reply.Items = append(reply.Items, data)
			}
		default:
			continue
		}
		n.take(n.Receive(from, reply.Encode()))
	}
	return bodies
}

func TestOnlyRealWorkOnTheBranchItselfIsVouchedFor(t *testing.T) {
	k, ours := farKit()
	built := len(ours)
	fresh := func() []*mazzaroth.Block {
		blocks := k.Blocks()[built:]
		built += len(blocks)
		return blocks
	}
	k.Chain("junk", "genesis", 300)
	junk := fresh()
	k.Chain("cheap", "genesis", 300)
	dearChain(k, "x", "cheap300", 45)
	fresh()
	heavier := k.Blocks(k.Order("x44")[1:]...)
	k.Chain("next", "a39", 50)
	next := fresh()
	// forge returns a child of head that merges some blocks, and states the greatest weight.
	forge := func(head *mazzaroth.Block, merged ...*mazzaroth.Block) *mazzaroth.Block {
		b := &mazzaroth.Block{Header: head.Header}
		b.Header.Parents, b.Header.Size = []mazzaroth.Hash{head.Hash()}, head.Header.Size+uint64(len(merged))+1
		for _, x := range merged {
			b.Header.Parents = append(b.Header.Parents, x.Hash())
		}
		slices.SortFunc(b.Header.Parents[1:], mazzaroth.Hash.Compare)
		b.Header.Weight.SetAllOne()
		return testkit.Remine(b)
	}
	// dear returns a block that is not on the head chain, with a quarter of our chain's work.
	dear := func(head mazzaroth.Hash, size uint64, extra byte) *mazzaroth.Block {
		b := &mazzaroth.Block{Header: junk[0].Header}
		b.Header.Parents, b.Header.Size, b.Header.Extra = []mazzaroth.Hash{head}, size, []byte{extra}
		b.Header.Target = mazzaroth.TargetFor(1300)
		return testkit.Remine(b)
	}
	mergeInTurn := func(merged ...*mazzaroth.Block) []*mazzaroth.Block {
		list := slices.Clone(junk)
		for _, x := range merged {
			list = append(list, x, forge(list[len(list)-1], x))
		}
		return list
	}
	once := dear(junk[298].Hash(), 301, 0)
	unmined := forge(junk[299])
	unmined.Header.Target = mazzaroth.TargetFor(1 << 40)

	for name, c := range map[string]struct {
		lists   [][]*mazzaroth.Block
		offence error
	}{
		"a stated weight":          {lists: [][]*mazzaroth.Block{append(slices.Clone(junk), forge(junk[299]))}},
		"a stated target":          {lists: [][]*mazzaroth.Block{append(slices.Clone(junk), unmined)}, offence: mazzaroth.ErrWork},
		"one block, merged thrice": {lists: [][]*mazzaroth.Block{mergeInTurn(once, once, once)}},
		"the work of another branch": {lists: [][]*mazzaroth.Block{
			mergeInTurn(dear(k.Hash("a39"), 301, 1), dear(k.Hash("a39"), 301, 2), dear(k.Hash("a39"), 301, 3)),
		}},
		"a rider on its work":          {lists: [][]*mazzaroth.Block{slices.Concat(heavier[:301], junk[:1], heavier[302:])}},
		"a leap to another branch":     {lists: [][]*mazzaroth.Block{slices.Concat(junk[:300], heavier[300:])}},
		"a leap to the honest chain":   {lists: [][]*mazzaroth.Block{slices.Concat(junk[:len(ours)], next)}},
		"other blocks the second time": {lists: [][]*mazzaroth.Block{heavier, slices.Concat(junk, heavier[300:])}},
	} {
		t.Run(name, func(t *testing.T) {
			m := &mesh{t: t}
			n := m.node("n", k, ours...)
			core(n.Syncer).SetPages(syncer.MaxInventory, 16)
			bodies := n.serve("bad", k.Hash("genesis"), c.lists...)
			require.Less(t, len(n.engine.Unordered()), 70)
			if len(c.lists) == 1 {
				require.Zero(t, bodies)
			}
			if c.offence != nil {
				n.requireOffence("bad", mazzaroth.ErrInvalid, c.offence)
			}
			n.serve("good", k.Hash("genesis"), heavier)
			require.Equal(t, "x44", k.Name(n.best()))
		})
	}
}

func TestACheapHeaderOnTheBestBlockVouchesForNothing(t *testing.T) {
	k, ours := farKit()
	k.Chain("long", "genesis", 38) // It is cheap, and nearly as large as ours.
	long := k.Blocks()[len(ours):]
	for name, head := range map[string]string{"a small size": "genesis", "a deep fork": "long38"} {
		t.Run(name, func(t *testing.T) {
			n := (&mesh{t: t}).node("n", k, slices.Concat(long, ours)...)
			junk, best := k.Add(name, head), n.engine.Best()
			position, list := uint64(2), []*mazzaroth.Block{junk, childOf(best, 4, junk)}
			if head != "genesis" {
				position, list = 1, append(k.Blocks(k.Order("a39")[1:]...), junk, childOf(best, best.Size+2, junk))
			}
			require.Zero(t, n.serveFrom(position, "bad", k.Hash("genesis"), list))
		})
	}
}

func TestIdleBlocksAreNotPassedOn(t *testing.T) {
	k, ours := farKit()
	for i := range 200 {
		k.Add(fmt.Sprint("idle", i), "genesis")
	}
	idle := k.Blocks()[len(ours):]
	m := &mesh{t: t}
	bad, n, next := m.node("bad", k, idle...), m.node("n", k, ours...), m.node("next", k, ours...)
	testkit.Import(t, bad.engine, ours...) // They were not idle when it got them, so it passes them on.
	m.connect(n, next)
	n.mine(idle[0])
	m.connect(bad, n)
	bad.take(bad.AnnounceBlocks(bad.engine.Tips()...))
	n.requireQuiet()
	require.InDelta(t, 40, len(n.engine.Unordered()), 30)
	require.Zero(t, next.requests())

	// Nor are they listed or served to one who asks.
	late := m.node("late", k)
	m.connect(late, n)
	m.tick(syncTimeout)
	require.Equal(t, []mazzaroth.Hash{n.best()}, late.engine.Tips())
	reply := n.hear(late, (&syncer.Message{Kind: syncer.KindGetBlocks, Hashes: hashesOf(idle[:1])}).Encode())
	require.Equal(t, [][]byte{nil}, mustDecode(t, reply[0], blockBytesCeiling).Items)

	// What was refused is not fetched again.
	served := bad.served
	bad.take(bad.AnnounceBlocks(bad.engine.Tips()...))
	m.tick(syncTimeout)
	require.Equal(t, served, bad.served)
	m.requireNoOffence()
}
