package mempool_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// doomedLoads are ways to offer a fee of 50 eight times, and pay it once at most. They
// use the keys from 8 up.
var doomedLoads = map[string]func(t *testing.T, e *mazzaroth.Engine, i int, nonce uint64) []byte{
	"later nonces state a false balance": func(t *testing.T, e *mazzaroth.Engine, i int, nonce uint64) []byte {
		if i == 0 {
			return pay(t, e, 8, 0, 50)
		}
		return signed(t, e, stating(pays(8, nonce, 50), 7))
	},
	"they state another's falsely": func(t *testing.T, e *mazzaroth.Engine, _ int, nonce uint64) []byte {
		return signed(t, e, pays(8, nonce, 50), stating(entry{Address: keys[9].Address()}, 1000+nonce))
	},
	"they state a false old minimum": func(t *testing.T, e *mazzaroth.Engine, _ int, nonce uint64) []byte {
		payer := pays(8, nonce, 50)
		payer.Minimum = &mazzaroth.MinimumChange{Old: nonce}
		return signed(t, e, payer)
	},
	"plain ones follow a false one": func(t *testing.T, e *mazzaroth.Engine, i int, nonce uint64) []byte {
		if i == 1 {
			return signed(t, e, stating(pays(8, 1, 50), 7))
		}
		return pay(t, e, 8, nonce, 50)
	},
	"their cosigners' nonces never come": func(t *testing.T, e *mazzaroth.Engine, i int, nonce uint64) []byte {
		return signed(t, e, pays(8, nonce, 49), pays(9+i, nonce, 1))
	},
	"the first raises the minimum that the others miss": func(t *testing.T, e *mazzaroth.Engine, i int, nonce uint64) []byte {
		if i == 0 {
			return signed(t, e, pays(8, 0, 50), entry{Address: keys[9].Address(), Minimum: &mazzaroth.MinimumChange{New: 5}})
		}
		return signed(t, e, pays(8, nonce, 51), entry{Address: keys[9].Address(), Receives: 1})
	},
	"many senders share a cosigner's nonce": func(t *testing.T, e *mazzaroth.Engine, i int, _ uint64) []byte {
		return signed(t, e, pays(9+i, 0, 49), pays(8, 0, 1))
	},
	"many share a cosigner's money": func(t *testing.T, e *mazzaroth.Engine, i int, nonce uint64) []byte {
		return signed(t, e, pays(9+i, 0, 650), pays(8, nonce, 600), entry{Address: shop, Receives: 1200})
	},
	"many state the balance of an account that each pays": func(t *testing.T, e *mazzaroth.Engine, i int, _ uint64) []byte {
		return signed(t, e, pays(9+i, 0, 51), stating(entry{Address: keys[8].Address(), Receives: 1}, 1000))
	},
	"each states its own balance, and pays all the others": func(t *testing.T, e *mazzaroth.Engine, i int, _ uint64) []byte {
		entries := []entry{stating(pays(8+i, 0, 207), 1000)}
		for other := range 8 {
			if other != i {
				entries = append(entries, entry{Address: keys[8+other].Address(), Receives: 1})
			}
		}
		return signed(t, e, entries...)
	},
}

func TestDoomedFeesBuyNoRoom(t *testing.T) {
	// A ranker that is no TxRelater cannot say what is wrong with a later nonce.
	type ranksOnly struct {
		mazzaroth.StateMachine
		mazzaroth.TxRanker
	}
	for name, doomed := range doomedLoads {
		for _, order := range []string{"good first", "doomed first", "good first, ranks only"} {
			config := keyedConfig()
			if config.MaxMempoolTxs = 8; strings.HasSuffix(order, "ranks only") {
				if strings.HasPrefix(name, "many") || strings.HasPrefix(name, "each") {
					continue
				}
				config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
					l, err := mazzaroth.NewLedger(p)
					return ranksOnly{l, l}, err
				}
			}
			t.Run(name+"/"+order, func(t *testing.T) {
				e := testkit.New(t, config)
				var good, bad [][]byte
				for i := range 8 {
					good, bad = append(good, pay(t, e, i, 0, 10)), append(bad, doomed(t, e, i, uint64(i)))
				}
				offers := slices.Concat(good, bad)
				if order == "doomed first" {
					offers = slices.Concat(bad, good)
				}
				for _, tx := range offers {
					require.NotErrorIs(t, e.SubmitTx(tx), mazzaroth.ErrTransaction)
					requireSoundPool(t, e)
				}
				carried := slices.Concat(mineAccepted(t, e), mineAccepted(t, e))
				in := slices.DeleteFunc(good, func(tx []byte) bool { return !slices.Contains(idsOf(carried), mazzaroth.HashOf(tx)) })
				require.GreaterOrEqual(t, len(in), 7)
			})
		}
	}
}

func TestTemplatesCarryNothingDoomed(t *testing.T) {
	for name, doomed := range doomedLoads {
		t.Run(name, func(t *testing.T) {
			e := testkit.New(t, keyedConfig())
			for i := range 8 {
				e.ImportTxs([][]byte{doomed(t, e, i, uint64(i)), pay(t, e, i, 0, 1)})
			}
			require.Len(t, mineAccepted(t, e), 8+1)
			require.Empty(t, mineAccepted(t, e))
			requireSoundPool(t, e)
		})
	}
}

