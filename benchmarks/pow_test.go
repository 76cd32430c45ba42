package benchmarks

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"runtime"
	"testing"

	minio "github.com/minio/sha256-simd"

	"github.com/mazzaroth-go/mazzaroth"
)

// unsolvable has the hardest target that a header can carry, so a scan runs to its end.
var unsolvable = mazzaroth.Job{
	Seal:   mazzaroth.HashOf([]byte("benchmark")),
	Target: mazzaroth.Target{15: 1, 31: 1},
}

// BenchmarkPoW times one attempt on one core: hash 40 bytes, compare with the target.
func BenchmarkPoW(b *testing.B) {
	b.Run("mazzaroth", func(b *testing.B) {
		b.ReportAllocs()
		if _, found := unsolvable.Scan(0, uint64(b.N)); found {
			b.Fatal("the scan ended early")
		}
		reportHashrate(b, uint64(b.N))
	})
	b.Run("stdlib", func(b *testing.B) {
		benchmarkAttempts(b, func(sum *[32]byte, message []byte) { *sum = sha256.Sum256(message) })
	})
	b.Run("minio", func(b *testing.B) {
		digest := minio.New() // Reusing a digest is minio's fastest way on short input.
		benchmarkAttempts(b, func(sum *[32]byte, message []byte) {
			digest.Reset()
			digest.Write(message)
			digest.Sum(sum[:0])
		})
	})
}

func benchmarkAttempts(b *testing.B, hash func(sum *[32]byte, message []byte)) {
	var sum [32]byte
	message := make([]byte, 40)
	copy(message, unsolvable.Seal[:])
	b.ReportAllocs()
	b.ResetTimer()
	for nonce := range uint64(b.N) {
		binary.BigEndian.PutUint64(message[32:], nonce)
		if hash(&sum, message); bytes.Compare(sum[:], unsolvable.Target[:]) < 0 {
			b.Fatal("the scan ended early")
		}
	}
	reportHashrate(b, uint64(b.N))
}

// BenchmarkSearch times one attempt of a whole search, on one core and on all.
// Search returns the first solution, so the nonce tells how many attempts were needed.
func BenchmarkSearch(b *testing.B) {
	job := mazzaroth.Job{Seal: unsolvable.Seal, Target: mazzaroth.TargetFor(1 << 24)}
	run := func(workers int) func(*testing.B) {
		return func(b *testing.B) {
			var attempts uint64
			for b.Loop() {
				nonce, err := job.Search(context.Background(), attempts, workers)
				if err != nil {
					b.Fatal(err)
				}
				attempts = nonce + 1
			}
			reportHashrate(b, attempts)
			b.ReportMetric(float64(workers), "cores")
		}
	}
	b.Run("one-core", run(1))
	b.Run("all-cores", run(runtime.GOMAXPROCS(0)))
}

func reportHashrate(b *testing.B, attempts uint64) {
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(attempts), "ns/op")
	b.ReportMetric(float64(attempts)/b.Elapsed().Seconds()/1e6, "MH/s")
}
