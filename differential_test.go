package mazzaroth

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
)

// unevenWork gives neighbouring blocks very different targets, from all that a
// controller sees, so that a node with a wrong view of any of it disagrees.
type unevenWork struct{}

func (unevenWork) Next(in DifficultyInput) (Difficulty, error) {
	state := HashOf(fmt.Append(nil, in))
	return Difficulty{Target: TargetFor(2 << (state[0] % 5)), State: state[:4]}, nil
}

// A hostileWorld grows a DAG with merges at the limits, old side branches and wrong
// roots, on a network with very shallow depths.
type hostileWorld struct {
	*Kit
	t     *testing.T
	rng   *rand.Rand
	wrong map[*entry]bool // has a wrong root in its link
	lead  *model          // sees each block at once
	side  *entry          // the end of a branch that is kept apart
}

func newHostileWorld(t *testing.T, rng *rand.Rand) *hostileWorld {
	p := fundedParams()
	p.PBPD, p.Window, p.MergeDepth = 1, 11, 8+rng.Uint64N(12)
	p.MaxParents = []uint64{2, 4, 16}[rng.IntN(3)]
	p.MaxMergeSet = []uint64{1, 4, 600}[rng.IntN(3)]
	p.FinalityDepth = []uint64{1, 6, 40}[rng.IntN(3)]
	p.ConfirmationDepth = []uint64{1, 5, 1 << 32}[rng.IntN(3)]
	p.Order = []OrderRule{OrderDefault, OrderDefault, OrderPaper}[rng.IntN(3)]
	config := Config{Params: p}
	if rng.IntN(3) > 0 {
		config.Difficulty = unevenWork{}
	}
	w := &hostileWorld{Kit: NewKit(config), t: t, rng: rng, wrong: map[*entry]bool{}}
	require.NoError(t, w.Err())
	w.side = w.named["genesis"]
	w.lead = &model{world: w, best: w.side, final: w.side, have: map[Hash]bool{w.side.hash: true}}
	return w
}

// near returns one of the last few blocks, or of those around the merge depth or the floor.
func (w *hostileWorld) near() *entry {
	list, depth := w.cursor.index.list, int(w.config.Params.MergeDepth)
	span := []int{3, 3, 6, depth, 2 * depth, 8 * depth}[w.rng.IntN(6)]
	return list[len(list)-1-w.rng.IntN(min(span, len(list)))]
}

// grow returns a valid block, and some that break a rule about parents.
func (w *hostileWorld) grow() (valid *Block, invalid []*Block) {
	first := []*entry{w.lead.best, w.lead.best, w.lead.best, w.side, w.near(), w.near()}[w.rng.IntN(6)]
	parents := []*entry{first}
	for range w.rng.IntN(8) {
		other := w.near()
		if slices.Contains(parents, other) || uint64(len(parents)) == w.config.Params.MaxParents {
			continue
		}
		more := append(slices.Clone(parents), other)
		sortParents(more)
		if _, _, err := w.cursor.index.checkedDraft(more); err == nil {
			parents = more
		} else if w.rng.IntN(4) == 0 {
			h, _, err := w.cursor.index.draft(more)
			require.NoError(w.t, err)
			h.TxRoot = TxRoot(nil)
			invalid = append(invalid, remine(&Block{Header: *h}))
		}
	}
	from := cast[w.rng.IntN(len(cast))]
	spec := BlockSpec{Name: fmt.Sprint("b", len(w.named)), Miner: from.Address()}
	for _, parent := range parents {
		spec.Parents = append(spec.Parents, w.Name(parent.hash))
	}
	if w.rng.IntN(3) == 0 {
		nonce := w.cursor.machine.(*Ledger).Account(from.Address()).Nonce + w.rng.Uint64N(2)
		spec.Transactions = [][]byte{mustPay(w.t, w.Network(), from, Payment{To: Address{1}, Amount: 1, Nonce: nonce})}
	} else if w.rng.IntN(2) == 0 {
		spec.Transactions = w.near().body.txs
	}
	if w.rng.IntN(12) == 0 {
		spec.Break = ErrStateRoot
	}
	valid = w.Build(spec)
	require.NoError(w.t, w.Err())
	n := w.named[spec.Name]
	w.wrong[n] = spec.Break != nil || w.wrong[n.head]
	if first == w.side || w.rng.IntN(40) == 0 {
		w.side = n
	}
	w.lead.deliver([]*Block{valid})
	return valid, invalid
}

// A model finds the best and the final block by their definitions, and forgets nothing.
type model struct {
	world       *hostileWorld
	best, final *entry
	have        map[Hash]bool
	waiting     []*entry
}

