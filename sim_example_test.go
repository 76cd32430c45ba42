package mazzaroth_test

import (
	"context"
	"fmt"
	"log"

	"github.com/mazzaroth-go/mazzaroth"
)

// The hashrate triples in mid-run, and the controller brings BPD back to its aim.
func ExampleSimulation() {
	result, err := mazzaroth.Simulation{
		Seed:   1,
		Phases: []mazzaroth.SimPhase{{After: 3000, Hashrate: 3}},
	}.Run(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	from, to := result.Blocks[5000], result.Blocks[10_000]
	fmt.Printf("BPD %.0f\n", 5000/(to.Time-from.Time))
	// Output: BPD 5
}

// hoarder mines a chain of its own, and publishes it after every 20 blocks.
type hoarder struct {
	tip  mazzaroth.Hash
	held int
}

func (h *hoarder) Parents(view *mazzaroth.SimView) []mazzaroth.Hash {
	if h.held == 0 {
		return view.Tips()
	}
	return []mazzaroth.Hash{h.tip}
}

func (h *hoarder) Mined(view *mazzaroth.SimView, block mazzaroth.SimBlock, own bool) {
	if !own {
		return
	}
	if h.tip, h.held = block.Hash, (h.held+1)%20; h.held == 0 {
		view.Publish(h.tip, nil)
	}
}

func ExampleStrategy() {
	miners := append(mazzaroth.ReferenceMiners(1), mazzaroth.SimMiner{
		Hashrate:    500, // a third, beside 1,000 miners of 1
		NewStrategy: func() mazzaroth.Strategy { return new(hoarder) },
	})
	result, err := mazzaroth.Simulation{Seed: 1, Miners: miners}.Run(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("could have undone a confirmed block:", result.Threat.Confirmations >= 768)
	// Output: could have undone a confirmed block: false
}
