package testkit

import (
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// A Mirror holds a kit's blocks in a DAG and an orderer, for questions that the kit
// does not answer.
type Mirror struct {
	DAG     mazzaroth.DAG
	Orderer mazzaroth.Orderer
	// Params are the kit's, with the defaults filled in.
	Params mazzaroth.Params

	t          require.TestingT
	network    mazzaroth.Hash
	difficulty mazzaroth.DifficultyController
	headers    map[mazzaroth.Hash]*mazzaroth.Header
}

// NewMirror returns a mirror of the blocks that the kit has so far.
func NewMirror(t require.TestingT, k *mazzaroth.Kit) *Mirror {
	config := k.Config()
	p, err := config.Params.WithDefaults()
	require.NoError(t, err)
	m := &Mirror{DAG: mazzaroth.NewMemDAG(), Params: p, t: t, network: k.Network(), difficulty: config.Difficulty, headers: map[mazzaroth.Hash]*mazzaroth.Header{}}
	switch {
	case config.NewOrderer != nil:
		m.Orderer = config.NewOrderer(m.DAG)
	case p.Order == mazzaroth.OrderPaper:
		m.Orderer = mazzaroth.NewPaperOrderer(m.DAG)
	default:
		m.Orderer = mazzaroth.NewOrderer(m.DAG, p.Window)
	}
	if m.difficulty == nil {
		m.difficulty, err = mazzaroth.NewController(p)
		require.NoError(t, err)
	}
	for _, b := range append(k.Blocks("genesis"), k.Blocks()...) {
		m.Add(b)
	}
	return m
}

// Add inserts a block that the kit has built since.
func (m *Mirror) Add(b *mazzaroth.Block) {
	require.NoError(m.t, m.Orderer.Add(b.Hash(), b.Header.Parents, b.Header.Target.Work()))
	header := b.Header
	header.Parents = slices.Clone(header.Parents)
	m.headers[b.Hash()] = &header
}

// Allows reports whether a valid block may have these parents, in some order.
func (m *Mirror) Allows(parents []mazzaroth.Hash) bool {
	for i, a := range parents {
		for j, b := range parents {
			inPast, err := m.DAG.InPast(a, b)
			require.NoError(m.t, err)
			if i != j && (a == b || inPast) {
				return false
			}
		}
	}
	_, merged, err := m.Orderer.Preview(parents, nil)
	require.NoError(m.t, err)
	return uint64(len(parents)) <= m.Params.MaxParents && uint64(len(merged)) <= m.Params.MaxMergeSet &&
		!slices.ContainsFunc(merged, func(x mazzaroth.Merged) bool { return x.Depth > m.Params.MergeDepth })
}

// Draft returns a header with all the fields that follow from some distinct
// parents, whether or not they are within the limits.
func (m *Mirror) Draft(parents []mazzaroth.Hash) mazzaroth.Header {
	at, merged, err := m.Orderer.Preview(parents, nil)
	require.NoError(m.t, err)
	others := slices.DeleteFunc(slices.SortedFunc(slices.Values(parents), mazzaroth.Hash.Compare), func(p mazzaroth.Hash) bool { return p == at.Head })
	h := mazzaroth.Header{Network: m.network, Parents: append([]mazzaroth.Hash{at.Head}, others...), Size: at.Size, Distance: at.Distance}

	sample := func(block mazzaroth.Hash, depth uint64) mazzaroth.DifficultySample {
		return mazzaroth.DifficultySample{Target: m.headers[block].Target, Distance: m.headers[block].Distance, Depth: depth}
	}
	in := mazzaroth.DifficultyInput{Size: at.Size, Distance: at.Distance, State: m.headers[at.Head].DifficultyState}
	for _, parent := range h.Parents {
		in.Parents = append(in.Parents, sample(parent, 0))
	}
	in.Added = append(in.Added, sample(at.Head, 0))
	for _, x := range merged {
		in.Added = append(in.Added, sample(x.Block, x.Depth))
	}
	next, err := m.difficulty.Next(in)
	require.NoError(m.t, err)
	at, _, err = m.Orderer.Preview(h.Parents, next.Target.Work())
	require.NoError(m.t, err)
	h.Target, h.DifficultyState, h.Weight = next.Target, next.State, at.Weight
	return h
}
