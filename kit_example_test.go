package mazzaroth_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/mazzaroth-go/mazzaroth"
)

// Alice spends the same money in two parallel blocks, and the order settles it.
func ExampleKit() {
	alice, bob, carol := mazzaroth.KeyFromSeed([32]byte{1}), mazzaroth.Address{2}, mazzaroth.Address{3}
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{
		Balances: map[mazzaroth.Address]uint64{alice.Address(): 100},
	}})
	toBob, _ := alice.Pay(kit.Network(), mazzaroth.Payment{To: bob, Amount: 100})
	toCarol, _ := alice.Pay(kit.Network(), mazzaroth.Payment{To: carol, Amount: 100})

	// genesis -- A -- a1 -- a2 -- M
	//     |                      /
	//     +----- B -------------+
	kit.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{toBob}})
	kit.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"genesis"}, Transactions: [][]byte{toCarol}})
	kit.Chain("a", "A", 2)
	kit.Add("M", "a2", "B")

	engine, err := kit.Engine()
	if err != nil {
		log.Fatal(err)
	}
	fate, _ := engine.Fate(mazzaroth.HashOf(toCarol))
	fmt.Println(kit.Order("M"))
	fmt.Println(fate.Outcome, "in", kit.Name(fate.Block))
	// Output:
	// [genesis A a1 a2 B M]
	// ignored in B
}

func ExampleKit_Blocks() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	kit.Add("A", "genesis")
	kit.Chain("b", "genesis", 2)

	engine, err := kit.Engine("A")
	if err != nil {
		log.Fatal(err)
	}
	update, _ := engine.Import(kit.Blocks("b2", "b1"))
	fmt.Println("added", kit.Names(update.Added), "and undid", kit.Name(update.Undone[0].Block))
	// Output: added [b1 b2] and undid A
}

func ExampleBlockSpec() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	bad := kit.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"genesis"}, Break: mazzaroth.ErrMergeSet})

	engine, err := kit.Engine() // It gets the valid branches that X merges, but not X.
	if err != nil {
		log.Fatal(err)
	}
	_, err = engine.Submit(bad)
	fmt.Println(errors.Is(err, mazzaroth.ErrInvalid), errors.Is(err, mazzaroth.ErrMergeSet))
	// Output: true true
}

func ExampleTestStateMachine() {
	samples := [][]byte{[]byte("orion=ann"), []byte("orion=bo"), []byte("lyra=bo")}
	fmt.Println(mazzaroth.TestStateMachine(newRegistry, mazzaroth.Params{}, samples))
	// Output: <nil>
}

// An orderer with a window of 32 keeps the contract, but is not the default one.
func ExampleTestOrderer() {
	mine := func(dag mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(dag, 32) }
	builtIn := func(dag mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(dag, 64) }

	fmt.Println(mazzaroth.TestOrderer(mine, nil) == nil)
	fmt.Println(mazzaroth.TestOrderer(mine, builtIn) == nil)
	// Output:
	// true
	// false
}
