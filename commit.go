package mazzaroth

import (
	"fmt"
	"slices"
	"sort"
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
	if err := e.repool(c.update.Undone, b.txs); err != nil {
		return err
	}
	points := e.findPoints(e.points.final)
	if err := e.reportDepths(c, fork, points); err != nil {
		return err
	}
	meta := e.meta
	meta.best, meta.final = points.best.hash, points.final.hash
	meta.recent += uint64(len(c.added))
	meta.floor = e.nextFloor(points.final)
	if err := e.retire(b, &meta, 2*len(c.added)+2); err != nil {
		return err
	}
	floorRose := meta.floor > e.meta.floor
	if err := e.publish(c, b.finish(&meta), meta, points); err != nil {
		return err
	}
	e.batch = b.next()
	e.unpool(&c.update)
	e.sequence++
	c.update.Sequence = e.sequence
	e.bodies.add(c.added)
	if floorRose {
		return e.shed()
	}
	return nil
}

// checkSoleWriter catches a second engine on the store before the two damage it.
func (e *Engine) checkSoleWriter() error {
	var stored metaRecord
	err := e.archive.need(metaKey, stored.decode)
	if err == nil && stored != e.meta {
		return fmt.Errorf("%w: another engine has written to the store", ErrConfig)
	}
	return err
}

// recordReorg puts the cursor's way from the committed best block into the batch
// and the update, and makes it the head chain.
func (e *Engine) recordReorg(c *change, b *batch) error {
	if c.best == e.points.best {
		return nil
	}
	fork, links := e.cursor.base, e.cursor.above
	undone, err := e.cursor.committed(fork.size(), e.points.best.size())
	if err != nil {
		return err
	}
	for _, x := range slices.Backward(undone) {
		body, err := e.cursor.body(x.block)
		if err != nil {
			return err
		}
		x.ids = body.ids
		if err := b.undo(&x); err != nil {
			return err
		}
		c.update.Undone = append(c.update.Undone, x.report())
	}
	for last := len(e.chain) - 1; e.chain[last] != fork; last-- {
		e.chain[last].onChain, e.chain = false, e.chain[:last]
	}
	for _, link := range links {
		for i := range link.steps {
			if err := b.apply(&link.steps[i], link.entry); err != nil {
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

func flushInto(b *batch, machine StateMachine) error {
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
func (e *Engine) publish(c *change, records []Record, meta metaRecord, points chainPoints) error {
	e.view.Lock()
	defer e.view.Unlock()
	if err := e.archive.store.Write(records); err != nil {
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
