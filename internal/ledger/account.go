package ledger

import (
	"encoding/binary"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/trie"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// An Account is what the ledger holds for an address. The zero Account has no record.
type Account = trie.Value

const (
	accountVersion     = 1
	accountFieldsBytes = 3 * 8
	accountRecordBytes = 1 + accountFieldsBytes
)

func appendAccountRecord(b []byte, a Account) []byte {
	return appendAccountFields(append(b, accountVersion), a)
}

func appendAccountFields(b []byte, a Account) []byte {
	b = binary.BigEndian.AppendUint64(b, a.Balance)
	b = binary.BigEndian.AppendUint64(b, a.Nonce)
	return binary.BigEndian.AppendUint64(b, a.Minimum)
}

func readAccountFields(r *wire.Reader) Account {
	return Account{Balance: r.Uint64(), Nonce: r.Uint64(), Minimum: r.Uint64()}
}

// DecodeAccount reads the value of one of the ledger's records. An empty value,
// which is how a record is absent, gives the zero Account.
func DecodeAccount(value []byte) (Account, error) {
	if len(value) == 0 {
		return Account{}, nil
	}
	r := wire.NewReader(value)
	if version := r.Uint8(); version != accountVersion {
		return Account{}, fmt.Errorf("%w: account version %d", errs.Version, version)
	}
	account := readAccountFields(&r)
	if err := r.Close(); err != nil {
		return Account{}, fmt.Errorf("%w: account: %w", errs.Encoding, err)
	}
	if account == (Account{}) {
		return Account{}, fmt.Errorf("%w: the zero account has no record", errs.Encoding)
	}
	return account, nil
}
