package mazzaroth

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// transactionWithEverything has two signers and every kind of field.
func transactionWithEverything(t require.TestingT, network Hash) []byte {
	return signedByHolders(t, network, 2,
		TxEntry{Address: holderD, Balance: new(uint64(0))},
		TxEntry{Address: holderC, Receives: 5},
		TxEntry{Address: holderB, Receives: 3, Minimum: &MinimumChange{New: 9}},
		TxEntry{Address: holderA, Pays: 10, Balance: new(uint64(1000))})
}

func TestTransactionTravelsBetweenSigners(t *testing.T) {
	r := newLedgerRig(t, nil)
	entries := []TxEntry{{Address: holderC, Receives: 5}, {Address: holderB, Pays: 4, Nonce: 7}, {Address: holderA, Pays: 2}}
	encoded, err := Transaction{Entries: entries, Fee: 1}.MarshalBinary()
	require.NoError(t, err)
	for _, key := range []Key{holders[1], holders[0]} {
		require.ErrorIs(t, r.Check([][]byte{encoded}), ErrTransaction)
		var tx Transaction
		require.NoError(t, tx.UnmarshalBinary(encoded))
		require.Empty(t, tx.Entries[0].Signature)
		require.NoError(t, tx.Sign(r.network, key))
		encoded, err = tx.MarshalBinary()
		require.NoError(t, err)
	}
	require.NoError(t, r.Check([][]byte{encoded}))
	require.Equal(t, r.tx(1, entries...), encoded, "the order of entries and of signing leaves no trace")
}

func TestTransactionSurvivesJSONAndKeepsNoReference(t *testing.T) {
	want := transactionWithEverything(t, Hash{})
	data := slices.Clone(want)
	var tx, again Transaction
	require.NoError(t, tx.UnmarshalBinary(data))
	clear(data)
	text, err := json.Marshal(tx)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &again))
	got, err := again.MarshalBinary()
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestTransactionSignNeedsASigner(t *testing.T) {
	tx := Transaction{Entries: []TxEntry{{Address: Address{}, Pays: 1}, {Address: holderB, Receives: 1}}}
	for _, key := range []Key{holders[1], holders[2], {}} {
		require.ErrorIs(t, tx.Sign(Hash{}, key), ErrConfig)
	}
}

func TestTransactionRules(t *testing.T) {
	const most = math.MaxUint64
	a, b := TxEntry{Address: holderA, Pays: 1}, TxEntry{Address: holderB, Receives: 1}
	for want, tx := range map[string]Transaction{
		"nobody signs":           {},
		"no entry pays":          {Entries: []TxEntry{{Address: holderA, Balance: new(uint64(1))}}},
		"the fee is 1":           {Entries: []TxEntry{a, b}, Fee: 1},
		"leave 1 over":           {Entries: []TxEntry{a}},
		"receive more":           {Entries: []TxEntry{a, {Address: holderB, Receives: 2}}, Fee: most},
		"repeated":               {Entries: []TxEntry{a, {Address: holderA, Receives: 1}}},
		"does nothing":           {Entries: []TxEntry{a, b, {Address: holderC}}},
		"both pays and receives": {Entries: []TxEntry{{Address: holderA, Pays: 1, Receives: 1}}},
		"add up to more":         {Entries: []TxEntry{{Address: holderA, Pays: most}, {Address: holderC, Pays: 2}, b}},
		"more than 64 bits":      {Entries: []TxEntry{a, {Address: holderB, Receives: most}, {Address: holderC, Receives: 2}}},
		"no successor":           {Entries: []TxEntry{{Address: holderA, Pays: 1, Nonce: most}, b}},
		"has a nonce":            {Entries: []TxEntry{a, {Address: holderB, Receives: 1, Nonce: 1}}},
		"or a signature":         {Entries: []TxEntry{a, {Address: holderB, Receives: 1, Signature: make([]byte, 64)}}},
		"63 bytes":               {Entries: []TxEntry{{Address: holderA, Pays: 1, Signature: make([]byte, 63)}, b}},
		"the limit is 255":       {Entries: make([]TxEntry, 256)},
	} {
		_, err := tx.MarshalBinary()
		require.ErrorIs(t, err, ErrTransaction, want)
		require.ErrorContains(t, err, want)
		require.ErrorIs(t, tx.Sign(Hash{}, holders[0]), ErrTransaction, want)
	}
}

