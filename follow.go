package mazzaroth

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"iter"
	"slices"
	"sync"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/snapshot"
)

// An Event is a block that joins the end of the order, or leaves it.
type Event struct {
	// Step is the block as it was executed: its Position, Transactions and so on.
	Step
	// Undone tells that the block leaves the order. Step and Receipt are then the ones
	// that it joined with. Most such blocks come back, maybe with another outcome.
	Undone  bool
	Block   Hash
	Header  *Header
	Receipt Receipt
	// Cursor is where to go on after this event. Store it in one atomic write with
	// whatever the event does to your data.
	Cursor Cursor
}

// FollowConfig sets up [Engine.Follow].
type FollowConfig struct {
	// Confirmed holds blocks back until they are confirmed. One can still be undone, rarely.
	Confirmed bool
	// Wait makes the loop wait for more blocks, where it would end.
	Wait bool
}

// Follow yields the events that take a copy of the order, such as an index, from a
// cursor to the engine's order: it undoes what a reorg has taken away, last first, and
// applies what follows. That holds however old the cursor is, and across restarts.
// The events belong to the caller. A loop over them holds no lock, and may call the engine.
//
// An error is the last thing yielded: ctx's, [ErrClosed], an [ErrFault], [ErrPruned]
// if the way from the cursor is not kept, or [ErrUnknownBlock] for a cursor on a block
// that this node lacks.
func (e *Engine) Follow(ctx context.Context, from Cursor, config FollowConfig) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		e.watchers.startTrail()
		f := follower{engine: e, config: config, at: from}
		for {
			event, err := f.next(ctx)
			if err != nil {
				yield(Event{}, err)
			}
			if event == nil || !yield(*event, nil) {
				return
			}
		}
	}
}

type follower struct {
	engine *Engine
	config FollowConfig
	at     Cursor
	// branch leads to a cursor that the engine had forgotten, from the head chain.
	branch []move
}

// next returns the next event, or nil.
func (f *follower) next(ctx context.Context) (*Event, error) {
	for {
		changed := f.engine.watchers.changed()
		m, err := f.engine.nextMove(ctx, f.at, f.goal)
		if errors.Is(err, errOffTrail) || err == nil && m != nil && m.undo {
			if event, err := f.rewound(); event != nil || err != nil {
				return event, err
			}
		}
		if errors.Is(err, errOffTrail) {
			m, err = f.retrace(ctx)
		}
		switch {
		case errors.Is(err, errMoved):
			continue
		case err != nil:
			return nil, err
		case m != nil:
			return f.event(m)
		case !f.config.Wait:
			return nil, nil
		}
		select {
		case <-ctx.Done():
		case <-changed.Done():
		}
	}
}

// goal never lies behind the follower: only a reorg takes a block back.
func (f *follower) goal() (uint64, error) {
	last := f.engine.points.best
	if f.config.Confirmed {
		last = f.engine.points.confirmed
	}
	return max(f.at.next, last.size()), nil
}

func (f *follower) event(m *move) (*Event, error) {
	block, err := f.engine.Block(m.Block)
	if err != nil {
		return nil, err
	}
	return f.take(m, block), nil
}

// rewound returns the event that undoes the position before the cursor, if a rewind has
// deleted that.
func (f *follower) rewound() (event *Event, err error) {
	position := f.at.next - 1
	err = f.engine.read(func() error {
		_, err := f.engine.archive.Find(records.RewoundKey(position, f.at.via), func(value []byte) error {
			var rec records.Rewound
			if err := rec.Decode(value); err != nil {
				return err
			}
			block, err := decodeBlock(rec.Block, uint64(len(rec.Block)))
			if err == nil {
				event = f.take(&move{execution: execution{Order: rec.Order, position: position}, before: Cursor{position, rec.Before}, undo: true}, block)
			}
			return err
		})
		return err
	})
	return event, err
}

// take moves the cursor, and returns that as an event.
func (f *follower) take(m *move, block *Block) *Event {
	f.at = m.to()
	return &Event{
		Step: m.step(block.Transactions), Undone: m.undo, Block: m.Block, Header: &block.Header,
		Receipt: receiptOf(&m.Order).clone(), Cursor: f.at,
	}
}

// retrace returns the move back from a cursor on a branch that was undone long ago.
// The store has no receipts for it, so it is executed once more.
func (f *follower) retrace(ctx context.Context) (*move, error) {
	if len(f.branch) == 0 || f.branch[len(f.branch)-1].after != f.at {
		var r *route
		err := f.engine.visit(ctx, func() (_ *route, err error) {
			if r, err = f.engine.routeTo(ctx, f.at.via); err != nil {
				return nil, err
			}
			r.branch = slices.DeleteFunc(r.branch, func(m move) bool { return m.position >= f.at.next })
			return r, nil
		}, func(*Header, StateMachine) error { return nil })
		if err != nil {
			return nil, err
		}
		if f.branch = r.branch; r.fork.via == f.at.via && f.at.next <= r.fork.next {
			return nil, errMoved // back onto the head chain
		}
		if len(f.branch) == 0 || f.branch[len(f.branch)-1].after != f.at {
			return nil, fmt.Errorf("%w: block %v does not order position %d", ErrCorrupt, f.at.via, f.at.next-1)
		}
		f.engine.watchers.addToTrail(f.branch...)
	}
	m := f.branch[len(f.branch)-1]
	f.branch, m.undo = f.branch[:len(f.branch)-1], true
	return &m, nil
}

