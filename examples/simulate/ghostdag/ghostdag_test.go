package ghostdag_test

import (
	"cmp"
	"encoding/json"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/simulate/ghostdag"
)

var kaspadDAGs = flag.String("kaspad", "", "a `folder` with the files of kaspad's domain/consensus/testdata/dags")

func withK(k int) func(mazzaroth.DAG) mazzaroth.Orderer {
	return func(dag mazzaroth.DAG) mazzaroth.Orderer { return ghostdag.New(dag, k) }
}

func TestConforms(t *testing.T) {
	for _, k := range []int{0, 1, 3, 18, 255} {
		require.NoError(t, mazzaroth.TestOrderer(withK(k), nil), "k = %d", k)
	}
}

func TestKIsKaspas(t *testing.T) {
	// Kaspa assumes a delay of 5 seconds, and has run at 1 and at 10 blocks a second.
	for bpd, want := range map[float64]int{5: 18, 50: 124, 0: 0, -1: 0, 0.001: 0} {
		require.Equal(t, want, ghostdag.K(bpd), "BPD %g", bpd)
	}
	require.InDelta(t, 2e6+2.326*math.Sqrt(2e6), ghostdag.K(math.Inf(1)), 50)
}

func TestGivesKaspadsAnswers(t *testing.T) {
	if *kaspadDAGs == "" {
		t.Skip("needs -kaspad")
	}
	files, err := filepath.Glob(filepath.Join(*kaspadDAGs, "*.json"))
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) { checkKaspadFile(t, file) })
	}
}

func checkKaspadFile(t *testing.T, file string) {
	var dag struct {
		K         int
		GenesisID string
		Blocks    []struct {
			ID, ExpectedSelectedParent           string
			ExpectedScore                        uint64
			Parents, ExpectedBlues, ExpectedReds []string
		}
	}
	text, err := os.ReadFile(file)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &dag))
	require.NotEmpty(t, dag.Blocks)
	hashes := func(ids ...string) (hashes []mazzaroth.Hash) {
		for i, id := range ids {
			hashes = append(hashes, mazzaroth.Hash{})
			copy(hashes[i][:], id)
		}
		return hashes
	}
	o := ghostdag.New(mazzaroth.NewMemDAG(), dag.K)
	require.NoError(t, o.Add(hashes(dag.GenesisID)[0], nil, nil))
	for _, b := range dag.Blocks {
		hash := hashes(b.ID)[0]
		require.NoError(t, o.Add(hash, hashes(b.Parents...), nil))
		at, merged := ask(t, o, hash)
		byUnpaid := map[bool][]mazzaroth.Hash{false: {at.Head}}
		for _, m := range merged {
			byUnpaid[m.Unpaid] = append(byUnpaid[m.Unpaid], m.Block)
		}
		require.Equal(t, hashes(b.ExpectedSelectedParent)[0], at.Head, b.ID)
		require.Equal(t, b.ExpectedScore+1, at.Weight.Uint64(), b.ID)
		require.Equal(t, hashes(b.ExpectedBlues...), byUnpaid[false], b.ID)
		require.Equal(t, hashes(b.ExpectedReds...), byUnpaid[true], b.ID)
	}
}

func ask(t *testing.T, o mazzaroth.Orderer, hash mazzaroth.Hash) (mazzaroth.Placement, []mazzaroth.Merged) {
	at, err := o.Placement(hash)
	require.NoError(t, err)
	merged, err := o.MergeSet(hash)
	require.NoError(t, err)
	return at, merged
}

// mined simulates the reference network at BPD 5, and returns an orderer with its blocks.
func mined(t testing.TB, k, blocks int, rule mazzaroth.DifficultyRule) (dag mazzaroth.DAG, o mazzaroth.Orderer, _ []mazzaroth.SimBlock) {
	result, err := mazzaroth.Simulation{
		Params: mazzaroth.Params{Difficulty: rule}, Seed: uint64(k), Blocks: blocks,
		NewOrderer: func(empty mazzaroth.DAG) mazzaroth.Orderer {
			dag, o = empty, ghostdag.New(empty, k)
			return o
		},
	}.Run(t.Context())
	require.NoError(t, err)
	return dag, o, result.Blocks
}

// The paper's Algorithm 1, on sets: a merged block joins the blue set if that is then
// still a k-cluster.
func TestColoursAreThePapers(t *testing.T) {
	for _, k := range []int{0, 2, 5, 9} {
		dag, o, blocks := mined(t, k, 120, mazzaroth.DifficultyDefault)
		apart := func(a, b mazzaroth.Hash) bool {
			before, _ := dag.InPast(a, b)
			after, _ := dag.InPast(b, a)
			return a != b && !before && !after
		}
		isCluster := func(set []mazzaroth.Hash) bool {
			return !slices.ContainsFunc(set, func(a mazzaroth.Hash) bool {
				return len(slices.DeleteFunc(slices.Clone(set), func(b mazzaroth.Hash) bool { return !apart(a, b) })) > k
			})
		}
		blueSets, work, reds := map[mazzaroth.Hash][]mazzaroth.Hash{}, map[mazzaroth.Hash]*uint256.Int{}, 0
		for _, b := range blocks {
			at, merged := ask(t, o, b.Hash)
			set := slices.Clone(blueSets[at.Head])
			for _, m := range merged {
				if set = append(set, m.Block); !isCluster(set) {
					set, reds = set[:len(set)-1], reds+1
				}
				require.Equal(t, !slices.Contains(set, m.Block), m.Unpaid)
			}
			blueSets[b.Hash], work[b.Hash] = append(set, b.Hash), b.Target.Work()
			var weight uint256.Int
			for _, blue := range blueSets[b.Hash] {
				weight.Add(&weight, work[blue])
			}
			require.Equal(t, weight, at.Weight)
		}
		require.Positive(t, reds)
	}
}

