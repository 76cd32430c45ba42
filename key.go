package mazzaroth

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/mazzaroth-go/mazzaroth/internal/signature"
)

// An Address names a miner or an account. Consensus gives it no meaning; to the
// [Ledger] it is an Ed25519 public key. Its text form is 64 hex digits. Show people
// [Address.Checksummed], so that a typo is caught when they enter it.
//
// Anyone can sign for the zero Address, so money that goes there is free to take.
type Address [32]byte

// String returns 64 hex digits in lower case.
func (a Address) String() string { return Hash(a).String() }

// Checksummed returns 64 hex digits whose case is a checksum, in the manner of EIP-55.
// A letter is upper case where the SHA-256 of [Address.String] has a hex digit of 8 or
// more. [Address.UnmarshalText] then lets about two typos in a million pass.
func (a Address) Checksummed() string {
	text := []byte(a.String())
	sum := HashOf(text)
	for i, digit := range text {
		if digit >= 'a' && sum[i/2]<<(i%2*4) >= 0x80 {
			text[i] -= 'a' - 'A'
		}
	}
	return string(text)
}

// MarshalText returns 64 hex digits in lower case.
func (a Address) MarshalText() ([]byte, error) { return Hash(a).MarshalText() }

// UnmarshalText reads 64 hex digits. In mixed case they must be those of
// [Address.Checksummed]; all in one case, they carry no checksum. Anything else is an
// [ErrEncoding], and leaves a unchanged.
func (a *Address) UnmarshalText(text []byte) error {
	var parsed Address
	if err := (*Hash)(&parsed).UnmarshalText(text); err != nil {
		return err
	}
	mixed := bytes.ContainsAny(text, "abcdef") && bytes.ContainsAny(text, "ABCDEF")
	if mixed && string(text) != parsed.Checksummed() {
		// The right case is left out, or people would copy it along with their typo.
		return fmt.Errorf("%w: the address %s fails its checksum, so it has a typo", ErrEncoding, text)
	}
	*a = parsed
	return nil
}

// CheckKey returns nil if the address can be that of a [Key]. Ask before you pay it.
// The error matches [ErrConfig], and says whether anybody can sign for the address, as
// for the zero one, or nobody. That also catches 15 in 16 typos that have no checksum.
func (a Address) CheckKey() error {
	switch key := (*[32]byte)(&a); {
	case signature.Forgeable(key):
		return fmt.Errorf("%w: anybody can sign for the address %v", ErrConfig, a)
	case !signature.Derivable(key):
		return fmt.Errorf("%w: nobody can sign for the address %v: no key has it, so it may have a typo", ErrConfig, a)
	}
	return nil
}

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
