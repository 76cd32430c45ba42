package mazzaroth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/parallel"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/snapshot"
)

// ReadState calls read with the state machine and the header of the block whose
// state it holds, and returns read's error. That is the best block, unless an
// import is under way: rather than wait for a long reorg, read may then get any
// block on the way, whose root has been checked.
//
// Read must not change the machine, keep it, or call the engine, which may deadlock.
// It holds up imports while it runs.
func (e *Engine) ReadState(read func(at *Header, machine StateMachine) error) error {
	e.state.Lock()
	defer e.state.Unlock()
	if err := e.err(); err != nil {
		return err
	}
	return read(e.cursor.at().cloneHeader(), e.machine)
}

// ReadStateAt is like [Engine.ReadState], for the state of any block that is kept, such
// as [Engine.Confirmed]. It fails with [ErrUnknownBlock], or with [ErrPruned].
//
// For a block that is confirmed, or more than 64 positions from the best one, read gets
// a second machine, and imports go on. The first such call loads that machine, which
// takes as much memory as the engine's own. Later ones only move it from where the last
// left it, so following the confirmed block costs one Apply a block. It is dropped
// after 4,096 commits without a call. Calls take turns.
func (e *Engine) ReadStateAt(block Hash, read func(at *Header, machine StateMachine) error) error {
	return e.ReadStateAtContext(context.Background(), block, read)
}

// ReadStateAtContext is [Engine.ReadStateAt], which ends early with ctx's error.
func (e *Engine) ReadStateAtContext(ctx context.Context, block Hash, read func(at *Header, machine StateMachine) error) error {
	return e.visit(ctx, func() (*route, error) { return e.routeTo(ctx, block) }, read)
}

// ReadStateAfter is [Engine.ReadStateAtContext] for the state just after a position of
// the best block's order. Read gets the header of the block at that position, whose
// StateRoot is of this state only if the block is on the head chain.
func (e *Engine) ReadStateAfter(ctx context.Context, position uint64, read func(at *Header, machine StateMachine) error) error {
	return e.visit(ctx, func() (r *route, err error) {
		r = new(route)
		return r, e.read(func() error {
			var block Hash
			if position+1 == e.meta.First && position+1 != 0 { // Its own record is not kept, but the next names it.
				block, r.fork, err = e.beforeFirst()
			} else {
				var m move
				m, err = e.moveAt(position)
				block, r.fork = m.Block, m.after
			}
			if err == nil {
				r.header, err = e.header(block)
			}
			return err
		})
	}, read)
}

// beforeFirst returns the block before the first position that is kept, and the cursor
// after it. It needs the view lock.
func (e *Engine) beforeFirst() (Hash, Cursor, error) {
	if best := e.points.best; best.size() == e.meta.First {
		return best.hash, cursorAfter(best), nil
	}
	m, err := e.moveAt(e.meta.First)
	return m.Previous, m.before, err
}

// A route leads to a state: along the best block's order to fork, and from there
// along a branch, if the state is off the head chain.
type route struct {
	header *Header // of the last block
	fork   Cursor
	branch []move // without receipts, until a machine has gone along it
}

