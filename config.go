package mazzaroth

import (
	"cmp"
	"fmt"
	"math"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// Config sets up an [Engine]. The zero Config gives a working engine in memory,
// with the built-in ledger and an easy target.
//
// Components that hold state are given as functions, because the engine makes
// fresh ones when it drops old blocks from memory or takes a snapshot. If one of
// yours changes the rules, say so in [Params.Custom].
type Config struct {
	// Params are the rules that the whole network shares.
	Params Params

	// Store keeps the engine's records. Default: a new [MemStore].
	Store Store
	// Prune deletes history from the store once it is more than 4 times
	// [Params.MergeDepth] below the final block. It may change between runs.
	Prune bool

	// MaxOrphans bounds the blocks that wait for a parent; the oldest gives way.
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

	// NewDAG makes an empty DAG. Default [NewMemDAG].
	NewDAG func() DAG
	// NewOrderer makes an orderer over an empty DAG. The default follows [Params.Order].
	NewOrderer func(DAG) Orderer
	// Difficulty defaults to [NewController] of Params.
	Difficulty DifficultyController
	// NewStateMachine makes a machine in the state of genesis. It gets Params with
	// the defaults filled in. The default calls [NewLedger].
	NewStateMachine func(Params) (StateMachine, error)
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
	if c.Difficulty == nil {
		if c.Difficulty, err = NewController(c.Params); err != nil {
			return Config{}, err
		}
	}
	return c, cmp.Or(
		errs.Settle("MaxOrphans", &c.MaxOrphans, 1024, 1, math.MaxInt),
		errs.Settle("MaxOrphanBytes", &c.MaxOrphanBytes, 64<<20, 1, math.MaxInt),
		errs.Settle("MaxMempoolTxs", &c.MaxMempoolTxs, 1<<17, 1, math.MaxInt32),
		errs.Settle("MaxMempoolBytes", &c.MaxMempoolBytes, 64<<20, 1, math.MaxInt),
		errs.Settle("MaxSenderTxs", &c.MaxSenderTxs, 1024, 1, math.MaxInt32),
	)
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
		Network: c.Params.id(), Size: 1, Weight: *weight, Target: c.Params.InitialTarget,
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
