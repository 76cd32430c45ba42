package mazzaroth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/runner"
)

var (
	// ErrOffence means that a peer did what no honest one does. The error matches the
	// rule that it broke too, as [Offence.Err] does.
	ErrOffence = errs.Offence
	// ErrNoPeers means that a [Runner] has fewer peers than [RunnerConfig.MinPeers].
	ErrNoPeers = errors.New("too few peers")
	// ErrBehind means that a [Runner] is fetching a heavier chain.
	ErrBehind = errors.New("catching up")
)

// RunnerConfig sets up a [Runner]. The zero RunnerConfig works.
type RunnerConfig struct {
	// Sync sets up the runner's [Syncer].
	Sync SyncConfig
	// Tick is the time between that syncer's ticks. Default 200 ms.
	Tick time.Duration
	// Timeout is how long a peer may take to send its next message, or to take one,
	// and as long again for each MiB of it. It also bounds Dial. Default 20 s.
	Timeout time.Duration
	// MaxPeers bounds the connections that [Runner.Serve] takes. Default 128.
	MaxPeers int

	// Peers are kept connected while the runner runs, whatever MaxPeers is.
	Peers []PeerID
	// Dial connects to one of Peers. It must return when ctx ends, but the connection
	// must outlive ctx, as with [net.Dialer.DialContext].
	Dial func(ctx context.Context, peer PeerID) (io.ReadWriteCloser, error)
	// MinPeers is how many peers it takes to mine. A full node counts once it has answered,
	// and while it has no [PeerProgress.Err]. The default is 1 if there are Peers, and
	// else none. Give -1 for none in any case.
	MinPeers int

	// Gossip says that the caller spreads what it submits or mines by other means, so
	// that the runner need not.
	Gossip bool

	// OnUpdate, if set, gets the update of each import that goes through the runner.
	// Calls may overlap, and hold up the peer whose blocks they report. To see the order
	// step by step, use [Engine.Follow].
	OnUpdate func(Update)
	// OnHangUp, if set, is told why a connection ended, or why Dial failed, unless it is
	// because the runner or the caller has stopped. Calls may overlap.
	OnHangUp func(peer PeerID, err error)
	// OnFault, if set, gets each [ErrFault] that leaves the engine open, such as one of
	// [StateMachine.Check]. The runner goes on, and tries again later. Calls may overlap.
	OnFault func(error)
}

// A Runner makes a node of an [Engine] and some connections. It drives a [Syncer] over
// them, hangs up on offenders, announces what is new, and mines if asked. A slow or
// silent peer cannot hold it up, or make it keep more than a few messages.
//
// Call [Runner.Run] once. [Runner.Serve] and [Runner.Mine] block too, so give each call
// a goroutine. A panic in a component or callback reaches the caller of the method that
// it happened under, and stops the runner. It is safe for concurrent use.
type Runner struct {
	config RunnerConfig
	engine *Engine      // nil for a light client
	closed func() error // why the engine, or the light client's, has closed
	syncer *Syncer
	hub    *runner.Hub[PeerID]
	ran    atomic.Bool

	// looking keeps an older look at the syncer from replacing a newer one.
	looking sync.Mutex

	mu       sync.Mutex
	progress SyncProgress
	partners int // the peers that count
	minPeers int
	patience runner.Patience
	// Since the last tick, so many blocks came from peers that are ahead, and so many
	// from others moved the best block.
	fromAhead, fromOthers int
}

// NewRunner returns a runner for an engine. A bad config is an [ErrConfig].
func NewRunner(engine *Engine, config RunnerConfig) (*Runner, error) {
	syncer, err := NewSyncer(engine, config.Sync)
	if err != nil {
		return nil, err
	}
	return newRunner(engine, engine.err, syncer, config)
}

// NewLightRunner returns a runner that keeps a light client in step. It leaves
// [RunnerConfig.Sync] aside, and answers Submit, SubmitTx and Mine with [ErrConfig].
func NewLightRunner(client *LightClient, config RunnerConfig) (*Runner, error) {
	if client == nil {
		return nil, fmt.Errorf("%w: the light client is nil", ErrConfig)
	}
	return newRunner(nil, func() error { return client.engine.Load().err() }, client.Syncer(), config)
}

