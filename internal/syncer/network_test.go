package syncer_test

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

var networkSeeds = flag.Int("sync.seeds", 0, "how many seeds each seeded network runs (default 100 or fewer)")

func seedCount(usual int) int {
	if testing.Short() {
		usual /= 5
	}
	return cmp.Or(*networkSeeds, usual)
}

// requireSeen checks that enough runs, if there were so many, had each of the events.
func requireSeen(t *testing.T, seen map[string]int, runs int, events ...string) {
	for _, event := range events {
		require.True(t, seen["runs"] < runs || seen[event] > 0, "the runs had no %s", event)
	}
}

func TestSyncNetwork(t *testing.T) {
	seen := make(map[string]int)
	for seed := range seedCount(100) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { runNetwork(t, uint64(seed), seen) })
	}
	t.Log(seen)
	requireSeen(t, seen, 20, "restarts", "partitions", "snapshots", "pruned nodes", "reorgs", "wrong roots", "offences",
		"payments accepted", "no room", "ambushes", "floods")
}

func TestSyncNetworkIsDeterministic(t *testing.T) {
	for seed := range uint64(3) {
		require.Equal(t, runNetwork(t, seed, map[string]int{}), runNetwork(t, seed, map[string]int{}))
	}
}

// A cluster is whole nodes on a bad network. The honest ones are connected without the liar.
type cluster struct {
	t      *testing.T
	rng    *rand.Rand
	config mazzaroth.Config // what all nodes share
	seen   map[string]int

	nodes        []*clusterNode // the liar is last
	liar         *liar
	unseenByLiar []*mazzaroth.Block
	// gossip, if set, carries blocks past the syncers, which do not relay.
	gossip bool

	now         int
	post        map[int][]letter
	loss        float64
	maxDelay    int
	partedUntil int
	transcript  mazzaroth.Hash

	// mined has every block that was published, and headers theirs. Best is the highest
	// of those with a right root. Anchor is the highest that any node can have made final.
	mined   []*mazzaroth.Block
	headers map[mazzaroth.Hash]*mazzaroth.Header
	best    *mazzaroth.Header
	anchor  *mazzaroth.Header
}

type clusterNode struct {
	id     mazzaroth.PeerID
	config mazzaroth.Config
	engine *mazzaroth.Engine // nil until it joins
	syncer *mazzaroth.Syncer
	links  []*clusterNode
	side   bool // of the partition

	snapshotSize uint64
}

type letter struct {
	from, to *clusterNode
	data     []byte
	block    *mazzaroth.Block
}

// runNetwork returns a digest of all messages.
func runNetwork(t *testing.T, seed uint64, seen map[string]int) mazzaroth.Hash {
	c := newCluster(t, seed, seen, false)
	for mined := 0; mined < 100 && c.now < 1000; c.step() {
		for range c.rng.IntN(3) {
			mined += c.mine(c.pick())
		}
		c.disturb()
	}
	c.settle()
	c.ambush()
	seen["runs"]++
	return c.transcript
}

func newCluster(t *testing.T, seed uint64, seen map[string]int, upgrades bool) *cluster {
	rng := rand.New(rand.NewPCG(seed, 4))
	c := &cluster{
		t: t, rng: rng, config: mazzaroth.Config{Params: testkit.ShallowParams(), MaxIdleBytes: 16 << 10}, seen: seen, post: make(map[int][]letter),
		gossip: rng.IntN(4) == 0, loss: 0.3 * rng.Float64(), maxDelay: rng.IntN(4),
	}
	c.config.Params.MergeDepth, c.config.Params.FinalityDepth = 8+8*rng.Uint64N(2), 20
	c.config.Params.EasiestTarget = mazzaroth.TargetFor(2)
	c.config.Params.Difficulty = []mazzaroth.DifficultyRule{mazzaroth.DifficultyFixed, mazzaroth.DifficultyDefault}[rng.IntN(2)]
	if upgrades {
		c.scheduleUpgrade()
	} else if rng.IntN(3) == 0 {
		c.config.Difficulty = stepController{}
	}
	c.best = testkit.New(t, c.config).Genesis()
	c.anchor, c.headers = c.best, map[mazzaroth.Hash]*mazzaroth.Header{c.best.Hash(): c.best}

	honest := 3 + rng.IntN(3)
	if upgrades {
		honest++
	}
	for i := range honest + 1 {
		n := &clusterNode{id: mazzaroth.PeerID(fmt.Sprint(i))}
		n.config = c.config
		n.config.Store, n.config.Prune, n.config.MaxOrphans = mazzaroth.NewMemStore(), rng.IntN(2) == 0, 1<<rng.IntN(7)
		switch {
		case !upgrades:
		case i == 0:
			n.config.Prune = false
		case i == 1:
			n.config.Prune, n.config.Clock = true, func() time.Time { return c.config.Clock().Add(-11 * time.Second) }
		case i == 2:
			n.config.Params.Upgrades = nil
		}
		for j, other := range c.nodes {
			if j == i-1 || upgrades && j == 0 || rng.IntN(2) == 0 {
				n.links, other.links = append(n.links, other), append(other.links, n)
			}
		}
		c.nodes = append(c.nodes, n)
	}
	c.liar = &liar{t: t, rng: rng, forged: make(map[mazzaroth.Hash]*mazzaroth.Block)}
	for i, n := range c.nodes {
		if i != honest-1 { // That one joins late.
			c.start(n, testkit.New(t, n.config))
		}
	}
	return c
}

