package conform_test

import (
	"errors"
	"iter"
	"slices"
	"testing"

	"github.com/holiman/uint256"

	mz "github.com/mazzaroth-go/mazzaroth"
)

type hookedDAG struct {
	add     func(mz.Hash, []mz.Hash) error
	restore func(mz.Hash, []mz.Hash, uint64) error
	parents func(mz.Hash) ([]mz.Hash, error)
	tips    func() []mz.Hash
	size    func(mz.Hash) (uint64, error)
	inPast  func(a, b mz.Hash) (bool, error)
}

func (d *hookedDAG) Add(b mz.Hash, p []mz.Hash) error               { return d.add(b, p) }
func (d *hookedDAG) Restore(b mz.Hash, p []mz.Hash, n uint64) error { return d.restore(b, p, n) }
func (d *hookedDAG) Parents(b mz.Hash) ([]mz.Hash, error)           { return d.parents(b) }
func (d *hookedDAG) Tips() []mz.Hash                                { return d.tips() }
func (d *hookedDAG) Size(b mz.Hash) (uint64, error)                 { return d.size(b) }
func (d *hookedDAG) InPast(a, b mz.Hash) (bool, error)              { return d.inPast(a, b) }

// afterAdd plants a flaw that follows each Add that succeeds.
func (d *hookedDAG) afterAdd(s setDAG, then func(n *setNode, parents []mz.Hash)) {
	d.add = func(block mz.Hash, parents []mz.Hash) error {
		err := s.Add(block, parents)
		if err == nil {
			then(s[block], parents)
		}
		return err
	}
}

type dagFlaw = func(*hookedDAG, setDAG)

var dagFlaws = []flaw[dagFlaw]{
	{"size is height", "Size of", func(d *hookedDAG, s setDAG) {
		d.afterAdd(s, func(n *setNode, parents []mz.Hash) {
			n.size = 1
			for _, p := range parents {
				n.size = max(n.size, s[p].size+1)
			}
		})
	}},
	{"parents are sorted", "Parents of", func(d *hookedDAG, s setDAG) {
		d.afterAdd(s, func(n *setNode, _ []mz.Hash) { slices.SortFunc(n.parents, mz.Hash.Compare) })
	}},
	{"sorts its argument", "changed its argument", func(d *hookedDAG, s setDAG) {
		d.afterAdd(s, func(_ *setNode, parents []mz.Hash) { slices.SortFunc(parents, mz.Hash.Compare) })
	}},
	{"tips descend", "Tips", func(d *hookedDAG, s setDAG) {
		d.tips = func() []mz.Hash { tips := s.Tips(); slices.Reverse(tips); return tips }
	}},
	{"a block is in its own past", "InPast(block 0, block 0)", func(d *hookedDAG, s setDAG) {
		d.inPast = func(a, b mz.Hash) (bool, error) { in, err := s.InPast(a, b); return in || a == b, err }
	}},
	{"all that is old is in the past", "InPast", func(d *hookedDAG, s setDAG) {
		d.inPast = func(a, b mz.Hash) (bool, error) {
			in, err := s.InPast(a, b)
			return in || err == nil && s[a].size+64 < s[b].size, err
		}
	}},
	{"unknown blocks are in no past", "InPast with", func(d *hookedDAG, s setDAG) {
		d.inPast = func(a, b mz.Hash) (bool, error) { in, _ := s.InPast(a, b); return in, nil }
	}},
	{"panics on an unknown block", "panic", func(d *hookedDAG, s setDAG) {
		d.size = func(b mz.Hash) (uint64, error) { return s[b].size, nil }
	}},
	{"an orphan has no OrphanError", "want an OrphanError", func(d *hookedDAG, s setDAG) {
		d.add = func(b mz.Hash, parents []mz.Hash) error {
			err := s.Add(b, parents)
			if errors.Is(err, mz.ErrOrphan) {
				return mz.ErrOrphan
			}
			return err
		}
	}},
	{"an orphan takes a tip away", "after some calls that failed", func(d *hookedDAG, s setDAG) {
		d.add = func(b mz.Hash, parents []mz.Hash) error {
			if len(parents) > 0 {
				s[parents[0]].hasChild = true
			}
			return s.Add(b, parents)
		}
	}},
	{"Restore works the size out", "mid-history", func(d *hookedDAG, s setDAG) {
		d.restore = func(b mz.Hash, parents []mz.Hash, size uint64) error {
			err := s.Restore(b, parents, size)
			if err == nil {
				s[b].size = uint64(len(s[b].past) + 1)
			}
			return err
		}
	}},
	{"Add forgets what was left out", "mid-history", func(d *hookedDAG, s setDAG) {
		d.afterAdd(s, func(n *setNode, _ []mz.Hash) { n.size = uint64(len(n.past) + 1) })
	}},
	{"keeps the parents", "keeps a slice", func(d *hookedDAG, s setDAG) {
		d.afterAdd(s, func(n *setNode, parents []mz.Hash) {
			if len(parents) == len(n.parents) {
				n.parents = parents
			}
		})
	}},
	{"hands out its parents", "keeps a slice", func(d *hookedDAG, s setDAG) {
		d.parents = func(b mz.Hash) ([]mz.Hash, error) {
			if s[b] == nil {
				return nil, mz.ErrUnknownBlock
			}
			return s[b].parents, nil
		}
	}},
	{"one reader at a time", "at the same time", func(d *hookedDAG, s setDAG) {
		overlaps := overlapping()
		d.tips = func() []mz.Hash {
			if overlaps() {
				return nil
			}
			return s.Tips()
		}
	}},
}

