package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// This file is the second step of a block's way: finding its parents, and adding it to
// the DAG in memory if it fits them.

// placeAll adds what it can of the arrivals to the index, and of the blocks that were
// waiting. An error is a fault.
func (e *Engine) placeAll(c *change) error {
	if err := e.placeQueue(c, e.takePutOff(), nil); err != nil {
		return err
	}
	// Parents first, if the sizes are true, so that no block of the call has to
	// find room among the orphans.
	slices.SortStableFunc(c.arrivals, func(a, b arrival) int { return cmp.Compare(a.size, b.size) })
	for i := range c.arrivals {
		a := &c.arrivals[i]
		n, err := e.worthPlacing(c, a)
		switch {
		case n != nil:
			err = e.placeQueue(c, []*entry{n}, n)
		case err == nil && e.verdicts.Reason(a.hash) != nil:
			err = e.placeQueue(c, e.release(a.hash), nil)
		}
		if err != nil {
			return err
		}
	}
	// A block may have waited for one that came later in this same call.
	c.update.Refused = slices.DeleteFunc(c.update.Refused, func(r Refusal) bool {
		return errors.Is(r.Err, ErrOrphan) && (e.index.entries[r.Block] != nil || e.verdicts.Reason(r.Block) != nil)
	})
	return nil
}

// placeQueue places blocks, and the orphans that wait for them. One may be the caller's.
func (e *Engine) placeQueue(c *change, queue []*entry, callers *entry) error {
	for ; len(queue) > 0; queue = queue[1:] {
		if e.closing.Load() {
			return errInterrupted
		}
		settled, err := e.place(c, queue[0], queue[0] == callers)
		if err != nil {
			return err
		}
		if settled {
			queue = append(queue, e.release(queue[0].hash)...)
		}
	}
	return nil
}

// takePutOff returns the blocks that were put off, but for those whose time is still to come.
func (e *Engine) takePutOff() (due []*entry) {
	if len(e.putOff) == 0 {
		return nil
	}
	e.edit(func() {
		e.putOff = slices.DeleteFunc(e.putOff, func(n *entry) bool {
			held := e.orphans.Get(n.hash) == n
			if n.putOff = held && e.checkTime(&n.header) != nil; held && !n.putOff {
				due = append(due, n)
			}
			return !n.putOff
		})
	})
	return due
}

// worthPlacing returns the entry of an arrival that is worth placing, and refuses any other.
func (e *Engine) worthPlacing(c *change, a *arrival) (*entry, error) {
	if a.broken == nil {
		known, err := e.known(a.hash, &a.block.Header)
		switch {
		case err != nil:
			return nil, err
		case known:
			c.refuse(a.hash, duplicateBlock(a.hash))
			return nil, nil
		case e.verdicts.Reason(a.hash) != nil:
			e.refuseForGood(c, a.hash, &a.block.Header, e.verdicts.Reason(a.hash))
			return nil, nil
		case e.tooOld(a.size - 1):
			e.refuseForGood(c, a.hash, &a.block.Header, errTooOld)
			return nil, nil
		case e.orphans.Get(a.hash) != nil:
			return e.orphans.Get(a.hash), nil
		case a.entry == nil: // It seemed known, but has since been forgotten.
			e.checkArrivalBody(a)
		}
	}
	switch {
	case errors.Is(a.broken, ErrFault):
		return nil, a.broken
	case errors.Is(a.broken, ErrOutdated):
		c.refuse(a.hash, fmt.Errorf("block %v: %w", a.hash, a.broken))
	case errors.Is(a.broken, ErrTransaction):
		e.refuseForGood(c, a.hash, &a.block.Header, a.broken)
	case a.broken != nil:
		// Not remembered: either that costs no work, or the header may be sound.
		c.refuse(a.hash, &RuleError{Block: a.hash, Err: a.broken})
	}
	return a.entry, nil
}

