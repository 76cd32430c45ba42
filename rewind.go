package mazzaroth

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// This file takes a node back from a wrong chain: at an operator's word, or after a late upgrade.

// Reconsider tries a block again that was refused or found to have a wrong root, say
// after you have mended what [Config.CheckHeader] or the state machine relies on. Other
// verdicts may rest on that one, so it forgets them all, as a restart does. A block that
// was refused is not kept, and must come again.
//
// It fails with [ErrUnknownBlock] if the engine has neither the block nor a verdict on
// it, and otherwise as [Engine.Import] does.
func (e *Engine) Reconsider(block Hash) (Update, error) {
	return e.write(func(c *change) error {
		if e.index.entries[block] == nil && e.verdicts.Reason(block) == nil {
			return c.decline(unknownBlock(block))
		}
		e.edit(e.verdicts.Clear)
		for _, n := range e.index.list {
			n.wrongRoot = false
		}
		return e.retryRivals(c)
	})
}

// Rewind makes a block of the head chain the best one, and deletes every block that is
// not in its past, even a final one. It is an operator's way out of a split: rewind to
// before the fork, and the node follows the heaviest chain that its peers have. The
// update lists what was undone, and [Engine.Follow] can undo it too, if that is at most
// 256 MiB. It is all one write, and holds up all other calls.
// If the machine's rules have changed, so that reverting ends on a wrong root, a node with
// the whole history executes it again from genesis.
//
// It fails with [ErrUnknownBlock] for a block off the head chain, with [ErrPruned] if the
// node lacks the history to go on from there, and otherwise as [Engine.Import] does.
func (e *Engine) Rewind(block Hash) (Update, error) {
	return e.write(func(c *change) error {
		top, meta, err := e.rewindTarget(block)
		if err != nil {
			return c.decline(err)
		}
		if err := e.checkSoleWriter(); err != nil {
			return err
		}
		b := e.batch
		if err := e.keepForFollowers(b, top); err != nil {
			return err
		}
		if err := e.execute(func() error { return e.undoAbove(c, b, top) }); err != nil {
			return err
		}
		if err := e.repool(c.update.Undone, b.Tx); err != nil {
			return err
		}
		if meta.Recent, err = e.relist(b, top.size(), meta.Floor); err != nil {
			return err
		}
		if top.size() < e.points.confirmed.size() {
			b.Set(records.ConfirmedKey, (&records.Confirmed{Block: block}).Encode())
		}
		e.noteUndone(c, top)
		if err := e.execute(func() error { return e.save(b, meta, e.reload) }); err != nil {
			return err
		}
		c.best, e.batch.Batch = e.points.best, b.Next()
		e.report(c)
		return nil
	})
}

// rewindTarget returns the block to rewind to, and the meta record afterwards.
func (e *Engine) rewindTarget(block Hash) (*entry, records.Meta, error) {
	meta := e.meta
	header, err := e.header(block)
	if err != nil {
		return nil, meta, err
	}
	if place, _, err := e.archive.Place(block); err != nil || place.Via != block {
		return nil, meta, cmp.Or(err, fmt.Errorf("%w on the head chain", unknownBlock(block)))
	}
	if meta.Best = block; header.Size < e.points.final.size() {
		meta.Final, meta.Floor = block, min(meta.Floor, e.config.Params.floorBelow(header.Size))
	}
	if header.Size < meta.First || meta.First > 0 && meta.Floor < e.meta.Floor && meta.Floor <= meta.First {
		return nil, meta, fmt.Errorf("%w: this node cannot go back to block %v; start afresh, or from a snapshot", ErrPruned, block)
	}
	return &entry{hash: block, header: *header}, meta, nil
}

// maxRewoundBytes bounds what one rewind keeps, so that it still fits in one write.
const maxRewoundBytes = 256 << 20

// keepForFollowers stores the positions after top as a follower needs them to undo them,
// or none if they are too large.
func (e *Engine) keepForFollowers(b batch, top *entry) error {
	var kept []Record
	for position, size := top.size(), 0; position < e.points.best.size(); position++ {
		m, err := e.moveAt(position)
		if err != nil {
			return err
		}
		header, err := e.header(m.Block)
		if err != nil {
			return err
		}
		txs, err := e.archive.body(m.Block)
		if err != nil {
			return err
		}
		rec := records.Rewound{Before: m.before.via, Block: appendBody(header.append(nil), txs), Order: m.Order}
		kept = append(kept, Record{Key: records.RewoundKey(position, m.after.via), Value: rec.Encode()})
		if size += len(rec.Block) + len(rec.Order.Data); size > maxRewoundBytes {
			return nil
		}
	}
	for _, r := range kept {
		b.Set(r.Key, r.Value)
	}
	return nil
}

