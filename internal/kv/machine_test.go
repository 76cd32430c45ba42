package kv_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// An op is one thing that a scripted transaction does.
type op struct {
	Do    string
	Key   string `json:",omitempty"`
	Value string `json:",omitempty"`
	Inner []op   `json:",omitempty"`
}

var errScripted = errors.New("the script says so")

func script(ops ...op) []byte {
	tx, _ := json.Marshal(ops)
	return tx
}

// scripted are rules that do whatever a transaction says, and count the blocks.
var scripted = mazzaroth.KVRules[[]op]{
	Check: func(_ *mazzaroth.KVCheck, tx []byte) (ops []op, err error) {
		err = json.Unmarshal(tx, &ops)
		return ops, err
	},
	Execute: run,
	Genesis: func(s *mazzaroth.KVState, _ mazzaroth.Params) error {
		s.Set("a", []byte("genesis"))
		s.Emit([]byte("dropped"))
		return nil
	},
	EndBlock: func(s *mazzaroth.KVState) error {
		if s.Step.Position%3 == 0 {
			s.Set("last", fmt.Append(nil, s.Step.Position))
			s.Emit([]byte("end"))
		}
		return nil
	},
}

func run(s *mazzaroth.KVState, ops []op) error {
	for _, o := range ops {
		switch o.Do {
		case "set":
			s.Set(o.Key, []byte(o.Value))
		case "delete":
			s.Delete(o.Key)
		case "append":
			s.Set(o.Key, append(s.Get(o.Key), o.Value...))
		case "scribble":
			clear(s.Get(o.Key))
		case "emit":
			s.Emit(s.Get(o.Key))
		case "need":
			if s.Get(o.Key) == nil {
				return errScripted
			}
		case "try":
			_ = s.Try(func() error { return run(s, o.Inner) })
		}
	}
	return nil
}

// A plain state does the same on a Go map, by copying it.
type plain struct {
	values map[string]string
	events []mazzaroth.KVEvent
}

func (p plain) run(tx int, ops []op) (plain, bool) {
	q := plain{maps.Clone(p.values), slices.Clone(p.events)}
	for _, o := range ops {
		writes := o.Do == "set" || o.Do == "delete" || o.Do == "append"
		if writes && (o.Key == "" || len(o.Key) > 255) || o.Do == "need" && q.values[o.Key] == "" {
			return p, false
		}
		switch o.Do {
		case "set":
			q.values[o.Key] = o.Value
		case "delete":
			delete(q.values, o.Key)
		case "append":
			q.values[o.Key] += o.Value
		case "emit":
			q.events = append(q.events, mazzaroth.KVEvent{Tx: tx, Data: append([]byte(nil), q.values[o.Key]...)})
		case "try":
			q, _ = q.run(tx, o.Inner)
		}
	}
	maps.DeleteFunc(q.values, func(_, value string) bool { return value == "" })
	return q, true
}

func records(values map[string]string) (list []mazzaroth.Record) {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		list = append(list, mazzaroth.Record{Key: []byte(key), Value: []byte(values[key])})
	}
	return list
}

func newKV[Tx any](t require.TestingT, rules mazzaroth.KVRules[Tx]) mazzaroth.KV {
	machine, err := rules.NewMachine(mazzaroth.Params{})
	require.NoError(t, err)
	return machine.(mazzaroth.KV)
}

func loaded(t require.TestingT, values map[string]string) mazzaroth.KV {
	m := newKV(t, scripted)
	require.NoError(t, m.Load(slices.Values(records(values))))
	return m
}

func contents(t require.TestingT, m mazzaroth.KV) map[string]string {
	values := map[string]string{}
	require.NoError(t, m.Scan("", func(key string, value []byte) error {
		values[key] = string(value)
		clear(value)
		return nil
	}))
	return values
}

func apply(t require.TestingT, m mazzaroth.StateMachine, txs ...[]byte) mazzaroth.Receipt {
	receipt, err := m.Apply(mazzaroth.Step{Position: 1, Transactions: txs})
	require.NoError(t, err)
	return receipt
}

