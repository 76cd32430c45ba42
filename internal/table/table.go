// Package table is a map from bytes to bytes for millions of small records. Beside a
// Go map of strings, it gives the garbage collector nothing to trace, takes two cache
// misses for a key instead of three, and lets a batch wait for its misses together.
package table

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"iter"
	"math/bits"
	"runtime"
	"slices"
)

// MaxKey is the length of the longest key.
const MaxKey = 512

// A cell holds the key's length and the value's in 2 bytes each, the key, and the
// value unless that is large. Cells are measured in units, and never span pages.
const (
	unit      = 16
	pageUnits = 1 << 10
	prefix    = 4
	maxSmall  = 1024
	isLarge   = 0xffff
)

// A cell is named by its first unit. Unit 0 is never used.
type cell uint32

// A Table holds up to 64 GiB of small records. The zero Table is empty. Get and All
// may run at the same time; the other methods need exclusive access.
type Table struct {
	seed maphash.Seed
	// The low bits of a key's 32-bit tag choose its part. Each grows by itself, so no one
	// Set pays for moving all keys.
	parts [64]part

	pages []*[pageUnits * unit]byte
	next  cell           // the first unit that was never used
	free  map[int][]cell // by length in units
	large map[cell][]byte

	warmed uint64 // keeps the compiler from dropping Warm's loads
}

// A part is a hash table with linear probing.
type part struct {
	// A slot is zero, or a key's tag above its cell. The top bits of the tag choose where
	// probing starts.
	slots []uint64
	shift uint8
	n     int
}

func (t *Table) part(tag uint32) *part { return &t.parts[tag%uint32(len(t.parts))] }

func (t *Table) tag(key []byte) uint32 { return uint32(maphash.Bytes(t.seed, key) >> 32) }

func (p *part) home(slot uint64) int { return int(uint32(slot>>32) >> p.shift) }

func (t *Table) bytes(c cell) []byte { return t.pages[c/pageUnits][c%pageUnits*unit:] }

func (t *Table) record(c cell) (key, value []byte) {
	b := t.bytes(c)
	keyLen, valueLen := binary.LittleEndian.Uint16(b), binary.LittleEndian.Uint16(b[2:])
	if key = b[prefix:][:keyLen]; valueLen == isLarge {
		return key, t.large[c]
	}
	return key, b[prefix+keyLen:][:valueLen]
}

// find returns the slot that holds key, or the free one that would.
func (t *Table) find(key []byte, tag uint32) int {
	p := t.part(tag)
	i := int(tag >> p.shift)
	for ; p.slots[i] != 0; i = (i + 1) & (len(p.slots) - 1) {
		if uint32(p.slots[i]>>32) == tag {
			if have, _ := t.record(cell(p.slots[i])); bytes.Equal(have, key) {
				break
			}
		}
	}
	return i
}

// Get returns the value of key, or nil. It is good until the next change.
func (t *Table) Get(key []byte) []byte {
	if len(t.pages) == 0 {
		return nil
	}
	tag := t.tag(key)
	slot := t.part(tag).slots[t.find(key, tag)]
	if slot == 0 {
		return nil
	}
	_, value := t.record(cell(slot))
	return value
}

// All yields every record, in no set order. They are good until the next change.
func (t *Table) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for slots := range t.groups {
			// The cells are scattered, so wait for a group's cache misses together.
			var cells [4 * WarmGroup]cell
			n, warmed := 0, byte(0)
			for _, slot := range slots {
				cells[n] = cell(slot)
				n += int(min(slot, 1))
			}
			for _, c := range cells[:n] {
				warmed += t.bytes(c)[0]
			}
			runtime.KeepAlive(warmed)
			for _, c := range cells[:n] {
				if !yield(t.record(c)) {
					return
				}
			}
		}
	}
}

// groups yields all slots, a few at a time.
func (t *Table) groups(yield func([]uint64) bool) {
	for i := range t.parts {
		for slots := range slices.Chunk(t.parts[i].slots, 4*WarmGroup) {
			if !yield(slots) {
				return
			}
		}
	}
}

// WarmGroup is the most keys that Warm takes.
const WarmGroup = 32

