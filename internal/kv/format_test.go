package kv_test

import (
	"bytes"
	"encoding"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/kv"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func overTheWire(t require.TestingT, proof mazzaroth.KVProof) (received mazzaroth.KVProof) {
	text, err := json.Marshal(proof)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &received))
	return received
}

// sample returns a machine with a few keys, and the receipt of its last step.
func sample(t require.TestingT) (mazzaroth.KV, mazzaroth.Receipt) {
	m := loaded(t, map[string]string{"a": "1", "b": "2", "c": "3", "d": "4"})
	return m, apply(t, m,
		script(op{Do: "set", Key: "e", Value: "5"}, op{Do: "emit", Key: "a"}),
		script(op{Do: "delete", Key: "c"}, op{Do: "append", Key: "b", Value: "2"}))
}

// sampleKeys have paths that end in all three ways.
var sampleKeys = []string{"a", "b", "c", "f", "g", "h", "i", "j"}

func encodedProof(t require.TestingT, m mazzaroth.KV, key string) []byte {
	proof, err := m.Prove(key)
	require.NoError(t, err)
	return encode(t, proof)
}

func TestVectors(t *testing.T) {
	m, receipt := sample(t)
	proofs, ends := map[string]string{}, map[byte]bool{}
	for _, key := range sampleKeys {
		encoded := encodedProof(t, m, key)
		proofs[key], ends[encoded[3+32*int(encoded[2])]] = hex.EncodeToString(encoded), true
	}
	require.Len(t, ends, 3)
	got, err := json.MarshalIndent(struct {
		State   map[string]string `json:"state"`
		Root    mazzaroth.Hash    `json:"root"`
		Receipt string            `json:"receipt"`
		Proofs  map[string]string `json:"proofs"`
	}{contents(t, m), testkit.Root(t, m), hex.EncodeToString(receipt.Data), proofs}, "", "  ")
	require.NoError(t, err)
	testenv.Golden(t, "kv_vectors.json", append(got, '\n'))
}

func TestProofLimits(t *testing.T) {
	deepest := slices.Concat([]byte{1, 1, 0}, make([]byte, 32*256), []byte{2}, make([]byte, 64))
	var proof mazzaroth.KVProof
	value, err := proof.Verify(mazzaroth.Hash{}, "any")
	require.NoError(t, err)
	require.Nil(t, value)

	require.NoError(t, proof.UnmarshalBinary(deepest))
	require.Len(t, deepest, 8260)
	_, err = proof.Verify(mazzaroth.Hash{}, "any")
	require.ErrorIs(t, err, mazzaroth.ErrStateRoot)
	for text, want := range map[string]error{
		"":                   mazzaroth.ErrEncoding,
		"0x":                 mazzaroth.ErrEncoding,
		"02000000":           mazzaroth.ErrVersion,
		"010101":             mazzaroth.ErrTooLarge,
		"01000003":           mazzaroth.ErrEncoding,
		"0100000000":         mazzaroth.ErrEncoding,
		"0100000100000000":   mazzaroth.ErrEncoding,
		"0100000101000001":   mazzaroth.ErrTooLarge,
		"0100000100000002ff": mazzaroth.ErrEncoding,
	} {
		require.ErrorIs(t, proof.UnmarshalText([]byte(text)), want, text)
		require.Equal(t, deepest, encode(t, proof))
	}
	require.ErrorIs(t, proof.UnmarshalText(make([]byte, 2*kv.MaxProof+1)), mazzaroth.ErrTooLarge)
}

// checkProof requires that whatever data proves of the machine's state is true.
func checkProof(t *testing.T, m mazzaroth.KV, data []byte) (proved []string) {
	var proof mazzaroth.KVProof
	lent := bytes.Clone(data)
	if err := proof.UnmarshalBinary(lent); err != nil {
		require.True(t, errors.Is(err, mazzaroth.ErrEncoding) || errors.Is(err, mazzaroth.ErrVersion) || errors.Is(err, mazzaroth.ErrTooLarge), err)
		return nil
	}
	clear(lent)
	require.Equal(t, data, encode(t, proof))
	root, values := testkit.Root(t, m), contents(t, m)
	for _, key := range sampleKeys {
		if value, err := proof.Verify(root, key); err != nil {
			require.ErrorIs(t, err, mazzaroth.ErrStateRoot)
		} else {
			require.Equal(t, values[key], string(value))
			proved = append(proved, key)
		}
	}
	return proved
}

func TestAChangedProofProvesNothing(t *testing.T) {
	m, _ := sample(t)
	for _, key := range sampleKeys {
		encoded := encodedProof(t, m, key)
		require.Contains(t, checkProof(t, m, encoded), key)
		for i := range encoded {
			require.Empty(t, checkProof(t, m, encoded[:i]))
			encoded[i] ^= 1 << (i % 8)
			require.Empty(t, checkProof(t, m, encoded), "%s, byte %d", key, i)
			encoded[i] ^= 1 << (i % 8)
		}
	}
}

func FuzzKVProof(f *testing.F) {
	m, _ := sample(f)
	for _, key := range sampleKeys {
		f.Add(encodedProof(f, m, key))
	}
	f.Fuzz(func(t *testing.T, data []byte) { checkProof(t, m, data) })
}

func TestRevertRefusesAReceiptThatDoesNotFit(t *testing.T) {
	m, receipt := sample(t)
	require.NoError(t, m.Revert(mazzaroth.Step{}, receipt))
	before := contents(t, m)
	entry := func(key string) string { return fmt.Sprintf("\x01%s\x00\x00\x00\x01x", key) }
	const head = "\x01\x00\x00\x00\x00"
	for name, data := range map[string]string{
		"a second time": string(receipt.Data),
		"version":       "\x02" + head[1:] + entry("a"),
		"nothing":       head,
		"cut short":     head + entry("a") + entry("b")[:6],
		"out of order":  head + entry("b") + entry("a"),
		"repeated":      head + entry("a") + entry("a"),
		"empty key":     head + "\x00\x00\x00\x00\x01x",
		"false count":   "\x01\xff\xff\xff\xff" + entry("a"),
	} {
		require.ErrorIs(t, m.Revert(mazzaroth.Step{}, mazzaroth.Receipt{Data: []byte(data)}), mazzaroth.ErrCorrupt, name)
		require.Equal(t, before, contents(t, m), name)
	}
}

func FuzzKVReceipt(f *testing.F) {
	_, receipt := sample(f)
	f.Add(receipt.Data)
	f.Add(receipt.Data[:len(receipt.Data)-1])
	f.Fuzz(func(t *testing.T, data []byte) {
		m, _ := sample(t)
		before := contents(t, m)
		_, unreadable := mazzaroth.KVEvents(mazzaroth.Receipt{Data: data})
		if err := m.Revert(mazzaroth.Step{}, mazzaroth.Receipt{Data: data}); err != nil {
			require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
			require.True(t, maps.Equal(before, contents(t, m)))
		} else {
			require.NoError(t, unreadable)
		}
		require.Equal(t, testkit.Root(t, loaded(t, contents(t, m))), testkit.Root(t, m))
	})
}

func encode(t require.TestingT, value encoding.BinaryMarshaler) []byte {
	data, err := value.MarshalBinary()
	require.NoError(t, err)
	return data
}
