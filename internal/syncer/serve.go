package syncer

import "slices"

// This file tells peers what this node has.

// status describes the chain. Where the tips are too many, each beat takes the next
// lot of them.
func (s *Syncer) status() Status {
	tips, turn := s.chain.Tips(), uint64(s.now/s.beat())
	status := Status{Genesis: s.config.Genesis}
	s.ok(s.chain.Read(func(v View) error {
		ours := v.Outlook()
		status.Best, status.Weight = ours.Best, ours.Weight
		for i := range uint64(min(len(tips), maxStatusTips)) {
			tip := tips[(turn*maxStatusTips+i)%uint64(len(tips))]
			if size := v.UnorderedSize(tip); size > 0 {
				status.Tips = append(status.Tips, Sized{size, tip})
			}
		}
		return nil
	}))
	return status
}

// locator returns blocks of the head chain, newest first, at doubling distances
// from the best block and then from the final one. A peer that has any of them on
// its own head chain lists from floor or later.
func (s *Syncer) locator() (locator []Hash, floor uint64, err error) {
	err = s.chain.Read(func(v View) error {
		ours := v.Outlook()
		floor = ours.Floor
		if locator, err = appendMarks(nil, v, ours.Best, ours.Final.Size); err == nil {
			locator, err = appendMarks(locator, v, ours.Final, max(ours.First, floor))
		}
		return err
	})
	return slices.Compact(locator), floor, err
}

// appendMarks appends top, and blocks of its link down to the one that orders
// the position lowest.
func appendMarks(marks []Hash, v View, top Sized, lowest uint64) ([]Hash, error) {
	marks = append(marks, top.Hash)
	for position, step := top.Size-1, uint64(1); position > lowest; step *= 2 {
		position -= min(step, position-lowest)
		via, err := v.Via(position)
		if err != nil {
			return nil, err
		}
		marks = append(marks, via)
	}
	return marks, nil
}

// inventory answers a request with the next blocks that the asker may lack, parents
// first: the best block's order, and then the blocks outside it.
func (s *Syncer) inventory(request *Message) (*Message, error) {
	reply := &Message{Kind: KindInventory}
	err := s.chain.Read(func(v View) error {
		ours, limit := v.Outlook(), int(request.Limit)
		start, err := sharedOrder(v, request.Hashes, request.Cursor)
		if err != nil {
			return err
		}
		// The asker may well have more than its locator shows, so it gets what there is.
		reply.Gap, start = start < ours.First, max(start, ours.First)
		for len(reply.Hashes) < limit && start < ours.Best.Size {
			page, err := v.Order(start)
			if err != nil {
				return err
			}
			page = page[:min(len(page), limit-len(reply.Hashes))]
			reply.Hashes, start = append(reply.Hashes, page...), start+uint64(len(page))
		}
		reply.Cursor = Cursor{Anchor: ours.Best.Hash, Position: start, Side: request.Cursor.Side}
		if len(reply.Hashes) == limit {
			return nil
		}
		for block := range v.Unordered(request.Cursor.Side) {
			if reply.Side, reply.Cursor.Side = append(reply.Side, block.Hash), block; len(reply.Hashes)+len(reply.Side) == limit {
				break
			}
		}
		return nil
	})
	return reply, err
}

// sharedOrder returns how many positions of the order the asker has, or has been told.
func sharedOrder(v View, locator []Hash, cursor Cursor) (uint64, error) {
	// An anchor that has left memory, or a link that has, only means listing more.
	told := min(cursor.Position, v.Fork(cursor.Anchor))
	for _, block := range locator {
		if size, err := v.ChainSize(block); err != nil || size > 0 {
			return max(size, told), err
		}
	}
	return max(1, told), nil
}

// encodedBlocks returns as many of the blocks, from the first on, as fit in a
// message: at least one. A block that is not here is nil.
func (s *Syncer) encodedBlocks(hashes []Hash) (items [][]byte, err error) {
	room := s.MaxMessageBytes() - pageOverhead + itemOverhead
	for _, hash := range hashes {
		data, err := s.chain.Encoded(hash)
		if err != nil {
			return nil, err
		}
		if room -= itemOverhead + len(data); room < 0 {
			break
		}
		items = append(items, data)
	}
	return items, nil
}
