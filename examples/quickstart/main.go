// Quickstart runs a network of three engines in one process. They mine at the same
// time, hear of each other's blocks late, pay each other and settle a double spend.
// It exits with 1 unless all end with the same state root.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	blocksEach = 15
	delay      = 10 * time.Millisecond
)

// A node is an engine, the runner that connects it to others, and its owner's key.
type node struct {
	name   string
	key    mazzaroth.Key
	engine *mazzaroth.Engine
	runner *mazzaroth.Runner
}

// A payment is handed to one node only.
type payment struct {
	text string
	from mazzaroth.Key
	via  *node
	mazzaroth.Payment
	id mazzaroth.Hash
}

func main() {
	if err := run(os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "quickstart:", err)
		os.Exit(1)
	}
}

func run(out io.Writer) (err error) {
	alice, bob, carol := &node{name: "alice"}, &node{name: "bob"}, &node{name: "carol"}
	nodes, dave := []*node{alice, bob, carol}, mazzaroth.NewKey()

	// Engines with the same parameters are one network.
	params := mazzaroth.Params{
		EasiestTarget: mazzaroth.TargetFor(1 << 17), // hashes a block
		Balances:      map[mazzaroth.Address]uint64{dave.Address(): 100},
	}
	for _, n := range nodes {
		n.key = mazzaroth.NewKey()
		params.Balances[n.key.Address()] = 100
	}
	for _, n := range nodes {
		if n.engine, err = mazzaroth.New(mazzaroth.Config{Params: params}); err != nil {
			return err
		}
	}

	to := func(n *node, amount uint64) mazzaroth.Payment {
		return mazzaroth.Payment{To: n.key.Address(), Amount: amount, Fee: 1}
	}
	payments := []*payment{
		{text: "alice pays bob 10", from: alice.key, via: alice, Payment: to(bob, 10)},
		{text: "bob pays carol 20", from: bob.key, via: bob, Payment: to(carol, 20)},
		{text: "carol pays alice 30", from: carol.key, via: carol, Payment: to(alice, 30)},
		// The double spend: each of two nodes sees a good payment, and mines it.
		{text: "dave pays alice all he has", from: dave, via: alice, Payment: to(alice, 99)},
		{text: "dave pays bob the same money", from: dave, via: bob, Payment: to(bob, 99)},
	}
	for _, p := range payments {
		tx, err := p.from.Pay(p.via.engine.Network(), p.Payment)
		if err != nil {
			return err
		}
		if err := p.via.engine.SubmitTx(tx); err != nil {
			return err
		}
		p.id = mazzaroth.HashOf(tx)
	}

	fmt.Fprintf(out, "Three engines mine with the %s hash kernel; blocks take %v to arrive.\n", mazzaroth.HashKernel(), delay)
	if err := mine(nodes); err != nil {
		return err
	}
	if err := showFates(out, carol.engine, payments); err != nil {
		return err
	}
	return showRoots(out, nodes)
}

// mine has all nodes mine at once, and returns when each has put all blocks in order.
func mine(nodes []*node) (err error) {
	ctx, fail := context.WithCancelCause(context.Background())
	defer fail(nil)
	var mined atomic.Uint64
	mineBlocks := func(n *node, blocks int) {
		if err := n.runner.Mine(ctx, mazzaroth.Mining{Miner: n.key.Address(), Blocks: blocks}); err != nil {
			fail(err)
		}
		mined.Add(uint64(blocks))
	}
	for _, n := range nodes {
		if n.runner, err = mazzaroth.NewRunner(n.engine, mazzaroth.RunnerConfig{}); err != nil {
			return err
		}
		go func() { fail(n.runner.Run(ctx)) }()
		mineBlocks(n, 1) // It cannot yet have heard of another's payments.
	}
	var miners sync.WaitGroup
	for i, n := range nodes {
		next := nodes[(i+1)%len(nodes)]
		here, there := net.Pipe()
		go func() { fail(n.runner.Serve(ctx, mazzaroth.PeerID(next.name), slowConn{here})) }()
		go func() { fail(next.runner.Serve(ctx, mazzaroth.PeerID(n.name), slowConn{there})) }()
		miners.Go(func() { mineBlocks(n, blocksEach-1) })
	}
	miners.Wait()
	// The last blocks were parallel too, and are ordered once a block merges them.
	behind := func(n *node) bool { return n.engine.Best().Size <= mined.Load() }
	for ; ctx.Err() == nil && slices.ContainsFunc(nodes, behind); time.Sleep(delay) {
		if len(nodes[0].engine.Unordered()) > 0 {
			mineBlocks(nodes[0], 1)
		}
	}
	return context.Cause(ctx)
}

// A slowConn delays each message. A block takes three: an offer, a request and a reply.
type slowConn struct{ net.Conn }

func (c slowConn) Write(message []byte) (int, error) {
	time.Sleep(delay / 3)
	return c.Conn.Write(message)
}

func showFates(out io.Writer, engine *mazzaroth.Engine, payments []*payment) error {
	fmt.Fprintf(out, "They put %d blocks in one order, which settles the double spend:\n\n", engine.Best().Size)
	for _, p := range payments {
		fate, err := engine.Fate(p.id)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "  %-29s %-8s at position %d\n", p.text, fate.Outcome, fate.Position)
	}
	fmt.Fprintln(out)
	return nil
}

func showRoots(out io.Writer, nodes []*node) error {
	roots := make(map[mazzaroth.Hash]bool)
	for _, n := range nodes {
		account, err := n.engine.Account(n.key.Address())
		if err != nil {
			return err
		}
		root := n.engine.Best().StateRoot // The engine has checked it against its own state.
		roots[root] = true
		fmt.Fprintf(out, "%-5s balance=%-3d root=%v\n", n.name, account.Balance, root)
	}
	if len(roots) > 1 {
		return errors.New("the state roots differ")
	}
	return nil
}
