package syncer_test

import (
	"crypto/sha512"
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// upgradedKits have one chain up to position 9. From there, one goes on under an
// upgrade to larger blocks, and the other without it.
func upgradedKits() (upgraded, old *mazzaroth.Kit) {
	config := mazzaroth.Config{NewStateMachine: testkit.NewAnything}
	old = mazzaroth.NewKit(config)
	config.Params.Upgrades = []mazzaroth.Upgrade{{From: 10, MaxBlockBytes: 2 << 20}}
	upgraded = mazzaroth.NewKit(config)
	old.Chain("a", "genesis", 15)
	upgraded.Chain("a", "genesis", 9)
	upgraded.Build(mazzaroth.BlockSpec{Name: "large", Parents: []string{"a9"}, Transactions: [][]byte{make([]byte, 3<<19)}})
	upgraded.Chain("b", "large", 10)
	return upgraded, old
}

func TestMessagesFitTheLargestBlockOfAnyEra(t *testing.T) {
	k, _ := upgradedKits()
	m := &mesh{t: t}
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	require.Equal(t, 2<<20+40, b.MaxMessageBytes())
	m.connect(a, b)
	require.Equal(t, k.Hash("b10"), b.best())
	require.Zero(t, b.mustProgress().UpgradeAt)
}

func TestANodeLearnsThatItIsOutOfDate(t *testing.T) {
	k, oldKit := upgradedKits()
	m := &mesh{t: t}
	current, old := m.node("current", k, k.Blocks()[:3]...), m.node("old", oldKit)
	m.connect(current, old)
	ahead := old.mustProgress()
	require.EqualValues(t, 10, ahead.UpgradeAt, "ahead of time")
	require.EqualValues(t, 10, ahead.Peers[0].UpgradeAt)
	require.False(t, ahead.Outdated)
	require.NoError(t, ahead.Peers[0].Err)

	for _, block := range k.Blocks()[3:] {
		current.mine(block)
	}
	current.take(current.AnnounceTxs(make([]byte, 1<<20)))
	old.requireQuiet()
	require.Equal(t, k.Hash("a9"), old.best())
	past := old.mustProgress()
	require.True(t, past.Outdated)
	require.False(t, past.CatchingUp)
	require.ErrorIs(t, past.Peers[0].Err, mazzaroth.ErrOutdated)
	require.Zero(t, current.mustProgress().UpgradeAt)
	m.requireNoOffence()
}

func TestNobodyIsBlamedAcrossAnUpgrade(t *testing.T) {
	k, oldKit := upgradedKits()
	for _, firstRelease := range []bool{false, true} {
		m := &mesh{t: t}
		current, old := m.node("current", k), m.node("old", oldKit, oldKit.Blocks()...)
		old.firstRelease = firstRelease
		current.twist = func(data []byte) []byte {
			message := mustDecode(t, data, old.engine.Params().MaxBlockBytes)
			for _, item := range message.Items {
				if message.Kind == syncer.KindBlocks && item != nil {
					require.EqualValues(t, 1, item[0], "a version that the first release does not know")
				}
			}
			return data
		}
		m.connect(current, old)
		current.requireQuiet()
		require.Equal(t, k.Hash("a9"), current.best())
		progress := current.mustProgress()
		require.ErrorIs(t, progress.Peers[0].Err, mazzaroth.ErrOutdated)
		require.False(t, progress.Outdated, "the peer is")

		for _, block := range k.Blocks()[9:] {
			current.mine(block)
		}
		current.take(current.AnnounceTxs(make([]byte, 1<<20)))
		m.tick(10 * syncTimeout)
		require.Equal(t, oldKit.Hash("a15"), old.best())
		m.requireNoOffence()
	}
}

func TestAStrangersUpgradeStopsNothing(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{FinalityDepth: 10}, 30)
	n, bad, good := m.node("n", k), m.node("bad", k), m.node("good", k)
	bad.lie("false upgrade")
	m.connect(n, bad)
	m.connect(n, good)
	for _, block := range k.Blocks() {
		good.mine(block)
	}
	m.tick(patience + 1)
	require.Equal(t, k.Hash("a30"), n.best())
	require.Equal(t, k.Hash("a20"), n.engine.Final().Hash())
	require.False(t, n.mustProgress().CatchingUp)
}

func TestALostGreetingOnlyCostsTime(t *testing.T) {
	k, _ := upgradedKits()
	m := &mesh{t: t}
	a, b := m.node("a", k, k.Blocks()...), m.node("b", k)
	b.lie("no greeting")
	m.connect(a, b)
	m.tick(3 * syncTimeout)
	require.Equal(t, k.Hash("a9"), b.best())
	b.twist = nil
	m.tick(10 * syncTimeout)
	require.Equal(t, a.best(), b.best())
	m.requireNoOffence()
}

