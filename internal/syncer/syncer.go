// Package syncer is the sync protocol of docs/sync.md, as a state machine: peers,
// messages and ticks go in, and messages come out. It knows its node only as a [Chain].
package syncer

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// Config is a syncer's settings, all of them given.
type Config struct {
	TimeoutTicks int
	NoRelay      bool
	Genesis      Hash
	// PeerBudget is what a tick adds to each peer's credit.
	PeerBudget                int
	MergeDepth, FinalityDepth uint64
	// Overdue means that finality lags at the start. The node may have stopped while a
	// heavier chain was on its way, so peers get a patience in which to connect.
	Overdue bool
	// Eras is the schedule of rules, from genesis on.
	Eras []Era

	// Light means that the chain takes headers alone, and has nothing to give.
	Light bool
	// Start is the block at which a light chain is yet to start, or zero. It needs the
	// headers of that block's past down to the size StartFloor.
	Start      Sized
	StartFloor uint64
}

// Output is what one call leaves for the caller to do.
type Output struct {
	Letters  []Letter
	Offences []Offence
}

// A Letter is an encoded message for a peer.
type Letter struct {
	To   string
	Data []byte
}

// An Offence is a rule that a peer broke. The peer has been removed.
type Offence struct {
	Peer string
	Err  error
}

// A Syncer keeps a chain in step with its peers. It is not safe for concurrent use.
// An error from a method is the chain's, and the output is good as far as it goes.
type Syncer struct {
	chain  Chain
	config Config
	// The largest limits of any era.
	maxBlockBytes, maxMergeSet uint64
	// The sizes of pages, which tests lower.
	inventoryLimit, pageLimit int

	now   int64   // in ticks
	peers []*peer // in the order of AddPeer
	byID  map[string]*peer
	// claims keep two peers from being asked for one block.
	claims map[Hash]*request
	chases map[Hash]*chase
	// busyUntil is in the future while a long catch-up is adding blocks.
	busyUntil int64
	pace      pace
	hold      hold
	tipsAfter Sized // where the next status goes on
	// The chain had no room for the shunned blocks, nor lately for an old side block
	// if crampedUntil is in the future.
	shunned      recentSet
	crampedUntil int64

	// The results of the call in progress.
	out   Output
	fault error
}

type peer struct {
	id      string
	removed bool
	status  *Status // nil until the handshake
	heardAt int64   // when that came

	helloAt int64 // when it last said hello

	terms
	budget
	promise promise
	fetchState
	walkState
}

// New returns a syncer without peers.
func New(chain Chain, config Config) *Syncer {
	s := &Syncer{
		chain: chain, config: config, inventoryLimit: maxInventory, pageLimit: maxPageBlocks,
		byID: make(map[string]*peer), claims: make(map[Hash]*request),
	}
	for _, era := range config.Eras {
		s.maxBlockBytes, s.maxMergeSet = max(s.maxBlockBytes, era.MaxBlockBytes), max(s.maxMergeSet, era.MaxMergeSet)
	}
	if config.Overdue {
		s.hold.graceUntil = s.patience()
	}
	return s
}

// MaxMessageBytes returns the length of the longest message. It may be called at any time.
func (s *Syncer) MaxMessageBytes() int { return maxMessageBytes(s.maxBlockBytes) }

// AddPeer starts the handshake with a peer. Both sides must add each other. Adding a
// peer again starts afresh, as after a new connection.
func (s *Syncer) AddPeer(id string) (Output, error) {
	return s.call(func() {
		p := &peer{id: id, heardAt: s.now, terms: s.termsOf(nil), budget: budget{credit: s.fullCredit()}}
		if old := s.byID[id]; old != nil {
			p.credit = old.credit
			s.remove(old)
		}
		s.peers, s.byID[id] = append(s.peers, p), p
		s.sendStatus(p, s.status())
	})
}

// RemovePeer forgets a peer, if it is one. What was asked of it goes to others at
// the next tick.
func (s *Syncer) RemovePeer(id string) {
	s.remove(s.byID[id])
}

// Receive handles one message. It ignores those of anyone who is not a peer.
func (s *Syncer) Receive(from string, data []byte) (Output, error) {
	return s.call(func() {
		p := s.byID[from]
		if p == nil {
			return
		}
		if err := s.handle(p, data); err != nil {
			s.blame(p, err)
		}
		s.advance(p)
	})
}

// Tick tells the syncer that time has passed.
func (s *Syncer) Tick() (Output, error) {
	return s.call(func() {
		if s.now++; s.now%s.beat() == 0 {
			s.beatStatus()
		}
		if s.now%s.timeout() == 0 && !s.config.NoRelay {
			// For peers that are new, have restarted or lost a message.
			s.spreadTxs(nil, s.chain.NextPooled())
		}
		if result, err := s.chain.Retry(); s.ok(err) && !s.config.NoRelay {
			s.announce(nil, result.Added)
		}
		s.chaseMissing()
		s.keepPace()
		for _, p := range slices.Clone(s.peers) {
			s.regreet(p)
			s.refill(p)
			s.expireFetches(p)
			s.tickWalk(p)
			s.reviewOrphans(p)
			s.advance(p)
		}
	})
}

