package trie

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

type plainMap map[string]string

type record struct{ Key, Value []byte }

func (p plainMap) set(key, value string) {
	if p[key] = value; value == "" {
		delete(p, key)
	}
}

// root is the package comment's definition, word for word.
func (p plainMap) root() [32]byte {
	var hashOf func(keys []string, depth int) [32]byte
	hashOf = func(keys []string, depth int) [32]byte {
		switch len(keys) {
		case 0:
			return [32]byte{}
		case 1:
			path, value := sha256.Sum256([]byte(keys[0])), sha256.Sum256([]byte(p[keys[0]]))
			inner := sha256.Sum256(append(path[:], value[:]...))
			return sha256.Sum256(inner[:])
		}
		var sides [2][]string
		for _, key := range keys {
			bit := sha256.Sum256([]byte(key))[depth/8] << (depth % 8) >> 7
			sides[bit] = append(sides[bit], key)
		}
		left, right := hashOf(sides[0], depth+1), hashOf(sides[1], depth+1)
		return sha256.Sum256(append(left[:], right[:]...))
	}
	return hashOf(slices.Collect(maps.Keys(p)), 0)
}

// differences lists, in ascending order, each key that other differs in, and its value in p.
func (p plainMap) differences(other plainMap) (list [][2]string) {
	both := maps.Clone(other)
	maps.Copy(both, p)
	for _, key := range slices.Sorted(maps.Keys(both)) {
		if p[key] != other[key] {
			list = append(list, [2]string{key, p[key]})
		}
	}
	return list
}

func collect(pairs func(func(key, value []byte) bool)) (list [][2]string) {
	for key, value := range pairs {
		list = append(list, [2]string{string(key), string(value)})
	}
	return list
}

func flushed(m *Map) (list [][2]string) {
	for _, r := range Flush[record](m) {
		list = append(list, [2]string{string(r.Key), string(r.Value)})
	}
	slices.SortFunc(list, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
	return list
}

func TestMapEqualsTheDefinition(t *testing.T) {
	// The lengths lie on both sides of what a leaf holds, and of what one SHA-256 block does.
	var pool, texts []string
	for _, n := range []int{1, 2, 31, 32, 54, 55, 56, 57, MaxKey} {
		pool = append(pool, strings.Repeat("\x00", n), strings.Repeat("\x00", n-1)+"k")
	}
	for _, n := range []int{0, 0, 0, 1, 2, 24, 25, 55, 56, 64, 255, 600} {
		texts = append(texts, strings.Repeat("a", n), strings.Repeat("b", n))
	}
	keys, values := rapid.SampledFrom(pool), rapid.SampledFrom(texts)

	rapid.Check(t, func(t *rapid.T) {
		m, now, stored := NewMap(), plainMap{}, plainMap{}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				before := maps.Clone(now)
				var changes []Change
				for range rapid.IntRange(1, 30).Draw(t, "count") {
					key, value := keys.Draw(t, "key"), values.Draw(t, "value")
					c, changed := m.Set(key, []byte(value))
					require.True(t, changed == (now[key] != value))
					if now.set(key, value); changed {
						changes = append(changes, c)
					}
				}
				require.Equal(t, before.differences(now), collect(m.Before(changes)))
				if rapid.Bool().Draw(t, "undo") {
					for _, c := range slices.Backward(changes) {
						m.Undo(c)
					}
					now = before
				}
			},
			"root": func(t *rapid.T) { require.Equal(t, now.root(), m.Root()) },
			"flush": func(t *rapid.T) {
				require.Equal(t, now.differences(stored), flushed(m))
				stored = maps.Clone(now)
			},
			"prove": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				proof := m.Prove(key)
				root, ok := proof.Fold(key)
				require.True(t, ok)
				require.Equal(t, now.root(), root)
				require.Equal(t, now[key], string(proof.Value))
			},
			"": func(t *rapid.T) {
				for _, key := range pool {
					require.True(t, now[key] == string(m.Get(key)))
				}
				require.True(t, slices.Equal(now.differences(plainMap{}), collect(m.All(""))))
			},
		})
		for key := range now {
			m.Set(key, nil)
		}
		require.Zero(t, m.Root())
		m.Forget()
		require.Zero(t, m.leaves.live()+m.nodes.live()+m.index.count)
		require.Len(t, m.spills.freed, int(m.spills.used))
	})
}

// This crosses batches, parts and the radix sort, which small maps do not.
func TestLargeMapUnderChurn(t *testing.T) {
	const keys = 3000
	random := rand.New(rand.NewPCG(1, 2))
	m, now := NewMap(), plainMap{}
	for range 8 {
		before := maps.Clone(now)
		var changes []Change
		for range keys / 2 {
			i := random.IntN(keys)
			key := fmt.Sprint([]string{"", "balance/", strings.Repeat("long/", 11)}[i%3], i)
			value := strings.Repeat("v", random.IntN(3)*random.IntN(40))
			if c, changed := m.Set(key, []byte(value)); changed {
				changes = append(changes, c)
			}
			now.set(key, value)
		}
		require.Equal(t, before.differences(now), collect(m.Before(changes)))
		require.Equal(t, now.root(), m.Root())
		require.Equal(t, now.differences(before), flushed(m))
	}
	for _, prefix := range []string{"", "1", "balance/", "balance/10", "none"} {
		want := slices.DeleteFunc(now.differences(plainMap{}), func(p [2]string) bool { return !strings.HasPrefix(p[0], prefix) })
		require.True(t, slices.Equal(want, collect(m.All(prefix))), prefix)
	}
}

func TestAPairCannotProveItselfAbsent(t *testing.T) {
	m := NewMap()
	m.Set("key", []byte("value"))
	// With one pair in the map, every other key's path ends at it.
	proof := m.Prove("other")
	root, ok := proof.Fold("other")
	require.True(t, ok)
	require.Equal(t, m.Root(), root)
	_, ok = proof.Fold("key")
	require.False(t, ok)
}
