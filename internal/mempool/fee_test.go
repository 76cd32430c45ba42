package mempool_test

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func estimate(t *testing.T, e *mazzaroth.Engine, blocks int) uint64 {
	fee, err := e.EstimateFee(156, blocks)
	require.NoError(t, err)
	return fee
}

func TestLeastPrice(t *testing.T) {
	config := keyedConfig()
	config.MinPrice = 100
	e := testkit.New(t, config)
	require.EqualValues(t, 16, estimate(t, e, 1))
	require.ErrorIs(t, e.SubmitTx(pay(t, e, 0, 0, 15)), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx(signed(t, e, entry{Address: keys[0].Address(), Minimum: &mazzaroth.MinimumChange{New: 1}})), mazzaroth.ErrNoRoom)
	mustPool(t, e, pay(t, e, 0, 0, 16))

	free := pay(t, e, 1, 0, 0)
	require.Len(t, mineNext(t, e, free).Transactions, 2, "it binds neither given transactions nor blocks")
	testkit.Import(t, e, emptyBlocks(config, 2)...)
	requireOutcome(t, e, free, mazzaroth.TxUnknown)

	config.Store, config.MinPrice = nil, math.MaxUint64
	fee, err := testkit.New(t, config).EstimateFee(2000, 1)
	require.NoError(t, err)
	require.EqualValues(t, uint64(math.MaxUint64), fee)

	_, err = mazzaroth.New(mazzaroth.Config{MinPrice: 1, NewStateMachine: testkit.NewAnything})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
}

func TestEstimateRefusesBadQuestions(t *testing.T) {
	e := testkit.New(t, mazzaroth.Config{})
	for want, question := range map[error][2]int{mazzaroth.ErrConfig: {0, 1}, mazzaroth.ErrTooLarge: {math.MaxInt, 1}} {
		_, err := e.EstimateFee(question[0], question[1])
		require.ErrorIs(t, err, want)
	}
	_, err := e.EstimateFee(1, -1)
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	_, err = testkit.New(t, mazzaroth.Config{NewStateMachine: testkit.NewAnything}).EstimateFee(1, 1)
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	require.NoError(t, e.Close())
	_, err = e.EstimateFee(1, 1)
	require.ErrorIs(t, err, mazzaroth.ErrClosed)
}

func TestEstimatedFeeGetsInSoon(t *testing.T) {
	const backlog, miners = 2000, 120
	for _, blocks := range []int{1, 4} {
		config := trustingConfig(backlog+1, 1<<40, 0)
		config.Params.MaxBlockBytes = 16 << 10
		e := testkit.New(t, config)
		for i := range backlog {
			mustPool(t, e, unsignedPay(i, 0, 1, 1<<(mempool.Mix(uint64(i))%12)))
		}
		// How many of some runs of templates carry a payment with a share of the estimate.
		fee := estimate(t, e, blocks)
		hits := func(fee uint64) (runs int) {
			tx := unsignedPay(backlog, 0, 1, fee)
			mustPool(t, e, tx)
			for run := range miners {
				for block := range blocks {
					if slices.ContainsFunc(testkit.MineTemplate(t, e, payerAt(run*blocks+block)).Transactions, func(b []byte) bool { return bytes.Equal(b, tx) }) {
						runs++
						break
					}
				}
			}
			return runs
		}
		require.Less(t, hits(fee/4), miners*3/5, "it is not far too high")
		require.GreaterOrEqual(t, hits(fee), miners*9/10)
	}
}

func TestEstimateFollowsWhatReallyCompetes(t *testing.T) {
	config := trustingConfig(40, 1<<32, 4)
	config.MaxMempoolTxs = 30
	e := testkit.New(t, config)
	for i := range 10 {
		mustPool(t, e, unsignedPay(i, 1, 1, 1<<20))
	}
	require.Zero(t, estimate(t, e, 1), "stranded fees do not")
	for i := range 10 {
		mustPool(t, e, unsignedPay(10+i, 0, 1, 0))
	}
	require.EqualValues(t, 1, estimate(t, e, 1), "any fee beats the free ones")

	config = trustingConfig(4, 1<<32, 0)
	config.MaxMempoolTxs = 3
	e = testkit.New(t, config)
	mustPool(t, e, unsignedPay(0, 0, 1, 7), unsignedPay(1, 0, 1, 9), unsignedPay(2, 0, 1, 8))
	require.EqualValues(t, 8, estimate(t, e, 100), "it must get into a full pool first")
	mustPool(t, e, unsignedPay(3, 0, 1, 8))
}

// A lavishLedger counts each fee as shifted by what its transaction pays the shop.
type lavishLedger struct{ *trustingLedger }

func (l lavishLedger) Rank(tx []byte) (mazzaroth.TxRank, error) {
	rank, err := l.trustingLedger.Rank(tx)
	rank.FeeShift = uint8(rank.Cost - rank.Fee)
	return rank, err
}

func TestFeesPast64Bits(t *testing.T) {
	config := rewrap(trustingConfig(3, 1000, 1), func(m mazzaroth.StateMachine) mazzaroth.StateMachine { return lavishLedger{m.(*trustingLedger)} })
	config.MinPrice = 1000
	e := testkit.New(t, config)
	require.ErrorIs(t, e.SubmitTx(unsignedPay(0, 0, 17, 1)), mazzaroth.ErrNoRoom)
	mustPool(t, e, unsignedPay(0, 0, 18, 1), unsignedPay(1, 0, 200, 20))
	require.ErrorIs(t, e.SubmitTx(unsignedPay(1, 0, 199, 43)), mazzaroth.ErrNoRoom)
	bumped := unsignedPay(1, 0, 201, 11)
	mustPool(t, e, bumped)
	require.Equal(t, [][]byte{bumped}, mineAccepted(t, e))
}
