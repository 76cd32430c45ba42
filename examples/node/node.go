package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/multiformats/go-multiaddr"

	"github.com/mazzaroth-go/mazzaroth"
)

// A node joins an engine to peers, a miner and HTTP.
type node struct {
	params mazzaroth.Params
	engine *mazzaroth.Engine
	syncer *mazzaroth.Syncer
	peers  *peers
	miner  mazzaroth.Address

	tasks sync.WaitGroup
	stop  context.CancelCauseFunc

	blockTopic, txTopic *pubsub.Topic
	outbox              chan []byte // transactions to gossip

	links    sync.Map // from peer.ID to the chan []byte of its sync messages
	progress atomic.Pointer[mazzaroth.SyncProgress]

	exporting                sync.Mutex
	mined, synced, conflicts atomic.Int64 // counts of blocks
}

func minerKeyPath(dataDir string) string { return filepath.Join(dataDir, "miner.key") }

// withStore calls use with the engine's configuration for a data directory and a
// network file. This is the place to plug in a state machine of your own.
func withStore(dataDir, network string, use func(mazzaroth.Config) error) error {
	params, err := readNetwork(network)
	if err != nil {
		return err
	}
	db, err := openStore(dataDir)
	if err != nil {
		return err
	}
	return errors.Join(use(mazzaroth.Config{Params: params, Store: db, MempoolSeed: rand.Uint64()}), db.Close())
}

func runCommand(ctx context.Context, args []string) error {
	o, err := parseOptions(args)
	if err != nil {
		return err
	}
	return withStore(o.data, o.network, func(config mazzaroth.Config) error {
		config.Prune = o.prune
		engine, err := mazzaroth.New(config)
		if err != nil {
			return fmt.Errorf("opening %s: %w", o.data, err)
		}
		defer engine.Close()
		n, err := newNode(engine, o)
		if err != nil {
			return err
		}
		defer n.peers.Close()
		return n.run(ctx, o)
	})
}

func newNode(engine *mazzaroth.Engine, o options) (n *node, err error) {
	n = &node{
		params: engine.Params(), engine: engine, miner: o.miner,
		outbox: make(chan []byte, outboxTxs),
	}
	n.progress.Store(&mazzaroth.SyncProgress{CatchingUp: len(o.peers) > 0})
	// NoRelay stays off: what reaches this node by sync is what gossip failed to carry.
	if n.syncer, err = mazzaroth.NewSyncer(engine, mazzaroth.SyncConfig{}); err != nil {
		return nil, err
	}
	if n.miner == (mazzaroth.Address{}) {
		key, err := readOrCreateKey(minerKeyPath(o.data))
		if err != nil {
			return nil, err
		}
		n.miner = key.Address()
	}
	identity, err := readOrCreateKey(filepath.Join(o.data, "peer.key"))
	if err != nil {
		return nil, err
	}
	n.peers, err = newPeers(identity)
	return n, err
}

// run returns nil once parent has ended, or else what made the node stop.
func (n *node) run(parent context.Context, o options) error {
	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	n.stop = stop

	n.peers.SetStreamHandler(n.syncProtocol(), n.receiveSync)
	if err := n.joinGossip(ctx); err != nil {
		return err
	}
	listener, err := n.listen(o)
	if err != nil {
		return err
	}
	slog.Info("started", "network", n.params.Name, "data", o.data, "size", n.engine.Best().Size, "miner", n.miner)
	for _, address := range n.peers.addresses() {
		slog.Info("listening for peers", "address", address)
	}
	slog.Info("serving HTTP", "http", listener.Addr())

	start := func(task func() error) {
		n.tasks.Go(func() {
			if err := task(); err != nil {
				stop(err)
			}
		})
	}
	for _, target := range o.peers {
		n.tasks.Go(func() { n.peers.keep(ctx, target) })
	}
	n.tasks.Go(func() { n.publishTxs(ctx) })
	n.tasks.Go(func() { n.report(ctx) })
	start(func() error { return n.runSyncer(ctx, len(o.peers) > 0) })
	start(func() error { return n.mine(ctx, o.mine, o.pace) })
	start(func() error { return n.serveHTTP(ctx, listener) })
	n.tasks.Wait()

	slog.Info("stopped", "size", n.engine.Best().Size)
	if err := context.Cause(ctx); !errors.Is(err, context.Cause(parent)) {
		return err
	}
	return nil
}

// listen opens both ports. Where the user chose none and the usual one is taken, any
// free one will do, so that a second node on a machine needs only its own -data.
func (n *node) listen(o options) (net.Listener, error) {
	err := n.peers.Network().Listen(o.listen)
	if err != nil && !o.listenSet {
		err = n.peers.Network().Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"))
	}
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", o.http)
	if err != nil && !o.httpSet {
		return net.Listen("tcp", "127.0.0.1:0")
	}
	return listener, err
}

// addBlock submits a block that gossip brought, or is about to spread.
func (n *node) addBlock(block *mazzaroth.Block) error {
	update, err := n.engine.Submit(block)
	if isFatal(err) {
		n.stop(err)
		return err
	}
	n.noteUpdate(update)
	if len(update.Added) > 1 { // Gossip stopped at the orphans that waited for it.
		n.dispatch(n.syncer.AnnounceBlocks(update.Added[1:]...))
	}
	return err
}

func isFatal(err error) bool {
	return errors.Is(err, mazzaroth.ErrFault) || errors.Is(err, mazzaroth.ErrClosed)
}

// noteUpdate sees every change to the chain. An indexer would hook in here.
func (n *node) noteUpdate(update mazzaroth.Update) {
	if len(update.Conflicts) > 0 && n.conflicts.Add(int64(len(update.Conflicts))) == int64(len(update.Conflicts)) {
		slog.Error("the network has split: a heavier branch forks below the final block", "block", update.Conflicts[0])
	}
}

// report logs progress: every second while catching up, and otherwise every ten.
func (n *node) report(ctx context.Context) {
	var size uint64
	for second := 1; sleep(ctx, time.Second); second++ {
		switch progress, best := n.progress.Load(), n.engine.Best(); {
		case progress.CatchingUp && progress.Goal > best.Size:
			slog.Info("catching up", "size", best.Size, "goal", progress.Goal)
		case second%10 != 0:
		case progress.NeedSnapshot:
			slog.Error("the peers have pruned the blocks that this node needs; import a snapshot")
		case best.Size != size:
			size = best.Size
			slog.Info("chain", "size", size, "best", best.Hash(), "peers", n.peers.count())
		}
	}
}