func (c *cluster) honest() []*clusterNode { return c.nodes[:len(c.nodes)-1] }

func (c *cluster) lying() *clusterNode { return c.nodes[len(c.nodes)-1] }

func (c *cluster) pick() *clusterNode {
	for {
		if n := c.honest()[c.rng.IntN(len(c.honest()))]; n.engine != nil {
			return n
		}
	}
}

// start gives a node a new syncer. Its peers may not notice, and messages for the
// old one still come.
func (c *cluster) start(n *clusterNode, engine *mazzaroth.Engine) {
	s, err := mazzaroth.NewSyncer(engine, mazzaroth.SyncConfig{TimeoutTicks: 4 + 4*c.rng.IntN(2), NoRelay: c.gossip, PeerBudget: 64 << 10 << c.rng.IntN(4)})
	require.NoError(c.t, err)
	core(s).SetPages(4<<c.rng.IntN(6), 2<<c.rng.IntN(5))
	first := n.engine == nil
	n.engine, n.syncer = engine, s
	for _, other := range n.links {
		if other.engine == nil {
			continue
		}
		c.handle(n)(n.syncer.AddPeer(other.id))
		if first || c.rng.IntN(2) == 0 {
			c.handle(other)(other.syncer.AddPeer(n.id))
		}
	}
}

func (c *cluster) handle(n *clusterNode) func(mazzaroth.SyncOutput, error) {
	return func(out mazzaroth.SyncOutput, err error) {
		require.NoError(c.t, err)
		for _, o := range out.Offences {
			require.Equal(c.t, c.lying().id, o.Peer, "node %s blames an honest peer: %v", n.id, o.Err)
			c.seen["offences"]++
		}
		for _, u := range out.Updates {
			c.seen["reorgs"] += min(1, len(u.Undone))
			if last := len(u.Undone) - 1; last > 0 && u.Undone[0].Position >= upgradeAt && u.Undone[last].Position < upgradeAt && n.config.Params.Upgrades != nil {
				c.seen["reorgs across the upgrade"]++
			}
			for _, r := range u.Refused {
				if errors.Is(r.Err, mazzaroth.ErrNoRoom) {
					c.seen["no room"]++
				} else if errors.Is(r.Err, mazzaroth.ErrLater) {
					c.seen["put off"]++
				}
			}
			if n != c.lying() {
				c.seen["wrong roots"] += len(u.WrongRoot)
			}
		}
		for _, m := range out.Messages {
			require.LessOrEqual(c.t, len(m.Data), n.syncer.MaxMessageBytes())
			if n == c.lying() {
				m.Data = c.liar.twist(n.engine, m.Data)
			}
			to := n.links[slices.IndexFunc(n.links, func(other *clusterNode) bool { return other.id == m.To })]
			if m.Data != nil {
				c.transcript = mazzaroth.HashOf(slices.Concat(c.transcript[:], []byte(m.To), m.Data))
				c.mail(letter{from: n, to: to, data: m.Data})
			}
		}
	}
}

