package mazzaroth

import (
	"fmt"
	"iter"
	"slices"

	"github.com/tidwall/btree"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// read runs a query against what is committed, if the engine is open.
func (e *Engine) read(query func() error) error {
	e.view.RLock()
	defer e.view.RUnlock()
	if e.closed != nil {
		return e.closed
	}
	return query()
}

func (n *entry) cloneHeader() *Header {
	header := n.header.clone()
	return &header
}

func (e *Engine) currentPoints() chainPoints {
	e.view.RLock()
	defer e.view.RUnlock()
	return e.points
}

// Params returns the network's parameters, with the defaults filled in.
func (e *Engine) Params() Params { return e.config.Params.clone() }

// Network returns the [Params.ID] that blocks carry and transactions are signed for.
func (e *Engine) Network() Hash { return e.genesis.header.Network }

// Genesis returns the header of the first block.
func (e *Engine) Genesis() *Header { return e.genesis.cloneHeader() }

// Best returns the header of the best block: the one of highest rank that has the
// final block, and no block with a wrong state root, in its link.
func (e *Engine) Best() *Header { return e.currentPoints().best.cloneHeader() }

// Confirmed returns the header of the last head-chain block that is very unlikely
// to move: see [Engine.Score]. All before it in the order is confirmed too. It moves back
// only if a reorg undoes it.
func (e *Engine) Confirmed() *Header { return e.currentPoints().confirmed.cloneHeader() }

// Final returns the header of the last head-chain block that this node will never
// undo. All before it in the order is final too.
func (e *Engine) Final() *Header { return e.currentPoints().final.cloneHeader() }

// DecodeBlock is like [Block.UnmarshalBinary], but refuses more than the network's
// [Params.MaxBlockBytes] at once, with [ErrTooLarge]. Every error matches [ErrInvalid] too,
// unless it is [ErrOutdated]: an upgrade that this node lacks may have raised the limit.
func (e *Engine) DecodeBlock(data []byte) (*Block, error) {
	block, err := decodeBlock(data, e.eras.maxBlockBytes())
	if err != nil {
		r := wire.NewReader(data)
		if h, bad := readHeader(&r); bad == nil && h.Network == e.Network() && e.eras.named(&h) == nil {
			return nil, e.eras.check(&h)
		}
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return block, nil
}

// Header returns the header of a block in the DAG, or [ErrUnknownBlock]. A node that
// lacks some history cannot tell unknown from pruned, and its error matches
// [ErrPruned] too.
func (e *Engine) Header(block Hash) (header *Header, err error) {
	err = e.read(func() error {
		header, err = e.header(block)
		return err
	})
	return header, err
}

func (e *Engine) header(block Hash) (*Header, error) {
	header, err := e.archive.header(block)
	switch {
	case err != nil || header != nil:
		return header, err
	case e.meta.First > 0:
		return nil, fmt.Errorf("%w, or its %w", unknownBlock(block), ErrPruned)
	}
	return nil, unknownBlock(block)
}

// Block returns a block in the DAG. It fails as [Engine.Header] does, and with
// [ErrPruned] for a block of which a snapshot gave only the header.
func (e *Engine) Block(hash Hash) (block *Block, err error) {
	err = e.read(func() error {
		header, err := e.header(hash)
		if err != nil {
			return err
		}
		if _, _, err := e.keptPlace(hash); err != nil {
			return err
		}
		txs, err := e.archive.body(hash)
		if err == nil {
			block = &Block{Header: *header, Transactions: txs}
		}
		return err
	})
	return block, err
}

// keptPlace returns where a block is ordered, if it is, or ErrPruned if that is
// before the positions that the node has.
func (e *Engine) keptPlace(block Hash) (place records.Place, ordered bool, err error) {
	ordered, err = e.archive.Find(records.Key(records.PlaceKind, block), place.Decode)
	if err == nil && ordered && (place.Position == records.Nowhere || place.Position < e.meta.First) {
		err = fmt.Errorf("%w: block %v is from before this node's snapshot", ErrPruned, block)
	}
	return place, ordered, err
}

// Receipt returns what executing a block of the order did. It fails as
// [Engine.Block] does, and with [ErrUnknownBlock] for a block outside the order.
func (e *Engine) Receipt(block Hash) (receipt Receipt, err error) {
	err = e.read(func() error {
		if _, err := e.header(block); err != nil {
			return err
		}
		place, ordered, err := e.keptPlace(block)
		if err != nil {
			return err
		}
		if !ordered {
			return fmt.Errorf("%w in the order", unknownBlock(block))
		}
		rec, err := e.archive.Order(place.Position)
		receipt = receiptOf(&rec)
		return err
	})
	return receipt, err
}

// orderPage is how many positions Order reads at a time.
const orderPage = 256

// Order yields the best block's order from a position on; genesis is at 0. A loop
// over it holds no lock, and keeps to the order as it was when the loop began.
// An error is the last thing yielded: [ErrPruned] if a position is not kept, or if
// the loop is so slow that another block has become final there.
func (e *Engine) Order(from uint64) iter.Seq2[Hash, error] {
	return func(yield func(Hash, error) bool) {
		began := e.currentPoints()
		for position := from; position < began.best.size(); {
			var page []Hash
			err := e.read(func() (err error) {
				page, err = e.orderPageAsOf(began, position)
				return err
			})
			if err != nil {
				yield(Hash{}, err)
				return
			}
			for _, block := range page {
				if !yield(block, nil) {
					return
				}
			}
			position += uint64(len(page))
		}
	}
}

// orderPageAsOf is orderPage for a best block of some time ago, whose order the
// store may have only up to where a reorg has since forked from it.
func (e *Engine) orderPageAsOf(then chainPoints, from uint64) ([]Hash, error) {
	page, err := e.orderPage(then.best, from)
	if err != nil || !e.tooOld(from) || from+uint64(len(page)) <= then.final.size() {
		return page, err
	}
	for block := then.best.hash; ; {
		header, err := e.header(block)
		if err != nil {
			return nil, err
		}
		if header.Size <= from {
			return nil, fmt.Errorf("%w: the order of block %v, which has left the head chain", ErrPruned, then.best.hash)
		}
		standing, err := e.standing(block)
		if err != nil {
			return nil, err
		}
		if standing.Via == block {
			return page[:min(uint64(len(page)), header.Size-from)], nil
		}
		block = header.Parents[0]
	}
}

// orderPage returns at least one block of tip's order. The orderer knows that order
// whatever is best by now. Positions that it no longer holds come from the store.
func (e *Engine) orderPage(tip *entry, from uint64) (page []Hash, err error) {
	if from < e.meta.First {
		return nil, fmt.Errorf("%w: the order starts at position %d, not %d", ErrPruned, e.meta.First, from)
	}
	if e.tooOld(from) {
		for position := from; position < tip.size() && e.tooOld(position) && len(page) < orderPage; position++ {
			rec, err := e.archive.Order(position)
			if err != nil {
				return nil, err
			}
			page = append(page, rec.Block)
		}
		return page, nil
	}
	for block, err := range e.index.orderer.Order(from, tip.hash) {
		if err != nil {
			return nil, fault(err)
		}
		if page = append(page, block); len(page) == orderPage {
			break
		}
	}
	if len(page) == 0 {
		return nil, fault(fmt.Errorf("the orderer has no position %d for block %v", from, tip.hash))
	}
	return page, nil
}

// Unordered returns the recent blocks that are not in the best block's order,
// parents first: those that wait to be merged, and those that never will be.
func (e *Engine) Unordered() []Hash {
	e.view.RLock()
	blocks := e.bySize.Items()
	e.view.RUnlock()
	slices.SortFunc(blocks, bySize)
	return hashesOf(blocks)
}

// Tips returns the recent blocks that have no children, in ascending order.
func (e *Engine) Tips() []Hash {
	e.view.RLock()
	tips := hashesOf(e.tips.Items())
	e.view.RUnlock()
	slices.SortFunc(tips, Hash.Compare)
	return tips
}

func hashesOf(blocks []*entry) (hashes []Hash) {
	for _, n := range blocks {
		hashes = append(hashes, n.hash)
	}
	return hashes
}

// A frontier lists the committed blocks that lie beside the order or at its end. A
// stranger can make them many, so they are kept sorted: by size, and the idle ones last.
type frontier struct {
	unordered    map[Hash]*entry
	bySize, tips *entryTree
}

type entryTree = btree.BTreeG[*entry]

func newEntryTree(compare func(a, b *entry) int) *entryTree {
	return btree.NewBTreeGOptions(func(a, b *entry) bool { return compare(a, b) < 0 }, btree.Options{NoLocks: true})
}

func newFrontier() frontier {
	idleLast := func(a, b *entry) int {
		switch {
		case a.idle == b.idle:
			return bySize(a, b)
		case a.idle:
			return 1
		}
		return -1
	}
	return frontier{unordered: make(map[Hash]*entry), bySize: newEntryTree(idleLast), tips: newEntryTree(idleLast)}
}

// listAfter yields the blocks of a frontier's list that follow a size and hash, but no idle one.
func listAfter(list *entryTree, size uint64, hash Hash) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		list.Ascend(&entry{hash: hash, header: Header{Size: size}}, func(n *entry) bool {
			return !n.idle && (n.hash == hash && n.size() == size || yield(n))
		})
	}
}