// Even with a k so small that most blocks are red, a restored orderer may refuse an answer,
// but gives no wrong one. With Kaspa's k it refuses none where its contract forbids it.
func TestRestoreRecoversColours(t *testing.T) {
	for _, k := range []int{1, 4, 8, ghostdag.K(5)} {
		_, whole, blocks := mined(t, k, 1200, mazzaroth.DifficultyFixed)
		slices.SortFunc(blocks, func(a, b mazzaroth.SimBlock) int { return cmp.Compare(a.Size, b.Size) })
		var deepest uint64
		for _, b := range blocks {
			deepest = max(deepest, b.Distance)
		}
		for floor := uint64(20); floor < 400; floor += 47 {
			restored, answers := ghostdag.New(mazzaroth.NewMemDAG(), k), 0
			for _, b := range blocks {
				if b.Size < floor {
					continue
				}
				require.NoError(t, restored.Restore(b.Hash, b.Parents, b.Placement))
				got, err := restored.MergeSet(b.Hash)
				if err != nil {
					require.ErrorIs(t, err, mazzaroth.ErrPruned)
					require.True(t, k < ghostdag.K(5) || b.Size < floor+3*deepest, "size %d, floor %d", b.Size, floor)
					continue
				}
				_, want := ask(t, whole, b.Hash)
				require.True(t, slices.EqualFunc(want, got, func(a, b mazzaroth.Merged) bool { return a.Block == b.Block && a.Unpaid == b.Unpaid }))
				answers++
			}
			require.Greater(t, answers, 400, "k = %d", k)
		}
	}
}

func TestRestoreRefusesAWeightOfAnotherRule(t *testing.T) {
	_, _, blocks := mined(t, 18, 60, mazzaroth.DifficultyFixed)
	other := ghostdag.New(mazzaroth.NewMemDAG(), 0)
	var err error
	for i := 0; i < len(blocks) && err == nil; i++ {
		err = other.Restore(blocks[i].Hash, blocks[i].Parents, blocks[i].Placement)
	}
	require.ErrorIs(t, err, mazzaroth.ErrPlacement)
}

// An engine that prunes and is reopened all the time must pay what one does that keeps
// everything, though it has to recover the colours each time.
func TestAnEngineRestartsInMidHistory(t *testing.T) {
	config := mazzaroth.Config{NewOrderer: withK(3), Params: mazzaroth.Params{
		PBPD: 1, MergeDepth: 40, FinalityDepth: 30, ConfirmationDepth: 10, Rewards: []mazzaroth.Reward{{From: 1, Amount: 1}},
		Difficulty: mazzaroth.DifficultyFixed, EasiestTarget: mazzaroth.TargetFor(2),
	}}
	open := func(config mazzaroth.Config) *mazzaroth.Engine {
		e, err := mazzaroth.New(config)
		require.NoError(t, err)
		return e
	}
	miners, heard := []*mazzaroth.Engine{open(config), open(config), open(config)}, make([]int, 3)
	whole, rng, payee := open(config), rand.New(rand.NewPCG(1, 1)), mazzaroth.Address{1}
	config.Store, config.Prune = mazzaroth.NewMemStore(), true
	var blocks []*mazzaroth.Block
	var pruning *mazzaroth.Engine
	for n := range 700 {
		i := rng.IntN(len(miners))
		if rng.IntN(3) == 0 || heard[i]+6 < n {
			_, err := miners[i].Import(blocks[heard[i]:])
			require.NoError(t, err)
			heard[i] = n
		}
		block, err := miners[i].Template(payee)
		require.NoError(t, err)
		block.Header.Extra = []byte{byte(i)}
		require.NoError(t, mazzaroth.Mine(t.Context(), block))
		if blocks = append(blocks, block); n%17 == 0 {
			pruning = open(config)
		}
		for _, e := range []*mazzaroth.Engine{miners[i], whole, pruning} {
			update, err := e.Submit(block)
			require.NoError(t, err)
			require.Empty(t, update.WrongRoot)
		}
	}
	require.Equal(t, whole.Best(), pruning.Best())
	_, err := pruning.Block(blocks[0].Hash())
	require.ErrorIs(t, err, mazzaroth.ErrPruned)
	account, err := pruning.Account(payee)
	require.NoError(t, err)
	require.Equal(t, whole.Best().Weight.Uint64()/2-1, account.Balance, "each blue block is paid")
	require.Less(t, account.Balance+30, whole.Best().Size, "there must be red ones")
}

// BenchmarkOrder times one block under each rule: added to a new DAG, placed, and at the
// end read back in the whole DAG's order.
func BenchmarkOrder(b *testing.B) {
	_, _, blocks := mined(b, ghostdag.K(5), 20_000, mazzaroth.DifficultyFixed)
	run := func(newOrderer func(mazzaroth.DAG) mazzaroth.Orderer) func(*testing.B) {
		return func(b *testing.B) {
			for b.Loop() {
				o := newOrderer(mazzaroth.NewMemDAG())
				for i := range blocks {
					if err := o.Add(blocks[i].Hash, blocks[i].Parents, nil); err != nil {
						b.Fatal(err)
					}
				}
				for _, err := range o.Order(0) {
					if err != nil {
						b.Fatal(err)
					}
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(blocks)), "ns/op")
		}
	}
	b.Run("default", run(func(dag mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(dag, 64) }))
	b.Run("ghostdag", run(withK(ghostdag.K(5))))
}
