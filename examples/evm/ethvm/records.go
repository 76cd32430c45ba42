package ethvm

import (
	"encoding/binary"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/params"
	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// The state is a flat set of records. A key is the format's version, a kind and an
// address. No record holds a hash of others, so none can contradict another.
const (
	recordVersion = 1

	// In this order, an account is loaded before all that belongs to it.
	accountKind = 'a' // the nonce in 8 bytes, then the balance without leading zeros
	codeKind    = 'c' // the account's code
	slotKind    = 's' // + the slot: its value without leading zeros

	accountKeyBytes = 2 + common.AddressLength
	slotKeyBytes    = accountKeyBytes + common.HashLength
	nonceBytes      = 8
)

func keyOf(kind byte, address common.Address) string {
	return string([]byte{recordVersion, kind}) + string(address[:])
}

func accountKey(address common.Address) string { return keyOf(accountKind, address) }

func codeKey(address common.Address) string { return keyOf(codeKind, address) }

func slotKey(address common.Address, slot common.Hash) string {
	return keyOf(slotKind, address) + string(slot[:])
}

func splitKey(key string) (kind byte, address common.Address, slot string) {
	copy(address[:], key[2:])
	return key[1], address, key[accountKeyBytes:]
}

func encodeAccount(nonce uint64, balance *uint256.Int) string {
	return string(append(binary.BigEndian.AppendUint64(nil, nonce), balance.Bytes()...))
}

func decodeAccount(value string) (nonce uint64, balance *uint256.Int) {
	return binary.BigEndian.Uint64([]byte(value[:nonceBytes])), new(uint256.Int).SetBytes([]byte(value[nonceBytes:]))
}

// checkRecord refuses all but the one encoding of a record, or of its deletion.
func checkRecord(key, value string) error {
	if key != "" && key[0] != recordVersion {
		return fmt.Errorf("%w: record %x has version %d, and this release reads %d", mazzaroth.ErrVersion, key, key[0], recordVersion)
	}
	var ok bool
	switch {
	case len(key) == accountKeyBytes && key[1] == accountKind:
		ok = value == "" || len(value) >= nonceBytes && isWord(value[nonceBytes:])
	case len(key) == accountKeyBytes && key[1] == codeKind:
		ok = len(value) <= params.MaxCodeSize
	case len(key) == slotKeyBytes && key[1] == slotKind:
		ok = isWord(value)
	}
	if !ok {
		return fmt.Errorf("%w: record %x is no account, slot, or code of at most %d bytes", mazzaroth.ErrEncoding, key, params.MaxCodeSize)
	}
	return nil
}

// isWord reports whether s is a number of up to 256 bits, without leading zeros.
func isWord(s string) bool { return s == "" || len(s) <= common.HashLength && s[0] != 0 }

// changes maps keys to values. An empty value stands for no record.
type changes map[string]string

func (c changes) sorted() iter.Seq[mazzaroth.Record] {
	return func(yield func(mazzaroth.Record) bool) {
		for _, key := range slices.Sorted(maps.Keys(c)) {
			if !yield(mazzaroth.Record{Key: []byte(key), Value: []byte(c[key])}) {
				return
			}
		}
	}
}

// note keeps in c the value that key had when c was empty, for as long as the key
// has another. So a step that is applied and reverted leaves nothing behind.
func (c changes) note(key, old, value string) {
	if first, ok := c[key]; !ok {
		c[key] = old
	} else if first == value {
		delete(c, key)
	}
}