func TestDoomedFeesLeaveTheBlockToOthers(t *testing.T) {
	const senders, perBlock = 200, 10
	e := testkit.New(t, trustingConfig(2*senders, 10_000, perBlock))
	for i := range senders {
		mustPool(t, e, unsignedPay(i, 0, 1, 1), unsignedPay(senders+i, 0, 1, 1))
		for nonce := range uint64(5) {
			tx, err := mazzaroth.Transaction{Fee: 1000, Entries: []entry{stating(entry{Address: payerAt(i), Pays: 1000, Nonce: 1 + nonce}, 7)}}.MarshalBinary()
			require.NoError(t, err)
			mustPool(t, e, tx)
		}
	}
	for range 5 {
		require.Len(t, mineAccepted(t, e), perBlock)
	}
}

func TestSureFeesStillBuyRoom(t *testing.T) {
	config := keyedConfig()
	config.MaxMempoolTxs = 8
	e := testkit.New(t, config)
	for i := range 8 {
		mustPool(t, e, pay(t, e, i, 0, 10))
	}
	dear := [][]byte{
		pay(t, e, 8, 0, 20), pay(t, e, 8, 1, 20), pay(t, e, 8, 2, 20),
		signed(t, e, stating(pays(9, 0, 30), 1000)), signed(t, e, pays(10, 0, 20), pays(11, 0, 20)),
	}
	mustPool(t, e, dear...)
	require.Subset(t, mineAccepted(t, e), dear)
}

func TestBalancesThatComeTrueShareABlock(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	var txs [][]byte
	for nonce := range uint64(5) {
		txs = append(txs, signed(t, e, stating(pays(0, nonce, 10), 1000-10*nonce)))
	}
	mustPool(t, e, txs...)
	require.Equal(t, txs, mineAccepted(t, e))
}

func TestReplacementCannotTakeBackFeesThatBoughtRoom(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	chain := [][]byte{pay(t, e, 0, 0, 20), pay(t, e, 0, 1, 20), pay(t, e, 0, 2, 20)}
	mustPool(t, e, chain...)
	for name, tx := range map[string][]byte{
		"conditional":       signed(t, e, stating(pays(0, 0, 40), 1000)),
		"with a cosigner":   signed(t, e, pays(0, 0, 39), pays(1, 0, 1)),
		"as a cosigner":     signed(t, e, pays(0, 0, 1), pays(1, 0, 39)),
		"behind a gap":      signed(t, e, pays(0, 0, 1), pays(1, 5, 900)),
		"with a false word": signed(t, e, stating(pays(0, 2, 900), 7)),
	} {
		require.ErrorIs(t, e.SubmitTx(tx), mazzaroth.ErrNoRoom, name)
		requirePooled(t, e, chain...)
	}
	outright := signed(t, e, pays(0, 0, 1), pays(1, 0, 65))
	mustPool(t, e, outright)
	require.Equal(t, [][]byte{outright, chain[1], chain[2]}, mineAccepted(t, e))
}

func TestPaymentsBelowAPooledMinimumStayOutOfTheBlock(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	raise := pays(0, 0, 900)
	raise.Minimum = &mazzaroth.MinimumChange{New: 5}
	mustPool(t, e, signed(t, e, raise))
	for i := 1; i < len(keys); i++ {
		mustPool(t, e, signed(t, e, pays(i, 0, 2), entry{Address: keys[0].Address(), Receives: 1}))
	}
	require.NotEmpty(t, mineAccepted(t, e))
	requirePooled(t, e)
}

// A fickleLedger ignores the last transaction of any block, whatever it is.
type fickleLedger struct {
	*trustingLedger
	applied *int
}

func (l fickleLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	*l.applied++
	accepted := slices.Repeat([]bool{true}, len(step.Transactions))
	accepted[len(accepted)-1] = false
	return mazzaroth.Receipt{Accepted: accepted}, nil
}

func (fickleLedger) Revert(mazzaroth.Step, mazzaroth.Receipt) error { return nil }

func TestTemplateGivesUpAfterAFewRounds(t *testing.T) {
	var applied int
	e := testkit.New(t, rewrap(trustingConfig(50, 10, 0), func(m mazzaroth.StateMachine) mazzaroth.StateMachine {
		return fickleLedger{m.(*trustingLedger), &applied}
	}))
	for i := range 50 {
		mustPool(t, e, unsignedPay(i, 0, 1, 1))
	}
	require.Len(t, testkit.MineTemplate(t, e, mazzaroth.Address{}).Transactions, 50-(mempool.MaxRounds-1))
	require.Equal(t, mempool.MaxRounds, applied)
	requireSoundPool(t, e)
}

func TestPaymentsThatBoughtRoomGoAheadOfARaisedMinimum(t *testing.T) {
	e := testkit.New(t, keyedConfig())
	raise := pays(0, 0, 900)
	raise.Minimum = &mazzaroth.MinimumChange{New: 5}
	mustPool(t, e, signed(t, e, raise))
	for nonce := range uint64(7) {
		mustPool(t, e, signed(t, e, pays(1, nonce, 2), entry{Address: keys[0].Address(), Receives: 1}))
	}
	require.Len(t, mineAccepted(t, e), 8)
}

func TestConditionsThatSpoilEachOtherLeaveTheBlockToOthers(t *testing.T) {
	const senders, perBlock = 200, 10
	e := testkit.New(t, trustingConfig(2*senders, 10_000, perBlock))
	for i := range senders {
		tx, err := mazzaroth.Transaction{Fee: 1000, Entries: []entry{
			{Address: payerAt(i), Pays: 1001}, stating(entry{Address: mazzaroth.Address{0xee}, Receives: 1}, 0),
		}}.MarshalBinary()
		require.NoError(t, err)
		mustPool(t, e, tx, unsignedPay(senders+i, 0, 1, 1))
	}
	require.GreaterOrEqual(t, len(mineAccepted(t, e)), perBlock-1)
}
