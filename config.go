package mazzaroth

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// Config sets up an [Engine]. The zero Config gives a working engine in memory,
// with the built-in ledger and an easy target.
//
// Components that hold state are given as functions, because the engine makes
// fresh ones when it drops old blocks from memory or takes a snapshot. If one of
// yours changes the rules, say so in [Params.Custom], or in an [Upgrade] once the
// network runs.
type Config struct {
	// Params are the rules that the whole network shares.
	Params Params

	// Store keeps the engine's records. Default: a new [MemStore].
	Store Store
	// Prune deletes history from the store once it is more than 4 times
	// [Params.MergeDepth] below the final block. It may change between runs.
	Prune bool

	// ConfirmationDepth is the [Engine.Score] at which this node calls a block confirmed:
	// up to 2^32. Default [Params.ConfirmationDepth].
	ConfirmationDepth uint64
	// FearedShare is the share of the hashrate that it assumes to be mining in secret: less
	// than half of [FullShare]. A higher one is safer and slower, and lets a smaller miner
	// hold confirmation back. Default a third.
	FearedShare Share
	// MinWeight is for a new node whose only peers may lie: while the best block weighs
	// less, nothing becomes confirmed or final. Take a recent [Header.Weight] from a node
	// that you trust.
	MinWeight uint256.Int
	// Checkpoints are head-chain blocks that you trust, in ascending order of size. The
	// node follows no head chain without them. Each is final once it is reached, and until
	// the last one is, nothing else becomes confirmed or final.
	Checkpoints []Checkpoint

	// MaxIdleBytes bounds what the node keeps of idle blocks: those that took 16 times
	// less work than the best block, and are too deep to merge. Each counts for its length
	// and 2 KiB. Further ones get [ErrNoRoom], unless they come with the work to outweigh
	// the best block, in one [Engine.Import] or through a [Syncer]. Default 64 MiB.
	MaxIdleBytes int

	// MaxOrphans bounds the blocks that wait for a parent or are put off; the oldest gives way.
	// Default 1,024.
	MaxOrphans int
	// MaxOrphanBytes bounds their total encoded size. Default 64 MiB.
	MaxOrphanBytes int

	// MaxMempoolTxs bounds the transactions in the mempool. Default 131,072.
	MaxMempoolTxs int
	// MaxMempoolBytes bounds their total length. Default 64 MiB.
	MaxMempoolBytes int
	// MaxSenderTxs bounds those of one sender. Default 1,024.
	MaxSenderTxs int
	// MempoolSeed goes into a template's choice of transactions. Nodes that mine to
	// one address, and get the same transactions in the same order, need different
	// seeds to fill their blocks differently.
	MempoolSeed uint64
	// MinPrice is the least fee, for 1,000 bytes, that the mempool takes: at 100, a
	// payment of 156 bytes must pay 16. It needs a [TxRanker]. It is no rule of the
	// network, and does not bind other miners. Default 0, which lets free ones in.
	MinPrice uint64
	// MempoolExpiry is how many blocks a transaction stays pooled while it waits for
	// another, such as a missing nonce. A peer's transaction that only waits for a
	// miner stays 64 times as long. Up to 2^32; default 1,024.
	MempoolExpiry uint64

	// NewDAG makes an empty DAG. Default [NewMemDAG].
	NewDAG func() DAG
	// NewOrderer makes an orderer over an empty DAG. The default follows [Params.Order].
	NewOrderer func(DAG) Orderer
	// Difficulty defaults to [NewController] of each era's [Params.Rules].
	Difficulty DifficultyController
	// NewStateMachine makes a machine in the state of genesis. It gets Params with
	// the defaults filled in. The default calls [NewLedger].
	NewStateMachine func(Params) (StateMachine, error)
	// ProofsOfWork has a function for each name that Params and its upgrades use.
	ProofsOfWork map[string]ProofOfWork
	// CheckHeader, if set, is your own rule for headers. It gets each block that has
	// passed all other checks, and must not keep or change it, or call the engine. An error
	// that wraps [ErrLater] puts the block off, and one that wraps [ErrFault] closes the
	// engine. Any other makes the block invalid, with [ErrHeader], so all nodes must agree
	// on that.
	CheckHeader func(*Header) error
	// Clock tells the time, on a network with [Params.Clock]. It is read only to stamp a
	// template, and to put off a block that is more than 10 seconds ahead of it.
	// Default [time.Now].
	Clock func() time.Time

	// headersOnly is for a light client. Bodies are ignored, and roots taken on trust.
	headersOnly bool
}

