package enginetest

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/records"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// TestConsensusVectors pins, for each pair of rules, what any implementation on any
// platform must compute: the network's ID, and the blocks of a small DAG.
func TestConsensusVectors(t *testing.T) {
	type blockVector struct {
		Name    string           `json:"name"`
		Hash    mazzaroth.Hash   `json:"hash"`
		Seal    mazzaroth.Hash   `json:"seal"`
		Header  mazzaroth.Header `json:"header"`
		Encoded string           `json:"encoded"`
	}
	type networkVector struct {
		Params mazzaroth.Params `json:"params"`
		ID     mazzaroth.Hash   `json:"id"`
		Blocks []blockVector    `json:"blocks"`
		Order  []string         `json:"order"`
	}
	defaults, err := mazzaroth.Params{}.WithDefaults()
	require.NoError(t, err)
	zero := testkit.New(t, mazzaroth.Config{})
	describe := func(name string, b *mazzaroth.Block) blockVector {
		return blockVector{name, b.Hash(), b.Header.Job().Seal, b.Header, hex.EncodeToString(testkit.Encode(t, b))}
	}
	vectors := []networkVector{{defaults, zero.Network(), []blockVector{describe("genesis", &mazzaroth.Block{Header: *zero.Genesis()})}, []string{"genesis"}}}

	for _, paper := range []bool{false, true} {
		p := testkit.FundedParams()
		p.Difficulty, p.Epoch, p.EasiestTarget, p.InitialTarget = mazzaroth.DifficultyDefault, 4, mazzaroth.TargetFor(4), mazzaroth.TargetFor(1000)
		if paper {
			p.Order, p.Difficulty = mazzaroth.OrderPaper, mazzaroth.DifficultyPaper
		}
		k := mazzaroth.NewKit(mazzaroth.Config{Params: p})
		pay := func(from, to int, amount uint64) []byte {
			return testkit.Pay(t, k.Network(), testkit.Cast[from], mazzaroth.Payment{To: testkit.Cast[to].Address(), Amount: amount, Fee: 2})
		}
		for i, spec := range []mazzaroth.BlockSpec{
			{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{pay(0, 1, 700)}},
			{Name: "B", Parents: []string{"genesis"}, Transactions: [][]byte{pay(0, 2, 700), pay(1, 2, 5), pay(3, 0, 1)}},
			{Name: "C", Parents: []string{"genesis"}},
			{Name: "D", Parents: []string{"A", "B"}},
			{Name: "E", Parents: []string{"C"}, Transactions: [][]byte{pay(2, 3, 1500)}},
			{Name: "F", Parents: []string{"D", "E"}},
			{Name: "G", Parents: []string{"D"}},
			{Name: "H", Parents: []string{"F", "G"}},
		} {
			spec.Miner = testkit.Cast[i%len(testkit.Cast)].Address()
			k.Build(spec)
		}
		e := testkit.New(t, k.Config())
		testkit.Import(t, e, k.Blocks()...)
		v := networkVector{Params: e.Params(), ID: e.Network()}
		for _, b := range append([]*mazzaroth.Block{k.Block("genesis")}, k.Blocks()...) {
			v.Blocks = append(v.Blocks, describe(k.Name(b.Hash()), b))
		}
		for _, hash := range testkit.Collect(t, e.Order(0)) {
			v.Order = append(v.Order, k.Name(hash))
		}
		vectors = append(vectors, v)
	}
	text, err := json.MarshalIndent(vectors, "", " ")
	require.NoError(t, err)
	testenv.Golden(t, "consensus_vectors.json", append(text, '\n'))
}

// release is what testdata/v1 holds besides the store and the snapshot. Those files
// were written by the first release, and stand for what its users have stored: no
// flag rewrites them.
type release struct {
	Params   mazzaroth.Params `json:"params"`
	Best     mazzaroth.Hash   `json:"best"`     // of the store
	Snapshot mazzaroth.Hash   `json:"snapshot"` // its block
	Accepted mazzaroth.Hash   `json:"accepted"` // a transaction in the store
	Later    [][]byte         `json:"later"`    // the blocks that follow the snapshot's, to the end
	End      mazzaroth.Hash   `json:"end"`      // the best block after those
}

