package mazzaroth

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// plainFirstNonce is the rule as an outside miner would write it down.
func plainFirstNonce(job Job, start uint64) uint64 {
	message := make([]byte, 40)
	copy(message, job.Seal[:])
	for nonce := start; ; nonce++ {
		binary.BigEndian.PutUint64(message[32:], nonce)
		if hash := sha256.Sum256(message); string(hash[:]) < string(job.Target[:]) {
			return nonce
		}
	}
}

func TestScanAndSearchFindTheFirstNonce(t *testing.T) {
	for _, attempts := range []uint64{1, 2, 5, 300, 2 * searchChunk} {
		for i, start := range []uint64{0, 1<<32 - 3, math.MaxUint64 - 2} {
			job := Job{Seal: HashOf([]byte{byte(i)}), Target: TargetFor(attempts)}
			want := plainFirstNonce(job, start)
			require.True(t, job.Check(want))
			require.True(t, want == start || !job.Check(want-1))

			nonce, found := job.Scan(start, math.MaxUint64)
			require.True(t, found)
			require.Equal(t, want, nonce)
			nonce, found = job.Scan(start, want-start)
			require.False(t, found)
			require.Zero(t, nonce)

			for _, workers := range []int{0, 1, math.MaxInt} {
				nonce, err := job.Search(t.Context(), start, workers)
				require.NoError(t, err)
				require.Equal(t, want, nonce, "%d attempts, %d workers", attempts, workers)
			}
		}
	}
}

// Workers that find a nonce at the same time may report in any order.
func TestSearchKeepsTheFirstOfSeveralFinds(t *testing.T) {
	job := Job{Target: TargetFor(100)}
	for _, chunks := range [][]uint64{{1, 2}, {2, 1}} {
		s := nonceSearch{scan: job.Scan, chunkSize: searchChunk, start: math.MaxUint64 - 2*searchChunk, offset: math.MaxUint64}
		for _, chunk := range chunks {
			s.found.Store(false)
			s.chunk.Store(chunk - 1)
			s.work(t.Context())
		}
		require.Equal(t, plainFirstNonce(job, s.start+searchChunk), s.start+s.offset)
	}
}

func TestSearchEndsWithTheLastNonce(t *testing.T) {
	const searchChunks = (1 << 64) / searchChunk
	s := nonceSearch{scan: Job{Target: hardestTarget}.Scan, chunkSize: searchChunk}
	s.chunk.Store(searchChunks - 2)
	s.work(t.Context())
	require.False(t, s.found.Load())
	require.Equal(t, uint64(searchChunks), s.chunk.Load())
}

func TestSearchRefusesWhatCannotEnd(t *testing.T) {
	_, err := Job{}.Search(t.Context(), 0, 0)
	require.ErrorIs(t, err, ErrWork)
	_, err = Job{Target: TargetFor(1)}.Search(t.Context(), 0, -1)
	require.ErrorIs(t, err, ErrConfig)
}

func TestSearchLetsOthersRunAndStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer cancel()
		for range 3 {
			time.Sleep(time.Millisecond)
			runtime.GC()
		}
	}()
	_, err := Job{Target: hardestTarget}.Search(ctx, 0, 0)
	require.ErrorIs(t, err, context.Canceled)
}

func TestMineSetsOnlyTheNonce(t *testing.T) {
	b := Block{Header: Header{Size: 7, Target: TargetFor(1000), Extra: []byte("pool"), Nonce: 50}}
	want, job := b, b.Header.Job()

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, Mine(cancelled, &b), context.Canceled)
	require.Equal(t, want, b)

	require.NoError(t, Mine(t.Context(), &b))
	want.Header.Nonce = plainFirstNonce(job, 50)
	require.Equal(t, want, b)
	require.True(t, b.Header.Target.metBy(b.Hash()))
	require.Equal(t, job, b.Header.Job(), "the nonce is no part of the job")
}

func TestJobTravelsAsJSON(t *testing.T) {
	header := Header{Size: 7, Target: Target{0x0f}}
	encoded, err := header.MarshalBinary()
	require.NoError(t, err)
	text, err := json.Marshal(header.Job())
	require.NoError(t, err)
	seal := sha256.Sum256(encoded[:len(encoded)-8])
	require.JSONEq(t, fmt.Sprintf(`{"seal": "%x", "target": "0f%s"}`, seal, strings.Repeat("0", 62)), string(text))

	var job Job
	require.NoError(t, json.Unmarshal(text, &job))
	require.Equal(t, header.Job(), job)
}

func TestScanDoesNotAllocate(t *testing.T) {
	job := Job{Target: hardestTarget}
	require.Zero(t, testing.AllocsPerRun(10, func() { job.Scan(0, 1000) }))
}

func TestKernelHasADocumentedName(t *testing.T) {
	require.Contains(t, []string{"avx512", "sha", "avx2", "portable"}, HashKernel())
}
