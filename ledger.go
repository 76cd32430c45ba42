package mazzaroth

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"math"

	"github.com/mazzaroth-go/mazzaroth/internal/trie"
)

// A Ledger is the built-in [StateMachine] and [TxRanker]: accounts that pay each
// other by [Transaction], under a Merkle root. Make one with [NewLedger]. Only
// Check is safe for concurrent use, so leave a Ledger alone once an engine has it.
type Ledger struct {
	network Hash
	rewards rewardSchedule

	accounts *trie.Tree
	// supply is the sum of all balances. That it fits in 64 bits is why no
	// balance can wrap, nor a block's fees.
	supply uint64
	tx     parsedTx // The transaction at hand.
}

var _ interface {
	StateMachine
	TxRanker
} = (*Ledger)(nil)

// NewLedger returns a ledger in the state of genesis, with the Balances and
// Rewards of params, that accepts transactions signed for that network. It fails
// as [Params.WithDefaults] does.
func NewLedger(params Params) (*Ledger, error) {
	params, err := params.WithDefaults()
	if err != nil {
		return nil, err
	}
	l := &Ledger{network: params.id(), accounts: trie.New()}
	for address, balance := range params.Balances { // Their order leaves no trace.
		l.setAccount(&address, Account{Balance: balance})
		l.supply += balance
	}
	l.rewards = newRewardSchedule(params.Rewards, math.MaxUint64-l.supply)
	return l, nil
}

// Account returns the account at an address.
func (l *Ledger) Account(address Address) Account { return l.account(&address) }

func (l *Ledger) account(address *Address) Account {
	return Account(l.accounts.Get((*[32]byte)(address)))
}

func (l *Ledger) setAccount(address *Address, account Account) {
	l.accounts.Set((*[32]byte)(address), trie.Value(account))
}

// Apply runs the step's transactions in order, and then pays the miner their fees
// and its share of the reward. It checks no signature, and ignores what is
// malformed. It fails with [ErrCorrupt], and changes nothing, if the reward would
// take the supply past 64 bits, which no state that grew from genesis allows.
func (l *Ledger) Apply(step Step) (Receipt, error) {
	reward := step.Share.Of(l.rewards.at(step.Position))
	if l.supply+reward < reward {
		return Receipt{}, fmt.Errorf("%w: the ledger holds more than is possible before position %d", ErrCorrupt, step.Position)
	}
	receipt := Receipt{Accepted: make([]bool, len(step.Transactions))}
	income := reward
	for i, tx := range step.Transactions {
		if i%prefetchSpan == 0 {
			l.prefetch(step.Transactions[i:min(i+prefetchSpan, len(step.Transactions))])
		}
		if l.tx.parse(tx) == nil && l.misfit() == nil {
			l.moveForward()
			receipt.Accepted[i] = true
			income += l.tx.fee
		}
	}
	miner := l.account(&step.Miner)
	miner.Balance += income
	l.setAccount(&step.Miner, miner)
	l.supply += reward
	return receipt, nil
}

// prefetchSpan is how many transactions' accounts are brought into the cache together.
const prefetchSpan = trie.MaxPrefetch / 4