func TestMachineEqualsAPlainMap(t *testing.T) {
	keys := rapid.SampledFrom([]string{"a", "b", "ab", "c", "d", "last", strings.Repeat("k", 255), strings.Repeat("k", 256), ""})
	values := rapid.SampledFrom([]string{"", "x", "y", strings.Repeat("z", 54), strings.Repeat("w", 700)})
	verbs := rapid.SampledFrom([]string{"set", "append", "delete", "need", "try", "emit", "scribble"})
	var drawOps func(t *rapid.T, depth int) []op
	drawOps = func(t *rapid.T, depth int) []op {
		ops := make([]op, rapid.IntRange(0, 4-depth).Draw(t, "ops"))
		for i := range ops {
			if ops[i] = (op{Do: verbs.Draw(t, "do"), Key: keys.Draw(t, "key"), Value: values.Draw(t, "value")}); ops[i].Do == "try" {
				ops[i].Inner = drawOps(t, depth+1)
			}
		}
		return ops
	}
	type applied struct {
		step    mazzaroth.Step
		receipt mazzaroth.Receipt
		before  map[string]string
	}

	rapid.Check(t, func(t *rapid.T) {
		m, now, store := newKV(t, scripted), map[string]string{"a": "genesis"}, map[string]string{}
		var history []applied
		flush := func(t *rapid.T) {
			changes, err := m.Flush()
			require.NoError(t, err)
			for _, r := range changes {
				require.NotEqual(t, store[string(r.Key)], string(r.Value))
				if store[string(r.Key)] = string(r.Value); len(r.Value) == 0 {
					delete(store, string(r.Key))
				}
			}
			require.Equal(t, now, store)
		}
		t.Repeat(map[string]func(*rapid.T){
			"apply": func(t *rapid.T) {
				step, want, accepted := mazzaroth.Step{Position: uint64(len(history) + 1)}, plain{values: maps.Clone(now)}, []bool{}
				for i := range rapid.IntRange(0, 5).Draw(t, "txs") {
					var ok bool
					ops := drawOps(t, 0)
					want, ok = want.run(i, ops)
					step.Transactions, accepted = append(step.Transactions, script(ops...)), append(accepted, ok)
				}
				if step.Position%3 == 0 {
					want.values["last"] = fmt.Sprint(step.Position)
					want.events = append(want.events, mazzaroth.KVEvent{Tx: -1, Data: []byte("end")})
				}
				receipt, err := m.Apply(step)
				require.NoError(t, err)
				require.Equal(t, accepted, receipt.Accepted)
				events, err := mazzaroth.KVEvents(receipt)
				require.NoError(t, err)
				require.Equal(t, want.events, events)
				history, now = append(history, applied{step, receipt, now}), want.values
			},
			"revert": func(t *rapid.T) {
				if len(history) == 0 {
					t.Skip("at genesis")
				}
				last := history[len(history)-1]
				require.NoError(t, m.Revert(last.step, last.receipt))
				history, now = history[:len(history)-1], last.before
			},
			"flush": flush,
			"restart": func(t *rapid.T) {
				flush(t)
				m = loaded(t, store)
			},
			"prove": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				proof, err := m.Prove(key)
				require.NoError(t, err)
				// A machine that never had any other state gives the root.
				value, err := overTheWire(t, proof).Verify(testkit.Root(t, loaded(t, now)), key)
				require.NoError(t, err)
				require.Equal(t, append([]byte(nil), now[key]...), value)
				got, err := m.Get(key)
				require.NoError(t, err)
				require.Equal(t, value, got)
				clear(got)
			},
			"": func(t *rapid.T) { require.True(t, maps.Equal(now, contents(t, m))) },
		})
	})
}

func TestScriptedMachineConforms(t *testing.T) {
	require.NoError(t, mazzaroth.TestStateMachine(scripted.NewMachine, mazzaroth.Params{}, [][]byte{
		script(op{Do: "set", Key: "b", Value: "1"}, op{Do: "emit", Key: "a"}),
		script(op{Do: "append", Key: "b", Value: strings.Repeat("2", 40)}),
		script(op{Do: "need", Key: "a"}, op{Do: "delete", Key: "a"}),
		script(op{Do: "set", Key: "c", Value: "3"}, op{Do: "need", Key: "a"}),
		script(op{Do: "try", Inner: []op{{Do: "delete", Key: "b"}, {Do: "need", Key: "z"}}}),
	}))
}

// Headers commit to receipts, so rules that write in the order of a Go map must not split a network.
func TestReceiptsDoNotDependOnTheOrderOfWrites(t *testing.T) {
	var ops []op
	for i := range 300 {
		ops = append(ops, op{Do: "set", Key: fmt.Sprint("key/", i), Value: "v"})
	}
	first := apply(t, newKV(t, scripted), script(ops...))
	slices.Reverse(ops)
	ops = append(ops, op{Do: "set", Key: "a", Value: "for a moment"}, op{Do: "set", Key: "a", Value: "genesis"})
	require.Equal(t, first, apply(t, newKV(t, scripted), script(ops...)))
	require.Empty(t, apply(t, newKV(t, scripted), script(ops[300:]...)).Data)
}

func TestAFaultOrAPanicLeavesTheStateAsItWas(t *testing.T) {
	fault := fmt.Errorf("%w: the disk", mazzaroth.ErrFault)
	for _, place := range []string{"Check", "BeginBlock", "Execute", "Try", "EndBlock"} {
		for _, panics := range []bool{false, true} {
			armed := true
			reach := func(here string) error {
				switch {
				case here != place || !armed:
					return nil
				case panics:
					panic(fault)
				}
				return fault
			}
			write := func(s *mazzaroth.KVState, here string) error {
				s.Set(here, []byte("written"))
				s.Emit([]byte(here))
				return reach(here)
			}
			rules := mazzaroth.KVRules[[]byte]{
				Check:      func(_ *mazzaroth.KVCheck, tx []byte) ([]byte, error) { return tx, reach("Check") },
				BeginBlock: func(s *mazzaroth.KVState) error { return write(s, "BeginBlock") },
				EndBlock:   func(s *mazzaroth.KVState) error { return write(s, "EndBlock") },
				Execute: func(s *mazzaroth.KVState, _ []byte) error {
					_ = s.Try(func() error { return write(s, "Try") }) // Not even this hides a fault.
					return write(s, "Execute")
				},
			}
			m, step := newKV(t, rules), mazzaroth.Step{Position: 1, Transactions: [][]byte{{1}}}
			if panics {
				require.PanicsWithValue(t, fault, func() { _, _ = m.Apply(step) }, place)
			} else {
				_, err := m.Apply(step)
				require.ErrorIs(t, err, mazzaroth.ErrFault, place)
				if err = m.Check(step.Transactions); place == "Check" {
					require.ErrorIs(t, err, mazzaroth.ErrFault)
					require.NotErrorIs(t, err, mazzaroth.ErrTransaction)
				}
			}
			require.Zero(t, testkit.Root(t, m), place)
			armed = false
			require.Equal(t, apply(t, newKV(t, rules), []byte{1}), apply(t, m, []byte{1}), place)
		}
	}
}

