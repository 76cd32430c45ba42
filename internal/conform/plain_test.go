package conform_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/holiman/uint256"

	mz "github.com/mazzaroth-go/mazzaroth"
)

// These components are written from the contracts, through the public API alone, as
// a user's would be.

// A setDAG keeps each block's past as a set.
type setDAG map[mz.Hash]*setNode

type setNode struct {
	parents  []mz.Hash
	past     map[mz.Hash]bool
	size     uint64
	hasChild bool
}

func newSetDAG() mz.DAG { return setDAG{} }

// on returns the node of a block on those of the parents that are known.
func (d setDAG) on(parents []mz.Hash) (n *setNode, missing []mz.Hash, err error) {
	n = &setNode{past: map[mz.Hash]bool{}}
	largest := &setNode{past: n.past}
	for _, hash := range parents {
		p := d[hash]
		switch {
		case p == nil:
			missing = append(missing, hash)
			continue
		case slices.Contains(n.parents, hash):
			return nil, nil, mz.ErrParents
		case p.size > largest.size:
			largest = p
		}
		n.parents, n.past[hash] = append(n.parents, hash), true
		maps.Copy(n.past, p.past)
	}
	n.size = max(1, largest.size+uint64(len(n.past)-len(largest.past)))
	return n, missing, nil
}

func (d setDAG) Add(block mz.Hash, parents []mz.Hash) error {
	n, missing, err := d.on(parents)
	switch {
	case err != nil:
		return err
	case missing != nil:
		return &mz.OrphanError{Block: block, Missing: missing}
	case len(parents) == 0 && len(d) > 0 && d[block] == nil:
		return mz.ErrParents
	}
	return d.Restore(block, parents, n.size)
}

func (d setDAG) Restore(block mz.Hash, parents []mz.Hash, size uint64) error {
	n, _, err := d.on(parents)
	switch {
	case err != nil:
		return err
	case d[block] != nil:
		return mz.ErrDuplicate
	case slices.ContainsFunc(n.parents, func(p mz.Hash) bool { return d[p].size >= size }):
		return mz.ErrPlacement
	}
	for _, p := range n.parents {
		d[p].hasChild = true
	}
	n.size, d[block] = size, n
	return nil
}

func (d setDAG) Parents(block mz.Hash) ([]mz.Hash, error) {
	if d[block] == nil {
		return nil, mz.ErrUnknownBlock
	}
	return slices.Clone(d[block].parents), nil
}

func (d setDAG) Tips() (tips []mz.Hash) {
	for hash, n := range d {
		if !n.hasChild {
			tips = append(tips, hash)
		}
	}
	slices.SortFunc(tips, mz.Hash.Compare)
	return tips
}

func (d setDAG) Size(block mz.Hash) (uint64, error) {
	if d[block] == nil {
		return 0, mz.ErrUnknownBlock
	}
	return d[block].size, nil
}

func (d setDAG) InPast(a, b mz.Hash) (bool, error) {
	if d[a] == nil || d[b] == nil {
		return false, mz.ErrUnknownBlock
	}
	return d[b].past[a], nil
}

// A listOrderer keeps each block's placement and merge set in a map.
type listOrderer struct {
	dag    mz.DAG
	blocks map[mz.Hash]listEntry
	// counts tells whether a merged block adds its work.
	counts func(mz.Merged) bool
	// goesLast orders the blocks that could end what is left of a merge set.
	goesLast func(a, b mz.Hash) int
}

type listEntry struct {
	mz.Placement
	merged []mz.Merged
}

// newListOrderer follows the default rule.
func newListOrderer(dag mz.DAG, window uint64) *listOrderer {
	o := &listOrderer{dag: dag, blocks: map[mz.Hash]listEntry{}, counts: func(m mz.Merged) bool { return m.Depth <= window }}
	o.goesLast = o.byRank
	return o
}

// newChainOrderer has a rule of its own: only the head chain has weight, and merged
// blocks go by hash.
func newChainOrderer(dag mz.DAG) mz.Orderer {
	o := newListOrderer(dag, 0)
	o.goesLast = mz.Hash.Compare
	return o
}