// claimPatience is how long a claim without blocks holds the miner.
const claimPatience = 5 * time.Second

func newRunner(engine *Engine, closed func() error, syncer *Syncer, config RunnerConfig) (*Runner, error) {
	if err := cmp.Or(
		errs.Settle("Tick", &config.Tick, 200*time.Millisecond, time.Millisecond, time.Hour),
		errs.Settle("Timeout", &config.Timeout, 20*time.Second, time.Millisecond, 24*time.Hour),
		errs.Settle("MaxPeers", &config.MaxPeers, 128, 1, math.MaxInt),
		errs.Settle("MinPeers", &config.MinPeers, min(1, len(config.Peers)), -1, math.MaxInt),
	); err != nil {
		return nil, err
	}
	if len(config.Peers) > 0 && config.Dial == nil {
		return nil, fmt.Errorf("%w: there are Peers, but no Dial", ErrConfig)
	}
	config.Peers = slices.Compact(slices.Sorted(slices.Values(config.Peers)))
	r := &Runner{
		config: config, engine: engine, closed: closed, syncer: syncer, minPeers: config.MinPeers,
		patience: runner.NewPatience(max(1, int(claimPatience/config.Tick))),
	}
	r.hub = runner.NewHub(
		runner.Limits{MaxPeers: config.MaxPeers, MaxMessage: syncer.MaxMessageBytes(), Timeout: config.Timeout},
		runner.Protocol[PeerID]{Join: r.join, Receive: r.receive, Leave: r.leave},
	)
	if err := r.look(); err != nil {
		return nil, err
	}
	return r, nil
}

var errStopped = errs.Reword(ErrClosed, "the runner has stopped")

// Run ticks the syncer and keeps [RunnerConfig.Peers] connected. When ctx ends, it hangs
// up on all peers, stops the mining, waits for both, and returns nil; the engine stays
// open. It returns early, with [ErrClosed] or an [ErrFault], if the engine closes. A second
// call gives [ErrConfig].
func (r *Runner) Run(ctx context.Context) error {
	if r.ran.Swap(true) {
		return fmt.Errorf("%w: a runner runs once", ErrConfig)
	}
	func() {
		defer r.hub.Wait()
		defer r.hub.Stop(errStopped)
		_ = r.hub.Do(ctx, r.run) // Whatever goes wrong stops the hub.
	}()
	r.syncer.letGo()
	if cause := r.hub.Err(); !errors.Is(cause, errStopped) {
		return cause
	}
	return nil
}

func (r *Runner) run(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	tasks := []func() error{func() error { return r.tick(ctx) }}
	for _, peer := range r.config.Peers {
		tasks = append(tasks, func() error {
			r.hub.Keep(ctx, peer, r.config.Tick, func() error { return r.dial(ctx, peer) })
			return nil
		})
	}
	runner.Together(cancel, tasks...)
	return nil
}

func (r *Runner) tick(ctx context.Context) error {
	for runner.Sleep(ctx, r.config.Tick) {
		out, err := r.syncer.Tick()
		if err := r.dispatch(out, err, &r.fromAhead); err != nil { // A tick imports only what a catch-up has fetched.
			return err
		}
		if err := r.look(); err != nil {
			return err
		}
		r.locked(func() {
			r.patience.Tick(r.progress.CatchingUp, r.fromAhead, r.fromOthers)
			r.fromAhead, r.fromOthers = 0, 0
		})
	}
	return nil
}

func (r *Runner) dial(ctx context.Context, peer PeerID) error {
	limited, cancel := context.WithTimeout(ctx, r.config.Timeout)
	defer cancel()
	conn, err := r.config.Dial(limited, peer)
	if err != nil {
		return r.hungUp(ctx, peer, fmt.Errorf("dialling: %w", err))
	}
	return r.serve(ctx, peer, conn, true)
}

