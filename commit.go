package mazzaroth

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// This file is the last step of a block's way: one write to the store, and the report.
// It also lets old blocks go, from memory and from the store.

// commit writes all that a change did as one batch, and then shows it to readers.
// The cursor is at the new best block. After an error, only what readers see is
// still in step with the store, so the engine must close.
func (e *Engine) commit(c *change) error {
	if err := e.checkSoleWriter(); err != nil {
		return err
	}
	b, meta := e.batch, e.meta
	b.Expect(recordsPerBlock*len(c.added) + 2)
	for _, n := range c.added {
		b.addBlock(n)
		meta.Version2 = meta.Version2 || n.header.Version == headerVersion2
	}
	fork := e.cursor.base
	if err := e.recordReorg(c, b); err != nil {
		return err
	}
	if err := e.repool(c.update.Undone, b.Tx); err != nil {
		return err
	}
	points, err := e.movePoints(c, fork)
	if err != nil {
		return err
	}
	if points.confirmed.hash != e.saved {
		e.saved = points.confirmed.hash
		b.Set(records.ConfirmedKey, (&records.Confirmed{Block: e.saved}).Encode())
	}
	meta.Best, meta.Final = points.best.hash, points.final.hash
	meta.Recent += uint64(len(c.added))
	if meta.Floor, err = e.raiseFloor(points.final, len(c.added)); err != nil {
		return err
	}
	if err := e.pruneStore(b, &meta, 2*len(c.added)+2); err != nil {
		return err
	}
	e.saveTxs(b)
	floorRises := meta.Floor > e.meta.Floor
	err = e.save(b, meta, func() error {
		e.points = points
		if e.moveFrontier(c, fork); floorRises {
			e.dropOldBlocks()
		}
		return nil
	})
	if err != nil {
		return err
	}
	e.batch.Batch = b.Next()
	e.bodies.add(c.added)
	e.report(c)
	return nil
}

// recordsPerBlock are its header, body, place, position and listing as recent.
const recordsPerBlock = 5

// save writes a batch and changes what readers see, as one step for them.
func (e *Engine) save(b batch, meta records.Meta, publish func() error) error {
	written := b.Finish(&meta)
	return e.alter(func() error {
		if e.closed != nil {
			return e.closed
		}
		e.beforeWrite(written)
		defer e.watchers.wake()
		if err := e.config.Store.Write(written); err != nil {
			return fmt.Errorf("writing to the store: %w", err) // It may have happened all the same.
		}
		e.meta = meta
		return publish()
	})
}

// report tells the mempool of a change that is saved, and numbers its update.
func (e *Engine) report(c *change) {
	e.unpool(&c.update)
	e.sequence++
	c.update.Sequence = e.sequence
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
	var changes []Record
	var failed [2]error
	tasks := [2]func(){
		func() { failed[0] = e.recordOrder(c, b, fork, links) },
		func() {
			failed[1] = e.execute(func() (err error) {
				e.cursor.base, e.cursor.above = c.best, nil
				changes, err = flush(e.machine)
				return err
			})
		},
	}
	// Both mostly wait for memory, and a node that has checked a block's signatures
	// before has nothing else for a second core to do.
	if last := links[len(links)-1].steps; len(last[len(last)-1].ids) >= manyTxs {
		parallel.Each(len(tasks), func(i int) { tasks[i]() })
	} else if tasks[0](); failed[0] == nil {
		tasks[1]()
	}
	if err := cmp.Or(failed[:]...); err != nil {
		return err
	}
	return b.addState(changes)
}

// manyTxs in the best block repay waking another core.
const manyTxs = 256

// recordOrder is the part of recordReorg that leaves the machine alone.
func (e *Engine) recordOrder(c *change, b batch, fork *entry, links []chainLink) error {
	if _, err := e.undoFrom(c, b, fork.size()); err != nil {
		return err
	}
	for last := len(e.chain) - 1; e.chain[last] != fork; last-- {
		e.chain[last].onChain, e.chain = false, e.chain[:last]
	}
	for _, link := range links {
		for i := range link.steps {
			x := &link.steps[i]
			if err := b.Apply(&x.Order, placedBy(link.entry, x.position), x.ids); err != nil {
				return err
			}
			e.idle.remove(b, x.Block)
			c.update.Applied = append(c.update.Applied, x.report())
		}
		link.entry.applied, link.entry.onChain = false, true
		e.chain = append(e.chain, link.entry)
	}
	e.edit(func() {
		for _, link := range links {
			e.index.sumWork(link.entry, link.steps)
		}
	})
	return nil
}

// undoFrom takes the committed positions from one on out of the batch, lists them in the
// update, and returns them.
func (e *Engine) undoFrom(c *change, b batch, position uint64) ([]execution, error) {
	undone, err := e.archive.steps(position, e.points.best.size())
	if err != nil {
		return nil, err
	}
	for _, x := range slices.Backward(undone) {
		body, err := e.cursor.body(x.Block)
		if err != nil {
			return nil, err
		}
		x.ids = body.ids
		if err := cmp.Or(b.Undo(x.position, x.Block, x.ids), e.cursor.interrupted()); err != nil {
			return nil, err
		}
		c.update.Undone = append(c.update.Undone, x.report())
	}
	return undone, nil
}

