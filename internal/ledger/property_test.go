package ledger_test

import (
	"maps"
	"math"
	"math/big"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
)

// A plainLedger is the rules of docs/ledger.md on a map.
type plainLedger map[mazzaroth.Address]mazzaroth.Account

func (p plainLedger) run(tx mazzaroth.Transaction) bool {
	next := maps.Clone(p)
	for _, e := range tx.Entries {
		a := p[e.Address]
		if e.Balance != nil && *e.Balance != a.Balance || e.Pays > a.Balance || 0 < e.Receives && e.Receives < a.Minimum {
			return false
		}
		if e.Pays > 0 || e.Minimum != nil {
			if e.Nonce != a.Nonce {
				return false
			}
			a.Nonce++
		}
		if e.Minimum != nil {
			if e.Minimum.Old != a.Minimum {
				return false
			}
			a.Minimum = e.Minimum.New
		}
		a.Balance = a.Balance - e.Pays + e.Receives
		next[e.Address] = a
	}
	maps.Copy(p, next)
	return true
}

// draw makes a well-formed transaction that mostly fits the state.
func (p plainLedger) draw(t *rapid.T) (tx mazzaroth.Transaction) {
	rarely := func() bool { return rapid.IntRange(0, 15).Draw(t, "rarely") == 7 }
	mostly := func(truth uint64) uint64 {
		if rarely() {
			return truth ^ 1
		}
		return truth
	}
	parties := rapid.Permutation(holders).Draw(t, "parties")[:rapid.IntRange(1, 4).Draw(t, "count")]
	payers := rapid.IntRange(1, len(parties)).Draw(t, "payers")
	for i, key := range parties {
		e, a := mazzaroth.TxEntry{Address: key.Address()}, p[key.Address()]
		if i < payers {
			e.Pays = min(mostly(rapid.Uint64Max(a.Balance).Draw(t, "pays")), math.MaxUint64-tx.Fee)
		} else {
			e.Receives = rapid.Uint64Max(tx.Fee).Draw(t, "receives")
		}
		tx.Fee += e.Pays - e.Receives
		if rarely() || i == 0 && e.Pays == 0 {
			e.Minimum = &mazzaroth.MinimumChange{Old: mostly(a.Minimum), New: rapid.Uint64Max(8).Draw(t, "minimum")}
		}
		if e.Pays|e.Receives == 0 || rapid.Bool().Draw(t, "stated") {
			e.Balance = new(mostly(a.Balance))
		}
		if signs(e) {
			e.Nonce = mostly(a.Nonce)
		}
		tx.Entries = append(tx.Entries, e)
	}
	return tx
}

// A ledgerWalk moves a ledger and a plain one forward, back, and through restarts.
type ledgerWalk struct {
	rig      *ledgerRig
	genesis  map[mazzaroth.Address]uint64
	schedule mazzaroth.Reward
	standing []ledgerMoment // Genesis, and one for each step.
	seen     []mazzaroth.Transaction
	store    map[string][]byte
}

type ledgerMoment struct {
	accounts plainLedger
	supply   uint64
	unminted uint64          // What the schedule has yet to promise.
	root     *mazzaroth.Hash // Not always taken, so that the tree also falls behind.
}

func newLedgerWalk(t *rapid.T) *ledgerWalk {
	supply := rapid.SampledFrom([]uint64{0, 100, math.MaxUint64 - 100, math.MaxUint64}).Draw(t, "supply")
	w := &ledgerWalk{
		genesis:  map[mazzaroth.Address]uint64{holderA: supply / 3, holderB: supply - supply/3},
		schedule: mazzaroth.Reward{Amount: rapid.SampledFrom([]uint64{0, 30, 1 << 62}).Draw(t, "reward")},
		store:    map[string][]byte{},
	}
	w.rig = newLedgerRig(t, w.genesis, w.schedule)
	accounts := plainLedger{holderA: {Balance: w.genesis[holderA]}, holderB: {Balance: w.genesis[holderB]}}
	w.standing = []ledgerMoment{{accounts, supply, math.MaxUint64 - supply, new(w.rig.root())}}
	return w
}

func (w *ledgerWalk) now() *ledgerMoment { return &w.standing[len(w.standing)-1] }

