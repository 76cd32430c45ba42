package mazzaroth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
)

// A Kit builds blocks by name, for tests. The first block is named "genesis".
//
//	kit := mazzaroth.NewKit(mazzaroth.Config{})
//	kit.Add("A", "genesis")
//	kit.Add("B", "genesis")
//	kit.Build(mazzaroth.BlockSpec{Name: "C", Parents: []string{"A", "B"}, Transactions: txs})
//	engine, err := kit.Engine()
//
// The same calls always give the same blocks. So that a DAG reads as a list, a
// mistake is kept for [Kit.Err], and from then on Add and Build do nothing and
// return nil. A Kit is not safe for concurrent use. The caller owns every
// block that it returns.
type Kit struct {
	given  Config // what engines get
	config Config // that, with all defaults
	cursor cursor
	named  map[string]*entry
	names  map[Hash]string
	err    error
}

// A BlockSpec describes a block to a [Kit].
type BlockSpec struct {
	// Name is 1 to 255 bytes, and new. It goes in [Header.Extra].
	Name string
	// Parents are names, in any order.
	Parents      []string
	Transactions [][]byte
	Miner        Address
	// Time is the [Header.Time], where the network has a [Clock]. By default it follows the
	// latest parent's by the middle of the clock's bounds, starting in the year 2001.
	Time uint64

	// Break, if set, is the one rule that the block breaks: [ErrEncoding],
	// [ErrTooLarge], [ErrNetwork], [ErrWork], [ErrTarget], [ErrParents],
	// [ErrPlacement], [ErrMergeSet], [ErrMergeDepth], [ErrBody], [ErrTransaction],
	// [ErrTime], [ErrOutdated] or [ErrStateRoot]. Only a block with a wrong state root can be built on.
	//
	// Where the parents and transactions do not break it already, the kit adds to
	// them. For a merge limit, that is valid branches named like "X/main/1" and
	// "X/side1/1". For the size limit, it is copies of the last transaction, which
	// may be left out only with the [Ledger]. If the rule cannot be broken alone, the
	// mistake is [ErrConfig].
	Break error
}

// NewKit returns a kit for the network of config. Where config leaves them open, the
// target is the easiest that can be missed and is fixed, so that mining takes no time.
// That makes another network than config's own: sign for [Kit.Network]. A target that
// config does set is really mined, so to test a live network's rules, clear its
// EasiestTarget, InitialTarget and Difficulty.
func NewKit(config Config) *Kit {
	config.Params = config.Params.clone()
	if p := &config.Params; p.EasiestTarget == (Target{}) {
		p.EasiestTarget = TargetFor(2)
	}
	if config.Params.Difficulty == "" && config.Difficulty == nil {
		config.Params.Difficulty = DifficultyFixed
	}
	k := &Kit{given: config, named: make(map[string]*entry), names: make(map[Hash]string)}
	k.err = k.start()
	return k
}

func (k *Kit) start() (err error) {
	if k.config, err = k.given.withDefaults(); err != nil {
		return err
	}
	eras, err := k.config.schedule()
	if err != nil {
		return err
	}
	machine, header, err := k.config.genesis()
	if err != nil {
		return err
	}
	genesis := &entry{hash: header.Hash(), header: *header, body: newBody(nil), onChain: true}
	k.cursor = cursor{machine: machine, index: newBlockIndex(&k.config, eras, header.Network), base: genesis}
	k.named["genesis"], k.names[genesis.hash] = genesis, "genesis"
	return k.cursor.index.add(genesis)
}

// Err returns the kit's first mistake, or nil: a bad config, a name that is taken
// ([ErrDuplicate]) or unknown ([ErrUnknownBlock]), or a rule that a block would break
// without being asked to.
func (k *Kit) Err() error { return k.err }

// Config returns the configuration for engines that accept the kit's blocks.
func (k *Kit) Config() Config {
	config := k.given
	config.Params = config.Params.clone()
	return config
}

// Network returns the ID that transactions are signed for.
func (k *Kit) Network() Hash {
	if genesis := k.cursor.base; genesis != nil {
		return genesis.header.Network
	}
	return Hash{}
}

