package mazzaroth

import (
	"slices"

	"github.com/stretchr/testify/require"
)

// holders are the keys of the ledger's tests, in ascending order of address.
var holders = func() (keys []Key) {
	for i := range byte(6) {
		keys = append(keys, KeyFromSeed([32]byte{i + 1}))
	}
	slices.SortFunc(keys, func(a, b Key) int { return Hash(a.Address()).Compare(Hash(b.Address())) })
	return keys
}()

var (
	holderA, holderB = holders[0].Address(), holders[1].Address()
	holderC, holderD = holders[2].Address(), holders[3].Address()
	ledgerMiner      = Address{0: 0xee, 31: 0xee}
)

// A ledgerRig is a ledger and the steps that stand on it.
type ledgerRig struct {
	*Ledger
	t        require.TestingT
	steps    []Step
	receipts []Receipt
}

func newLedgerRig(t require.TestingT, balances map[Address]uint64, rewards ...Reward) *ledgerRig {
	ledger, err := NewLedger(Params{Balances: balances, Rewards: rewards})
	require.NoError(t, err)
	return &ledgerRig{Ledger: ledger, t: t}
}

// signedByHolders encodes a transaction with the signature of every holder who has to sign.
func signedByHolders(t require.TestingT, network Hash, fee uint64, entries ...TxEntry) []byte {
	tx := Transaction{Entries: entries, Fee: fee}
	for _, key := range holders {
		if slices.ContainsFunc(entries, func(e TxEntry) bool { return e.Address == key.Address() && e.signs() }) {
			require.NoError(t, tx.Sign(network, key))
		}
	}
	encoded, err := tx.MarshalBinary()
	require.NoError(t, err)
	return encoded
}

func (r *ledgerRig) tx(fee uint64, entries ...TxEntry) []byte {
	return signedByHolders(r.t, r.network, fee, entries...)
}

func (r *ledgerRig) pay(from, to Address, amount, fee, nonce uint64) []byte {
	return r.tx(fee, TxEntry{Address: from, Pays: amount + fee, Nonce: nonce}, TxEntry{Address: to, Receives: amount})
}

// block applies the next step, with a full share for ledgerMiner, and returns what was accepted.
func (r *ledgerRig) block(txs ...[]byte) []bool { return r.blockBy(ledgerMiner, FullShare, txs...) }

func (r *ledgerRig) blockBy(miner Address, share Share, txs ...[]byte) []bool {
	step := Step{Position: uint64(len(r.steps) + 1), Miner: miner, Share: share, Transactions: txs}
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

func (r *ledgerRig) root() Hash {
	root, err := r.Root()
	require.NoError(r.t, err)
	return root
}

func (r *ledgerRig) flush() []Record {
	records, err := r.Flush()
	require.NoError(r.t, err)
	return records
}

func (r *ledgerRig) balances(addresses ...Address) (balances []uint64) {
	for _, address := range addresses {
		balances = append(balances, r.Account(address).Balance)
	}
	return balances
}
