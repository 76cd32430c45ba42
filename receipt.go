package mazzaroth

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/merkle"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

const (
	txProofVersion = 1
	// A block has at most one transaction in 5 bytes, and the proof a bit for each.
	maxTxProofBytes = 1 + 2*merkle.MaxPathBytes + 8 + 32 + blockBytesCeiling/(txOverhead+1)/8 + 1
)

// A TxProof shows that a transaction was accepted, to someone who holds only a header.
// [Engine.ProveAccepted] makes one. It never changes once it is made, and is safe for
// concurrent use. The zero TxProof proves nothing.
type TxProof struct {
	inBlock merkle.Path // from the transaction's ID to its block's TxRoot
	outcome outcome     // of that block
	inLink  merkle.Path // from there to the ReceiptRoot
}

// An outcome is what a header commits to of one step, besides its transactions.
type outcome struct {
	position uint64
	data     Hash   // of Receipt.Data
	accepted []byte // a bit for each transaction
}

func outcomeOf(x *execution) outcome {
	return outcome{position: x.position, data: HashOf(x.Data), accepted: records.AppendBits(nil, x.Accepted)}
}

func (o *outcome) append(b []byte) []byte {
	return append(append(binary.BigEndian.AppendUint64(b, o.position), o.data[:]...), o.accepted...)
}

// leaf names the block by its TxRoot, since a block cannot commit to its own hash.
func (o *outcome) leaf(txRoot Hash) Hash { return HashOf(o.append(txRoot[:])) }

func receiptLeaves(steps []execution) []Hash {
	leaves := make([]Hash, len(steps))
	for i := range steps {
		outcome := outcomeOf(&steps[i])
		leaves[i] = outcome.leaf(steps[i].txRoot)
	}
	return leaves
}

// receiptRoot returns what a header must state for the steps of its merge set and itself.
func receiptRoot(h *Header, steps []execution) Hash {
	if h.Version < headerVersion2 {
		return Hash{}
	}
	return merkle.Root(receiptLeaves(steps))
}

// ProveAccepted returns the proof that the transaction with the given ID was accepted,
// and the header to check it against: that of the head-chain block which carries or
// merges it. The proof is as good as that block is confirmed.
//
// It fails with [ErrUnknownBlock] if no block of the order has accepted the transaction,
// with [ErrPruned] if that history is not kept, and with [ErrVersion] if the header has
// version 1, which does not commit to receipts.
func (e *Engine) ProveAccepted(id Hash) (proof TxProof, header *Header, err error) {
	err = e.read(func() error {
		fate, err := e.fate(id)
		if err != nil {
			return err
		}
		if fate.Outcome != TxAccepted {
			return fmt.Errorf("%w: none that this node keeps has accepted transaction %v", ErrUnknownBlock, id)
		}
		via, err := e.header(fate.Via)
		if err != nil {
			return err
		}
		if via.Version < headerVersion2 {
			return fmt.Errorf("%w: block %v has a header of version 1, which does not commit to receipts", ErrVersion, fate.Via)
		}
		steps, err := e.storedLink(via)
		if err != nil {
			return err
		}
		txs, err := e.archive.body(fate.Block)
		if err != nil {
			return err
		}
		at := int(fate.Position - steps[0].position)
		proof = TxProof{merkle.Prove(txIDs(txs), fate.Index), outcomeOf(&steps[at]), merkle.Prove(receiptLeaves(steps), at)}
		header = via
		return nil
	})
	return proof, header, err
}

// storedLink reads the steps that a head-chain block added to the order, without ids.
func (e *Engine) storedLink(via *Header) ([]execution, error) {
	head, err := e.header(via.Parents[0])
	if err != nil {
		return nil, err
	}
	if head.Size < e.meta.First {
		return nil, fmt.Errorf("%w: the receipts at position %d", ErrPruned, head.Size)
	}
	steps, err := e.archive.steps(head.Size, via.Size)
	for i := 0; i < len(steps) && err == nil; i++ {
		var h *Header
		if h, err = e.header(steps[i].Block); err == nil {
			steps[i].txRoot = h.TxRoot
		}
	}
	return steps, err
}

// Verify returns nil if the proof shows that the transaction with the given ID was
// accepted under header, and otherwise an error that matches [ErrStateRoot].
//
// The header must be one that you know to be on the head chain. Nobody checks the roots
// of a block that is only merged, so its miner can state any.
func (p TxProof) Verify(header *Header, id Hash) error {
	at := p.inBlock.Index
	if header == nil || header.Version < headerVersion2 || int(at/8) >= len(p.outcome.accepted) || p.outcome.accepted[at/8]>>(at%8)&1 == 0 ||
		p.inLink.Root(p.outcome.leaf(p.inBlock.Root(id))) != header.ReceiptRoot {
		return fmt.Errorf("%w: the proof does not show that the header accepts transaction %v", ErrStateRoot, id)
	}
	return nil
}

// MarshalBinary returns the proof's one encoding. The zero TxProof has none, and gives [ErrEncoding].
func (p TxProof) MarshalBinary() ([]byte, error) {
	if p.inBlock.Count == 0 {
		return nil, fmt.Errorf("%w: the proof is empty", ErrEncoding)
	}
	return p.outcome.append(p.inLink.Append(p.inBlock.Append([]byte{txProofVersion}))), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// On an error ([ErrEncoding], [ErrVersion], [ErrTooLarge]) p is unchanged.
func (p *TxProof) UnmarshalBinary(data []byte) error {
	if len(data) > maxTxProofBytes {
		return fmt.Errorf("%w: proof of %d bytes, the limit is %d", ErrTooLarge, len(data), maxTxProofBytes)
	}
	r := wire.NewReader(data)
	if version := r.Uint8(); r.Err() == nil && version != txProofVersion {
		return fmt.Errorf("%w: proof version %d", ErrVersion, version)
	}
	inBlock, txWithin := merkle.ReadPath(&r)
	inLink, stepWithin := merkle.ReadPath(&r)
	outcome := outcome{position: r.Uint64(), data: r.Array(), accepted: slices.Clone(r.Bytes((uint64(inBlock.Count) + 7) / 8))}
	if err := r.Close(); err != nil {
		return fmt.Errorf("%w: proof: %w", ErrEncoding, err)
	}
	if !txWithin || !stepWithin {
		return fmt.Errorf("%w: the proof has an index past its count", ErrEncoding)
	}
	*p = TxProof{inBlock, outcome, inLink}
	return nil
}

// MarshalText returns the binary encoding as hex digits, and fails as MarshalBinary does.
func (p TxProof) MarshalText() ([]byte, error) {
	encoded, err := p.MarshalBinary()
	return hex.AppendEncode(nil, encoded), err
}

// UnmarshalText reads what MarshalText wrote, and fails as UnmarshalBinary does.
func (p *TxProof) UnmarshalText(text []byte) error {
	if len(text) > 2*maxTxProofBytes {
		return fmt.Errorf("%w: proof of %d digits, the limit is %d", ErrTooLarge, len(text), 2*maxTxProofBytes)
	}
	encoded, err := hex.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("%w: proof: %w", ErrEncoding, err)
	}
	return p.UnmarshalBinary(encoded)
}