// mail loses, delays and repeats. Now and then a letter outlasts every timeout.
func (c *cluster) mail(l letter) {
	for again := c.rng.Float64() >= c.loss && l.from.side == l.to.side; again; again = c.rng.IntN(12) == 0 {
		at := c.now + c.rng.IntN(c.maxDelay+1)
		if c.rng.IntN(40) == 0 {
			at += c.rng.IntN(60)
		}
		c.post[at] = append(c.post[at], l)
	}
}

func (c *cluster) step() {
	for _, n := range c.nodes {
		if n.engine != nil {
			c.handle(n)(n.syncer.Tick())
		}
	}
	for count := 0; len(c.post[c.now]) > 0; count++ {
		require.Less(c.t, count, 20000, "the messages of one tick never end")
		due := c.post[c.now]
		i := c.rng.IntN(len(due))
		l := due[i]
		due[i], c.post[c.now] = due[len(due)-1], due[:len(due)-1]
		c.deliver(l)
	}
	delete(c.post, c.now)
	c.now++
}

func (c *cluster) deliver(l letter) {
	switch {
	case l.to.engine == nil:
	case l.block != nil:
		update, err := l.to.engine.Import([]*mazzaroth.Block{l.block})
		c.handle(l.to)(mazzaroth.SyncOutput{Updates: []mazzaroth.Update{update}}, err)
	default:
		if l.to == c.lying() {
			if reply := c.liar.serveForged(l.data); reply != nil {
				c.mail(letter{from: l.to, to: l.from, data: reply})
				return
			}
		}
		c.handle(l.to)(l.to.syncer.Receive(l.from.id, l.data))
	}
}

// mine has a node mine a block, unless that could split the network below a final
// block, which by design never heals. It returns how many were mined.
func (c *cluster) mine(n *clusterNode) int {
	if !c.inLink(c.anchor, n.engine.Best()) {
		return 0
	}
	block := c.template(n, mazzaroth.Address{byte(c.now), byte(c.now >> 8), n.id[0]})
	final := c.linkAt(&block.Header, block.Header.Size-min(block.Header.Size-1, c.config.Params.FinalityDepth))
	stray := n.outdated() && block.Header.Size > upgradeAt
	if stray && block.Header.Size > upgradeAt+8 { // It would confirm them, and need an operator.
		return 0
	}
	if !stray && cmp.Or(block.Header.Weight.Cmp(&c.best.Weight), block.Hash().Compare(c.best.Hash())) > 0 {
		c.best = &block.Header
	} else if !c.inLink(final, c.best) {
		return 0
	}
	if final.Size > c.anchor.Size {
		c.anchor = final
	}
	if c.publish(n, block); stray {
		c.mined = c.mined[:len(c.mined)-1]
		c.seen["blocks under old rules"]++
	}
	return 1
}

func (c *cluster) template(n *clusterNode, miner mazzaroth.Address) *mazzaroth.Block {
	block, err := n.engine.Template(miner)
	require.NoError(c.t, err)
	require.NoError(c.t, n.engine.Mine(c.t.Context(), block, 1))
	return block
}

func (c *cluster) publish(n *clusterNode, block *mazzaroth.Block) {
	update, err := n.engine.Submit(block)
	require.NoError(c.t, err)
	c.mined, c.headers[block.Hash()] = append(c.mined, block), &block.Header
	c.unseenByLiar = append(c.unseenByLiar, block)
	if !c.gossip {
		c.handle(n)(n.syncer.AnnounceBlocks(update.Added...))
		return
	}
	for _, to := range c.nodes {
		c.mail(letter{from: n, to: to, block: block})
	}
}

// linkAt returns the largest block of h's link with at most the given size.
func (c *cluster) linkAt(h *mazzaroth.Header, size uint64) *mazzaroth.Header {
	for h.Size > size {
		h = c.headers[h.Parents[0]]
	}
	return h
}

func (c *cluster) inLink(low, high *mazzaroth.Header) bool {
	return c.linkAt(high, low.Size).Hash() == low.Hash()
}

