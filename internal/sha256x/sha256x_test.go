package sha256x

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func eachKernel(t *testing.T, test func(t *testing.T, k kernel)) {
	for _, k := range kernels {
		t.Run(k.String(), func(t *testing.T) { test(t, k) })
	}
}

// kernelLists returns every list of kernels that GODEBUG could leave on this CPU.
func kernelLists() [][]kernel {
	lists := [][]kernel{{portable}}
	for _, k := range slices.Backward(kernels[:len(kernels)-1]) {
		for _, list := range lists {
			lists = append(lists, append([]kernel{k}, list...))
		}
	}
	return lists
}

func randomMessages(count int) [][64]byte {
	random, src := rand.NewChaCha8([32]byte{}), make([][64]byte, count)
	for i := range src {
		_, _ = random.Read(src[i][:]) // It never fails.
	}
	return src
}

func digestOf(prefix [32]byte, nonce uint64) [32]byte {
	return sha256.Sum256(binary.BigEndian.AppendUint64(prefix[:], nonce))
}

func TestSumMatchesStandardLibrary(t *testing.T) {
	messages := randomMessages(8200)
	check := func(t *testing.T, usable []kernel, count, n int) {
		// The digests on either side must stay zero.
		src, got, want := slices.Clone(messages[:count]), make([][32]byte, count+2), make([][32]byte, count+2)
		for i := range src {
			want[1+i] = sha256.Sum256(src[i][:n])
		}
		sum(usable, got[1:1+count], src, n)
		require.True(t, slices.Equal(want, got), "%d messages of %d bytes", count, n)
		require.True(t, slices.Equal(messages[:count], src), "src changed")
	}
	for _, usable := range kernelLists() {
		t.Run(fmt.Sprint(usable), func(t *testing.T) {
			for count := range 100 {
				check(t, usable, count, 64)
				check(t, usable, count, 41)
			}
			for n := range MaxShort + 1 {
				check(t, usable, 35, n)
			}
			check(t, usable, len(messages), 64)
		})
	}
}

func TestExportedSums(t *testing.T) {
	dst, src := make([][32]byte, 1), [][64]byte{{'a', 'b', 'c', 'd'}}
	Sum64(dst, src)
	require.Equal(t, sha256.Sum256(src[0][:]), dst[0])
	SumShort(dst, src, 3)
	require.Equal(t, "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad", fmt.Sprintf("%x", dst[0]))

	require.Panics(t, func() { Sum64(nil, src) })
	require.Panics(t, func() { SumShort(dst, nil, 3) })
	require.Panics(t, func() { SumShort(dst, src, MaxShort+1) })
	require.Panics(t, func() { SumShort(dst, src, -1) })
}

func TestScanFindsEverySolutionInOrder(t *testing.T) {
	const count = 9000
	eachKernel(t, func(t *testing.T, k kernel) {
		for i, first := range []uint64{0, 1<<32 - 4500, 7<<32 - 1, 1<<63 + 12345, math.MaxUint64 - 17} {
			for _, target := range [][32]byte{{}, {0, 0x10}, {0x03}, {0x90}} {
				prefix := sha256.Sum256([]byte{byte(i)})
				var want, got []uint64
				for offset := range uint64(count) {
					if digest := digestOf(prefix, first+offset); bytes.Compare(digest[:], target[:]) < 0 {
						want = append(want, first+offset)
					}
				}
				for next := first; ; {
					nonce, found := k.scan(&prefix, &target, next, count-(next-first))
					if !found {
						break
					}
					got, next = append(got, nonce), nonce+1
				}
				require.Equal(t, want, got, "from %d, target %x", first, target[:2])
			}
		}
	})
}

// The least digest of a range is the only solution for a target one above it, and no
// solution for a target equal to it, though the kernel passes it both times.
func TestScanComparesAllBitsAndKeepsToItsRange(t *testing.T) {
	prefix := sha256.Sum256([]byte("exact"))
	best, least := uint64(0), digestOf(prefix, 0)
	for nonce := range uint64(2000) {
		if digest := digestOf(prefix, nonce); bytes.Compare(digest[:], least[:]) < 0 {
			best, least = nonce, digest
		}
	}
	require.True(t, best > 70 && best < 1930, "the ranges below must fit")
	var above [32]byte
	new(big.Int).Add(new(big.Int).SetBytes(least[:]), big.NewInt(1)).FillBytes(above[:])

	eachKernel(t, func(t *testing.T, k kernel) {
		for before := range uint64(70) {
			nonce, found := k.scan(&prefix, &above, best-before, before+1)
			require.True(t, found)
			require.Equal(t, best, nonce)
			_, found = k.scan(&prefix, &above, best-before, before)
			require.False(t, found, "found a nonce past the range")
			_, found = k.scan(&prefix, &least, best-before, 70)
			require.False(t, found, "a digest equal to the target is not below it")
		}
	})
}

func TestNothingAllocates(t *testing.T) {
	require.Zero(t, testing.AllocsPerRun(10, func() {
		var (
			dst            [50][32]byte
			src            [50][64]byte
			prefix, target [32]byte
		)
		Sum64(dst[:], src[:])
		SumShort(dst[:3], src[:3], 40)
		Scan(&prefix, &target, 0, 100)
	}))
}

func FuzzKernels(f *testing.F) {
	f.Add([]byte("seed"), uint64(0), uint16(0x0100), uint8(200))
	f.Add([]byte{}, uint64(1<<32-9), uint16(0x0800), uint8(33))
	f.Add(bytes.Repeat([]byte{0xff}, 99), uint64(math.MaxUint64), uint16(0xffff), uint8(1))
	f.Fuzz(func(t *testing.T, data []byte, start uint64, limit uint16, count uint8) {
		prefix, target := sha256.Sum256(data), [32]byte{byte(limit >> 8), byte(limit)}
		wantNonce, wantFound := scanPortable(&prefix, &target, start, uint64(count))
		src, want := make([][64]byte, count), make([][32]byte, count)
		for i := range src {
			copy(src[i][:], data[min(i, len(data)):])
		}
		for i, k := range kernels {
			nonce, found := k.scan(&prefix, &target, start, uint64(count))
			require.Equal(t, wantFound, found, k)
			require.Equal(t, wantNonce, nonce, k)
			for _, n := range []int{64, len(data) % (MaxShort + 1)} {
				got := make([][32]byte, count)
				sumPortable(want, src, n)
				sum(kernels[i:], got, src, n)
				require.Equal(t, want, got, k)
			}
		}
	})
}

// BenchmarkScan times an attempt on each kernel; "portable" is crypto/sha256.
func BenchmarkScan(b *testing.B) {
	var prefix, target [32]byte
	for _, k := range kernels {
		b.Run(k.String(), func(b *testing.B) { k.scan(&prefix, &target, 0, uint64(b.N)) })
	}
}

// BenchmarkSum times a message, by its length and the size of its batch.
func BenchmarkSum(b *testing.B) {
	for _, n := range []int{64, MaxShort} {
		for _, count := range []int{1, 2, 4, 8, 14, 15, 1024} {
			dst, src := make([][32]byte, count), randomMessages(count)
			for i, k := range kernels {
				b.Run(fmt.Sprintf("bytes=%d/batch=%d/%v", n, count, k), func(b *testing.B) {
					for done := 0; done < b.N; done += count {
						sum(kernels[i:], dst, src, n)
					}
				})
			}
		}
	}
}
