package mazzaroth

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/orphans"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/snapshot"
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
func VerifyStore(store Store) error { return VerifyStoreContext(context.Background(), store) }

// VerifyStoreContext is [VerifyStore], but returns ctx.Err() as soon as ctx ends.
func VerifyStoreContext(ctx context.Context, store Store) error {
	err := store.Scan(nil, func(key, stored []byte) error {
		_, err := records.Unseal(key, stored)
		return cmp.Or(err, ctx.Err())
	})
	if ctx.Err() != nil && (err == nil || errors.Is(err, ctx.Err())) {
		return ctx.Err()
	}
	return fault(err)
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

// steps reads the positions from start up to end, without ids.
func (a archive) steps(start, end uint64) ([]execution, error) {
	steps := make([]execution, 0, end-start)
	for position := start; position < end; position++ {
		rec, err := a.Order(position)
		if err != nil {
			return nil, err
		}
		steps = append(steps, execution{Order: rec, position: position})
	}
	return steps, nil
}

// scanBlocks is Scan for a kind of record that goes by a block's hash.
func (a archive) scanBlocks(kind byte, decode func(block Hash, value []byte) error) error {
	return a.Scan(kind, func(key, value []byte) error {
		if len(key) != len(Hash{}) {
			return errors.New("the key is no hash")
		}
		return decode(Hash(key), value)
	})
}

// headersFrom adds to sizes every stored block that has at least the given size.
func (a archive) headersFrom(least uint64, sizes map[Hash]uint64) error {
	return a.scanBlocks(records.HeaderKind, func(block Hash, value []byte) error {
		var h Header
		err := h.UnmarshalBinary(value)
		if h.Size >= least {
			sizes[block] = h.Size
		}
		return err
	})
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
	if n.idle {
		b.Set(records.Key(records.IdleKind, n.hash), (&records.Idle{Bytes: uint32(idleBytes(n))}).Encode())
	}
	b.setRecent(n.hash, n.size())
}

func (b batch) setRecent(block Hash, size uint64) {
	b.Set(records.Key(records.RecentKind, block), (&records.Recent{Size: size}).Encode())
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
	eras, err := config.schedule()
	if err != nil {
		return nil, err
	}
	machine, genesis, err := config.genesis()
	if err != nil {
		return nil, err
	}
	if config.headersOnly {
		machine = blindMachine{}
	}
	e := &Engine{
		config: config, eras: eras, machine: machine, finalLimit: math.MaxUint64,
		genesis: &entry{hash: genesis.Hash(), header: *genesis},
		archive: archive{records.Reader{Source: config.Store}},
	}
	e.state.engine, e.batch = e, newBatch(e.archive)
	e.cursor = cursor{machine: machine, archive: e.archive, closing: &e.closing}
	e.pool = newMempool(&e.config, eras, machine)
	e.forgetBlocks()
	return e, nil
}

// forgetBlocks empties all that the engine holds of blocks in memory.
func (e *Engine) forgetBlocks() {
	e.index = newBlockIndex(&e.config, e.eras, e.Network())
	e.orphans = orphans.NewPool[Hash, *entry](e.config.MaxOrphans, e.config.MaxOrphanBytes)
	e.cursor.index, e.frontier, e.idle = e.index, newFrontier(), idleBlocks{blocks: make(map[Hash]uint64)}
	e.chain, e.expired, e.putOff, e.rebuild, e.bodies = nil, nil, nil, nil, bodyCache{}
	e.rivalry = rivalry{confirmedUndone: e.confirmedUndone}
	e.verdicts.Clear()
}

// newLightEngine returns an engine in memory that follows headers alone. It starts at
// genesis or, given headers as a snapshot has them, at the first of those.
func newLightEngine(config Config, headers []*Header) (*Engine, error) {
	config.Store, config.Prune, config.headersOnly = nil, true, true
	if len(headers) == 0 {
		return New(config)
	}
	e, err := newEngine(config)
	if err != nil {
		return nil, err
	}
	blocks := make([]*entry, len(headers))
	for i, h := range headers {
		blocks[i] = &entry{hash: h.Hash(), header: h.clone()}
	}
	b := newBatch(e.archive)
	if err := e.startAt(b, blocks); err != nil {
		return nil, err
	}
	return e, e.config.Store.Write(b.Finish(&e.meta))
}

// A blindMachine stands in for a light client's state.
type blindMachine struct{}

func (blindMachine) Check([][]byte) error        { return nil }
func (blindMachine) Apply(Step) (Receipt, error) { return Receipt{}, nil }
func (blindMachine) Revert(Step, Receipt) error  { return nil }
func (blindMachine) Root() (Hash, error)         { return Hash{}, nil }
func (blindMachine) Flush() ([]Record, error)    { return nil, nil }
func (blindMachine) Load(iter.Seq[Record]) error { return nil }

// readMeta reports whether the store has been used, by this network.
func (e *Engine) readMeta() (used bool, err error) {
	if used, err = e.archive.Find(records.MetaKey, e.meta.Decode); err != nil {
		return false, err
	}
	if !used {
		if err := snapshot.ClearUnfinished[Record](e.config.Store); err != nil {
			return false, err
		}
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
	e.meta = records.Meta{Genesis: n.hash, Best: n.hash, Final: n.hash, Recent: 1, Version2: n.header.Version == headerVersion2}
	b := newBatch(e.archive)
	b.addBlock(n)
	if err := errors.Join(b.Apply(&records.Order{Block: n.hash}, placedBy(n, 0), nil), flushInto(b, e.machine), e.findChain()); err != nil {
		return fault(err)
	}
	return e.save(b, e.meta, e.firstPoints)
}

// startAt sets up an engine on an empty store from a trusted block, which comes first, and
// its recent past. It puts them in the batch, which the caller writes with e.meta.
func (e *Engine) startAt(b batch, blocks []*entry) error {
	top := blocks[0]
	for _, n := range blocks {
		if err := e.eras.check(&n.header); err != nil {
			return fmt.Errorf("block %v: %w", n.hash, err)
		}
	}
	e.meta = records.Meta{
		Genesis: e.genesis.hash, Best: top.hash, Final: top.hash, Version2: top.header.Version == headerVersion2,
		Floor: e.config.Params.floorBelow(top.size()), First: top.size(), Recent: uint64(len(blocks)),
	}
	if err := e.restore(blocks); err != nil {
		return fmt.Errorf("%w: snapshot: %w", ErrCorrupt, err)
	}
	if err := e.checkCheckpoints(); err != nil {
		return err
	}
	for _, n := range blocks {
		place := &records.Place{Position: records.Nowhere}
		if n.onChain {
			place = placedBy(n, n.size()-1)
		}
		b.addBlock(n)
		b.Set(records.Key(records.PlaceKind, n.hash), place.Encode())
	}
	return e.firstPoints()
}

// firstPoints confirms what can be, when the blocks have been loaded.
func (e *Engine) firstPoints() error {
	e.points = e.advance(e.points)
	return nil
}

// reopen goes on from a store whose meta record was read.
func (e *Engine) reopen() error {
	recent, err := e.readRecent()
	if err != nil {
		return err
	}
	best := slices.IndexFunc(recent, func(n *entry) bool { return n.hash == e.meta.Best })
	if best >= 0 && slices.ContainsFunc(recent, func(n *entry) bool { return e.eras.check(&n.header) != nil }) {
		if err := e.dropOutdated(&recent[best].header); err != nil {
			return err
		}
		if _, err := e.readMeta(); err != nil {
			return err
		}
		e.forgetBlocks()
		if recent, err = e.readRecent(); err != nil {
			return err
		}
	}
	if err := e.load(recent); err != nil {
		return err
	}
	if err := e.checkCheckpoints(); err != nil {
		return err
	}
	// A root that was wrong may be right to a newer machine. Nothing becomes final yet,
	// since the node may have stopped while a heavier chain was on its way.
	e.finalLimit = 0
	_, err = e.write(e.retryRivals)
	e.finalLimit, e.sequence = math.MaxUint64, 0
	return cmp.Or(err, e.firstPoints())
}

// load fills the index with the recent blocks, and the machine with the stored state.
func (e *Engine) load(recent []*entry) error {
	state, err := e.archive.state()
	if err != nil {
		return err
	}
	if err := e.restore(recent); err != nil {
		return fault(fmt.Errorf("%w: %w", ErrCorrupt, err))
	}
	return fault(loadState(e.machine, slices.Values(state), &e.points.best.header))
}

// reload reads the recent blocks again, after a write that changed them wholesale.
func (e *Engine) reload() error {
	e.forgetBlocks()
	recent, err := e.readRecent()
	if err == nil {
		err = e.restore(recent)
	}
	if err != nil {
		return err
	}
	return e.firstPoints()
}

// readRecent returns the blocks that belong in memory, and notes what else the store
// says of them.
func (e *Engine) readRecent() ([]*entry, error) {
	var confirmed records.Confirmed
	if _, err := e.archive.Find(records.ConfirmedKey, confirmed.Decode); err != nil {
		return nil, err
	}
	e.saved = confirmed.Block
	idle := make(map[Hash]uint64)
	err := e.archive.scanBlocks(records.IdleKind, func(block Hash, value []byte) error {
		var rec records.Idle
		err := rec.Decode(value)
		idle[block] = uint64(rec.Bytes)
		return err
	})
	if err != nil {
		return nil, err
	}
	var recent []*entry
	err = e.archive.scanBlocks(records.RecentKind, func(block Hash, value []byte) error {
		var rec records.Recent
		if err := rec.Decode(value); err != nil {
			return err
		}
		bytes, isIdle := idle[block]
		if isIdle {
			e.idle.blocks[block], e.idle.bytes = bytes, e.idle.bytes+bytes
		}
		if rec.Size < e.meta.Floor {
			e.expired = append(e.expired, block)
		} else {
			recent = append(recent, &entry{hash: block, idle: isIdle})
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

// findChain derives the head chain, and all that lies beside it, from the index. The
// rivals that outrank the best block are left to retryRivals.
func (e *Engine) findChain() error {
	best, final := e.index.entries[e.meta.Best], e.index.entries[e.meta.Final]
	for n := best; n != nil; n = n.head {
		n.onChain, n.rootOK, e.chain = true, true, append(e.chain, n)
	}
	if final == nil || !final.onChain {
		return fmt.Errorf("no head chain leads from the best block %v to the final block %v", e.meta.Best, e.meta.Final)
	}
	slices.Reverse(e.chain)
	e.points, e.cursor.base = chainPoints{best: best, confirmed: final, final: final}, best
	// The first release does not keep this record up, so it may be stale.
	if n := e.index.entries[e.saved]; n != nil && n.onChain && n.size() > final.size() {
		e.points.confirmed = n
	}
	for n := e.after(final); n != nil; n = e.after(n) {
		merged, err := e.index.orderer.MergeSet(n.hash)
		if err != nil {
			return err
		}
		n.worked.Add(&n.head.worked, &n.work)
		for _, m := range merged {
			n.worked.Add(&n.worked, &e.index.entries[m.Block].work)
		}
	}
	e.addRivals(slices.DeleteFunc(slices.Clone(e.index.list), func(n *entry) bool { return n.onChain || byRank(n, best) > 0 }))
	e.findFrontier()
	return nil
}

// findFrontier lists the tips and the unordered blocks.
func (e *Engine) findFrontier() {
	e.candidates = newCandidates()
	// Going from children to parents, this holds what the children said: whether any is ordered.
	ordered := make(map[Hash]bool)
	for _, n := range slices.Backward(e.index.list) {
		inOrder, hasChild := ordered[n.hash]
		delete(ordered, n.hash)
		if inOrder = inOrder || n.onChain; inOrder && n.idle { // The first release may have ordered it.
			n.idle, e.idle.bytes = false, e.idle.bytes-e.idle.blocks[n.hash]
			delete(e.idle.blocks, n.hash)
		}
		if !hasChild {
			e.tips.Set(n)
		}
		if !inOrder {
			e.unordered[n.hash] = n
			e.list(n)
		}
		for _, parent := range n.header.Parents {
			ordered[parent] = ordered[parent] || inOrder
		}
	}
}

// checkCheckpoints refuses to go on with a head chain that has passed one by.
func (e *Engine) checkCheckpoints() error {
	for _, point := range e.config.Checkpoints {
		if point.Size > e.points.best.size() {
			break
		}
		held := point.Block // if the node cannot tell
		if n := e.points.best.upTo(point.Size); n != nil {
			held = n.hash
		} else if point.Size > e.meta.First {
			rec, err := e.archive.Order(point.Size - 1)
			if err != nil {
				return err
			}
			held = rec.Block
		}
		if held != point.Block || e.points.best.barred {
			return fmt.Errorf("%w: the head chain does not hold the checkpoints; at size %d it has %v. Open the store without them, and Rewind to before the fork",
				ErrConfig, point.Size, held)
		}
	}
	return nil
}