// Serve talks to a peer over a connection, which it closes in the end. The other side
// must be a runner too, or put each of a [Syncer]'s messages after its length as a
// varint. Closing conn must end a Read or Write that is under way, as it does for a
// [net.Conn]. A new connection of a peer replaces its old one.
//
// It returns why the connection ended: [ErrOffence], [ErrStalled] after
// [RunnerConfig.Timeout], [ErrNoRoom] past [RunnerConfig.MaxPeers], [ErrDuplicate] if it
// was replaced, [ErrClosed] or an [ErrFault] if the runner stopped, or the error of ctx
// or conn.
func (r *Runner) Serve(ctx context.Context, peer PeerID, conn io.ReadWriteCloser) error {
	return r.serve(ctx, peer, conn, false)
}

func (r *Runner) serve(ctx context.Context, peer PeerID, conn io.ReadWriteCloser, chosen bool) error {
	if conn == nil {
		return r.hungUp(ctx, peer, fmt.Errorf("%w: the connection is nil", ErrConfig))
	}
	return r.hungUp(ctx, peer, r.hub.Serve(ctx, peer, conn, chosen))
}

func (r *Runner) hungUp(ctx context.Context, peer PeerID, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if r.config.OnHangUp != nil {
		_ = r.hub.Do(ctx, func(context.Context) error { r.config.OnHangUp(peer, err); return nil }) // not once it has stopped
	}
	return err
}

func (r *Runner) join(peer PeerID) error {
	out, err := r.syncer.AddPeer(peer)
	return r.dispatch(out, err, nil)
}

func (r *Runner) leave(peer PeerID) {
	r.syncer.RemovePeer(peer)
	_ = r.look() // An error has stopped the hub.
}

func (r *Runner) receive(peer PeerID, data []byte) error {
	known, tally := false, &r.fromOthers
	r.locked(func() {
		if i := slices.IndexFunc(r.progress.Peers, func(p PeerProgress) bool { return p.Peer == peer }); i >= 0 {
			if known = true; r.progress.Peers[i].Err == nil && r.progress.Peers[i].Size > r.progress.Size {
				tally = &r.fromAhead
			}
		}
	})
	out, err := r.syncer.Receive(peer, data)
	if err := r.dispatch(out, err, tally); err != nil || known || len(out.Messages) == 0 {
		return err
	}
	return r.look() // That was its first status, and the miner must know at once if it is ahead.
}

// dispatch does what a call to the syncer left to do, and counts its blocks in tally, if
// that is not nil. It never waits for a peer.
func (r *Runner) dispatch(out SyncOutput, err error, tally *int) error {
	for _, offence := range out.Offences {
		r.hub.HangUp(offence.Peer, runner.Offence(offence.Err))
	}
	for _, m := range out.Messages {
		r.hub.Send(m.To, m.Data)
	}
	for _, update := range out.Updates {
		r.report(update, tally)
	}
	return r.stopOn(err)
}

func (r *Runner) report(update Update, tally *int) {
	if tally != nil && len(update.Applied) > 0 || tally == &r.fromAhead && r.showsWork(update.Added) {
		r.locked(func() { *tally += len(update.Added) })
	}
	if r.config.OnUpdate != nil {
		r.config.OnUpdate(update)
	}
}

// showsWork reports whether blocks of a branch that is not yet the best took as much
// work as the best block did. Cheaper ones are no reason to stop mining.
func (r *Runner) showsWork(blocks []Hash) bool {
	if r.engine == nil || len(blocks) == 0 {
		return false
	}
	needed := r.engine.Best().Target.Work()
	for _, block := range blocks {
		if header, err := r.engine.Header(block); err == nil {
			if _, below := needed.SubOverflow(needed, header.Target.Work()); below || needed.IsZero() {
				return true
			}
		}
	}
	return false
}

// stopOn stops the runner if an error has come from a closed engine, and returns err.
// A fault that left the engine open is only reported, and is then no error.
func (r *Runner) stopOn(err error) error {
	switch {
	case err == nil:
	case errors.Is(err, ErrClosed) || r.closed() != nil:
		r.hub.Stop(err)
	case errors.Is(err, ErrFault):
		if r.config.OnFault != nil {
			r.config.OnFault(err)
		}
		return nil
	}
	return err
}

