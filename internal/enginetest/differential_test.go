package enginetest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/records"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// unevenWork gives neighbouring blocks very different targets, from all that a
// controller sees, so that a node with a wrong view of any of it disagrees.
type unevenWork struct{}

func (unevenWork) Next(in mazzaroth.DifficultyInput) (mazzaroth.Difficulty, error) {
	state := mazzaroth.HashOf(fmt.Append(nil, in))
	return mazzaroth.Difficulty{Target: mazzaroth.TargetFor(2 << (state[0] % 5)), State: state[:4]}, nil
}

// A made is a block that a hostileWorld has built, and that can be built on.
type made struct {
	*mazzaroth.Block
	hash  mazzaroth.Hash
	head  *made
	wrong bool // has a wrong root in its link
	// work is its own, as the orderer counts it, and worked adds that of all its past.
	work, worked *big.Int
}

func (n *made) size() uint64 { return n.Header.Size }

func (n *made) outranks(other *made) bool {
	return cmp.Or(n.Header.Weight.Cmp(&other.Header.Weight), n.hash.Compare(other.hash)) > 0
}

// A hostileWorld grows a DAG with merges at the limits, old side branches and wrong
// roots, on a network with very shallow depths.
type hostileWorld struct {
	*testkit.World
	t      *testing.T
	rng    *rand.Rand
	list   []*made // in the order that they were built
	byHash map[mazzaroth.Hash]*made
	probes int
	lead   *model // sees each block at once
	side   *made  // the end of a branch that is kept apart
}

func newHostileWorld(t *testing.T, rng *rand.Rand) *hostileWorld {
	p := testkit.FundedParams()
	p.PBPD, p.Window, p.MergeDepth = 1, 11, 8+rng.Uint64N(12)
	p.MaxParents = []uint64{2, 4, 16}[rng.IntN(3)]
	p.MaxMergeSet = []uint64{1, 4, 600}[rng.IntN(3)]
	p.FinalityDepth = []uint64{1, 6, 40}[rng.IntN(3)]
	p.ConfirmationDepth = []uint64{1, 5, 1 << 32}[rng.IntN(3)]
	p.Order = []mazzaroth.OrderRule{mazzaroth.OrderDefault, mazzaroth.OrderDefault, mazzaroth.OrderPaper}[rng.IntN(3)]
	config := mazzaroth.Config{Params: p}
	if rng.IntN(3) > 0 {
		config.Difficulty = unevenWork{}
	}
	w := &hostileWorld{World: testkit.NewWorld(t, config), t: t, rng: rng}
	w.side = &made{Block: w.Block("genesis"), hash: w.Hash("genesis"), worked: new(big.Int)}
	w.list, w.byHash = []*made{w.side}, map[mazzaroth.Hash]*made{w.side.hash: w.side}
	w.lead = &model{world: w, best: w.side, final: w.side, confirmed: w.side, have: map[mazzaroth.Hash]bool{w.side.hash: true}}
	return w
}

// near returns one of the last few blocks, or of those around the merge depth or the floor.
func (w *hostileWorld) near() *made {
	list, depth := w.list, int(w.Mirror.Params.MergeDepth)
	span := []int{3, 3, 6, depth, 2 * depth, 8 * depth}[w.rng.IntN(6)]
	return list[len(list)-1-w.rng.IntN(min(span, len(list)))]
}

