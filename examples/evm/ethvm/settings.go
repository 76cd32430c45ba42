// Package ethvm runs Ethereum transactions on a Mazzaroth network. Its [Machine] is
// a [mazzaroth.StateMachine] made of go-ethereum's core/vm and core/state, and the
// state root in each header is Ethereum's.
//
//	config, err := ethvm.Configure(mazzaroth.Config{}, ethvm.Settings{Alloc: alloc})
//	engine, err := mazzaroth.New(config)
//	signer := types.LatestSignerForChainID(ethvm.ChainID(engine.Network()))
//
// A block's transactions are signed Ethereum transactions in their binary form.
// The module's README says what a contract sees of a block, and may rely on.
package ethvm

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// These names go into the identity of a network, or of an upgrade. Any change in
// what a block does needs a new one.
const (
	firstEdition  = "mazzaroth ethvm 1, osaka"
	secondEdition = "mazzaroth ethvm 2, osaka"
)

const (
	defaultGasLimit = 30_000_000
	maxGasLimit     = 1 << 30
	defaultBaseFee  = params.GWei
)

// Settings are the machine's rules, which all nodes of a network share.
//
// The rules come in two editions. In the second, gas has a least price, a transaction
// pays for all the gas that it asks for, and the standard CREATE2 deployer exists. A
// network has it from genesis if BaseFee is set, or if its Params start with header
// version 2 or a clock, as those of [mazzaroth.NewParams] do. Any other keeps the
// first, in which gas may be free, until one of Upgrades.
type Settings struct {
	// Alloc is the state of genesis, besides the history contract of EIP-2935, whose
	// address it must leave free. No account may be empty, or have storage without
	// code or a nonce. The balances must sum to less than 2^255.
	Alloc types.GenesisAlloc
	// GasLimit bounds the sum of the gas limits of a block's transactions:
	// 21,000 to 2^30. Default 30,000,000.
	GasLimit uint64
	// BaseFee is the least price of gas, in wei. That much of every price is burnt, so
	// miners pay it in their own blocks too. Default in the second edition: 1 gwei.
	BaseFee uint64
	// Upgrades change the rules of a running network, in ascending order of From.
	// They are no part of its identity, so its chain ID stays.
	Upgrades []Upgrade
}

// An Upgrade brings the second edition of the rules, if the network lacks it, and
// changes the settings. A zero field keeps its value, or else gets its default.
type Upgrade struct {
	// From is the first position that runs by it, as in [mazzaroth.Upgrade].
	From uint64
	// GasLimit and BaseFee are as in [Settings].
	GasLimit, BaseFee uint64
}

// Configure returns config with a [Machine] as its state machine, and with a hash
// of the settings and the fork folded into [mazzaroth.Params.Custom]. Each of the
// settings' upgrades joins [mazzaroth.Params.Upgrades], or is folded into the one
// with the same From. It keeps nothing of settings. A bad one gives [mazzaroth.ErrConfig].
//
// The amounts of [mazzaroth.Params.Rewards] count in gwei. Params.Balances is the
// built-in ledger's, and an engine refuses to start with it.
func Configure(config mazzaroth.Config, settings Settings) (mazzaroth.Config, error) {
	p := &config.Params
	schedule, err := settings.schedule(p.HeaderVersion > 1 || p.Clock != mazzaroth.Clock{})
	if err != nil {
		return mazzaroth.Config{}, err
	}
	alloc := settings.Alloc
	if schedule[0].second() {
		alloc = withDeployer(alloc)
	}
	genesis, root, err := genesisState(alloc)
	if err != nil {
		return mazzaroth.Config{}, fmt.Errorf("%w: Alloc: %w", mazzaroth.ErrConfig, err)
	}
	p.Custom = schedule[0].fold(p.Custom, root[:])
	p.Upgrades = slices.Clone(p.Upgrades)
	for n := 1; n < len(schedule); n++ {
		u := &schedule[n]
		i, found := slices.BinarySearchFunc(p.Upgrades, u.From, func(u mazzaroth.Upgrade, from uint64) int { return cmp.Compare(u.From, from) })
		if !found {
			p.Upgrades = slices.Insert(p.Upgrades, i, mazzaroth.Upgrade{From: u.From, Name: "evm"})
		}
		u.custom = u.fold(p.Upgrades[i].Custom, nil)
		p.Upgrades[i].Custom = u.custom
	}
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		return newMachine(p, schedule, genesis)
	}
	return config, nil
}

// A stage is the settings from genesis or from an upgrade on, with every field filled
// in. BaseFee is zero just in the first edition.
type stage struct {
	Upgrade
	// custom is that of its [mazzaroth.Upgrade], by which a machine finds where it starts.
	custom mazzaroth.Hash
}

