package mazzaroth

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// What a [Syncer] can have to say of a peer, besides the rules of blocks.
var (
	// ErrReply means that a reply does not answer the request that it names.
	ErrReply = errs.Reply
	// ErrStalled means that a peer is silent, or did not deliver what it claims to
	// have. That is no offence, since the network may be the cause.
	ErrStalled = errs.Stalled
)

// A PeerID is the transport's name for a peer. A [Syncer] only compares them.
type PeerID string

// SyncConfig sets up a [Syncer]. The zero SyncConfig works, and peers need not agree on it.
type SyncConfig struct {
	// TimeoutTicks is how many ticks a reply may take before it is asked for again: 4 to
	// 2^20. Peers are told of this node's tips four times as often. The default, 20,
	// suits five ticks a second.
	TimeoutTicks int
	// NoRelay stops the passing on of blocks and transactions that come from peers,
	// for a transport that spreads them itself. Peers still catch up from this node.
	NoRelay bool
}

// A SyncOutput is what one call to a [Syncer] leaves for the caller to do. It belongs
// to the caller.
type SyncOutput struct {
	// Messages are to be sent. Losing, repeating or reordering them only costs time.
	Messages []SyncMessage
	// Updates are those of the imports that the call made, in order.
	Updates []Update
	// Offences name the peers that broke a rule. The syncer has removed them, and
	// the transport should hang up.
	Offences []Offence
}

// A SyncMessage is bytes for one call of the peer's [Syncer.Receive].
type SyncMessage struct {
	To   PeerID
	Data []byte
}

// An Offence is something that no honest peer of this network and version does,
// whatever the network does to its messages. Err matches [ErrNetwork], [ErrVersion],
// [ErrEncoding], [ErrTooLarge], [ErrReply], [ErrTransaction], or [ErrInvalid] and
// the rule that a block broke.
type Offence struct {
	Peer PeerID
	Err  error
}

// A Syncer keeps an [Engine] in step with its peers over any transport that can carry
// messages of bytes. The caller gives it peers, messages and ticks, and sends what it
// returns. It has no goroutine, clock, I/O or randomness: the same calls on the same
// engine give the same output. The engine may get blocks by other paths meanwhile.
//
// It is safe for concurrent use; calls take turns, imports included. No method keeps
// a slice that it is given. An error from a method is never a peer's doing: it is
// [ErrClosed] or an [ErrFault] of this node, and the output is good as far as it goes.
type Syncer struct {
	engine *Engine
	config SyncConfig
	// The sizes of pages, which tests lower.
	inventoryLimit, pageLimit int

	mu    sync.Mutex
	now   int64       // in ticks
	peers []*syncPeer // in the order of AddPeer
	byID  map[PeerID]*syncPeer
	// claims keep two peers from being asked for one block.
	claims map[Hash]*request
	chases map[Hash]*chase
	// busyUntil is in the future while a long catch-up is adding blocks.
	busyUntil int64
	pace      pace
	repeated  poolCursor

	// The results of the call in progress.
	out   SyncOutput
	fault error
}

type syncPeer struct {
	id      PeerID
	removed bool
	status  *syncStatus // nil until the handshake
	heardAt int64       // when that came

	fetchState
	walkState
}

// NewSyncer returns a syncer for an engine, without peers. A bad config is an [ErrConfig].
func NewSyncer(engine *Engine, config SyncConfig) (*Syncer, error) {
	if engine == nil {
		return nil, fmt.Errorf("%w: the engine is nil", ErrConfig)
	}
	if err := errs.Settle("TimeoutTicks", &config.TimeoutTicks, 20, 4, 1<<20); err != nil {
		return nil, err
	}
	return &Syncer{
		engine: engine, config: config, inventoryLimit: maxInventory, pageLimit: maxPageBlocks,
		byID: make(map[PeerID]*syncPeer), claims: make(map[Hash]*request),
	}, nil
}

// MaxMessageBytes returns the length of the longest message on the engine's network.
// A transport should refuse a longer one before reading it.
func (s *Syncer) MaxMessageBytes() int { return maxMessageBytes(s.engine.config.Params.MaxBlockBytes) }

// AddPeer starts the handshake with a peer. Both sides must add each other. Adding a
// peer again starts afresh, as after a new connection.
func (s *Syncer) AddPeer(peer PeerID) (SyncOutput, error) {
	return s.call(func() {
		s.remove(s.byID[peer])
		p := &syncPeer{id: peer, heardAt: s.now}
		s.peers, s.byID[peer] = append(s.peers, p), p
		s.sendStatus(p)
	})
}

// RemovePeer forgets a peer, if it is one. What was asked of it goes to others at
// the next tick.
func (s *Syncer) RemovePeer(peer PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remove(s.byID[peer])
}

