package ledger_test

import (
	"reflect"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

// holders are the keys of the ledger's tests, in ascending order of address.
var holders = func() (keys []mazzaroth.Key) {
	for i := range byte(6) {
		keys = append(keys, mazzaroth.KeyFromSeed([32]byte{i + 1}))
	}
	slices.SortFunc(keys, func(a, b mazzaroth.Key) int { return mazzaroth.Hash(a.Address()).Compare(mazzaroth.Hash(b.Address())) })
	return keys
}()

var (
	holderA, holderB = holders[0].Address(), holders[1].Address()
	holderC, holderD = holders[2].Address(), holders[3].Address()
	ledgerMiner      = mazzaroth.Address{0: 0xee, 31: 0xee}
)

// A ledgerRig is a ledger and the steps that stand on it.
type ledgerRig struct {
	*mazzaroth.Ledger
	network  mazzaroth.Hash
	t        require.TestingT
	steps    []mazzaroth.Step
	receipts []mazzaroth.Receipt
}

func newLedgerRig(t require.TestingT, balances map[mazzaroth.Address]uint64, rewards ...mazzaroth.Reward) *ledgerRig {
	return rigOf(t, mazzaroth.Params{Balances: balances, Rewards: rewards})
}

func rigOf(t require.TestingT, params mazzaroth.Params) *ledgerRig {
	l, err := mazzaroth.NewLedger(params)
	require.NoError(t, err)
	network, err := params.ID()
	require.NoError(t, err)
	return &ledgerRig{Ledger: l, network: network, t: t}
}

// supply reads the sum of balances that the ledger keeps to itself.
func (r *ledgerRig) supply() uint64 {
	return reflect.ValueOf(r.Ledger).Elem().FieldByName("state").Elem().FieldByName("supply").Uint()
}

func signs(e mazzaroth.TxEntry) bool {
	return e.Pays > 0 || e.Minimum != nil
}

// signedByHolders encodes a transaction with the signature of every holder who has to sign.
func signedByHolders(t require.TestingT, network mazzaroth.Hash, fee uint64, entries ...mazzaroth.TxEntry) []byte {
	tx := mazzaroth.Transaction{Entries: entries, Fee: fee}
	for _, key := range holders {
		if slices.ContainsFunc(entries, func(e mazzaroth.TxEntry) bool { return e.Address == key.Address() && signs(e) }) {
			require.NoError(t, tx.Sign(network, key))
		}
	}
	encoded, err := tx.MarshalBinary()
	require.NoError(t, err)
	return encoded
}

func (r *ledgerRig) tx(fee uint64, entries ...mazzaroth.TxEntry) []byte {
	return signedByHolders(r.t, r.network, fee, entries...)
}

func (r *ledgerRig) pay(from, to mazzaroth.Address, amount, fee, nonce uint64) []byte {
	return r.tx(fee, mazzaroth.TxEntry{Address: from, Pays: amount + fee, Nonce: nonce}, mazzaroth.TxEntry{Address: to, Receives: amount})
}

// block applies the next step, with a full share for ledgerMiner, and returns what was accepted.
func (r *ledgerRig) block(txs ...[]byte) []bool {
	return r.blockBy(ledgerMiner, mazzaroth.FullShare, txs...)
}

func (r *ledgerRig) blockBy(miner mazzaroth.Address, share mazzaroth.Share, txs ...[]byte) []bool {
	step := mazzaroth.Step{Position: uint64(len(r.steps) + 1), Miner: miner, Share: share, Transactions: txs}
	receipt, err := r.Apply(step)
	require.NoError(r.t, err)
	require.Empty(r.t, receipt.Data)
	r.steps, r.receipts = append(r.steps, step), append(r.receipts, receipt)
	return receipt.Accepted
}

func (r *ledgerRig) undo() {
	last := len(r.steps) - 1
	require.NoError(r.t, r.Revert(r.steps[last], r.receipts[last]))
	r.steps, r.receipts = r.steps[:last], r.receipts[:last]
}

func (r *ledgerRig) root() mazzaroth.Hash {
	root, err := r.Root()
	require.NoError(r.t, err)
	return root
}

func (r *ledgerRig) flush() []mazzaroth.Record {
	records, err := r.Flush()
	require.NoError(r.t, err)
	return records
}

func (r *ledgerRig) balances(addresses ...mazzaroth.Address) (balances []uint64) {
	for _, address := range addresses {
		balances = append(balances, r.Account(address).Balance)
	}
	return balances
}

func TestMain(m *testing.M) { testenv.Main(m) }
