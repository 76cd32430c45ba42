package mazzaroth

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"sort"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/confirm"
)

// Link yields a block's head chain: the block, its head, and so on to genesis.
// An error is the last thing yielded.
func Link(o Orderer, block Hash) iter.Seq2[Hash, error] {
	return func(yield func(Hash, error) bool) {
		for block := block; ; {
			at, err := o.Placement(block)
			if err != nil {
				yield(Hash{}, err)
				return
			}
			if !yield(block, nil) || at.Size == 1 {
				return
			}
			block = at.Head
		}
	}
}

// Agree returns the largest block that is in the link of every given block.
// It walks the links down to there. Without blocks, the error is [ErrConfig].
func Agree(o Orderer, blocks ...Hash) (Hash, error) {
	if len(blocks) == 0 {
		return Hash{}, fmt.Errorf("%w: Agree needs a block", ErrConfig)
	}
	agreed := blocks[0]
	for _, other := range blocks {
		for {
			a, err := o.Placement(agreed)
			if err != nil {
				return Hash{}, err
			}
			b, err := o.Placement(other)
			if err != nil {
				return Hash{}, err
			}
			if agreed == other {
				break
			}
			if a.Size > b.Size {
				agreed = a.Head
			} else {
				other = b.Head
			}
		}
	}
	return agreed, nil
}

