package mazzaroth

import (
	"iter"
	"math/rand/v2"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func drawRand(t *rapid.T) *rand.Rand {
	return rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
}

func mustCollect(t require.TestingT, seq iter.Seq2[Hash, error]) []Hash {
	var hashes []Hash
	for hash, err := range seq {
		if err != nil {
			require.NoError(t, err)
		}
		hashes = append(hashes, hash)
	}
	return hashes
}

func lastError(seq iter.Seq2[Hash, error]) (last error) {
	for _, err := range seq {
		last = err
	}
	return last
}
func scribble(buffers ...[]byte) {
	for _, b := range buffers {
		for i := range b {
			b[i] += 0x5b
		}
	}
}
