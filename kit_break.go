package mazzaroth

import (
	"errors"
	"fmt"
	"slices"
)

// breakMerge returns parents that break the merge limit that spec asks for, if any.
func (k *Kit) breakMerge(spec BlockSpec, parents []*entry) ([]*entry, error) {
	var main, side uint64
	switch p := &k.config.Params; {
	case errors.Is(spec.Break, ErrMergeSet):
		main, side = p.MaxMergeSet+2, p.MaxMergeSet+1
	case errors.Is(spec.Break, ErrMergeDepth):
		main, side = p.MergeDepth-1, 1
	default:
		return parents, nil
	}
	if _, _, err := k.cursor.index.checkedDraft(parents); errors.Is(err, spec.Break) {
		return parents, nil
	}
	root := spec.Parents
	if len(root) > 1 { // The branches need one block to fork at.
		root = []string{spec.Name + "/fork"}
		if _, err := k.build(BlockSpec{Name: root[0], Parents: spec.Parents}); err != nil {
			return nil, err
		}
	}
	var ends []string
	for i, length := range []uint64{side, main} {
		last := root
		for n := range length {
			name := fmt.Sprintf("%s/%s/%d", spec.Name, []string{"side", "main"}[i], n+1)
			if _, err := k.build(BlockSpec{Name: name, Parents: last}); err != nil {
				return nil, err
			}
			last = []string{name}
		}
		ends = append(ends, last...)
	}
	return k.parents(ends)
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
	case rule == nil, is(ErrWork), is(ErrMergeSet), is(ErrMergeDepth):
	case is(ErrEncoding):
		carry(nil)
	case is(ErrTooLarge):
		if limit := k.config.Params.MaxBlockBytes; b.encodedLen() <= limit {
			carry(make([]byte, max(limit+1-b.encodedLen(), txOverhead+1)-txOverhead))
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
		if checkTransactions(k.cursor.machine, b.Transactions) == nil {
			carry([]byte{0xff})
		}
		if checkTransactions(k.cursor.machine, b.Transactions) == nil {
			return fmt.Errorf("%w: give a transaction that this state machine refuses", ErrConfig)
		}
	case is(ErrStateRoot):
		h.StateRoot[0] ^= 1
	default:
		return fmt.Errorf("%w: a kit cannot break the rule %q", ErrConfig, rule.Error())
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