func TestBlocksFromTheFutureAreTriedAgainAtATick(t *testing.T) {
	k := chainKit(mazzaroth.Params{HeaderVersion: 2, Clock: mazzaroth.Clock{ShortestMillis: 60_000, LongestMillis: 60_000}}, 20)
	now := time.UnixMilli(int64(k.Block("a10").Header.Time))
	config := k.Config()
	config.Clock = func() time.Time { return now }
	m := &mesh{t: t}
	a, slow, next := m.node("a", k, k.Blocks()...), m.add("slow", testkit.New(t, config), mazzaroth.SyncConfig{}), m.node("next", k)
	m.connect(slow, next)
	m.connect(a, slow)
	m.tick(3 * syncTimeout)
	require.Equal(t, k.Hash("a10"), slow.best())
	require.ErrorIs(t, slow.mustProgress().Peers[1].Err, mazzaroth.ErrLater)

	slow.RemovePeer("a")
	now = now.Add(time.Hour)
	m.tick(1)
	require.Equal(t, k.Hash("a20"), slow.updates[len(slow.updates)-1].Best)
	require.Equal(t, k.Hash("a20"), next.best())
	m.requireNoOffence()
}

// upgradeAt is where the seeded network changes its rules.
const upgradeAt = 40

// A running version 1 network gets a new header, a clock, another proof of work, new
// limits and new rewards. Node 0 keeps all history, node 1 prunes and has a slow clock,
// node 2 upgrades late, and the last starts from a snapshot. Losses and lies go on throughout.
func TestSyncNetworkUpgrades(t *testing.T) {
	seen := make(map[string]int)
	for seed := range seedCount(10) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { runUpgrade(t, uint64(seed), seen) })
	}
	t.Log(seen)
	requireSeen(t, seen, 10, "reorgs across the upgrade", "blocks under old rules", "put off", "pruned nodes", "snapshots", "restarts", "proofs")
}

func runUpgrade(t *testing.T, seed uint64, seen map[string]int) {
	c := newCluster(t, seed, seen, true)
	late := c.nodes[2]
	for parted := false; c.best.Size < upgradeAt+110 || late.outdated(); c.step() {
		require.Less(t, c.now, 5000)
		if !parted && c.best.Size >= upgradeAt-5 {
			for i, n := range c.nodes {
				n.side = i%2 == 0
			}
			parted, c.partedUntil = true, c.now+10
		}
		for range c.rng.IntN(3) {
			c.mine(c.pick())
		}
		c.disturb()
		if newcomer := c.honest()[len(c.honest())-1]; newcomer.engine == nil && c.nodes[0].engine.Final().Size > upgradeAt+5 {
			c.startFromSnapshot(newcomer, c.nodes[0])
		}
		if !late.outdated() || c.best.Size < upgradeAt+30 {
			continue
		}
		progress, err := late.syncer.Progress()
		require.NoError(t, err)
		if progress.Outdated && progress.UpgradeAt == upgradeAt {
			require.NoError(t, late.engine.Close())
			late.config.Params = c.config.Params
			c.start(late, testkit.New(t, late.config))
		}
	}
	judge := c.settle()
	require.EqualValues(t, 2, c.best.Version)
	require.NotZero(t, c.best.Time)
	c.followLightly(judge)
	seen["runs"]++
}

func (n *clusterNode) outdated() bool {
	return n.config.ProofsOfWork != nil && n.config.Params.Upgrades == nil
}

func (c *cluster) scheduleUpgrade() {
	c.config.Params.Upgrades = []mazzaroth.Upgrade{{
		From: upgradeAt, Name: "all of it", Clock: mazzaroth.Clock{ShortestMillis: 100, LongestMillis: 400},
		ProofOfWork: "sha512", AttemptWork: 2, Target: mazzaroth.TargetFor(8),
		MaxBlockBytes: 2 << 20, MaxParents: 4, MaxMergeSet: 12, Rewards: []mazzaroth.Reward{{Amount: 7}},
	}}
	c.config.ProofsOfWork = map[string]mazzaroth.ProofOfWork{"sha512": func(seal mazzaroth.Hash, nonce uint64) mazzaroth.Hash {
		return sha512.Sum512_256(binary.BigEndian.AppendUint64(seal[:], nonce))
	}}
	c.config.Clock = func() time.Time { return time.UnixMilli(1e12 + 200*int64(c.now)) }
}

// followLightly has a light client cross the upgrade, and check what a full node proves.
func (c *cluster) followLightly(e *mazzaroth.Engine) {
	m := &mesh{t: c.t}
	full := m.add("full", e, mazzaroth.SyncConfig{})
	light, node := m.light(c.config, mazzaroth.Checkpoint{})
	m.connect(full, node)
	// Its best block may be one of the liar's, with a wrong root.
	require.False(c.t, light.Best().Weight.Lt(&c.best.Weight))
	require.True(c.t, c.inLink(light.Confirmed(), c.best))
	for _, block := range c.mined {
		for _, tx := range block.Transactions {
			proof, at, err := full.engine.ProveAccepted(mazzaroth.HashOf(tx))
			if err == nil && at.Size <= light.Confirmed().Size {
				require.NoError(c.t, light.VerifyAccepted(at.Hash(), mazzaroth.HashOf(tx), proof))
				c.seen["proofs"]++
			}
		}
	}
}