// routeTo returns the route to a block's own state.
func (e *Engine) routeTo(ctx context.Context, block Hash) (*route, error) {
	var link []*entry // from the block down to the head chain
	for onChain := false; !onChain; {
		if len(link) > 0 {
			block = link[len(link)-1].header.Parents[0]
		}
		err := e.readUnless(ctx, func() error {
			header, err := e.header(block)
			if err != nil {
				return err
			}
			if header.Size < e.meta.First {
				return fmt.Errorf("%w: the state of block %v", ErrPruned, block)
			}
			link = append(link, &entry{hash: block, header: *header})
			onChain, err = e.onChain(Cursor{header.Size, block})
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	slices.Reverse(link)
	branch, err := e.movesAlong(ctx, link)
	return &route{header: &link[len(link)-1].header, fork: cursorAfter(link[0]), branch: branch}, err
}

// movesAlong returns the moves from the first block of a link to its last.
func (e *Engine) movesAlong(ctx context.Context, link []*entry) (moves []move, err error) {
	fork, at := link[0], cursorAfter(link[0])
	var stored *blockIndex // for a branch that has left memory
	for i := 1; i < len(link); {
		var steps []execution
		err := e.readUnless(ctx, func() (err error) {
			index := cmp.Or(stored, e.index)
			if n := index.entries[link[i].hash]; n != nil && (stored != nil || !e.tooOld(fork.size())) {
				steps, err = index.steps(n)
			}
			return err
		})
		if err == nil && steps == nil {
			stored, err = e.indexFromStore(ctx, link[len(link)-1], e.config.Params.floorBelow(fork.size()))
		}
		if err != nil {
			return nil, err
		}
		for _, x := range steps {
			m := move{execution: x, before: at, after: Cursor{x.position + 1, link[i].hash}}
			moves, at = append(moves, m), m.after
		}
		if steps != nil {
			i++
		}
	}
	return moves, nil
}

// indexFromStore returns an index of its own for a block's past, down to a floor.
func (e *Engine) indexFromStore(ctx context.Context, top *entry, floor uint64) (*blockIndex, error) {
	past, err := e.pastAbove(ctx, top, floor)
	if err != nil {
		return nil, err
	}
	index := newBlockIndex(&e.config, e.eras, e.Network())
	for _, n := range slices.Backward(past) {
		if err := index.restore(n); err != nil {
			return nil, fault(err)
		}
	}
	return index, nil
}

const (
	// maxNearSteps is how far the engine's own machine goes for a reader.
	maxNearSteps = 64
	// maxIdleCommits is how long the second machine is kept for its next reader.
	maxIdleCommits = 4096
)

var errMoved = errors.New("a reorg has changed the route")

// visit calls read with a machine at the end of the route that find gives.
func (e *Engine) visit(ctx context.Context, find func() (*route, error), read func(*Header, StateMachine) error) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		r, err := find()
		if err != nil {
			return err
		}
		use := func(machine StateMachine) error { return read(r.header, machine) }
		if near := func() bool { return r.isNear(e.currentPoints()) }; near() {
			err = e.lendOwn(ctx, r, near, use)
		} else {
			err = e.lendSpare(ctx, r, use)
		}
		if !errors.Is(err, errMoved) {
			return err
		}
	}
}

// isNear reports whether a route is for the engine's own machine. A confirmed state is
// not, however near, since whoever reads one will soon read the next.
func (r *route) isNear(p chainPoints) bool {
	steps := p.best.size() - min(r.fork.next, p.best.size()) + uint64(len(r.branch))
	return steps == 0 || steps <= maxNearSteps && (len(r.branch) > 0 || r.fork.next > p.confirmed.size())
}

// reach is a goal for nextMove: the route's fork, while that is on the head chain.
func (e *Engine) reach(r *route) func() (uint64, error) {
	return func() (uint64, error) {
		onChain, err := e.onChain(r.fork)
		if err == nil && !onChain {
			err = errMoved
		}
		return r.fork.next, err
	}
}

// lendOwn takes the engine's machine along a route and back, if the route is still
// good and near enough once imports have stopped.
func (e *Engine) lendOwn(ctx context.Context, r *route, near func() bool, use func(StateMachine) error) (err error) {
	if err := parallel.Lock(ctx, &e.writer); err != nil {
		return err
	}
	defer e.writer.Unlock()
	e.state.Lock()
	defer e.state.Unlock()
	err = e.readUnless(ctx, func() error {
		if r.fork.next < e.meta.First {
			return fmt.Errorf("%w: the state after position %d", ErrPruned, r.fork.next-1)
		}
		_, headerErr := e.header(r.header.Hash())
		_, err := e.reach(r)()
		return cmp.Or(headerErr, err)
	})
	home := &route{fork: cursorAfter(e.points.best)}
	switch {
	case err != nil:
		return err
	case !near():
		return errMoved
	case r.fork.next == home.fork.next && len(r.branch) == 0:
		return use(e.machine)
	}

	// From here on, to stop short is to close the engine.
	ctx = context.WithoutCancel(ctx)
	own := &replica{engine: e, machine: e.machine, at: home.fork}
	if err := e.guard(func() error { return own.goAlong(ctx, r) }); err != nil {
		return err
	}
	defer func() {
		if e.err() == nil {
			err = cmp.Or(e.guard(func() error { return own.settle(ctx, r, home) }), err)
		}
	}()
	return use(e.machine)
}

// lendSpare takes the second machine along a route, and leaves it at the fork. It keeps
// that machine only if all goes well, or ends between two steps to the fork.
func (e *Engine) lendSpare(ctx context.Context, r *route, use func(StateMachine) error) error {
	spare, err := e.takeSpare(ctx)
	if err != nil {
		return err
	}
	var keep *replica
	defer func() { e.watchers.putSpare(keep) }()

	// Loading starts from the best block, which may be much nearer.
	const loadSteps = 4096
	away := func(from uint64) uint64 { return max(from, r.fork.next) - min(from, r.fork.next) }
	used := spare != nil && away(spare.at.next) <= away(e.currentPoints().best.size())+loadSteps
	if !used {
		var view *snapshot.View
		spare, view, err = e.newReplica(ctx)
		if err != nil {
			return err
		}
		e.watchers.dropView(view)
	}
	switch err := spare.goAlong(ctx, r); {
	case err == nil:
	case errors.Is(err, ErrFault):
		return err
	case errors.Is(err, errOffTrail), used && (errors.Is(err, ErrPruned) || errors.Is(err, ErrUnknownBlock)):
		return errMoved // The way from where it stood is gone, so the next try loads another.
	case len(r.branch) == 0:
		keep = spare
		return err
	default:
		return err
	}
	if len(r.branch) == 0 && r.fork == (Cursor{r.header.Size, r.header.Hash()}) {
		if err := checkRoot(spare.machine, r.header); err != nil {
			return fault(err)
		}
	}
	err = use(spare.machine)
	if spare.settle(ctx, r, &route{fork: r.fork}) == nil {
		keep = spare
	}
	return err
}

// takeSpare waits for its turn, and returns the second machine if there is one.
func (e *Engine) takeSpare(ctx context.Context) (*replica, error) {
	for {
		changed := e.watchers.changed()
		if err := cmp.Or(ctx.Err(), e.err()); err != nil {
			return nil, err
		}
		spare, free := e.watchers.tryTakeSpare()
		if free == nil {
			return spare, nil
		}
		select {
		case <-free:
		case <-changed.Done():
		case <-ctx.Done():
		}
	}
}

// A replica is a machine that moves along the order by what the store says.
type replica struct {
	engine  *Engine
	machine StateMachine
	at      Cursor
}

// newReplica loads a machine with the best block's state, while imports go on. It also
// returns the view of that state, which the caller must drop.
func (e *Engine) newReplica(ctx context.Context) (*replica, *snapshot.View, error) {
	machine, err := e.config.newMachine()
	if err != nil {
		return nil, nil, err
	}
	e.watchers.startTrail()
	view, best, err := e.viewState(ctx)
	if err != nil {
		return nil, nil, err
	}
	loaded := false
	defer func() {
		if !loaded {
			e.watchers.dropView(view)
		}
	}()
	var viewErr error
	errEnough := errors.New("the machine wants no more")
	err = loadState(machine, func(yield func(Record) bool) {
		viewErr = view.Each(func(key, value []byte) error {
			if joined := slices.Concat(key, value); !yield(Record{Key: joined[:len(key):len(key)], Value: joined[len(key):]}) {
				return errEnough
			}
			return nil
		})
	}, &best.header)
	if viewErr != nil && !errors.Is(viewErr, errEnough) { // Then that is why the root is wrong.
		return nil, nil, viewErr
	}
	if err != nil {
		return nil, nil, fault(err)
	}
	loaded = true
	return &replica{engine: e, machine: machine, at: cursorAfter(best)}, view, nil
}

// viewState returns a view of the stored state, and the block that it is of.
func (e *Engine) viewState(ctx context.Context) (view *snapshot.View, best *entry, err error) {
	err = e.readUnless(ctx, func() error {
		view = snapshot.NewView(e.config.Store, func(read func() error) error { return e.readUnless(ctx, read) })
		best = e.points.best
		e.watchers.addView(view)
		return nil
	})
	return view, best, err
}

// goAlong takes the machine to the end of a route, and gives the branch its receipts.
func (p *replica) goAlong(ctx context.Context, r *route) error {
	for goal := p.engine.reach(r); ; {
		m, err := p.engine.nextMove(ctx, p.at, goal)
		if err != nil {
			return err
		} else if m == nil {
			break
		}
		if _, err := p.take(ctx, m); err != nil {
			return err
		}
	}
	for i := range r.branch {
		m := &r.branch[i]
		receipt, err := p.take(ctx, m)
		if err != nil {
			return err
		}
		m.Accepted, m.Data = receipt.Accepted, receipt.Data
	}
	return nil
}

// settle takes the machine back from the end of one route, and along another. Then it
// has it forget its changes, which nobody will store.
func (p *replica) settle(ctx context.Context, from, to *route) error {
	for _, m := range slices.Backward(from.branch) {
		m.undo = true
		if _, err := p.take(ctx, &m); err != nil {
			return err
		}
	}
	if to.fork != from.fork {
		if err := p.goAlong(ctx, to); err != nil {
			return err
		}
	}
	_, err := p.machine.Flush()
	return fault(err)
}

// take applies or reverts one step.
func (p *replica) take(ctx context.Context, m *move) (receipt Receipt, err error) {
	if err := ctx.Err(); err != nil {
		return Receipt{}, err
	}
	if p.engine.closing.Load() {
		return Receipt{}, errInterrupted
	}
	block, err := p.engine.Block(m.Block)
	if err != nil {
		return Receipt{}, err
	}
	if step := m.step(block.Transactions); m.undo {
		err = p.machine.Revert(step, receiptOf(&m.Order))
	} else {
		receipt, err = p.machine.Apply(step)
	}
	if err != nil {
		return Receipt{}, fault(fmt.Errorf("executing position %d: %w", m.position, err))
	}
	p.at = m.to()
	return receipt.clone(), nil
}

// loadState gives a machine the records, which must be the state of the header.
func loadState(machine StateMachine, records iter.Seq[Record], header *Header) error {
	if err := machine.Load(records); err != nil {
		return fmt.Errorf("%w: loading the state: %w", ErrCorrupt, err)
	}
	if m, ok := machine.(interface{ standAt(position, time uint64) }); ok { // A KV's records do not say.
		m.standAt(header.Size, header.Time)
	}
	return checkRoot(machine, header)
}

func checkRoot(machine StateMachine, header *Header) error {
	root, err := machine.Root()
	if err == nil && root != header.StateRoot {
		return fmt.Errorf("%w: %w: the state has %v, and block %v states %v", ErrCorrupt, ErrStateRoot, root, header.Hash(), header.StateRoot)
	}
	return fault(err)
}

// A prover is a [Ledger], or a machine that embeds one.
type prover interface {
	Prove(Address) Proof
}

var errNoLedger = fmt.Errorf("%w: the state machine is not a Ledger", ErrConfig)

// Account returns a [Ledger] account as of the best block. With another state
// machine it fails with [ErrConfig]; use [Engine.ReadState].
func (e *Engine) Account(address Address) (account Account, err error) {
	if _, ok := e.machine.(prover); !ok {
		return Account{}, errNoLedger
	}
	err = e.read(func() error {
		_, err := e.archive.Find(records.Key(records.StateKind, Hash(address)), func(value []byte) (err error) {
			account, err = decodeAccount(value)
			return err
		})
		return err
	})
	return account, err
}

// Prove returns the proof of a [Ledger] account, or of its absence, and the header
// to check it against: that of the block that [Engine.ReadState] would get.
// It fails as [Engine.Account] does.
func (e *Engine) Prove(address Address) (proof Proof, header *Header, err error) {
	ledger, ok := e.machine.(prover)
	if !ok {
		return proof, nil, errNoLedger
	}
	err = e.ReadState(func(at *Header, _ StateMachine) error {
		proof, header = ledger.Prove(address), at
		return nil
	})
	return proof, header, err
}
