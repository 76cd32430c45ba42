package main

import (
	"context"
	"log/slog"
	"math/big"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

const (
	checkInterval  = 500 * time.Millisecond
	rateWindow     = time.Minute
	remindInterval = time.Minute // of a problem, in the log
	alarmTime      = time.Hour   // for which an undone block or a conflict is reported
	loggedTxs      = 20
)

// health watches a node, and says what is wrong in the log, /status and the metrics.
type health struct {
	node   *node
	report atomic.Pointer[report]

	mu                sync.Mutex
	conflict, undone  incident
	conflicts, undoes atomic.Int64

	// These are watch's own.
	samples                 []sample
	grewAt, confirmedAt     time.Time // when the best and the confirmed block last changed
	confirmed               uint64
	accompaniedAt, reminded time.Time
	hadPeers                bool
	claims                  map[mazzaroth.PeerID]claim
}

// A report is the outcome of one check.
type report struct {
	mazzaroth.Health
	blockRate, hashrate float64
	problems            []api.Problem
	apart               []mazzaroth.PeerID // the peers on the other side of a split
	synced              int64
}

// An incident is the latest time that something befell a block.
type incident struct {
	block mazzaroth.Hash
	at    time.Time
}

// A sample is the best block at one time.
type sample struct {
	at   time.Time
	best *mazzaroth.Header
}

func newHealth(n *node) *health {
	now := time.Now()
	h := &health{node: n, grewAt: now, confirmedAt: now, accompaniedAt: now, samples: []sample{{now, n.engine.Best()}}}
	h.report.Store(new(report))
	return h
}

func (h *health) latest() *report { return h.report.Load() }

func (h *health) noteUpdate(update mazzaroth.Update) {
	if len(update.Conflicts)+len(update.ConfirmedUndone) == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.conflicts.Add(int64(len(update.Conflicts)))
	// The weight of a refused block is only its own claim, which anyone can make.
	if i := slices.IndexFunc(update.Conflicts, func(b mazzaroth.Hash) bool { return slices.Contains(update.Added, b) }); i >= 0 {
		h.conflict = incident{update.Conflicts[i], time.Now()}
	}
	if h.undoes.Add(int64(len(update.ConfirmedUndone))); len(update.ConfirmedUndone) > 0 {
		h.undone = incident{update.ConfirmedUndone[0], time.Now()}
		lost := lostTxs(update)
		slog.Error("a reorg undid confirmed blocks", "blocks", len(update.ConfirmedUndone), "block", h.undone.block,
			"no_longer_accepted", len(lost), "transactions", lost[:min(len(lost), loggedTxs)])
	}
}

// lostTxs returns the transactions that were confirmed before an update, and are not accepted after it.
func lostTxs(update mazzaroth.Update) (lost []mazzaroth.Hash) {
	wasConfirmed, accepted := map[mazzaroth.Hash]bool{}, map[mazzaroth.Hash]bool{}
	for _, block := range update.ConfirmedUndone {
		wasConfirmed[block] = true
	}
	for _, block := range update.Applied {
		for i, id := range block.TxIDs {
			accepted[id] = accepted[id] || block.Receipt.Accepted[i]
		}
	}
	for _, block := range slices.Backward(update.Undone) {
		for i, id := range block.TxIDs {
			if wasConfirmed[block.Block] && block.Receipt.Accepted[i] && !accepted[id] {
				lost = append(lost, id)
			}
		}
	}
	return lost
}

// watch checks the node until ctx ends, or the engine fails.
func (h *health) watch(ctx context.Context) error {
	n, logged := h.node, uint64(0)
	for tick := 1; sleep(ctx, checkInterval); tick++ {
		n.setMinPeers()
		if err := h.check(time.Now()); err != nil {
			return err
		}
		switch progress, best := n.runner.Progress(), n.engine.Best(); {
		case progress.CatchingUp && progress.Goal > best.Size && tick%2 == 0:
			slog.Info("catching up", "size", best.Size, "goal", progress.Goal)
		case best.Size != logged && tick%20 == 0:
			logged = best.Size
			slog.Info("chain", "size", best.Size, "best", best.Hash(), "peers", len(n.host.Connected()))
		}
	}
	return nil
}

func (h *health) check(now time.Time) (err error) {
	n, before, next := h.node, h.latest(), new(report)
	if next.Health, err = n.engine.Health(); err != nil {
		return err
	}
	progress, best := n.runner.Progress(), n.engine.Best()
	if best.Weight != h.samples[len(h.samples)-1].best.Weight {
		h.grewAt = now
	}
	if size := n.engine.Confirmed().Size; size != h.confirmed || next.HeldBack == "" {
		h.confirmed, h.confirmedAt = size, now
	}
	if slices.ContainsFunc(progress.Peers, func(p mazzaroth.PeerProgress) bool { return p.Err == nil }) {
		h.accompaniedAt, h.hadPeers = now, true
	}
	next.blockRate, next.hashrate = h.measure(sample{now, best}, progress.CatchingUp)
	next.synced = max(before.synced, n.added.Load()-n.mined.Load()-n.submitted.Load())
	next.apart = h.findApart(now, progress)
	next.problems = h.diagnose(now, progress, next)
	h.announce(now, before.problems, next.problems)
	h.report.Store(next)
	return nil
}

// measure returns the blocks and the attempts of a second. Blocks that come in a
// catch-up were not mined in the time that it takes.
func (h *health) measure(now sample, catchingUp bool) (blockRate, hashrate float64) {
	h.samples = slices.DeleteFunc(h.samples, func(s sample) bool {
		return catchingUp || now.at.Sub(s.at) > rateWindow || s.best.Size == 1 || now.best.Weight.Lt(&s.best.Weight)
	})
	h.samples = append(h.samples, now)
	first := h.samples[0]
	seconds := now.at.Sub(first.at).Seconds()
	if seconds == 0 {
		return 0, 0
	}
	work, _ := new(big.Int).Sub(now.best.Weight.ToBig(), first.best.Weight.ToBig()).Float64()
	return max(0, float64(now.best.Size)-float64(first.best.Size)) / seconds, work / float64(max(1, h.rules().AttemptWork)) / seconds
}

// rules returns those of the next block, without the genesis balances.
func (h *health) rules() mazzaroth.Params {
	params := h.node.params
	params.Balances = nil                                           // They are slow to copy.
	rules, _ := params.Rules(params.Era(h.node.engine.Best().Size)) // The engine has accepted them.
	return rules
}

// announce logs what has begun and what is over, and now and then what goes on.
func (h *health) announce(now time.Time, before, after []api.Problem) {
	sameAs := func(p api.Problem) func(api.Problem) bool {
		return func(other api.Problem) bool { return other.Kind == p.Kind }
	}
	remind := now.Sub(h.reminded) > remindInterval
	for i, p := range after {
		old := slices.IndexFunc(before, sameAs(p))
		if after[i].Since = now.UTC(); old >= 0 {
			after[i].Since = before[old].Since
		}
		if old < 0 || remind {
			h.reminded = now
			slog.Error(p.Detail, "problem", p.Kind, "remedy", p.Remedy)
		}
	}
	for _, p := range before {
		if !slices.ContainsFunc(after, sameAs(p)) {
			slog.Info("a problem is over", "problem", p.Kind)
		}
	}
}
