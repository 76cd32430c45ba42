package mazzaroth

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// mineNetwork has a few miners, some of which often lag, mine n blocks with
// payments. It returns the blocks in the order that they were mined.
func mineNetwork(t require.TestingT, rng *rand.Rand, config Config, n int) (blocks []*Block) {
	miners, seen := make([]*Engine, len(cast)), make([]int, len(cast))
	for i := range miners {
		miners[i] = mustNew(t, config)
	}
	for len(blocks) < n {
		i := rng.IntN(len(miners))
		e, key := miners[i], cast[i]
		if upTo := len(blocks) - rng.IntN(2+3*i); upTo > seen[i] {
			_, err := e.Import(blocks[seen[i]:upTo])
			require.NoError(t, err)
			seen[i] = upTo
		}
		payment := Payment{To: Address{byte(1 + rng.IntN(20))}, Amount: 1 + rng.Uint64N(9), Nonce: mustAccount(t, e, key.Address()).Nonce}
		block := mineTemplate(t, e, key.Address(), mustPay(t, e.Network(), key, payment))
		if _, err := e.Submit(block); !errors.Is(err, ErrDuplicate) {
			require.NoError(t, err)
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func mustSnapshot(t require.TestingT, e *Engine, block Hash) []byte {
	var snapshot bytes.Buffer
	require.NoError(t, e.WriteSnapshot(&snapshot, block))
	return snapshot.Bytes()
}

func TestSnapshotPrunedAndFullNodesAgree(t *testing.T) {
	mergesAcrossTheEdge := 0
	for seed := range uint64(8) {
		rng := rand.New(rand.NewPCG(seed, 0))
		config := NewKit(Config{Params: shallowParams()}).Config()
		blocks := mineNetwork(t, rng, config, 600)
		configs := []Config{config, config, config, config}
		for i := range configs {
			configs[i].Store, configs[i].Prune = NewMemStore(), i%2 == 1
		}
		full, pruned := mustNew(t, configs[0]), mustNew(t, configs[1])
		cut := 40 + 40*int(seed) // before and after the floor first rises
		for _, b := range blocks[:cut] {
			mustImport(t, full, b)
			mustImport(t, pruned, b)
		}
		edge := full.Final()
		snapshot := mustSnapshot(t, full, edge.Hash())
		require.Equal(t, snapshot, mustSnapshot(t, pruned, edge.Hash()))

		nodes := []*Engine{full, pruned}
		for _, config := range configs[2:] {
			e, err := NewFromSnapshot(config, iotest.OneByteReader(bytes.NewReader(snapshot)), edge.Hash())
			require.NoError(t, err)
			require.Equal(t, edge, e.Best())
			require.Equal(t, snapshot, mustSnapshot(t, e, edge.Hash()))
			require.ErrorIs(t, lastError(e.Order(edge.Size-1)), ErrPruned)
			_, err = e.Block(edge.Hash())
			require.ErrorIs(t, err, ErrPruned)
			update, err := e.Import(blocks[:cut])
			require.NoError(t, err)
			for _, x := range update.Applied {
				if header, _ := e.Header(x.Block); header.Size <= edge.Size {
					mergesAcrossTheEdge++
				}
			}
			nodes = append(nodes, e)
		}

		for _, b := range blocks[cut:] {
			want := mustImport(t, full, b)
			for i := 1; i < len(nodes); i++ {
				if rng.IntN(100) == 0 {
					nodes[i] = mustNew(t, configs[i])
				}
				got := mustImport(t, nodes[i], b)
				require.Equal(t, want.Best, got.Best)
				require.Equal(t, want.Applied, got.Applied)
				require.Equal(t, want.Undone, got.Undone)
			}
		}
		final := full.Final()
		for _, e := range nodes {
			require.Equal(t, mustSnapshot(t, full, final.Hash()), mustSnapshot(t, e, final.Hash()))
			require.Equal(t, mustCollect(t, full.Order(final.Size)), mustCollect(t, e.Order(final.Size)))
		}
		require.Equal(t, snapshot, mustSnapshot(t, full, edge.Hash()), "long after the block has left memory")
		require.ErrorIs(t, nodes[1].WriteSnapshot(io.Discard, edge.Hash()), ErrPruned)
	}
	require.Positive(t, mergesAcrossTheEdge)
}

// snapshotParts is a snapshot taken apart, to be forged with a good checksum.
type snapshotParts struct {
	preamble       []byte
	headers, state [][]byte
}

func splitSnapshot(data []byte) (s snapshotParts) {
	r := wire.NewReader(slices.Clone(data))
	s.preamble = r.Bytes(uint64(len(snapshotMagic)) + 1 + 32)
	for _, list := range []*[][]byte{&s.headers, &s.state} {
		for n := r.Uint32(); n > 0; n = r.Uint32() {
			*list = append(*list, r.Bytes(uint64(n)))
		}
	}
	return s
}

func (s snapshotParts) join() []byte {
	b := s.preamble
	for _, field := range slices.Concat(s.headers, [][]byte{nil}, s.state, [][]byte{nil}) {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(field))), field...)
	}
	return withChecksum(b)
}

func withChecksum(data []byte) []byte {
	sum := sha256.Sum256(data)
	return slices.Concat(data, sum[:])
}

