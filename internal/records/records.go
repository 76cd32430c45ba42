// Package records lays out what an engine keeps in its store, reads it back with its
// checksums checked, and collects the changes of a commit into one batch. It treats
// headers, bodies and the state as bytes. docs/storage.md has the formats.
package records

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

type (
	// Hash can be assigned to and from the public type of that name.
	Hash = [32]byte
	// Record can too.
	Record = struct{ Key, Value []byte }
)

// Version covers every record. The meta record's key, its first byte and
// the checksum stay the same in all versions, so that any release can tell a
// newer store from a damaged one.
//
// Version 2 has headers of version 2, and Orders with an era and a time. A store stays at
// version 1 until it holds such a header, so that the first release can still open it.
const Version = 2

// A key's first byte says what the record is.
const (
	MetaKind   = 'm' // the meta record
	HeaderKind = 'h' // + block hash: the header
	BodyKind   = 'b' // + block hash: the transactions
	RecentKind = 'r' // + block hash: a Recent, while the block belongs in memory
	PlaceKind  = 'p' // + block hash: a Place, while the block is in the order
	OrderKind  = 'o' // + position: an Order
	TxKind     = 't' // + transaction ID: a Tx
	StateKind  = 's' // + the state machine's key: its value

	// The first release passes over these kinds. Each value has its own version.
	ConfirmedKind = 'c' // a Confirmed
	IdleKind      = 'i' // + block hash: an Idle, while the block counts as that
	PoolKind      = 'x' // + serial number: some of the node's own pooled transactions
	LoadingKind   = 'l' // a snapshot is being loaded
	RewoundKind   = 'u' // + position + the hash of the head-chain block that ordered it: a Rewound
)

// MetaKey is the key of the one [Meta] record.
var MetaKey = []byte{MetaKind}

// Key returns the key of a record that goes by a hash.
func Key(kind byte, hash Hash) []byte {
	return append(append(make([]byte, 0, 1+len(hash)), kind), hash[:]...)
}

// OrderKey returns the key of a position's [Order] record.
func OrderKey(position uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{OrderKind}, position)
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum covers the key too, so that a value under the wrong key is caught.
func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// Seal appends the checksum to value.
func Seal(key, value []byte) Record {
	return Record{Key: key, Value: binary.BigEndian.AppendUint32(value, checksum(key, value))}
}

// Unseal returns a stored value without its checksum.
func Unseal(key, stored []byte) ([]byte, error) {
	n := len(stored) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(stored[n:]) != checksum(key, stored[:n]) {
		return nil, fmt.Errorf("%w: %s fails its checksum", errs.Corrupt, Describe(key))
	}
	return stored[:n:n], nil
}

func kindOf(key []byte) byte {
	if len(key) == 0 {
		return 0
	}
	return key[0]
}

// Describe names a record in a message.
func Describe(key []byte) string {
	kind, ok := map[byte]string{
		MetaKind: "meta", HeaderKind: "header", BodyKind: "body", RecentKind: "recent-block", PlaceKind: "position",
		OrderKind: "order", TxKind: "transaction", StateKind: "state", ConfirmedKind: "confirmed-block",
		IdleKind: "idle-block", PoolKind: "mempool", LoadingKind: "loading", RewoundKind: "rewound-block",
	}[kindOf(key)]
	if !ok {
		kind = "foreign"
	}
	return fmt.Sprintf("%s record %x", kind, key)
}

// Meta says where the engine stands.
type Meta struct {
	Genesis, Best, Final Hash
	// Floor is the size from which blocks belong in memory, or 0 if all do.
	Floor uint64
	// First is the first position that has an Order.
	First uint64
	// Recent counts the Recents, so that the loss of one is noticed.
	Recent uint64
	// Version2 tells whether the store has that version, and not 1.
	Version2 bool
}

// Encode returns the stored value, without its checksum.
func (m *Meta) Encode() []byte {
	b := append([]byte{1}, m.Genesis[:]...)
	if m.Version2 {
		b[0] = 2
	}
	b = append(append(b, m.Best[:]...), m.Final[:]...)
	for _, n := range []uint64{m.Floor, m.First, m.Recent} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return b
}

