package mazzaroth

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	txpool "github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// A TxRanker is a [StateMachine] that helps the mempool choose. Without one, first
// come is first served. Templates trust its ranks, and are not checked again. Its
// methods are never called at the same time as any other but Check. Make it a
// [TxRelater] too.
type TxRanker interface {
	// Rank describes a transaction that passed Check, against the present state,
	// and changes nothing. An error means that it is not worth keeping: its nonce
	// is spent, say, or its sender cannot pay. [Engine.SubmitTx] gives that as [ErrMisfit].
	// One that wraps [ErrFault] is this node's failure, and says nothing of the transaction.
	Rank(tx []byte) (TxRank, error)

	// NextNonce returns the nonce that the present state expects from a sender.
	NextNonce(sender Address) uint64
}

// An EraRanker is a [TxRanker] whose ranks change with an [Upgrade]. RankEra is called in
// place of Rank, with the era of the block that would carry the transaction.
type EraRanker interface {
	RankEra(era int, tx []byte) (TxRank, error)
}

// A TxRank is what the mempool knows of a transaction.
type TxRank struct {
	// Sender's transactions apply in order of Nonce, without gaps.
	Sender Address
	Nonce  uint64
	// Fee is what the miner stands to earn. For amounts past 64 bits, that is Fee << FeeShift.
	Fee      uint64
	FeeShift uint8
	// Cost is the most that the transaction takes from Sender, and Funds what Sender
	// holds. The mempool keeps no more of a sender's transactions than its funds
	// cover. A machine without money leaves both zero. They are never compared with
	// Fee, so larger amounts may be given in a coarser unit, both rounded down.
	Cost, Funds uint64
	// Space, where it is more than the transaction's length, is how many of a
	// block's [Params.MaxBlockBytes] it counts for. A machine whose Check limits
	// something else in a block, such as gas, must scale that to bytes here.
	Space uint64
}

// A TxRelater is a [StateMachine] that tells the mempool what a transaction depends on
// besides its sender's nonce and funds. If there is nothing else, say so with the zero
// [TxRelations]. Without one, the mempool cannot know that a later nonce will ever pay its
// fee, and lets only those that are due push others out.
type TxRelater interface {
	// Relations is called after Rank has passed the transaction, and under the same rules.
	Relations(tx []byte) (TxRelations, error)
}

// TxRelations tie a transaction to those of other senders. A coin is anything that one
// transaction makes and at most one other uses up, under a name of the machine's choice.
type TxRelations struct {
	// Cosigners are the accounts, besides [TxRank.Sender], whose nonces it uses.
	Cosigners []TxSigner
	// Spends and Creates list its coins. Of two transactions that spend the same one, or
	// create it, the mempool keeps one.
	Spends, Creates []Hash
	// Awaits lists those of Spends that the state lacks. The mempool keeps the transaction
	// only while another that it holds creates them, and templates put that one first.
	Awaits []Hash
	// Conditional tells that it needs something else of the state, such as an exact
	// balance, which Rank cannot foresee or which other transactions can change.
	Conditional bool
}

// A TxSigner is a cosigner's part in a transaction. The fields are as in [TxRank].
type TxSigner struct {
	Address            Address
	Nonce, Cost, Funds uint64
}

// A LimitChecker is a [StateMachine] that lets the engine remember which transactions have
// passed Check, and so check each once in an era, however many blocks carry it. It promises
// that a body passes Check exactly if each transaction passes alone, and the body passes
// CheckLimits. A machine that embeds one, and adds a limit to Check, must add it to CheckLimits.
//
// The [Ledger] gets the same service without the method, so a machine that embeds it must
// make that promise itself.
type LimitChecker interface {
	// CheckLimits applies the rules of Check that concern a body as a whole, such as a limit
	// on its gas, and returns nil if there are none. Some of the transactions may be
	// unchecked, and malformed. Like Check, it may run at the same time as any method.
	CheckLimits(era int, txs [][]byte) error
}

const (
	// checkBatch is large enough for batch verification to pay, and small enough
	// that a bad transaction spoils little of it. The node's own are seldom bad.
	checkBatch, ownCheckBatch = 128, 1024
	// poolBatch is how many transactions enter in one hold of the state lock.
	poolBatch = 4096
)

