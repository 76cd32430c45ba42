package mazzaroth

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/holiman/uint256"
)

// A trialDAG is a DAG on plain sets, for the conformance checks to feed and compare with.
type trialDAG struct {
	name   string
	blocks []*trialBlock // parents first; a block's number is its index
	byHash map[Hash]*trialBlock
}

type trialBlock struct {
	number  int
	hash    Hash
	parents []*trialBlock
	past    []bool // by number
	size    uint64
	work    *uint256.Int
}

func (b *trialBlock) hasInPast(a *trialBlock) bool { return a.number < b.number && b.past[a.number] }

func (b *trialBlock) String() string { return "block " + strconv.Itoa(b.number) }

func hashesOfTrial(blocks []*trialBlock) (hashes []Hash) {
	for _, b := range blocks {
		hashes = append(hashes, b.hash)
	}
	return hashes
}

// on returns the block that would come next on the parents, without adding it.
func (g *trialDAG) on(parents ...*trialBlock) *trialBlock {
	b := &trialBlock{number: len(g.blocks), past: make([]bool, len(g.blocks)), size: 1}
	for _, p := range parents {
		if !slices.Contains(b.parents, p) {
			b.parents = append(b.parents, p)
		}
	}
	for _, a := range g.blocks {
		if slices.ContainsFunc(parents, func(p *trialBlock) bool { return p == a || p.hasInPast(a) }) {
			b.past[a.number] = true
			b.size++
		}
	}
	return b
}

// newTrialDAG makes n blocks. The first has the zero hash, which must be nothing
// special, and some hashes differ only in their last byte.
func newTrialDAG(name string, d dice, n int, work func() *uint256.Int, parents func(earlier []*trialBlock) []*trialBlock) *trialDAG {
	g := &trialDAG{name: name, byHash: make(map[Hash]*trialBlock)}
	for i := range n {
		b := g.on()
		if i > 0 {
			b = g.on(parents(g.blocks)...)
			for b.hash = g.blocks[i-1].hash; g.byHash[b.hash] != nil; b.hash[31] = byte(d.Uint32()) {
				if !d.oneIn(4) {
					b.hash = d.hash()
				}
			}
		}
		b.work = work()
		g.blocks, g.byHash[b.hash] = append(g.blocks, b), b
	}
	return g
}

// trialDAGs go from small to large, so that a failure is shown on the smallest.
// The last has only shallow merges.
func trialDAGs() (dags []*trialDAG) {
	d := newDice(1)
	even := func() *uint256.Int { return uint256.NewInt(1) }
	uneven := func() *uint256.Int { return uint256.NewInt(1 + d.Uint64N(4)) }
	huge := func() *uint256.Int { return &uint256.Int{d.Uint64() | 1, ^uint64(0) >> d.IntN(3)} }
	among := func(reach, most int) func([]*trialBlock) []*trialBlock {
		return func(earlier []*trialBlock) (parents []*trialBlock) {
			for range 1 + d.IntN(most) {
				parents = append(parents, pick(d, earlier[max(0, len(earlier)-reach):]))
			}
			return parents
		}
	}
	for i := range 8 {
		dags = append(dags, newTrialDAG("small", d, 2+i, pick(d, []func() *uint256.Int{even, uneven}), among(4, 3)))
	}
	return append(dags,
		newTrialDAG("tangled", d, 40, huge, among(10, 4)),
		newTrialDAG("wide", d, 50, even, func(earlier []*trialBlock) []*trialBlock {
			if len(earlier)%24 == 0 {
				return tipsOf(earlier)
			}
			return []*trialBlock{earlier[len(earlier)/24*24]}
		}),
		// A chain that merges old side blocks, many of them at about the default window.
		newTrialDAG("stale", d, 200, uneven, func(earlier []*trialBlock) []*trialBlock {
			switch n := len(earlier); {
			case n < 100:
				return earlier[n-1:]
			case n%2 == 0:
				return []*trialBlock{pick(d, []*trialBlock{earlier[n-61-d.IntN(4)], pick(d, earlier)})}
			default:
				return earlier[n-2:]
			}
		}),
		newTrialDAG("network", d, 160, uneven, func(earlier []*trialBlock) []*trialBlock {
			n := len(earlier)
			return tipsOf(earlier[:n-d.IntN(min(5, max(1, n%16)))])
		}),
	)
}