// Decode reads what Encode wrote.
func (m *Meta) Decode(value []byte) error {
	r := wire.NewReader(value)
	version := r.Uint8()
	if m.Version2 = version == 2; (version < 1 || version > Version) && r.Err() == nil {
		return fmt.Errorf("%w: the store has version %d, and this release reads 1 to %d", errs.Version, version, Version)
	}
	m.Genesis, m.Best, m.Final = r.Array(), r.Array(), r.Array()
	m.Floor, m.First, m.Recent = r.Uint64(), r.Uint64(), r.Uint64()
	return r.Close()
}

// A Recent lists a block for loading when the store is opened.
type Recent struct {
	Size uint64
}

// Encode returns the stored value, without its checksum.
func (rec *Recent) Encode() []byte {
	return append(binary.BigEndian.AppendUint64(make([]byte, 0, 16), rec.Size), 0)
}

// Decode reads what Encode wrote.
func (rec *Recent) Decode(value []byte) error {
	r := wire.NewReader(value)
	rec.Size = r.Uint64()
	r.Uint8() // The first release's mark of a wrong root, which an upgrade can make false.
	return r.Close()
}

// ConfirmedKey is the key of the one [Confirmed] record.
var ConfirmedKey = []byte{ConfirmedKind}

// Confirmed names the last confirmed block, which the blocks alone do not tell: it
// stays confirmed though a rival turns up later.
type Confirmed struct {
	Block Hash
}

// Encode returns the stored value, without its checksum.
func (c *Confirmed) Encode() []byte { return append([]byte{1}, c.Block[:]...) }

// Decode reads what Encode wrote.
func (c *Confirmed) Decode(value []byte) error {
	r := wire.NewReader(value)
	version := r.Uint8()
	c.Block = r.Array()
	return closeVersion1(&r, version)
}

// An Idle says how much of the room for idle blocks one of them takes.
type Idle struct {
	Bytes uint32
}

// Encode returns the stored value, without its checksum.
func (i *Idle) Encode() []byte { return binary.BigEndian.AppendUint32([]byte{1}, i.Bytes) }

// Decode reads what Encode wrote.
func (i *Idle) Decode(value []byte) error {
	r := wire.NewReader(value)
	version := r.Uint8()
	i.Bytes = r.Uint32()
	return closeVersion1(&r, version)
}

func closeVersion1(r *wire.Reader, version uint8) error {
	if version != 1 {
		return fmt.Errorf("%w: record version %d", errs.Version, version)
	}
	return r.Close()
}

// Nowhere stands for no position. In a Place, it marks a block that was
// ordered before the snapshot that the node started from.
const Nowhere = ^uint64(0)

// A Place says where a block is in the order.
type Place struct {
	Position uint64
	// Via is the head-chain block that it is, or that merges it. Its weight and
	// counted work give the confirmations.
	Via          Hash
	Weight, Work uint256.Int
}

// Encode returns the stored value, without its checksum.
func (p *Place) Encode() []byte {
	b := append(binary.BigEndian.AppendUint64(make([]byte, 0, 80), p.Position), p.Via[:]...)
	for _, n := range [][]byte{p.Weight.Bytes(), p.Work.Bytes()} {
		b = append(append(b, byte(len(n))), n...)
	}
	return b
}

// Decode reads what Encode wrote.
func (p *Place) Decode(value []byte) error {
	r := wire.NewReader(value)
	p.Position, p.Via = r.Uint64(), r.Array()
	p.Weight.SetBytes(r.Bytes(uint64(r.Uint8())))
	p.Work.SetBytes(r.Bytes(uint64(r.Uint8())))
	return r.Close()
}

// eraFollows is a bit of an Order's stored share.
const eraFollows = 1 << 63

// An Order holds what reverting a position needs, but for the block's body.
type Order struct {
	Block, Previous, Miner Hash
	Share                  uint64
	Era                    uint8
	Time                   uint64
	// Accepted and Data are the receipt.
	Accepted []bool
	Data     []byte
}

