package mempool_test

import (
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

const alice, carol, dave = 0, 1, 2

// bill is the split bill of docs/ledger.md, without its condition.
func bill(t require.TestingT, e *mazzaroth.Engine, first int, firstNonce uint64, second int, secondNonce uint64) []byte {
	return signed(t, e, pays(first, firstNonce, 21), pays(second, secondNonce, 20), entry{Address: shop, Receives: 40})
}

func TestEverySignersNonceCounts(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	split := signed(t, e, pays(alice, 0, 21), stating(pays(carol, 0, 20), 1000), entry{Address: shop, Receives: 40})
	mustPool(t, e, split)
	requireNextNonce(t, e, alice, 1)
	requireNextNonce(t, e, carol, 1)

	next := pay(t, e, carol, 1, 500)
	mustPool(t, e, next)
	requireNextNonce(t, e, carol, 2)
	require.Equal(t, [][]byte{split, next}, mineAccepted(t, e))
	requirePooled(t, e)
}

func TestBillsAndPaymentsInterleaveInOneBlock(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	chain := [][]byte{
		pay(t, e, carol, 0, 1), bill(t, e, alice, 0, carol, 1), bill(t, e, carol, 2, dave, 0),
		pay(t, e, dave, 1, 90), bill(t, e, alice, 1, dave, 2), pay(t, e, alice, 2, 5),
	}
	backward := slices.Clone(chain)
	slices.Reverse(backward)
	mustPool(t, e, backward...)
	for _, key := range []int{alice, carol, dave} {
		requireNextNonce(t, e, key, 3)
	}
	require.Equal(t, chain, mineAccepted(t, e))
}

func TestCosignerCancelsABillWithAHigherFee(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	split := bill(t, e, alice, 0, carol, 0)
	mustPool(t, e, split, pay(t, e, alice, 1, 900)) // Alice cannot make it dear to cancel.
	require.ErrorIs(t, e.SubmitTx(signed(t, e, pays(carol, 0, 1))), mazzaroth.ErrNoRoom)
	cancel := signed(t, e, pays(carol, 0, 2))
	mustPool(t, e, cancel)
	requireOutcome(t, e, split, mazzaroth.TxUnknown)
	requireNextNonce(t, e, alice, 0)
	require.Equal(t, [][]byte{cancel}, mineAccepted(t, e))
}

func TestCosignersMoneyBacksOnlyWhatItCanPay(t *testing.T) {
	config := keyedConfig()
	config.MaxSenderTxs = 3
	e := testkit.New(t, config)
	mustPool(t, e, signed(t, e, pays(alice, 0, 700), pays(carol, 0, 600)))
	require.ErrorIs(t, e.SubmitTx(pay(t, e, carol, 1, 400)), mazzaroth.ErrMisfit)
	require.ErrorIs(t, e.SubmitTx(signed(t, e, pays(dave, 0, 700), pays(carol, 1, 401))), mazzaroth.ErrMisfit)
	require.ErrorIs(t, e.SubmitTx(bill(t, e, dave, 0, carol, 2+mempool.MaxNonceGap)), mazzaroth.ErrMisfit)
	require.ErrorIs(t, e.SubmitTx(bill(t, e, dave, 0, carol, 3)), mazzaroth.ErrNoRoom)
	mustPool(t, e, pay(t, e, carol, 1, 399))
	require.Len(t, mineAccepted(t, e), 2)
}

func TestReorgReturnsABillAndWhatFollowsIt(t *testing.T) {
	config := keyedConfig()
	e := testkit.New(t, config)
	split, next := bill(t, e, alice, 0, carol, 0), pay(t, e, carol, 1, 1)
	mineNext(t, e, split)
	mustPool(t, e, next)
	testkit.Import(t, e, emptyBlocks(config, 2)...)
	requirePooled(t, e, split, next)
	requireNextNonce(t, e, carol, 2)
}

// A coinMachine has coins instead of accounts. A transaction is text: its fee, the coins
// that it spends, and those that it makes, as in "5 a,b c". Those that start with g exist at genesis.
type coinMachine struct {
	noteMachine
	flipped map[string]bool // the coins that are not as at genesis
}

func parseCoins(tx []byte) (fee uint64, spends, creates []string) {
	fields := strings.Fields(string(tx))
	fee, _ = strconv.ParseUint(fields[0], 10, 64)
	return fee, strings.Split(fields[1], ","), strings.Split(fields[2], ",")
}

func (m *coinMachine) has(coin string) bool { return m.flipped[coin] != (coin[0] == 'g') }

func (m *coinMachine) flip(tx []byte) {
	_, spends, creates := parseCoins(tx)
	for _, coin := range slices.Concat(spends, creates) {
		m.flipped[coin] = !m.flipped[coin]
	}
}

func (m *coinMachine) Apply(step mazzaroth.Step) (receipt mazzaroth.Receipt, _ error) {
	for _, tx := range step.Transactions {
		_, spends, creates := parseCoins(tx)
		fits := !slices.ContainsFunc(spends, func(coin string) bool { return !m.has(coin) }) && !slices.ContainsFunc(creates, m.has)
		if receipt.Accepted = append(receipt.Accepted, fits); fits {
			m.flip(tx)
		}
	}
	return receipt, nil
}

func (m *coinMachine) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	for i, tx := range step.Transactions {
		if receipt.Accepted[i] {
			m.flip(tx)
		}
	}
	return nil
}

