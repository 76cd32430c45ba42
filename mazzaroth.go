package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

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
//
// A panic in a component or a callback reaches the caller, whichever goroutine it
// happened on. If it may have left something half done, the engine closes first, as
// after an [ErrFault]. The store is whole either way.
type Engine struct {
	config  Config
	eras    schedule
	genesis *entry
	archive archive
	machine StateMachine
	closing atomic.Bool // Close was called, and may be waiting for the writer lock
	// unattended counts the blocks that have come since a syncer was last called.
	unattended atomic.Uint64

	// Locks are taken in the order of these three groups.

	// writer is held for the whole of any change.
	writer     sync.Mutex
	chain      []*entry // the best block's link, as far as it is in memory, oldest first
	candidates candidates
	batch      batch // empty between commits
	bodies     bodyCache
	idle       idleBlocks
	rebuild    *rebuild // nil unless the floor is about to rise
	expired    []Hash   // out of memory, but still listed as recent in the store
	sequence   uint64
	finalLimit uint64 // the size up to which blocks may become final
	saved      Hash   // the confirmed block, as the store has it

	// state guards the machine. A reorg lets go of it between blocks.
	state  stateLock
	cursor cursor
	pool   *mempool

	// view guards what follows, and writes to the store. Changing any of it but closed
	// takes the writer lock too, so a holder of that may read without this one.
	view     sync.RWMutex
	index    *blockIndex
	orphans  *orphans.Pool[Hash, *entry]
	putOff   []*entry // the orphans that have their parents, and wait for their time
	verdicts orphans.Verdicts[Hash]
	meta     records.Meta
	points   chainPoints
	rivalry
	frontier
	closed error

	// watchers has a lock of its own, which comes last.
	watchers watchers
}

// New opens an engine. On an empty store it starts from genesis; on any other it
// goes on from where that store was left, without replaying history. It refuses a
// store of another network ([ErrNetwork]), of a newer version ([ErrVersion]) or with
// damaged records ([ErrCorrupt]; see also [VerifyStore]), and bad settings ([ErrConfig]),
// such as upgrades or checkpoints that contradict the stored chain.
//
// A node that has upgraded late recovers here. Heavier blocks whose roots seemed wrong
// are tried again, and unconfirmed blocks that lack an [Upgrade] are deleted.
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
	if err == nil {
		err = e.openPool()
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
	for _, r := range update.Refused { // Some may be of blocks that were waiting.
		if block == nil && r.Block == (Hash{}) || block != nil && r.Block == block.Hash() {
			return update, r.Err
		}
	}
	return update, err
}

// Import adds many blocks, given in any order, in one write to the store. It is
// much faster than submitting them one by one. A block that is refused does not
// stop the others, and is listed in [Update.Refused]. Each call also tries again the
// blocks that were put off with [ErrLater], and Import(nil) does only that.
//
// An error is [ErrClosed], or an [ErrFault] of the store or a component. A fault of
// [StateMachine.Check] comes before any change, and the call may be repeated. Any other
// closes the engine, and [New] then finds the store with all of the call or none.
func (e *Engine) Import(blocks []*Block) (Update, error) {
	update, err := e.importBlocks(blocks, false)
	e.unattended.Add(uint64(len(update.Added)))
	return update, err
}

// importBlocks takes idle blocks past their limit if the caller vouches that they lead
// to a heavier chain.
func (e *Engine) importBlocks(blocks []*Block, vouched bool) (Update, error) {
	arrivals, err := e.checkAll(blocks) // the costly part, before any lock
	if err != nil {
		return Update{}, err
	}
	return e.write(func(c *change) error {
		c.arrivals, c.vouched = arrivals, vouched
		if err := e.placeAll(c); err != nil || len(c.added) == 0 {
			return err
		}
		c.contenders = c.added
		if err := e.executeBest(c); err != nil {
			return err
		}
		return e.commit(c)
	})
}

// A change is one call that may write to the store, in progress.
type change struct {
	arrivals  []arrival
	vouched   bool
	challenge *challenge // among the arrivals, once it is needed

	added      []*entry
	contenders []*entry // the blocks that may be best, or rivals, and were not before
	best       *entry

	update   Update
	declined error
}

// decline ends a change that has changed nothing, and leaves the engine open unless
// the reason is a fault.
func (c *change) decline(reason error) error {
	if errors.Is(reason, ErrFault) {
		return reason
	}
	c.declined = reason
	return nil
}

// write runs a change under the writer lock. An error or a panic closes the engine.
func (e *Engine) write(do func(c *change) error) (Update, error) {
	e.writer.Lock()
	defer e.writer.Unlock()
	if err := e.err(); err != nil {
		return Update{}, err
	}
	c := &change{best: e.points.best}
	if err := cmp.Or(e.guard(func() error { return do(c) }), c.declined); err != nil {
		return Update{}, err
	}
	c.update.Best, c.update.HeldBack = c.best.hash, e.points.held
	return c.update, nil
}

