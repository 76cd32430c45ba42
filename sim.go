package mazzaroth

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mazzaroth-go/mazzaroth/internal/sim"
)

// A Simulation is a network of miners in virtual time, on a real [Orderer] and
// [DifficultyController]. The zero value is the paper's reference network under
// the default rules. Blocks carry no transactions, and nobody searches for a nonce.
//
// Time is counted in network delays, as they are at the start. An honest miner
// builds on the tips of what it has received, within the limits of Params.
type Simulation struct {
	// Params are the rules, upgrades included. If both targets are zero, InitialTarget is
	// TargetFor(2^40), which leaves the controller room either way.
	// [DifficultyFixed] holds BPD still.
	Params Params
	// NewDAG defaults to [NewMemDAG].
	NewDAG func() DAG
	// NewOrderer defaults to the orderer that Params call for.
	NewOrderer func(DAG) Orderer
	// Difficulty defaults to [NewController] of each era's [Params.Rules].
	Difficulty DifficultyController

	// Seed fixes every random choice. On one platform and release, the same
	// Simulation gives the same result.
	Seed uint64
	// Blocks is how many to mine, withheld ones too: up to 2^24. Default 10,000.
	Blocks int
	// BPD sets the hashrate: all miners together would find so many blocks per
	// network delay at the initial target. 10^-6 to 10^6. Default Params.PBPD.
	BPD float64
	// Ticks mines one block a tick and rounds each delay down to whole ticks, as the
	// paper did, in place of a Poisson process. It needs [DifficultyFixed].
	Ticks bool
	// Delay is how long a network delay takes at the start, for a [Params.Clock]:
	// 1 ms or more. By default, PBPD blocks a delay is the geometric mean of the first
	// clock's bounds. Honest miners' clocks are exact.
	Delay time.Duration
	// FearedShare is as in [Config].
	FearedShare Share
	// Miners default to ReferenceMiners(Seed). At least one must be honest.
	Miners []SimMiner
	// Phases change the network in mid-run. They are in ascending order of After.
	Phases []SimPhase
	// Progress, if set, is told how many blocks have been mined: now and then,
	// and at the end.
	Progress func(mined int)
}

// A SimMiner is a miner in a [Simulation].
type SimMiner struct {
	// X and Y place it on a plane, where a block travels 1 per network delay.
	// Each is within 10^6 of zero.
	X, Y float64
	// Hashrate is relative to that of the others: 10^-12 to 10^12. Default 1.
	Hashrate float64
	// Side is its part of the network in a partition: 0 to 15.
	Side int
	// NewStrategy, if set, makes it dishonest. It is called once a run.
	NewStrategy func() Strategy
}

// A SimPhase is the state of a [Simulation]'s network until the next phase.
type SimPhase struct {
	// After is how many blocks have been mined when it starts.
	After int
	// Hashrate and Delay are multiples of those that the Simulation starts with:
	// 10^-6 to 10^6. Default 1. A block under way keeps the delay that it left with.
	Hashrate, Delay float64
	// Partition holds back blocks that would pass from one [SimMiner.Side] to
	// another. They leave when a phase without it starts.
	Partition bool
}

// A SimResult is the outcome of a [Simulation]. The caller owns it.
type SimResult struct {
	// Blocks are genesis and then all others as they were mined, so parents
	// come first.
	Blocks []SimBlock
	// Best is the published block of highest rank.
	Best Hash
	// Heads holds, for each miner, the best block that it has received at the end.
	Heads []Hash
	// Reorg is the worst that a node went through which, on any side, hears of
	// each block the moment that it is published.
	Reorg SimReorg
	// Threat is the worst that a [Strategy] could have put that node through, by
	// publishing what it held at the best moment. It is at least Reorg.
	Threat SimReorg
	// WeightOnTop is the most [Confirmations] of a block that Threat covers: the depth
	// that would have failed for anyone who counts only the weight on top.
	WeightOnTop uint64
}

