package conform

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
)

// A Machine mirrors the public StateMachine.
type Machine interface {
	Check(era int, txs [][]byte) error
	// CheckLimits reports whether the machine is a LimitChecker, and if so its verdict.
	CheckLimits(era int, txs [][]byte) (bool, error)
	Apply(step Step) (Receipt, error)
	Revert(step Step, receipt Receipt) error
	Root() ([32]byte, error)
	// Flush returns a view of the machine's own slice, which shows any later change to it.
	Flush() (iter.Seq[Record], error)
	Load(records iter.Seq[Record]) error
	// Ranker returns nil if the machine ranks no transactions.
	Ranker() Ranker
}

// A Step is one block as execution sees it.
type Step struct {
	Position, Share, Time uint64
	Era                   int
	Previous, Miner       [32]byte
	Transactions          [][]byte
}

// A Receipt records what a Step did.
type Receipt struct {
	Accepted []bool
	Data     []byte
}

const (
	fullShare          = 1 << 32
	maxStateKeyBytes   = 255
	maxStateValueBytes = 16 << 20
)

// A machineRun moves one machine among known states, as an engine would, and
// compares what it gives with what is known.
type machineRun struct {
	machine Machine
	at      *knownState
	stored  recordSet // what its flushes add up to
	hostile bool
	// untouched reports whether the results that it has handed over are as they were left.
	untouched []func() bool
}

func (t *machineTrial) newRun() (*machineRun, error) {
	machine, err := t.newMachine()
	r := &machineRun{machine: machine, stored: recordSet{}, hostile: t.hostile}
	if len(t.states) > 0 {
		r.at = t.states[0]
	}
	return r, err
}

func (s *knownState) String() string {
	if s.parent == nil {
		return "at genesis"
	}
	return "after " + s.stepText()
}

func (s *knownState) stepText() string {
	when := ""
	if s.step.Era > 0 || s.step.Time > 0 {
		when = fmt.Sprintf(", of era %d and time %d,", s.step.Era, s.step.Time)
	}
	return fmt.Sprintf("the step at position %d%s with %s", s.step.Position, when, s.carrying)
}

func unchanged(lent, original [][]byte) error {
	if !slices.EqualFunc(lent, original, bytes.Equal) {
		return errors.New("it changed its argument")
	}
	return nil
}

func cloneTransactions(txs [][]byte) (copies [][]byte) {
	for _, tx := range txs {
		copies = append(copies, slices.Clip(slices.Clone(tx)))
	}
	return copies
}

func (r Receipt) clone() Receipt {
	return Receipt{Accepted: append([]bool(nil), r.Accepted...), Data: append([]byte(nil), r.Data...)}
}

func (r Receipt) same(other Receipt) bool {
	return slices.Equal(r.Accepted, other.Accepted) && bytes.Equal(r.Data, other.Data)
}

func (r Receipt) scribble() {
	scribble(r.Data)
	for i := range r.Accepted {
		r.Accepted[i] = i%2 == 1
	}
}

// lend gives call a copy of the step.
func (r *machineRun) lend(step Step, call func(Step) error) error {
	txs := step.Transactions
	step.Transactions = cloneTransactions(txs)
	if err := guard(func() error { return call(step) }); err != nil {
		return err
	}
	if r.hostile {
		defer scribble(step.Transactions...)
	}
	return unchanged(step.Transactions, txs)
}

func (r *machineRun) apply(s *knownState) (receipt Receipt, err error) {
	err = r.lend(s.step, func(step Step) error {
		given, err := r.machine.Apply(step)
		if receipt = given.clone(); r.hostile {
			given.scribble()
			left := given.clone()
			r.untouched = append(r.untouched, func() bool { return given.same(left) })
		}
		if err == nil && len(given.Accepted) != len(step.Transactions) {
			return fmt.Errorf("the receipt has %d verdicts", len(given.Accepted))
		}
		return err
	})
	r.at = s
	return receipt, during(err, "Apply of "+s.stepText())
}

func (r *machineRun) revert() error {
	s := r.at
	r.at = s.parent
	return during(r.lend(s.step, func(step Step) error {
		lent := s.receipt.clone()
		if err := r.machine.Revert(step, lent); err != nil {
			return err
		}
		if !lent.same(s.receipt) {
			return errors.New("it changed the receipt")
		}
		if r.hostile {
			lent.scribble()
		}
		return nil
	}), "Revert of "+s.stepText())
}