// SubmitTx offers one of this node's transactions to the mempool, from which [Engine.Template]
// fills blocks. Nil means that it is newly pooled, and so worth passing on to peers; it may
// still give way to a better one, or expire. Otherwise the error matches one of:
//
//   - [ErrDuplicate]: it is pooled or accepted already;
//   - [ErrTransaction]: it is malformed or wrongly signed, and the sender is to blame;
//   - [ErrTooLarge]: no block, or not even the empty mempool, has room for it;
//   - [ErrMisfit] or [ErrNoRoom], which are nobody's fault and may pass;
//   - [ErrClosed], or an [ErrFault] of the store or the machine.
//
// It does not wait for a long reorg, but judges by the state that [Engine.ReadState]
// would get.
//
// The transaction is stored, and a restart pools it again. A quiet node writes it before the
// call returns. One that is busy, or gets more calls than blocks, does so with the next block
// or on [Engine.Close]. Give a peer's transactions to [Engine.ImportTxs] instead.
func (e *Engine) SubmitTx(tx []byte) error { return e.SubmitTxs([][]byte{tx})[0] }

// SubmitTxs is [Engine.SubmitTx] for many transactions, in any order, and returns the answer
// to each. It checks them in batches, which is much faster, and one that is refused does not
// stop the others.
func (e *Engine) SubmitTxs(txs [][]byte) []error {
	answers := e.offerTxs(txs, true, poolBatch)
	if err := e.storeTxsNow(); err != nil {
		for i := range answers {
			answers[i] = cmp.Or(answers[i], err)
		}
	}
	return answers
}

// ImportTxs is [Engine.SubmitTxs] for the transactions of peers. It stores nothing.
func (e *Engine) ImportTxs(txs [][]byte) []error { return e.offerTxs(txs, false, poolBatch) }

// offerTxs checks and pools transactions, so many at a time.
func (e *Engine) offerTxs(txs [][]byte, own bool, atOnce int) []error {
	answers, batch := make([]error, 0, len(txs)), checkBatch
	if own {
		batch = ownCheckBatch
	}
	for part := range slices.Chunk(txs, atOnce) {
		best, closed := e.currentPoints().best, e.err()
		offers, era := make([]*txpool.Offer, len(part)), e.eras.at(best.size()).number
		for i, tx := range part {
			if offers[i] = (&txpool.Offer{Tx: tx, Era: era, Own: own, Err: closed}); closed == nil {
				offers[i].Err = e.prepareOffer(offers[i])
			}
		}
		fresh := txpool.Unrefused(offers)
		e.pool.Check(fresh, batch)
		if _, ok := e.machine.(EraChecker); ok {
			e.pool.Excuse(fresh)
		}
		if own || len(fresh) > 0 {
			e.poolOffers(offers, best)
		}
		for _, o := range offers {
			if e.pool.ledger != nil && (errors.Is(o.Err, ErrMisfit) || errors.Is(o.Err, ErrTransaction)) {
				o.Err = cmp.Or(e.checkUnaccepted(o.ID), o.Err)
			}
			answers = append(answers, o.Err)
		}
	}
	return answers
}

// prepareOffer refuses what is not worth a signature check, and copies the rest.
func (e *Engine) prepareOffer(o *txpool.Offer) error {
	if len(o.Tx) == 0 {
		return invalidTransaction(fmt.Errorf("%w: it is empty", ErrEncoding))
	}
	if err := e.pool.CheckLength(o.Era, o.Tx); err != nil {
		return err
	}
	if o.ID = HashOf(o.Tx); e.pool.Has(o.ID) {
		return txpool.Duplicate(o.ID)
	}
	o.Tx = bytes.Clone(o.Tx)
	if e.pool.ledger != nil {
		return nil // What it has accepted has a spent nonce, so the store is read only after a refusal.
	}
	return e.checkUnaccepted(o.ID)
}

func (e *Engine) checkUnaccepted(id Hash) error {
	return e.read(func() error {
		rec, err := e.archive.Tx(id)
		if err == nil && rec.Accepted.Position != 0 {
			return txpool.Duplicate(id)
		}
		return err
	})
}

// poolOffers adds checked offers, which were new when the given block was the best.
func (e *Engine) poolOffers(offers []*txpool.Offer, was *entry) {
	e.state.Lock()
	defer e.state.Unlock()
	best, closed := e.currentPoints().best, e.err()
	if closed != nil || best != was && e.pool.ledger == nil {
		for _, o := range txpool.Unrefused(offers) {
			o.Err = e.checkUnaccepted(o.ID)
		}
	}
	if closed == nil {
		e.pool.Admit(offers, e.cursor.at() == best)
	}
}

