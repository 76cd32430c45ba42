package benchmarks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/cosmos/iavl"
	iavldb "github.com/cosmos/iavl/db"
	gethtrie "github.com/ethereum/go-ethereum/trie"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	rootAccounts   = 1_000_000
	updatesPerRoot = 2_000
	rootBalance    = 1 << 40
)

// A rootTree holds accounts in memory. Given changes to them it prepares its
// input, untimed, and returns the timed part: take them in, and compute the root.
type rootTree func(changes []accountChange) (update func())

// An accountChange is an account's new state. They come in pairs, of which the
// first has paid 1 to the second.
type accountChange struct {
	address mazzaroth.Address
	mazzaroth.Account
}

// value returns the 24 bytes that the ledger keeps of an account.
func (c accountChange) value() []byte {
	value := make([]byte, 0, 24)
	for _, field := range []uint64{c.Balance, c.Nonce, c.Minimum} {
		value = binary.BigEndian.AppendUint64(value, field)
	}
	return value
}

// BenchmarkRoot times one account updated, among 1,000,000, with a root after each
// 2,000. All the trees get the same random accounts and may use all cores.
//
// Where the work differs, it favours the peers. They get finished values to write,
// under keys that they need not hash, and never commit. The ledger decodes payments,
// reads and vets both accounts, and hands over records for a store. The key-value
// machine does the same by rules of this file, and also writes a receipt to undo it.
func BenchmarkRoot(b *testing.B) {
	b.Run("mazzaroth", func(b *testing.B) { benchmarkRoot(b, newLedgerTree) })
	b.Run("kv", func(b *testing.B) { benchmarkRoot(b, newKVTree) })
	b.Run("geth", func(b *testing.B) { benchmarkRoot(b, newGethTree) })
	b.Run("iavl", func(b *testing.B) { benchmarkRoot(b, newIAVLTree) })
}

func benchmarkRoot(b *testing.B, newTree func(*testing.B, []accountChange) rootTree) {
	accounts := make([]accountChange, rootAccounts)
	for i := range accounts {
		accounts[i].address = mazzaroth.Address(mazzaroth.HashOf(binary.BigEndian.AppendUint32(nil, uint32(i))))
		accounts[i].Balance = rootBalance
	}
	random := rand.New(rand.NewPCG(1, 2))
	heapBefore := heapInUse()
	tree := newTree(b, accounts)
	for b.Loop() {
		b.StopTimer()
		update := tree(randomPayments(random, accounts))
		b.StartTimer()
		update()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/updatesPerRoot, "ns/op")
	b.ReportMetric(float64(heapInUse()-heapBefore)/rootAccounts, "bytes/account")
	runtime.KeepAlive(tree)
	runtime.KeepAlive(accounts)
}

// heapInUse returns the size of the live heap, without garbage.
func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// randomPayments changes updatesPerRoot different accounts.
func randomPayments(random *rand.Rand, accounts []accountChange) []accountChange {
	changes := make([]accountChange, 0, updatesPerRoot)
	for taken := make(map[int]bool, updatesPerRoot); len(changes) < updatesPerRoot; {
		i := random.IntN(len(accounts))
		if taken[i] {
			continue
		}
		if len(changes)%2 == 0 {
			accounts[i].Balance--
			accounts[i].Nonce++
		} else {
			accounts[i].Balance++
		}
		taken[i], changes = true, append(changes, accounts[i])
	}
	return changes
}

func newLedgerTree(b *testing.B, accounts []accountChange) rootTree {
	balances := make(map[mazzaroth.Address]uint64, len(accounts))
	for _, a := range accounts {
		balances[a.address] = a.Balance
	}
	ledger, err := mazzaroth.NewLedger(mazzaroth.Params{Balances: balances})
	require.NoError(b, err)
	return newMachineTree(b, ledger, len(accounts), func(from, to accountChange) []byte {
		// Apply does not look at signatures, so they are left out.
		tx, err := mazzaroth.Transaction{Entries: []mazzaroth.TxEntry{
			{Address: from.address, Pays: 1, Nonce: from.Nonce - 1},
			{Address: to.address, Receives: 1},
		}}.MarshalBinary()
		require.NoError(b, err)
		return tx
	})
}

