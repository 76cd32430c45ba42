package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

const (
	// devKey is the first test key of Hardhat and Foundry, which everyone knows.
	devKey      = "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80"
	fundedEther = 1_000_000

	// travelTime is how long a block takes to arrive. It is longer than the 250 ms for
	// which ethers caches a nonce, so no script gets its receipt and then a stale nonce.
	travelTime = 300 * time.Millisecond
	// idleTime is the pause between rounds while no transaction comes.
	idleTime = 700 * time.Millisecond
)

var (
	devAddress = common.HexToAddress("0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266")
	minerNames = []string{"north", "south", "west"}
)

// devSettings are all that sets one development chain apart from another.
type devSettings struct {
	// Version stands for the rules in config, which must not change under a stored chain.
	Version int              `json:"version"`
	Funded  []common.Address `json:"funded"`
}

const devVersion = 1

func newDevSettings(fund []common.Address) devSettings {
	if len(fund) == 0 {
		fund = []common.Address{devAddress}
	}
	return devSettings{devVersion, slices.Compact(slices.SortedFunc(slices.Values(fund), common.Address.Cmp))}
}

// storedSettings returns those of the store's chain, which is new if it has none.
func storedSettings(store boltStore, fund []common.Address) (s devSettings, err error) {
	data, err := json.Marshal(newDevSettings(fund))
	if err != nil {
		return s, err
	}
	if data, err = store.settings(data); err != nil {
		return s, err
	}
	if err := json.Unmarshal(data, &s); err != nil {
		return s, fmt.Errorf("%w: the settings in %s: %w", mazzaroth.ErrCorrupt, store.Path(), err)
	}
	if s.Version != devVersion {
		return s, fmt.Errorf("%w: %s has version %d, and this release reads %d", mazzaroth.ErrVersion, store.Path(), s.Version, devVersion)
	}
	for _, address := range fund {
		if !slices.Contains(s.Funded, address) {
			return s, fmt.Errorf("%w: the chain in %s began without funds for %v: send it some, or use another -data", mazzaroth.ErrNetwork, store.Path(), address)
		}
	}
	return s, nil
}

// config has no real work, and shallow depths, so that "safe" and "finalized" come soon.
// A public network starts from [mazzaroth.NewParams] instead.
func (s devSettings) config() (mazzaroth.Config, error) {
	alloc := types.GenesisAlloc{}
	for _, address := range s.Funded {
		alloc[address] = types.Account{Balance: new(big.Int).Mul(big.NewInt(fundedEther), big.NewInt(params.Ether))}
	}
	return ethvm.Configure(mazzaroth.Config{Params: mazzaroth.Params{
		Name: "evm development", HeaderVersion: 2, Clock: mazzaroth.Clock{ShortestMillis: 100, LongestMillis: 1000},
		Difficulty: mazzaroth.DifficultyFixed, EasiestTarget: mazzaroth.TargetFor(256),
		ConfirmationDepth: 6, FinalityDepth: 24, MergeDepth: 256,
		Rewards: []mazzaroth.Reward{{From: 1, Amount: 2 * params.Ether / params.GWei}},
	}}, ethvm.Settings{Alloc: alloc})
}

// A devChain mines in rounds. In each, every miner builds a block at the same time, on
// all the blocks of the round before.
type devChain struct {
	engine *mazzaroth.Engine
	// reorgs has a round's blocks arrive one by one, so that each may displace the last.
	// Otherwise they arrive together, and the order only ever grows.
	reorgs bool
	wake   chan struct{}
}

func newDevChain(engine *mazzaroth.Engine, reorgs bool) *devChain {
	return &devChain{engine, reorgs, make(chan struct{}, 1)}
}

func (c *devChain) submit(tx []byte) error {
	err := c.engine.SubmitTx(tx)
	if err == nil {
		c.hurry()
	}
	return err
}

// hurry has the next round start without a pause.
func (c *devChain) hurry() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// run mines until ctx ends, which is no error.
func (c *devChain) run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.wake:
		case <-time.After(idleTime):
		}
		if _, err := c.round(ctx, travelTime); err != nil && !errors.Is(err, context.Canceled) {
			return err
		}
	}
}

// round returns how many blocks it undid.
func (c *devChain) round(ctx context.Context, travel time.Duration) (undone int, _ error) {
	blocks, errs := make([]*mazzaroth.Block, len(minerNames)), make([]error, len(minerNames))
	var miners sync.WaitGroup
	for i, name := range minerNames {
		miners.Go(func() { blocks[i], errs[i] = c.mine(ctx, name) })
	}
	miners.Wait()
	if err := cmp.Or(errs...); err != nil {
		return 0, err
	}
	together := len(blocks)
	if c.reorgs {
		together = 1
	}
	for arrival := range slices.Chunk(blocks, together) {
		select {
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-time.After(travel):
		}
		update, err := c.engine.Import(arrival)
		if err != nil {
			return 0, err
		}
		for _, refusal := range update.Refused {
			// If the machine's clock is put back, the engine keeps blocks until their time.
			if !errors.Is(refusal.Err, mazzaroth.ErrLater) && !errors.Is(refusal.Err, mazzaroth.ErrDuplicate) {
				return 0, fmt.Errorf("a block of this chain's own miners: %w", refusal.Err)
			}
		}
		if undone += len(update.Undone); len(arrival[0].Transactions) > 0 {
			c.hurry() // More may be waiting, for room or for these.
		}
	}
	return undone, nil
}

func (c *devChain) mine(ctx context.Context, name string) (*mazzaroth.Block, error) {
	block, err := c.engine.Template(ethvm.Address(common.BytesToAddress(crypto.Keccak256([]byte(name)))))
	if err != nil {
		return nil, err
	}
	block.Header.Extra = []byte(name)
	return block, c.engine.Mine(ctx, block, 1)
}
