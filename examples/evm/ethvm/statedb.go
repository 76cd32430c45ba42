package ethvm

import (
	"fmt"
	"sync"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
)

// A source is a state to read: a world as it is, or a view of it as it was.
type source interface {
	// record returns "" if there is none.
	record(key string) string
	codeHash(common.Address) common.Hash
}

// readAccount returns nil if there is none. It leaves the storage root empty.
func readAccount(s source, address common.Address) *types.StateAccount {
	value := s.record(accountKey(address))
	if value == "" {
		return nil
	}
	nonce, balance := decodeAccount(value)
	return &types.StateAccount{Nonce: nonce, Balance: balance, Root: types.EmptyRootHash, CodeHash: s.codeHash(address).Bytes()}
}

func readSlot(s source, address common.Address, slot common.Hash) common.Hash {
	return common.BytesToHash([]byte(s.record(slotKey(address, slot))))
}

// A draft is a StateDB that reads from a source and never writes to it.
type draft struct {
	*state.StateDB
	written *recorder
}

func newDraft(s source) (draft, error) {
	written := &recorder{changes: changes{}}
	db, err := state.NewWithReader(types.EmptyRootHash, database{written: written}, reader{s})
	return draft{db, written}, err
}

// finish returns what has changed. A StateDB tells that only to its tries.
func (d draft) finish(rules params.Rules) (changes, error) {
	d.IntermediateRoot(rules)
	if err := d.Error(); err != nil {
		return nil, fmt.Errorf("reading the state: %w", err)
	}
	return d.written.changes, nil
}

// A reader is a source as a [state.Reader].
type reader struct{ source }

func (r reader) Account(address common.Address) (*types.StateAccount, error) {
	return readAccount(r.source, address), nil
}

func (r reader) Storage(address common.Address, slot common.Hash) (common.Hash, error) {
	return readSlot(r.source, address, slot), nil
}

func (r reader) Has(address common.Address, hash common.Hash) bool {
	return r.codeHash(address) == hash
}

func (r reader) Code(address common.Address, _ common.Hash) []byte {
	return []byte(r.record(codeKey(address)))
}

func (r reader) CodeSize(address common.Address, _ common.Hash) int {
	return len(r.record(codeKey(address)))
}

// A database gives a StateDB one recorder for all of its tries. Both have only the
// methods that a StateDB calls if it is given a reader and is never committed.
type database struct {
	state.Database
	written *recorder
}

func (database) Type() state.DatabaseType { return state.TypeMPT }

func (d database) OpenTrie(common.Hash) (state.Trie, error) { return d.written, nil }

func (d database) OpenStorageTrie(common.Hash, common.Address, common.Hash, state.Trie) (state.Trie, error) {
	return d.written, nil
}

// A recorder takes a trie's place, and turns the writes to it into records.
type recorder struct {
	state.Trie
	mu      sync.Mutex // a StateDB writes each account's storage from its own goroutine
	changes changes
}

func (r *recorder) set(key, value string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changes[key] = value
	return nil
}

func (r *recorder) UpdateAccount(address common.Address, account *types.StateAccount, _ int) error {
	return r.set(accountKey(address), encodeAccount(account.Nonce, account.Balance))
}

// DeleteAccount has no code or storage to delete: since EIP-6780, an account that
// had either before a transaction outlives it.
func (r *recorder) DeleteAccount(address common.Address) error {
	return r.set(accountKey(address), "")
}

func (r *recorder) UpdateContractCode(address common.Address, _ common.Hash, code []byte) error {
	return r.set(codeKey(address), string(code))
}

func (r *recorder) UpdateStorage(address common.Address, slot, value []byte) error {
	return r.set(slotKey(address, common.Hash(slot)), string(value))
}

func (r *recorder) DeleteStorage(address common.Address, slot []byte) error {
	return r.set(slotKey(address, common.Hash(slot)), "")
}

// Hash is a stand-in, which execution never sees. The world computes the roots.
func (*recorder) Hash() common.Hash { return types.EmptyRootHash }