// These are for the syncer, and need the view lock.

func (e *Engine) tipsAfter(size uint64, hash Hash) iter.Seq[*entry] {
	return listAfter(e.tips, size, hash)
}

func (e *Engine) unorderedAfter(size uint64, hash Hash) iter.Seq[*entry] {
	return listAfter(e.bySize, size, hash)
}

// forkSize returns the size of the last head-chain block in a block's link, or 0 if
// either is not in memory.
func (e *Engine) forkSize(block Hash) uint64 {
	gone := func(n *entry) bool { return n.size() < e.meta.Floor } // A search may leap past the fork to such a one.
	if fork := e.index.entries[block].find(func(n *entry) bool { return gone(n) || e.points.best.holds(n) }); fork != nil && !gone(fork) {
		return fork.size()
	}
	return 0
}

func (e *Engine) isIdle(block Hash) bool {
	n := e.index.entries[block]
	return n != nil && n.idle
}

func (e *Engine) isPutOff(block Hash) bool {
	n := e.orphans.Get(block)
	return n != nil && n.putOff
}

func (e *Engine) anyPutOff() bool { return len(e.putOff) > 0 }

// Missing returns the blocks to fetch: those that orphans wait for, and that are not
// orphans themselves. They are in ascending order.
func (e *Engine) Missing() []Hash {
	e.view.RLock()
	defer e.view.RUnlock()
	missing := e.orphans.Missing()
	slices.SortFunc(missing, Hash.Compare)
	return missing
}

