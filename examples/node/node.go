package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

// A node joins an engine to peers, a miner and HTTP.
type node struct {
	options
	params mazzaroth.Params
	engine *mazzaroth.Engine
	runner *mazzaroth.Runner
	host   *p2p.Host
	gossip *p2p.Gossip
	health *health

	started time.Time
	// Counts of blocks: all that were added, and those that sync did not bring.
	added, mined, submitted atomic.Int64
}

func runCommand(ctx context.Context, args []string) error {
	o, err := parseOptions(args)
	if err != nil {
		return err
	}
	if o.version {
		fmt.Println(version(), runtime.Version())
		return nil
	}
	slog.SetLogLoggerLevel(o.logLevel)
	return o.use(ctx, func(ctx context.Context, config mazzaroth.Config) error {
		printWarnings(config.Params)
		o.configure(&config)
		engine, err := o.openOrJoin(ctx, config)
		if err != nil && ctx.Err() != nil {
			return nil // It was told to stop.
		} else if err != nil {
			return err
		}
		n := &node{options: o, params: engine.Params(), engine: engine}
		err = n.run(ctx)
		return o.advise(cmp.Or(engine.Close(), err)) // A fault that closed the engine is the first cause.
	})
}

func (o *options) newHost(network mazzaroth.Hash, upgraded func(peer.ID) bool) (*p2p.Host, error) {
	identity, err := o.key(peerKeyFile)
	if err != nil {
		return nil, err
	}
	config := p2p.Config{
		Identity: identity, Network: network, Agent: version(),
		Given: o.peers, MaxPeers: o.maxPeers, Discover: o.discover, Upgraded: upgraded,
	}
	if o.remember {
		config.Book = o.path(peersFile)
	}
	return p2p.New(config)
}

// assemble makes the parts, which do nothing yet.
func (n *node) assemble() (err error) {
	if n.miner == (mazzaroth.Address{}) {
		key, err := n.key(minerKeyFile)
		if err != nil {
			return err
		}
		n.miner = key.Address()
	} else if err := n.miner.CheckKey(); err != nil {
		slog.Warn("the rewards will be lost", "cause", err)
	}
	n.health = newHealth(n)
	_, largest := blockLimits(n.params)
	// What reaches this node by sync is what gossip failed to carry, so the runner passes that on.
	n.runner, err = mazzaroth.NewRunner(n.engine, mazzaroth.RunnerConfig{
		Gossip: true, MinPeers: 1, MaxPeers: 2048, OnUpdate: n.noteUpdate, // The host bounds the peers.
		Timeout: 2 * p2p.FrameTime(max(largest, 1<<20)), // The runner hears nothing of a frame until it is whole.
		OnFault: func(err error) { slog.Error("a check failed, and will be tried again", "error", err) },
	})
	if err != nil {
		return err
	}
	n.host, err = n.newHost(n.engine.Network(), n.isUpgraded)
	return err
}

// run returns nil once parent has ended, or else what made the node stop.
func (n *node) run(parent context.Context) error {
	token, err := files.ReadOrCreateToken(n.path(tokenFile))
	if err != nil {
		return err
	}
	if err := n.assemble(); err != nil {
		return err
	}
	defer n.host.Close()
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	n.started = time.Now()
	n.setMinPeers()

	smallest, largest := blockLimits(n.params)
	n.gossip, err = n.host.JoinGossip(ctx, p2p.GossipConfig{
		OnBlock: n.receiveBlock, OnTxs: n.receiveTxs, SmallestBlock: smallest, LargestBlock: largest,
	})
	if err != nil {
		return err
	}
	tasks.Go(n.host.CarrySync(ctx, n.runner, n.runner.MaxMessageBytes()))
	tasks.Go(n.host.ServeSnapshots(ctx, n.engine, n.path(snapshotsDir)))
	listener, err := n.openPorts()
	if err != nil {
		return err
	}
	slog.Info("started", "network", n.params.Name, "data", n.dir, "size", n.engine.Best().Size, "miner", n.miner.Checksummed(), "version", version())
	for _, address := range n.host.Addresses() {
		slog.Info("listening for peers", "address", address)
	}
	slog.Info("serving HTTP", "http", listener.Addr())

	start := func(task func() error) {
		tasks.Go(func() {
			if err := task(); err != nil {
				stop(err)
			}
		})
	}
	tasks.Go(func() { n.host.Keep(ctx, n.isSyncing) })
	start(func() error { return n.runner.Run(ctx) })
	start(func() error { return n.health.watch(ctx) })
	start(func() error { return n.runMiner(ctx) })
	start(func() error {
		name, _, _ := net.SplitHostPort(n.http)
		return api.Serve(ctx, listener, api.Config{
			Node: n, Engine: n.engine, Host: n.host, Metrics: n.metricsHandler(), Miner: n.miner, LargestBlock: largest,
			Token: token, Names: append(slices.Clone(n.httpNames), name), Rate: n.httpRate,
		})
	})
	tasks.Go(func() {
		<-ctx.Done()
		_ = n.engine.Close() // It ends a long import. The caller gets its error from a second call.
	})
	tasks.Wait()

	slog.Info("stopped", "size", n.engine.Best().Size)
	if err := context.Cause(ctx); !errors.Is(err, context.Cause(parent)) {
		return err
	}
	return nil
}

