package mazzaroth_test

import (
	"fmt"
	"log"

	"github.com/mazzaroth-go/mazzaroth"
)

// Two engines, with a function call for a transport.
func ExampleSyncer() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	kit.Add("A", "genesis")
	kit.Add("B", "genesis")
	kit.Add("C", "B")

	engines := make(map[mazzaroth.PeerID]*mazzaroth.Engine)
	syncers := make(map[mazzaroth.PeerID]*mazzaroth.Syncer)
	for _, name := range []mazzaroth.PeerID{"alice", "bob"} {
		engines[name] = orDie(mazzaroth.New(kit.Config()))
		syncers[name] = orDie(mazzaroth.NewSyncer(engines[name], mazzaroth.SyncConfig{}))
	}
	orDie(engines["alice"].Import(kit.Blocks()))

	// A real node also calls Tick five times a second, and handles that output alike.
	var handle func(node mazzaroth.PeerID, out mazzaroth.SyncOutput)
	handle = func(node mazzaroth.PeerID, out mazzaroth.SyncOutput) {
		for _, update := range out.Updates {
			fmt.Printf("%s added %d, and its best is %s\n", node, len(update.Added), kit.Name(update.Best))
		}
		for _, offence := range out.Offences {
			fmt.Println(node, "hangs up on", offence.Peer, "for", offence.Err)
		}
		for _, m := range out.Messages {
			handle(m.To, orDie(syncers[m.To].Receive(node, m.Data)))
		}
	}
	handle("alice", orDie(syncers["alice"].AddPeer("bob")))
	handle("bob", orDie(syncers["bob"].AddPeer("alice")))

	mined := orDie(engines["bob"].Submit(kit.Add("D", "A", "C")))
	handle("bob", orDie(syncers["bob"].AnnounceBlocks(mined.Added...)))
	// Output:
	// bob added 3, and its best is C
	// alice added 1, and its best is D
}

func orDie[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
