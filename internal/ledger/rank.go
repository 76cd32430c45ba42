package ledger

import (
	"errors"
	"fmt"
)

// A Rank is what the mempool needs to know of a transaction.
type Rank struct {
	Sender                  Address
	Nonce, Fee, Cost, Funds uint64
}

// Rank describes a transaction by the signer that pays most, or tells why it is not
// worth keeping.
func (s *State) Rank(tx []byte) (Rank, error) {
	if err := s.tx.Parse(tx); err != nil {
		return Rank{}, Invalid(err)
	}
	var sender *Entry
	for i := range s.tx.Entries {
		if e := &s.tx.Entries[i]; e.Signs() && (sender == nil || e.Pays > sender.Pays) {
			sender = e
		}
	}
	a := s.accounts.Get(sender.Address)
	rank := Rank{Sender: *sender.Address, Nonce: sender.Nonce, Fee: s.tx.Fee, Cost: sender.Pays, Funds: a.Balance}
	for i := range s.tx.Entries {
		e := &s.tx.Entries[i]
		err := e.misfit(s.accounts.Get(e.Address))
		if err != nil && (rank.Nonce <= a.Nonce || !mayComeTrue(err)) {
			return Rank{}, fmt.Errorf("account %x: %w", *e.Address, err)
		}
	}
	return rank, nil
}

// mayComeTrue picks the misfits that a transaction has because it waits behind
// others. They are those that Entry.misfit looks for last.
func mayComeTrue(misfit error) bool {
	return errors.Is(misfit, errNonceEarly) || errors.Is(misfit, errWrongBalance) || errors.Is(misfit, errWrongMinimum)
}
