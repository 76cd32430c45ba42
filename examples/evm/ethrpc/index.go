package ethrpc

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sort"
	"sync"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/rpc"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

var (
	// errNoBlock has go-ethereum's words, which tools look for.
	errNoBlock = errors.New("header not found")
	errMoved   = errors.New("the order keeps changing: try again")
)

// A ref names a block at its place in the order.
type ref struct {
	number       uint64
	hash, parent common.Hash
	time         uint64 // as in mazzaroth.Step
	// digest is that of its receipt, and tells whether a reorg has since run it again.
	digest uint64
}

var digestSeed = maphash.MakeSeed()

func digestOf(receipt mazzaroth.Receipt) uint64 { return maphash.Bytes(digestSeed, receipt.Data) }

// A loggedBlock is one that has logs.
type loggedBlock struct {
	ref
	bloom types.Bloom
}

// A move is a block that joined or left the order.
type move struct {
	ref
	undone   bool
	receipts types.Receipts
	txs      [][]byte // those that were accepted
}

// An index mirrors the order in memory, with what the engine cannot look up: Ethereum's
// transaction hashes, and where logs are. Bodies and receipts stay in the store.
type index struct {
	engine *mazzaroth.Engine
	// observe hears of each move, and lost of moves that cannot be told.
	observe func(move)
	lost    func()

	// mu is held for the whole of a reorg, so that no request sees half of one.
	mu     sync.RWMutex
	cursor mazzaroth.Cursor
	first  uint64 // the position of order[0]
	order  []ref
	logged []*loggedBlock
	txs    map[common.Hash]uint64 // the position that accepted each
}

// rebuild reads all that the engine keeps of the order. It needs the lock.
func (x *index) rebuild() error {
	first := x.engine.FirstPosition()
	cursor, err := x.engine.CursorAt(first)
	if err != nil {
		return err
	}
	x.cursor, x.first, x.order, x.logged, x.txs = cursor, first, nil, nil, make(map[common.Hash]uint64)
	return x.advance(func(move) {})
}

// follow keeps the index up to date, for subscribers, until ctx ends or the engine
// fails. Requests catch up by themselves, and so report that fault.
func (x *index) follow(ctx context.Context) {
	for {
		x.mu.RLock()
		cursor := x.cursor
		x.mu.RUnlock()
		for _, err := range x.engine.Follow(ctx, cursor, mazzaroth.FollowConfig{Wait: true}) {
			if errors.Is(err, context.Canceled) {
				return
			}
			break // Update goes through the events, and meets any other error again.
		}
		if ctx.Err() != nil || x.update() != nil {
			return
		}
	}
}

// catchUp is update, unless there is plainly nothing new.
func (x *index) catchUp() error {
	if tip, err := x.tip(); err == nil && tip.hash == common.Hash(x.engine.Best().Hash()) {
		return nil
	}
	return x.update()
}

func (x *index) update() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	err := x.advance(x.observe)
	if errors.Is(err, mazzaroth.ErrUnknownBlock) || errors.Is(err, mazzaroth.ErrPruned) { // as after a very deep Engine.Rewind
		x.lost()
		return x.rebuild()
	}
	return err
}

func (x *index) advance(observe func(move)) error {
	for event, err := range x.engine.Follow(context.Background(), x.cursor, mazzaroth.FollowConfig{}) {
		if err != nil {
			return err
		}
		m := move{
			ref:    ref{event.Position, common.Hash(event.Block), common.Hash(event.Previous), event.Time, digestOf(event.Receipt)},
			undone: event.Undone, txs: accepted(event.Transactions, event.Receipt),
		}
		if m.receipts, err = decodeReceipts(m.ref, event.Receipt); err != nil {
			return err
		}
		if m.undone {
			x.pop(m)
		} else {
			x.push(m)
		}
		x.cursor = event.Cursor
		observe(m)
	}
	return nil
}

func (x *index) push(m move) {
	x.order = append(x.order, m.ref)
	for _, r := range m.receipts {
		x.txs[r.TxHash] = m.number
	}
	if bloom := types.MergeBloom(m.receipts); bloom != (types.Bloom{}) {
		x.logged = append(x.logged, &loggedBlock{m.ref, bloom})
	}
}

func (x *index) pop(m move) {
	x.order = x.order[:m.number-x.first]
	for _, r := range m.receipts {
		delete(x.txs, r.TxHash)
	}
	x.logged = x.logged[:x.firstLogged(m.number)]
}

func (x *index) firstLogged(number uint64) int {
	return sort.Search(len(x.logged), func(i int) bool { return x.logged[i].number >= number })
}

