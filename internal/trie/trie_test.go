package trie

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

type model map[[32]byte]Value

func (m model) set(tree *Tree, key [32]byte, value Value) {
	tree.Set(&key, value)
	if m[key] = value; value == (Value{}) {
		delete(m, key)
	}
}

// root is the package comment's definition, word for word. It also counts the nodes.
func (m model) root() (hash [32]byte, nodes int) {
	var hashOf func(keys [][32]byte, depth int) [32]byte
	hashOf = func(keys [][32]byte, depth int) [32]byte {
		switch len(keys) {
		case 0:
			return [32]byte{}
		case 1:
			v, number := m[keys[0]], binary.BigEndian.AppendUint64
			head := sha256.Sum256(number(number(keys[0][:], v.Balance), v.Nonce))
			return sha256.Sum256(number(head[:], v.Minimum))
		}
		nodes++
		var sides [2][][32]byte
		for _, key := range keys {
			bit := sha256.Sum256(key[:])[depth/8] << (depth % 8) >> 7
			sides[bit] = append(sides[bit], key)
		}
		left, right := hashOf(sides[0], depth+1), hashOf(sides[1], depth+1)
		return sha256.Sum256(append(left[:], right[:]...))
	}
	hash = hashOf(slices.Collect(maps.Keys(m)), 0)
	return hash, nodes
}

// changesSince is what Flush should return.
func (m model) changesSince(old model) []Entry {
	both := maps.Clone(old)
	maps.Copy(both, m)
	changes := []Entry{}
	for key := range both {
		if m[key] != old[key] {
			changes = append(changes, Entry{key, m[key]})
		}
	}
	slices.SortFunc(changes, func(a, b Entry) int { return bytes.Compare(a.Key[:], b.Key[:]) })
	return changes
}

// numbered keys differ only in their last bytes, as those of a hostile sender would.
func numbered(i int) (key [32]byte) {
	binary.BigEndian.PutUint64(key[24:], uint64(i))
	return key
}

func (a *arena[T]) live() int { return int(a.used) - len(a.freed) - 1 }

func requireRoot(t require.TestingT, tree *Tree, m model) {
	want, nodes := m.root()
	require.Equal(t, want, tree.Root())
	require.Equal(t, nodes, tree.nodes.live())
}

func TestTreeEqualsTheDefinition(t *testing.T) {
	// Some paths share their first 10 bits, for long runs of nodes with one child.
	var pool [][32]byte
	for i := 0; len(pool) < 24; i++ {
		key := numbered(i)
		if path := pathOf(&key); i < 14 || binary.BigEndian.Uint16(path[:])>>6 == 0 {
			pool = append(pool, key)
		}
	}
	keys := rapid.SampledFrom(pool)
	values := rapid.SampledFrom([]Value{{}, {}, {Balance: 1}, {Nonce: 1}, {Minimum: 1}, {1 << 63, 2, 3}})

	rapid.Check(t, func(t *rapid.T) {
		tree, now, flushed := New(), model{}, model{}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				for range rapid.IntRange(1, 20).Draw(t, "count") {
					now.set(tree, keys.Draw(t, "key"), values.Draw(t, "value"))
				}
			},
			"root": func(t *rapid.T) { requireRoot(t, tree, now) },
			"flush": func(t *rapid.T) {
				require.Equal(t, now.changesSince(flushed), tree.Flush())
				flushed = maps.Clone(now)
			},
			"prove": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				proof := tree.Prove(&key)
				root, value := proof.Fold(&key)
				want, _ := now.root()
				require.Equal(t, want, root)
				require.Equal(t, now[key], value)
			},
			"": func(t *rapid.T) {
				for _, key := range pool {
					require.True(t, now[key] == tree.Get(&key))
				}
			},
		})
		requireRoot(t, tree, now)
		tree.Forget()
		require.Equal(t, len(now), tree.leaves.live())
		require.Equal(t, len(now), tree.index.count)
	})
}

