package mazzaroth_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/mazzaroth-go/mazzaroth"
)

// Mine a block that pays a reward, and read the balance.
func Example() {
	engine, err := mazzaroth.New(mazzaroth.Config{
		Params: mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	me := mazzaroth.NewKey().Address()
	block, err := engine.Template(me)
	if err != nil {
		log.Fatal(err)
	}
	if err := mazzaroth.Mine(context.Background(), block); err != nil {
		log.Fatal(err)
	}
	if _, err := engine.Submit(block); err != nil {
		log.Fatal(err)
	}
	account, err := engine.Account(me)
	fmt.Println(engine.Best().Size, account.Balance, err)
	// Output: 2 50 <nil>
}

// Order a DAG of your own, with no proof of work and no ledger.
func ExampleNewOrderer() {
	names := map[mazzaroth.Hash]string{}
	orderer := mazzaroth.NewOrderer(mazzaroth.NewMemDAG(), 64)
	for _, line := range [][]string{{"root"}, {"a1", "root"}, {"b", "root"}, {"a2", "a1"}, {"merge", "a2", "b"}} {
		var hashes []mazzaroth.Hash
		for _, name := range line {
			hash := mazzaroth.HashOf([]byte(name))
			names[hash], hashes = name, append(hashes, hash)
		}
		if err := orderer.Add(hashes[0], hashes[1:], nil); err != nil {
			log.Fatal(err)
		}
	}
	for block, err := range orderer.Order(0) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Print(names[block], " ")
	}
	// Output: root a1 a2 b merge
}

// Each answer calls for another reaction.
func ExampleEngine_Submit() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	first, second := kit.Add("first", "genesis"), kit.Add("second", "first")
	bad := kit.Build(mazzaroth.BlockSpec{Name: "bad", Parents: []string{"second"}, Break: mazzaroth.ErrTarget})
	engine, err := mazzaroth.New(kit.Config())
	if err != nil {
		log.Fatal(err)
	}
	for _, block := range []*mazzaroth.Block{second, first, first, bad} {
		switch update, err := engine.Submit(block); {
		case err == nil:
			fmt.Println("applied", len(update.Applied), "blocks; the best is", kit.Name(update.Best))
		case errors.Is(err, mazzaroth.ErrOrphan):
			fmt.Println("fetch", kit.Name(engine.Missing()[0]))
		case errors.Is(err, mazzaroth.ErrDuplicate), errors.Is(err, mazzaroth.ErrPruned):
			fmt.Println("nothing to do")
		case errors.Is(err, mazzaroth.ErrInvalid):
			fmt.Println("drop the peer")
		default:
			log.Fatal(err) // Our own store or state machine failed.
		}
	}
	// Output:
	// fetch first
	// applied 2 blocks; the best is second
	// nothing to do
	// drop the peer
}

// A miner elsewhere needs only the job, and hands back a nonce.
func ExampleJob() {
	engine, err := mazzaroth.New(mazzaroth.Config{})
	if err != nil {
		log.Fatal(err)
	}
	block, err := engine.Template(mazzaroth.NewKey().Address())
	if err != nil {
		log.Fatal(err)
	}
	job := block.Header.Job()

	if block.Header.Nonce, err = job.Search(context.Background(), 0, 0); err != nil {
		log.Fatal(err)
	}

	update, err := engine.Submit(block)
	fmt.Println(update.Best == block.Hash(), err)
	// Output: true <nil>
}

// A new node joins at a block that it trusts, without the history before it.
func ExampleNewFromSnapshot() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	old, err := mazzaroth.New(kit.Config())
	if err != nil {
		log.Fatal(err)
	}
	if _, err := old.Import([]*mazzaroth.Block{kit.Add("A", "genesis"), kit.Add("B", "A")}); err != nil {
		log.Fatal(err)
	}
	var snapshot bytes.Buffer
	if err := old.WriteSnapshot(&snapshot, kit.Hash("B")); err != nil {
		log.Fatal(err)
	}

	joined, err := mazzaroth.NewFromSnapshot(kit.Config(), &snapshot, kit.Hash("B"))
	if err != nil {
		log.Fatal(err)
	}
	update, err := joined.Submit(kit.Add("C", "B"))
	fmt.Println(kit.Name(update.Best), err)
	_, err = joined.Block(kit.Hash("A"))
	fmt.Println(errors.Is(err, mazzaroth.ErrPruned))
	// Output:
	// C <nil>
	// true
}