// AnnounceBlocks tells all peers of blocks that the chain got some other way.
func (s *Syncer) AnnounceBlocks(blocks ...Hash) (Output, error) {
	return s.call(func() { s.announce(nil, blocks) })
}

// AnnounceTxs sends all peers transactions that the mempool has taken. It
// leaves out any that is empty or longer than a block.
func (s *Syncer) AnnounceTxs(txs ...[]byte) (Output, error) {
	return s.call(func() { s.spreadTxs(nil, txs) })
}

// call runs one step of the state machine, and collects its results.
func (s *Syncer) call(step func()) (Output, error) {
	return s.query(func() {
		if step(); s.fault == nil {
			s.reviewHold()
		}
	})
}

// query is call for a step that leaves the hold on finality alone.
func (s *Syncer) query(step func()) (Output, error) {
	s.out, s.fault = Output{}, nil // The last call may have ended in a panic of the chain's.
	if s.ok(s.chain.Read(func(View) error { return nil })) {
		step()
	}
	out, err := s.out, s.fault
	s.out, s.fault = Output{}, nil
	return out, err
}

// ok reports whether the chain gave no error, and keeps the call's first.
func (s *Syncer) ok(err error) bool {
	s.fault = cmp.Or(s.fault, err)
	return err == nil
}

func (s *Syncer) holding(block Hash) Holding {
	h, err := s.chain.Holding(block)
	s.ok(err)
	return h
}

func (s *Syncer) timeout() int64 { return int64(s.config.TimeoutTicks) }

// beat is the time between statuses. It is also how long another path gets to bring
// a block before it is asked for.
func (s *Syncer) beat() int64 { return s.timeout() / 4 }

// handle returns the rule that the message breaks, if any.
func (s *Syncer) handle(p *peer, data []byte) error {
	m, err := Decode(data, s.maxBlockBytes)
	switch {
	case err != nil:
		return err
	case m.Kind == KindStatus:
		return s.takeStatus(p, &m.Status)
	case m.Kind == KindBlocks && m.Tag == GreetingTag:
		s.takeGreeting(p, m.Items[0])
	case p.status == nil: // Its status is late or lost, or this node has restarted.
	case m.Kind == KindAnnounce:
		if p.spend(messageCost + itemCost*len(m.Hashes)) {
			s.takeOffers(p, m.Hashes)
		}
	case m.Kind == KindInventory:
		return s.takeInventory(p, m)
	case m.Kind == KindBlocks:
		return cmp.Or(s.takePage(p, m), s.takeFetched(p, m))
	case s.config.Light:
	case m.Kind == KindTxs:
		return s.takeTxs(p, m.Items)
	default:
		m.Tag = sha256.Sum256(data)
		s.takeRequest(p, m)
	}
	return nil
}

func (s *Syncer) takeStatus(p *peer, status *Status) error {
	if ours := s.config.Genesis; status.Genesis != ours {
		return fmt.Errorf("%w: the peer has genesis %x, and this node %x", errs.Network, status.Genesis, ours)
	}
	first := p.status == nil
	if !p.spend(messageCost+itemCost*len(status.Tips)) && !first {
		return nil
	}
	p.status, p.heardAt = status, s.now
	if status.Hello { // It has restarted, maybe as another release.
		p.terms = s.termsOf(nil)
	}
	if (status.Hello || first) && p.spend(helloCost) {
		if p.helloAt = s.now; status.Hello {
			s.sendStatus(p, s.status())
		}
		s.greet(p)
	}
	// No other path will bring what was mined before the two met.
	if s.aim(p); first {
		p.startAt = s.now
		s.renew(p)
	}
	return nil
}

// advance imports what has come from a peer, and asks it for what is next.
func (s *Syncer) advance(p *peer) {
	if p.status != nil && !p.removed && p.credit > 0 {
		s.advanceWalk(p)
		s.fetchOffers(p)
	}
}

func (s *Syncer) send(p *peer, data []byte) {
	if !p.removed {
		s.out.Letters = append(s.out.Letters, Letter{To: p.id, Data: data})
	}
}

// audience returns the peers that can use news from this node, but one.
func (s *Syncer) audience(except *peer) (peers []*peer) {
	if s.config.Light {
		return nil
	}
	size := s.chain.Outlook().Best.Size
	for _, p := range s.peers {
		if p != except && p.status != nil && size < p.parting {
			peers = append(peers, p)
		}
	}
	return peers
}

func (s *Syncer) blame(p *peer, err error) {
	if !p.removed {
		s.out.Offences = append(s.out.Offences, Offence{Peer: p.id, Err: err})
		s.remove(p)
	}
}

func (s *Syncer) remove(p *peer) {
	if p == nil {
		return
	}
	s.dropWalk(p)
	for _, r := range p.fetches {
		s.release(r)
	}
	p.removed, p.fetchState, p.waiting = true, fetchState{}, nil
	delete(s.byID, p.id)
	s.peers = slices.DeleteFunc(s.peers, func(q *peer) bool { return q == p })
}