// Add builds a valid, empty block on the named parents.
func (k *Kit) Add(name string, parents ...string) *Block {
	return k.Build(BlockSpec{Name: name, Parents: parents})
}

// Chain builds n valid, empty blocks in a line on parent, named prefix1, prefix2 and
// so on. It returns the name of the last, or parent if there is none.
func (k *Kit) Chain(prefix, parent string, n int) string {
	for i := 1; i <= n && k.err == nil; i++ {
		name := prefix + strconv.Itoa(i)
		k.Add(name, parent)
		parent = name
	}
	return parent
}

// Build builds and mines the block that spec describes.
func (k *Kit) Build(spec BlockSpec) *Block {
	if k.err != nil {
		return nil
	}
	n, err := k.build(spec)
	if err != nil {
		k.err = fmt.Errorf("building block %q: %w", spec.Name, err)
		return nil
	}
	return n.block()
}

// Block returns the block with the given name. An unknown name is a mistake.
func (k *Kit) Block(name string) *Block {
	if n := k.find(name); n != nil {
		return n.block()
	}
	return nil
}

// Hash returns the hash of the block with the given name. An unknown name is a mistake.
func (k *Kit) Hash(name string) Hash {
	if n := k.find(name); n != nil {
		return n.hash
	}
	return Hash{}
}

// Name returns a block's name, or its hash as text if the kit did not build it.
func (k *Kit) Name(block Hash) string {
	if name, ok := k.names[block]; ok {
		return name
	}
	return block.String()
}

// Names is [Kit.Name] for each of the blocks.
func (k *Kit) Names(blocks []Hash) []string {
	var names []string
	for _, block := range blocks {
		names = append(names, k.Name(block))
	}
	return names
}

// Order returns the names in a block's order, from genesis to itself. It is a
// mistake to ask for that of a block that cannot be built on.
func (k *Kit) Order(name string) []string {
	n := k.find(name)
	if n == nil {
		return nil
	}
	var names []string
	for block, err := range k.cursor.index.orderer.Order(0, n.hash) {
		if err != nil {
			k.err = cmp.Or(k.err, fmt.Errorf("ordering block %q: %w", name, err))
			return nil
		}
		names = append(names, k.Name(block))
	}
	return names
}

// Blocks returns the named blocks. Without names, it returns those that an engine
// would add, in the order that they were built: all but genesis and those that break
// a rule other than the state root's. After a mistake it returns one nil block, so
// that no import of it looks sound.
func (k *Kit) Blocks(names ...string) []*Block {
	var blocks []*Block
	for _, name := range names {
		blocks = append(blocks, k.Block(name))
	}
	if k.err != nil {
		return []*Block{nil}
	}
	if len(names) == 0 {
		for _, n := range k.cursor.index.list[1:] {
			blocks = append(blocks, n.block())
		}
	}
	return blocks
}

// Engine opens an engine with [Kit.Config], and imports [Kit.Blocks] of the names
// into it. The error is the kit's mistake, the engine's own, or the first refusal of
// a block that was not in the store already.
func (k *Kit) Engine(names ...string) (*Engine, error) {
	blocks := k.Blocks(names...)
	if k.err != nil {
		return nil, k.err
	}
	e, err := New(k.Config())
	if err != nil {
		return nil, err
	}
	update, err := e.Import(blocks)
	if err != nil {
		return nil, err
	}
	for _, r := range update.Refused {
		if !errors.Is(r.Err, ErrDuplicate) {
			return nil, fmt.Errorf("importing block %q: %w", k.Name(r.Block), r.Err)
		}
	}
	return e, nil
}

func (n *entry) block() *Block {
	return &Block{Header: n.header.clone(), Transactions: cloneTransactions(n.body.txs)}
}

func (k *Kit) find(name string) *entry {
	n := k.named[name]
	if n == nil && k.err == nil {
		k.err = fmt.Errorf("%w %q", ErrUnknownBlock, name)
	}
	return n
}

