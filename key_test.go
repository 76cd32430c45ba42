package mazzaroth

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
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

func TestMoneyAndKeysAreNotLostByAnOversight(t *testing.T) {
	_, err := cast[0].Pay(Hash{}, Payment{Amount: 5})
	require.ErrorIs(t, err, ErrTransaction)
	_, err = json.Marshal(struct{ Wallet Key }{cast[0]})
	require.ErrorIs(t, err, ErrConfig)
}
