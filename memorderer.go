package mazzaroth

import (
	"fmt"
	"iter"
	"math"
	"math/bits"
	"slices"
	"sync"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// A memOrderer keeps each block's head and merge set, and no single order, so a reorg
// costs nothing.
type memOrderer struct {
	dag     DAG
	window  uint64
	uniform bool // every block's work counts as 1

	blocks blockTable
	nodes  graph.Paged[orderNode]
	links  graph.Forest // each block's head
	merges graph.Lists

	lostHeads map[graph.ID]Hash // the heads that were not restored
	firstKept uint64            // the order is whole from this position on

	layoutMu sync.Mutex // readers share layout; Add and Restore are alone anyway
	layout   layout
}

type orderNode struct {
	weight   weight
	work     [2]uint64
	size     uint64
	distance uint64
	visit    visit
}

// A weight is a sum of at most 2^63 works of under 2^128. The low word is first.
type weight [3]uint64

func (w *weight) add(work [2]uint64) {
	var carry uint64
	w[0], carry = bits.Add64(w[0], work[0], 0)
	w[1], carry = bits.Add64(w[1], work[1], carry)
	w[2] += carry
}

// NewOrderer returns an orderer in memory with the default rule: a block's weight is
// its head's, plus its own work, plus the work that it merges from no deeper than
// window. The dag must be empty, and only the orderer may add to it.
//
// A block's cost follows its merge set, and the logarithm of the depth of its merges.
// A loop over Order sees the DAG as it was when the loop began, and may add blocks.
func NewOrderer(dag DAG, window uint64) Orderer { return &memOrderer{dag: dag, window: window} }

// NewPaperOrderer is like [NewOrderer], with the paper's rule: a block's weight is
// its size. See [OrderPaper].
func NewPaperOrderer(dag DAG) Orderer {
	return &memOrderer{dag: dag, window: math.MaxUint64, uniform: true}
}

// newOrderer returns the orderer that p calls for.
func (p *Params) newOrderer(dag DAG) Orderer {
	if p.Order == OrderPaper {
		return NewPaperOrderer(dag)
	}
	return NewOrderer(dag, p.Window)
}

func (o *memOrderer) countedWork(work *uint256.Int) ([2]uint64, error) {
	if work != nil && (work[2]|work[3] != 0 || work.IsZero()) {
		return [2]uint64{}, fmt.Errorf("%w: work is %s, and must be 1 to 2^128 - 1", ErrConfig, work.Dec())
	}
	if work == nil || o.uniform {
		return [2]uint64{1}, nil
	}
	return [2]uint64(work[:2]), nil
}

func (o *memOrderer) Add(block Hash, parents []Hash, work *uint256.Int) error {
	counted, err := o.countedWork(work)
	if err != nil {
		return err
	}
	l := &o.layout
	if l.parents, err = o.blocks.admit(l.parents[:0], &block, parents, false); err != nil {
		return err
	}
	if err := o.layOut(o.highest(l.parents)); err != nil {
		return err
	}
	if err := o.dag.Add(block, parents); err != nil {
		return err
	}
	o.weigh(o.commit(&block), counted)
	return nil
}

func (o *memOrderer) Restore(block Hash, parents []Hash, at Placement) error {
	counted, err := o.countedWork(&at.Work)
	if err != nil {
		return err
	}
	l := &o.layout
	if l.parents, err = o.blocks.admit(l.parents[:0], &block, parents, true); err != nil {
		return err
	}
	top := o.highest(l.parents)
	if at.Weight.BitLen() > 190 || top != graph.None && !o.placement(top).Weight.Lt(&at.Weight) {
		return fmt.Errorf("%w: block %v has weight %s", ErrPlacement, block, at.Weight.Dec())
	}
	head := graph.None
	if len(parents) > 0 {
		if head = o.blocks.find(&at.Head); !slices.Contains(parents, at.Head) || head != graph.None && head != top {
			return fmt.Errorf("%w: %v is not the head of block %v", ErrPlacement, at.Head, block)
		}
	}
	if err := o.layOut(head); err != nil {
		return err
	}
	if err := o.dag.Restore(block, parents, at.Size); err != nil {
		return err
	}
	id := o.nodes.Len()
	*o.commit(&block) = orderNode{weight: weight(at.Weight[:3]), work: counted, size: at.Size, distance: at.Distance}
	if head == graph.None && len(parents) > 0 {
		if o.lostHeads == nil {
			o.lostHeads = make(map[graph.ID]Hash)
		}
		o.lostHeads[id] = at.Head
	}
	if !o.whole(id) {
		o.firstKept = max(o.firstKept, at.Size)
	}
	return nil
}

// commit stores the block that was just laid out, and returns its empty node.
func (o *memOrderer) commit(block *Hash) *orderNode {
	o.blocks.add(block, o.layout.parents)
	o.links.Add(o.layout.head)
	o.merges.Add(o.layout.order)
	return o.nodes.Grow()
}

// sizeOf returns a block's size, and 0 for none.
func (o *memOrderer) sizeOf(id graph.ID) uint64 {
	if id == graph.None {
		return 0
	}
	return o.nodes.At(id).size
}

// whole reports whether a block's head and merge set are all here.
func (o *memOrderer) whole(id graph.ID) bool {
	return o.sizeOf(o.links.Parent(id))+uint64(len(o.merges.At(id)))+1 == o.sizeOf(id)
}

// layOutVirtual lays out a block that is not to be added. It needs layoutMu.
func (o *memOrderer) layOutVirtual(parents []Hash) error {
	l := &o.layout
	var missing []Hash
	if l.parents, missing = o.blocks.resolve(l.parents[:0], parents); missing != nil {
		return unknownBlock(missing[0])
	}
	if err := o.blocks.checkDistinct(l.parents); err != nil {
		return err
	}
	return o.layOut(o.highest(l.parents))
}

func (o *memOrderer) Preview(parents []Hash, work *uint256.Int) (Placement, []Merged, error) {
	counted, err := o.countedWork(work)
	if err != nil {
		return Placement{}, nil, err
	}
	if len(parents) == 0 {
		return Placement{}, nil, fmt.Errorf("%w: none are given", ErrParents)
	}
	o.layoutMu.Lock()
	defer o.layoutMu.Unlock()
	if err := o.layOutVirtual(parents); err != nil {
		return Placement{}, nil, err
	}
	var n orderNode
	o.weigh(&n, counted)
	at := n.placement()
	at.Head = *o.blocks.hash(o.layout.head)
	return *at, o.describe(o.layout.order, o.layout.head, n.size), nil
}

func (o *memOrderer) Placement(block Hash) (Placement, error) {
	id := o.blocks.find(&block)
	if id == graph.None {
		return Placement{}, unknownBlock(block)
	}
	at := o.placement(id)
	if head := o.links.Parent(id); head != graph.None {
		at.Head = *o.blocks.hash(head)
	} else {
		at.Head = o.lostHeads[id]
	}
	return *at, nil
}

// placement returns all of a block's Placement but the head.
func (o *memOrderer) placement(id graph.ID) *Placement { return o.nodes.At(id).placement() }

func (n *orderNode) placement() *Placement {
	return &Placement{
		Size:     n.size,
		Distance: n.distance,
		Weight:   uint256.Int{n.weight[0], n.weight[1], n.weight[2]},
		Work:     uint256.Int{n.work[0], n.work[1]},
	}
}

func (o *memOrderer) MergeSet(block Hash) ([]Merged, error) {
	id := o.blocks.find(&block)
	if id == graph.None {
		return nil, unknownBlock(block)
	}
	if !o.whole(id) {
		return nil, fmt.Errorf("%w: the merge set of %v", ErrPruned, block)
	}
	return o.describe(o.merges.At(id), o.links.Parent(id), o.sizeOf(id)), nil
}

func (o *memOrderer) describe(set []graph.ID, head graph.ID, size uint64) []Merged {
	if len(set) == 0 {
		return nil
	}
	merged := make([]Merged, len(set))
	for i, id := range set {
		merged[i] = Merged{Block: *o.blocks.hash(id), Depth: size - o.sizeOf(o.links.Meet(id, head))}
	}
	return merged
}

func (o *memOrderer) Order(from uint64, tips ...Hash) iter.Seq2[Hash, error] {
	tips = slices.Clone(tips)
	return func(yield func(Hash, error) bool) {
		head, tail, err := o.virtual(tips)
		if err == nil && from < o.firstKept {
			err = fmt.Errorf("%w: the order starts at position %d, not %d", ErrPruned, o.firstKept, from)
		}
		if err != nil {
			yield(Hash{}, err)
			return
		}
		// emit yields the part from the wanted position on, of blocks that end at end.
		emit := func(blocks []graph.ID, end uint64) bool {
			if start := end - uint64(len(blocks)); from > start {
				blocks = blocks[min(from, end)-start:]
			}
			for _, id := range blocks {
				if !yield(*o.blocks.hash(id), nil) {
					return false
				}
			}
			return true
		}
		for id := range o.linkAbove(head, from) {
			size := o.sizeOf(id)
			if !emit(o.merges.At(id), size-1) || !yield(*o.blocks.hash(id), nil) {
				return
			}
		}
		emit(tail, o.sizeOf(head)+uint64(len(tail)))
	}
}

// virtual returns the head and merge set of a block on tips, or on the DAG's.
func (o *memOrderer) virtual(tips []Hash) (graph.ID, []graph.ID, error) {
	if len(tips) == 0 {
		tips = o.dag.Tips()
	}
	o.layoutMu.Lock()
	defer o.layoutMu.Unlock()
	err := o.layOutVirtual(tips)
	return o.layout.head, slices.Clone(o.layout.order), err
}

// linkAbove yields the blocks of tip's link that are larger than size, oldest
// first. Links point backward, so it jumps ahead and collects a stretch at a time.
func (o *memOrderer) linkAbove(tip graph.ID, size uint64) iter.Seq[graph.ID] {
	return func(yield func(graph.ID) bool) {
		if o.sizeOf(tip) <= size {
			return
		}
		var buf [256]graph.ID
		first := o.links.Oldest(tip, func(id graph.ID) bool { return o.sizeOf(id) > size })
		for height, top := o.links.Height(first), o.links.Height(tip); height <= top; {
			stretch := buf[:min(int32(len(buf)), top-height+1)]
			height += int32(len(stretch))
			for i, id := len(stretch)-1, o.links.AtHeight(tip, height-1); i >= 0; i, id = i-1, o.links.Parent(id) {
				stretch[i] = id
			}
			for _, id := range stretch {
				if !yield(id) {
					return
				}
			}
		}
	}
}
