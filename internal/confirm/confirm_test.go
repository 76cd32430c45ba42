package confirm

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// plainScore is the formula as it is written, in exact fractions.
func plainScore(lead, since, work *uint256.Int, share uint64) uint64 {
	exact := func(n *uint256.Int) *big.Rat { return new(big.Rat).SetInt(n.ToBig()) }
	b := big.NewRat(int64(share), wholeShare-int64(share))
	score := new(big.Rat).Sub(exact(lead), new(big.Rat).Mul(b, exact(since)))
	score.Quo(score, new(big.Rat).Sub(big.NewRat(1, 1), b)).Quo(score, exact(work))
	switch whole := new(big.Int).Div(score.Num(), score.Denom()); {
	case whole.Sign() < 0:
		return 0
	case !whole.IsUint64():
		return math.MaxUint64
	default:
		return whole.Uint64()
	}
}

func TestScoreEqualsPlainVersion(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	number := func(bits uint) *uint256.Int {
		n := &uint256.Int{random.Uint64(), random.Uint64(), random.Uint64(), random.Uint64()}
		return n.Rsh(n, 256-bits)
	}
	inRange := 0
	for range 5000 {
		bits := 1 + random.UintN(224)
		lead, since, work := number(bits), number(bits), number(bits-min(bits, random.UintN(80)))
		work[0] |= 1
		share := []uint64{0, wholeShare / 3, wholeShare/2 - 1, random.Uint64N(wholeShare / 2)}[random.IntN(4)]
		want := plainScore(lead, since, work, share)
		require.Equal(t, want, Score(lead, since, work, share), "%v %v %v %d", lead, since, work, share)
		if want > 0 && want < math.MaxUint64 {
			inRange++
		}
	}
	assert.Greater(t, inRange, 2000)
}

func TestScoreOnAPlainChainIsTheBlocksOnTop(t *testing.T) {
	work := uint256.NewInt(65537)
	for _, share := range []uint64{0, 1, wholeShare / 3, wholeShare/2 - 1} {
		for _, blocks := range []uint64{0, 1, 767, 768, 1 << 32} {
			onTop := new(uint256.Int).Mul(work, uint256.NewInt(blocks))
			assert.Equal(t, blocks, Score(onTop, onTop, work, share))
		}
	}
	for _, share := range []uint64{wholeShare / 2, wholeShare, math.MaxUint64} {
		assert.Zero(t, Score(uint256.NewInt(1<<40), new(uint256.Int), work, share))
	}
}

// A treeBlock has only its head for a parent.
type treeBlock struct {
	link   []*treeBlock // from genesis to itself
	weight uint64
}

func (b *treeBlock) size() uint64 { return 3 * uint64(len(b.link)) }

func (b *treeBlock) holds(c *treeBlock) bool { return slices.Contains(b.link, c) }

func TestRivalsEqualASearchOfAllBlocks(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 2))
		best := &treeBlock{weight: 1}
		best.link = []*treeBlock{best}
		all, trimmed, rivals := []*treeBlock{best}, uint64(0), Rivals{}
		for range 120 {
			head := all[len(all)-1-random.IntN(min(len(all), 1+int(seed)))]
			b := &treeBlock{weight: head.weight + 1 + random.Uint64N(4)}
			b.link = append(slices.Clone(head.link), b)
			fork := head
			for !best.holds(fork) {
				fork = fork.link[len(fork.link)-2]
			}
			switch {
			case b.weight <= best.weight:
				rivals.Add(fork.size(), uint256.NewInt(b.weight))
			case fork.size() < trimmed:
				continue
			default:
				rivals.Reorg(fork.size(), uint256.NewInt(best.weight))
				best = b
			}
			if all = append(all, b); random.IntN(20) == 0 {
				trimmed = max(trimmed, best.size()/2)
				rivals.Trim(trimmed)
			}
			for _, c := range best.link {
				want := c.weight
				for _, other := range all {
					if !other.holds(c) {
						want = max(want, other.weight)
					}
				}
				if got := rivals.Before(c.size()); c.size() >= trimmed {
					require.Equal(t, want, max(got.Uint64(), c.weight), "seed %d", seed)
				}
			}
		}
	}
}

func TestRivalsKeepOnlyTheStepsThatMatter(t *testing.T) {
	var rivals Rivals
	rivals.Trim(5)
	for size := range uint64(1000) {
		rivals.Add(size, uint256.NewInt(size+1))
		rivals.Add(size, uint256.NewInt(size+1))
		rivals.Add(size+1, uint256.NewInt(size))
	}
	assert.Len(t, rivals.steps, 1000)
	rivals.Trim(900)
	assert.Len(t, rivals.steps, 101)
	rivals.Add(1, uint256.NewInt(5000))
	assert.Len(t, rivals.steps, 1)
}
