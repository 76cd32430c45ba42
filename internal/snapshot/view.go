package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

const (
	// partBytes is how much of the state a view reads between two writes.
	partBytes = 4 << 20
	// maxKeptBytes bounds the old values that a view holds for a slow reader.
	maxKeptBytes = 256 << 20
	// recordOverhead is about what a record takes in memory, besides its bytes.
	recordOverhead = 48
)

// A View is the state in a store as of one moment, while writes go on. It reads the
// store a part at a time, and keeps the old value of whatever is written meanwhile.
// One goroutine may use it, besides the calls to Keep.
type View struct {
	source records.Source
	// between runs a function between two writes, or says why it will not.
	between func(func() error) error

	partBytes, maxKeptBytes int

	// kept overrides the store, by stored key. An empty value means no record.
	kept      map[string][]byte
	keptBytes int
	err       error
}

// NewView returns a view of what source holds now. From here on, Keep must get every
// write before it happens. Between must run its argument apart from Keep and writes.
func NewView(source records.Source, between func(func() error) error) *View {
	return &View{source: source, between: between, partBytes: partBytes, maxKeptBytes: maxKeptBytes, kept: make(map[string][]byte)}
}

// Keep saves the value of a stored key that is about to change. If it fails, it is
// the view that fails, and not the write.
func (v *View) Keep(key []byte) {
	if _, ok := v.kept[string(key)]; ok || key[0] != records.StateKind || v.err != nil {
		return
	}
	var old []byte
	_, v.err = records.Reader{Source: v.source}.Find(key, func(value []byte) error { old = value; return nil })
	v.kept[string(key)] = old
	if v.keptBytes += len(key) + len(old) + recordOverhead; v.keptBytes > v.maxKeptBytes {
		v.kept, v.err = nil, fmt.Errorf("%w: over %d bytes of the state changed while it was read", errs.TooLarge, v.maxKeptBytes)
	}
}

// Change makes the view show another value for one of the state's keys, or none if
// the value is empty.
func (v *View) Change(key, value []byte) error {
	return v.step(func() error {
		v.kept[string(rune(records.StateKind))+string(key)] = value
		return nil
	})
}

func (v *View) step(read func() error) error {
	return v.between(func() error {
		if v.err != nil {
			return v.err
		}
		return read()
	})
}

// Each calls visit with the state's keys and values in ascending order of key, and
// holds up no write meanwhile. The slices are lent. An error from visit ends it.
func (v *View) Each(visit func(key, value []byte) error) error {
	p := &pass{View: v, visit: visit, budget: v.partBytes}
	return p.walk([]byte{records.StateKind})
}

// A pass sorts a store's state without holding all of it. A store scans in any order,
// but by prefix, so a prefix with too many records is split by the byte after it.
type pass struct {
	*View
	visit  func(key, value []byte) error
	budget int
	done   []byte // the last key that was dealt with

	part  []records.Record
	arena []byte
}

// A census says how many bytes of records have each byte after a prefix.
type census [256]int

var errFull = errors.New("the part is full")

// walk visits the keys that start with prefix, and any kept ones before them.
func (p *pass) walk(prefix []byte) error {
	var sizes *census
	err := p.read(prefix, len(prefix), func() (err error) {
		sizes, err = p.scanWithin(prefix)
		return err
	})
	if !errors.Is(err, errFull) {
		return err
	}
	if err := p.read(prefix, len(prefix)+1, func() error { return p.get(prefix) }); err != nil {
		return err
	}
	for low := 0; low < len(census{}); {
		high, size := p.span(sizes, low)
		if low == high {
			err = p.walk(append(slices.Clip(prefix), byte(low)))
		} else {
			err = p.read(append(slices.Clip(prefix), byte(high)), len(prefix)+1, func() error {
				if size == 0 {
					return nil
				}
				return p.scanSpan(prefix, byte(low), byte(high))
			})
		}
		if err != nil {
			return err
		}
		low = high + 1
	}
	return nil
}

