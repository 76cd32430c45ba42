package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	gossipQueue    = 256      // messages to one peer, and messages that wait to be checked
	gossipOverhead = 64 << 10 // what gossipsub may add to a message
	outboxTxs      = 8192
	batchDelay     = 25 * time.Millisecond
)

// channel names a topic or a protocol. Nodes of different networks share none.
func channel(network mazzaroth.Hash, name string) string {
	return fmt.Sprintf("/mazzaroth/%v/%s/1", network, name)
}

// A validator takes in a message, and says whether to pass it on. An error is the
// sender's fault.
type validator func(data []byte) (pass bool, err error)

func (n *node) joinGossip(ctx context.Context) error {
	blocks, txs := channel(n.engine.Network(), "blocks"), channel(n.engine.Network(), "transactions")
	gossip, err := pubsub.NewGossipSub(ctx, watchfulHost{n.peers.Host, ctx, n.peers.drop},
		// Messages prove themselves, so they have no author, and their hash names them.
		pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(m *pb.Message) string {
			hash := mazzaroth.HashOf(m.Data)
			return string(hash[:])
		}),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(blocks, txs)),
		pubsub.WithMaxMessageSize(int(n.params.MaxBlockBytes)+gossipOverhead),
		pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithValidateQueueSize(gossipQueue),
		pubsub.WithFloodPublish(true),
	)
	if err != nil {
		return err
	}
	if n.blockTopic, err = n.join(gossip, blocks, n.receiveBlock); err != nil {
		return err
	}
	n.txTopic, err = n.join(gossip, txs, n.receiveTxs)
	return err
}

func (n *node) join(gossip *pubsub.PubSub, name string, validate validator) (*pubsub.Topic, error) {
	err := gossip.RegisterTopicValidator(name, func(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		if from == n.peers.ID() {
			return pubsub.ValidationAccept
		}
		if n.peers.isBanned(from) {
			return pubsub.ValidationIgnore
		}
		switch pass, err := validate(m.Data); {
		case err != nil:
			n.peers.drop(from, err)
			return pubsub.ValidationReject
		case pass:
			return pubsub.ValidationAccept
		}
		return pubsub.ValidationIgnore
	}, pubsub.WithValidatorConcurrency(gossipQueue))
	if err != nil {
		return nil, err
	}
	topic, err := gossip.Join(name)
	if err == nil {
		_, err = topic.Relay() // The validator has done all that a subscriber would.
	}
	return topic, err
}

// receiveBlock passes on only what the engine added. An orphan may yet prove invalid;
// the syncer fetches its parents.
func (n *node) receiveBlock(data []byte) (pass bool, err error) {
	block, err := n.engine.DecodeBlock(data)
	if err != nil {
		return false, err
	}
	if err = n.addBlock(block); errors.Is(err, mazzaroth.ErrInvalid) {
		return false, err
	}
	return err == nil, nil
}

// receiveTxs passes on a batch that has something new for the mempool.
func (n *node) receiveTxs(batch []byte) (pass bool, err error) {
	if uint64(len(batch)) > n.params.MaxBlockBytes {
		return false, fmt.Errorf("%w: a batch of transactions is larger than a block", mazzaroth.ErrTooLarge)
	}
	txs, err := splitBatch(batch)
	if err != nil {
		return false, err
	}
	for _, err := range n.engine.ImportTxs(txs) {
		switch {
		case isFatal(err):
			n.stop(err)
			return false, nil
		case errors.Is(err, mazzaroth.ErrTransaction), errors.Is(err, mazzaroth.ErrTooLarge):
			return false, err
		case err == nil:
			pass = true
		}
	}
	return pass, nil
}

// publishTxs gossips the outbox until ctx ends.
func (n *node) publishTxs(ctx context.Context) {
	var batch []byte
	var count int
	flush := func() {
		_ = n.txTopic.Publish(ctx, batch) // It fails only once ctx has ended.
		batch, count = nil, 0
	}
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
			flush()
		case tx := <-n.outbox:
			if count == maxBatchTxs || uint64(len(batch)+lengthBytes+len(tx)) > n.params.MaxBlockBytes {
				flush()
			}
			if batch, count = appendTx(batch, tx), count+1; count == 1 {
				due = time.After(batchDelay)
			}
		}
	}
}

// A watchfulHost drops the peers whose frames are oversized or malformed. No validator
// sees those, and gossipsub only stops reading the stream, and tells nobody.
type watchfulHost struct {
	host.Host
	ctx  context.Context
	drop func(peer.ID, error)
}

func (h watchfulHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		watched := &watchedStream{Stream: s}
		if handle(watched); !watched.ended && h.ctx.Err() == nil {
			h.drop(s.Conn().RemotePeer(), errors.New("an oversized or malformed gossip frame"))
		}
	})
}

// A watchedStream knows whether it has ended, as an honest peer's may at any byte.
type watchedStream struct {
	network.Stream
	ended bool
}

func (s *watchedStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.ended = s.ended || err != nil
	return n, err
}