// MempoolSize returns how many transactions the mempool holds, and their total length.
func (e *Engine) MempoolSize() (txs, bytes int) { return e.pool.Size() }

var errNoRanker = fmt.Errorf("%w: the state machine is no TxRanker", ErrConfig)

// NextNonce returns the nonce for an account's next transaction: the first, from the one
// that the best block's state expects, that it has not signed in a pooled transaction. It
// reserves nothing, so callers that share a key must take turns. With a machine other
// than the [Ledger], it waits for an import that is under way. It fails with [ErrConfig]
// if the machine is no [TxRanker], and otherwise with [ErrClosed] or an [ErrFault].
func (e *Engine) NextNonce(sender Address) (nonce uint64, err error) {
	if e.pool.ranker == nil {
		return 0, errNoRanker
	}
	// In mid-reorg the machine has undone nonces that the mempool does not hold yet.
	// Only the ledger's can be read from the store instead.
	if _, stored := e.machine.(prover); stored {
		err = e.readPool(func() error {
			account, err := e.Account(sender)
			nonce = e.pool.FirstFree(sender, account.Nonce)
			return err
		})
		return nonce, err
	}
	e.writer.Lock()
	defer e.writer.Unlock()
	e.state.Lock()
	defer e.state.Unlock()
	if err := e.err(); err != nil {
		return 0, err
	}
	return e.pool.FirstFree(sender, e.pool.ranker.NextNonce(sender)), nil
}

// EstimateFee returns the fee with which a transaction gets into one of the next so many
// blocks, 19 times in 20, if the competition stays as this node's mempool has it. Space is its
// length, which is 156 for a [Payment], or its [TxRank.Space] if that is more. The fee is never
// below [Config.MinPrice], and is just that while the mempool holds less than a block.
//
// It fails with [ErrConfig] if a number is below 1 or the machine is no [TxRanker], with
// [ErrTooLarge] if no block has that space, and with [ErrClosed].
func (e *Engine) EstimateFee(space, blocks int) (fee uint64, err error) {
	if e.pool.ranker == nil {
		return 0, errNoRanker
	}
	if space < 1 || blocks < 1 {
		return 0, fmt.Errorf("%w: space is %d and blocks %d, and both must be at least 1", ErrConfig, space, blocks)
	}
	err = e.readPool(func() error {
		fee, err = e.pool.Estimate(e.nextEra(), uint64(space), uint64(blocks))
		return err
	})
	return fee, err
}

func (e *Engine) nextEra() int { return e.eras.at(e.currentPoints().best.size()).number }

// readPool is for what does not ask the machine, and so can leave a template's steps applied.
func (e *Engine) readPool(read func() error) error {
	e.state.Mutex.Lock()
	defer e.state.Unlock()
	if err := e.err(); err != nil {
		return err
	}
	return read()
}

// A poolCursor is a place in the mempool.
type poolCursor = txpool.Cursor

// pooledAfter returns the mempool's next few transactions, to be sent to peers again.
func (e *Engine) pooledAfter(at *poolCursor) (txs [][]byte) {
	_ = e.readPool(func() error { txs = e.pool.After(at); return nil }) // A closed engine has none.
	return txs
}

// A mempool is the pool, and the machine as the pool sees it. The engine's state lock
// guards the pool.
type mempool struct {
	*txpool.Pool
	eras    schedule
	machine StateMachine
	checked *txpool.Cache

	// Each is the machine, or nil if it is no such thing.
	ledger  *Ledger
	ranker  TxRanker
	relater TxRelater
	limits  LimitChecker
}

func newMempool(config *Config, eras schedule, machine StateMachine) *mempool {
	p := &mempool{eras: eras, machine: machine, checked: txpool.NewCache(min(max(config.MaxMempoolTxs, 1<<16), txpool.MaxCacheSize))}
	p.ranker, _ = machine.(TxRanker)
	p.relater, _ = machine.(TxRelater)
	p.limits, _ = machine.(LimitChecker)
	if p.ledger, _ = machine.(*Ledger); p.ledger != nil {
		p.limits = noLimits{}
	}
	settings := txpool.Config{
		Rank: p.rank, Ranked: p.ranker != nil, Related: p.relater != nil,
		Check:  func(era int, ids []txpool.ID, txs [][]byte) error { return checkCached(p, era, ids, txs) },
		MaxTxs: config.MaxMempoolTxs, MaxBytes: config.MaxMempoolBytes, MaxSenderTxs: config.MaxSenderTxs,
		MinPrice: config.MinPrice, Expiry: config.MempoolExpiry, Seed: config.MempoolSeed,
	}
	for _, r := range eras {
		size := r.params.MaxBlockBytes
		settings.Eras = append(settings.Eras, txpool.Era{Space: size, Room: size - r.largestHeader() - bodyLen(nil)})
	}
	p.Pool = txpool.New(settings)
	return p
}

