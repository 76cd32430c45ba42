package trie

import (
	"flag"
	"os"
	"testing"
)

// TestMain seeds the property tests. The flag -rapid.seed overrides it.
func TestMain(m *testing.M) {
	os.Args = append([]string{os.Args[0], "-rapid.seed=1", "-rapid.nofailfile"}, os.Args[1:]...)
	flag.Parse()
	os.Exit(m.Run())
}
