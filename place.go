package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/holiman/uint256"
)

// placeAll adds what it can of the arrivals to the index, and of the orphans that
// wait for them. An error is a fault.
func (e *Engine) placeAll(c *change, arrivals []arrival) error {
	// Parents first, if the sizes are true, so that no block of the call has to
	// find room among the orphans.
	slices.SortStableFunc(arrivals, func(a, b arrival) int { return cmp.Compare(a.size, b.size) })
	for i := range arrivals {
		n, err := e.worthPlacing(c, &arrivals[i])
		if err != nil {
			return err
		}
		var queue []*entry
		if n != nil {
			queue = append(queue, n)
		} else if e.verdicts.Reason(arrivals[i].hash) != nil {
			queue = e.release(arrivals[i].hash)
		}
		for ; len(queue) > 0; queue = queue[1:] {
			settled, err := e.place(c, queue[0], queue[0] == n)
			if err != nil {
				return err
			}
			if settled {
				queue = append(queue, e.release(queue[0].hash)...)
			}
		}
	}
	// A block may have waited for one that came later in this same call.
	c.update.Refused = slices.DeleteFunc(c.update.Refused, func(r Refusal) bool {
		return errors.Is(r.Err, ErrOrphan) && (e.index.entries[r.Block] != nil || e.verdicts.Reason(r.Block) != nil)
	})
	return nil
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

var errTooOld = fmt.Errorf("%w: the block is too far below the final one to be checked or ever merged", ErrPruned)

// place places a block whose body has passed, and reports whether that settled its
// fate. If it must wait, that is reported only for a block of the caller's.
func (e *Engine) place(c *change, n *entry, fromCaller bool) (settled bool, err error) {
	if e.index.entries[n.hash] != nil || e.verdicts.Reason(n.hash) != nil {
		return false, nil // It was released by two parents.
	}
	parents, missing := e.index.resolve(n.header.Parents)
	reason := e.checkMissing(missing)
	switch {
	case reason != nil:
	case len(missing) > 0:
		if fromCaller {
			e.edit(func() { e.orphans.Add(n.hash, n, n.encodedLen(), missing) })
			c.refuse(n.hash, &OrphanError{Block: n.hash, Missing: missing})
		}
		return false, nil
	case e.tooOld(parents[0].size()):
		reason = errTooOld
	default:
		reason = e.index.checkInPlace(&n.header, parents)
	}
	if errors.Is(reason, ErrFault) {
		return false, reason
	}
	e.edit(func() {
		if e.orphans.Remove(n.hash); reason == nil {
			err = e.index.add(n)
		}
	})
	if reason != nil {
		e.refuseForGood(c, n.hash, &n.header, reason)
		return true, nil
	}
	c.added, c.update.Added = append(c.added, n), append(c.update.Added, n.hash)
	return true, err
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

// edit makes a short change to what readers see.
func (e *Engine) edit(change func()) {
	e.view.Lock()
	defer e.view.Unlock()
	change()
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

// An entry is a block in memory. Its hash and header never change. The rest is
// for whoever holds the engine's writer lock.
type entry struct {
	hash   Hash
	header Header
	head   *entry // nil for genesis, and where the head is no longer in memory
	body   *body  // nil if only the store has it

	work uint256.Int // as the orderer counts it
	// confirmedAt is the best block's weight at which this one, if on the head
	// chain, is confirmed.
	confirmedAt uint256.Int

	onChain    bool // in the link of the committed best block
	applied    bool // in the cursor's uncommitted links
	rootOK     bool // its state root was checked, and is right
	wrongRoot  bool // it, or a block in its link, has a wrong state root
	belowFinal bool // the final block is not in its link
}

// A body is a block's transactions and their IDs. It never changes.
type body struct {
	txs [][]byte
	ids []Hash
}

func newBody(txs [][]byte) *body { return &body{txs: txs, ids: txIDs(txs)} }

func (n *entry) size() uint64 { return n.header.Size }

func (n *entry) encodedLen() uint64 { return uint64(n.header.encodedLen()) + bodyLen(n.body.txs) }

func (n *entry) sample() DifficultySample {
	return DifficultySample{Target: n.header.Target, Distance: n.header.Distance}
}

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
	network Hash
	dag     DAG
	orderer Orderer
	entries map[Hash]*entry
	list    []*entry // parents first
}

func newBlockIndex(config *Config, network Hash) *blockIndex {
	dag := config.NewDAG()
	return &blockIndex{config: config, network: network, dag: dag, orderer: config.NewOrderer(dag), entries: make(map[Hash]*entry)}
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
	h := &n.header
	at := Placement{Size: h.Size, Distance: h.Distance, Weight: h.Weight, Work: *h.Target.Work()}
	if len(h.Parents) > 0 {
		at.Head = h.Parents[0]
	}
	if err := x.orderer.Restore(n.hash, h.Parents, at); err != nil {
		return err
	}
	return x.link(n)
}

func (x *blockIndex) link(n *entry) error {
	at, err := x.orderer.Placement(n.hash)
	if err != nil {
		return fault(err)
	}
	n.work = at.Work
	n.confirmedAt.Mul(&at.Work, uint256.NewInt(x.config.Params.ConfirmationDepth))
	n.confirmedAt.Add(&n.confirmedAt, &at.Weight)
	n.head = x.entries[at.Head]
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
// must be sorted, and its merge set. It applies no limits.
func (x *blockIndex) draft(parents []*entry) (*Header, []Merged, error) {
	h := &Header{Network: x.network, Parents: make([]Hash, len(parents))}
	in := DifficultyInput{State: parents[0].header.DifficultyState, Parents: make([]DifficultySample, len(parents))}
	for i, p := range parents {
		h.Parents[i], in.Parents[i] = p.hash, p.sample()
	}
	// The target depends on the placement, and the weight on the target. Nothing
	// else depends on the work, so the first preview can do without it.
	at, merged, err := x.orderer.Preview(h.Parents, nil)
	if err != nil {
		return nil, nil, fault(err)
	}
	in.Size, in.Distance = at.Size, at.Distance
	in.Added = append(make([]DifficultySample, 0, 1+len(merged)), parents[0].sample())
	for _, m := range merged {
		sample := x.entries[m.Block].sample()
		sample.Depth = m.Depth
		in.Added = append(in.Added, sample)
	}
	difficulty, err := x.config.Difficulty.Next(in)
	if err != nil {
		return nil, nil, fault(fmt.Errorf("difficulty controller: %w", err))
	}
	if !x.config.Params.allows(difficulty.Target) || len(difficulty.State) > maxShortField {
		return nil, nil, fault(fmt.Errorf("%w: the difficulty controller gave target %v and %d bytes of state",
			ErrConfig, difficulty.Target, len(difficulty.State)))
	}
	if at, _, err = x.orderer.Preview(h.Parents, difficulty.Target.Work()); err != nil {
		return nil, nil, fault(err)
	}
	h.Size, h.Distance, h.Weight = at.Size, at.Distance, at.Weight
	h.Target, h.DifficultyState = difficulty.Target, append([]byte(nil), difficulty.State...)
	return h, merged, nil
}
