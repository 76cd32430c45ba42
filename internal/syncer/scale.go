package syncer

import (
	"crypto/sha256"
	"slices"

	"github.com/holiman/uint256"
)

// A scale weighs a branch by its headers, in the order that a peer lists them, and
// keeps next to nothing. It does not judge whether they are valid: the chain will. It
// makes sure that the work is real, was done on this very branch, and counts once.
type scale struct {
	mergeDepth, maxMergeSet uint64

	// tip is the last head-chain block weighed, or nil. Base is where the chain has
	// the block that they start from.
	tip  *Header
	base Place
	// work is that of so many blocks since base.
	work   uint256.Int
	blocks uint64

	merged  []*Header // listed since tip
	counted recentSet

	voucher
	unsealed []Hash // the order that the voucher does not cover yet
}

// A voucher recognises a list that has been weighed when it comes again, a reply at a time.
type voucher struct {
	start, end uint64 // positions
	step       int
	digests    []Hash
	worth      uint256.Int // the weight that is believed of its last block
	locator    []Hash      // which the list answered
}

// maxDigests take 8 MiB, for half a billion blocks.
const maxDigests = 1 << 18

func digest(hashes []Hash) (sum Hash) {
	d := sha256.New()
	for i := range hashes {
		d.Write(hashes[i][:])
	}
	d.Sum(sum[:0])
	return sum
}

// covers returns how many of the blocks that are listed from a position on were weighed.
func (v *voucher) covers(position uint64, listed []Hash) int {
	step := uint64(v.step)
	if position < v.start || position >= v.end || (position-v.start)%step != 0 {
		return 0
	}
	n := int(min(step, v.end-position))
	if len(listed) < n || digest(listed[:n]) != v.digests[(position-v.start)/step] {
		return 0
	}
	return n
}

// list takes the next stretch of the peer's order, and reports whether it follows on
// from the last. Any block in it that is not weighed must be one that the chain has.
func (sc *scale) list(position uint64, listed []Hash) bool {
	if position != sc.end+uint64(len(sc.unsealed)) || len(sc.digests) >= maxDigests {
		return false
	}
	sc.unsealed = append(sc.unsealed, listed...)
	return true
}

// seal extends the voucher to a position: by whole steps, unless it is the last time.
func (sc *scale) seal(end uint64, last bool) {
	for sc.end < end && (last || end-sc.end >= uint64(sc.step)) {
		n := min(uint64(sc.step), end-sc.end)
		sc.digests = append(sc.digests, digest(sc.unsealed[:n]))
		sc.unsealed, sc.end = sc.unsealed[n:], sc.end+n
	}
}

// add weighs the block at a position, and reports whether it fits what came before.
func (sc *scale) add(position uint64, h *Header, locate func(Hash) (Place, bool)) bool {
	if h.Size != position+1 { // Only a block of the head chain has all before it in its past.
		sc.merged = append(sc.merged, h)
		return uint64(len(sc.merged)) <= sc.maxMergeSet
	}
	has := func(block Hash) bool { _, found := locate(block); return found }
	head, found := locate(h.Parents[0])
	if sc.tip == nil || h.Parents[0] != sc.tip.Hash {
		// Another peer may have brought this same branch meanwhile.
		if !found || sc.tip != nil && !has(sc.tip.Hash) {
			return false
		}
		sc.base, sc.work, sc.blocks, sc.counted = head, uint256.Int{}, 0, recentSet{}
	} else if !found {
		head = Place{Size: sc.tip.Size, Fork: sc.base.Fork}
	}
	if h.Size <= head.Size+uint64(len(sc.merged)) || !sc.merges(h, head.Fork, locate) {
		return false
	}
	for _, m := range sc.merged {
		// Work that does not build on the branch could be anyone's.
		if sc.counted.has(m.Parents[0]) && !sc.counted.has(m.Hash) {
			sc.count(m)
		}
	}
	sc.count(h)
	sc.tip, sc.merged = h, nil
	sc.seal(h.Size, false)
	return true
}

// merges reports whether h could merge all that was listed since the tip, so that nothing
// rides along on its work. Its head's link leaves the chain's at fork.
func (sc *scale) merges(h *Header, fork uint64, locate func(Hash) (Place, bool)) bool {
	if len(sc.merged) == 0 {
		return true
	}
	named, least := make(map[Hash]bool), h.Size-min(h.Size, sc.mergeDepth)
	for _, m := range slices.Backward(append(sc.merged, h)) {
		if _, has := locate(m.Hash); m != h && !has {
			// Two links that leave the chain's at different places part at the lower one.
			head, found := locate(m.Parents[0])
			if !named[m.Hash] || m.Size < least || found && head.Fork != fork && min(head.Fork, fork) < least {
				return false
			}
		}
		for _, parent := range m.Parents {
			named[parent] = true
		}
	}
	return true
}

func (sc *scale) count(h *Header) {
	sc.work.Add(&sc.work, &h.Work)
	sc.blocks++
	sc.counted.add(h.Hash)
}

// proved returns the weight of the tip, as far as work has been seen for it.
func (sc *scale) proved() *uint256.Int { return sc.weightAt(1) }

// believed returns the weight that the tip states, as far as that is believed. A true
// weight also has the work of merged blocks from before the fork, so it is enough to
// have seen half. To lie then costs nearly what it would to win.
func (sc *scale) believed() *uint256.Int { return sc.weightAt(2) }

func (sc *scale) weightAt(timesWork uint64) *uint256.Int {
	sum := new(uint256.Int).Mul(&sc.work, uint256.NewInt(timesWork))
	if sum.Add(sum, &sc.base.Weight).Lt(&sc.tip.Weight) {
		return sum
	}
	return &sc.tip.Weight
}

func (sc *scale) outweighs(ours *Outlook) bool {
	return sc.tip != nil && ours.outrankedBy(sc.believed(), sc.tip.Hash)
}

// cheap reports whether the blocks so far are, on the whole, such as would be idle.
func (sc *scale) cheap(ours *Outlook) bool {
	return sc.tip != nil && new(uint256.Int).Div(&sc.work, uint256.NewInt(sc.blocks)).Lt(&ours.IdleWork)
}

// A recentSet holds the last hashes that were added to it.
type recentSet struct {
	members map[Hash]struct{}
	queue   []Hash
}

const maxRecent = 4096

func (r *recentSet) has(h Hash) bool {
	_, found := r.members[h]
	return found
}

func (r *recentSet) add(h Hash) {
	if r.has(h) {
		return
	}
	if r.members == nil {
		r.members = make(map[Hash]struct{})
	}
	if r.members[h], r.queue = struct{}{}, append(r.queue, h); len(r.queue) > maxRecent {
		delete(r.members, r.queue[0])
		r.queue = r.queue[1:]
	}
}
