package mazzaroth

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
)

// ErrUnconfirmed means that a [LightClient] does not have the block as a confirmed one
// of its head chain, or not yet.
var ErrUnconfirmed = errors.New("block is not confirmed on the head chain")

// A LightClient follows a network by its headers alone, and checks proofs from full
// nodes against the confirmed ones. It applies every rule that needs no body, and
// confirms as an [Engine] does. It executes nothing, so for the roots in those headers
// it trusts most of the hashrate. It keeps the recent headers, in memory, and no more.
//
// It is safe for concurrent use. docs/light.md has a guide.
type LightClient struct {
	syncer *Syncer
	// engine is replaced once, when the past of a checkpoint has come.
	engine atomic.Pointer[Engine]
	config Config
	start  Checkpoint
}

// NewLightClient returns a client without peers. Give it the config of a full node:
// it needs the state machine for the root of genesis alone, and does not use the Store.
//
// With the zero start, it follows the chain from genesis. Otherwise it takes that block
// as final, and first fetches the headers of its recent past from a peer that still has
// them. Until then it stays at genesis. A bad config or start is an [ErrConfig].
func NewLightClient(config Config, sync SyncConfig, start Checkpoint) (*LightClient, error) {
	config.Params, config.Store = config.Params.clone(), nil
	engine, err := newLightEngine(config, nil)
	if err != nil {
		return nil, err
	}
	if start == (Checkpoint{Size: 1, Block: engine.genesis.hash}) {
		start = Checkpoint{}
	}
	if start != (Checkpoint{}) && (start.Size < 2 || start.Block == Hash{}) {
		return nil, fmt.Errorf("%w: a start needs the size and hash of one block, and has %d and %v", ErrConfig, start.Size, start.Block)
	}
	l := &LightClient{config: config, start: start}
	l.engine.Store(engine)
	if l.syncer, err = newSyncer(&syncChain{e: engine, light: l}, sync); err != nil {
		return nil, err
	}
	return l, nil
}

// Syncer returns the client's side of the sync protocol, to be driven like any other.
// It serves and announces nothing, and its updates list no transactions.
func (l *LightClient) Syncer() *Syncer { return l.syncer }

// Best returns the header of highest rank.
func (l *LightClient) Best() *Header { return l.engine.Load().Best() }

// Confirmed returns the last confirmed header of the head chain: the newest at which to
// ask a full node for a proof.
func (l *LightClient) Confirmed() *Header { return l.engine.Load().Confirmed() }

// ConfirmedHeader returns the header of a confirmed block of the head chain, whose roots
// can be trusted. For any other block the error is [ErrUnconfirmed], even for a merged
// one that is confirmed, since nobody checks its roots. If the block may be one that is
// too old to be kept, the error matches [ErrPruned] too.
func (l *LightClient) ConfirmedHeader(block Hash) (header *Header, err error) {
	e := l.engine.Load()
	err = e.read(func() error {
		standing, err := e.standing(block)
		switch {
		case errors.Is(err, ErrFault):
			return err
		case err != nil:
			return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
		case !standing.Confirmed || standing.Via != block:
			return fmt.Errorf("%w: %v", ErrUnconfirmed, block)
		}
		header, err = e.header(block)
		return err
	})
	return header, err
}

// VerifyAccepted checks that a transaction took effect, given the proof and the hash of
// the header that [Engine.ProveAccepted] returned for its ID. It fails as
// [LightClient.ConfirmedHeader] or [TxProof.Verify] does.
func (l *LightClient) VerifyAccepted(block, id Hash, proof TxProof) error {
	header, err := l.ConfirmedHeader(block)
	if err != nil {
		return err
	}
	return proof.Verify(header, id)
}

// VerifyAccount returns an address's account as of a block. It fails as
// [LightClient.ConfirmedHeader] or [Proof.Verify] does.
func (l *LightClient) VerifyAccount(block Hash, address Address, proof Proof) (Account, error) {
	header, err := l.ConfirmedHeader(block)
	if err != nil {
		return Account{}, err
	}
	return proof.Verify(header.StateRoot, address)
}

// VerifyValue returns a key's value as of a block, or nil if it is proved absent. It
// fails as [LightClient.ConfirmedHeader] or [KVProof.Verify] does.
func (l *LightClient) VerifyValue(block Hash, key string, proof KVProof) ([]byte, error) {
	header, err := l.ConfirmedHeader(block)
	if err != nil {
		return nil, err
	}
	return proof.Verify(header.StateRoot, key)
}

// Start takes on trust the last block of the order, whose hash is the checkpoint's, and
// of the others only what that one vouches for.
func (c *syncChain) Start(order []syncer.Block) error {
	p, start := &c.e.config.Params, c.light.start
	floor := p.floorBelow(start.Size)
	var past []*entry
	wanted := map[Hash]bool{start.Block: true} // true if it must come
	take := func(n *entry) {
		if _, named := wanted[n.hash]; !named || n.size() < floor {
			return
		}
		delete(wanted, n.hash)
		for _, parent := range n.header.Parents {
			wanted[parent] = wanted[parent] || p.parentsAbove(floor, n)
		}
		past = append(past, n)
	}
	for _, block := range slices.Backward(order) {
		take(&entry{hash: block.Hash(), header: block.(syncBlock).Header})
	}
	take(c.e.genesis)
	for _, must := range wanted {
		if must {
			return fmt.Errorf("%w: some are missing", ErrCorrupt)
		}
	}
	if past[0].size() != start.Size {
		return fmt.Errorf("%w: the checkpoint has size %d, not %d", ErrConfig, past[0].size(), start.Size)
	}
	slices.SortFunc(past, func(a, b *entry) int { return bySize(b, a) })
	headers := make([]*Header, len(past))
	for i, n := range past {
		headers[i] = &n.header
	}
	engine, err := newLightEngine(c.light.config, headers)
	if err != nil {
		return err
	}
	c.e = engine
	c.light.engine.Store(engine)
	return nil
}
