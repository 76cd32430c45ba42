package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/holiman/uint256"
)

// TestOrderer checks that the orderers from newOrderer keep the promises of
// [Orderer], and returns an error that names the first one broken. A panic counts
// as that. It makes about a hundred, each over a DAG of up to 200 blocks.
// Run it under the race detector too.
//
// With a nil sameAs, any way to weigh blocks and lay out merge sets passes.
// Otherwise every answer must also be that of the orderers from sameAs:
//
//	TestOrderer(newMine, func(dag DAG) Orderer { return NewOrderer(dag, 64) })
func TestOrderer(newOrderer, sameAs func(DAG) Orderer) error {
	if newOrderer == nil {
		return fmt.Errorf("%w: newOrderer is nil", ErrConfig)
	}
	dags, d := trialDAGs(), newDice(1)
	known := make(map[*trialBlock]placed)
	start := func(g *trialDAG, newOrderer func(DAG) Orderer) *orderRun {
		dag := NewMemDAG()
		return &orderRun{trialDAG: g, dag: dag, orderer: newOrderer(dag), known: known, dice: d}
	}
	with := func(try func(*orderRun) error) func() error {
		return onEach(dags, func(g *trialDAG) error { return try(start(g, newOrderer)) })
	}
	filled := func(try func(*orderRun) error) func() error {
		return with(func(r *orderRun) error {
			if err := r.grow(r.blocks); err != nil {
				return err
			}
			return try(r)
		})
	}
	resumed := func(floor uint64) func() error {
		return onEach(dags[len(dags)-1:], func(g *trialDAG) error { return start(g, newOrderer).resume(floor, len(g.blocks)-30) })
	}
	return holdTo("Orderer", []promise{
		{"a block's placement and merge set follow the definitions", with((*orderRun).learn)},
		{"the same blocks get the same places, for good", filled((*orderRun).verify)},
		{"it fills its DAG", filled((*orderRun).filledDAG)},
		{"an order is that of the head, then the merge set, then the block", filled((*orderRun).orders)},
		{"Preview tells what Add will do, and changes nothing", with((*orderRun).previews)},
		{"another order of arrival, or of parents, changes no answer", with((*orderRun).rearrival)},
		{"a call that fails says why, and changes nothing", filled((*orderRun).mistakes)},
		{"a restored orderer goes on as the first one would", with(func(r *orderRun) error { return r.resume(0, len(r.blocks)/2) })},
		{"Restore can start in mid-history", func() error { return cmp.Or(resumed(9)(), resumed(22)(), resumed(43)(), resumed(60)()) }},
		{"no method keeps a slice that it is given or hands out", with((*orderRun).ownership)},
		{"questions may be asked at the same time", filled((*orderRun).readers)},
		{"it answers as sameAs does", onEach(dags, func(g *trialDAG) error {
			if sameAs == nil {
				return nil
			}
			return during(start(g, sameAs).grow(g.blocks), "sameAs is asked, and the orderer's own answer is the one wanted")
		})},
	})
}

// placed is what an orderer said of a block.
type placed struct {
	Placement
	merged []Merged
}

// An orderRun feeds a trialDAG to an Orderer. The first runs find out how it
// weighs and lays out blocks; from those, all else follows.
type orderRun struct {
	*trialDAG
	dag     DAG
	orderer Orderer
	known   map[*trialBlock]placed
	dice    dice

	held []*trialBlock
	// Blocks below floor were left out. From edge up, that must not show.
	floor, edge uint64
	hostile     bool
}

func (r *orderRun) add(b *trialBlock, parents []Hash) error {
	r.held = append(r.held, b)
	return during(lendHashes(parents, r.hostile, func(parents []Hash) error {
		work := b.work.Clone()
		defer wipeIf(r.hostile, work[:])
		return r.orderer.Add(b.hash, parents, work)
	}), "Add of "+b.String())
}

func (r *orderRun) ask(b *trialBlock) (p placed, err error) {
	if p.Placement, err = r.orderer.Placement(b.hash); err != nil {
		return p, during(err, "Placement")
	}
	merged, err := r.orderer.MergeSet(b.hash)
	p.merged = slices.Clone(merged)
	wipeIf(r.hostile, merged)
	return p, during(err, "MergeSet")
}

func (r *orderRun) learn() error {
	for _, b := range r.blocks {
		if err := r.add(b, hashesOfTrial(b.parents)); err != nil {
			return err
		}
		p, err := r.ask(b)
		if err == nil {
			err = r.judge(b, p)
		}
		if err != nil {
			return during(err, b.String())
		}
		r.known[b] = p
	}
	return nil
}

