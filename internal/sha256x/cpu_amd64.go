//go:build !purego

package sha256x

import (
	"os"
	"strings"

	"github.com/klauspost/cpuid/v2"
)

// kernels lists those that this process may use, fastest first.
var kernels = usableKernels(cpuid.CPU.Has, os.Getenv("GODEBUG"))

// usableKernels reads GODEBUG itself, because x/sys/cpu does not know the SHA
// extensions and prints a complaint about cpu.sha=off.
func usableKernels(has func(cpuid.FeatureID) bool, godebug string) []kernel {
	usable := func(id cpuid.FeatureID, name string) bool { return has(id) && !turnedOff(godebug, name) }
	hasAVX2 := usable(cpuid.AVX, "avx") && usable(cpuid.AVX2, "avx2")
	var list []kernel
	if hasAVX2 && usable(cpuid.AVX512F, "avx512f") && usable(cpuid.AVX512BW, "avx512bw") {
		list = append(list, avx512)
	}
	if usable(cpuid.SHA, "sha") && usable(cpuid.SSSE3, "ssse3") && usable(cpuid.SSE4, "sse41") {
		list = append(list, sha)
	}
	if hasAVX2 {
		list = append(list, avx2)
	}
	return append(list, portable)
}

// turnedOff follows the runtime: the last setting of cpu.feature or cpu.all holds.
func turnedOff(godebug, feature string) (off bool) {
	for setting := range strings.SplitSeq(godebug, ",") {
		key, value, _ := strings.Cut(setting, "=")
		if (key == "cpu.all" || key == "cpu."+feature) && (value == "on" || value == "off") {
			off = value == "off"
		}
	}
	return off
}
