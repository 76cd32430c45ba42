package conform

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A verdict is what Check first said of a transaction alone.
type verdict struct {
	era    int
	tx     []byte
	passes bool
}

func (t *machineTrial) screenSamples() (err error) {
	if t.judge, err = t.newMachine(); err != nil {
		return err
	}
	for i, tx := range t.samples {
		if len(tx) == 0 {
			return fmt.Errorf("%w: sample %d is empty", errs.Config, i)
		}
		passes := false
		for era := range t.clocks {
			err = t.judge.Check(era, cloneTransactions([][]byte{tx}))
			t.verdicts, passes = append(t.verdicts, verdict{era, tx, err == nil}), passes || err == nil
		}
		if !passes {
			return fmt.Errorf("%w: Check refuses sample %d: %w", errs.Config, i, err)
		}
	}
	if len(t.samples) == 0 {
		return fmt.Errorf("%w: there are no samples", errs.Config)
	}
	return nil
}

// passes returns Check's verdict. The error is for misconduct.
func (t *machineTrial) passes(machine Machine, era int, txs ...[]byte) (ok bool, err error) {
	lent := cloneTransactions(txs)
	err = guard(func() error {
		refusal := machine.Check(era, lent)
		if ok = refusal == nil; errors.Is(refusal, errs.Fault) {
			return fmt.Errorf("it gives no verdict: %w", refusal)
		}
		// An engine asks this of unchecked bodies too, so it gets all that Check does.
		if _, excess := machine.CheckLimits(era, lent); ok && excess != nil {
			return fmt.Errorf("it passes, but CheckLimits refuses it: %w", excess)
		}
		return unchanged(lent, txs)
	})
	if err != nil {
		return false, during(err, "Check of "+t.describeIn(era, txs))
	}
	return ok, nil
}

func (t *machineTrial) describeIn(era int, txs [][]byte) string {
	if len(t.clocks) == 1 {
		return t.describe(txs)
	}
	return fmt.Sprintf("%s in era %d", t.describe(txs), era)
}

// passingPrefix halves txs until they pass, and returns how many are left.
func (t *machineTrial) passingPrefix(era int, txs [][]byte) (int, error) {
	for n := len(txs); n > 0; n /= 2 {
		if ok, err := t.passes(t.judge, era, txs[:n]...); ok || err != nil {
			return n, err
		}
	}
	return 0, nil
}

// samplesOf returns the samples that pass alone in an era.
func (t *machineTrial) samplesOf(era int) (txs [][]byte) {
	for _, v := range t.verdicts {
		if v.era == era && v.passes {
			txs = append(txs, v.tx)
		}
	}
	return txs
}

func (t *machineTrial) judgeGarbage() error {
	garbage := t.garbage()
	for era := range t.clocks {
		if ok, err := t.passes(t.judge, era); !ok {
			return cmp.Or(err, errors.New("it refuses a block without transactions"))
		}
		for _, tx := range garbage {
			ok, err := t.passes(t.judge, era, tx)
			if err != nil {
				return err
			}
			if ok {
				t.passed = append(t.passed, tx)
			} else {
				t.refused = append(t.refused, verdict{era: era, tx: tx})
			}
		}
	}
	for i := range min(len(t.refused), 9*len(t.clocks)) {
		bad := pick(t.dice, t.refused)
		good := t.samplesOf(bad.era)
		if len(good) == 0 {
			continue
		}
		txs := slices.Insert([][]byte{good[0], good[len(good)-1]}, i%3, bad.tx)
		if ok, err := t.passes(t.judge, bad.era, txs...); ok || err != nil {
			return cmp.Or(err, fmt.Errorf("it passes %s, though it refuses number %d alone", t.describeIn(bad.era, txs), i%3))
		}
	}
	return nil
}

func (t *machineTrial) garbage() [][]byte {
	garbage := [][]byte{{0}, {0xff}, make([]byte, 300), slices.Repeat([]byte{0xff}, 300)}
	for i := range 64 {
		tx := t.samples[i%len(t.samples)]
		garbage = append(garbage, tx[:min(i+1, len(tx))], t.dice.bytes(1+i), t.damage(tx), t.damage(tx))
	}
	return garbage
}

// damage returns a changed copy of b, which is not empty.
func (t *machineTrial) damage(b []byte) []byte {
	b = slices.Clone(b)
	switch i := t.dice.IntN(len(b)); t.dice.IntN(5) {
	case 0:
		return append(b, 0)
	case 1:
		return b[:max(i, 1)]
	case 2:
		b[i] = ^b[i]
	default:
		b[i] ^= 1 << t.dice.IntN(8)
	}
	return b
}

// limits compares Check with CheckLimits on ever larger blocks of samples. An engine asks
// only the latter about transactions that it has seen, so where they differ, nodes would.
func (t *machineTrial) limits() error {
	const mostTxs, mostBytes = 1024, 256 << 10
	for era := range t.clocks {
		good := t.samplesOf(era)
		var txs [][]byte
		for n, size := 1, 0; len(good) > 0 && n <= mostTxs && size < mostBytes; n *= 2 {
			for len(txs) < n {
				tx := good[len(txs)%len(good)]
				txs, size = append(txs, tx), size+len(tx)
			}
			lent := cloneTransactions(txs)
			checks, refusal := t.judge.CheckLimits(era, lent)
			if !checks {
				return nil
			}
			ok, err := t.passes(t.judge, era, txs...)
			if err = cmp.Or(err, during(unchanged(lent, txs), "CheckLimits")); err != nil {
				return err
			}
			if ok != (refusal == nil) {
				return fmt.Errorf("for %s, each of which passes alone, Check says %t and CheckLimits %t", t.describeIn(era, txs), ok, !ok)
			}
		}
	}
	return nil
}

func (t *machineTrial) recheck(r *machineRun) error { return t.recheckWith(t.dice, r.machine) }

func (t *machineTrial) recheckWith(d dice, machine Machine) error {
	first := pick(d, t.verdicts)
	if len(t.refused) > 0 && d.oneIn(4) {
		first = pick(d, t.refused)
	}
	got, err := t.passes(machine, first.era, first.tx)
	if err == nil && got != first.passes {
		return fmt.Errorf("the verdict on %s is not the one that it got at first", t.describeIn(first.era, [][]byte{first.tx}))
	}
	return err
}
