// Quickstart runs a network of three engines in one process. They mine at the same
// time, hear of each other's blocks late, pay each other and settle a double spend.
// It exits with 1 unless all end with the same state root.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	blocksEach = 15
	delay      = 10 * time.Millisecond
)

// A node is an engine, and the key of whoever runs it.
type node struct {
	name   string
	key    mazzaroth.Key
	engine *mazzaroth.Engine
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
	if err := mine(nodes, nodes, blocksEach); err != nil {
		return err
	}
	// The last blocks were parallel too, and are ordered once a block merges them.
	for len(carol.engine.Unordered()) > 0 {
		if err := mine([]*node{carol}, nodes, 1); err != nil {
			return err
		}
	}
	if err := showFates(out, carol.engine, payments); err != nil {
		return err
	}
	return showRoots(out, nodes)
}

// mine has all miners mine some blocks at once, and returns when all nodes have them.
func mine(miners, nodes []*node, blocks int) (err error) {
	// Each starts before it can have heard of another's block.
	first := make([]*mazzaroth.Block, len(miners))
	for i, m := range miners {
		if first[i], err = m.engine.Template(m.key.Address()); err != nil {
			return err
		}
	}
	ctx, fail := context.WithCancelCause(context.Background())
	defer fail(nil)
	var busy sync.WaitGroup
	start := func(work func() error) {
		busy.Go(func() {
			if err := work(); err != nil {
				fail(err)
			}
		})
	}
	for i, m := range miners {
		start(func() error {
			return m.mine(ctx, first[i], blocks, func(block *mazzaroth.Block) {
				for _, peer := range nodes {
					if peer != m {
						start(func() error { return peer.receive(block) })
					}
				}
			})
		})
	}
	busy.Wait()
	return context.Cause(ctx)
}

// mine is a miner's whole loop, starting with a template.
func (n *node) mine(ctx context.Context, block *mazzaroth.Block, blocks int, broadcast func(*mazzaroth.Block)) (err error) {
	for range blocks {
		if err := mazzaroth.Mine(ctx, block); err != nil {
			return err
		}
		if _, err := n.engine.Submit(block); err != nil {
			return err
		}
		broadcast(block)
		if block, err = n.engine.Template(n.key.Address()); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) receive(block *mazzaroth.Block) error {
	time.Sleep(delay)
	_, err := n.engine.Submit(block)
	if errors.Is(err, mazzaroth.ErrOrphan) {
		return nil // It overtook a parent. The engine keeps it until that comes.
	}
	return err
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
