// Package ghostdag is GHOSTDAG as a [mazzaroth.Orderer], written on the public API
// alone. It is the rule of Kaspa, from Sompolinsky, Wyborski and Zohar, "PHANTOM and
// GHOSTDAG" (IACR ePrint 2018/104), and the worked example of an orderer of your own:
//
//	config.NewOrderer = func(dag mazzaroth.DAG) mazzaroth.Orderer { return ghostdag.New(dag, 18) }
//	config.Params.Custom = mazzaroth.HashOf([]byte("ghostdag, k = 18"))
//
// A block takes over its head's colours, and colours what it merges: blue if that leaves
// every blue block with at most k blue ones beside it, neither before nor after, and
// otherwise red. Its weight is the work of its blue past, plus its own. A red block is
// ordered and executed, but is [mazzaroth.Merged.Unpaid].
//
// Kaspa's blue work leaves out the block's own, which ranks blocks differently only where
// their work differs.
package ghostdag

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

type orderer struct {
	dag    mazzaroth.DAG
	k      int
	blocks map[mazzaroth.Hash]*block
}

// A block never changes once it is added, so readers need no lock.
type block struct {
	mazzaroth.Placement
	hash    mazzaroth.Hash
	parents []*block // those that are here
	head    *block   // nil for genesis, and if it was not restored
	merged  []member // the merge set, in order
	crowds  []crowd  // those that its merge set changed
}

// A member is a block as part of another's merge set.
type member struct {
	*block
	fork   uint64 // the size of the block on which it and the head agree, or 0 if that is gone
	colour colour
}

// New returns an orderer over an empty DAG. [K] gives a good k; 0 or less gives the
// heaviest chain, as in Bitcoin.
//
// A header does not state colours, so Restore works them out from the blocks and their
// weights. Where it cannot, which is just above the smallest size restored, a question
// that depends on them fails with [mazzaroth.ErrPruned]. It never guesses.
func New(dag mazzaroth.DAG, k int) mazzaroth.Orderer {
	return &orderer{dag: dag, k: max(k, 0), blocks: make(map[mazzaroth.Hash]*block)}
}

func byRank(a, b *block) int {
	if c := a.Weight.Cmp(&b.Weight); c != 0 {
		return c
	}
	return a.hash.Compare(b.hash)
}

// find returns those of the blocks that are here, and an error if that is not all.
func (o *orderer) find(hashes ...mazzaroth.Hash) (found []*block, err error) {
	found = make([]*block, 0, len(hashes))
	for _, hash := range hashes {
		if b := o.blocks[hash]; b != nil {
			found = append(found, b)
		} else {
			err = fmt.Errorf("%w %v", mazzaroth.ErrUnknownBlock, hash)
		}
	}
	return found, err
}

func checkWork(work *uint256.Int) error {
	if work.IsZero() || work.BitLen() > 128 {
		return fmt.Errorf("%w: work is %s, and must be 1 to 2^128 - 1", mazzaroth.ErrConfig, work.Dec())
	}
	return nil
}

func (o *orderer) Add(hash mazzaroth.Hash, parents []mazzaroth.Hash, work *uint256.Int) error {
	known, _ := o.find(parents...) // The DAG words the error for a missing one.
	b, err := o.place(known, work)
	if err != nil {
		return err
	}
	if err := o.dag.Add(hash, parents); err != nil {
		return err
	}
	b.hash, o.blocks[hash] = hash, b
	return nil
}

func (o *orderer) Preview(parents []mazzaroth.Hash, work *uint256.Int) (mazzaroth.Placement, []mazzaroth.Merged, error) {
	known, err := o.find(parents...)
	if err != nil {
		return mazzaroth.Placement{}, nil, err
	}
	if distinct := slices.Compact(slices.SortedFunc(slices.Values(known), byRank)); len(known) == 0 || len(distinct) < len(known) {
		return mazzaroth.Placement{}, nil, fmt.Errorf("%w: there are none, or one comes twice", mazzaroth.ErrParents)
	}
	b, err := o.place(known, work)
	if err != nil {
		return mazzaroth.Placement{}, nil, err
	}
	merged, err := b.mergeSet()
	return b.Placement, merged, err
}

// place lays out, colours and weighs a new block.
func (o *orderer) place(parents []*block, work *uint256.Int) (*block, error) {
	work = cmp.Or(work, uint256.NewInt(1))
	if err := checkWork(work); err != nil {
		return nil, err
	}
	b, err := o.layOut(parents)
	if err != nil {
		return nil, err
	}
	for i, m := range b.merged {
		if m.fork == 0 {
			b.merged[i].colour = red // An engine refuses a merge this deep, whatever its colour.
		}
	}
	if err := o.paint(b); err != nil {
		return nil, err
	}
	b.Work = *work
	var doubtful uint256.Int
	if b.Weight, doubtful = b.weigh(); !doubtful.IsZero() {
		return nil, fmt.Errorf("%w: the colours on top of %v are not known", mazzaroth.ErrPruned, b.Head)
	}
	return b, nil
}

