package sim

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/graph"
)

// A Run is a simulation under way. All miners share one DAG, since a placement follows
// from a block's past alone; what each has received is worked out when it mines.
type Run struct {
	Setup
	chain  Chain
	random *rand.Rand
	err    error // the first that a strategy caused

	blocks  []Block
	nodes   []node
	parents graph.Lists
	links   graph.Forest
	round   uint64 // tells this walk's marks from those of earlier ones

	now       float64
	phase     Phase
	nextPhase int
	pools     []pool

	waiting       []waiting // the earliest first
	sides         []audience
	middle        point
	radius        float64 // no miner is further from the middle
	reorg, threat Reorg

	merged []Merged // of the last template
	tips   []ID     // scratch
}

// node is what a run notes of a block.
type node struct {
	pastWork                   uint256.Int // its own too, whether it added weight or not
	roughPastWork, roughWeight float64

	miner     int
	published bool
	builtOn   bool // it has a published child
	tooDeep   bool // honest miners have given up on merging it
	// Each of these holds the last round in which it was found to be so.
	covered, retired, taken uint64
}

// A pool is the honest miners together, or one with a strategy.
//
// A miner's rate follows its target, which follows what it has received. So as not
// to track that for each, a pool tries at the rate of an easier target, the ceiling,
// and a try succeeds in proportion to the real one. That is exact unless a target
// leaps above the ceiling, which the pool's recent tries set.
type pool struct {
	strategy Strategy
	miners   []int
	upTo     []float64 // running sum of the miners' parts of all hashrate
	recent   [32]float64
	tries    int
	ceiling  float64 // like recent, a multiple of the initial target
}

// Start adds genesis to an empty chain. A setting out of range gives [errs.Config].
func Start(s Setup, chain Chain) (*Run, error) {
	if err := s.settle(); err != nil {
		return nil, err
	}
	r := &Run{Setup: s, chain: chain, random: rand.New(rand.NewPCG(s.Seed, 1)), phase: Phase{Hashrate: 1, Delay: 1}}
	if err := r.formPools(); err != nil {
		return nil, err
	}
	r.blocks, r.nodes = make([]Block, 0, s.Room()), make([]node, 0, s.Room())
	if err := r.add(-1, nil, nil); err != nil {
		return nil, fmt.Errorf("adding genesis: %w", err)
	}
	r.formNetwork()
	return r, nil
}

// Finish mines all the blocks. An error of ctx, the chain or a strategy ends the run.
func (r *Run) Finish(ctx context.Context) (Outcome, error) {
	for mined := 0; mined < r.Blocks; {
		if err := r.mineBlock(ctx); err != nil {
			return Outcome{}, fmt.Errorf("simulating block %d: %w", mined+1, err)
		}
		if mined++; r.Progress != nil && (mined%1024 == 0 || mined == r.Blocks) {
			r.Progress(mined)
		}
	}
	return r.outcome(), nil
}

// Fail ends the run once the strategy that is being called has returned.
func (r *Run) Fail(err error) { r.err = cmp.Or(r.err, err) }

func (r *Run) formPools() error {
	var total float64
	for _, m := range r.Miners {
		total += m.Hashrate
	}
	r.pools = []pool{{ceiling: 1}}
	for i, m := range r.Miners {
		p := &r.pools[0]
		if m.NewStrategy != nil {
			r.pools = append(r.pools, pool{ceiling: 1, strategy: m.NewStrategy()})
			if p = &r.pools[len(r.pools)-1]; p.strategy == nil {
				return fmt.Errorf("%w: NewStrategy of miner %d returned nil", errs.Config, i)
			}
		}
		p.miners, p.upTo = append(p.miners, i), append(p.upTo, p.share()+m.Hashrate/total)
	}
	return nil
}

func (p *pool) share() float64 {
	if len(p.upTo) == 0 {
		return 0
	}
	return p.upTo[len(p.upTo)-1]
}

// note moves the ceiling after a try at the given ease.
func (p *pool) note(ease, easiest float64) {
	p.recent[p.tries%len(p.recent)] = ease
	p.tries++
	margin := 1.05
	if p.strategy != nil {
		margin = 2 // It may change its mind.
	}
	p.ceiling = min(margin*slices.Max(p.recent[:]), easiest)
}

