package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

var errCycle = errors.New("cycle")

// parentsFirst sorts blocks so that each comes after its parents, or names one that
// keeps them from being a DAG with one genesis. Blocks already so sorted stay in place.
func parentsFirst(blocks []block) ([]block, error) {
	parents, err := resolve(blocks)
	if err != nil {
		return nil, err
	}
	const unseen, onPath, placed = 0, 1, 2
	state, sorted := make([]uint8, len(blocks)), make([]block, 0, len(blocks))
	var path []int // A chain may be millions of blocks long, so this does not recurse.
	for start := range blocks {
		if state[start] == unseen {
			path, state[start] = append(path, start), onPath
		}
		for len(path) > 0 {
			i := path[len(path)-1]
			if len(parents[i]) == 0 {
				path, state[i], sorted = path[:len(path)-1], placed, append(sorted, blocks[i])
				continue
			}
			parent := parents[i][0]
			parents[i] = parents[i][1:]
			switch state[parent] {
			case unseen:
				path, state[parent] = append(path, parent), onPath
			case onPath:
				return nil, cycleError(blocks, path[slices.Index(path, parent):])
			}
		}
	}
	return sorted, nil
}

// cycleError takes blocks that each have the next as a parent, and the last the first.
func cycleError(blocks []block, cycle []int) error {
	const shown = 8
	var names string
	for _, i := range cycle[:min(len(cycle), shown)] {
		names += fmt.Sprintf("%q -> ", blocks[i].id)
	}
	if len(cycle) > shown {
		names += "... -> "
	}
	return fmt.Errorf("%w: a block is in its own past: %s%q", errCycle, names, blocks[cycle[0]].id)
}

// resolve returns the indexes of each block's parents.
func resolve(blocks []block) ([][]int, error) {
	index, genesis := make(map[string]int, len(blocks)), ""
	for i, b := range blocks {
		if _, ok := index[b.id]; ok {
			return nil, fmt.Errorf("%w: id %q is given twice", mazzaroth.ErrDuplicate, b.id)
		}
		index[b.id] = i
	}
	parents, lastChild := make([][]int, len(blocks)), make([]string, len(blocks))
	for i, b := range blocks {
		if len(b.parents) == 0 {
			if genesis != "" {
				return nil, fmt.Errorf("%w: block %q has none, so it is a second genesis beside %q", mazzaroth.ErrParents, b.id, genesis)
			}
			genesis = b.id
		}
		parents[i] = make([]int, len(b.parents))
		for n, id := range b.parents {
			parent, ok := index[id]
			if !ok {
				return nil, fmt.Errorf("%w: block %q builds on %q, which is not in the input", mazzaroth.ErrOrphan, b.id, id)
			}
			if lastChild[parent] == b.id {
				return nil, fmt.Errorf("%w: block %q lists %q twice", mazzaroth.ErrParents, b.id, id)
			}
			parents[i][n], lastChild[parent] = parent, b.id
		}
	}
	return parents, nil
}
