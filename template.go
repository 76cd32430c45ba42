package mazzaroth

import (
	"fmt"
	"maps"
	"slices"
)

// Template returns a block on the best one that lacks only its nonce; see [Mine]
// and [Header.Job]. It is valid for any peer that has its parents, and leaves room
// for [Header.Extra]. The miner gets its reward, so give a real [Address].
//
// It carries the given transactions, whether or not they fit the state, and then
// fills up from the mempool, by a draw that favours high fees and differs from miner
// to miner. If the given ones fail the machine's check the error is [ErrTransaction],
// and if they do not fit in a block [ErrTooLarge].
// Other errors are as for [Engine.Import].
func (e *Engine) Template(miner Address, txs ...[]byte) (*Block, error) {
	p := &e.config.Params
	if err := (&Block{Transactions: txs}).checkShape(p.MaxBlockBytes); err != nil {
		return nil, err
	}
	if err := checkTransactions(e.machine, txs); err != nil {
		return nil, err
	}

	e.writer.Lock()
	defer e.writer.Unlock()
	if e.closed != nil {
		return nil, e.closed
	}
	header, merged, err := e.index.draft(e.chooseParents())
	if err != nil {
		return nil, e.fail(err)
	}
	header.Miner = miner
	used := uint64(header.encodedLen()) + maxShortField + bodyLen(txs)
	if used > p.MaxBlockBytes {
		return nil, fmt.Errorf("%w: the transactions are %d bytes more than fit in this block", ErrTooLarge, used-p.MaxBlockBytes)
	}

	e.state.Lock()
	defer e.state.Unlock()
	block, err := e.cursor.complete(header, merged, func(steps []execution) [][]byte {
		return e.pool.fill(e.machine, header, steps, txs, p.MaxBlockBytes-used)
	})
	if err != nil {
		return nil, e.fail(err)
	}
	return block, nil
}

// chooseParents returns the best block, and what it can merge. Half of the room goes
// to the heaviest blocks, so that a flood of old ones cannot keep fresh work from
// being counted. The rest goes to the oldest, so that light tips do not starve and a
// large side branch goes in bit by bit.
func (e *Engine) chooseParents() []*entry {
	p := &e.config.Params
	m := merger{
		best: e.points.best, unordered: e.unordered,
		// The other half is room for others to merge this block in turn, however
		// late its side branches were published.
		depth: p.MergeDepth / 2,
		forks: make(map[*entry]uint64), chosen: make(map[*entry]bool), ends: make(map[*entry]bool),
		lastMet: make(map[*entry]int),
	}
	m.oldestFork = m.best.size()
	var candidates []*entry
	for _, n := range e.unordered {
		// A block that outranks the best one would become the head.
		if n.size()+m.depth > m.best.size() && byRank(n, m.best) < 0 {
			candidates = append(candidates, n)
		}
	}
	slices.SortFunc(candidates, func(a, b *entry) int { return byRank(b, a) })
	for _, n := range candidates[:min(uint64(len(candidates)), 2*p.MaxParents)] {
		m.take(n, (p.MaxParents-1)/2, p.MaxMergeSet/2, p.MaxMergeSet/2)
	}
	slices.SortFunc(candidates, bySize)
	for _, n := range candidates {
		m.take(n, p.MaxParents-1, p.MaxMergeSet, 1)
	}
	parents := slices.AppendSeq([]*entry{m.best}, maps.Keys(m.ends))
	sortParents(parents)
	return parents
}

// A merger builds up a merge set for a block on best.
type merger struct {
	best      *entry
	unordered map[Hash]*entry
	depth     uint64

	forks      map[*entry]uint64 // the size at which a block's link meets the head chain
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
		oldestFork = min(oldestFork, m.fork(added[i]))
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

// fork returns the size of the block on which n and the best block agree, or 0 if
// that is far too old.
func (m *merger) fork(n *entry) (size uint64) {
	var path []*entry
	for ; n != nil && n.size()+m.depth >= m.best.size(); n = n.head {
		known, ok := m.forks[n]
		if n.onChain {
			known, ok = n.size(), true
		}
		if ok {
			size = known
			break
		}
		path = append(path, n)
	}
	for _, n := range path {
		m.forks[n] = size
	}
	return size
}