func smallSnapshot(t require.TestingT, blocks int) (Config, *Engine, []byte) {
	config := NewKit(Config{Params: shallowParams()}).Config()
	e := mustNew(t, config)
	mustImport(t, e, mineNetwork(t, rand.New(rand.NewPCG(1, 0)), config, blocks)...)
	return config, e, mustSnapshot(t, e, e.Best().Hash())
}

func TestTamperedSnapshotsAreRefused(t *testing.T) {
	config, e, snapshot := smallSnapshot(t, 150)
	config.Store = NewMemStore()
	trusted := e.Best().Hash()
	require.Equal(t, snapshot, splitSnapshot(snapshot).join())
	refused := func(want error, data []byte, about string) {
		t.Helper()
		_, err := NewFromSnapshot(config, bytes.NewReader(data), trusted)
		require.ErrorIs(t, err, want, about)
		require.Empty(t, dumpStore(t, config.Store), about)
	}

	for about, forge := range map[string]func(s *snapshotParts){
		"a changed balance":    func(s *snapshotParts) { s.state[1][len(s.state[1])-1] ^= 2 },
		"a changed address":    func(s *snapshotParts) { s.state[0][31] ^= 1 },
		"an account left out":  func(s *snapshotParts) { s.state = s.state[2:] },
		"an account twice":     func(s *snapshotParts) { s.state = slices.Concat(s.state[:2], s.state) },
		"a record of no use":   func(s *snapshotParts) { s.state = append(s.state, bytes.Repeat([]byte{255}, 40), []byte{1}) },
		"no state":             func(s *snapshotParts) { s.state = nil },
		"no headers":           func(s *snapshotParts) { s.headers = nil },
		"only the top header":  func(s *snapshotParts) { s.headers = s.headers[:1] },
		"a header left out":    func(s *snapshotParts) { s.headers = slices.Delete(s.headers, 30, 31) },
		"old headers left out": func(s *snapshotParts) { s.headers = s.headers[:50] },
		"a header twice":       func(s *snapshotParts) { s.headers = append(s.headers, s.headers[3]) },
		"a changed header":     func(s *snapshotParts) { s.headers[5][len(s.headers[5])-1] ^= 1 },
	} {
		parts := splitSnapshot(snapshot)
		forge(&parts)
		refused(ErrCorrupt, parts.join(), about)
	}
	for i := len(snapshotMagic) + 33; i < len(snapshot); i += 211 {
		flipped := slices.Clone(snapshot)
		flipped[i] ^= 4
		refused(ErrCorrupt, flipped, "a flipped bit")
		refused(ErrCorrupt, snapshot[:i], "cut short")
	}
	refused(ErrCorrupt, nil, "empty")
	refused(ErrCorrupt, snapshot[:len(snapshot)-1], "no last byte")
	refused(ErrCorrupt, append(slices.Clone(snapshot), 0), "a byte more")
	refused(ErrCorrupt, mustSnapshot(t, e, e.Confirmed().Hash()), "of another block")
	refused(ErrVersion, []byte(snapshotMagic+"\x02"), "of a later version")
	refused(ErrNetwork, mustSnapshot(t, mustNew(t, Config{}), mustNew(t, Config{}).Best().Hash()), "of another network")
	refused(ErrTooLarge, slices.Concat(splitSnapshot(snapshot).preamble, []byte{255, 255, 255, 255}), "a huge field")

	_, err := NewFromSnapshot(config, io.MultiReader(bytes.NewReader(snapshot[:len(snapshot)-200]), iotest.ErrReader(errDisk)), trusted)
	require.ErrorIs(t, err, errDisk)
	require.NotErrorIs(t, err, ErrCorrupt)

	_, err = NewFromSnapshot(config, bytes.NewReader(snapshot), trusted)
	require.NoError(t, err)
	_, err = NewFromSnapshot(config, bytes.NewReader(snapshot), trusted)
	require.ErrorIs(t, err, ErrConfig, "the store is no longer empty")
}

func TestSnapshotOfGenesis(t *testing.T) {
	k, config := storedWorld(t, 6, 20)
	full := mustNew(t, k.Config())
	mustImport(t, full, k.Blocks()...)
	e, err := NewFromSnapshot(config, bytes.NewReader(mustSnapshot(t, full, k.Hash("genesis"))), k.Hash("genesis"))
	require.NoError(t, err)
	require.Equal(t, full.Best().Hash(), mustImport(t, e, k.Blocks()...).Best)
}

// FuzzSnapshot supplies the checksum, so that the fuzzer gets past it.
func FuzzSnapshot(f *testing.F) {
	config, e, snapshot := smallSnapshot(f, 4)
	f.Add(snapshot[:len(snapshot)-sha256.Size])
	f.Add([]byte(snapshotMagic))
	f.Fuzz(func(t *testing.T, data []byte) {
		data = withChecksum(data)
		if _, err := NewFromSnapshot(config, bytes.NewReader(data), e.Best().Hash()); err == nil {
			require.Equal(t, snapshot, data, "a second snapshot of the same block")
		} else {
			require.True(t, errors.Is(err, ErrCorrupt) || errors.Is(err, ErrVersion) || errors.Is(err, ErrNetwork), err)
		}
	})
}
