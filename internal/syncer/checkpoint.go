package syncer

import (
	"errors"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A light client that starts at a checkpoint needs the headers of that block's recent
// past, as a snapshot has them. Until it has those, each walk only gathers them: it has
// the peer list its order from Config.StartFloor up to the checkpoint.

func (s *Syncer) starting() bool { return s.config.Start.Size > 0 }

// firstGathered is the first position that can hold a block of the floor's size.
func (s *Syncer) firstGathered() uint64 { return max(s.config.StartFloor, 2) - 1 }

// listPast cuts a reply down to the checkpoint's past, or tells why it is of no use.
func (s *Syncer) listPast(w *walk, start uint64, listed []Hash) ([]Hash, error) {
	top := s.config.Start
	if start != max(w.next, s.firstGathered()) {
		return nil, w.shortfall()
	}
	if left := top.Size - start; uint64(len(listed)) >= left {
		if listed, w.more = listed[:left], false; listed[left-1] != top.Hash {
			return nil, fmt.Errorf("%w: the checkpoint is not on the peer's head chain", errs.Finality)
		}
	}
	return listed, nil
}

func (s *Syncer) gatherPage(p *peer, g *page) {
	for i, block := range g.blocks {
		if block == nil {
			s.endLacking(p, g.listed[i])
			return
		}
		p.walk.gathered = append(p.walk.gathered, block.Bare())
	}
}

// finishGathering starts the chain, if the headers are all that it needs.
func (s *Syncer) finishGathering(p *peer) {
	switch err := s.chain.Start(p.walk.gathered); {
	case errors.Is(err, errs.Fault):
		s.ok(err)
		s.dropWalk(p)
	case err != nil:
		s.endWalk(p, fmt.Errorf("%w: its headers do not make up the checkpoint's past: %w", errs.Stalled, err), false)
	default:
		s.config.Start, s.hold = Sized{}, hold{}
		for _, q := range s.peers {
			s.dropWalk(q)
			if q.walkState, q.promise = (walkState{}), (promise{}); q.status != nil {
				s.aim(q)
			}
		}
	}
}
