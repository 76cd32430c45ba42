package ghostdag_test

import (
	"fmt"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/simulate/ghostdag"
)

// An engine runs on GHOSTDAG as it does on the built-in rule, and pays no red block.
func Example() {
	near, far := mazzaroth.Address{1}, mazzaroth.Address{2}
	kit := mazzaroth.NewKit(mazzaroth.Config{
		Params:     mazzaroth.Params{Custom: mazzaroth.HashOf([]byte("ghostdag, k = 2")), Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}},
		NewOrderer: func(dag mazzaroth.DAG) mazzaroth.Orderer { return ghostdag.New(dag, 2) },
		Store:      mazzaroth.NewMemStore(),
	})
	// genesis -- a1 -- a2 -- a3 -- a4 -- M
	//     |             +--- near ------+    beside a3 and a4: blue
	//     +----------------- far -------+    beside all four: red
	kit.Chain("a", "genesis", 4)
	kit.Build(mazzaroth.BlockSpec{Name: "near", Parents: []string{"a2"}, Miner: near})
	kit.Build(mazzaroth.BlockSpec{Name: "far", Parents: []string{"genesis"}, Miner: far})
	kit.Add("M", "a4", "near", "far")
	for range 2 { // The second engine restores the first one's blocks.
		engine, err := kit.Engine()
		if err != nil {
			fmt.Println(err)
			return
		}
		blue, _ := engine.Account(near)
		red, _ := engine.Account(far)
		fmt.Println(kit.Order("M"), blue.Balance, red.Balance)
	}
	// Output:
	// [genesis a1 a2 a3 a4 far near M] 50 0
	// [genesis a1 a2 a3 a4 far near M] 50 0
}
