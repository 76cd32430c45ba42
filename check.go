package mazzaroth

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
)

// An arrival is a block that has had the checks that need no lock.
type arrival struct {
	hash   Hash
	size   uint64 // as claimed
	block  *Block // the caller's
	entry  *entry // a private copy, if the body was checked and passed
	broken error  // the rule that it breaks, if any
}

// checkAll checks blocks on all cores.
func (e *Engine) checkAll(blocks []*Block) []arrival {
	arrivals := make([]arrival, len(blocks))
	parallel.Each(len(blocks), func(i int) { arrivals[i] = e.checkArrival(blocks[i]) })
	return arrivals
}

func (e *Engine) checkArrival(block *Block) arrival {
	if block == nil {
		return arrival{broken: fmt.Errorf("%w: the block is nil", ErrEncoding)}
	}
	a := arrival{hash: block.Hash(), size: block.Header.Size, block: block}
	if a.hash == e.genesis.hash {
		return a
	}
	if a.broken = checkAlone(&e.config.Params, e.Network(), block, a.hash); a.broken != nil {
		return a
	}
	e.view.RLock()
	needless := e.index.entries[a.hash] != nil || e.orphans.Get(a.hash) != nil || e.verdicts.Reason(a.hash) != nil ||
		e.tooOld(a.size-1) || e.closed != nil
	e.view.RUnlock()
	if !needless {
		e.checkArrivalBody(&a)
	}
	return a
}

func (e *Engine) checkArrivalBody(a *arrival) {
	n := &entry{hash: a.hash, header: a.block.Header.clone(), body: newBody(cloneTransactions(a.block.Transactions))}
	if a.broken = checkBody(e.machine, &n.header, n.body); a.broken == nil {
		a.entry = n
	}
}

// The checks in this file return the rule that is broken, or an ErrFault.

// allows reports whether a header of this network may have the target.
func (p *Params) allows(t Target) bool {
	return t.compare(p.EasiestTarget) <= 0 && t.compare(hardestTarget) >= 0
}

// checkAlone applies the rules that need neither parents nor the body's content.
func checkAlone(p *Params, network Hash, b *Block, hash Hash) error {
	h := &b.Header
	if err := b.checkShape(p.MaxBlockBytes); err != nil {
		return err
	}
	switch {
	case h.Network != network:
		return fmt.Errorf("%w: the block is of %v, and this node of %v", ErrNetwork, h.Network, network)
	case len(h.Parents) == 0 || uint64(len(h.Parents)) > p.MaxParents:
		return fmt.Errorf("%w: there are %d, and must be 1 to %d", ErrParents, len(h.Parents), p.MaxParents)
	case !p.allows(h.Target):
		return fmt.Errorf("%w: %v is outside the network's range", ErrTarget, h.Target)
	case !h.Target.metBy(hash):
		return fmt.Errorf("%w: the hash is not below %v", ErrWork, h.Target)
	}
	return nil
}

// checkBody applies the rules for transactions that need no state.
func checkBody(machine StateMachine, h *Header, b *body) error {
	if root := merkleRoot(b.ids); root != h.TxRoot {
		return fmt.Errorf("%w: the transactions have root %v, and the header states %v", ErrBody, root, h.TxRoot)
	}
	return checkTransactions(machine, b.txs)
}

func checkTransactions(machine StateMachine, txs [][]byte) error {
	if len(txs) == 0 {
		return nil
	}
	err := machine.Check(txs)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrTransaction):
		return errs.Cause(err)
	}
	return fmt.Errorf("%w: %w", ErrTransaction, errs.Cause(err))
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
	limit := x.config.Params.MergeDepth
	if i := slices.IndexFunc(merged, func(m Merged) bool { return m.Depth > limit }); i >= 0 {
		return nil, nil, fmt.Errorf("%w: %v is at depth %d, the limit is %d", ErrMergeDepth, merged[i].Block, merged[i].Depth, limit)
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

// checkMergeSetSize stops at the limit, so that one block on a huge side branch
// cannot make the orderer lay all of it out.
func (x *blockIndex) checkMergeSetSize(parents []*entry) error {
	if len(parents) == 1 {
		return nil
	}
	others := make([]Hash, len(parents)-1)
	for i, p := range parents[1:] {
		others[i] = p.hash
	}
	left := x.config.Params.MaxMergeSet
	_, err := descend(x.dag, others, func(block Hash) (bool, error) {
		merged, err := outside(x.dag, block, parents[0].hash)
		if err != nil || !merged {
			return false, err
		}
		if left == 0 {
			return false, fmt.Errorf("%w: the limit is %d blocks", ErrMergeSet, x.config.Params.MaxMergeSet)
		}
		left--
		return true, nil
	})
	if errors.Is(err, ErrMergeSet) {
		return err
	}
	return fault(err)
}