func (r *Runner) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// look notes how the node stands to its peers.
func (r *Runner) look() error {
	r.looking.Lock()
	defer r.looking.Unlock()
	progress, partners, err := r.syncer.progress()
	if err == nil {
		r.locked(func() {
			if !r.progress.CatchingUp { // What came before a claim says nothing against it.
				r.fromOthers = 0
			}
			r.progress, r.partners = progress, partners
		})
	}
	return r.stopOn(err)
}

// Progress is [Syncer.Progress] as of the last tick. It does not wait for an import.
func (r *Runner) Progress() (progress SyncProgress) {
	r.locked(func() {
		progress = r.progress
		progress.Peers = slices.Clone(progress.Peers)
	})
	return progress
}

// Ready returns nil if a block that is mined now is likely to count, and else why
// [Runner.Mine] waits: [ErrNoPeers], [ErrBehind], [ErrOutdated] if no peer shares its
// rules any more, or what stopped the runner. A peer that claims to be ahead and delivers
// nothing is waited for 5 s at most. Ready does not wait for an import.
func (r *Runner) Ready() error {
	if err := r.hub.Err(); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.partners < r.minPeers:
		return fmt.Errorf("%w: %d of the %d that it takes to mine", ErrNoPeers, r.partners, r.minPeers)
	case r.partners == 0 && r.progress.Outdated:
		return fmt.Errorf("%w: the peers are past an upgrade at position %d that this node lacks", ErrOutdated, r.progress.UpgradeAt)
	case r.progress.CatchingUp && r.patience.Waits():
		return fmt.Errorf("%w: at size %d of %d", ErrBehind, r.progress.Size, r.progress.Goal)
	}
	return nil
}

// MaxMessageBytes is [Syncer.MaxMessageBytes]. A longer frame is an offence.
func (r *Runner) MaxMessageBytes() int { return r.syncer.MaxMessageBytes() }

// SetMinPeers changes [RunnerConfig.MinPeers]. Here 0 means none.
func (r *Runner) SetMinPeers(n int) { r.locked(func() { r.minPeers = n }) }

var errLight = fmt.Errorf("%w: a light client has no blocks or transactions of its own", ErrConfig)

// Submit is [Engine.Submit], and tells the peers and [RunnerConfig.OnUpdate].
func (r *Runner) Submit(block *Block) (Update, error) { return r.submit(block, &r.fromOthers) }

func (r *Runner) submit(block *Block, tally *int) (Update, error) {
	if r.engine == nil {
		return Update{}, errLight
	}
	update, err := r.engine.Submit(block)
	if len(update.Added) == 0 && len(update.Conflicts) == 0 {
		if tally == nil && len(update.Refused) > 0 { // The miner has nobody else to tell.
			r.report(update, nil)
		}
		return update, err
	}
	news := update.Added
	if r.config.Gossip && len(news) > 0 {
		news = news[1:] // The rest are orphans that waited for it.
	}
	out, announceErr := r.syncer.AnnounceBlocks(news...)
	out.Updates = slices.Insert(out.Updates, 0, update)
	_ = r.dispatch(out, announceErr, tally) // The block is stored, whatever has happened since.
	return update, err
}

// SubmitTx is [Engine.SubmitTx], and sends the transaction to the peers.
func (r *Runner) SubmitTx(tx []byte) error {
	if r.engine == nil {
		return errLight
	}
	if err := r.engine.SubmitTx(tx); err != nil || r.config.Gossip {
		return err
	}
	out, err := r.syncer.AnnounceTxs(tx)
	return r.dispatch(out, err, nil)
}