// newKVTree keeps the same 24 bytes under each address. A transaction is the payer, the
// payee and the payer's nonce.
func newKVTree(b *testing.B, accounts []accountChange) rootTree {
	order, misfit := binary.BigEndian, errors.New("the payment does not fit")
	machine, err := mazzaroth.KVRules[[]byte]{
		Genesis: func(s *mazzaroth.KVState, _ mazzaroth.Params) error {
			for _, a := range accounts {
				s.Set(string(a.address[:]), a.value())
			}
			return nil
		},
		Check: func(_ *mazzaroth.KVCheck, tx []byte) ([]byte, error) {
			if len(tx) != 32+32+8 || bytes.Equal(tx[:32], tx[32:64]) {
				return nil, mazzaroth.ErrEncoding
			}
			return tx, nil
		},
		Execute: func(s *mazzaroth.KVState, tx []byte) error {
			from, to, nonce := string(tx[:32]), string(tx[32:64]), order.Uint64(tx[64:])
			payer, payee := s.Get(from), s.Get(to)
			if payer == nil || payee == nil || order.Uint64(payer) == 0 || order.Uint64(payer[8:]) != nonce {
				return misfit
			}
			order.PutUint64(payer, order.Uint64(payer)-1)
			order.PutUint64(payer[8:], nonce+1)
			order.PutUint64(payee, order.Uint64(payee)+1)
			s.Set(from, payer)
			s.Set(to, payee)
			return nil
		},
	}.NewMachine(mazzaroth.Params{})
	require.NoError(b, err)
	return newMachineTree(b, machine, len(accounts), func(from, to accountChange) []byte {
		return order.AppendUint64(slices.Concat(from.address[:], to.address[:]), from.Nonce-1)
	})
}

func newMachineTree(b *testing.B, machine mazzaroth.StateMachine, accounts int, pay func(from, to accountChange) []byte) rootTree {
	commit := func(wantRecords int) {
		_, err := machine.Root()
		require.NoError(b, err)
		records, err := machine.Flush()
		require.NoError(b, err)
		require.Equal(b, wantRecords, len(records))
	}
	commit(accounts)

	var position uint64
	return func(changes []accountChange) func() {
		position++
		step := mazzaroth.Step{Position: position}
		for i := 0; i < len(changes); i += 2 {
			step.Transactions = append(step.Transactions, pay(changes[i], changes[i+1]))
		}
		return func() {
			_, err := machine.Apply(step)
			require.NoError(b, err)
			commit(len(changes))
		}
	}
}

func newGethTree(b *testing.B, accounts []accountChange) rootTree {
	tree := gethtrie.NewEmpty(nil)
	return newPeerTree(accounts, func(keys, values [][]byte) {
		require.NoError(b, tree.UpdateBatch(keys, values))
		tree.Hash()
	})
}

func newIAVLTree(b *testing.B, accounts []accountChange) rootTree {
	const skipFastIndex = true // It serves reads, and would only slow the writes.
	tree := iavl.NewMutableTree(iavldb.NewMemDB(), 0, skipFastIndex, iavl.NewNopLogger())
	return newPeerTree(accounts, func(keys, values [][]byte) {
		for i := range keys {
			if _, err := tree.Set(keys[i], values[i]); err != nil {
				b.Fatal(err)
			}
		}
		tree.WorkingHash()
	})
}

// newPeerTree fills a key-value tree with the accounts' values.
func newPeerTree(accounts []accountChange, write func(keys, values [][]byte)) rootTree {
	tree := func(changes []accountChange) func() {
		keys, values := make([][]byte, len(changes)), make([][]byte, len(changes))
		for i, c := range changes {
			keys[i], values[i] = append([]byte(nil), c.address[:]...), c.value()
		}
		return func() { write(keys, values) }
	}
	tree(accounts)()
	return tree
}