// grow returns a valid block, and some that break a rule about parents.
func (w *hostileWorld) grow() (valid *mazzaroth.Block, invalid []*mazzaroth.Block) {
	first := []*made{w.lead.best, w.lead.best, w.lead.best, w.side, w.near(), w.near()}[w.rng.IntN(6)]
	parents := []mazzaroth.Hash{first.hash}
	for range w.rng.IntN(8) {
		other := w.near().hash
		if slices.Contains(parents, other) || uint64(len(parents)) == w.Mirror.Params.MaxParents {
			continue
		}
		more := append(slices.Clone(parents), other)
		if w.Mirror.Allows(more) {
			parents = more
		} else if w.rng.IntN(4) == 0 {
			h := w.Mirror.Draft(more)
			h.TxRoot = mazzaroth.TxRoot(nil)
			invalid = append(invalid, testkit.Remine(&mazzaroth.Block{Header: h}))
		}
	}
	from := testkit.Cast[w.rng.IntN(len(testkit.Cast))]
	spec := mazzaroth.BlockSpec{Name: fmt.Sprint("b", len(w.list)), Miner: from.Address()}
	for _, parent := range parents {
		spec.Parents = append(spec.Parents, w.Name(parent))
	}
	if w.rng.IntN(3) == 0 {
		nonce := w.Nonce(from.Address()) + w.rng.Uint64N(2)
		spec.Transactions = [][]byte{testkit.Pay(w.t, w.Network(), from, mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1, Nonce: nonce})}
	} else if w.rng.IntN(2) == 0 {
		spec.Transactions = w.near().Transactions
	}
	if w.rng.IntN(12) == 0 {
		spec.Break = mazzaroth.ErrStateRoot
	}
	valid = w.Grow(w.t, spec)
	n := &made{Block: valid, hash: valid.Hash(), head: w.byHash[valid.Header.Parents[0]]}
	n.wrong = spec.Break != nil || n.head.wrong
	at, err := w.Mirror.Orderer.Placement(n.hash)
	require.NoError(w.t, err)
	merged, err := w.Mirror.Orderer.MergeSet(n.hash)
	require.NoError(w.t, err)
	n.work = at.Work.ToBig()
	n.worked = new(big.Int).Add(n.head.worked, n.work)
	for _, m := range merged {
		n.worked.Add(n.worked, w.byHash[m.Block].work)
	}
	w.list, w.byHash[n.hash] = append(w.list, n), n
	if first == w.side || w.rng.IntN(40) == 0 {
		w.side = n
	}
	w.lead.deliver([]*mazzaroth.Block{valid})
	w.lead.final = w.lead.reach(w.lead.final, w.lead.isFinal, false)
	return valid, invalid
}

// A model finds the best, confirmed and final blocks by their definitions, and forgets nothing.
type model struct {
	world                  *hostileWorld
	best, final, confirmed *made
	have                   map[mazzaroth.Hash]bool
	waiting                []*made
}

func (m *model) deliver(blocks []*mazzaroth.Block) {
	for _, b := range blocks {
		if n := m.world.byHash[b.Hash()]; n != nil {
			m.waiting = append(m.waiting, n)
		}
	}
	slices.SortFunc(m.waiting, func(a, b *made) int { return cmp.Or(cmp.Compare(a.size(), b.size()), a.hash.Compare(b.hash)) })
	m.waiting = slices.DeleteFunc(m.waiting, func(n *made) bool {
		if slices.ContainsFunc(n.Header.Parents, func(parent mazzaroth.Hash) bool { return !m.have[parent] }) {
			return false
		}
		m.have[n.hash] = true
		if !n.wrong && n.outranks(m.best) && linkAt(n, m.final.size()) == m.final {
			m.best = n
		}
		return true
	})
}

// A depthRule tells, by the definitions, whether a head-chain block is deep enough.
type depthRule func(n *made, lead, top, since, work *big.Int) bool

func (m *model) isFinal(n *made, lead, top, _, work *big.Int) bool {
	depth := m.world.Mirror.Params.FinalityDepth
	spans := (m.best.size() - n.size()) / depth
	needed := new(big.Int).Mul(work, new(big.Int).SetUint64(depth))
	if spans > 0 && new(big.Int).Lsh(lead, 1).Cmp(top) >= 0 {
		needed.Rsh(needed, uint(spans-1))
	}
	return spans > 0 && lead.Cmp(needed) >= 0
}

func (m *model) isConfirmed(_ *made, lead, _, since, work *big.Int) bool {
	share := new(big.Rat).SetFrac64(int64(mazzaroth.FullShare/3), int64(mazzaroth.FullShare))
	one, exact := big.NewRat(1, 1), func(n *big.Int) *big.Rat { return new(big.Rat).SetInt(n) }
	b := new(big.Rat).Quo(share, new(big.Rat).Sub(one, share))
	score := new(big.Rat).Sub(exact(lead), new(big.Rat).Mul(b, exact(since)))
	score.Quo(score, one.Sub(one, b)).Quo(score, exact(work))
	return score.Cmp(new(big.Rat).SetUint64(m.world.Mirror.Params.ConfirmationDepth)) >= 0
}