func (r *orderRun) head(parents []*trialBlock) *trialBlock {
	return slices.MaxFunc(parents, func(a, b *trialBlock) int {
		pa, pb := r.known[a], r.known[b]
		return compareRank(&pa.Weight, a.hash, &pb.Weight, b.hash)
	})
}

func (r *orderRun) agree(a, b *trialBlock) *trialBlock {
	for a != b {
		if a.size < b.size {
			a, b = b, a
		}
		a = r.byHash[r.known[a].Head]
	}
	return a
}

// judge holds what was said of a block to the definitions.
func (r *orderRun) judge(b *trialBlock, got placed) error {
	want := Placement{Size: b.size, Weight: got.Work, Work: got.Work}
	if got.Work.IsZero() {
		return errors.New("its Work is 0")
	}
	if len(b.parents) == 0 {
		return r.samePlace(got, placed{Placement: want})
	}
	head := r.head(b.parents)
	if below := r.known[head].Weight; !below.Lt(&got.Weight) {
		return fmt.Errorf("its weight is %s, and that of its parent, %v, is %s", got.Weight.Dec(), head, below.Dec())
	}
	agreed := head
	for _, p := range b.parents {
		if !slices.ContainsFunc(b.parents, func(q *trialBlock) bool { return q.hasInPast(p) }) {
			agreed = r.agree(agreed, p)
		}
	}
	want.Head, want.Weight, want.Distance = head.hash, got.Weight, b.size-agreed.size
	return cmp.Or(r.samePlace(placed{Placement: got.Placement}, placed{Placement: want}), r.judgeMerged(b, head, got.merged))
}

func (r *orderRun) judgeMerged(b, head *trialBlock, merged []Merged) error {
	left := slices.DeleteFunc(slices.Clone(r.blocks[:b.number]), func(a *trialBlock) bool {
		return !b.hasInPast(a) || a == head || head.hasInPast(a)
	})
	for _, m := range merged {
		a := r.byHash[m.Block]
		i := slices.Index(left, a)
		if i < 0 {
			return fmt.Errorf("its merge set has %s twice, or should not have it", r.numbers(m.Block))
		}
		left = slices.Delete(left, i, i+1)
		if i := slices.IndexFunc(left, a.hasInPast); i >= 0 {
			return fmt.Errorf("its merge set has %v without, or ahead of, its ancestor %v", a, left[i])
		}
		if want := b.size - r.agree(a, head).size; m.Depth != want {
			return fmt.Errorf("it merges %v at depth %d, want %d", a, m.Depth, want)
		}
	}
	if len(left) > 0 {
		return fmt.Errorf("its merge set lacks %v", left[0])
	}
	return nil
}

func blocksOfMerged(merged []Merged) (blocks []Hash) {
	for _, m := range merged {
		blocks = append(blocks, m.Block)
	}
	return blocks
}

func (r *orderRun) samePlace(got, want placed) error {
	show := func(p placed) string {
		return fmt.Sprintf("head %s, size %d, distance %d, weight %s and work %s", r.numbers(p.Head), p.Size, p.Distance, p.Weight.Dec(), p.Work.Dec())
	}
	if got.Placement != want.Placement {
		return fmt.Errorf("got %s; want %s", show(got), show(want))
	}
	if err := r.sameBlocks(blocksOfMerged(got.merged), blocksOfMerged(want.merged)); err != nil {
		return during(err, "its merge set")
	}
	for i, m := range got.merged {
		if m != want.merged[i] {
			return fmt.Errorf("it merges %s at depth %d, want %d", r.numbers(m.Block), m.Depth, want.merged[i].Depth)
		}
	}
	return nil
}

func (r *orderRun) grow(blocks []*trialBlock) error {
	for _, b := range blocks {
		if err := r.add(b, hashesOfTrial(b.parents)); err != nil {
			return err
		}
		if err := r.verifyBlock(b); err != nil {
			return err
		}
	}
	return nil
}

func (r *orderRun) verify() error {
	for _, b := range r.held {
		if err := r.verifyBlock(b); err != nil {
			return err
		}
	}
	return nil
}