// Mining tells [Runner.Mine] how to mine. The zero Mining uses all cores, without end.
type Mining struct {
	// Miner gets the rewards.
	Miner Address
	// Blocks is how many to mine, or 0 for no end.
	Blocks int
	// Pace is the least mean time between this node's blocks, for a network whose
	// target is too easy to slow it.
	Pace time.Duration
	// Workers bounds the threads that search for a nonce. Default: one for each core.
	Workers int
	// OnBlock, if set, gets each block once it is stored.
	OnBlock func(*Block)
}

// Mine mines and submits blocks whenever the runner is [Runner.Ready]. It returns nil
// after [Mining.Blocks], and else ctx's error, what stopped the runner, or [ErrConfig].
// If the engine refuses one of them, as [Config.CheckHeader] may, [RunnerConfig.OnUpdate]
// sees that, and the mining goes on. For one that is put off, it waits.
func (r *Runner) Mine(ctx context.Context, m Mining) error {
	if r.engine == nil {
		return errLight
	}
	if m.Blocks < 0 || m.Pace < 0 || m.Pace > math.MaxInt64/2 || m.Workers < 0 {
		return fmt.Errorf("%w: mining %d blocks at a pace of %v with %d workers", ErrConfig, m.Blocks, m.Pace, m.Workers)
	}
	err := r.hub.Do(ctx, func(ctx context.Context) error { return r.mine(ctx, m) })
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	return nil
}

func (r *Runner) mine(ctx context.Context, m Mining) error {
	var next time.Time
	for mined := 0; m.Blocks == 0 || mined < m.Blocks; {
		if !runner.Sleep(ctx, time.Until(next)) {
			return context.Cause(ctx)
		}
		began := time.Now()
		if r.Ready() != nil {
			next = began.Add(r.config.Tick)
			continue
		}
		block, err := r.search(ctx, m)
		if block != nil {
			if _, err = r.submit(block, nil); errors.Is(err, ErrLater) {
				err = r.awaitPutOff(ctx, block.Hash())
			}
		}
		if err != nil {
			// A refusal is no reason to stop: the chain has moved on, say.
			if err := r.stopOn(err); err != nil && (block == nil || r.hub.Err() != nil) {
				return err
			}
			next = time.Now().Add(max(r.config.Tick, m.Pace))
		}
		if block == nil || err != nil {
			continue
		}
		if mined, next = mined+1, began.Add(runner.Jitter(m.Pace)); m.OnBlock != nil {
			m.OnBlock(block)
		}
	}
	return nil
}

// awaitPutOff waits while a block of the miner's is put off, and so tried again with each
// tick. It gives up when the chain moves on without it.
func (r *Runner) awaitPutOff(ctx context.Context, block Hash) error {
	e := r.engine
	for best := e.currentPoints().best; runner.Sleep(ctx, r.config.Tick); {
		e.writer.Lock() // In the middle of a retry, the block may be placed and not yet stored.
		added, waiting, err := e.index.entries[block] != nil, e.isPutOff(block) && e.points.best == best, e.err()
		e.writer.Unlock()
		if added || err != nil {
			return err
		} else if !waiting {
			break
		}
	}
	return ErrLater
}

// templateLife is how long a template is mined before one with newer transactions
// takes its place.
const templateLife = 100 * time.Millisecond

// search mines one template, and returns nil if that has become stale first. To the
// network, time spent on old parents is more delay, so a new block ends it at once. But
// making templates never takes more than a fifth of the time.
func (r *Runner) search(ctx context.Context, m Mining) (*Block, error) {
	changed, began := r.engine.watchers.changed(), time.Now()
	block, err := r.engine.Template(m.Miner)
	if err != nil {
		return nil, err
	}
	least := min(4*time.Since(began), 10*templateLife)
	earliest := time.Now().Add(least)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stale := time.AfterFunc(max(least, templateLife), cancel)
	defer stale.Stop()
	defer context.AfterFunc(changed, func() { stale.Reset(time.Until(earliest)) })()

	block.Header.Nonce = rand.Uint64() // The template may be the same as the last.
	if err := r.engine.Mine(ctx, block, m.Workers); err != nil {
		if ctx.Err() != nil {
			err = nil
		}
		return nil, err
	}
	return block, nil
}
