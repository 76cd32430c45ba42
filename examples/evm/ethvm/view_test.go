package ethvm_test

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/rawdb"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/ethereum/go-ethereum/trie"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

var watched = []common.Address{alice.address, carol.address, pauper.address, probeAddress, tokenAddress, heirloom, miner}

// Views are read while the machine applies the samples and takes them back, twice over.
func TestViewsStayAsTheyWere(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	m := n.machine()
	var readers sync.WaitGroup
	done := make(chan struct{})
	watch := func() {
		var want []string
		for _, a := range watched {
			want = append(want, fmt.Sprint(m.Balance(a), m.Nonce(a), m.Storage(a, word(1)), len(m.Code(a)), crypto.Keccak256Hash(m.Code(a))))
		}
		view := m.View()
		readers.Go(func() {
			for range 2 {
				_, db, err := view.Begin(mazzaroth.Step{})
				assert.NoError(t, err)
				for i, a := range watched {
					hash := cmp.Or(db.GetCodeHash(a), types.EmptyCodeHash)
					assert.Equal(t, want[i], fmt.Sprint(db.GetBalance(a), db.GetNonce(a), db.GetState(a, word(1)), len(db.GetCode(a)), hash))
				}
				<-done
			}
		})
	}
	for range 2 {
		var undo []func()
		for i, tx := range n.samples() {
			step := mazzaroth.Step{Position: uint64(i + 1), Transactions: [][]byte{tx}}
			watch()
			require.NoError(t, m.Revert(step, must(m.Apply(step))))
			watch()
			receipt := must(m.Apply(step))
			undo = append(undo, func() { require.NoError(t, m.Revert(step, receipt)) })
		}
		for _, revert := range slices.Backward(undo) {
			watch()
			revert()
		}
	}
	close(done)
	readers.Wait()
}

func proven(t *testing.T, root common.Hash, key []byte, nodes []hexutil.Bytes) []byte {
	db := rawdb.NewMemoryDatabase()
	for _, node := range nodes {
		require.NoError(t, db.Put(crypto.Keccak256(node), node))
	}
	return must(trie.VerifyProof(root, crypto.Keccak256(key), db))
}

func TestProofsVerify(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	m := n.machine()
	must(m.Apply(mazzaroth.Step{Position: 1, Miner: ethvm.Address(miner), Transactions: n.samples()}))
	var slots int
	for _, address := range append(slices.Clone(watched), common.Address{0xee}) {
		proof := must(m.Prove(address, word(1), word(99)))
		leaf := proven(t, common.Hash(must(m.Root())), address[:], proof.Nodes)
		if address == (common.Address{0xee}) {
			assert.Nil(t, leaf)
			assert.Zero(t, proof.StorageHash)
			continue
		}
		assert.Equal(t, must(rlp.EncodeToBytes([]any{uint64(proof.Nonce), proof.Balance.ToInt(), proof.StorageHash, proof.CodeHash})), leaf)
		for _, slot := range proof.Slots {
			var want []byte
			if value := m.Storage(address, slot.Key).Big(); value.Sign() > 0 {
				want, slots = must(rlp.EncodeToBytes(value)), slots+1
				assert.Equal(t, value, slot.Value.ToInt())
			}
			if proof.StorageHash != types.EmptyRootHash || want != nil {
				assert.Equal(t, want, proven(t, proof.StorageHash, slot.Key[:], slot.Nodes))
			}
		}
	}
	assert.Equal(t, 2, slots)
}
