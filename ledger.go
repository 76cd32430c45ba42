package mazzaroth

import (
	"encoding/hex"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
	txpool "github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
)

// A Ledger is the built-in [StateMachine], [TxRanker] and [TxRelater]: accounts that pay
// each other by [Transaction], under a Merkle root. Make one with [NewLedger]. Only
// Check is safe for concurrent use, so leave a Ledger alone once an engine has it.
type Ledger struct {
	network Hash
	rewards ledger.Schedule
	state   *ledger.State
}

var _ interface {
	StateMachine
	TxRanker
	TxRelater
} = (*Ledger)(nil)

// NewLedger returns a ledger in the state of genesis, with the Balances and
// Rewards of params and of its Upgrades. It accepts transactions signed for that network's
// ID, which no upgrade changes. It fails as [Params.WithDefaults] does.
func NewLedger(params Params) (*Ledger, error) {
	params, err := params.WithDefaults()
	if err != nil {
		return nil, err
	}
	state := ledger.New(params.Balances)
	return &Ledger{network: params.id(), rewards: params.rewardSchedule(math.MaxUint64 - state.Supply()), state: state}, nil
}

// rewardSchedule returns the block rewards of all eras, cut off where they would pass the
// budget. p has its defaults, and so has been checked.
func (p *Params) rewardSchedule(budget uint64) ledger.Schedule {
	eras, _ := p.amendments()
	var steps []ledger.Reward
	for _, step := range eras[len(eras)-1].Rewards {
		steps = append(steps, ledger.Reward(step))
	}
	return ledger.NewSchedule(steps, budget)
}

// An Account is what the [Ledger] holds for an address. Every address has one;
// the zero Account takes no room and leaves no trace in the root.
type Account struct {
	Balance uint64 `json:"balance"`
	// Nonce counts the accepted transactions that the account has signed.
	Nonce uint64 `json:"nonce"`
	// Minimum is the least amount that it accepts from a transaction.
	// Fees and rewards reach it all the same.
	Minimum uint64 `json:"minimum"`
}

// decodeAccount reads one of the ledger's records. An absent one is the zero Account.
func decodeAccount(value []byte) (Account, error) {
	account, err := ledger.DecodeAccount(value)
	return Account(account), err
}

// Account returns the account at an address.
func (l *Ledger) Account(address Address) Account { return Account(l.state.Account(address)) }

// Check reports whether all the transactions are well formed and signed for this
// network. It checks signatures under ZIP-215, in batches, on all cores. An error
// matches [ErrTransaction] and names the index of the first malformed transaction,
// or else of the first wrongly signed one. It is safe for concurrent use.
func (l *Ledger) Check(txs [][]byte) error { return ledger.Check(l.network, txs) }

// Apply runs the step's transactions in order, and then pays the miner their fees
// and its share of the reward. It checks no signature, and ignores what is
// malformed. It fails with [ErrCorrupt], and changes nothing, if the reward would
// take the supply past 64 bits, which no state that grew from genesis allows.
func (l *Ledger) Apply(step Step) (Receipt, error) {
	accepted, err := l.state.Apply(l.step(step))
	return Receipt{Accepted: accepted}, err
}

// Revert undoes the latest step that still stands. If the step and the receipt
// cannot have led to the present state, it fails with [ErrCorrupt] and changes nothing.
func (l *Ledger) Revert(step Step, receipt Receipt) error {
	if len(receipt.Data) > 0 {
		return fmt.Errorf("%w: the receipt of position %d has data, and the ledger gives none", ErrCorrupt, step.Position)
	}
	return l.state.Revert(l.step(step), receipt.Accepted)
}

func (l *Ledger) step(step Step) ledger.Step {
	reward := step.Share.Of(l.rewards.At(step.Position))
	return ledger.Step{Position: step.Position, Miner: step.Miner, Reward: reward, Transactions: step.Transactions}
}

// NextNonce returns the sender's [Account.Nonce].
func (l *Ledger) NextNonce(sender Address) uint64 { return l.state.Account(sender).Nonce }

