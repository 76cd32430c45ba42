// Package testenv has the flags and files that the library's tests share. It does
// not import the library, so a test inside any package may use it.
package testenv

import (
	"flag"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
)

// The flags of every test binary that uses this package.
var (
	Rewrite = flag.Bool("rewrite", false, "rewrite the expected results in testdata/")
	Long    = flag.Bool("long", false, "also run the tests that take minutes")
)

// Main is a TestMain. It fixes the seed of the property tests, unless -rapid.seed
// gives another.
func Main(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if flag.Lookup(name) == nil {
			continue // The package has no property tests.
		}
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// Slow skips, under -short, a test that takes long and gives the race detector nothing to see.
func Slow(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
}

// Path returns the way to a file that is given from the top of the module.
func Path(t require.TestingT, name ...string) string {
	dir, err := os.Getwd()
	require.NoError(t, err)
	for {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, filepath.Join(name...))
		}
		require.NotEqual(t, filepath.Dir(dir), dir, "the test runs outside the module")
		dir = filepath.Dir(dir)
	}
}

// Read returns a file that is given from the top of the module.
func Read(t require.TestingT, name ...string) []byte {
	data, err := os.ReadFile(Path(t, name...))
	require.NoError(t, err)
	return data
}

// Golden compares got with testdata/name, or with -rewrite replaces the file.
func Golden(t testing.TB, name string, got []byte) {
	t.Helper()
	if path := Path(t, "testdata", name); *Rewrite {
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		require.NoError(t, os.WriteFile(path, got, 0o644))
	}
	require.Equal(t, string(Read(t, "testdata", name)), string(got), "testdata/%s differs; if that is meant, run with -rewrite", name)
}

// Allocated returns how many bytes f allocates.
func Allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}