// reach returns the last head-chain block, from the given one up, to which a rule gets.
//
// A node need not know that a light block has a wrong root, nor keep one that forks
// below the final block. With doubtful set, those count as rivals too.
func (m *model) reach(from *made, rule depthRule, doubtful bool) *made {
	forks := make(map[*made]uint64)
	var chain []*made
	for n := m.best; n != nil; n = n.head {
		if forks[n] = n.size(); n.size() > from.size() {
			chain = append(chain, n)
		}
	}
	var rivals []*made
	for _, n := range m.world.list {
		if _, onChain := forks[n]; !onChain {
			if forks[n] = forks[n.head]; m.have[n.hash] && (doubtful || !n.wrong && forks[n] >= m.final.size()) {
				rivals = append(rivals, n)
			}
		}
	}
	best := m.best.Header.Weight.ToBig()
	for _, n := range slices.Backward(chain) {
		rival := &n.Header.Weight
		for _, r := range rivals {
			if forks[r] < n.size() && r.Header.Weight.Gt(rival) {
				rival = &r.Header.Weight
			}
		}
		lead, top := new(big.Int).Sub(best, rival.ToBig()), new(big.Int).Sub(best, n.Header.Weight.ToBig())
		if lead.Sign() < 0 || !rule(n, lead, top, new(big.Int).Sub(m.best.worked, n.worked), n.work) {
			break
		}
		from = n
	}
	return from
}

// agree checks a block that the engine got to by a rule, and returns it.
func (m *model) agree(got *mazzaroth.Header, from *made, rule depthRule) *made {
	t, n := m.world.t, m.world.byHash[got.Hash()]
	require.True(t, linkAt(m.best, n.size()) == n, "it is off the head chain")
	require.GreaterOrEqual(t, n.size(), m.reach(from, rule, true).size())
	require.LessOrEqual(t, n.size(), m.reach(from, rule, false).size())
	return n
}

// linkAt returns the last block of n's link that is no larger than size.
func linkAt(n *made, size uint64) *made {
	for n.size() > size {
		n = n.head
	}
	return n
}

// A modelledNode is an engine, and the model that got the same calls.
type modelledNode struct {
	model
	*mazzaroth.Engine
	config mazzaroth.Config
}

func (n *modelledNode) receive(blocks []*mazzaroth.Block) {
	t, valid := n.world.t, n.world.byHash
	update, err := n.Import(blocks)
	require.NoError(t, err)
	for _, r := range update.Refused {
		require.False(t, valid[r.Block] != nil && errors.Is(r.Err, mazzaroth.ErrInvalid), "a valid block: %v", r.Err)
	}
	for _, block := range update.Added {
		require.NotNil(t, valid[block], "an invalid block was added")
	}
	n.deliver(blocks)
	require.Equal(t, n.best.hash, update.Best)
	if len(update.Added) > 0 {
		n.checkPoints()
	}
	require.Equal(t, n.final.hash, n.Final().Hash())
}

func (n *modelledNode) checkPoints() {
	for linkAt(n.best, n.confirmed.size()) != n.confirmed {
		n.confirmed = n.confirmed.head
	}
	final := n.agree(n.Final(), n.final, n.isFinal)
	n.confirmed = n.agree(n.Confirmed(), linkAt(n.best, max(final.size(), n.confirmed.size())), n.isConfirmed)
	n.final = final
}

// probe checks a template, an old state, the order and the list of missing blocks.
func (n *modelledNode) probe() {
	w, t := n.world, n.world.t
	template, err := n.Template(mazzaroth.Address{9})
	require.NoError(t, err)
	// A block that misses its target does not join the kit's DAG, and is right in all else.
	w.probes++
	want := w.Build(mazzaroth.BlockSpec{
		Name: fmt.Sprint("probe", w.probes), Parents: w.Names(template.Header.Parents),
		Miner: mazzaroth.Address{9}, Transactions: template.Transactions, Break: mazzaroth.ErrWork,
	})
	require.NoError(t, w.Err())
	want.Header.Extra, want.Header.Nonce = nil, 0
	require.Equal(t, want.Hash(), template.Hash())

	old := w.near()
	err = n.ReadStateAt(old.hash, testkit.CheckRoot)
	require.True(t, err == nil || errors.Is(err, mazzaroth.ErrPruned) || errors.Is(err, mazzaroth.ErrUnknownBlock) || old.wrong, "%v", err)
	require.NotErrorIs(t, err, mazzaroth.ErrFault)
	require.NoError(t, n.WriteSnapshot(io.Discard, n.final.hash))
	_, err = n.Health()
	require.NoError(t, err)

	first := firstKept(t, n.Engine)
	require.Equal(t, testkit.Collect(t, w.Mirror.Orderer.Order(first, n.best.hash)), testkit.Collect(t, n.Order(first)))
	for _, block := range n.Missing() {
		_, err := n.Header(block)
		require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock, "a block that is here is asked for")
	}
}

