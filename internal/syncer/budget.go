package syncer

import "slices"

// Each peer has a budget for what it makes this node do, but for taking what is new
// and wanted. It is counted in
// bytes, with other work at the prices below, and each tick adds Config.PeerBudget.
// Running out is no offence: a fast, honest catch-up does it too.

const (
	// budgetTicks is how many ticks' worth a peer starts with, and can save up.
	budgetTicks = 32

	messageCost = 2 << 10
	itemCost    = 128      // a block or transaction that is looked up or listed
	checkCost   = 2 << 10  // a block or transaction that is checked in vain
	helloCost   = 64 << 10 // an answer that an honest peer needs once

	// maxWaiting is more requests than an honest peer has open.
	maxWaiting = 16
)

type budget struct {
	credit int64
	// waiting are requests that found too little credit, oldest first, each with its tag.
	waiting []*Message
}

func (s *Syncer) fullCredit() int64 { return budgetTicks * int64(s.config.PeerBudget) }

// spend reports whether there was any credit left. The last purchase may overdraw it.
func (b *budget) spend(cost int) bool {
	if b.credit <= 0 {
		return false
	}
	b.credit -= int64(cost)
	return true
}

// takeRequest answers a request now or at a later tick, or drops it if too many wait.
func (s *Syncer) takeRequest(p *peer, m *Message) {
	if len(p.waiting) < maxWaiting && !slices.ContainsFunc(p.waiting, func(r *Message) bool { return r.Tag == m.Tag }) {
		p.waiting = append(p.waiting, m)
	}
	s.answerWaiting(p)
}

// answerWaiting leaves a quarter of the credit alone, so that a peer is still heard
// while it fetches all that it may.
func (s *Syncer) answerWaiting(p *peer) {
	for len(p.waiting) > 0 && p.credit > s.fullCredit()/4 && s.fault == nil {
		request := p.waiting[0]
		p.waiting = slices.Delete(p.waiting, 0, 1)
		if reply, err := s.answer(p, request); s.ok(err) {
			data := reply.Encode()
			p.spend(messageCost + len(data) + itemCost*(len(request.Hashes)+len(reply.Hashes)+len(reply.Side)))
			s.send(p, data)
		}
	}
}

func (s *Syncer) refill(p *peer) {
	p.credit = min(p.credit+int64(s.config.PeerBudget), s.fullCredit())
	s.answerWaiting(p)
}
