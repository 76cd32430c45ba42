package main

import (
	"fmt"

	"github.com/mazzaroth-go/mazzaroth"
)

// noHead stands for the head of genesis.
const noHead = "-"

// A row is a block and where it stands.
type row struct {
	block
	at          mazzaroth.Placement
	head        string
	onHeadChain bool
}

// order takes blocks with parents first, and returns them in the whole DAG's order.
func order(blocks []block, newOrderer rule) ([]row, error) {
	dag := mazzaroth.NewMemDAG()
	orderer := newOrderer(dag)
	byHash := make(map[mazzaroth.Hash]*block, len(blocks))
	var parents []mazzaroth.Hash
	for i, b := range blocks {
		parents = parents[:0]
		for _, parent := range b.parents {
			parents = append(parents, mazzaroth.HashOf([]byte(parent)))
		}
		hash := mazzaroth.HashOf([]byte(b.id))
		if err := orderer.Add(hash, parents, nil); err != nil {
			return nil, fmt.Errorf("block %q: %w", b.id, err)
		}
		byHash[hash] = &blocks[i]
	}

	rows := make([]row, 0, len(blocks))
	for hash, err := range orderer.Order(0) {
		if err != nil {
			return nil, err
		}
		r := row{block: *byHash[hash], head: noHead}
		if r.at, err = orderer.Placement(hash); err != nil {
			return nil, err
		}
		if head := byHash[r.at.Head]; head != nil {
			r.head = head.id
		}
		rows = append(rows, r)
	}
	return rows, markHeadChain(rows, orderer, dag.Tips())
}

// markHeadChain follows the heads down from a virtual block on all the tips.
func markHeadChain(rows []row, orderer mazzaroth.Orderer, tips []mazzaroth.Hash) error {
	virtual, _, err := orderer.Preview(tips, nil)
	if err != nil {
		return err
	}
	for hash, err := range mazzaroth.Link(orderer, virtual.Head) {
		if err != nil {
			return err
		}
		at, err := orderer.Placement(hash)
		if err != nil {
			return err
		}
		// Just its past comes before a block of the head chain.
		rows[at.Size-1].onHeadChain = true
	}
	return nil
}
