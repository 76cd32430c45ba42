package mazzaroth

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// This file is the third step of a block's way: moving the state machine to the new best
// block, through a reorg if need be, and checking the roots on the way.

// executeBest moves the cursor to the highest-ranked block that may be best. No other
// block outranks the best one and may be best, so only the contenders are tried.
func (e *Engine) executeBest(c *change) error {
	heavier := slices.DeleteFunc(slices.Clone(c.contenders), func(n *entry) bool { return byRank(n, c.best) < 0 })
	if len(heavier) == 0 {
		return nil
	}
	slices.SortFunc(heavier, byRank)
	return e.execute(func() error {
		for _, n := range slices.Backward(heavier) {
			if !n.wrongRoot && (n.barred || e.forksBelowFinalBlock(n)) {
				c.update.Conflicts = append(c.update.Conflicts, n.hash)
				continue
			}
			if n.inheritWrongRoot() {
				continue
			}
			wrong, err := e.cursor.moveTo(n, !e.config.headersOnly, e.state.pause)
			if wrong == nil {
				c.best = n
				return err
			}
			wrong.wrongRoot = true
			n.inheritWrongRoot()
			c.update.WrongRoot = append(c.update.WrongRoot, wrong.hash)
		}
		_, err := e.cursor.moveTo(c.best, true, e.state.pause)
		return err
	})
}

func (e *Engine) forksBelowFinalBlock(n *entry) bool {
	fork := n.fork()
	return fork == nil || fork.size() < e.points.final.size()
}

// inheritWrongRoot reports whether n's link has a block that is known to have a wrong
// root, and passes that up to n. What is marked, applied or on the head chain ends the
// search, so no long stretch is walked again and again. The link must meet the head chain.
func (n *entry) inheritWrongRoot() bool {
	stop := n
	for !stop.onChain && !stop.applied && !stop.wrongRoot {
		stop = stop.head
	}
	for ; n != stop && stop.wrongRoot; n = n.head {
		n.wrongRoot = true
	}
	return stop.wrongRoot
}

// retryRivals treats the unordered blocks that outrank the best one as if they were new.
func (e *Engine) retryRivals(c *change) error {
	for _, n := range e.unordered { // Their order leaves no trace.
		if byRank(n, c.best) > 0 {
			c.contenders = append(c.contenders, n)
		}
	}
	if err := e.executeBest(c); err != nil {
		return err
	}
	if c.best != e.points.best {
		return e.commit(c)
	}
	e.edit(func() { e.addRivals(c.contenders) })
	return nil
}

// A stateLock guards the machine. A template leaves its steps applied, since the next
// template or block is likely to start with the same ones. Whoever locks the machine
// to read it has them taken back first.
type stateLock struct {
	sync.Mutex
	engine *Engine
}

// Lock may close the engine, if the machine fails.
func (l *stateLock) Lock() {
	l.Mutex.Lock()
	if e := l.engine; len(e.cursor.tail) > 0 && e.err() == nil {
		panicked := true
		defer func() {
			if panicked {
				l.Unlock()
			}
		}()
		_ = e.guard(e.cursor.settle) // The caller finds the engine closed.
		panicked = false
	}
}

// pause lets in the readers that have waited long enough.
func (l *stateLock) pause() {
	l.Unlock()
	l.Mutex.Lock()
}

// execute runs work that moves the machine. If that fails or panics, the engine closes
// before a reader can see half a block.
func (e *Engine) execute(work func() error) error {
	e.state.Mutex.Lock()
	defer e.state.Unlock()
	if err := e.err(); err != nil {
		return err
	}
	return e.guard(work)
}

// An execution is one position of the order. Once it is applied, it has its receipt and ids.
type execution struct {
	records.Order
	position uint64
	txRoot   Hash // zero if it was read from the store
	ids      []Hash
	body     *body // held only for a template, whose steps a reader may have to revert
}

func (x *execution) step(txs [][]byte) Step {
	return Step{Position: x.position, Previous: x.Previous, Miner: x.Miner, Share: Share(x.Share), Era: int(x.Era), Time: x.Time, Transactions: txs}
}

// standsFor reports whether x, which is applied, is to the machine the same as planned,
// which has the same position. A template's own step has no block yet.
func (x *execution) standsFor(planned *execution) bool {
	return (x.Block == planned.Block || x.Block == Hash{} && x.txRoot == planned.txRoot) &&
		x.Previous == planned.Previous && x.Miner == planned.Miner && x.Share == planned.Share && x.Era == planned.Era && x.Time == planned.Time
}

func receiptOf(rec *records.Order) Receipt { return Receipt{Accepted: rec.Accepted, Data: rec.Data} }

func (x *execution) report() Executed {
	return Executed{Block: x.Block, Position: x.position, TxIDs: append([]Hash(nil), x.ids...), Receipt: receiptOf(&x.Order).clone()}
}