// span returns how far from low one part can reach, and the size of that part.
func (p *pass) span(sizes *census, low int) (high, size int) {
	if sizes == nil {
		return low, 0
	}
	for high, size = low, sizes[low]; high+1 < len(sizes) && size+sizes[high+1] <= p.budget; high++ {
		size += sizes[high+1]
	}
	return high, size
}

// scanWithin fills the part with the records of a prefix, or fails with errFull. A
// store that keeps its keys sorted is then left at once, since narrower scans cost it
// little. Any other goes through all its records for each scan, so this one is taken
// to its end for a census, and the budget is raised to keep the scans few.
func (p *pass) scanWithin(prefix []byte) (*census, error) {
	const fewRecords, fewScans = 16, 16
	var sizes census
	total, sorted, full := 0, true, false
	err := p.source.Scan(prefix, func(key, value []byte) error {
		size := len(key) + len(value) + recordOverhead
		if total += size; len(key) > len(prefix) {
			sizes[key[len(prefix)]] += size
		}
		if full = full || total > p.budget && len(p.part) >= fewRecords; full && sorted {
			return errFull
		} else if !full {
			sorted = sorted && (len(p.part) == 0 || bytes.Compare(p.part[len(p.part)-1].Key, key) < 0)
			p.add(key, value)
		}
		return nil
	})
	switch {
	case full && sorted:
		return nil, errFull
	case err != nil || !full:
		return nil, errs.AsFault(err)
	}
	p.budget = max(p.budget, total/fewScans)
	return &sizes, errFull
}

func (p *pass) scanSpan(prefix []byte, low, high byte) error {
	return errs.AsFault(p.source.Scan(prefix, func(key, value []byte) error {
		if n := len(prefix); len(key) > n && key[n] >= low && key[n] <= high {
			p.add(key, value)
		}
		return nil
	}))
}

func (p *pass) get(key []byte) error {
	value, err := p.source.Get(key)
	if value != nil {
		p.add(key, value)
	}
	return errs.AsFault(err)
}

func (p *pass) add(key, value []byte) {
	if need := len(key) + len(value); need > cap(p.arena)-len(p.arena) {
		p.arena = make([]byte, 0, need+min(2*cap(p.arena), p.budget))
	}
	start := len(p.arena)
	p.arena = append(append(p.arena, key...), value...)
	p.part = append(p.part, records.Record{Key: p.arena[start : start+len(key)], Value: p.arena[start+len(key):]})
}

// read has fill read a part from the store, and visits that, together with the kept
// keys whose first bytes, up to width, do not come after last.
func (p *pass) read(last []byte, width int, fill func() error) error {
	var kept []records.Record
	p.part, p.arena = p.part[:0], p.arena[:0]
	err := p.step(func() error {
		if err := fill(); err != nil {
			return err
		}
		for key, value := range p.kept {
			if key > string(p.done) && key[:min(len(key), width)] <= string(last) {
				kept = append(kept, records.Record{Key: []byte(key), Value: value})
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	byKey := func(a, b records.Record) int { return bytes.Compare(a.Key, b.Key) }
	slices.SortFunc(p.part, byKey)
	slices.SortFunc(kept, byKey)
	for stored := p.part; len(stored)+len(kept) > 0; {
		var r records.Record
		if len(stored) == 0 || len(kept) > 0 && byKey(kept[0], stored[0]) <= 0 {
			if r, kept = kept[0], kept[1:]; len(stored) > 0 && byKey(r, stored[0]) == 0 {
				stored = stored[1:]
			}
		} else {
			r, stored = stored[0], stored[1:]
			if r.Value, err = records.Unseal(r.Key, r.Value); err != nil {
				return errs.AsFault(err)
			}
		}
		if p.done = append(p.done[:0], r.Key...); len(r.Value) > 0 {
			if err := p.visit(r.Key[1:], r.Value); err != nil {
				return err
			}
		}
	}
	return nil
}