func (c *cluster) disturb() {
	if c.now == c.partedUntil {
		c.heal()
	}
	switch n, late := c.pick(), c.honest()[len(c.honest())-1]; c.rng.IntN(40) {
	case 0, 1:
		require.NoError(c.t, n.engine.Close())
		c.start(n, testkit.New(c.t, n.config))
		c.seen["restarts"]++
	case 2:
		if c.now >= c.partedUntil {
			for _, n := range c.nodes {
				n.side = c.rng.IntN(2) == 0
			}
			// The longest outlast what pruned nodes keep.
			c.partedUntil = c.now + 5<<c.rng.IntN(7)
			c.seen["partitions"]++
		}
	case 5: // If this never comes, it joins from genesis at the end.
		if late.engine == nil && !n.outdated() && n.engine.Final().Size > 1 && c.rng.IntN(2) == 0 {
			c.startFromSnapshot(late, n)
		}
	case 7, 8, 9, 10, 11, 12:
		c.pay(n)
	case 13, 14, 15, 16:
		c.lie()
	}
}

func (c *cluster) heal() {
	for _, n := range c.nodes {
		n.side = false
	}
}

func (c *cluster) startFromSnapshot(n, donor *clusterNode) {
	var snapshot bytes.Buffer
	at := donor.engine.Final().Hash()
	require.NoError(c.t, donor.engine.WriteSnapshot(&snapshot, at))
	n.config.Store = mazzaroth.NewMemStore()
	engine, err := mazzaroth.NewFromSnapshot(n.config, &snapshot, at)
	require.NoError(c.t, err)
	n.snapshotSize = engine.Best().Size
	c.start(n, engine)
	c.seen["snapshots"]++
}

func (c *cluster) pay(n *clusterNode) {
	from := c.rng.IntN(len(testkit.Cast))
	nonce, err := n.engine.NextNonce(testkit.Cast[from].Address())
	require.NoError(c.t, err)
	to := testkit.Cast[(from+1)%len(testkit.Cast)].Address()
	tx := testkit.Pay(c.t, n.engine.Network(), testkit.Cast[from], mazzaroth.Payment{To: to, Amount: 1 + c.rng.Uint64N(50), Fee: 1, Nonce: nonce})
	if n.engine.SubmitTx(tx) == nil {
		c.handle(n)(n.syncer.AnnounceTxs(tx))
	}
}

// lie has the liar change its ways, connect anew, catch up by other means, and maybe
// mine a block with a wrong root, an invalid one or cheap ones, or flood its peers.
func (c *cluster) lie() {
	n := c.lying()
	c.liar.lie = lies[c.rng.IntN(len(lies))]
	for _, other := range n.links {
		if other.engine != nil && (!core(other.syncer).HasPeer(string(n.id)) || c.rng.IntN(2) == 0) {
			other.syncer.RemovePeer(n.id)
			c.handle(other)(other.syncer.AddPeer(n.id))
		}
	}
	_, err := n.engine.Import(c.unseenByLiar)
	require.NoError(c.t, err)
	c.unseenByLiar = nil
	block := c.template(n, mazzaroth.Address{0xff, byte(c.now), byte(c.now >> 8)})
	switch c.rng.IntN(5) {
	case 0:
		block.Header.StateRoot[0] ^= 1
		require.NoError(c.t, n.engine.Mine(c.t.Context(), block, 1))
		c.publish(n, block)
	case 1:
		c.handle(n)(n.syncer.AnnounceBlocks(c.liar.forge(block)))
	case 2:
		if c.best.Size > 10 {
			c.mineOnGenesis()
		}
	case 3:
		c.seen["floods"]++
		for i := range 100 {
			c.tell((&syncer.Message{Kind: syncer.KindGetInventory, Limit: uint16(syncer.MaxInventory - i)}).Encode())
		}
	}
}

// tell sends all the liar's peers a message that its syncer would not.
func (c *cluster) tell(data []byte) {
	for _, to := range c.lying().links {
		c.mail(letter{from: c.lying(), to: to, data: data})
	}
}

func (c *cluster) mineOnGenesis() {
	k := mazzaroth.NewKit(c.config)
	for i := range 10 {
		block := k.Add(fmt.Sprint(c.now, "/", i), "genesis")
		c.liar.forged[block.Hash()], c.headers[block.Hash()], c.mined = block, &block.Header, append(c.mined, block)
		c.tell((&syncer.Message{Kind: syncer.KindAnnounce, Hashes: []syncer.Hash{block.Hash()}}).Encode())
	}
}