// blockLimits returns the extremes of MaxBlockBytes over a network's upgrades.
func blockLimits(params mazzaroth.Params) (smallest, largest int) {
	limits := []uint64{params.MaxBlockBytes}
	for _, upgrade := range params.Upgrades {
		if upgrade.MaxBlockBytes != 0 {
			limits = append(limits, upgrade.MaxBlockBytes)
		}
	}
	return int(slices.Min(limits)), int(slices.Max(limits))
}

// openPorts opens both ports. Where the user chose none and the usual one is taken, any
// free one will do, so that a second node on a machine needs only its own -data.
func (n *node) openPorts() (net.Listener, error) {
	err := n.host.Listen(n.listen)
	if err != nil && !n.listenSet {
		err = n.host.Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0"))
	}
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", n.http)
	if err != nil && !n.httpSet {
		return net.Listen("tcp", "127.0.0.1:0")
	}
	return listener, err
}

// peerGrace is how long a starting node waits for peers that it can do without.
const peerGrace = 5 * time.Second

// setMinPeers keeps a node that was told of peers from mining a chain of its own.
func (n *node) setMinPeers() {
	if kept, known := n.host.Expects(); kept && !n.mineAlone || known && time.Since(n.started) < peerGrace {
		n.runner.SetMinPeers(1)
	} else {
		n.runner.SetMinPeers(0)
	}
}

func (n *node) runMiner(ctx context.Context) error {
	if n.mine == 0 {
		return nil
	}
	err := n.runner.Mine(ctx, mazzaroth.Mining{
		Miner: n.miner, Blocks: int(max(n.mine, 0)), Pace: n.pace, Workers: n.threads,
		OnBlock: func(block *mazzaroth.Block) {
			n.gossip.PublishBlock(block)
			n.mined.Add(1)
		},
	})
	if err == nil {
		slog.Info("done mining", "blocks", n.mine)
	}
	return err
}

// noteUpdate sees every change to the chain.
func (n *node) noteUpdate(update mazzaroth.Update) {
	n.added.Add(int64(len(update.Added)))
	n.health.noteUpdate(update)
}

// addBlock submits a block that gossip brought, or is about to spread.
func (n *node) addBlock(block *mazzaroth.Block) (spread bool, err error) {
	n.submitted.Add(1)
	update, err := n.runner.Submit(block)
	if err != nil {
		n.submitted.Add(-1)
	}
	return err == nil && !slices.Contains(update.Idle, block.Hash()), err
}

// receiveBlock passes on only what the engine added, and is not idle. An orphan may yet prove invalid;
// the syncer fetches its parents.
func (n *node) receiveBlock(data []byte) (pass bool, err error) {
	block, err := n.engine.DecodeBlock(data)
	if err == nil {
		pass, err = n.addBlock(block)
	}
	if errors.Is(err, mazzaroth.ErrInvalid) {
		return false, err
	}
	return pass, nil
}

// receiveTxs passes on a batch that has something new for the mempool.
func (n *node) receiveTxs(txs [][]byte) (pass bool, err error) {
	for _, err := range n.engine.ImportTxs(txs) {
		switch {
		case err == nil:
			pass = true
		case errors.Is(err, mazzaroth.ErrFault): // This node's, and if it lasts the runner ends.
		// Around an upgrade, the sender may be under another limit than this node.
		case errors.Is(err, mazzaroth.ErrTransaction), errors.Is(err, mazzaroth.ErrTooLarge) && len(n.params.Upgrades) == 0:
			return false, err
		}
	}
	return pass, nil
}

// The methods below, and those in status.go, are [api.Node].

func (n *node) Ready() error { return n.runner.Ready() }

func (n *node) SubmitBlock(block *mazzaroth.Block) error {
	spread, err := n.addBlock(block)
	if spread {
		n.gossip.PublishBlock(block)
	}
	return err
}

func (n *node) SubmitTxs(txs [][]byte) []error {
	errs := n.engine.SubmitTxs(txs)
	for i, err := range errs {
		if err == nil {
			n.gossip.PublishTx(txs[i])
		}
	}
	return errs
}
