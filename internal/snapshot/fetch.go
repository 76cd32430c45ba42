package snapshot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
)

const (
	// window is how many pieces are fetched, and held, at a time.
	window = 16
	// maxAsked is how many peers are asked for pieces at a time.
	maxAsked = 8
	// maxFailures is how often in a row a peer may fail to answer.
	maxFailures = 3
)

// A Fetch gets a snapshot from peers. Only the whole can be checked against the
// trusted block, so each peer first commits to a list of pieces. One that sends a
// piece that is not on its list has lied, and if the pieces of a list add up to a
// forgery, so have all who gave that list.
type Fetch[P comparable] struct {
	// Get asks a peer for its list, which is piece 0, or for a later piece.
	Get      func(ctx context.Context, peer P, piece int) ([]byte, error)
	Timeout  time.Duration
	MaxBytes int64
	// Dropped and Progress, if set, are called on Run's goroutine.
	Dropped  func(peer P, why error)
	Progress func(have, total int64)

	sources []*source[P]
	lastWhy error
}

// A source is a peer. One goroutine at a time deals with it.
type source[P comparable] struct {
	peer     P
	list     *List
	listText string // equal for equal lists
	failures int
	dropped  error
}

// Run calls load with the snapshot of one list after another, until that succeeds.
// Load must fail with errs.Corrupt if the snapshot is to blame.
func (f *Fetch[P]) Run(ctx context.Context, peers []P, load func(io.Reader) error) error {
	for i, peer := range peers {
		if !slices.Contains(peers[:i], peer) {
			f.sources = append(f.sources, &source[P]{peer: peer})
		}
	}
	for len(f.sources) > 0 && ctx.Err() == nil {
		f.askForLists(ctx)
		backers := f.mostBacked()
		if len(backers) == 0 {
			continue
		}
		r := &stream[P]{Fetch: f, ctx: ctx, list: backers[0].list, backers: backers}
		switch err := load(r); {
		case err == nil || errors.Is(err, errs.Fault):
			return err
		case r.err != nil: // The backers have been dropped one by one.
		case errors.Is(err, errs.Corrupt):
			f.drop(backers, offence(err))
		case errors.Is(err, errs.Version) || errors.Is(err, errs.Network):
			f.drop(backers, err)
		default:
			return err
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return fmt.Errorf("%w: no peer is left to ask for the snapshot; the last: %w", errs.Stalled, f.lastWhy)
}

func offence(err error) error { return fmt.Errorf("%w: %w", errs.Offence, err) }

func (f *Fetch[P]) drop(sources []*source[P], why error) {
	for _, s := range sources {
		s.dropped = cmp.Or(s.dropped, why)
	}
	f.sweep()
}

func isDropped[P comparable](s *source[P]) bool { return s.dropped != nil }

// sweep reports and forgets the peers that were dropped.
func (f *Fetch[P]) sweep() {
	for _, s := range f.sources {
		if s.dropped != nil {
			if f.lastWhy = s.dropped; f.Dropped != nil {
				f.Dropped(s.peer, s.dropped)
			}
		}
	}
	f.sources = slices.DeleteFunc(f.sources, isDropped)
}

// ask returns a piece, or false. It is no failure of the peer's if ctx ends.
func (f *Fetch[P]) ask(ctx context.Context, s *source[P], piece int) ([]byte, bool) {
	limited, cancel := context.WithTimeout(ctx, f.Timeout)
	defer cancel()
	data, err := f.Get(limited, s.peer, piece)
	if err == nil {
		s.failures = 0
	} else if ctx.Err() == nil {
		if s.failures++; s.failures == maxFailures {
			s.dropped = fmt.Errorf("%w: piece %d: %w", errs.Stalled, piece, errs.Cause(err))
		}
	}
	return data, err == nil
}

// together calls work for all the sources at once. A panic ends the others' context.
func together[P comparable](sources []*source[P], cancel func(), work func(*source[P])) {
	var next atomic.Int64
	parallel.Run(len(sources), func() {
		returned := false
		defer func() {
			if !returned {
				cancel()
			}
		}()
		if i := int(next.Add(1)) - 1; i < len(sources) {
			work(sources[i])
		}
		returned = true
	})
}

// askForLists asks the peers that have given no list. Once there is one, it waits
// only a little for more; those who are late are asked again if that one fails.
func (f *Fetch[P]) askForLists(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var late *time.Timer
	hurry := sync.OnceFunc(func() { late = time.AfterFunc(f.Timeout/10, cancel) })
	together(f.sources, cancel, func(s *source[P]) {
		for s.list == nil && s.dropped == nil && ctx.Err() == nil {
			if data, ok := f.ask(ctx, s, 0); ok {
				s.dropped = f.takeList(s, data)
			}
		}
		if s.list != nil {
			hurry()
		}
	})
	if late != nil {
		late.Stop()
	}
	f.sweep()
}

func (f *Fetch[P]) takeList(s *source[P], data []byte) error {
	list, err := DecodeList(data)
	switch {
	case errors.Is(err, errs.Version):
		return err
	case err != nil:
		return offence(err)
	case list.Size > f.MaxBytes:
		return fmt.Errorf("%w: a snapshot of %d bytes, the limit is %d", errs.TooLarge, list.Size, f.MaxBytes)
	}
	s.list, s.listText = list, string(data)
	return nil
}

// mostBacked returns the peers behind the list that most have given. Of two with as
// many, the shorter snapshot costs less to try.
func (f *Fetch[P]) mostBacked() (best []*source[P]) {
	backers := make(map[string][]*source[P])
	for _, s := range f.sources {
		if s.list == nil {
			continue
		}
		backers[s.listText] = append(backers[s.listText], s)
		if these := backers[s.listText]; len(these) > len(best) || len(these) == len(best) && s.list.Size < best[0].list.Size {
			best = these
		}
	}
	return best
}

// A stream is the snapshot of one list. It fetches as it is read.
type stream[P comparable] struct {
	*Fetch[P]
	ctx     context.Context
	list    *List
	backers []*source[P]

	next   int      // the first piece that has not been fetched
	pieces [][]byte // fetched, and not yet read
	err    error
}

func (r *stream[P]) Read(p []byte) (int, error) {
	if len(r.pieces) == 0 && r.err == nil {
		if r.next == len(r.list.Hashes) {
			return 0, io.EOF
		}
		r.err = r.fill()
	}
	if r.err != nil {
		return 0, r.err
	}
	n := copy(p, r.pieces[0])
	if r.pieces[0] = r.pieces[0][n:]; len(r.pieces[0]) == 0 {
		r.pieces[0], r.pieces = nil, r.pieces[1:]
	}
	return n, nil
}

// fill fetches the next window of pieces.
func (r *stream[P]) fill() error {
	w := &pending{pieces: make([][]byte, min(window, len(r.list.Hashes)-r.next))}
	for w.missing = len(w.pieces); w.missing > 0; r.sweep() {
		if err := r.ctx.Err(); err != nil {
			return err
		}
		if r.backers = slices.DeleteFunc(slices.Clone(r.backers), isDropped); len(r.backers) == 0 {
			return errs.Stalled
		}
		r.askForPieces(w)
	}
	if r.pieces, r.next = w.pieces, r.next+len(w.pieces); r.Progress != nil {
		r.Progress(min(r.list.Size, int64(r.next)*PieceBytes), r.list.Size)
	}
	return nil
}

// askForPieces returns when the window is full, or the peers that it asked are dropped.
func (r *stream[P]) askForPieces(w *pending) {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	together(r.backers[:min(maxAsked, len(r.backers))], cancel, func(s *source[P]) {
		for s.dropped == nil && ctx.Err() == nil {
			i := w.take()
			piece, ok := r.ask(ctx, s, 1+r.next+i)
			if !ok {
				continue
			}
			if err := r.list.Check(r.next+i, piece); err != nil {
				s.dropped = offence(err)
			} else if w.put(i, piece) {
				cancel()
			}
		}
	})
}

// pending is a window of pieces that is being fetched.
type pending struct {
	mu      sync.Mutex
	pieces  [][]byte
	missing int
	turn    int
}

// take returns the next piece in turn that is missing. At the end that is one which
// another peer has been asked for, so that a slow peer holds nothing up.
func (w *pending) take() (i int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for range w.pieces {
		if i, w.turn = w.turn, (w.turn+1)%len(w.pieces); w.pieces[i] == nil {
			break
		}
	}
	return i
}

// put takes a piece, and reports whether the window is full.
func (w *pending) put(i int, piece []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.pieces[i] == nil {
		w.pieces[i], w.missing = piece, w.missing-1
	}
	return w.missing == 0
}
