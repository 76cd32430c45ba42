package mazzaroth

import (
	"cmp"
	"fmt"
	"slices"
)

// TestDAG checks that the DAGs from newDAG keep the promises of [DAG], and returns
// an error that names the first one broken. A panic counts as that. It makes about
// a hundred, of up to 200 blocks. Run it under the race detector too.
func TestDAG(newDAG func() DAG) error {
	if newDAG == nil {
		return fmt.Errorf("%w: newDAG is nil", ErrConfig)
	}
	dags, d := trialDAGs(), newDice(1)
	with := func(try func(*dagRun) error) func() error {
		return onEach(dags, func(g *trialDAG) error { return try(&dagRun{trialDAG: g, dag: newDAG()}) })
	}
	return holdTo("DAG", []promise{
		{"Parents, Tips, Size and InPast follow from what was added", with(func(r *dagRun) error { return r.grow(r.blocks) })},
		{"the order of arrival does not matter", with(func(r *dagRun) error { return r.grow(r.rearranged(d)) })},
		{"a call that fails says why, and changes nothing", with((*dagRun).mistakes)},
		{"a restored DAG goes on as the first one would", with(func(r *dagRun) error { return r.resume(0, len(r.blocks)/2) })},
		{"Restore can start in mid-history", with(func(r *dagRun) error { return r.resume(uint64(len(r.blocks)/4+1), len(r.blocks)*3/4) })},
		{"no method keeps a slice that it is given or hands out", with((*dagRun).ownership)},
		{"questions may be asked at the same time", with((*dagRun).readers)},
	})
}

// A dagRun feeds a trialDAG to a DAG.
type dagRun struct {
	*trialDAG
	dag     DAG
	held    []*trialBlock
	floor   uint64 // smaller blocks were left out
	hostile bool
}

func (r *dagRun) grow(blocks []*trialBlock) error {
	for _, b := range blocks {
		err := lendHashes(hashesOfTrial(b.parents), r.hostile, func(parents []Hash) error { return r.dag.Add(b.hash, parents) })
		if err != nil {
			return during(err, "Add of "+b.String())
		}
		r.held = append(r.held, b)
		if err := cmp.Or(r.verifyBlock(b), r.verifyTips()); err != nil {
			return during(err, "right after Add of "+b.String())
		}
	}
	return r.verify()
}

func (r *dagRun) verify() error {
	for _, b := range r.held {
		if err := r.verifyBlock(b); err != nil {
			return err
		}
		for _, a := range r.held {
			if got, err := r.dag.InPast(a.hash, b.hash); err != nil || got != b.hasInPast(a) {
				return during(cmp.Or(err, fmt.Errorf("got %t", got)), fmt.Sprintf("InPast(%v, %v)", a, b))
			}
		}
	}
	return r.verifyTips()
}

func (r *dagRun) verifyBlock(b *trialBlock) error {
	if got, err := r.dag.Size(b.hash); err != nil || got != b.size {
		return during(cmp.Or(err, fmt.Errorf("got %d, want %d", got, b.size)), "Size of "+b.String())
	}
	want := slices.DeleteFunc(slices.Clone(b.parents), func(p *trialBlock) bool { return p.size < r.floor })
	got, err := r.dag.Parents(b.hash)
	defer wipeIf(r.hostile, got)
	return during(cmp.Or(err, r.sameBlocks(got, hashesOfTrial(want))), "Parents of "+b.String())
}

func (r *dagRun) verifyTips() error {
	got, want := r.dag.Tips(), hashesOfTrial(tipsOf(r.held))
	defer wipeIf(r.hostile, got)
	slices.SortFunc(want, Hash.Compare)
	return during(r.sameBlocks(got, want), "Tips")
}

func (r *dagRun) unknown(block Hash, which string) error {
	known := r.held[len(r.held)-1].hash
	return cmp.Or(
		failsWith(errOf(r.dag.Size(block)), ErrUnknownBlock, "Size of "+which),
		failsWith(errOf(r.dag.Parents(block)), ErrUnknownBlock, "Parents of "+which),
		failsWith(errOf(r.dag.InPast(block, known)), ErrUnknownBlock, "InPast with, first, "+which),
		failsWith(errOf(r.dag.InPast(known, block)), ErrUnknownBlock, "InPast with, second, "+which),
		failsWith(errOf(r.dag.InPast(block, block)), ErrUnknownBlock, "InPast with, twice, "+which),
	)
}

func (r *dagRun) mistakes() error {
	if err := r.grow(r.blocks); err != nil {
		return err
	}
	last := r.blocks[len(r.blocks)-1]
	return cmp.Or(
		r.unknown(strangers[0], "an unknown block"),
		refusesBadBlocks(r.trialDAG, r.dag.Add),
		failsWith(r.dag.Restore(last.hash, hashesOfTrial(last.parents), last.size), ErrDuplicate, "Restore of a known block"),
		failsWith(r.dag.Restore(strangers[0], []Hash{r.blocks[0].hash, last.hash}, last.size), ErrPlacement, "Restore with a parent's size"),
		r.unknown(strangers[0], "a refused block"),
		during(r.verify(), "after some calls that failed"),
	)
}

// resume restores the first n blocks from the floor up, and adds those of the rest
// whose size can then be known.
func (r *dagRun) resume(floor uint64, n int) error {
	r.floor, r.held = floor, r.from(floor, n)
	for _, b := range r.held {
		err := lendHashes(hashesOfTrial(b.parents), r.hostile, func(parents []Hash) error { return r.dag.Restore(b.hash, parents, b.size) })
		if err != nil {
			return during(err, "Restore of "+b.String())
		}
	}
	var err error
	if floor > 1 && len(r.held) > 0 {
		err = r.unknown(r.blocks[0].hash, "a block that was left out")
	}
	return during(cmp.Or(err, r.verify(), r.grow(r.addable(n))), fmt.Sprintf("restored from size %d up", floor))
}

// addable returns the blocks from number n on for which what was left out really
// is in the past of every parent.
func (r *dagRun) addable(n int) (blocks []*trialBlock) {
	for _, b := range r.blocks[n:] {
		unfit := func(p *trialBlock) bool {
			return p.size < r.floor || p.number >= n && !slices.Contains(blocks, p) ||
				slices.ContainsFunc(r.blocks[:n], func(a *trialBlock) bool { return a.size < r.floor && !p.hasInPast(a) })
		}
		if !slices.ContainsFunc(b.parents, unfit) {
			blocks = append(blocks, b)
		}
	}
	return blocks
}

func (r *dagRun) ownership() error {
	r.hostile = true
	return during(r.resume(0, len(r.blocks)/2), "with each slice wiped after the call")
}

func (r *dagRun) readers() error {
	if err := r.grow(r.blocks); err != nil {
		return err
	}
	return together(r.verify, r.verify, r.verify)
}