// A Checkpoint is a block of the head chain, and its [Header.Size].
type Checkpoint struct {
	Size  uint64 `json:"size"`
	Block Hash   `json:"block"`
}

func (c Config) withDefaults() (_ Config, err error) {
	if c.Params, err = c.Params.WithDefaults(); err != nil {
		return Config{}, err
	}
	if c.Store == nil {
		c.Store = NewMemStore()
	}
	if c.NewDAG == nil {
		c.NewDAG = NewMemDAG
	}
	if c.NewOrderer == nil {
		c.NewOrderer = c.Params.newOrderer
	}
	if c.NewStateMachine == nil {
		c.NewStateMachine = func(p Params) (StateMachine, error) { return NewLedger(p) }
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	c.Checkpoints, c.ProofsOfWork = slices.Clone(c.Checkpoints), maps.Clone(c.ProofsOfWork)
	for i, point := range c.Checkpoints {
		if point.Size < 2 || i > 0 && point.Size <= c.Checkpoints[i-1].Size {
			return Config{}, fmt.Errorf("%w: checkpoint %d has size %d, and must come after genesis and those before it", ErrConfig, i, point.Size)
		}
	}
	return c, cmp.Or(
		errs.Settle("ConfirmationDepth", &c.ConfirmationDepth, c.Params.ConfirmationDepth, 1, 1<<32),
		errs.Settle("FearedShare", &c.FearedShare, FullShare/3, 1, FullShare/2-1),
		errs.Settle("MaxIdleBytes", &c.MaxIdleBytes, 64<<20, 1, math.MaxInt),
		errs.Settle("MempoolExpiry", &c.MempoolExpiry, 1024, 1, 1<<32),
		errs.Settle("MaxOrphans", &c.MaxOrphans, 1024, 1, math.MaxInt),
		errs.Settle("MaxOrphanBytes", &c.MaxOrphanBytes, 64<<20, 1, math.MaxInt),
		errs.Settle("MaxMempoolTxs", &c.MaxMempoolTxs, 1<<17, 1, math.MaxInt32),
		errs.Settle("MaxMempoolBytes", &c.MaxMempoolBytes, 64<<20, 1, math.MaxInt),
		errs.Settle("MaxSenderTxs", &c.MaxSenderTxs, 1024, 1, math.MaxInt32),
	)
}

// now returns the time as headers count it.
func (c *Config) now() uint64 { return uint64(max(c.Clock().UnixMilli(), 0)) }

// passesBy reports whether a block and its head lie on either side of a checkpoint
// that the block is not.
func (c *Config) passesBy(n *entry) bool {
	next := sort.Search(len(c.Checkpoints), func(i int) bool { return c.Checkpoints[i].Size > n.head.size() })
	return next < len(c.Checkpoints) && c.Checkpoints[next].Size <= n.size() && c.Checkpoints[next] != Checkpoint{n.size(), n.hash}
}

func (c *Config) newMachine() (StateMachine, error) {
	machine, err := c.NewStateMachine(c.Params.clone())
	if err != nil {
		return nil, fmt.Errorf("%w: making the state machine: %w", ErrConfig, err)
	}
	return machine, nil
}

// genesis returns a new machine, and the genesis block whose state it holds.
func (c *Config) genesis() (StateMachine, *Header, error) {
	machine, err := c.newMachine()
	if err != nil {
		return nil, nil, err
	}
	root, err := machine.Root()
	if err != nil {
		return nil, nil, fault(err)
	}
	weight, err := c.countedWork(c.Params.InitialTarget)
	if err != nil {
		return nil, nil, err
	}
	return machine, &Header{
		Version: uint8(c.Params.HeaderVersion), Network: c.Params.id(), Size: 1, Weight: *weight, Target: c.Params.InitialTarget,
		TxRoot: TxRoot(nil), StateRoot: root,
	}, nil
}

// countedWork returns what a block with the given target adds to its own weight.
// That is the orderer's to say, so a scratch one weighs a lone stand-in.
func (c *Config) countedWork(target Target) (*uint256.Int, error) {
	scratch := c.NewOrderer(c.NewDAG())
	if err := scratch.Add(Hash{}, nil, target.Work()); err != nil {
		return nil, fault(err)
	}
	at, err := scratch.Placement(Hash{})
	return &at.Work, fault(err)
}
