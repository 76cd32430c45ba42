package mazzaroth

import (
	"errors"
	"fmt"
	"slices"
)

var breakableRules = []error{
	ErrEncoding, ErrTooLarge, ErrNetwork, ErrWork, ErrTarget, ErrParents, ErrPlacement,
	ErrMergeSet, ErrMergeDepth, ErrBody, ErrTransaction, ErrStateRoot,
}

// branchesFor returns the lengths of branches from one fork, the head's first, whose
// merge is one past the limit of the rule. It returns none for other rules.
func (p *Params) branchesFor(rule error) []uint64 {
	switch {
	case errors.Is(rule, ErrMergeDepth):
		return []uint64{p.MergeDepth - 1, 1}
	case errors.Is(rule, ErrMergeSet):
		// As many as there may be, since short ones keep the merge shallow.
		sides := min(p.MaxParents-1, p.MaxMergeSet+1)
		lengths := []uint64{(p.MaxMergeSet+sides)/sides + 1}
		for i := range sides {
			lengths = append(lengths, (p.MaxMergeSet+1+i)/sides)
		}
		return lengths
	}
	return nil
}

// breakMerge returns parents that break the merge limit that spec asks for, if any.
func (k *Kit) breakMerge(spec BlockSpec, parents []*entry) ([]*entry, error) {
	lengths := k.config.Params.branchesFor(spec.Break)
	if lengths == nil {
		return parents, nil
	}
	if _, _, err := k.cursor.index.checkedDraft(parents); err != nil {
		return parents, excuse(err, spec.Break)
	}
	fork := spec.Parents[0]
	if len(parents) > 1 {
		fork = spec.Name + "/fork"
		k.Add(fork, spec.Parents...)
	}
	ends := []string{k.Chain(spec.Name+"/main/", fork, int(lengths[0]))}
	for i := 1; i < len(lengths); i++ {
		ends = append(ends, k.Chain(fmt.Sprintf("%s/side%d/", spec.Name, i), fork, int(lengths[i])))
	}
	if k.err != nil {
		return nil, k.err
	}
	parents, err := k.parents(ends)
	if err != nil {
		return nil, err
	}
	if _, _, err := k.cursor.index.checkedDraft(parents); !errors.Is(err, spec.Break) {
		return nil, fmt.Errorf("%w: with this orderer, give parents that break the rule", ErrConfig)
	}
	return parents, nil
}

// overfill repeats a sound transaction until the block is too large.
func (k *Kit) overfill(b *Block) error {
	// A Ledger ignores this one, since nobody funds that key.
	filler, err := KeyFromSeed(HashOf([]byte("mazzaroth kit"))).Pay(k.Network(), Payment{Fee: 1})
	if err != nil {
		return err
	}
	if n := len(b.Transactions); n > 0 {
		filler = b.Transactions[n-1]
	}
	for n := b.encodedLen(); n <= k.config.Params.MaxBlockBytes; n += txOverhead + uint64(len(filler)) {
		b.Transactions = append(b.Transactions, filler)
	}
	if err := k.checkTransactions(b.Transactions); err != nil {
		return fmt.Errorf("%w: give a transaction with which this state machine lets a block be overfilled: %s", ErrConfig, err.Error())
	}
	return nil
}

// breakBlock spoils an unmined block so that it breaks the rule, unless it does so
// already or only its nonce can.
func (k *Kit) breakBlock(b *Block, rule error, parents []*entry) error {
	h := &b.Header
	carry := func(tx []byte) {
		b.Transactions = append(b.Transactions, tx)
		h.TxRoot = TxRoot(b.Transactions)
	}
	switch is := func(target error) bool { return errors.Is(rule, target) }; {
	case is(ErrEncoding):
		if b.checkShape(k.config.Params.MaxBlockBytes) == nil {
			carry(nil)
		}
	case is(ErrNetwork):
		h.Network[0] ^= 1
	case is(ErrTarget):
		t := h.Target.Int()
		h.Target = t.SubUint64(t, 1).Bytes32()
	case is(ErrParents):
		if uint64(len(parents)) <= k.config.Params.MaxParents && k.cursor.index.checkParents(parents) == nil {
			addNeedlessParent(h, parents[0])
		}
	case is(ErrPlacement):
		h.Weight.AddUint64(&h.Weight, 1)
	case is(ErrBody):
		h.TxRoot[0] ^= 1
	case is(ErrTransaction):
		if k.checkTransactions(b.Transactions) == nil {
			carry([]byte{0xff})
		}
		if k.checkTransactions(b.Transactions) == nil {
			return fmt.Errorf("%w: give a transaction that this state machine refuses", ErrConfig)
		}
	case is(ErrStateRoot):
		h.StateRoot[0] ^= 1
	}
	return nil
}

// addNeedlessParent names a block in the head's past, or else the head again.
func addNeedlessParent(h *Header, head *entry) {
	if head.head != nil {
		head = head.head
	}
	h.Parents = append(h.Parents, head.hash)
	slices.SortFunc(h.Parents[1:], Hash.Compare)
}

func failingNonce(job Job) (uint64, error) {
	for nonce := range uint64(1 << 20) {
		if !job.Check(nonce) {
			return nonce, nil
		}
	}
	return 0, fmt.Errorf("%w: target %v is too easy to miss", ErrConfig, job.Target)
}
