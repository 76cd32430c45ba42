package mazzaroth

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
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

func TestChecksummedAddressVectors(t *testing.T) {
	const want = "cEcC1507DC1DdD7295951C290888F095adb9044d1b73d696E6dF065d683bd4fC"
	require.Equal(t, want, KeyFromSeed([32]byte{1}).Address().Checksummed())
}

func TestEveryTypoOfAChecksummedAddressIsRefused(t *testing.T) {
	for seed := range byte(8) {
		address := KeyFromSeed([32]byte{seed}).Address()
		text := address.Checksummed()
		for _, good := range []string{text, strings.ToLower(text), strings.ToUpper(text)} {
			var read Address
			require.NoError(t, read.UnmarshalText([]byte(good)))
			require.Equal(t, address, read)
		}
		var typos []string
		for i := range text {
			for _, digit := range "0123456789abcdefABCDEF" {
				typos = append(typos, text[:i]+string(digit)+text[i+1:])
			}
			if i > 0 {
				typos = append(typos, text[:i-1]+text[i:i+1]+text[i-1:i]+text[i+1:])
			}
		}
		for _, typo := range typos {
			if read := address; typo != text {
				require.ErrorIs(t, read.UnmarshalText([]byte(typo)), ErrEncoding, typo)
				require.Equal(t, address, read)
			}
		}
	}
}

func TestJSONChecksAddressesAndWritesThemInLowerCase(t *testing.T) {
	address := KeyFromSeed([32]byte{1}).Address()
	text := address.Checksummed()
	for _, form := range []string{`{"balances": {%q: 1}}`, `{"to": %q}`} {
		var read struct {
			Balances map[Address]uint64 `json:"balances"`
			To       Address            `json:"to"`
		}
		require.ErrorIs(t, json.Unmarshal(fmt.Appendf(nil, form, "0"+text[1:]), &read), ErrEncoding)
		require.NoError(t, json.Unmarshal(fmt.Appendf(nil, form, text), &read))
		written, err := json.Marshal(read)
		require.NoError(t, err)
		require.Contains(t, string(written), strings.ToLower(text))
	}
	require.Equal(t, strings.ToLower(text), address.String())
}

func TestCheckKey(t *testing.T) {
	passed := 0
	for i := range 320 {
		random := HashOf(fmt.Append(nil, i))
		require.NoError(t, KeyFromSeed(random).Address().CheckKey())
		if err := Address(random).CheckKey(); err == nil {
			passed++
		} else {
			require.ErrorIs(t, err, ErrConfig)
			require.ErrorContains(t, err, "nobody")
		}
	}
	require.InDelta(t, 320/16, passed, 12)
	for _, weak := range []Address{{}, {1}, {31: 0x80}} {
		require.ErrorIs(t, weak.CheckKey(), ErrConfig)
		require.ErrorContains(t, weak.CheckKey(), "anybody")
	}
}
