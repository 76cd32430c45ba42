package conform_test

import (
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"testing"

	mz "github.com/mazzaroth-go/mazzaroth"
)

type hookedMachine struct {
	check  func([][]byte) error
	apply  func(mz.Step) (mz.Receipt, error)
	revert func(mz.Step, mz.Receipt) error
	root   func() (mz.Hash, error)
	flush  func() ([]mz.Record, error)
	load   func(iter.Seq[mz.Record]) error
	rank   func([]byte)
}

func (m *hookedMachine) Check(txs [][]byte) error               { return m.check(txs) }
func (m *hookedMachine) Apply(s mz.Step) (mz.Receipt, error)    { return m.apply(s) }
func (m *hookedMachine) Revert(s mz.Step, r mz.Receipt) error   { return m.revert(s, r) }
func (m *hookedMachine) Root() (mz.Hash, error)                 { return m.root() }
func (m *hookedMachine) Flush() ([]mz.Record, error)            { return m.flush() }
func (m *hookedMachine) Load(records iter.Seq[mz.Record]) error { return m.load(records) }
func (m *hookedMachine) NextNonce(mz.Address) uint64            { return 0 }
func (m *hookedMachine) Rank(tx []byte) (mz.TxRank, error)      { m.rank(tx); return mz.TxRank{}, nil }

type machineFlaw = func(*hookedMachine, *mapLedger)

// checkForm leaves out the signatures, which only take time here.
func checkForm(txs [][]byte) error {
	for _, tx := range txs {
		if err := new(mz.Transaction).UnmarshalBinary(tx); err != nil {
			return err
		}
	}
	return nil
}

func flawedMachine(plant machineFlaw) func(mz.Params) (mz.StateMachine, error) {
	return func(p mz.Params) (mz.StateMachine, error) {
		l, err := newMapLedger(p)
		m := &hookedMachine{checkForm, l.Apply, l.Revert, l.Root, l.Flush, l.Load, func([]byte) {}}
		plant(m, l)
		return m, err
	}
}

// afterApply plants a flaw that follows each sound Apply.
func (m *hookedMachine) afterApply(then func(mz.Step, *mz.Receipt)) {
	apply := m.apply
	m.apply = func(step mz.Step) (mz.Receipt, error) {
		receipt, err := apply(step)
		then(step, &receipt)
		return receipt, err
	}
}

// loadOnly plants a Load that passes over some records in silence.
func (m *hookedMachine) loadOnly(keep func(*mz.Record) bool) {
	load := m.load
	m.load = func(records iter.Seq[mz.Record]) error {
		return load(func(yield func(mz.Record) bool) {
			records(func(r mz.Record) bool { return !keep(&r) || yield(r) })
		})
	}
}

var (
	machinesMade atomic.Uint64
	bystander    = mz.Address{0xbb}
)

