package mazzaroth

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/orphans"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/table"
)

// A Store keeps an engine's records. [MemStore] is the built-in one; [TestStore]
// checks yours. One engine uses it at a time, and calls Get and Scan from several
// goroutines at once, but never during a Write.
//
// Keys are 1 to 256 bytes long. Values are never empty, and reach the largest of a
// block, a [Receipt] and a state's [Record], plus some bytes.
type Store interface {
	// Get returns the value of key, or nil if there is none. The caller owns it.
	Get(key []byte) ([]byte, error)

	// Scan calls visit for each record whose key starts with prefix, in any order.
	// The slices are lent for that call. An error from visit ends the scan and is
	// returned. Visit does not call the store.
	Scan(prefix []byte, visit func(key, value []byte) error) error

	// Write sets each key to its value, or deletes it if the value is empty. No key
	// comes twice, and the slices are lent for the call. Either all of it happens
	// or none, and once Write has returned nil it must survive a crash.
	Write(batch []Record) error
}

// MemStore is a [Store] in memory. It is safe for concurrent use. Hand the same
// one to a new engine to test a restart.
type MemStore struct {
	mu sync.RWMutex
	// A table for each first byte, so that a scan does not read them all.
	tables [256]*table.Table
}

// NewMemStore returns an empty store.
func NewMemStore() *MemStore { return &MemStore{} }

func tableOf(key []byte) byte {
	if len(key) == 0 {
		return 0
	}
	return key[0]
}

// Get implements [Store].
func (s *MemStore) Get(key []byte) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if t := s.tables[tableOf(key)]; t != nil {
		return bytes.Clone(t.Get(key)), nil
	}
	return nil, nil
}

// Scan implements [Store]. Writes wait for it.
func (s *MemStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var buf []byte
	for first, t := range &s.tables {
		if t == nil || len(prefix) > 0 && byte(first) != prefix[0] {
			continue
		}
		for key, value := range t.All() {
			if !bytes.HasPrefix(key, prefix) {
				continue
			}
			buf = append(append(buf[:0], key...), value...)
			if err := visit(buf[:len(key):len(key)], buf[len(key):]); err != nil {
				return err
			}
		}
	}
	return nil
}

// Write implements [Store]. A key of over 512 bytes, or some 64 GiB of records of
// one kind, gives [ErrTooLarge].
func (s *MemStore) Write(batch []Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range batch {
		t := &s.tables[tableOf(r.Key)]
		if *t == nil {
			*t = new(table.Table)
		}
		if len(r.Key) > table.MaxKey || !(*t).Room(len(batch)) {
			return fmt.Errorf("%w: no room for %d records, one with a key of %d bytes", ErrTooLarge, len(batch), len(r.Key))
		}
	}
	for len(batch) > 0 {
		var buf [table.WarmGroup][]byte
		kind, keys := tableOf(batch[0].Key), buf[:0]
		for len(keys) < min(len(buf), len(batch)) && tableOf(batch[len(keys)].Key) == kind {
			keys = append(keys, batch[len(keys)].Key)
		}
		s.tables[kind].Warm(keys)
		for _, r := range batch[:len(keys)] {
			s.tables[kind].Set(r.Key, r.Value)
		}
		batch = batch[len(keys):]
	}
	return nil
}

// VerifyStore reads every record of a store that no engine is writing to, and
// reports the first that fails its checksum, as an [ErrCorrupt]. [New] checks only
// what it loads: the state and the recent headers. The rest is checked when read.
func VerifyStore(store Store) error {
	return fault(store.Scan(nil, func(key, stored []byte) error {
		_, err := records.Unseal(key, stored)
		return err
	}))
}

// An archive reads an engine's records, and decodes those that hold public types.
type archive struct{ records.Reader }

// header returns a block's header, or nil.
func (a archive) header(block Hash) (*Header, error) {
	header := new(Header)
	if found, err := a.Find(records.Key(records.HeaderKind, block), header.UnmarshalBinary); err != nil || !found {
		return nil, err
	}
	return header, nil
}

func (a archive) body(block Hash) (txs [][]byte, err error) {
	err = a.Need(records.Key(records.BodyKind, block), func(value []byte) (err error) {
		txs, err = splitBody(value)
		return err
	})
	return txs, err
}

// state returns the state machine's records, sorted.
func (a archive) state() (state []Record, err error) {
	err = a.Scan(records.StateKind, func(key, value []byte) error {
		joined := slices.Concat(key, value)
		state = append(state, Record{Key: joined[:len(key):len(key)], Value: joined[len(key):]})
		return nil
	})
	sortRecords(state)
	return state, err
}

// A batch collects the records of one atomic write.
type batch struct {
	*records.Batch[Hash, Record]
}

func newBatch(a archive) batch { return batch{records.NewBatch[Hash, Record](a.Reader)} }

// addState takes a state machine's changes.
func (b batch) addState(changes []Record) error {
	for _, r := range changes {
		if len(r.Key) == 0 || len(r.Key) > maxStateKeyBytes || len(r.Value) > maxStateValueBytes {
			return fmt.Errorf("%w: the state machine has a key of %d bytes with a value of %d", ErrTooLarge, len(r.Key), len(r.Value))
		}
		b.Add(records.StateKind, r.Key, r.Value)
	}
	return nil
}

func (b batch) addBlock(n *entry) {
	b.Set(records.Key(records.HeaderKind, n.hash), n.header.append(make([]byte, 0, n.header.encodedLen()+4)))
	if n.body != nil {
		b.Set(records.Key(records.BodyKind, n.hash), appendBody(make([]byte, 0, bodyLen(n.body.txs)+4), n.body.txs))
	}
	b.setRecent(n)
}

