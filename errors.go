package mazzaroth

import (
	"errors"
	"fmt"
	"slices"
)

// The kinds of answer that a block can get. Match them with [errors.Is].
var (
	// ErrDuplicate means that the block or transaction is already known.
	ErrDuplicate = errors.New("already known")
	// ErrOrphan means that a parent is missing. See [OrphanError].
	ErrOrphan = errors.New("missing parent")
	// ErrInvalid means that a block breaks a rule, and the sender is to blame.
	// See [RuleError].
	ErrInvalid = errors.New("invalid block")
	// ErrFault means that this node's store or one of its own components
	// failed. The sender is not to blame.
	ErrFault = errors.New("internal fault")
)

// The rules that a block can break. Decoders return the first three too.
var (
	// ErrEncoding means that the bytes or text are not the one valid encoding.
	ErrEncoding = errors.New("malformed encoding")
	// ErrVersion means that the data has a format version that this release
	// does not know.
	ErrVersion = errors.New("unknown format version")
	// ErrTooLarge means that the input is past a stated limit.
	ErrTooLarge = errors.New("too large")
	// ErrNetwork means that the data belongs to another network.
	ErrNetwork = errors.New("wrong network")
	// ErrWork means that the hash is not below the header's target.
	ErrWork = errors.New("insufficient proof of work")
	// ErrTarget means that the target or the controller's state is not the one
	// that the parents call for.
	ErrTarget = errors.New("wrong target")
	// ErrParents means that the parents are none, too many, repeated, out of
	// order, in one another's past, or invalid themselves.
	ErrParents = errors.New("bad parents")
	// ErrPlacement means that the stated size, distance or weight is false.
	ErrPlacement = errors.New("wrong size, distance or weight")
	// ErrMergeSet means that the block merges more than [Params.MaxMergeSet].
	ErrMergeSet = errors.New("merge set too large")
	// ErrMergeDepth means that a merged block is deeper than [Params.MergeDepth].
	ErrMergeDepth = errors.New("merge too deep")
	// ErrBody means that the transactions are not those that the header
	// commits to. It says nothing about the header.
	ErrBody = errors.New("body does not match header")
	// ErrTransaction means that a transaction is malformed or wrongly signed.
	ErrTransaction = errors.New("invalid transaction")
	// ErrStateRoot means that a state does not have the root that its header
	// states. Such a block stays in the DAG: see [Update.WrongRoot].
	ErrStateRoot = errors.New("wrong state root")
)

// Why the mempool turns a sound transaction away. Nobody is to blame: another node,
// or this one later, may take it.
var (
	// ErrMisfit means that the transaction does not fit the state: its nonce is
	// spent or too far ahead, say, or its sender cannot pay.
	ErrMisfit = errors.New("transaction does not fit the state")
	// ErrNoRoom means that its fee is too low to displace another from a full
	// mempool or to replace one with its nonce, or that its sender's share is full.
	ErrNoRoom = errors.New("no room in the mempool")
)

// Errors of the caller's own node.
var (
	// ErrConfig means that a setting or an argument is out of range.
	ErrConfig = errors.New("bad configuration")
	// ErrUnknownBlock means that the block asked for is not known.
	ErrUnknownBlock = errors.New("unknown block")
	// ErrPruned means that the answer needs history that this node does not keep.
	ErrPruned = errors.New("history is pruned")
	// ErrFinality means that a heavier branch forks below the final block.
	// See [Update.Conflicts].
	ErrFinality = errors.New("heavier branch forks below the final block")
	// ErrCorrupt means that a stored record or a snapshot is damaged.
	ErrCorrupt = errors.New("damaged data")
	// ErrClosed means that the engine was closed, by Close or by a fault.
	ErrClosed = errors.New("engine is closed")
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

// A causeError is a component's error inside one of ours. It matches all that the
// original does but the kinds of answer, of which ours must match only one.
type causeError struct{ err error }

func (c causeError) Error() string { return c.err.Error() }

func (c causeError) Is(target error) bool {
	return !slices.Contains([]error{ErrDuplicate, ErrOrphan, ErrInvalid, ErrFault}, target) && errors.Is(c.err, target)
}

func (c causeError) As(target any) bool { return errors.As(c.err, target) }

func unknownBlock(block Hash) error { return fmt.Errorf("%w %v", ErrUnknownBlock, block) }

func duplicateBlock(block Hash) error { return fmt.Errorf("block %v: %w", block, ErrDuplicate) }
