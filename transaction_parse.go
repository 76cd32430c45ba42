package mazzaroth

import (
	"bytes"
	"fmt"
	"math"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

const (
	transactionVersion = 1
	maxEntries         = maxShortField

	minEntryBytes       = 1 + 32 + 8
	maxEntryBytes       = minEntryBytes + 8 + 2*8 + 8 + ed25519.SignatureSize
	maxTransactionBytes = 2 + maxEntries*maxEntryBytes
	paymentBytes        = 2 + 2*minEntryBytes + 8 + ed25519.SignatureSize
)

// entryFlags say which fields follow an entry's address. They come in this order.
type entryFlags uint8

const (
	entryPays entryFlags = 1 << iota
	entryReceives
	entryStatesBalance
	entrySetsMinimum
	entryFlagsEnd
)

// The reasons are made once, so that parsing allocates nothing even when it fails.
var (
	errTxVersion   = fmt.Errorf("%w: the only transaction version is %d", ErrVersion, transactionVersion)
	errTxTooLarge  = fmt.Errorf("%w: the limit is %d bytes", ErrTooLarge, maxTransactionBytes)
	errTxLength    = fmt.Errorf("%w: too short or too long for its entries and signatures", ErrEncoding)
	errEntryFlags  = fmt.Errorf("%w: an entry has an unknown flag", ErrEncoding)
	errEntryIdle   = fmt.Errorf("%w: an entry does nothing, or has an amount of zero", ErrEncoding)
	errEntryBoth   = fmt.Errorf("%w: an entry both pays and receives", ErrEncoding)
	errEntryOrder  = fmt.Errorf("%w: an address is repeated or out of order", ErrEncoding)
	errLastNonce   = fmt.Errorf("%w: a nonce is 2^64-1, which has no successor", ErrEncoding)
	errSumWraps    = fmt.Errorf("%w: the amounts add up to more than 64 bits", ErrEncoding)
	errMakesMoney  = fmt.Errorf("%w: the entries receive more than they pay", ErrEncoding)
	errNoSignature = fmt.Errorf("%w: no entry pays or sets a minimum, so nobody signs", ErrEncoding)
)

// A parsedTx is a view of a transaction's bytes. Parsing into one again reuses its memory.
type parsedTx struct {
	entries []parsedEntry
	fee     uint64
	body    []byte // All but the signatures.
}

// A parsedEntry is a [TxEntry]. Fields that its flags leave out are zero.
type parsedEntry struct {
	address        *Address
	signature      *[ed25519.SignatureSize]byte
	pays, receives uint64
	balance, nonce uint64
	minimum        MinimumChange
	flags          entryFlags
}

func (e *parsedEntry) has(flags entryFlags) bool { return e.flags&flags != 0 }
func (e *parsedEntry) signs() bool               { return e.has(entryPays | entrySetsMinimum) }

// parse applies every rule that needs neither state nor a look at the signatures.
func (t *parsedTx) parse(data []byte) error {
	if len(data) > maxTransactionBytes {
		return errTxTooLarge
	}
	r := wire.NewReader(data)
	if version := r.Uint8(); r.Err() == nil && version != transactionVersion {
		return errTxVersion
	}
	t.entries = t.entries[:0]
	for i := range r.Count(uint64(r.Uint8()), minEntryBytes) {
		t.entries = append(t.entries, parsedEntry{})
		if err := t.entries[i].read(&r); err != nil {
			return err
		}
		if i > 0 && bytes.Compare(t.entries[i-1].address[:], t.entries[i].address[:]) >= 0 {
			return errEntryOrder
		}
	}
	t.body = data[:len(data)-r.Len()]
	if err := t.readSignatures(&r); err != nil {
		return err
	}
	return t.settleFee()
}

func (e *parsedEntry) read(r *wire.Reader) error {
	e.flags = entryFlags(r.Uint8())
	address := r.Bytes(32)
	if e.has(entryPays) {
		e.pays = r.Uint64()
	}
	if e.has(entryReceives) {
		e.receives = r.Uint64()
	}
	if e.has(entryStatesBalance) {
		e.balance = r.Uint64()
	}
	if e.has(entrySetsMinimum) {
		e.minimum = MinimumChange{Old: r.Uint64(), New: r.Uint64()}
	}
	if e.signs() {
		e.nonce = r.Uint64()
	}
	switch {
	case e.flags >= entryFlagsEnd:
		return errEntryFlags
	case r.Err() != nil:
		return errTxLength
	case e.has(entryPays) && e.has(entryReceives):
		return errEntryBoth
	case e.flags == 0, e.has(entryPays|entryReceives) && e.pays|e.receives == 0:
		return errEntryIdle
	case e.nonce == math.MaxUint64:
		return errLastNonce
	}
	e.address = (*Address)(address)
	return nil
}

func (t *parsedTx) readSignatures(r *wire.Reader) error {
	signed := false
	for i := range t.entries {
		if e := &t.entries[i]; e.signs() {
			signature := r.Bytes(ed25519.SignatureSize)
			if signature == nil {
				return errTxLength
			}
			e.signature, signed = (*[ed25519.SignatureSize]byte)(signature), true
		}
	}
	switch {
	case r.Err() != nil || r.Len() > 0:
		return errTxLength
	case !signed: // Without a nonce it could run again and again.
		return errNoSignature
	}
	return nil
}

// settleFee sets the fee, which is not encoded: it is what the entries leave over.
func (t *parsedTx) settleFee() error {
	var paid, received uint64
	for i := range t.entries {
		e := &t.entries[i]
		if paid, received = paid+e.pays, received+e.receives; paid < e.pays || received < e.receives {
			return errSumWraps
		}
	}
	if received > paid {
		return errMakesMoney
	}
	t.fee = paid - received
	return nil
}

// signedDigest returns what each signer of a transaction signs. Signing the body
// itself would make the cost of a check grow with the square of the signers.
func signedDigest(network Hash, body []byte) Hash {
	var buf [256]byte
	message := append(buf[:0], "mazzaroth transaction 1"...)
	return HashOf(append(append(message, network[:]...), body...))
}
