package ledger

// What the tests, which work through the public Ledger, see of the inside.

const (
	FlagsEnd            = flagsEnd
	MinEntryBytes       = minEntryBytes
	PaymentBytes        = paymentBytes
	MaxTransactionBytes = maxTransactionBytes
)

var (
	ErrEntryFlags, ErrEntryIdle, ErrEntryBoth, ErrEntryOrder = errEntryFlags, errEntryIdle, errEntryBoth, errEntryOrder

	ErrNonceSpent, ErrNonceEarly, ErrCannotPay = errNonceSpent, errNonceEarly, errCannotPay
	ErrWrongBalance, ErrBelowMinimum           = errWrongBalance, errBelowMinimum

	AppendAccountRecord = appendAccountRecord
)
