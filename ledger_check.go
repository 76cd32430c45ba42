package mazzaroth

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

const (
	// A signature's share of a batch's cost falls as the batch grows, until the
	// batch outgrows the cache.
	maxSignatureBatch = 2048
	// Fewer signatures than this do not repay waking another core.
	minSignatureBatch = 4
)

// zip215 is the one set of rules under which every signature gets the same verdict
// alone and in a batch.
var zip215 = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}

var batchVerifiers = sync.Pool{New: func() any { return ed25519.NewBatchVerifier() }}

// A signatureClaim is one signature that a transaction needs.
type signatureClaim struct {
	tx        int
	signer    *Address
	signature *[ed25519.SignatureSize]byte
	digest    Hash
}

// Check reports whether all the transactions are well formed and signed for this
// network. It checks signatures under ZIP-215, in batches, on all cores. An error
// matches [ErrTransaction] and names the index of the first malformed transaction,
// or else of the first wrongly signed one. It is safe for concurrent use.
func (l *Ledger) Check(txs [][]byte) error {
	claims, err := signatureClaims(l.network, txs)
	if err != nil {
		return err
	}
	if c := firstForgery(claims); c != nil {
		return fmt.Errorf("%w %d: the signature of %v is missing, false or for another network", ErrTransaction, c.tx, *c.signer)
	}
	return nil
}

func signatureClaims(network Hash, txs [][]byte) ([]signatureClaim, error) {
	var parsed parsedTx
	claims := make([]signatureClaim, 0, min(len(txs), maxSignatureBatch))
	for i, tx := range txs {
		if err := parsed.parse(tx); err != nil {
			return nil, fmt.Errorf("%w %d: %w", ErrTransaction, i, err)
		}
		digest := signedDigest(network, parsed.body)
		for j := range parsed.entries {
			if e := &parsed.entries[j]; e.signs() {
				claims = append(claims, signatureClaim{i, e.address, e.signature, digest})
			}
		}
	}
	return claims, nil
}

// firstForgery returns the first claim that is false, or nil.
func firstForgery(claims []signatureClaim) *signatureClaim {
	workers := min(runtime.GOMAXPROCS(0), max(1, len(claims)/minSignatureBatch))
	rounds := (len(claims)-1)/(workers*maxSignatureBatch) + 1
	batches := int64(workers * rounds)
	found := make([]*signatureClaim, batches)

	// Batches are taken in order and always finished, so none before a failed one is skipped.
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < batches; i = next.Add(1) - 1 {
			n := int64(len(claims))
			if found[i] = firstForgeryInBatch(claims[n*i/batches : n*(i+1)/batches]); found[i] != nil {
				next.Store(batches)
			}
		}
	}
	var others sync.WaitGroup
	for range workers - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
	for _, c := range found {
		if c != nil {
			return c
		}
	}
	return nil
}

func firstForgeryInBatch(claims []signatureClaim) *signatureClaim {
	if len(claims) > 1 && verifyTogether(claims) {
		return nil
	}
	if i := slices.IndexFunc(claims, func(c signatureClaim) bool { return !c.verify() }); i >= 0 {
		return &claims[i]
	}
	return nil
}

func (c *signatureClaim) verify() bool {
	return ed25519.VerifyWithOptions(c.signer[:], c.digest[:], c.signature[:], zip215)
}

func verifyTogether(claims []signatureClaim) bool {
	batch := batchVerifiers.Get().(*ed25519.BatchVerifier)
	defer batchVerifiers.Put(batch)
	// Expanding a key pays only if the key is used again.
	batch.Reset().ForceNoPublicKeyExpansion()
	for i := range claims {
		c := &claims[i]
		batch.AddWithOptions(c.signer[:], c.digest[:], c.signature[:], zip215)
	}
	return batch.VerifyBatchOnly(nil)
}