func (b batch) setRecent(n *entry) {
	b.Set(records.Key(records.RecentKind, n.hash), (&records.Recent{Size: n.size(), WrongRoot: n.wrongRoot}).Encode())
}

// placedBy returns the record of a position that the head-chain block via brought into the order.
func placedBy(via *entry, position uint64) *records.Place {
	return &records.Place{Position: position, Via: via.hash, Weight: via.header.Weight, Work: via.work}
}

// newEngine returns an engine that has no blocks yet, and a machine at genesis.
func newEngine(config Config) (*Engine, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	machine, genesis, err := config.genesis()
	if err != nil {
		return nil, err
	}
	e := &Engine{
		config:    config,
		genesis:   &entry{hash: genesis.Hash(), header: *genesis},
		archive:   archive{records.Reader{Source: config.Store}},
		machine:   machine,
		orphans:   orphans.NewPool[Hash, *entry](config.MaxOrphans, config.MaxOrphanBytes),
		unordered: make(map[Hash]*entry),
	}
	e.batch = newBatch(e.archive)
	e.index = newBlockIndex(&e.config, genesis.Network)
	e.pool = newMempool(&e.config, machine)
	e.cursor = cursor{machine: machine, index: e.index, archive: e.archive}
	return e, nil
}

// readMeta reports whether the store has been used, by this network.
func (e *Engine) readMeta() (used bool, err error) {
	if used, err = e.archive.Find(records.MetaKey, e.meta.Decode); err != nil {
		return false, err
	}
	if !used {
		return false, fault(e.config.Store.Scan(nil, func(key, _ []byte) error {
			return fmt.Errorf("%w: the store has no meta record, but has the %s", ErrCorrupt, records.Describe(key))
		}))
	}
	if e.meta.Genesis != e.genesis.hash {
		return false, fmt.Errorf("%w: the store has genesis %v, and these parameters give %v", ErrNetwork, e.meta.Genesis, e.genesis.hash)
	}
	return true, nil
}

// start writes genesis to an empty store.
func (e *Engine) start() error {
	n := &entry{hash: e.genesis.hash, header: e.genesis.header, body: newBody(nil)}
	if err := e.index.add(n); err != nil {
		return err
	}
	e.meta = records.Meta{Genesis: n.hash, Best: n.hash, Final: n.hash, Recent: 1}
	b := newBatch(e.archive)
	b.addBlock(n)
	if err := errors.Join(b.Apply(&records.Order{Block: n.hash}, placedBy(n, 0), nil), flushInto(b, e.machine), e.findChain()); err != nil {
		return fault(err)
	}
	return e.publish(&change{}, b.Finish(&e.meta), e.meta, e.points)
}

// reopen loads the recent headers and the state.
func (e *Engine) reopen() error {
	recent, err := e.readRecent()
	if err != nil {
		return err
	}
	records, err := e.archive.state()
	if err != nil {
		return err
	}
	if err := e.restore(recent); err != nil {
		return fault(fmt.Errorf("%w: %w", ErrCorrupt, err))
	}
	if err := loadState(e.machine, slices.Values(records), &e.points.best.header); err != nil {
		return fault(err)
	}
	return nil
}

func (e *Engine) readRecent() ([]*entry, error) {
	var recent []*entry
	err := e.archive.Scan(records.RecentKind, func(key, value []byte) error {
		var rec records.Recent
		if len(key) != len(Hash{}) {
			return errors.New("the key is no hash")
		}
		if err := rec.Decode(value); err != nil {
			return err
		}
		if rec.Size < e.meta.Floor {
			e.expired = append(e.expired, Hash(key))
		} else {
			recent = append(recent, &entry{hash: Hash(key), wrongRoot: rec.WrongRoot})
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if n := uint64(len(recent) + len(e.expired)); n != e.meta.Recent {
		return nil, fault(fmt.Errorf("%w: the store lists %d recent blocks, and should list %d", ErrCorrupt, n, e.meta.Recent))
	}
	slices.SortFunc(e.expired, Hash.Compare)
	for _, n := range recent {
		err := e.archive.Need(records.Key(records.HeaderKind, n.hash), func(value []byte) error {
			if err := n.header.UnmarshalBinary(value); err != nil || n.header.Hash() == n.hash {
				return err
			}
			return errors.New("it is another block's")
		})
		if err != nil {
			return nil, err
		}
	}
	return recent, nil
}

// restore fills an empty index with blocks that were once checked, and finds the
// head chain that the meta record names.
func (e *Engine) restore(blocks []*entry) error {
	slices.SortFunc(blocks, bySize)
	for _, n := range blocks {
		if err := e.index.restore(n); err != nil {
			return err
		}
	}
	return e.findChain()
}

// findChain derives the head chain and the unordered blocks from the index.
func (e *Engine) findChain() error {
	best, final := e.index.entries[e.meta.Best], e.index.entries[e.meta.Final]
	for n := best; n != nil; n = n.head {
		n.onChain, n.rootOK, e.chain = true, true, append(e.chain, n)
	}
	if final == nil || !final.onChain {
		return fmt.Errorf("no head chain leads from the best block %v to the final block %v", e.meta.Best, e.meta.Final)
	}
	slices.Reverse(e.chain)
	e.points, e.cursor.base = e.findPoints(final), best

	ordered := map[Hash]bool{best.hash: true}
	for _, n := range slices.Backward(e.index.list) {
		if !ordered[n.hash] {
			e.unordered[n.hash] = n
			continue
		}
		delete(ordered, n.hash)
		for _, parent := range n.header.Parents {
			ordered[parent] = true
		}
	}
	return nil
}
