package signature

import (
	"slices"
	"testing"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"github.com/stretchr/testify/require"
)

func TestForgeableKeysAreThoseThatAForgeryHoldsFor(t *testing.T) {
	// All points of small order, and all numbers that have two encodings, with both signs.
	var keys [][32]byte
	for _, point := range curve.EIGHT_TORSION {
		keys = append(keys, *curve.NewCompressedEdwardsY().SetEdwardsPoint(point))
	}
	for low := range byte(20) {
		high := [32]byte(slices.Repeat([]byte{0xff}, 32))
		high[0] -= low
		keys = append(keys, [32]byte{low}, high)
	}
	forged := make(map[[32]byte]bool)
	for _, key := range keys {
		for range 2 {
			key[31] ^= 0x80
			forgery := Claim{Signer: &key, Signature: &[Size]byte{1}}
			require.Equal(t, forgery.Holds(), Forgeable(&key), "%x", key)
			if Forgeable(&key) {
				forged[key] = true
				require.False(t, Derivable(&key))
			}
		}
	}
	require.Len(t, forged, 14)
}

func TestOnlyPointsOfPrimeOrderAreDerivable(t *testing.T) {
	for _, c := range trueClaims(5) {
		require.False(t, Forgeable(c.Signer))
		point, err := curve.NewEdwardsPoint().SetCompressedY((*curve.CompressedEdwardsY)(c.Signer))
		require.NoError(t, err)
		for _, torsion := range curve.EIGHT_TORSION {
			sum := curve.NewCompressedEdwardsY().SetEdwardsPoint(curve.NewEdwardsPoint().Add(point, torsion))
			require.Equal(t, torsion.IsIdentity(), Derivable((*[32]byte)(sum)))
		}
	}
	require.False(t, Derivable(&[32]byte{2}), "no point has this y")
}
