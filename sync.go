package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"sync"

	"github.com/holiman/uint256"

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
	// NoRelay stops the passing on of blocks and transactions that come from peers. It is
	// only for a transport that also spreads what the syncer fetches.
	// Peers still catch up from this node.
	NoRelay bool
	// PeerBudget is how many bytes a tick lets each peer ask for, with other work that
	// it causes priced in bytes too: 64 KiB to 1 GiB. A peer may save up 32 ticks' worth.
	// Past that its requests wait, and the rest of what it sends unasked is dropped.
	// Default 4 MiB.
	PeerBudget int
}

// A SyncOutput is what one call to a [Syncer] leaves for the caller to do. It belongs
// to the caller.
type SyncOutput struct {
	// Messages are to be sent. Losing, repeating or reordering them only costs time.
	Messages []SyncMessage
	// Updates are those of the imports that the call made, in order, and those in
	// which finality that was held back moved on.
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
// While a peer may deliver a heavier chain, and for a timeout after a catch-up, it lets
// nothing become final. A later call lifts that, so keep ticking, and use one syncer for an
// engine at a time. If [Params.FinalityDepth] blocks come without any call, the hold lapses.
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
	return newSyncer(&syncChain{e: engine}, config)
}

func newSyncer(chain *syncChain, config SyncConfig) (*Syncer, error) {
	if err := cmp.Or(
		errs.Settle("TimeoutTicks", &config.TimeoutTicks, 20, 4, 1<<20),
		errs.Settle("PeerBudget", &config.PeerBudget, 4<<20, 64<<10, 1<<30),
	); err != nil {
		return nil, err
	}
	e, p := chain.e, &chain.e.config.Params
	c := syncer.Config{
		TimeoutTicks: config.TimeoutTicks, NoRelay: config.NoRelay, PeerBudget: config.PeerBudget,
		Genesis: e.genesis.hash, MergeDepth: p.MergeDepth, FinalityDepth: p.FinalityDepth, Overdue: e.finalityOverdue(),
	}
	for _, r := range e.eras {
		c.Eras = append(c.Eras, syncer.Era{
			Upgrade:       syncer.Upgrade{From: r.from, Rules: r.rules},
			MaxBlockBytes: r.params.MaxBlockBytes, MaxMergeSet: r.params.MaxMergeSet,
		})
	}
	if l := chain.light; l != nil {
		c.Light, c.Start, c.StartFloor = true, syncer.Sized{Size: l.start.Size, Hash: l.start.Block}, p.floorBelow(l.start.Size)
	}
	return &Syncer{chain: chain, core: syncer.New(chain, c)}, nil
}

// MaxMessageBytes returns the length of the longest message on the engine's network,
// in any era. A transport should refuse a longer one before reading it.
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
// It leaves out those that count against [Config.MaxIdleBytes].
func (s *Syncer) AnnounceBlocks(blocks ...Hash) (SyncOutput, error) {
	return s.call(func() (syncer.Output, error) { return s.core.AnnounceBlocks(plainHashes(blocks)...) })
}

// AnnounceTxs sends all peers transactions that [Engine.SubmitTx] has taken. It
// leaves out any that is empty or longer than a block.
func (s *Syncer) AnnounceTxs(txs ...[]byte) (SyncOutput, error) {
	return s.call(func() (syncer.Output, error) { return s.core.AnnounceTxs(txs...) })
}

// letGo lets any hold on finality lapse, for a caller that will tick no more. Nothing
// becomes final before the next block, so a node that is shutting down stays undecided.
func (s *Syncer) letGo() { s.chain.e.unattended.Store(s.chain.e.config.Params.FinalityDepth) }

