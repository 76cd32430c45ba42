package graph

import (
	"bytes"
	"fmt"
	"math/bits"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// maxSize bounds a size that is taken on trust, so that none ever wraps.
const maxSize = 1 << 62

// A DAG answers what builds on what. The public interface of that name has the
// contract of its methods.
type DAG[H ~[32]byte] struct {
	blocks Table[H]
	nodes  Paged[dagNode]
	// trunk links each block to its largest parent. A block's past is that
	// parent, the parent's past, and the few blocks that it adds itself.
	trunk Forest
	// lateAdders lists, for a block, those that added it to their trunk's past
	// after it had left their recent bits. In a healthy network there are none.
	lateAdders map[ID][]ID
	tips       []ID

	parents, work []ID // scratch
}

type dagNode struct {
	recent recentBits
	size   uint64
	tipAt  int32 // index in tips, or -1
	seenBy ID    // the last block whose insertion visited it
}

// NewDAG returns an empty DAG. Orphan makes the error for a block that lacks parents.
func NewDAG[H ~[32]byte](orphan func(block H, missing []H) error) *DAG[H] {
	return &DAG[H]{blocks: Table[H]{Orphan: orphan}}
}

// Add inserts a block whose parents are all here.
func (d *DAG[H]) Add(block H, parents []H) error { return d.insert(&block, parents, 0) }

// Restore inserts a block of a trusted size, without the parents that are not here.
func (d *DAG[H]) Restore(block H, parents []H, size uint64) error {
	if size == 0 || size > maxSize {
		return fmt.Errorf("%w: block %v has size %d", errs.Placement, block, size)
	}
	return d.insert(&block, parents, size)
}

// insert adds a block, or restores it if a size is given.
func (d *DAG[H]) insert(block *H, parents []H, size uint64) (err error) {
	if d.parents, err = d.blocks.Admit(d.parents[:0], block, parents, size != 0); err != nil {
		return err
	}
	id, largest, largestSize := d.nodes.Len(), None, uint64(0)
	var recent recentBits
	for _, p := range d.parents {
		n := d.nodes.At(p)
		recent = recent.or(n.recent.seenFrom(id - p))
		if n.size > largestSize {
			largest, largestSize = p, n.size
		}
	}
	if size != 0 && size <= largestSize {
		return fmt.Errorf("%w: block %v has size %d, and a parent %d", errs.Placement, *block, size, largestSize)
	}

	added := 0
	if len(d.parents) > 1 {
		added = d.indexAdded(id, largest, recent)
	}
	if size == 0 {
		size = largestSize + uint64(added) + 1
	}
	for _, p := range d.parents {
		d.dropTip(d.nodes.At(p))
	}
	*d.nodes.Grow() = dagNode{recent: recent, size: size, tipAt: int32(len(d.tips))}
	d.tips = append(d.tips, id)
	d.trunk.Add(largest)
	d.blocks.Add(block, d.parents)
	return nil
}

// indexAdded counts the blocks that the new block id adds to the past of its
// largest parent. The recent ones are a difference of bits; any others are found
// by a walk, and noted in lateAdders.
func (d *DAG[H]) indexAdded(id, largest ID, recent recentBits) int {
	added := d.work[:0]
	for w, word := range recent.andNot(d.nodes.At(largest).recent.seenFrom(id - largest)).words() {
		for ; word != 0; word &= word - 1 {
			added = append(added, id-ID(64*w+bits.TrailingZeros64(word)+1))
		}
	}
	for next, parents := 0, d.parents; ; next++ {
		for _, p := range parents {
			if id-p > recentSpan && d.addsLate(id, largest, p) {
				added = append(added, p)
			}
		}
		if next == len(added) {
			d.work = added
			return len(added)
		}
		parents = d.blocks.Parents(added[next])
	}
}

func (d *DAG[H]) addsLate(id, largest, old ID) bool {
	n := d.nodes.At(old)
	if n.seenBy == id {
		return false
	}
	if n.seenBy = id; d.reaches(largest, old) {
		return false
	}
	if d.lateAdders == nil {
		d.lateAdders = make(map[ID][]ID)
	}
	d.lateAdders[old] = append(d.lateAdders[old], id)
	return true
}

func (d *DAG[H]) dropTip(n *dagNode) {
	if n.tipAt < 0 {
		return
	}
	last := d.tips[len(d.tips)-1]
	d.tips[n.tipAt], d.nodes.At(last).tipAt = last, n.tipAt
	d.tips, n.tipAt = d.tips[:len(d.tips)-1], -1
}

// reaches reports whether a is b or in its past.
func (d *DAG[H]) reaches(b, a ID) bool {
	if a >= b {
		return a == b
	}
	if b-a <= recentSpan {
		return d.nodes.At(b).recent.has(b - a)
	}
	// One block of b's trunk brought a in. Either the last one that arrived soon
	// after a has a in its bits, or it was a later one, which left a note.
	if near := d.trunk.UpTo(b, a+recentSpan); near != None && d.reaches(near, a) {
		return true
	}
	// The notes and the trunk are both in order of arrival, and each skips ahead in turn.
	for adders := d.lateAdders[a]; ; {
		i, found := slices.BinarySearch(adders, b)
		if found || i == 0 {
			return found
		}
		adders, b = adders[:i], d.trunk.UpTo(b, adders[i-1])
	}
}

// InPast reports whether a is in the past of b.
func (d *DAG[H]) InPast(a, b H) (bool, error) {
	ida, idb := d.blocks.Find(&a), d.blocks.Find(&b)
	if ida == None {
		return false, Unknown(a)
	}
	if idb == None {
		return false, Unknown(b)
	}
	return ida != idb && d.reaches(idb, ida), nil
}

// Parents returns those of a block's parents that are here, in the order given.
func (d *DAG[H]) Parents(block H) ([]H, error) {
	id := d.blocks.Find(&block)
	if id == None {
		return nil, Unknown(block)
	}
	return d.blocks.hashes(d.blocks.Parents(id)), nil
}

// Tips returns the blocks without children, in ascending order.
func (d *DAG[H]) Tips() []H {
	tips := d.blocks.hashes(d.tips)
	slices.SortFunc(tips, func(a, b H) int { return bytes.Compare(a[:], b[:]) })
	return tips
}

// Size returns the number of blocks in a block's past, plus 1.
func (d *DAG[H]) Size(block H) (uint64, error) {
	id := d.blocks.Find(&block)
	if id == None {
		return 0, Unknown(block)
	}
	return d.nodes.At(id).size, nil
}

// recentBits tells which of the recentSpan blocks that arrived just before a
// block are in its past. Bit 0 of lo is the one just before.
type recentBits struct{ lo, hi uint64 }

const recentSpan = 128

// seenFrom returns the bits, and the block itself, as a child sees them that
// arrived gap blocks later.
func (r recentBits) seenFrom(gap ID) recentBits {
	lo, hi := r.lo<<1|1, r.hi<<1|r.lo>>63
	s := uint(gap - 1)
	if s >= 64 {
		return recentBits{0, lo << (s - 64)}
	}
	return recentBits{lo << s, hi<<s | lo>>1>>(63-s)}
}

// has reports whether the block that arrived gap blocks earlier is set.
func (r recentBits) has(gap ID) bool {
	word := r.lo
	if gap > 64 {
		word = r.hi
	}
	return word>>((gap-1)&63)&1 != 0
}

func (r recentBits) or(o recentBits) recentBits     { return recentBits{r.lo | o.lo, r.hi | o.hi} }
func (r recentBits) andNot(o recentBits) recentBits { return recentBits{r.lo &^ o.lo, r.hi &^ o.hi} }
func (r recentBits) words() [2]uint64               { return [2]uint64{r.lo, r.hi} }
