package table

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTableEqualsAMap(t *testing.T) {
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var table Table
		plain, keys := map[string]string{}, 1+rng.IntN(2000)
		randomKey := func() []byte {
			n := rng.IntN(keys)
			return bytes.Repeat(fmt.Appendf(nil, "%4d", n), n%(MaxKey/4+1))
		}
		for range 10_000 {
			key := randomKey()
			size := []int{0, 0, 30, 30, rng.IntN(100), maxSmall + rng.IntN(3), isLarge}[rng.IntN(7)]
			value := bytes.Repeat([]byte{byte(rng.Uint32())}, size)
			table.Warm([][]byte{key, randomKey()})
			table.Set(key, value)
			if plain[string(key)] = string(value); size == 0 {
				delete(plain, string(key))
			}
			clear(value)
			if key = randomKey(); plain[string(key)] != string(table.Get(key)) {
				t.Fatalf("seed %d: key %q has another value", seed, key)
			}
		}
		all := map[string]string{}
		for key, value := range table.All() {
			all[string(key)] = string(value)
		}
		require.Equal(t, plain, all)
		var n int
		for _, p := range table.parts {
			n += p.n
		}
		require.Equal(t, len(plain), n)
	}
}

func TestCellsAreUsedAgain(t *testing.T) {
	var table Table
	for i := range 100_000 {
		table.Set(fmt.Appendf(nil, "%8d", i), make([]byte, 1+i%2*maxSmall))
		table.Set(fmt.Appendf(nil, "%8d", i-100), nil)
	}
	require.Len(t, table.pages, 1)
	require.Len(t, table.large, 50)
	require.True(t, table.Room(1<<20))
	require.False(t, table.Room(1<<30))
}
