// Package signature checks Ed25519 signatures under ZIP-215, in batches, on all cores.
// ZIP-215 is the one set of rules under which every signature gets the same verdict
// alone and in a batch, so nodes agree however they group them.
package signature

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

const (
	// Size is the length of a signature in bytes.
	Size = ed25519.SignatureSize

	// MaxBatch is the most signatures in one batch. A signature's share of a batch's
	// cost falls as the batch grows, until the batch outgrows the cache.
	MaxBatch = 2048
	// Fewer signatures than this do not repay waking another core, and halving a batch.
	minBatch = 16
)

var zip215 = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}

var verifiers = sync.Pool{New: func() any { return ed25519.NewBatchVerifier() }}

// A Claim says that Signer has signed Digest.
type Claim struct {
	// Tx is the caller's, to tell what a false claim belongs to.
	Tx        int
	Signer    *[32]byte
	Signature *[Size]byte
	Digest    [32]byte
}

// Holds reports whether the claim is true. It is the plain check, without a batch.
func (c *Claim) Holds() bool {
	return ed25519.VerifyWithOptions(c.Signer[:], c.Digest[:], c.Signature[:], zip215)
}

// FirstFalse returns the first claim that is false, or nil. It is safe for concurrent use.
func FirstFalse(claims []Claim) *Claim {
	workers := min(runtime.GOMAXPROCS(0), max(1, len(claims)/minBatch))
	rounds := (len(claims)-1)/(workers*MaxBatch) + 1
	batches := int64(workers * rounds)
	found := make([]*Claim, batches)

	// Batches are taken in order and always finished, so none before a failed one is skipped.
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < batches; i = next.Add(1) - 1 {
			n := int64(len(claims))
			if found[i] = firstFalseInBatch(claims[n*i/batches : n*(i+1)/batches]); found[i] != nil {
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

func firstFalseInBatch(claims []Claim) *Claim {
	if len(claims) > 1 && HoldTogether(claims) {
		return nil
	}
	if i := slices.IndexFunc(claims, func(c Claim) bool { return !c.Holds() }); i >= 0 {
		return &claims[i]
	}
	return nil
}

// HoldTogether reports whether all of one or more claims are true, in one batch on one core.
func HoldTogether(claims []Claim) bool {
	batch := verifiers.Get().(*ed25519.BatchVerifier)
	defer verifiers.Put(batch)
	// Expanding a key pays only if the key is used again.
	batch.Reset().ForceNoPublicKeyExpansion()
	for i := range claims {
		c := &claims[i]
		batch.AddWithOptions(c.Signer[:], c.Digest[:], c.Signature[:], zip215)
	}
	return batch.VerifyBatchOnly(nil)
}