// A Cursor is a place in an order, between two blocks. Unlike a position, it also tells
// which order, so that [Engine.Follow] can find the way from it after any reorg. It is
// good on every node that has its blocks. The zero Cursor is before genesis.
type Cursor struct {
	next uint64
	via  Hash // the head-chain block that ordered the position before next
}

// Position returns that of the block after the cursor, which is how many come before it.
func (c Cursor) Position() uint64 { return c.next }

const (
	cursorVersion = 1
	cursorBytes   = 1 + 8 + len(Hash{}) + crc32.Size
)

// MarshalBinary returns 45 bytes. It never fails.
func (c Cursor) MarshalBinary() ([]byte, error) { return c.encode(), nil }

func (c Cursor) encode() []byte {
	b := append(binary.BigEndian.AppendUint64([]byte{cursorVersion}, c.next), c.via[:]...)
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

// UnmarshalBinary fails with [ErrVersion] or [ErrEncoding], and then leaves c as it was.
// No bytes give the zero Cursor, so a cursor that was never stored starts from genesis.
func (c *Cursor) UnmarshalBinary(data []byte) error {
	var read Cursor
	if len(data) > 0 && data[0] != cursorVersion {
		return fmt.Errorf("%w: the cursor has version %d, and this release reads %d", ErrVersion, data[0], cursorVersion)
	}
	if len(data) == cursorBytes {
		read = Cursor{binary.BigEndian.Uint64(data[1:]), Hash(data[1+8:])}
	}
	if len(data) > 0 && !slices.Equal(data, read.encode()) {
		return fmt.Errorf("%w: the cursor is damaged", ErrEncoding)
	}
	*c = read
	return nil
}

// String returns the binary form in hex.
func (c Cursor) String() string { return hex.EncodeToString(c.encode()) }

// MarshalText is like [Cursor.String].
func (c Cursor) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText reads what [Cursor.String] gave. It fails as [Cursor.UnmarshalBinary] does.
func (c *Cursor) UnmarshalText(text []byte) error {
	// One byte too many is enough to refuse any longer text.
	data, err := hex.AppendDecode(nil, text[:min(len(text), 2*(cursorBytes+1))])
	if err != nil {
		return fmt.Errorf("%w: a cursor: %w", ErrEncoding, err)
	}
	return c.UnmarshalBinary(data)
}

// CursorAt returns the cursor just before a position of the best block's order. For the
// size of the best block, that is the order's end. It fails with [ErrPruned] below
// [Engine.FirstPosition], and with [ErrUnknownBlock] past the end.
func (e *Engine) CursorAt(position uint64) (c Cursor, err error) {
	err = e.read(func() error {
		if c = cursorAfter(e.points.best); position == c.next {
			return nil
		}
		m, err := e.moveAt(position)
		c = m.before
		return err
	})
	return c, err
}

// FirstPosition returns the first position of the order that the node keeps: 0, unless
// it prunes or started from a snapshot.
func (e *Engine) FirstPosition() uint64 {
	e.view.RLock()
	defer e.view.RUnlock()
	return e.meta.First
}

func cursorAfter(n *entry) Cursor { return Cursor{n.size(), n.hash} }

// A move applies or undoes one position of some order.
type move struct {
	execution
	before, after Cursor
	undo          bool
}

func (m *move) to() Cursor {
	if m.undo {
		return m.before
	}
	return m.after
}

// moveAt reads a position of the best block's order. It needs the view lock.
func (e *Engine) moveAt(position uint64) (m move, err error) {
	if position < e.meta.First {
		return move{}, fmt.Errorf("%w: the order starts at position %d, not %d", ErrPruned, e.meta.First, position)
	}
	if size := e.points.best.size(); position >= size {
		return move{}, fmt.Errorf("%w at position %d: the order has %d", ErrUnknownBlock, position, size)
	}
	if m.Order, err = e.archive.Order(position); err != nil {
		return move{}, err
	}
	var place records.Place
	if err := e.archive.Need(records.Key(records.PlaceKind, m.Block), place.Decode); err != nil {
		return move{}, err
	}
	m.position, m.after = position, Cursor{position + 1, place.Via}
	if position == 0 {
		return m, nil
	}
	place, kept, err := e.archive.Place(m.Previous)
	if !kept { // Any later block that stays on the head chain will do.
		place.Via = e.points.final.hash
	}
	m.before = Cursor{position, place.Via}
	return m, err
}

// onChain reports whether a cursor is in the best block's order. It needs the view lock.
func (e *Engine) onChain(c Cursor) (bool, error) {
	if c.next == 0 {
		return true, nil
	}
	place, ordered, err := e.archive.Place(c.via)
	if err == nil && !ordered && c.next == e.meta.First && c.next < e.points.best.size() { // Its block has just been pruned.
		first, err := e.archive.Order(c.next)
		return first.Previous == c.via, err
	}
	return ordered && place.Via == c.via && c.next <= place.Position+1, err
}

var errOffTrail = errors.New("the cursor is on a branch that is forgotten")

// nextMove returns the first move from a cursor to a position of the best block's order,
// or nil if it is there. It calls goal for that position, under the view lock.
func (e *Engine) nextMove(ctx context.Context, from Cursor, goal func() (uint64, error)) (m *move, err error) {
	err = e.readUnless(ctx, func() error {
		to, err := goal()
		if err != nil {
			return err
		}
		onChain, err := e.onChain(from)
		switch {
		case err != nil || onChain && from.next == to:
			return err
		case !onChain:
			m, err = e.watchers.fromTrail(from)
		case from.next < to:
			m = new(move)
			*m, err = e.moveAt(from.next)
		default:
			m = new(move)
			*m, err = e.moveAt(from.next - 1)
			m.undo = true
		}
		return err
	})
	return m, err
}

// readUnless is read for a caller who may have given up.
func (e *Engine) readUnless(ctx context.Context, query func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return e.read(query)
}

// The trail's limits. A reorg that is longer than that is rare enough to execute again.
const (
	maxTrailMoves = 4096
	maxTrailBytes = 16 << 20
)

// watchers is what commits owe to those who follow the order or read old states.
// Until there is one, they owe nothing. Its lock comes after all the engine's others.
type watchers struct {
	mu sync.Mutex

	// nextChange ends with the next commit.
	nextChange context.Context
	signal     context.CancelFunc

	views []*snapshot.View

	// trail holds the moves that reorgs have lately undone, by the cursor after each.
	trail      map[Cursor]move
	trailOrder []Cursor
	trailBytes int

	// spare is the second machine, while nobody uses it.
	spare *replica
	idle  int           // commits since it was last used
	free  chan struct{} // while somebody has the turn; closed when they are done
}

// changed returns a context that ends when the engine next commits or closes.
func (w *watchers) changed() context.Context {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.nextChange == nil {
		w.nextChange, w.signal = context.WithCancel(context.Background())
	}
	return w.nextChange
}

// wake is called after each commit, and when the engine closes.
func (w *watchers) wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.nextChange != nil {
		w.signal()
		w.nextChange = nil
	}
	if w.spare != nil {
		if w.idle++; w.idle > maxIdleCommits {
			w.spare = nil
		}
	}
}