func (m *model) deliver(blocks []*Block) {
	for _, b := range blocks {
		if n := m.world.cursor.index.entries[b.Hash()]; n != nil {
			m.waiting = append(m.waiting, n)
		}
	}
	slices.SortFunc(m.waiting, bySize)
	m.waiting = slices.DeleteFunc(m.waiting, func(n *entry) bool {
		if slices.ContainsFunc(n.header.Parents, func(parent Hash) bool { return !m.have[parent] }) {
			return false
		}
		m.have[n.hash] = true
		if !m.world.wrong[n] && byRank(n, m.best) > 0 && linkAt(n, m.final.size()) == m.final {
			m.best = n
		}
		return true
	})
	if depth := m.world.config.Params.FinalityDepth; m.best.size() > m.final.size()+depth {
		m.final = linkAt(m.best, m.best.size()-depth)
	}
}

// linkAt returns the last block of n's link that is no larger than size.
func linkAt(n *entry, size uint64) *entry {
	for n.size() > size {
		n = n.head
	}
	return n
}

// A modelledNode is an engine, and the model that got the same calls.
type modelledNode struct {
	model
	*Engine
	config Config
}

func (n *modelledNode) receive(blocks []*Block) {
	t, index := n.world.t, n.world.cursor.index
	update, err := n.Import(blocks)
	require.NoError(t, err)
	for _, r := range update.Refused {
		require.False(t, index.entries[r.Block] != nil && errors.Is(r.Err, ErrInvalid), "a valid block: %v", r.Err)
	}
	for _, block := range update.Added {
		require.NotNil(t, index.entries[block], "an invalid block was added")
	}
	n.deliver(blocks)
	require.Equal(t, n.best.hash, update.Best)
	require.Equal(t, n.final.hash, n.Final().Hash())
}

// probe checks a template, an old state, the order and the list of missing blocks.
func (n *modelledNode) probe() {
	w, t := n.world, n.world.t
	template, err := n.Template(Address{9})
	require.NoError(t, err)
	parents, _ := w.cursor.index.resolve(template.Header.Parents)
	want, err := w.assemble(BlockSpec{Miner: Address{9}, Transactions: template.Transactions}, parents)
	require.NoError(t, err)
	require.Equal(t, want.Hash(), template.Hash())

	old := w.near()
	err = n.ReadStateAt(old.hash, func(at *Header, machine StateMachine) error { return checkRoot(machine, at) })
	require.True(t, err == nil || errors.Is(err, ErrPruned) || errors.Is(err, ErrUnknownBlock) || w.wrong[old], "%v", err)
	require.NotErrorIs(t, err, ErrFault)
	require.NoError(t, n.WriteSnapshot(io.Discard, n.final.hash))
	_, err = n.Health()
	require.NoError(t, err)

	first := n.meta.First
	require.Equal(t, mustCollect(t, w.cursor.index.orderer.Order(first, n.best.hash)), mustCollect(t, n.Order(first)))
	for _, block := range n.Missing() {
		_, err := n.Header(block)
		require.ErrorIs(t, err, ErrUnknownBlock, "a block that is here is asked for")
	}
}

// rejoin starts the node again from its own snapshot of the final block.
func (n *modelledNode) rejoin() {
	t := n.world.t
	snapshot := mustSnapshot(t, n.Engine, n.final.hash)
	n.config.Store = NewMemStore()
	var err error
	n.Engine, err = NewFromSnapshot(n.config, bytes.NewReader(snapshot), n.final.hash)
	require.NoError(t, err)
	n.best = n.final
	n.receive(n.world.Blocks())
}

// checkNothingIsLeftBehind looks for records that pruning has passed and will never delete.
func (n *modelledNode) checkNothingIsLeftBehind() {
	t, a := n.world.t, archive{records.Reader{Source: n.config.Store}}
	require.NoError(t, a.Scan(records.TxKind, func(_, value []byte) error {
		var tx records.Tx
		require.NoError(t, tx.Decode(value))
		require.GreaterOrEqual(t, tx.First.Position, n.meta.First)
		return nil
	}))
	for _, r := range dumpStore(t, n.config.Store) {
		if kind := r.Key[0]; kind == records.HeaderKind || kind == records.BodyKind || kind == records.PlaceKind {
			_, ordered, _ := n.keptPlace(Hash(r.Key[1:]))
			recent, _ := a.Source.Get(records.Key(records.RecentKind, Hash(r.Key[1:])))
			require.True(t, ordered || recent != nil, records.Describe(r.Key))
		}
	}
}

func TestEveryKindOfNodeFollowsTheModelOnHostileDAGs(t *testing.T) {
	seeds := uint64(4)
	if *long {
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
		n.have, n.config.Store, n.config.Prune = map[Hash]bool{n.best.hash: true}, NewMemStore(), i%2 == 1
		n.Engine, nodes[i] = mustNew(t, n.config), n
	}
	for len(w.named) < 500 {
		var blocks []*Block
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
				n.Engine = mustNew(t, n.config)
			case odds == 3 && i >= 2:
				n.rejoin()
			case odds < 12:
				n.probe()
			}
		}
	}
	require.Positive(t, nodes[0].meta.Floor)
	nodes[1].checkNothingIsLeftBehind()
	nodes[3].checkNothingIsLeftBehind()
}