func TestAFailedOperationFailsItsRule(t *testing.T) {
	huge := make([]byte, 16<<20+1)
	for name, c := range map[string]struct {
		do   func(s *mazzaroth.KVState) error
		want error
	}{
		"empty key":  {func(s *mazzaroth.KVState) error { s.Set("", []byte{1}); return nil }, mazzaroth.ErrConfig},
		"long key":   {func(s *mazzaroth.KVState) error { s.SetNumber(strings.Repeat("k", 256), 1); return nil }, mazzaroth.ErrTooLarge},
		"long value": {func(s *mazzaroth.KVState) error { s.Set("k", huge); return nil }, mazzaroth.ErrTooLarge},
		"long event": {func(s *mazzaroth.KVState) error { s.Emit(huge); return nil }, mazzaroth.ErrTooLarge},
		"no number":  {func(s *mazzaroth.KVState) error { s.Set("k", []byte{1}); return s.Add("k", 1) }, mazzaroth.ErrEncoding},
		"overflow":   {func(s *mazzaroth.KVState) error { return s.Add("n", 1<<64-5) }, mazzaroth.ErrMisfit},
		"overdraft":  {func(s *mazzaroth.KVState) error { return s.Subtract("n", 6) }, mazzaroth.ErrMisfit},
	} {
		do := func(s *mazzaroth.KVState) error {
			s.SetNumber("n", 5)
			return c.do(s)
		}
		rules := scripted
		rules.Execute = func(s *mazzaroth.KVState, _ []op) error { return do(s) }
		m := newKV(t, rules)
		require.Equal(t, mazzaroth.Receipt{Accepted: []bool{false}}, apply(t, m, script()), name)

		rules.BeginBlock = do
		_, err := newKV(t, rules).Apply(mazzaroth.Step{Position: 1})
		require.ErrorIs(t, err, mazzaroth.ErrFault, name)
		require.ErrorIs(t, err, c.want, name)

		rules.Genesis = func(s *mazzaroth.KVState, _ mazzaroth.Params) error { return do(s) }
		_, err = rules.NewMachine(mazzaroth.Params{})
		require.ErrorIs(t, err, mazzaroth.ErrConfig, name)
		require.ErrorIs(t, err, c.want, name)
	}
}

func TestIncompleteRulesAreRefused(t *testing.T) {
	nonces := func(*mazzaroth.KVState, mazzaroth.Address) uint64 { return 0 }
	for _, rules := range []mazzaroth.KVRules[[]op]{
		{Check: scripted.Check}, {Execute: run}, {Check: scripted.Check, Execute: run, NextNonce: nonces},
	} {
		_, err := rules.NewMachine(mazzaroth.Params{})
		require.ErrorIs(t, err, mazzaroth.ErrConfig)
	}
	_, err := scripted.NewMachine(mazzaroth.Params{MaxParents: 1})
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
}

func TestLoadRefusesWhatFlushNeverGives(t *testing.T) {
	m, one := newKV(t, scripted), []byte{1}
	for name, list := range map[string][]mazzaroth.Record{
		"deletion":     {{Key: one}},
		"no key":       {{Value: one}},
		"long key":     {{Key: bytes.Repeat(one, 256), Value: one}},
		"long value":   {{Key: one, Value: make([]byte, 16<<20+1)}},
		"repeated":     {{Key: one, Value: one}, {Key: one, Value: []byte{2}}},
		"out of order": {{Key: []byte{2}, Value: one}, {Key: one, Value: one}},
	} {
		require.ErrorIs(t, m.Load(slices.Values(list)), mazzaroth.ErrCorrupt, name)
		require.Equal(t, map[string]string{"a": "genesis"}, contents(t, m), name)
	}
}

func TestScanStopsAtAnError(t *testing.T) {
	var seen []string
	err := loaded(t, map[string]string{"a": "1", "b1": "2", "b2": "3", "b3": "4"}).Scan("b", func(key string, _ []byte) error {
		if seen = append(seen, key); key == "b2" {
			return errScripted
		}
		return nil
	})
	require.ErrorIs(t, err, errScripted)
	require.Equal(t, []string{"b1", "b2"}, seen)
}
