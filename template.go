package mazzaroth

import (
	"fmt"
	"maps"
	"math"
	"slices"
)

// Template returns a block on the best one that lacks only its nonce; see
// [Engine.Mine] and [Header.Job]. It is valid for any peer that has its parents, and leaves room
// for [Header.Extra]. The miner gets its reward, so give a real [Address].
//
// It carries the given transactions, whether or not they fit the state, and then
// fills up from the mempool, by a draw that favours high fees and differs from miner
// to miner. If the given ones fail the machine's check the error is [ErrTransaction],
// and if they do not fit in a block [ErrTooLarge].
// Other errors are as for [Engine.Import].
func (e *Engine) Template(miner Address, txs ...[]byte) (*Block, error) {
	if err := (&Block{Transactions: txs}).checkShape(e.eras.maxBlockBytes()); err != nil {
		return nil, err
	}
	likelyEra := e.eras.at(e.currentPoints().best.size())
	refusal := checkTransactions(e.machine, likelyEra.number, txs) // the costly part, before any lock

	var block *Block
	_, err := e.write(func(c *change) error {
		header, merged, err := e.index.draft(e.chooseParents())
		if err != nil {
			return err
		}
		era := e.eras.of(header)
		if era != likelyEra {
			refusal = checkTransactions(e.machine, era.number, txs)
		}
		used, limit := uint64(header.encodedLen())+maxShortField+bodyLen(txs), era.params.MaxBlockBytes
		if refusal == nil && used > limit {
			refusal = fmt.Errorf("%w: the transactions are %d bytes more than fit in this block", ErrTooLarge, used-limit)
		}
		if c.declined = refusal; refusal != nil {
			return nil
		}
		if header.Miner = miner; header.Time != 0 {
			header.Time = max(header.Time, e.config.now())
		}
		return e.execute(func() (err error) {
			block, err = e.cursor.complete(header, merged, func(steps []execution) chooser {
				return e.pool.draft(header, steps, txs, limit-used)
			})
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	return block, nil
}

// candidates are the unordered blocks that a template may yet merge, in the two orders
// in which it takes them.
type candidates struct {
	bySize, byRank *entryTree
	// givenUp is the size of the latest fork of a block that was left out as too deep.
	// Only a reorg from there or below can bring such a block within reach again.
	givenUp uint64
}

func newCandidates() candidates {
	return candidates{bySize: newEntryTree(bySize), byRank: newEntryTree(byRank)}
}

func (c *candidates) remove(n *entry) {
	c.bySize.Delete(n)
	c.byRank.Delete(n)
}

// templateDepth is the deepest that a template merges. The other half of MergeDepth is
// room for others to merge the new block in turn, however late its side branches came.
func (e *Engine) templateDepth() uint64 { return e.config.Params.MergeDepth / 2 }

// giveUpOn reports whether a block is too deep for any template on this head chain.
func (e *Engine) giveUpOn(n *entry) bool {
	fork := n.forkSize()
	hopeless := fork+e.templateDepth() < e.points.best.size()
	if hopeless {
		e.candidates.givenUp = max(e.candidates.givenUp, fork)
	}
	return hopeless
}

func (n *entry) forkSize() uint64 {
	if fork := n.fork(); fork != nil {
		return fork.size()
	}
	return 0
}

func (e *Engine) addCandidate(n *entry) {
	if !e.giveUpOn(n) {
		e.candidates.bySize.Set(n)
		e.candidates.byRank.Set(n)
	}
}

func (e *Engine) findCandidates() {
	e.candidates = newCandidates()
	for _, n := range e.unordered {
		e.addCandidate(n)
	}
}

// chooseParents returns the best block, and what it can merge. Half of the room goes
// to the heaviest blocks, so that a flood of old ones cannot keep fresh work from
// being counted. The rest goes to the oldest, so that light tips do not starve and a
// large side branch goes in bit by bit. It looks at a bounded number of each.
func (e *Engine) chooseParents() []*entry {
	best := e.points.best
	m := merger{
		best: best, unordered: e.unordered, depth: e.templateDepth(), oldestFork: best.size(),
		chosen: make(map[*entry]bool), ends: make(map[*entry]bool), lastMet: make(map[*entry]int),
	}
	// What is merged decides the block's era, so it keeps to the limits of all within reach.
	first := e.eras.at(best.size())
	maxParents, maxSet := first.params.MaxParents, first.params.MaxMergeSet
	for _, later := range e.eras[first.number+1 : e.eras.at(best.size()+maxSet).number+1] {
		maxParents, maxSet = min(maxParents, later.params.MaxParents), min(maxSet, later.params.MaxMergeSet)
	}

	var hopeless []*entry
	search := func(wanted uint64, take func(*entry)) func(*entry) bool {
		looks := max(2*maxSet, leastLooks)
		return func(n *entry) bool {
			if e.giveUpOn(n) {
				hopeless = append(hopeless, n)
			} else if byRank(n, best) < 0 { // One that outranks the best block would become the head.
				take(n)
				wanted--
			}
			looks--
			return wanted > 0 && looks > 0
		}
	}
	e.candidates.byRank.Descend(best, search(2*maxParents, func(n *entry) { m.take(n, (maxParents-1)/2, maxSet/2, maxSet/2) }))
	oldest := &entry{header: Header{Size: best.size() - min(best.size(), m.depth)}}
	e.candidates.bySize.Ascend(oldest, search(math.MaxUint64, func(n *entry) { m.take(n, maxParents-1, maxSet, 1) }))
	for _, n := range hopeless {
		e.candidates.remove(n)
	}
	parents := slices.AppendSeq([]*entry{best}, maps.Keys(m.ends))
	sortParents(parents)
	return parents
}

// leastLooks is how many candidates a template looks at, however few it may merge.
const leastLooks = 1024

// A merger builds up a merge set for a block on best.
type merger struct {
	best      *entry
	unordered map[Hash]*entry
	depth     uint64

	chosen     map[*entry]bool
	ends       map[*entry]bool // the chosen blocks without a chosen child
	oldestFork uint64

	turn    int            // counts the calls to take
	lastMet map[*entry]int // the last turn that came across a block
}

// take adds n and its unordered past, if those are at most maxNew blocks and the
// limits allow it.
func (m *merger) take(n *entry, maxEnds, maxSet, maxNew uint64) {
	if m.chosen[n] {
		return
	}
	m.turn++
	room := min(maxNew, maxSet-uint64(len(m.chosen)))
	added, oldestFork := []*entry{n}, m.oldestFork
	var covered []*entry // ends that get a child
	for i := 0; i < len(added); i++ {
		if uint64(len(added)) > room {
			return
		}
		oldestFork = min(oldestFork, added[i].forkSize())
		if size := m.best.size() + uint64(len(m.chosen)+len(added)) + 1; size-oldestFork > m.depth {
			return
		}
		for _, hash := range added[i].header.Parents {
			parent := m.unordered[hash]
			if parent == nil || m.lastMet[parent] == m.turn {
				continue
			}
			if m.lastMet[parent] = m.turn; m.ends[parent] {
				covered = append(covered, parent)
			} else if !m.chosen[parent] {
				added = append(added, parent)
			}
		}
	}
	if uint64(len(m.ends)-len(covered)) >= maxEnds {
		return
	}
	for _, a := range added {
		m.chosen[a] = true
	}
	for _, end := range covered {
		delete(m.ends, end)
	}
	m.ends[n], m.oldestFork = true, oldestFork
}
