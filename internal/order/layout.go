package order

import (
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// layout is the working space in which an Orderer finds, orders and weighs one
// block's merge set.
type layout struct {
	parents []graph.ID
	head    graph.ID
	order   []graph.ID // the merge set
	ends    []graph.ID // the merged parents that are in no other's past
	ready   []graph.ID // a heap, lowest rank first, of blocks whose children are all placed
	round   uint32
}

// visit is what the current layout knows of a block, if the rounds match.
type visit struct {
	round uint32
	// note is inHeadPast for a block outside the merge set. For one inside, it counts
	// the children that are not yet placed, and after that holds its fork.
	note int32
}

const (
	inHeadPast = -2
	edgeLinks  = 3
)

// outranks reports whether a has a higher rank than b.
func (o *Orderer[H, P, M]) outranks(a, b graph.ID) bool {
	wa, wb := &o.nodes.At(a).weight, &o.nodes.At(b).weight
	switch {
	case wa[2] != wb[2]:
		return wa[2] > wb[2]
	case wa[1] != wb[1]:
		return wa[1] > wb[1]
	case wa[0] != wb[0]:
		return wa[0] > wb[0]
	}
	return o.blocks.Above(a, b)
}

func (o *Orderer[H, P, M]) highest(blocks []graph.ID) graph.ID {
	top := graph.None
	for _, id := range blocks {
		if top == graph.None || o.outranks(id, top) {
			top = id
		}
	}
	return top
}

// layOut finds the merge set of a block with the layout's parents and the given
// head, and puts it in order.
func (o *Orderer[H, P, M]) layOut(head graph.ID) error {
	l := &o.layout
	l.head, l.order, l.ends = head, l.order[:0], l.ends[:0]
	if head == graph.None || len(l.parents) == 1 {
		return nil
	}
	if err := o.collect(); err != nil {
		return err
	}
	if !o.merges.Room(len(l.order)) {
		return fmt.Errorf("%w: no room in memory for a merge set of %d blocks", errs.TooLarge, len(l.order))
	}
	o.arrange()
	return nil
}

// collect walks down from the parents to the edge of the head's past, and counts
// each merged block's children on the way.
func (o *Orderer[H, P, M]) collect() error {
	l := &o.layout
	if l.round++; l.round == 0 {
		for id := range o.nodes.Len() {
			o.nodes.At(id).visit = visit{}
		}
		l.round++
	}
	head := o.nodes.At(l.head)
	head.visit = visit{l.round, inHeadPast}
	// Most of the edge is among the parents of the last few blocks of the head's link.
	// Marking those costs less than asking the DAG.
	for id, left := l.head, edgeLinks; id != graph.None && left > 0; id, left = o.links.Parent(id), left-1 {
		for _, p := range o.blocks.Parents(id) {
			o.nodes.At(p).visit = visit{l.round, inHeadPast}
		}
	}
	for next, parents := 0, l.parents; ; next++ {
		for _, p := range parents {
			n := o.nodes.At(p)
			if n.visit.round != l.round {
				n.visit = visit{round: l.round}
				if p < l.head && n.size < head.size {
					if inPast, err := o.dag.InPast(o.blocks.Hash(p), o.blocks.Hash(l.head)); err != nil {
						return err
					} else if inPast {
						n.visit.note = inHeadPast
						continue
					}
				}
				l.order = append(l.order, p)
			}
			if next > 0 && n.visit.note != inHeadPast {
				n.visit.note++
			}
		}
		if next == len(l.order) {
			return nil
		}
		parents = o.blocks.Parents(l.order[next])
	}
}

// arrange orders the merge set from its end: of the blocks whose children are all
// placed, the one of lowest rank goes in front of those placed.
func (o *Orderer[H, P, M]) arrange() {
	l := &o.layout
	for _, id := range l.parents {
		if o.nodes.At(id).visit.note == 0 {
			l.ends = append(l.ends, id)
			o.pushReady(id)
		}
	}
	for i := len(l.order) - 1; i >= 0; i-- {
		l.order[i] = o.popReady()
		for _, p := range o.blocks.Parents(l.order[i]) {
			if v := &o.nodes.At(p).visit; v.note > 0 {
				if v.note--; v.note == 0 {
					o.pushReady(p)
				}
			}
		}
	}
}

func (o *Orderer[H, P, M]) pushReady(id graph.ID) {
	o.layout.ready = append(o.layout.ready, id)
	heap := o.layout.ready
	i := len(heap) - 1
	for ; i > 0 && o.outranks(heap[(i-1)/2], id); i = (i - 1) / 2 {
		heap[i] = heap[(i-1)/2]
	}
	heap[i] = id
}

func (o *Orderer[H, P, M]) popReady() graph.ID {
	heap := o.layout.ready
	n := len(heap) - 1
	lowest, last, i := heap[0], heap[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && o.outranks(heap[child], heap[child+1]) {
			child++
		}
		if o.outranks(heap[child], last) {
			break
		}
		heap[i], i = heap[child], child
	}
	heap[i], o.layout.ready = last, heap[:n]
	return lowest
}

// weigh fills in the node of the block that was just laid out.
func (o *Orderer[H, P, M]) weigh(n *node, work [2]uint64) {
	l := &o.layout
	n.work, n.size = work, 1
	if l.head != graph.None {
		head := o.nodes.At(l.head)
		n.weight, n.size = head.weight, head.size+uint64(len(l.order))+1
		n.distance = n.size - head.size
	}
	n.weight.add(work)
	for _, id := range l.order {
		merged := o.nodes.At(id)
		fork := o.fork(id)
		if merged.visit.note = int32(fork); n.size-o.sizeOf(fork) <= o.rule.Window {
			n.weight.add(merged.work)
		}
	}
	for _, id := range l.ends {
		n.distance = max(n.distance, n.size-o.sizeOf(graph.ID(o.nodes.At(id).visit.note)))
	}
}

// fork returns the block on which a merged block and the head agree. If the
// block's own head is merged too, that came earlier and has the same fork.
func (o *Orderer[H, P, M]) fork(id graph.ID) graph.ID {
	below := o.links.Parent(id)
	if below == graph.None {
		return graph.None
	}
	if note := o.nodes.At(below).visit.note; note != inHeadPast {
		return graph.ID(note)
	}
	return o.links.Meet(below, o.layout.head)
}
