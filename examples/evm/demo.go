package main

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"io"
	"math/big"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/token"
)

type miner struct {
	name   string
	engine *mazzaroth.Engine
}

// A demo is a network whose blocks travel only when told to. So that the story reads
// as a list, it keeps its first error in err.
type demo struct {
	out    io.Writer
	miners []miner
	unsent []*mazzaroth.Block
	err    error

	alice *ecdsa.PrivateKey
	token common.Address
	abi   abi.ABI

	labels   map[string]string       // of transactions, by their bytes
	reported map[mazzaroth.Hash]bool // blocks whose present outcome has been shown
}

func newDemo(out io.Writer) (*demo, error) {
	d := &demo{out: out, labels: make(map[string]string), reported: make(map[mazzaroth.Hash]bool)}
	var err error
	if d.alice, err = crypto.ToECDSA(crypto.Keccak256([]byte("a key for the demo only"))); err != nil {
		return nil, err
	}
	if d.abi, err = token.ABI(); err != nil {
		return nil, err
	}
	d.token = crypto.CreateAddress(d.address("alice"), 0)

	config, err := ethvm.Configure(mazzaroth.Config{Params: mazzaroth.Params{
		Name: "evm demo", Difficulty: mazzaroth.DifficultyFixed,
		Rewards: []mazzaroth.Reward{{From: 1, Amount: 2 * params.Ether / params.GWei}},
	}}, ethvm.Settings{Alloc: types.GenesisAlloc{d.address("alice"): {Balance: big.NewInt(params.Ether)}}})
	if err != nil {
		return nil, err
	}
	for _, name := range []string{"north", "south", "west"} {
		engine, err := mazzaroth.New(config)
		if err != nil {
			return nil, err
		}
		d.miners = append(d.miners, miner{name, engine})
	}
	return d, nil
}

func (d *demo) ok(err error) bool {
	d.err = cmp.Or(d.err, err)
	return d.err == nil
}

func (d *demo) say(line string) {
	if d.err == nil {
		fmt.Fprintln(d.out, line)
	}
}

// address makes one up for all but Alice, since they sign nothing.
func (d *demo) address(name string) common.Address {
	if name == "alice" {
		return crypto.PubkeyToAddress(d.alice.PublicKey)
	}
	return common.BytesToAddress(crypto.Keccak256([]byte(name)))
}

func (d *demo) deploy(supply uint64) []byte {
	return d.sign("create the token", &types.DynamicFeeTx{Gas: 1_000_000, Data: token.Deploy(supply)})
}

func (d *demo) transfer(nonce uint64, to string, amount int64) []byte {
	data, err := d.abi.Pack("transfer", d.address(to), big.NewInt(amount))
	d.ok(err)
	return d.sign(fmt.Sprintf("%d to %s", amount, to), &types.DynamicFeeTx{Nonce: nonce, To: &d.token, Gas: 100_000, Data: data})
}

func (d *demo) sign(label string, tx *types.DynamicFeeTx) []byte {
	tx.ChainID = ethvm.ChainID(d.miners[0].engine.Network())
	tx.GasTipCap, tx.GasFeeCap = big.NewInt(params.GWei), big.NewInt(params.GWei)
	signed, err := types.SignNewTx(d.alice, types.LatestSignerForChainID(tx.ChainID), tx)
	if !d.ok(err) {
		return nil
	}
	data, err := signed.MarshalBinary()
	d.ok(err)
	d.labels[string(data)] = fmt.Sprintf("nonce %d, %s", tx.Nonce, label)
	return data
}

// mine adds a block to the miner's own engine.
func (d *demo) mine(m miner, txs ...[]byte) {
	block, err := m.engine.Template(ethvm.Address(d.address(m.name)), txs...)
	if !d.ok(err) {
		return
	}
	block.Header.Extra = []byte(m.name)
	if d.ok(mazzaroth.Mine(context.Background(), block)) {
		_, err = m.engine.Submit(block)
		d.ok(err)
		d.unsent = append(d.unsent, block)
	}
}

// gossip gives every miner the new blocks, and returns how many each had to undo.
func (d *demo) gossip() map[miner]int {
	undone := make(map[miner]int)
	for _, m := range d.miners {
		update, err := m.engine.Import(d.unsent)
		d.ok(err)
		for _, refusal := range update.Refused {
			if !errors.Is(refusal.Err, mazzaroth.ErrDuplicate) {
				d.ok(refusal.Err)
			}
		}
		for _, x := range update.Undone {
			delete(d.reported, x.Block)
		}
		undone[m] = len(update.Undone)
	}
	d.unsent = nil
	return undone
}

// report shows what is new in a miner's order, and who holds the tokens.
func (d *demo) report(m miner) {
	for block, err := range m.engine.Order(1) {
		if d.ok(err) && !d.reported[block] {
			d.reported[block] = d.ok(d.reportBlock(m.engine, block))
		}
	}
	line := "  " + m.name + " sees:"
	d.ok(m.engine.ReadState(func(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		for _, name := range []string{"alice", "bob", "carol", "dave"} {
			call, err := d.abi.Pack("balanceOf", d.address(name))
			if err != nil {
				return err
			}
			balance, err := machine.(*ethvm.Machine).Call(at, common.Address{}, d.token, call)
			if err != nil {
				return err
			}
			line += fmt.Sprintf(" %s=%v", name, new(big.Int).SetBytes(balance))
		}
		return nil
	}))
	d.say(line + "\n")
}

func (d *demo) reportBlock(engine *mazzaroth.Engine, hash mazzaroth.Hash) error {
	block, err := engine.Block(hash)
	if err != nil {
		return err
	}
	receipt, err := engine.Receipt(hash)
	if err != nil {
		return err
	}
	receipts, err := ethvm.Receipts(hash, receipt)
	if err != nil {
		return err
	}
	outcomes := make([]string, len(block.Transactions))
	for _, r := range receipts {
		verb := "succeeded"
		if r.Status == types.ReceiptStatusFailed {
			verb = "reverted"
		}
		outcomes[r.TransactionIndex] = fmt.Sprintf("%s, gas %d, logs %d", verb, r.GasUsed, len(r.Logs))
	}
	for i, tx := range block.Transactions {
		d.say(fmt.Sprintf("  mined by %-6s %-26s %s", block.Header.Extra, d.labels[string(tx)], cmp.Or(outcomes[i], "ignored")))
	}
	return nil
}

// compareRoots prints the root of the state that each machine holds.
func compareRoots(out io.Writer, miners []miner) error {
	roots := make(map[mazzaroth.Hash]bool)
	for _, m := range miners {
		err := m.engine.ReadState(func(at *mazzaroth.Header, machine mazzaroth.StateMachine) error {
			root, err := machine.Root()
			if err != nil {
				return err
			}
			roots[root] = true
			_, err = fmt.Fprintf(out, "%-5s size=%d root=%v\n", m.name, at.Size, root)
			return err
		})
		if err != nil {
			return err
		}
	}
	if len(roots) > 1 {
		return errors.New("the engines' state roots differ")
	}
	return nil
}
