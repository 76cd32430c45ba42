// Evm runs smart contracts on a blockDAG. Three miners deploy a token, spend it in
// conflicting ways in parallel blocks, and go through a reorg. It ends with each
// engine's state root, and fails if they differ.
//
//	go -C examples/evm run .
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
)

func main() {
	if err := run(os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "evm:", err)
		os.Exit(1)
	}
}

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