func (k *Kit) build(spec BlockSpec) (*entry, error) {
	if spec.Break != nil && !slices.ContainsFunc(breakableRules, func(rule error) bool { return errors.Is(spec.Break, rule) }) {
		return nil, fmt.Errorf("%w: a kit cannot break the rule %q", ErrConfig, spec.Break.Error())
	}
	if spec.Name == "" || len(spec.Name) > maxShortField {
		return nil, fmt.Errorf("%w: a name has 1 to %d bytes", ErrConfig, maxShortField)
	}
	if k.named[spec.Name] != nil {
		return nil, fmt.Errorf("the name is %w", ErrDuplicate)
	}
	parents, err := k.parents(spec.Parents)
	if err != nil {
		return nil, err
	}
	if parents, err = k.breakMerge(spec, parents); err != nil {
		return nil, err
	}
	block, err := k.assemble(spec, parents)
	if err != nil {
		return nil, err
	}
	if err := k.breakBlock(block, spec.Break, parents); err != nil {
		return nil, err
	}
	if h := &block.Header; errors.Is(spec.Break, ErrWork) {
		err = missTarget(h, k.era(h).solver(h))
	} else {
		err = k.era(h).mine(context.Background(), h, 1)
	}
	if err != nil {
		return nil, err
	}

	n := &entry{hash: block.Hash(), header: block.Header, body: newBody(block.Transactions)}
	if spec.Break == nil || errors.Is(spec.Break, ErrStateRoot) {
		if err := k.cursor.index.add(n); err != nil {
			return nil, err
		}
	}
	k.named[spec.Name], k.names[n.hash] = n, spec.Name
	return n, nil
}

func (k *Kit) parents(names []string) ([]*entry, error) {
	var parents []*entry
	for _, name := range names {
		switch n := k.named[name]; {
		case n == nil:
			return nil, fmt.Errorf("%w %q", ErrUnknownBlock, name)
		case k.cursor.index.entries[n.hash] != n || slices.Contains(parents, n):
			return nil, fmt.Errorf("%w: %q is invalid or repeated", ErrParents, name)
		default:
			parents = append(parents, n)
		}
	}
	if len(parents) == 0 {
		return nil, fmt.Errorf("%w: none are given", ErrParents)
	}
	sortParents(parents)
	return parents, nil
}

// assemble makes a block that is valid, but for the rule that it is to break.
func (k *Kit) assemble(spec BlockSpec, parents []*entry) (*Block, error) {
	header, merged, err := k.draft(parents, spec.Break)
	if err != nil {
		return nil, err
	}
	header.Miner, header.Extra = spec.Miner, []byte(spec.Name)
	if err := k.stamp(header, spec); err != nil {
		return nil, err
	}
	block := &Block{Header: *header, Transactions: cloneTransactions(spec.Transactions)}
	if errors.Is(spec.Break, ErrTooLarge) {
		if err := k.overfill(block); err != nil {
			return nil, err
		}
	}
	if err := excuse(block.checkShape(k.era(header).params.MaxBlockBytes), spec.Break); err != nil {
		return nil, err
	}
	if err := k.checkTransactions(block); err != nil {
		// The machine's own reason may match any rule, so excuse cannot judge it.
		if errors.Is(err, ErrFault) || errors.Is(err, ErrTransaction) && !errors.Is(spec.Break, ErrTransaction) {
			return nil, err
		}
		block.Header.TxRoot = TxRoot(block.Transactions) // and no state root, since they cannot be executed
		return block, nil
	}
	// The cursor stays where it ends, since the next block is likely to be near.
	if _, err := k.cursor.moveTo(parents[0], false, nil); err != nil {
		return nil, err
	}
	return k.cursor.complete(header, merged, func([]execution) chooser { return givenTxs(block.Transactions) })
}

// givenTxs is the chooser that has no choice.
type givenTxs [][]byte

func (g givenTxs) Choose() [][]byte { return g }
func (givenTxs) Stands([]bool) bool { return true }

func (k *Kit) era(h *Header) *era { return k.cursor.index.eras.of(h) }

// kitEpoch is a time, in Unix milliseconds, that no real clock is behind.
const kitEpoch = 1e12