// tipsOf returns those of the blocks that have no child among them.
func tipsOf(blocks []*trialBlock) []*trialBlock {
	hasChild := make(map[*trialBlock]bool)
	for _, b := range blocks {
		for _, p := range b.parents {
			hasChild[p] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(blocks), func(b *trialBlock) bool { return hasChild[b] })
}

// rearranged returns the blocks in another order that has parents first.
func (g *trialDAG) rearranged(d dice) []*trialBlock {
	arrival := make(map[*trialBlock]int)
	for _, b := range g.blocks {
		for _, p := range b.parents {
			arrival[b] = max(arrival[b], arrival[p]+1+d.IntN(8))
		}
	}
	return slices.SortedFunc(slices.Values(g.blocks), func(a, b *trialBlock) int {
		return cmp.Or(cmp.Compare(arrival[a], arrival[b]), b.number-a.number)
	})
}

// from returns those of the first n blocks that have at least the given size, in
// the order in which an engine restores them.
func (g *trialDAG) from(size uint64, n int) []*trialBlock {
	kept := slices.DeleteFunc(slices.Clone(g.blocks[:n]), func(b *trialBlock) bool { return b.size < size })
	slices.SortFunc(kept, func(a, b *trialBlock) int { return cmp.Or(cmp.Compare(a.size, b.size), a.hash.Compare(b.hash)) })
	return kept
}

// numbers shows blocks in a message.
func (g *trialDAG) numbers(blocks ...Hash) string {
	names := make([]string, len(blocks))
	for i, hash := range blocks {
		if names[i] = hash.String(); g.byHash[hash] != nil {
			names[i] = strconv.Itoa(g.byHash[hash].number)
		}
	}
	return "[" + strings.Join(names, " ") + "]"
}

func (g *trialDAG) sameBlocks(got, want []Hash) error {
	if slices.Equal(got, want) {
		return nil
	}
	alike := 0
	for len(want) > 20 && alike < min(len(got), len(want)) && got[alike] == want[alike] {
		alike++
	}
	where := ""
	if alike > 0 {
		where = fmt.Sprintf("from index %d on, ", alike)
	}
	got, want = got[alike:min(len(got), alike+20)], want[alike:min(len(want), alike+20)]
	return fmt.Errorf("%sgot %s, want %s", where, g.numbers(got...), g.numbers(want...))
}

// String spells out a DAG that is small enough to draw.
func (g *trialDAG) String() string {
	if len(g.blocks) > 12 {
		return fmt.Sprintf("the %s DAG of %d blocks", g.name, len(g.blocks))
	}
	text := "the DAG with genesis 0"
	for _, b := range g.blocks[1:] {
		text += fmt.Sprintf(", %d on %s", b.number, g.numbers(hashesOfTrial(b.parents)...))
	}
	return text
}

// onEach makes a trial of one that takes a DAG.
func onEach(dags []*trialDAG, try func(*trialDAG) error) func() error {
	return func() error {
		for _, g := range dags {
			if err := guard(func() error { return try(g) }); err != nil {
				return during(err, "in "+g.String())
			}
		}
		return nil
	}
}

// strangers are hashes that no trialDAG has.
var strangers = [3]Hash{{0: 1}, {0: 2}, {0: 3}}

func failsWith(err, want error, call string) error {
	if errors.Is(err, want) {
		return nil
	}
	return fmt.Errorf("%s gives the error %q, want one that matches %q", call, fmt.Sprint(err), want.Error())
}

func errOf[T any](_ T, err error) error { return err }

// refusesBadBlocks tries the mistakes that [DAG.Add] names, on a DAG that holds g.
func refusesBadBlocks(g *trialDAG, add func(Hash, []Hash) error) error {
	last := g.blocks[len(g.blocks)-1]
	err := add(strangers[0], []Hash{last.hash, strangers[1], strangers[2]})
	orphan, ok := errors.AsType[*OrphanError](err)
	if !ok || orphan.Block != strangers[0] || !slices.Equal(slices.SortedFunc(slices.Values(orphan.Missing), Hash.Compare), strangers[1:]) {
		return fmt.Errorf("a block with two unknown parents gives the error %q, want an OrphanError that names it and both", fmt.Sprint(err))
	}
	return cmp.Or(
		failsWith(add(last.hash, hashesOfTrial(last.parents)), ErrDuplicate, "a second Add of "+last.String()),
		failsWith(add(strangers[0], nil), ErrParents, "a second genesis"),
		failsWith(add(strangers[0], []Hash{last.hash, g.blocks[0].hash, last.hash}), ErrParents, "a repeated parent"),
	)
}

// lendHashes gives call a copy of hashes, which a hostile caller then overwrites.
func lendHashes(hashes []Hash, hostile bool, call func([]Hash) error) error {
	lent := slices.Clone(hashes)
	if err := call(lent); err != nil {
		return err
	}
	if !slices.Equal(lent, hashes) {
		return errors.New("it changed its argument")
	}
	wipeIf(hostile, lent)
	return nil
}

// wipeIf overwrites a slice that an implementation must no longer depend on.
func wipeIf[T any](hostile bool, s []T) {
	if hostile {
		clear(s)
	}
}
