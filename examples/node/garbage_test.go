package main

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"

	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/mazzaroth-go/mazzaroth"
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
	*peers
	target peer.AddrInfo
}

func newMock(t *testing.T, to *process, syncProtocol string) mock {
	host, err := newPeers(mazzaroth.NewKey())
	require.NoError(t, err)
	t.Cleanup(func() { _ = host.Close() })
	host.SetStreamHandler(protocol.ID(syncProtocol), func(network.Stream) {}) // It never reads.
	target, err := peer.AddrInfoFromString(to.address())
	require.NoError(t, err)
	require.NoError(t, host.dial(t.Context(), *target))
	until(t, "the node has the mock", func() bool { return strings.Contains(to.output(), "joined peer="+host.ID().String()) })
	return mock{host, *target}
}

func (m mock) say(t *testing.T, protocolID string, data []byte) network.Stream {
	stream, err := m.NewStream(t.Context(), m.target.ID, protocol.ID(protocolID))
	require.NoError(t, err)
	_, _ = stream.Write(data) // The node may hang up halfway.
	return stream
}

func (m mock) connected() bool { return m.Network().Connectedness(m.target.ID) == network.Connected }

func TestGarbagePeersAreDropped(t *testing.T) {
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
	blocks, txs, syncs := channel(id, "blocks"), channel(id, "transactions"), channel(id, "sync")
	batchOf := func(tx []byte) []byte { return gossipFrame(t, txs, appendTx(nil, tx)) }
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
			m := newMock(t, victim, syncs)
			m.say(t, c.protocol, c.data)
			until(t, "the mock is dropped", func() bool { return !m.connected() })
			require.Contains(t, victim.output(), "dropped a peer peer="+m.ID().String())
			_ = m.dial(t.Context(), m.target) // The dialler may finish its half of the handshake.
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
		m := newMock(t, victim, syncs)
		require.NoError(t, m.say(t, syncs, frame(junk)[:50]).Close(), "cut off in mid-message")
		stream := m.say(t, gossipProtocol, bytes.Join([][]byte{
			gossipFrame(t, blocks, orphan), batchOf(pay(1, testBalance+1)), batchOf(good),
			gossipFrame(t, txs, appendTx(appendTx(nil, good), good)), gossipFrame(t, blocks, parent), frame(junk)[:50],
		}, nil))
		require.NoError(t, stream.Close())
		until(t, "the other node has what was good", func() bool {
			_, err := get[blockReply](t.Context(), honest.client(), "/blocks/"+kit.Hash("orphan").String())
			return err == nil && ask[mazzaroth.Fate](honest, "/transactions/"+mazzaroth.HashOf(good).String()).Confirmed
		})
		require.True(t, m.connected())
	})

	must(t, "send", keyArg(t, testKey(1)), "-http", honest.http, testKey(9).Address().String(), "1")
	require.NotContains(t, honest.output(), "dropped a peer")
}

func TestPeerOfAnotherNetworkIsNamed(t *testing.T) {
	ours := newProcess(t, "-mine=3").start()
	theirs := newProcess(t, networkArg(t, testNetwork(0, 4)), "-peer", ours.address()).start()
	until(t, "the node says so", func() bool { return strings.Contains(theirs.output(), "not a node of this network") })
	require.EqualValues(t, 1, theirs.status().Size)
}

func FuzzSplitBatch(f *testing.F) {
	f.Add(appendTx(appendTx(nil, []byte("one")), []byte("two")))
	f.Add([]byte{})
	f.Add(make([]byte, lengthBytes*(maxBatchTxs+1)))
	f.Add(bytes.Repeat([]byte{0xff}, 20))
	f.Fuzz(func(t *testing.T, batch []byte) {
		txs, err := splitBatch(batch)
		if err != nil {
			return
		}
		require.NotEmpty(t, txs)
		require.LessOrEqual(t, len(txs), maxBatchTxs)
		var again []byte
		for _, tx := range txs {
			again = appendTx(again, tx)
		}
		require.Equal(t, batch, again)
	})
}
