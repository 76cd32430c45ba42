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
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/records"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

type blockVector struct {
	Name    string           `json:"name"`
	Hash    mazzaroth.Hash   `json:"hash"`
	Seal    mazzaroth.Hash   `json:"seal"`
	Header  mazzaroth.Header `json:"header"`
	Encoded string           `json:"encoded"`
}

func describe(t *testing.T, name string, b *mazzaroth.Block) blockVector {
	return blockVector{name, b.Hash(), b.Header.Job().Seal, b.Header, hex.EncodeToString(testkit.Encode(t, b))}
}

// TestUpgradeVectors pins header version 2: a chain that moves to it, gains a clock and
// proves what it accepted, and the genesis of a network that starts with it.
func TestUpgradeVectors(t *testing.T) {
	clock := mazzaroth.Clock{ShortestMillis: 500, LongestMillis: 2000}
	p := testkit.FundedParams()
	p.Difficulty, p.EasiestTarget, p.InitialTarget = mazzaroth.DifficultyDefault, mazzaroth.TargetFor(4), mazzaroth.TargetFor(1000)
	p.Upgrades = []mazzaroth.Upgrade{
		{From: 2, Name: "rewards", Rewards: []mazzaroth.Reward{{Amount: 8}}},
		{From: 5, Name: "clock", Clock: clock, Target: mazzaroth.TargetFor(500), MaxParents: 4},
	}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p})
	var txs [][]byte
	for i, key := range testkit.Cast {
		txs = append(txs, testkit.Pay(t, k.Network(), key, mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: uint64(1 + i), Fee: 2}))
	}
	for i, spec := range []mazzaroth.BlockSpec{
		{Name: "A", Parents: []string{"genesis"}},
		{Name: "B", Parents: []string{"genesis"}, Transactions: txs[:1]},
		{Name: "C", Parents: []string{"A"}},
		{Name: "D", Parents: []string{"C", "B"}, Transactions: txs},
		{Name: "E", Parents: []string{"D"}},
		{Name: "F", Parents: []string{"D"}},
		{Name: "G", Parents: []string{"E", "F"}},
	} {
		spec.Miner = testkit.Cast[i%len(testkit.Cast)].Address()
		k.Build(spec)
	}
	e, err := k.Engine()
	require.NoError(t, err)
	young := testkit.New(t, mazzaroth.Config{
		Params:       mazzaroth.Params{Clock: clock, ProofOfWork: "own", AttemptWork: 16},
		ProofsOfWork: map[string]mazzaroth.ProofOfWork{"own": sealAndNonce},
	})
	vectors := struct {
		Params       mazzaroth.Params    `json:"params"`
		Blocks       []blockVector       `json:"blocks"`
		Proofs       []mazzaroth.TxProof `json:"proofs"`
		YoungParams  mazzaroth.Params    `json:"young_params"`
		YoungGenesis blockVector         `json:"young_genesis"`
	}{Params: e.Params(), YoungParams: young.Params(), YoungGenesis: describe(t, "genesis", &mazzaroth.Block{Header: *young.Genesis()})}
	for _, b := range k.Blocks() {
		vectors.Blocks = append(vectors.Blocks, describe(t, k.Name(b.Hash()), b))
	}
	for _, tx := range txs {
		proof, _, err := e.ProveAccepted(mazzaroth.HashOf(tx))
		require.NoError(t, err)
		vectors.Proofs = append(vectors.Proofs, proof)
	}
	text, err := json.MarshalIndent(vectors, "", " ")
	require.NoError(t, err)
	testenv.Golden(t, "upgrade_vectors.json", append(text, '\n'))
}

// TestConsensusVectors pins, for each pair of rules, what any implementation on any
// platform must compute: the network's ID, and the blocks of a small DAG.
func TestConsensusVectors(t *testing.T) {
	type networkVector struct {
		Params mazzaroth.Params `json:"params"`
		ID     mazzaroth.Hash   `json:"id"`
		Blocks []blockVector    `json:"blocks"`
		Order  []string         `json:"order"`
	}
	defaults, err := mazzaroth.Params{}.WithDefaults()
	require.NoError(t, err)
	zero := testkit.New(t, mazzaroth.Config{})
	vectors := []networkVector{{defaults, zero.Network(), []blockVector{describe(t, "genesis", &mazzaroth.Block{Header: *zero.Genesis()})}, []string{"genesis"}}}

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
			v.Blocks = append(v.Blocks, describe(t, k.Name(b.Hash()), b))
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

// A release is what a folder such as testdata/v1 holds besides the store and the
// snapshot. Those files were written by the release that brought that version, and stand
// for what its users have stored: no flag rewrites them.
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
	p.Upgrades = []mazzaroth.Upgrade{{From: 60, Name: "clock", Clock: mazzaroth.Clock{ShortestMillis: 500, LongestMillis: 2000}}}
	now := time.Unix(1e9, 0)
	config := mazzaroth.NewKit(mazzaroth.Config{Params: p, Clock: func() time.Time { now = now.Add(100 * time.Millisecond); return now }}).Config()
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

func TestVersion1StoreAndSnapshotOpen(t *testing.T) { openRelease(t, "v1") }

func TestVersion2StoreAndSnapshotOpen(t *testing.T) {
	dir := testenv.Path(t, "testdata", fmt.Sprint("v", records.Version))
	if _, err := os.Stat(dir); *testenv.Rewrite && errors.Is(err, fs.ErrNotExist) {
		writeRelease(t, dir)
	}
	openRelease(t, "v2")
}

func openRelease(t *testing.T, version string) {
	read := func(name string) []byte { return testenv.Read(t, "testdata", version, name) }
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
