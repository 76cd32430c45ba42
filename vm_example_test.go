package mazzaroth_test

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"log"
	"maps"
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

// A registry gives each name to the first who claims it. A transaction is "name=owner".
type registry struct {
	owners  map[string]string
	changed map[string]bool
}

func newRegistry(mazzaroth.Params) (mazzaroth.StateMachine, error) {
	return &registry{owners: map[string]string{}, changed: map[string]bool{}}, nil
}

func claim(tx []byte) (name, owner string) {
	before, after, _ := bytes.Cut(tx, []byte("="))
	return string(before), string(after)
}

func (*registry) Check(txs [][]byte) error {
	for _, tx := range txs {
		if name, owner := claim(tx); name == "" || owner == "" || len(tx) > 100 {
			return errors.New("a claim is name=owner, in at most 100 bytes")
		}
	}
	return nil
}

func (r *registry) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	accepted := make([]bool, len(step.Transactions))
	for i, tx := range step.Transactions {
		if name, owner := claim(tx); r.owners[name] == "" {
			r.owners[name], r.changed[name], accepted[i] = owner, true, true
		}
	}
	return mazzaroth.Receipt{Accepted: accepted}, nil
}

func (r *registry) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	for i, tx := range step.Transactions {
		if name, _ := claim(tx); receipt.Accepted[i] {
			delete(r.owners, name)
			r.changed[name] = true
		}
	}
	return nil
}

// Root hashes the whole state each time. A large state would want a Merkle tree.
func (r *registry) Root() (mazzaroth.Hash, error) {
	var all []byte
	for _, name := range slices.Sorted(maps.Keys(r.owners)) {
		all = fmt.Appendf(all, "%x=%x\n", name, r.owners[name])
	}
	return mazzaroth.HashOf(all), nil
}

func (r *registry) Flush() (records []mazzaroth.Record, _ error) {
	for _, name := range slices.Sorted(maps.Keys(r.changed)) {
		records = append(records, mazzaroth.Record{Key: []byte(name), Value: []byte(r.owners[name])})
	}
	clear(r.changed)
	return records, nil
}

func (r *registry) Load(records iter.Seq[mazzaroth.Record]) error {
	clear(r.owners)
	clear(r.changed)
	for record := range records {
		r.owners[string(record.Key)] = string(record.Value)
	}
	return nil
}

// Two parallel blocks claim one name, and the order settles it.
func ExampleStateMachine() {
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Name: "registry"}, NewStateMachine: newRegistry})
	kit.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{[]byte("orion=ann")}})
	kit.Add("A2", "A")
	kit.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"genesis"}, Transactions: [][]byte{[]byte("orion=bo"), []byte("lyra=bo")}})
	kit.Add("C", "A2", "B")

	engine, err := kit.Engine()
	if err != nil {
		log.Fatal(err)
	}
	err = engine.ReadState(func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		fmt.Println(machine.(*registry).owners)
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output: map[lyra:bo orion:ann]
}
