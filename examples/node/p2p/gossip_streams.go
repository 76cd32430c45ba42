package p2p

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"
)

const reviveInterval = 2 * time.Second

// A gossipHost is the host as gossipsub sees it. It makes up for four habits of
// gossipsub's: it waits without end for the rest of a frame; it tells nobody of a
// malformed one; when its stream to a peer breaks, it forgets the peer's topics; and
// after four such breaks it gives the peer up, though it is still connected.
type gossipHost struct {
	host.Host
	ctx    context.Context
	owner  *Host
	limit  int
	topics []string

	mu      sync.Mutex
	inbound map[peer.ID]*gossipStream
}

// A gossipStream gives gossipsub the whole frames of a peer's stream.
type gossipStream struct {
	network.Stream
	in     *io.PipeReader
	feed   *io.PipeWriter
	ended  bool            // gossipsub has read to the end
	topics map[string]bool // that the peer has joined; it needs gossipHost.mu
}

func (s *gossipStream) Read(p []byte) (int, error) {
	n, err := s.in.Read(p)
	s.ended = s.ended || err != nil
	return n, err
}

func newGossipHost(ctx context.Context, h *Host, limit int, topics ...string) *gossipHost {
	return &gossipHost{Host: h.libp2p, ctx: ctx, owner: h, limit: limit, topics: topics, inbound: map[peer.ID]*gossipStream{}}
}

func (g *gossipHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	g.Host.SetStreamHandler(id, func(stream network.Stream) {
		from, s := stream.Conn().RemotePeer(), &gossipStream{Stream: stream, topics: map[string]bool{}}
		s.in, s.feed = io.Pipe()
		g.swap(from, nil, s)
		defer g.swap(from, s, nil)
		defer s.in.Close()
		go func() {
			defer s.feed.Close()
			g.owner.relay(stream, g.limit, func(frame []byte) bool {
				_, err := s.feed.Write(frame)
				return err == nil
			})
			_ = stream.Reset()
		}()
		if handle(s); !s.ended && g.ctx.Err() == nil {
			g.owner.Drop(from, errors.New("a malformed gossip frame"))
		}
	})
}

// swap sets a peer's stream, or with a nil next removes it if it is still old.
func (g *gossipHost) swap(id peer.ID, old, next *gossipStream) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if next != nil {
		g.inbound[id] = next
	} else if g.inbound[id] == old {
		delete(g.inbound, id)
	}
}

// inspect sees each frame before anything in it counts as seen.
func (g *gossipHost) inspect(from peer.ID, rpc *pubsub.RPC) error {
	if g.owner.isBanned(from) {
		return errBanned
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, change := range rpc.Subscriptions {
		if s := g.inbound[from]; s != nil && slices.Contains(g.topics, change.GetTopicid()) {
			s.topics[change.GetTopicid()] = change.GetSubscribe()
		}
	}
	return nil
}

// NewStream also reminds gossipsub of the peer's topics.
func (g *gossipHost) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	var reminder pb.RPC
	g.mu.Lock()
	s := g.inbound[id]
	for _, topic := range g.topics {
		if s != nil && s.topics[topic] {
			reminder.Subscriptions = append(reminder.Subscriptions, &pb.RPC_SubOpts{Topicid: &topic, Subscribe: proto.Bool(true)})
		}
	}
	g.mu.Unlock()
	if data, _ := proto.Marshal(&reminder); len(data) > 0 {
		_, _ = s.feed.Write(append(binary.AppendUvarint(nil, uint64(len(data))), data...)) // Writes to a pipe do not mix.
	}
	return g.owner.newStream(ctx, id, protocols...)
}

// revive tells gossipsub again of each connected peer that it has given up.
func (g *gossipHost) revive(router *pubsub.PubSub) {
	emitter, err := g.EventBus().Emitter(new(event.EvtPeerProtocolsUpdated))
	if err != nil {
		return // The type is a valid one.
	}
	defer emitter.Close()
	for sleep(g.ctx, reviveInterval) {
		known := router.ListPeers("")
		for _, id := range g.owner.Connected() {
			if !slices.Contains(known, id) {
				_ = emitter.Emit(event.EvtPeerProtocolsUpdated{Peer: id, Added: pubsub.GossipSubDefaultProtocols})
			}
		}
	}
}