var machineFlaws = []flaw[machineFlaw]{
	{"Check panics on a short transaction", "panic", func(m *hookedMachine, _ *mapLedger) {
		m.check = func(txs [][]byte) error {
			for _, tx := range txs {
				_ = tx[8]
			}
			return checkForm(txs)
		}
	}},
	{"Check skips the last of several", "refuses number 2 alone", func(m *hookedMachine, _ *mapLedger) {
		m.check = func(txs [][]byte) error { return checkForm(txs[:min(len(txs), 2)]) }
	}},
	{"Check lets through what Apply cannot take", "can be applied", func(m *hookedMachine, _ *mapLedger) {
		m.check = func([][]byte) error { return nil }
		m.afterApply(func(step mz.Step, _ *mz.Receipt) {
			if err := checkForm(step.Transactions); err != nil {
				panic(err)
			}
		})
	}},
	{"a conflict is an error", "can be applied", func(m *hookedMachine, l *mapLedger) {
		m.apply = func(step mz.Step) (mz.Receipt, error) {
			receipt, err := l.Apply(step)
			if slices.Contains(receipt.Accepted, false) {
				err = errFlaw
			}
			return receipt, err
		}
	}},
	{"short receipts", "verdicts", func(m *hookedMachine, _ *mapLedger) {
		m.afterApply(func(_ mz.Step, r *mz.Receipt) { r.Accepted = slices.Compact(r.Accepted) })
	}},
	{"Apply changes its transactions", "changed its argument", func(m *hookedMachine, _ *mapLedger) {
		m.afterApply(func(step mz.Step, _ *mz.Receipt) { slices.Reverse(step.Transactions) })
	}},
	{"a key comes twice", "comes twice", func(m *hookedMachine, l *mapLedger) {
		m.flush = func() ([]mz.Record, error) { records, err := l.Flush(); return slices.Repeat(records, 2), err }
	}},
	{"the root is that of this machine", "the same steps give", func(m *hookedMachine, l *mapLedger) {
		serial := byte(machinesMade.Add(1))
		m.root = func() (mz.Hash, error) { root, err := l.Root(); root[0] += serial; return root, err }
	}},
	{"the root leaves out an account", "the root is the same", func(m *hookedMachine, l *mapLedger) {
		m.root = func() (mz.Hash, error) { return l.subtree([]mz.Address{payers[0].Address()}, 0), nil }
	}},
	{"the root counts steps", "the roots differ", func(m *hookedMachine, l *mapLedger) {
		var steps byte
		m.afterApply(func(mz.Step, *mz.Receipt) { steps++ })
		m.root = func() (mz.Hash, error) { root, err := l.Root(); root[0] += steps; return root, err }
	}},
	{"Flush never forgets", "Flush forgets", func(m *hookedMachine, l *mapLedger) {
		m.flush = func() ([]mz.Record, error) { defer maps.Copy(l.dirty, maps.Clone(l.dirty)); return l.Flush() }
	}},
	{"Flush has only the last step", "in the flushed records", func(m *hookedMachine, l *mapLedger) {
		m.apply = func(step mz.Step) (mz.Receipt, error) { clear(l.dirty); return l.Apply(step) }
	}},
	{"Flush leaves out deletions", "Revert undoes", func(m *hookedMachine, l *mapLedger) {
		m.flush = func() ([]mz.Record, error) {
			records, err := l.Flush()
			return slices.DeleteFunc(records, func(r mz.Record) bool { return r.Value == nil }), err
		}
	}},
	{"Revert leaves the reward", "Revert undoes", func(m *hookedMachine, l *mapLedger) {
		m.revert = func(step mz.Step, r mz.Receipt) error { return l.Revert(step, mz.Receipt{Data: r.Data[56:]}) }
	}},
	{"Revert is not flushed", "Revert undoes", func(m *hookedMachine, l *mapLedger) {
		m.revert = func(step mz.Step, r mz.Receipt) error { defer clear(l.dirty); return l.Revert(step, r) }
	}},
	{"a reverted transaction stays seen", "leaves no trace", func(m *hookedMachine, l *mapLedger) {
		reverted := map[string]bool{}
		m.revert = func(step mz.Step, r mz.Receipt) error {
			for _, tx := range step.Transactions {
				reverted[string(tx)] = true
			}
			return l.Revert(step, r)
		}
		m.afterApply(func(step mz.Step, r *mz.Receipt) {
			for i, tx := range step.Transactions {
				r.Accepted[i] = r.Accepted[i] && !reverted[string(tx)]
			}
		})
	}},
	{"some state is in no record", "the whole state", func(m *hookedMachine, l *mapLedger) {
		m.load = func(records iter.Seq[mz.Record]) error { l.reward = 0; return l.Load(records) }
	}},
	{"Load leaves changes to flush", "right after Load", func(m *hookedMachine, l *mapLedger) {
		m.load = func(records iter.Seq[mz.Record]) error {
			defer maps.Copy(l.dirty, maps.Clone(l.dirty))
			return l.Load(records)
		}
	}},
	{"the undo log is in memory", "after a restart", func(m *hookedMachine, l *mapLedger) {
		log := map[uint64][]byte{}
		m.afterApply(func(step mz.Step, r *mz.Receipt) { log[step.Position], r.Data = r.Data, nil })
		m.revert = func(step mz.Step, _ mz.Receipt) error { return l.Revert(step, mz.Receipt{Data: log[step.Position]}) }
	}},
	{"Load adds to what is there", "Load replaces", func(m *hookedMachine, l *mapLedger) {
		m.load = func(records iter.Seq[mz.Record]) error {
			old, err := maps.Clone(l.accounts), l.Load(records)
			maps.Copy(old, l.accounts)
			l.accounts = old
			return err
		}
	}},
	{"Load skips strange keys", "Root would not cover", func(m *hookedMachine, _ *mapLedger) {
		m.loadOnly(func(r *mz.Record) bool { return len(r.Key) == 32 })
	}},
	{"Load skips trailing bytes", "Root would not cover", func(m *hookedMachine, _ *mapLedger) {
		m.loadOnly(func(r *mz.Record) bool { r.Value = r.Value[:min(len(r.Value), 24)]; return true })
	}},
	{"Load skips empty accounts", "Root would not cover", func(m *hookedMachine, _ *mapLedger) {
		m.loadOnly(func(r *mz.Record) bool { return !slices.Equal(r.Value, make([]byte, 24)) })
	}},
	{"Load panics on a short key", "panic", func(m *hookedMachine, _ *mapLedger) {
		m.loadOnly(func(r *mz.Record) bool { return mz.Address(r.Key) != bystander })
	}},
	{"Rank touches the state", "Rank changes nothing", func(m *hookedMachine, l *mapLedger) {
		m.rank = func([]byte) { l.set(bystander, mz.Account{Nonce: 1}) }
	}},
	{"Check reads the state", "needs no state", func(m *hookedMachine, l *mapLedger) {
		m.check = func(txs [][]byte) error {
			if len(l.accounts) > 1 {
				return errFlaw
			}
			return checkForm(txs)
		}
	}},
	{"Check shares scratch space with Rank", "at the same time", func(m *hookedMachine, _ *mapLedger) {
		overlaps := overlapping()
		m.rank = func([]byte) { overlaps() }
		m.check = func(txs [][]byte) error {
			if overlaps() {
				return errFlaw
			}
			return checkForm(txs)
		}
	}},
	{"receipts share a buffer", "results are the caller's", func(m *hookedMachine, _ *mapLedger) {
		buffer := make([]byte, 0, 1<<12)
		m.afterApply(func(_ mz.Step, r *mz.Receipt) { r.Data = append(buffer, r.Data...) })
	}},
	{"Apply keeps its transactions", "arguments are lent", func(m *hookedMachine, l *mapLedger) {
		var kept [][]byte
		m.afterApply(func(step mz.Step, _ *mz.Receipt) { kept = step.Transactions })
		m.revert = func(step mz.Step, r mz.Receipt) error {
			if err := checkForm(kept); err != nil {
				return err
			}
			return l.Revert(step, r)
		}
	}},
}

func TestStateMachineFlawsAreCaught(t *testing.T) {
	samples := samplePayments(t)
	catchesAll(t, machineFlaws, func(plant machineFlaw) error {
		return mz.TestStateMachine(flawedMachine(plant), payerParams(), samples)
	})
}