func TestDAGFlawsAreCaught(t *testing.T) {
	catchesAll(t, dagFlaws, func(plant dagFlaw) error {
		return mz.TestDAG(func() mz.DAG {
			s := setDAG{}
			d := &hookedDAG{s.Add, s.Restore, s.Parents, s.Tips, s.Size, s.InPast}
			plant(d, s)
			return d
		})
	})
}

type blockSeq = iter.Seq2[mz.Hash, error]

type hookedOrderer struct {
	*listOrderer
	add      func(mz.Hash, []mz.Hash, *uint256.Int) error
	restore  func(mz.Hash, []mz.Hash, mz.Placement) error
	preview  func([]mz.Hash, *uint256.Int) (mz.Placement, []mz.Merged, error)
	mergeSet func(mz.Hash) ([]mz.Merged, error)
	order    func(uint64, ...mz.Hash) blockSeq
}

func (o *hookedOrderer) Add(b mz.Hash, p []mz.Hash, w *uint256.Int) error { return o.add(b, p, w) }
func (o *hookedOrderer) MergeSet(b mz.Hash) ([]mz.Merged, error)          { return o.mergeSet(b) }
func (o *hookedOrderer) Order(from uint64, tips ...mz.Hash) blockSeq      { return o.order(from, tips...) }

func (o *hookedOrderer) Restore(b mz.Hash, p []mz.Hash, at mz.Placement) error {
	return o.restore(b, p, at)
}

func (o *hookedOrderer) Preview(p []mz.Hash, w *uint256.Int) (mz.Placement, []mz.Merged, error) {
	return o.preview(p, w)
}

type ordererFlaw = func(*hookedOrderer)

// misplace is a flaw in what Add records.
func misplace(change func(e *listEntry, parents []mz.Hash)) ordererFlaw {
	return func(o *hookedOrderer) {
		o.add = func(block mz.Hash, parents []mz.Hash, work *uint256.Int) error {
			err := o.listOrderer.Add(block, parents, work)
			if e := o.blocks[block]; err == nil && len(parents) > 0 {
				change(&e, parents)
				o.blocks[block] = e
			}
			return err
		}
	}
}

