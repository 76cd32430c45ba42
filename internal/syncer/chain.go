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
	// Encoded returns the bytes of a block or of its header alone, or nil if it is
	// not here, is idle, or is larger in size than maxSize.
	Encoded(block Hash, bare bool, maxSize uint64) ([]byte, error)
	// Idle reports whether a block is cheap and too deep to merge, and so not passed on.
	Idle(block Hash) bool

	// Decode reads a block, or a header alone. An error is the sender's fault.
	Decode(data []byte, bare bool) (Block, error)
	// Check applies the rules that need only a header, among them the proof of work.
	// An error other than a fault is [errs.Invalid] or [errs.Outdated].
	Check(block Block) (*Header, error)
	// Import takes blocks that Decode returned. If they are vouched for, it makes
	// room for them even if they are idle.
	Import(blocks []Block, vouched bool) (Imported, error)
	// Retry tries again any blocks that were put off.
	Retry() (Imported, error)
	// LimitFinality keeps any block larger than size from becoming final.
	LimitFinality(size uint64) error
	// Start restarts a light chain at [Config.Start], given the end of that block's
	// order. An error other than a fault says why those headers will not do.
	Start(order []Block) error

	// ImportTxs offers transactions to the mempool, and returns its answer to each.
	ImportTxs(txs [][]byte) []error
	// NextPooled returns a few of the mempool's transactions, each time the next.
	NextPooled() [][]byte
}

// A View is a chain that stands still.
type View interface {
	Outlook() Outlook
	// Order returns so many blocks of the best block's order at most, from a
	// position that is kept.
	Order(from uint64, most int) ([]Hash, error)
	// Via returns the head-chain block that is, or merges, the block at a position.
	Via(position uint64) (Hash, error)
	// ChainSize returns the size of a block of the head chain, or 0 for any other.
	ChainSize(block Hash) (uint64, error)
	// Fork is [Place.Fork] for a block in memory, and 0 for any other.
	Fork(block Hash) uint64
	// Unordered yields the blocks outside the order, ascending from after a given one,
	// and Tips those of them that have no children. Both leave out idle blocks.
	Unordered(after Sized) iter.Seq[Sized]
	Tips(after Sized) iter.Seq[Sized]
}

// An Outlook is how far a chain reaches, up and down.
type Outlook struct {
	Best, Final Sized
	Weight      uint256.Int // of Best
	// IdleWork is the weight that a block must add by itself, or else be cheap.
	IdleWork uint256.Int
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
	PutOff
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
	// Bare returns it without its body.
	Bare() Block
}

// A Header is what a scale needs of a block whose proof of work has passed.
type Header struct {
	Hash    Hash
	Parents []Hash // the head first
	// Size and Weight are as it states them. Work is what it adds to a weight by itself.
	Size         uint64
	Weight, Work uint256.Int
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
