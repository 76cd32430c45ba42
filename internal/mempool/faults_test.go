package mempool_test

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// A shakyLedger fails at one call of those that the mempool makes.
type shakyLedger struct {
	*trustingLedger
	left   *atomic.Int64 // calls until then
	panics bool
}

var errShaky = fmt.Errorf("%w: the disk is gone", mazzaroth.ErrFault)

func (l shakyLedger) shake(canFail bool) error {
	if !canFail && !l.panics || l.left.Add(-1) != 0 {
		return nil
	}
	if l.panics {
		panic(errShaky)
	}
	return errShaky
}

func (l shakyLedger) Check(txs [][]byte) error {
	return cmp.Or(l.shake(true), l.trustingLedger.Check(txs))
}

func (l shakyLedger) CheckLimits(int, [][]byte) error { return l.shake(true) }

func (l shakyLedger) Rank(tx []byte) (mazzaroth.TxRank, error) {
	rank, err := l.trustingLedger.Rank(tx)
	return rank, cmp.Or(l.shake(true), err)
}

func (l shakyLedger) Relations(tx []byte) (mazzaroth.TxRelations, error) {
	relations, err := l.trustingLedger.Relations(tx)
	return relations, cmp.Or(l.shake(true), err)
}

func (l shakyLedger) NextNonce(sender mazzaroth.Address) uint64 {
	_ = l.shake(false)
	return l.trustingLedger.NextNonce(sender)
}

// TestMachineFailsAtEveryCallInTurn repeats each step that fails, after opening the engine
// again if that has closed. Nobody may be blamed, and in the end all must be accepted.
func TestMachineFailsAtEveryCallInTurn(t *testing.T) {
	plain := trustingConfig(4, 1000, 2)
	plain.Params.Upgrades = []mazzaroth.Upgrade{{From: 4}}
	txs := [][]byte{unsignedPay(0, 0, 1, 1), unsignedPay(0, 1, 1, 1), unsignedPay(1, 0, 1, 1), unsignedPay(2, 0, 1, 1), unsignedPay(3, 0, 1, 1)}
	k := mazzaroth.NewKit(plain)
	dropped, rival := carrying(k, "A", "genesis", txs[0], txs[4]), emptyBlocks(plain, 3)
	for _, panics := range []bool{false, true} {
		for failAt, reached := int64(1), true; reached; failAt++ {
			var left atomic.Int64
			left.Store(failAt)
			config := rewrap(plain, func(m mazzaroth.StateMachine) mazzaroth.StateMachine {
				return shakyLedger{m.(*trustingLedger), &left, panics}
			})
			config.Store = mazzaroth.NewMemStore()
			e := testkit.New(t, config)
			do := func(step func() error) {
				err := recovered(step)
				if err == nil {
					return
				}
				require.ErrorIs(t, err, mazzaroth.ErrFault, "call %d", failAt)
				require.False(t, errors.Is(err, mazzaroth.ErrTransaction) || errors.Is(err, mazzaroth.ErrInvalid) || errors.Is(err, mazzaroth.ErrMisfit))
				if _, err := e.NextNonce(mazzaroth.Address{}); errors.Is(err, mazzaroth.ErrClosed) {
					e = testkit.New(t, config)
				}
				requireSoundPool(t, e)
				require.NoError(t, step())
			}
			importing := func(blocks ...*mazzaroth.Block) func() error {
				return func() error {
					update, err := e.Import(blocks)
					for _, r := range update.Refused {
						require.ErrorIs(t, r.Err, mazzaroth.ErrDuplicate)
					}
					return err
				}
			}
			do(func() error {
				return errors.Join(slices.DeleteFunc(e.SubmitTxs(txs[:4]), func(err error) bool { return errors.Is(err, mazzaroth.ErrDuplicate) })...)
			})
			do(func() error { _, err := e.NextNonce(payerAt(0)); return err })
			do(importing(dropped))
			do(importing(rival...))
			for range 4 {
				do(func() error {
					block, err := e.Template(mazzaroth.Address{})
					if err != nil {
						return err
					}
					return importing(testkit.Remine(block))()
				})
			}
			reached = left.Swap(0) <= 0
			require.EqualValues(t, len(txs), testkit.Account(t, e, shop).Balance, "call %d", failAt)
			requirePooled(t, e)
		}
	}
}

func recovered(step func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = p.(error)
		}
	}()
	return step()
}

func TestFaultWhileRestoringLosesNothing(t *testing.T) {
	config := trustingConfig(1, 1000, 0)
	config.Store = mazzaroth.NewMemStore()
	tx := unsignedPay(0, 0, 1, 1)
	require.NoError(t, testkit.New(t, config).SubmitTx(tx))
	var left atomic.Int64
	left.Store(2)
	config = rewrap(config, func(m mazzaroth.StateMachine) mazzaroth.StateMachine {
		return shakyLedger{m.(*trustingLedger), &left, false}
	})
	_, err := mazzaroth.New(config)
	require.ErrorIs(t, err, errShaky)
	requirePooled(t, testkit.New(t, config), tx)
}