// A SimBlock is a block in a [Simulation].
type SimBlock struct {
	Hash Hash
	// Parents are the head, and then the others in ascending order.
	Parents []Hash
	Placement
	Target Target
	// Miner is an index into the miners, and -1 for genesis.
	Miner int
	// Time is when it was mined.
	Time float64
	// Date is its [Header.Time], which is 0 without a clock.
	Date uint64
	// Share is how much of a reward it earns in the order of [SimResult.Best].
	// It is 0 until the run ends.
	Share Share
	// ConfirmedAt is when the node of [SimResult.Reorg] confirmed it in that order.
	// It is 0 if that never happened, and until the run ends.
	ConfirmedAt float64
}

// A SimReorg holds two maximums over reorgs, which need not come from the same one.
type SimReorg struct {
	// Depth is the size of the old best block, minus that of the block on which
	// the old and the new one [Agree]. Cheap blocks can inflate it.
	Depth uint64
	// Confirmations is the highest score that a block ever had before it left the head
	// chain. Each is scored on its own, so this is never less than [Engine.Score] gave.
	// Below [Params.ConfirmationDepth], no confirmed block was undone.
	Confirmations uint64
}

// ReferenceMiners returns the 1,000 miners of the paper's experiment. The first
// 900 are placed at random in a square whose diagonal takes one network delay, and
// the rest in that square scaled by 10 about the origin.
func ReferenceMiners(seed uint64) []SimMiner {
	random := rand.New(rand.NewPCG(seed, 0))
	miners := make([]SimMiner, 1000)
	for i := range miners {
		width := 1 / math.Sqrt2
		if i >= 900 {
			width *= 10
		}
		miners[i] = SimMiner{X: width * random.Float64(), Y: width * random.Float64(), Hashrate: 1}
	}
	return miners
}

// Run mines all the blocks, on the caller's goroutine. It does not change s, so
// runs may overlap if the components and Progress allow it. A field out of range
// gives [ErrConfig]. An error of ctx, a component or a [Strategy] ends the run.
func (s Simulation) Run(ctx context.Context) (*SimResult, error) {
	s, err := s.withDefaults()
	if err != nil {
		return nil, err
	}
	chain, err := newSimChain(&s)
	if err != nil {
		return nil, err
	}
	view := &SimView{chain: chain}
	setup := s.setup(view)
	chain.blocks = make([]SimBlock, 0, setup.Room())
	if view.run, err = sim.Start(setup, chain); err != nil {
		return nil, err
	}
	end, err := view.run.Finish(ctx)
	if err != nil {
		return nil, err
	}
	if err := chain.reward(end); err != nil {
		return nil, err
	}
	return &SimResult{
		Blocks: chain.blocks, Best: chain.blocks[end.Best].Hash, Heads: chain.hashes(end.Heads),
		Reorg: SimReorg{end.Reorg.Depth, end.Reorg.Score}, Threat: SimReorg{end.Threat.Depth, end.Threat.Score},
		WeightOnTop: end.Threat.WeightOnTop,
	}, nil
}

func (s Simulation) withDefaults() (_ Simulation, err error) {
	if s.Params.EasiestTarget == (Target{}) {
		s.Params.InitialTarget = cmp.Or(s.Params.InitialTarget, TargetFor(1<<40))
	}
	if s.Params, err = s.Params.WithDefaults(); err != nil {
		return s, err
	}
	if s.NewDAG == nil {
		s.NewDAG = NewMemDAG
	}
	if s.NewOrderer == nil {
		s.NewOrderer = s.Params.newOrderer
	}
	if len(s.Miners) == 0 {
		s.Miners = ReferenceMiners(s.Seed)
	}
	s.Blocks, s.BPD = cmp.Or(s.Blocks, 10_000), cmp.Or(s.BPD, float64(s.Params.PBPD))
	return s, nil
}

