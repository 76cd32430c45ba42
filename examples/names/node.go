package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"

	"github.com/mazzaroth-go/mazzaroth"
)

// keyOf makes a key from a user's name, so anyone can guess it. Use mazzaroth.NewKey.
func keyOf(user string) mazzaroth.Key { return mazzaroth.KeyFromSeed(mazzaroth.HashOf([]byte(user))) }

// network returns what all nodes share. They confirm early, to keep the show short.
func network() (mazzaroth.Config, error) {
	params, err := mazzaroth.NewParams("names", 1<<18, 100*time.Millisecond)
	params.Balances = map[mazzaroth.Address]uint64{keyOf("alice").Address(): 100, keyOf("bob").Address(): 100}
	params.Rewards = []mazzaroth.Reward{{From: 1, Amount: 10}}
	return mazzaroth.Config{Params: params, NewStateMachine: rules.NewMachine, ConfirmationDepth: 8}, err
}

func dial(ctx context.Context, peer mazzaroth.PeerID) (io.ReadWriteCloser, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", string(peer))
}

type node struct {
	*mazzaroth.Runner
	engine  *mazzaroth.Engine
	user    string
	address mazzaroth.PeerID
	stop    func() error
}

// start opens a user's node in dir. It serves the listener's connections, and dials the peers.
func start(config mazzaroth.Config, user, dir string, listener net.Listener, peers ...mazzaroth.PeerID) (*node, error) {
	db, err := bbolt.Open(filepath.Join(dir, user+".db"), 0o600, &bbolt.Options{Timeout: time.Second})
	if err != nil {
		return nil, fmt.Errorf("opening the store of %s: %w", user, err)
	}
	n := &node{user: user, address: mazzaroth.PeerID(listener.Addr().String())}
	config.Store = store{db}
	if n.engine, err = mazzaroth.New(config); err == nil {
		n.Runner, err = mazzaroth.NewRunner(n.engine, mazzaroth.RunnerConfig{Peers: peers, Dial: dial})
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() { _ = n.Serve(ctx, mazzaroth.PeerID(conn.RemoteAddr().String()), conn) }()
		}
	}()
	done := make(chan error, 1)
	go func() { done <- n.Run(ctx) }()
	n.stop = func() error {
		cancel()
		return errors.Join(listener.Close(), <-done, n.engine.Close(), db.Close())
	}
	return n, nil
}

// submit signs a request with the user's key and next nonce, and sends it out.
func (n *node) submit(r request) (tx []byte, err error) {
	if r.Nonce, err = n.engine.NextNonce(keyOf(n.user).Address()); err != nil {
		return nil, err
	}
	if tx, err = r.sign(n.engine.Network(), keyOf(n.user)); err != nil {
		return nil, err
	}
	return tx, n.SubmitTx(tx)
}

// mine mines so many blocks, or without end for 0. Its pace spares your processor.
func (n *node) mine(ctx context.Context, blocks int) error {
	return n.Mine(ctx, mazzaroth.Mining{Miner: keyOf(n.user).Address(), Blocks: blocks, Pace: 100 * time.Millisecond})
}

// report prints what the confirmed blocks did, and with wait goes on as more come.
func (n *node) report(ctx context.Context, wait bool) error {
	for block, err := range n.engine.Follow(ctx, mazzaroth.Cursor{}, mazzaroth.FollowConfig{Confirmed: true, Wait: wait}) {
		events, unreadable := mazzaroth.KVEvents(block.Receipt)
		if err != nil || unreadable != nil {
			return errors.Join(err, unreadable)
		}
		for _, event := range events {
			fmt.Printf("position=%d undone=%t %s\n", block.Position, block.Undone, event.Data)
		}
	}
	return nil
}

// A store is a mazzaroth.Store in one bucket of a bbolt file. The first write makes the bucket.
type store struct{ *bbolt.DB }

var bucket = []byte("mazzaroth")

func (s store) Get(key []byte) (value []byte, err error) {
	err = s.View(func(tx *bbolt.Tx) error {
		if b := tx.Bucket(bucket); b != nil {
			value = bytes.Clone(b.Get(key))
		}
		return nil
	})
	return value, err
}

func (s store) Scan(prefix []byte, visit func(key, value []byte) error) error {
	return s.View(func(tx *bbolt.Tx) (err error) {
		if b := tx.Bucket(bucket); b != nil {
			c := b.Cursor()
			for k, v := c.Seek(prefix); err == nil && k != nil && bytes.HasPrefix(k, prefix); k, v = c.Next() {
				err = visit(k, v)
			}
		}
		return err
	})
}

func (s store) Write(batch []mazzaroth.Record) error {
	return s.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(bucket)
		for i := 0; err == nil && i < len(batch); i++ {
			if r := batch[i]; len(r.Value) == 0 {
				err = b.Delete(r.Key)
			} else {
				err = b.Put(r.Key, r.Value)
			}
		}
		return err
	})
}