// Rank describes a transaction for the mempool. Its Sender is the signer that pays
// most, and of equals the one with the lowest address. If that signer's nonce is due,
// the transaction must fit the state now. If it is still to come, what it states may
// yet come true; but no nonce may be spent, the payers must hold the money, and the
// amounts must be accepted. An error matches [ErrTransaction] only if tx is malformed:
// one that only the state rules out is no fault of whoever relayed it.
func (l *Ledger) Rank(tx []byte) (TxRank, error) {
	r, err := l.state.Rank(tx, false)
	return TxRank{Sender: r.Sender.Address, Nonce: r.Sender.Nonce, Fee: r.Fee, Cost: r.Sender.Cost, Funds: r.Sender.Funds}, err
}

// Relations lists the signers besides the sender, and calls a transaction conditional if it
// states a balance or sets a minimum. It never fails, and finds nothing in what is no
// [Transaction], so a machine that embeds the ledger may have formats of its own.
func (l *Ledger) Relations(tx []byte) (TxRelations, error) {
	r, _ := l.state.Describe(tx) // With an error, it is zero.
	relations := TxRelations{Conditional: r.Conditional}
	for _, s := range r.Cosigners {
		relations.Cosigners = append(relations.Cosigners, TxSigner{Address: s.Address, Nonce: s.Nonce, Cost: s.Cost, Funds: s.Funds})
	}
	return relations, nil
}

// poolRank is Rank, Relations and NextNonce in one pass. It also passes a transaction that is
// due but for a cosigner's nonce. Rank may not, since its caller may know nothing of cosigners.
func (l *Ledger) poolRank(tx []byte) (txpool.Rank, error) {
	r, err := l.state.Rank(tx, true)
	rank := txpool.Rank{Signer: txpool.Signer(r.Sender), Fee: r.Fee, Conditional: r.Conditional}
	if len(r.Cosigners) > 0 {
		rank.Ties = &txpool.Ties{}
		for _, s := range r.Cosigners {
			rank.Ties.Cosigners = append(rank.Ties.Cosigners, txpool.Signer(s))
		}
	}
	return rank, err
}

// Root returns the root of the Merkle tree over the accounts, which is all zeros
// if there are none. It hashes only what has changed, and never fails.
func (l *Ledger) Root() (Hash, error) { return l.state.Root(), nil }

// Flush returns a record for each account that differs from what it was at the last
// Flush or Load, in ascending order. The key is the address. It never fails.
func (l *Ledger) Flush() ([]Record, error) { return ledger.Flush[Record](l.state), nil }

// Load replaces all accounts. It fails with [ErrCorrupt], and changes nothing, unless
// the records are as Flush writes them, in ascending order and without deletions,
// and the sum of their balances fits in 64 bits.
func (l *Ledger) Load(records iter.Seq[Record]) error {
	state, err := ledger.Load(records)
	if err == nil {
		l.state = state
	}
	return err
}

// A Proof shows what account an address has under a state root, or that it has
// none, to someone who holds only a header. It never changes once it is made, and
// is safe for concurrent use. The zero Proof is that of a ledger without accounts.
type Proof struct {
	path trie.Proof
}

// Prove returns the proof of an address's account under the present [Ledger.Root].
func (l *Ledger) Prove(address Address) Proof {
	return Proof{l.state.Prove(address)}
}

// Verify returns the account that the address has under root, which is a
// [Header.StateRoot] that the caller trusts. An account proved absent is the zero
// Account. If the proof shows neither, the error matches [ErrStateRoot].
func (p Proof) Verify(root Hash, address Address) (Account, error) {
	reached, value := p.path.Fold((*[32]byte)(&address))
	if reached != root {
		return Account{}, fmt.Errorf("%w: the proof does not lead from %v to %v", ErrStateRoot, address, root)
	}
	return Account(value), nil
}

