package p2p

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	gossipQueue    = 256      // messages to one peer, and messages that wait to be checked
	gossipOverhead = 64 << 10 // what gossipsub may add to a message
	gossipWorkers  = 8
	batchDelay     = 50 * time.Millisecond
)

// GossipConfig sets up [Gossip]. Its functions take in what a peer sent, and say whether
// to pass it on. An error is the sender's fault.
type GossipConfig struct {
	OnBlock func(data []byte) (pass bool, err error)
	OnTxs   func(txs [][]byte) (pass bool, err error)
	// LargestBlock bounds the messages that are taken, and SmallestBlock the batches
	// that are sent. They are the extremes of MaxBlockBytes over the network's upgrades.
	SmallestBlock, LargestBlock int
}

// Gossip spreads blocks and transactions by gossipsub.
type Gossip struct {
	ctx         context.Context
	host        *Host
	config      GossipConfig
	blocks, txs *pubsub.Topic

	mu    sync.Mutex
	batch []byte
	count int
	due   *time.Timer
}

// JoinGossip takes part in gossip until ctx ends.
func (h *Host) JoinGossip(ctx context.Context, config GossipConfig) (*Gossip, error) {
	g := &Gossip{ctx: ctx, host: h, config: config}
	blocks, txs := Channel(h.config.Network, "blocks"), Channel(h.config.Network, "transactions")
	streams := newGossipHost(ctx, h, config.LargestBlock+gossipOverhead, blocks, txs)
	router, err := pubsub.NewGossipSub(ctx, streams,
		// Messages prove themselves, so they have no author, and their hash names them.
		pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(m *pb.Message) string { return messageID(m.GetTopic() == txs, m.Data) }),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(blocks, txs)),
		pubsub.WithAppSpecificRpcInspector(streams.inspect),
		pubsub.WithMaxMessageSize(streams.limit),
		pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithValidateQueueSize(gossipQueue),
		pubsub.WithValidateWorkers(gossipWorkers),
		pubsub.WithFloodPublish(true),
		h.scoring(blocks, txs),
		pubsub.WithPeerScoreInspect(func(scores map[peer.ID]float64) { h.scores.Store(&scores) }, time.Second),
	)
	if err != nil {
		return nil, err
	}
	// A message counts as seen before it is checked, and one that then finds all the
	// checkers busy is lost. Blocks are checked inline, so they wait their turn unseen.
	if g.blocks, err = g.join(router, blocks, config.OnBlock, pubsub.WithValidatorInline(true)); err != nil {
		return nil, err
	}
	if g.txs, err = g.join(router, txs, g.receiveBatch, pubsub.WithValidatorConcurrency(gossipQueue)); err != nil {
		return nil, err
	}
	go streams.revive(router)
	return g, nil
}

// messageID gives the same bytes another name on each topic, or a block sent as a batch
// would count as seen. On the topic that their form suits, the name is their plain
// hash, as it is to nodes of the first release: peers offer and ask for messages by name.
func messageID(asBatch bool, data []byte) string {
	hash := mazzaroth.HashOf(data)
	if _, err := splitBatch(data); (err == nil) != asBatch {
		return string(hash[:]) + "!"
	}
	return string(hash[:])
}

func (g *Gossip) join(router *pubsub.PubSub, name string, take func([]byte) (bool, error), how pubsub.ValidatorOpt) (*pubsub.Topic, error) {
	// The sender may be banned by now. Its message is still judged, since it counts as seen.
	err := router.RegisterTopicValidator(name, func(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		if from == g.host.libp2p.ID() {
			return pubsub.ValidationAccept
		}
		switch pass, err := take(m.Data); {
		case err != nil:
			if g.host.blame(from, err); g.host.isBanned(from) {
				return pubsub.ValidationReject
			}
		case pass:
			return pubsub.ValidationAccept
		}
		return pubsub.ValidationIgnore
	}, how)
	if err != nil {
		return nil, err
	}
	topic, err := router.Join(name)
	if err == nil {
		_, err = topic.Relay() // The validator has done all that a subscriber would.
	}
	return topic, err
}

func (g *Gossip) receiveBatch(batch []byte) (pass bool, err error) {
	if len(batch) > g.config.LargestBlock {
		return false, fmt.Errorf("%w: a batch of transactions is larger than a block", mazzaroth.ErrTooLarge)
	}
	txs, err := splitBatch(batch)
	if err != nil {
		return false, err
	}
	return g.config.OnTxs(txs)
}

// PublishBlock sends out a block that the engine has taken.
func (g *Gossip) PublishBlock(block *mazzaroth.Block) {
	if data, err := block.MarshalBinary(); err == nil {
		_ = g.blocks.Publish(g.ctx, data) // It fails only once ctx has ended.
	}
}

// PublishTx sends out a transaction soon, in a batch with others.
func (g *Gossip) PublishTx(tx []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.count == maxBatchTxs || len(g.batch)+lengthBytes+len(tx) > g.config.SmallestBlock {
		g.flush()
	}
	if g.batch, g.count = AppendTx(g.batch, tx), g.count+1; g.count == 1 {
		g.due = time.AfterFunc(batchDelay, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			g.flush()
		})
	}
}

// flush needs g.mu.
func (g *Gossip) flush() {
	if g.count > 0 {
		g.due.Stop()
		_ = g.txs.Publish(g.ctx, g.batch)
		g.batch, g.count = nil, 0
	}
}

var errBanned = errors.New("the peer is banned")