var ordererFlaws = []flaw[ordererFlaw]{
	{"the lighter sibling is the head", "want head", misplace(func(e *listEntry, parents []mz.Hash) {
		if len(e.merged) == 1 && len(parents) == 2 && e.Distance == 3 {
			e.Head, e.merged[0].Block = e.merged[0].Block, e.Head
		}
	})},
	{"weighs no more than its head", "its weight is", misplace(func(e *listEntry, _ []mz.Hash) { e.Weight.Sub(&e.Weight, &e.Work) })},
	{"weight wraps at 128 bits", "its weight is", misplace(func(e *listEntry, _ []mz.Hash) { e.Weight[2] = 0 })},
	{"no work", "Work is 0", misplace(func(e *listEntry, _ []mz.Hash) { e.Work.Clear() })},
	{"distance is to the head", "follow the definitions", misplace(func(e *listEntry, _ []mz.Hash) { e.Distance = uint64(len(e.merged) + 1) })},
	{"children first", "ahead of", misplace(func(e *listEntry, _ []mz.Hash) { slices.Reverse(e.merged) })},
	{"depth is capped", "at depth 64", misplace(func(e *listEntry, _ []mz.Hash) {
		for i := range e.merged {
			e.merged[i].Depth = min(e.merged[i].Depth, 64)
		}
	})},
	{"merges only parents", "merge set", func(o *hookedOrderer) {
		o.mergeSet = func(b mz.Hash) ([]mz.Merged, error) {
			parents, _ := o.dag.Parents(b)
			merged, err := o.listOrderer.MergeSet(b)
			return slices.DeleteFunc(merged, func(m mz.Merged) bool { return !slices.Contains(parents, m.Block) }), err
		}
	}},
	{"has a DAG of its own", "fills its DAG", func(o *hookedOrderer) { o.dag = mz.NewMemDAG() }},
	{"Order ignores from", "Order(", func(o *hookedOrderer) {
		o.order = func(_ uint64, tips ...mz.Hash) blockSeq { return o.listOrderer.Order(0, tips...) }
	}},
	{"Order takes only the first tip", "Order(", func(o *hookedOrderer) {
		o.order = func(from uint64, tips ...mz.Hash) blockSeq {
			return o.listOrderer.Order(from, tips[:min(len(tips), 1)]...)
		}
	}},
	{"Order cannot be stopped", "panic", func(o *hookedOrderer) {
		o.order = func(from uint64, tips ...mz.Hash) blockSeq {
			return func(yield func(mz.Hash, error) bool) {
				for block, err := range o.listOrderer.Order(from, tips...) {
					yield(block, err)
				}
			}
		}
	}},
	{"Preview ignores work", "Preview tells", func(o *hookedOrderer) {
		o.preview = func(p []mz.Hash, _ *uint256.Int) (mz.Placement, []mz.Merged, error) {
			return o.listOrderer.Preview(p, nil)
		}
	}},
	{"only MergeSet tells who is unpaid", "with Unpaid false", func(o *hookedOrderer) {
		o.mergeSet = func(b mz.Hash) ([]mz.Merged, error) {
			merged, err := o.listOrderer.MergeSet(b)
			for i := range merged {
				merged[i].Unpaid = true
			}
			return merged, err
		}
	}},
	{"merged blocks go by arrival", "order of arrival", func(o *hookedOrderer) {
		arrival := map[mz.Hash]int{}
		o.goesLast = func(a, b mz.Hash) int { return arrival[b] - arrival[a] }
		o.add = func(b mz.Hash, p []mz.Hash, w *uint256.Int) error {
			arrival[b] = len(arrival)
			return o.listOrderer.Add(b, p, w)
		}
	}},
	{"a block gains by its own hash", "Preview tells", func(o *hookedOrderer) {
		o.add = func(b mz.Hash, p []mz.Hash, w *uint256.Int) error {
			err := o.listOrderer.Add(b, p, w)
			e := o.blocks[b]
			e.Weight.AddUint64(&e.Weight, uint64(b[0]))
			o.blocks[b] = e
			return err
		}
	}},
	{"records before the DAG agrees", "a call that fails", func(o *hookedOrderer) {
		o.add = func(b mz.Hash, p []mz.Hash, w *uint256.Int) error {
			e, err := o.place(p, w)
			if err == nil {
				o.blocks[b], err = e, o.dag.Add(b, p)
			}
			return err
		}
	}},
	{"Restore forgets work", "a restored orderer", func(o *hookedOrderer) {
		o.restore = func(b mz.Hash, p []mz.Hash, at mz.Placement) error {
			at.Work.SetOne()
			return o.listOrderer.Restore(b, p, at)
		}
	}},
	{"Restore works the placement out", "mid-history", func(o *hookedOrderer) {
		o.restore = func(b mz.Hash, p []mz.Hash, at mz.Placement) error { return o.listOrderer.Add(b, p, &at.Work) }
	}},
	{"a partial merge set passes for whole", "mid-history", func(o *hookedOrderer) {
		o.mergeSet = func(b mz.Hash) ([]mz.Merged, error) {
			_, err := o.Placement(b)
			return slices.Clone(o.blocks[b].merged), err
		}
	}},
	{"a fork below the floor looks shallow", "a new child of", func(o *hookedOrderer) {
		o.preview = func(p []mz.Hash, w *uint256.Int) (mz.Placement, []mz.Merged, error) {
			at, merged, err := o.listOrderer.Preview(p, w)
			return at, slices.DeleteFunc(merged, func(m mz.Merged) bool { return m.Depth == at.Size }), err
		}
	}},
	{"hands out its merge sets", "keeps a slice", func(o *hookedOrderer) {
		o.mergeSet = func(b mz.Hash) ([]mz.Merged, error) {
			if _, err := o.listOrderer.MergeSet(b); err != nil {
				return nil, err
			}
			return o.blocks[b].merged, nil
		}
	}},
	{"one reader at a time", "at the same time", func(o *hookedOrderer) {
		overlaps := overlapping()
		o.mergeSet = func(b mz.Hash) ([]mz.Merged, error) {
			if overlaps() {
				return nil, errFlaw
			}
			return o.listOrderer.MergeSet(b)
		}
	}},
	{"the window is one short", "as sameAs does", func(o *hookedOrderer) { o.counts = func(m mz.Merged) bool { return m.Depth < 64 } }},
	{"the window is one long", "as sameAs does", func(o *hookedOrderer) { o.counts = func(m mz.Merged) bool { return m.Depth <= 65 } }},
	{"the heaviest goes last", "as sameAs does", func(o *hookedOrderer) { o.goesLast = func(a, b mz.Hash) int { return o.byRank(b, a) } }},
}

func TestOrdererFlawsAreCaught(t *testing.T) {
	catchesAll(t, ordererFlaws, func(plant ordererFlaw) error {
		return mz.TestOrderer(func(dag mz.DAG) mz.Orderer {
			l := newListOrderer(dag, 64)
			o := &hookedOrderer{l, l.Add, l.Restore, l.Preview, l.MergeSet, l.Order}
			plant(o)
			return o
		}, builtInOrderer(64))
	})
}
