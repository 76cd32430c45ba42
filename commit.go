package mazzaroth

import (
	"fmt"
	"maps"
	"slices"
	"sort"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// commit writes all that a change did as one batch, and then shows it to readers.
// The cursor is at the new best block. After an error, only what readers see is
// still in step with the store, so the engine must close.
func (e *Engine) commit(c *change) error {
	if err := e.checkSoleWriter(); err != nil {
		return err
	}
	b := e.batch
	for _, n := range c.added {
		b.addBlock(n)
	}
	for _, n := range c.marked {
		b.setRecent(n)
	}
	fork := e.cursor.base
	if err := e.recordReorg(c, b); err != nil {
		return err
	}
	if err := e.repool(c.update.Undone, b.Tx); err != nil {
		return err
	}
	points := e.findPoints(e.points.final)
	if err := e.reportDepths(c, fork, points); err != nil {
		return err
	}
	meta := e.meta
	meta.Best, meta.Final = points.best.hash, points.final.hash
	meta.Recent += uint64(len(c.added))
	meta.Floor = e.nextFloor(points.final)
	if err := e.pruneStore(b, &meta, 2*len(c.added)+2); err != nil {
		return err
	}
	floorRose := meta.Floor > e.meta.Floor
	if err := e.publish(c, b.Finish(&meta), meta, points); err != nil {
		return err
	}
	e.batch.Batch = b.Next()
	e.unpool(&c.update)
	e.sequence++
	c.update.Sequence = e.sequence
	e.bodies.add(c.added)
	if floorRose {
		return e.dropOldBlocks()
	}
	return nil
}

// checkSoleWriter catches a second engine on the store before the two damage it.
func (e *Engine) checkSoleWriter() error {
	var stored records.Meta
	err := e.archive.Need(records.MetaKey, stored.Decode)
	if err == nil && stored != e.meta {
		return fmt.Errorf("%w: another engine has written to the store", ErrConfig)
	}
	return err
}

// recordReorg puts the cursor's way from the committed best block into the batch
// and the update, and makes it the head chain.
func (e *Engine) recordReorg(c *change, b batch) error {
	if c.best == e.points.best {
		return nil
	}
	fork, links := e.cursor.base, e.cursor.above
	undone, err := e.cursor.committed(fork.size(), e.points.best.size())
	if err != nil {
		return err
	}
	for _, x := range slices.Backward(undone) {
		body, err := e.cursor.body(x.Block)
		if err != nil {
			return err
		}
		x.ids = body.ids
		if err := b.Undo(x.position, x.Block, x.ids); err != nil {
			return err
		}
		c.update.Undone = append(c.update.Undone, x.report())
	}
	for last := len(e.chain) - 1; e.chain[last] != fork; last-- {
		e.chain[last].onChain, e.chain = false, e.chain[:last]
	}
	for _, link := range links {
		for i := range link.steps {
			if err := b.Apply(&link.steps[i].Order, placedBy(link.entry, link.steps[i].position), link.steps[i].ids); err != nil {
				return err
			}
			c.update.Applied = append(c.update.Applied, link.steps[i].report())
		}
		link.entry.applied, link.entry.onChain = false, true
		e.chain = append(e.chain, link.entry)
	}

	e.state.Lock()
	defer e.state.Unlock()
	e.cursor.base, e.cursor.above = c.best, nil
	return flushInto(b, e.machine)
}

func flushInto(b batch, machine StateMachine) error {
	changes, err := machine.Flush()
	if err != nil {
		return fault(fmt.Errorf("flushing the state: %w", err))
	}
	return b.addState(changes)
}

// findPoints returns the points of the head chain, given a block that is final
// already. The final block never moves back, though a reorg can lower the size.
func (e *Engine) findPoints(final *entry) chainPoints {
	best := e.chain[len(e.chain)-1]
	tooNew := sort.Search(len(e.chain), func(i int) bool {
		return e.chain[i].size()+e.config.Params.FinalityDepth > best.size()
	})
	if tooNew > 0 && e.chain[tooNew-1].size() > final.size() {
		final = e.chain[tooNew-1]
	}
	i := len(e.chain) - 1
	for e.chain[i] != final && best.header.Weight.Lt(&e.chain[i].confirmedAt) {
		i--
	}
	return chainPoints{best: best, confirmed: e.chain[i], final: final}
}

// reportDepths lists the blocks that became confirmed or final.
func (e *Engine) reportDepths(c *change, fork *entry, now chainPoints) (err error) {
	if c.update.Confirmed, err = e.orderUpTo(now.confirmed, min(e.points.confirmed.size(), fork.size())); err != nil {
		return err
	}
	c.update.Final, err = e.orderUpTo(now.final, e.points.final.size())
	return err
}

func (e *Engine) orderUpTo(last *entry, from uint64) (blocks []Hash, err error) {
	if from >= last.size() {
		return nil, nil
	}
	for block, err := range e.index.orderer.Order(from, last.hash) {
		if err != nil {
			return nil, fault(err)
		}
		blocks = append(blocks, block)
	}
	return blocks, nil
}

// publish writes to the store and changes what readers see, as one step for them.
func (e *Engine) publish(c *change, records []Record, meta records.Meta, points chainPoints) error {
	e.view.Lock()
	defer e.view.Unlock()
	if err := e.config.Store.Write(records); err != nil {
		err = fault(fmt.Errorf("writing to the store: %w", err))
		e.closed = closedBy(err) // The write may have happened all the same.
		return err
	}
	e.meta, e.points = meta, points
	for _, n := range c.added {
		e.unordered[n.hash] = n
	}
	for _, x := range c.update.Undone {
		e.unordered[x.Block] = e.index.entries[x.Block]
	}
	for _, x := range c.update.Applied {
		delete(e.unordered, x.Block)
	}
	return nil
}

// A bodyCache keeps the bodies of the latest blocks in their entries, since
// templates and short reorgs need them again and again.
type bodyCache struct {
	queue []*entry
	bytes uint64
}

const (
	maxCachedBodies    = 1024
	maxCachedBodyBytes = 64 << 20
)

func (c *bodyCache) add(committed []*entry) {
	for _, n := range committed {
		c.queue, c.bytes = append(c.queue, n), c.bytes+n.encodedLen()
	}
	for len(c.queue) > maxCachedBodies || c.bytes > maxCachedBodyBytes {
		oldest := c.queue[0]
		c.bytes -= oldest.encodedLen()
		oldest.body, c.queue[0], c.queue = nil, nil, c.queue[1:]
	}
}

// Every node keeps in memory only the blocks whose size is at least a floor, which
// stays reach merge depths below the final block. That is enough to judge any block
// that could still matter:
//
//   - a block that is merged from now on has its head within one merge depth of the
//     final block;
//   - that block's own merge set is within one more;
//   - finding the edge of that set looks at its parents, within one more;
//   - and a snapshot can prove that it lacks no block only from one merge depth
//     above its floor.
const reach = 4

// floorBelow returns the floor for a final block of the given size; 0 means none.
func (p *Params) floorBelow(finalSize uint64) uint64 {
	return finalSize - min(finalSize, reach*p.MergeDepth)
}

// tooOld reports whether a block whose head has the given size can never be merged
// by this node, which may then lack what it takes to check it.
func (e *Engine) tooOld(headSize uint64) bool {
	return e.meta.Floor > 0 && headSize < e.meta.Floor+(reach-1)*e.config.Params.MergeDepth
}

// nextFloor raises the floor in steps, since each costs a rebuild of the index.
func (e *Engine) nextFloor(final *entry) uint64 {
	p := &e.config.Params
	if floor := p.floorBelow(final.size()); floor > e.meta.Floor+(p.FinalityDepth+reach*p.MergeDepth)/8 {
		return floor
	}
	return e.meta.Floor
}

// dropOldBlocks drops the blocks below the floor from memory. It restores the others into a
// fresh DAG and orderer, so those need no way to delete, and readers go on with
// the old ones meanwhile.
func (e *Engine) dropOldBlocks() error {
	below := func(n *entry) bool { return n.size() < e.meta.Floor }
	fresh := newBlockIndex(&e.config, e.Network())
	for _, n := range e.index.list {
		if below(n) {
			n.head, e.expired = nil, append(e.expired, n.hash)
		} else if err := fresh.restore(n); err != nil {
			return fault(err)
		}
	}
	e.chain = slices.DeleteFunc(e.chain, below)

	e.state.Lock()
	defer e.state.Unlock()
	e.edit(func() {
		e.index, e.cursor.index = fresh, fresh
		maps.DeleteFunc(e.unordered, func(_ Hash, n *entry) bool { return below(n) })
		e.orphans.RemoveFunc(func(n *entry) bool { return e.tooOld(n.size() - 1) })
	})
	return nil
}

// pruneStore takes up to limit blocks that have left memory off the store's recent list
// and, with pruning, up to limit old positions out of the store. The limit spreads
// the work over many commits.
func (e *Engine) pruneStore(b batch, meta *records.Meta, limit int) error {
	done := min(limit, len(e.expired))
	for _, block := range e.expired[:done] {
		b.Set(records.Key(records.RecentKind, block), nil)
		meta.Recent--
		if !e.config.Prune {
			continue
		}
		// A block with a position goes when that does.
		place := records.Place{Position: records.Nowhere}
		if _, err := e.archive.Find(records.Key(records.PlaceKind, block), place.Decode); err != nil {
			return err
		}
		if place.Position == records.Nowhere || place.Position < meta.First {
			b.DeleteBlock(block)
		}
	}
	e.expired = e.expired[done:]

	// The block at a position has a size of at most that plus 1.
	for ; e.config.Prune && limit > 0 && meta.First+1 < e.meta.Floor; limit-- {
		if err := e.prunePosition(b, meta.First); err != nil {
			return err
		}
		meta.First++
	}
	return nil
}

func (e *Engine) prunePosition(b batch, position uint64) error {
	rec, err := e.archive.Order(position)
	if err != nil {
		return err
	}
	txs, err := e.archive.body(rec.Block)
	if err != nil {
		return err
	}
	return b.Prune(position, rec.Block, txIDs(txs))
}
