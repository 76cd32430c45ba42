// Package conform holds the bodies of the public conformance checks, which try a
// user's component against the contract of its interface. Each check is a list of
// promises, and returns an error that names the first one broken.
//
// The interfaces here mirror the public ones. The checks see the very slices that a
// component takes and hands out, since who owns them is part of each contract.
package conform

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
)

// The checks' clocks start in the year 2033, in Unix milliseconds.
const (
	firstTime = 2_000_000_000_000
	dayMillis = 24 * 60 * 60 * 1000
)

// A promise is a clause of an interface's contract, and a trial of it.
type promise struct {
	that string
	try  func() error
}

// holdTo tries the promises in turn, and names the first that is broken. So a
// trial may lean on those before it, and its failure still points at its own clause.
func holdTo(subject string, promises []promise) error {
	for _, p := range promises {
		if err := guard(p.try); err != nil {
			return fmt.Errorf("the %s breaks the promise that %s: %w", subject, p.that, err)
		}
	}
	return nil
}

// guard turns a panic into an error that shows where it happened.
func guard(try func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v\n\n%s", value, debug.Stack())
		}
	}()
	return try()
}

// together runs the trials at the same time, and returns the error of the first that has one.
func together(trials ...func() error) error {
	errs := make([]error, len(trials))
	var running sync.WaitGroup
	for i, try := range trials {
		running.Go(func() { errs[i] = guard(try) })
	}
	running.Wait()
	return cmp.Or(errs...)
}

// during says what was going on when err happened, if it did.
func during(err error, what string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", what, err)
}

// dice are the seeded randomness of a conformance check.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

func (d dice) bytes(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(d.Uint32())
	}
	return b
}

func (d dice) hash() [32]byte { return [32]byte(d.bytes(32)) }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, from []T) T { return from[d.IntN(len(from))] }

// scribble changes every byte of memory that an implementation must no longer depend on.
func scribble(buffers ...[]byte) {
	for _, b := range buffers {
		for i := range b {
			b[i] += 0x5b
		}
	}
}

// brief shows bytes in a message.
func brief(b []byte) string {
	switch {
	case len(b) == 0:
		return "nothing"
	case len(b) > 40:
		return fmt.Sprintf("%x...%x (%d bytes)", b[:16], b[len(b)-8:], len(b))
	}
	return fmt.Sprintf("%x", b)
}

// A Record is a key and its value. Among changes, an empty value deletes the key.
type Record struct{ Key, Value []byte }

func cloneRecords(records []Record) []Record {
	copies := make([]Record, len(records))
	for i, r := range records {
		copies[i] = Record{bytes.Clone(r.Key), bytes.Clone(r.Value)}
	}
	return copies
}

// A recordSet is what a series of changes adds up to.
type recordSet map[string]string

func (s recordSet) change(changes []Record) {
	for _, r := range changes {
		if len(r.Value) == 0 {
			delete(s, string(r.Key))
		} else {
			s[string(r.Key)] = string(r.Value)
		}
	}
}

// sorted returns fresh copies of the records, in ascending order of key.
func (s recordSet) sorted() []Record {
	records := make([]Record, 0, len(s))
	for _, key := range slices.Sorted(maps.Keys(s)) {
		records = append(records, Record{Key: []byte(key), Value: []byte(s[key])})
	}
	return records
}

// mustBe names the lowest key at which s differs from want.
func (s recordSet) mustBe(want recordSet) error {
	if maps.Equal(s, want) {
		return nil
	}
	keys := slices.AppendSeq(slices.Collect(maps.Keys(s)), maps.Keys(want))
	key := slices.Min(slices.DeleteFunc(keys, func(key string) bool { return s[key] == want[key] }))
	return fmt.Errorf("key %s has %s, want %s", brief([]byte(key)), brief([]byte(s[key])), brief([]byte(want[key])))
}

func sameRecord(a, b Record) bool { return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) }

func scribbleRecords(records []Record) {
	for _, r := range records {
		scribble(r.Key, r.Value)
	}
}
