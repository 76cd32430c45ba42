package api

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"sync"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mazzaroth-go/mazzaroth"
)

const keepAlive = 15 * time.Second

// An Event is the data of one server-sent event of GET /events.
type Event struct {
	Block        mazzaroth.Hash    `json:"block"`
	Position     uint64            `json:"position"`
	Undone       bool              `json:"undone"`
	Miner        mazzaroth.Address `json:"miner"`
	Transactions []Outcome         `json:"transactions"`
}

// An Outcome tells whether a transaction took effect in a block.
type Outcome struct {
	ID       mazzaroth.Hash `json:"id"`
	Accepted bool           `json:"accepted"`
}

func eventOf(e mazzaroth.Event) Event {
	event := Event{Block: e.Block, Position: e.Position, Undone: e.Undone, Miner: e.Miner}
	for i, tx := range e.Transactions {
		event.Transactions = append(event.Transactions, Outcome{mazzaroth.HashOf(tx), e.Receipt.Accepted[i]})
	}
	return event
}

// start returns where a stream begins: after the last event that the client saw, or at
// a position, or else with what comes next.
func (s *server) start(r *http.Request, confirmed bool) (cursor mazzaroth.Cursor, err error) {
	if id := cmp.Or(r.Header.Get("Last-Event-ID"), query(r, "after")); id != "" {
		return cursor, cursor.UnmarshalText([]byte(id))
	}
	last := s.Engine.Best()
	if confirmed {
		last = s.Engine.Confirmed()
	}
	from, err := number("from", query(r, "from"), last.Size, 0, math.MaxUint64)
	if err != nil {
		return cursor, err
	}
	return s.Engine.CursorAt(from)
}

// events follows the order for a client, at the client's pace. It holds up nothing else.
func (s *server) events(w http.ResponseWriter, r *http.Request) {
	only := query(r, "confirmed")
	if only != "" && only != "true" && only != "false" {
		fail(w, &Error{http.StatusBadRequest, "confirmed: want true or false"})
		return
	}
	cursor, err := s.start(r, only == "true")
	if err != nil {
		fail(w, err)
		return
	}
	if !s.guard.openStream() {
		fail(w, &Error{http.StatusServiceUnavailable, "too many streams are open"})
		return
	}
	defer s.guard.closeStream()
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	if r.Method == http.MethodHead {
		return
	}

	var pinger sync.WaitGroup
	defer pinger.Wait()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	out := &eventWriter{w: w, quoted: wantsQuotes(r), broken: cancel}
	out.write(fmt.Appendf(nil, "id: %v\n\n", cursor)) // A client that reconnects goes on from here.
	pinger.Go(func() { out.ping(ctx) })

	allowance := s.guard.bucket(r)
	for e, err := range s.Engine.Follow(ctx, cursor, mazzaroth.FollowConfig{Confirmed: only == "true", Wait: true}) {
		if err == nil {
			err = allowance.WaitN(ctx, min(1+len(e.Transactions)/256, allowance.Burst()))
		}
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			send(out, "event: error", asError(err))
			return
		case e.Undone:
			send(out, "event: undone\nid: "+e.Cursor.String(), eventOf(e))
		default:
			send(out, "event: applied\nid: "+e.Cursor.String(), eventOf(e))
		}
	}
}

type eventWriter struct {
	mu     sync.Mutex
	w      http.ResponseWriter
	quoted bool
	broken func()
}

func send[T any](out *eventWriter, fields string, value T) {
	data, err := json.Marshal(value)
	if err != nil {
		out.broken()
		return
	}
	if out.quoted {
		data = mazzaroth.QuoteNumbers(data)
	}
	out.write(fmt.Appendf(nil, "%s\ndata: %s\n\n", fields, data))
}

func (out *eventWriter) write(text []byte) {
	out.mu.Lock()
	defer out.mu.Unlock()
	control := http.NewResponseController(out.w)
	_ = control.SetWriteDeadline(time.Now().Add(requestTimeout))
	if _, err := out.w.Write(text); err != nil || control.Flush() != nil {
		out.broken()
	}
}

// ping keeps proxies from closing a quiet stream, and finds clients that are gone.
func (out *eventWriter) ping(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(keepAlive):
			out.write([]byte(":\n\n"))
		}
	}
}
