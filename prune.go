package mazzaroth

import (
	"maps"
	"slices"
)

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
	return e.meta.floor > 0 && headSize < e.meta.floor+(reach-1)*e.config.Params.MergeDepth
}

// nextFloor raises the floor in steps, since each costs a rebuild of the index.
func (e *Engine) nextFloor(final *entry) uint64 {
	p := &e.config.Params
	if floor := p.floorBelow(final.size()); floor > e.meta.floor+(p.FinalityDepth+reach*p.MergeDepth)/8 {
		return floor
	}
	return e.meta.floor
}

// shed drops the blocks below the floor from memory. It restores the others into a
// fresh DAG and orderer, so those need no way to delete, and readers go on with
// the old ones meanwhile.
func (e *Engine) shed() error {
	below := func(n *entry) bool { return n.size() < e.meta.floor }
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
		e.orphans.removeFunc(func(n *entry) bool { return e.tooOld(n.size() - 1) })
	})
	return nil
}

// retire takes up to limit blocks that have left memory off the store's recent list
// and, with pruning, up to limit old positions out of the store. The limit spreads
// the work over many commits.
func (e *Engine) retire(b *batch, meta *metaRecord, limit int) error {
	done := min(limit, len(e.expired))
	for _, block := range e.expired[:done] {
		b.set(hashKey(recentKind, block), nil)
		meta.recent--
		if !e.config.Prune {
			continue
		}
		// A block with a position goes when that does.
		place := placeRecord{position: nowhere}
		if _, err := e.archive.find(hashKey(placeKind, block), place.decode); err != nil {
			return err
		}
		if place.position == nowhere || place.position < meta.first {
			b.deleteBlock(block)
		}
	}
	e.expired = e.expired[done:]

	// The block at a position has a size of at most that plus 1.
	for ; e.config.Prune && limit > 0 && meta.first+1 < e.meta.floor; limit-- {
		if err := b.prunePosition(meta.first); err != nil {
			return err
		}
		meta.first++
	}
	return nil
}

func (b *batch) deleteBlock(block Hash) {
	for _, kind := range []byte{headerKind, bodyKind, placeKind} {
		b.set(hashKey(kind, block), nil)
	}
}

func (b *batch) prunePosition(position uint64) error {
	rec, err := b.archive.order(position)
	if err != nil {
		return err
	}
	txs, err := b.archive.body(rec.block)
	if err != nil {
		return err
	}
	b.set(orderKey(position), nil)
	b.deleteBlock(rec.block)
	return b.editTxs(txIDs(txs), func(_ int, tx txRecord) txRecord {
		if tx.decisive().position == position {
			return txRecord{}
		}
		if tx.first.position == position {
			tx.first = tx.accepted // Or undoing that copy would leave the record for good.
		}
		return tx
	})
}
