package syncer_test

import (
	"bytes"
	"encoding/binary"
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

	sent     map[syncer.Kind]int
	served   int // blocks
	updates  []mazzaroth.Update
	offences []mazzaroth.Offence
}

func (m *mesh) add(id mazzaroth.PeerID, e *mazzaroth.Engine, config mazzaroth.SyncConfig) *meshNode {
	s, err := mazzaroth.NewSyncer(e, config)
	require.NoError(m.t, err)
	n := &meshNode{Syncer: s, engine: e, mesh: m, id: id, sent: make(map[syncer.Kind]int)}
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
		m := mustDecode(n.mesh.t, message.Data, n.engine.Params().MaxBlockBytes)
		if n.sent[m.Kind]++; m.Kind == syncer.KindBlocks {
			n.served += len(m.Items)
		}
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
	if i := slices.IndexFunc(m.nodes, func(n *meshNode) bool { return n.id == l.To }); i >= 0 {
		m.nodes[i].take(m.nodes[i].Receive(l.from.id, l.Data))
	}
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
	return n.sent[syncer.KindGetInventory] + n.sent[syncer.KindGetBlocks]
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
