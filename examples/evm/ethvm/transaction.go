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
	// leastGas is what it uses even if it runs no code.
	leastGas uint64
}

// Check implements [mazzaroth.StateMachine], by the rules of genesis. Its error matches
// [mazzaroth.ErrTransaction], and the cause: [mazzaroth.ErrEncoding],
// [mazzaroth.ErrNetwork] for a chain ID that is wrong or missing, or go-ethereum's
// own, such as [core.ErrIntrinsicGas] or [core.ErrGasLimitReached].
func (m *Machine) Check(txs [][]byte) error { return m.CheckEra(0, txs) }

// CheckEra implements [mazzaroth.EraChecker], and fails as Check does. An era that
// the network lacks gives [mazzaroth.ErrConfig].
func (m *Machine) CheckEra(era int, txs [][]byte) error {
	e, err := m.rules.era(era)
	if err == nil {
		_, err = m.rules.parseBlock(e, e.GasLimit, txs)
	}
	return err
}

// parseBlock bounds the gas that transactions ask for, not what they use: what they
// use depends on where the block is ordered, and its validity must not.
func (r *Rules) parseBlock(e *era, gasLeft uint64, encoded [][]byte) ([]transaction, error) {
	var txs []transaction
	for i, data := range encoded {
		tx, err := r.parse(e, gasLeft, data)
		if err != nil {
			return nil, fmt.Errorf("%w %d: %w", mazzaroth.ErrTransaction, i, err)
		}
		txs, gasLeft = append(txs, tx), gasLeft-tx.Gas()
	}
	return txs, nil
}

func (r *Rules) parse(e *era, gasLeft uint64, data []byte) (transaction, error) {
	tx := new(types.Transaction)
	if err := tx.UnmarshalBinary(data); err != nil {
		return transaction{}, fmt.Errorf("%w: %w", mazzaroth.ErrEncoding, err)
	}
	switch {
	case tx.Type() == types.BlobTxType:
		return transaction{}, fmt.Errorf("%w: blocks carry no blobs", core.ErrTxTypeNotSupported)
	case tx.Hash() != crypto.Keccak256Hash(data): // Hash encodes it afresh.
		return transaction{}, fmt.Errorf("%w: not the canonical form", mazzaroth.ErrEncoding)
	case e.second() && isPresignedDeployment(tx):
	case !tx.Protected() || tx.ChainId().Cmp(r.chain.ChainID) != 0:
		return transaction{}, fmt.Errorf("%w: not signed for chain ID %v", mazzaroth.ErrNetwork, r.chain.ChainID)
	}
	if tx.Gas() > gasLeft {
		return transaction{}, fmt.Errorf("%w: it asks for %d, and %d of the block's %d are left", core.ErrGasLimitReached, tx.Gas(), gasLeft, e.GasLimit)
	}
	message, err := core.TransactionToMessage(tx, r.signer, new(big.Int).SetUint64(e.BaseFee))
	if err != nil {
		return transaction{}, err
	}
	leastGas, err := r.checkMessage(message)
	return transaction{tx, message, leastGas}, err
}

// checkMessage refuses what Ethereum would refuse in any state, and returns the
// least gas that the message uses.
func (r *Rules) checkMessage(msg *core.Message) (uint64, error) {
	intrinsic, intrinsicErr := core.IntrinsicGas(msg.Data, msg.AccessList, msg.SetCodeAuthorizations, msg.From, msg.To, msg.Value, r.fork)
	floor, floorErr := core.FloorDataGas(r.fork, msg.From, msg.To, msg.Value, msg.Data, msg.AccessList)
	err := errors.Join(intrinsicErr, floorErr)
	switch {
	case err != nil:
	case msg.GasLimit < intrinsic:
		err = fmt.Errorf("%w: it has %d, and needs %d", core.ErrIntrinsicGas, msg.GasLimit, intrinsic)
	case msg.GasLimit < floor:
		err = fmt.Errorf("%w: it has %d, and needs %d", core.ErrFloorDataGas, msg.GasLimit, floor)
	case msg.GasLimit > params.MaxTxGas:
		err = fmt.Errorf("%w: it has %d, the limit is %d", core.ErrGasLimitTooHigh, msg.GasLimit, params.MaxTxGas)
	case msg.GasTipCap.Gt(msg.GasFeeCap):
		err = core.ErrTipAboveFeeCap
	case msg.Nonce == math.MaxUint64:
		err = core.ErrNonceMax
	case msg.SetCodeAuthorizations != nil && len(msg.SetCodeAuthorizations) == 0:
		err = core.ErrEmptyAuthList
	case msg.To == nil:
		err = vm.CheckMaxInitCodeSize(&r.fork, uint64(len(msg.Data)))
	}
	return max(intrinsic, floor), err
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
