// Package ledger is the machinery of the built-in state machine: the format of its
// transactions, records and proofs, and the rules by which accounts move forward and
// back. docs/ledger.md states them.
package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"iter"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
)

type (
	// Address can be assigned to and from the public type of that name.
	Address = [32]byte
	// Hash can too.
	Hash = [32]byte
	// Record can too.
	Record = struct{ Key, Value []byte }
)

// A State is all accounts. It is not safe for concurrent use.
type State struct {
	accounts *trie.Tree
	// supply is the sum of all balances. That it fits in 64 bits is why no
	// balance can wrap, nor a block's fees.
	supply uint64
	tx     Tx // The transaction at hand.
}

// New returns a state with the given balances, whose sum must fit in 64 bits.
func New[A ~Address](balances map[A]uint64) *State {
	s := &State{accounts: trie.New()}
	for address, balance := range balances { // Their order leaves no trace.
		s.accounts.Set(new(Address(address)), Account{Balance: balance})
		s.supply += balance
	}
	return s
}

// Supply returns the sum of all balances.
func (s *State) Supply() uint64 { return s.supply }

// Account returns the account at an address.
func (s *State) Account(address Address) Account { return s.accounts.Get(&address) }

// Root returns the root of the Merkle tree over the accounts.
func (s *State) Root() Hash { return s.accounts.Root() }

// Prove returns the proof of an address's account under the present root.
func (s *State) Prove(address Address) trie.Proof { return s.accounts.Prove(&address) }

// A Step is one block as the ledger sees it.
type Step struct {
	Position     uint64
	Miner        Address
	Reward       uint64 // what the miner gets besides the fees
	Transactions [][]byte
}

// Apply runs the step's transactions in order, pays the miner, and returns which were
// accepted. After an error nothing has changed.
func (s *State) Apply(step Step) ([]bool, error) {
	if s.supply+step.Reward < step.Reward {
		return nil, fmt.Errorf("%w: the ledger holds more than is possible before position %d", errs.Corrupt, step.Position)
	}
	accepted := make([]bool, len(step.Transactions))
	income := step.Reward
	for i, tx := range step.Transactions {
		if i%prefetchSpan == 0 {
			s.prefetch(step.Transactions[i:min(i+prefetchSpan, len(step.Transactions))])
		}
		if s.tx.Parse(tx) == nil && s.misfit() == nil {
			s.moveForward()
			accepted[i] = true
			income += s.tx.Fee
		}
	}
	miner := s.accounts.Get(&step.Miner)
	miner.Balance += income
	s.accounts.Set(&step.Miner, miner)
	s.supply += step.Reward
	return accepted, nil
}

// prefetchSpan is how many transactions' accounts are brought into the cache together.
const prefetchSpan = trie.MaxPrefetch / 4

// prefetch parses the transactions an extra time, which in a large ledger costs
// far less than waiting for their accounts one by one.
func (s *State) prefetch(txs [][]byte) {
	var buf [trie.MaxPrefetch]*[32]byte
	keys := buf[:0]
	for _, tx := range txs {
		if s.tx.Parse(tx) != nil {
			continue
		}
		for i := 0; i < len(s.tx.Entries) && len(keys) < cap(keys); i++ {
			keys = append(keys, s.tx.Entries[i].Address)
		}
	}
	s.accounts.Prefetch(keys)
}

// The reasons why an entry does not fit its account.
var (
	errNonceSpent   = errors.New("the nonce is spent")
	errNonceEarly   = errors.New("the nonce is not yet due")
	errCannotPay    = errors.New("the balance is less than it pays")
	errWrongBalance = errors.New("the stated balance is false")
	errWrongMinimum = errors.New("the stated old minimum is false")
	errBelowMinimum = errors.New("the amount is less than its minimum")
)

// misfit returns why the transaction at hand cannot take effect now, or nil.
func (s *State) misfit() error {
	for i := range s.tx.Entries {
		e := &s.tx.Entries[i]
		if err := e.misfit(s.accounts.Get(e.Address)); err != nil {
			return err
		}
	}
	return nil
}

func (e *Entry) misfit(a Account) error {
	switch {
	case e.Signs() && e.Nonce < a.Nonce:
		return errNonceSpent
	case e.Pays > a.Balance:
		return errCannotPay
	case e.Has(Receives) && e.Receives < a.Minimum:
		return errBelowMinimum
	case e.Signs() && e.Nonce > a.Nonce:
		return errNonceEarly
	case e.Has(StatesBalance) && e.Balance != a.Balance:
		return errWrongBalance
	case e.Has(SetsMinimum) && e.OldMinimum != a.Minimum:
		return errWrongMinimum
	}
	return nil
}

// after returns the account that the entry makes of a, which it must fit.
func (e *Entry) after(a Account) Account {
	a.Balance += e.Receives - e.Pays
	if e.Signs() {
		a.Nonce++
	}
	if e.Has(SetsMinimum) {
		a.Minimum = e.NewMinimum
	}
	return a
}

