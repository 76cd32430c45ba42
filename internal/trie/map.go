package trie

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"iter"
	"slices"
)

// MaxKey is the length of a Map's longest key.
const MaxKey = 255

// A pair is a key and its value, one after the other. Most fit in their leaf, so that
// reading one waits for memory no longer than reading an account does.
type pair struct {
	keyLen   uint8
	valueLen uint8    // or spilled
	data     [56]byte // If it is spilled, its number in Map.spills.
}

const spilled = 0xff

func (p *pair) spill() uint32 { return binary.LittleEndian.Uint32(p.data[:]) }

// A Map maps keys of 1 to MaxKey bytes to values. The empty value is that of every
// absent key. It is not safe for concurrent use.
type Map struct {
	shape[pair]
	index  index
	spills arena[[]byte] // They are replaced, and never changed.

	unhashed  []Change // Since the last Root.
	unflushed []Change // Since the last Flush or Forget.
	olds      Slab
	sorter    sorter
	order     []uint64
}

// A Change is what a key held before a Set. It is good until the next Root or Flush.
type Change change[[]byte]

// NewMap returns an empty map.
func NewMap() *Map {
	m := &Map{index: newIndex()}
	m.init(m)
	return m
}

// pair returns a leaf's key and value, on loan until the next change.
func (m *Map) pair(i uint32) (key, value []byte) {
	p := &m.leaves.at(i).entry
	if p.valueLen == spilled {
		both := *m.spills.at(p.spill())
		return both[:p.keyLen], both[p.keyLen:]
	}
	return p.data[:p.keyLen], p.data[p.keyLen : p.keyLen+p.valueLen]
}

// find returns the key's tag, and the number of its leaf or 0.
func (m *Map) find(key string) (tag, leaf uint32) {
	tag = uint32(maphash.String(m.index.seed, key))
	for i := tag; ; i++ {
		c := m.index.at(i)
		if c.leaf == 0 {
			return tag, 0
		}
		if c.tag == tag {
			if found, _ := m.pair(c.leaf); string(found) == key {
				return tag, c.leaf
			}
		}
	}
}

// Get returns the key's value, on loan until the next change.
func (m *Map) Get(key string) []byte {
	_, i := m.find(key)
	_, value := m.pair(i)
	return value
}

// Set gives the key a copy of value, or removes it if that is empty. It reports false
// if the key had that value already.
func (m *Map) Set(key string, value []byte) (Change, bool) {
	tag, i := m.find(key)
	if _, old := m.pair(i); bytes.Equal(old, value) {
		return Change{}, false
	}
	if i == 0 {
		i = m.leaves.alloc()
		m.index.add(cell{tag, i})
		var buf [MaxKey]byte
		m.write(i, append(buf[:0], key...), nil)
	}
	return m.replace(i, value), true
}

// Undo gives a key the value that it had before a change.
func (m *Map) Undo(c Change) { m.replace(c.leaf, c.old) }

func (m *Map) replace(i uint32, value []byte) Change {
	l := m.leaves.at(i)
	key, old := m.pair(i)
	if l.entry.valueLen != spilled {
		old = m.olds.Copy(old)
	}
	c := Change{old, i}
	if l.marks&unhashed == 0 {
		m.unhashed = append(m.unhashed, c)
	}
	if l.marks&unflushed == 0 {
		m.unflushed = append(m.unflushed, c)
	}
	l.marks = unhashed | unflushed
	m.write(i, key, value)
	return c
}

// write fills a leaf. The key may be the one that is there.
func (m *Map) write(i uint32, key, value []byte) {
	p := &m.leaves.at(i).entry
	if p.valueLen == spilled {
		m.spills.free(p.spill())
	}
	p.keyLen = uint8(len(key))
	if len(key)+len(value) <= len(p.data) {
		p.valueLen = uint8(len(value))
		copy(p.data[copy(p.data[:], key):], value)
		return
	}
	spill := m.spills.alloc()
	*m.spills.at(spill) = slices.Concat(key, value)
	p.valueLen = spilled
	binary.LittleEndian.PutUint32(p.data[:], spill)
}

