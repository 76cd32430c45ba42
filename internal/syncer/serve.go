package syncer

import "slices"

// This file tells peers what this node has.

// status describes the chain. A light client claims nothing, so that no peer asks it
// for blocks.
func (s *Syncer) status() Status {
	status := Status{Genesis: s.config.Genesis, Best: Sized{1, s.config.Genesis}}
	if s.config.Light {
		return status
	}
	s.ok(s.chain.Read(func(v View) error {
		ours := v.Outlook()
		status.Best, status.Weight = ours.Best, ours.Weight
		for tip := range v.Tips(s.tipsAfter) {
			if status.Tips = append(status.Tips, tip); len(status.Tips) == maxStatusTips {
				break
			}
		}
		return nil
	}))
	return status
}

// beatStatus sends all peers a status. Where the tips are too many, each beat takes
// the next lot of them.
func (s *Syncer) beatStatus() {
	status := s.status()
	if s.tipsAfter = (Sized{}); len(status.Tips) == maxStatusTips {
		s.tipsAfter = status.Tips[maxStatusTips-1]
	}
	for _, p := range s.peers {
		s.sendStatus(p, status)
	}
}

func (s *Syncer) sendStatus(p *peer, status Status) {
	status.Hello = p.status == nil
	s.send(p, (&Message{Kind: KindStatus, Status: status}).Encode())
}

// answer returns the reply to a request that has been given its tag.
func (s *Syncer) answer(p *peer, request *Message) (*Message, error) {
	if request.Kind == KindGetInventory {
		return s.inventory(request)
	}
	return s.page(p, request)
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
	reply := &Message{Kind: KindInventory, Tag: request.Tag}
	err := s.chain.Read(func(v View) error {
		ours, limit := v.Outlook(), int(request.Limit)
		start, err := sharedOrder(v, request.Hashes, request.Cursor)
		if err != nil {
			return err
		}
		// The asker may well have more than its locator shows, so it gets what there is.
		reply.Gap, start = start < ours.First, max(start, ours.First)
		if reply.Hashes, err = v.Order(start, limit); err != nil {
			return err
		}
		reply.Cursor = Cursor{Anchor: ours.Best.Hash, Position: start + uint64(len(reply.Hashes)), Side: request.Cursor.Side}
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

// page answers with as many of the blocks or headers, from the first on, as fit in a
// message to the peer: at least one. One that is not here, or not for it, is nil.
func (s *Syncer) page(p *peer, request *Message) (*Message, error) {
	reply := &Message{Kind: KindBlocks, Tag: request.Tag}
	room := maxMessageBytes(p.maxBlockBytes) - pageOverhead + itemOverhead
	for _, hash := range request.Hashes {
		data, err := s.chain.Encoded(hash, request.Kind == KindGetHeaders, p.parting)
		if err != nil {
			return nil, err
		}
		if room -= itemOverhead + len(data); room < 0 {
			break
		}
		reply.Items = append(reply.Items, data)
	}
	return reply, nil
}