func TestTransactionHasNoSecondEncoding(t *testing.T) {
	entry := func(flags entryFlags, address Address, numbers ...uint64) []byte {
		b := append([]byte{byte(flags)}, address[:]...)
		for _, n := range numbers {
			b = binary.BigEndian.AppendUint64(b, n)
		}
		return b
	}
	encode := func(entries ...[]byte) []byte {
		return slices.Concat([]byte{1, byte(len(entries))}, bytes.Join(entries, nil), make([]byte, 64))
	}
	a, b := entry(entryPays, holderA, 5, 0), entry(entryReceives, holderB, 5)
	good := encode(a, b)
	var tx Transaction
	require.NoError(t, tx.UnmarshalBinary(good))
	require.Len(t, good, paymentBytes)
	before := tx

	for name, c := range map[string]struct {
		data []byte
		err  error
	}{
		"swapped entries": {encode(b, a), errEntryOrder},
		"repeated entry":  {encode(a, b, b), errEntryOrder},
		"receives zero":   {encode(a, b, entry(entryReceives, holderC, 0)), errEntryIdle},
		"pays zero":       {encode(entry(entryPays, holderA, 0, 0)), errEntryIdle},
		"zero beside":     {encode(entry(entryPays|entryReceives, holderA, 5, 0, 0), b), errEntryBoth},
		"no flags":        {encode(a, b, entry(0, holderC)), errEntryIdle},
		"unknown flag":    {encode(a, entry(entryReceives|entryFlagsEnd, holderB, 5)), errEntryFlags},
		"a byte more":     {append(encode(a, b), 0), ErrEncoding},
		"signature more":  {append(encode(a, b), make([]byte, 64)...), ErrEncoding},
		"version 2":       {append([]byte{2}, good[1:]...), ErrVersion},
	} {
		err := tx.UnmarshalBinary(c.data)
		require.ErrorIs(t, err, c.err, name)
		require.ErrorIs(t, err, ErrTransaction, name)
	}
	for n := range good {
		require.ErrorIs(t, tx.UnmarshalBinary(good[:n]), ErrEncoding, "%d bytes", n)
	}
	require.Equal(t, before, tx)
}

func TestTransactionOfTheLargestSize(t *testing.T) {
	tx, keys, balances := Transaction{Fee: maxEntries}, []Key{}, map[Address]uint64{}
	for i := range maxEntries {
		key := KeyFromSeed([32]byte{byte(i)})
		keys, balances[key.Address()] = append(keys, key), 1
		tx.Entries = append(tx.Entries, TxEntry{Address: key.Address(), Pays: 1, Balance: new(uint64(1)), Minimum: &MinimumChange{}})
	}
	r := newLedgerRig(t, balances)
	for _, key := range keys {
		require.NoError(t, tx.Sign(r.network, key))
	}
	encoded, err := tx.MarshalBinary()
	require.NoError(t, err)
	require.Len(t, encoded, maxTransactionBytes)
	require.NoError(t, r.Check([][]byte{encoded}))
	require.Equal(t, []bool{true}, r.block(encoded))
	require.ErrorIs(t, r.Check([][]byte{append(encoded, 0)}), ErrTooLarge)
}

func FuzzTransaction(f *testing.F) {
	r := newLedgerRig(f, map[Address]uint64{holderA: 1000}, Reward{Amount: 1})
	f.Add(transactionWithEverything(f, r.network))
	f.Add(r.pay(holderA, holderB, 1, 1, 0))
	f.Add([]byte{1, 255})
	genesis := r.root()
	f.Fuzz(func(t *testing.T, data []byte) {
		r.t = t
		var tx Transaction
		decoded := tx.UnmarshalBinary(data) == nil
		if decoded {
			again, err := tx.MarshalBinary()
			require.NoError(t, err)
			require.Equal(t, data, again)
		} else {
			require.ErrorIs(t, r.Check([][]byte{data}), ErrTransaction)
		}
		rank, err := r.Rank(data)
		want := decoded && plainLedger{holderA: {Balance: 1000}}.run(tx)
		require.Equal(t, want, err == nil && rank.Nonce == r.NextNonce(rank.Sender))
		require.Equal(t, []bool{want, false}, r.block(data, data))
		r.undo()
		require.Equal(t, genesis, r.root())
		r.flush()
	})
}
