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

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// rulesName goes into the network's identity. Any change in what a block does
// needs a new one.
const rulesName = "mazzaroth ethvm 1, osaka"

const (
	defaultGasLimit = 30_000_000
	maxGasLimit     = 1 << 30
)

// Settings are the machine's rules, which all nodes of a network share.
type Settings struct {
	// Alloc is the state of genesis, besides the history contract of EIP-2935, whose
	// address it must leave free. No account may be empty, or have storage without
	// code or a nonce. The balances must sum to less than 2^255.
	Alloc types.GenesisAlloc
	// GasLimit bounds the sum of the gas limits of a block's transactions:
	// 21,000 to 2^30. Default 30,000,000.
	GasLimit uint64
}

// Configure returns config with a [Machine] as its state machine, and with a hash
// of the settings and the fork folded into [mazzaroth.Params.Custom]. It keeps
// nothing of settings. A bad one gives [mazzaroth.ErrConfig].
//
// The amounts of [mazzaroth.Params.Rewards] count in gwei. Params.Balances is the
// built-in ledger's, and an engine refuses to start with it.
func Configure(config mazzaroth.Config, settings Settings) (mazzaroth.Config, error) {
	gasLimit := cmp.Or(settings.GasLimit, defaultGasLimit)
	if gasLimit < params.TxGas || gasLimit > maxGasLimit {
		return mazzaroth.Config{}, fmt.Errorf("%w: GasLimit is %d, and must be %d to %d", mazzaroth.ErrConfig, gasLimit, params.TxGas, maxGasLimit)
	}
	genesis, root, err := genesisState(settings.Alloc)
	if err != nil {
		return mazzaroth.Config{}, fmt.Errorf("%w: Alloc: %w", mazzaroth.ErrConfig, err)
	}
	config.Params.Custom = mazzaroth.Hash(crypto.Keccak256Hash(
		[]byte(rulesName), config.Params.Custom[:], root[:], binary.BigEndian.AppendUint64(nil, gasLimit)))
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		return newMachine(p, gasLimit, genesis)
	}
	return config, nil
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
func chainConfig(network mazzaroth.Hash) *params.ChainConfig {
	block, time := new(big.Int), new(uint64)
	return &params.ChainConfig{
		ChainID:        ChainID(network),
		HomesteadBlock: block, EIP150Block: block, EIP155Block: block, EIP158Block: block,
		ByzantiumBlock: block, ConstantinopleBlock: block, PetersburgBlock: block,
		IstanbulBlock: block, BerlinBlock: block, LondonBlock: block,
		ShanghaiTime: time, CancunTime: time, PragueTime: time, OsakaTime: time,
	}
}
