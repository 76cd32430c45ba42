package ethvm

import (
	"fmt"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/trie"
)

// A Proof shows an account and some of its slots, or their absence, under a state root.
// Its JSON is that of EIP-1186, and [trie.VerifyProof] checks its lists of nodes.
type Proof struct {
	Address common.Address `json:"address"`
	Balance *hexutil.Big   `json:"balance"`
	Nonce   hexutil.Uint64 `json:"nonce"`
	// CodeHash and StorageHash are zero if there is no such account.
	CodeHash    common.Hash `json:"codeHash"`
	StorageHash common.Hash `json:"storageHash"`
	// Nodes lead from the state root to the account.
	Nodes []hexutil.Bytes `json:"accountProof"`
	Slots []SlotProof     `json:"storageProof"`
}

// A SlotProof shows a slot's value under [Proof.StorageHash].
type SlotProof struct {
	Key   common.Hash     `json:"key"`
	Value *hexutil.Big    `json:"value"`
	Nodes []hexutil.Bytes `json:"proof"`
}

// Prove returns the proof of an account and the given slots under [Machine.Root].
// The caller owns it.
func (m *Machine) Prove(address common.Address, slots ...common.Hash) (*Proof, error) {
	if _, err := m.world.root(); err != nil {
		return nil, err
	}
	nodes, err := prove(m.world.accounts, address[:])
	if err != nil {
		return nil, err
	}
	proof := &Proof{
		Address: address, Balance: (*hexutil.Big)(m.Balance(address)), Nonce: hexutil.Uint64(m.Nonce(address)),
		Nodes: nodes, Slots: make([]SlotProof, len(slots)),
	}
	if readAccount(m.world, address) != nil {
		proof.CodeHash, proof.StorageHash = m.world.codeHash(address), types.EmptyRootHash
	}
	storage := m.world.storage[address]
	if storage != nil {
		proof.StorageHash = storage.Hash()
	}
	for i, slot := range slots {
		if nodes, err = prove(storage, slot[:]); err != nil {
			return nil, err
		}
		proof.Slots[i] = SlotProof{slot, (*hexutil.Big)(m.Storage(address, slot).Big()), nodes}
	}
	return proof, nil
}

func prove(t *trie.Trie, key []byte) ([]hexutil.Bytes, error) {
	nodes := nodeList{}
	if t != nil {
		if err := t.Prove(crypto.Keccak256(key), &nodes); err != nil {
			return nil, fmt.Errorf("proving %x: %w", key, err)
		}
	}
	return nodes, nil
}

// A nodeList takes a proof's nodes from a trie, which writes them as to a database.
type nodeList []hexutil.Bytes

func (l *nodeList) Put(_, node []byte) error {
	*l = append(*l, common.CopyBytes(node))
	return nil
}

func (*nodeList) Delete([]byte) error { return nil }
