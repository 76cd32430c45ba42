package ledger

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/signature"
)

const (
	transactionVersion = 1
	// MaxEntries is how many accounts a transaction can name.
	MaxEntries = math.MaxUint8

	minEntryBytes       = 1 + 32 + 8
	maxEntryBytes       = minEntryBytes + 8 + 2*8 + 8 + signature.Size
	maxTransactionBytes = 2 + MaxEntries*maxEntryBytes
	paymentBytes        = 2 + 2*minEntryBytes + 8 + signature.Size
)

// Flags say which fields follow an entry's address. They come in this order.
type Flags uint8

// What an entry can do. With Pays or SetsMinimum it also has a nonce and a signature.
const (
	Pays Flags = 1 << iota
	Receives
	StatesBalance
	SetsMinimum
	flagsEnd
)

// The reasons are made once, so that parsing allocates nothing even when it fails.
var (
	errTxVersion   = fmt.Errorf("%w: the only transaction version is %d", errs.Version, transactionVersion)
	errTxTooLarge  = fmt.Errorf("%w: the limit is %d bytes", errs.TooLarge, maxTransactionBytes)
	errTxLength    = fmt.Errorf("%w: too short or too long for its entries and signatures", errs.Encoding)
	errEntryFlags  = fmt.Errorf("%w: an entry has an unknown flag", errs.Encoding)
	errEntryIdle   = fmt.Errorf("%w: an entry does nothing, or has an amount of zero", errs.Encoding)
	errEntryBoth   = fmt.Errorf("%w: an entry both pays and receives", errs.Encoding)
	errEntryOrder  = fmt.Errorf("%w: an address is repeated or out of order", errs.Encoding)
	errLastNonce   = fmt.Errorf("%w: a nonce is 2^64-1, which has no successor", errs.Encoding)
	errMakesMoney  = fmt.Errorf("%w: the entries receive more than they pay", errs.Encoding)
	errNoSignature = fmt.Errorf("%w: no entry pays or sets a minimum, so nobody signs", errs.Encoding)
)

// ErrSumWraps means that what a transaction pays, or receives, is past 64 bits.
var ErrSumWraps = fmt.Errorf("%w: the amounts add up to more than 64 bits", errs.Encoding)

// Invalid returns the reason as an errs.Transaction.
func Invalid(reason error) error { return fmt.Errorf("%w: %w", errs.Transaction, reason) }

// A Tx is a view of a transaction's bytes. Parsing into one again reuses its memory.
type Tx struct {
	Entries []Entry
	Fee     uint64
	Body    []byte // All but the signatures.
}

// An Entry is one account's part in a transaction. Fields that its flags leave out are zero.
type Entry struct {
	Address                *Address
	Signature              *[signature.Size]byte
	Pays, Receives         uint64
	Balance, Nonce         uint64
	OldMinimum, NewMinimum uint64
	Flags                  Flags
}

// Has reports whether the entry has any of the flags.
func (e *Entry) Has(flags Flags) bool { return e.Flags&flags != 0 }

// Signs reports whether the entry's account must sign.
func (e *Entry) Signs() bool { return e.Has(Pays | SetsMinimum) }

// Parse applies every rule that needs neither state nor a look at the signatures.
func (t *Tx) Parse(data []byte) error {
	if len(data) > maxTransactionBytes {
		return errTxTooLarge
	}
	if len(data) > 0 && data[0] != transactionVersion {
		return errTxVersion
	}
	if len(data) < 2 || int(data[1]) > (len(data)-2)/minEntryBytes {
		return errTxLength
	}
	count, rest := int(data[1]), data[2:]
	t.Entries = slices.Grow(t.Entries[:0], count)[:count]
	for i := range t.Entries {
		var err error
		if rest, err = t.Entries[i].read(rest); err != nil {
			return err
		}
		if i > 0 && bytes.Compare(t.Entries[i-1].Address[:], t.Entries[i].Address[:]) >= 0 {
			return errEntryOrder
		}
	}
	t.Body = data[:len(data)-len(rest)]
	if err := t.readSignatures(rest); err != nil {
		return err
	}
	return t.settleFee()
}

