package mazzaroth

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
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

func signedByStrangers(t require.TestingT, network Hash, n int) (messages []Signed) {
	for i := range n {
		text := fmt.Append(nil, i)
		signed, err := KeyFromSeed(HashOf(text)).Sign(network, "test", text)
		require.NoError(t, err)
		messages = append(messages, signed)
	}
	return messages
}

func TestSignedMessageVectors(t *testing.T) {
	key, network := KeyFromSeed([32]byte{1}), Hash{2}
	signed, err := key.Sign(network, "greeting", []byte("hello"))
	require.NoError(t, err)
	encoded, err := signed.MarshalBinary()
	require.NoError(t, err)
	testenv.Golden(t, "signed_message.hex", fmt.Appendf(nil, "%x\n", encoded))

	// Any Ed25519 library can follow docs/keyvalue.md.
	digest := HashOf([]byte("mazzaroth message 1" + string(network[:]) + "\x00\x00\x00\x00\x00\x00\x00\x08greetinghello"))
	require.True(t, ed25519.Verify(encoded[1:33], digest[:], encoded[33:97]))
	require.Equal(t, "hello", string(encoded[97:]))
}

func TestASignatureIsGoodForOneNetworkPurposeAndMessage(t *testing.T) {
	key, network, message := NewKey(), Hash{1}, []byte("bc")
	signed, err := key.Sign(network, "a", message)
	require.NoError(t, err)
	message[0]++
	require.NoError(t, CheckSigned(network, "a", signed))
	require.NoError(t, CheckSigned(network, "a"))

	for name, err := range map[string]error{
		"network":         CheckSigned(Hash{2}, "a", signed),
		"purpose":         CheckSigned(network, "b", signed),
		"message":         CheckSigned(network, "a", Signed{signed.Signer, message, signed.Signature}),
		"a byte moved":    CheckSigned(network, "ab", Signed{signed.Signer, []byte("c"), signed.Signature}),
		"signer":          CheckSigned(network, "a", Signed{NewKey().Address(), signed.Message, signed.Signature}),
		"short signature": CheckSigned(network, "a", Signed{signed.Signer, signed.Message, signed.Signature[1:]}),
		"zero Signed":     CheckSigned(network, "a", Signed{}),
		"zero address":    CheckSigned(network, "a", Signed{Signature: make([]byte, 64)}), // ZIP-215 alone passes it.
	} {
		require.ErrorIs(t, err, ErrSignature, name)
	}
	_, err = Key{}.Sign(network, "a", nil)
	require.ErrorIs(t, err, ErrConfig)
	_, err = Signed{}.MarshalBinary()
	require.ErrorIs(t, err, ErrEncoding)
}

func TestAMessageNeverPassesForAPayment(t *testing.T) {
	ledger, err := NewLedger(Params{})
	require.NoError(t, err)
	network, err := Params{}.ID()
	require.NoError(t, err)
	key := NewKey()
	tx, err := key.Pay(network, Payment{Fee: 1})
	require.NoError(t, err)
	require.NoError(t, ledger.Check([][]byte{tx}))

	const tag = "mazzaroth transaction 1"
	body, signature := tx[:len(tx)-64], tx[len(tx)-64:]
	preimage := slices.Concat([]byte(tag), network[:], body)
	digest := HashOf(preimage)
	for _, purpose := range []string{"", tag} {
		for _, message := range [][]byte{body, preimage, digest[:]} {
			signed, err := key.Sign(network, purpose, message)
			require.NoError(t, err)
			require.ErrorIs(t, ledger.Check([][]byte{slices.Concat(body, signed.Signature)}), ErrTransaction)
			require.ErrorIs(t, CheckSigned(network, purpose, Signed{key.Address(), message, signature}), ErrSignature)
		}
	}
}

func TestCheckSignedNamesTheFirstFalseMessage(t *testing.T) {
	messages := signedByStrangers(t, Hash{}, 40)
	require.NoError(t, CheckSigned(Hash{}, "test", messages...))
	for _, i := range []int{39, 20, 0} {
		messages[i].Message = nil
		err := CheckSigned(Hash{}, "test", messages...)
		require.ErrorIs(t, err, ErrSignature)
		require.ErrorContains(t, err, fmt.Sprintf("message %d:", i))
	}
}

func FuzzSigned(f *testing.F) {
	seed, err := signedByStrangers(f, Hash{}, 1)[0].MarshalBinary()
	require.NoError(f, err)
	for _, data := range [][]byte{seed, seed[:97], seed[:96], {2}, nil} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var signed Signed
		lent := bytes.Clone(data)
		if err := signed.UnmarshalBinary(lent); err != nil {
			require.True(t, errors.Is(err, ErrEncoding) || errors.Is(err, ErrVersion), err)
			require.Zero(t, signed)
			return
		}
		clear(lent)
		again, err := signed.MarshalBinary()
		require.NoError(t, err)
		require.Equal(t, data, again)
		require.Equal(t, bytes.Equal(data, seed), CheckSigned(Hash{}, "test", signed) == nil)
	})
}

// BenchmarkCheckSigned is per signature, beside the ledger's check of as many payments.
func BenchmarkCheckSigned(b *testing.B) {
	const n = 1600
	ledger, err := NewLedger(Params{})
	require.NoError(b, err)
	network, err := Params{}.ID()
	require.NoError(b, err)
	messages, payments := signedByStrangers(b, network, n), make([][]byte, n)
	for i := range payments {
		payments[i], err = NewKey().Pay(network, Payment{Fee: 1})
		require.NoError(b, err)
	}
	run := func(name string, check func() error) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				require.NoError(b, check())
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/op")
		})
	}
	run("messages", func() error { return CheckSigned(network, "test", messages...) })
	run("ledger", func() error { return ledger.Check(payments) })
}
