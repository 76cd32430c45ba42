package conform

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A Store mirrors the public interface of that name.
type Store interface {
	Get(key []byte) ([]byte, error)
	Scan(prefix []byte, visit func(key, value []byte) error) error
	Write(batch []Record) error
}

// CheckStore tries an empty store, with values of more than largest bytes. Reopen may
// be nil.
func CheckStore(store Store, reopen func() (Store, error), largest int) error {
	t := &storeTrial{store: store, reopen: reopen, want: recordSet{}, dice: newDice(1)}
	used := false
	// A scan that fails here fails again below, where it gets its message.
	_ = guard(func() error {
		return store.Scan(nil, func(_, _ []byte) error { used = true; return errEnough })
	})
	if used {
		return fmt.Errorf("%w: the store is not empty", errs.Config)
	}
	return holdTo("Store", []promise{
		{"a missing key gives nil, and no error", t.verify},
		{"Get and Scan give what was written, whatever bytes a key has", t.awkwardKeys},
		{"an empty value deletes its key", t.deletions},
		{"each write replaces what was there", t.randomWrites},
		{"an error from visit ends the scan and is returned", t.failedVisit},
		{"the caller owns what Get returns", t.ownedValues},
		{"Write only borrows its slices", t.lentBatch},
		{"Get and Scan may run at the same time", t.readers},
		{"what was written survives", t.persistence},
		{"a value may be as large as a block", func() error { return t.largeValue(largest) }},
		{"a batch may hold many records", t.largeBatch},
	})
}

var errEnough = errors.New("the visitor has seen enough")

type storeTrial struct {
	store  Store
	reopen func() (Store, error)
	want   recordSet
	dice   dice
}

// awkwardKeys trip up stores that treat keys as text or as patterns, or that find
// the end of a prefix by adding 1 to it.
func awkwardKeys() []string {
	return []string{
		"\x00", "\x00\x00", "\x01", "a", "A", "a ", "a\x00", "a\x00b", "a%", "a_", "a*", "a'", "a/b", "ab", "abc",
		"a\xfe", "a\xff", "a\xff\x00", "a\xff\xff", "b", "b\x00", "\xc3\x28", "\xfe", "\xff", "\xff\x00", "\xff\xff",
		strings.Repeat("k", 255) + "1", strings.Repeat("k", 255) + "2", strings.Repeat("\xff", 256),
	}
}

func (t *storeTrial) write(batch ...Record) error {
	t.want.change(batch)
	return during(t.store.Write(batch), fmt.Sprintf("Write of %d records", len(batch)))
}

func (t *storeTrial) writeAndVerify(batch ...Record) error {
	if err := t.write(batch...); err != nil {
		return err
	}
	return t.verify()
}

func (t *storeTrial) verify() error {
	for _, key := range awkwardKeys() {
		if err := cmp.Or(t.get(key), t.scan(key)); err != nil {
			return err
		}
	}
	return cmp.Or(t.scan(""), t.scan("k"), t.scan("none"))
}

func (t *storeTrial) get(key string) error {
	got, err := t.store.Get([]byte(key))
	switch want := t.want[key]; {
	case err != nil:
	case string(got) != want:
		err = fmt.Errorf("got %s, want %s", brief(got), brief([]byte(want)))
	case want == "" && got != nil:
		err = errors.New("got an empty slice, want nil")
	}
	return during(err, "Get of "+brief([]byte(key)))
}

func (t *storeTrial) scan(prefix string) error {
	got, want := recordSet{}, maps.Clone(t.want)
	maps.DeleteFunc(want, func(key, _ string) bool { return !strings.HasPrefix(key, prefix) })
	var odd error
	err := t.store.Scan(append([]byte(nil), prefix...), func(key, value []byte) error {
		if len(value) == 0 || got[string(key)] != "" {
			odd = fmt.Errorf("key %s comes twice, or without a value", brief(key))
		}
		got[string(key)] = string(value)
		return odd
	})
	if err = cmp.Or(odd, err); err == nil {
		err = got.mustBe(want)
	}
	return during(err, "Scan with the prefix "+brief([]byte(prefix)))
}

