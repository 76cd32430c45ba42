package signature

import (
	"crypto/ed25519"
	"crypto/sha256"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// trueClaims returns n claims, signed by the standard library.
func trueClaims(n int) (claims []Claim) {
	for i := range min(n, 10) {
		seed := sha256.Sum256([]byte{byte(i)})
		key := ed25519.NewKeyFromSeed(seed[:])
		claims = append(claims, Claim{Signer: (*[32]byte)(key[32:]), Signature: (*[Size]byte)(ed25519.Sign(key, seed[:])), Digest: seed})
	}
	return slices.Repeat(claims, n/10+1)[:n]
}

func TestFirstFalseIsThatOfThePlainCheck(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for cores, sizes := range map[int][]int{1: {0, 1, 2, MaxBatch + 1}, 3: {1, 5, 32, 49, 100}} {
		runtime.GOMAXPROCS(cores)
		for _, n := range sizes {
			claims := trueClaims(n)
			require.Nil(t, FirstFalse(claims))
			for i := n - 1; i >= 0; i -= n/3 + 1 {
				require.True(t, claims[i].Holds())
				claims[i].Digest[0] ^= 1
				require.False(t, claims[i].Holds())
				require.Same(t, &claims[i], FirstFalse(claims))
			}
		}
	}
}

// FirstFalse would hide a batch that refuses wrongly, because it then tries each signature.
func TestTrueClaimsHoldTogether(t *testing.T) {
	for _, n := range []int{1, 2, 300} {
		claims := trueClaims(n)
		require.True(t, HoldTogether(claims))
		claims[n/2].Digest[0] ^= 1
		require.False(t, HoldTogether(claims))
	}
}
