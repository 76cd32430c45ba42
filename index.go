package mazzaroth

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/holiman/uint256"
)

// An entry is a block in memory. Its hash and header never change. The rest is
// for whoever holds the engine's writer lock.
type entry struct {
	hash   Hash
	header Header
	head   *entry // nil for genesis, and where the head is no longer in memory
	body   *body  // nil if only the store has it

	work uint256.Int // as the orderer counts it
	// confirmedAt is the best block's weight at which this one, if on the head
	// chain, is confirmed.
	confirmedAt uint256.Int

	onChain    bool // in the link of the committed best block
	applied    bool // in the cursor's uncommitted links
	rootOK     bool // its state root was checked, and is right
	wrongRoot  bool // it, or a block in its link, has a wrong state root
	belowFinal bool // the final block is not in its link
}

// A body is a block's transactions and their IDs. It never changes.
type body struct {
	txs [][]byte
	ids []Hash
}

func newBody(txs [][]byte) *body { return &body{txs: txs, ids: txIDs(txs)} }

func (n *entry) size() uint64 { return n.header.Size }

func (n *entry) sample() DifficultySample {
	return DifficultySample{Target: n.header.Target, Distance: n.header.Distance}
}

func byRank(a, b *entry) int { return compareRank(&a.header.Weight, a.hash, &b.header.Weight, b.hash) }

// bySize is an order with parents before children.
func bySize(a, b *entry) int {
	if c := cmp.Compare(a.size(), b.size()); c != 0 {
		return c
	}
	return a.hash.Compare(b.hash)
}

// A blockIndex holds the blocks in memory, and knows what header each set of
// parents calls for.
type blockIndex struct {
	config  *Config
	network Hash
	dag     DAG
	orderer Orderer
	entries map[Hash]*entry
	list    []*entry // parents first
}

func newBlockIndex(config *Config, network Hash) *blockIndex {
	dag := config.NewDAG()
	return &blockIndex{config: config, network: network, dag: dag, orderer: config.NewOrderer(dag), entries: make(map[Hash]*entry)}
}

// add inserts a block whose parents are here, and which is valid.
func (x *blockIndex) add(n *entry) error {
	if err := x.orderer.Add(n.hash, n.header.Parents, n.header.Target.Work()); err != nil {
		return fault(err)
	}
	return x.link(n)
}

// restore inserts a block on the word of its header.
func (x *blockIndex) restore(n *entry) error {
	h := &n.header
	at := Placement{Size: h.Size, Distance: h.Distance, Weight: h.Weight, Work: *h.Target.Work()}
	if len(h.Parents) > 0 {
		at.Head = h.Parents[0]
	}
	if err := x.orderer.Restore(n.hash, h.Parents, at); err != nil {
		return err
	}
	return x.link(n)
}

func (x *blockIndex) link(n *entry) error {
	at, err := x.orderer.Placement(n.hash)
	if err != nil {
		return fault(err)
	}
	n.work = at.Work
	n.confirmedAt.Mul(&at.Work, uint256.NewInt(x.config.Params.ConfirmationDepth))
	n.confirmedAt.Add(&n.confirmedAt, &at.Weight)
	n.head = x.entries[at.Head]
	x.entries[n.hash] = n
	x.list = append(x.list, n)
	return nil
}

// resolve returns the entries of the blocks that are here, and the other hashes.
func (x *blockIndex) resolve(blocks []Hash) (found []*entry, missing []Hash) {
	found = make([]*entry, 0, len(blocks))
	for _, hash := range blocks {
		if n := x.entries[hash]; n != nil {
			found = append(found, n)
		} else {
			missing = append(missing, hash)
		}
	}
	return found, missing
}

// sortParents puts distinct parents in the order that a header lists them.
func sortParents(parents []*entry) {
	head := slices.Index(parents, slices.MaxFunc(parents, byRank))
	parents[0], parents[head] = parents[head], parents[0]
	slices.SortFunc(parents[1:], func(a, b *entry) int { return a.hash.Compare(b.hash) })
}

// draft returns a header with all the fields that follow from the parents, which
// must be sorted, and its merge set. It applies no limits.
func (x *blockIndex) draft(parents []*entry) (*Header, []Merged, error) {
	h := &Header{Network: x.network, Parents: make([]Hash, len(parents))}
	in := DifficultyInput{State: parents[0].header.DifficultyState, Parents: make([]DifficultySample, len(parents))}
	for i, p := range parents {
		h.Parents[i], in.Parents[i] = p.hash, p.sample()
	}
	// The target depends on the placement, and the weight on the target. Nothing
	// else depends on the work, so the first preview can do without it.
	at, merged, err := x.orderer.Preview(h.Parents, nil)
	if err != nil {
		return nil, nil, fault(err)
	}
	in.Size, in.Distance = at.Size, at.Distance
	in.Added = append(make([]DifficultySample, 0, 1+len(merged)), parents[0].sample())
	for _, m := range merged {
		sample := x.entries[m.Block].sample()
		sample.Depth = m.Depth
		in.Added = append(in.Added, sample)
	}
	difficulty, err := x.config.Difficulty.Next(in)
	if err != nil {
		return nil, nil, fault(fmt.Errorf("difficulty controller: %w", err))
	}
	if !x.config.Params.allows(difficulty.Target) || len(difficulty.State) > maxShortField {
		return nil, nil, fault(fmt.Errorf("%w: the difficulty controller gave target %v and %d bytes of state",
			ErrConfig, difficulty.Target, len(difficulty.State)))
	}
	if at, _, err = x.orderer.Preview(h.Parents, difficulty.Target.Work()); err != nil {
		return nil, nil, fault(err)
	}
	h.Size, h.Distance, h.Weight = at.Size, at.Distance, at.Weight
	h.Target, h.DifficultyState = difficulty.Target, append([]byte(nil), difficulty.State...)
	return h, merged, nil
}