var (
	errPanic = fmt.Errorf("%w: a component panicked", ErrFault)
	// errInterrupted ends a change that Close is waiting for.
	errInterrupted = fmt.Errorf("%w: the call was cut short, and has stored nothing", ErrClosed)
)

// guard closes the engine if do fails or panics. A panic goes on, with its own stack.
// Call it inside the lock that keeps others from seeing the work half done.
func (e *Engine) guard(do func() error) (err error) {
	err = errPanic
	defer func() { err = e.fail(err) }()
	return do()
}

// alter is guard under the view lock, for a short change to what readers see.
func (e *Engine) alter(change func() error) (err error) {
	e.view.Lock()
	defer e.view.Unlock()
	err = errPanic
	defer func() { err = e.closeBy(err) }()
	return change()
}

// edit is alter for a change that cannot fail.
func (e *Engine) edit(change func()) {
	_ = e.alter(func() error { change(); return nil })
}

// fail closes the engine if there is an error, and returns it as a fault.
func (e *Engine) fail(err error) error {
	if err == nil {
		return nil
	}
	return e.alter(func() error { return err })
}

// closeBy is fail under the view lock.
func (e *Engine) closeBy(err error) error {
	if err == nil || errors.Is(e.closed, err) {
		return err
	}
	reason := ErrClosed
	if !errors.Is(err, errInterrupted) {
		err = fault(err)
		reason = fmt.Errorf("%w after %w", ErrClosed, err)
	}
	e.closed = cmp.Or(e.closed, reason)
	e.watchers.wake()
	return err
}

// err returns why the engine is closed, or nil.
func (e *Engine) err() error {
	e.view.RLock()
	defer e.view.RUnlock()
	return e.closed
}

// Close ends the calls that are under way, and waits for them; the store may then be
// closed or opened again. An import ends within a block or so, with all of the call
// stored or none. Later calls that can fail do so with [ErrClosed]; the others answer as
// of the last commit.
//
// Close stores what [Engine.SubmitTx] has not yet. It returns nil, the fault of that write, or
// the fault that had already closed the engine. An engine that is dropped without Close
// loses no block.
func (e *Engine) Close() error {
	e.closing.Store(true)
	e.writer.Lock()
	defer e.writer.Unlock()
	_ = e.fail(errInterrupted)
	if err := e.err(); errors.Is(err, ErrFault) {
		return err
	}
	return e.flushTxs()
}

// An Update tells what one call to [Engine.Submit] or [Engine.Import] changed.
// It belongs to the caller. To mirror the order elsewhere, take the updates in
// order of Sequence, and for each take back Undone and then add Applied.
type Update struct {
	// Sequence counts the updates that changed anything, from 1 each time the engine
	// is opened, so that those of concurrent calls can be put in order. It is 0 for
	// the others.
	Sequence uint64
	// Best is the best block afterwards.
	Best Hash

	// Added lists the blocks that joined the DAG, parents first. It includes
	// orphans that were waiting for them.
	Added []Hash
	// Idle lists those of Added that count against [Config.MaxIdleBytes]. Do not pass them on.
	Idle []Hash
	// Refused lists the blocks that did not join it, and why. It includes orphans from
	// earlier calls that turned out to be invalid.
	Refused []Refusal

	// Undone lists the blocks that left the order, last first. Most come back in
	// Applied, at another position and maybe with another outcome.
	Undone []Executed
	// Applied lists the blocks that joined the order, by position.
	Applied []Executed
	// Confirmed and Final list the blocks that became so, in order. A confirmed block
	// can still turn up in Undone, rarely, and then be listed here again. A final one
	// cannot, but by [Engine.Rewind].
	Confirmed, Final []Hash
	// ConfirmedUndone lists the blocks of Undone that were confirmed, last first. It should
	// never happen: the network is under attack or was split, and a person should look.
	ConfirmedUndone []Hash
	// HeldBack tells why blocks are not being confirmed as they should, if that is so.
	HeldBack Hold

	// WrongRoot lists blocks that were found to state a wrong state root. Later
	// blocks may still merge them, but no block with one in its link can be best.
	WrongRoot []Hash
	// Conflicts lists blocks that outrank the best block but fork below the final
	// one, or miss a checkpoint. The engine does not follow them: the network has split, and a person
	// should look. For one that is also in Refused, the weight is only its own claim.
	Conflicts []Hash
}

// A Refusal says why a block was not added. Err matches [ErrDuplicate],
// [ErrOrphan], [ErrInvalid], [ErrLater], [ErrOutdated], [ErrNoRoom] (see
// [Config.MaxIdleBytes]), or [ErrPruned] for a block that forks so far below the final
// one that it can never be merged. If that one claims to outweigh the best block, Err
// matches [ErrFinality] too. Only ErrInvalid blames the sender.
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