type coinRanker struct{ space uint64 }

func (coinRanker) NextNonce(mazzaroth.Address) uint64 { return 0 }

func (r coinRanker) Rank(tx []byte) (mazzaroth.TxRank, error) {
	fee, _, _ := parseCoins(tx)
	return mazzaroth.TxRank{Sender: mazzaroth.Address(mazzaroth.HashOf(tx)), Fee: fee, Space: r.space}, nil
}

type coinRelater struct{ coins *coinMachine }

func (c coinRelater) Relations(tx []byte) (r mazzaroth.TxRelations, _ error) {
	_, spends, creates := parseCoins(tx)
	for _, coin := range spends {
		if r.Spends = append(r.Spends, mazzaroth.HashOf([]byte(coin))); !c.coins.has(coin) {
			r.Awaits = append(r.Awaits, mazzaroth.HashOf([]byte(coin)))
		}
	}
	for _, coin := range creates {
		r.Creates = append(r.Creates, mazzaroth.HashOf([]byte(coin)))
	}
	return r, nil
}

// coinConfig makes a coinMachine that says as much as it is asked to. With ranks, a block
// holds perBlock transactions.
func coinConfig(ranks, relations bool, perBlock uint64) mazzaroth.Config {
	return mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		m := &coinMachine{flipped: map[string]bool{}}
		ranker, relater := coinRanker{p.MaxBlockBytes / perBlock}, coinRelater{m}
		switch {
		case ranks && relations:
			return struct {
				*coinMachine
				coinRanker
				coinRelater
			}{m, ranker, relater}, nil
		case ranks:
			return struct {
				*coinMachine
				coinRanker
			}{m, ranker}, nil
		case relations:
			return struct {
				*coinMachine
				coinRelater
			}{m, relater}, nil
		}
		return m, nil
	}}).Config()
}

func texts(texts ...string) (txs [][]byte) {
	for _, text := range texts {
		txs = append(txs, []byte(text))
	}
	return txs
}

func TestTemplateCarriesOneSpendOfACoin(t *testing.T) {
	for _, ranks := range []bool{false, true} {
		for _, relations := range []bool{false, true} {
			t.Run(fmt.Sprint("ranks=", ranks, ",relations=", relations), func(t *testing.T) {
				e := testkit.New(t, coinConfig(ranks, relations, 1000))
				for i := range 100 {
					err := e.SubmitTx(fmt.Append(nil, "10 g0 c", i))
					require.Equal(t, relations && i > 0, errors.Is(err, mazzaroth.ErrNoRoom), err)
				}
				require.Len(t, mineAccepted(t, e), 1)
				for range 30 {
					require.Empty(t, mineAccepted(t, e))
				}
				requirePooled(t, e)
			})
		}
	}
}

func TestSpendReplacesAllItsRivalsByFee(t *testing.T) {
	e := testkit.New(t, coinConfig(true, true, 1000))
	old := texts("10 g0 a", "10 g1 b", "90 a c", "90 c d")
	mustPool(t, e, old...)
	require.ErrorIs(t, e.SubmitTx([]byte("21 g0,g1 e")), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx([]byte("99 g0,a e")), mazzaroth.ErrNoRoom)
	require.ErrorIs(t, e.SubmitTx([]byte("99 g1,b e")), mazzaroth.ErrMisfit, "it needs what it would replace")
	require.ErrorIs(t, e.SubmitTx([]byte("99 g1,d e")), mazzaroth.ErrNoRoom, "it waits, and its rival does not")
	require.ErrorIs(t, e.SubmitTx([]byte("99 nothing e")), mazzaroth.ErrMisfit)
	requirePooled(t, e, old...)

	mustPool(t, e, []byte("22 g0,g1 e"))
	require.Equal(t, texts("22 g0,g1 e"), mineAccepted(t, e))
	requirePooled(t, e)
}

func TestSpendsOfPooledOutputsFollowInTheSameBlock(t *testing.T) {
	const length = 3 * mempool.MaxMisses
	for _, ranks := range []bool{false, true} {
		e := testkit.New(t, coinConfig(ranks, true, 1000))
		chain := texts("1 g0 c0,change")
		for i := range length {
			chain = append(chain, fmt.Appendf(nil, "%d c%d c%d", i%7, i, i+1))
		}
		chain = append(chain, fmt.Appendf(nil, "9 change,c%d end", length))
		shuffled := slices.Clone(chain)
		rand.New(rand.NewPCG(1, 1)).Shuffle(len(chain), reflect.Swapper(shuffled))
		mustPool(t, e, shuffled...)
		require.Equal(t, chain, mineAccepted(t, e))
		requirePooled(t, e)
	}
}