func (t *storeTrial) freshValues() (batch []Record) {
	for _, key := range awkwardKeys() {
		batch = append(batch, Record{Key: []byte(key), Value: t.dice.bytes(1 + t.dice.IntN(40))})
	}
	return batch
}

func (t *storeTrial) awkwardKeys() error {
	batch := t.freshValues()
	batch[0].Value = []byte{0}
	return t.writeAndVerify(batch...)
}

func (t *storeTrial) deletions() error {
	return cmp.Or(
		t.writeAndVerify(Record{Key: []byte("a")}),
		t.writeAndVerify(Record{Key: []byte("ab"), Value: []byte{}}),
		t.writeAndVerify(Record{Key: []byte("none")}),
		t.writeAndVerify(),
	)
}

func (t *storeTrial) randomWrites() error {
	for range 6 {
		batch := t.freshValues()
		t.dice.Shuffle(len(batch), func(i, j int) { batch[i], batch[j] = batch[j], batch[i] })
		for i := range 5 {
			batch[i].Value = nil
		}
		if err := t.writeAndVerify(batch[:len(batch)/2]...); err != nil {
			return err
		}
	}
	return nil
}

func (t *storeTrial) failedVisit() error {
	visits := 0
	err := t.store.Scan(nil, func(_, _ []byte) error {
		if visits++; visits == 2 {
			return errEnough
		}
		return nil
	})
	if !errors.Is(err, errEnough) || visits != 2 {
		return fmt.Errorf("the second visit failed, and Scan made %d and returned %q", visits, fmt.Sprint(err))
	}
	return t.writeAndVerify(t.freshValues()...)
}

func (t *storeTrial) ownedValues() error {
	before, held := maps.Clone(t.want), t.want.sorted()
	for i := range held {
		var err error
		if held[i].Value, err = t.store.Get(held[i].Key); err != nil {
			return err
		}
	}
	if err := t.writeAndVerify(t.freshValues()...); err != nil {
		return err
	}
	now := recordSet{}
	now.change(held)
	if err := now.mustBe(before); err != nil {
		return during(err, "a value that Get returned has changed since")
	}
	for _, key := range awkwardKeys() {
		value, err := t.store.Get([]byte(key))
		if err != nil {
			return err
		}
		scribble(value)
	}
	return during(t.verify(), "after the caller overwrote what it got")
}

func (t *storeTrial) lentBatch() error {
	batch := t.freshValues()
	lent := cloneRecords(batch)
	t.want.change(batch)
	if err := t.store.Write(slices.Clone(lent)); err != nil {
		return err
	}
	if !slices.EqualFunc(batch, lent, sameRecord) {
		return errors.New("it changed a key or a value")
	}
	scribbleRecords(lent)
	return during(t.verify(), "after the caller overwrote its batch")
}

func (t *storeTrial) readers() error {
	return together(slices.Repeat([]func() error{t.verify}, 4)...)
}

func (t *storeTrial) persistence() error {
	if err := t.restart(); err != nil {
		return err
	}
	return cmp.Or(t.randomWrites(), t.restart())
}

func (t *storeTrial) restart() error {
	if t.reopen == nil {
		return nil
	}
	store, err := t.reopen()
	if err != nil {
		return during(err, "reopening")
	}
	t.store = store
	return during(t.verify(), "after reopening")
}

func (t *storeTrial) largeValue(size int) error {
	value := bytes.Repeat(t.dice.bytes(1021), size/1021+2)
	return cmp.Or(t.write(Record{Key: []byte("large"), Value: value}), t.get("large"), t.write(Record{Key: []byte("large")}))
}

// largeBatch leaves the store empty.
func (t *storeTrial) largeBatch() error {
	batch := make([]Record, 20000)
	for i := range batch {
		batch[i] = Record{Key: fmt.Appendf(nil, "many%05d", i), Value: t.dice.bytes(8)}
	}
	if err := cmp.Or(t.write(batch...), t.scan("many")); err != nil {
		return err
	}
	batch = t.want.sorted()
	for i := range batch {
		batch[i].Value = nil
	}
	return cmp.Or(t.writeAndVerify(batch...), t.restart())
}
