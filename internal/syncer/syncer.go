// Package syncer is the sync protocol of docs/sync.md, as a state machine: peers,
// messages and ticks go in, and messages come out. It knows its node only as a [Chain].
package syncer

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// Config is a syncer's settings, all of them given.
type Config struct {
	TimeoutTicks  int
	NoRelay       bool
	Genesis       Hash
	MaxBlockBytes uint64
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

	// The results of the call in progress.
	out   Output
	fault error
}

type peer struct {
	id      string
	removed bool
	status  *Status // nil until the handshake
	heardAt int64   // when that came

	fetchState
	walkState
}

// New returns a syncer without peers.
func New(chain Chain, config Config) *Syncer {
	return &Syncer{
		chain: chain, config: config, inventoryLimit: maxInventory, pageLimit: maxPageBlocks,
		byID: make(map[string]*peer), claims: make(map[Hash]*request),
	}
}

// MaxMessageBytes returns the length of the longest message. It may be called at any time.
func (s *Syncer) MaxMessageBytes() int { return maxMessageBytes(s.config.MaxBlockBytes) }

// AddPeer starts the handshake with a peer. Both sides must add each other. Adding a
// peer again starts afresh, as after a new connection.
func (s *Syncer) AddPeer(id string) (Output, error) {
	return s.call(func() {
		s.remove(s.byID[id])
		p := &peer{id: id, heardAt: s.now}
		s.peers, s.byID[id] = append(s.peers, p), p
		s.sendStatus(p)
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
			s.sendStatus(s.peers...)
		}
		if s.now%s.timeout() == 0 && !s.config.NoRelay {
			// For peers that are new, have restarted or lost a message.
			s.spreadTxs(nil, s.chain.NextPooled())
		}
		s.chaseMissing()
		s.keepPace()
		for _, p := range slices.Clone(s.peers) {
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
	m, err := Decode(data, s.config.MaxBlockBytes)
	switch {
	case err != nil:
		return err
	case m.Kind == KindStatus:
		return s.takeStatus(p, &m.Status)
	case p.status == nil: // Its status is late or lost, or this node has restarted.
		return nil
	}
	switch m.Kind {
	case KindAnnounce:
		s.takeOffers(p, m.Hashes)
	case KindGetInventory:
		if reply, err := s.inventory(m); s.ok(err) {
			reply.Tag = sha256.Sum256(data)
			s.send(p, reply.Encode())
		}
	case KindGetBlocks:
		if items, err := s.encodedBlocks(m.Hashes); s.ok(err) {
			s.send(p, (&Message{Kind: KindBlocks, Tag: sha256.Sum256(data), Items: items}).Encode())
		}
	case KindInventory:
		return s.takeInventory(p, m)
	case KindBlocks:
		return cmp.Or(s.takePage(p, m), s.takeFetched(p, m))
	default:
		return s.takeTxs(p, m.Items)
	}
	return nil
}

func (s *Syncer) takeStatus(p *peer, status *Status) error {
	if ours := s.config.Genesis; status.Genesis != ours {
		return fmt.Errorf("%w: the peer has genesis %x, and this node %x", errs.Network, status.Genesis, ours)
	}
	first := p.status == nil
	p.status, p.heardAt = status, s.now
	if status.Hello {
		s.sendStatus(p)
	}
	// No other path will bring what was mined before the two met.
	if s.aim(p); first {
		p.startAt = s.now
	}
	return nil
}

// advance imports what has come from a peer, and asks it for what is next.
func (s *Syncer) advance(p *peer) {
	if p.status != nil && !p.removed {
		s.advanceWalk(p)
		s.fetchOffers(p)
	}
}

func (s *Syncer) send(p *peer, data []byte) {
	if !p.removed {
		s.out.Letters = append(s.out.Letters, Letter{To: p.id, Data: data})
	}
}

func (s *Syncer) sendStatus(peers ...*peer) {
	m := Message{Kind: KindStatus, Status: s.status()}
	for _, p := range peers {
		m.Status.Hello = p.status == nil
		s.send(p, m.Encode())
	}
}

// broadcast sends a message to every peer that is past the handshake, but one.
func (s *Syncer) broadcast(except *peer, m *Message) {
	data := m.Encode()
	for _, p := range s.peers {
		if p != except && p.status != nil {
			s.send(p, bytes.Clone(data))
		}
	}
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
	p.removed, p.fetchState = true, fetchState{}
	delete(s.byID, p.id)
	s.peers = slices.DeleteFunc(s.peers, func(q *peer) bool { return q == p })
}