func (s Settings) schedule(newNetwork bool) ([]stage, error) {
	schedule := []stage{{Upgrade: Upgrade{GasLimit: cmp.Or(s.GasLimit, defaultGasLimit), BaseFee: s.BaseFee}}}
	if newNetwork {
		schedule[0].BaseFee = cmp.Or(s.BaseFee, defaultBaseFee)
	}
	for i, u := range s.Upgrades {
		last := schedule[i]
		if u.From <= last.From {
			return nil, fmt.Errorf("%w: upgrade %d is from %d, and must start after %d", mazzaroth.ErrConfig, i, u.From, last.From)
		}
		u.GasLimit, u.BaseFee = cmp.Or(u.GasLimit, last.GasLimit), cmp.Or(u.BaseFee, last.BaseFee, defaultBaseFee)
		schedule = append(schedule, stage{Upgrade: u})
	}
	for _, u := range schedule {
		if u.GasLimit < params.TxGas || u.GasLimit > maxGasLimit {
			return nil, fmt.Errorf("%w: GasLimit is %d, and must be %d to %d", mazzaroth.ErrConfig, u.GasLimit, params.TxGas, maxGasLimit)
		}
	}
	return schedule, nil
}

// second reports whether the stage has the second edition.
func (s stage) second() bool { return s.BaseFee > 0 }

// fold hashes the stage together with the user's own Custom.
func (s stage) fold(custom mazzaroth.Hash, genesisRoot []byte) mazzaroth.Hash {
	name, numbers := firstEdition, binary.BigEndian.AppendUint64(nil, s.GasLimit)
	if s.second() {
		name, numbers = secondEdition, binary.BigEndian.AppendUint64(numbers, s.BaseFee)
	}
	return mazzaroth.Hash(crypto.Keccak256Hash([]byte(name), custom[:], genesisRoot, numbers))
}

// genesisState returns the records of genesis, and their root.
func genesisState(alloc types.GenesisAlloc) (changes, common.Hash, error) {
	records := changes{
		accountKey(params.HistoryStorageAddress): encodeAccount(1, new(uint256.Int)),
		codeKey(params.HistoryStorageAddress):    string(params.HistoryStorageCode),
	}
	total := new(big.Int)
	for address, account := range alloc {
		if address == params.HistoryStorageAddress {
			return nil, common.Hash{}, fmt.Errorf("%v is the history contract's address", address)
		}
		balance := cmp.Or(account.Balance, common.Big0)
		// The top bit is left for rewards, which stay below 2^158 in all.
		if total.Add(total, balance); balance.Sign() < 0 || total.BitLen() > 255 {
			return nil, common.Hash{}, fmt.Errorf("the balance of %v is negative, or takes the sum to 2^255", address)
		}
		records[accountKey(address)] = encodeAccount(account.Nonce, uint256.MustFromBig(balance))
		if len(account.Code) > 0 {
			records[codeKey(address)] = string(account.Code)
		}
		for slot, value := range account.Storage {
			if value != (common.Hash{}) {
				records[slotKey(address, slot)] = string(common.TrimLeftZeroes(value[:]))
			}
		}
	}
	w, err := loadWorld(records.sorted())
	if err != nil {
		return nil, common.Hash{}, err
	}
	root, err := w.root()
	return records, root, err
}

// ChainID returns the chain ID that transactions for a network are signed with:
// 2^50 plus the first 50 bits of its ID. That is short enough for a JavaScript
// number, even in the V of a legacy signature.
func ChainID(network mazzaroth.Hash) *big.Int {
	return new(big.Int).SetUint64(1<<50 | binary.BigEndian.Uint64(network[:])>>14)
}

// Address returns an Ethereum address as the engine names a miner or a sender:
// with 12 zero bytes in front. The machine pays the last 20 bytes of any miner.
func Address(address common.Address) mazzaroth.Address {
	return mazzaroth.Address(common.BytesToHash(address[:]))
}

// chainConfig lists the forks one by one, so that a newer go-ethereum adds none.
func chainConfig(id *big.Int) *params.ChainConfig {
	block, time := new(big.Int), new(uint64)
	return &params.ChainConfig{
		ChainID:        id,
		HomesteadBlock: block, EIP150Block: block, EIP155Block: block, EIP158Block: block,
		ByzantiumBlock: block, ConstantinopleBlock: block, PetersburgBlock: block,
		IstanbulBlock: block, BerlinBlock: block, LondonBlock: block,
		ShanghaiTime: time, CancunTime: time, PragueTime: time, OsakaTime: time,
	}
}
