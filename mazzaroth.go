package mazzaroth

import (
	"fmt"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/orphans"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// An Engine is one node's consensus: it joins a [DAG], an [Orderer], a
// [DifficultyController] and a [StateMachine], and keeps their results in a [Store].
// It starts no goroutine that outlives a call, and does no I/O of its own.
//
// It is safe for concurrent use. Submit, Import, Template and the methods that
// derive old states take turns. Those that need the machine, such as ReadState and
// SubmitTx, get in between the blocks of a reorg. The rest wait only for the moment
// of a commit, and answer from what is committed. No method keeps a slice that it is
// given or hands out.
type Engine struct {
	config  Config
	genesis *entry
	archive archive
	machine StateMachine

	// Locks are taken in the order of these three groups.

	// writer is held for the whole of any change.
	writer   sync.Mutex
	chain    []*entry // the best block's link, as far as it is in memory, oldest first
	batch    batch    // empty between commits
	bodies   bodyCache
	expired  []Hash // out of memory, but still listed as recent in the store
	sequence uint64

	// state guards the machine. A reorg lets go of it between blocks.
	state  sync.Mutex
	cursor cursor
	pool   *mempool

	// view guards what follows, and writes to the store. Changing any of it takes
	// the writer lock too, so a holder of that may read without this one.
	view      sync.RWMutex
	index     *blockIndex
	orphans   *orphans.Pool[Hash, *entry]
	verdicts  orphans.Verdicts[Hash]
	meta      records.Meta
	points    chainPoints
	unordered map[Hash]*entry // the committed blocks outside the best block's order
	closed    error
}

// chainPoints are three blocks of the head chain, from the newest to the oldest.
type chainPoints struct {
	best, confirmed, final *entry
}

// New opens an engine. On an empty store it starts from genesis; on any other it
// goes on from where that store was left, without replaying history. It refuses a
// store of another network ([ErrNetwork]), of a newer version ([ErrVersion]) or with
// damaged records ([ErrCorrupt]; see also [VerifyStore]), and bad settings ([ErrConfig]).
func New(config Config) (*Engine, error) {
	e, err := newEngine(config)
	if err != nil {
		return nil, err
	}
	used, err := e.readMeta()
	if err != nil {
		return nil, err
	}
	if used {
		err = e.reopen()
	} else {
		err = e.start()
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

// Submit adds one block, and any orphans that were waiting for it. If it returns
// nil, the block is in the store, though it may be in [Update.WrongRoot] or
// [Update.Conflicts]. Otherwise the error is the block's [Refusal] or
// a fault, as for [Engine.Import]. The update is good unless there was a fault.
func (e *Engine) Submit(block *Block) (Update, error) {
	update, err := e.Import([]*Block{block})
	if err != nil {
		return update, err
	}
	// The block's own refusal comes before those of the orphans that it decided.
	if len(update.Added) == 0 && len(update.Refused) > 0 {
		return update, update.Refused[0].Err
	}
	return update, nil
}

// Import adds many blocks, given in any order, in one write to the store. It is
// much faster than submitting them one by one. A block that is refused does not
// stop the others, and is listed in [Update.Refused].
//
// An error is [ErrClosed], or an [ErrFault] of the store or a component. A fault
// closes the engine, and [New] then finds the store with all of the call or none.
func (e *Engine) Import(blocks []*Block) (Update, error) {
	arrivals := e.checkAll(blocks) // check: the costly part, before any lock

	e.writer.Lock()
	defer e.writer.Unlock()
	if e.closed != nil {
		return Update{}, e.closed
	}
	c := &change{best: e.points.best}
	if err := e.placeAll(c, arrivals); err != nil { // place and weigh
		return Update{}, e.fail(err)
	}
	if len(c.added) > 0 {
		if err := e.executeBest(c); err != nil { // execute
			return Update{}, e.fail(err)
		}
		if err := e.commit(c); err != nil { // commit and report
			return Update{}, e.fail(err)
		}
	}
	c.update.Best = c.best.hash
	return c.update, nil
}

// A change is one call to Import in progress.
type change struct {
	update Update
	added  []*entry
	marked []*entry // newly known to have a wrong root in their link
	best   *entry
}

// fail closes the engine if there is an error, and returns it as a fault.
// It needs the writer lock.
func (e *Engine) fail(err error) error {
	if err == nil {
		return nil
	}
	err = fault(err)
	e.view.Lock()
	defer e.view.Unlock()
	if e.closed == nil {
		e.closed = closedBy(err)
	}
	return err
}

func closedBy(fault error) error { return fmt.Errorf("%w after %w", ErrClosed, fault) }

// Close waits for the calls that use the store, after which the store may be closed
// or opened again. Later calls that can fail do so with [ErrClosed]; the others answer
// as of the last commit. Close returns nil, or the fault that had already closed the engine. An engine that is dropped without Close
// loses nothing.
func (e *Engine) Close() error {
	e.writer.Lock()
	defer e.writer.Unlock()
	e.view.Lock()
	defer e.view.Unlock()
	if e.closed == nil {
		e.closed = ErrClosed
	}
	if e.closed == ErrClosed { //nolint:errorlint // After a fault, it is wrapped.
		return nil
	}
	return e.closed
}

// An Update tells what one call to [Engine.Submit] or [Engine.Import] changed.
// It belongs to the caller. To mirror the order elsewhere, take the updates in
// order of Sequence, and for each take back Undone and then add Applied.
type Update struct {
	// Sequence counts the updates that added blocks, from 1 each time the engine
	// is opened, so that those of concurrent calls can be put in order. It is 0 if
	// nothing was added.
	Sequence uint64
	// Best is the best block afterwards.
	Best Hash

	// Added lists the blocks that joined the DAG, parents first. It includes
	// orphans that were waiting for them.
	Added []Hash
	// Refused lists the blocks that did not, and why. It includes orphans from
	// earlier calls that turned out to be invalid.
	Refused []Refusal

	// Undone lists the blocks that left the order, last first. Most come back in
	// Applied, at another position and maybe with another outcome.
	Undone []Executed
	// Applied lists the blocks that joined the order, first first.
	Applied []Executed
	// Confirmed and Final list the blocks that became so, in order. A confirmed block
	// can still turn up in Undone, rarely, and then be listed here again. A final one cannot.
	Confirmed, Final []Hash

	// WrongRoot lists blocks that were found to state a wrong state root. Later
	// blocks may still merge them, but no block with one in its link can be best.
	WrongRoot []Hash
	// Conflicts lists blocks that outrank the best block but fork below the final
	// one. The engine does not follow them: the network has split, and a person
	// should look. For one that is also in Refused, the weight is only its own claim.
	Conflicts []Hash
}

// A Refusal says why a block was not added. Err matches [ErrDuplicate],
// [ErrOrphan], [ErrInvalid], or [ErrPruned] for a block so far below the final one
// that it can never be merged; if that one claims to outweigh the best block, Err
// matches [ErrFinality] too.
type Refusal struct {
	Block Hash
	Err   error
}

// Executed is a block at a position of the order.
type Executed struct {
	Block    Hash
	Position uint64
	// TxIDs are the IDs of the block's transactions. Receipt.Accepted tells
	// which were accepted and which ignored.
	TxIDs   []Hash
	Receipt Receipt
}
