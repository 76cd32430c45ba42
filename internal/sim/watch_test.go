package sim_test

import (
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/confirm"
	"github.com/mazzaroth-go/mazzaroth/internal/sim"
)

// plainScores hears of a run's blocks in turn, and after each scores the whole head chain
// afresh. It returns the highest score that an undone block had had, and when each block
// of the last head chain was confirmed.
func plainScores(t *testing.T, r *mazzaroth.SimResult, share mazzaroth.Share, depth uint64) (most uint64, confirmed map[int]float64) {
	_, o := reorder(t, r)
	pastWork, links := make([]uint256.Int, len(r.Blocks)), make([][]int, len(r.Blocks))
	best, peaks, confirmed := 0, map[int]uint64{}, map[int]float64{}
	for i, b := range r.Blocks {
		for hash, err := range o.Order(0, b.Hash) {
			require.NoError(t, err)
			pastWork[i].Add(&pastWork[i], &r.Blocks[sim.IDOf(hash)].Work)
		}
		if i == 0 {
			continue
		}
		links[i] = append(slices.Clone(links[sim.IDOf(b.Head)]), i)
		holds := func(block, height, c int) bool { return height < len(links[block]) && links[block][height] == c }
		if top := &r.Blocks[best]; b.Weight.Lt(&top.Weight) || b.Weight == top.Weight && b.Hash.Compare(top.Hash) < 0 {
			continue
		}
		for height, c := range links[best] {
			if !holds(i, height, c) {
				most = max(most, peaks[c])
				delete(peaks, c)
				delete(confirmed, c)
			}
		}
		best = i
		for height, c := range links[best] {
			rival := r.Blocks[c].Weight
			for other := range i {
				if !holds(other, height, c) && rival.Lt(&r.Blocks[other].Weight) {
					rival = r.Blocks[other].Weight
				}
			}
			lead, since := new(uint256.Int).Sub(&b.Weight, &rival), new(uint256.Int).Sub(&pastWork[best], &pastWork[c])
			score := confirm.Score(lead, since, &r.Blocks[c].Work, uint64(share))
			peaks[c] = max(peaks[c], score)
			if score >= depth && confirmed[c] == 0 && (height == 0 || confirmed[links[best][height-1]] > 0) {
				confirmed[c] = b.Time
			}
		}
	}
	return most, confirmed
}

func TestScoresEqualPlainVersion(t *testing.T) {
	for seed := range uint64(6) {
		// Miners this far apart keep rival branches going.
		share, miners := mazzaroth.FullShare/mazzaroth.Share(3+seed), []mazzaroth.SimMiner{{}, {X: 2}, {X: 2, Y: 3}}
		r := mustSimulate(t, mazzaroth.Simulation{
			Seed: seed, Blocks: 400, Miners: miners, FearedShare: share, Params: mazzaroth.Params{ConfirmationDepth: 6},
		})
		most, confirmed := plainScores(t, r, share, 6)
		assert.Equal(t, most, r.Reorg.Confirmations, "seed %d", seed)
		assert.Positive(t, most)
		assert.Greater(t, r.WeightOnTop, most)
		assert.NotEmpty(t, confirmed)
		for id := sim.IDOf(r.Best); id != 0; id = sim.IDOf(r.Blocks[id].Head) {
			require.Equal(t, confirmed[int(id)], r.Blocks[id].ConfirmedAt, "seed %d, block %d", seed, id)
		}
	}
}

func TestTwoLevelBranchesConfirmNothing(t *testing.T) {
	r := mustSimulate(t, mazzaroth.Simulation{
		Seed: 1, Blocks: 1000, Miners: []mazzaroth.SimMiner{{}, {X: 1e6}},
		Params: mazzaroth.Params{Difficulty: mazzaroth.DifficultyFixed, ConfirmationDepth: 64},
	})
	assert.Greater(t, r.WeightOnTop, uint64(64))
	assert.Less(t, r.Reorg.Confirmations, uint64(32))
	for _, b := range r.Blocks {
		require.Zero(t, b.ConfirmedAt)
	}
}