func (e *Engine) known(hash Hash, h *Header) (bool, error) {
	if e.index.entries[hash] != nil || hash == e.genesis.hash {
		return true, nil
	}
	if h.Size >= e.meta.Floor {
		return false, nil
	}
	stored, err := e.archive.header(hash)
	return stored != nil, err
}

var errTooOld = fmt.Errorf("%w: the block forks too far below the final one to be checked or ever merged", ErrPruned)

// place places a block whose body has passed, and reports whether that settled its
// fate. If it must wait, that is reported only for a block of the caller's.
func (e *Engine) place(c *change, n *entry, fromCaller bool) (settled bool, err error) {
	if e.index.entries[n.hash] != nil || e.verdicts.Reason(n.hash) != nil {
		return false, nil // It was released by two parents.
	}
	parents, missing := e.index.resolve(n.header.Parents)
	reason := e.checkMissing(missing)
	if reason == nil && len(missing) > 0 {
		if fromCaller {
			e.edit(func() { e.orphans.Add(n.hash, n, n.encodedLen(), missing) })
			c.refuse(n.hash, &OrphanError{Block: n.hash, Missing: missing})
		}
		return false, nil
	}
	if reason == nil {
		reason = e.checkWelcome(c, n, parents)
	}
	switch {
	case reason == nil:
		c.added, c.update.Added = append(c.added, n), append(c.update.Added, n.hash)
		if e.idle.add(n); n.idle {
			c.update.Idle = append(c.update.Idle, n.hash)
		}
		return true, e.alter(func() error {
			e.orphans.Remove(n.hash)
			return e.index.add(n)
		})
	case errors.Is(reason, ErrFault):
		return false, reason
	case errors.Is(reason, ErrLater):
		e.edit(func() {
			if e.orphans.Add(n.hash, n, n.encodedLen(), nil); !n.putOff {
				n.putOff, e.putOff = true, append(e.putOff, n)
			}
		})
		if fromCaller {
			c.refuse(n.hash, fmt.Errorf("block %v: %w", n.hash, reason))
		}
		return false, nil
	}
	e.edit(func() { e.orphans.Remove(n.hash) })
	if errors.Is(reason, errTooManyIdle) { // There may be room another time.
		c.refuse(n.hash, fmt.Errorf("block %v: %w", n.hash, reason))
		return false, nil
	}
	e.refuseForGood(c, n.hash, &n.header, reason)
	return true, nil
}

// checkWelcome returns why a block that has its parents is not to be added, or a fault.
func (e *Engine) checkWelcome(c *change, n *entry, parents []*entry) error {
	head := parents[0]
	fork := head.fork()
	if fork == nil || e.tooOld(fork.size()) {
		return errTooOld
	}
	if err := e.index.checkInPlace(&n.header, parents); err != nil {
		return err
	}
	n.idle = e.isCheap(n) && e.tooDeep(head, fork)
	if n.idle && e.idle.bytes+idleBytes(n) > uint64(e.config.MaxIdleBytes) && !e.mayOutweigh(c, n, head) {
		return errTooManyIdle
	}
	return e.checkLast(n)
}

// A stranger can mine on an old block at the difficulty of that time, again and again.
// Such blocks are idle: they cost next to nothing, and no order will ever have them
// unless their branch becomes the heaviest. So they share a fixed amount of room.
const (
	idleCheapness = 16
	// idleOverhead stands for a block's entry in memory and its records' keys.
	idleOverhead = 2 << 10
)

var errTooManyIdle = errs.Reword(ErrNoRoom, "no room for more blocks that are far cheaper than the tips and too deep to merge")

// idleBlocks says how much room each idle block takes, until it is ordered or deleted.
type idleBlocks struct {
	blocks map[Hash]uint64
	bytes  uint64
}

func idleBytes(n *entry) uint64 { return n.encodedLen() + idleOverhead }

func (i *idleBlocks) add(n *entry) {
	if n.idle {
		i.blocks[n.hash], i.bytes = idleBytes(n), i.bytes+idleBytes(n)
	}
}