// Encode returns the stored value, without its checksum.
func (o *Order) Encode() []byte {
	b := make([]byte, 0, 128+len(o.Accepted)/8+len(o.Data))
	b = append(append(append(b, o.Block[:]...), o.Previous[:]...), o.Miner[:]...)
	if o.Era == 0 && o.Time == 0 {
		b = binary.BigEndian.AppendUint64(b, o.Share)
	} else {
		b = binary.BigEndian.AppendUint64(append(binary.BigEndian.AppendUint64(b, o.Share|eraFollows), o.Era), o.Time)
	}
	b = binary.BigEndian.AppendUint32(b, uint32(len(o.Accepted)))
	return append(AppendBits(b, o.Accepted), o.Data...)
}

// Decode reads what Encode wrote.
func (o *Order) Decode(value []byte) error {
	r := wire.NewReader(value)
	o.Block, o.Previous, o.Miner, o.Share = r.Array(), r.Array(), r.Array(), r.Uint64()
	if o.Era, o.Time = 0, 0; o.Share&eraFollows != 0 {
		o.Share, o.Era, o.Time = o.Share&^eraFollows, r.Uint8(), r.Uint64()
	}
	n := uint64(r.Uint32())
	o.Accepted = nil
	if packed := r.Bytes((n + 7) / 8); packed != nil {
		o.Accepted = make([]bool, n)
		for i := range o.Accepted {
			o.Accepted[i] = packed[i/8]>>(i%8)&1 != 0
		}
	}
	o.Data = r.Bytes(uint64(r.Len()))
	return r.Close()
}

// A Rewound is a position that a rewind has deleted, for followers that are past it.
type Rewound struct {
	// Before is the head-chain block that ordered the position before.
	Before Hash
	Block  []byte // encoded
	Order  Order
}

// RewoundKey returns the key of the [Rewound] of a position that via ordered.
func RewoundKey(position uint64, via Hash) []byte {
	return append(binary.BigEndian.AppendUint64([]byte{RewoundKind}, position), via[:]...)
}

// Encode returns the stored value, without its checksum.
func (rec *Rewound) Encode() []byte {
	b := binary.BigEndian.AppendUint32(append([]byte{1}, rec.Before[:]...), uint32(len(rec.Block)))
	return append(append(b, rec.Block...), rec.Order.Encode()...)
}

// Decode reads what Encode wrote.
func (rec *Rewound) Decode(value []byte) error {
	r := wire.NewReader(value)
	version := r.Uint8()
	rec.Before, rec.Block = r.Array(), r.Bytes(uint64(r.Uint32()))
	order := r.Bytes(uint64(r.Len()))
	if err := closeVersion1(&r, version); err != nil {
		return err
	}
	return rec.Order.Decode(order)
}

// AppendBits packs eight bits to a byte, the lowest first.
func AppendBits(b []byte, bits []bool) []byte {
	for i, bit := range bits {
		if i%8 == 0 {
			b = append(b, 0)
		}
		if bit {
			b[len(b)-1] |= 1 << (i % 8)
		}
	}
	return b
}

// A Tx says where in the order a transaction first came, and where it was
// first accepted. Later copies are left out. Since positions are undone from the
// end, that is enough to undo the record exactly.
type Tx struct {
	First, Accepted TxPlace
}

const txRecordBytes = 2 * (8 + 4)

// A TxPlace is a position and an index in that block. Position 0 is none, since
// genesis has no transactions.
type TxPlace struct {
	Position uint64
	Index    uint32
}

// Decisive returns the copy that settles the transaction's fate.
func (t *Tx) Decisive() TxPlace {
	if t.Accepted.Position != 0 {
		return t.Accepted
	}
	return t.First
}

// Encode returns the stored value, without its checksum.
func (t *Tx) Encode() []byte {
	b := make([]byte, 0, txRecordBytes)
	for _, at := range []TxPlace{t.First, t.Accepted} {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, at.Position), at.Index)
	}
	return b
}

// Decode reads what Encode wrote.
func (t *Tx) Decode(value []byte) error {
	r := wire.NewReader(value)
	t.First = TxPlace{r.Uint64(), r.Uint32()}
	t.Accepted = TxPlace{r.Uint64(), r.Uint32()}
	return r.Close()
}
