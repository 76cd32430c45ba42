package mazzaroth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/snapshot"
)

// WriteSnapshot writes to w all that [NewFromSnapshot] needs to start at a block of
// the head chain: its state, and the headers of its recent past. Choose a confirmed
// block, since the new node will take it as final. All nodes write the same bytes for
// a block.
//
// The state is read from the store a part at a time, and imports go on meanwhile. If
// many transactions have come since the block, a second machine is loaded for a while
// to take them back.
//
// It fails with [ErrUnknownBlock], with [ErrPruned] if the block is off the head chain
// or its history is not kept, with [ErrClosed] if the engine closes meanwhile, with
// [ErrTooLarge] if w is so slow that 256 MiB of the state change, or with w's error.
// What it has written by then is no snapshot.
func (e *Engine) WriteSnapshot(w io.Writer, block Hash) error {
	return e.WriteSnapshotContext(context.Background(), w, block)
}

// WriteSnapshotContext is [Engine.WriteSnapshot], which ends early with ctx's error.
// It cannot end a call to w.
func (e *Engine) WriteSnapshotContext(ctx context.Context, w io.Writer, block Hash) error {
	view, header, err := e.viewStateOf(ctx, block)
	if err != nil {
		return err
	}
	defer e.watchers.dropView(view)
	past, err := e.pastAbove(ctx, &entry{hash: block, header: *header}, e.config.Params.floorBelow(header.Size))
	if err != nil {
		return err
	}
	out := snapshot.NewWriter(writerFunc(func(p []byte) (int, error) {
		if err := cmp.Or(ctx.Err(), e.err()); err != nil {
			return 0, err
		}
		return w.Write(p)
	}), e.genesis.hash)
	for _, n := range past {
		_ = out.Fields(n.header.append(nil)) // The next call repeats an error.
	}
	if err := out.Fields(nil); err != nil {
		return err
	}
	if err := view.Each(func(key, value []byte) error { return out.Fields(key, value) }); err != nil {
		return err
	}
	return out.Close()
}

type (
	writerFunc func([]byte) (int, error)
	readerFunc func([]byte) (int, error)
)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
func (f readerFunc) Read(p []byte) (int, error)  { return f(p) }

// viewStateOf returns a view of a head-chain block's state, which the caller must drop.
func (e *Engine) viewStateOf(ctx context.Context, block Hash) (*snapshot.View, *Header, error) {
	for {
		r, err := e.routeTo(ctx, block)
		if err != nil {
			return nil, nil, err
		}
		if len(r.branch) > 0 {
			return nil, nil, fmt.Errorf("%w: block %v is not on the head chain", ErrPruned, block)
		}
		view, err := e.viewAlong(ctx, r)
		if !errors.Is(err, errMoved) && !errors.Is(err, errOffTrail) {
			return view, r.header, err
		}
	}
}

// viewAlong views the stored state, which is the best block's, under the changes that
// a machine makes to it on a route.
func (e *Engine) viewAlong(ctx context.Context, r *route) (result *snapshot.View, err error) {
	var view *snapshot.View
	defer func() {
		if result == nil {
			e.watchers.dropView(view)
		}
	}()
	var changes []Record
	flush := func(machine StateMachine) (err error) {
		if err = checkRoot(machine, r.header); err == nil {
			changes, err = machine.Flush()
		}
		return fault(err)
	}
	if light := func() bool { return e.isLight(r) }; light() {
		err = e.lendOwn(ctx, r, light, func(machine StateMachine) (err error) {
			if view, _, err = e.viewState(ctx); err != nil {
				return err
			}
			return e.guard(func() error { return flush(machine) })
		})
	} else {
		var scratch *replica
		if scratch, view, err = e.newReplica(ctx); err == nil {
			if err = scratch.goAlong(ctx, r); err == nil {
				err = flush(scratch.machine)
			}
		}
	}
	for i := 0; i < len(changes) && err == nil; i++ {
		err = view.Change(changes[i].Key, changes[i].Value)
	}
	if err != nil {
		return nil, err
	}
	return view, nil
}

