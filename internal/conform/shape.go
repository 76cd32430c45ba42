package conform

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A Hash is the caller's type for the name of a block.
type Hash interface{ ~[32]byte }

func compare[H Hash](a, b H) int { return bytes.Compare(a[:], b[:]) }

// An Orphan unpacks the caller's error for a block that lacks parents, if err is one.
type Orphan[H Hash] func(err error) (block H, missing []H, ok bool)

// A trialDAG is a DAG on plain sets, for the conformance checks to feed and compare with.
type trialDAG[H Hash] struct {
	name   string
	blocks []*trialBlock[H] // parents first; a block's number is its index
	byHash map[H]*trialBlock[H]
}

type trialBlock[H Hash] struct {
	number  int
	hash    H
	parents []*trialBlock[H]
	past    []bool // by number
	size    uint64
	work    *uint256.Int
}

func (b *trialBlock[H]) hasInPast(a *trialBlock[H]) bool {
	return a.number < b.number && b.past[a.number]
}

func (b *trialBlock[H]) String() string { return "block " + strconv.Itoa(b.number) }

func hashesOfTrial[H Hash](blocks []*trialBlock[H]) (hashes []H) {
	for _, b := range blocks {
		hashes = append(hashes, b.hash)
	}
	return hashes
}

// on returns the block that would come next on the parents, without adding it.
func (g *trialDAG[H]) on(parents ...*trialBlock[H]) *trialBlock[H] {
	b := &trialBlock[H]{number: len(g.blocks), past: make([]bool, len(g.blocks)), size: 1}
	for _, p := range parents {
		if !slices.Contains(b.parents, p) {
			b.parents = append(b.parents, p)
		}
	}
	for _, a := range g.blocks {
		if slices.ContainsFunc(parents, func(p *trialBlock[H]) bool { return p == a || p.hasInPast(a) }) {
			b.past[a.number] = true
			b.size++
		}
	}
	return b
}

