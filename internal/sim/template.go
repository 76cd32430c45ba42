package sim

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// template returns the parents and the ease of the block that a miner works on.
func (r *Run) template(miner int, strategy Strategy) (parents []ID, ease float64, err error) {
	var tips []ID
	honest := strategy == nil
	if honest {
		tips = r.receivedTips(miner)
	} else if tips, err = r.wishedTips(strategy); err != nil {
		return nil, 0, err
	}
	head := slices.MaxFunc(tips, r.compare)
	parents, limits := tips, r.chain.Limits(r.blocks[head].Size+1)
	for {
		if parents, err = r.fit(head, parents, limits, honest); err != nil {
			return nil, 0, err
		}
		// What it merges may carry the block past an upgrade that allows less.
		there := r.chain.Limits(r.blocks[head].Size + uint64(len(r.merged)) + 1)
		if uint64(len(parents)) <= there.MaxParents && uint64(len(r.merged)) <= there.MaxMergeSet {
			break
		}
		limits.MaxParents, limits.MaxMergeSet = min(limits.MaxParents, there.MaxParents), min(limits.MaxMergeSet, there.MaxMergeSet)
	}
	slices.SortFunc(parents[1:], r.compareHashes)
	ease, err = r.chain.Ease(parents)
	return parents, ease, err
}

// fit previews a block that merges as much of tips as the limits allow, and returns
// its parents.
func (r *Run) fit(head ID, tips []ID, limits Limits, honest bool) (parents []ID, err error) {
	if honest {
		limits.MergeDepth /= 2
	}
	parents = r.pick(head, tips, limits, honest)
	if r.merged, err = r.chain.Preview(parents); err != nil {
		return nil, err
	}
	tooDeep := func(m Merged) bool { return m.Depth > limits.MergeDepth }
	if uint64(len(r.merged)) > limits.MaxMergeSet || slices.ContainsFunc(r.merged, tooDeep) {
		if honest {
			r.giveUpOn(r.merged, limits.MergeDepth)
		}
		parents = r.trim(head, r.merged, limits)
		r.merged, err = r.chain.Preview(parents)
	}
	return parents, err
}

// wishedTips returns the tips of the blocks that a strategy wants to build on,
// oldest first.
func (r *Run) wishedTips(strategy Strategy) ([]ID, error) {
	wishes := strategy.Parents()
	if len(wishes) == 0 {
		r.Fail(fmt.Errorf("%w: a Strategy gave none", errs.Parents))
	}
	if r.err != nil {
		return nil, r.err
	}
	slices.Sort(wishes)
	wishes = slices.Compact(wishes)
	var ends []ID
next:
	for _, id := range slices.Backward(wishes) {
		for _, later := range ends {
			if inPast, err := r.chain.InPast(id, later); err != nil {
				return nil, err
			} else if inPast {
				continue next
			}
		}
		ends = append(ends, id)
	}
	slices.Reverse(ends)
	return ends, nil
}

// pick rearranges tips, which come oldest first, into the head and as many others
// as a block may have. Of too many it takes the oldest, so that none starves, and
// the newest, so that the block is up to date.
func (r *Run) pick(head ID, tips []ID, limits Limits, honest bool) []ID {
	others := slices.DeleteFunc(tips, func(id ID) bool { return id == head || honest && r.nodes[id].tooDeep })
	if room := int(limits.MaxParents) - 1; len(others) > room {
		others = slices.Delete(others, (room+1)/2, len(others)-room/2)
	}
	return slices.Insert(others, 0, head)
}

// giveUpOn notes the blocks that are too deep even to merge alone, and those built
// on them, so that no honest miner tries again.
func (r *Run) giveUpOn(merged []Merged, maxDepth uint64) {
	r.round++
	for _, m := range merged {
		id := m.ID
		n := &r.nodes[id]
		n.covered, n.tooDeep = r.round, m.Depth-uint64(len(merged)) >= maxDepth
		for _, p := range r.parents.At(id) {
			n.tooDeep = n.tooDeep || r.nodes[p].covered == r.round && r.nodes[p].tooDeep
		}
	}
}

// trim returns the parents that merge the first part of a merge set which is too
// large or too deep.
func (r *Run) trim(head ID, merged []Merged, limits Limits) []ID {
	r.round++
	var taken []ID
	var deepest uint64
	for _, m := range merged {
		id := m.ID
		n := &r.nodes[id]
		// Each block that is merged adds 1 to every depth.
		depth, count := m.Depth-uint64(len(merged)), uint64(len(taken))+1
		fits := count <= limits.MaxMergeSet && max(deepest, depth)+count <= limits.MergeDepth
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
	ends := slices.DeleteFunc(taken, func(id ID) bool { return r.nodes[id].retired == r.round })
	slices.SortStableFunc(ends, func(a, b ID) int { return cmp.Compare(r.blocks[b].Size, r.blocks[a].Size) })
	return slices.Insert(ends[:min(len(ends), int(limits.MaxParents)-1)], 0, head)
}