// MarshalBinary returns the proof's one encoding, of at most 8,252 bytes. It never fails.
func (p Proof) MarshalBinary() ([]byte, error) {
	return ledger.EncodeProof(p.path), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// On an error ([ErrEncoding], [ErrVersion], [ErrTooLarge]) p is unchanged.
func (p *Proof) UnmarshalBinary(data []byte) error {
	path, err := ledger.DecodeProof(data)
	if err == nil {
		p.path = path
	}
	return err
}

// MarshalText returns the binary encoding as hex digits. It never fails.
func (p Proof) MarshalText() ([]byte, error) {
	encoded, err := p.MarshalBinary()
	return hex.AppendEncode(nil, encoded), err
}

// UnmarshalText reads what MarshalText wrote, and fails as UnmarshalBinary does.
func (p *Proof) UnmarshalText(text []byte) error {
	if len(text) > 2*ledger.MaxProofBytes {
		return fmt.Errorf("%w: proof of %d digits, the limit is %d", ErrTooLarge, len(text), 2*ledger.MaxProofBytes)
	}
	encoded, err := hex.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("%w: proof: %w", ErrEncoding, err)
	}
	return p.UnmarshalBinary(encoded)
}

// A Transaction moves money among accounts of the [Ledger]. It takes effect as a
// whole or is ignored as a whole. For a plain payment, [Key.Pay] is all you need.
//
// Fill it in, have every signer [Transaction.Sign] it, and submit the bytes of
// [Transaction.MarshalBinary]. It can be encoded before it is fully signed, so it
// can travel from one signer's machine to the next.
type Transaction struct {
	// Entries are 1 to 255, each for another account, and at least one signs.
	// Their order means nothing: they are encoded in ascending order of address.
	Entries []TxEntry `json:"entries"`
	// Fee goes to the miner. The entries must pay exactly Fee more than they receive.
	Fee uint64 `json:"fee"`
}

// A TxEntry is one account's part in a [Transaction]. The account must sign if it
// pays or sets its minimum. An entry that moves nothing must set a minimum or
// state a balance.
type TxEntry struct {
	Address Address `json:"address"`
	// Pays is what the account loses, and Receives what it gains. One must be zero.
	Pays     uint64 `json:"pays,omitempty"`
	Receives uint64 `json:"receives,omitempty"`
	// Balance, if not nil, is what the account must hold beforehand.
	Balance *uint64 `json:"balance,omitempty"`
	// Minimum, if not nil, changes the least amount that the account accepts.
	Minimum *MinimumChange `json:"minimum,omitempty"`
	// Nonce is a signer's [Account.Nonce] beforehand, and zero for any other account.
	Nonce uint64 `json:"nonce,omitempty"`
	// Signature is the 64 bytes that [Transaction.Sign] puts here, and empty until then.
	Signature []byte `json:"signature,omitempty"`
}

// A MinimumChange sets [Account.Minimum]. It states the old value, which must be
// true, so that the ledger can undo it without having kept anything.
type MinimumChange struct {
	Old uint64 `json:"old"`
	New uint64 `json:"new"`
}

func (e *TxEntry) signs() bool { return e.Pays > 0 || e.Minimum != nil }

// Sign adds the key's signature for the network with the given [Params.ID]. It
// covers everything but the other signatures, so signers may come in any order,
// and any later change needs them all again. It fails as MarshalBinary does, and
// with [ErrConfig] if the key is not a signer's; t is then unchanged.
func (t *Transaction) Sign(network Hash, key Key) error {
	_, body, err := t.encode()
	if err != nil {
		return err
	}
	i := slices.IndexFunc(t.Entries, func(e TxEntry) bool { return e.Address == key.address && e.signs() })
	if i < 0 || key.private == nil {
		return fmt.Errorf("%w: the %v cannot sign this transaction", ErrConfig, key)
	}
	digest := ledger.Digest(network, body)
	t.Entries[i].Signature = ed25519.Sign(key.private(), digest[:])
	return nil
}

