package ethvm

import (
	"fmt"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// Balance returns an account's balance in wei. The caller owns it.
func (m *Machine) Balance(address common.Address) *big.Int {
	if account := readAccount(m.world, address); account != nil {
		return account.Balance.ToBig()
	}
	return new(big.Int)
}

// Nonce returns the nonce that an account's next transaction must have.
func (m *Machine) Nonce(address common.Address) uint64 {
	if account := readAccount(m.world, address); account != nil {
		return account.Nonce
	}
	return 0
}

// Code returns an account's code, which is empty if it has none. The caller owns it.
func (m *Machine) Code(address common.Address) []byte {
	return []byte(m.world.record(codeKey(address)))
}

// Storage returns the value of an account's slot.
func (m *Machine) Storage(address common.Address, slot common.Hash) common.Hash {
	return readSlot(m.world, address, slot)
}

// Call runs a contract as if first in the block after at, and changes nothing. At
// is the header that came with the machine. The call needs no signature, pays
// nothing, and has as much gas as a transaction may; COINBASE is zero, and on a network
// with a clock TIMESTAMP is that of at. To hold up nothing, run on a [View] instead.
//
// It returns the contract's output. If the call fails, the error is go-ethereum's,
// such as vm.ErrExecutionReverted, and the output is the reason that was given.
func (m *Machine) Call(at *mazzaroth.Header, from, to common.Address, data []byte) ([]byte, error) {
	if at == nil {
		return nil, fmt.Errorf("%w: a call needs a header", mazzaroth.ErrConfig)
	}
	evm, _, err := m.rules.begin(m.world, mazzaroth.Step{Position: at.Size, Previous: at.Hash(), Time: at.Time})
	if err != nil {
		return nil, err
	}
	defer evm.Release()
	evm.Config.NoBaseFee = true
	zero := new(uint256.Int)
	message := &core.Message{
		From: from, To: &to, Data: data, GasLimit: min(evm.Context.GasLimit, params.MaxTxGas),
		Value: zero, GasPrice: zero, GasFeeCap: zero, GasTipCap: zero,
	}
	result, err := core.ApplyMessage(evm, message.SkipNonceCheck().SkipEOACheck(), nil)
	if err != nil {
		return nil, err
	}
	return slices.Clone(result.ReturnData), result.Err
}