// undoAbove takes the positions after a head-chain block out of the state and the store.
func (e *Engine) undoAbove(c *change, b batch, top *entry) error {
	if err := e.cursor.settle(); err != nil {
		return err
	}
	undone, err := e.undoFrom(c, b, top.size())
	if err != nil {
		return err
	}
	if err := e.cursor.revert(undone); err != nil {
		return err
	}
	e.cursor.base = top
	if err := checkRoot(e.machine, &top.header); err == nil {
		return flushInto(b, e.machine)
	} else if !errors.Is(err, ErrStateRoot) || e.meta.First > 0 {
		return err
	}
	return e.replay(b, top)
}

// replay makes the state of a head-chain block anew from genesis, and has the batch
// replace the stored one. A machine may be unable to take back what an older one did.
func (e *Engine) replay(b batch, top *entry) error {
	machine, err := e.config.newMachine()
	if err != nil {
		return err
	}
	c := cursor{machine: machine, index: e.index, archive: e.archive, closing: &e.closing}
	for position := uint64(1); position < top.size(); position, c.tail = position+1, nil {
		steps, err := e.archive.steps(position, position+1)
		if err == nil {
			err = c.run(steps, false)
		}
		if err != nil {
			return err
		}
	}
	state, err := machine.Flush()
	if err != nil {
		return err
	}
	state = slices.DeleteFunc(state, func(r Record) bool { return len(r.Value) == 0 })
	sortRecords(state)
	stale, err := e.archive.state()
	if err != nil {
		return err
	}
	for _, old := range stale {
		if _, kept := slices.BinarySearchFunc(state, old.Key, func(r Record, key []byte) int { return bytes.Compare(r.Key, key) }); !kept {
			b.Add(records.StateKind, old.Key, nil)
		}
	}
	return cmp.Or(b.addState(state), loadState(e.machine, slices.Values(state), &top.header))
}

// relist deletes the blocks from the floor up that are not among the first positions of
// the order, and lists the others as recent. It returns how many are then listed.
func (e *Engine) relist(b batch, positions, floor uint64) (uint64, error) {
	sizes := make(map[Hash]uint64)
	for _, n := range e.index.list {
		sizes[n.hash] = n.size()
	}
	if floor < e.meta.Floor {
		if err := e.archive.headersFrom(floor, sizes); err != nil {
			return 0, err
		}
	}
	var listed uint64
	for _, block := range e.expired {
		if _, ok := sizes[block]; !ok {
			listed++
		}
	}
	for block, size := range sizes {
		place, ordered, err := e.archive.Place(block)
		if err != nil {
			return 0, err
		}
		if ordered && (place.Position < positions || place.Position == records.Nowhere) {
			b.setRecent(block, size)
			listed++
			continue
		}
		b.DeleteBlock(block)
		b.Set(records.Key(records.RecentKind, block), nil)
		b.Set(records.Key(records.IdleKind, block), nil)
	}
	return listed, nil
}

// dropOutdated deals with a store that has blocks of other rules than the schedule's.
// A node that has missed an upgrade may have followed other such nodes past it. If it
// has confirmed none of their blocks, it takes them back, under the old rules.
func (e *Engine) dropOutdated(best *Header) error {
	followed := e.eras.named(best)
	if followed == nil {
		return fmt.Errorf("%w: Params.Upgrades would rewrite the past: the stored chain, now at position %d, has passed an upgrade that is missing or changed. "+
			"Put it back, or open the store with it and Rewind to before it", ErrConfig, best.Size-1)
	}
	config := e.config
	config.Params.Upgrades = config.Params.Upgrades[:followed.number]
	old, err := newEngine(config)
	if err != nil {
		return err
	}
	if _, err := old.readMeta(); err != nil {
		return err
	}
	recent, err := old.readRecent()
	if err != nil {
		return err
	}
	if err := old.load(recent); err != nil {
		return err
	}
	keep := old.points.best
	if next := followed.number + 1; next < len(e.eras) {
		missed := e.eras[next].from
		if confirmed := old.advance(old.points).confirmed.size() - 1; confirmed >= missed {
			return fmt.Errorf("%w: Params.Upgrades would rewrite the past: one starts at position %d, and the stored chain is confirmed without it up to %d. "+
				"Start it later, or open the store without it and Rewind to before it", ErrConfig, missed, confirmed)
		}
		keep = keep.upTo(missed)
	}
	_, err = old.Rewind(keep.hash)
	return err
}
