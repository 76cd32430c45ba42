package benchmarks

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

var dagFile = flag.String("dag", "", `for BenchmarkOrder, a JSON list (gzipped or not) of {"id", "parents"}, parents first`)

// A vertex is a block of a DAG that has only a shape.
type vertex struct {
	hash    mazzaroth.Hash
	parents []mazzaroth.Hash
}

// simulated returns a DAG of the reference network at BPD 5.
func simulated(b testing.TB, blocks int) []vertex {
	result, err := mazzaroth.Simulation{
		Params: mazzaroth.Params{Difficulty: mazzaroth.DifficultyFixed}, Blocks: blocks - 1, BPD: 5, Seed: 1,
	}.Run(b.Context())
	require.NoError(b, err)
	dag := make([]vertex, len(result.Blocks))
	for i, block := range result.Blocks {
		dag[i] = vertex{block.Hash, slices.Clone(block.Parents)}
	}
	return dag
}

func readDAG(b *testing.B, path string) []vertex {
	data, err := os.ReadFile(path)
	require.NoError(b, err)
	var text io.Reader = bytes.NewReader(data)
	if unzipped, err := gzip.NewReader(bytes.NewReader(data)); err == nil {
		text = unzipped
	}
	var blocks []struct {
		ID      string
		Parents []string
	}
	require.NoError(b, json.NewDecoder(text).Decode(&blocks))
	dag := make([]vertex, len(blocks))
	for i, block := range blocks {
		dag[i].hash = mazzaroth.HashOf([]byte(block.ID))
		for _, parent := range block.Parents {
			dag[i].parents = append(dag[i].parents, mazzaroth.HashOf([]byte(parent)))
		}
	}
	return dag
}

// BenchmarkOrder times one block: added to a new DAG, placed, and at the end read
// back in the whole DAG's order. The floor only numbers the blocks in a Go map, and
// looks up each parent. The DAG is 100,000 simulated blocks, or the file of -dag.
func BenchmarkOrder(b *testing.B) {
	var dag []vertex
	if *dagFile != "" {
		dag = readDAG(b, *dagFile)
	} else {
		dag = simulated(b, 100_000)
	}
	b.Run("mazzaroth", func(b *testing.B) { benchmarkOrder(b, dag) })
	b.Run("floor", func(b *testing.B) {
		for b.Loop() {
			numbers := make(map[mazzaroth.Hash]int)
			for i, v := range dag {
				for _, parent := range v.parents {
					if _, ok := numbers[parent]; !ok {
						b.Fatal("a parent is missing")
					}
				}
				numbers[v.hash] = i
			}
		}
		reportPer(b, len(dag))
	})
}

// BenchmarkOrderGrowth shows whether a block costs more in a larger DAG.
func BenchmarkOrderGrowth(b *testing.B) {
	dag := simulated(b, 1_000_000)
	for _, n := range []int{100_000, len(dag)} {
		b.Run(fmt.Sprint(n), func(b *testing.B) { benchmarkOrder(b, dag[:n]) })
	}
}

// BenchmarkOrderDeepMerges shows whether a block costs more when it merges across a
// very old fork. In the deep DAG, a chain from genesis grows beside the network, and
// each block of the network merges its tip.
func BenchmarkOrderDeepMerges(b *testing.B) {
	honest := simulated(b, 100_000)
	deep, side := honest[:1:1], honest[0].hash
	for i, v := range honest[1:75_000] {
		if i%3 == 0 {
			next := mazzaroth.HashOf(side[:])
			deep, side = append(deep, vertex{next, []mazzaroth.Hash{side}}), next
		}
		deep = append(deep, vertex{v.hash, append(slices.Clone(v.parents), side)})
	}
	b.Run("honest", func(b *testing.B) { benchmarkOrder(b, honest) })
	b.Run("deep", func(b *testing.B) { benchmarkOrder(b, deep) })
}

func benchmarkOrder(b *testing.B, dag []vertex) {
	var orderer mazzaroth.Orderer
	heapBefore := heapInUse()
	for b.Loop() {
		orderer = mazzaroth.NewOrderer(mazzaroth.NewMemDAG(), 64)
		for _, v := range dag {
			if err := orderer.Add(v.hash, v.parents, nil); err != nil {
				b.Fatal(err)
			}
		}
		ordered := 0
		for _, err := range orderer.Order(0) {
			if err != nil {
				b.Fatal(err)
			}
			ordered++
		}
		require.Equal(b, len(dag), ordered)
	}
	reportPer(b, len(dag))
	b.ReportMetric(float64(heapInUse()-heapBefore)/float64(len(dag)), "bytes/block")
	runtime.KeepAlive(orderer)
}

// reportPer makes ns/op the time of one of the units that each iteration handles.
func reportPer(b *testing.B, units int) {
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(units), "ns/op")
}