// Health sums up the recent part of the best block's order.
func (e *Engine) Health() (health Health, err error) {
	err = e.read(func() error {
		best := e.points.best
		health = Health{Tips: e.tips.Len(), HeldBack: e.points.held, ConfirmedUndone: e.confirmedUndone}
		health, err = measureHealth(health, e.index.orderer, best.hash, e.eras.of(&best.header).params.Curve)
		return err
	})
	return health, err
}

// ReadDAG calls read with the best block and the engine's DAG and orderer, for
// questions such as [Past] and [Agree], and returns read's error. They hold the
// recent blocks: at least those down to 3 times [Params.MergeDepth] below the final one.
//
// Read must not add to them, keep them, or call the engine, which may deadlock.
// It holds up imports while it runs.
func (e *Engine) ReadDAG(read func(best Hash, dag DAG, orderer Orderer) error) error {
	return e.read(func() error { return read(e.points.best.hash, e.index.dag, e.index.orderer) })
}

// A Standing tells where a block is in the best block's order, and how firmly.
// For a block outside that order, all of it is zero.
type Standing struct {
	Ordered  bool   `json:"ordered"`
	Position uint64 `json:"position"`
	// Via is the head-chain block that merges this one, or this one if it is on the
	// head chain itself.
	Via Hash `json:"via,omitzero"`
	// Confirmations is as [Confirmations] counts. To judge safety, go by Confirmed or [Engine.Score].
	Confirmations uint64 `json:"confirmations"`
	// Confirmed and Final tell whether the block is at or before [Engine.Confirmed]
	// and [Engine.Final].
	Confirmed bool `json:"confirmed"`
	Final     bool `json:"final"`
}