func (o *listOrderer) byRank(a, b mz.Hash) int {
	if wa, wb := o.blocks[a].Weight, o.blocks[b].Weight; wa != wb {
		return wa.Cmp(&wb)
	}
	return a.Compare(b)
}

func (o *listOrderer) inPastOfAny(block mz.Hash, others ...mz.Hash) bool {
	return slices.ContainsFunc(others, func(other mz.Hash) bool {
		inPast, _ := o.dag.InPast(block, other)
		return inPast
	})
}

// forkSize returns the size of the block on which two agree, or 0 if that is gone.
func (o *listOrderer) forkSize(a, b mz.Hash) uint64 {
	for a != b && min(o.blocks[a].Size, o.blocks[b].Size) > 0 {
		if o.blocks[a].Size < o.blocks[b].Size {
			a, b = b, a
		}
		a = o.blocks[a].Head
	}
	return min(o.blocks[a].Size, o.blocks[b].Size)
}

func (o *listOrderer) mergeSet(head mz.Hash, parents []mz.Hash, size uint64) (merged []mz.Merged) {
	var left []mz.Hash
	for queue := slices.Clone(parents); len(queue) > 0; queue = queue[1:] {
		if more, err := o.dag.Parents(queue[0]); err == nil && queue[0] != head && !o.inPastOfAny(queue[0], head) && !slices.Contains(left, queue[0]) {
			left, queue = append(left, queue[0]), append(queue, more...)
		}
	}
	if size == 0 {
		size = o.blocks[head].Size + uint64(len(left)) + 1
	}
	for slices.SortFunc(left, o.goesLast); len(left) > 0; {
		i := slices.IndexFunc(left, func(block mz.Hash) bool { return !o.inPastOfAny(block, left...) })
		merged = slices.Insert(merged, 0, mz.Merged{Block: left[i], Depth: size - o.forkSize(left[i], head)})
		left = slices.Delete(left, i, i+1)
	}
	return merged
}

func (o *listOrderer) place(parents []mz.Hash, work *uint256.Int) (listEntry, error) {
	if work == nil {
		work = uint256.NewInt(1)
	}
	e := listEntry{Placement: mz.Placement{Size: 1, Weight: *work, Work: *work}}
	if work.IsZero() || work.BitLen() > 128 {
		return e, mz.ErrConfig
	}
	if len(parents) == 0 {
		return e, nil
	}
	e.Head = slices.MaxFunc(parents, o.byRank)
	head := o.blocks[e.Head]
	e.merged = o.mergeSet(e.Head, parents, 0)
	e.Size = head.Size + uint64(len(e.merged)) + 1
	e.Weight.Add(&e.Weight, &head.Weight)
	for _, m := range e.merged {
		if work := o.blocks[m.Block].Work; o.counts(m) {
			e.Weight.Add(&e.Weight, &work)
		}
	}
	for _, p := range parents {
		if !o.inPastOfAny(p, parents...) {
			e.Distance = max(e.Distance, e.Size-o.forkSize(p, e.Head))
		}
	}
	return e, nil
}

func (o *listOrderer) Add(block mz.Hash, parents []mz.Hash, work *uint256.Int) error {
	e, err := o.place(parents, work)
	if err != nil {
		return err
	}
	if err = o.dag.Add(block, parents); err == nil {
		o.blocks[block] = e
	}
	return err
}

func (o *listOrderer) Restore(block mz.Hash, parents []mz.Hash, at mz.Placement) error {
	if err := o.dag.Restore(block, parents, at.Size); err != nil {
		return err
	}
	e := listEntry{Placement: at}
	if o.blocks[at.Head].Size > 0 {
		e.merged = o.mergeSet(at.Head, parents, at.Size)
	}
	o.blocks[block] = e
	return nil
}

func (o *listOrderer) Preview(parents []mz.Hash, work *uint256.Int) (mz.Placement, []mz.Merged, error) {
	if len(parents) == 0 {
		return mz.Placement{}, nil, mz.ErrParents
	}
	if slices.ContainsFunc(parents, func(p mz.Hash) bool { return o.blocks[p].Size == 0 }) {
		return mz.Placement{}, nil, mz.ErrUnknownBlock
	}
	e, err := o.place(parents, work)
	return e.Placement, e.merged, err
}

