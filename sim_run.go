package mazzaroth

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// simRun is the state of a [Simulation] under way. All miners share one DAG, since
// a placement follows from a block's past alone; what each has received is worked
// out when it mines.
type simRun struct {
	Simulation
	random  *rand.Rand
	dag     DAG
	orderer Orderer

	blocks  []SimBlock
	nodes   []simNode
	parents graph.Lists
	links   graph.Forest
	round   uint64 // tells this walk's marks from those of earlier ones

	now       float64
	phase     SimPhase
	nextPhase int
	pools     []simPool
	view      SimView

	sides         []simSide
	middle        simPoint
	radius        float64 // no miner is further from the middle
	reorg, threat SimReorg

	tips    []graph.ID         // scratch
	samples []DifficultySample // scratch
}

// simNode is what the simulator keeps of a block besides its SimBlock.
type simNode struct {
	state     []byte // the controller's
	published bool
	builtOn   bool // it has a published child
	tooDeep   bool // honest miners have given up on merging it
	// Each of these holds the last round in which it was found to be so.
	covered, retired, taken uint64
}

// A simPool is the honest miners together, or one with a strategy.
//
// A miner's rate follows its target, which follows what it has received. So as not
// to track that for each, a pool tries at the rate of an easier target, the ceiling,
// and a try succeeds in proportion to the real one. That is exact unless a target
// leaps above the ceiling, which the pool's recent tries set.
type simPool struct {
	strategy Strategy
	miners   []int
	upTo     []float64 // running sum of the miners' parts of all hashrate
	recent   [32]float64
	tries    int
	ceiling  float64 // like recent, a multiple of the initial target
}

func newSimRun(s Simulation) (*simRun, error) {
	r := &simRun{Simulation: s, random: rand.New(rand.NewPCG(s.Seed, 1)), phase: SimPhase{Hashrate: 1, Delay: 1}}
	r.view.run = r
	if r.dag = s.NewDAG(); r.dag != nil {
		r.orderer = s.NewOrderer(r.dag)
	}
	if r.orderer == nil {
		return nil, fmt.Errorf("%w: NewDAG or NewOrderer returned nil", ErrConfig)
	}
	if err := r.formPools(); err != nil {
		return nil, err
	}
	r.blocks, r.nodes = make([]SimBlock, 0, min(s.Blocks+1, 1<<17)), make([]simNode, 0, min(s.Blocks+1, 1<<17))
	if err := r.add(-1, nil, Difficulty{Target: s.Params.InitialTarget}); err != nil {
		return nil, fmt.Errorf("adding genesis: %w", err)
	}
	r.formNetwork()
	return r, nil
}

func (r *simRun) formPools() error {
	var total float64
	for _, m := range r.Miners {
		total += m.Hashrate
	}
	r.pools = []simPool{{ceiling: 1}}
	for i, m := range r.Miners {
		pool := &r.pools[0]
		if m.NewStrategy != nil {
			r.pools = append(r.pools, simPool{ceiling: 1, strategy: m.NewStrategy()})
			if pool = &r.pools[len(r.pools)-1]; pool.strategy == nil {
				return fmt.Errorf("%w: NewStrategy of miner %d returned nil", ErrConfig, i)
			}
		}
		pool.miners, pool.upTo = append(pool.miners, i), append(pool.upTo, pool.share()+m.Hashrate/total)
	}
	return nil
}

func (p *simPool) share() float64 {
	if len(p.upTo) == 0 {
		return 0
	}
	return p.upTo[len(p.upTo)-1]
}

// note moves the ceiling after a try at the given ease.
func (p *simPool) note(ease, easiest float64) {
	p.recent[p.tries%len(p.recent)] = ease
	p.tries++
	margin := 1.05
	if p.strategy != nil {
		margin = 2 // It may change its mind.
	}
	p.ceiling = min(margin*slices.Max(p.recent[:]), easiest)
}

// nextTry moves the clock to the next try, and returns whose it is.
func (r *simRun) nextTry() (*simPool, int) {
	var rate float64
	for i := range r.pools {
		rate += r.pools[i].share() * r.pools[i].ceiling
	}
	wait := 1.0
	if !r.Ticks {
		wait = r.random.ExpFloat64()
	}
	r.now += wait / (rate * r.BPD * r.phase.Hashrate)

	pool, lot := &r.pools[0], rate*r.random.Float64()
	for i := 1; i < len(r.pools) && lot >= pool.share()*pool.ceiling; i++ {
		pool, lot = &r.pools[i], lot-pool.share()*pool.ceiling
	}
	at, _ := slices.BinarySearch(pool.upTo, pool.share()*r.random.Float64())
	return pool, pool.miners[at]
}

