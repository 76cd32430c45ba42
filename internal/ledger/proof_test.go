package ledger_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/ledger"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
)

// provingRig has accounts at the addresses {0} to {n-1}.
func provingRig(t require.TestingT, n int) *ledgerRig {
	balances := map[mazzaroth.Address]uint64{}
	for i := range n {
		balances[mazzaroth.Address{byte(i)}] = uint64(i + 1)
	}
	return newLedgerRig(t, balances)
}

func encodedProof(t require.TestingT, proof mazzaroth.Proof) []byte {
	encoded, err := proof.MarshalBinary()
	require.NoError(t, err)
	return encoded
}

func TestProofShowsPresenceAndAbsence(t *testing.T) {
	for _, n := range []int{0, 1, 2, 3, 100} {
		r := provingRig(t, n)
		for i := range n + 20 {
			address := mazzaroth.Address{byte(i)}
			text, err := json.Marshal(r.Prove(address))
			require.NoError(t, err)
			var proof mazzaroth.Proof
			require.NoError(t, json.Unmarshal(text, &proof))
			account, err := proof.Verify(r.root(), address)
			require.NoError(t, err)
			require.Equal(t, r.Account(address), account)
			require.Equal(t, i >= n, account == mazzaroth.Account{})
		}
	}
}

func TestProofHoldsForItsOwnRootOnly(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10, holderC: 1})
	oldRoot, old := r.root(), r.Prove(holderB)
	r.block(r.pay(holderA, holderB, 3, 0, 0))
	proof := r.Prove(holderB) // Before anyone has asked for the new root.

	account, err := proof.Verify(r.root(), holderB)
	require.NoError(t, err)
	require.Equal(t, mazzaroth.Account{Balance: 3}, account)
	_, err = old.Verify(r.root(), holderB)
	require.ErrorIs(t, err, mazzaroth.ErrStateRoot)
	_, err = old.Verify(oldRoot, holderB)
	require.NoError(t, err)
}

func TestProofOfOneAddressNeverLiesAboutAnother(t *testing.T) {
	r := provingRig(t, 20)
	for i := range byte(40) {
		proof := r.Prove(mazzaroth.Address{i})
		for j := range byte(40) {
			if account, err := proof.Verify(r.root(), mazzaroth.Address{j}); err == nil {
				require.Equal(t, r.Account(mazzaroth.Address{j}), account)
			}
		}
	}
}

func TestProofCannotBeChangedOrCutShort(t *testing.T) {
	r := provingRig(t, 8)
	for i := range byte(16) {
		address := mazzaroth.Address{i}
		refused := func(data []byte) bool {
			var proof mazzaroth.Proof
			if proof.UnmarshalBinary(data) != nil {
				return true
			}
			_, err := proof.Verify(r.root(), address)
			return err != nil
		}
		proof := r.Prove(address)
		good := encodedProof(t, proof)
		require.False(t, refused(good))
		require.True(t, refused(append(good, 0)))
		for n := range good {
			changed := slices.Clone(good)
			changed[n] ^= 1 << (n % 8)
			require.True(t, refused(changed), "byte %d", n)
			require.True(t, refused(good[:n]), "%d bytes", n)
		}
		path, err := ledger.DecodeProof(good)
		require.NoError(t, err)
		for n := range path.Siblings {
			for _, end := range []trie.Entry{path.End, {}} {
				require.True(t, refused(ledger.EncodeProof(trie.Proof{Siblings: path.Siblings[:n], End: end})))
			}
		}
	}
}

func TestProofDecoding(t *testing.T) {
	encoded := ledger.EncodeProof(trie.Proof{Siblings: make([][32]byte, trie.MaxDepth), End: trie.Entry{Value: trie.Value{Nonce: 1}}})
	require.Len(t, encoded, 8252)
	var proof mazzaroth.Proof
	require.NoError(t, proof.UnmarshalBinary(encoded))
	_, err := proof.Verify(mazzaroth.Hash{}, holderA)
	require.ErrorIs(t, err, mazzaroth.ErrStateRoot)

	require.ErrorIs(t, proof.UnmarshalBinary(append(encoded, 0)), mazzaroth.ErrTooLarge)
	for text, want := range map[string]error{
		"":                                    mazzaroth.ErrEncoding,
		"0100000z":                            mazzaroth.ErrEncoding,
		"01000002":                            mazzaroth.ErrEncoding,
		"01000001" + strings.Repeat("00", 56): mazzaroth.ErrEncoding,
		"02000000":                            mazzaroth.ErrVersion,
		"010101":                              mazzaroth.ErrTooLarge,
		strings.Repeat("z", 2*ledger.MaxProofBytes+1): mazzaroth.ErrTooLarge,
	} {
		require.ErrorIs(t, proof.UnmarshalText([]byte(text)), want, "%.20s", text)
	}
	require.Equal(t, encoded, encodedProof(t, proof))
}

func FuzzProof(f *testing.F) {
	r := provingRig(f, 8)
	root := r.root()
	for i := range byte(16) {
		f.Add(encodedProof(f, r.Prove(mazzaroth.Address{i})), i)
	}
	f.Fuzz(func(t *testing.T, data []byte, i byte) {
		var proof mazzaroth.Proof
		if proof.UnmarshalBinary(data) != nil {
			return
		}
		require.Equal(t, data, encodedProof(t, proof))
		if account, err := proof.Verify(root, mazzaroth.Address{i}); err == nil {
			require.Equal(t, r.Account(mazzaroth.Address{i}), account)
			require.Equal(t, encodedProof(t, r.Prove(mazzaroth.Address{i})), data, "an address has one proof")
		}
	})
}