// layOut finds all that colours do not affect: the head, size, distance and merge set.
func (o *orderer) layOut(parents []*block) (*block, error) {
	b := &block{parents: parents, Placement: mazzaroth.Placement{Size: 1}}
	if len(parents) == 0 {
		return b, nil
	}
	b.head = slices.MaxFunc(parents, byRank)
	// builtOn has each block met, and tells whether a merged block has it as a parent.
	builtOn := map[*block]bool{b.head: false}
	for next, above := 0, parents; ; next++ {
		for _, p := range above {
			_, met := builtOn[p]
			if builtOn[p] = next > 0; met {
				continue
			}
			if old, err := o.inPast(p, b.head); err != nil {
				return nil, err
			} else if !old {
				b.merged = append(b.merged, member{block: p})
			}
		}
		if next == len(b.merged) {
			break
		}
		above = b.merged[next].parents
	}
	// A block outweighs its parents, so this puts parents first.
	slices.SortFunc(b.merged, func(x, y member) int { return byRank(x.block, y.block) })
	b.Head, b.Size = b.head.hash, b.head.Size+uint64(len(b.merged))+1
	b.Distance = b.Size - b.head.Size
	for i, m := range b.merged {
		if b.merged[i].fork = b.forkOf(m.block, b.merged[:i]); !builtOn[m.block] {
			b.Distance = max(b.Distance, b.Size-b.merged[i].fork)
		}
	}
	return b, nil
}

// forkOf returns the size of the block on which x and the head agree. If x's own head is
// among the earlier members, it has the same answer.
func (b *block) forkOf(x *block, earlier []member) uint64 {
	for _, m := range slices.Backward(earlier) {
		if m.block == x.head {
			return m.fork
		}
	}
	for y := b.head; x != nil && y != nil; x = x.head {
		if x == y {
			return x.Size
		}
		if x.Size < y.Size {
			x, y = y, x
		}
	}
	return 0
}

func (o *orderer) inPast(a, b *block) (bool, error) {
	if a.Size >= b.Size {
		return false, nil
	}
	return o.dag.InPast(a.hash, b.hash)
}

func (o *orderer) Restore(hash mazzaroth.Hash, parents []mazzaroth.Hash, at mazzaroth.Placement) error {
	if err := checkWork(&at.Work); err != nil {
		return err
	}
	known, _ := o.find(parents...)
	b := &block{parents: known}
	if o.blocks[at.Head] != nil && len(parents) > 0 {
		var err error
		if b, err = o.layOut(known); err != nil {
			return err
		}
		if b.Head != at.Head {
			return fmt.Errorf("%w: %v is not the head of block %v", mazzaroth.ErrPlacement, at.Head, hash)
		}
	}
	b.hash, b.Placement = hash, at
	if b.whole() {
		if err := o.recoverColours(b); err != nil {
			return err
		}
	}
	if err := o.dag.Restore(hash, parents, at.Size); err != nil {
		return err
	}
	o.blocks[hash] = b
	return nil
}

// whole reports whether the head and all of the merge set are here.
func (b *block) whole() bool {
	return b.Size == 1 || b.head != nil && b.head.Size+uint64(len(b.merged))+1 == b.Size
}

func (o *orderer) Placement(hash mazzaroth.Hash) (mazzaroth.Placement, error) {
	found, err := o.find(hash)
	if err != nil {
		return mazzaroth.Placement{}, err
	}
	return found[0].Placement, nil
}

func (o *orderer) MergeSet(hash mazzaroth.Hash) ([]mazzaroth.Merged, error) {
	found, err := o.find(hash)
	if err != nil {
		return nil, err
	}
	return found[0].mergeSet()
}

func (b *block) mergeSet() ([]mazzaroth.Merged, error) {
	if !b.whole() || slices.ContainsFunc(b.merged, func(m member) bool { return m.colour == unsure }) {
		return nil, fmt.Errorf("%w: the merge set of %v", mazzaroth.ErrPruned, b.hash)
	}
	merged := slices.Grow([]mazzaroth.Merged(nil), len(b.merged))
	for _, m := range b.merged {
		merged = append(merged, mazzaroth.Merged{Block: m.hash, Depth: b.Size - m.fork, Unpaid: m.colour == red})
	}
	return merged, nil
}

func (o *orderer) Order(from uint64, tips ...mazzaroth.Hash) iter.Seq2[mazzaroth.Hash, error] {
	tips = slices.Clone(tips)
	return func(yield func(mazzaroth.Hash, error) bool) {
		backward, err := o.orderBackward(from, tips)
		if err != nil {
			yield(mazzaroth.Hash{}, err)
			return
		}
		for _, b := range slices.Backward(backward) {
			if !yield(b.hash, nil) {
				return
			}
		}
	}
}

// orderBackward follows the link of a virtual block on the tips down to a position.
func (o *orderer) orderBackward(from uint64, tips []mazzaroth.Hash) (backward []*block, _ error) {
	if len(tips) == 0 {
		tips = o.dag.Tips()
	}
	parents, err := o.find(tips...)
	if err != nil {
		return nil, err
	}
	b, err := o.layOut(parents)
	if err != nil {
		return nil, err
	}
	wanted := b.Size - 1 - min(from, b.Size-1)
	for ; uint64(len(backward)) < wanted; b = b.head {
		if !b.whole() {
			return nil, fmt.Errorf("%w: the order before position %d", mazzaroth.ErrPruned, b.Size-1)
		}
		for _, m := range slices.Backward(b.merged) {
			backward = append(backward, m.block)
		}
		backward = append(backward, b.head)
	}
	return backward[:wanted], nil
}