// stamp gives a drafted header its time, which may be the rule that it is to break.
func (k *Kit) stamp(h *Header, spec BlockSpec) error {
	clock, earliest := k.era(h).params.Clock, h.Time
	switch {
	case spec.Time != 0:
		h.Time = spec.Time
	case errors.Is(spec.Break, ErrTime) && earliest == 0:
		h.Time = 1
	case errors.Is(spec.Break, ErrTime):
		h.Time = earliest - 1
	case earliest > 0:
		h.Time = max(earliest, kitEpoch) + (clock.ShortestMillis+clock.LongestMillis)/2
	}
	switch wrong := h.Time < earliest || earliest == 0 && h.Time != 0; {
	case wrong && !errors.Is(spec.Break, ErrTime):
		return fmt.Errorf("%w: %d is before a parent's, or the network has no clock", ErrTime, h.Time)
	case errors.Is(spec.Break, ErrTime) && (!wrong || h.Version < headerVersion2):
		return fmt.Errorf("%w: the time %d breaks no rule, or the header has none", ErrConfig, h.Time)
	}
	return nil
}

// draft is like checkedDraft, but lets the parents break the given rule.
func (k *Kit) draft(parents []*entry, rule error) (*Header, []Merged, error) {
	x := k.cursor.index
	header, merged, broken := x.checkedDraft(parents)
	if broken != nil {
		var err error
		if header, merged, err = x.draft(parents); err != nil {
			return nil, nil, err
		}
	}
	p := &k.era(header).params
	if uint64(len(parents)) > p.MaxParents && !errors.Is(rule, ErrParents) {
		return nil, nil, fmt.Errorf("%w: there are %d, the limit is %d", ErrParents, len(parents), p.MaxParents)
	}
	if err := excuse(broken, rule); err != nil {
		return nil, nil, err
	}
	tooDeep := slices.ContainsFunc(merged, func(m Merged) bool { return m.Depth > p.MergeDepth })
	if tooDeep && !errors.Is(rule, ErrMergeDepth) || uint64(len(merged)) > p.MaxMergeSet && !errors.Is(rule, ErrMergeSet) {
		return nil, nil, fmt.Errorf("%w: the block would break a merge limit besides %q", ErrConfig, rule.Error())
	}
	return header, merged, nil
}

// checkTransactions keeps empty ones from the machine, as an engine does.
func (k *Kit) checkTransactions(b *Block) error {
	if slices.ContainsFunc(b.Transactions, func(tx []byte) bool { return len(tx) == 0 }) {
		return fmt.Errorf("%w: a transaction is empty", ErrEncoding)
	}
	return checkTransactions(k.cursor.machine, k.era(&b.Header).number, b.Transactions)
}

// excuse returns err, unless that is the rule which is to be broken.
func excuse(err, rule error) error {
	if rule != nil && errors.Is(err, rule) {
		return nil
	}
	return err
}

var breakableRules = []error{
	ErrEncoding, ErrTooLarge, ErrNetwork, ErrWork, ErrTarget, ErrParents, ErrPlacement,
	ErrMergeSet, ErrMergeDepth, ErrBody, ErrTransaction, ErrTime, ErrOutdated, ErrStateRoot,
}

// branchesFor returns the lengths of branches from one fork, the head's first, whose
// merge is one past the limit of the rule. It returns none for other rules.
func (p *Params) branchesFor(rule error) []uint64 {
	switch {
	case errors.Is(rule, ErrMergeDepth):
		return []uint64{p.MergeDepth - 1, 1}
	case errors.Is(rule, ErrMergeSet):
		// As many as there may be, since short ones keep the merge shallow.
		sides := min(p.MaxParents-1, p.MaxMergeSet+1)
		lengths := []uint64{(p.MaxMergeSet+sides)/sides + 1}
		for i := range sides {
			lengths = append(lengths, (p.MaxMergeSet+1+i)/sides)
		}
		return lengths
	}
	return nil
}

