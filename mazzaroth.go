package mazzaroth

import (
	"fmt"
	"slices"
	"sync"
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
	batch    *batch   // empty between commits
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
	orphans   *orphanPool
	verdicts  verdicts
	meta      metaRecord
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
	arrivals := e.vetAll(blocks) // check: the costly part, before any lock

	e.writer.Lock()
	defer e.writer.Unlock()
	if e.closed != nil {
		return Update{}, e.closed
	}
	c := &change{best: e.points.best}
	if err := e.admitAll(c, arrivals); err != nil { // place and weigh
		return Update{}, e.fail(err)
	}
	if len(c.added) > 0 {
		if err := e.chooseBest(c); err != nil { // execute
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

// chooseBest moves the cursor to the highest-ranked block that may be best. No
// older block outranks the best one and may be best, so only new ones are tried.
func (e *Engine) chooseBest(c *change) error {
	e.state.Lock()
	defer e.state.Unlock()
	// Readers that have waited long enough get the lock here.
	pause := func() { e.state.Unlock(); e.state.Lock() }

	candidates := slices.DeleteFunc(slices.Clone(c.added), func(n *entry) bool { return byRank(n, c.best) < 0 })
	slices.SortFunc(candidates, byRank)
	for _, n := range slices.Backward(candidates) {
		if e.judgeLink(c, n); n.belowFinal && !n.wrongRoot {
			c.update.Conflicts = append(c.update.Conflicts, n.hash)
		}
		if n.wrongRoot || n.belowFinal {
			continue
		}
		wrong, err := e.cursor.moveTo(n, true, pause)
		if err != nil {
			return e.fail(err) // before a reader sees half a block
		}
		if wrong == nil {
			c.best = n
			return nil
		}
		wrong.wrongRoot = true
		c.marked = append(c.marked, wrong)
		c.update.WrongRoot = append(c.update.WrongRoot, wrong.hash)
	}
	_, err := e.cursor.moveTo(c.best, true, pause)
	return e.fail(err)
}

// judgeLink follows n's link down to the head chain, and passes up any reason that
// it finds why n cannot be best. Both reasons hold for good, and what the cursor
// has applied has neither, so no long stretch is walked again and again.
func (e *Engine) judgeLink(c *change, n *entry) {
	stop := n
	for stop != nil && !stop.onChain && !stop.applied && !stop.wrongRoot && !stop.belowFinal {
		stop = stop.head
	}
	wrongRoot := stop != nil && stop.wrongRoot
	belowFinal := stop == nil || stop.belowFinal || stop.onChain && stop.size() < e.points.final.size()
	for ; n != stop && (wrongRoot || belowFinal); n = n.head {
		if n.wrongRoot, n.belowFinal = wrongRoot, belowFinal; wrongRoot {
			c.marked = append(c.marked, n)
		}
	}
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