// steps returns what a block adds to its head's order, not yet applied.
func (x *blockIndex) steps(n *entry) ([]execution, error) {
	merged, err := x.orderer.MergeSet(n.hash)
	if err != nil {
		return nil, fault(err)
	}
	return x.plan(n.hash, &n.header, merged), nil
}

func (x *blockIndex) plan(block Hash, h *Header, merged []Merged) []execution {
	steps := make([]execution, 0, len(merged)+1)
	previous, time := h.Parents[0], x.entries[h.Parents[0]].header.Time
	add := func(block Hash, of *Header, share Share) {
		time = max(time, of.Time)
		rec := records.Order{Block: block, Previous: previous, Miner: of.Miner, Share: uint64(share), Era: uint8(x.eras.of(of).number), Time: time}
		steps, previous = append(steps, execution{Order: rec, position: h.Size - uint64(cap(steps)-len(steps)), txRoot: of.TxRoot}), block
	}
	for _, m := range merged {
		of, share := &x.entries[m.Block].header, Share(0)
		if !m.Unpaid {
			share = x.config.Params.mergedShare(of.Target.Work(), &of.Weight, h.Target.Work(), &h.Weight)
		}
		add(m.Block, of, share)
	}
	add(block, h, FullShare)
	return steps
}

// A chainLink is a head-chain block applied: its merge set, and then itself.
type chainLink struct {
	entry *entry
	steps []execution
}

// A cursor moves a state machine along head chains. The machine holds the committed
// order up to base, then the links in above, which are not in the store, and then the
// tail. The tail is steps that are no longer wanted. They are reverted as late as
// possible, because the way forward often starts with the same ones.
//
// All its errors are faults, or errInterrupted.
type cursor struct {
	machine StateMachine
	index   *blockIndex
	archive archive
	closing *atomic.Bool // nil if nothing interrupts it

	base  *entry
	above []chainLink
	tail  []execution
}

// maxTail keeps a deep reorg from holding up readers, who get in only without a tail.
const maxTail = 32

// at returns the block whose state the machine holds, but for the tail.
func (c *cursor) at() *entry {
	if len(c.above) > 0 {
		return c.above[len(c.above)-1].entry
	}
	return c.base
}

// holds reports whether n is in the link of the block that the cursor is at.
func (c *cursor) holds(n *entry) bool { return n.applied || n.onChain && n.size() <= c.base.size() }

// path returns the last block that target's link shares with the cursor's, or nil
// if that is not in memory, and the blocks after it, newest first.
func (c *cursor) path(target *entry) (fork *entry, path []*entry) {
	for fork = target; fork != nil && !c.holds(fork); fork = fork.head {
		path = append(path, fork)
	}
	return fork, path
}

// moveTo gives the machine the state of target. If checkRoots is set, it stops
// short of the first block on the way whose root is wrong, and returns it. It
// calls pause, if there is one, whenever the machine holds some block's state.
func (c *cursor) moveTo(target *entry, checkRoots bool, pause func()) (wrong *entry, err error) {
	fork, path := c.path(target)
	if fork == nil {
		return nil, fault(fmt.Errorf("no path in memory to block %v", target.hash))
	}
	rest := func() {
		if pause != nil && len(c.tail) == 0 {
			pause()
		}
	}
	for ; c.at() != fork; rest() {
		if err := c.back(); err != nil {
			return nil, err
		}
	}
	for _, n := range slices.Backward(path) {
		if ok, err := c.forward(n, checkRoots); err != nil {
			return nil, err
		} else if !ok {
			return n, nil
		}
		rest()
	}
	return nil, c.settle()
}

// back moves the block that the cursor is at, with its merge set, into the tail.
func (c *cursor) back() (err error) {
	var steps []execution
	if last := len(c.above) - 1; last >= 0 {
		steps, c.above[last].entry.applied = c.above[last].steps, false
		c.above = slices.Delete(c.above, last, last+1)
	} else if steps, err = c.archive.steps(c.base.head.size(), c.base.size()); err != nil {
		return err
	} else {
		c.base = c.base.head
	}
	if c.tail = append(steps, c.tail...); len(c.tail) > maxTail {
		err = c.settle()
	}
	return cmp.Or(err, c.interrupted())
}

// forward applies a block whose head the cursor is at. If its roots are checked and
// are wrong, it reverts the block again and returns false.
func (c *cursor) forward(n *entry, checkRoots bool) (bool, error) {
	steps, err := c.index.steps(n)
	if err != nil {
		return false, err
	}
	if err := c.run(steps, false); err != nil {
		return false, err
	}
	if checkRoots && !n.rootOK {
		root, err := c.rootAfter(len(steps))
		if err != nil {
			return false, err
		}
		if n.rootOK = root == n.header.StateRoot && receiptRoot(&n.header, steps) == n.header.ReceiptRoot; !n.rootOK {
			return false, c.settle()
		}
	}
	c.tail = slices.Delete(c.tail, 0, len(steps))
	if n.onChain && len(c.above) == 0 {
		c.base = n
	} else {
		n.applied, c.above = true, append(c.above, chainLink{n, steps})
	}
	return true, nil
}