// remove reports whether the block was idle, and if so has the batch delete that record.
func (i *idleBlocks) remove(b batch, block Hash) bool {
	bytes, was := i.blocks[block]
	if was {
		delete(i.blocks, block)
		i.bytes -= bytes
		b.Set(records.Key(records.IdleKind, block), nil)
	}
	return was
}

func (e *Engine) isCheap(n *entry) bool {
	var target uint256.Int
	target.SetBytes32(n.header.Target[:])
	return !target.Div(&target, uint256.NewInt(idleCheapness)).Lt(e.points.best.header.Target.Int())
}

// tooDeep reports whether no block on the best one could merge a child of head, whose
// link leaves the head chain at fork.
func (e *Engine) tooDeep(head, fork *entry) bool {
	merger := e.points.best.size() + uint64(head.height-fork.height) + 2
	return merger-fork.size() > e.config.Params.MergeDepth
}

// mayOutweigh reports whether n leads to a block of the call that claims to outweigh the
// best one, and the call has the work for that.
func (e *Engine) mayOutweigh(c *change, n, head *entry) bool {
	if c.vouched {
		return true
	}
	if c.challenge == nil {
		c.challenge = e.findChallenge(c)
	}
	var reach uint256.Int
	return c.challenge.blocks[n.hash] && !reach.Add(&head.header.Weight, &c.challenge.work).Lt(&c.best.header.Weight)
}

// A challenge is the arrivals that claim to outweigh the best block, with their past
// among the others.
type challenge struct {
	blocks map[Hash]bool
	work   uint256.Int
}

func (e *Engine) findChallenge(c *change) *challenge {
	found, named := &challenge{blocks: make(map[Hash]bool)}, make(map[Hash]bool)
	for _, a := range slices.Backward(c.arrivals) { // Children come first.
		n := cmp.Or(a.entry, e.orphans.Get(a.hash))
		if n == nil || found.blocks[n.hash] || !named[n.hash] && byRank(n, c.best) < 0 {
			continue
		}
		found.blocks[n.hash] = true
		found.work.Add(&found.work, n.header.Target.Work())
		for _, parent := range n.header.Parents {
			named[parent] = true
		}
	}
	return found
}

// checkMissing returns why there is no use in waiting for parents that are not in
// memory, or a fault.
func (e *Engine) checkMissing(parents []Hash) (reason error) {
	for _, parent := range parents {
		switch verdict := e.verdicts.Reason(parent); {
		case errors.Is(verdict, errTooOld):
			reason = errTooOld
		case verdict != nil:
			return fmt.Errorf("%w: %v is invalid", ErrParents, parent)
		case e.meta.Floor > 0:
			// One that only the store has would be asked for, and be a duplicate, for ever.
			if stored, err := e.archive.header(parent); err != nil {
				return err
			} else if stored != nil {
				reason = errTooOld
			}
		}
	}
	return reason
}

func (e *Engine) release(parent Hash) (children []*entry) {
	if e.orphans.Awaited(parent) {
		e.edit(func() { children = e.orphans.Release(parent) })
	}
	return children
}

// refuseForGood refuses a block for a reason that its hash vouches for.
func (e *Engine) refuseForGood(c *change, hash Hash, h *Header, reason error) {
	e.edit(func() { e.verdicts.Add(hash, reason) })
	switch {
	case !errors.Is(reason, errTooOld):
		c.refuse(hash, &RuleError{Block: hash, Err: reason})
	case h.Weight.Gt(&c.best.header.Weight):
		c.update.Conflicts = append(c.update.Conflicts, hash)
		c.refuse(hash, fmt.Errorf("block %v: by its own claim, a %w; %w", hash, ErrFinality, reason))
	default:
		c.refuse(hash, fmt.Errorf("block %v: %w", hash, reason))
	}
}

func (c *change) refuse(block Hash, err error) {
	c.update.Refused = append(c.update.Refused, Refusal{Block: block, Err: err})
}

