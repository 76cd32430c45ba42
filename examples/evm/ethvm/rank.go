package ethvm

import (
	"fmt"
	"math"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"

	"github.com/mazzaroth-go/mazzaroth"
)

// Rank implements [mazzaroth.TxRanker], by the rules of genesis.
func (m *Machine) Rank(data []byte) (mazzaroth.TxRank, error) { return m.RankEra(0, data) }

// RankEra implements [mazzaroth.EraRanker]. Fee, with FeeShift, is the miner's tip in
// wei. Cost and Funds are in whole gwei, and stop at 2^64-1. The error is as for
// CheckEra, or [core.ErrFeeCapTooLow], [core.ErrNonceTooLow], [core.ErrInsufficientFunds]
// or [core.ErrSenderNoEOA].
func (m *Machine) RankEra(era int, data []byte) (mazzaroth.TxRank, error) {
	e, err := m.rules.era(era)
	if err != nil {
		return mazzaroth.TxRank{}, err
	}
	tx, err := m.rules.parse(e, e.GasLimit, data)
	if err != nil {
		return mazzaroth.TxRank{}, fmt.Errorf("%w: %w", mazzaroth.ErrTransaction, err)
	}
	sender := tx.message.From
	next, balance, code := m.Nonce(sender), m.Balance(sender), m.Code(sender)
	switch _, delegated := types.ParseDelegation(code); {
	case tx.message.GasFeeCap.LtUint64(e.BaseFee):
		return mazzaroth.TxRank{}, fmt.Errorf("%w: it offers %v, and the base fee is %d", core.ErrFeeCapTooLow, tx.GasFeeCap(), e.BaseFee)
	case tx.Nonce() < next:
		return mazzaroth.TxRank{}, fmt.Errorf("%w: it has %d, and %v is at %d", core.ErrNonceTooLow, tx.Nonce(), sender, next)
	case balance.Cmp(tx.Cost()) < 0:
		return mazzaroth.TxRank{}, fmt.Errorf("%w: it may cost %v, and %v has %v", core.ErrInsufficientFunds, tx.Cost(), sender, balance)
	case len(code) > 0 && !delegated:
		return mazzaroth.TxRank{}, fmt.Errorf("%w: %v", core.ErrSenderNoEOA, sender)
	}
	fee := tx.message.GasPrice.ToBig()
	fee.Sub(fee, new(big.Int).SetUint64(e.BaseFee)).Mul(fee, new(big.Int).SetUint64(m.paidGas(e, tx)))
	shift := max(fee.BitLen()-64, 0)
	return mazzaroth.TxRank{
		Sender: Address(sender), Nonce: tx.Nonce(),
		Fee: fee.Rsh(fee, uint(shift)).Uint64(), FeeShift: uint8(shift),
		Cost: inGwei(tx.Cost()), Funds: inGwei(balance),
		// Rounded up, so that what fits in a block's bytes fits in its gas.
		Space: (tx.Gas()*e.blockBytes + e.GasLimit - 1) / e.GasLimit,
	}, nil
}

// paidGas returns how much gas tx will pay for. In the first edition that is what it
// uses, which is known in advance only if it runs no code.
func (m *Machine) paidGas(e *era, tx transaction) uint64 {
	if to := tx.message.To; !e.second() && to != nil && tx.Type() != types.SetCodeTxType && m.world.record(codeKey(*to)) == "" {
		return tx.leastGas
	}
	return tx.Gas()
}

// Relations implements [mazzaroth.TxRelater]. Anyone may run a sender's delegated code
// (EIP-7702), and so spend its money: its transactions are conditional. It fails as
// Check does.
func (m *Machine) Relations(data []byte) (mazzaroth.TxRelations, error) {
	last := m.rules.at(math.MaxUint64) // which refuses nothing that an earlier era takes
	tx, err := m.rules.parse(last, last.mostGas, data)
	if err != nil {
		return mazzaroth.TxRelations{}, fmt.Errorf("%w: %w", mazzaroth.ErrTransaction, err)
	}
	return mazzaroth.TxRelations{Conditional: m.world.record(codeKey(tx.message.From)) != ""}, nil
}

// NextNonce implements [mazzaroth.TxRanker], for a sender as [Address] names it.
func (m *Machine) NextNonce(sender mazzaroth.Address) uint64 {
	return m.Nonce(common.BytesToAddress(sender[:]))
}

func inGwei(wei *big.Int) uint64 {
	if count := new(big.Int).Div(wei, big.NewInt(params.GWei)); count.IsUint64() {
		return count.Uint64()
	}
	return math.MaxUint64
}