// A chooser picks a block's transactions.
type chooser interface {
	Choose() [][]byte
	// Stands reports whether the last choice will do, given what was accepted of it.
	Stands(accepted []bool) bool
}

// complete makes a block of a drafted header whose head the cursor is at, and leaves
// its steps in the tail. It asks for a chooser when the merge set is applied.
func (c *cursor) complete(h *Header, merged []Merged, newChooser func(merged []execution) chooser) (*Block, error) {
	steps := c.index.plan(Hash{}, h, merged)
	if err := c.run(steps[:len(merged)], true); err != nil {
		return nil, err
	}
	if err := c.cut(len(merged)); err != nil {
		return nil, err
	}
	own, choice := &steps[len(merged)], newChooser(steps[:len(merged)])
	for stands := false; !stands; stands = choice.Stands(own.Accepted) {
		if err := c.cut(len(merged)); err != nil {
			return nil, err
		}
		own.body = newBody(cloneTransactions(choice.Choose()))
		own.txRoot = merkleRoot(own.body.ids)
		if err := c.apply(own, own.body); err != nil {
			return nil, err
		}
	}
	root, err := c.rootAfter(len(steps))
	h.TxRoot, h.StateRoot, h.ReceiptRoot = own.txRoot, root, receiptRoot(h, steps)
	return &Block{Header: *h, Transactions: cloneTransactions(own.body.txs)}, err
}

// run makes the tail start with the planned steps, and fills in their receipts and ids.
// It applies only those that are not there already.
func (c *cursor) run(plan []execution, holdBodies bool) error {
	for i := range plan {
		x := &plan[i]
		done := i < len(c.tail) && c.tail[i].standsFor(x)
		if done {
			if x.Accepted, x.Data, x.ids = c.tail[i].Accepted, c.tail[i].Data, c.tail[i].ids; len(x.ids) == len(x.Accepted) {
				continue
			}
		}
		b, err := c.body(x.Block)
		if err != nil {
			return err
		}
		if x.ids = b.ids; done {
			continue
		}
		if holdBodies {
			x.body = b
		}
		if err := c.cut(i); err != nil {
			return err
		}
		if err := c.apply(x, b); err != nil {
			return err
		}
	}
	return nil
}

// apply executes a step after the tail, and adds it to that.
func (c *cursor) apply(x *execution, b *body) error {
	if err := c.interrupted(); err != nil {
		return err
	}
	receipt, err := c.machine.Apply(x.step(b.txs))
	if err == nil && len(receipt.Accepted) != len(b.txs) {
		err = fmt.Errorf("the receipt covers %d of %d transactions", len(receipt.Accepted), len(b.txs))
	}
	if err != nil {
		return fault(fmt.Errorf("applying position %d: %w", x.position, err))
	}
	receipt = receipt.clone()
	x.Accepted, x.Data, x.ids = receipt.Accepted, receipt.Data, b.ids
	c.tail = append(c.tail, *x)
	return nil
}

func (c *cursor) interrupted() error {
	if c.closing != nil && c.closing.Load() {
		return errInterrupted
	}
	return nil
}

// cut reverts all of the tail but its first n steps.
func (c *cursor) cut(n int) error {
	err := c.revert(c.tail[n:])
	c.tail = slices.Delete(c.tail, n, len(c.tail))
	return err
}

// settle gives the machine the state of the block that the cursor is at.
func (c *cursor) settle() error { return c.cut(0) }

func (c *cursor) revert(steps []execution) (err error) {
	for i := len(steps) - 1; i >= 0; i-- {
		x, b := &steps[i], steps[i].body
		if b == nil {
			if b, err = c.body(x.Block); err != nil {
				return err
			}
		}
		if err := c.machine.Revert(x.step(b.txs), receiptOf(&x.Order)); err != nil {
			return fault(fmt.Errorf("reverting position %d: %w", x.position, err))
		}
	}
	return nil
}

// rootAfter cuts the tail to n steps, and returns the machine's root.
func (c *cursor) rootAfter(n int) (Hash, error) {
	if err := c.cut(n); err != nil {
		return Hash{}, err
	}
	root, err := c.machine.Root()
	if err != nil {
		return Hash{}, fault(fmt.Errorf("computing the state root: %w", err))
	}
	return root, nil
}

func (c *cursor) body(block Hash) (*body, error) {
	if n := c.index.entries[block]; n != nil && n.body != nil {
		return n.body, nil
	}
	txs, err := c.archive.body(block)
	if err != nil {
		return nil, err
	}
	return newBody(txs), nil
}
