package ledger_test

import (
	"encoding/hex"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
	"github.com/mazzaroth-go/mazzaroth/internal/signature"
)

// paymentsFromStrangers returns n payments, each signed by another key.
func paymentsFromStrangers(t require.TestingT, network mazzaroth.Hash, n int) (txs [][]byte) {
	for i := range n {
		tx, err := mazzaroth.KeyFromSeed(mazzaroth.HashOf(fmt.Append(nil, i))).Pay(network, mazzaroth.Payment{To: holderA, Amount: 1})
		require.NoError(t, err)
		txs = append(txs, tx)
	}
	return txs
}

func TestLedgerCheckNamesTheFirstForgery(t *testing.T) {
	r := newLedgerRig(t, nil)
	good := paymentsFromStrangers(t, r.network, 100)
	forged := slices.Clone(good[0])
	forged[len(forged)-20] ^= 1
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for cores, sizes := range map[int][]int{1: {0, 1, 2, signature.MaxBatch + 1}, 3: {1, 5, 8, 13, 100}} {
		runtime.GOMAXPROCS(cores)
		for _, n := range sizes {
			txs := slices.Repeat(good, n/len(good)+1)[:n]
			require.NoError(t, r.Check(txs))
			for i := n - 1; i >= 0; i -= n/3 + 1 {
				txs[i] = forged
				err := r.Check(txs)
				require.ErrorIs(t, err, mazzaroth.ErrTransaction)
				require.ErrorContains(t, err, fmt.Sprintf("transaction %d:", i))
			}
		}
	}
}

func TestLedgerCheckRefusesAnyChangedByte(t *testing.T) {
	r := newLedgerRig(t, nil)
	tx, other := transactionWithEverything(t, r.network), r.pay(holderA, holderB, 1, 0, 0)
	require.NoError(t, r.Check([][]byte{other, tx}))
	for i := range tx {
		changed := slices.Clone(tx)
		changed[i] ^= 1 << (i % 8)
		err := r.Check([][]byte{other, changed})
		require.ErrorIs(t, err, mazzaroth.ErrTransaction, "byte %d", i)
		require.ErrorContains(t, err, "transaction 1:")
	}
}

func TestLedgerCheckRefusesOtherNetworks(t *testing.T) {
	r := newLedgerRig(t, nil)
	for name, ok := range map[string]bool{"": true, "other": false} {
		network, err := mazzaroth.Params{Name: name}.ID()
		require.NoError(t, err)
		require.Equal(t, ok, r.Check(paymentsFromStrangers(t, network, 1)) == nil)
	}
}

// smallOrderEncodings returns the 14 encodings of the 8 points of small order.
func smallOrderEncodings(t *testing.T) (encodings [][32]byte) {
	for _, point := range curve.EIGHT_TORSION {
		encodings = append(encodings, *curve.NewCompressedEdwardsY().SetEdwardsPoint(point))
	}
	const ones = "ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff"
	for _, text := range []string{
		"01" + fmt.Sprintf("%060d", 0) + "80", "ec" + ones + "ff", // x is "minus zero".
		"ed" + ones + "7f", "ed" + ones + "ff", "ee" + ones + "7f", "ee" + ones + "ff", // y is p or p+1.
	} {
		b, err := hex.DecodeString(text)
		require.NoError(t, err)
		encodings = append(encodings, [32]byte(b))
	}
	return encodings
}

func TestLedgerEdgeSignaturesGetOneVerdict(t *testing.T) {
	r := newLedgerRig(t, nil)
	crowd := paymentsFromStrangers(t, r.network, 250)
	signedAs := func(signer mazzaroth.Address, point, s [32]byte) []byte {
		entry := mazzaroth.TxEntry{Address: signer, Pays: 1, Signature: slices.Concat(point[:], s[:])}
		tx, err := mazzaroth.Transaction{Entries: []mazzaroth.TxEntry{entry}, Fee: 1}.MarshalBinary()
		require.NoError(t, err)
		return tx
	}

	// ZIP-215 accepts every pair of small-order key and R with S = 0.
	var valid [][]byte
	for _, key := range smallOrderEncodings(t) {
		for _, point := range smallOrderEncodings(t) {
			tx := signedAs(key, point, [32]byte{})
			require.NoError(t, r.Check([][]byte{tx}))
			require.True(t, signature.HoldTogether(claimsOf(t, r.network, crowd[0], tx)))
			valid = append(valid, tx)
		}
	}
	require.Len(t, valid, 196)
	// A large batch takes another algorithm. Check alone would hide a false
	// refusal by it, because it then tries each signature.
	require.True(t, signature.HoldTogether(claimsOf(t, r.network, slices.Concat(crowd, valid)...)))

	identity, notAPoint := [32]byte{1}, [32]byte{2}
	groupOrder := [32]byte{0xed, 0xd3, 0xf5, 0x5c, 0x1a, 0x63, 0x12, 0x58, 0xd6, 0x9c, 0xf7, 0xa2, 0xde, 0xf9, 0xde, 0x14, 31: 0x10}
	for name, tx := range map[string][]byte{
		"S is not reduced":       signedAs(identity, identity, groupOrder),
		"S is wrong":             signedAs(identity, identity, [32]byte{1}),
		"R is no point":          signedAs(identity, notAPoint, [32]byte{}),
		"the key is no point":    signedAs(notAPoint, identity, [32]byte{}),
		"small R for a real key": signedAs(holderA, identity, [32]byte{}),
	} {
		for _, n := range []int{0, 1, len(crowd)} {
			require.ErrorIs(t, r.Check(append(crowd[:n:n], tx)), mazzaroth.ErrTransaction, "%s, after %d", name, n)
		}
	}
}

func claimsOf(t *testing.T, network mazzaroth.Hash, txs ...[]byte) []signature.Claim {
	claims, err := ledger.Claims(network, txs)
	require.NoError(t, err)
	return claims
}

func TestLedgerCheckRunsBesideOtherMethods(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 5})
	txs := append(paymentsFromStrangers(t, r.network, 20), r.pay(holderA, holderB, 1, 1, 0))
	var checks sync.WaitGroup
	for range 4 {
		checks.Go(func() { assert.NoError(t, r.Check(txs)) })
	}
	r.block(txs...)
	require.NoError(t, r.Load(slices.Values(r.flush())))
	r.undo()
	checks.Wait()
}

// BenchmarkLedgerCheck is per signature, for blocks of several sizes.
func BenchmarkLedgerCheck(b *testing.B) {
	r := newLedgerRig(b, nil)
	txs := paymentsFromStrangers(b, r.network, 1600)
	for _, n := range []int{1, 2, 5, 16, 100, 400, 1600} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				require.NoError(b, r.Check(txs[:n]))
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/op")
		})
	}
}
