package enginetest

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

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

func TestSnapshotPrunedAndFullNodesAgree(t *testing.T) {
	testenv.Slow(t)
	mergesAcrossTheEdge := 0
	for seed := range uint64(8) {
		rng := rand.New(rand.NewPCG(seed, 0))
		config := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()}).Config()
		blocks := testkit.MineNetwork(t, rng, config, 600)
		configs := []mazzaroth.Config{config, config, config, config}
		for i := range configs {
			configs[i].Store, configs[i].Prune = mazzaroth.NewMemStore(), i%2 == 1
		}
		full, pruned := testkit.New(t, configs[0]), testkit.New(t, configs[1])
		cut := 40 + 40*int(seed) // before and after the floor first rises
		for _, b := range blocks[:cut] {
			testkit.Import(t, full, b)
			testkit.Import(t, pruned, b)
		}
		edge := full.Final()
		snapshot := testkit.Snapshot(t, full, edge.Hash())
		require.Equal(t, snapshot, testkit.Snapshot(t, pruned, edge.Hash()))

		nodes := []*mazzaroth.Engine{full, pruned}
		for _, config := range configs[2:] {
			e, err := mazzaroth.NewFromSnapshot(config, iotest.OneByteReader(bytes.NewReader(snapshot)), edge.Hash())
			require.NoError(t, err)
			require.Equal(t, edge, e.Best())
			require.Equal(t, snapshot, testkit.Snapshot(t, e, edge.Hash()))
			require.ErrorIs(t, testkit.LastError(e.Order(edge.Size-1)), mazzaroth.ErrPruned)
			_, err = e.Block(edge.Hash())
			require.ErrorIs(t, err, mazzaroth.ErrPruned)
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
			want := testkit.Import(t, full, b)
			for i := 1; i < len(nodes); i++ {
				if rng.IntN(100) == 0 {
					nodes[i] = testkit.New(t, configs[i])
				}
				got := testkit.Import(t, nodes[i], b)
				require.Equal(t, want.Best, got.Best)
				require.Equal(t, want.Applied, got.Applied)
				require.Equal(t, want.Undone, got.Undone)
			}
		}
		final := full.Final()
		for _, e := range nodes {
			require.Equal(t, testkit.Snapshot(t, full, final.Hash()), testkit.Snapshot(t, e, final.Hash()))
			require.Equal(t, testkit.Collect(t, full.Order(final.Size)), testkit.Collect(t, e.Order(final.Size)))
		}
		require.Equal(t, snapshot, testkit.Snapshot(t, full, edge.Hash()), "long after the block has left memory")
		require.ErrorIs(t, nodes[1].WriteSnapshot(io.Discard, edge.Hash()), mazzaroth.ErrPruned)
	}
	require.Positive(t, mergesAcrossTheEdge)
}

const snapshotMagic = "MZSNAP"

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

func smallSnapshot(t require.TestingT, blocks int) (mazzaroth.Config, *mazzaroth.Engine, []byte) {
	config := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()}).Config()
	e := testkit.New(t, config)
	testkit.Import(t, e, testkit.MineNetwork(t, rand.New(rand.NewPCG(1, 0)), config, blocks)...)
	return config, e, testkit.Snapshot(t, e, e.Best().Hash())
}

func TestTamperedSnapshotsAreRefused(t *testing.T) {
	config, e, snapshot := smallSnapshot(t, 150)
	config.Store = mazzaroth.NewMemStore()
	trusted := e.Best().Hash()
	require.Equal(t, snapshot, splitSnapshot(snapshot).join())
	refused := func(want error, data []byte, about string) {
		t.Helper()
		_, err := mazzaroth.NewFromSnapshot(config, bytes.NewReader(data), trusted)
		require.ErrorIs(t, err, want, about)
		require.Empty(t, testkit.DumpStore(t, config.Store), about)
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
		refused(mazzaroth.ErrCorrupt, parts.join(), about)
	}
	for i := len(snapshotMagic) + 33; i < len(snapshot); i += 211 {
		flipped := slices.Clone(snapshot)
		flipped[i] ^= 4
		refused(mazzaroth.ErrCorrupt, flipped, "a flipped bit")
		refused(mazzaroth.ErrCorrupt, snapshot[:i], "cut short")
	}
	refused(mazzaroth.ErrCorrupt, nil, "empty")
	refused(mazzaroth.ErrCorrupt, snapshot[:len(snapshot)-1], "no last byte")
	refused(mazzaroth.ErrCorrupt, append(slices.Clone(snapshot), 0), "a byte more")
	refused(mazzaroth.ErrCorrupt, testkit.Snapshot(t, e, e.Confirmed().Hash()), "of another block")
	refused(mazzaroth.ErrVersion, []byte(snapshotMagic+"\x02"), "of a later version")
	refused(mazzaroth.ErrNetwork, testkit.Snapshot(t, testkit.New(t, mazzaroth.Config{}), testkit.New(t, mazzaroth.Config{}).Best().Hash()), "of another network")
	refused(mazzaroth.ErrTooLarge, slices.Concat(splitSnapshot(snapshot).preamble, []byte{255, 255, 255, 255}), "a huge field")

	_, err := mazzaroth.NewFromSnapshot(config, io.MultiReader(bytes.NewReader(snapshot[:len(snapshot)-200]), iotest.ErrReader(testkit.ErrDisk)), trusted)
	require.ErrorIs(t, err, testkit.ErrDisk)
	require.NotErrorIs(t, err, mazzaroth.ErrCorrupt)

	_, err = mazzaroth.NewFromSnapshot(config, bytes.NewReader(snapshot), trusted)
	require.NoError(t, err)
	_, err = mazzaroth.NewFromSnapshot(config, bytes.NewReader(snapshot), trusted)
	require.ErrorIs(t, err, mazzaroth.ErrConfig, "the store is no longer empty")
}

func TestSnapshotOfGenesis(t *testing.T) {
	k, config := testkit.StoredWorld(t, 6, 20)
	full := testkit.New(t, k.Config())
	testkit.Import(t, full, k.Blocks()...)
	e, err := mazzaroth.NewFromSnapshot(config, bytes.NewReader(testkit.Snapshot(t, full, k.Hash("genesis"))), k.Hash("genesis"))
	require.NoError(t, err)
	require.Equal(t, full.Best().Hash(), testkit.Import(t, e, k.Blocks()...).Best)
}

// FuzzSnapshot supplies the checksum, so that the fuzzer gets past it.
func FuzzSnapshot(f *testing.F) {
	config, e, snapshot := smallSnapshot(f, 4)
	f.Add(snapshot[:len(snapshot)-sha256.Size])
	f.Add([]byte(snapshotMagic))
	f.Fuzz(func(t *testing.T, data []byte) {
		data = withChecksum(data)
		if _, err := mazzaroth.NewFromSnapshot(config, bytes.NewReader(data), e.Best().Hash()); err == nil {
			require.Equal(t, snapshot, data, "a second snapshot of the same block")
		} else {
			require.True(t, errors.Is(err, mazzaroth.ErrCorrupt) || errors.Is(err, mazzaroth.ErrVersion) || errors.Is(err, mazzaroth.ErrNetwork), err)
		}
	})
}