// An entry is a block in memory. Its hash and header never change.
type entry struct {
	hash   Hash
	header Header
	work   uint256.Int // as the orderer counts it

	// These change only under the engine's view lock.
	head *entry // nil for genesis, and where the head is no longer in memory
	// skip is a block further down the link, chosen by the skew-binary numbers so that a
	// search takes a logarithmic number of steps. It may have left memory.
	skip   *entry
	height int // one more than the head's
	// worked is all the work ordered up to here, whether it added weight or not, from an
	// arbitrary start. Blocks get it when they join the head chain.
	worked uint256.Int
	idle   bool
	putOff bool

	// The rest is for whoever holds the writer lock.
	body      *body // nil if only the store has it
	onChain   bool  // in the link of the committed best block
	applied   bool  // in the cursor's uncommitted links
	listed    bool  // in the sorted list of unordered blocks
	rootOK    bool  // its roots were checked, and are right
	wrongRoot bool  // it, or a block in its link, has a wrong root
	barred    bool  // its link passes by a checkpoint
}

// find returns the newest block of n's link for which ok holds, or nil if that is not
// in memory. If ok holds for a block, it must for its head too.
func (n *entry) find(ok func(*entry) bool) *entry {
	for n != nil && !ok(n) {
		if n.skip != nil && !ok(n.skip) {
			n = n.skip
		} else {
			n = n.head
		}
	}
	return n
}

// upTo returns the newest block of n's link that has at most the given size.
func (n *entry) upTo(size uint64) *entry {
	return n.find(func(m *entry) bool { return m.size() <= size })
}

// holds reports whether m is in n's link.
func (n *entry) holds(m *entry) bool { return n.upTo(m.size()) == m }

// fork returns the last block of n's link on the head chain. It needs the writer lock;
// a reader uses Engine.forkSize.
func (n *entry) fork() *entry { return n.find(func(m *entry) bool { return m.onChain }) }

// A body is a block's transactions and their IDs. It never changes.
type body struct {
	txs [][]byte
	ids []Hash
}

func newBody(txs [][]byte) *body { return &body{txs: txs, ids: txIDs(txs)} }

func (n *entry) size() uint64 { return n.header.Size }

func (n *entry) encodedLen() uint64 { return uint64(n.header.encodedLen()) + bodyLen(n.body.txs) }

func byRank(a, b *entry) int { return compareRank(&a.header.Weight, a.hash, &b.header.Weight, b.hash) }

// bySize is an order with parents before children.
func bySize(a, b *entry) int {
	if c := cmp.Compare(a.size(), b.size()); c != 0 {
		return c
	}
	return a.hash.Compare(b.hash)
}

// A blockIndex holds the blocks in memory, and knows what header each set of
// parents calls for.
type blockIndex struct {
	config  *Config
	eras    schedule
	network Hash
	dag     DAG
	orderer Orderer
	entries map[Hash]*entry
	list    []*entry // parents first
}

func newBlockIndex(config *Config, eras schedule, network Hash) *blockIndex {
	dag := config.NewDAG()
	return &blockIndex{config: config, eras: eras, network: network, dag: dag, orderer: config.NewOrderer(dag), entries: make(map[Hash]*entry)}
}

// add inserts a block whose parents are here, and which is valid.
func (x *blockIndex) add(n *entry) error {
	if err := x.orderer.Add(n.hash, n.header.Parents, n.header.Target.Work()); err != nil {
		return fault(err)
	}
	return x.link(n)
}

// restore inserts a block on the word of its header.
func (x *blockIndex) restore(n *entry) error {
	if err := n.restoreInto(x.orderer); err != nil {
		return err
	}
	return x.link(n)
}

func (n *entry) restoreInto(orderer Orderer) error {
	h := &n.header
	at := Placement{Size: h.Size, Distance: h.Distance, Weight: h.Weight, Work: *h.Target.Work()}
	if len(h.Parents) > 0 {
		at.Head = h.Parents[0]
	}
	return orderer.Restore(n.hash, h.Parents, at)
}

