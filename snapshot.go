package mazzaroth

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/snapshot"
)

// WriteSnapshot writes to w all that [NewFromSnapshot] needs to start at a block of
// the head chain: its state, and the headers of its recent past. Choose a confirmed
// block, since the new node will take it as final.
//
// The snapshot is put together in memory, which holds up imports for a time that
// grows with the state and the block's depth; writing it does not. It fails with
// [ErrUnknownBlock], with [ErrPruned] if the block is off the head chain or its
// history is not kept, or with w's error.
func (e *Engine) WriteSnapshot(w io.Writer, block Hash) error {
	headers, records, err := e.snapshot(block)
	if err != nil {
		return err
	}
	out := snapshot.NewWriter(w, e.genesis.hash)
	for _, n := range headers {
		_ = out.Fields(n.header.append(nil)) // Close repeats the first error.
	}
	_ = out.Fields(nil)
	for _, r := range records {
		_ = out.Fields(r.Key, r.Value)
	}
	return out.Close()
}

// snapshot returns the headers, children first, and the sorted state.
func (e *Engine) snapshot(block Hash) ([]*entry, []Record, error) {
	e.writer.Lock()
	defer e.writer.Unlock()
	if e.closed != nil {
		return nil, nil, e.closed
	}
	header, machine, records, err := e.rewind(block)
	if err != nil {
		return nil, nil, err
	}
	changes, err := machine.Flush()
	if err != nil {
		return nil, nil, fault(err)
	}
	// Of equal keys the first stays, and the changes come first.
	records = append(changes, records...)
	slices.SortStableFunc(records, func(a, b Record) int { return bytes.Compare(a.Key, b.Key) })
	records = slices.CompactFunc(records, func(a, b Record) bool { return bytes.Equal(a.Key, b.Key) })
	records = slices.DeleteFunc(records, func(r Record) bool { return len(r.Value) == 0 })

	headers, err := e.recentPast(&entry{hash: block, header: *header})
	return headers, records, err
}

// recentPast returns top and its past down to its floor, children first.
func (e *Engine) recentPast(top *entry) ([]*entry, error) {
	p := &e.config.Params
	floor := p.floorBelow(top.size())
	past, seen := []*entry{top}, make(map[Hash]bool)
	for i := 0; i < len(past); i++ {
		for _, parent := range past[i].header.Parents {
			if seen[parent] {
				continue
			}
			header, err := e.archive.header(parent)
			if err != nil {
				return nil, err
			}
			if header == nil && p.parentsAbove(floor, past[i]) {
				return nil, fmt.Errorf("%w: the headers below block %v", ErrPruned, top.hash)
			}
			if seen[parent] = header != nil; header != nil && header.Size >= floor {
				past = append(past, &entry{hash: parent, header: *header})
			}
		}
	}
	slices.SortFunc(past, func(a, b *entry) int { return bySize(b, a) })
	return past, nil
}

// parentsAbove reports whether all of a valid block's parents must be at or above
// floor. No parent is smaller than its child by more than the merge depth.
func (p *Params) parentsAbove(floor uint64, n *entry) bool {
	return floor == 0 || n.size() >= floor+p.MergeDepth
}

// NewFromSnapshot opens an engine on an empty store, starting at a block that the
// caller trusts, from what [Engine.WriteSnapshot] wrote for that block. The snapshot
// may come from anyone: its headers are checked against the trusted hash, and its
// state against that header's root. The block becomes the final one. Later, [New]
// opens the store as it does any other.
//
// It reads r to the end and holds the state in memory, so bound a stranger's stream
// by what you can afford. It fails as New does, with [ErrConfig] if the store is not
// empty, with [ErrCorrupt] if the snapshot is damaged, forged or of another block,
// or with r's error. The store is then untouched.
func NewFromSnapshot(config Config, r io.Reader, trusted Hash) (*Engine, error) {
	e, err := newEngine(config)
	if err != nil {
		return nil, err
	}
	if used, err := e.readMeta(); err != nil {
		return nil, err
	} else if used {
		return nil, fmt.Errorf("%w: a snapshot needs an empty store", ErrConfig)
	}
	in, err := snapshot.NewReader(r, e.genesis.hash)
	if err != nil {
		return nil, err
	}
	blocks, err := readHeaders(in, &e.config.Params, e.Network(), trusted)
	if err != nil {
		return nil, err
	}
	top := blocks[0]
	b := newBatch(e.archive)
	loadErr := loadState(e.machine, func(yield func(Record) bool) {
		for {
			key, value := in.Record(maxStateKeyBytes, maxStateValueBytes)
			if key == nil {
				return
			}
			if b.Add(records.StateKind, key, value); !yield(Record{Key: key, Value: value}) {
				return
			}
		}
	}, &top.header)
	// If the stream broke off, that is why the root is wrong.
	if err := cmp.Or(in.Err(), loadErr); err != nil {
		return nil, err
	}
	if err := in.Close(); err != nil {
		return nil, err
	}

	if err := e.startAt(b, blocks); err != nil {
		return nil, err
	}
	if err := e.config.Store.Write(b.Finish(&e.meta)); err != nil {
		return nil, fault(err)
	}
	return e, nil
}

// readHeaders reads the trusted block and its past, each named by one before it.
func readHeaders(s *snapshot.Reader, p *Params, network, trusted Hash) ([]*entry, error) {
	var blocks []*entry
	var floor uint64
	wanted := map[Hash]bool{trusted: true} // true if it must come
	for data := s.Field(maxHeaderBytes); data != nil; data = s.Field(maxHeaderBytes) {
		n := new(entry)
		if err := n.header.UnmarshalBinary(data); err != nil {
			return nil, fmt.Errorf("%w: snapshot: %w", ErrCorrupt, err)
		}
		if n.hash = n.header.Hash(); len(blocks) == 0 {
			floor = p.floorBelow(n.size())
		}
		if _, ok := wanted[n.hash]; !ok || n.size() < floor || len(blocks) > 0 && bySize(n, blocks[len(blocks)-1]) >= 0 {
			return nil, fmt.Errorf("%w: the snapshot has block %v where it should have %v or its past", ErrCorrupt, n.hash, trusted)
		}
		if n.header.Network != network {
			return nil, fmt.Errorf("%w: the snapshot's block %v is of %v", ErrNetwork, n.hash, n.header.Network)
		}
		delete(wanted, n.hash)
		for _, parent := range n.header.Parents {
			wanted[parent] = wanted[parent] || p.parentsAbove(floor, n)
		}
		blocks = append(blocks, n)
	}
	for block, must := range wanted {
		if must {
			return nil, cmp.Or(s.Err(), snapshot.Damaged(fmt.Errorf("block %v is missing", block)))
		}
	}
	return blocks, s.Err()
}
