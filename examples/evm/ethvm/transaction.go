package ethvm

import (
	"errors"
	"fmt"
	"math"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/lru"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"

	"github.com/mazzaroth-go/mazzaroth"
)

// A transaction has passed every check that needs no state.
type transaction struct {
	*types.Transaction
	message *core.Message
}

// Check implements [mazzaroth.StateMachine]. Its error matches
// [mazzaroth.ErrTransaction], and the cause: [mazzaroth.ErrEncoding],
// [mazzaroth.ErrNetwork] for a chain ID that is wrong or missing, or go-ethereum's
// own, such as [core.ErrIntrinsicGas] or [core.ErrGasLimitReached].
func (m *Machine) Check(txs [][]byte) error {
	_, err := m.parseBlock(txs)
	return err
}

// parseBlock bounds the gas that transactions ask for, not what they use: what they
// use depends on where the block is ordered, and its validity must not.
func (m *Machine) parseBlock(encoded [][]byte) ([]transaction, error) {
	var txs []transaction
	gasLeft := m.gasLimit
	for i, data := range encoded {
		tx, err := m.parse(data, gasLeft)
		if err != nil {
			return nil, fmt.Errorf("%w %d: %w", mazzaroth.ErrTransaction, i, err)
		}
		txs, gasLeft = append(txs, tx), gasLeft-tx.Gas()
	}
	return txs, nil
}

func (m *Machine) parse(data []byte, gasLeft uint64) (transaction, error) {
	tx := new(types.Transaction)
	if err := tx.UnmarshalBinary(data); err != nil {
		return transaction{}, fmt.Errorf("%w: %w", mazzaroth.ErrEncoding, err)
	}
	switch {
	case tx.Type() == types.BlobTxType:
		return transaction{}, fmt.Errorf("%w: blocks carry no blobs", core.ErrTxTypeNotSupported)
	case tx.Hash() != crypto.Keccak256Hash(data): // Hash encodes it afresh.
		return transaction{}, fmt.Errorf("%w: not the canonical form", mazzaroth.ErrEncoding)
	case !tx.Protected() || tx.ChainId().Cmp(m.chain.ChainID) != 0:
		return transaction{}, fmt.Errorf("%w: not signed for chain ID %v", mazzaroth.ErrNetwork, m.chain.ChainID)
	case tx.Gas() > gasLeft:
		return transaction{}, fmt.Errorf("%w: it asks for %d, and %d of the block's %d are left", core.ErrGasLimitReached, tx.Gas(), gasLeft, m.gasLimit)
	}
	message, err := core.TransactionToMessage(tx, m.signer, common.Big0)
	if err == nil {
		err = m.checkMessage(message)
	}
	return transaction{tx, message}, err
}

// checkMessage refuses what Ethereum would refuse in any state.
func (m *Machine) checkMessage(msg *core.Message) error {
	intrinsic, intrinsicErr := core.IntrinsicGas(msg.Data, msg.AccessList, msg.SetCodeAuthorizations, msg.From, msg.To, msg.Value, m.rules)
	floor, floorErr := core.FloorDataGas(m.rules, msg.From, msg.To, msg.Value, msg.Data, msg.AccessList)
	switch err := errors.Join(intrinsicErr, floorErr); {
	case err != nil:
		return err
	case msg.GasLimit < intrinsic:
		return fmt.Errorf("%w: it has %d, and needs %d", core.ErrIntrinsicGas, msg.GasLimit, intrinsic)
	case msg.GasLimit < floor:
		return fmt.Errorf("%w: it has %d, and needs %d", core.ErrFloorDataGas, msg.GasLimit, floor)
	case msg.GasLimit > params.MaxTxGas:
		return fmt.Errorf("%w: it has %d, the limit is %d", core.ErrGasLimitTooHigh, msg.GasLimit, params.MaxTxGas)
	case msg.GasTipCap.Gt(msg.GasFeeCap):
		return core.ErrTipAboveFeeCap
	case msg.Nonce == math.MaxUint64:
		return core.ErrNonceMax
	case msg.SetCodeAuthorizations != nil && len(msg.SetCodeAuthorizations) == 0:
		return core.ErrEmptyAuthList
	case msg.To == nil:
		return vm.CheckMaxInitCodeSize(&m.rules, uint64(len(msg.Data)))
	}
	return nil
}

// Rank implements [mazzaroth.TxRanker], as if all the gas were used. Fee is in wei,
// Cost and Funds are in whole gwei, and each stops at 2^64-1. The error is as for
// Check, or [core.ErrNonceTooLow], [core.ErrInsufficientFunds] or [core.ErrSenderNoEOA].
func (m *Machine) Rank(data []byte) (mazzaroth.TxRank, error) {
	tx, err := m.parse(data, m.gasLimit)
	if err != nil {
		return mazzaroth.TxRank{}, fmt.Errorf("%w: %w", mazzaroth.ErrTransaction, err)
	}
	sender := tx.message.From
	next, balance, code := m.Nonce(sender), m.Balance(sender), m.Code(sender)
	switch _, delegated := types.ParseDelegation(code); {
	case tx.Nonce() < next:
		return mazzaroth.TxRank{}, fmt.Errorf("%w: it has %d, and %v is at %d", core.ErrNonceTooLow, tx.Nonce(), sender, next)
	case balance.Cmp(tx.Cost()) < 0:
		return mazzaroth.TxRank{}, fmt.Errorf("%w: it may cost %v, and %v has %v", core.ErrInsufficientFunds, tx.Cost(), sender, balance)
	case len(code) > 0 && !delegated:
		return mazzaroth.TxRank{}, fmt.Errorf("%w: %v", core.ErrSenderNoEOA, sender)
	}
	fee := new(big.Int).Mul(tx.message.GasPrice.ToBig(), new(big.Int).SetUint64(tx.Gas()))
	return mazzaroth.TxRank{
		Sender: Address(sender), Nonce: tx.Nonce(),
		Fee: countIn(params.Wei, fee), Cost: countIn(params.GWei, tx.Cost()), Funds: countIn(params.GWei, balance),
		// Rounded up, so that what fits in a block's bytes fits in its gas.
		Space: (tx.Gas()*m.blockBytes + m.gasLimit - 1) / m.gasLimit,
	}, nil
}

// NextNonce implements [mazzaroth.TxRanker], for a sender as [Address] names it.
func (m *Machine) NextNonce(sender mazzaroth.Address) uint64 {
	return m.Nonce(common.BytesToAddress(sender[:]))
}

func countIn(unit int64, wei *big.Int) uint64 {
	if count := new(big.Int).Div(wei, big.NewInt(unit)); count.IsUint64() {
		return count.Uint64()
	}
	return math.MaxUint64
}

// cachedSenders is how many recovered senders a machine remembers: those of some 90
// blocks that are full of plain payments at the default gas limit.
const cachedSenders = 1 << 17

// A cachingSigner recovers a sender once for the mempool, Check, and every Apply
// that templates and reorgs bring. It is safe for concurrent use.
type cachingSigner struct {
	types.Signer
	senders *lru.Cache[common.Hash, common.Address]
}

func newCachingSigner(chainID *big.Int) *cachingSigner {
	return &cachingSigner{types.NewPragueSigner(chainID), lru.NewCache[common.Hash, common.Address](cachedSenders)}
}

func (s *cachingSigner) Sender(tx *types.Transaction) (common.Address, error) {
	if sender, ok := s.senders.Get(tx.Hash()); ok {
		return sender, nil
	}
	sender, err := s.Signer.Sender(tx)
	if err == nil {
		s.senders.Add(tx.Hash(), sender)
	}
	return sender, err
}