// before is the inverse of after. It reports false if the entry cannot have led to a.
func (e *Entry) before(a Account) (Account, bool) {
	old := a
	old.Balance += e.Pays - e.Receives
	if e.Signs() {
		old.Nonce--
	}
	if e.Has(SetsMinimum) {
		old.Minimum = e.OldMinimum
	}
	return old, e.Receives <= a.Balance && e.misfit(old) == nil && e.after(old) == a
}

func (s *State) moveForward() {
	for i := range s.tx.Entries {
		e := &s.tx.Entries[i]
		s.accounts.Set(e.Address, e.after(s.accounts.Get(e.Address)))
	}
}

// moveBack undoes the transaction at hand, or reports false and changes nothing.
func (s *State) moveBack() bool {
	for i := range s.tx.Entries {
		e := &s.tx.Entries[i]
		old, ok := e.before(s.accounts.Get(e.Address))
		if !ok {
			s.tx.Entries = s.tx.Entries[:i]
			s.moveForward()
			return false
		}
		s.accounts.Set(e.Address, old)
	}
	return true
}

// Revert undoes the latest step that still stands, given what Apply returned for it.
// After an error nothing has changed.
func (s *State) Revert(step Step, accepted []bool) error {
	miner := s.accounts.Get(&step.Miner)
	income, ok := s.income(step.Transactions, accepted, step.Reward)
	if !ok || income > miner.Balance {
		return fmt.Errorf("%w: the receipt or the miner's pay does not match the step at position %d", errs.Corrupt, step.Position)
	}
	s.accounts.Set(&step.Miner, Account{Balance: miner.Balance - income, Nonce: miner.Nonce, Minimum: miner.Minimum})
	for i := len(step.Transactions) - 1; i >= 0; i-- {
		if (len(step.Transactions)-1-i)%prefetchSpan == 0 {
			s.prefetch(step.Transactions[max(0, i+1-prefetchSpan) : i+1])
		}
		if !accepted[i] || s.tx.Parse(step.Transactions[i]) == nil && s.moveBack() {
			continue
		}
		for j := i + 1; j < len(step.Transactions); j++ {
			if accepted[j] && s.tx.Parse(step.Transactions[j]) == nil {
				s.moveForward()
			}
		}
		s.accounts.Set(&step.Miner, miner)
		return fmt.Errorf("%w: transaction %d at position %d cannot have led to this state", errs.Corrupt, i, step.Position)
	}
	s.supply -= step.Reward
	return nil
}

// income returns what a step paid its miner, or false if Apply cannot have accepted those.
func (s *State) income(txs [][]byte, accepted []bool, reward uint64) (uint64, bool) {
	if len(accepted) != len(txs) {
		return 0, false
	}
	income := reward
	for i, tx := range txs {
		if !accepted[i] {
			continue
		}
		if s.tx.Parse(tx) != nil || income+s.tx.Fee < income {
			return 0, false
		}
		income += s.tx.Fee
	}
	return income, true
}

// Flush returns a record for each account that differs from what it was at the last
// Flush or Load, in ascending order of address.
func Flush[R ~Record](s *State) []R {
	changed := s.accounts.Flush()
	records := make([]R, len(changed))
	buf := make([]byte, 0, len(changed)*(32+accountRecordBytes))
	cut := func(b []byte) []byte {
		buf = b[len(b):]
		return b[:len(b):len(b)]
	}
	for i := range changed {
		r := Record{Key: cut(append(buf, changed[i].Key[:]...))}
		if changed[i].Value != (Account{}) {
			r.Value = cut(appendAccountRecord(buf, changed[i].Value))
		}
		records[i] = R(r)
	}
	return records
}

// Load returns the state of records that are as Flush writes them, without deletions.
func Load[R ~Record](records iter.Seq[R]) (*State, error) {
	s := &State{accounts: trie.New()}
	var previous []byte
	for r := range records {
		record := Record(r)
		if err := s.loadRecord(record, previous); err != nil {
			return nil, fmt.Errorf("%w: ledger record %.32x: %w", errs.Corrupt, record.Key, err)
		}
		previous = append(previous[:0], record.Key...)
	}
	s.accounts.Forget()
	return s, nil
}

func (s *State) loadRecord(record Record, previousKey []byte) error {
	account, err := DecodeAccount(record.Value)
	switch {
	case len(record.Key) != len(Address{}):
		return fmt.Errorf("a key of %d bytes is no address", len(record.Key))
	case bytes.Compare(previousKey, record.Key) >= 0:
		return errors.New("the key is repeated or out of order")
	case err != nil:
		return err
	case account == Account{}:
		return errors.New("the value is empty")
	case s.supply+account.Balance < s.supply:
		return errors.New("the balances add up to more than 64 bits")
	}
	s.accounts.Set((*Address)(record.Key), account)
	s.supply += account.Balance
	return nil
}
