package ledger_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
)

// transactionWithEverything has two signers and every kind of field.
func transactionWithEverything(t require.TestingT, network mazzaroth.Hash) []byte {
	return signedByHolders(t, network, 2,
		mazzaroth.TxEntry{Address: holderD, Balance: new(uint64(0))},
		mazzaroth.TxEntry{Address: holderC, Receives: 5},
		mazzaroth.TxEntry{Address: holderB, Receives: 3, Minimum: &mazzaroth.MinimumChange{New: 9}},
		mazzaroth.TxEntry{Address: holderA, Pays: 10, Balance: new(uint64(1000))})
}

func TestTransactionTravelsBetweenSigners(t *testing.T) {
	r := newLedgerRig(t, nil)
	entries := []mazzaroth.TxEntry{{Address: holderC, Receives: 5}, {Address: holderB, Pays: 4, Nonce: 7}, {Address: holderA, Pays: 2}}
	encoded, err := mazzaroth.Transaction{Entries: entries, Fee: 1}.MarshalBinary()
	require.NoError(t, err)
	for _, key := range []mazzaroth.Key{holders[1], holders[0]} {
		require.ErrorIs(t, r.Check([][]byte{encoded}), mazzaroth.ErrTransaction)
		var tx mazzaroth.Transaction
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
	want := transactionWithEverything(t, mazzaroth.Hash{})
	data := slices.Clone(want)
	var tx, again mazzaroth.Transaction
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
	tx := mazzaroth.Transaction{Entries: []mazzaroth.TxEntry{{Address: mazzaroth.Address{}, Pays: 1}, {Address: holderB, Receives: 1}}}
	for _, key := range []mazzaroth.Key{holders[1], holders[2], {}} {
		require.ErrorIs(t, tx.Sign(mazzaroth.Hash{}, key), mazzaroth.ErrConfig)
	}
}

func TestKeyPay(t *testing.T) {
	r := newLedgerRig(t, nil)
	tx, err := holders[1].Pay(r.network, mazzaroth.Payment{To: holderA, Amount: 5, Fee: 2, Nonce: 3})
	require.NoError(t, err)
	require.Equal(t, r.pay(holderB, holderA, 5, 2, 3), tx)

	// Any Ed25519 library can follow docs/ledger.md.
	body, signature := tx[:len(tx)-64], tx[len(tx)-64:]
	digest := sha256.Sum256(slices.Concat([]byte("mazzaroth transaction 1"), r.network[:], body))
	require.True(t, ed25519.Verify(holderB[:], digest[:], signature))

	tx, err = holders[1].Pay(r.network, mazzaroth.Payment{Fee: 2})
	require.NoError(t, err)
	require.Equal(t, r.tx(2, mazzaroth.TxEntry{Address: holderB, Pays: 2}), tx)

	for name, p := range map[string]mazzaroth.Payment{
		"nothing":   {To: holderA},
		"to itself": {To: holderB, Amount: 1},
		"wraps":     {To: holderA, Amount: math.MaxUint64, Fee: 2},
	} {
		_, err := holders[1].Pay(r.network, p)
		require.ErrorIs(t, err, mazzaroth.ErrTransaction, name)
	}
	_, err = mazzaroth.Key{}.Pay(r.network, mazzaroth.Payment{To: holderA, Amount: 1})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
}

func TestTransactionRules(t *testing.T) {
	const most = math.MaxUint64
	a, b := mazzaroth.TxEntry{Address: holderA, Pays: 1}, mazzaroth.TxEntry{Address: holderB, Receives: 1}
	for want, tx := range map[string]mazzaroth.Transaction{
		"nobody signs":           {},
		"no entry pays":          {Entries: []mazzaroth.TxEntry{{Address: holderA, Balance: new(uint64(1))}}},
		"the fee is 1":           {Entries: []mazzaroth.TxEntry{a, b}, Fee: 1},
		"leave 1 over":           {Entries: []mazzaroth.TxEntry{a}},
		"receive more":           {Entries: []mazzaroth.TxEntry{a, {Address: holderB, Receives: 2}}, Fee: most},
		"repeated":               {Entries: []mazzaroth.TxEntry{a, {Address: holderA, Receives: 1}}},
		"does nothing":           {Entries: []mazzaroth.TxEntry{a, b, {Address: holderC}}},
		"both pays and receives": {Entries: []mazzaroth.TxEntry{{Address: holderA, Pays: 1, Receives: 1}}},
		"add up to more":         {Entries: []mazzaroth.TxEntry{{Address: holderA, Pays: most}, {Address: holderC, Pays: 2}, b}},
		"more than 64 bits":      {Entries: []mazzaroth.TxEntry{a, {Address: holderB, Receives: most}, {Address: holderC, Receives: 2}}},
		"no successor":           {Entries: []mazzaroth.TxEntry{{Address: holderA, Pays: 1, Nonce: most}, b}},
		"has a nonce":            {Entries: []mazzaroth.TxEntry{a, {Address: holderB, Receives: 1, Nonce: 1}}},
		"or a signature":         {Entries: []mazzaroth.TxEntry{a, {Address: holderB, Receives: 1, Signature: make([]byte, 64)}}},
		"63 bytes":               {Entries: []mazzaroth.TxEntry{{Address: holderA, Pays: 1, Signature: make([]byte, 63)}, b}},
		"the limit is 255":       {Entries: make([]mazzaroth.TxEntry, 256)},
	} {
		_, err := tx.MarshalBinary()
		require.ErrorIs(t, err, mazzaroth.ErrTransaction, want)
		require.ErrorContains(t, err, want)
		require.ErrorIs(t, tx.Sign(mazzaroth.Hash{}, holders[0]), mazzaroth.ErrTransaction, want)
	}
}

func TestTransactionHasNoSecondEncoding(t *testing.T) {
	entry := func(flags ledger.Flags, address mazzaroth.Address, numbers ...uint64) []byte {
		b := append([]byte{byte(flags)}, address[:]...)
		for _, n := range numbers {
			b = binary.BigEndian.AppendUint64(b, n)
		}
		return b
	}
	encode := func(entries ...[]byte) []byte {
		return slices.Concat([]byte{1, byte(len(entries))}, bytes.Join(entries, nil), make([]byte, 64))
	}
	a, b := entry(ledger.Pays, holderA, 5, 0), entry(ledger.Receives, holderB, 5)
	good := encode(a, b)
	var tx mazzaroth.Transaction
	require.NoError(t, tx.UnmarshalBinary(good))
	require.Len(t, good, ledger.PaymentBytes)
	before := tx

	for name, c := range map[string]struct {
		data []byte
		err  error
	}{
		"swapped entries": {encode(b, a), ledger.ErrEntryOrder},
		"repeated entry":  {encode(a, b, b), ledger.ErrEntryOrder},
		"receives zero":   {encode(a, b, entry(ledger.Receives, holderC, 0)), ledger.ErrEntryIdle},
		"pays zero":       {encode(entry(ledger.Pays, holderA, 0, 0)), ledger.ErrEntryIdle},
		"zero beside":     {encode(entry(ledger.Pays|ledger.Receives, holderA, 5, 0, 0), b), ledger.ErrEntryBoth},
		"no flags":        {encode(a, b, entry(0, holderC)), ledger.ErrEntryIdle},
		"unknown flag":    {encode(a, entry(ledger.Receives|ledger.FlagsEnd, holderB, 5)), ledger.ErrEntryFlags},
		"a byte more":     {append(encode(a, b), 0), mazzaroth.ErrEncoding},
		"signature more":  {append(encode(a, b), make([]byte, 64)...), mazzaroth.ErrEncoding},
		"version 2":       {append([]byte{2}, good[1:]...), mazzaroth.ErrVersion},
	} {
		err := tx.UnmarshalBinary(c.data)
		require.ErrorIs(t, err, c.err, name)
		require.ErrorIs(t, err, mazzaroth.ErrTransaction, name)
	}
	for n := range good {
		require.ErrorIs(t, tx.UnmarshalBinary(good[:n]), mazzaroth.ErrEncoding, "%d bytes", n)
	}
	require.Equal(t, before, tx)
}

func TestTransactionOfTheLargestSize(t *testing.T) {
	tx, keys, balances := mazzaroth.Transaction{Fee: ledger.MaxEntries}, []mazzaroth.Key{}, map[mazzaroth.Address]uint64{}
	for i := range ledger.MaxEntries {
		key := mazzaroth.KeyFromSeed([32]byte{byte(i)})
		keys, balances[key.Address()] = append(keys, key), 1
		tx.Entries = append(tx.Entries, mazzaroth.TxEntry{Address: key.Address(), Pays: 1, Balance: new(uint64(1)), Minimum: &mazzaroth.MinimumChange{}})
	}
	r := newLedgerRig(t, balances)
	for _, key := range keys {
		require.NoError(t, tx.Sign(r.network, key))
	}
	encoded, err := tx.MarshalBinary()
	require.NoError(t, err)
	require.Len(t, encoded, ledger.MaxTransactionBytes)
	require.NoError(t, r.Check([][]byte{encoded}))
	require.Equal(t, []bool{true}, r.block(encoded))
	require.ErrorIs(t, r.Check([][]byte{append(encoded, 0)}), mazzaroth.ErrTooLarge)
}

func FuzzTransaction(f *testing.F) {
	r := newLedgerRig(f, map[mazzaroth.Address]uint64{holderA: 1000}, mazzaroth.Reward{Amount: 1})
	f.Add(transactionWithEverything(f, r.network))
	f.Add(r.pay(holderA, holderB, 1, 1, 0))
	f.Add([]byte{1, 255})
	genesis := r.root()
	f.Fuzz(func(t *testing.T, data []byte) {
		r.t = t
		var tx mazzaroth.Transaction
		decoded := tx.UnmarshalBinary(data) == nil
		if decoded {
			again, err := tx.MarshalBinary()
			require.NoError(t, err)
			require.Equal(t, data, again)
		} else {
			require.ErrorIs(t, r.Check([][]byte{data}), mazzaroth.ErrTransaction)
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
