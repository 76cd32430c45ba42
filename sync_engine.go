package mazzaroth

import (
	"errors"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// This file holds what a Syncer asks of its engine. Each answer is of one moment,
// whatever else imports blocks meanwhile.

// A holding is how far an engine has got with a block.
type holding uint8

const (
	blockUnseen holding = iota
	blockOrphaned
	blockAdded
	blockTooOld
	blockInvalid
)

// settled reports whether fetching the block again would change nothing.
func (h holding) settled() bool { return h >= blockAdded }

func (e *Engine) holding(block Hash) (h holding, err error) {
	err = e.read(func() error {
		switch reason := e.verdicts.Reason(block); {
		case e.index.entries[block] != nil || block == e.genesis.hash:
			h = blockAdded
		case errors.Is(reason, errTooOld):
			h = blockTooOld
		case reason != nil:
			h = blockInvalid
		case e.orphans.Get(block) != nil:
			h = blockOrphaned
		case e.meta.Floor > 0:
			header, err := e.archive.header(block)
			if header != nil {
				h = blockAdded
			}
			return err
		}
		return nil
	})
	return h, err
}

// verdict returns why a block was refused for good, if that is remembered.
func (e *Engine) verdict(block Hash) error {
	e.view.RLock()
	defer e.view.RUnlock()
	return e.verdicts.Reason(block)
}

// horizon returns the least size that a block can have and still be added, and how
// many blocks are in memory.
func (e *Engine) horizon() (leastSize uint64, recent int) {
	e.view.RLock()
	defer e.view.RUnlock()
	if e.meta.Floor > 0 {
		leastSize = e.meta.Floor + (reach-1)*e.config.Params.MergeDepth + 1
	}
	return leastSize, len(e.index.entries)
}

// syncStatus describes the engine. Where the tips are too many, each turn takes
// the next lot of them.
func (e *Engine) syncStatus(turn uint64) syncStatus {
	tips := e.Tips()
	e.view.RLock()
	defer e.view.RUnlock()
	best := e.points.best
	status := syncStatus{genesis: e.genesis.hash, best: sizedBlock{best.size(), best.hash}, weight: best.header.Weight}
	for i := range uint64(min(len(tips), maxStatusTips)) {
		if n := e.unordered[tips[(turn*maxStatusTips+i)%uint64(len(tips))]]; n != nil {
			status.tips = append(status.tips, sizedBlock{n.size(), n.hash})
		}
	}
	return status
}

// locator returns blocks of the head chain, newest first, at doubling distances
// from the best block and then from the final one. A peer that has any of them on
// its own head chain lists from floor or later.
func (e *Engine) locator() (locator []Hash, floor uint64, err error) {
	err = e.read(func() error {
		floor = e.meta.Floor
		best, final := e.points.best, e.points.final
		if locator, err = e.appendMarks(nil, best, final.size()); err == nil {
			locator, err = e.appendMarks(locator, final, max(e.meta.First, floor))
		}
		return err
	})
	return slices.Compact(locator), floor, err
}

// appendMarks appends top, and blocks of its link down to the one that orders
// the position lowest.
func (e *Engine) appendMarks(marks []Hash, top *entry, lowest uint64) ([]Hash, error) {
	marks = append(marks, top.hash)
	for position, step := top.size()-1, uint64(1); position > lowest; step *= 2 {
		position -= min(step, position-lowest)
		rec, err := e.archive.Order(position)
		if err != nil {
			return nil, err
		}
		var place records.Place
		if err := e.archive.Need(records.Key(records.PlaceKind, rec.Block), place.Decode); err != nil {
			return nil, err
		}
		marks = append(marks, place.Via)
	}
	return marks, nil
}

// inventory answers a request with the next blocks that the asker may lack, parents
// first: the best block's order, and then the blocks outside it.
func (e *Engine) inventory(request *syncMessage) (*syncMessage, error) {
	reply := &syncMessage{kind: inventoryMessage}
	err := e.read(func() error {
		best, limit := e.points.best, int(request.limit)
		start, err := e.sharedOrder(request.hashes, request.cursor)
		if err != nil {
			return err
		}
		// The asker may well have more than its locator shows, so it gets what there is.
		reply.gap, start = start < e.meta.First, max(start, e.meta.First)
		for len(reply.hashes) < limit && start < best.size() {
			page, err := e.orderPage(best, start)
			if err != nil {
				return err
			}
			page = page[:min(len(page), limit-len(reply.hashes))]
			reply.hashes, start = append(reply.hashes, page...), start+uint64(len(page))
		}
		reply.cursor = walkCursor{anchor: best.hash, position: start, side: request.cursor.side}
		for _, block := range e.sideAfter(request.cursor.side, limit-len(reply.hashes)) {
			reply.side, reply.cursor.side = append(reply.side, block.hash), block
		}
		return nil
	})
	return reply, err
}

// sharedOrder returns how many positions of the order the asker has, or has been told.
func (e *Engine) sharedOrder(locator []Hash, cursor walkCursor) (uint64, error) {
	shared := uint64(1)
	for _, block := range locator {
		var place records.Place
		ordered, err := e.archive.Find(records.Key(records.PlaceKind, block), place.Decode)
		if err != nil {
			return 0, err
		}
		if ordered && place.Via == block && place.Position != records.Nowhere {
			shared = place.Position + 1
			break
		}
	}
	// An anchor that has left memory, or a link that has, only means listing more.
	if fork, err := Agree(e.index.orderer, cursor.anchor, e.points.best.hash); err == nil {
		shared = max(shared, min(cursor.position, e.index.entries[fork].size()))
	}
	return shared, nil
}

func (e *Engine) sideAfter(last sizedBlock, limit int) []sizedBlock {
	if limit == 0 {
		return nil
	}
	var side []sizedBlock
	for _, n := range e.unordered {
		if block := (sizedBlock{n.size(), n.hash}); block.compare(last) > 0 {
			side = append(side, block)
		}
	}
	slices.SortFunc(side, sizedBlock.compare)
	return side[:min(len(side), limit)]
}

// encodedBlocks returns as many of the blocks, from the first on, as fit in a
// message: at least one. A block that is not here is nil.
func (e *Engine) encodedBlocks(hashes []Hash, maxMessage int) (items [][]byte, err error) {
	room := maxMessage - pageOverhead + 4
	for _, hash := range hashes {
		var data []byte
		block, err := e.Block(hash)
		if err == nil {
			data, err = block.MarshalBinary()
		}
		if errors.Is(err, ErrFault) || errors.Is(err, ErrClosed) {
			return nil, err
		}
		if room -= 4 + len(data); room < 0 {
			break
		}
		items = append(items, data)
	}
	return items, nil
}

// forksBelowFinal reports whether a block is in memory, above the final one or
// beside it, without that one in its link.
func (e *Engine) forksBelowFinal(block Hash) bool {
	e.view.RLock()
	defer e.view.RUnlock()
	if e.unordered[block] == nil {
		return false
	}
	fork, err := Agree(e.index.orderer, block, e.points.final.hash)
	return err != nil || fork != e.points.final.hash
}

// outranks reports whether a block of the given weight would outrank the best one.
func (e *Engine) outranks(weight *uint256.Int, block Hash) bool {
	best := e.currentPoints().best
	return compareRank(weight, block, &best.header.Weight, best.hash) > 0
}
