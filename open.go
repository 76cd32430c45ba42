package mazzaroth

import (
	"errors"
	"fmt"
	"slices"
)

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
		archive:   archive{config.Store},
		machine:   machine,
		orphans:   newOrphanPool(config.MaxOrphans, config.MaxOrphanBytes),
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
	if used, err = e.archive.find(metaKey, e.meta.decode); err != nil {
		return false, err
	}
	if !used {
		return false, fault(e.archive.store.Scan(nil, func(key, _ []byte) error {
			return fmt.Errorf("%w: the store has no meta record, but has the %s", ErrCorrupt, describeKey(key))
		}))
	}
	if e.meta.genesis != e.genesis.hash {
		return false, fmt.Errorf("%w: the store has genesis %v, and these parameters give %v", ErrNetwork, e.meta.genesis, e.genesis.hash)
	}
	return true, nil
}

// start writes genesis to an empty store.
func (e *Engine) start() error {
	n := &entry{hash: e.genesis.hash, header: e.genesis.header, body: newBody(nil)}
	if err := e.index.add(n); err != nil {
		return err
	}
	e.meta = metaRecord{genesis: n.hash, best: n.hash, final: n.hash, recent: 1}
	b := newBatch(e.archive)
	b.addBlock(n)
	if err := errors.Join(b.apply(&execution{orderRecord: orderRecord{block: n.hash}}, n), flushInto(b, e.machine), e.findChain()); err != nil {
		return fault(err)
	}
	return e.publish(&change{}, b.finish(&e.meta), e.meta, e.points)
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
	err := e.archive.scan(recentKind, func(key, value []byte) error {
		var rec recentRecord
		if len(key) != len(Hash{}) {
			return errors.New("the key is no hash")
		}
		if err := rec.decode(value); err != nil {
			return err
		}
		if rec.size < e.meta.floor {
			e.expired = append(e.expired, Hash(key))
		} else {
			recent = append(recent, &entry{hash: Hash(key), wrongRoot: rec.wrongRoot})
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if n := uint64(len(recent) + len(e.expired)); n != e.meta.recent {
		return nil, fault(fmt.Errorf("%w: the store lists %d recent blocks, and should list %d", ErrCorrupt, n, e.meta.recent))
	}
	slices.SortFunc(e.expired, Hash.Compare)
	for _, n := range recent {
		err := e.archive.need(hashKey(headerKind, n.hash), func(value []byte) error {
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
	best, final := e.index.entries[e.meta.best], e.index.entries[e.meta.final]
	for n := best; n != nil; n = n.head {
		n.onChain, n.rootOK, e.chain = true, true, append(e.chain, n)
	}
	if final == nil || !final.onChain {
		return fmt.Errorf("no head chain leads from the best block %v to the final block %v", e.meta.best, e.meta.final)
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
