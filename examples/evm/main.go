// Evm runs smart contracts on a blockDAG.
//
//	go -C examples/evm run .
//	go -C examples/evm run . serve [-http HOST:PORT] [-fund ADDRESS]... [-data DIR]
//
// The first is a demo. Three miners deploy a token, spend it in conflicting ways in
// parallel blocks, and go through a reorg. It ends with each engine's state root, and
// fails if they differ. The second runs a development chain for Ethereum's tools.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

const usage = `usage:
  evm          run the demo
  evm serve [-http HOST:PORT] [-fund ADDRESS]... [-data DIR] [-reorgs] [-allow NAME]...
               run a development chain, with Ethereum's JSON-RPC
`

func main() {
	switch err := dispatch(context.Background(), os.Args[1:], os.Stdout, os.Stderr); {
	case err == nil || errors.Is(err, flag.ErrHelp):
	case errors.Is(err, errUsage):
		os.Exit(2)
	default:
		fmt.Fprintln(os.Stderr, "evm:", err)
		os.Exit(1)
	}
}

func dispatch(ctx context.Context, args []string, out, messages io.Writer) error {
	if len(args) == 0 {
		return run(out)
	}
	switch args[0] {
	case "serve":
		options, err := parseServe(args[1:], messages)
		if err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		return serve(ctx, options, out)
	case "help", "-h", "-help", "--help":
		fmt.Fprint(out, usage)
		return nil
	}
	fmt.Fprintf(messages, "unknown command %q\n%s", args[0], usage)
	return errUsage
}

// run is the demo.
func run(out io.Writer) error {
	d, err := newDemo(out)
	if err != nil {
		return err
	}
	north, south, west := d.miners[0], d.miners[1], d.miners[2]

	d.say("Alice deploys a token, and holds all 1000.")
	d.mine(north, d.deploy(1000))
	d.gossip()
	d.report(north)

	d.say("Three blocks are mined at once. Her transfers in them repeat, conflict and overspend.")
	toBob := d.transfer(1, "bob", 600)
	d.mine(north, toBob)
	d.mine(south, d.transfer(1, "carol", 600))
	d.mine(west, toBob, d.transfer(2, "dave", 600))
	d.gossip()
	d.mine(north) // merges the three
	d.gossip()
	d.report(north)

	d.say("North is cut off. It sees her pay the rest to Bob, while south sees it go to Dave.")
	d.mine(north, d.transfer(3, "bob", 400))
	d.mine(south, d.transfer(3, "dave", 400))
	d.mine(south)
	d.report(north)

	d.say("The network heals. South's branch is heavier, so north undoes its block, and then merges it.")
	if undone := d.gossip(); undone[north] == 0 && d.err == nil {
		return errors.New("north did not reorg")
	}
	d.mine(north)
	d.gossip()
	d.report(north)

	if d.err != nil {
		return d.err
	}
	return compareRoots(out, d.miners)
}