func (r *orderRun) verifyBlock(b *trialBlock) error {
	got, err := r.ask(b)
	want := r.known[b]
	if b.size < r.edge && errors.Is(err, ErrPruned) {
		err, got.merged, want.merged = nil, nil, nil
	}
	want.merged = slices.Clone(want.merged)
	for i, m := range want.merged {
		if b.size-m.Depth < r.floor {
			want.merged[i].Depth = b.size
		}
	}
	return during(cmp.Or(err, r.samePlace(got, want)), b.String())
}

func (r *orderRun) filledDAG() error {
	for _, b := range r.held {
		if _, err := r.dag.Size(b.hash); err != nil {
			return during(err, b.String())
		}
	}
	return (&dagRun{trialDAG: r.trialDAG, dag: r.dag, held: r.held}).verifyTips()
}

func (r *orderRun) preview(parents []*trialBlock, work *uint256.Int) (p placed, err error) {
	hashes := hashesOfTrial(parents)
	err = lendHashes(hashes, r.hostile, func(lent []Hash) error {
		at, merged, err := r.orderer.Preview(lent, work)
		p = placed{at, slices.Clone(merged)}
		wipeIf(r.hostile, merged)
		return err
	})
	if err != nil {
		err = during(err, "Preview on "+r.numbers(hashes...))
	}
	return p, err
}

// orderOf returns the order of a known block.
func (r *orderRun) orderOf(b *trialBlock) []Hash {
	order := make([]Hash, b.size)
	for ; b.size > 1; b = r.byHash[r.known[b].Head] {
		order[b.size-1] = b.hash
		copy(order[b.size-1-uint64(len(r.known[b].merged)):], blocksOfMerged(r.known[b].merged))
	}
	order[0] = b.hash
	return order
}

// orders checks that of the whole DAG, and of some blocks alone and in pairs.
func (r *orderRun) orders() error {
	err := r.order(tipsOf(r.held), nil)
	high := slices.DeleteFunc(slices.Clone(r.held), func(b *trialBlock) bool { return b.size < r.edge })
	for i := 0; i < 6 && err == nil; i++ {
		tips := r.on(pick(r.dice, high), pick(r.dice, high)).parents
		tips = tips[:min(len(tips), 1+i%2)]
		err = r.order(tips, hashesOfTrial(tips))
	}
	return err
}

func (r *orderRun) order(tips []*trialBlock, given []Hash) error {
	virtual, err := r.preview(tips, nil)
	if err == nil {
		err = during(r.judge(r.on(tips...), virtual), "Preview on "+r.numbers(hashesOfTrial(tips)...))
	}
	if err != nil {
		return err
	}
	want := append(r.orderOf(r.head(tips)), blocksOfMerged(virtual.merged)...)
	n := uint64(len(want))
	for _, from := range []uint64{0, r.floor, r.edge, r.dice.Uint64N(n), n - 1, n, n + 1, ^uint64(0)} {
		if err := r.orderFrom(from, given, want[min(from, n):]); err != nil {
			return during(err, fmt.Sprintf("Order(%d) of the tips %s", from, r.numbers(given...)))
		}
	}
	for _, err := range r.orderer.Order(r.edge, given...) {
		return err // An iterator that goes on all the same panics.
	}
	return nil
}

func (r *orderRun) orderFrom(from uint64, tips, want []Hash) (err error) {
	var got []Hash
	for block, failure := range r.orderer.Order(from, slices.Clone(tips)...) {
		if err != nil {
			return errors.New("it goes on after an error")
		}
		if got, err = append(got, block), failure; len(got) > len(want)+1 {
			break
		}
	}
	if from < r.edge && errors.Is(err, ErrPruned) {
		return nil
	}
	return cmp.Or(err, r.sameBlocks(got, want))
}

func (r *orderRun) previews() error {
	err := r.grow(r.blocks[:1])
	for i := 1; i < len(r.blocks) && err == nil; i++ {
		err = cmp.Or(during(r.previewOf(r.blocks[i]), "Preview of "+r.blocks[i].String()), r.grow(r.blocks[i:i+1]))
	}
	return cmp.Or(err, r.verify(), r.filledDAG())
}

func (r *orderRun) previewOf(b *trialBlock) error {
	got, err := r.preview(b.parents, b.work.Clone())
	if err = cmp.Or(err, r.samePlace(got, r.known[b])); err != nil {
		return err
	}
	one, errOne := r.preview(b.parents, uint256.NewInt(1))
	none, errNone := r.preview(b.parents, nil)
	got.Weight, got.Work = one.Weight, one.Work
	return cmp.Or(errOne, errNone,
		during(r.samePlace(one, got), "with other work, which may change only Weight and Work"),
		during(r.samePlace(none, one), "with nil work, which stands for 1"))
}

