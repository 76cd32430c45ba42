package mazzaroth

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// storeVersion covers every record. The meta record's key, its first byte and
// the checksum stay the same in all versions, so that any release can tell a
// newer store from a damaged one.
const storeVersion = 1

// A key's first byte says what the record is.
const (
	metaKind   = 'm' // the meta record
	headerKind = 'h' // + block hash: the header
	bodyKind   = 'b' // + block hash: the transactions
	recentKind = 'r' // + block hash: a recentRecord, while the block belongs in memory
	placeKind  = 'p' // + block hash: a placeRecord, while the block is in the order
	orderKind  = 'o' // + position: an orderRecord
	txKind     = 't' // + transaction ID: a txRecord
	stateKind  = 's' // + the state machine's key: its value
)

var metaKey = []byte{metaKind}

func hashKey(kind byte, hash Hash) []byte {
	return append(append(make([]byte, 0, 1+len(hash)), kind), hash[:]...)
}

func orderKey(position uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{orderKind}, position)
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum covers the key too, so that a value under the wrong key is caught.
func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// sealRecord appends the checksum to value.
func sealRecord(key, value []byte) Record {
	return Record{Key: key, Value: binary.BigEndian.AppendUint32(value, checksum(key, value))}
}

// unsealRecord returns a stored value without its checksum.
func unsealRecord(key, stored []byte) ([]byte, error) {
	n := len(stored) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(stored[n:]) != checksum(key, stored[:n]) {
		return nil, fmt.Errorf("%w: %s fails its checksum", ErrCorrupt, describeKey(key))
	}
	return stored[:n:n], nil
}

func describeKey(key []byte) string {
	kind, ok := map[byte]string{
		metaKind: "meta", headerKind: "header", bodyKind: "body", recentKind: "recent-block", placeKind: "position",
		orderKind: "order", txKind: "transaction", stateKind: "state",
	}[tableOf(key)]
	if !ok {
		kind = "foreign"
	}
	return fmt.Sprintf("%s record %x", kind, key)
}

// metaRecord says where the engine stands.
type metaRecord struct {
	genesis, best, final Hash
	// floor is the size from which blocks belong in memory, or 0 if all do.
	floor uint64
	// first is the first position that has an orderRecord.
	first uint64
	// recent counts the recentRecords, so that the loss of one is noticed.
	recent uint64
}

func (m *metaRecord) encode() []byte {
	b := append([]byte{storeVersion}, m.genesis[:]...)
	b = append(append(b, m.best[:]...), m.final[:]...)
	for _, n := range []uint64{m.floor, m.first, m.recent} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return b
}

func (m *metaRecord) decode(value []byte) error {
	r := wire.NewReader(value)
	if version := r.Uint8(); version != storeVersion && r.Err() == nil {
		return fmt.Errorf("%w: the store has version %d, and this release reads %d", ErrVersion, version, storeVersion)
	}
	m.genesis, m.best, m.final = r.Array(), r.Array(), r.Array()
	m.floor, m.first, m.recent = r.Uint64(), r.Uint64(), r.Uint64()
	return r.Close()
}

// A recentRecord lists a block for loading when the store is opened.
type recentRecord struct {
	size      uint64
	wrongRoot bool
}

func (rec *recentRecord) encode() []byte {
	return appendBits(binary.BigEndian.AppendUint64(make([]byte, 0, 16), rec.size), []bool{rec.wrongRoot})
}

func (rec *recentRecord) decode(value []byte) error {
	r := wire.NewReader(value)
	rec.size, rec.wrongRoot = r.Uint64(), r.Uint8() != 0
	return r.Close()
}

// nowhere stands for no position. In a placeRecord, it marks a block that was
// ordered before the snapshot that the node started from.
const nowhere = ^uint64(0)

// A placeRecord says where a block is in the order.
type placeRecord struct {
	position uint64
	// via is the head-chain block that it is, or that merges it. Its weight and
	// counted work give the confirmations.
	via          Hash
	weight, work uint256.Int
}

func placedBy(via *entry, position uint64) *placeRecord {
	return &placeRecord{position: position, via: via.hash, weight: via.header.Weight, work: via.work}
}

func (p *placeRecord) encode() []byte {
	b := append(binary.BigEndian.AppendUint64(make([]byte, 0, 80), p.position), p.via[:]...)
	for _, n := range [][]byte{p.weight.Bytes(), p.work.Bytes()} {
		b = append(append(b, byte(len(n))), n...)
	}
	return b
}

func (p *placeRecord) decode(value []byte) error {
	r := wire.NewReader(value)
	p.position, p.via = r.Uint64(), r.Array()
	p.weight.SetBytes(r.Bytes(uint64(r.Uint8())))
	p.work.SetBytes(r.Bytes(uint64(r.Uint8())))
	return r.Close()
}

// An orderRecord holds what reverting a position needs, but for the block's body.
type orderRecord struct {
	block    Hash
	previous Hash
	miner    Address
	share    Share
	receipt  Receipt
}

func (o *orderRecord) step(position uint64, txs [][]byte) Step {
	return Step{Position: position, Previous: o.previous, Miner: o.miner, Share: o.share, Transactions: txs}
}

func (o *orderRecord) encode() []byte {
	b := make([]byte, 0, 128+len(o.receipt.Accepted)/8+len(o.receipt.Data))
	b = append(append(append(b, o.block[:]...), o.previous[:]...), o.miner[:]...)
	b = binary.BigEndian.AppendUint64(b, uint64(o.share))
	b = binary.BigEndian.AppendUint32(b, uint32(len(o.receipt.Accepted)))
	return append(appendBits(b, o.receipt.Accepted), o.receipt.Data...)
}

func (o *orderRecord) decode(value []byte) error {
	r := wire.NewReader(value)
	o.block, o.previous, o.miner, o.share = r.Array(), r.Array(), r.Array(), Share(r.Uint64())
	n := uint64(r.Uint32())
	o.receipt = Receipt{}
	if packed := r.Bytes((n + 7) / 8); packed != nil {
		o.receipt.Accepted = make([]bool, n)
		for i := range o.receipt.Accepted {
			o.receipt.Accepted[i] = packed[i/8]>>(i%8)&1 != 0
		}
	}
	o.receipt.Data = r.Bytes(uint64(r.Len()))
	return r.Close()
}

func appendBits(b []byte, bits []bool) []byte {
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

// A txRecord says where in the order a transaction first came, and where it was
// first accepted. Later copies are left out. Since positions are undone from the
// end, that is enough to undo the record exactly.
type txRecord struct {
	first, accepted txPlace
}

const txRecordBytes = 2 * (8 + 4)

// A txPlace is a position and an index in that block. Position 0 is none, since
// genesis has no transactions.
type txPlace struct {
	position uint64
	index    uint32
}

// decisive returns the copy that settles the transaction's fate.
func (t *txRecord) decisive() txPlace {
	if t.accepted.position != 0 {
		return t.accepted
	}
	return t.first
}

func (t *txRecord) encode() []byte {
	b := make([]byte, 0, txRecordBytes)
	for _, at := range []txPlace{t.first, t.accepted} {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, at.position), at.index)
	}
	return b
}

func (t *txRecord) decode(value []byte) error {
	r := wire.NewReader(value)
	t.first = txPlace{r.Uint64(), r.Uint32()}
	t.accepted = txPlace{r.Uint64(), r.Uint32()}
	return r.Close()
}
