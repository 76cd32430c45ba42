package mazzaroth_test

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/mazzaroth-go/mazzaroth"
)

// argon2Work fills 1 MiB for each attempt, which blunts the edge of special hardware.
func argon2Work(seal mazzaroth.Hash, nonce uint64) mazzaroth.Hash {
	return mazzaroth.Hash(argon2.IDKey(binary.BigEndian.AppendUint64(nil, nonce), seal[:], 1, 1024, 1, 32))
}

// mineOne adds a block, and returns its header.
func mineOne(engine *mazzaroth.Engine, miner mazzaroth.Address) *mazzaroth.Header {
	block, err := engine.Template(miner)
	if err == nil {
		err = engine.Mine(context.Background(), block, 0)
	}
	if err == nil {
		_, err = engine.Submit(block)
	}
	if err != nil {
		log.Fatal(err)
	}
	return &block.Header
}

func ExampleNewParams() {
	params, err := mazzaroth.NewParams("orion", 500_000_000, time.Second)
	if err != nil {
		log.Fatal(err)
	}
	params.Rewards = []mazzaroth.Reward{{From: 1, Amount: 50}, {From: 31_536_000, Amount: 25}} // Halve after a year.

	fmt.Println("confirmed at", params.ConfirmationDepth, "and final at", params.FinalityDepth)
	fmt.Println("warnings:", params.Warnings())
	// Output:
	// confirmed at 256 and final at 43200
	// warnings: []
}

func ExampleParams_Warnings() {
	for _, warning := range (mazzaroth.Params{FinalityDepth: 16}).Warnings() {
		fmt.Println(warning)
	}
	// Output:
	// FinalityDepth 16 is under 768 (12 times Window, which is 64 at PBPD 5): nodes may make different blocks final, which splits the network for good
}

func ExampleQuoteNumbers() {
	text, _ := json.Marshal(mazzaroth.Reward{From: 1, Amount: 1<<53 + 1})
	text = mazzaroth.QuoteNumbers(text)

	var reward mazzaroth.Reward
	err := json.Unmarshal(mazzaroth.UnquoteNumbers[mazzaroth.Reward](text), &reward)
	fmt.Println(string(text), reward.Amount, err)
	// Output: {"from":"1","amount":"9007199254740993"} 9007199254740993 <nil>
}

func ExampleProofOfWork() {
	params, err := mazzaroth.NewParams("lyra", 8, time.Second) // 8 attempts a second, so that this is quick.
	if err != nil {
		log.Fatal(err)
	}
	params.ProofOfWork = "argon2id-1MiB"
	engine, err := mazzaroth.New(mazzaroth.Config{
		Params:       params,
		ProofsOfWork: map[string]mazzaroth.ProofOfWork{"argon2id-1MiB": argon2Work},
	})
	if err != nil {
		log.Fatal(err)
	}

	header := mineOne(engine, mazzaroth.Address{1})
	proof := argon2Work(header.Job().Seal, header.Nonce)
	fmt.Println("size", engine.Best().Size, "and the proof is below the target:", proof.Compare(mazzaroth.Hash(header.Target)) < 0)
	// Output: size 2 and the proof is below the target: true
}

// A chain that was launched with the first header and SHA-256 gets a clock, a new proof
// of work and a lower reward.
func ExampleUpgrade() {
	config := mazzaroth.Config{
		Params: mazzaroth.Params{Name: "vega", Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}},
		Store:  mazzaroth.NewMemStore(),
	}
	miner := mazzaroth.Address{1}
	old, err := mazzaroth.New(config)
	if err != nil {
		log.Fatal(err)
	}
	mineOne(old, miner)
	if err := old.Close(); err != nil {
		log.Fatal(err)
	}

	config.Params.Upgrades = append(config.Params.Upgrades, mazzaroth.Upgrade{
		From:        3,
		Name:        "spring",
		Rewards:     []mazzaroth.Reward{{Amount: 20}},
		Clock:       mazzaroth.Clock{ShortestMillis: 1000, LongestMillis: 1000},
		ProofOfWork: "argon2id-1MiB",
		AttemptWork: 10_000, // One attempt counts for 10,000 of SHA-256.
	})
	config.ProofsOfWork = map[string]mazzaroth.ProofOfWork{"argon2id-1MiB": argon2Work}
	engine, err := mazzaroth.New(config)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("the same network:", engine.Network() == old.Network())
	for range 3 {
		header := mineOne(engine, miner)
		account, _ := engine.Account(miner)
		fmt.Println("position", header.Size-1, "era", config.Params.Era(header.Size-1), "has a time:", header.Time > 0, "balance", account.Balance)
	}
	// Output:
	// the same network: true
	// position 2 era 0 has a time: false balance 100
	// position 3 era 1 has a time: true balance 120
	// position 4 era 1 has a time: true balance 140
}
