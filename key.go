package mazzaroth

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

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

// ErrSignature means that a [Signed] message is not what its signer signed for this
// network and purpose.
var ErrSignature = errors.New("false signature")

// A Signed is a message of your own with its signature: a transaction for your own
// state machine, say, or a login. Make one with [Key.Sign], and trust it only after
// [CheckSigned]. It does not hold its network and purpose: whoever checks it names them.
type Signed struct {
	Signer  Address `json:"signer"`
	Message []byte  `json:"message"`
	// Signature is 64 bytes.
	Signature []byte `json:"signature"`
}

const (
	signedVersion   = 1
	signedHeadBytes = 1 + len(Address{}) + signature.Size
)

// Sign signs a copy of message for the network with the given [Params.ID], and for a
// purpose: any text that names this kind of message, such as "names transaction 1".
// The signature is good for no other network or purpose, and never for a [Transaction]
// of the ledger, so one key may safely serve them all. The zero Key gives [ErrConfig].
func (k Key) Sign(network Hash, purpose string, message []byte) (Signed, error) {
	if k.private == nil {
		return Signed{}, fmt.Errorf("%w: the zero Key cannot sign", ErrConfig)
	}
	digest := messageDigest(network, purpose, message)
	return Signed{Signer: k.address, Message: bytes.Clone(message), Signature: ed25519.Sign(k.private(), digest[:])}, nil
}

// messageDigest returns what is signed. A transaction's digest starts with other words.
func messageDigest(network Hash, purpose string, message []byte) Hash {
	var buf [512]byte
	b := append(append(buf[:0], "mazzaroth message 1"...), network[:]...)
	b = append(binary.BigEndian.AppendUint64(b, uint64(len(purpose))), purpose...)
	return HashOf(append(b, message...))
}

// CheckSigned reports whether all the messages were signed for this network and purpose.
// Give it many at once: as [Ledger.Check] does, it checks them under ZIP-215, in batches,
// on all cores. Unlike the ledger it refuses signers that anybody can sign for, so the
// zero [Address] is safe to use for "no owner". An error matches [ErrSignature], and
// names the index of the first such or malformed message, or else of the first false one.
func CheckSigned(network Hash, purpose string, messages ...Signed) error {
	claims := make([]signature.Claim, len(messages))
	for i := range messages {
		var err error
		if claims[i], err = messages[i].claim(network, purpose, i); err != nil {
			return fmt.Errorf("message %d: %w", i, err)
		}
	}
	if c := signature.FirstFalse(claims); c != nil {
		return fmt.Errorf("message %d: %w", c.Tx, falseClaim(c))
	}
	return nil
}

// claim returns what must hold for s to be true, unless it is false at sight.
func (s *Signed) claim(network Hash, purpose string, index int) (signature.Claim, error) {
	signer := (*[32]byte)(&s.Signer)
	switch {
	case len(s.Signature) != signature.Size:
		return signature.Claim{}, fmt.Errorf("%w: it has %d bytes, not %d", ErrSignature, len(s.Signature), signature.Size)
	case signature.Forgeable(signer):
		return signature.Claim{}, fmt.Errorf("%w: anybody can sign for %v", ErrSignature, s.Signer)
	}
	digest := messageDigest(network, purpose, s.Message)
	return signature.Claim{Tx: index, Signer: signer, Signature: (*[signature.Size]byte)(s.Signature), Digest: digest}, nil
}

func falseClaim(c *signature.Claim) error {
	return fmt.Errorf("%w: %v did not sign this for this network and purpose", ErrSignature, Address(*c.Signer))
}

// MarshalBinary returns the one encoding: the version 1, the signer, the signature and
// the message. It fails with [ErrEncoding] unless the signature has 64 bytes.
func (s Signed) MarshalBinary() ([]byte, error) {
	if len(s.Signature) != signature.Size {
		return nil, fmt.Errorf("%w: the signature has %d bytes, not %d", ErrEncoding, len(s.Signature), signature.Size)
	}
	return slices.Concat([]byte{signedVersion}, s.Signer[:], s.Signature, s.Message), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data. It does
// not check the signature. On an error ([ErrEncoding], [ErrVersion]) s is unchanged.
func (s *Signed) UnmarshalBinary(data []byte) error {
	parsed, err := parseSigned(data)
	if err == nil {
		*s = Signed{Signer: parsed.Signer, Message: bytes.Clone(parsed.Message), Signature: bytes.Clone(parsed.Signature)}
	}
	return err
}

// parseSigned returns a Signed that points into data.
func parseSigned(data []byte) (Signed, error) {
	switch {
	case len(data) > 0 && data[0] != signedVersion:
		return Signed{}, fmt.Errorf("%w: signed message version %d", ErrVersion, data[0])
	case len(data) < signedHeadBytes:
		return Signed{}, fmt.Errorf("%w: a signed message has at least %d bytes, not %d", ErrEncoding, signedHeadBytes, len(data))
	}
	return Signed{
		Signer:    Address(data[1:]),
		Signature: data[signedHeadBytes-signature.Size : signedHeadBytes : signedHeadBytes],
		Message:   slices.Clip(data[signedHeadBytes:]),
	}, nil
}
