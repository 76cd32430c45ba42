package mazzaroth

import (
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// The kinds of answer that a block can get. Match them with [errors.Is].
var (
	// ErrDuplicate means that the block or transaction is already known.
	ErrDuplicate = errs.Duplicate
	// ErrOrphan means that a parent is missing. See [OrphanError].
	ErrOrphan = errs.Orphan
	// ErrInvalid means that a block breaks a rule, and the sender is to blame.
	// See [RuleError].
	ErrInvalid = errs.Invalid
	// ErrFault means that this node's store or one of its own components
	// failed. The sender is not to blame.
	ErrFault = errs.Fault
	// ErrLater means that a block is put off: its time is still to come, or
	// [Config.CheckHeader] asked for that. The engine keeps it as it does an orphan, and
	// tries it again in each later [Engine.Import]. Nobody is to blame.
	ErrLater = errs.Later
	// ErrOutdated means that a block or a peer follows other [Params.Upgrades] than this
	// node, so one of the two is out of date. Nobody is to blame.
	ErrOutdated = errs.Outdated
)

// The rules that a block can break. Decoders return the first three too.
var (
	// ErrEncoding means that the bytes or text are not the one valid encoding.
	ErrEncoding = errs.Encoding
	// ErrVersion means that the data has a format version that this release
	// does not know.
	ErrVersion = errs.Version
	// ErrTooLarge means that the input is past a stated limit.
	ErrTooLarge = errs.TooLarge
	// ErrNetwork means that the data belongs to another network.
	ErrNetwork = errs.Network
	// ErrWork means that the proof of work is not below the header's target.
	ErrWork = errs.Work
	// ErrTarget means that the target or the controller's state is not the one
	// that the parents call for.
	ErrTarget = errs.Target
	// ErrParents means that the parents are none, too many, repeated, out of
	// order, in one another's past, or invalid themselves.
	ErrParents = errs.Parents
	// ErrPlacement means that the stated size, distance or weight is false.
	ErrPlacement = errs.Placement
	// ErrMergeSet means that the block merges more than [Params.MaxMergeSet].
	ErrMergeSet = errs.MergeSet
	// ErrMergeDepth means that a merged block is deeper than [Params.MergeDepth].
	ErrMergeDepth = errs.MergeDepth
	// ErrBody means that the transactions are not those that the header
	// commits to. It says nothing about the header.
	ErrBody = errs.Body
	// ErrTransaction means that a transaction is malformed or wrongly signed.
	ErrTransaction = errs.Transaction
	// ErrTime means that the header's time is before a parent's, or that it has one
	// on a network without a clock.
	ErrTime = errs.Time
	// ErrHeader means that [Config.CheckHeader] refused the block.
	ErrHeader = errs.Header
	// ErrStateRoot means that a state, or the receipts, do not have the root that the
	// header states. Such a block stays in the DAG: see [Update.WrongRoot].
	ErrStateRoot = errs.StateRoot
)

// Why the mempool turns a sound transaction away. Nobody is to blame: another node,
// or this one later, may take it.
var (
	// ErrMisfit means that the transaction does not fit the state: its nonce is
	// spent or too far ahead, say, or its sender cannot pay.
	ErrMisfit = errs.Misfit
	// ErrNoRoom means that its fee is too low to displace another from a full
	// mempool or to replace one with its nonce, or that its sender's share is full.
	// A block gets it if [Config.MaxIdleBytes] is used up.
	ErrNoRoom = errs.NoRoom
)

// Errors of the caller's own node.
var (
	// ErrConfig means that a setting or an argument is out of range.
	ErrConfig = errs.Config
	// ErrUnknownBlock means that the block asked for is not known.
	ErrUnknownBlock = errs.UnknownBlock
	// ErrPruned means that the answer needs history that this node does not keep.
	ErrPruned = errs.Pruned
	// ErrFinality means that a heavier branch forks below the final block.
	// See [Update.Conflicts].
	ErrFinality = errs.Finality
	// ErrCorrupt means that a stored record or a snapshot is damaged.
	ErrCorrupt = errs.Corrupt
	// ErrClosed means that the engine was closed, by Close or by a fault.
	ErrClosed = errs.Closed
)

// A RuleError says which rule a block broke. It matches [ErrInvalid], and the
// rule's own error, such as [ErrTarget].
type RuleError struct {
	Block Hash
	Err   error
}

func (e *RuleError) Error() string { return fmt.Sprintf("%v %v: %v", ErrInvalid, e.Block, e.Err) }

// Unwrap returns [ErrInvalid] and the broken rule.
func (e *RuleError) Unwrap() []error { return []error{ErrInvalid, e.Err} }

// An OrphanError names the parents that a block lacks. It matches [ErrOrphan].
type OrphanError struct {
	Block   Hash
	Missing []Hash
}

func (e *OrphanError) Error() string {
	return fmt.Sprintf("%v: block %v needs %v", ErrOrphan, e.Block, e.Missing)
}

// Unwrap returns [ErrOrphan].
func (e *OrphanError) Unwrap() error { return ErrOrphan }

func unknownBlock(block Hash) error { return fmt.Errorf("%w %v", ErrUnknownBlock, block) }

func duplicateBlock(block Hash) error { return fmt.Errorf("block %v: %w", block, ErrDuplicate) }

func fault(err error) error { return errs.AsFault(err) }
