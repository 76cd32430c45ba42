package mazzaroth

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
)

// This file is the first step of a block's way: the rules. Those that need no parents
// are applied before any lock is taken. Placing the block applies the rest.

// An arrival is a block that has had the checks that need no lock.
type arrival struct {
	hash   Hash
	size   uint64 // as claimed
	block  *Block // the caller's
	entry  *entry // a private copy, if the body was checked and passed
	broken error  // the rule that it breaks, if any
}

// checkAll checks blocks on all cores. An error means that it could not tell.
func (e *Engine) checkAll(blocks []*Block) ([]arrival, error) {
	arrivals := make([]arrival, len(blocks))
	parallel.Each(len(blocks), func(i int) {
		if !e.closing.Load() {
			arrivals[i] = e.checkArrival(blocks[i])
		}
	})
	if e.closing.Load() {
		return nil, cmp.Or(e.err(), errInterrupted)
	}
	for i := range arrivals {
		if errors.Is(arrivals[i].broken, ErrFault) {
			return nil, arrivals[i].broken
		}
	}
	return arrivals, nil
}

func (e *Engine) checkArrival(block *Block) arrival {
	if block == nil {
		return arrival{broken: fmt.Errorf("%w: the block is nil", ErrEncoding)}
	}
	h := &block.Header
	a := arrival{hash: block.Hash(), size: h.Size, block: block}
	if a.hash == e.genesis.hash {
		return a
	}
	if a.broken = cmp.Or(e.checkHeaderForm(h), block.checkShape(e.eras.of(h).params.MaxBlockBytes)); a.broken != nil {
		return a
	}
	e.view.RLock()
	seen := e.index.entries[a.hash] != nil || e.orphans.Get(a.hash) != nil || e.verdicts.Reason(a.hash) != nil
	useless := e.tooOld(a.size-1) || e.closed != nil
	e.view.RUnlock()
	if seen { // Its work was checked then, and that may be costly.
		return a
	}
	if a.broken = e.eras.of(h).checkWork(h, a.hash); a.broken == nil && !useless {
		e.checkArrivalBody(&a)
	}
	return a
}

func (e *Engine) checkArrivalBody(a *arrival) {
	n := &entry{hash: a.hash, header: a.block.Header.clone(), body: newBody(nil)}
	if !e.config.headersOnly {
		n.body = newBody(cloneTransactions(a.block.Transactions))
		a.broken = e.checkBody(&n.header, n.body)
	}
	if a.broken == nil {
		a.entry = n
	}
}

// The checks from here on return the rule that is broken, or an ErrFault.

// allows reports whether a header of this network may have the target.
func (p *Params) allows(t Target) bool {
	return t.compare(p.EasiestTarget) <= 0 && t.compare(hardestTarget) >= 0
}

// checkHeaderAlone applies the rules that need neither parents nor a body.
func (e *Engine) checkHeaderAlone(h *Header, hash Hash) error {
	if err := e.checkHeaderForm(h); err != nil {
		return err
	}
	return e.eras.of(h).checkWork(h, hash)
}

// checkHeaderForm is checkHeaderAlone without the proof of work.
func (e *Engine) checkHeaderForm(h *Header) error {
	if err := h.checkShape(); err != nil {
		return err
	}
	if h.Network != e.Network() {
		return fmt.Errorf("%w: the block is of %v, and this node of %v", ErrNetwork, h.Network, e.Network())
	}
	if err := e.eras.check(h); err != nil {
		return err
	}
	switch p := &e.eras.of(h).params; {
	case len(h.Parents) == 0 || uint64(len(h.Parents)) > p.MaxParents:
		return fmt.Errorf("%w: there are %d, and must be 1 to %d", ErrParents, len(h.Parents), p.MaxParents)
	case !p.allows(h.Target):
		return fmt.Errorf("%w: %v is outside the network's range", ErrTarget, h.Target)
	case h.Time != 0 && p.Clock == Clock{}:
		return fmt.Errorf("%w: it is %d, and the network has no clock", ErrTime, h.Time)
	}
	return nil
}

// checkBody applies the rules for transactions that need no state.
func (e *Engine) checkBody(h *Header, b *body) error {
	if root := merkleRoot(b.ids); root != h.TxRoot {
		return fmt.Errorf("%w: the transactions have root %v, and the header states %v", ErrBody, root, h.TxRoot)
	}
	return e.checkTxs(e.eras.of(h).number, b.ids, b.txs)
}

func checkTransactions(machine StateMachine, era int, txs [][]byte) (err error) {
	if len(txs) == 0 {
		return nil
	}
	if checker, ok := machine.(EraChecker); ok {
		err = checker.CheckEra(era, txs)
	} else {
		err = machine.Check(txs)
	}
	return verdictOf(ErrTransaction, err)
}

