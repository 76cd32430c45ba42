package mazzaroth

import (
	"fmt"
	"slices"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
)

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
