package records

import (
	"errors"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// A Source is the reading half of a store.
type Source interface {
	Get(key []byte) ([]byte, error)
	Scan(prefix []byte, visit func(key, value []byte) error) error
}

// A Reader reads records. All its errors are faults, and those for bad or missing
// records match errs.Corrupt too.
type Reader struct {
	Source Source
}

// decodeRecord checks a stored value and hands it to decode.
func decodeRecord(key, stored []byte, decode func(value []byte) error) error {
	value, err := Unseal(key, stored)
	if err != nil {
		return errs.AsFault(err)
	}
	if err = decode(value); err != nil && (key[0] != MetaKind || !errors.Is(err, errs.Version)) {
		err = fmt.Errorf("%w: %s: %w", errs.Corrupt, Describe(key), err)
	}
	return errs.AsFault(err)
}

// Find decodes a record, if there is one.
func (a Reader) Find(key []byte, decode func(value []byte) error) (found bool, err error) {
	stored, err := a.Source.Get(key)
	if err != nil {
		return false, errs.AsFault(fmt.Errorf("reading %s: %w", Describe(key), err))
	}
	if stored == nil {
		return false, nil
	}
	return true, decodeRecord(key, stored, decode)
}

// Need decodes a record that must be there.
func (a Reader) Need(key []byte, decode func(value []byte) error) error {
	found, err := a.Find(key, decode)
	if err == nil && !found {
		return errs.AsFault(fmt.Errorf("%w: %s is missing", errs.Corrupt, Describe(key)))
	}
	return err
}

// Scan decodes each record of a kind. The key that decode gets lacks the kind.
func (a Reader) Scan(kind byte, decode func(key, value []byte) error) error {
	return errs.AsFault(a.Source.Scan([]byte{kind}, func(key, stored []byte) error {
		return decodeRecord(key, stored, func(value []byte) error { return decode(key[1:], value) })
	}))
}

// Order returns the record of a position, which must be there.
func (a Reader) Order(position uint64) (rec Order, err error) {
	err = a.Need(OrderKey(position), rec.Decode)
	return rec, err
}

// Place returns where a block is in the order, if it is.
func (a Reader) Place(block Hash) (place Place, ordered bool, err error) {
	ordered, err = a.Find(Key(PlaceKind, block), place.Decode)
	return place, ordered, err
}

// Tx returns where a transaction is in the order, or the zero Tx.
func (a Reader) Tx(id Hash) (rec Tx, err error) {
	_, err = a.Find(Key(TxKind, id), rec.Decode)
	return rec, err
}
