package mazzaroth

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestKeyComesBackFromItsSeed(t *testing.T) {
	key := NewKey()
	seed := key.Seed()
	require.Equal(t, key.Address(), KeyFromSeed(seed).Address())
	require.NotEqual(t, key.Address(), NewKey().Address())
	require.Equal(t, Address(ed25519.NewKeyFromSeed(seed[:])[32:]), key.Address())
	require.Zero(t, Key{}.Seed())
}

func TestKeyIsNeverPrinted(t *testing.T) {
	key := KeyFromSeed([32]byte([]byte("the secret that must stay hidden")))
	type wallet struct {
		Shown   Key
		hidden  Key
		pointer *Key
	}
	var out bytes.Buffer
	for _, value := range []any{key, &key, []Key{key}, wallet{key, key, &key}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			fmt.Fprintf(&out, verb, value)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "key", value)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "key", value)
	}
	require.Contains(t, out.String(), key.Address().String())
	seed := key.Seed()
	for _, leak := range []string{
		string(seed[:6]), fmt.Sprintf("%x", seed[:6]), "116 104 101 32",
		"0x74, 0x68, 0x65, 0x20", "116,104,101,32", base64.StdEncoding.EncodeToString(seed[:6]),
	} {
		require.NotContains(t, out.String(), leak)
	}
}

func TestKeyPay(t *testing.T) {
	r := newLedgerRig(t, nil)
	tx, err := holders[1].Pay(r.network, Payment{To: holderA, Amount: 5, Fee: 2, Nonce: 3})
	require.NoError(t, err)
	require.Equal(t, r.pay(holderB, holderA, 5, 2, 3), tx)

	// Any Ed25519 library can follow docs/ledger.md.
	body, signature := tx[:len(tx)-64], tx[len(tx)-64:]
	digest := hashOfParts([]byte("mazzaroth transaction 1"), r.network[:], body)
	require.True(t, ed25519.Verify(holderB[:], digest[:], signature))

	tx, err = holders[1].Pay(r.network, Payment{Fee: 2})
	require.NoError(t, err)
	require.Equal(t, r.tx(2, TxEntry{Address: holderB, Pays: 2}), tx)

	for name, p := range map[string]Payment{
		"nothing":   {To: holderA},
		"to itself": {To: holderB, Amount: 1},
		"wraps":     {To: holderA, Amount: math.MaxUint64, Fee: 2},
	} {
		_, err := holders[1].Pay(r.network, p)
		require.ErrorIs(t, err, ErrTransaction, name)
	}
	_, err = Key{}.Pay(r.network, Payment{To: holderA, Amount: 1})
	require.ErrorIs(t, err, ErrConfig)
}

func TestMoneyAndKeysAreNotLostByAnOversight(t *testing.T) {
	_, err := cast[0].Pay(Hash{}, Payment{Amount: 5})
	require.ErrorIs(t, err, ErrTransaction)
	_, err = json.Marshal(struct{ Wallet Key }{cast[0]})
	require.ErrorIs(t, err, ErrConfig)
}