func (o *listOrderer) Placement(block mz.Hash) (mz.Placement, error) {
	if o.blocks[block].Size == 0 {
		return mz.Placement{}, mz.ErrUnknownBlock
	}
	return o.blocks[block].Placement, nil
}

func (o *listOrderer) MergeSet(block mz.Hash) ([]mz.Merged, error) {
	switch e := o.blocks[block]; {
	case e.Size == 0:
		return nil, mz.ErrUnknownBlock
	case e.Size > 1 && o.blocks[e.Head].Size+uint64(len(e.merged))+1 != e.Size:
		return nil, mz.ErrPruned
	default:
		return slices.Clone(e.merged), nil
	}
}

func (o *listOrderer) Order(from uint64, tips ...mz.Hash) iter.Seq2[mz.Hash, error] {
	if len(tips) == 0 {
		tips = o.dag.Tips()
	}
	at, merged, err := o.Preview(tips, nil)
	var backward []mz.Hash
	end := at.Size - 1
	for block := at.Head; err == nil; block = o.blocks[block].Head {
		for _, m := range slices.Backward(merged) {
			backward = append(backward, m.Block)
		}
		if backward = append(backward, block); end-uint64(len(backward)) <= from {
			break
		}
		if merged, err = o.MergeSet(block); err != nil {
			err = mz.ErrPruned
		}
	}
	return func(yield func(mz.Hash, error) bool) {
		if err != nil {
			yield(mz.Hash{}, err)
			return
		}
		for position := from; position < end && yield(backward[end-1-position], nil); {
			position++
		}
	}
}

// A stepController makes a block a sixteenth harder than its head when the mean
// distance is over 2, and as much easier otherwise. Its state is that mean, in 16ths.
type stepController struct{ easiest, hardest mz.Target }

func (c stepController) Next(in mz.DifficultyInput) (mz.Difficulty, error) {
	var mean uint64
	if len(in.State) > 0 {
		mean = binary.BigEndian.Uint64(in.State)
	}
	for _, s := range in.Added {
		mean += s.Distance - mean/16
	}
	target := in.Parents[0].Target.Int()
	if step := new(uint256.Int).Rsh(target, 4); mean > 2*16 {
		target.Sub(target, step)
	} else {
		target.Add(target, step)
	}
	next := slices.SortedFunc(slices.Values([]mz.Target{c.hardest, target.Bytes32(), c.easiest}), func(a, b mz.Target) int {
		return bytes.Compare(a[:], b[:])
	})[1]
	return mz.Difficulty{Target: next, State: binary.BigEndian.AppendUint64(nil, mean)}, nil
}

// A mapLedger is the ledger for plain payments and one reward, with the same root.
// Its receipts hold the records that a step replaced.
type mapLedger struct {
	network  mz.Hash
	reward   uint64
	accounts map[mz.Address]mz.Account
	dirty    map[mz.Address]bool
}

func newMapLedger(p mz.Params) (*mapLedger, error) {
	network, err := p.ID()
	l := &mapLedger{network, p.Rewards[0].Amount, map[mz.Address]mz.Account{}, map[mz.Address]bool{}}
	for address, balance := range p.Balances {
		l.set(address, mz.Account{Balance: balance})
	}
	return l, err
}

func (l *mapLedger) set(address mz.Address, account mz.Account) {
	if l.accounts[address], l.dirty[address] = account, true; account == (mz.Account{}) {
		delete(l.accounts, address)
	}
}

func (l *mapLedger) Check(txs [][]byte) error {
	for _, encoded := range txs {
		var tx mz.Transaction
		if err := tx.UnmarshalBinary(encoded); err != nil {
			return err
		}
		digest := mz.HashOf(slices.Concat([]byte("mazzaroth transaction 1"), l.network[:], encoded[:len(encoded)-ed25519.SignatureSize]))
		for _, e := range tx.Entries {
			if e.Balance != nil || e.Minimum != nil || e.Pays > 0 && !ed25519.Verify(e.Address[:], digest[:], e.Signature) {
				return errors.New("not a signed payment")
			}
		}
	}
	return nil
}

