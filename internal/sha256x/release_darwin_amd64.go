//go:build !purego

package sha256x

import (
	"cmp"
	"syscall"
)

// darwinRelease returns the kernel's release, such as "21.3.0".
func darwinRelease() string {
	release, _ := syscall.Sysctl("kern.osrelease")
	return cmp.Or(release, "unknown")
}