func (x *blockIndex) link(n *entry) error {
	at, err := x.orderer.Placement(n.hash)
	if err != nil {
		return fault(err)
	}
	n.work, n.head = at.Work, x.entries[at.Head]
	if head := n.head; head != nil {
		n.skip, n.height = head, head.height+1
		if s := head.skip; s != nil && s.skip != nil && head.height-s.height == s.height-s.skip.height {
			n.skip = s.skip
		}
		n.wrongRoot, n.barred = head.wrongRoot, head.barred || x.config.passesBy(n)
	}
	x.entries[n.hash] = n
	x.list = append(x.list, n)
	return nil
}

// resolve returns the entries of the blocks that are here, and the other hashes.
func (x *blockIndex) resolve(blocks []Hash) (found []*entry, missing []Hash) {
	found = make([]*entry, 0, len(blocks))
	for _, hash := range blocks {
		if n := x.entries[hash]; n != nil {
			found = append(found, n)
		} else {
			missing = append(missing, hash)
		}
	}
	return found, missing
}

// sortParents puts distinct parents in the order that a header lists them.
func sortParents(parents []*entry) {
	head := slices.Index(parents, slices.MaxFunc(parents, byRank))
	parents[0], parents[head] = parents[head], parents[0]
	slices.SortFunc(parents[1:], func(a, b *entry) int { return a.hash.Compare(b.hash) })
}

// draft returns a header with all the fields that follow from the parents, which
// must be sorted, and its merge set. Its time is the earliest that it may have.
// It applies no limits.
func (x *blockIndex) draft(parents []*entry) (*Header, []Merged, error) {
	h := &Header{Network: x.network, Parents: make([]Hash, len(parents))}
	for i, p := range parents {
		h.Parents[i], h.Time = p.hash, max(h.Time, p.header.Time)
	}
	// The target depends on the placement, and the weight on the target. Nothing
	// else depends on the work, so the first preview can do without it.
	at, merged, err := x.orderer.Preview(h.Parents, nil)
	if err != nil {
		return nil, nil, fault(err)
	}
	era := x.eras.at(at.Size - 1)
	difficulty, err := era.controller.Next(x.difficultyInput(era, &at, parents, merged))
	if err != nil {
		return nil, nil, fault(fmt.Errorf("difficulty controller: %w", err))
	}
	if !era.params.allows(difficulty.Target) || len(difficulty.State) > maxShortField {
		return nil, nil, fault(fmt.Errorf("%w: the difficulty controller gave target %v and %d bytes of state",
			ErrConfig, difficulty.Target, len(difficulty.State)))
	}
	if at, _, err = x.orderer.Preview(h.Parents, difficulty.Target.Work()); err != nil {
		return nil, nil, fault(err)
	}
	h.Version, h.Rules = era.version, era.rules
	h.Size, h.Distance, h.Weight = at.Size, at.Distance, at.Weight
	h.Target, h.DifficultyState = difficulty.Target, append([]byte(nil), difficulty.State...)
	if era.params.Clock != (Clock{}) {
		h.Time = max(h.Time, 1) // 0 stands for none.
	}
	return h, merged, nil
}

func (x *blockIndex) difficultyInput(era *era, at *Placement, parents []*entry, merged []Merged) DifficultyInput {
	in := DifficultyInput{Size: at.Size, Distance: at.Distance, Era: era.number, Parents: make([]DifficultySample, len(parents))}
	if head := &parents[0].header; head.Size > era.restarted {
		in.State = head.DifficultyState
	}
	sample := func(h *Header, depth uint64) DifficultySample {
		s := DifficultySample{Target: h.Target, Distance: h.Distance, Depth: depth, Time: h.Time}
		if h.Size <= era.restarted { // Or the old targets would pull the new one back.
			s.Target = era.params.InitialTarget
		}
		return s
	}
	for i, p := range parents {
		in.Parents[i] = sample(&p.header, 0)
	}
	in.Added = append(make([]DifficultySample, 0, 1+len(merged)), in.Parents[0])
	for _, m := range merged {
		in.Added = append(in.Added, sample(&x.entries[m.Block].header, m.Depth))
	}
	return in
}