func flush(machine StateMachine) ([]Record, error) {
	changes, err := machine.Flush()
	if err != nil {
		return nil, fault(fmt.Errorf("flushing the state: %w", err))
	}
	return changes, nil
}

func flushInto(b batch, machine StateMachine) error {
	changes, err := flush(machine)
	if err != nil {
		return err
	}
	return b.addState(changes)
}

// moveFrontier brings the lists of tips and unordered blocks in step with a change.
func (e *Engine) moveFrontier(c *change, fork *entry) {
	for _, n := range c.added {
		for _, parent := range n.header.Parents {
			e.tips.Delete(e.index.entries[parent])
		}
		e.tips.Set(n)
		e.unordered[n.hash] = n
	}
	for _, x := range c.update.Undone {
		e.unordered[x.Block] = e.index.entries[x.Block]
	}
	for _, x := range c.update.Applied {
		n := e.unordered[x.Block]
		if e.unlist(n); n.idle {
			_, tip := e.tips.Delete(n)
			if n.idle = false; tip {
				e.tips.Set(n)
			}
		}
	}
	// Only now, since most of those blocks are ordered at once.
	for _, n := range c.added {
		e.list(e.unordered[n.hash])
	}
	for _, x := range c.update.Undone {
		e.list(e.unordered[x.Block])
	}
	if fork.size() <= e.candidates.givenUp && len(c.update.Undone) > 0 {
		e.findCandidates()
	}
}

// list files an unordered block, unless it is nil, where queries and templates find it.
func (e *Engine) list(n *entry) {
	if n != nil {
		n.listed = true
		e.bySize.Set(n)
		e.addCandidate(n)
	}
}

// unlist removes a block from the unordered ones, if it is there.
func (e *Engine) unlist(n *entry) {
	if delete(e.unordered, n.hash); n.listed {
		n.listed = false
		e.bySize.Delete(n)
		e.candidates.remove(n)
	}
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

// A rebuild restores the blocks above a higher floor into a fresh DAG and orderer, so
// that those need no way to delete. Readers go on with the old ones meanwhile.
type rebuild struct {
	floor   uint64
	dag     DAG
	orderer Orderer
	// The index's list is sorted into these, from its start.
	kept, dropped []*entry
	edge          []*entry // kept, with a head that is dropped
}

// A commit takes a rebuild so many blocks further, for itself and each block that it adds.
const (
	rebuildPerCommit = 256
	rebuildPerBlock  = 64
)

// raiseFloor does a commit's share of a rebuild, and returns the floor after it. The
// floor rises in large steps, since each costs a whole rebuild.
func (e *Engine) raiseFloor(final *entry, added int) (uint64, error) {
	p := &e.config.Params
	if floor := p.floorBelow(final.size()); e.rebuild == nil && floor > e.meta.Floor+(p.FinalityDepth+reach*p.MergeDepth)/8 {
		dag := e.config.NewDAG()
		e.rebuild = &rebuild{floor: floor, dag: dag, orderer: e.config.NewOrderer(dag)}
	}
	r := e.rebuild
	if r == nil {
		return e.meta.Floor, nil
	}
	left := e.index.list[len(r.kept)+len(r.dropped):]
	share := min(len(left), rebuildPerCommit+rebuildPerBlock*min(added, math.MaxInt32/(2*rebuildPerBlock)))
	for _, n := range left[:share] {
		if n.size() < r.floor {
			r.dropped = append(r.dropped, n)
			continue
		}
		if err := n.restoreInto(r.orderer); err != nil {
			return 0, fault(err)
		}
		if r.kept = append(r.kept, n); n.head != nil && n.head.size() < r.floor {
			r.edge = append(r.edge, n)
		}
	}
	if share < len(left) {
		return e.meta.Floor, nil
	}
	return r.floor, nil
}

// dropOldBlocks puts a finished rebuild to use.
func (e *Engine) dropOldBlocks() {
	r, x := e.rebuild, e.index
	e.rebuild, x.dag, x.orderer, x.list = nil, r.dag, r.orderer, r.kept
	for _, n := range r.dropped {
		if delete(x.entries, n.hash); n.listed {
			e.unlist(n)
			e.tips.Delete(n)
		}
		e.expired = append(e.expired, n.hash)
	}
	for _, n := range slices.Concat(r.dropped, r.edge) {
		n.head, n.skip = nil, nil
	}
	e.chain = slices.Delete(e.chain, 0, sort.Search(len(e.chain), func(i int) bool { return e.chain[i].size() >= r.floor }))
	e.orphans.RemoveFunc(func(n *entry) bool { return e.tooOld(n.size() - 1) })
}

// pruneStore takes up to limit blocks that have left memory off the store's recent list
// and, with pruning, up to limit old positions out of the store. The limit spreads
// the work over many commits.
func (e *Engine) pruneStore(b batch, meta *records.Meta, limit int) error {
	done := min(limit, len(e.expired))
	for _, block := range e.expired[:done] {
		b.Set(records.Key(records.RecentKind, block), nil)
		meta.Recent--
		if e.idle.remove(b, block) { // Even a full node owes these no room for good.
			b.DeleteBlock(block)
			continue
		}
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
