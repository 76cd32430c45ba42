package mazzaroth

import (
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// executeBest moves the cursor to the highest-ranked block that may be best. No
// older block outranks the best one and may be best, so only new ones are tried.
func (e *Engine) executeBest(c *change) error {
	e.state.Lock()
	defer e.state.Unlock()
	// Readers that have waited long enough get the lock here.
	pause := func() { e.state.Unlock(); e.state.Lock() }

	candidates := slices.DeleteFunc(slices.Clone(c.added), func(n *entry) bool { return byRank(n, c.best) < 0 })
	slices.SortFunc(candidates, byRank)
	for _, n := range slices.Backward(candidates) {
		if e.checkLink(c, n); n.belowFinal && !n.wrongRoot {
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

// checkLink follows n's link down to the head chain, and passes up any reason that
// it finds why n cannot be best. Both reasons hold for good, and what the cursor
// has applied has neither, so no long stretch is walked again and again.
func (e *Engine) checkLink(c *change, n *entry) {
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

// An execution is one position of the order, applied.
type execution struct {
	records.Order
	position uint64
	ids      []Hash
}

func (x *execution) step(txs [][]byte) Step {
	return Step{Position: x.position, Previous: x.Previous, Miner: x.Miner, Share: Share(x.Share), Transactions: txs}
}

func receiptOf(rec *records.Order) Receipt { return Receipt{Accepted: rec.Accepted, Data: rec.Data} }

func (x *execution) report() Executed {
	return Executed{Block: x.Block, Position: x.position, TxIDs: append([]Hash(nil), x.ids...), Receipt: receiptOf(&x.Order).clone()}
}

// A chainLink is a head-chain block applied: its merge set, and then itself.
type chainLink struct {
	entry *entry
	steps []execution
}

// A cursor moves a state machine along head chains. The machine holds the
// committed order up to base, and on top of that the links in above, which are
// not in the store. All its errors are faults.
type cursor struct {
	machine StateMachine
	index   *blockIndex
	archive archive
	base    *entry
	above   []chainLink
}

// at returns the block whose state the machine holds.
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
	for c.at() != fork {
		if err := c.back(); err != nil {
			return nil, err
		}
		if pause != nil {
			pause()
		}
	}
	for _, n := range slices.Backward(path) {
		if ok, err := c.forward(n, checkRoots); err != nil {
			return nil, err
		} else if !ok {
			return n, nil
		}
		if pause != nil {
			pause()
		}
	}
	return nil, nil
}

// back reverts the block that the cursor is at, and its merge set.
func (c *cursor) back() error {
	if len(c.above) == 0 {
		steps, err := c.committed(c.base.head.size(), c.base.size())
		if err != nil {
			return err
		}
		c.base = c.base.head
		return c.revert(steps)
	}
	last := c.above[len(c.above)-1]
	c.above = slices.Delete(c.above, len(c.above)-1, len(c.above))
	last.entry.applied = false
	return c.revert(last.steps)
}

// forward applies a block whose head the cursor is at. If its root is checked and
// is wrong, it reverts the block again and returns false.
func (c *cursor) forward(n *entry, checkRoot bool) (bool, error) {
	merged, err := c.index.orderer.MergeSet(n.hash)
	if err != nil {
		return false, fault(err)
	}
	steps, err := c.applyMerged(&n.header, merged)
	if err != nil {
		return false, err
	}
	own, err := c.body(n.hash)
	if err != nil {
		return false, err
	}
	if steps, err = c.apply(steps, records.Order{Block: n.hash, Miner: n.header.Miner, Share: uint64(FullShare)}, own); err != nil {
		return false, err
	}
	if checkRoot && !n.rootOK {
		root, err := c.root()
		if err != nil {
			return false, err
		}
		if n.rootOK = root == n.header.StateRoot; !n.rootOK {
			return false, c.revert(steps)
		}
	}
	if n.onChain && len(c.above) == 0 {
		c.base = n
	} else {
		n.applied, c.above = true, append(c.above, chainLink{n, steps})
	}
	return true, nil
}

// complete makes a block of a drafted header whose head the cursor is at, and
// leaves the machine as it was. It calls choose for the transactions when the
// merge set is applied.
func (c *cursor) complete(h *Header, merged []Merged, choose func(merged []execution) [][]byte) (*Block, error) {
	steps, err := c.applyMerged(h, merged)
	if err != nil {
		return nil, err
	}
	own := newBody(cloneTransactions(choose(steps)))
	if steps, err = c.apply(steps, records.Order{Miner: h.Miner, Share: uint64(FullShare)}, own); err != nil {
		return nil, err
	}
	h.TxRoot = merkleRoot(own.ids)
	if h.StateRoot, err = c.root(); err != nil {
		return nil, err
	}
	if err := c.revertStep(&steps[len(steps)-1], own); err != nil {
		return nil, err
	}
	// The machine saw own.txs only on loan, so they can go to the caller.
	return &Block{Header: *h, Transactions: own.txs}, c.revert(steps[:len(steps)-1])
}

func (c *cursor) applyMerged(h *Header, merged []Merged) ([]execution, error) {
	steps := make([]execution, 0, len(merged)+1)
	work := h.Target.Work()
	for _, m := range merged {
		b, err := c.body(m.Block)
		if err != nil {
			return nil, err
		}
		header := &c.index.entries[m.Block].header
		share := c.index.config.Params.mergedShare(header.Target.Work(), &header.Weight, work, &h.Weight)
		if steps, err = c.apply(steps, records.Order{Block: m.Block, Miner: header.Miner, Share: uint64(share)}, b); err != nil {
			return nil, err
		}
	}
	return steps, nil
}

// apply executes one more block after steps, which follow the cursor's block.
func (c *cursor) apply(steps []execution, rec records.Order, b *body) ([]execution, error) {
	x := execution{Order: rec, position: c.at().size() + uint64(len(steps)), ids: b.ids}
	if x.Previous = c.at().hash; len(steps) > 0 {
		x.Previous = steps[len(steps)-1].Block
	}
	receipt, err := c.machine.Apply(x.step(b.txs))
	if err == nil && len(receipt.Accepted) != len(b.txs) {
		err = fmt.Errorf("the receipt covers %d of %d transactions", len(receipt.Accepted), len(b.txs))
	}
	if err != nil {
		return nil, fault(fmt.Errorf("applying position %d: %w", x.position, err))
	}
	receipt = receipt.clone()
	x.Accepted, x.Data = receipt.Accepted, receipt.Data
	return append(steps, x), nil
}

func (c *cursor) revert(steps []execution) error {
	for i := len(steps) - 1; i >= 0; i-- {
		b, err := c.body(steps[i].Block)
		if err != nil {
			return err
		}
		if err := c.revertStep(&steps[i], b); err != nil {
			return err
		}
	}
	return nil
}

func (c *cursor) revertStep(x *execution, b *body) error {
	if err := c.machine.Revert(x.step(b.txs), receiptOf(&x.Order)); err != nil {
		return fault(fmt.Errorf("reverting position %d: %w", x.position, err))
	}
	return nil
}

func (c *cursor) root() (Hash, error) {
	root, err := c.machine.Root()
	if err != nil {
		return Hash{}, fault(fmt.Errorf("computing the state root: %w", err))
	}
	return root, nil
}

// committed reads the positions from start up to end from the store, without ids.
func (c *cursor) committed(start, end uint64) ([]execution, error) {
	steps := make([]execution, 0, end-start)
	for position := start; position < end; position++ {
		rec, err := c.archive.Order(position)
		if err != nil {
			return nil, err
		}
		steps = append(steps, execution{Order: rec, position: position})
	}
	return steps, nil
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