// writeRelease writes the files of a new format version into a new folder.
func writeRelease(t *testing.T, dir string) {
	p := testkit.ShallowParams()
	p.MergeDepth, p.FinalityDepth, p.ConfirmationDepth, p.Difficulty = 12, 10, 6, mazzaroth.DifficultyDefault
	config := mazzaroth.NewKit(mazzaroth.Config{Params: p}).Config()
	blocks := testkit.MineNetwork(t, rand.New(rand.NewPCG(1, 1)), config, 130)
	config.Store, config.Prune = mazzaroth.NewMemStore(), true
	e := testkit.New(t, config)
	for _, b := range blocks[:110] {
		_, err := e.Import([]*mazzaroth.Block{b})
		require.NoError(t, err)
	}
	best, err := e.Block(e.Best().Hash())
	require.NoError(t, err)
	r := release{Params: config.Params, Best: best.Hash(), Snapshot: e.Final().Hash(), Accepted: mazzaroth.HashOf(best.Transactions[0])}
	snapshot := testkit.Snapshot(t, e, r.Snapshot)
	var store []byte
	for _, record := range testkit.DumpStore(t, config.Store) {
		store = fmt.Appendf(store, "%x %x\n", record.Key, record.Value)
	}
	for _, b := range blocks[80:] {
		r.Later = append(r.Later, testkit.Encode(t, b))
	}
	update, err := e.Import(blocks[110:])
	require.NoError(t, err)
	r.End = update.Best
	text, err := json.MarshalIndent(r, "", " ")
	require.NoError(t, errors.Join(err, os.Mkdir(dir, 0o755)))
	for name, data := range map[string][]byte{"store.txt": store, "snapshot.bin": snapshot, "release.json": append(text, '\n')} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
}

func TestVersion1StoreAndSnapshotOpen(t *testing.T) {
	dir := testenv.Path(t, "testdata", fmt.Sprint("v", records.Version))
	if _, err := os.Stat(dir); *testenv.Rewrite && errors.Is(err, fs.ErrNotExist) {
		writeRelease(t, dir)
	}
	read := func(name string) []byte { return testenv.Read(t, "testdata", "v1", name) }
	var r release
	require.NoError(t, json.Unmarshal(read("release.json"), &r))
	var stored []mazzaroth.Record
	for line := range bytes.Lines(read("store.txt")) {
		var record mazzaroth.Record
		_, err := fmt.Sscanf(string(line), "%x %x", &record.Key, &record.Value)
		require.NoError(t, err)
		stored = append(stored, record)
	}

	store := testkit.StoreOf(t, stored)
	require.NoError(t, mazzaroth.VerifyStore(store))
	reopened := testkit.New(t, mazzaroth.Config{Params: r.Params, Store: store})
	require.Equal(t, r.Best, reopened.Best().Hash())
	fate, err := reopened.Fate(r.Accepted)
	require.NoError(t, err)
	require.Equal(t, mazzaroth.TxAccepted, fate.Outcome)
	for _, hash := range testkit.Collect(t, reopened.Order(firstKept(t, reopened))) {
		block, err := reopened.Block(hash)
		require.NoError(t, err)
		require.Equal(t, block.Header.TxRoot, mazzaroth.TxRoot(block.Transactions))
	}
	require.NoError(t, reopened.ReadStateAt(r.Snapshot, testkit.CheckRoot))

	joined, err := mazzaroth.NewFromSnapshot(mazzaroth.Config{Params: r.Params}, bytes.NewReader(read("snapshot.bin")), r.Snapshot)
	require.NoError(t, err)
	for _, e := range []*mazzaroth.Engine{reopened, joined} {
		for _, data := range r.Later {
			block, err := e.DecodeBlock(data)
			require.NoError(t, err)
			_, err = e.Submit(block)
			require.NotErrorIs(t, err, mazzaroth.ErrInvalid)
		}
		require.Equal(t, r.End, e.Best().Hash())
	}
}
