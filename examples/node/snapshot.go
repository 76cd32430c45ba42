package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

const (
	joinAttempts = 3
	pieceTimeout = 5 * time.Minute // the first waits for the peer to write the snapshot
)

// exportCommand writes a snapshot, and prints the hash of its block.
func exportCommand(ctx context.Context, args []string) error {
	var d data
	flags := newFlags("export")
	c := clientFlag(flags)
	d.addFlags(flags, "", "of a stopped node, to read in place of asking a running one")
	args, err := parse(flags, args, 1)
	if err != nil {
		return err
	}
	var block mazzaroth.Hash
	err = files.Create(args[0], func(w io.Writer) error {
		if d.store.ReadOnly = true; d.dir != "" {
			return d.useStopped(ctx, func(ctx context.Context, _ mazzaroth.Config, engine *mazzaroth.Engine) error {
				block = engine.Confirmed().Hash()
				return engine.WriteSnapshotContext(ctx, w, block)
			})
		}
		status, err := api.Get[api.Status](ctx, c, "/status")
		if err != nil {
			return err
		}
		block = status.Confirmed
		return c.Snapshot(ctx, w, block)
	})
	if err == nil {
		fmt.Println(block)
	}
	return err
}

func importCommand(ctx context.Context, args []string) error {
	var d data
	var trusted mazzaroth.Hash
	flags := newFlags("import")
	d.addFlags(flags, defaultData, "of the new node")
	trustFlag(flags, &trusted, "of the snapshot's block, from a source that you trust (required)")
	args, err := parse(flags, args, 1)
	if err != nil {
		return err
	}
	if !isSet(flags, "trust") {
		return fmt.Errorf("%w: import needs -trust, with the hash that export printed", errUsage)
	}
	file, err := os.Open(args[0])
	if err != nil {
		return err
	}
	defer file.Close()
	return d.use(ctx, func(ctx context.Context, config mazzaroth.Config) error {
		engine, err := mazzaroth.NewFromSnapshotContext(ctx, config, file, trusted)
		if err != nil {
			return fmt.Errorf("importing %s into %s: %w", args[0], d.dir, err)
		}
		fmt.Printf("%s starts at block %v, of size %d\n", d.dir, trusted, engine.Best().Size)
		return engine.Close()
	})
}

// openOrJoin opens the engine, from a snapshot if there is a block to trust and the store is empty.
func (o *options) openOrJoin(ctx context.Context, config mazzaroth.Config) (*mazzaroth.Engine, error) {
	if o.trust == (mazzaroth.Hash{}) {
		return o.open(config)
	}
	// Only an empty store gets as far as finding fault with the snapshot.
	if _, err := mazzaroth.NewFromSnapshot(config, strings.NewReader(""), o.trust); errors.Is(err, mazzaroth.ErrCorrupt) {
		return o.join(ctx, config)
	}
	engine, err := o.open(config)
	if err != nil {
		return nil, err
	}
	if standing, err := engine.Standing(o.trust); !standing.Ordered && !errors.Is(err, mazzaroth.ErrPruned) {
		return nil, errors.Join(engine.Close(), fmt.Errorf(
			"%s holds a chain without block %v. To start at that block, move %s away; to keep the chain, leave out -trust", o.dir, o.trust, o.path(storeDir)))
	}
	return engine, nil
}

// join fetches the trusted block's snapshot from peers.
func (o *options) join(ctx context.Context, config mazzaroth.Config) (engine *mazzaroth.Engine, err error) {
	network, err := config.Params.ID()
	if err != nil {
		return nil, err
	}
	host, err := o.newHost(network, nil)
	if err != nil {
		return nil, o.advise(err)
	}
	defer host.Close()
	if _, known := host.Expects(); !known {
		return nil, fmt.Errorf("%w: -trust needs a -peer to fetch the snapshot from", errUsage)
	}
	var dialling sync.WaitGroup
	defer dialling.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dialling.Go(func() { host.Keep(ctx, func(peer.ID) bool { return true }) })

	slog.Info("fetching a snapshot", "block", o.trust)
	for attempts := 0; sleep(ctx, time.Second); {
		if len(host.Connected()) == 0 {
			continue
		}
		if engine, err = mazzaroth.NewFromPeers(ctx, config, o.trust, snapshotPeers(host, o.trust)); err == nil || ctx.Err() != nil {
			return engine, err
		}
		if attempts++; attempts == joinAttempts {
			return nil, fmt.Errorf("no peer gave the snapshot of block %v: %w. Check the hash, and give a -peer that has the block, "+
				"and is not of the first release; or use export and import", o.trust, err)
		}
	}
	return nil, ctx.Err()
}

func snapshotPeers(host *p2p.Host, block mazzaroth.Hash) mazzaroth.SnapshotPeers {
	var logged time.Time
	peers := mazzaroth.SnapshotPeers{
		Timeout: pieceTimeout,
		Get: func(ctx context.Context, id mazzaroth.PeerID, piece int) ([]byte, error) {
			return host.Piece(ctx, peer.ID(id), block, piece)
		},
		OnDrop: func(id mazzaroth.PeerID, err error) {
			if errors.Is(err, mazzaroth.ErrOffence) {
				host.Drop(peer.ID(id), err)
			} else {
				slog.Warn("a peer does not give the snapshot", "peer", peer.ID(id), "error", err)
			}
		},
		OnProgress: func(have, total int64) {
			if time.Since(logged) > time.Second || have == total {
				logged = time.Now()
				slog.Info("fetching a snapshot", "bytes", have, "of", total)
			}
		},
	}
	for _, id := range host.Connected() {
		peers.Peers = append(peers.Peers, mazzaroth.PeerID(id))
	}
	return peers
}
