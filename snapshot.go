package mazzaroth

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"

	sha256 "github.com/minio/sha256-simd"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

const (
	snapshotMagic   = "MZSNAP"
	snapshotVersion = 1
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
	digest := sha256.New()
	out := bufio.NewWriter(io.MultiWriter(w, digest))
	// A bufio.Writer keeps its first error for Flush.
	field := func(data []byte) {
		_, _ = out.Write(binary.BigEndian.AppendUint32(out.AvailableBuffer(), uint32(len(data))))
		_, _ = out.Write(data)
	}
	_, _ = out.Write(append(append([]byte(snapshotMagic), snapshotVersion), e.genesis.hash[:]...))
	for _, n := range headers {
		field(n.header.append(nil))
	}
	field(nil)
	for _, r := range records {
		field(r.Key)
		field(r.Value)
	}
	field(nil)
	if err = out.Flush(); err == nil {
		_, err = w.Write(digest.Sum(nil))
	}
	if err != nil {
		return fmt.Errorf("writing a snapshot: %w", err)
	}
	return nil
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
	in := &snapshotReader{r: bufio.NewReader(r), digest: sha256.New()}
	if err := in.preamble(e.genesis.hash); err != nil {
		return nil, err
	}
	blocks, err := in.headers(&e.config.Params, e.Network(), trusted)
	if err != nil {
		return nil, err
	}
	top := blocks[0]
	b := newBatch(e.archive)
	loadErr := loadState(e.machine, func(yield func(Record) bool) { in.records(b, yield) }, &top.header)
	// If the stream broke off, that is why the root is wrong.
	if err := cmp.Or(in.err, loadErr); err != nil {
		return nil, err
	}
	if err := in.end(); err != nil {
		return nil, err
	}

	e.meta = records.Meta{
		Genesis: e.genesis.hash, Best: trusted, Final: trusted,
		Floor: e.config.Params.floorBelow(top.size()), First: top.size(), Recent: uint64(len(blocks)),
	}
	if err := e.restore(blocks); err != nil {
		return nil, fmt.Errorf("%w: snapshot: %w", ErrCorrupt, err)
	}
	for _, n := range blocks {
		place := &records.Place{Position: records.Nowhere}
		if n.onChain {
			place = placedBy(n, n.size()-1)
		}
		b.addBlock(n)
		b.Set(records.Key(records.PlaceKind, n.hash), place.Encode())
	}
	if err := e.publish(&change{}, b.Finish(&e.meta), e.meta, e.points); err != nil {
		return nil, err
	}
	return e, nil
}

// A snapshotReader reads a snapshot's parts in turn. After an error, which stays in
// err, every read gives nil.
type snapshotReader struct {
	r      *bufio.Reader
	digest hash.Hash
	err    error
}

func (s *snapshotReader) damaged(cause error) {
	s.err = cmp.Or(s.err, fmt.Errorf("%w: snapshot: %w", ErrCorrupt, cause))
}

func (s *snapshotReader) read(n int) []byte {
	if s.err != nil {
		return nil
	}
	data := make([]byte, n)
	if _, err := io.ReadFull(s.r, data); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		s.damaged(io.ErrUnexpectedEOF)
		return nil
	} else if err != nil {
		s.err = fmt.Errorf("reading a snapshot: %w", err)
		return nil
	}
	s.digest.Write(data)
	return data
}

// field reads a length and that many bytes. It gives nil for a length of zero.
func (s *snapshotReader) field(limit uint32) []byte {
	length := s.read(4)
	if length == nil {
		return nil
	}
	switch n := binary.BigEndian.Uint32(length); {
	case n > limit:
		s.damaged(fmt.Errorf("%w: a field of %d bytes, the limit is %d", ErrTooLarge, n, limit))
	case n > 0:
		return s.read(int(n))
	}
	return nil
}

func (s *snapshotReader) preamble(genesis Hash) error {
	if magic := s.read(len(snapshotMagic)); s.err == nil && string(magic) != snapshotMagic {
		return fmt.Errorf("%w: this is not a snapshot", ErrCorrupt)
	}
	if version := s.read(1); s.err == nil && version[0] != snapshotVersion {
		return fmt.Errorf("%w: the snapshot has version %d, and this release reads %d", ErrVersion, version[0], snapshotVersion)
	}
	if theirs := s.read(len(genesis)); s.err == nil && Hash(theirs) != genesis {
		return fmt.Errorf("%w: the snapshot has genesis %v, and these parameters give %v", ErrNetwork, Hash(theirs), genesis)
	}
	return s.err
}

// headers reads the trusted block and its past, each named by one before it.
func (s *snapshotReader) headers(p *Params, network, trusted Hash) ([]*entry, error) {
	var blocks []*entry
	var floor uint64
	wanted := map[Hash]bool{trusted: true} // true if it must come
	for data := s.field(maxHeaderBytes); data != nil; data = s.field(maxHeaderBytes) {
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
			s.damaged(fmt.Errorf("block %v is missing", block))
		}
	}
	return blocks, s.err
}

// records yields the state, and puts it in the batch.
func (s *snapshotReader) records(b batch, yield func(Record) bool) {
	var last []byte
	for key := s.field(maxStateKeyBytes); key != nil; key = s.field(maxStateKeyBytes) {
		r := Record{Key: key, Value: s.field(maxStateValueBytes)}
		if r.Value == nil || bytes.Compare(key, last) <= 0 {
			s.damaged(fmt.Errorf("state record %x is empty or out of order", key))
			return
		}
		last = append(last[:0], key...)
		if s.err = b.addState([]Record{r}); s.err != nil || !yield(r) {
			return
		}
	}
}

func (s *snapshotReader) end() error {
	want := s.digest.Sum(nil)
	if got := s.read(len(want)); s.err == nil && !bytes.Equal(got, want) {
		return fmt.Errorf("%w: the snapshot fails its checksum", ErrCorrupt)
	}
	if s.err != nil {
		return s.err
	}
	if _, err := s.r.ReadByte(); err == nil {
		return fmt.Errorf("%w: the snapshot has bytes after its end", ErrCorrupt)
	} else if !errors.Is(err, io.EOF) {
		return fmt.Errorf("reading a snapshot: %w", err)
	}
	return nil
}
