package mazzaroth

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// A mesh joins syncers by a network that keeps order and takes no time.
type mesh struct {
	t     testing.TB
	nodes []*meshNode
	queue []meshLetter
}

type meshLetter struct {
	from *meshNode
	SyncMessage
}

type meshNode struct {
	*Syncer
	mesh *mesh
	id   PeerID
	// twist, if set, changes or drops each message that the node sends.
	twist func(data []byte) []byte

	sent     map[messageKind]int
	served   int // blocks
	updates  []Update
	offences []Offence
}

func (m *mesh) add(id PeerID, e *Engine, config SyncConfig) *meshNode {
	s, err := NewSyncer(e, config)
	require.NoError(m.t, err)
	n := &meshNode{Syncer: s, mesh: m, id: id, sent: make(map[messageKind]int)}
	m.nodes = append(m.nodes, n)
	return n
}

// node adds a node that has the given blocks of a kit.
func (m *mesh) node(id PeerID, k *Kit, blocks ...*Block) *meshNode {
	e := mustNew(m.t, k.Config())
	mustImport(m.t, e, blocks...)
	return m.add(id, e, SyncConfig{})
}

func (n *meshNode) take(out SyncOutput, err error) {
	require.NoError(n.mesh.t, err)
	n.updates, n.offences = append(n.updates, out.Updates...), append(n.offences, out.Offences...)
	for _, message := range out.Messages {
		m := mustDecode(n.mesh.t, message.Data, n.engine.config.Params.MaxBlockBytes)
		if n.sent[m.kind]++; m.kind == blocksMessage {
			n.served += len(m.items)
		}
		if n.twist != nil {
			message.Data = n.twist(message.Data)
		}
		if message.Data != nil {
			n.mesh.queue = append(n.mesh.queue, meshLetter{n, message})
		}
	}
}

func mustDecode(t require.TestingT, data []byte, maxBlockBytes uint64) *syncMessage {
	m, err := decodeMessage(data, maxBlockBytes)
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
	require.Empty(n.mesh.t, n.claims)
}

func (n *meshNode) requests() int { return n.sent[getInventoryMessage] + n.sent[getBlocksMessage] }

func (n *meshNode) best() Hash { return n.engine.Best().Hash() }

func (n *meshNode) mustProgress() SyncProgress {
	progress, err := n.Progress()
	require.NoError(n.mesh.t, err)
	return progress
}

// mine submits a block and announces it.
func (n *meshNode) mine(block *Block) {
	n.take(n.AnnounceBlocks(mustImport(n.mesh.t, n.engine, block).Added...))
	n.mesh.flush()
}

func (m *mesh) requireNoOffence() {
	for _, n := range m.nodes {
		require.Empty(m.t, n.offences)
	}
}

// requireOffence checks that the node has blamed and removed just the given peer.
func (n *meshNode) requireOffence(peer PeerID, rules ...error) {
	require.Len(n.mesh.t, n.offences, 1)
	require.Equal(n.mesh.t, peer, n.offences[0].Peer)
	for _, rule := range rules {
		require.ErrorIs(n.mesh.t, n.offences[0].Err, rule)
	}
	require.NotErrorIs(n.mesh.t, n.offences[0].Err, ErrFault)
	require.NotContains(n.mesh.t, n.byID, peer)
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
func (n *meshNode) offer(from *meshNode, block *Block) {
	asked := n.hear(from, (&syncMessage{kind: announceMessage, hashes: []Hash{block.Hash()}}).encode())
	require.Len(n.mesh.t, asked, 1)
	n.take(n.Receive(from.id, pageOf(asked[0], block)))
}

// chainKit returns a kit with a line of n blocks, named a1 and on.
func chainKit(p Params, n int) *Kit {
	k := NewKit(Config{Params: p})
	k.Chain("a", "genesis", n)
	return k
}

// prunedEngine imports one block at a time, since pruning trails the commits.
func prunedEngine(t testing.TB, k *Kit, blocks []*Block) *Engine {
	config := k.Config()
	config.Prune = true
	e := mustNew(t, config)
	for _, b := range blocks {
		mustImport(t, e, b)
	}
	require.Positive(t, e.meta.First)
	return e
}

func engineFromSnapshot(t testing.TB, k *Kit, donor *Engine, name string) *Engine {
	var snapshot bytes.Buffer
	require.NoError(t, donor.WriteSnapshot(&snapshot, k.Hash(name)))
	e, err := NewFromSnapshot(k.Config(), &snapshot, k.Hash(name))
	require.NoError(t, err)
	return e
}