// beforeWrite saves what a write is about to destroy and someone still needs. It needs
// the view lock, and cannot fail: whoever misses something finds that out alone.
func (e *Engine) beforeWrite(batch []Record) {
	views, trailing := e.watchers.interest()
	if len(views) == 0 && !trailing {
		return
	}
	undone := 0
	for _, r := range batch {
		for _, view := range views {
			view.Keep(r.Key)
		}
		if !trailing || r.Key[0] != records.OrderKind || undone == maxTrailMoves {
			continue
		}
		if position := binary.BigEndian.Uint64(r.Key[1:]); position >= e.points.final.size() && position < e.points.best.size() {
			if m, err := e.moveAt(position); err == nil {
				e.watchers.addToTrail(m)
			}
			undone++
		}
	}
}

func (w *watchers) interest() (views []*snapshot.View, trailing bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.views), w.trail != nil
}

func (w *watchers) startTrail() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.trail == nil {
		w.trail = make(map[Cursor]move)
	}
}

func (w *watchers) addToTrail(moves ...move) {
	w.mu.Lock()
	defer w.mu.Unlock()
	size := func(m move) int { return len(m.Accepted) + len(m.Data) }
	for _, m := range moves {
		if _, known := w.trail[m.after]; !known {
			w.trail[m.after], w.trailOrder, w.trailBytes = m, append(w.trailOrder, m.after), w.trailBytes+size(m)
		}
		for ; len(w.trailOrder) > maxTrailMoves || w.trailBytes > maxTrailBytes; w.trailOrder = w.trailOrder[1:] {
			w.trailBytes -= size(w.trail[w.trailOrder[0]])
			delete(w.trail, w.trailOrder[0])
		}
	}
}

// fromTrail returns the move back from a cursor that is off the head chain.
func (w *watchers) fromTrail(c Cursor) (*move, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	m, ok := w.trail[c]
	if !ok {
		return nil, errOffTrail
	}
	m.undo = true
	return &m, nil
}

func (w *watchers) addView(view *snapshot.View) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.views = append(w.views, view)
}

func (w *watchers) dropView(view *snapshot.View) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.views = slices.DeleteFunc(w.views, func(v *snapshot.View) bool { return v == view })
}

// tryTakeSpare takes the turn with the second machine, or returns what to wait for.
func (w *watchers) tryTakeSpare() (spare *replica, free <-chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.free != nil {
		return nil, w.free
	}
	spare, w.spare, w.free = w.spare, nil, make(chan struct{})
	return spare, nil
}

func (w *watchers) putSpare(spare *replica) {
	w.mu.Lock()
	defer w.mu.Unlock()
	close(w.free)
	w.spare, w.idle, w.free = spare, 0, nil
}