// nextTry moves the clock to the next try, and returns whose it is.
func (r *Run) nextTry() (*pool, int) {
	var rate float64
	for i := range r.pools {
		rate += r.pools[i].share() * r.pools[i].ceiling
	}
	wait := 1.0
	if !r.Ticks {
		wait = r.random.ExpFloat64()
	}
	r.advance(r.now + wait/(rate*r.BPD*r.phase.Hashrate))

	pool, lot := &r.pools[0], rate*r.random.Float64()
	for i := 1; i < len(r.pools) && lot >= pool.share()*pool.ceiling; i++ {
		pool, lot = &r.pools[i], lot-pool.share()*pool.ceiling
	}
	at, _ := slices.BinarySearch(pool.upTo, pool.share()*r.random.Float64())
	return pool, pool.miners[at]
}

func (r *Run) mineBlock(ctx context.Context) error {
	if r.nextPhase < len(r.Phases) && r.Phases[r.nextPhase].After == len(r.blocks)-1 {
		r.enter(r.Phases[r.nextPhase])
		r.nextPhase++
	}
	for ctx.Err() == nil {
		pool, miner := r.nextTry()
		parents, ease, err := r.template(miner, pool.strategy)
		if err != nil {
			return err
		}
		found := r.random.Float64()*pool.ceiling < ease
		if pool.note(ease, r.Easiest); found {
			if err := r.add(miner, parents, pool.strategy); err != nil {
				return err
			}
			return r.announce(ID(len(r.blocks)-1), pool)
		}
	}
	return ctx.Err()
}

func (r *Run) add(miner int, parents []ID, strategy Strategy) error {
	var hash [32]byte
	for i := 0; i < len(hash); i += 8 {
		binary.BigEndian.PutUint64(hash[i:], r.random.Uint64())
	}
	binary.BigEndian.PutUint32(hash[28:], uint32(len(r.blocks)))
	if !r.parents.Room(len(parents)) {
		return fmt.Errorf("%w: no room in memory for another block", errs.TooLarge)
	}
	b, err := r.chain.Add(hash, parents, miner, r.now, strategy)
	if err != nil {
		return err
	}
	head, n := graph.None, node{miner: miner, pastWork: b.Work, roughWeight: b.Weight.Float64()}
	if len(parents) > 0 {
		head = parents[0]
		n.pastWork.Add(&n.pastWork, &r.nodes[head].pastWork)
	}
	for _, m := range r.merged {
		n.pastWork.Add(&n.pastWork, &r.blocks[m.ID].Work)
	}
	n.roughPastWork = n.pastWork.Float64()
	r.blocks, r.nodes = append(r.blocks, b), append(r.nodes, n)
	r.parents.Add(parents)
	r.links.Add(head)
	return nil
}

// announce sends out an honest block or withholds another, and tells the strategies.
func (r *Run) announce(id ID, finder *pool) error {
	if finder.strategy == nil {
		r.broadcast(id)
	} else {
		r.whenDue(id, func() {
			for i := range r.sides {
				r.sides[i].fear(id)
			}
		})
	}
	for i := 1; i < len(r.pools); i++ {
		r.pools[i].strategy.Mined(id, finder == &r.pools[i])
	}
	return r.err
}

func (r *Run) compareHashes(a, b ID) int {
	return bytes.Compare(r.blocks[a].Hash[:], r.blocks[b].Hash[:])
}

// compare orders two blocks by rank.
func (r *Run) compare(a, b ID) int {
	if c := r.blocks[a].Weight.Cmp(&r.blocks[b].Weight); c != 0 {
		return c
	}
	return r.compareHashes(a, b)
}

func (r *Run) outcome() Outcome {
	for i := range r.sides {
		for _, held := range r.sides[i].threats {
			r.threat.widen(r.sides[i].undone(held))
		}
	}
	r.threat.widen(r.reorg)
	o := Outcome{Best: r.Best(), Heads: make([]ID, len(r.Miners)), Reorg: r.reorg, Threat: r.threat}
	for i, m := range r.Miners {
		if o.Heads[i] = o.Best; m.NewStrategy == nil {
			o.Heads[i] = slices.MaxFunc(r.receivedTips(i), r.compare)
		}
	}
	o.ConfirmedAt = make([]float64, len(r.blocks))
	side := slices.IndexFunc(r.sides, func(a audience) bool { return a.best() == o.Best })
	for _, l := range r.sides[side].chain {
		o.ConfirmedAt[l.id] = l.confirmedAt
	}
	return o
}
