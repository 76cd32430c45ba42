package conform

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// EraSteps is how many positions each era but the last has in a machine's check: era i
// starts at position i * EraSteps.
const EraSteps = 3

// CheckMachine tries the machines from newMachine, on samples that apply in order from
// genesis. Clocks tells for each era whether steps have a time.
func CheckMachine(newMachine func() (Machine, error), clocks []bool, samples [][]byte) error {
	t := &machineTrial{newMachine: newMachine, clocks: clocks, samples: samples, dice: newDice(1)}
	if err := guard(t.screenSamples); err != nil {
		return err
	}
	if err := holdTo("StateMachine", []promise{
		{"Check judges each transaction, whatever its bytes", t.judgeGarbage},
		{"a block passes if each transaction does, and CheckLimits", t.limits},
		{"whatever passed Check can be applied, and gives a receipt and records", t.growTree},
		{"the same steps give the same receipts, root and records", t.determinism},
		{"the root commits to all of the state, and to nothing of the way there", t.rootsMatchRecords},
	}); err != nil {
		return err
	}
	if err := guard(t.samplesHaveEffect); err != nil {
		return err
	}
	return holdTo("StateMachine", []promise{
		{"Flush forgets what it has handed over", t.flushForgets},
		{"the state does not depend on when Root and Flush are called", t.unobserved},
		{"Revert undoes a step", t.reverts},
		{"a step that was reverted leaves no trace", func() error { return t.wander(nil) }},
		{"the records are the whole state", t.restarts},
		{"Revert works after a restart", t.revertsAfterRestart},
		{"Load replaces the whole state", t.loadsOver},
		{"Load refuses any record that Root would not cover", t.forgedRecords},
		{"Rank changes nothing", func() error { return t.wander(t.rank) }},
		{"a transaction is accepted at its sender's NextNonce", t.nonces},
		{"Relations tells what a transaction waits for and uses up", t.coins},
		{"Check needs no state and changes none", func() error { return t.wander(t.recheck) }},
		{"Check may run at the same time as any method", t.checksBeside},
		{"arguments are lent for the call, and results are the caller's", t.ownership},
	})
}

type machineTrial struct {
	newMachine func() (Machine, error)
	clocks     []bool // by era
	samples    [][]byte
	dice       dice

	judge    Machine   // only ever asked to Check
	verdicts []verdict // on each sample in each era
	refused  []verdict // on garbage
	passed   [][]byte  // garbage that passes in some era

	// states is a tree of histories, parents first, with genesis at 0.
	states []*knownState
	ends   []*knownState // The first follows the samples as given.
	// hostile makes each run overwrite whatever the machine should have let go of.
	hostile bool
}

// A knownState is what a new machine gave when it went straight there.
type knownState struct {
	parent   *knownState
	step     Step
	carrying string // the step's transactions, in words
	receipt  Receipt
	root     [32]byte
	records  recordSet
}

// growTree runs the samples as given, and then branches that start on the way.
func (t *machineTrial) growTree() error {
	r, err := t.newRun()
	if err != nil {
		return err
	}
	genesis := &knownState{}
	if err := r.record(genesis); err != nil {
		return err
	}
	t.states = []*knownState{genesis}
	if err := t.growBranch(genesis, slices.Concat(t.samples, t.samples[:1]), 1+len(t.samples)/6); err != nil {
		return err
	}
	for range 5 {
		var txs [][]byte
		for i := t.dice.IntN(len(t.samples)); len(txs) < 12; i++ {
			switch {
			case t.dice.oneIn(4):
				txs = append(txs, pick(t.dice, t.samples))
			case len(t.passed) > 0 && t.dice.oneIn(3):
				txs = append(txs, pick(t.dice, t.passed))
			}
			txs = append(txs, t.samples[i%len(t.samples)])
		}
		if err := t.growBranch(pick(t.dice, t.states), txs, 4); err != nil {
			return err
		}
	}
	if err := t.growEras(genesis); err != nil {
		return err
	}
	// All in one block, and then all again: steps that touch a record many times.
	return t.growBranch(genesis, slices.Concat(t.samples, t.samples), len(t.samples))
}

// growEras goes through every upgrade on empty blocks, and runs the samples afresh from
// just before each of the last few.
func (t *machineTrial) growEras(at *knownState) error {
	for last := len(t.clocks) - 1; t.eraAt(at.step.Position) < last; {
		if err := t.growBranch(at, nil, 1); err != nil {
			return err
		}
		at = t.ends[len(t.ends)-1]
		t.ends = t.ends[:len(t.ends)-1]
		if era := t.eraAt(at.step.Position + 1); era > t.eraAt(at.step.Position) && era > last-3 {
			if err := t.growBranch(at, t.samples, 1+len(t.samples)/6); err != nil {
				return err
			}
		}
	}
	return nil
}

