package conform

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/order"
)

// An Orderer mirrors the public interface of that name. P and M are the caller's
// Placement and Merged.
type Orderer[H Hash, P ~order.Placement[H], M ~order.Merged[H]] interface {
	Add(block H, parents []H, work *uint256.Int) error
	Restore(block H, parents []H, at P) error
	Preview(parents []H, work *uint256.Int) (P, []M, error)
	Placement(block H) (P, error)
	MergeSet(block H) ([]M, error)
	Order(from uint64, tips ...H) iter.Seq2[H, error]
}

// A NewOrderer makes an empty DAG, and an orderer over it.
type NewOrderer[H Hash, P ~order.Placement[H], M ~order.Merged[H]] func() (DAG[H], Orderer[H, P, M])

// exactFrom is how far above the floor a restored orderer must be exact, in depths of
// the deepest merge.
const exactFrom = 3

// CheckOrderer tries the orderers from newOrderer, and compares them with those from
// sameAs unless that is nil.
func CheckOrderer[H Hash, P ~order.Placement[H], M ~order.Merged[H]](newOrderer, sameAs NewOrderer[H, P, M], orphan Orphan[H]) error {
	type run = orderRun[H, P, M]
	dags, d := trialDAGs[H](), newDice(1)
	known := make(map[*trialBlock[H]]placed[H])
	start := func(g *trialDAG[H], newOrderer NewOrderer[H, P, M]) *run {
		dag, orderer := newOrderer()
		return &run{trialDAG: g, dag: dag, orderer: orderer, known: known, dice: d}
	}
	with := func(try func(*run) error) func() error {
		return onEach(dags, func(g *trialDAG[H]) error { return try(start(g, newOrderer)) })
	}
	filled := func(try func(*run) error) func() error {
		return with(func(r *run) error {
			if err := r.grow(r.blocks); err != nil {
				return err
			}
			return try(r)
		})
	}
	resumed := func(floor uint64) func() error {
		return onEach(dags[len(dags)-1:], func(g *trialDAG[H]) error { return start(g, newOrderer).resume(floor, len(g.blocks)-30) })
	}
	return holdTo("Orderer", []promise{
		{"a block's placement and merge set follow the definitions", with((*run).learn)},
		{"the same blocks get the same places, for good", filled((*run).verify)},
		{"it fills its DAG", filled((*run).filledDAG)},
		{"an order is that of the head, then the merge set, then the block", filled((*run).orders)},
		{"Preview tells what Add will do, and changes nothing", with((*run).previews)},
		{"another order of arrival, or of parents, changes no answer", with((*run).rearrival)},
		{"a call that fails says why, and changes nothing", filled(func(r *run) error { return r.mistakes(orphan) })},
		{"a restored orderer goes on as the first one would", with(func(r *run) error { return r.resume(0, len(r.blocks)/2) })},
		{"Restore can start in mid-history", func() error { return cmp.Or(resumed(9)(), resumed(22)(), resumed(43)(), resumed(60)()) }},
		{"no method keeps a slice that it is given or hands out", with((*run).ownership)},
		{"questions may be asked at the same time", filled((*run).readers)},
		{"it answers as sameAs does", onEach(dags, func(g *trialDAG[H]) error {
			if sameAs == nil {
				return nil
			}
			return during(start(g, sameAs).grow(g.blocks), "sameAs is asked, and the orderer's own answer is the one wanted")
		})},
	})
}

type placement[H Hash] order.Placement[H]

// placed is what an orderer said of a block.
type placed[H Hash] struct {
	placement[H]
	merged []order.Merged[H]
}

// An orderRun feeds a trialDAG to an Orderer. The first runs find out how it
// weighs and lays out blocks; from those, all else follows.
type orderRun[H Hash, P ~order.Placement[H], M ~order.Merged[H]] struct {
	*trialDAG[H]
	dag     DAG[H]
	orderer Orderer[H, P, M]
	known   map[*trialBlock[H]]placed[H]
	dice    dice

	held []*trialBlock[H]
	// Blocks below floor were left out. From edge up, that must not show.
	floor, edge uint64
	hostile     bool
}

