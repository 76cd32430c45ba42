package ethvm

import (
	"fmt"
	"iter"
	"slices"
	"sync"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/ethereum/go-ethereum/trie"

	"github.com/mazzaroth-go/mazzaroth"
)

// A world is one state: its records, and Ethereum's tries over them.
//
// The tries are changed in place and never committed to a node database, so they
// hold no node of an earlier state. They catch up only when the root is asked for,
// which spares the hashing for merged blocks and for the way through a reorg.
type world struct {
	records    map[string]string
	codeHashes map[common.Address]common.Hash

	accounts *trie.Trie
	storage  map[common.Address]*trie.Trie

	// The old values of the records that the tries, and the engine, have yet to see.
	// These maps are replaced when done: a cleared one would stay as slow to walk
	// as it was at its largest.
	unhashed, unflushed changes

	// mu lets views read while the machine writes. The machine reads without it.
	mu sync.RWMutex
	// newest is the layer of the latest view, if there has been one.
	newest *layer
}

func newWorld() *world {
	return &world{
		records: make(map[string]string), codeHashes: make(map[common.Address]common.Hash),
		accounts: trie.NewEmpty(nil), storage: make(map[common.Address]*trie.Trie),
		unhashed: changes{}, unflushed: changes{},
	}
}

// set is the one way to change a record. It returns the old value.
func (w *world) set(key, value string) (old string) {
	if old = w.records[key]; old == value {
		return old
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.newest != nil {
		w.newest.old.note(key, old, value)
	}
	w.unhashed.note(key, old, value)
	w.unflushed.note(key, old, value)
	if w.records[key] = value; value == "" {
		delete(w.records, key)
	}
	if kind, address, _ := splitKey(key); kind == codeKind && value == "" {
		delete(w.codeHashes, address)
	} else if kind == codeKind {
		w.codeHashes[address] = crypto.Keccak256Hash([]byte(value))
	}
	return old
}

// write makes the changes, and returns those that undo them.
func (w *world) write(c changes) (undo changes) {
	undo = make(changes, len(c))
	for key, value := range c {
		if old := w.set(key, value); old != value {
			undo[key] = old
		}
	}
	return undo
}

func (w *world) flush() []mazzaroth.Record {
	changed := w.unflushed
	w.unflushed = changes{}
	for key := range changed {
		changed[key] = w.records[key]
	}
	return slices.Collect(changed.sorted())
}

func (w *world) record(key string) string { return w.records[key] }

func (w *world) codeHash(address common.Address) common.Hash {
	if hash, ok := w.codeHashes[address]; ok {
		return hash
	}
	return types.EmptyCodeHash
}

func (w *world) root() (common.Hash, error) {
	touched := make(map[common.Address]bool)
	for key := range w.unhashed {
		kind, address, slot := splitKey(key)
		if touched[address] = true; kind != slotKind {
			continue
		}
		if err := w.hashSlot(address, slot, w.records[key]); err != nil {
			return common.Hash{}, fmt.Errorf("hashing slot %x of %v: %w", slot, address, err)
		}
	}
	for address := range touched {
		if err := w.hashAccount(address); err != nil {
			return common.Hash{}, fmt.Errorf("hashing account %v: %w", address, err)
		}
	}
	w.unhashed = changes{}
	return w.accounts.Hash(), nil
}

func (w *world) hashSlot(address common.Address, slot, value string) error {
	if w.storage[address] == nil {
		w.storage[address] = trie.NewEmpty(nil)
	}
	path := crypto.Keccak256([]byte(slot))
	if value == "" {
		return w.storage[address].Delete(path)
	}
	leaf, err := rlp.EncodeToBytes(value)
	if err != nil {
		return err
	}
	return w.storage[address].Update(path, leaf)
}

func (w *world) hashAccount(address common.Address) error {
	storageRoot := types.EmptyRootHash
	if storage := w.storage[address]; storage != nil {
		if storageRoot = storage.Hash(); storageRoot == types.EmptyRootHash {
			delete(w.storage, address)
		}
	}
	path, account := crypto.Keccak256(address[:]), readAccount(w, address)
	if account == nil {
		return w.accounts.Delete(path)
	}
	account.Root = storageRoot
	leaf, err := rlp.EncodeToBytes(account)
	if err != nil {
		return err
	}
	return w.accounts.Update(path, leaf)
}

// loadWorld builds a state from records that may be forged. No two sets of records
// that it accepts have the same root.
func loadWorld(records iter.Seq[mazzaroth.Record]) (*world, error) {
	w := newWorld()
	var last string
	for r := range records {
		key, value := string(r.Key), string(r.Value)
		if err := checkRecord(key, value); err != nil {
			return nil, err
		}
		if value == "" || key <= last {
			return nil, fmt.Errorf("%w: record %x is empty or out of order", mazzaroth.ErrEncoding, key)
		}
		if err := w.checkOwner(key); err != nil {
			return nil, err
		}
		w.set(key, value)
		last = key
	}
	for key := range w.records {
		if _, address, _ := splitKey(key); w.pristine(address) && readAccount(w, address).Balance.IsZero() {
			return nil, fmt.Errorf("%w: account %v is empty", mazzaroth.ErrEncoding, address)
		}
	}
	w.unflushed = changes{}
	return w, nil
}

// checkOwner refuses code or storage that no account in the trie would lead to. It
// also refuses storage where a contract could still be created, or an account be
// swept away as empty: so no block ever has to wipe an account's storage.
func (w *world) checkOwner(key string) error {
	switch kind, address, _ := splitKey(key); {
	case kind != accountKind && readAccount(w, address) == nil:
		return fmt.Errorf("%w: %v has code or storage, but no account", mazzaroth.ErrEncoding, address)
	case kind == slotKind && w.pristine(address):
		return fmt.Errorf("%w: %v has storage, but neither code nor a nonce", mazzaroth.ErrEncoding, address)
	}
	return nil
}

// pristine reports whether an account that exists has neither code nor a nonce.
func (w *world) pristine(address common.Address) bool {
	return readAccount(w, address).Nonce == 0 && w.record(codeKey(address)) == ""
}
