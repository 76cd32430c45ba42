package mazzaroth

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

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
