package mempool_test

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// An eraNotes machine takes a note in the eras whose digits it starts with: "01" is valid in
// both, and "0" only before the upgrade. From era 1 on, each note counts for half a block.
type eraNotes struct {
	noteMachine
	checked *atomic.Int64
}

func (m eraNotes) CheckEra(era int, txs [][]byte) error {
	m.checked.Add(int64(len(txs)))
	for _, tx := range txs {
		if eras, _, _ := strings.Cut(string(tx), " "); !strings.Contains(eras, strconv.Itoa(era)) {
			return fmt.Errorf("%q is not of era %d", tx, era)
		}
	}
	return m.CheckLimits(era, txs)
}

func (eraNotes) CheckLimits(era int, txs [][]byte) error {
	if era > 0 && len(txs) > 2 {
		return errors.New("more than two notes")
	}
	return nil
}

func (eraNotes) NextNonce(mazzaroth.Address) uint64 { return 0 }
func (eraNotes) Rank([]byte) (mazzaroth.TxRank, error) {
	return mazzaroth.TxRank{}, errors.New("RankEra is to be called")
}

func (eraNotes) RankEra(era int, tx []byte) (mazzaroth.TxRank, error) {
	return mazzaroth.TxRank{Sender: mazzaroth.Address(mazzaroth.HashOf(tx)), Space: uint64(era) * 128 << 10}, nil
}

// eraConfig starts era 1 at position 3.
func eraConfig(checked *atomic.Int64) mazzaroth.Config {
	return mazzaroth.NewKit(mazzaroth.Config{
		Params:          mazzaroth.Params{Upgrades: []mazzaroth.Upgrade{{From: 3}}},
		NewStateMachine: func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return eraNotes{checked: checked}, nil },
	}).Config()
}

func TestUpgradeChecksAndRanksThePoolAgain(t *testing.T) {
	config := eraConfig(new(atomic.Int64))
	e, blocks := testkit.New(t, config), emptyBlocks(config, 2)
	lasting, dying, coming := texts("01 a", "01 b", "01 c"), []byte("0 d"), []byte("1 e")
	mustPool(t, e, append(lasting, dying)...)
	require.ErrorIs(t, e.SubmitTx([]byte("2 f")), mazzaroth.ErrTransaction)
	err := e.SubmitTx(coming)
	require.True(t, errors.Is(err, mazzaroth.ErrMisfit) && !errors.Is(err, mazzaroth.ErrTransaction), "its sender may be past the upgrade")

	testkit.Import(t, e, blocks[0])
	require.Len(t, testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions, 4)
	testkit.Import(t, e, blocks[1])
	requirePooled(t, e, lasting...)
	require.ErrorIs(t, e.SubmitTx(dying), mazzaroth.ErrMisfit)
	mustPool(t, e, coming)
	require.ElementsMatch(t, append(lasting, coming), slices.Concat(mineAccepted(t, e), mineAccepted(t, e)))
}

func TestTemplateThatMergesItsWayPastAnUpgradeObeysIt(t *testing.T) {
	k := mazzaroth.NewKit(eraConfig(new(atomic.Int64)))
	k.Add("A", "genesis")
	k.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"genesis"}, Miner: mazzaroth.Address{1}})
	e := testkit.New(t, k.Config())
	testkit.Import(t, e, k.Blocks()...)
	lasting := texts("01 a", "01 b", "01 c")
	mustPool(t, e, append(texts("0 d", "0 e", "0 f"), lasting...)...)
	carried := mineAccepted(t, e)
	require.Len(t, carried, 2)
	require.Subset(t, lasting, carried)
}

func TestReorgReturnsOnlyWhatTheNewEraAllows(t *testing.T) {
	config := eraConfig(new(atomic.Int64))
	e := testkit.New(t, config)
	mineNext(t, e, texts("0 a", "01 b")...)
	testkit.Import(t, e, emptyBlocks(config, 4)...)
	requirePooled(t, e, []byte("01 b"))
}

func TestLimitsFollowTheEra(t *testing.T) {
	config := mazzaroth.NewKit(mazzaroth.Config{
		Params:          mazzaroth.Params{MaxBlockBytes: 32 << 10, Upgrades: []mazzaroth.Upgrade{{From: 2, MaxBlockBytes: 16 << 10}, {From: 3, MaxBlockBytes: 64 << 10}}},
		NewStateMachine: func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return noteMachine{}, nil },
	}).Config()
	e, blocks := testkit.New(t, config), emptyBlocks(config, 2)
	middling, large := make([]byte, 20<<10), make([]byte, 40<<10)
	mustPool(t, e, middling)
	require.ErrorIs(t, e.SubmitTx(large), mazzaroth.ErrTooLarge)
	testkit.Import(t, e, blocks[0])
	requirePooled(t, e)
	require.ErrorIs(t, e.SubmitTx(middling), mazzaroth.ErrTooLarge)
	testkit.Import(t, e, blocks[1])
	mustPool(t, e, middling, large)
	require.Len(t, mineAccepted(t, e), 2)
}

func TestPaymentsAndRewardsAcrossAnUpgrade(t *testing.T) {
	config := keyedConfig()
	config.Params.Rewards = []mazzaroth.Reward{{From: 1, Amount: 100}, {From: 4, Amount: 7777}}
	early := pay(t, testkit.New(t, config), 0, 0, 0) // signed before anyone thought of the upgrade
	config.Params.Upgrades = []mazzaroth.Upgrade{{From: 2, Rewards: []mazzaroth.Reward{{From: 3, Amount: 10}, {From: 5, Amount: 1}}}}
	config.Store = nil
	e := testkit.New(t, config)
	for _, total := range []uint64{100, 200, 210, 220, 221} {
		mineNext(t, e)
		require.Equal(t, total, testkit.Account(t, e, mazzaroth.Address{}).Balance)
	}
	mustPool(t, e, early)
	require.Len(t, mineAccepted(t, e), 1)
}