// rejoin starts the node again from its own snapshot of the final block.
func (n *modelledNode) rejoin() {
	t := n.world.t
	snapshot := testkit.Snapshot(t, n.Engine, n.final.hash)
	n.config.Store = mazzaroth.NewMemStore()
	var err error
	n.Engine, err = mazzaroth.NewFromSnapshot(n.config, bytes.NewReader(snapshot), n.final.hash)
	require.NoError(t, err)
	n.best, n.confirmed = n.final, n.final
	n.receive(n.world.Blocks())
}

// checkNothingIsLeftBehind looks for records that pruning has passed and will never delete.
func (n *modelledNode) checkNothingIsLeftBehind() {
	t, a := n.world.t, records.Reader{Source: n.config.Store}
	first := firstKept(t, n.Engine)
	require.NoError(t, a.Scan(records.TxKind, func(_, value []byte) error {
		var tx records.Tx
		require.NoError(t, tx.Decode(value))
		require.GreaterOrEqual(t, tx.First.Position, first)
		return nil
	}))
	for _, r := range testkit.DumpStore(t, n.config.Store) {
		if kind := r.Key[0]; kind == records.HeaderKind || kind == records.BodyKind || kind == records.PlaceKind {
			_, ordered, _ := a.Place(mazzaroth.Hash(r.Key[1:]))
			recent, _ := a.Source.Get(records.Key(records.RecentKind, mazzaroth.Hash(r.Key[1:])))
			require.True(t, ordered || recent != nil, records.Describe(r.Key))
		}
	}
}

func TestEveryKindOfNodeFollowsTheModelOnHostileDAGs(t *testing.T) {
	testenv.Slow(t)
	seeds := uint64(4)
	if *testenv.Long {
		seeds = 150
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { runHostileWorld(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func runHostileWorld(t *testing.T, rng *rand.Rand) {
	w := newHostileWorld(t, rng)
	nodes := make([]*modelledNode, 4)
	for i := range nodes {
		n := &modelledNode{model: *w.lead, config: w.Config()}
		n.have, n.config.Store, n.config.Prune = map[mazzaroth.Hash]bool{n.best.hash: true}, mazzaroth.NewMemStore(), i%2 == 1
		n.Engine, nodes[i] = testkit.New(t, n.config), n
	}
	for len(w.list) < 500 {
		var blocks []*mazzaroth.Block
		for range 1 + rng.IntN(12) {
			valid, invalid := w.grow()
			blocks = append(append(blocks, valid), invalid...)
		}
		for i, n := range nodes {
			order := slices.Clone(blocks)
			if i > 0 {
				rng.Shuffle(len(order), func(a, b int) { order[a], order[b] = order[b], order[a] })
			}
			for part := range slices.Chunk(order, 1+i*rng.IntN(5)) {
				n.receive(part)
			}
			switch odds := rng.IntN(24); {
			case odds < 3:
				n.Engine = testkit.New(t, n.config)
				require.Equal(t, n.final.hash, n.Final().Hash())
				n.confirmed = n.agree(n.Confirmed(), n.confirmed, n.isConfirmed)
			case odds == 3 && i >= 2:
				n.rejoin()
			case odds < 12:
				n.probe()
			}
		}
	}
	require.False(t, inMemory(t, nodes[0].Engine, w.Hash("genesis")), "the floor has risen")
	nodes[1].checkNothingIsLeftBehind()
	nodes[3].checkNothingIsLeftBehind()
}