// ambush has a new node meet the liar first, which now has a chain of its own that is
// just long enough to become final. Nothing is lost any more, but much is late.
func (c *cluster) ambush() {
	k := mazzaroth.NewKit(c.config)
	last := k.Chain("light", "genesis", int(c.config.Params.FinalityDepth)+1)
	whole := slices.IndexFunc(c.honest(), func(n *clusterNode) bool { return firstPosition(n.engine) == 0 })
	if whole < 0 || !k.Block(last).Header.Weight.Lt(&c.best.Weight) {
		return
	}
	good, bad, n := c.nodes[whole], c.lying(), &clusterNode{id: "new", config: c.config}
	good.links, bad.links, n.links = append(good.links, n), []*clusterNode{n}, []*clusterNode{bad, good}
	c.nodes, c.post, c.loss, c.liar.lie = []*clusterNode{good, n, bad}, make(map[int][]letter), 0, lie{}
	for _, other := range good.links[:len(good.links)-1] {
		good.syncer.RemovePeer(other.id)
	}
	light, err := k.Engine()
	require.NoError(c.t, err)
	c.start(bad, light)
	judge := testkit.New(c.t, c.config)
	_, err = judge.Import(slices.Concat(k.Blocks(), c.mined))
	require.NoError(c.t, err)
	good.side = true
	c.start(n, testkit.New(c.t, n.config))
	// In the end it must also stop waiting for the liar.
	for began := c.now; n.engine.Best().Hash() != c.best.Hash() || n.engine.Final().Size < min(2, judge.Final().Size); c.step() {
		if firstPosition(good.engine) > 0 { // Its own finality was held, and it has pruned since.
			return
		}
		require.Less(c.t, c.now, began+1000, "it stays at size %d, final at %d", n.engine.Best().Size, n.engine.Final().Size)
		if c.now == began+12 {
			good.side, c.liar.lie = false, lies[c.rng.IntN(len(lies))]
		}
	}
	c.seen["ambushes"]++
}

// settle heals the partition and stops mining. The losses and the lies go on. It returns
// an engine with every block.
func (c *cluster) settle() *mazzaroth.Engine {
	c.heal()
	if late := c.honest()[len(c.honest())-1]; late.engine == nil {
		c.start(late, testkit.New(c.t, late.config))
	}
	// In one import, an engine takes every fork.
	judge := testkit.New(c.t, c.config)
	_, err := judge.Import(c.mined)
	require.NoError(c.t, err)
	want := judge.Best()
	require.Equal(c.t, c.best.Hash(), want.Hash())
	behind := func(n *clusterNode) bool { return n.engine.Best().Hash() != want.Hash() }
	// Where three messages in ten are lost, the slowest of 20,000 runs takes 1,500 ticks.
	for end := c.now + 3000; slices.ContainsFunc(c.honest(), behind); c.step() {
		for _, n := range c.honest() {
			progress, err := n.syncer.Progress()
			require.NoError(c.t, err)
			require.False(c.t, c.now > end && behind(n), "node %s is stuck short of size %d: %+v", n.id, want.Size, progress)
			// A node that has a peer with all of history must do without a snapshot.
			whole := func(n *clusterNode) bool { return n != c.lying() && firstPosition(n.engine) == 0 && !behind(n) }
			if progress.NeedSnapshot && behind(n) && c.now%50 == 0 && !slices.ContainsFunc(n.links, whole) {
				c.startFromSnapshot(n, c.honest()[slices.IndexFunc(c.honest(), func(n *clusterNode) bool { return !behind(n) })])
				c.seen["snapshots needed"]++
			}
		}
	}
	for _, n := range c.honest() {
		require.NoError(c.t, n.engine.ReadState(testkit.CheckRoot))
		for _, key := range testkit.Cast {
			require.Equal(c.t, testkit.Account(c.t, judge, key.Address()), testkit.Account(c.t, n.engine, key.Address()))
		}
		if n.config.Prune && firstPosition(n.engine) > n.snapshotSize {
			c.seen["pruned nodes"]++
		}
	}
	for _, key := range testkit.Cast {
		c.seen["payments accepted"] += int(testkit.Account(c.t, judge, key.Address()).Nonce)
	}
	return judge
}