// Root brings the tree up to date and returns its hash.
func (m *Map) Root() [32]byte {
	for _, c := range m.unhashed {
		m.leaves.at(c.leaf).marks &^= unhashed
		if _, value := m.pair(c.leaf); !bytes.Equal(value, c.old) {
			m.note(c.leaf, len(c.old) > 0, len(value) > 0)
		}
		m.release(c.leaf)
	}
	clear(m.unhashed)
	m.unhashed = reuse(m.unhashed)
	return m.rehash()
}

// Flush returns copies of the pairs whose values differ from those at the last Flush
// or Forget. A removed key comes with a nil value.
func Flush[Record ~struct{ Key, Value []byte }](m *Map) []Record {
	var slab Slab
	records := make([]Record, 0, len(m.unflushed))
	for _, c := range m.unflushed {
		if key, value := m.pair(c.leaf); !bytes.Equal(value, c.old) {
			records = append(records, Record{Key: slab.Copy(key), Value: slab.Copy(value)})
		}
	}
	m.Forget()
	return records
}

// Forget is Flush without the result.
func (m *Map) Forget() {
	for _, c := range m.unflushed {
		m.leaves.at(c.leaf).marks &^= unflushed
		m.release(c.leaf)
	}
	clear(m.unflushed)
	m.unflushed = reuse(m.unflushed)
}

// release frees a removed leaf once both Root and Flush have seen it go.
func (m *Map) release(i uint32) {
	if m.leaves.at(i).marks != 0 {
		return
	}
	if key, value := m.pair(i); len(value) == 0 {
		m.index.remove(cell{uint32(maphash.Bytes(m.index.seed, key)), i})
		m.write(i, nil, nil)
		m.leaves.free(i)
	}
}

// Before takes all the changes since some moment, oldest first. It yields, in ascending
// order, each key whose value is now another, with the value that it had then, on loan.
func (m *Map) Before(changes []Change) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, old []byte) bool) {
		order := m.order[:0]
		for j, c := range changes {
			if l := m.leaves.at(c.leaf); l.marks&seen == 0 {
				l.marks |= seen
				if _, value := m.pair(c.leaf); !bytes.Equal(value, c.old) {
					order = append(order, uint64(j))
				}
			}
		}
		for _, c := range changes {
			m.leaves.at(c.leaf).marks &^= seen
		}
		keyOf := func(j uint32) []byte {
			key, _ := m.pair(changes[j].leaf)
			return key
		}
		m.sorter.sortByKey(order, keyOf, 0)
		m.order = reuse(order)
		for _, j := range order {
			if !yield(keyOf(uint32(j)), changes[uint32(j)].old) {
				return
			}
		}
	}
}

// All yields the pairs whose keys start with prefix, on loan, in ascending order.
// It visits every leaf. The map must not change meanwhile.
func (m *Map) All(prefix string) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		var order []uint64
		for i := range m.leaves.used {
			if key, value := m.pair(i); len(value) > 0 && len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix {
				order = append(order, uint64(i))
			}
		}
		m.sorter.sortByKey(order, func(i uint32) []byte {
			key, _ := m.pair(i)
			return key
		}, len(prefix))
		for _, i := range order {
			if !yield(m.pair(uint32(i))) {
				return
			}
		}
	}
}

// A Slab makes many small copies with few allocations. It never uses memory twice, so a
// copy belongs to whoever gets it. The zero Slab is ready for use.
type Slab struct{ free []byte }

const slabBytes = 4096

// Copy returns a copy of b that has no spare capacity, or nil if b is empty.
func (s *Slab) Copy(b []byte) []byte {
	switch {
	case len(b) == 0:
		return nil
	case len(b) > slabBytes/8:
		return slices.Clip(bytes.Clone(b))
	case len(b) > len(s.free):
		s.free = make([]byte, slabBytes)
	}
	copied := s.free[:len(b):len(b)]
	s.free = s.free[len(b):]
	copy(copied, b)
	return copied
}
