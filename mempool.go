package mazzaroth

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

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
		offers := make([]*offer, min(poolBatch, len(txs)-start))
		for i := range offers {
			offers[i] = &offer{tx: txs[start+i]}
		}
		best := e.currentPoints().best
		for _, o := range offers {
			o.err = e.screenOffer(o)
		}
		for batch := range slices.Chunk(unrefused(offers), checkBatch) {
			checkOffers(e.machine, batch)
		}
		e.poolOffers(unrefused(offers), best)
		for i, o := range offers {
			errs[start+i] = o.err
		}
	}
	return errs
}

// An offer is a transaction on its way into the mempool.
type offer struct {
	tx   []byte
	id   Hash
	rank poolRank
	err  error
}

// unrefused returns the offers that nothing has refused yet.
func unrefused(offers []*offer) []*offer {
	return slices.DeleteFunc(slices.Clone(offers), func(o *offer) bool { return o.err != nil })
}

// screenOffer refuses what is not worth a signature check, and copies the rest.
func (e *Engine) screenOffer(o *offer) error {
	if len(o.tx) == 0 {
		return invalidTransaction(fmt.Errorf("%w: it is empty", ErrEncoding))
	}
	if err := e.pool.checkLength(o.tx); err != nil {
		return err
	}
	o.id = HashOf(o.tx)
	if err := e.checkNewTx(o.id); err != nil {
		return err
	}
	o.tx = bytes.Clone(o.tx)
	return nil
}

func (e *Engine) checkNewTx(id Hash) error {
	return e.read(func() error {
		if e.pool.has(id) {
			return duplicateTx(id)
		}
		var rec records.Tx
		if _, err := e.archive.Find(records.Key(records.TxKind, id), rec.Decode); err != nil {
			return err
		}
		if rec.Accepted.Position != 0 {
			return duplicateTx(id)
		}
		return nil
	})
}

func duplicateTx(id Hash) error { return fmt.Errorf("transaction %v: %w", id, ErrDuplicate) }

// checkOffers finds the bad ones by halving. That also gets past a limit that the
// machine sets on a block as a whole.
func checkOffers(machine StateMachine, offers []*offer) {
	txs := make([][]byte, len(offers))
	for i, o := range offers {
		txs[i] = o.tx
	}
	switch err := checkTransactions(machine, txs); {
	case err == nil:
	case len(offers) == 1:
		offers[0].err = err
	default:
		checkOffers(machine, offers[:len(offers)/2])
		checkOffers(machine, offers[len(offers)/2:])
	}
}

// poolOffers adds checked offers, which were new when screened was the best block.
func (e *Engine) poolOffers(offers []*offer, screened *entry) {
	if len(offers) == 0 {
		return
	}
	e.state.Lock()
	defer e.state.Unlock()
	e.view.RLock()
	best, closed := e.points.best, e.closed
	e.view.RUnlock()
	for _, o := range offers {
		if best != screened || closed != nil {
			o.err = e.checkNewTx(o.id)
		}
		if o.err == nil {
			o.rank, o.err = e.pool.rank(o.id, o.tx)
		}
	}
	// By nonce, so that their order in the call makes no gaps.
	offers = unrefused(offers)
	slices.SortStableFunc(offers, func(a, b *offer) int { return cmp.Compare(a.rank.Nonce, b.rank.Nonce) })

	e.pool.members.Lock()
	defer e.pool.members.Unlock()
	for _, o := range offers {
		o.err = e.pool.add(o, e.cursor.at() == best)
	}
}

// MempoolSize returns how many transactions the mempool holds, and their total length.
func (e *Engine) MempoolSize() (txs, bytes int) {
	e.pool.members.RLock()
	defer e.pool.members.RUnlock()
	return len(e.pool.txs), int(e.pool.bytes)
}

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
	if q := e.pool.senders[sender]; q != nil && err == nil {
		return q.firstFree(account.Nonce), nil
	}
	return account.Nonce, err
}
