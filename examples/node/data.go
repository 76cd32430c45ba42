package main

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
	"github.com/mazzaroth-go/mazzaroth/examples/node/store"
)

// What a data directory holds.
const (
	storeDir     = "store"
	snapshotsDir = "served-snapshots"
	minerKeyFile = "miner.key"
	peerKeyFile  = "peer.key"
	peersFile    = "peers.json"
	tokenFile    = "http.token"
)

// How long work on a store gets to end in good order. Cutting it off loses no block.
const (
	graceAfterFault  = 2 * time.Second
	graceAfterSignal = 20 * time.Second
)

var errKey = errors.New("a key file is damaged")

// data is a data directory, and the network file that goes with it.
type data struct {
	dir, network string
	store        store.Options
}

func (d *data) addFlags(flags *flag.FlagSet, dir, meaning string) {
	flags.StringVar(&d.dir, "data", dir, "`directory` "+meaning)
	networkFlag(flags, &d.network)
	flags.BoolVar(&d.store.AcceptLoss, "accept-loss", false, "go on from an earlier state if the store has lost its latest writes")
}

func (d *data) path(name string) string { return filepath.Join(d.dir, name) }

// key returns one of the node's own keys, which it makes at the first start.
func (d *data) key(name string) (mazzaroth.Key, error) {
	key, err := files.ReadOrCreateKey(d.path(name))
	if errors.Is(err, mazzaroth.ErrEncoding) || errors.Is(err, mazzaroth.ErrCorrupt) {
		return key, fmt.Errorf("%w: %w", errKey, err)
	}
	return key, err
}

// proofsOfWork are those that a network file may name, besides SHA-256.
var proofsOfWork = map[string]mazzaroth.ProofOfWork{
	"argon2id-1MiB": func(seal mazzaroth.Hash, nonce uint64) mazzaroth.Hash {
		return mazzaroth.Hash(argon2.IDKey(binary.BigEndian.AppendUint64(nil, nonce), seal[:], 1, 1024, 1, 32))
	},
}

// engineConfig is the place to plug in a state machine of your own.
func engineConfig(params mazzaroth.Params, db mazzaroth.Store) mazzaroth.Config {
	return mazzaroth.Config{Params: params, Store: db, ProofsOfWork: proofsOfWork, MempoolSeed: rand.Uint64()}
}

// use calls work with the store open. If the store fails, work's context ends, and
// that fault is the one error returned, whether or not work ever returns.
func (d *data) use(ctx context.Context, work func(context.Context, mazzaroth.Config) error) error {
	params, err := files.ReadNetwork(d.network)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(d.dir, 0o700); err != nil {
		return d.advise(err)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var fault atomic.Pointer[error]
	options := d.store
	options.OnFault = func(err error) {
		fault.CompareAndSwap(nil, &err)
		cancel()
	}
	done := make(chan error, 1)
	go func() {
		db, err := store.Open(d.path(storeDir), options)
		if err != nil {
			done <- d.advise(err)
			return
		}
		done <- errors.Join(work(ctx, engineConfig(params, db)), db.Close())
	}()
	select {
	case err = <-done:
	case <-ctx.Done():
		grace := graceAfterSignal
		if fault.Load() != nil {
			grace = graceAfterFault
		}
		select {
		case err = <-done:
		case <-time.After(grace):
			err = fmt.Errorf("gave up waiting for the store after %v; no block is lost", grace)
		}
	}
	if cause := fault.Load(); cause != nil {
		return d.advise(*cause)
	}
	return err
}

// useStopped is use for the engine of a node that has run before.
func (d *data) useStopped(ctx context.Context, work func(context.Context, mazzaroth.Config, *mazzaroth.Engine) error) error {
	if _, err := os.Stat(d.path(storeDir)); err != nil {
		return fmt.Errorf("%s is not a node's data directory: %w", d.dir, err)
	}
	return d.use(ctx, func(ctx context.Context, config mazzaroth.Config) error {
		engine, err := d.open(config)
		if err != nil {
			return err
		}
		defer context.AfterFunc(ctx, func() { _ = engine.Close() })()
		if err := work(ctx, config, engine); err != nil {
			_ = engine.Close() // Any fault is in err.
			return err
		}
		return engine.Close()
	})
}

func (d *data) open(config mazzaroth.Config) (*mazzaroth.Engine, error) {
	engine, err := mazzaroth.New(config)
	if err != nil {
		return nil, d.advise(fmt.Errorf("opening %s: %w", d.dir, err))
	}
	return engine, nil
}

// advise adds the remedy to an error about the data directory.
func (d *data) advise(err error) error {
	var remedy string
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		remedy = "The disk is full, and no block is lost. Free some space and start again; -prune keeps the store small"
	case errors.Is(err, errKey):
		remedy = "Restore it from a backup, or move it away to get a new key. " +
			"A new " + peerKeyFile + " changes the node's address, and a new " + minerKeyFile + " cannot spend earlier rewards"
	case errors.Is(err, store.ErrLost):
		remedy = "Nothing was deleted. Restore the file, or start once with -accept-loss and fetch the rest from peers"
	case errors.Is(err, mazzaroth.ErrCorrupt):
		remedy = fmt.Sprintf("Nothing was deleted. Restore the store from a backup and check it with node verify; "+
			"or move %s away and start again, to fetch the chain from peers (-trust is the fast way)", d.path(storeDir))
	case errors.Is(err, store.ErrFailed):
		remedy = "Check the disk, the directory's permissions and the process's limits (ulimit -a); then run node verify, and start again"
	case errors.Is(err, mazzaroth.ErrNetwork):
		remedy = "Give the -network file that this directory was made with, or another -data"
	default:
		return err
	}
	return fmt.Errorf("%w. %s", err, remedy)
}
