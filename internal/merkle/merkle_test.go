package merkle

import (
	"crypto/sha256"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

func TestAPathProvesItsOwnLeafAndNoOther(t *testing.T) {
	var leaves [][32]byte
	for count := range 40 {
		leaves = append(leaves, sha256.Sum256([]byte{byte(count)}))
		root := Root(leaves)
		for i := range leaves {
			made := Prove(leaves, i)
			r := wire.NewReader(made.Append(nil))
			path, ok := ReadPath(&r)
			require.True(t, ok && r.Close() == nil)
			for j, leaf := range leaves {
				require.Equal(t, i == j, path.Root(leaf) == root, "leaf %d by the path of %d, among %d", j, i, len(leaves))
			}
		}
	}
}
