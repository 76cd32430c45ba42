package mazzaroth

import (
	"fmt"
	"iter"

	"github.com/mazzaroth-go/mazzaroth/internal/conform"
)

// TestStore checks that store keeps the promises of [Store], and returns an error
// that names the first one it breaks. A panic counts as that. The store must be
// empty, or else the error is [ErrConfig], and is empty again if it passes.
//
// Reopen, unless nil, closes the store and opens the same data anew; it is called
// several times. No check can show that a write is atomic or survives a power cut.
// Run it under the race detector too.
func TestStore(store Store, reopen func() (Store, error)) error {
	if store == nil {
		return fmt.Errorf("%w: the store is nil", ErrConfig)
	}
	var again func() (conform.Store, error)
	if reopen != nil {
		again = func() (conform.Store, error) {
			store, err := reopen()
			return trialStore{store}, err
		}
	}
	return conform.CheckStore(trialStore{store}, again, blockBytesCeiling)
}

type trialStore struct{ Store }

func (s trialStore) Write(batch []conform.Record) error {
	var records []Record
	for _, r := range batch {
		records = append(records, Record(r))
	}
	return s.Store.Write(records)
}

// TestDifficultyController checks that controller keeps the promises of
// [DifficultyController] on the network of params, and returns an error that names
// the first one broken. A panic counts as that. Bad params give [ErrConfig].
//
// It follows head chains of about 200,000 blocks in all: lone, ordinary, and as
// wide and deep as the limits allow. Shorten any longer epoch for the check. It does
// not judge how well the controller steers; a simulation shows that. Run it under
// the race detector too.
func TestDifficultyController(controller DifficultyController, params Params) error {
	p, err := params.WithDefaults()
	if err != nil {
		return err
	}
	if controller == nil {
		return fmt.Errorf("%w: the controller is nil", ErrConfig)
	}
	return conform.CheckController(conform.Controller[DifficultySample]{
		Next: func(in conform.Input[DifficultySample]) (conform.Difficulty, error) {
			out, err := controller.Next(DifficultyInput{Size: in.Size, Distance: in.Distance, State: in.State, Parents: in.Parents, Added: in.Added})
			return conform.Difficulty{Target: out.Target, State: out.State}, err
		},
		Sample: func(s conform.Sample) DifficultySample {
			return DifficultySample{Target: s.Target, Distance: s.Distance, Depth: s.Depth}
		},
		InitialTarget: p.InitialTarget, EasiestTarget: p.EasiestTarget, HardestTarget: hardestTarget,
		PBPD: p.PBPD, MaxParents: p.MaxParents, MaxMergeSet: p.MaxMergeSet, MergeDepth: p.MergeDepth,
	})
}

// TestStateMachine checks that the machines from newMachine keep the promises of
// [StateMachine], and of [TxRanker] if they are one. It returns an error that names
// the first one broken; a panic counts as that. It makes a few hundred machines.
// Run it under the race detector too.
//
// Samples are transactions for the network of params, in an order in which they
// apply from genesis. They are also run repeated, shuffled and damaged, forward and
// back, across restarts. Only what they do gets checked, so give some of every kind:
// ones that create, change and delete records, and ones that conflict. The error is
// [ErrConfig] if Check refuses one, or if none is accepted and changes the state.
func TestStateMachine(newMachine func(Params) (StateMachine, error), params Params, samples [][]byte) error {
	params, err := params.WithDefaults()
	if err != nil {
		return err
	}
	if newMachine == nil {
		return fmt.Errorf("%w: newMachine is nil", ErrConfig)
	}
	config := Config{Params: params, NewStateMachine: newMachine}
	return conform.CheckMachine(func() (conform.Machine, error) {
		machine, err := config.newMachine()
		return trialMachine{machine}, err
	}, samples)
}

type trialMachine struct{ StateMachine }

func trialStep(s conform.Step) Step {
	return Step{Position: s.Position, Previous: s.Previous, Miner: s.Miner, Share: Share(s.Share), Transactions: s.Transactions}
}

func (m trialMachine) Apply(step conform.Step) (conform.Receipt, error) {
	receipt, err := m.StateMachine.Apply(trialStep(step))
	return conform.Receipt(receipt), err
}

func (m trialMachine) Revert(step conform.Step, receipt conform.Receipt) error {
	return m.StateMachine.Revert(trialStep(step), Receipt(receipt))
}

func (m trialMachine) Root() ([32]byte, error) { return m.StateMachine.Root() }

func (m trialMachine) Flush() (iter.Seq[conform.Record], error) {
	records, err := m.StateMachine.Flush()
	return func(yield func(conform.Record) bool) {
		for i := 0; i < len(records) && yield(conform.Record(records[i])); {
			i++
		}
	}, err
}

func (m trialMachine) Load(records iter.Seq[conform.Record]) error {
	return m.StateMachine.Load(func(yield func(Record) bool) {
		records(func(r conform.Record) bool { return yield(Record(r)) })
	})
}

func (m trialMachine) Ranker() conform.Ranker {
	if ranker, ok := m.StateMachine.(TxRanker); ok {
		return trialRanker{ranker}
	}
	return nil
}

type trialRanker struct{ TxRanker }

func (r trialRanker) NextNonce(sender [32]byte) uint64 { return r.TxRanker.NextNonce(sender) }

func (r trialRanker) Rank(tx []byte) (conform.Rank, error) {
	rank, err := r.TxRanker.Rank(tx)
	return conform.Rank{Sender: rank.Sender, Nonce: rank.Nonce, Fee: rank.Fee, Cost: rank.Cost, Funds: rank.Funds, Space: rank.Space}, err
}
