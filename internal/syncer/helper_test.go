package syncer_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"reflect"
	"slices"
	"sort"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// blockBytesCeiling is the highest MaxBlockBytes of any network.
const blockBytesCeiling = 32 << 20

// core returns the state machine inside a public syncer.
func core(s *mazzaroth.Syncer) *syncer.Syncer {
	return (*syncer.Syncer)(reflect.ValueOf(s).Elem().FieldByName("core").UnsafePointer())
}

// firstPosition returns where the history that an engine keeps begins.
func firstPosition(e *mazzaroth.Engine) uint64 {
	return uint64(sort.Search(int(e.Best().Size), func(position int) bool {
		for _, err := range e.Order(uint64(position)) {
			return err == nil
		}
		return true
	}))
}

// encodeAny encodes a block, whatever rules its body breaks.
func encodeAny(h *mazzaroth.Header, txs [][]byte) []byte {
	b, err := h.MarshalBinary()
	if err != nil {
		panic(err)
	}
	b = binary.BigEndian.AppendUint32(b, uint32(len(txs)))
	for _, tx := range txs {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(tx))), tx...)
	}
	return b
}

func hashesOf(blocks []*mazzaroth.Block) (hashes []syncer.Hash) {
	for _, b := range blocks {
		hashes = append(hashes, b.Hash())
	}
	return hashes
}

// A mesh joins syncers by a network that keeps order and takes no time.
type mesh struct {
	t     testing.TB
	nodes []*meshNode
	queue []meshLetter
}

type meshLetter struct {
	from *meshNode
	mazzaroth.SyncMessage
}

type meshNode struct {
	*mazzaroth.Syncer
	engine *mazzaroth.Engine
	mesh   *mesh
	id     mazzaroth.PeerID
	// twist, if set, changes or drops each message that the node sends.
	twist func(data []byte) []byte

	// firstRelease makes it speak as the first release does: it neither sends a greeting
	// nor reads one, and must never get a new kind of message.
	firstRelease bool

	sent     map[syncer.Kind]int
	served   int                  // blocks
	headers  int                  // served alone
	bytes    int                  // sent
	bare     map[syncer.Hash]bool // the tags of requests for headers
	updates  []mazzaroth.Update
	offences []mazzaroth.Offence
}

func (m *mesh) add(id mazzaroth.PeerID, e *mazzaroth.Engine, config mazzaroth.SyncConfig) *meshNode {
	s, err := mazzaroth.NewSyncer(e, config)
	require.NoError(m.t, err)
	n := m.join(id, s)
	n.engine = e
	return n
}

func (m *mesh) join(id mazzaroth.PeerID, s *mazzaroth.Syncer) *meshNode {
	n := &meshNode{Syncer: s, mesh: m, id: id, sent: make(map[syncer.Kind]int), bare: make(map[syncer.Hash]bool)}
	m.nodes = append(m.nodes, n)
	return n
}

// node adds a node that has the given blocks of a kit.
func (m *mesh) node(id mazzaroth.PeerID, k *mazzaroth.Kit, blocks ...*mazzaroth.Block) *meshNode {
	e := testkit.New(m.t, k.Config())
	testkit.Import(m.t, e, blocks...)
	return m.add(id, e, mazzaroth.SyncConfig{})
}

func (n *meshNode) take(out mazzaroth.SyncOutput, err error) {
	require.NoError(n.mesh.t, err)
	n.updates, n.offences = append(n.updates, out.Updates...), append(n.offences, out.Offences...)
	for _, message := range out.Messages {
		m := mustDecode(n.mesh.t, message.Data, blockBytesCeiling)
		switch n.bytes += len(message.Data); {
		case m.Tag == syncer.GreetingTag && n.firstRelease:
			continue
		case m.Tag == syncer.GreetingTag:
		case m.Kind == syncer.KindBlocks && n.bare[m.Tag]:
			n.headers += len(m.Items)
		case m.Kind == syncer.KindBlocks:
			n.served += len(m.Items)
		}
		n.sent[m.Kind]++
		if n.twist != nil {
			message.Data = n.twist(message.Data)
		}
		if message.Data != nil {
			n.mesh.queue = append(n.mesh.queue, meshLetter{n, message})
		}
	}
}

func mustDecode(t require.TestingT, data []byte, maxBlockBytes uint64) *syncer.Message {
	m, err := syncer.Decode(data, maxBlockBytes)
	require.NoError(t, err)
	return m
}

// link adds two nodes to each other, and delivers nothing yet.
func (m *mesh) link(a, b *meshNode) {
	a.take(a.AddPeer(b.id))
	b.take(b.AddPeer(a.id))
}

func (m *mesh) connect(a, b *meshNode) {
	m.link(a, b)
	m.flush()
}

func (m *mesh) deliverOne() {
	l := m.queue[0]
	m.queue = m.queue[1:]
	i := slices.IndexFunc(m.nodes, func(n *meshNode) bool { return n.id == l.To })
	if i < 0 {
		return
	}
	to := m.nodes[i]
	if len(l.Data) > 1 && syncer.Kind(l.Data[1]) == syncer.KindGetHeaders {
		require.False(m.t, to.firstRelease, "the first release takes that for an offence")
		to.bare[mazzaroth.HashOf(l.Data)] = true
	}
	if !to.firstRelease || !isGreeting(l.Data) {
		to.take(to.Receive(l.from.id, l.Data))
	}
}