type noLimits struct{}

func (noLimits) CheckLimits(int, [][]byte) error { return nil }

func (p *mempool) has(id Hash) bool { return p.Has(id) }

// checkTxs is checkTransactions, but spares the machine what it has passed before if it allows that.
func (e *Engine) checkTxs(era int, ids []Hash, txs [][]byte) error {
	return checkCached(e.pool, era, ids, txs)
}

func checkCached[H ~txpool.ID](p *mempool, era int, ids []H, txs [][]byte) error {
	check := func(era int, txs [][]byte) error { return checkTransactions(p.machine, era, txs) }
	if p.limits == nil {
		return check(era, txs)
	}
	return txpool.CheckCached(p.checked, era, ids, txs, check, p.limits.CheckLimits)
}

// rank gathers what the machine says of a transaction. Without a ranker, each is its own
// sender and pays nothing.
func (p *mempool) rank(era int, id txpool.ID, tx []byte) (rank txpool.Rank, err error) {
	if p.ledger != nil {
		return p.ledger.poolRank(tx)
	}
	r, relations := TxRank{Sender: id}, TxRelations{}
	if ranker, ok := p.ranker.(EraRanker); ok {
		r, err = ranker.RankEra(era, tx)
	} else if p.ranker != nil {
		r, err = p.ranker.Rank(tx)
	}
	if err == nil && p.relater != nil {
		relations, err = p.relater.Relations(tx)
	}
	if err != nil {
		return txpool.Rank{}, err
	}
	rank = txpool.Rank{Fee: r.Fee, FeeShift: r.FeeShift, Space: r.Space, Conditional: relations.Conditional}
	rank.Signer = p.signer(TxSigner{Address: r.Sender, Nonce: r.Nonce, Cost: r.Cost, Funds: r.Funds})
	var cosigners []txpool.Signer
	for _, s := range relations.Cosigners {
		if s.Address != r.Sender {
			cosigners = append(cosigners, p.signer(s))
		}
	}
	rank.Ties = txpool.NewTies(cosigners, relations.Spends, relations.Creates, relations.Awaits)
	return rank, nil
}

func (p *mempool) signer(s TxSigner) txpool.Signer {
	signer := txpool.Signer{Address: s.Address, Nonce: s.Nonce, Cost: s.Cost, Funds: s.Funds, Next: s.Nonce}
	if p.ranker != nil {
		signer.Next = p.ranker.NextNonce(s.Address)
	}
	return signer
}

// draft starts the body of a block, which has room for so many bytes after the given
// transactions. The machine is in the state after the merged blocks.
func (p *mempool) draft(h *Header, merged []execution, given [][]byte, room uint64) *txpool.Draft {
	digest := hashOfParts(h.Miner[:], h.Parents[0][:])
	return p.NewDraft(txpool.Request{
		Era: p.eras.of(h).number, Given: given, Room: room, Seed: binary.BigEndian.Uint64(digest[:]),
		Merged: func(yield func(txpool.ID) bool) {
			for i := range merged {
				for _, id := range merged[i].ids {
					if !yield(id) {
						return
					}
				}
			}
		},
	})
}

// editPool makes a change of at most a block's size, so that a long reorg lets others at
// the mempool in between. An error or a panic closes the engine.
func (e *Engine) editPool(change func() error) error {
	return e.execute(func() error {
		if err := e.cursor.settle(); err != nil {
			return err
		}
		return change()
	})
}

