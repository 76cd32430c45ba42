package mazzaroth

import (
	"bytes"
	stdsha256 "crypto/sha256"
	"encoding/hex"
	"fmt"

	sha256 "github.com/minio/sha256-simd"
)

// A Hash is a SHA-256 digest: the name of a block, a transaction, a state or a
// network. Its text form is 64 hex digits.
type Hash [32]byte

// HashOf returns the SHA-256 of data. A transaction's ID is the HashOf its bytes.
func HashOf(data []byte) Hash {
	// minio's Sum256 is slower than the standard library's on short input.
	return stdsha256.Sum256(data)
}

// hashOfParts returns the SHA-256 of the parts, joined.
func hashOfParts(parts ...[]byte) (h Hash) {
	digest := sha256.New()
	for _, part := range parts {
		digest.Write(part)
	}
	digest.Sum(h[:0])
	return h
}

// Compare orders hashes as big-endian numbers, and returns -1, 0 or +1.
func (h Hash) Compare(other Hash) int { return bytes.Compare(h[:], other[:]) }

// String returns 64 hex digits.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText returns 64 hex digits.
func (h Hash) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

// UnmarshalText reads 64 hex digits. Anything else is an [ErrEncoding].
func (h *Hash) UnmarshalText(text []byte) error {
	var parsed Hash
	if len(text) != 2*len(parsed) {
		return fmt.Errorf("%w: want 64 hex digits, got %d characters", ErrEncoding, len(text))
	}
	if _, err := hex.Decode(parsed[:], text); err != nil {
		return fmt.Errorf("%w: %w", ErrEncoding, err)
	}
	*h = parsed
	return nil
}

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
