package conform

import (
	"fmt"
	"slices"
)

// A Ranker mirrors the public TxRanker.
type Ranker interface {
	Rank(tx []byte) (Rank, error)
	NextNonce(sender [32]byte) uint64
}

// A Rank mirrors the public TxRank.
type Rank struct {
	Sender                         [32]byte
	Nonce, Fee, Cost, Funds, Space uint64
}

func (t *machineTrial) rank(machine Machine) error {
	ranker := machine.Ranker()
	if ranker == nil {
		return nil
	}
	for _, tx := range slices.Concat(t.samples, t.passed[:min(len(t.passed), 8)]) {
		lent := slices.Clone(tx)
		first, firstErr := ranker.Rank(lent)
		if err := unchanged([][]byte{lent}, [][]byte{tx}); err != nil {
			return during(err, "Rank of "+brief(tx))
		}
		if second, err := ranker.Rank(lent); first != second || (err == nil) != (firstErr == nil) {
			return fmt.Errorf("two calls in a row rank %s differently", brief(tx))
		}
		if t.hostile {
			scribble(lent)
		}
	}
	return nil
}

// nonces applies the samples one by one. The mempool would never offer one whose
// nonce does not seem due.
func (t *machineTrial) nonces() error {
	machine, err := t.newMachine()
	if err != nil || machine.Ranker() == nil {
		return err
	}
	ranker := machine.Ranker()
	for i, tx := range cloneTransactions(t.samples) {
		rank, unranked := ranker.Rank(tx)
		next := ranker.NextNonce(rank.Sender)
		receipt, err := machine.Apply(Step{Position: uint64(i) + 1, Transactions: [][]byte{tx}})
		if err != nil {
			return during(err, "Apply of "+brief(tx))
		}
		if unranked == nil && receipt.Accepted[0] && rank.Nonce != next {
			return fmt.Errorf("%s has nonce %d and was accepted, though NextNonce gave %d", brief(tx), rank.Nonce, next)
		}
	}
	return nil
}