// Standing tells where a block of the DAG stands. It fails as [Engine.Header] does,
// and with [ErrPruned] for a block that was merged before this node's snapshot.
func (e *Engine) Standing(block Hash) (standing Standing, err error) {
	err = e.read(func() error {
		standing, err = e.standing(block)
		return err
	})
	return standing, err
}

func (e *Engine) standing(block Hash) (Standing, error) {
	var place records.Place
	ordered, err := e.archive.Find(records.Key(records.PlaceKind, block), place.Decode)
	if err == nil && !ordered {
		_, err = e.header(block)
	}
	if err != nil || !ordered {
		return Standing{}, err
	}
	if place.Position == records.Nowhere {
		return Standing{}, fmt.Errorf("%w: block %v was merged before this node's snapshot", ErrPruned, block)
	}
	return Standing{
		Ordered: true, Position: place.Position, Via: place.Via,
		Confirmations: confirmations(&e.points.best.header.Weight, &place.Weight, &place.Work),
		Confirmed:     place.Position < e.points.confirmed.size(),
		Final:         place.Position < e.points.final.size(),
	}, nil
}

// An Outcome is what has become of a transaction: always one of these four.
type Outcome string

const (
	// TxUnknown means that the transaction is neither in the order, as far as the
	// node keeps it, nor in the mempool.
	TxUnknown Outcome = "unknown"
	// TxPending means that it is in the mempool, and not in the order.
	TxPending Outcome = "pending"
	// TxIgnored means that it is in the order but did not fit the state.
	// A later copy of it still might.
	TxIgnored Outcome = "ignored"
	// TxAccepted means that it took effect.
	TxAccepted Outcome = "accepted"
)

// A Fate tells what has become of a transaction. Until it is confirmed, a reorg may
// well change it.
type Fate struct {
	Outcome Outcome `json:"outcome"`
	// Block, Index and Standing are those of the first copy that was accepted, or
	// else of the first that was ignored.
	Block Hash `json:"block,omitzero"`
	Index int  `json:"index"`
	Standing
}

// Fate tells what has become of the transaction with the given ID, which is the
// [HashOf] its bytes. A node that lacks some history goes by the copies that it has
// seen since, so it may call a transaction ignored that was accepted before then.
func (e *Engine) Fate(id Hash) (fate Fate, err error) {
	err = e.read(func() error {
		if fate, err = e.fate(id); fate.Outcome == TxUnknown && err == nil && e.pool.has(id) {
			fate.Outcome = TxPending
		}
		return err
	})
	return fate, err
}

func (e *Engine) fate(id Hash) (Fate, error) {
	var tx records.Tx
	if found, err := e.archive.Find(records.Key(records.TxKind, id), tx.Decode); err != nil || !found {
		return Fate{Outcome: TxUnknown}, err
	}
	at := tx.Decisive()
	if at.Position < e.meta.First {
		return Fate{Outcome: TxUnknown}, nil
	}
	rec, err := e.archive.Order(at.Position)
	if err != nil {
		return Fate{}, err
	}
	fate := Fate{Outcome: TxIgnored, Block: rec.Block, Index: int(at.Index)}
	if at == tx.Accepted {
		fate.Outcome = TxAccepted
	}
	fate.Standing, err = e.standing(rec.Block)
	return fate, err
}