// growBranch puts txs in blocks of at most perBlock, and ends with an empty one.
func (t *machineTrial) growBranch(from *knownState, txs [][]byte, perBlock int) error {
	r, err := t.newRun()
	for err == nil && r.at != from {
		if err = r.stepToward(from); err == nil {
			err = r.record(new(*r.at))
		}
	}
	for done := false; err == nil && !done; {
		done = len(txs) == 0
		next := &knownState{parent: r.at}
		if next.step, err = t.nextStep(r.at.step, txs[:min(perBlock, len(txs))], len(t.ends) > 0); err != nil {
			return err
		}
		next.carrying, txs = t.describe(next.step.Transactions), txs[len(next.step.Transactions):]
		err = r.explore(next)
		t.states = append(t.states, next)
	}
	if err == nil {
		t.ends = append(t.ends, r.at)
	}
	return err
}

func (t *machineTrial) eraAt(position uint64) int {
	return int(min(position/EraSteps, uint64(len(t.clocks)-1)))
}

// nextStep returns a step with as many of txs as pass Check together. It is empty if the
// first must wait for an upgrade. With late, it is at times a block of the era before,
// as is merged just after an upgrade.
func (t *machineTrial) nextStep(last Step, txs [][]byte, late bool) (Step, error) {
	step := Step{
		Position: last.Position + 1, Previous: t.dice.hash(), Time: last.Time,
		Miner: [32]byte(slices.Repeat([]byte{byte(t.dice.IntN(3))}, 32)),
		Share: pick(t.dice, []uint64{fullShare, fullShare, fullShare / 3, 0}),
	}
	now := t.eraAt(step.Position)
	eras := make([]int, now+1)
	for i := range eras {
		eras[i] = now - i
	}
	if late && now > 0 && t.dice.oneIn(3) {
		eras[0], eras[1] = eras[1], eras[0]
	}
	step.Era = eras[0]
	for _, era := range eras {
		n, err := t.passingPrefix(era, txs)
		if err != nil {
			return step, err
		}
		if n > 0 {
			step.Era, step.Transactions = era, txs[:n]
			break
		}
	}
	if len(txs) > 0 && step.Transactions == nil && now == len(t.clocks)-1 {
		return step, fmt.Errorf("it now refuses %s, which Check passed before", t.describe(txs[:1]))
	}
	if t.clocks[step.Era] {
		step.Time = max(step.Time, firstTime) + pick(t.dice, []uint64{0, 0, 1, 999, 60_000, 400 * dayMillis})
	}
	return step, nil
}

func (t *machineTrial) describe(txs [][]byte) string {
	var shown []string
	for _, tx := range txs[:min(len(txs), 8)] {
		if i := slices.IndexFunc(t.samples, func(sample []byte) bool { return bytes.Equal(sample, tx) }); i >= 0 {
			shown = append(shown, "sample "+strconv.Itoa(i))
		} else {
			shown = append(shown, brief(tx))
		}
	}
	if len(txs) > len(shown) {
		shown = append(shown, fmt.Sprintf("and %d more", len(txs)-len(shown)))
	}
	return "[" + strings.Join(shown, ", ") + "]"
}

// samplesHaveEffect looks for a step that would have ended elsewhere had it been
// empty, since rewards alone change the state too.
func (t *machineTrial) samplesHaveEffect() error {
	for s := t.ends[0]; s.parent != nil; s = s.parent {
		if !slices.Contains(s.receipt.Accepted, true) {
			continue
		}
		empty := &knownState{parent: s.parent, step: s.step, carrying: "no transactions"}
		empty.step.Transactions = nil
		r, err := t.newRun()
		if err == nil {
			err = r.moveTo(s.parent)
		}
		if err == nil {
			err = r.explore(empty)
		}
		if err != nil || empty.root != s.root || !maps.Equal(empty.records, s.records) {
			return err
		}
	}
	return fmt.Errorf("%w: no sample is accepted and changes the state, so there is nothing to check", errs.Config)
}

