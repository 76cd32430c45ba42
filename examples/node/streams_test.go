package main

import (
	"encoding/binary"
	"sync/atomic"
	"testing"
	"time"

	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-msgio"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

// The mocks do not sync, so only gossip can bring the node what they have.
func TestMessageOnTheWrongTopicHidesNothing(t *testing.T) {
	t.Parallel()
	params := testNetwork(1, 4)
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: params})
	block, err := kit.Add("A", "genesis").MarshalBinary()
	require.NoError(t, err)
	batch := p2p.AppendTx(nil, payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 1}))
	blocks, txs := p2p.Channel(kit.Network(), "blocks"), p2p.Channel(kit.Network(), "transactions")

	p := newProcess(t, networkArg(t, params)).start()
	for topic, data := range map[string][]byte{txs: block, blocks: batch} {
		liar := newMock(t, p)
		liar.say(t, gossipProtocol, gossipFrame(t, topic, data))
		p.logs("dropped a peer peer=" + liar.ID().String())
	}
	newMock(t, p).say(t, gossipProtocol, append(gossipFrame(t, blocks, block), gossipFrame(t, txs, batch)...))
	until(t, "the node has both", func() bool { s := p.status(); return s.Size == 2 && s.Mempool == 1 })
}

func TestUnfinishedFramesAreCutOff(t *testing.T) {
	long(t)
	p := newProcess(t).start()
	id := p.status().Network
	for name, length := range map[string]uint64{
		p2p.Channel(id, "sync"): 1000, p2p.Channel(id, "snapshot"): 36, gossipProtocol: 1000,
	} {
		m := newMock(t, p)
		var open, opened atomic.Int64
		for range 60 {
			stream, err := m.NewStream(t.Context(), m.target.ID, protocol.ID(name))
			if err != nil {
				continue
			}
			_, _ = stream.Write(append(binary.AppendUvarint(nil, length), 1, 2, 3))
			open.Add(1)
			opened.Add(1)
			go func() {
				_, _ = stream.Read(make([]byte, 1))
				open.Add(-1)
			}()
		}
		require.Positive(t, opened.Load())
		until(t, "few streams are left", func() bool { return open.Load() <= 16 })
		require.Positive(t, open.Load(), "the limit on streams, and not their deadline, must have ended the others")
		defer until(t, "no stream is left", func() bool { return open.Load() == 0 })
	}
	require.NotContains(t, p.output(), "dropped a peer")
}

func TestGossipOutlastsBrokenStreams(t *testing.T) {
	long(t)
	p := newProcess(t, networkArg(t, testNetwork(0, 4))).start()
	topic := p2p.Channel(p.status().Network, "blocks")
	streams := make(chan network.Stream, 100)
	m := idleMock(t, p)
	m.SetStreamHandler(gossipProtocol, func(s network.Stream) { streams <- s })
	hello, err := proto.Marshal(&pb.RPC{Subscriptions: []*pb.RPC_SubOpts{{Topicid: &topic, Subscribe: proto.Bool(true)}}})
	require.NoError(t, err)
	m.join(t, p).say(t, gossipProtocol, frame(hello))

	var stream network.Stream
	for breaks := range 7 {
		if stream != nil {
			require.NoError(t, stream.Reset())
		}
		select {
		case stream = <-streams:
		case <-time.After(patience):
			require.FailNow(t, "the node gave up", "after %d breaks", breaks)
		}
	}
	var heard atomic.Bool
	go func() {
		for reader := msgio.NewVarintReader(stream); ; {
			data, err := reader.ReadMsg()
			if err != nil {
				return
			}
			var rpc pb.RPC
			if proto.Unmarshal(data, &rpc) == nil && len(rpc.Publish) > 0 && rpc.Publish[0].GetTopic() == topic {
				heard.Store(true)
			}
		}
	}()
	until(t, "a block comes by gossip", func() bool { p.mineOne(); return heard.Load() })
}
