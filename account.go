package mazzaroth

import (
	"encoding/binary"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// An Account is what the [Ledger] holds for an address. Every address has one;
// the zero Account takes no room and leaves no trace in the root.
type Account struct {
	Balance uint64 `json:"balance"`
	// Nonce counts the accepted transactions that the account has signed.
	Nonce uint64 `json:"nonce"`
	// Minimum is the least amount that it accepts from a transaction.
	// Fees and rewards reach it all the same.
	Minimum uint64 `json:"minimum"`
}

const (
	accountVersion     = 1
	accountFieldsBytes = 3 * 8
	accountRecordBytes = 1 + accountFieldsBytes
)

func (a Account) appendFields(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, a.Balance)
	b = binary.BigEndian.AppendUint64(b, a.Nonce)
	return binary.BigEndian.AppendUint64(b, a.Minimum)
}

func readAccountFields(r *wire.Reader) Account {
	return Account{Balance: r.Uint64(), Nonce: r.Uint64(), Minimum: r.Uint64()}
}

// decodeAccount reads the value of one of the ledger's records. An empty value,
// which is how a record is absent, gives the zero Account.
func decodeAccount(value []byte) (Account, error) {
	if len(value) == 0 {
		return Account{}, nil
	}
	r := wire.NewReader(value)
	if version := r.Uint8(); version != accountVersion {
		return Account{}, fmt.Errorf("%w: account version %d", ErrVersion, version)
	}
	account := readAccountFields(&r)
	if err := r.Close(); err != nil {
		return Account{}, fmt.Errorf("%w: account: %w", ErrEncoding, err)
	}
	if account == (Account{}) {
		return Account{}, fmt.Errorf("%w: the zero account has no record", ErrEncoding)
	}
	return account, nil
}