// Warm brings into the cache what setting the keys will touch. It changes no record.
func (t *Table) Warm(keys [][]byte) {
	if len(t.pages) == 0 {
		return
	}
	var tags [WarmGroup]uint32
	for i, key := range keys {
		tags[i] = t.tag(key)
	}
	for _, tag := range tags[:len(keys)] {
		p := t.part(tag)
		t.warmed += p.slots[tag>>p.shift]
	}
	var cells [WarmGroup]cell
	for k, tag := range tags[:len(keys)] {
		p := t.part(tag)
		i := int(tag >> p.shift)
		for p.slots[i] != 0 && uint32(p.slots[i]>>32) != tag {
			i = (i + 1) & (len(p.slots) - 1)
		}
		cells[k] = cell(p.slots[i])
	}
	for _, c := range cells[:len(keys)] {
		b := t.bytes(c)
		t.warmed += uint64(b[0] + b[min(63, len(b)-1)])
	}
}

// Set copies in a record, whose key has at most MaxKey bytes. An empty value deletes it.
func (t *Table) Set(key, value []byte) {
	if t.large == nil {
		t.start()
	}
	tag := t.tag(key)
	p := t.part(tag)
	if p.n >= len(p.slots)/4*3 {
		p.grow()
	}
	i := t.find(key, tag)
	if c := cell(p.slots[i]); c != 0 {
		if _, old := t.record(c); len(old) == len(value) {
			copy(old, value)
			return
		}
		t.release(c)
		if p.n--; len(value) == 0 {
			p.vacate(i)
		}
	}
	if len(value) > 0 {
		p.slots[i], p.n = uint64(tag)<<32|uint64(t.store(key, value)), p.n+1
	}
}

func unitsFor(key, value []byte) int {
	if len(value) > maxSmall {
		value = nil
	}
	return (prefix + len(key) + len(value) + unit - 1) / unit
}

func (t *Table) store(key, value []byte) cell {
	c := t.allocate(unitsFor(key, value))
	b, valueLen := t.bytes(c), uint16(isLarge)
	if copy(b[prefix:], key); len(value) > maxSmall {
		t.large[c] = bytes.Clone(value)
	} else {
		valueLen = uint16(copy(b[prefix+len(key):], value))
	}
	binary.LittleEndian.PutUint16(b, uint16(len(key)))
	binary.LittleEndian.PutUint16(b[2:], valueLen)
	return c
}

func (t *Table) allocate(units int) cell {
	if free := t.free[units]; len(free) > 0 {
		t.free[units] = free[:len(free)-1]
		return free[len(free)-1]
	}
	if end := cell(len(t.pages) * pageUnits); t.next+cell(units) > end {
		t.pages, t.next = append(t.pages, new([pageUnits * unit]byte)), max(end, 1)
	}
	t.next += cell(units)
	return t.next - cell(units)
}

// Room reports whether n more records are sure to fit.
func (t *Table) Room(n int) bool {
	const leastPerPage = pageUnits * unit / (prefix + MaxKey + maxSmall + unit)
	return len(t.pages)+n/leastPerPage+2 < 1<<32/pageUnits
}

func (t *Table) release(c cell) {
	units := unitsFor(t.record(c))
	t.free[units] = append(t.free[units], c)
	delete(t.large, c)
}

func (t *Table) start() {
	t.seed, t.free, t.large = maphash.MakeSeed(), make(map[int][]cell), make(map[cell][]byte)
	for i := range t.parts {
		t.parts[i].grow()
	}
}

// vacate empties a slot, and moves back each later one that probing would then miss.
func (p *part) vacate(hole int) {
	mask := len(p.slots) - 1
	for i := (hole + 1) & mask; p.slots[i] != 0; i = (i + 1) & mask {
		if (i-p.home(p.slots[i]))&mask >= (i-hole)&mask {
			p.slots[hole], hole = p.slots[i], i
		}
	}
	p.slots[hole] = 0
}

func (p *part) grow() {
	old := p.slots
	p.slots = make([]uint64, max(2*len(old), 4))
	p.shift = uint8(32 - bits.TrailingZeros(uint(len(p.slots))))
	for _, slot := range old {
		if slot == 0 {
			continue
		}
		i := p.home(slot)
		for p.slots[i] != 0 {
			i = (i + 1) & (len(p.slots) - 1)
		}
		p.slots[i] = slot
	}
}
