package enginetest

import (
	"errors"
	"sort"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// Limits of the formats, as docs/limits.md states them.
const (
	blockBytesCeiling = 32 << 20
	maxShortField     = 255
	txOverhead        = 4
)

// firstKept returns the first position of the order that an engine has.
func firstKept(t require.TestingT, e *mazzaroth.Engine) uint64 {
	return uint64(sort.Search(int(e.Best().Size), func(position int) bool {
		for _, err := range e.Order(uint64(position)) {
			require.True(t, err == nil || errors.Is(err, mazzaroth.ErrPruned), err)
			return err == nil
		}
		return true
	}))
}

// inMemory reports whether a block is in the engine's DAG, and not only in its store.
func inMemory(t require.TestingT, e *mazzaroth.Engine, block mazzaroth.Hash) (found bool) {
	require.NoError(t, e.ReadDAG(func(_ mazzaroth.Hash, dag mazzaroth.DAG, _ mazzaroth.Orderer) error {
		_, err := dag.Size(block)
		found = err == nil
		return nil
	}))
	return found
}

// encodedLen returns the length of a block, even of one that has no encoding.
func encodedLen(t require.TestingT, b *mazzaroth.Block) uint64 {
	bare := &mazzaroth.Block{Header: b.Header}
	bare.Header.Parents = nil
	n := len(testkit.Encode(t, bare)) + len(b.Header.Parents)*len(mazzaroth.Hash{})
	for _, tx := range b.Transactions {
		n += txOverhead + len(tx)
	}
	return uint64(n)
}

func defaultCurve(t require.TestingT) mazzaroth.Curve {
	p, err := mazzaroth.Params{}.WithDefaults()
	require.NoError(t, err)
	return p.Curve
}
