package ledger

import (
	"errors"
	"fmt"
	"slices"
)

// A Signer is an account's part in a transaction, and its nonce and balance now.
type Signer struct {
	Address     Address
	Nonce, Cost uint64
	Next, Funds uint64
}

// A Rank is what the mempool needs to know of a transaction.
type Rank struct {
	// Sender is the signer that pays most, and of equals the one with the lowest address.
	Sender    Signer
	Cosigners []Signer
	Fee       uint64
	// Conditional tells whether it states a balance or an old minimum.
	Conditional bool
}

// Describe returns the rank of a well-formed transaction, whether or not it fits the state.
func (s *State) Describe(tx []byte) (Rank, error) {
	rank, _, err := s.describe(tx)
	return rank, err
}

// Rank is Describe for a transaction that is worth keeping. One that is due must fit the
// state. While one waits for an earlier nonce, what it states may yet come true. It can wait
// for its sender's, and if patient is set for any signer's.
func (s *State) Rank(tx []byte, patient bool) (Rank, error) {
	rank, fits, err := s.describe(tx)
	if fits || err != nil {
		return rank, err
	}
	early := func(s Signer) bool { return s.Nonce > s.Next }
	waits := early(rank.Sender) || patient && slices.ContainsFunc(rank.Cosigners, early)
	for i := range s.tx.Entries {
		e := &s.tx.Entries[i]
		if err := e.misfit(s.accounts.Get(e.Address)); err != nil && (!waits || !mayComeTrue(err)) {
			return Rank{}, fmt.Errorf("account %x: %w", *e.Address, err)
		}
	}
	return rank, nil
}

// describe also reports whether the transaction would be accepted now.
func (s *State) describe(tx []byte) (rank Rank, fits bool, err error) {
	if err := s.tx.Parse(tx); err != nil {
		return Rank{}, false, Invalid(err)
	}
	rank.Fee, fits = s.tx.Fee, true
	signed := false
	for i := range s.tx.Entries {
		e := &s.tx.Entries[i]
		a := s.accounts.Get(e.Address)
		fits, rank.Conditional = fits && e.misfit(a) == nil, rank.Conditional || e.Has(StatesBalance|SetsMinimum)
		switch signer := (Signer{*e.Address, e.Nonce, e.Pays, a.Nonce, a.Balance}); {
		case !e.Signs():
		case !signed:
			rank.Sender, signed = signer, true
		case e.Pays > rank.Sender.Cost:
			rank.Sender, rank.Cosigners = signer, append(rank.Cosigners, rank.Sender)
		default:
			rank.Cosigners = append(rank.Cosigners, signer)
		}
	}
	return rank, fits, nil
}

// mayComeTrue picks the misfits that a transaction has because it waits behind
// others. They are those that Entry.misfit looks for last.
func mayComeTrue(misfit error) bool {
	return errors.Is(misfit, errNonceEarly) || errors.Is(misfit, errWrongBalance) || errors.Is(misfit, errWrongMinimum)
}
