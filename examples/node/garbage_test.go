package main

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

const gossipProtocol = "/meshsub/1.1.0"

func frame(data []byte) []byte {
	return append(binary.AppendUvarint(nil, uint64(len(data))), data...)
}

func gossipFrame(t *testing.T, topic string, data []byte) []byte {
	rpc, err := proto.Marshal(&pb.RPC{Publish: []*pb.Message{{Topic: &topic, Data: data}}})
	require.NoError(t, err)
	return frame(rpc)
}

// A mock is a peer that says only what a test tells it to.
type mock struct {
	host.Host
	target peer.AddrInfo
}

// idleMock has not called the node yet.
func idleMock(t *testing.T, to *process) mock {
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.Transport(tcp.NewTCPTransport), libp2p.Security(noise.ID, noise.New), libp2p.DisableRelay(), libp2p.DisableMetrics())
	require.NoError(t, err)
	t.Cleanup(func() { _ = h.Close() })
	h.SetStreamHandler(protocol.ID(p2p.Channel(to.status().Network, "sync")), func(network.Stream) {}) // It never reads.
	target, err := p2p.ParseAddress(to.address())
	require.NoError(t, err)
	return mock{h, target}
}

func (m mock) dial(t *testing.T) error {
	return m.Connect(network.WithForceDirectDial(t.Context(), "no backoff"), m.target)
}

func (m mock) join(t *testing.T, to *process) mock {
	require.NoError(t, m.dial(t))
	to.logs("joined peer=" + m.ID().String())
	return m
}

func newMock(t *testing.T, to *process) mock { return idleMock(t, to).join(t, to) }

func (m mock) say(t *testing.T, protocolID string, data []byte) network.Stream {
	stream, err := m.NewStream(t.Context(), m.target.ID, protocol.ID(protocolID))
	require.NoError(t, err)
	_, _ = stream.Write(data) // The node may hang up halfway.
	return stream
}

func (m mock) connected() bool { return m.Network().Connectedness(m.target.ID) == network.Connected }

func TestGarbagePeersAreDropped(t *testing.T) {
	long(t)
	params := testNetwork(2, 4)
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: params})
	encoded := func(spec mazzaroth.BlockSpec) []byte {
		block := kit.Build(spec)
		require.NoError(t, kit.Err())
		data, err := block.MarshalBinary()
		require.NoError(t, err)
		return data
	}
	genesis := []string{"genesis"}
	id := kit.Network()
	blocks, txs, syncs := p2p.Channel(id, "blocks"), p2p.Channel(id, "transactions"), p2p.Channel(id, "sync")
	batchOf := func(tx []byte) []byte { return gossipFrame(t, txs, p2p.AppendTx(nil, tx)) }
	junk := bytes.Repeat([]byte{0xff}, 100)
	forged := payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 1})
	forged[len(forged)-1] ^= 1

	networkFlag := networkArg(t, params)
	victim := newProcess(t, networkFlag, "-mine=-1", "-pace=100ms").start()
	honest := newProcess(t, networkFlag, "-peer", victim.address()).start()

	for _, c := range []struct {
		name, protocol string
		data           []byte
	}{
		{"sync garbage", syncs, frame(junk)},
		{"sync empty", syncs, frame(nil)},
		{"sync bad length", syncs, junk},
		{"sync oversized", syncs, binary.AppendUvarint(nil, 1<<30)},
		{"snapshot garbage", p2p.Channel(id, "snapshot"), frame(junk[:5])},
		{"peers garbage", p2p.Channel(id, "peers"), frame(junk)},
		{"gossip garbage", gossipProtocol, frame(junk)},
		{"gossip bad length", gossipProtocol, junk},
		{"gossip oversized", gossipProtocol, binary.AppendUvarint(nil, 1<<30)},
		{"block garbage", gossipProtocol, gossipFrame(t, blocks, junk)},
		{"block oversized", gossipProtocol, gossipFrame(t, blocks, make([]byte, 256<<10+1))},
		{"block without work", gossipProtocol, gossipFrame(t, blocks, encoded(mazzaroth.BlockSpec{Name: "lazy", Parents: genesis, Break: mazzaroth.ErrWork}))},
		{"batch garbage", gossipProtocol, gossipFrame(t, txs, junk[1:])},
		{"batch oversized", gossipProtocol, batchOf(make([]byte, 256<<10))},
		{"transaction garbage", gossipProtocol, batchOf(junk)},
		{"transaction forged", gossipProtocol, batchOf(forged)},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMock(t, victim)
			m.say(t, c.protocol, c.data)
			until(t, "the mock is dropped", func() bool { return !m.connected() })
			require.Contains(t, victim.output(), "dropped a peer peer="+m.ID().String())
			_ = m.dial(t) // The dialler may finish its half of the handshake.
			until(t, "the mock is kept out", func() bool { return !m.connected() })
		})
	}

	t.Run("no offence", func(t *testing.T) {
		parent := encoded(mazzaroth.BlockSpec{Name: "parent", Parents: genesis})
		orphan := encoded(mazzaroth.BlockSpec{Name: "orphan", Parents: []string{"parent"}})
		pay := func(from int, amount uint64) []byte {
			return payment(t, params, testKey(from), mazzaroth.Payment{To: testKey(9).Address(), Amount: amount})
		}
		good := pay(0, 1)
		m := newMock(t, victim)
		require.NoError(t, m.say(t, syncs, frame(junk)[:50]).Close(), "cut off in mid-message")
		stream := m.say(t, gossipProtocol, bytes.Join([][]byte{
			gossipFrame(t, blocks, orphan), batchOf(pay(1, testBalance+1)), batchOf(good),
			gossipFrame(t, txs, p2p.AppendTx(p2p.AppendTx(nil, good), good)), gossipFrame(t, blocks, parent), frame(junk)[:50],
		}, nil))
		require.NoError(t, stream.Close())
		until(t, "the other node has what was good", func() bool {
			_, err := api.Get[api.Block](t.Context(), honest.client(), "/blocks/"+kit.Hash("orphan").String())
			return err == nil && ask[mazzaroth.Fate](honest, "/transactions/"+mazzaroth.HashOf(good).String()).Confirmed
		})
		require.True(t, m.connected())
	})

	must(t, "send", keyArg(t, testKey(1)), "-http", honest.http, testKey(9).Address().String(), "1")
	require.NotContains(t, honest.output(), "dropped a peer")
}

func TestPeerOfAnotherNetworkIsNamed(t *testing.T) {
	long(t)
	ours := newProcess(t, "-mine=3").start()
	theirs := newProcess(t, networkArg(t, testNetwork(0, 4)), "-peer", ours.address()).start()
	until(t, "the node says so", func() bool { return strings.Contains(theirs.output(), "not a node of this network") })
	require.EqualValues(t, 1, theirs.status().Size)
	require.Contains(t, theirs.peer(ours.id).Error, "not a node of this network")
}
