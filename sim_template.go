package mazzaroth

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// template returns the parents and difficulty of the block that a miner works on.
func (r *simRun) template(miner int, strategy Strategy) (parents []graph.ID, _ Difficulty, err error) {
	maxDepth := r.Params.MergeDepth
	if strategy == nil {
		parents, maxDepth = r.pick(r.receivedTips(miner), true), maxDepth/2
	} else if parents, err = r.wishedParents(strategy); err != nil {
		return nil, Difficulty{}, err
	}
	at, merged, err := r.orderer.Preview(r.hashes(parents), nil)
	if err != nil {
		return nil, Difficulty{}, err
	}
	if uint64(len(merged)) > r.Params.MaxMergeSet || slices.ContainsFunc(merged, func(m Merged) bool { return m.Depth > maxDepth }) {
		if strategy == nil {
			r.giveUpOn(merged, maxDepth)
		}
		parents = r.trim(parents[0], merged, maxDepth)
		if at, merged, err = r.orderer.Preview(r.hashes(parents), nil); err != nil {
			return nil, Difficulty{}, err
		}
	}
	slices.SortFunc(parents[1:], func(a, b graph.ID) int { return r.blocks[a].Hash.Compare(r.blocks[b].Hash) })
	difficulty, err := r.difficulty(parents, &at, merged)
	return parents, difficulty, err
}

func (r *simRun) wishedParents(strategy Strategy) ([]graph.ID, error) {
	wishes, err := r.view.wishes(strategy)
	if err != nil {
		return nil, err
	}
	var ends []graph.ID
next:
	for _, id := range slices.Backward(wishes) {
		for _, later := range ends {
			if inPast, err := r.dag.InPast(r.blocks[id].Hash, r.blocks[later].Hash); err != nil {
				return nil, err
			} else if inPast {
				continue next
			}
		}
		ends = append(ends, id)
	}
	slices.Reverse(ends)
	return r.pick(ends, false), nil
}

// pick rearranges tips, which come oldest first, into the head and as many others
// as a block may have. Of too many it takes the oldest, so that none starves, and
// the newest, so that the block is up to date.
func (r *simRun) pick(tips []graph.ID, honest bool) []graph.ID {
	head := slices.MaxFunc(tips, r.compare)
	others := slices.DeleteFunc(tips, func(id graph.ID) bool { return id == head || honest && r.nodes[id].tooDeep })
	if room := int(r.Params.MaxParents) - 1; len(others) > room {
		others = slices.Delete(others, (room+1)/2, len(others)-room/2)
	}
	return slices.Insert(others, 0, head)
}

// giveUpOn notes the blocks that are too deep even to merge alone, and those built
// on them, so that no honest miner tries again.
func (r *simRun) giveUpOn(merged []Merged, maxDepth uint64) {
	r.round++
	for _, m := range merged {
		id := simID(m.Block)
		n := &r.nodes[id]
		n.covered, n.tooDeep = r.round, m.Depth-uint64(len(merged)) >= maxDepth
		for _, p := range r.parents.At(id) {
			n.tooDeep = n.tooDeep || r.nodes[p].covered == r.round && r.nodes[p].tooDeep
		}
	}
}

// trim returns the parents that merge the first part of a merge set which is too
// large or too deep.
func (r *simRun) trim(head graph.ID, merged []Merged, maxDepth uint64) []graph.ID {
	r.round++
	var taken []graph.ID
	var deepest uint64
	for _, m := range merged {
		id := simID(m.Block)
		n := &r.nodes[id]
		// Each block that is merged adds 1 to every depth.
		depth, count := m.Depth-uint64(len(merged)), uint64(len(taken))+1
		fits := count <= r.Params.MaxMergeSet && max(deepest, depth)+count <= maxDepth
		n.covered = r.round
		for _, p := range r.parents.At(id) {
			if parent := &r.nodes[p]; parent.covered == r.round {
				fits = fits && parent.taken == r.round
			}
		}
		if fits {
			n.taken, deepest, taken = r.round, max(deepest, depth), append(taken, id)
			for _, p := range r.parents.At(id) {
				r.nodes[p].retired = r.round
			}
		}
	}
	ends := slices.DeleteFunc(taken, func(id graph.ID) bool { return r.nodes[id].retired == r.round })
	slices.SortStableFunc(ends, func(a, b graph.ID) int { return cmp.Compare(r.blocks[b].Size, r.blocks[a].Size) })
	return slices.Insert(ends[:min(len(ends), int(r.Params.MaxParents)-1)], 0, head)
}

// difficulty asks the controller, with the input that an [Engine] would give it.
func (r *simRun) difficulty(parents []graph.ID, at *Placement, merged []Merged) (Difficulty, error) {
	sample := func(id graph.ID) DifficultySample {
		return DifficultySample{Target: r.blocks[id].Target, Distance: r.blocks[id].Distance}
	}
	samples := r.samples[:0]
	for _, id := range parents {
		samples = append(samples, sample(id))
	}
	samples = append(samples, samples[0])
	for _, m := range merged {
		samples = append(samples, sample(simID(m.Block)))
		samples[len(samples)-1].Depth = m.Depth
	}
	r.samples = samples
	difficulty, err := r.Difficulty.Next(DifficultyInput{
		Size: at.Size, Distance: at.Distance, State: r.nodes[parents[0]].state,
		Parents: slices.Clip(samples[:len(parents)]), Added: samples[len(parents):],
	})
	if err == nil && !r.Params.allows(difficulty.Target) {
		err = fmt.Errorf("%w: the DifficultyController's target %v is out of range", ErrFault, difficulty.Target)
	}
	return difficulty, err
}
