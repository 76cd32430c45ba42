package mazzaroth

import (
	"fmt"
	"iter"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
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
	if err := e.read(func() error { return nil }); err != nil {
		return err
	}
	return read(e.cursor.at().cloneHeader(), e.machine)
}

// ReadStateAt is like [Engine.ReadState], for the state of any block: it goes back from
// the best block by receipts, and forward along the block's own link. That takes
// time in proportion to the way, and holds up imports and readers of the machine.
//
// It fails with [ErrUnknownBlock], or with [ErrPruned] if the way is not kept. More
// than [Params.MergeDepth] below the final block, only the head chain may be.
func (e *Engine) ReadStateAt(block Hash, read func(at *Header, machine StateMachine) error) (err error) {
	e.writer.Lock()
	defer e.writer.Unlock()
	if e.closed != nil {
		return e.closed
	}
	n := e.index.entries[block]
	if fork, _ := e.cursor.path(n); fork == nil || e.tooOld(fork.size()) || fork.size() < e.meta.First {
		header, machine, _, err := e.rewind(block)
		if err != nil {
			return err
		}
		return read(header, machine)
	}

	e.state.Lock()
	defer e.state.Unlock()
	if _, err := e.cursor.moveTo(n, false, nil); err != nil {
		return e.fail(err)
	}
	defer func() {
		if _, back := e.cursor.moveTo(e.points.best, false, nil); back != nil {
			err = e.fail(back)
		}
	}()
	return read(n.cloneHeader(), e.machine)
}

// rewind takes a new machine from the stored state back to that of a head-chain
// block. It also returns the stored records, which with the machine's Flush make up
// that state. It needs the writer lock.
func (e *Engine) rewind(block Hash) (*Header, StateMachine, []Record, error) {
	header, err := e.header(block)
	if err != nil {
		return nil, nil, nil, err
	}
	if header.Size < e.meta.First {
		return nil, nil, nil, fmt.Errorf("%w: the state of block %v", ErrPruned, block)
	}
	var place records.Place
	if _, err := e.archive.Find(records.Key(records.PlaceKind, block), place.Decode); err != nil {
		return nil, nil, nil, err
	}
	if place.Via != block {
		return nil, nil, nil, fmt.Errorf("%w: block %v is not on the head chain", ErrPruned, block)
	}
	records, err := e.archive.state()
	if err != nil {
		return nil, nil, nil, err
	}
	scratch := cursor{index: e.index, archive: e.archive}
	if scratch.machine, err = e.config.newMachine(); err != nil {
		return nil, nil, nil, err
	}
	if err := loadState(scratch.machine, cloneRecords(records), &e.points.best.header); err != nil {
		return nil, nil, nil, fault(err)
	}
	for end := e.points.best.size(); end > header.Size; end-- {
		step, err := e.archive.steps(end-1, end)
		if err == nil {
			err = scratch.revert(step)
		}
		if err != nil {
			return nil, nil, nil, err
		}
	}
	return header, scratch.machine, records, fault(checkRoot(scratch.machine, header))
}

func cloneRecords(records []Record) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		for _, r := range records {
			if !yield(Record{Key: slices.Clone(r.Key), Value: slices.Clone(r.Value)}) {
				return
			}
		}
	}
}

// loadState gives a machine the records, which must be the state of the header.
func loadState(machine StateMachine, records iter.Seq[Record], header *Header) error {
	if err := machine.Load(records); err != nil {
		return fmt.Errorf("%w: loading the state: %w", ErrCorrupt, err)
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