func packAccount(a mz.Account) []byte {
	packed, _ := binary.Append(nil, binary.BigEndian, a)
	return packed
}

func unpackAccount(packed []byte) (a mz.Account) {
	_, _ = binary.Decode(packed, binary.BigEndian, &a)
	return a
}

func (l *mapLedger) Apply(step mz.Step) (receipt mz.Receipt, _ error) {
	change := func(address mz.Address, by, nonces uint64) {
		a := l.accounts[address]
		receipt.Data = slices.Concat(address[:], packAccount(a), receipt.Data)
		l.set(address, mz.Account{Balance: a.Balance + by, Nonce: a.Nonce + nonces})
	}
	income := step.Share.Of(l.reward)
	for _, encoded := range step.Transactions {
		var tx mz.Transaction
		fits := tx.UnmarshalBinary(encoded) == nil && !slices.ContainsFunc(tx.Entries, func(e mz.TxEntry) bool {
			return e.Pays > 0 && (e.Pays > l.accounts[e.Address].Balance || e.Nonce != l.accounts[e.Address].Nonce)
		})
		if receipt.Accepted = append(receipt.Accepted, fits); fits {
			for _, e := range tx.Entries {
				change(e.Address, e.Receives-e.Pays, min(e.Pays, 1))
			}
			income += tx.Fee
		}
	}
	change(step.Miner, income, 0)
	return receipt, nil
}

func (l *mapLedger) Revert(_ mz.Step, receipt mz.Receipt) error {
	for old := range slices.Chunk(receipt.Data, 32+24) {
		l.set(mz.Address(old[:32]), unpackAccount(old[32:]))
	}
	return nil
}

func (l *mapLedger) Root() (mz.Hash, error) {
	return l.subtree(slices.Collect(maps.Keys(l.accounts)), 0), nil
}

func (l *mapLedger) subtree(addresses []mz.Address, bit int) mz.Hash {
	switch len(addresses) {
	case 0:
		return mz.Hash{}
	case 1:
		packed := packAccount(l.accounts[addresses[0]])
		inner := mz.HashOf(slices.Concat(addresses[0][:], packed[:16]))
		return mz.HashOf(slices.Concat(inner[:], packed[16:]))
	}
	var halves [2][]mz.Address
	for _, address := range addresses {
		side := mz.HashOf(address[:])[bit/8] >> (7 - bit%8) & 1
		halves[side] = append(halves[side], address)
	}
	left, right := l.subtree(halves[0], bit+1), l.subtree(halves[1], bit+1)
	return mz.HashOf(slices.Concat(left[:], right[:]))
}

func (l *mapLedger) Flush() (records []mz.Record, _ error) {
	for address := range l.dirty {
		record := mz.Record{Key: address[:]}
		if account, ok := l.accounts[address]; ok {
			record.Value = packAccount(account)
		}
		records = append(records, record)
	}
	clear(l.dirty)
	return records, nil
}

func (l *mapLedger) Load(records iter.Seq[mz.Record]) error {
	clear(l.accounts)
	clear(l.dirty)
	for r := range records {
		if len(r.Key) != 32 || len(r.Value) != 24 {
			return errors.New("not an account")
		}
		l.accounts[mz.Address(r.Key)] = unpackAccount(r.Value)
	}
	return nil
}

// A mapStore is a store in one map.
type mapStore map[string][]byte

func (s mapStore) Get(key []byte) ([]byte, error) { return slices.Clone(s[string(key)]), nil }

func (s mapStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	for key, value := range s {
		if bytes.HasPrefix([]byte(key), prefix) {
			if err := visit([]byte(key), value); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s mapStore) Write(batch []mz.Record) error {
	for _, r := range batch {
		if s[string(r.Key)] = slices.Clone(r.Value); len(r.Value) == 0 {
			delete(s, string(r.Key))
		}
	}
	return nil
}
