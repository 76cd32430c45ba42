package ethvm

import (
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/mazzaroth-go/mazzaroth"
)

// A View is a machine's state at one moment. It may be kept after the engine has taken
// the machine back, and stays the same whatever is imported, so a long call on it holds
// up nothing. It is safe for concurrent use.
//
// Making one copies nothing. While it is kept, so is the old value of each record that
// changes, and reading slows with each later view: let go of it after a request.
type View struct {
	rules *Rules
	world *world
	layer *layer
}

// A layer holds the old values of the records that changed between one view and the
// next. Only views lead to older layers, so those are collected with them.
type layer struct {
	old  changes
	next *layer
}

// View returns the present state.
func (m *Machine) View() *View {
	w := m.world
	w.mu.Lock()
	defer w.mu.Unlock()
	if last := w.newest; last == nil || len(last.old) > 0 {
		if w.newest = (&layer{old: changes{}}); last != nil {
			last.next = w.newest
		}
	}
	return &View{m.rules, w, w.newest}
}

// changed returns the record as the view has it, if the world's may differ. It needs
// the world's lock.
func (v *View) changed(key string) (string, bool) {
	for l := v.layer; l != nil; l = l.next {
		if value, ok := l.old[key]; ok {
			return value, true
		}
	}
	return "", false
}

func (v *View) record(key string) string {
	v.world.mu.RLock()
	defer v.world.mu.RUnlock()
	if value, ok := v.changed(key); ok {
		return value
	}
	return v.world.record(key)
}

func (v *View) codeHash(address common.Address) common.Hash {
	v.world.mu.RLock()
	defer v.world.mu.RUnlock()
	switch code, ok := v.changed(codeKey(address)); {
	case !ok:
		return v.world.codeHash(address)
	case code == "":
		return types.EmptyCodeHash
	default:
		return crypto.Keccak256Hash([]byte(code))
	}
}

// Begin returns what go-ethereum needs to run messages on this state as if in the given
// block, whose transactions it does not run. That is the block after the state's own,
// or as in eth_call that block itself. The caller owns the StateDB, and may read, change
// and copy it, but cannot commit it or have it compute a root.
func (v *View) Begin(block mazzaroth.Step) (vm.BlockContext, *state.StateDB, error) {
	evm, db, err := v.rules.begin(v, block)
	if err != nil {
		return vm.BlockContext{}, nil, err
	}
	defer evm.Release()
	return evm.Context, db.StateDB, nil
}