// repool takes back the transactions that a reorg drops, given their records as they
// will be. It runs before readers see the reorg, as unpool runs after, so that no
// transaction is ever seen in neither the order nor the mempool.
func (e *Engine) repool(undone []Executed, recordOf func(Hash) records.Tx) error {
	for _, x := range slices.Backward(undone) {
		var dropped []int
		for i, id := range x.TxIDs {
			rec := recordOf(id)
			if rec.First.Position == 0 || e.pool.ranker != nil && x.Receipt.Accepted[i] && rec.Accepted.Position == 0 {
				dropped = append(dropped, i)
			}
		}
		if len(dropped) == 0 {
			continue
		}
		b, err := e.cursor.body(x.Block)
		if err != nil {
			return err
		}
		header, err := e.headerOfUndone(x.Block)
		if err != nil {
			return err
		}
		err = e.editPool(func() error {
			return e.pool.TakeBack(e.eras.of(header).number, func(yield func(txpool.ID, []byte) bool) {
				for _, i := range dropped {
					if !yield(b.ids[i], b.txs[i]) {
						return
					}
				}
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) headerOfUndone(block Hash) (*Header, error) {
	if n := e.index.entries[block]; n != nil {
		return &n.header, nil
	}
	return e.header(block) // A rewind goes deeper than memory.
}

// unpool removes what a committed change has settled. Its cost follows the size of the
// change, not of the mempool, but for the start of an era. It fails only once the engine is closed.
func (e *Engine) unpool(u *Update) {
	if txs, _ := e.pool.Size(); len(u.Applied)+len(u.Undone) == 0 || txs == 0 && len(u.Undone) == 0 {
		return
	}
	again := make(map[Hash]bool, len(u.Undone))
	for _, x := range u.Undone {
		again[x.Block] = true
	}
	for _, x := range u.Applied {
		_ = e.editPool(func() error { e.pool.Ordered(x.outcomes, again[x.Block]); return nil })
	}
	var stale []*txpool.Offer
	passed := uint64(max(len(u.Applied)-len(u.Undone), 0))
	_ = e.editPool(func() error { stale = e.pool.Advance(passed, e.nextEra()); return nil })
	for offers := range slices.Chunk(stale, poolBatch) {
		if !e.closing.Load() {
			e.pool.Check(offers, checkBatch)
			_ = e.editPool(func() error { e.pool.Refresh(offers); return nil })
		}
	}
}

// outcomes yields each of the block's transactions, and whether it was accepted.
func (x *Executed) outcomes(yield func(txpool.ID, bool) bool) {
	for i, id := range x.TxIDs {
		if !yield(id, x.Receipt.Accepted[i]) {
			return
		}
	}
}

// openPool offers the node's own stored transactions again.
func (e *Engine) openPool() error {
	if e.config.MinPrice > 0 && e.pool.ranker == nil {
		return fmt.Errorf("MinPrice needs fees: %w", errNoRanker)
	}
	if err := e.archive.Scan(records.PoolKind, e.pool.Restore); err != nil {
		return err
	}
	stored := e.pool.Restored()
	for _, err := range e.offerTxs(stored, true, max(len(stored), 1)) {
		if errors.Is(err, ErrFault) {
			return err
		}
	}
	return nil
}

// unsavedTxs returns the changes that bring the store in step with the node's own
// transactions. It needs the writer lock, and the engine must close if they are not written.
func (e *Engine) unsavedTxs(occasion txpool.Occasion) []records.Record {
	e.state.Mutex.Lock()
	defer e.state.Unlock()
	return e.pool.Save(occasion)
}

// saveTxs adds those changes to a commit.
func (e *Engine) saveTxs(b batch) {
	for _, r := range e.unsavedTxs(txpool.AtCommit) {
		b.Add(records.PoolKind, r.Key, r.Value)
	}
}

// storeTxsNow writes them at once, if the engine has nothing else to do.
func (e *Engine) storeTxsNow() error {
	wanted := false
	if _ = e.readPool(func() error { wanted = e.pool.WantsWrite(); return nil }); !wanted || !e.writer.TryLock() {
		return nil
	}
	defer e.writer.Unlock()
	if e.err() != nil {
		return nil // Close has written them, or a fault is there for the next call to find.
	}
	return e.guard(func() error { return e.writeTxs(txpool.AtOnce) })
}

// flushTxs writes them for Close, which has the writer lock and has closed the engine.
func (e *Engine) flushTxs() error {
	if err := e.writeTxs(txpool.AtClose); !errors.Is(err, ErrConfig) { // Else the store is another engine's now.
		return err
	}
	return nil
}

func (e *Engine) writeTxs(occasion txpool.Occasion) error {
	var written []Record
	for _, r := range e.unsavedTxs(occasion) {
		if r.Key = append([]byte{records.PoolKind}, r.Key...); r.Value != nil {
			r = records.Seal(r.Key, r.Value)
		}
		written = append(written, r)
	}
	if len(written) == 0 {
		return nil
	}
	if err := e.checkSoleWriter(); err != nil {
		return err
	}
	return e.alter(func() error { return e.config.Store.Write(written) })
}
