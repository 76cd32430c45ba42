package mazzaroth

import (
	"bytes"
	"iter"
	"math/bits"
	"slices"

	"github.com/holiman/uint256"
)

// A StateMachine gives transactions their meaning. It holds one state, which
// starts as that of genesis and which the engine moves forward and back along
// the order. [Ledger] is the built-in one; [TestStateMachine] checks yours.
//
// Steps are often tried and taken back, for a template say, so the machine must have
// no effect outside its state: act on an [Update] instead.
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

// A Share is a fraction of a block reward, from 0 to [FullShare].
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
