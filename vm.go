package mazzaroth

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"math/bits"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/merkle"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// A StateMachine gives transactions their meaning. It holds one state, which
// starts as that of genesis and which the engine moves forward and back along
// the order. [Ledger] is the built-in one; [TestStateMachine] checks yours.
//
// Steps are often tried and taken back, for a template say, so the machine must have
// no effect outside its state: to act on blocks, use [Engine.Follow].
//
// It must be deterministic: the same steps give the same receipts, root and
// records on every node. The engine calls one method at a time, except for Check.
// Arguments are lent for the call and must not be changed; results are the
// caller's. An error or a panic in any method but Check and Load is a fault of this
// node, and closes the engine.
type StateMachine interface {
	// Check reports whether a block may carry these transactions, judging by what
	// needs no state: encoding, signatures, limits. An error makes the block
	// invalid, unless it wraps [ErrFault]: that says that this node could not tell, as
	// after a failed read, and the block may come again. An empty block passes, and none passes with a transaction that fails
	// alone. The engine checks a block once, and only applies what passed.
	// Check may run at the same time as any method, itself included.
	Check(txs [][]byte) error

	// Apply executes one block. It ignores a transaction that the state rules
	// out, which is no error: parallel blocks repeat and contradict each other.
	Apply(step Step) (Receipt, error)

	// Revert undoes the latest step that still stands, given the receipt that Apply
	// gave for it. That may have been before a restart, so the state, the step
	// and the receipt must hold all that it needs.
	Revert(step Step, receipt Receipt) error

	// Root returns a hash that commits to all of the state, and to nothing of
	// the way there.
	Root() (Hash, error)

	// Flush hands over, and forgets, the records that have changed since the last
	// Flush or Load; the first time, those of genesis too. The records are the
	// state as keys and values, and the engine stores them with the blocks that
	// caused them. No key comes twice.
	Flush() ([]Record, error)

	// Load replaces the whole state by the given records, which come in ascending
	// order of key and belong to the machine. They may be from a stranger's
	// snapshot, which the engine then checks by Root alone: refuse any record
	// that Root would not cover. After an error the machine is discarded.
	Load(records iter.Seq[Record]) error
}

// An EraChecker is a [StateMachine] whose check changes with an [Upgrade]. The engine
// calls CheckEra in place of Check, under the same contract.
type EraChecker interface {
	// CheckEra is Check for a block of the given era; see [Params.Era].
	CheckEra(era int, txs [][]byte) error
}

// A Record is a key and its value. Among changes, an empty value deletes the key.
// A state's keys are 1 to 255 bytes long, and its values at most 16 MiB.
type Record struct {
	Key, Value []byte
}

const (
	maxStateKeyBytes   = maxShortField
	maxStateValueBytes = 16 << 20
)

// A Step is one block as execution sees it. The header commits to the outcome,
// so the block's hash and nonce are not known yet.
type Step struct {
	// Position is the block's index in the order. Genesis is at 0, and is not applied.
	Position uint64
	// Previous is the block just before it in the order.
	Previous Hash
	// Miner is the header's.
	Miner Address
	// Share is how much of a block reward it earns.
	Share Share
	// Era is the one in which the block was mined and checked; see [Params.Era]. Just
	// after an upgrade, parallel blocks of the era before are still merged, so it may be
	// less than the era of Position, though never more.
	Era int
	// Time is the latest [Header.Time] in the order up to here, in Unix milliseconds. It
	// never falls from one position to the next, and is 0 without a [Clock].
	Time uint64
	// Transactions are the block's.
	Transactions [][]byte
}

// A Receipt records what a [Step] did.
type Receipt struct {
	// Accepted tells for each transaction whether it took effect or was ignored,
	// so it is as long as [Step.Transactions].
	Accepted []bool
	// Data is whatever else the machine needs to revert the step, or wants to tell
	// its users. The engine stores it unread, and from header version 2 on, blocks commit
	// to its hash. The [Ledger] needs none.
	Data []byte
}

func (r Receipt) clone() Receipt {
	return Receipt{Accepted: append([]bool(nil), r.Accepted...), Data: append([]byte(nil), r.Data...)}
}

// A Share is a fraction of a block reward or of the hashrate, from 0 to [FullShare].
type Share uint64

// FullShare is the whole reward, which a block on the head chain earns.
const FullShare Share = 1 << 32

// Of returns this share of amount, rounded down.
func (s Share) Of(amount uint64) uint64 {
	hi, lo := bits.Mul64(amount, uint64(min(s, FullShare)))
	return hi<<32 | lo>>32
}

// mergedShare returns the share of a merged block, given its work and weight and
// those of the block that merges it. With a reach of one window, a brief reorg would
// cost honest miners their pay. The reach is in weight since cheap blocks can inflate
// depth, and scaling by work makes it useless to mine easy blocks in secret.
func (p *Params) mergedShare(work, weight, mergerWork, mergerWeight *uint256.Int) Share {
	unit := mergerWork
	if p.Order == OrderPaper {
		unit = uint256.NewInt(1)
	}
	if confirmations(mergerWeight, weight, unit) > 4*p.Window {
		return 0
	}
	if !work.Lt(mergerWork) {
		return FullShare
	}
	var share uint256.Int
	return Share(share.Div(share.Lsh(work, 32), mergerWork).Uint64())
}

func sortRecords(records []Record) {
	slices.SortFunc(records, func(a, b Record) int { return bytes.Compare(a.Key, b.Key) })
}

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