// MarshalBinary returns the transaction's one encoding, whose [HashOf] is its ID.
// A missing signature is encoded as zeros. It fails with [ErrTransaction] if t
// breaks a rule stated on its fields; signatures are left to [Ledger.Check].
func (t Transaction) MarshalBinary() ([]byte, error) {
	encoded, _, err := t.encode()
	return encoded, err
}

// encode returns the encoding, and the part of it that is signed.
func (t *Transaction) encode() (encoded, body []byte, err error) {
	if len(t.Entries) > ledger.MaxEntries {
		return nil, nil, invalidTransaction(fmt.Errorf("%w: %d entries, the limit is %d", ErrTooLarge, len(t.Entries), ledger.MaxEntries))
	}
	entries := make([]ledger.Entry, len(t.Entries))
	for i := range t.Entries {
		if err := t.Entries[i].checkShape(); err != nil {
			return nil, nil, invalidTransaction(err)
		}
		entries[i] = t.Entries[i].view()
	}
	encoded = ledger.Encode(entries)

	// The decoder holds the rest of the rules.
	var parsed ledger.Tx
	if err := parsed.Parse(encoded); err != nil {
		return nil, nil, invalidTransaction(err)
	}
	if parsed.Fee != t.Fee {
		return nil, nil, invalidTransaction(fmt.Errorf("the entries leave %d over, but the fee is %d", parsed.Fee, t.Fee))
	}
	return encoded, parsed.Body, nil
}

// checkShape reports whether the encoding has room for all that e says.
func (e *TxEntry) checkShape() error {
	switch {
	case !e.signs() && (e.Nonce != 0 || len(e.Signature) != 0):
		return fmt.Errorf("%v has a nonce or a signature, but neither pays nor sets a minimum", e.Address)
	case len(e.Signature) != 0 && len(e.Signature) != ed25519.SignatureSize:
		return fmt.Errorf("the signature of %v has %d bytes, not %d", e.Address, len(e.Signature), ed25519.SignatureSize)
	}
	return nil
}

// view returns e as it is encoded. Its shape has been checked.
func (e *TxEntry) view() ledger.Entry {
	v := ledger.Entry{Address: (*ledger.Address)(&e.Address), Pays: e.Pays, Receives: e.Receives, Nonce: e.Nonce}
	if e.Pays > 0 {
		v.Flags |= ledger.Pays
	}
	if e.Receives > 0 {
		v.Flags |= ledger.Receives
	}
	if e.Balance != nil {
		v.Flags, v.Balance = v.Flags|ledger.StatesBalance, *e.Balance
	}
	if e.Minimum != nil {
		v.Flags, v.OldMinimum, v.NewMinimum = v.Flags|ledger.SetsMinimum, e.Minimum.Old, e.Minimum.New
	}
	if len(e.Signature) > 0 {
		v.Signature = (*[ed25519.SignatureSize]byte)(e.Signature)
	}
	return v
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// It does not check signatures. An error matches [ErrTransaction] and one of
// [ErrEncoding], [ErrVersion] and [ErrTooLarge], and leaves t unchanged.
func (t *Transaction) UnmarshalBinary(data []byte) error {
	var parsed ledger.Tx
	if err := parsed.Parse(data); err != nil {
		return invalidTransaction(err)
	}
	entries := make([]TxEntry, len(parsed.Entries))
	for i, p := range parsed.Entries {
		e := TxEntry{Address: *p.Address, Pays: p.Pays, Receives: p.Receives, Nonce: p.Nonce}
		if p.Has(ledger.StatesBalance) {
			e.Balance = new(p.Balance)
		}
		if p.Has(ledger.SetsMinimum) {
			e.Minimum = &MinimumChange{Old: p.OldMinimum, New: p.NewMinimum}
		}
		if p.Signs() && *p.Signature != [ed25519.SignatureSize]byte{} {
			e.Signature = slices.Clone(p.Signature[:])
		}
		entries[i] = e
	}
	*t = Transaction{Entries: entries, Fee: parsed.Fee}
	return nil
}

var errSumWraps = ledger.ErrSumWraps

func invalidTransaction(reason error) error { return ledger.Invalid(reason) }