// call runs one step of the protocol, and collects its results.
func (s *Syncer) call(step func() (syncer.Output, error)) (SyncOutput, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.chain.e.unattended.Store(0)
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
	// UpgradeAt is the earliest [PeerProgress.UpgradeAt], or 0: a warning, ahead of time,
	// that this node may need an upgrade by that position. Outdated tells whether such a
	// peer claims a heavier chain that is already past its upgrade.
	UpgradeAt uint64
	Outdated  bool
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
	// to be heavier, hears nothing, or has parted from it: [ErrStalled]; [ErrPruned] if the peer lacks
	// the history; [ErrFinality] if this node will never follow it; [ErrOutdated] if
	// one of the two lacks an upgrade; [ErrLater] if it was put off. None is an offence.
	Err error
	// UpgradeAt is where the peer says that it has an upgrade which this node lacks, or 0.
	UpgradeAt uint64
}

// Progress tells how far the node has got in catching up. Its error is as for the
// other methods.
func (s *Syncer) Progress() (SyncProgress, error) {
	progress, _, err := s.progress()
	return progress, err
}

// progress also counts the peers that have blocks to give, and would take this node's.
func (s *Syncer) progress() (_ SyncProgress, partners int, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, err := s.core.Progress()
	progress := SyncProgress{Size: p.Size, Goal: p.Goal, CatchingUp: p.CatchingUp, NeedSnapshot: p.NeedSnapshot}
	progress.UpgradeAt, progress.Outdated = p.UpgradeAt, p.Outdated
	for _, peer := range p.Peers {
		progress.Peers = append(progress.Peers, PeerProgress{
			Peer: PeerID(peer.Peer), Best: peer.Best.Hash, Size: peer.Best.Size, Err: peer.Err, UpgradeAt: peer.UpgradeAt,
		})
	}
	return progress, p.Partners, err
}

// A syncChain is an engine as the protocol sees it: a [syncer.Chain].
type syncChain struct {
	e        *Engine
	updates  []Update     // of the call in progress
	light    *LightClient // or nil
	repeated poolCursor
}

// A syncView is a [syncer.View] of an engine whose view lock is held.
type syncView struct{ e *Engine }

// A syncBlock is a [syncer.Block].
type syncBlock struct{ *Block }

func (b syncBlock) Hash() syncer.Hash { return b.Block.Hash() }

func (b syncBlock) Len() uint64 { return b.encodedLen() }

func (b syncBlock) Bare() syncer.Block { return syncBlock{&Block{Header: b.Header}} }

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
		case e.isPutOff(block):
			h = syncer.PutOff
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
	if n := c.e.index.entries[block]; n != nil {
		return syncer.Place{Size: n.size(), Weight: n.header.Weight, Fork: c.e.forkSize(block)}, true
	}
	header, _ := c.e.archive.header(block)
	if header == nil {
		return at, false
	}
	// One that has left memory is on the head chain, or forks too low to matter.
	fork, _ := syncView{c.e}.ChainSize(block)
	return syncer.Place{Size: header.Size, Weight: header.Weight, Fork: fork}, true
}

func (c *syncChain) Idle(block syncer.Hash) bool {
	c.e.view.RLock()
	defer c.e.view.RUnlock()
	return c.e.isIdle(block)
}

func (c *syncChain) Missing() []syncer.Hash { return plainHashes(c.e.Missing()) }

func (c *syncChain) Encoded(hash syncer.Hash, bare bool, maxSize uint64) (data []byte, err error) {
	e := c.e
	err = e.read(func() error {
		header, err := e.archive.header(hash)
		switch {
		case header == nil || header.Size > maxSize || e.isIdle(hash):
			return err
		case bare:
			data = header.append(nil)
			return nil
		}
		if _, _, err := e.keptPlace(hash); errors.Is(err, ErrPruned) {
			return nil
		} else if err != nil {
			return err
		}
		txs, err := e.archive.body(hash)
		if err == nil {
			data, err = (&Block{Header: *header, Transactions: txs}).MarshalBinary()
		}
		return err
	})
	return data, err
}

func (c *syncChain) Decode(data []byte, bare bool) (syncer.Block, error) {
	if !bare {
		block, err := c.e.DecodeBlock(data)
		if err == nil && c.light != nil {
			block.Transactions = nil
		}
		return syncBlock{block}, err
	}
	block := new(Block)
	if err := block.Header.UnmarshalBinary(data); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return syncBlock{block}, nil
}

