// Names is a whole chain that registers, transfers and expires names. See README.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
)

func main() {
	user := flag.String("user", "", "run this user's node until it is killed, in place of the demo")
	dir := flag.String("dir", ".", "the folder of its store")
	listen := flag.String("listen", "127.0.0.1:0", "the address at which it takes connections")
	name := flag.String("name", "", "a name to register")
	to := flag.String("to", "", "a user to transfer that name to instead")
	var peers []mazzaroth.PeerID
	flag.Func("peer", "a node to connect to", func(s string) error { peers = append(peers, mazzaroth.PeerID(s)); return nil })
	flag.Parse()
	ctx, config := context.Background(), must(network())
	if *user == "" {
		demo(ctx, config)
		return
	}
	n := must(start(config, *user, *dir, must(net.Listen("tcp", *listen)), peers...))
	fmt.Println(*user, "is", keyOf(*user).Address().Checksummed(), "and listens on", n.address)
	await(func() bool { return n.Ready() == nil })
	if *to != "" {
		must(n.submit(request{name: *name, Fee: 1, To: keyOf(*to).Address()}))
	} else if *name != "" {
		must(n.submit(request{name: *name, Fee: 1}))
	}
	go func() { try(n.mine(ctx, 0)) }()
	try(n.report(ctx, true))
}

func demo(ctx context.Context, config mazzaroth.Config) {
	dir := must(os.MkdirTemp("", "names"))
	defer os.RemoveAll(dir)
	open := func(user string, peers ...mazzaroth.PeerID) *node {
		return must(start(config, user, dir, must(net.Listen("tcp", "127.0.0.1:0")), peers...))
	}
	alice, bob, claims := open("alice"), open("bob"), map[*node][]byte{}
	for _, n := range []*node{alice, bob} { // Neither hears of the other's claim.
		claims[n] = must(n.submit(request{name: "example", Fee: 1}))
		try(n.mine(ctx, 3))
		fmt.Println(n.user, "mines a claim to example, as", keyOf(n.user).Address().Checksummed())
	}
	carol := open("carol", alice.address, bob.address) // She joins the two.
	try(carol.mine(ctx, 5))
	try(errors.Join(carol.stop(), alice.mine(ctx, 3)))
	carol = open("carol", alice.address, bob.address)
	fmt.Println("carol restarts, at size", carol.engine.Best().Size)

	light := must(mazzaroth.NewLightClient(config, mazzaroth.SyncConfig{}, mazzaroth.Checkpoint{}))
	runner := must(mazzaroth.NewLightRunner(light, mazzaroth.RunnerConfig{Peers: []mazzaroth.PeerID{bob.address}, Dial: dial}))
	go func() { try(runner.Run(ctx)) }()
	for _, n := range []*node{alice, bob} {
		var fate mazzaroth.Fate
		for !fate.Confirmed || light.Confirmed().Size <= fate.Position {
			try(carol.mine(ctx, 2))
			fate = must(carol.engine.Fate(mazzaroth.HashOf(claims[n])))
		}
		fmt.Printf("%s's claim is %s at position %d\n", n.user, fate.Outcome, fate.Position)
	}
	try(carol.report(ctx, false))
	block, key := light.Confirmed().Hash(), ownerKey("example")
	owner := must(light.VerifyValue(block, key, must(bob.engine.ProveValue(block, key))))
	fmt.Println("a light client has proof that example belongs to", mazzaroth.Address(owner).Checksummed())

	for _, n := range []*node{alice, bob, carol} {
		await(func() bool { return n.engine.Best().Hash() == carol.engine.Best().Hash() })
		fmt.Printf("%-5s root=%v\n", n.user, n.engine.Best().StateRoot)
	}
	try(errors.Join(alice.stop(), bob.stop(), carol.stop()))
}

func await(done func() bool) {
	for !done() {
		time.Sleep(50 * time.Millisecond)
	}
}

func try(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	try(err)
	return value
}
