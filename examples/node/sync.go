package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-msgio"
	"github.com/multiformats/go-multistream"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	tickInterval = 200 * time.Millisecond
	syncQueue    = 32 // messages to one peer
	writeTimeout = 30 * time.Second
	// peerGrace is how long a node waits for a given peer to answer, or for the blocks
	// that a peer claims to have, before it takes its own chain for the latest.
	peerGrace = 5 * time.Second
)

// The syncer's messages go over one stream in each direction, each after its length
// as a varint.
func (n *node) syncProtocol() protocol.ID { return protocol.ID(channel(n.engine.Network(), "sync")) }

// runSyncer tells the syncer of peers and of time, until ctx ends.
func (n *node) runSyncer(ctx context.Context, expectPeers bool) error {
	for synced, grace := int64(0), time.Now().Add(peerGrace); sleep(ctx, tickInterval); {
		for _, id := range n.peers.Network().Peers() {
			queue := make(chan []byte, syncQueue)
			if _, linked := n.links.LoadOrStore(id, queue); !linked {
				n.tasks.Go(func() { n.link(ctx, id, queue) })
			}
		}
		n.dispatch(n.syncer.Tick())
		progress, err := n.syncer.Progress()
		if err != nil {
			return err
		}
		// Claims cost nothing, so only blocks can keep the miner waiting.
		if now := n.synced.Load(); now != synced {
			synced, grace = now, time.Now().Add(peerGrace)
		}
		expectPeers = expectPeers && len(progress.Peers) == 0
		progress.CatchingUp = (progress.CatchingUp || expectPeers) && time.Now().Before(grace)
		n.progress.Store(&progress)
	}
	return nil
}

func (n *node) catchingUp() bool { return n.progress.Load().CatchingUp }

// dispatch does what a call to the syncer left to do. It never waits for a peer.
func (n *node) dispatch(out mazzaroth.SyncOutput, err error) {
	if err != nil {
		n.stop(err)
	}
	for _, m := range out.Messages {
		if queue, ok := n.links.Load(peer.ID(m.To)); ok {
			select {
			case queue.(chan []byte) <- m.Data:
			default: // The peer is slow, and the syncer gets over lost messages.
			}
		}
	}
	for _, offence := range out.Offences {
		n.peers.drop(peer.ID(offence.Peer), offence.Err)
	}
	for _, update := range out.Updates {
		n.synced.Add(int64(len(update.Added)))
		n.noteUpdate(update)
	}
}

// link sends a peer its messages until that fails. If the peer is still connected
// then, the next tick links it again.
func (n *node) link(ctx context.Context, id peer.ID, queue <-chan []byte) {
	defer n.links.Delete(id)
	stream, err := n.peers.NewStream(network.WithNoDial(ctx, "only keep dials"), id, n.syncProtocol())
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		slog.Warn("a peer is not a node of this network", "peer", id)
		sleep(ctx, 10*time.Second)
	}
	if err != nil {
		return
	}
	defer stream.Reset()                                          //nolint:errcheck // The stream is done with.
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })() // It ends a write that is stuck.

	slog.Info("peer joined", "peer", id, "address", stream.Conn().RemoteMultiaddr())
	defer slog.Info("peer left", "peer", id)
	n.dispatch(n.syncer.AddPeer(mazzaroth.PeerID(id)))
	defer n.syncer.RemovePeer(mazzaroth.PeerID(id))

	for writer := msgio.NewVarintWriter(stream); err == nil && !stream.Conn().IsClosed(); {
		select {
		case <-ctx.Done():
			return
		case <-time.After(tickInterval):
		case data := <-queue:
			_ = stream.SetWriteDeadline(time.Now().Add(writeTimeout))
			err = writer.WriteMsg(data)
		}
	}
}

// receiveSync hands the syncer the messages of a peer's stream.
func (n *node) receiveSync(stream network.Stream) {
	defer stream.Reset() //nolint:errcheck // The stream is done with.
	from, watched := stream.Conn().RemotePeer(), &watchedStream{Stream: stream}
	reader := msgio.NewVarintReaderSize(watched, n.syncer.MaxMessageBytes())
	for {
		data, err := reader.ReadMsg()
		if err != nil {
			if !watched.ended {
				n.peers.drop(from, fmt.Errorf("a bad sync frame: %w", err))
			}
			return
		}
		n.dispatch(n.syncer.Receive(mazzaroth.PeerID(from), data))
		reader.ReleaseMsg(data)
	}
}