func (c *syncChain) Check(block syncer.Block) (*syncer.Header, error) {
	h, hash := &block.(syncBlock).Header, block.Hash()
	if err := c.e.checkHeaderAlone(h, hash); errors.Is(err, ErrOutdated) {
		return nil, err
	} else if err != nil {
		return nil, &RuleError{Block: hash, Err: err}
	}
	work, genesis := h.Target.Work(), &c.e.genesis.header
	if !genesis.Weight.Eq(genesis.Target.Work()) { // The orderer does not count work as it is.
		var err error
		if work, err = c.e.config.countedWork(h.Target); err != nil {
			return nil, err
		}
	}
	return &syncer.Header{Hash: hash, Parents: plainHashes(h.Parents), Size: h.Size, Weight: h.Weight, Work: *work}, nil
}

func (c *syncChain) Import(page []syncer.Block, vouched bool) (syncer.Imported, error) {
	blocks := make([]*Block, len(page))
	for i, block := range page {
		blocks[i] = block.(syncBlock).Block
	}
	update, err := c.e.importBlocks(blocks, vouched)
	if err != nil {
		return syncer.Imported{}, err
	}
	if len(page) > 0 || len(update.Added) > 0 {
		c.updates = append(c.updates, update)
	}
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

func (c *syncChain) Retry() (syncer.Imported, error) {
	var due bool
	if err := c.e.read(func() error { due = c.e.anyPutOff(); return nil }); err != nil || !due {
		return syncer.Imported{}, err
	}
	return c.Import(nil, false)
}

func (c *syncChain) LimitFinality(size uint64) error {
	update, err := c.e.limitFinality(size)
	if err == nil && update.Sequence > 0 {
		c.updates = append(c.updates, update)
	}
	return err
}

func (c *syncChain) ImportTxs(txs [][]byte) []error { return c.e.ImportTxs(txs) }

func (c *syncChain) NextPooled() [][]byte { return c.e.pooledAfter(&c.repeated) }

func (v syncView) Outlook() syncer.Outlook {
	e := v.e
	o := syncer.Outlook{
		Best: e.points.best.sized(), Final: e.points.final.sized(), Weight: e.points.best.header.Weight,
		First: e.meta.First, Floor: e.meta.Floor, Recent: len(e.index.entries),
	}
	o.IdleWork.Div(&e.points.best.work, uint256.NewInt(idleCheapness))
	if o.Floor > 0 {
		o.LeastSize = o.Floor + (reach-1)*e.config.Params.MergeDepth + 1
	}
	return o
}

func (v syncView) Order(from uint64, most int) (order []syncer.Hash, _ error) {
	e, end := v.e, min(from+uint64(most), v.e.points.best.size())
	for ; from < end && e.tooOld(from); from++ {
		rec, err := e.archive.Order(from)
		if err != nil {
			return nil, err
		}
		order = append(order, rec.Block)
	}
	if from >= end {
		return order, nil
	}
	for block, err := range e.index.orderer.Order(from, e.points.best.hash) {
		if err != nil {
			return nil, fault(err)
		}
		if order, from = append(order, block), from+1; from == end {
			break
		}
	}
	return order, nil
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

func (v syncView) Fork(block syncer.Hash) uint64 { return v.e.forkSize(block) }

func (v syncView) Unordered(after syncer.Sized) iter.Seq[syncer.Sized] {
	return sizedEntries(v.e.unorderedAfter(after.Size, after.Hash))
}

func (v syncView) Tips(after syncer.Sized) iter.Seq[syncer.Sized] {
	return sizedEntries(v.e.tipsAfter(after.Size, after.Hash))
}

func sizedEntries(entries iter.Seq[*entry]) iter.Seq[syncer.Sized] {
	return func(yield func(syncer.Sized) bool) {
		entries(func(n *entry) bool { return yield(n.sized()) })
	}
}
