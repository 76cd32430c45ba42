package ethrpc

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/rpc"
)

const (
	// maxFilters bounds filters and subscriptions together.
	maxFilters = 1024
	// filterLife is how long a filter lasts without being polled.
	filterLife = 5 * time.Minute
	// maxBacklogBytes bounds what waits for one client. It is more than the logs of one
	// block at the default gas limit.
	maxBacklogBytes = 2 * maxResponseBytes
)

// errNoFilter has go-ethereum's words, on which tools install their filter anew.
var errNoFilter = errors.New("filter not found")

// A change is something to tell clients of. Just one of its fields is set.
type change struct {
	block *ref
	log   *types.Log
	tx    *types.Transaction
}

func (c change) size() int {
	switch {
	case c.log != nil:
		return logBytes(c.log)
	case c.tx != nil:
		return 1024 + 2*int(c.tx.Size())
	}
	return 2048
}

// A filter collects changes for one client, which polls it or subscribes to it.
type filter struct {
	// What it wants: one of these.
	blocks, txs bool
	logs        *logQuery
	// full asks for whole headers or transactions, rather than their hashes.
	full bool

	// A subscription has these. Wake is signalled when there is news, and hangUp called
	// if the client cannot keep up: JSON-RPC has no other way to say that it missed some.
	wake   chan struct{}
	hangUp func()

	// The set's lock guards the rest.
	backlog []change
	size    int
	polled  time.Time
}

func (f *filter) wants(c change) bool {
	return c.block != nil && f.blocks || c.tx != nil && f.txs || c.log != nil && f.logs != nil && f.logs.matches(c.log)
}

type filterSet struct {
	mu   sync.Mutex
	byID map[rpc.ID]*filter
}

// add starts a filter, under an ID that cannot be guessed.
func (s *filterSet) add(f *filter) (rpc.ID, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.expire(); len(s.byID) == maxFilters {
		return "", overLimit("there are %d filters and subscriptions, which is the limit", maxFilters)
	}
	id := rpc.NewID()
	s.byID[id], f.polled = f, time.Now()
	return id, nil
}

func (s *filterSet) expire() {
	for id, f := range s.byID {
		if f.wake == nil && time.Since(f.polled) > filterLife {
			delete(s.byID, id)
		}
	}
}

func (s *filterSet) remove(id rpc.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, found := s.byID[id]
	delete(s.byID, id)
	return found
}

// poll returns a filter, or nil, and if asked takes its backlog.
func (s *filterSet) poll(id rpc.ID, take bool) (f *filter, backlog []change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f = s.byID[id]; f != nil {
		if f.polled = time.Now(); take {
			backlog, f.backlog, f.size = f.backlog, nil, 0
		}
	}
	return f, backlog
}

// publish never waits for a client. It drops a filter that has fallen too far behind.
func (s *filterSet) publish(changes ...change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expire()
	for id, f := range s.byID {
		for _, c := range changes {
			if f.wants(c) {
				f.backlog, f.size = append(f.backlog, c), f.size+c.size()
			}
		}
		if f.size > maxBacklogBytes {
			s.drop(id)
		} else if len(f.backlog) > 0 {
			select {
			case f.wake <- struct{}{}:
			default:
			}
		}
	}
}

// drop ends a filter that has missed something, in a way that its client will notice.
func (s *filterSet) drop(id rpc.ID) {
	if hangUp := s.byID[id].hangUp; hangUp != nil {
		go hangUp()
	}
	delete(s.byID, id)
}

func (s *filterSet) dropAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range s.byID {
		s.drop(id)
	}
}

// observe tells clients of a block that joined or left the order. Logs are taken back
// in the reverse of the order in which they came.
func (api *ethAPI) observe(m move) {
	var changes []change
	for i, r := range m.receipts {
		for _, log := range r.Logs {
			log.Removed = m.undone
			changes = append(changes, change{log: log})
		}
		if m.undone {
			api.sent.Add(r.TxHash, slices.Clone(m.txs[i]))
		}
	}
	if m.undone {
		slices.Reverse(changes)
	} else {
		changes = append(changes, change{block: new(m.ref)})
	}
	api.filters.publish(changes...)
}

