package orphans

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAFloodLeavesNothingBehindOfWhatGaveWay(t *testing.T) {
	for _, bounds := range [][2]int{{8, 1000}, {1000, 80}} {
		p := NewPool[int, int](bounds[0], bounds[1])
		for block := 1; block <= 100; block++ {
			p.Add(block, block, 10, []int{-block, 0})
		}
		count, bytes := p.Size()
		require.Equal(t, 8, count)
		require.EqualValues(t, 80, bytes)
		require.Len(t, p.Missing(), count+1)
		require.Len(t, p.children[0], count)
		require.Equal(t, []int{93, 94, 95, 96, 97, 98, 99, 100}, p.Release(0))

		p.RemoveFunc(func(int) bool { return true })
		require.Empty(t, p.children)
		require.Empty(t, p.held)
	}
}

func TestOnlyTheLatestVerdictsAreKept(t *testing.T) {
	var v Verdicts[int]
	reason := errors.New("refused")
	for block := range MaxVerdicts + 5 {
		v.Add(block, reason)
	}
	require.Equal(t, MaxVerdicts, v.Len())
	require.NoError(t, v.Reason(4))
	require.Equal(t, reason, v.Reason(5))
}
