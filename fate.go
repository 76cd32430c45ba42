package mazzaroth

import "fmt"

// A Standing tells where a block is in the best block's order, and how firmly.
// For a block outside that order, all of it is zero.
type Standing struct {
	Ordered  bool   `json:"ordered"`
	Position uint64 `json:"position"`
	// Via is the head-chain block that merges this one, or this one if it is on the
	// head chain itself.
	Via Hash `json:"via,omitzero"`
	// Confirmations is as [Confirmations] counts.
	Confirmations uint64 `json:"confirmations"`
	// Confirmed and Final tell whether the block is at or before [Engine.Confirmed]
	// and [Engine.Final].
	Confirmed bool `json:"confirmed"`
	Final     bool `json:"final"`
}

// Standing tells where a block of the DAG stands. It fails as [Engine.Header] does,
// and with [ErrPruned] for a block that was merged before this node's snapshot.
func (e *Engine) Standing(block Hash) (standing Standing, err error) {
	err = e.read(func() error {
		standing, err = e.standing(block)
		return err
	})
	return standing, err
}

func (e *Engine) standing(block Hash) (Standing, error) {
	var place placeRecord
	ordered, err := e.archive.find(hashKey(placeKind, block), place.decode)
	if err == nil && !ordered {
		_, err = e.header(block)
	}
	if err != nil || !ordered {
		return Standing{}, err
	}
	if place.position == nowhere {
		return Standing{}, fmt.Errorf("%w: block %v was merged before this node's snapshot", ErrPruned, block)
	}
	return Standing{
		Ordered: true, Position: place.position, Via: place.via,
		Confirmations: confirmations(&e.points.best.header.Weight, &place.weight, &place.work),
		Confirmed:     place.position < e.points.confirmed.size(),
		Final:         place.position < e.points.final.size(),
	}, nil
}

// An Outcome is what has become of a transaction: always one of these four.
type Outcome string

const (
	// TxUnknown means that the transaction is neither in the order, as far as the
	// node keeps it, nor in the mempool.
	TxUnknown Outcome = "unknown"
	// TxPending means that it is in the mempool, and not in the order.
	TxPending Outcome = "pending"
	// TxIgnored means that it is in the order but did not fit the state.
	// A later copy of it still might.
	TxIgnored Outcome = "ignored"
	// TxAccepted means that it took effect.
	TxAccepted Outcome = "accepted"
)

// A Fate tells what has become of a transaction. Until it is confirmed, a reorg may
// well change it.
type Fate struct {
	Outcome Outcome `json:"outcome"`
	// Block, Index and Standing are those of the first copy that was accepted, or
	// else of the first that was ignored.
	Block Hash `json:"block,omitzero"`
	Index int  `json:"index"`
	Standing
}

// Fate tells what has become of the transaction with the given ID, which is the
// [HashOf] its bytes. A node that lacks some history goes by the copies that it has
// seen since, so it may call a transaction ignored that was accepted before then.
func (e *Engine) Fate(id Hash) (fate Fate, err error) {
	err = e.read(func() error {
		if fate, err = e.fate(id); fate.Outcome == TxUnknown && err == nil && e.pool.has(id) {
			fate.Outcome = TxPending
		}
		return err
	})
	return fate, err
}

func (e *Engine) fate(id Hash) (Fate, error) {
	var tx txRecord
	if found, err := e.archive.find(hashKey(txKind, id), tx.decode); err != nil || !found {
		return Fate{Outcome: TxUnknown}, err
	}
	at := tx.decisive()
	if at.position < e.meta.first {
		return Fate{Outcome: TxUnknown}, nil
	}
	rec, err := e.archive.order(at.position)
	if err != nil {
		return Fate{}, err
	}
	fate := Fate{Outcome: TxIgnored, Block: rec.block, Index: int(at.index)}
	if at == tx.accepted {
		fate.Outcome = TxAccepted
	}
	fate.Standing, err = e.standing(rec.block)
	return fate, err
}
