// Package errs holds the errors that the public package documents and exports, so
// that the internal ones can return them too. Config here is ErrConfig there.
package errs

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/exp/constraints"
)

// The kinds of answer that a block can get. An error matches one at most.
var (
	Duplicate = errors.New("already known")
	Orphan    = errors.New("missing parent")
	Invalid   = errors.New("invalid block")
	Fault     = errors.New("internal fault")
	Later     = errors.New("put off")
	Outdated  = errors.New("different upgrades")
)

// The rules that a block can break.
var (
	Encoding    = errors.New("malformed encoding")
	Version     = errors.New("unknown format version")
	TooLarge    = errors.New("too large")
	Network     = errors.New("wrong network")
	Work        = errors.New("insufficient proof of work")
	Target      = errors.New("wrong target")
	Parents     = errors.New("bad parents")
	Placement   = errors.New("wrong size, distance or weight")
	MergeSet    = errors.New("merge set too large")
	MergeDepth  = errors.New("merge too deep")
	Body        = errors.New("body does not match header")
	Transaction = errors.New("invalid transaction")
	Time        = errors.New("wrong time")
	Header      = errors.New("header refused")
	StateRoot   = errors.New("wrong state root")
)

// Why the mempool turns a sound transaction away.
var (
	Misfit = errors.New("transaction does not fit the state")
	NoRoom = errors.New("no room in the mempool")
)

// Errors of the caller's own node.
var (
	Config       = errors.New("bad configuration")
	UnknownBlock = errors.New("unknown block")
	Pruned       = errors.New("history is pruned")
	Finality     = errors.New("heavier branch forks below the final block")
	Corrupt      = errors.New("damaged data")
	Closed       = errors.New("engine is closed")
)

// What the syncer can have to say of a peer.
var (
	Reply   = errors.New("reply does not match request")
	Stalled = errors.New("peer does not deliver")
)

// AsFault returns err as a [Fault], or nil if it is nil.
func AsFault(err error) error {
	if err == nil || errors.Is(err, Fault) {
		return err
	}
	return fmt.Errorf("%w: %w", Fault, Cause(err))
}

// Cause prepares a component's error to be wrapped in one of ours. The result matches
// all that err does but the kinds of answer, of which ours must match only one.
func Cause(err error) error { return cause{err: err} }

// Without is Cause, but does not match one more error either.
func Without(err, hidden error) error { return cause{err, hidden} }

type cause struct{ err, hidden error }

func (c cause) Error() string { return c.err.Error() }

func (c cause) Is(target error) bool {
	switch target {
	case Duplicate, Orphan, Invalid, Fault, Later, Outdated, c.hidden:
		return false
	}
	return errors.Is(c.err, target)
}

func (c cause) As(target any) bool { return errors.As(c.err, target) }

// Reword returns an error that matches sentinel, for a case that its words do not fit.
func Reword(sentinel error, text string) error { return reworded{sentinel, text} }

type reworded struct {
	sentinel error
	text     string
}

func (r reworded) Error() string { return r.text }
func (r reworded) Unwrap() error { return r.sentinel }

// Settle gives a zero setting its default, and returns a [Config] error that names
// it if it is then out of range.
func Settle[T constraints.Integer | constraints.Float](name string, field *T, byDefault, least, most T) error {
	if *field = cmp.Or(*field, byDefault); *field >= least && *field <= most {
		return nil
	}
	return fmt.Errorf("%w: %s is %v, and must be %v to %v", Config, name, *field, least, most)
}
