package api

import (
	"errors"
	"sync"
	"time"
)

const (
	fullBatch = 128
	linger    = 8 * time.Millisecond
)

var errInterrupted = errors.New("the check of a batch was interrupted")

// A batcher submits together the transactions of requests that come at about the same
// time: a signature among many costs less than half of one alone. The first request
// of a batch waits for others only if they are likely, so a lone client is not slowed.
type batcher struct {
	submit func(txs [][]byte) []error

	turn sync.Mutex // held by the request that leads a batch
	mu   sync.Mutex
	next *batch
	// expected is how many requests the last batch had, and lastAt when it ended.
	expected int
	lastAt   time.Time
}

type batch struct {
	txs        [][]byte
	requests   int
	errs       []error
	full, done chan struct{}
}

// add returns the engine's answer to each transaction.
func (b *batcher) add(txs [][]byte) []error {
	b.mu.Lock()
	if b.next == nil {
		b.next = &batch{full: make(chan struct{}), done: make(chan struct{})}
	}
	mine := b.next
	start, leads := len(mine.txs), mine.requests == 0
	mine.txs, mine.requests = append(mine.txs, txs...), mine.requests+1
	if len(mine.txs) >= fullBatch {
		b.next = nil
		close(mine.full)
	}
	b.mu.Unlock()

	if leads {
		b.lead(mine)
	}
	if <-mine.done; len(mine.errs) != len(mine.txs) {
		panic(errInterrupted) // The leader has the cause.
	}
	return mine.errs[start : start+len(txs)]
}

func (b *batcher) lead(mine *batch) {
	defer close(mine.done)
	b.turn.Lock()
	defer b.turn.Unlock()
	if b.expected > 1 && time.Since(b.lastAt) < linger {
		select {
		case <-mine.full:
		case <-time.After(linger):
		}
	}
	b.mu.Lock()
	if b.next == mine {
		b.next = nil
	}
	b.mu.Unlock()
	mine.errs = b.submit(mine.txs)
	b.expected, b.lastAt = mine.requests, time.Now()
}