func isGreeting(data []byte) bool {
	return len(data) > 2 && bytes.HasPrefix(data[2:], syncer.GreetingTag[:])
}

// step delivers only what was sent before, so each message takes a tick.
func (m *mesh) step(ticks int) {
	for range ticks {
		for range len(m.queue) {
			m.deliverOne()
		}
		for _, node := range m.nodes {
			node.take(node.Tick())
		}
	}
}

// lie has the node tell the named lie from now on.
func (n *meshNode) lie(name string) {
	l := &liar{t: n.mesh.t, rng: rand.New(rand.NewPCG(1, 1)), limit: syncer.MaxInventory}
	l.lie = lies[slices.IndexFunc(lies, func(l lie) bool { return l.name == name })]
	n.twist = func(data []byte) []byte { return l.twist(n.engine, data) }
}

func (m *mesh) flush() {
	for count := 0; len(m.queue) > 0; count++ {
		if count > 100_000 {
			m.t.Fatal("the messages never end")
		}
		m.deliverOne()
	}
}

func (m *mesh) tick(n int) {
	for range n {
		for _, node := range m.nodes {
			node.take(node.Tick())
		}
		m.flush()
	}
}

// syncTimeout is the default SyncConfig.TimeoutTicks.
const syncTimeout = 20

// requireQuiet checks that, in the end, a node asks for nothing more.
func (n *meshNode) requireQuiet() {
	n.mesh.tick(30 * syncTimeout)
	before := n.requests()
	n.mesh.tick(30 * syncTimeout)
	require.Equal(n.mesh.t, before, n.requests(), "it goes on asking")
	require.Zero(n.mesh.t, core(n.Syncer).Claims())
}

func (n *meshNode) requests() int {
	return n.sent[syncer.KindGetInventory] + n.sent[syncer.KindGetBlocks] + n.sent[syncer.KindGetHeaders]
}

func (n *meshNode) best() mazzaroth.Hash { return n.engine.Best().Hash() }

func (n *meshNode) mustProgress() mazzaroth.SyncProgress {
	progress, err := n.Progress()
	require.NoError(n.mesh.t, err)
	return progress
}

// mine submits a block and announces it.
func (n *meshNode) mine(block *mazzaroth.Block) {
	n.take(n.AnnounceBlocks(testkit.Import(n.mesh.t, n.engine, block).Added...))
	n.mesh.flush()
}

func (m *mesh) requireNoOffence() {
	for _, n := range m.nodes {
		require.Empty(m.t, n.offences)
	}
}

// requireOffence checks that the node has blamed and removed just the given peer.
func (n *meshNode) requireOffence(peer mazzaroth.PeerID, rules ...error) {
	require.Len(n.mesh.t, n.offences, 1)
	require.Equal(n.mesh.t, peer, n.offences[0].Peer)
	for _, rule := range rules {
		require.ErrorIs(n.mesh.t, n.offences[0].Err, rule)
	}
	require.NotErrorIs(n.mesh.t, n.offences[0].Err, mazzaroth.ErrFault)
	require.False(n.mesh.t, core(n.Syncer).HasPeer(string(peer)))
}

// hear gives a node a message in another's name, and returns what it sends back, undelivered.
func (n *meshNode) hear(from *meshNode, data []byte) (replies [][]byte) {
	n.take(n.Receive(from.id, data))
	for _, l := range n.mesh.queue {
		replies = append(replies, l.Data)
	}
	n.mesh.queue = nil
	return replies
}

// offer has a peer announce a block and serve it, whatever it is.
func (n *meshNode) offer(from *meshNode, block *mazzaroth.Block) {
	asked := n.hear(from, (&syncer.Message{Kind: syncer.KindAnnounce, Hashes: []syncer.Hash{block.Hash()}}).Encode())
	require.Len(n.mesh.t, asked, 1)
	n.take(n.Receive(from.id, pageOf(asked[0], block)))
}

// chainKit returns a kit with a line of n blocks, named a1 and on.
func chainKit(p mazzaroth.Params, n int) *mazzaroth.Kit {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p})
	k.Chain("a", "genesis", n)
	return k
}

// prunedEngine imports one block at a time, since pruning trails the commits.
func prunedEngine(t testing.TB, k *mazzaroth.Kit, blocks []*mazzaroth.Block) *mazzaroth.Engine {
	config := k.Config()
	config.Prune = true
	e := testkit.New(t, config)
	for _, b := range blocks {
		testkit.Import(t, e, b)
	}
	require.Positive(t, firstPosition(e))
	return e
}

func engineFromSnapshot(t testing.TB, k *mazzaroth.Kit, donor *mazzaroth.Engine, name string) *mazzaroth.Engine {
	var snapshot bytes.Buffer
	require.NoError(t, donor.WriteSnapshot(&snapshot, k.Hash(name)))
	e, err := mazzaroth.NewFromSnapshot(k.Config(), &snapshot, k.Hash(name))
	require.NoError(t, err)
	return e
}
