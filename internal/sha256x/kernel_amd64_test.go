//go:build !purego

package sha256x

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/klauspost/cpuid/v2"
	"github.com/stretchr/testify/require"
)

// scan checks what a kernel passes, so it would hide one that passes too much.
func TestKernelsComputeTheExactFirstWord(t *testing.T) {
	const high, low = 0xfedcba98, 0x7ffffff0
	prefix := sha256.Sum256([]byte("first word"))
	var plan scanPlan
	plan.init(&prefix, high)
	for _, k := range kernels[:len(kernels)-1] {
		words := make([]uint32, k.width())
		for lane := range words {
			digest := digestOf(prefix, high<<32+low+uint64(lane))
			words[lane] = binary.BigEndian.Uint32(digest[:])
		}
		for _, word := range words {
			for _, limit := range []uint32{word, word - 1} {
				var want uint32
				for lane := range words {
					if words[lane] <= limit {
						want |= 1 << lane
					}
				}
				_, lanes := k.sift(&plan, low, limit, 1)
				require.Equal(t, want, lanes, "%v, limit %08x", k, limit)
			}
		}
	}
}

func TestKernelChoice(t *testing.T) {
	all := func(cpuid.FeatureID) bool { return true }
	for godebug, want := range map[string]string{
		"":                                   "[avx512 sha avx2 portable]",
		"cpu.avx512f=off":                    "[sha avx2 portable]",
		"cpu.avx512bw=off,cpu.sha=off":       "[avx2 portable]",
		"gctrace=1,cpu.sha=off":              "[avx512 avx2 portable]",
		"cpu.avx2=off":                       "[sha portable]",
		"cpu.avx=off,cpu.sse41=off":          "[portable]",
		"cpu.all=off":                        "[portable]",
		"cpu.all=off,cpu.avx=on,cpu.avx2=on": "[avx2 portable]",
		"cpu.sha=off,cpu.sha=no,cpu.avx2":    "[avx512 avx2 portable]",
	} {
		require.Equal(t, want, fmt.Sprint(usableKernels(all, godebug)), godebug)
	}
	none := func(cpuid.FeatureID) bool { return false }
	require.Equal(t, []kernel{portable}, usableKernels(none, "cpu.all=on"))
}

func TestNoAVX512OnOldMacOS(t *testing.T) {
	all := func(cpuid.FeatureID) bool { return true }
	for release, want := range map[string]kernel{
		"": avx512, "21.3.0": avx512, "21.10.0": avx512, "22.0.0": avx512, "100.1": avx512,
		"21.2.0": sha, "20.6.0": sha, "19.6.0": sha, "9.8.0": sha, "21": sha, "unknown": sha,
	} {
		require.Equal(t, want, usableKernels(safeOn(release, all), "")[0], release)
	}
}