// Receive handles one message. It ignores those of anyone who is not a peer.
func (s *Syncer) Receive(from PeerID, data []byte) (SyncOutput, error) {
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

// Tick tells the syncer that time has passed. Call it at a steady rate; see
// [SyncConfig.TimeoutTicks].
func (s *Syncer) Tick() (SyncOutput, error) {
	return s.call(func() {
		if s.now++; s.now%s.beat() == 0 {
			s.sendStatus(s.peers...)
		}
		if s.now%s.timeout() == 0 && !s.config.NoRelay {
			s.repeatTxs()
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

// AnnounceBlocks tells all peers of blocks that the engine got some other way, such as
// [Update.Added] after mining. Without it they find out a few ticks later.
func (s *Syncer) AnnounceBlocks(blocks ...Hash) (SyncOutput, error) {
	return s.call(func() { s.announce(nil, blocks) })
}

// AnnounceTxs sends all peers transactions that [Engine.SubmitTx] has taken. It
// leaves out any that is empty or longer than a block.
func (s *Syncer) AnnounceTxs(txs ...[]byte) (SyncOutput, error) {
	return s.call(func() { s.spreadTxs(nil, txs) })
}

// call runs one step of the state machine, and collects its results.
func (s *Syncer) call(step func()) (SyncOutput, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ok(s.engine.read(func() error { return nil })) {
		step()
	}
	out, err := s.out, s.fault
	s.out, s.fault = SyncOutput{}, nil
	return out, err
}

// ok reports whether the engine gave no error, and keeps the call's first.
func (s *Syncer) ok(err error) bool {
	s.fault = cmp.Or(s.fault, err)
	return err == nil
}

func (s *Syncer) holding(block Hash) holding {
	h, err := s.engine.holding(block)
	s.ok(err)
	return h
}

func (s *Syncer) timeout() int64 { return int64(s.config.TimeoutTicks) }

// beat is the time between statuses. It is also how long another path gets to bring
// a block before it is asked for.
func (s *Syncer) beat() int64 { return s.timeout() / 4 }

// handle returns the rule that the message breaks, if any.
func (s *Syncer) handle(p *syncPeer, data []byte) error {
	m, err := decodeMessage(data, s.engine.config.Params.MaxBlockBytes)
	switch {
	case err != nil:
		return err
	case m.kind == statusMessage:
		return s.takeStatus(p, &m.status)
	case p.status == nil: // Its status is late or lost, or this node has restarted.
		return nil
	}
	switch m.kind {
	case announceMessage:
		s.takeOffers(p, m.hashes)
	case getInventoryMessage:
		if reply, err := s.engine.inventory(m); s.ok(err) {
			reply.tag = HashOf(data)
			s.send(p, reply.encode())
		}
	case getBlocksMessage:
		if items, err := s.engine.encodedBlocks(m.hashes, s.MaxMessageBytes()); s.ok(err) {
			s.send(p, (&syncMessage{kind: blocksMessage, tag: HashOf(data), items: items}).encode())
		}
	case inventoryMessage:
		return s.takeInventory(p, m)
	case blocksMessage:
		return cmp.Or(s.takePage(p, m), s.takeFetched(p, m))
	default:
		return s.takeTxs(p, m.items)
	}
	return nil
}

func (s *Syncer) takeStatus(p *syncPeer, status *syncStatus) error {
	if ours := s.engine.genesis.hash; status.genesis != ours {
		return fmt.Errorf("%w: the peer has genesis %v, and this node %v", ErrNetwork, status.genesis, ours)
	}
	first := p.status == nil
	p.status, p.heardAt = status, s.now
	if status.hello {
		s.sendStatus(p)
	}
	// No other path will bring what was mined before the two met.
	if s.aim(p); first {
		p.startAt = s.now
	}
	return nil
}

// advance imports what has come from a peer, and asks it for what is next.
func (s *Syncer) advance(p *syncPeer) {
	if p.status != nil && !p.removed {
		s.advanceWalk(p)
		s.fetchOffers(p)
	}
}

func (s *Syncer) send(p *syncPeer, data []byte) {
	if !p.removed {
		s.out.Messages = append(s.out.Messages, SyncMessage{To: p.id, Data: data})
	}
}

func (s *Syncer) sendStatus(peers ...*syncPeer) {
	m := syncMessage{kind: statusMessage, status: s.engine.syncStatus(uint64(s.now / s.beat()))}
	for _, p := range peers {
		m.status.hello = p.status == nil
		s.send(p, m.encode())
	}
}

// broadcast sends a message to every peer that is past the handshake, but one.
func (s *Syncer) broadcast(except *syncPeer, m *syncMessage) {
	data := m.encode()
	for _, p := range s.peers {
		if p != except && p.status != nil {
			s.send(p, bytes.Clone(data))
		}
	}
}

func (s *Syncer) blame(p *syncPeer, err error) {
	if !p.removed {
		s.out.Offences = append(s.out.Offences, Offence{Peer: p.id, Err: err})
		s.remove(p)
	}
}

func (s *Syncer) remove(p *syncPeer) {
	if p == nil {
		return
	}
	s.dropWalk(p)
	for _, r := range p.fetches {
		s.release(r)
	}
	p.removed, p.fetchState = true, fetchState{}
	delete(s.byID, p.id)
	s.peers = slices.DeleteFunc(s.peers, func(q *syncPeer) bool { return q == p })
}
