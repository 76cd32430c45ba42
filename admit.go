package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

// An arrival is a block that has had the checks that need no lock.
type arrival struct {
	hash   Hash
	size   uint64 // as claimed
	block  *Block // the caller's
	entry  *entry // a private copy, if the body was checked and passed
	broken error  // the rule that it breaks, if any
}

// vetAll checks blocks on all cores.
func (e *Engine) vetAll(blocks []*Block) []arrival {
	arrivals := make([]arrival, len(blocks))
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < int64(len(blocks)); i = next.Add(1) - 1 {
			arrivals[i] = e.vet(blocks[i])
		}
	}
	var helpers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(blocks)) - 1 {
		helpers.Go(work)
	}
	work()
	helpers.Wait()
	return arrivals
}

func (e *Engine) vet(block *Block) arrival {
	if block == nil {
		return arrival{broken: fmt.Errorf("%w: the block is nil", ErrEncoding)}
	}
	a := arrival{hash: block.Hash(), size: block.Header.Size, block: block}
	if a.hash == e.genesis.hash {
		return a
	}
	if a.broken = checkAlone(&e.config.Params, e.Network(), block, a.hash); a.broken != nil {
		return a
	}
	e.view.RLock()
	needless := e.index.entries[a.hash] != nil || e.orphans.get(a.hash) != nil || e.verdicts.reasons[a.hash] != nil ||
		e.tooOld(a.size-1) || e.closed != nil
	e.view.RUnlock()
	if !needless {
		e.vetBody(&a)
	}
	return a
}

func (e *Engine) vetBody(a *arrival) {
	n := &entry{hash: a.hash, header: a.block.Header.clone(), body: newBody(cloneTransactions(a.block.Transactions))}
	if a.broken = checkBody(e.machine, &n.header, n.body); a.broken == nil {
		a.entry = n
	}
}

// admitAll adds what it can of the arrivals to the index, and of the orphans that
// wait for them. An error is a fault.
func (e *Engine) admitAll(c *change, arrivals []arrival) error {
	// Parents first, if the sizes are true, so that no block of the call has to
	// find room among the orphans.
	slices.SortStableFunc(arrivals, func(a, b arrival) int { return cmp.Compare(a.size, b.size) })
	for i := range arrivals {
		n, err := e.screen(c, &arrivals[i])
		if err != nil {
			return err
		}
		var queue []*entry
		if n != nil {
			queue = append(queue, n)
		} else if e.verdicts.reasons[arrivals[i].hash] != nil {
			queue = e.release(arrivals[i].hash)
		}
		for ; len(queue) > 0; queue = queue[1:] {
			settled, err := e.admit(c, queue[0], queue[0] == n)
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
		return errors.Is(r.Err, ErrOrphan) && (e.index.entries[r.Block] != nil || e.verdicts.reasons[r.Block] != nil)
	})
	return nil
}

// screen returns the entry of an arrival that is worth placing, and refuses any other.
func (e *Engine) screen(c *change, a *arrival) (*entry, error) {
	if a.broken == nil {
		known, err := e.known(a.hash, &a.block.Header)
		switch {
		case err != nil:
			return nil, err
		case known:
			c.refuse(a.hash, duplicateBlock(a.hash))
			return nil, nil
		case e.verdicts.reasons[a.hash] != nil:
			e.refuseForGood(c, a.hash, &a.block.Header, e.verdicts.reasons[a.hash])
			return nil, nil
		case e.tooOld(a.size - 1):
			e.refuseForGood(c, a.hash, &a.block.Header, errTooOld)
			return nil, nil
		case e.orphans.get(a.hash) != nil:
			return e.orphans.get(a.hash), nil
		case a.entry == nil: // It seemed known, but has since been forgotten.
			e.vetBody(a)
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
	if h.Size >= e.meta.floor {
		return false, nil
	}
	stored, err := e.archive.header(hash)
	return stored != nil, err
}

var errTooOld = fmt.Errorf("%w: the block is too far below the final one to be checked or ever merged", ErrPruned)

// admit places a block whose body has passed, and reports whether that settled its
// fate. If it must wait, that is reported only for a block of the caller's.
func (e *Engine) admit(c *change, n *entry, fromCaller bool) (settled bool, err error) {
	if e.index.entries[n.hash] != nil || e.verdicts.reasons[n.hash] != nil {
		return false, nil // It was released by two parents.
	}
	parents, missing := e.index.resolve(n.header.Parents)
	reason := e.checkMissing(missing)
	switch {
	case reason != nil:
	case len(missing) > 0:
		if fromCaller {
			e.edit(func() { e.orphans.add(n, missing) })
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
		if e.orphans.remove(n); reason == nil {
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
		switch verdict := e.verdicts.reasons[parent]; {
		case errors.Is(verdict, errTooOld):
			reason = errTooOld
		case verdict != nil:
			return fmt.Errorf("%w: %v is invalid", ErrParents, parent)
		case e.meta.floor > 0:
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
	if len(e.orphans.children[parent]) > 0 {
		e.edit(func() { children = e.orphans.release(parent) })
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
	e.edit(func() { e.verdicts.add(hash, reason) })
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
