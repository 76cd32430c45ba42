package mazzaroth

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/trie"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

const (
	proofVersion  = 1
	maxProofBytes = 1 + 2 + 32*trie.MaxDepth + 1 + 32 + accountFieldsBytes
)

// A Proof shows what account an address has under a state root, or that it has
// none, to someone who holds only a header. It never changes once it is made, and
// is safe for concurrent use. The zero Proof is that of a ledger without accounts.
type Proof struct {
	path trie.Proof
}

// Prove returns the proof of an address's account under the present [Ledger.Root].
func (l *Ledger) Prove(address Address) Proof {
	return Proof{l.accounts.Prove((*[32]byte)(&address))}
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
	b := binary.BigEndian.AppendUint16([]byte{proofVersion}, uint16(len(p.path.Siblings)))
	for i := range p.path.Siblings {
		b = append(b, p.path.Siblings[i][:]...)
	}
	if account := Account(p.path.End.Value); account != (Account{}) {
		b = append(b, 1)
		return account.appendFields(append(b, p.path.End.Key[:]...)), nil
	}
	return append(b, 0), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// On an error ([ErrEncoding], [ErrVersion], [ErrTooLarge]) p is unchanged.
func (p *Proof) UnmarshalBinary(data []byte) error {
	r := wire.NewReader(data)
	if version := r.Uint8(); r.Err() == nil && version != proofVersion {
		return fmt.Errorf("%w: proof version %d", ErrVersion, version)
	}
	depth := r.Uint16()
	if depth > trie.MaxDepth || len(data) > maxProofBytes {
		return fmt.Errorf("%w: proof of %d hashes in %d bytes, the limits are %d and %d",
			ErrTooLarge, depth, len(data), trie.MaxDepth, maxProofBytes)
	}
	var path trie.Proof
	for range r.Count(uint64(depth), 32) {
		path.Siblings = append(path.Siblings, r.Array())
	}
	ends := r.Uint8()
	if ends == 1 {
		path.End = trie.Entry{Key: r.Array(), Value: trie.Value(readAccountFields(&r))}
	}
	if err := r.Close(); err != nil {
		return fmt.Errorf("%w: proof: %w", ErrEncoding, err)
	}
	if ends != 0 && path.End.Value == (trie.Value{}) {
		return fmt.Errorf("%w: the proof ends neither at an account nor at nothing", ErrEncoding)
	}
	p.path = path
	return nil
}

// MarshalText returns the binary encoding as hex digits. It never fails.
func (p Proof) MarshalText() ([]byte, error) {
	encoded, err := p.MarshalBinary()
	return hex.AppendEncode(nil, encoded), err
}

// UnmarshalText reads what MarshalText wrote, and fails as UnmarshalBinary does.
func (p *Proof) UnmarshalText(text []byte) error {
	if len(text) > 2*maxProofBytes {
		return fmt.Errorf("%w: proof of %d digits, the limit is %d", ErrTooLarge, len(text), 2*maxProofBytes)
	}
	encoded, err := hex.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("%w: proof: %w", ErrEncoding, err)
	}
	return p.UnmarshalBinary(encoded)
}