// prefetch parses the transactions an extra time, which in a large ledger costs
// far less than waiting for their accounts one by one.
func (l *Ledger) prefetch(txs [][]byte) {
	var buf [trie.MaxPrefetch]*[32]byte
	keys := buf[:0]
	for _, tx := range txs {
		if l.tx.parse(tx) != nil {
			continue
		}
		for i := 0; i < len(l.tx.entries) && len(keys) < cap(keys); i++ {
			keys = append(keys, (*[32]byte)(l.tx.entries[i].address))
		}
	}
	l.accounts.Prefetch(keys)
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
func (l *Ledger) misfit() error {
	for i := range l.tx.entries {
		e := &l.tx.entries[i]
		if err := e.misfit(l.account(e.address)); err != nil {
			return err
		}
	}
	return nil
}

func (e *parsedEntry) misfit(a Account) error {
	switch {
	case e.signs() && e.nonce < a.Nonce:
		return errNonceSpent
	case e.pays > a.Balance:
		return errCannotPay
	case e.has(entryReceives) && e.receives < a.Minimum:
		return errBelowMinimum
	case e.signs() && e.nonce > a.Nonce:
		return errNonceEarly
	case e.has(entryStatesBalance) && e.balance != a.Balance:
		return errWrongBalance
	case e.has(entrySetsMinimum) && e.minimum.Old != a.Minimum:
		return errWrongMinimum
	}
	return nil
}

// after returns the account that the entry makes of a, which it must fit.
func (e *parsedEntry) after(a Account) Account {
	a.Balance += e.receives - e.pays
	if e.signs() {
		a.Nonce++
	}
	if e.has(entrySetsMinimum) {
		a.Minimum = e.minimum.New
	}
	return a
}

// before is the inverse of after. It reports false if the entry cannot have led to a.
func (e *parsedEntry) before(a Account) (Account, bool) {
	old := a
	old.Balance += e.pays - e.receives
	if e.signs() {
		old.Nonce--
	}
	if e.has(entrySetsMinimum) {
		old.Minimum = e.minimum.Old
	}
	return old, e.receives <= a.Balance && e.misfit(old) == nil && e.after(old) == a
}

func (l *Ledger) moveForward() {
	for i := range l.tx.entries {
		e := &l.tx.entries[i]
		l.setAccount(e.address, e.after(l.account(e.address)))
	}
}

// moveBack undoes the transaction at hand, or reports false and changes nothing.
func (l *Ledger) moveBack() bool {
	for i := range l.tx.entries {
		e := &l.tx.entries[i]
		old, ok := e.before(l.account(e.address))
		if !ok {
			l.tx.entries = l.tx.entries[:i]
			l.moveForward()
			return false
		}
		l.setAccount(e.address, old)
	}
	return true
}

// Revert undoes the latest step that still stands. If the step and the receipt
// cannot have led to the present state, it fails with [ErrCorrupt] and changes nothing.
func (l *Ledger) Revert(step Step, receipt Receipt) error {
	reward := step.Share.Of(l.rewards.at(step.Position))
	miner := l.account(&step.Miner)
	income, ok := l.income(step.Transactions, receipt, reward)
	if !ok || income > miner.Balance {
		return fmt.Errorf("%w: the receipt or the miner's pay does not match the step at position %d", ErrCorrupt, step.Position)
	}
	l.setAccount(&step.Miner, Account{miner.Balance - income, miner.Nonce, miner.Minimum})
	for i := len(step.Transactions) - 1; i >= 0; i-- {
		if (len(step.Transactions)-1-i)%prefetchSpan == 0 {
			l.prefetch(step.Transactions[max(0, i+1-prefetchSpan) : i+1])
		}
		if !receipt.Accepted[i] || l.tx.parse(step.Transactions[i]) == nil && l.moveBack() {
			continue
		}
		for j := i + 1; j < len(step.Transactions); j++ {
			if receipt.Accepted[j] && l.tx.parse(step.Transactions[j]) == nil {
				l.moveForward()
			}
		}
		l.setAccount(&step.Miner, miner)
		return fmt.Errorf("%w: transaction %d at position %d cannot have led to this state", ErrCorrupt, i, step.Position)
	}
	l.supply -= reward
	return nil
}

// income returns what a step paid its miner, or false if Apply cannot have given that receipt.
func (l *Ledger) income(txs [][]byte, receipt Receipt, reward uint64) (uint64, bool) {
	if len(receipt.Accepted) != len(txs) || len(receipt.Data) > 0 {
		return 0, false
	}
	income := reward
	for i, tx := range txs {
		if !receipt.Accepted[i] {
			continue
		}
		if l.tx.parse(tx) != nil || income+l.tx.fee < income {
			return 0, false
		}
		income += l.tx.fee
	}
	return income, true
}

// NextNonce returns the sender's [Account.Nonce].
func (l *Ledger) NextNonce(sender Address) uint64 { return l.account(&sender).Nonce }

// Rank describes a transaction for the mempool. Its Sender is the signer that pays
// most, and of equals the one with the lowest address. If that signer's nonce is due,
// the transaction must fit the state now. If it is still to come, what it states may
// yet come true; but no nonce may be spent, the payers must hold the money, and the
// amounts must be accepted. An error matches [ErrTransaction] only if tx is malformed:
// one that only the state rules out is no fault of whoever relayed it.
func (l *Ledger) Rank(tx []byte) (TxRank, error) {
	if err := l.tx.parse(tx); err != nil {
		return TxRank{}, invalidTransaction(err)
	}
	var sender *parsedEntry
	for i := range l.tx.entries {
		if e := &l.tx.entries[i]; e.signs() && (sender == nil || e.pays > sender.pays) {
			sender = e
		}
	}
	a := l.account(sender.address)
	rank := TxRank{Sender: *sender.address, Nonce: sender.nonce, Fee: l.tx.fee, Cost: sender.pays, Funds: a.Balance}
	for i := range l.tx.entries {
		e := &l.tx.entries[i]
		err := e.misfit(l.account(e.address))
		if err != nil && (rank.Nonce <= a.Nonce || !mayComeTrue(err)) {
			return TxRank{}, fmt.Errorf("account %v: %w", *e.address, err)
		}
	}
	return rank, nil
}

// mayComeTrue picks the misfits that a transaction has because it waits behind
// others. They are those that [parsedEntry.misfit] looks for last.
func mayComeTrue(misfit error) bool {
	return errors.Is(misfit, errNonceEarly) || errors.Is(misfit, errWrongBalance) || errors.Is(misfit, errWrongMinimum)
}

// Root returns the root of the Merkle tree over the accounts, which is all zeros
// if there are none. It hashes only what has changed, and never fails.
func (l *Ledger) Root() (Hash, error) { return l.accounts.Root(), nil }

// Flush returns a record for each account that differs from what it was at the last
// Flush or Load, in ascending order. The key is the address. It never fails.
func (l *Ledger) Flush() ([]Record, error) {
	changed := l.accounts.Flush()
	records := make([]Record, len(changed))
	buf := make([]byte, 0, len(changed)*(32+accountRecordBytes))
	cut := func(b []byte) []byte {
		buf = b[len(b):]
		return b[:len(b):len(b)]
	}
	for i := range changed {
		records[i].Key = cut(append(buf, changed[i].Key[:]...))
		if account := Account(changed[i].Value); account != (Account{}) {
			records[i].Value = cut(account.appendFields(append(buf, accountVersion)))
		}
	}
	return records, nil
}

// Load replaces all accounts. It fails with [ErrCorrupt], and changes nothing, unless
// the records are as Flush writes them, in ascending order and without deletions,
// and the sum of their balances fits in 64 bits.
func (l *Ledger) Load(records iter.Seq[Record]) error {
	loaded := Ledger{accounts: trie.New()}
	var previous []byte
	for record := range records {
		if err := loaded.loadRecord(record, previous); err != nil {
			return fmt.Errorf("%w: ledger record %.32x: %w", ErrCorrupt, record.Key, err)
		}
		previous = append(previous[:0], record.Key...)
	}
	loaded.accounts.Forget()
	l.accounts, l.supply = loaded.accounts, loaded.supply
	return nil
}

func (l *Ledger) loadRecord(record Record, previousKey []byte) error {
	account, err := decodeAccount(record.Value)
	switch {
	case len(record.Key) != len(Address{}):
		return fmt.Errorf("a key of %d bytes is no address", len(record.Key))
	case bytes.Compare(previousKey, record.Key) >= 0:
		return errors.New("the key is repeated or out of order")
	case err != nil:
		return err
	case account == Account{}:
		return errors.New("the value is empty")
	case l.supply+account.Balance < l.supply:
		return errors.New("the balances add up to more than 64 bits")
	}
	l.setAccount((*Address)(record.Key), account)
	l.supply += account.Balance
	return nil
}