// maxLightWork is how many blocks and transactions the engine's own machine takes back
// for a snapshot. Imports wait for that, but it saves loading another.
const maxLightWork = 1 << 14

func (e *Engine) isLight(r *route) bool {
	work, end := 0, e.currentPoints().best.size()
	for position := r.fork.next; position < end && work <= maxLightWork; position++ {
		err := e.read(func() error {
			rec, err := e.archive.Order(position)
			work += 1 + len(rec.Accepted)
			return err
		})
		if err != nil {
			return false // The other way comes upon it too, if it lasts.
		}
	}
	return work <= maxLightWork
}

// pastAbove reads top's past down to a floor from the store. It returns top and that,
// children first.
func (e *Engine) pastAbove(ctx context.Context, top *entry, floor uint64) ([]*entry, error) {
	past, seen := []*entry{top}, make(map[Hash]bool)
	for i := 0; i < len(past); i++ {
		for _, parent := range past[i].header.Parents {
			if seen[parent] {
				continue
			}
			var header *Header
			err := e.readUnless(ctx, func() (err error) {
				header, err = e.archive.header(parent)
				return err
			})
			if err != nil {
				return nil, err
			}
			if header == nil && e.config.Params.parentsAbove(floor, past[i]) {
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
// It reads r to the end and the machine holds the state, so bound a stranger's stream
// by what you can afford. It fails as New does, with [ErrConfig] if the store is not
// empty, with [ErrCorrupt] if the snapshot is damaged, forged or of another block,
// or with r's error. The store is written some 4 MiB at a time, but after a failure or
// a crash it still counts as empty.
func NewFromSnapshot(config Config, r io.Reader, trusted Hash) (*Engine, error) {
	return NewFromSnapshotContext(context.Background(), config, r, trusted)
}

// NewFromSnapshotContext is [NewFromSnapshot], which ends early with ctx's error. It
// cannot end a call to r.
func NewFromSnapshotContext(ctx context.Context, config Config, r io.Reader, trusted Hash) (*Engine, error) {
	e, err := newEmptyEngine(config)
	if err != nil {
		return nil, err
	}
	err = e.loadSnapshot(readerFunc(func(p []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		return r.Read(p)
	}), trusted)
	if err != nil {
		// If this fails too, whoever opens the store next does it.
		_ = snapshot.ClearUnfinished[Record](e.config.Store)
		return nil, err
	}
	return e, nil
}

func newEmptyEngine(config Config) (*Engine, error) {
	e, err := newEngine(config)
	if err != nil {
		return nil, err
	}
	if used, err := e.readMeta(); err != nil {
		return nil, err
	} else if used {
		return nil, fmt.Errorf("%w: a snapshot needs an empty store", ErrConfig)
	}
	return e, nil
}

// loadSnapshot gives each of the state's records to the machine and the store as it comes.
func (e *Engine) loadSnapshot(r io.Reader, trusted Hash) error {
	in, err := snapshot.NewReader(r, e.genesis.hash)
	if err != nil {
		return err
	}
	blocks, err := readHeaders(in, &e.config.Params, e.Network(), trusted)
	if err != nil {
		return err
	}
	// The headers go to the store last, but what is wrong with them is no fault of the state.
	top, b := blocks[0], newBatch(e.archive)
	if err := e.startAt(b, blocks); err != nil {
		return err
	}
	if err := e.openPool(); err != nil {
		return err
	}
	loader := snapshot.NewLoader[Record](e.config.Store)
	var storeErr error
	err = loadState(e.machine, func(yield func(Record) bool) {
		for storeErr == nil {
			key, value := in.Record(maxStateKeyBytes, maxStateValueBytes)
			if key == nil {
				return
			}
			if storeErr = loader.PutState(key, value); !yield(Record{Key: key, Value: value}) {
				return
			}
		}
	}, &top.header)
	// If the records broke off, that is why the root is wrong.
	if err := cmp.Or(storeErr, in.Err(), err); err != nil {
		return err
	}
	if err := in.Close(); err != nil {
		return err
	}
	for _, r := range b.Finish(&e.meta) { // with the meta record last
		if err := loader.Put(r); err != nil {
			return err
		}
	}
	return loader.Finish()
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

// MaxSnapshotPieceBytes is the length of the longest piece of a snapshot.
const MaxSnapshotPieceBytes = 1 << 20

// SnapshotPieces cuts a snapshot into pieces for peers who call [NewFromPeers]. It is
// safe for concurrent use.
type SnapshotPieces struct {
	r    io.ReaderAt
	list *snapshot.List
}

// NewSnapshotPieces hashes what [Engine.WriteSnapshot] wrote: the first size bytes of r,
// which is usually a file, and must not change. It fails with r's error, with
// [ErrConfig] if size is not positive, or with [ErrTooLarge] from about 32 GiB.
func NewSnapshotPieces(r io.ReaderAt, size int64) (*SnapshotPieces, error) {
	list, err := snapshot.ListOf(r, size)
	if err != nil {
		return nil, err
	}
	return &SnapshotPieces{r: r, list: list}, nil
}

// Piece returns the answer to a peer's [SnapshotPeers.Get]. Piece 0 lists the hashes of
// the others. It fails with [ErrConfig] if there is no such piece, or as reading does.
func (p *SnapshotPieces) Piece(i int) ([]byte, error) {
	switch {
	case i < 0 || i > len(p.list.Hashes):
		return nil, fmt.Errorf("%w: piece %d of a snapshot that has 0 to %d", ErrConfig, i, len(p.list.Hashes))
	case i == 0:
		return p.list.Encode(), nil
	}
	return p.list.Read(p.r, i-1)
}

// SnapshotPeers tells [NewFromPeers] whom to ask for a snapshot, and how.
type SnapshotPeers struct {
	// Peers need not be honest, but one must be. At most 1,024.
	Peers []PeerID
	// Get asks a peer for [SnapshotPieces.Piece] of the trusted block's snapshot, over
	// any transport. It must return when ctx ends, and should read no more than
	// [MaxSnapshotPieceBytes]. It is called for several peers at once. A peer is given
	// up after three errors in a row.
	Get func(ctx context.Context, peer PeerID, piece int) ([]byte, error)

	// Timeout bounds each call to Get. Default 1 minute.
	Timeout time.Duration
	// MaxBytes bounds the snapshot, and so the memory that a forger can make this node
	// spend. Default 4 GiB.
	MaxBytes int64

	// OnDrop, if set, is told of each peer that is given up. The error matches
	// [ErrOffence] if the peer has lied.
	OnDrop func(peer PeerID, err error)
	// OnProgress, if set, is told how many bytes have come. It starts again if a
	// snapshot turns out to be forged.
	OnProgress func(have, total int64)
}

// NewFromPeers is [NewFromSnapshotContext] for a snapshot that is fetched from peers.
// Each gives a list of the pieces' hashes, and the list that most have given is tried
// first. Every piece is checked against it as it comes, and the whole against the
// trusted hash, so liars only cost time. It fails with [ErrStalled] once no peer is left.
func NewFromPeers(ctx context.Context, config Config, trusted Hash, from SnapshotPeers) (e *Engine, err error) {
	const maxPeers = 1024
	if from.Get == nil || len(from.Peers) == 0 || len(from.Peers) > maxPeers {
		return nil, fmt.Errorf("%w: fetching a snapshot takes Get, and 1 to %d peers", ErrConfig, maxPeers)
	}
	if err := cmp.Or(
		errs.Settle("Timeout", &from.Timeout, time.Minute, time.Millisecond, math.MaxInt64),
		errs.Settle("MaxBytes", &from.MaxBytes, 4<<30, 1, math.MaxInt64),
	); err != nil {
		return nil, err
	}
	if _, err := newEmptyEngine(config); err != nil { // before any peer is troubled
		return nil, err
	}
	fetch := snapshot.Fetch[PeerID]{
		Get: from.Get, Timeout: from.Timeout, MaxBytes: from.MaxBytes, Dropped: from.OnDrop, Progress: from.OnProgress,
	}
	err = fetch.Run(ctx, from.Peers, func(r io.Reader) (err error) {
		e, err = NewFromSnapshotContext(ctx, config, r, trusted)
		return err
	})
	return e, err
}
