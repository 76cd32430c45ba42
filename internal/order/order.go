// Package order weighs blocks and puts them in one line, under the default rule or the
// paper's. The public Orderer has the contract, and docs/protocol.md the rules.
package order

import (
	"fmt"
	"iter"
	"math/bits"
	"slices"
	"sync"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// A DAG is the part of the public DAG that an Orderer uses.
type DAG[H any] interface {
	Add(block H, parents []H) error
	Restore(block H, parents []H, size uint64) error
	Tips() []H
	InPast(a, b H) (bool, error)
}

// Placement has the fields of the public type of that name.
type Placement[H any] = struct {
	Head           H
	Size, Distance uint64
	Weight, Work   uint256.Int
}

// Merged has the fields of the public type of that name.
type Merged[H any] = struct {
	Block  H
	Depth  uint64
	Unpaid bool
}

// A Rule says how blocks are weighed.
type Rule struct {
	// Window is the greatest depth at which a merged block adds its work.
	Window uint64
	// Uniform counts every block's work as 1.
	Uniform bool
}

// An Orderer keeps each block's head and merge set, and no single order, so a reorg
// costs nothing. H, P and M are the caller's own types, so that it implements the
// public interface with no adapter and no copying.
type Orderer[H ~[32]byte, P ~Placement[H], M ~Merged[H]] struct {
	dag  DAG[H]
	rule Rule

	blocks graph.Table[H]
	nodes  graph.Paged[node]
	links  graph.Forest // each block's head
	merges graph.Lists

	lostHeads map[graph.ID]H // the heads that were not restored
	firstKept uint64         // the order is whole from this position on

	layoutMu sync.Mutex // readers share layout; Add and Restore are alone anyway
	layout   layout
}

type node struct {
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

func (w *weight) wide() *uint256.Int { return &uint256.Int{w[0], w[1], w[2]} }

// New returns an orderer over an empty DAG. Orphan makes the error for a block that
// lacks parents.
func New[H ~[32]byte, P ~Placement[H], M ~Merged[H]](dag DAG[H], rule Rule, orphan func(block H, missing []H) error) *Orderer[H, P, M] {
	return &Orderer[H, P, M]{dag: dag, rule: rule, blocks: graph.Table[H]{Orphan: orphan}}
}

func (o *Orderer[H, P, M]) countedWork(work *uint256.Int) ([2]uint64, error) {
	if work != nil && (work[2]|work[3] != 0 || work.IsZero()) {
		return [2]uint64{}, fmt.Errorf("%w: work is %s, and must be 1 to 2^128 - 1", errs.Config, work.Dec())
	}
	if work == nil || o.rule.Uniform {
		return [2]uint64{1}, nil
	}
	return [2]uint64(work[:2]), nil
}

// Add inserts a block into the DAG and places it.
func (o *Orderer[H, P, M]) Add(block H, parents []H, work *uint256.Int) error {
	counted, err := o.countedWork(work)
	if err != nil {
		return err
	}
	l := &o.layout
	if l.parents, err = o.blocks.Admit(l.parents[:0], &block, parents, false); err != nil {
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

// Restore inserts a block at a trusted placement, without the parents that are not here.
func (o *Orderer[H, P, M]) Restore(block H, parents []H, placement P) error {
	at := Placement[H](placement)
	counted, err := o.countedWork(&at.Work)
	if err != nil {
		return err
	}
	l := &o.layout
	if l.parents, err = o.blocks.Admit(l.parents[:0], &block, parents, true); err != nil {
		return err
	}
	top := o.highest(l.parents)
	if at.Weight.BitLen() > 190 || top != graph.None && !o.nodes.At(top).weight.wide().Lt(&at.Weight) {
		return fmt.Errorf("%w: block %v has weight %s", errs.Placement, block, at.Weight.Dec())
	}
	head := graph.None
	if len(parents) > 0 {
		if head = o.blocks.Find(&at.Head); !slices.Contains(parents, at.Head) || head != graph.None && head != top {
			return fmt.Errorf("%w: %v is not the head of block %v", errs.Placement, at.Head, block)
		}
	}
	if err := o.layOut(head); err != nil {
		return err
	}
	if err := o.dag.Restore(block, parents, at.Size); err != nil {
		return err
	}
	id := o.nodes.Len()
	*o.commit(&block) = node{weight: weight(at.Weight[:3]), work: counted, size: at.Size, distance: at.Distance}
	if head == graph.None && len(parents) > 0 {
		if o.lostHeads == nil {
			o.lostHeads = make(map[graph.ID]H)
		}
		o.lostHeads[id] = at.Head
	}
	if !o.whole(id) {
		o.firstKept = max(o.firstKept, at.Size)
	}
	return nil
}

// commit stores the block that was just laid out, and returns its empty node.
func (o *Orderer[H, P, M]) commit(block *H) *node {
	o.blocks.Add(block, o.layout.parents)
	o.links.Add(o.layout.head)
	o.merges.Add(o.layout.order)
	return o.nodes.Grow()
}

// sizeOf returns a block's size, and 0 for none.
func (o *Orderer[H, P, M]) sizeOf(id graph.ID) uint64 {
	if id == graph.None {
		return 0
	}
	return o.nodes.At(id).size
}

// whole reports whether a block's head and merge set are all here.
func (o *Orderer[H, P, M]) whole(id graph.ID) bool {
	return o.sizeOf(o.links.Parent(id))+uint64(len(o.merges.At(id)))+1 == o.sizeOf(id)
}

// layOutVirtual lays out a block that is not to be added. It needs layoutMu.
func (o *Orderer[H, P, M]) layOutVirtual(parents []H) error {
	l := &o.layout
	var missing []H
	if l.parents, missing = o.blocks.Resolve(l.parents[:0], parents); missing != nil {
		return graph.Unknown(missing[0])
	}
	if err := o.blocks.CheckDistinct(l.parents); err != nil {
		return err
	}
	return o.layOut(o.highest(l.parents))
}

// Preview tells where a new block would stand, and what it would merge.
func (o *Orderer[H, P, M]) Preview(parents []H, work *uint256.Int) (P, []M, error) {
	counted, err := o.countedWork(work)
	if err != nil {
		return P{}, nil, err
	}
	if len(parents) == 0 {
		return P{}, nil, fmt.Errorf("%w: none are given", errs.Parents)
	}
	o.layoutMu.Lock()
	defer o.layoutMu.Unlock()
	if err := o.layOutVirtual(parents); err != nil {
		return P{}, nil, err
	}
	var n node
	o.weigh(&n, counted)
	return o.placement(&n, o.blocks.Hash(o.layout.head)), o.describe(o.layout.order, o.layout.head, n.size), nil
}

// Placement tells where a block stands.
func (o *Orderer[H, P, M]) Placement(block H) (P, error) {
	id := o.blocks.Find(&block)
	if id == graph.None {
		return P{}, graph.Unknown(block)
	}
	if head := o.links.Parent(id); head != graph.None {
		return o.placement(o.nodes.At(id), o.blocks.Hash(head)), nil
	}
	return o.placement(o.nodes.At(id), o.lostHeads[id]), nil
}

func (*Orderer[H, P, M]) placement(n *node, head H) P {
	return P{Head: head, Size: n.size, Distance: n.distance, Weight: *n.weight.wide(), Work: uint256.Int{n.work[0], n.work[1]}}
}

// MergeSet returns a block's merge set in order.
func (o *Orderer[H, P, M]) MergeSet(block H) ([]M, error) {
	id := o.blocks.Find(&block)
	if id == graph.None {
		return nil, graph.Unknown(block)
	}
	if !o.whole(id) {
		return nil, fmt.Errorf("%w: the merge set of %v", errs.Pruned, block)
	}
	return o.describe(o.merges.At(id), o.links.Parent(id), o.sizeOf(id)), nil
}

func (o *Orderer[H, P, M]) describe(set []graph.ID, head graph.ID, size uint64) []M {
	if len(set) == 0 {
		return nil
	}
	merged := make([]M, len(set))
	for i, id := range set {
		merged[i] = M{Block: o.blocks.Hash(id), Depth: size - o.sizeOf(o.links.Meet(id, head))}
	}
	return merged
}

// Order yields the order of the given blocks and their pasts, or of the whole DAG, from
// a position on.
func (o *Orderer[H, P, M]) Order(from uint64, tips ...H) iter.Seq2[H, error] {
	tips = slices.Clone(tips)
	return func(yield func(H, error) bool) {
		head, tail, err := o.virtual(tips)
		if err == nil && from < o.firstKept {
			err = fmt.Errorf("%w: the order starts at position %d, not %d", errs.Pruned, o.firstKept, from)
		}
		if err != nil {
			yield(H{}, err)
			return
		}
		// emit yields the part from the wanted position on, of blocks that end at end.
		emit := func(blocks []graph.ID, end uint64) bool {
			if start := end - uint64(len(blocks)); from > start {
				blocks = blocks[min(from, end)-start:]
			}
			for _, id := range blocks {
				if !yield(o.blocks.Hash(id), nil) {
					return false
				}
			}
			return true
		}
		for id := range o.linkAbove(head, from) {
			size := o.sizeOf(id)
			if !emit(o.merges.At(id), size-1) || !yield(o.blocks.Hash(id), nil) {
				return
			}
		}
		emit(tail, o.sizeOf(head)+uint64(len(tail)))
	}
}

// virtual returns the head and merge set of a block on tips, or on the DAG's.
func (o *Orderer[H, P, M]) virtual(tips []H) (graph.ID, []graph.ID, error) {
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
func (o *Orderer[H, P, M]) linkAbove(tip graph.ID, size uint64) iter.Seq[graph.ID] {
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