// each gives try a new machine for each of the states.
func (t *machineTrial) each(states []*knownState, try func(*machineRun, *knownState) error) error {
	for _, s := range states {
		r, err := t.newRun()
		if err == nil {
			err = try(r, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *machineTrial) determinism() error {
	return t.each(slices.Repeat(t.ends, 2), (*machineRun).walkTo)
}

func (t *machineTrial) rootsMatchRecords() error {
	for i, a := range t.states {
		for _, b := range t.states[:i] {
			switch same := maps.Equal(a.records, b.records); {
			case same && a.root != b.root:
				return fmt.Errorf("the records are the same %v and %v, but the roots differ", b, a)
			case !same && a.root == b.root:
				return fmt.Errorf("the root is the same %v and %v, but %w", b, a, a.records.mustBe(b.records))
			}
		}
	}
	return nil
}

func (t *machineTrial) flushForgets() error {
	return t.each(t.ends, func(r *machineRun, s *knownState) error {
		if err := r.jumpTo(s); err != nil {
			return err
		}
		return r.nothingToFlush("right after another")
	})
}

func (t *machineTrial) unobserved() error { return t.each(t.states, (*machineRun).jumpTo) }

func (t *machineTrial) reverts() error {
	return t.each(t.ends, func(r *machineRun, s *knownState) error {
		if err := r.walkTo(s); err != nil {
			return err
		}
		return r.walkTo(t.states[0])
	})
}

func (t *machineTrial) wander(meddle func(*machineRun) error) error {
	r, err := t.newRun()
	if err != nil {
		return err
	}
	return t.wanderWith(r, meddle)
}

// wanderWith moves a machine all over the tree. Like the engine, it often moves on
// without a Flush, and sometimes without asking for the root.
func (t *machineTrial) wanderWith(r *machineRun, meddle func(*machineRun) error) error {
	looks := []func() error{r.verify, r.verify, r.verifyRoot, func() error { return nil }}
	for range 40 {
		err := r.moveTo(pick(t.dice, t.states))
		if err == nil && meddle != nil {
			err = during(meddle(r), r.at.String())
		}
		if err == nil {
			err = pick(t.dice, looks)()
		}
		if err != nil {
			return err
		}
	}
	return r.verify()
}

func (t *machineTrial) restarts() error {
	return t.each(t.states[1:], func(r *machineRun, s *knownState) error {
		if err := r.load(s.parent); err != nil {
			return err
		}
		return during(r.jumpTo(s), "after Load into a new machine")
	})
}

func (t *machineTrial) revertsAfterRestart() error {
	return t.each(t.states[1:], func(r *machineRun, s *knownState) error {
		if err := r.load(s); err != nil {
			return err
		}
		if err := r.walkTo(t.states[0]); err != nil {
			return during(err, "after Load into a new machine")
		}
		return r.jumpTo(pick(t.dice, t.ends))
	})
}

func (t *machineTrial) loadsOver() error {
	return t.each(t.ends, func(r *machineRun, s *knownState) error {
		for _, other := range []*knownState{t.states[0], pick(t.dice, t.states)} {
			if err := r.moveTo(s); err != nil {
				return err
			}
			if err := r.load(other); err != nil {
				return during(err, "on a machine that was in use")
			}
		}
		return r.jumpTo(s)
	})
}

// forgedRecords changes one record at a time, as a stranger's snapshot might.
func (t *machineTrial) forgedRecords() error {
	s := t.ends[0]
	records := s.records.sorted()
	forgeries := [][]Record{
		{{Key: []byte{0}, Value: []byte{0}}},
		{{Key: slices.Repeat([]byte{0xff}, maxStateKeyBytes), Value: []byte{1}}},
	}
	t.dice.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
	for _, r := range records[:min(len(records), 24)] {
		other := t.damage(r.Key)
		other = other[:min(len(other), maxStateKeyBytes)]
		for _, value := range [][]byte{nil, t.damage(r.Value), slices.Concat(r.Value, []byte{0}), r.Value[:len(r.Value)-1]} {
			forgeries = append(forgeries, []Record{{Key: r.Key, Value: value}})
		}
		forgeries = append(forgeries,
			[]Record{{Key: other, Value: r.Value}},
			[]Record{{Key: other, Value: make([]byte, len(r.Value))}},
			[]Record{{Key: r.Key}, {Key: other, Value: r.Value}})
	}
	for _, changes := range forgeries {
		forged := maps.Clone(s.records)
		forged.change(changes)
		if difference := forged.mustBe(s.records); difference != nil {
			if err := guard(func() error { return t.loadForged(forged, s.root) }); err != nil {
				return during(err, fmt.Sprintf("the records %v were changed (%v)", s, difference))
			}
		}
	}
	return nil
}

func (t *machineTrial) loadForged(forged recordSet, trueRoot [32]byte) error {
	machine, err := t.newMachine()
	if err != nil || machine.Load(slices.Values(forged.sorted())) != nil {
		return err
	}
	root, err := machine.Root()
	if err == nil && root == trueRoot {
		return errors.New("the machine loads them, and gives the same root")
	}
	return during(err, "the machine loads them, and then Root fails")
}

func (t *machineTrial) checksBeside() error {
	r, err := t.newRun()
	if err != nil {
		return err
	}
	var done atomic.Bool
	checker := func(d dice) func() error {
		return func() (err error) {
			for n := 0; err == nil && (n < 50 || !done.Load()); n++ {
				err = t.recheckWith(d, r.machine)
				runtime.Gosched()
			}
			return err
		}
	}
	return together(checker(newDice(2)), checker(newDice(3)), func() error {
		defer done.Store(true)
		if err := r.load(t.ends[0]); err != nil {
			return err
		}
		return t.wanderWith(r, t.rank)
	})
}

// ownership comes last, since it may wreck memory that machines share.
func (t *machineTrial) ownership() error {
	t.hostile = true
	return during(t.wander(t.rank), "with arguments and results overwritten after each call")
}