// newTrialDAG makes n blocks. The first has the zero hash, which must be nothing
// special, and some hashes differ only in their last byte.
func newTrialDAG[H Hash](name string, d dice, n int, work func() *uint256.Int, parents func(earlier []*trialBlock[H]) []*trialBlock[H]) *trialDAG[H] {
	g := &trialDAG[H]{name: name, byHash: make(map[H]*trialBlock[H])}
	for i := range n {
		b := g.on()
		if i > 0 {
			b = g.on(parents(g.blocks)...)
			for b.hash = g.blocks[i-1].hash; g.byHash[b.hash] != nil; b.hash[31] = byte(d.Uint32()) {
				if !d.oneIn(4) {
					b.hash = H(d.hash())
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
func trialDAGs[H Hash]() (dags []*trialDAG[H]) {
	d := newDice(1)
	even := func() *uint256.Int { return uint256.NewInt(1) }
	uneven := func() *uint256.Int { return uint256.NewInt(1 + d.Uint64N(4)) }
	huge := func() *uint256.Int { return &uint256.Int{d.Uint64() | 1, ^uint64(0) >> d.IntN(3)} }
	among := func(reach, most int) func([]*trialBlock[H]) []*trialBlock[H] {
		return func(earlier []*trialBlock[H]) (parents []*trialBlock[H]) {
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
		newTrialDAG("wide", d, 50, even, func(earlier []*trialBlock[H]) []*trialBlock[H] {
			if len(earlier)%24 == 0 {
				return tipsOf(earlier)
			}
			return []*trialBlock[H]{earlier[len(earlier)/24*24]}
		}),
		// A chain that merges old side blocks, many of them at about the default window.
		newTrialDAG("stale", d, 200, uneven, func(earlier []*trialBlock[H]) []*trialBlock[H] {
			switch n := len(earlier); {
			case n < 100:
				return earlier[n-1:]
			case n%2 == 0:
				return []*trialBlock[H]{pick(d, []*trialBlock[H]{earlier[n-61-d.IntN(4)], pick(d, earlier)})}
			default:
				return earlier[n-2:]
			}
		}),
		newTrialDAG("network", d, 160, uneven, func(earlier []*trialBlock[H]) []*trialBlock[H] {
			n := len(earlier)
			return tipsOf(earlier[:n-d.IntN(min(5, max(1, n%16)))])
		}),
	)
}

// tipsOf returns those of the blocks that have no child among them.
func tipsOf[H Hash](blocks []*trialBlock[H]) []*trialBlock[H] {
	hasChild := make(map[*trialBlock[H]]bool)
	for _, b := range blocks {
		for _, p := range b.parents {
			hasChild[p] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(blocks), func(b *trialBlock[H]) bool { return hasChild[b] })
}

// rearranged returns the blocks in another order that has parents first.
func (g *trialDAG[H]) rearranged(d dice) []*trialBlock[H] {
	arrival := make(map[*trialBlock[H]]int)
	for _, b := range g.blocks {
		for _, p := range b.parents {
			arrival[b] = max(arrival[b], arrival[p]+1+d.IntN(8))
		}
	}
	return slices.SortedFunc(slices.Values(g.blocks), func(a, b *trialBlock[H]) int {
		return cmp.Or(cmp.Compare(arrival[a], arrival[b]), b.number-a.number)
	})
}

// from returns those of the first n blocks that have at least the given size, in
// the order in which an engine restores them.
func (g *trialDAG[H]) from(size uint64, n int) []*trialBlock[H] {
	kept := slices.DeleteFunc(slices.Clone(g.blocks[:n]), func(b *trialBlock[H]) bool { return b.size < size })
	slices.SortFunc(kept, func(a, b *trialBlock[H]) int { return cmp.Or(cmp.Compare(a.size, b.size), compare(a.hash, b.hash)) })
	return kept
}

// numbers shows blocks in a message.
func (g *trialDAG[H]) numbers(blocks ...H) string {
	names := make([]string, len(blocks))
	for i, hash := range blocks {
		if names[i] = fmt.Sprint(hash); g.byHash[hash] != nil {
			names[i] = strconv.Itoa(g.byHash[hash].number)
		}
	}
	return "[" + strings.Join(names, " ") + "]"
}

func (g *trialDAG[H]) sameBlocks(got, want []H) error {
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
func (g *trialDAG[H]) String() string {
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
func onEach[H Hash](dags []*trialDAG[H], try func(*trialDAG[H]) error) func() error {
	return func() error {
		for _, g := range dags {
			if err := guard(func() error { return try(g) }); err != nil {
				return during(err, "in "+g.String())
			}
		}
		return nil
	}
}

// stranger returns the i-th of some hashes that no trialDAG has, in ascending order.
func stranger[H Hash](i byte) H { return H{0: i + 1} }

func failsWith(err, want error, call string) error {
	if errors.Is(err, want) {
		return nil
	}
	return fmt.Errorf("%s gives the error %q, want one that matches %q", call, fmt.Sprint(err), want.Error())
}

func errOf[T any](_ T, err error) error { return err }

// refusesBadBlocks tries the mistakes that the contract of Add names, on a DAG that holds g.
func refusesBadBlocks[H Hash](g *trialDAG[H], orphan Orphan[H], add func(H, []H) error) error {
	last := g.blocks[len(g.blocks)-1]
	err := add(stranger[H](0), []H{last.hash, stranger[H](1), stranger[H](2)})
	block, missing, ok := orphan(err)
	if !ok || block != stranger[H](0) || !slices.Equal(slices.SortedFunc(slices.Values(missing), compare[H]), []H{stranger[H](1), stranger[H](2)}) {
		return fmt.Errorf("a block with two unknown parents gives the error %q, want an OrphanError that names it and both", fmt.Sprint(err))
	}
	return cmp.Or(
		failsWith(add(last.hash, hashesOfTrial(last.parents)), errs.Duplicate, "a second Add of "+last.String()),
		failsWith(add(stranger[H](0), nil), errs.Parents, "a second genesis"),
		failsWith(add(stranger[H](0), []H{last.hash, g.blocks[0].hash, last.hash}), errs.Parents, "a repeated parent"),
	)
}

// lendHashes gives call a copy of hashes, which a hostile caller then overwrites.
func lendHashes[H Hash](hashes []H, hostile bool, call func([]H) error) error {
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