func (w *ledgerWalk) apply(t *rapid.T) {
	next := ledgerMoment{accounts: maps.Clone(w.now().accounts)}
	var txs [][]byte
	var fees uint64
	want := make([]bool, rapid.IntRange(0, 5).Draw(t, "transactions"))
	for i := range want {
		w.seen = append(w.seen, next.accounts.draw(t))
		tx := w.seen[len(w.seen)-1]
		if rapid.IntRange(0, 4).Draw(t, "repeat") == 3 {
			tx = rapid.SampledFrom(w.seen).Draw(t, "old")
		}
		encoded, err := tx.MarshalBinary() // Unsigned, which Apply must not notice.
		require.NoError(t, err)
		txs = append(txs, encoded)
		if want[i] = next.accounts.run(tx); want[i] {
			fees += tx.Fee
		}
	}
	miner := rapid.SampledFrom(holders).Draw(t, "miner").Address()
	share := rapid.SampledFrom([]mazzaroth.Share{mazzaroth.FullShare, mazzaroth.FullShare / 3, 0}).Draw(t, "share")
	require.Equal(t, want, w.rig.blockBy(miner, share, txs...))

	reward := min(w.schedule.Amount, w.now().unminted)
	next.supply, next.unminted = w.now().supply+share.Of(reward), w.now().unminted-reward
	account := next.accounts[miner]
	account.Balance += fees + share.Of(reward)
	next.accounts[miner] = account
	w.standing = append(w.standing, next)
}

func (w *ledgerWalk) revert(*rapid.T) {
	if len(w.standing) > 1 {
		w.rig.undo()
		w.standing = w.standing[:len(w.standing)-1]
	}
}

func (w *ledgerWalk) root(t *rapid.T) {
	if w.now().root == nil {
		w.now().root = new(w.rig.root())
	}
	require.Equal(t, *w.now().root, w.rig.root())
}

func (w *ledgerWalk) flush(*rapid.T) {
	for _, record := range w.rig.flush() {
		if w.store[string(record.Key)] = record.Value; len(record.Value) == 0 {
			delete(w.store, string(record.Key))
		}
	}
}

func (w *ledgerWalk) restart(t *rapid.T) {
	w.flush(t)
	var records []mazzaroth.Record
	for _, key := range slices.Sorted(maps.Keys(w.store)) {
		records = append(records, mazzaroth.Record{Key: []byte(key), Value: w.store[key]})
	}
	fresh := newLedgerRig(t, w.genesis, w.schedule)
	require.NoError(t, fresh.Load(slices.Values(records)))
	require.Equal(t, w.rig.root(), fresh.root())
	require.Empty(t, fresh.flush())
	w.rig.Ledger = fresh.Ledger
}

func (w *ledgerWalk) check(t *rapid.T) {
	total := new(big.Int)
	for _, key := range holders {
		account := w.rig.Account(key.Address())
		require.Equal(t, w.now().accounts[key.Address()], account)
		total.Add(total, new(big.Int).SetUint64(account.Balance))
	}
	require.Equal(t, new(big.Int).SetUint64(w.now().supply).String(), total.String(), "money is conserved")
	require.Equal(t, w.now().supply, w.rig.supply())
}

func TestLedgerEqualsThePlainOneForwardAndBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newLedgerWalk(t)
		t.Repeat(map[string]func(*rapid.T){
			"apply": w.apply, "apply more": w.apply, "revert": w.revert,
			"root": w.root, "flush": w.flush, "restart": w.restart, "": w.check,
		})
		for len(w.standing) > 1 {
			w.revert(t)
			w.root(t)
			w.check(t)
		}
	})
}

func TestRewardScheduleEqualsARunningBudget(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		froms := rapid.SliceOfNDistinct(rapid.Uint64Max(20), 0, 5, rapid.ID).Draw(t, "froms")
		slices.Sort(froms)
		amounts := rapid.OneOf(rapid.Uint64Max(9), rapid.Uint64Min(1<<60))
		var steps []ledger.Reward
		for _, from := range froms {
			steps = append(steps, ledger.Reward{from, amounts.Draw(t, "amount")})
		}
		left := rapid.OneOf(rapid.Uint64Max(100), rapid.Uint64Min(1<<63)).Draw(t, "budget")
		schedule := ledger.NewSchedule(steps, left)
		for position := range uint64(40) {
			var want uint64
			for _, step := range steps {
				if position > 0 && step.From <= position {
					want = min(step.Amount, left)
				}
			}
			require.Equal(t, want, schedule.At(position), "position %d", position)
			left -= want
		}
	})
}

func TestRewardScheduleAtTheLastPosition(t *testing.T) {
	const most = math.MaxUint64
	require.EqualValues(t, 1, ledger.NewSchedule([]ledger.Reward{{0, 1}}, most).At(most))
	short := ledger.NewSchedule([]ledger.Reward{{0, 1}}, most-1)
	require.Equal(t, []uint64{0, 1, 1, 0}, []uint64{short.At(0), short.At(1), short.At(most - 1), short.At(most)})
	require.EqualValues(t, 3, ledger.NewSchedule([]ledger.Reward{{most, 9}}, 3).At(most))
}