func (r *simRun) mineBlock(ctx context.Context) error {
	if r.nextPhase < len(r.Phases) && r.Phases[r.nextPhase].After == len(r.blocks)-1 {
		r.enter(r.Phases[r.nextPhase])
		r.nextPhase++
	}
	initial, easiest := r.Params.InitialTarget.Int().Float64(), 1.0
	if c, ok := r.Difficulty.(*controller); !ok || c.rule != DifficultyFixed || c.initial != r.Params.InitialTarget {
		easiest = r.Params.EasiestTarget.Int().Float64() / initial
	}
	for ctx.Err() == nil {
		pool, miner := r.nextTry()
		parents, difficulty, err := r.template(miner, pool.strategy)
		if err != nil {
			return err
		}
		ease := difficulty.Target.Int().Float64() / initial
		found := r.random.Float64()*pool.ceiling < ease
		if pool.note(ease, easiest); found {
			if err := r.add(miner, parents, difficulty); err != nil {
				return err
			}
			return r.announce(graph.ID(len(r.blocks)-1), pool)
		}
	}
	return ctx.Err()
}

// simID returns a block's number, which ends its otherwise random hash.
func simID(hash Hash) graph.ID { return graph.ID(binary.BigEndian.Uint32(hash[28:])) }

func (r *simRun) add(miner int, parents []graph.ID, difficulty Difficulty) (err error) {
	b := SimBlock{Parents: r.hashes(parents), Target: difficulty.Target, Miner: miner, Time: r.now}
	for i := 0; i < len(b.Hash); i += 8 {
		binary.BigEndian.PutUint64(b.Hash[i:], r.random.Uint64())
	}
	binary.BigEndian.PutUint32(b.Hash[28:], uint32(len(r.blocks)))
	if !r.parents.Room(len(parents)) {
		return fmt.Errorf("%w: no room in memory for another block", ErrTooLarge)
	}
	if err := r.orderer.Add(b.Hash, b.Parents, b.Target.Work()); err != nil {
		return err
	}
	if b.Placement, err = r.orderer.Placement(b.Hash); err != nil {
		return err
	}
	head := graph.None
	if len(parents) > 0 {
		if head = parents[0]; b.Head != b.Parents[0] {
			return fmt.Errorf("%w: the Orderer's head is not the parent of highest rank", ErrFault)
		}
	}
	r.blocks, r.nodes = append(r.blocks, b), append(r.nodes, simNode{state: difficulty.State})
	r.parents.Add(parents)
	r.links.Add(head)
	return nil
}

// announce sends out an honest block or withholds another, and tells the strategies.
func (r *simRun) announce(id graph.ID, finder *simPool) error {
	if finder.strategy == nil {
		r.broadcast(id)
	} else {
		r.withhold(id)
	}
	for i := 1; i < len(r.pools); i++ {
		r.pools[i].strategy.Mined(&r.view, r.view.Block(r.blocks[id].Hash), finder == &r.pools[i])
	}
	return r.view.err
}

func (r *simRun) hashes(ids []graph.ID) []Hash {
	if len(ids) == 0 {
		return nil
	}
	hashes := make([]Hash, len(ids))
	for i, id := range ids {
		hashes[i] = r.blocks[id].Hash
	}
	return hashes
}

func (r *simRun) compare(a, b graph.ID) int {
	return compareRank(&r.blocks[a].Weight, r.blocks[a].Hash, &r.blocks[b].Weight, r.blocks[b].Hash)
}

func (r *simRun) result() (*SimResult, error) {
	for i := range r.sides {
		for _, held := range r.sides[i].threats {
			r.threat.widen(r.undone(r.sides[i].best, held))
		}
	}
	r.threat.widen(r.reorg)
	best := r.best()
	result := &SimResult{Blocks: r.blocks, Best: r.blocks[best].Hash, Reorg: r.reorg, Threat: r.threat}
	result.Heads = make([]Hash, len(r.Miners))
	for i, m := range r.Miners {
		if result.Heads[i] = result.Best; m.NewStrategy == nil {
			result.Heads[i] = r.blocks[slices.MaxFunc(r.receivedTips(i), r.compare)].Hash
		}
	}
	if err := r.reward(best); err != nil {
		return nil, err
	}
	return result, nil
}

// reward gives out the shares in a block's order.
func (r *simRun) reward(best graph.ID) error {
	for id := best; id != 0; id = r.links.Parent(id) {
		merger := &r.blocks[id]
		merged, err := r.orderer.MergeSet(merger.Hash)
		if err != nil {
			return err
		}
		merger.Share = FullShare
		var work uint256.Int
		if len(merged) > 0 {
			work = *merger.Target.Work()
		}
		for _, m := range merged {
			b := &r.blocks[simID(m.Block)]
			b.Share = r.Params.mergedShare(b.Target.Work(), &b.Weight, &work, &merger.Weight)
		}
	}
	return nil
}
