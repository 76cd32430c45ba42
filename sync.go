package mazzaroth

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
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
	mu    sync.Mutex
	core  *syncer.Syncer
	chain *syncChain
}

// NewSyncer returns a syncer for an engine, without peers. A bad config is an [ErrConfig].
func NewSyncer(engine *Engine, config SyncConfig) (*Syncer, error) {
	if engine == nil {
		return nil, fmt.Errorf("%w: the engine is nil", ErrConfig)
	}
	if err := errs.Settle("TimeoutTicks", &config.TimeoutTicks, 20, 4, 1<<20); err != nil {
		return nil, err
	}
	chain := &syncChain{e: engine}
	return &Syncer{chain: chain, core: syncer.New(chain, syncer.Config{
		TimeoutTicks: config.TimeoutTicks, NoRelay: config.NoRelay,
		Genesis: engine.genesis.hash, MaxBlockBytes: engine.config.Params.MaxBlockBytes,
	})}, nil
}

// MaxMessageBytes returns the length of the longest message on the engine's network.
// A transport should refuse a longer one before reading it.
func (s *Syncer) MaxMessageBytes() int { return s.core.MaxMessageBytes() }

// AddPeer starts the handshake with a peer. Both sides must add each other. Adding a
// peer again starts afresh, as after a new connection.
func (s *Syncer) AddPeer(peer PeerID) (SyncOutput, error) {
	return s.call(func() (syncer.Output, error) { return s.core.AddPeer(string(peer)) })
}

// RemovePeer forgets a peer, if it is one. What was asked of it goes to others at
// the next tick.
func (s *Syncer) RemovePeer(peer PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.core.RemovePeer(string(peer))
}

// Receive handles one message. It ignores those of anyone who is not a peer.
func (s *Syncer) Receive(from PeerID, data []byte) (SyncOutput, error) {
	return s.call(func() (syncer.Output, error) { return s.core.Receive(string(from), data) })
}

// Tick tells the syncer that time has passed. Call it at a steady rate; see
// [SyncConfig.TimeoutTicks].
func (s *Syncer) Tick() (SyncOutput, error) {
	return s.call(s.core.Tick)
}

// AnnounceBlocks tells all peers of blocks that the engine got some other way, such as
// [Update.Added] after mining. Without it they find out a few ticks later.
func (s *Syncer) AnnounceBlocks(blocks ...Hash) (SyncOutput, error) {
	return s.call(func() (syncer.Output, error) { return s.core.AnnounceBlocks(plainHashes(blocks)...) })
}

// AnnounceTxs sends all peers transactions that [Engine.SubmitTx] has taken. It
// leaves out any that is empty or longer than a block.
func (s *Syncer) AnnounceTxs(txs ...[]byte) (SyncOutput, error) {
	return s.call(func() (syncer.Output, error) { return s.core.AnnounceTxs(txs...) })
}

// call runs one step of the protocol, and collects its results.
func (s *Syncer) call(step func() (syncer.Output, error)) (SyncOutput, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	results, err := step()
	out := SyncOutput{Updates: s.chain.updates}
	s.chain.updates = nil
	for _, l := range results.Letters {
		out.Messages = append(out.Messages, SyncMessage{To: PeerID(l.To), Data: l.Data})
	}
	for _, o := range results.Offences {
		out.Offences = append(out.Offences, Offence{Peer: PeerID(o.Peer), Err: o.Err})
	}
	return out, err
}

// SyncProgress tells how a node stands to its peers. All but Size rests on what they
// claim, so show it to people, and do not let it stop a node for good.
type SyncProgress struct {
	// Size is that of this node's best block. Goal is the largest that a peer claims
	// for a heavier one that it may yet deliver, or else Size.
	Size, Goal uint64
	// CatchingUp tells whether blocks are being fetched from such a peer. A block or
	// two on their way by announcement do not count.
	CatchingUp bool
	// NeedSnapshot tells whether some peers are ahead, and every one of them that
	// answers has pruned what this node needs next. It takes a peer with more
	// history, or [NewFromSnapshot].
	NeedSnapshot bool
	// Peers are those past the handshake, in the order that they were added.
	Peers []PeerProgress
}

// PeerProgress tells how a node stands to one peer.
type PeerProgress struct {
	Peer PeerID
	// Best and Size are those of the best block that the peer last claimed.
	Best Hash
	Size uint64
	// Err is nil, or tells why this node does not get that block though it is said
	// to be heavier, or hears nothing: [ErrStalled]; [ErrPruned] if the peer lacks
	// the history; [ErrFinality] if this node will never follow it. None is an offence.
	Err error
}

// Progress tells how far the node has got in catching up. Its error is as for the
// other methods.
func (s *Syncer) Progress() (SyncProgress, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, err := s.core.Progress()
	progress := SyncProgress{Size: p.Size, Goal: p.Goal, CatchingUp: p.CatchingUp, NeedSnapshot: p.NeedSnapshot}
	for _, peer := range p.Peers {
		progress.Peers = append(progress.Peers, PeerProgress{Peer: PeerID(peer.Peer), Best: peer.Best.Hash, Size: peer.Best.Size, Err: peer.Err})
	}
	return progress, err
}

// A syncChain is an engine as the protocol sees it: a [syncer.Chain].
type syncChain struct {
	e        *Engine
	updates  []Update // of the call in progress
	repeated poolCursor
}

// A syncView is a [syncer.View] of an engine whose view lock is held.
type syncView struct{ e *Engine }

// A syncBlock is a [syncer.Block].
type syncBlock struct{ *Block }

func (b syncBlock) Hash() syncer.Hash { return b.Block.Hash() }

func (b syncBlock) Len() uint64 { return b.encodedLen() }

