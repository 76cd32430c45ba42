//go:build !amd64 || purego

package sha256x

var kernels = []kernel{portable}

func sum(_ []kernel, dst [][32]byte, src [][64]byte, n int) { sumPortable(dst, src, n) }

func (kernel) scan(prefix, target *[32]byte, start, count uint64) (nonce uint64, found bool) {
	return scanPortable(prefix, target, start, count)
}