func (s *Simulation) setup(view *SimView) sim.Setup {
	setup := sim.Setup{
		Seed: s.Seed, Blocks: s.Blocks, BPD: s.BPD, Ticks: s.Ticks, Progress: s.Progress,
		Miners: make([]sim.Miner, len(s.Miners)), Easiest: view.chain.easiest,
		ConfirmationDepth: s.Params.ConfirmationDepth, FearedShare: uint64(s.FearedShare),
	}
	for _, phase := range s.Phases {
		setup.Phases = append(setup.Phases, sim.Phase(phase))
	}
	for i, m := range s.Miners {
		if setup.Miners[i] = (sim.Miner{X: m.X, Y: m.Y, Hashrate: m.Hashrate, Side: m.Side}); m.NewStrategy == nil {
			continue
		}
		setup.Miners[i].NewStrategy = func() sim.Strategy {
			if strategy := m.NewStrategy(); strategy != nil {
				return simStrategy{strategy, view}
			}
			return nil
		}
	}
	return setup
}

// A Strategy steers a dishonest miner in a [Simulation]. The miner is as strong as
// a network can make it: it sees every block the moment that it is mined, and its
// own blocks reach whom it likes, when it likes. It cannot delay those of others.
type Strategy interface {
	// Parents returns the blocks to mine on now; none ends the run with [ErrParents].
	// The one of highest rank is the head, and of the others as much is merged as
	// the limits allow. A call does not mean that a block is found.
	Parents(view *SimView) []Hash

	// Mined is told of each new block. One that is its own is withheld until it
	// calls [SimView.Publish].
	Mined(view *SimView, block SimBlock, own bool)
}

// A TimedStrategy is a [Strategy] that lies about time, on a network with a [Params.Clock].
type TimedStrategy interface {
	Strategy
	// Date returns the [Header.Time] of the block that it has just found, given the true
	// time and that of the latest parent, to which an earlier one is raised. Nodes put off
	// a block that is more than 10 s ahead: until then it is neither published nor a threat.
	Date(view *SimView, now, least uint64) uint64
}

// A SimView is a [Strategy]'s window on a [Simulation], valid during the call that
// it is passed to. Naming a block that was not mined, here or as a parent, ends the
// run with [ErrUnknownBlock].
type SimView struct {
	run   *sim.Run
	chain *simChain
}

// Params returns the rules, with their defaults filled in.
func (v *SimView) Params() Params { return v.chain.params.clone() }

// Orderer returns the orderer, which has withheld blocks too. Do not add to it.
func (v *SimView) Orderer() Orderer { return v.chain.orderer }

// Block returns a block, withheld or not.
func (v *SimView) Block(hash Hash) SimBlock {
	block := v.chain.blocks[v.find(hash)]
	block.Parents = slices.Clone(block.Parents)
	return block
}

// Best returns the published block of highest rank.
func (v *SimView) Best() Hash { return v.chain.blocks[v.run.Best()].Hash }

// Tips returns the published blocks that have no published child, but for those
// that are too deep to merge. An honest miner without delay would mine on them.
func (v *SimView) Tips() []Hash { return v.chain.hashes(v.run.Tips()) }

// Publish sends out a block, and whatever is withheld of its past. It reaches each
// miner, on any side, after the time that delay gives for its index; nil means at
// once. A miner that receives a block fetches its past at no cost in time.
// Publishing a block again does nothing. A delay that is negative or not finite
// ends the run with [ErrConfig].
func (v *SimView) Publish(block Hash, delay func(miner int) float64) {
	v.run.Publish(v.find(block), delay)
}

// find returns genesis in place of an unknown block, so that the Strategy can go
// on until it returns.
func (v *SimView) find(hash Hash) sim.ID {
	id := sim.IDOf(hash)
	if id < 0 || int(id) >= len(v.chain.blocks) || v.chain.blocks[id].Hash != hash {
		v.run.Fail(unknownBlock(hash))
		return 0
	}
	return id
}

// A simStrategy puts a [Strategy] in the run's terms, which number the blocks.
type simStrategy struct {
	strategy Strategy
	view     *SimView
}

func (s simStrategy) Parents() []sim.ID {
	hashes := s.strategy.Parents(s.view)
	ids := make([]sim.ID, len(hashes))
	for i, hash := range hashes {
		ids[i] = s.view.find(hash)
	}
	return ids
}