func (r *orderRun[H, P, M]) add(b *trialBlock[H], parents []H) error {
	r.held = append(r.held, b)
	return during(lendHashes(parents, r.hostile, func(parents []H) error {
		work := b.work.Clone()
		defer wipeIf(r.hostile, work[:])
		return r.orderer.Add(b.hash, parents, work)
	}), "Add of "+b.String())
}

// take copies an orderer's answer, which a hostile caller then overwrites.
func (r *orderRun[H, P, M]) take(at P, merged []M) placed[H] {
	p := placed[H]{placement: placement[H](at)}
	for _, m := range merged {
		p.merged = append(p.merged, order.Merged[H](m))
	}
	wipeIf(r.hostile, merged)
	return p
}

func (r *orderRun[H, P, M]) ask(b *trialBlock[H]) (placed[H], error) {
	at, err := r.orderer.Placement(b.hash)
	if err != nil {
		return placed[H]{}, during(err, "Placement")
	}
	merged, err := r.orderer.MergeSet(b.hash)
	return r.take(at, merged), during(err, "MergeSet")
}

func (r *orderRun[H, P, M]) learn() error {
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

func (r *orderRun[H, P, M]) head(parents []*trialBlock[H]) *trialBlock[H] {
	return slices.MaxFunc(parents, func(a, b *trialBlock[H]) int {
		pa, pb := r.known[a], r.known[b]
		return cmp.Or(pa.Weight.Cmp(&pb.Weight), compare(a.hash, b.hash))
	})
}

func (r *orderRun[H, P, M]) agree(a, b *trialBlock[H]) *trialBlock[H] {
	for a != b {
		if a.size < b.size {
			a, b = b, a
		}
		a = r.byHash[r.known[a].Head]
	}
	return a
}

// judge holds what was said of a block to the definitions.
func (r *orderRun[H, P, M]) judge(b *trialBlock[H], got placed[H]) error {
	want := placement[H]{Size: b.size, Weight: got.Work, Work: got.Work}
	if got.Work.IsZero() {
		return errors.New("its Work is 0")
	}
	if len(b.parents) == 0 {
		return r.samePlace(got, placed[H]{placement: want})
	}
	head := r.head(b.parents)
	if below := r.known[head].Weight; !below.Lt(&got.Weight) {
		return fmt.Errorf("its weight is %s, and that of its parent, %v, is %s", got.Weight.Dec(), head, below.Dec())
	}
	agreed := head
	for _, p := range b.parents {
		if !slices.ContainsFunc(b.parents, func(q *trialBlock[H]) bool { return q.hasInPast(p) }) {
			agreed = r.agree(agreed, p)
		}
	}
	want.Head, want.Weight, want.Distance = head.hash, got.Weight, b.size-agreed.size
	return cmp.Or(r.samePlace(placed[H]{placement: got.placement}, placed[H]{placement: want}), r.judgeMerged(b, head, got.merged))
}

func (r *orderRun[H, P, M]) judgeMerged(b, head *trialBlock[H], merged []order.Merged[H]) error {
	left := slices.DeleteFunc(slices.Clone(r.blocks[:b.number]), func(a *trialBlock[H]) bool {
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

func blocksOfMerged[H Hash](merged []order.Merged[H]) (blocks []H) {
	for _, m := range merged {
		blocks = append(blocks, m.Block)
	}
	return blocks
}

func (r *orderRun[H, P, M]) samePlace(got, want placed[H]) error {
	show := func(p placed[H]) string {
		return fmt.Sprintf("head %s, size %d, distance %d, weight %s and work %s", r.numbers(p.Head), p.Size, p.Distance, p.Weight.Dec(), p.Work.Dec())
	}
	if got.placement != want.placement {
		return fmt.Errorf("got %s; want %s", show(got), show(want))
	}
	if err := r.sameBlocks(blocksOfMerged(got.merged), blocksOfMerged(want.merged)); err != nil {
		return during(err, "its merge set")
	}
	for i, m := range got.merged {
		if m.Depth != want.merged[i].Depth {
			return fmt.Errorf("it merges %s at depth %d, want %d", r.numbers(m.Block), m.Depth, want.merged[i].Depth)
		}
		if m.Unpaid != want.merged[i].Unpaid {
			return fmt.Errorf("it merges %s with Unpaid %t, want %t", r.numbers(m.Block), m.Unpaid, !m.Unpaid)
		}
	}
	return nil
}

func (r *orderRun[H, P, M]) grow(blocks []*trialBlock[H]) error {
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

func (r *orderRun[H, P, M]) verify() error {
	for _, b := range r.held {
		if err := r.verifyBlock(b); err != nil {
			return err
		}
	}
	return nil
}

func (r *orderRun[H, P, M]) verifyBlock(b *trialBlock[H]) error {
	got, err := r.ask(b)
	want := r.known[b]
	if b.size < r.edge && errors.Is(err, errs.Pruned) {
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

func (r *orderRun[H, P, M]) filledDAG() error {
	for _, b := range r.held {
		if _, err := r.dag.Size(b.hash); err != nil {
			return during(err, b.String())
		}
	}
	return (&dagRun[H]{trialDAG: r.trialDAG, dag: r.dag, held: r.held}).verifyTips()
}

func (r *orderRun[H, P, M]) preview(parents []*trialBlock[H], work *uint256.Int) (p placed[H], err error) {
	hashes := hashesOfTrial(parents)
	err = lendHashes(hashes, r.hostile, func(lent []H) error {
		at, merged, err := r.orderer.Preview(lent, work)
		p = r.take(at, merged)
		return err
	})
	if err != nil {
		err = during(err, "Preview on "+r.numbers(hashes...))
	}
	return p, err
}

// orderOf returns the order of a known block.
func (r *orderRun[H, P, M]) orderOf(b *trialBlock[H]) []H {
	blocks := make([]H, b.size)
	for ; b.size > 1; b = r.byHash[r.known[b].Head] {
		blocks[b.size-1] = b.hash
		copy(blocks[b.size-1-uint64(len(r.known[b].merged)):], blocksOfMerged(r.known[b].merged))
	}
	blocks[0] = b.hash
	return blocks
}

// orders checks that of the whole DAG, and of some blocks alone and in pairs.
func (r *orderRun[H, P, M]) orders() error {
	err := r.orderOn(tipsOf(r.held), nil)
	high := slices.DeleteFunc(slices.Clone(r.held), func(b *trialBlock[H]) bool { return b.size < r.edge })
	for i := 0; i < 6 && err == nil; i++ {
		tips := r.on(pick(r.dice, high), pick(r.dice, high)).parents
		tips = tips[:min(len(tips), 1+i%2)]
		err = r.orderOn(tips, hashesOfTrial(tips))
	}
	return err
}

func (r *orderRun[H, P, M]) orderOn(tips []*trialBlock[H], given []H) error {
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

func (r *orderRun[H, P, M]) orderFrom(from uint64, tips, want []H) (err error) {
	var got []H
	for block, failure := range r.orderer.Order(from, slices.Clone(tips)...) {
		if err != nil {
			return errors.New("it goes on after an error")
		}
		if got, err = append(got, block), failure; len(got) > len(want)+1 {
			break
		}
	}
	if from < r.edge && errors.Is(err, errs.Pruned) {
		return nil
	}
	return cmp.Or(err, r.sameBlocks(got, want))
}

func (r *orderRun[H, P, M]) previews() error {
	err := r.grow(r.blocks[:1])
	for i := 1; i < len(r.blocks) && err == nil; i++ {
		err = cmp.Or(during(r.previewOf(r.blocks[i]), "Preview of "+r.blocks[i].String()), r.grow(r.blocks[i:i+1]))
	}
	return cmp.Or(err, r.verify(), r.filledDAG())
}

func (r *orderRun[H, P, M]) previewOf(b *trialBlock[H]) error {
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

func (r *orderRun[H, P, M]) rearrival() error {
	for _, b := range r.rearranged(r.dice) {
		parents := hashesOfTrial(b.parents)
		slices.Reverse(parents)
		if err := r.add(b, parents); err != nil {
			return err
		}
	}
	return cmp.Or(r.verify(), r.orders())
}

func (r *orderRun[H, P, M]) mistakes(orphan Orphan[H]) error {
	o, last := r.orderer, r.blocks[len(r.blocks)-1]
	parents, tooMuch := []H{last.hash}, &uint256.Int{2: 1}
	preview := func(parents []H, work *uint256.Int) error {
		_, _, err := o.Preview(parents, work)
		return err
	}
	return cmp.Or(
		refusesBadBlocks(r.trialDAG, orphan, func(block H, parents []H) error { return o.Add(block, parents, nil) }),
		failsWith(o.Add(stranger[H](0), parents, new(uint256.Int)), errs.Config, "Add with work 0"),
		failsWith(o.Add(stranger[H](0), parents, tooMuch), errs.Config, "Add with work 2^128"),
		failsWith(o.Restore(last.hash, hashesOfTrial(last.parents), r.toRestore(last)), errs.Duplicate, "Restore of a known block"),
		failsWith(preview(nil, nil), errs.Parents, "Preview without parents"),
		failsWith(preview([]H{last.hash, stranger[H](0)}, nil), errs.UnknownBlock, "Preview on an unknown block"),
		failsWith(errOf(o.Placement(stranger[H](0))), errs.UnknownBlock, "Placement of a refused block"),
		failsWith(errOf(o.MergeSet(stranger[H](0))), errs.UnknownBlock, "MergeSet of a refused block"),
		failsWith(r.orderFrom(0, []H{stranger[H](0)}, r.orderOf(last)), errs.UnknownBlock, "Order of a refused block"),
		during(cmp.Or(r.verify(), r.filledDAG(), r.orders()), "after some calls that failed"),
	)
}

func (r *orderRun[H, P, M]) toRestore(b *trialBlock[H]) P {
	at := r.known[b].placement
	at.Work = *b.work
	return P(at)
}

// resume restores the first n blocks from the floor up, and adds the rest.
func (r *orderRun[H, P, M]) resume(floor uint64, n int) error {
	r.floor, r.held = floor, r.from(floor, n)
	for _, b := range r.blocks {
		for _, m := range r.known[b].merged {
			if floor > 0 {
				r.edge = max(r.edge, floor+exactFrom*m.Depth)
			}
		}
	}
	for _, b := range r.held {
		err := lendHashes(hashesOfTrial(b.parents), r.hostile, func(parents []H) error { return r.orderer.Restore(b.hash, parents, r.toRestore(b)) })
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
func (r *orderRun[H, P, M]) mergesAtTheFloor() error {
	top := r.head(r.held)
	i := slices.IndexFunc(r.held, func(b *trialBlock[H]) bool { return r.agree(b, top).size < r.floor })
	if i < 0 {
		return nil
	}
	if err := r.orderer.Add(stranger[H](0), []H{r.held[i].hash}, nil); err != nil {
		return during(err, "Add on "+r.held[i].String())
	}
	at, merged, err := r.orderer.Preview([]H{top.hash, stranger[H](0)}, nil)
	if got := r.take(at, merged); err == nil && got.Head == top.hash {
		if len(got.merged) != 1 || got.merged[0].Block != stranger[H](0) || got.merged[0].Depth != top.size+2 {
			err = fmt.Errorf("got the merge set %v, want the child alone at depth %d", merged, top.size+2)
		}
	}
	return during(err, fmt.Sprintf("Preview on %v and a new child of %v", top, r.held[i]))
}

func (r *orderRun[H, P, M]) ownership() error {
	r.hostile = true
	return during(r.resume(0, len(r.blocks)/2), "with each slice wiped after the call")
}

func (r *orderRun[H, P, M]) readers() error {
	reader := func(seed uint64) func() error {
		own := *r
		own.dice = newDice(seed)
		return func() error { return cmp.Or(own.orders(), own.verify(), own.orders()) }
	}
	return together(reader(1), reader(2), reader(3))
}
