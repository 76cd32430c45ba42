package mazzaroth

import (
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// An Address names a miner or an account. Consensus gives it no meaning; to the
// [Ledger] it is an Ed25519 public key. Its text form is 64 hex digits.
//
// Anyone can sign for the zero Address, so money that goes there is free to take.
type Address [32]byte

// String returns 64 hex digits.
func (a Address) String() string { return Hash(a).String() }

// MarshalText returns 64 hex digits.
func (a Address) MarshalText() ([]byte, error) { return Hash(a).MarshalText() }

// UnmarshalText reads 64 hex digits. Anything else is an [ErrEncoding].
func (a *Address) UnmarshalText(text []byte) error { return (*Hash)(a).UnmarshalText(text) }

// A Key is the Ed25519 private key of an account. It is safe for concurrent use,
// and may be copied. Printing or logging it never shows the secret, and it has no JSON:
// save [Key.Seed] to keep it. The zero Key cannot sign.
type Key struct {
	address Address
	// private is a function because reflection cannot look inside one. A Format
	// method would not protect a Key in another struct's unexported field.
	private func() ed25519.PrivateKey
}

// NewKey returns a random key.
func NewKey() Key {
	var seed [32]byte
	_, _ = rand.Read(seed[:]) // It is documented never to fail.
	return KeyFromSeed(seed)
}

// KeyFromSeed returns the key that RFC 8032 derives from seed. Whoever knows or
// guesses the seed owns the account.
func KeyFromSeed(seed [32]byte) Key {
	private := ed25519.NewKeyFromSeed(seed[:])
	return Key{
		address: Address(private[ed25519.SeedSize:]),
		private: func() ed25519.PrivateKey { return private },
	}
}

// Seed returns the secret from which [KeyFromSeed] makes this key again.
// That of the zero Key is all zeros.
func (k Key) Seed() [32]byte {
	if k.private == nil {
		return [32]byte{}
	}
	return [32]byte(k.private())
}

// Address returns the address of the key's account, which is its public key.
func (k Key) Address() Address { return k.address }

// String names the key by its address.
func (k Key) String() string { return "key of " + k.address.String() }

// MarshalJSON fails with [ErrConfig], or saving a Key would silently lose it.
func (k Key) MarshalJSON() ([]byte, error) {
	return nil, fmt.Errorf("%w: the %v has no JSON; save its Seed", ErrConfig, k)
}

// A Payment is the usual transaction: one account pays another.
type Payment struct {
	// To gets Amount, and the miner gets Fee. The payer loses both.
	To     Address `json:"to"`
	Amount uint64  `json:"amount"`
	Fee    uint64  `json:"fee"`
	// Nonce is the payer's [Account.Nonce] when the payment takes effect.
	Nonce uint64 `json:"nonce"`
}

// Pay returns a payment from the key's account, signed for the network with the
// given [Params.ID] and encoded. With an Amount of zero it pays the fee alone,
// which is a way to use up a nonce. It fails with [ErrTransaction] if it would
// move nothing, or pay the payer or the zero [Address], or if Amount and Fee together
// pass 64 bits.
func (k Key) Pay(network Hash, p Payment) ([]byte, error) {
	if p.Amount > 0 && p.To == (Address{}) {
		return nil, invalidTransaction(errors.New("the payment has no recipient"))
	}
	if p.Amount+p.Fee < p.Amount {
		return nil, invalidTransaction(errSumWraps)
	}
	tx := Transaction{Fee: p.Fee, Entries: []TxEntry{{Address: k.address, Pays: p.Amount + p.Fee, Nonce: p.Nonce}}}
	if p.Amount > 0 {
		tx.Entries = append(tx.Entries, TxEntry{Address: p.To, Receives: p.Amount})
	}
	if err := tx.Sign(network, k); err != nil {
		return nil, err
	}
	return tx.MarshalBinary()
}