// Confirmations tells how deep a block is in the order of best. It takes the
// block of best's link that is, or merges, the block, and divides the weight
// added since then by its work. A block outside that order has none.
//
// It overlooks rival branches, so it does not tell whether a block is safe. For that,
// see [Engine.Score].
func Confirmations(o Orderer, best, block Hash) (uint64, error) {
	top, err := o.Placement(best)
	if err != nil {
		return 0, err
	}
	wanted, err := o.Placement(block)
	if err != nil {
		return 0, err
	}
	for chain, at := best, top; at.Size > wanted.Size || chain == block; {
		found := chain == block
		if !found {
			merged, err := o.MergeSet(chain)
			if err != nil {
				return 0, err
			}
			found = slices.ContainsFunc(merged, func(m Merged) bool { return m.Block == block })
		}
		if found {
			return confirmations(&top.Weight, &at.Weight, &at.Work), nil
		}
		chain = at.Head
		if at, err = o.Placement(chain); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// confirmations returns how many times a head-chain block's work lies between its
// weight and the best block's.
func confirmations(bestWeight, weight, work *uint256.Int) uint64 {
	var n uint256.Int
	if n.Div(n.Sub(bestWeight, weight), work); !n.IsUint64() {
		return math.MaxUint64
	}
	return n.Uint64()
}

// Health sums up how a network is doing. It is for people and dashboards;
// consensus does not use it.
type Health struct {
	// Distance is the mean distance of the last 256 blocks in the order, or of
	// fewer if there are not so many.
	Distance float64 `json:"distance"`
	// BPD is the number of blocks per network delay that Distance stands for.
	BPD float64 `json:"bpd"`
	// Tips is the number of blocks without children.
	Tips int `json:"tips"`
	// HeldBack is as in the last [Update]. Only [Engine.Health] gives it.
	HeldBack Hold `json:"held_back,omitempty"`
	// ConfirmedUndone counts the blocks of every [Update.ConfirmedUndone] since the engine
	// was opened.
	ConfirmedUndone uint64 `json:"confirmed_undone,omitempty"`
}

// MeasureHealth sums up the recent order of best. A nil curve stands for the
// default one, and a malformed one gives [ErrConfig].
func MeasureHealth(dag DAG, o Orderer, best Hash, curve Curve) (Health, error) {
	if len(curve) == 0 {
		curve = defaultCurve()
	}
	if err := curve.check(); err != nil {
		return Health{}, err
	}
	return measureHealth(Health{Tips: len(dag.Tips())}, o, best, curve)
}

// measureHealth adds the distance and BPD to health.
func measureHealth(health Health, o Orderer, best Hash, curve Curve) (Health, error) {
	top, err := o.Placement(best)
	if err != nil {
		return Health{}, err
	}
	var sum, n float64
	// A DAG that was restored may hold less than the whole span.
	for span := min(meanSpan, top.Size-1); span > 0; span /= 2 {
		if sum, n, err = sumDistances(o, best, top.Size-span); !errors.Is(err, ErrPruned) {
			break
		}
	}
	if err != nil {
		return Health{}, err
	}
	if n > 0 {
		health.Distance = sum / n
		health.BPD = float64(curve.milliBPD(uint64(min(health.Distance, maxCurveMilli)*milli))) / milli
	}
	return health, nil
}

func sumDistances(o Orderer, best Hash, from uint64) (sum, n float64, err error) {
	for block, err := range o.Order(from, best) {
		if err != nil {
			return 0, 0, err
		}
		at, err := o.Placement(block)
		if err != nil {
			return 0, 0, err
		}
		sum, n = sum+float64(at.Distance), n+1
	}
	return sum, n, nil
}

// The rest of this file says when a block is confirmed, and when final. Both rules are the
// node's own: they change no block. docs/security.md has the reasons.

// A Hold tells why blocks are not being confirmed as they should. It is empty if they are.
type Hold string

const (
	// HeldByRival means that another branch is nearly as heavy as the head chain, or heavier.
	HeldByRival Hold = "rival"
	// HeldByUncounted means that much of the recent work was merged too late to add weight.
	HeldByUncounted Hold = "uncounted"
	// HeldUntrusted means that the head chain has not reached [Config.MinWeight], or the
	// last of [Config.Checkpoints].
	HeldUntrusted Hold = "untrusted"
)

// chainPoints are blocks of the head chain.
type chainPoints struct {
	best, confirmed, final *entry
	next                   *entry // the one after confirmed, or nil
	held                   Hold   // what keeps next from being confirmed
}

// rivalry is what the engine knows of the blocks that could undo the head chain.
type rivalry struct {
	rivals confirm.Rivals
	// conflict is the weight of the heaviest block that came with a fork below the final
	// one. Other nodes may follow it, so it holds confirmation back. This one cannot, so it
	// does not hold finality back.
	conflict        uint256.Int
	confirmedUndone uint64
}

// Score tells how safe a block is from a miner that has the given share of the hashrate,
// which must be less than half of [FullShare]. It is the number of blocks by which the head
// chain would still lead, had that miner been at work in secret ever since. On a plain
// chain it is the number of blocks on top. A rival branch lowers it, and so does work
// that added no weight.
//
// A block is confirmed once its score at [Config.FearedShare] has reached
// [Config.ConfirmationDepth], and that of every block before it. Use Score to ask for
// more or less than that: a shop may take 100 at a tenth, an exchange 1,000 at two fifths.
//
// A merged block has the score of the one that merges it. An unconfirmed block scores no
// more than the head chain's first unconfirmed one, or cheap blocks would score high. A
// final block has the largest number, and one outside the order, or under [HeldUntrusted],
// has 0. It fails as [Engine.Standing] does, and with [ErrConfig] for a share out of range.
func (e *Engine) Score(block Hash, share Share) (score uint64, err error) {
	if share >= FullShare/2 {
		return 0, fmt.Errorf("%w: nothing is safe from a share of %d, which is half of FullShare or more", ErrConfig, share)
	}
	err = e.read(func() error {
		standing, err := e.standing(block)
		switch p := &e.points; {
		case standing.Final:
			score = math.MaxUint64
		case standing.Confirmed:
			score = e.score(p.best, e.index.entries[standing.Via], share)
		case standing.Ordered && p.held != HeldUntrusted:
			score = min(e.score(p.best, e.index.entries[standing.Via], share), e.score(p.best, p.next, share))
		}
		return err
	})
	return score, err
}

// A margin is how far the best block is ahead, as seen from a block of its link.
type margin struct {
	top   uint256.Int // the weight on top
	lead  uint256.Int // that, or the lead over the heaviest rival if it is less
	since uint256.Int // the work ordered after it
}

// margin also counts a rival of the given weight.
func (r *rivalry) margin(best, n *entry, conflict *uint256.Int) (m margin) {
	weight, rival := &best.header.Weight, r.rivals.Before(n.size())
	for _, other := range []*uint256.Int{conflict, &n.header.Weight} {
		if rival.Lt(other) {
			rival = *other
		}
	}
	if rival.Lt(weight) {
		m.lead.Sub(weight, &rival)
	}
	m.top.Sub(weight, &n.header.Weight)
	if m.since.Sub(&best.worked, &n.worked); m.since.Lt(&m.top) {
		m.since = m.top
	}
	return m
}

func (r *rivalry) score(best, n *entry, share Share) uint64 {
	m := r.margin(best, n, &r.conflict)
	return confirm.Score(&m.lead, &m.since, &n.work, uint64(share))
}

// sumWork gives a block that joins the head chain the sum of work up to its steps.
func (x *blockIndex) sumWork(n *entry, steps []execution) {
	n.worked = n.head.worked
	for i := range steps {
		n.worked.Add(&n.worked, &x.entries[steps[i].Block].work)
	}
}

// addRivals takes note of those of the blocks that are off the head chain, and could be best somewhere.
func (e *Engine) addRivals(blocks []*entry) {
	for _, n := range blocks {
		weight := &n.header.Weight
		switch {
		case n.onChain || n.wrongRoot || n.barred || !e.points.final.header.Weight.Lt(weight):
		case !e.forksBelowFinalBlock(n):
			e.rivals.Add(n.fork().size(), weight)
		case e.conflict.Lt(weight):
			e.conflict = *weight
		}
	}
}

// movePoints returns the points after a change, whose head chain leaves the old one at
// fork, and lists in the update what became confirmed or final.
func (e *Engine) movePoints(c *change, fork *entry) (p chainPoints, err error) {
	p = e.points
	e.edit(func() {
		if e.rivals.Trim(p.final.size()); fork != p.best {
			e.rivals.Reorg(fork.size(), &p.best.header.Weight)
		}
		e.addRivals(c.contenders)
	})
	if fork.size() < p.confirmed.size() {
		e.noteUndone(c, fork)
		p.confirmed = fork
	}
	before := p
	p.best = c.best
	p.final = e.finalUnder(p.best)
	p = e.advance(p)
	if c.update.Confirmed, err = e.orderAfter(before.confirmed, p.confirmed); err == nil {
		c.update.Final, err = e.orderAfter(before.final, p.final)
	}
	return p, err
}

// noteUndone reports the confirmed blocks after fork, which the change undoes.
func (e *Engine) noteUndone(c *change, fork *entry) {
	for _, x := range c.update.Undone {
		if x.Position >= fork.size() && x.Position < e.points.confirmed.size() {
			c.update.ConfirmedUndone = append(c.update.ConfirmedUndone, x.Block)
		}
	}
	e.edit(func() { e.confirmedUndone += uint64(len(c.update.ConfirmedUndone)) })
}

// orderAfter returns the positions after one block of the head chain, up to a later one.
func (e *Engine) orderAfter(from, last *entry) (blocks []Hash, err error) {
	if from == last {
		return nil, nil
	}
	for block, err := range e.index.orderer.Order(from.size(), last.hash) {
		if err != nil {
			return nil, fault(err)
		}
		blocks = append(blocks, block)
	}
	return blocks, nil
}

// after returns the next block of the head chain, or nil.
func (e *Engine) after(n *entry) *entry {
	if i := n.height - e.chain[0].height + 1; i < len(e.chain) {
		return e.chain[i]
	}
	return nil
}

// trusts reports whether a head chain is known to be that of the real network.
func (c *Config) trusts(best *entry) bool {
	last := len(c.Checkpoints) - 1
	return !best.header.Weight.Lt(&c.MinWeight) && (last < 0 || best.size() >= c.Checkpoints[last].Size)
}

// advance confirms what can be. Blocks are taken in turn, each in its own work, or one
// cheap block would confirm dear ones.
func (e *Engine) advance(p chainPoints) chainPoints {
	if p.confirmed.size() < p.final.size() {
		p.confirmed = p.final
	}
	p.next, p.held = e.after(p.confirmed), HeldUntrusted
	if !e.config.trusts(p.best) {
		return p
	}
	for p.next != nil && e.score(p.best, p.next, e.config.FearedShare) >= e.config.ConfirmationDepth {
		p.confirmed, p.next = p.next, e.after(p.next)
	}
	p.held = e.hold(p.best, p.next)
	return p
}

// hold tells what costs a block more than half of its score, once it has half the
// weight on top that would confirm it. Some rivals and uncounted work are normal.
func (e *Engine) hold(best, n *entry) Hold {
	if n == nil {
		return ""
	}
	m := e.margin(best, n, &e.conflict)
	score := func(lead, since *uint256.Int) uint64 {
		return confirm.Score(lead, since, &n.work, uint64(e.config.FearedShare))
	}
	switch plain := score(&m.top, &m.top); {
	case plain <= e.config.ConfirmationDepth/2 || score(&m.lead, &m.since) >= plain/2:
		return ""
	case score(&m.lead, &m.top) <= score(&m.top, &m.since):
		return HeldByRival
	}
	return HeldByUncounted
}

// finalUnder returns the final block for a new best one. It never moves back, though a
// reorg can lower the size.
func (e *Engine) finalUnder(best *entry) *entry {
	final, points := e.points.final, e.config.Checkpoints
	reached := sort.Search(len(points), func(i int) bool { return points[i].Size > best.size() })
	if reached > 0 && points[reached-1].Size > final.size() && !best.header.Weight.Lt(&e.config.MinWeight) {
		final = best.upTo(points[reached-1].Size)
	}
	if !e.config.trusts(best) {
		return final
	}
	// A syncer that is no longer called must not keep its limit for ever.
	lapsed := e.unattended.Load() >= e.config.Params.FinalityDepth
	for n := e.after(final); n != nil && (lapsed || n.size() <= e.finalLimit) && e.deepEnough(best, n); n = e.after(n) {
		final = n
	}
	return final
}

// deepEnough reports whether a block can become final. It must be FinalityDepth deep in
// size, and lead by as many times its own work, since size alone can be had cheaply.
//
// After a lasting fall in hashrate that lead would take too long, and nothing could be
// pruned. So it halves with each further FinalityDepth of size, provided that no rival
// has even half of the weight on top. A minority cannot get so far ahead of the rest.
func (e *Engine) deepEnough(best, n *entry) bool {
	depth := e.config.Params.FinalityDepth
	spans := (best.size() - n.size()) / depth
	if spans == 0 {
		return false
	}
	m := e.margin(best, n, new(uint256.Int))
	var needed, twice uint256.Int
	needed.Mul(&n.work, uint256.NewInt(depth))
	if !twice.Lsh(&m.lead, 1).Lt(&m.top) {
		needed.Rsh(&needed, uint(min(spans-1, 256)))
	}
	return !m.lead.Lt(&needed)
}

// finalityOverdue reports whether a block is deep enough in size to be final, and is not.
func (e *Engine) finalityOverdue() bool {
	e.view.RLock()
	defer e.view.RUnlock()
	best := e.points.best
	due := best.upTo(best.size() - min(best.size(), e.config.Params.FinalityDepth))
	return due != nil && due.size() > e.points.final.size()
}

// limitFinality keeps blocks above a size from becoming final, as a syncer needs while a
// heavier chain may yet come. If the limit rises, it commits what that makes final.
func (e *Engine) limitFinality(size uint64) (Update, error) {
	return e.write(func(c *change) error {
		if e.finalLimit = size; e.finalUnder(c.best) == e.points.final {
			return nil
		}
		return e.commit(c)
	})
}
