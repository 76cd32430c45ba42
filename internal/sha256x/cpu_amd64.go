//go:build !purego

package sha256x

import (
	"fmt"
	"os"
	"strings"

	"github.com/klauspost/cpuid/v2"
)

// kernels lists those that this process may use, fastest first.
var kernels = usableKernels(safeOn(darwinRelease(), cpuid.CPU.Has), os.Getenv("GODEBUG"))

// safeOn narrows has to what a Darwin kernel of the given release can run; "" is
// any other system. Before 21.3 (macOS 12.2), a signal may corrupt the AVX-512 mask
// registers, and Go preempts by signals. A release that cannot be read counts as old.
func safeOn(release string, has func(cpuid.FeatureID) bool) func(cpuid.FeatureID) bool {
	var major, minor int
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	safe := release == "" || err == nil && (major > 21 || major == 21 && minor >= 3)
	return func(id cpuid.FeatureID) bool { return has(id) && (safe || id != cpuid.AVX512F) }
}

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