func accepted(txs [][]byte, receipt mazzaroth.Receipt) (kept [][]byte) {
	for i, ok := range receipt.Accepted {
		if ok {
			kept = append(kept, txs[i])
		}
	}
	return kept
}

// decodeReceipts numbers the transactions as if the ignored ones were not in the block.
func decodeReceipts(at ref, receipt mazzaroth.Receipt) (types.Receipts, error) {
	if at.number == 0 {
		return nil, nil
	}
	receipts, err := ethvm.Receipts(mazzaroth.Hash(at.hash), receipt)
	for i, r := range receipts {
		r.TransactionIndex = uint(i)
		for _, log := range r.Logs {
			log.TxIndex = uint(i)
		}
	}
	return receipts, err
}

func (x *index) tip() (ref, error) { return x.byNumber(rpc.LatestBlockNumber) }

// byNumber takes "pending" for "latest": no one block comes next in a DAG.
func (x *index) byNumber(number rpc.BlockNumber) (ref, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.at(x.position(number))
}

// position needs the lock, as at does.
func (x *index) position(number rpc.BlockNumber) uint64 {
	last := x.first + uint64(len(x.order)) - 1
	switch number {
	case rpc.EarliestBlockNumber:
		return x.first
	case rpc.FinalizedBlockNumber:
		return min(x.engine.Final().Size-1, last)
	case rpc.SafeBlockNumber:
		return min(x.engine.Confirmed().Size-1, last)
	case rpc.LatestBlockNumber, rpc.PendingBlockNumber:
		return last
	}
	return uint64(number)
}

func (x *index) at(position uint64) (ref, error) {
	switch {
	case position < x.first:
		return ref{}, x.pruned(position)
	case position-x.first >= uint64(len(x.order)):
		return ref{}, errNoBlock
	}
	return x.order[position-x.first], nil
}

func (x *index) pruned(position uint64) error {
	return fmt.Errorf("%w: this node's blocks start at %d, not %d", mazzaroth.ErrPruned, x.first, position)
}

// byHash finds only blocks of the order: the others have no number.
func (x *index) byHash(hash common.Hash) (ref, error) {
	standing, err := x.engine.Standing(mazzaroth.Hash(hash))
	if errors.Is(err, mazzaroth.ErrUnknownBlock) || err == nil && !standing.Ordered {
		return ref{}, errNoBlock
	} else if err != nil {
		return ref{}, err
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	found, err := x.at(standing.Position)
	if found.hash != hash && !errors.Is(err, mazzaroth.ErrPruned) {
		return ref{}, errMoved
	}
	return found, err
}

// find takes nil for "latest".
func (x *index) find(block *rpc.BlockNumberOrHash) (ref, error) {
	switch {
	case block == nil:
		return x.tip()
	case block.BlockHash != nil:
		return x.byHash(*block.BlockHash)
	}
	return x.byNumber(*block.BlockNumber)
}

// byTransaction returns the block that accepted a transaction.
func (x *index) byTransaction(hash common.Hash) (ref, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	position, ok := x.txs[hash]
	if !ok {
		return ref{}, errNoBlock
	}
	return x.at(position)
}

// recent returns up to count blocks in a row, of which the given one is the last.
func (x *index) recent(count uint64, last rpc.BlockNumber) ([]ref, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	found, err := x.at(x.position(last))
	if err != nil {
		return nil, err
	}
	end := found.number - x.first + 1
	return slices.Clone(x.order[end-min(count, end) : end]), nil
}

// withLogs returns the blocks that have logs, in a range that may reach into the future.
func (x *index) withLogs(from, to rpc.BlockNumber) ([]*loggedBlock, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	start := x.position(from)
	if start < x.first {
		return nil, x.pruned(start)
	}
	return slices.Clone(x.logged[x.firstLogged(start):x.firstLogged(max(start, x.position(to)+1))]), nil
}

// receipt returns a block's receipt, or errMoved if the engine no longer has that one.
func (x *index) receipt(at ref) (mazzaroth.Receipt, error) {
	receipt, err := x.engine.Receipt(mazzaroth.Hash(at.hash))
	if errors.Is(err, mazzaroth.ErrUnknownBlock) && !errors.Is(err, mazzaroth.ErrPruned) || err == nil && digestOf(receipt) != at.digest {
		return mazzaroth.Receipt{}, errMoved
	}
	return receipt, err
}

func (x *index) receipts(at ref) (types.Receipts, error) {
	receipt, err := x.receipt(at)
	if err != nil {
		return nil, err
	}
	return decodeReceipts(at, receipt)
}
