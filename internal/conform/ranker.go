package conform

import (
	"fmt"
	"reflect"
	"slices"
)

// A Ranker mirrors all that a machine can tell the mempool.
type Ranker interface {
	Rank(era int, tx []byte) (Rank, error)
	// Relations are empty if the machine is no TxRelater.
	Relations(tx []byte) (Relations, error)
	NextNonce(sender [32]byte) uint64
}

// A Signer is an account whose nonce a transaction uses.
type Signer struct {
	Address            [32]byte
	Nonce, Cost, Funds uint64
}

// A Rank mirrors the public TxRank.
type Rank struct {
	Sender     Signer
	Fee, Space uint64
	FeeShift   uint8
}

// Relations mirror the public TxRelations.
type Relations struct {
	Cosigners               []Signer
	Spends, Creates, Awaits [][32]byte
	Conditional             bool
}

// An appraisal is all that the mempool learns of a transaction.
type appraisal struct {
	Rank
	Relations
	ranked bool
}

func (t *machineTrial) appraise(ranker Ranker, era int, tx []byte) (a appraisal, _ error) {
	lent := slices.Clone(tx)
	var refusal error
	if a.Rank, refusal = ranker.Rank(era, lent); refusal == nil {
		a.Relations, refusal = ranker.Relations(lent)
	}
	a.ranked = refusal == nil
	if t.hostile {
		defer scribble(lent)
	}
	return a, during(unchanged([][]byte{lent}, [][]byte{tx}), "Rank of "+brief(tx))
}

func (t *machineTrial) rank(r *machineRun) error {
	ranker := r.machine.Ranker()
	if ranker == nil {
		return nil
	}
	era := t.eraAt(r.at.step.Position + 1)
	txs := t.samplesOf(era)
	for _, tx := range t.passed[:min(len(t.passed), 8)] {
		if ok, err := t.passes(t.judge, era, tx); err != nil {
			return err
		} else if ok {
			txs = append(txs, tx)
		}
	}
	for _, tx := range txs {
		first, err := t.appraise(ranker, era, tx)
		if err != nil {
			return err
		}
		if second, err := t.appraise(ranker, era, tx); err != nil {
			return err
		} else if !reflect.DeepEqual(first, second) {
			return fmt.Errorf("two calls in a row rank %s differently", brief(tx))
		}
	}
	return nil
}

// oneByOne applies the samples in a block each. It calls judge for each that was ranked
// and then accepted, with the nonces that the state had expected of its signers.
func (t *machineTrial) oneByOne(judge func(tx []byte, a appraisal, expected []uint64) error) error {
	machine, err := t.newMachine()
	if err != nil || machine.Ranker() == nil {
		return err
	}
	ranker := machine.Ranker()
	var step Step
	for txs := t.samples; len(txs) > 0; txs = txs[len(step.Transactions):] {
		if step, err = t.nextStep(step, cloneTransactions(txs[:1]), false); err != nil {
			return err
		}
		var a appraisal
		var expected []uint64
		if len(step.Transactions) > 0 {
			if a, err = t.appraise(ranker, step.Era, txs[0]); err != nil {
				return err
			}
			for _, signer := range a.signers() {
				expected = append(expected, ranker.NextNonce(signer.Address))
			}
		}
		receipt, err := machine.Apply(step)
		if err == nil && a.ranked && receipt.Accepted[0] {
			err = judge(txs[0], a, expected)
		}
		if err != nil {
			return during(err, "Apply of "+t.describe(step.Transactions))
		}
	}
	return nil
}

func (a *appraisal) signers() []Signer { return append([]Signer{a.Sender}, a.Cosigners...) }

// nonces matters because the mempool never offers a transaction whose nonces do not seem due.
func (t *machineTrial) nonces() error {
	return t.oneByOne(func(tx []byte, a appraisal, expected []uint64) error {
		for i, signer := range a.signers() {
			if signer.Nonce != expected[i] {
				return fmt.Errorf("%s has nonce %d for %x and was accepted, though NextNonce gave %d", brief(tx), signer.Nonce, signer.Address, expected[i])
			}
		}
		return nil
	})
}

// coins matters because the mempool holds back a transaction that awaits a coin, and keeps
// only one of those that spend the same.
func (t *machineTrial) coins() error {
	spent := make(map[[32]byte]bool)
	return t.oneByOne(func(_ []byte, a appraisal, _ []uint64) error {
		if len(a.Awaits) > 0 {
			return fmt.Errorf("it was accepted, though it awaits %x", a.Awaits[0])
		}
		if i := slices.IndexFunc(a.Spends, func(coin [32]byte) bool { return spent[coin] }); i >= 0 {
			return fmt.Errorf("it was accepted, though it spends %x, which is used up", a.Spends[i])
		}
		for _, coin := range a.Spends {
			spent[coin] = true
		}
		for _, coin := range a.Creates {
			delete(spent, coin)
		}
		return nil
	})
}