// stepToward applies or reverts one step.
func (r *machineRun) stepToward(goal *knownState) error {
	next := goal
	for next != nil && next.parent != r.at {
		next = next.parent
	}
	if next == nil {
		return r.revert()
	}
	got, err := r.apply(next)
	if want := next.receipt; err == nil && !got.same(want) {
		return fmt.Errorf("%v the receipt is %v with the data %s, and was %v with %s",
			next, got.Accepted, brief(got.Data), want.Accepted, brief(want.Data))
	}
	return err
}

// moveTo calls nothing but Apply and Revert.
func (r *machineRun) moveTo(goal *knownState) (err error) {
	for err == nil && r.at != goal {
		err = r.stepToward(goal)
	}
	return err
}

// jumpTo verifies the state at the end of the way.
func (r *machineRun) jumpTo(goal *knownState) error {
	if err := r.moveTo(goal); err != nil {
		return err
	}
	return r.verify()
}

// walkTo verifies each state on the way.
func (r *machineRun) walkTo(goal *knownState) error {
	err := r.verify()
	for err == nil && r.at != goal {
		from := r.at
		if err = r.stepToward(goal); err != nil {
			return err
		}
		if err = r.verify(); r.at == from.parent {
			err = during(err, "after Revert of "+from.stepText())
		}
	}
	return err
}

func (r *machineRun) flush() (int, error) {
	view, err := r.machine.Flush()
	if err != nil {
		return 0, during(err, "Flush")
	}
	changes := slices.Collect(view)
	seen := make(map[string]bool, len(changes))
	for _, c := range changes {
		if seen[string(c.Key)] {
			return 0, fmt.Errorf("key %s comes twice in one Flush", brief(c.Key))
		}
		seen[string(c.Key)] = true
		if len(c.Key) == 0 || len(c.Key) > maxStateKeyBytes || len(c.Value) > maxStateValueBytes {
			return 0, fmt.Errorf("a record from Flush has a key of %d bytes and a value of %d", len(c.Key), len(c.Value))
		}
	}
	if r.stored.change(changes); r.hostile {
		scribbleRecords(changes)
		left := cloneRecords(changes)
		r.untouched = append(r.untouched, func() bool { return slices.EqualFunc(slices.Collect(view), left, sameRecord) })
	}
	return len(changes), nil
}

func (r *machineRun) nothingToFlush(when string) error {
	n, err := r.flush()
	if err == nil && n > 0 {
		return fmt.Errorf("%v, a Flush %s gives %d records", r.at, when, n)
	}
	return err
}

// explore takes the step to a state that is not known yet.
func (r *machineRun) explore(s *knownState) (err error) {
	if s.receipt, err = r.apply(s); err != nil {
		return err
	}
	return r.record(s)
}

// record takes the machine's word for what s is.
func (r *machineRun) record(s *knownState) (err error) {
	if s.root, err = r.machine.Root(); err == nil {
		_, err = r.flush()
	}
	s.records = maps.Clone(r.stored)
	return during(err, s.String())
}

func (r *machineRun) verifyRoot() error {
	root, err := r.machine.Root()
	if err == nil && root != r.at.root {
		err = fmt.Errorf("the root is %x, want %x", root, r.at.root)
	}
	return during(err, r.at.String())
}

func (r *machineRun) verify() error {
	if err := r.verifyRoot(); err != nil {
		return err
	}
	_, err := r.flush()
	if err == nil {
		err = during(r.stored.mustBe(r.at.records), "in the flushed records")
	}
	if err == nil && slices.ContainsFunc(r.untouched, func(untouched func() bool) bool { return !untouched() }) {
		err = errors.New("a receipt or a record has changed since it was handed over")
	}
	return during(err, r.at.String())
}

func (r *machineRun) load(s *knownState) error {
	r.at, r.stored = s, maps.Clone(s.records)
	if err := r.machine.Load(slices.Values(s.records.sorted())); err != nil {
		return during(err, "Load of the records "+s.String())
	}
	if err := r.verifyRoot(); err != nil {
		return during(err, "after Load")
	}
	return r.nothingToFlush("right after Load")
}
