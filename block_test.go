package mazzaroth

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math/big"
	"math/bits"
	"runtime"
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func sampleBlock() *Block {
	return &Block{
		Header: Header{
			Network: Hash{1}, Parents: []Hash{{9}, {2}, {3}}, Size: 4, Distance: 5, Weight: uint256.Int{6, 0, 7}, Target: TargetFor(8),
			DifficultyState: []byte{9, 10}, Miner: Address{11}, TxRoot: Hash{12}, StateRoot: Hash{13}, Extra: []byte("x"), Nonce: 14,
		},
		Transactions: [][]byte{[]byte("one"), []byte("two"), []byte("three")},
	}
}

func mustEncode(t require.TestingT, b *Block) []byte {
	data, err := b.MarshalBinary()
	require.NoError(t, err)
	return data
}

// allocated returns how many bytes f allocates.
func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestBlockSurvivesItsEncodings(t *testing.T) {
	want := sampleBlock()
	data := mustEncode(t, want)
	require.EqualValues(t, len(data), want.encodedLen())
	var got Block
	require.NoError(t, got.UnmarshalBinary(data))
	clear(data)
	_ = append(got.Transactions[0], "overflow"...)
	require.Equal(t, want, &got)

	text, err := json.Marshal(*want)
	require.NoError(t, err)
	require.Contains(t, string(text), `"weight":"`+want.Header.Weight.Dec()+`"`)
	require.Contains(t, string(text), `"miner":"0b00`)
	got = Block{}
	require.NoError(t, json.Unmarshal(text, &got))
	require.Equal(t, want, &got)

	for _, bad := range []string{"", "ab", string(bytes.Repeat([]byte("g"), 64))} {
		hash := Hash{1}
		require.ErrorIs(t, hash.UnmarshalText([]byte(bad)), ErrEncoding)
		require.Equal(t, Hash{1}, hash)
	}
}

func TestNoSecondEncoding(t *testing.T) {
	data := mustEncode(t, sampleBlock())
	got := sampleBlock()
	for n := range data {
		require.ErrorIs(t, got.UnmarshalBinary(data[:n]), ErrEncoding, "cut at %d", n)
	}
	require.ErrorIs(t, got.UnmarshalBinary(append(slices.Clone(data), 0)), ErrEncoding)
	require.ErrorIs(t, got.UnmarshalBinary(append([]byte{3}, data[1:]...)), ErrVersion)
	for _, parents := range [][]Hash{{{9}, {3}, {2}}, {{9}, {2}, {2}}, {{9}, {2}, {9}}} {
		b := sampleBlock()
		b.Header.Parents = parents
		_, err := b.MarshalBinary()
		require.ErrorIs(t, err, ErrParents)
		require.ErrorIs(t, got.UnmarshalBinary(appendBody(b.Header.append(nil), nil)), ErrEncoding)
	}
	huge := append(sampleBlock().Header.append(nil), 255, 255, 255, 255, 0, 0, 0, 1, 7)
	require.Less(t, allocated(func() { require.ErrorIs(t, got.UnmarshalBinary(huge), ErrEncoding) }), uint64(1<<16))
	require.Equal(t, sampleBlock(), got)
}

func TestWorkIsTheQuotient(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := new(big.Int).Lsh(new(big.Int).SetUint64(rapid.Uint64Min(2).Draw(t, "top")), rapid.UintMax(192).Draw(t, "shift"))
		want := new(big.Int).Lsh(big.NewInt(1), 256)
		require.Equal(t, want.Div(want, n).String(), Target(n.FillBytes(make([]byte, 32))).Work().Dec())
	})
	require.Equal(t, 128, hardestTarget.Work().BitLen())
	require.EqualValues(t, 1, TargetFor(0).Work().Uint64())
	require.EqualValues(t, 1000, TargetFor(1000).Work().Uint64())
}

func TestHeaderVersion2HasOneEncoding(t *testing.T) {
	b := sampleBlock()
	b.Header.Time = 7
	_, err := b.MarshalBinary()
	require.ErrorIs(t, err, ErrEncoding, "version 1 has no room for it")
	b.Header.Version = 3
	_, err = b.MarshalBinary()
	require.ErrorIs(t, err, ErrVersion)

	b = sampleBlock2()
	data, got := mustEncode(t, b), new(Block)
	require.Len(t, data, len(mustEncode(t, sampleBlock()))+version2Bytes)
	for n := range data {
		require.ErrorIs(t, got.UnmarshalBinary(data[:n]), ErrEncoding, "cut at %d", n)
	}
	require.NoError(t, got.UnmarshalBinary(data))
	require.Equal(t, b, got)
}

func sampleBlock2() *Block {
	b := sampleBlock()
	b.Header.Version, b.Header.Rules, b.Header.Time, b.Header.ReceiptRoot = 2, Hash{6}, 7, Hash{8}
	return b
}

func FuzzBlock(f *testing.F) {
	f.Add(mustEncode(f, sampleBlock2()))
	f.Add(mustEncode(f, sampleBlock()))
	f.Add(mustEncode(f, &Block{}))
	f.Add(sampleBlock().Header.append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		var b Block
		if err := b.UnmarshalBinary(data); err == nil {
			require.Equal(t, data, mustEncode(t, &b))
		} else {
			require.True(t, errors.Is(err, ErrEncoding) || errors.Is(err, ErrVersion), err)
		}
		if b.Header.UnmarshalBinary(data) == nil {
			again, err := b.Header.MarshalBinary()
			require.NoError(t, err)
			require.Equal(t, data, again)
		}
	})
}

// plainTxTree splits at the largest power of two below the length, which gives the
// same tree as pairing level by level.
func plainTxTree(txs [][]byte) Hash {
	switch len(txs) {
	case 0:
		return Hash{}
	case 1:
		return HashOf(txs[0])
	}
	split := 1 << (bits.Len(uint(len(txs)-1)) - 1)
	left, right := plainTxTree(txs[:split]), plainTxTree(txs[split:])
	return HashOf(append(left[:], right[:]...))
}

func TestTxRootMatchesPlainTree(t *testing.T) {
	var txs [][]byte
	for n := range uint32(200) {
		count, tree := binary.BigEndian.AppendUint32(nil, n), plainTxTree(txs)
		require.Equal(t, HashOf(append(count, tree[:]...)), TxRoot(txs), "%d transactions", n)
		txs = append(txs, []byte{byte(n)})
	}
}

func TestNoSecondBodyHasTheRoot(t *testing.T) {
	var txs [][]byte
	for n := range 40 {
		txs = append(txs, []byte{byte(n)})
		require.NotEqual(t, TxRoot(txs), TxRoot(append(slices.Clone(txs), txs[n])), "the last one again")
	}
	a, b := HashOf(txs[0]), HashOf(txs[1])
	require.NotEqual(t, TxRoot(txs[:2]), TxRoot([][]byte{append(a[:], b[:]...)}), "an inner node as a transaction")
}