func (s simStrategy) Date(now, least uint64) uint64 {
	if timed, ok := s.strategy.(TimedStrategy); ok {
		return timed.Date(s.view, now, least)
	}
	return now
}

func (s simStrategy) Mined(id sim.ID, own bool) {
	s.strategy.Mined(s.view, s.view.Block(s.view.chain.blocks[id].Hash), own)
}

// A simChain is a [sim.Chain] on the real components.
type simChain struct {
	params      Params
	dag         DAG
	orderer     Orderer
	eras        schedule
	initial     float64 // the target of genesis
	easiest     float64 // the most ease
	delayMillis float64

	blocks []SimBlock
	states [][]byte // the controller's, by block

	// These describe the block that was last previewed.
	at         Placement
	parents    []Hash
	merged     []sim.Merged
	samples    []DifficultySample
	difficulty Difficulty
}

func newSimChain(s *Simulation) (_ *simChain, err error) {
	c := &simChain{
		params: s.Params, dag: s.NewDAG(), easiest: 1, delayMillis: 1000 * s.Delay.Seconds(),
		initial: s.Params.InitialTarget.Int().Float64(), difficulty: Difficulty{Target: s.Params.InitialTarget},
	}
	if c.dag != nil {
		c.orderer = s.NewOrderer(c.dag)
	}
	if c.orderer == nil {
		return nil, fmt.Errorf("%w: NewDAG or NewOrderer returned nil", ErrConfig)
	}
	if s.Delay != 0 && s.Delay < time.Millisecond {
		return nil, fmt.Errorf("%w: Delay is %v, and must be 1 ms or more", ErrConfig, s.Delay)
	}
	// Nobody searches for a nonce, so any function can stand for a proof of work.
	config, none := Config{Params: s.Params, Difficulty: s.Difficulty}, func(Hash, uint64) Hash { return Hash{} }
	config.ProofsOfWork = map[string]ProofOfWork{s.Params.ProofOfWork: none}
	for _, u := range s.Params.Upgrades {
		config.ProofsOfWork[u.ProofOfWork] = none
	}
	if c.eras, err = config.schedule(); err != nil {
		return nil, err
	}
	for _, r := range c.eras {
		p := &r.params
		if own, ok := r.controller.(*controller); !ok || own.rule != DifficultyFixed || own.initial != s.Params.InitialTarget {
			c.easiest = max(c.easiest, c.ease(p.EasiestTarget))
		}
		if s.Ticks && (p.Difficulty != DifficultyFixed || p.InitialTarget != s.Params.InitialTarget || s.Difficulty != nil) {
			return nil, fmt.Errorf("%w: Ticks needs Params.Difficulty fixed at one target, and no other controller", ErrConfig)
		}
		c.delayMillis = cmp.Or(c.delayMillis, float64(p.PBPD)*math.Sqrt(float64(p.Clock.ShortestMillis*p.Clock.LongestMillis)))
	}
	return c, nil
}

func (c *simChain) hashes(ids []sim.ID) []Hash {
	if len(ids) == 0 {
		return nil
	}
	hashes := make([]Hash, len(ids))
	for i, id := range ids {
		hashes[i] = c.blocks[id].Hash
	}
	return hashes
}

func (c *simChain) ease(t Target) float64 { return t.Int().Float64() / c.initial }

func (c *simChain) Limits(size uint64) sim.Limits {
	p := &c.eras.at(size - 1).params
	return sim.Limits{MaxParents: p.MaxParents, MaxMergeSet: p.MaxMergeSet, MergeDepth: p.MergeDepth}
}

func (c *simChain) InPast(a, b sim.ID) (bool, error) {
	return c.dag.InPast(c.blocks[a].Hash, c.blocks[b].Hash)
}

func (c *simChain) Preview(parents []sim.ID) ([]sim.Merged, error) {
	c.parents = c.parents[:0]
	for _, id := range parents {
		c.parents = append(c.parents, c.blocks[id].Hash)
	}
	at, merged, err := c.orderer.Preview(c.parents, nil)
	c.at, c.merged = at, c.merged[:0]
	for _, m := range merged {
		c.merged = append(c.merged, sim.Merged{ID: sim.IDOf(m.Block), Depth: m.Depth})
	}
	return c.merged, err
}