// breakMerge returns parents that break the merge limit that spec asks for, if any.
func (k *Kit) breakMerge(spec BlockSpec, parents []*entry) ([]*entry, error) {
	lengths := k.cursor.index.eras.at(parents[0].size()).params.branchesFor(spec.Break)
	if lengths == nil {
		return parents, nil
	}
	if _, _, err := k.cursor.index.checkedDraft(parents); err != nil {
		return parents, excuse(err, spec.Break)
	}
	fork := spec.Parents[0]
	if len(parents) > 1 {
		fork = spec.Name + "/fork"
		k.Add(fork, spec.Parents...)
	}
	ends := []string{k.Chain(spec.Name+"/main/", fork, int(lengths[0]))}
	for i := 1; i < len(lengths); i++ {
		ends = append(ends, k.Chain(fmt.Sprintf("%s/side%d/", spec.Name, i), fork, int(lengths[i])))
	}
	if k.err != nil {
		return nil, k.err
	}
	parents, err := k.parents(ends)
	if err != nil {
		return nil, err
	}
	if _, _, err := k.cursor.index.checkedDraft(parents); !errors.Is(err, spec.Break) {
		return nil, fmt.Errorf("%w: with this orderer, give parents that break the rule", ErrConfig)
	}
	return parents, nil
}

// overfill repeats a sound transaction until the block is too large.
func (k *Kit) overfill(b *Block) error {
	// A Ledger ignores this one, since nobody funds that key.
	filler, err := KeyFromSeed(HashOf([]byte("mazzaroth kit"))).Pay(k.Network(), Payment{Fee: 1})
	if err != nil {
		return err
	}
	if n := len(b.Transactions); n > 0 {
		filler = b.Transactions[n-1]
	}
	for n := b.encodedLen(); n <= k.era(&b.Header).params.MaxBlockBytes; n += txOverhead + uint64(len(filler)) {
		b.Transactions = append(b.Transactions, filler)
	}
	if err := k.checkTransactions(b); err != nil {
		return fmt.Errorf("%w: give a transaction with which this state machine lets a block be overfilled: %s", ErrConfig, err.Error())
	}
	return nil
}

// breakBlock spoils an unmined block so that it breaks the rule, unless it does so
// already or only its nonce can.
func (k *Kit) breakBlock(b *Block, rule error, parents []*entry) error {
	h := &b.Header
	carry := func(tx []byte) {
		b.Transactions = append(b.Transactions, tx)
		h.TxRoot = TxRoot(b.Transactions)
	}
	switch is := func(target error) bool { return errors.Is(rule, target) }; {
	case is(ErrEncoding):
		if b.checkShape(k.era(h).params.MaxBlockBytes) == nil {
			carry(nil)
		}
	case is(ErrNetwork):
		h.Network[0] ^= 1
	case is(ErrTarget):
		t := h.Target.Int()
		h.Target = t.SubUint64(t, 1).Bytes32()
	case is(ErrParents):
		if uint64(len(parents)) <= k.era(h).params.MaxParents && k.cursor.index.checkParents(parents) == nil {
			addNeedlessParent(h, parents[0])
		}
	case is(ErrPlacement):
		h.Weight.AddUint64(&h.Weight, 1)
	case is(ErrBody):
		h.TxRoot[0] ^= 1
	case is(ErrTransaction):
		if k.checkTransactions(b) == nil {
			carry([]byte{0xff})
		}
		if k.checkTransactions(b) == nil {
			return fmt.Errorf("%w: give a transaction that this state machine refuses", ErrConfig)
		}
	case is(ErrOutdated):
		h.Version = headerVersion2
		h.Rules[0] ^= 1
	case is(ErrStateRoot):
		h.StateRoot[0] ^= 1
	}
	return nil
}

// addNeedlessParent names a block in the head's past, or else the head again.
func addNeedlessParent(h *Header, head *entry) {
	if head.head != nil {
		head = head.head
	}
	h.Parents = append(h.Parents, head.hash)
	slices.SortFunc(h.Parents[1:], Hash.Compare)
}

func missTarget(h *Header, solves func(nonce uint64) bool) error {
	for h.Nonce = range uint64(1 << 20) {
		if !solves(h.Nonce) {
			return nil
		}
	}
	return fmt.Errorf("%w: target %v is too easy to miss", ErrConfig, h.Target)
}
