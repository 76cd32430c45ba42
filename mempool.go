package mazzaroth

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	txpool "github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// A TxRanker is a [StateMachine] that helps the mempool choose. Without one, first
// come is first served. Templates trust its ranks, and are not checked again. Its
// methods are never called at the same time as any other but Check.
type TxRanker interface {
	// Rank describes a transaction that passed Check, against the present state,
	// and changes nothing. An error means that it is not worth keeping: its nonce
	// is spent, say, or its sender cannot pay. [Engine.SubmitTx] gives that as [ErrMisfit].
	Rank(tx []byte) (TxRank, error)

	// NextNonce returns the nonce that the present state expects from a sender.
	NextNonce(sender Address) uint64
}

// A TxRank is what the mempool knows of a transaction.
type TxRank struct {
	// Sender's transactions apply in order of Nonce, without gaps.
	Sender Address
	Nonce  uint64
	// Fee is what the miner stands to earn.
	Fee uint64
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

const (
	// checkBatch is large enough for batch verification to pay, and small enough
	// that a bad transaction spoils little of it.
	checkBatch = 128
	// poolBatch is how many transactions enter in one hold of the state lock.
	poolBatch = 4096
)

// SubmitTx offers a transaction to the mempool, from which [Engine.Template] fills
// blocks. Nil means that it is newly pooled, and so worth passing on to peers; it may
// still give way to a better one. Otherwise the error matches one of:
//
//   - [ErrDuplicate]: it is pooled or accepted already;
//   - [ErrTransaction]: it is malformed or wrongly signed, and the sender is to blame;
//   - [ErrTooLarge]: no block, or not even the empty mempool, has room for it;
//   - [ErrMisfit] or [ErrNoRoom], which are nobody's fault and may pass;
//   - [ErrClosed], or an [ErrFault] of the store.
//
// It does not wait for a long reorg, but judges by the state that [Engine.ReadState]
// would get. The mempool is not stored, and starts empty.
func (e *Engine) SubmitTx(tx []byte) error { return e.ImportTxs([][]byte{tx})[0] }

// ImportTxs is [Engine.SubmitTx] for many transactions, and returns the answer to
// each. It checks them in batches, which is much faster, and one that is refused
// does not stop the others.
func (e *Engine) ImportTxs(txs [][]byte) []error {
	errs := make([]error, len(txs))
	for start := 0; start < len(txs); start += poolBatch {
		offers := make([]*txpool.Offer, min(poolBatch, len(txs)-start))
		for i := range offers {
			offers[i] = &txpool.Offer{Tx: txs[start+i]}
		}
		best := e.currentPoints().best
		for _, o := range offers {
			o.Err = e.screenOffer(o)
		}
		for batch := range slices.Chunk(txpool.Unrefused(offers), checkBatch) {
			checkOffers(e.machine, batch)
		}
		e.poolOffers(txpool.Unrefused(offers), best)
		for i, o := range offers {
			errs[start+i] = o.Err
		}
	}
	return errs
}

// screenOffer refuses what is not worth a signature check, and copies the rest.
func (e *Engine) screenOffer(o *txpool.Offer) error {
	if len(o.Tx) == 0 {
		return invalidTransaction(fmt.Errorf("%w: it is empty", ErrEncoding))
	}
	if err := e.pool.CheckLength(o.Tx); err != nil {
		return err
	}
	o.ID = HashOf(o.Tx)
	if err := e.checkNewTx(o.ID); err != nil {
		return err
	}
	o.Tx = bytes.Clone(o.Tx)
	return nil
}

func (e *Engine) checkNewTx(id Hash) error {
	return e.read(func() error {
		if e.pool.has(id) {
			return txpool.Duplicate(id)
		}
		var rec records.Tx
		if _, err := e.archive.Find(records.Key(records.TxKind, id), rec.Decode); err != nil {
			return err
		}
		if rec.Accepted.Position != 0 {
			return txpool.Duplicate(id)
		}
		return nil
	})
}

// checkOffers finds the bad ones by halving. That also gets past a limit that the
// machine sets on a block as a whole.
func checkOffers(machine StateMachine, offers []*txpool.Offer) {
	txs := make([][]byte, len(offers))
	for i, o := range offers {
		txs[i] = o.Tx
	}
	switch err := checkTransactions(machine, 0, txs); {
	case err == nil:
	case len(offers) == 1:
		offers[0].Err = err
	default:
		checkOffers(machine, offers[:len(offers)/2])
		checkOffers(machine, offers[len(offers)/2:])
	}
}

// poolOffers adds checked offers, which were new when screened was the best block.
func (e *Engine) poolOffers(offers []*txpool.Offer, screened *entry) {
	if len(offers) == 0 {
		return
	}
	e.state.Lock()
	defer e.state.Unlock()
	e.view.RLock()
	best, closed := e.points.best, e.closed
	e.view.RUnlock()
	if best != screened || closed != nil {
		for _, o := range offers {
			o.Err = e.checkNewTx(o.ID)
		}
	}
	e.pool.Admit(offers, e.cursor.at() == best)
}

// MempoolSize returns how many transactions the mempool holds, and their total length.
func (e *Engine) MempoolSize() (txs, bytes int) { return e.pool.Size() }

// NextNonce returns the nonce for a sender's next transaction: the first, from the one
// that the best block's state expects, that none of its pooled transactions has. It
// reserves nothing, so callers that share a key must take turns. With a machine other
// than the [Ledger], it waits for an import that is under way. It fails with [ErrConfig]
// if the machine is no [TxRanker], and otherwise with [ErrClosed] or an [ErrFault].
func (e *Engine) NextNonce(sender Address) (uint64, error) {
	if e.pool.ranker == nil {
		return 0, fmt.Errorf("%w: the state machine is no TxRanker", ErrConfig)
	}
	// In mid-reorg the machine has undone nonces that the mempool does not hold yet.
	// Only the ledger's can be read from the store instead.
	_, stored := e.machine.(prover)
	if !stored {
		e.writer.Lock()
		defer e.writer.Unlock()
	}
	e.state.Lock()
	defer e.state.Unlock()
	var account Account
	err := e.read(func() error { return nil })
	if stored {
		account, err = e.Account(sender)
	} else if err == nil {
		account.Nonce = e.pool.ranker.NextNonce(sender)
	}
	if err != nil {
		return 0, err
	}
	return e.pool.FirstFree(sender, account.Nonce), nil
}

// A mempool is the pool, and the machine as the pool sees it. The engine's state lock
// guards it.
type mempool struct {
	*txpool.Pool
	machine StateMachine
	ranker  TxRanker // nil if the machine is none
}

func newMempool(config *Config, machine StateMachine) *mempool {
	largestHeader := headerFixedBytes + config.Params.MaxParents*uint64(len(Hash{})) + 2*maxShortField
	settings := txpool.Config{
		MaxTxs: config.MaxMempoolTxs, MaxBytes: config.MaxMempoolBytes, MaxSenderTxs: config.MaxSenderTxs,
		Seed: config.MempoolSeed, BlockBytes: config.Params.MaxBlockBytes,
		MaxTxBytes: min(config.Params.MaxBlockBytes-largestHeader-bodyLen(nil)-txOverhead, uint64(config.MaxMempoolBytes)),
	}
	p := &mempool{machine: machine}
	if p.ranker, _ = machine.(TxRanker); p.ranker != nil {
		settings.Ranker = p.rank
	}
	p.Pool = txpool.New(settings)
	return p
}

func (p *mempool) has(id Hash) bool { return p.Has(id) }

func (p *mempool) rank(tx []byte) (txpool.Rank, error) {
	r, err := p.ranker.Rank(tx)
	if err != nil {
		return txpool.Rank{}, err
	}
	return txpool.Rank{
		Sender: r.Sender, Nonce: r.Nonce, Fee: r.Fee, Cost: r.Cost, Funds: r.Funds, Space: r.Space,
		Next: p.ranker.NextNonce(r.Sender),
	}, nil
}

// fill returns the given transactions, and after them pooled ones that take up to
// room more bytes. The machine is in the state after the merged blocks.
func (p *mempool) fill(_ StateMachine, h *Header, merged []execution, given [][]byte, room uint64) [][]byte {
	return p.draft(h, merged, given, room).Choose()
}

// draft starts the body of a block, which has room for so many bytes after the given
// transactions. The machine is in the state after the merged blocks.
func (p *mempool) draft(h *Header, merged []execution, given [][]byte, room uint64) *txpool.Draft {
	digest := hashOfParts(h.Miner[:], h.Parents[0][:])
	return p.NewDraft(txpool.Request{
		Given: given, Room: room, Seed: binary.BigEndian.Uint64(digest[:]), Check: p.machine.Check,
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

// editPool makes a change of at most a block's size, so that a long reorg lets
// others at the mempool in between.
func (e *Engine) editPool(change func()) {
	e.state.Lock()
	defer e.state.Unlock()
	change()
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
		e.editPool(func() {
			e.pool.TakeBack(func(yield func(txpool.ID, []byte) bool) {
				for _, i := range dropped {
					if !yield(b.ids[i], b.txs[i]) {
						return
					}
				}
			})
		})
	}
	return nil
}

// unpool removes what a committed change has settled. Its cost follows the size of
// the change, not of the mempool.
func (e *Engine) unpool(u *Update) {
	if txs, _ := e.MempoolSize(); txs == 0 && len(u.Undone) == 0 {
		return
	}
	again := make(map[Hash]bool, len(u.Undone))
	for _, x := range u.Undone {
		again[x.Block] = true
	}
	for _, x := range u.Applied {
		e.editPool(func() { e.pool.Ordered(x.outcomes, again[x.Block]) })
	}
	e.editPool(e.pool.Settle)
}

// outcomes yields each of the block's transactions, and whether it was accepted.
func (x *Executed) outcomes(yield func(txpool.ID, bool) bool) {
	for i, id := range x.TxIDs {
		if !yield(id, x.Receipt.Accepted[i]) {
			return
		}
	}
}

// A poolCursor is a place in the mempool.
type poolCursor = txpool.Cursor

// pooledAfter returns the mempool's next few transactions, to be sent to peers again.
func (e *Engine) pooledAfter(at *poolCursor) [][]byte {
	e.state.Lock()
	defer e.state.Unlock()
	return e.pool.After(at)
}
