package syncer

import (
	"bytes"
	"cmp"
	"iter"

	"github.com/holiman/uint256"
)

// A Hash names a block, or a request.
type Hash = [32]byte

// A Chain is all that a syncer knows of its node. Each answer is of one moment,
// whatever else imports blocks meanwhile. An error is the node's own fault, unless
// a method says otherwise.
type Chain interface {
	// Read runs a query that needs several answers of the same moment.
	Read(query func(View) error) error
	Outlook() Outlook
	Holding(block Hash) (Holding, error)
	// Verdict returns why a block was refused for good, if that is remembered.
	Verdict(block Hash) error
	// Locate tells where a committed block stands.
	Locate(block Hash) (at Place, found bool)
	// Missing returns the blocks that orphans wait for.
	Missing() []Hash
	Tips() []Hash
	// Encoded returns the bytes of a block, or nil if it is not here.
	Encoded(block Hash) ([]byte, error)

	// Decode reads a block. An error is the sender's fault.
	Decode(data []byte) (Block, error)
	// Import takes blocks that Decode returned.
	Import(blocks []Block) (Imported, error)

	// ImportTxs offers transactions to the mempool, and returns its answer to each.
	ImportTxs(txs [][]byte) []error
	// NextPooled returns a few of the mempool's transactions, each time the next.
	NextPooled() [][]byte
}

// A View is a chain that stands still.
type View interface {
	Outlook() Outlook
	// Order returns at least one block of the best block's order, from a position on.
	Order(from uint64) ([]Hash, error)
	// Via returns the head-chain block that is, or merges, the block at a position.
	Via(position uint64) (Hash, error)
	// ChainSize returns the size of a block of the head chain, or 0 for any other.
	ChainSize(block Hash) (uint64, error)
	// Fork is [Place.Fork] for a block in memory, and 0 for any other.
	Fork(block Hash) uint64
	// UnorderedSize returns the size of a block outside the order, or 0 for any other.
	UnorderedSize(block Hash) uint64
	// Unordered yields the blocks outside the order, ascending from after a given one.
	Unordered(after Sized) iter.Seq[Sized]
}

// An Outlook is how far a chain reaches, up and down.
type Outlook struct {
	Best, Final Sized
	Weight      uint256.Int // of Best
	// First is the first position that is kept, and Floor the least size in memory.
	First, Floor uint64
	// LeastSize is the least that a block can have and still be added.
	LeastSize uint64
	// Recent counts the blocks in memory.
	Recent int
}

func (o *Outlook) outrankedBy(weight *uint256.Int, block Hash) bool {
	return cmp.Or(weight.Cmp(&o.Weight), bytes.Compare(block[:], o.Best.Hash[:])) > 0
}

// A Place is where a block stands.
type Place struct {
	Size   uint64
	Weight uint256.Int
	// Fork is the size of the last block of its link that is on the head chain.
	Fork uint64
}

// A Holding is how far a chain has got with a block.
type Holding uint8

// The holdings. From Added on, fetching the block again would change nothing.
const (
	Unseen Holding = iota
	Orphaned
	Added
	TooOld
	Invalid
)

func (h Holding) settled() bool { return h >= Added }

// A Block is decoded, and not yet checked.
type Block interface {
	Hash() Hash
	// Len is the length of its encoding.
	Len() uint64
}

// Imported is what became of some blocks, and of the orphans that waited for them.
type Imported struct {
	Added   []Hash
	Refused []Refusal
}

// A Refusal says why a block was not added.
type Refusal struct {
	Block   Hash
	Err     error
	Missing []Hash // the parents that an orphan lacks
}
