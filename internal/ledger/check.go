package ledger

import (
	"crypto/sha256"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/signature"
)

// Check reports whether all the transactions are well formed and signed for the
// network. An error names the first malformed one, or else the first wrongly signed.
func Check(network Hash, txs [][]byte) error {
	claims, err := Claims(network, txs)
	if err != nil {
		return err
	}
	if c := signature.FirstFalse(claims); c != nil {
		return fmt.Errorf("%w %d: the signature of %x is missing, false or for another network", errs.Transaction, c.Tx, *c.Signer)
	}
	return nil
}

// Claims returns the signatures that the transactions need, or why one is malformed.
func Claims(network Hash, txs [][]byte) ([]signature.Claim, error) {
	var parsed Tx
	claims := make([]signature.Claim, 0, min(len(txs), signature.MaxBatch))
	for i, tx := range txs {
		if err := parsed.Parse(tx); err != nil {
			return nil, fmt.Errorf("%w %d: %w", errs.Transaction, i, err)
		}
		digest := Digest(network, parsed.Body)
		for j := range parsed.Entries {
			if e := &parsed.Entries[j]; e.Signs() {
				claims = append(claims, signature.Claim{Tx: i, Signer: e.Address, Signature: e.Signature, Digest: digest})
			}
		}
	}
	return claims, nil
}

// Digest returns what each signer of a transaction signs. Signing the body
// itself would make the cost of a check grow with the square of the signers.
func Digest(network Hash, body []byte) Hash {
	var buf [256]byte
	message := append(buf[:0], "mazzaroth transaction 1"...)
	return sha256.Sum256(append(append(message, network[:]...), body...))
}