// verdictOf turns what a user's check said into a fault, or a breach of the given rule.
func verdictOf(rule, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrFault):
		// Not even the rule may match, or a caller who looks for that first blames the sender.
		return fault(errs.Without(err, rule))
	case errors.Is(err, rule):
		return errs.Cause(err)
	}
	return fmt.Errorf("%w: %w", rule, errs.Cause(err))
}

// maxClockLead is how far, in milliseconds, a block's time may be ahead of the clock.
const maxClockLead = 10_000

// checkTime puts off a block from the future.
func (e *Engine) checkTime(h *Header) error {
	if h.Time == 0 {
		return nil
	}
	if now := e.config.now(); h.Time > now+maxClockLead {
		return fmt.Errorf("%w: its time is %d ms ahead of this node's clock", ErrLater, h.Time-now)
	}
	return nil
}

// checkLast applies the clock and the user's own rule, to a block that passed the rest.
func (e *Engine) checkLast(n *entry) error {
	if err := e.checkTime(&n.header); err != nil || e.config.CheckHeader == nil {
		return err
	}
	err := e.config.CheckHeader(n.cloneHeader())
	if errors.Is(err, ErrLater) && !errors.Is(err, ErrFault) {
		return fmt.Errorf("%w: %w", ErrLater, errs.Cause(err))
	}
	return verdictOf(ErrHeader, err)
}

// checkInPlace applies the rules that need the parents.
func (x *blockIndex) checkInPlace(h *Header, parents []*entry) error {
	want, _, err := x.checkedDraft(parents)
	switch {
	case err != nil:
		return err
	case h.Target != want.Target:
		return fmt.Errorf("%w: it is %v, and the parents call for %v", ErrTarget, h.Target, want.Target)
	case !bytes.Equal(h.DifficultyState, want.DifficultyState):
		return fmt.Errorf("%w: the controller's state is not what the parents call for", ErrTarget)
	case h.Size != want.Size || h.Distance != want.Distance || h.Weight != want.Weight:
		return fmt.Errorf("%w: they are %d, %d and %s, and the parents call for %d, %d and %s", ErrPlacement,
			h.Size, h.Distance, h.Weight.Dec(), want.Size, want.Distance, want.Weight.Dec())
	case h.Time < want.Time:
		return fmt.Errorf("%w: it is %d, and the parents call for at least %d", ErrTime, h.Time, want.Time)
	}
	return nil
}

// checkedDraft is draft for parents that must obey the limits.
func (x *blockIndex) checkedDraft(parents []*entry) (*Header, []Merged, error) {
	if err := x.checkParents(parents); err != nil {
		return nil, nil, err
	}
	if err := x.checkMergeSetSize(parents); err != nil {
		return nil, nil, err
	}
	h, merged, err := x.draft(parents)
	if err != nil {
		return nil, nil, err
	}
	p := &x.eras.of(h).params
	if uint64(len(merged)) > p.MaxMergeSet {
		return nil, nil, fmt.Errorf("%w: the limit is %d blocks", ErrMergeSet, p.MaxMergeSet)
	}
	if i := slices.IndexFunc(merged, func(m Merged) bool { return m.Depth > p.MergeDepth }); i >= 0 {
		return nil, nil, fmt.Errorf("%w: %v is at depth %d, the limit is %d", ErrMergeDepth, merged[i].Block, merged[i].Depth, p.MergeDepth)
	}
	return h, merged, nil
}

func (x *blockIndex) checkParents(parents []*entry) error {
	if head := slices.MaxFunc(parents, byRank); head != parents[0] {
		return fmt.Errorf("%w: the head, %v, does not come first", ErrParents, head.hash)
	}
	for _, a := range parents[1:] {
		for _, b := range parents {
			if a.size() >= b.size() {
				continue
			}
			if inPast, err := x.dag.InPast(a.hash, b.hash); err != nil {
				return fault(err)
			} else if inPast {
				return fmt.Errorf("%w: %v is in the past of %v", ErrParents, a.hash, b.hash)
			}
		}
	}
	return nil
}

// checkMergeSetSize stops at the highest limit of any era, so that one block on a huge
// side branch cannot make the orderer lay all of it out.
func (x *blockIndex) checkMergeSetSize(parents []*entry) error {
	if len(parents) == 1 {
		return nil
	}
	others := make([]Hash, len(parents)-1)
	for i, p := range parents[1:] {
		others[i] = p.hash
	}
	limit := x.eras.most(func(p *Params) uint64 { return p.MaxMergeSet })
	left := limit
	_, err := descend(x.dag, others, func(block Hash) (bool, error) {
		merged, err := outside(x.dag, block, parents[0].hash)
		if err != nil || !merged {
			return false, err
		}
		if left == 0 {
			return false, fmt.Errorf("%w: the limit is %d blocks", ErrMergeSet, limit)
		}
		left--
		return true, nil
	})
	if errors.Is(err, ErrMergeSet) {
		return err
	}
	return fault(err)
}