func (r *orderRun) rearrival() error {
	for _, b := range r.rearranged(r.dice) {
		parents := hashesOfTrial(b.parents)
		slices.Reverse(parents)
		if err := r.add(b, parents); err != nil {
			return err
		}
	}
	return cmp.Or(r.verify(), r.orders())
}

func (r *orderRun) mistakes() error {
	o, last := r.orderer, r.blocks[len(r.blocks)-1]
	parents, tooMuch := []Hash{last.hash}, &uint256.Int{2: 1}
	preview := func(parents []Hash, work *uint256.Int) error {
		_, _, err := o.Preview(parents, work)
		return err
	}
	return cmp.Or(
		refusesBadBlocks(r.trialDAG, func(block Hash, parents []Hash) error { return o.Add(block, parents, nil) }),
		failsWith(o.Add(strangers[0], parents, new(uint256.Int)), ErrConfig, "Add with work 0"),
		failsWith(o.Add(strangers[0], parents, tooMuch), ErrConfig, "Add with work 2^128"),
		failsWith(o.Restore(last.hash, hashesOfTrial(last.parents), r.toRestore(last)), ErrDuplicate, "Restore of a known block"),
		failsWith(preview(nil, nil), ErrParents, "Preview without parents"),
		failsWith(preview([]Hash{last.hash, strangers[0]}, nil), ErrUnknownBlock, "Preview on an unknown block"),
		failsWith(errOf(o.Placement(strangers[0])), ErrUnknownBlock, "Placement of a refused block"),
		failsWith(errOf(o.MergeSet(strangers[0])), ErrUnknownBlock, "MergeSet of a refused block"),
		failsWith(r.orderFrom(0, []Hash{strangers[0]}, r.orderOf(last)), ErrUnknownBlock, "Order of a refused block"),
		during(cmp.Or(r.verify(), r.filledDAG(), r.orders()), "after some calls that failed"),
	)
}

func (r *orderRun) toRestore(b *trialBlock) Placement {
	at := r.known[b].Placement
	at.Work = *b.work
	return at
}

// resume restores the first n blocks from the floor up, and adds the rest.
func (r *orderRun) resume(floor uint64, n int) error {
	r.floor, r.held = floor, r.from(floor, n)
	for _, b := range r.blocks {
		for _, m := range r.known[b].merged {
			if floor > 0 {
				r.edge = max(r.edge, floor+(reach-1)*m.Depth)
			}
		}
	}
	for _, b := range r.held {
		err := lendHashes(hashesOfTrial(b.parents), r.hostile, func(parents []Hash) error { return r.orderer.Restore(b.hash, parents, r.toRestore(b)) })
		if err != nil {
			return during(err, "Restore of "+b.String())
		}
	}
	err := r.grow(r.blocks[n:])
	if err == nil {
		err = cmp.Or(r.verify(), r.filledDAG(), r.orders(), r.mergesAtTheFloor())
	}
	return during(err, fmt.Sprintf("restored from size %d up", floor))
}

// mergesAtTheFloor previews a block that merges a fork from before the floor, which
// the engine must find to be too deep.
func (r *orderRun) mergesAtTheFloor() error {
	top := r.head(r.held)
	i := slices.IndexFunc(r.held, func(b *trialBlock) bool { return r.agree(b, top).size < r.floor })
	if i < 0 {
		return nil
	}
	if err := r.orderer.Add(strangers[0], []Hash{r.held[i].hash}, nil); err != nil {
		return during(err, "Add on "+r.held[i].String())
	}
	at, merged, err := r.orderer.Preview([]Hash{top.hash, strangers[0]}, nil)
	if want := []Merged{{strangers[0], top.size + 2}}; err == nil && at.Head == top.hash && !slices.Equal(merged, want) {
		err = fmt.Errorf("got the merge set %v, want %v", merged, want)
	}
	return during(err, fmt.Sprintf("Preview on %v and a new child of %v", top, r.held[i]))
}

func (r *orderRun) ownership() error {
	r.hostile = true
	return during(r.resume(0, len(r.blocks)/2), "with each slice wiped after the call")
}

func (r *orderRun) readers() error {
	reader := func(seed uint64) func() error {
		own := *r
		own.dice = newDice(seed)
		return func() error { return cmp.Or(own.orders(), own.verify(), own.orders()) }
	}
	return together(reader(1), reader(2), reader(3))
}