func plainHashes(hashes []Hash) []syncer.Hash {
	plain := make([]syncer.Hash, len(hashes))
	for i := range hashes {
		plain[i] = hashes[i]
	}
	return plain
}

func (n *entry) sized() syncer.Sized { return syncer.Sized{Size: n.size(), Hash: n.hash} }

func (c *syncChain) Read(query func(syncer.View) error) error {
	return c.e.read(func() error { return query(syncView{c.e}) })
}

func (c *syncChain) Outlook() syncer.Outlook {
	c.e.view.RLock()
	defer c.e.view.RUnlock()
	return syncView{c.e}.Outlook()
}

func (c *syncChain) Holding(block syncer.Hash) (h syncer.Holding, err error) {
	e := c.e
	err = e.read(func() error {
		switch reason := e.verdicts.Reason(block); {
		case e.index.entries[block] != nil || block == e.genesis.hash:
			h = syncer.Added
		case errors.Is(reason, errTooOld):
			h = syncer.TooOld
		case reason != nil:
			h = syncer.Invalid
		case e.orphans.Get(block) != nil:
			h = syncer.Orphaned
		case e.meta.Floor > 0:
			header, err := e.archive.header(block)
			if header != nil {
				h = syncer.Added
			}
			return err
		}
		return nil
	})
	return h, err
}

func (c *syncChain) Verdict(block syncer.Hash) error {
	c.e.view.RLock()
	defer c.e.view.RUnlock()
	if reason := c.e.verdicts.Reason(block); reason != nil {
		return &RuleError{Block: block, Err: reason}
	}
	return nil
}

func (c *syncChain) Locate(block syncer.Hash) (at syncer.Place, found bool) {
	c.e.view.RLock()
	defer c.e.view.RUnlock()
	header, _ := c.e.archive.header(block)
	if header == nil {
		return at, false
	}
	at = syncer.Place{Size: header.Size, Weight: header.Weight, Fork: header.Size}
	if c.e.unordered[block] != nil {
		at.Fork = syncView{c.e}.Fork(block)
	}
	return at, true
}

func (c *syncChain) Missing() []syncer.Hash { return plainHashes(c.e.Missing()) }

func (c *syncChain) Tips() []syncer.Hash { return plainHashes(c.e.Tips()) }

func (c *syncChain) Encoded(hash syncer.Hash) ([]byte, error) {
	block, err := c.e.Block(hash)
	if errors.Is(err, ErrFault) || errors.Is(err, ErrClosed) {
		return nil, err
	} else if err != nil {
		return nil, nil
	}
	return block.MarshalBinary()
}

func (c *syncChain) Decode(data []byte) (syncer.Block, error) {
	block, err := c.e.DecodeBlock(data)
	return syncBlock{block}, err
}

func (c *syncChain) Import(page []syncer.Block) (syncer.Imported, error) {
	blocks := make([]*Block, len(page))
	for i, block := range page {
		blocks[i] = block.(syncBlock).Block
	}
	update, err := c.e.Import(blocks)
	if err != nil {
		return syncer.Imported{}, err
	}
	c.updates = append(c.updates, update)
	result := syncer.Imported{Added: plainHashes(update.Added)}
	for _, r := range update.Refused {
		refusal := syncer.Refusal{Block: r.Block, Err: r.Err}
		if orphan, ok := errors.AsType[*OrphanError](r.Err); ok {
			refusal.Missing = plainHashes(orphan.Missing)
		}
		result.Refused = append(result.Refused, refusal)
	}
	return result, nil
}

func (c *syncChain) ImportTxs(txs [][]byte) []error { return c.e.ImportTxs(txs) }

func (c *syncChain) NextPooled() [][]byte { return c.e.pooledAfter(&c.repeated) }

func (v syncView) Outlook() syncer.Outlook {
	e := v.e
	o := syncer.Outlook{
		Best: e.points.best.sized(), Final: e.points.final.sized(), Weight: e.points.best.header.Weight,
		First: e.meta.First, Floor: e.meta.Floor, Recent: len(e.index.entries),
	}
	if o.Floor > 0 {
		o.LeastSize = o.Floor + (reach-1)*e.config.Params.MergeDepth + 1
	}
	return o
}

func (v syncView) Order(from uint64) ([]syncer.Hash, error) {
	page, err := v.e.orderPage(v.e.points.best, from)
	return plainHashes(page), err
}

func (v syncView) Via(position uint64) (syncer.Hash, error) {
	rec, err := v.e.archive.Order(position)
	if err != nil {
		return syncer.Hash{}, err
	}
	var place records.Place
	err = v.e.archive.Need(records.Key(records.PlaceKind, rec.Block), place.Decode)
	return place.Via, err
}

func (v syncView) ChainSize(block syncer.Hash) (uint64, error) {
	place, ordered, err := v.e.archive.Place(block)
	if err != nil || !ordered || place.Via != block || place.Position == records.Nowhere {
		return 0, err
	}
	return place.Position + 1, nil
}

func (v syncView) Fork(block syncer.Hash) uint64 {
	fork, err := Agree(v.e.index.orderer, block, v.e.points.best.hash)
	if err != nil {
		return 0
	}
	return v.e.index.entries[fork].size()
}

func (v syncView) UnorderedSize(block syncer.Hash) uint64 {
	if n := v.e.unordered[block]; n != nil {
		return n.size()
	}
	return 0
}

func (v syncView) Unordered(after syncer.Sized) iter.Seq[syncer.Sized] {
	var side []syncer.Sized
	for _, n := range v.e.unordered {
		if n.sized().Compare(after) > 0 {
			side = append(side, n.sized())
		}
	}
	slices.SortFunc(side, syncer.Sized.Compare)
	return slices.Values(side)
}
