package ledger

import (
	"encoding/binary"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

const (
	proofVersion = 1
	// MaxProofBytes is the length of the longest proof's encoding.
	MaxProofBytes = 1 + 2 + 32*trie.MaxDepth + 1 + 32 + accountFieldsBytes
)

// EncodeProof returns the one encoding of an account's proof.
func EncodeProof(path trie.Proof) []byte {
	b := binary.BigEndian.AppendUint16([]byte{proofVersion}, uint16(len(path.Siblings)))
	for i := range path.Siblings {
		b = append(b, path.Siblings[i][:]...)
	}
	if path.End.Value == (Account{}) {
		return append(b, 0)
	}
	return appendAccountFields(append(append(b, 1), path.End.Key[:]...), path.End.Value)
}

// DecodeProof reads what EncodeProof wrote, and keeps no reference to data.
func DecodeProof(data []byte) (trie.Proof, error) {
	r := wire.NewReader(data)
	if version := r.Uint8(); r.Err() == nil && version != proofVersion {
		return trie.Proof{}, fmt.Errorf("%w: proof version %d", errs.Version, version)
	}
	depth := r.Uint16()
	if depth > trie.MaxDepth || len(data) > MaxProofBytes {
		return trie.Proof{}, fmt.Errorf("%w: proof of %d hashes in %d bytes, the limits are %d and %d",
			errs.TooLarge, depth, len(data), trie.MaxDepth, MaxProofBytes)
	}
	var path trie.Proof
	for range r.Count(uint64(depth), 32) {
		path.Siblings = append(path.Siblings, r.Array())
	}
	ends := r.Uint8()
	if ends == 1 {
		path.End = trie.Entry{Key: r.Array(), Value: readAccountFields(&r)}
	}
	if err := r.Close(); err != nil {
		return trie.Proof{}, fmt.Errorf("%w: proof: %w", errs.Encoding, err)
	}
	if ends != 0 && path.End.Value == (trie.Value{}) {
		return trie.Proof{}, fmt.Errorf("%w: the proof ends neither at an account nor at nothing", errs.Encoding)
	}
	return path, nil
}
