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
// It follows head chains of about 200,000 blocks in each era: lone, ordinary, and as wide
// and deep as the limits allow. One controller serves all eras, as [Config.Difficulty]
// does. Under a [Clock], time also stands still and leaps, and at a steady hashrate blocks
// must come within a factor of 2 of the bounds after 8,000 of them. Shorten any longer
// epoch for the check. Beyond that it does not judge how well the controller steers; a
// simulation shows that. Run it under the race detector too.
func TestDifficultyController(controller DifficultyController, params Params) error {
	p, err := params.WithDefaults()
	if err != nil {
		return err
	}
	if controller == nil {
		return fmt.Errorf("%w: the controller is nil", ErrConfig)
	}
	eras := make([]conform.Era, 1+len(p.Upgrades))
	for i := range eras {
		r, err := p.Rules(i)
		if err != nil {
			return err
		}
		eras[i] = conform.Era{
			Restarts: i == 0 || p.Upgrades[i-1].Target != Target{}, Fixed: r.Difficulty == DifficultyFixed,
			InitialTarget: r.InitialTarget, EasiestTarget: r.EasiestTarget, PBPD: r.PBPD, MaxParents: r.MaxParents, MaxMergeSet: r.MaxMergeSet,
			ShortestMillis: r.Clock.ShortestMillis, LongestMillis: r.Clock.LongestMillis,
		}
	}
	return conform.CheckController(conform.Controller[DifficultySample]{
		Next: func(in conform.Input[DifficultySample]) (conform.Difficulty, error) {
			out, err := controller.Next(DifficultyInput{
				Size: in.Size, Distance: in.Distance, State: in.State, Parents: in.Parents, Added: in.Added, Era: in.Era,
			})
			return conform.Difficulty{Target: out.Target, State: out.State}, err
		},
		Sample: func(s conform.Sample) DifficultySample {
			return DifficultySample{Target: s.Target, Distance: s.Distance, Depth: s.Depth, Time: s.Time}
		},
		Eras: eras, HardestTarget: hardestTarget, MergeDepth: p.MergeDepth,
	})
}

// TestStateMachine checks that the machines from newMachine keep the promises of
// [StateMachine], and of each optional interface that they have: [EraChecker],
// [LimitChecker], [TxRanker], [EraRanker] and [TxRelater]. It returns an error that names
// the first one broken; a panic counts as that. It makes a few hundred machines.
// Run it under the race detector too.
//
// Samples are transactions for the network of params, in an order in which they
// apply from genesis. They are also run repeated, shuffled and damaged, forward and
// back, across restarts. Only what they do gets checked, so give some of every kind:
// ones that create, change and delete records, and ones that conflict. Histories are
// about ten blocks long, and a machine that accepts a replay passes. The error is
// [ErrConfig] if Check refuses one in every era, or if none is accepted and changes
// the state.
//
// So that its short histories cross every upgrade, the machines get params with the
// upgrades moved to positions 3, 6, 9 and so on. A sample that needs an upgrade waits for
// it. Steps have a time in the eras that have a [Clock].
func TestStateMachine(newMachine func(Params) (StateMachine, error), params Params, samples [][]byte) error {
	params, err := params.WithDefaults()
	if err != nil {
		return err
	}
	if newMachine == nil {
		return fmt.Errorf("%w: newMachine is nil", ErrConfig)
	}
	clocks := []bool{params.Clock != Clock{}}
	for i := range params.Upgrades {
		params.Upgrades[i].From = uint64(i+1) * conform.EraSteps
		clocks = append(clocks, clocks[i] || params.Upgrades[i].Clock != Clock{})
	}
	config := Config{Params: params, NewStateMachine: newMachine}
	return conform.CheckMachine(func() (conform.Machine, error) {
		machine, err := config.newMachine()
		return trialMachine{machine}, err
	}, clocks, samples)
}

type trialMachine struct{ StateMachine }

func trialStep(s conform.Step) Step {
	return Step{
		Position: s.Position, Previous: s.Previous, Miner: s.Miner, Share: Share(s.Share), Era: s.Era, Time: s.Time, Transactions: s.Transactions,
	}
}

func (m trialMachine) Check(era int, txs [][]byte) error {
	if checker, ok := m.StateMachine.(EraChecker); ok {
		return checker.CheckEra(era, txs)
	}
	return m.StateMachine.Check(txs)
}

func (m trialMachine) CheckLimits(era int, txs [][]byte) (bool, error) {
	if checker, ok := m.StateMachine.(LimitChecker); ok {
		return true, checker.CheckLimits(era, txs)
	}
	return false, nil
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

func (r trialRanker) Rank(era int, tx []byte) (_ conform.Rank, err error) {
	var rank TxRank
	if byEra, ok := r.TxRanker.(EraRanker); ok {
		rank, err = byEra.RankEra(era, tx)
	} else {
		rank, err = r.TxRanker.Rank(tx)
	}
	sender := conform.Signer{Address: rank.Sender, Nonce: rank.Nonce, Cost: rank.Cost, Funds: rank.Funds}
	return conform.Rank{Sender: sender, Fee: rank.Fee, FeeShift: rank.FeeShift, Space: rank.Space}, err
}

func (r trialRanker) Relations(tx []byte) (conform.Relations, error) {
	relater, ok := r.TxRanker.(TxRelater)
	if !ok {
		return conform.Relations{}, nil
	}
	given, err := relater.Relations(tx)
	coins := func(from []Hash) (to [][32]byte) {
		for _, coin := range from {
			to = append(to, coin)
		}
		return to
	}
	relations := conform.Relations{Spends: coins(given.Spends), Creates: coins(given.Creates), Awaits: coins(given.Awaits), Conditional: given.Conditional}
	for _, s := range given.Cosigners {
		relations.Cosigners = append(relations.Cosigners, conform.Signer{Address: s.Address, Nonce: s.Nonce, Cost: s.Cost, Funds: s.Funds})
	}
	return relations, err
}