// entryBytes is the length of an entry with each set of flags.
var entryBytes = func() (lengths [flagsEnd]int) {
	for flags := range flagsEnd {
		lengths[flags] = len((&Entry{Address: new(Address), Flags: flags}).append(nil))
	}
	return lengths
}()

// read takes an entry off the front of data. Each transaction is parsed several times in
// each block that runs it, so this checks the length once, and not for each field.
func (e *Entry) read(data []byte) (rest []byte, err error) {
	switch {
	case len(data) > 0 && Flags(data[0]) >= flagsEnd:
		return nil, errEntryFlags
	case len(data) == 0 || len(data) < entryBytes[data[0]]:
		return nil, errTxLength
	}
	e.Flags, e.Address, e.Signature = Flags(data[0]), (*Address)(data[1:]), nil
	at := 1 + len(e.Address)
	field := func(flags Flags) uint64 {
		if !e.Has(flags) {
			return 0
		}
		at += 8
		return binary.BigEndian.Uint64(data[at-8 : at])
	}
	e.Pays, e.Receives, e.Balance = field(Pays), field(Receives), field(StatesBalance)
	e.OldMinimum, e.NewMinimum, e.Nonce = field(SetsMinimum), field(SetsMinimum), field(Pays|SetsMinimum)
	switch {
	case e.Has(Pays) && e.Has(Receives):
		return nil, errEntryBoth
	case e.Flags == 0, e.Has(Pays|Receives) && e.Pays|e.Receives == 0:
		return nil, errEntryIdle
	case e.Nonce == math.MaxUint64:
		return nil, errLastNonce
	}
	return data[at:], nil
}

func (t *Tx) readSignatures(data []byte) error {
	signed := false
	for i := range t.Entries {
		if e := &t.Entries[i]; e.Signs() {
			if len(data) < signature.Size {
				return errTxLength
			}
			e.Signature, signed, data = (*[signature.Size]byte)(data), true, data[signature.Size:]
		}
	}
	switch {
	case len(data) > 0:
		return errTxLength
	case !signed: // Without a nonce it could run again and again.
		return errNoSignature
	}
	return nil
}

// settleFee sets the fee, which is not encoded: it is what the entries leave over.
func (t *Tx) settleFee() error {
	var paid, received uint64
	for i := range t.Entries {
		e := &t.Entries[i]
		if paid, received = paid+e.Pays, received+e.Receives; paid < e.Pays || received < e.Receives {
			return ErrSumWraps
		}
	}
	if received > paid {
		return errMakesMoney
	}
	t.Fee = paid - received
	return nil
}

// Encode returns the bytes of a transaction with the given entries, which it sorts, and
// zeros for each nil signature. Only [Tx.Parse] tells whether those bytes are well formed.
func Encode(entries []Entry) []byte {
	slices.SortFunc(entries, func(a, b Entry) int { return bytes.Compare(a.Address[:], b.Address[:]) })
	b := append(make([]byte, 0, paymentBytes), transactionVersion, byte(len(entries)))
	for i := range entries {
		b = entries[i].append(b)
	}
	for i := range entries {
		if e := &entries[i]; e.Signs() {
			b = append(b, cmp.Or(e.Signature, &unsigned)[:]...)
		}
	}
	return b
}

var unsigned [signature.Size]byte

func (e *Entry) append(b []byte) []byte {
	b = append(append(b, byte(e.Flags)), e.Address[:]...)
	field := func(flags Flags, value uint64) {
		if e.Has(flags) {
			b = binary.BigEndian.AppendUint64(b, value)
		}
	}
	field(Pays, e.Pays)
	field(Receives, e.Receives)
	field(StatesBalance, e.Balance)
	field(SetsMinimum, e.OldMinimum)
	field(SetsMinimum, e.NewMinimum)
	field(Pays|SetsMinimum, e.Nonce)
	return b
}