// Ease asks the controller, with the input that an [Engine] would give it.
func (c *simChain) Ease(parents []sim.ID) (_ float64, err error) {
	r, state := c.eras.at(c.at.Size-1), c.states[parents[0]]
	if c.blocks[parents[0]].Size <= r.restarted {
		state = nil
	}
	c.samples = c.samples[:0]
	sample := func(id sim.ID, depth uint64) {
		b := &c.blocks[id]
		c.samples = append(c.samples, DifficultySample{Target: b.Target, Distance: b.Distance, Depth: depth, Time: b.Date})
		if b.Size <= r.restarted {
			c.samples[len(c.samples)-1].Target = r.params.InitialTarget
		}
	}
	for _, id := range parents {
		sample(id, 0)
	}
	sample(parents[0], 0)
	for _, m := range c.merged {
		sample(m.ID, m.Depth)
	}
	c.difficulty, err = r.controller.Next(DifficultyInput{
		Size: c.at.Size, Distance: c.at.Distance, Era: r.number, State: state,
		Parents: slices.Clip(c.samples[:len(parents)]), Added: c.samples[len(parents):],
	})
	if err == nil && !r.params.allows(c.difficulty.Target) {
		err = fmt.Errorf("%w: the DifficultyController's target %v is out of range", ErrFault, c.difficulty.Target)
	}
	return c.ease(c.difficulty.Target), err
}

func (c *simChain) Add(hash [32]byte, parents []sim.ID, miner int, now float64, strategy sim.Strategy) (_ sim.Block, err error) {
	b := SimBlock{Hash: hash, Parents: c.hashes(parents), Target: c.difficulty.Target, Miner: miner, Time: now}
	if err := c.orderer.Add(b.Hash, b.Parents, b.Target.Work()); err != nil {
		return sim.Block{}, err
	}
	if b.Placement, err = c.orderer.Placement(b.Hash); err != nil {
		return sim.Block{}, err
	}
	if len(parents) > 0 && b.Head != b.Parents[0] {
		return sim.Block{}, fmt.Errorf("%w: the Orderer's head is not the parent of highest rank", ErrFault)
	}
	var due float64
	if len(parents) > 0 && c.eras.at(b.Size-1).params.Clock != (Clock{}) {
		b.Date = c.date(parents, now, strategy)
		due = (float64(b.Date) - simStartMillis - maxClockLead) / c.delayMillis
	}
	c.blocks, c.states = append(c.blocks, b), append(c.states, c.difficulty.State)
	return sim.Block{Hash: hash, Size: b.Size, Weight: b.Weight, Work: b.Work, Due: due}, nil
}

// simStartMillis is when a simulation starts, in Unix time: September 2001.
const simStartMillis = 1_000_000_000_000

func (c *simChain) date(parents []sim.ID, now float64, strategy sim.Strategy) uint64 {
	date, least := simStartMillis+uint64(min(now*c.delayMillis, 1<<62)), uint64(0)
	for _, id := range parents {
		least = max(least, c.blocks[id].Date)
	}
	if strategy != nil {
		date = strategy.Date(date, least)
	}
	return max(date, least)
}

// reward gives out the shares and the times of confirmation in the best block's order.
func (c *simChain) reward(end sim.Outcome) error {
	for merger := &c.blocks[end.Best]; merger.Size > 1; merger = &c.blocks[sim.IDOf(merger.Head)] {
		merged, err := c.orderer.MergeSet(merger.Hash)
		if err != nil {
			return err
		}
		merger.Share, merger.ConfirmedAt = FullShare, end.ConfirmedAt[sim.IDOf(merger.Hash)]
		work := merger.Target.Work()
		for _, m := range merged {
			b := &c.blocks[sim.IDOf(m.Block)]
			if b.ConfirmedAt = merger.ConfirmedAt; !m.Unpaid {
				b.Share = c.params.mergedShare(b.Target.Work(), &b.Weight, work, &merger.Weight)
			}
		}
	}
	return nil
}