// render returns a change as the filter's client wants it.
func (api *ethAPI) render(ctx context.Context, f *filter, c change) (any, error) {
	switch {
	case c.log != nil:
		return c.log, nil
	case c.tx != nil && f.full:
		return api.pendingJSON(c.tx)
	case c.tx != nil:
		return c.tx.Hash(), nil
	case !f.full:
		return c.block.hash, nil
	}
	b, err := api.load(*c.block)
	if err != nil {
		return nil, err
	}
	return api.headerJSON(ctx, b)
}

// install starts a filter from the engine's present best block.
func (api *ethAPI) install(f *filter) (rpc.ID, error) {
	if f.logs != nil {
		if err := f.logs.check(); err != nil {
			return "", err
		}
		// Changes are those of the latest blocks, which such a client must not take for settled.
		if _, to := f.logs.bounds(); to < 0 && to != rpc.LatestBlockNumber && to != rpc.PendingBlockNumber {
			return "", invalidParams("invalid block range params: filters and subscriptions follow the latest block, so ask eth_getLogs for logs up to %q", to)
		}
	}
	return query(api, func() (rpc.ID, error) { return api.filters.add(f) })
}

func (api *ethAPI) NewFilter(q logQuery) (rpc.ID, error) { return api.install(&filter{logs: &q}) }

func (api *ethAPI) NewBlockFilter() (rpc.ID, error) { return api.install(&filter{blocks: true}) }

func (api *ethAPI) NewPendingTransactionFilter(full *bool) (rpc.ID, error) {
	return api.install(&filter{txs: true, full: full != nil && *full})
}

func (api *ethAPI) UninstallFilter(id rpc.ID) bool { return api.filters.remove(id) }

func (api *ethAPI) GetFilterChanges(ctx context.Context, id rpc.ID) (_ []any, err error) {
	if err := api.index.catchUp(); err != nil {
		return nil, err
	}
	f, backlog := api.filters.poll(id, true)
	if f == nil {
		return nil, errNoFilter
	}
	results := make([]any, len(backlog))
	for i, c := range backlog {
		if results[i], err = api.render(ctx, f, c); err != nil {
			return nil, err
		}
	}
	return results, nil
}

func (api *ethAPI) GetFilterLogs(ctx context.Context, id rpc.ID) ([]*types.Log, error) {
	f, _ := api.filters.poll(id, false)
	if f == nil || f.logs == nil {
		return nil, errNoFilter
	}
	return api.GetLogs(ctx, *f.logs)
}

// NewHeads is served as eth_subscribe("newHeads"), and the next two likewise. It reports
// each block that joins the order, so a reorg repeats numbers.
func (api *ethAPI) NewHeads(ctx context.Context) (*rpc.Subscription, error) {
	return api.subscribe(ctx, &filter{blocks: true, full: true})
}

func (api *ethAPI) Logs(ctx context.Context, q *logQuery) (*rpc.Subscription, error) {
	if q == nil {
		q = new(logQuery)
	}
	return api.subscribe(ctx, &filter{logs: q})
}

func (api *ethAPI) NewPendingTransactions(ctx context.Context, full *bool) (*rpc.Subscription, error) {
	return api.subscribe(ctx, &filter{txs: true, full: full != nil && *full})
}

func (api *ethAPI) subscribe(ctx context.Context, f *filter) (*rpc.Subscription, error) {
	notifier, canNotify := rpc.NotifierFromContext(ctx)
	client, connected := rpc.ClientFromContext(ctx)
	if !canNotify || !connected {
		return nil, rpc.ErrNotificationsUnsupported
	}
	f.wake, f.hangUp = make(chan struct{}, 1), client.Close
	id, err := api.install(f)
	if err != nil {
		return nil, err
	}
	subscription := notifier.CreateSubscription()
	go func() {
		defer api.filters.remove(id)
		for {
			select {
			case <-subscription.Err(): //nolint:errcheck // Whatever the cause, the client has gone.
				return
			case <-f.wake:
			}
			_, backlog := api.filters.poll(id, true)
			for _, c := range backlog {
				result, err := api.render(context.WithoutCancel(ctx), f, c)
				if errors.Is(err, errMoved) { // The block that took its place is on its way.
					continue
				}
				if err != nil || notifier.Notify(subscription.ID, result) != nil {
					client.Close()
					return
				}
			}
		}
	}()
	return subscription, nil
}