func TestStrangersSpendTakesAllThatHungOnTheCoin(t *testing.T) {
	e := testkit.New(t, coinConfig(true, true, 1))
	mustPool(t, e, texts("1 g0 a", "1 a b", "1 b c", "1 g1 d", "1 d e")...)
	mineNext(t, e, []byte("1 g0 theirs"))
	requirePooled(t, e, texts("1 g1 d", "1 d e")...)
	require.Equal(t, texts("1 g1 d"), mineAccepted(t, e))
	require.Equal(t, texts("1 d e"), poolOf(e).Repeated(), "it no longer waits")
}

// walk offers two engines what next makes, while they mine apart and meet again. In the end
// their pools must drain into blocks, or expire.
func walk(t *rapid.T, rng *rand.Rand, config mazzaroth.Config, next func(e *mazzaroth.Engine) []byte) {
	config.MaxMempoolTxs, config.MaxSenderTxs, config.MempoolExpiry = 3+rng.IntN(20), 2+rng.IntN(8), 8
	configs := [2]mazzaroth.Config{config, config}
	configs[0].Store, configs[1].Store = mazzaroth.NewMemStore(), mazzaroth.NewMemStore()
	engines := []*mazzaroth.Engine{testkit.New(t, configs[0]), testkit.New(t, configs[1])}
	var unsent [2][]*mazzaroth.Block
	for step := range 80 {
		i := rng.IntN(2)
		switch e := engines[i]; rng.IntN(14) {
		case 0:
			testkit.Import(t, e, unsent[1-i]...)
			unsent[1-i] = nil
		case 1, 2:
			block := testkit.MineTemplate(t, e, mazzaroth.Address{byte(step)})
			applied := testkit.Import(t, e, block).Applied
			require.NotContains(t, applied[len(applied)-1].Receipt.Accepted, false, "a template's own all fit")
			unsent[i] = append(unsent[i], block)
		case 3:
			before := poolOf(e).Txs()
			require.NoError(t, e.Close())
			engines[i] = testkit.New(t, configs[i])
			require.Subset(t, before, poolOf(engines[i]).Txs())
		default:
			before, tx := poolOf(e).Txs(), next(e)
			if e.SubmitTx(tx) == nil {
				require.True(t, poolOf(e).Has(mazzaroth.HashOf(tx)))
			} else {
				require.ElementsMatch(t, before, poolOf(e).Txs())
			}
		}
		requireSoundPool(t, engines[i])
	}
	for left := 100; len(poolOf(engines[0]).Txs()) > 0; left-- {
		require.Positive(t, left, "something is stuck")
		mineAccepted(t, engines[0])
	}
}

func TestCosignersStaySoundThroughReorgs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const payers = 5
		rng := testkit.DrawRand(t)
		walk(t, rng, trustingConfig(payers, 300, 4), func(e *mazzaroth.Engine) []byte {
			var tx mazzaroth.Transaction
			for _, payer := range rng.Perm(payers)[:1+rng.IntN(5)/2] {
				nonce, err := e.NextNonce(payerAt(payer))
				require.NoError(t, err)
				if rng.IntN(4) == 0 {
					nonce = rng.Uint64N(nonce + 3)
				}
				part := entry{Address: payerAt(payer), Pays: 1 + rng.Uint64N(40), Nonce: nonce}
				if rng.IntN(6) == 0 {
					part = stating(part, testkit.Account(t, e, part.Address).Balance)
				}
				tx.Entries, tx.Fee = append(tx.Entries, part), tx.Fee+part.Pays
			}
			encoded, err := tx.MarshalBinary()
			require.NoError(t, err)
			return encoded
		})
	})
}

func (m *coinMachine) Flush() (records []mazzaroth.Record, _ error) {
	for coin, flipped := range m.flipped {
		records = append(records, mazzaroth.Record{Key: []byte(coin), Value: []byte(strconv.FormatBool(flipped))})
	}
	return records, nil
}

func (m *coinMachine) Load(records iter.Seq[mazzaroth.Record]) error {
	for r := range records {
		m.flipped[string(r.Key)] = string(r.Value) == "true"
	}
	return nil
}

func TestCoinsStaySoundThroughReorgs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng, coins := testkit.DrawRand(t), []string{"g0", "g1", "g2", "g3"}
		walk(t, rng, coinConfig(true, true, 3), func(*mazzaroth.Engine) []byte {
			var spends []string
			for _, back := range rng.Perm(min(len(coins), 12))[:1+rng.IntN(4)/3] {
				spends = append(spends, coins[len(coins)-1-back])
			}
			if rng.IntN(3) == 0 {
				spends = []string{fmt.Sprint("g", rng.IntN(1000))}
			}
			coins = append(coins, fmt.Sprint("c", len(coins)))
			return fmt.Appendf(nil, "%d %s %s", rng.IntN(50), strings.Join(spends, ","), coins[len(coins)-1])
		})
	})
}
