package conform

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A DAG mirrors the public interface of that name.
type DAG[H Hash] interface {
	Add(block H, parents []H) error
	Restore(block H, parents []H, size uint64) error
	Parents(block H) ([]H, error)
	Tips() []H
	Size(block H) (uint64, error)
	InPast(a, b H) (bool, error)
}

// CheckDAG tries the DAGs from newDAG.
func CheckDAG[H Hash](newDAG func() DAG[H], orphan Orphan[H]) error {
	dags, d := trialDAGs[H](), newDice(1)
	with := func(try func(*dagRun[H]) error) func() error {
		return onEach(dags, func(g *trialDAG[H]) error { return try(&dagRun[H]{trialDAG: g, dag: newDAG()}) })
	}
	return holdTo("DAG", []promise{
		{"Parents, Tips, Size and InPast follow from what was added", with(func(r *dagRun[H]) error { return r.grow(r.blocks) })},
		{"the order of arrival does not matter", with(func(r *dagRun[H]) error { return r.grow(r.rearranged(d)) })},
		{"a call that fails says why, and changes nothing", with(func(r *dagRun[H]) error { return r.mistakes(orphan) })},
		{"a restored DAG goes on as the first one would", with(func(r *dagRun[H]) error { return r.resume(0, len(r.blocks)/2) })},
		{"Restore can start in mid-history", with(func(r *dagRun[H]) error { return r.resume(uint64(len(r.blocks)/4+1), len(r.blocks)*3/4) })},
		{"no method keeps a slice that it is given or hands out", with((*dagRun[H]).ownership)},
		{"questions may be asked at the same time", with((*dagRun[H]).readers)},
	})
}

// A dagRun feeds a trialDAG to a DAG.
type dagRun[H Hash] struct {
	*trialDAG[H]
	dag     DAG[H]
	held    []*trialBlock[H]
	floor   uint64 // smaller blocks were left out
	hostile bool
}

func (r *dagRun[H]) grow(blocks []*trialBlock[H]) error {
	for _, b := range blocks {
		err := lendHashes(hashesOfTrial(b.parents), r.hostile, func(parents []H) error { return r.dag.Add(b.hash, parents) })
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

func (r *dagRun[H]) verify() error {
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

func (r *dagRun[H]) verifyBlock(b *trialBlock[H]) error {
	if got, err := r.dag.Size(b.hash); err != nil || got != b.size {
		return during(cmp.Or(err, fmt.Errorf("got %d, want %d", got, b.size)), "Size of "+b.String())
	}
	want := slices.DeleteFunc(slices.Clone(b.parents), func(p *trialBlock[H]) bool { return p.size < r.floor })
	got, err := r.dag.Parents(b.hash)
	defer wipeIf(r.hostile, got)
	return during(cmp.Or(err, r.sameBlocks(got, hashesOfTrial(want))), "Parents of "+b.String())
}

func (r *dagRun[H]) verifyTips() error {
	got, want := r.dag.Tips(), hashesOfTrial(tipsOf(r.held))
	defer wipeIf(r.hostile, got)
	slices.SortFunc(want, compare[H])
	return during(r.sameBlocks(got, want), "Tips")
}

func (r *dagRun[H]) unknown(block H, which string) error {
	known := r.held[len(r.held)-1].hash
	return cmp.Or(
		failsWith(errOf(r.dag.Size(block)), errs.UnknownBlock, "Size of "+which),
		failsWith(errOf(r.dag.Parents(block)), errs.UnknownBlock, "Parents of "+which),
		failsWith(errOf(r.dag.InPast(block, known)), errs.UnknownBlock, "InPast with, first, "+which),
		failsWith(errOf(r.dag.InPast(known, block)), errs.UnknownBlock, "InPast with, second, "+which),
		failsWith(errOf(r.dag.InPast(block, block)), errs.UnknownBlock, "InPast with, twice, "+which),
	)
}

func (r *dagRun[H]) mistakes(orphan Orphan[H]) error {
	if err := r.grow(r.blocks); err != nil {
		return err
	}
	last := r.blocks[len(r.blocks)-1]
	return cmp.Or(
		r.unknown(stranger[H](0), "an unknown block"),
		refusesBadBlocks(r.trialDAG, orphan, r.dag.Add),
		failsWith(r.dag.Restore(last.hash, hashesOfTrial(last.parents), last.size), errs.Duplicate, "Restore of a known block"),
		failsWith(r.dag.Restore(stranger[H](0), []H{r.blocks[0].hash, last.hash}, last.size), errs.Placement, "Restore with a parent's size"),
		r.unknown(stranger[H](0), "a refused block"),
		during(r.verify(), "after some calls that failed"),
	)
}

// resume restores the first n blocks from the floor up, and adds those of the rest
// whose size can then be known.
func (r *dagRun[H]) resume(floor uint64, n int) error {
	r.floor, r.held = floor, r.from(floor, n)
	for _, b := range r.held {
		err := lendHashes(hashesOfTrial(b.parents), r.hostile, func(parents []H) error { return r.dag.Restore(b.hash, parents, b.size) })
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
func (r *dagRun[H]) addable(n int) (blocks []*trialBlock[H]) {
	for _, b := range r.blocks[n:] {
		unfit := func(p *trialBlock[H]) bool {
			return p.size < r.floor || p.number >= n && !slices.Contains(blocks, p) ||
				slices.ContainsFunc(r.blocks[:n], func(a *trialBlock[H]) bool { return a.size < r.floor && !p.hasInPast(a) })
		}
		if !slices.ContainsFunc(b.parents, unfit) {
			blocks = append(blocks, b)
		}
	}
	return blocks
}

func (r *dagRun[H]) ownership() error {
	r.hostile = true
	return during(r.resume(0, len(r.blocks)/2), "with each slice wiped after the call")
}

func (r *dagRun[H]) readers() error {
	if err := r.grow(r.blocks); err != nil {
		return err
	}
	return together(r.verify, r.verify, r.verify)
}
