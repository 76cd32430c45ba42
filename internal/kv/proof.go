package kv

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// A proof is its version (1), the number of siblings (2), those from the root down, and
// a byte that says where the path ends.
const (
	proofVersion = 1

	endsAtNothing = 0
	endsAtValue   = 1 // Its length (4) and the value follow.
	endsAtOther   = 2 // The other pair's path and the hash of its value follow.

	// MaxProof is the length of the longest proof.
	MaxProof = 1 + 2 + 32*trie.MaxDepth + 1 + 4 + MaxValue
)

// EncodeProof returns a proof's one encoding.
func EncodeProof(p *trie.MapProof) []byte {
	b := binary.BigEndian.AppendUint16([]byte{proofVersion}, uint16(len(p.Siblings)))
	for i := range p.Siblings {
		b = append(b, p.Siblings[i][:]...)
	}
	switch {
	case len(p.Value) > 0:
		return appendValue(append(b, endsAtValue), p.Value)
	case p.Other != nil:
		return append(append(b, endsAtOther), p.Other[:]...)
	}
	return append(b, endsAtNothing)
}

// DecodeProof reads what EncodeProof wrote, and keeps no reference to data.
func DecodeProof(data []byte) (p trie.MapProof, err error) {
	r := wire.NewReader(data)
	if version := r.Uint8(); r.Err() == nil && version != proofVersion {
		return p, fmt.Errorf("%w: proof version %d", errs.Version, version)
	}
	depth := r.Uint16()
	if depth > trie.MaxDepth || len(data) > MaxProof {
		return p, fmt.Errorf("%w: proof of %d hashes in %d bytes, the limits are %d and %d", errs.TooLarge, depth, len(data), trie.MaxDepth, MaxProof)
	}
	for range r.Count(uint64(depth), 32) {
		p.Siblings = append(p.Siblings, r.Array())
	}
	end := r.Uint8()
	switch end {
	case endsAtValue:
		length := r.Uint32()
		if length > MaxValue {
			return p, fmt.Errorf("%w: proof of a value of %d bytes, the limit is %d", errs.TooLarge, length, MaxValue)
		}
		p.Value = bytes.Clone(r.Bytes(uint64(length)))
	case endsAtOther:
		p.Other = new([64]byte)
		copy(p.Other[:], r.Bytes(64))
	}
	if err := r.Close(); err != nil {
		return p, fmt.Errorf("%w: proof: %w", errs.Encoding, err)
	}
	if end != endsAtNothing && p.Value == nil && p.Other == nil {
		return p, fmt.Errorf("%w: the proof ends neither at a value nor at nothing", errs.Encoding)
	}
	return p, nil
}