// This crosses batches, parts and growths of the index, which small trees do not.
func TestLargeTreeUnderChurn(t *testing.T) {
	const keys = 6000
	random := rand.New(rand.NewPCG(1, 2))
	tree, now := New(), model{}
	for round := range 12 {
		before := maps.Clone(now)
		for range keys / 2 {
			now.set(tree, numbered(random.IntN(keys)), Value{Balance: random.Uint64N(2 + uint64(round%3))})
		}
		requireRoot(t, tree, now)
		require.Equal(t, now.changesSince(before), tree.Flush())
		for i := range keys {
			key := numbered(i)
			require.True(t, now[key] == tree.Get(&key), "key %d", i)
		}
	}
}

// Many changes at once are hashed in parts. In a tree that is nearly empty before or
// after, leaves sit above the depth at which the parts split.
func TestTreeFillsAndEmptiesInParts(t *testing.T) {
	for kept := range 12 {
		tree, now := New(), model{}
		for round := range uint64(4) {
			for i := range minShared + kept {
				value := Value{Balance: round % 2}
				if i < kept {
					value.Nonce = round + 1
				}
				now.set(tree, numbered(1000*kept+i), value)
			}
			requireRoot(t, tree, now)
		}
	}
}

func TestArenaKeepsItsSlotsAsItGrows(t *testing.T) {
	var a arena[uint32]
	for i := range uint32(2*pageSize + 1) {
		*a.at(a.alloc()) = i
	}
	for i := range a.used {
		require.True(t, *a.at(i) == i, "slot %d", i)
	}
}

func TestSorterOrdersByTheUpperHalf(t *testing.T) {
	random, s := rand.New(rand.NewPCG(1, 2)), sorter{}
	for _, n := range []int{0, 1, 127, 128, 3000} {
		numbers := make([]uint64, n)
		for i := range numbers {
			numbers[i] = random.Uint64()>>(i%32)>>32<<32 | uint64(i)
		}
		want := slices.Sorted(slices.Values(numbers))
		s.sort(numbers)
		require.True(t, slices.Equal(want, numbers), "%d numbers", n)
	}
}

func TestFreedSlotsAreUsedAgain(t *testing.T) {
	const size = 1000
	tree := New()
	for round := range 20 {
		for _, value := range []Value{{Balance: 1}, {}} {
			for i := range size {
				tree.Set(new(numbered(round*size+i)), value)
			}
			tree.Root()
			tree.Forget()
		}
		require.Zero(t, tree.Root())
	}
	require.EqualValues(t, size+1, tree.leaves.used)
	require.Less(t, int(tree.nodes.used), 2*size)
	require.LessOrEqual(t, len(tree.index.cells), 4*size)
}

func TestChosenKeysDoNotMakeDeepPaths(t *testing.T) {
	// Taken as paths themselves, these would put the zero key at depth 256.
	tree, victim := New(), [32]byte{}
	tree.Set(&victim, Value{Balance: 1})
	for bit := range MaxDepth {
		var key [32]byte
		key[bit/8] = 1 << (bit % 8)
		tree.Set(&key, Value{Balance: 1})
	}
	require.Less(t, len(tree.Prove(&victim).Siblings), 20)
}

// BenchmarkUpdate is per key set, with a root after each 2,000 in a tree of 1,000,000.
func BenchmarkUpdate(b *testing.B) {
	const size = 1_000_000
	tree, random := New(), rand.New(rand.NewPCG(1, 2))
	for i := range size {
		tree.Set(new(numbered(i)), Value{Balance: 1})
	}
	tree.Root()
	tree.Forget()
	for n := uint64(1); b.Loop(); n++ {
		key := numbered(random.IntN(size))
		if tree.Set(&key, Value{Nonce: n}); n%2000 == 0 {
			tree.Root()
			tree.Forget()
		}
	}
}
