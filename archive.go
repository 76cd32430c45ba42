package mazzaroth

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// An archive reads typed records from a [Store]. All its errors match [ErrFault],
// and those for bad or missing records [ErrCorrupt] too.
type archive struct {
	store Store
}

func fault(err error) error {
	if err == nil || errors.Is(err, ErrFault) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrFault, causeError{err})
}

// decodeRecord checks a stored value and hands it to decode.
func decodeRecord(key, stored []byte, decode func(value []byte) error) error {
	value, err := unsealRecord(key, stored)
	if err != nil {
		return fault(err)
	}
	if err = decode(value); err != nil && (key[0] != metaKind || !errors.Is(err, ErrVersion)) {
		err = fmt.Errorf("%w: %s: %w", ErrCorrupt, describeKey(key), err)
	}
	return fault(err)
}

// find decodes a record, if there is one.
func (a archive) find(key []byte, decode func(value []byte) error) (found bool, err error) {
	stored, err := a.store.Get(key)
	if err != nil {
		return false, fault(fmt.Errorf("reading %s: %w", describeKey(key), err))
	}
	if stored == nil {
		return false, nil
	}
	return true, decodeRecord(key, stored, decode)
}

// need decodes a record that must be there.
func (a archive) need(key []byte, decode func(value []byte) error) error {
	found, err := a.find(key, decode)
	if err == nil && !found {
		return fault(fmt.Errorf("%w: %s is missing", ErrCorrupt, describeKey(key)))
	}
	return err
}

// scan decodes each record of a kind. The key that decode gets lacks the kind.
func (a archive) scan(kind byte, decode func(key, value []byte) error) error {
	return fault(a.store.Scan([]byte{kind}, func(key, stored []byte) error {
		return decodeRecord(key, stored, func(value []byte) error { return decode(key[1:], value) })
	}))
}

// header returns a block's header, or nil.
func (a archive) header(block Hash) (*Header, error) {
	header := new(Header)
	if found, err := a.find(hashKey(headerKind, block), header.UnmarshalBinary); err != nil || !found {
		return nil, err
	}
	return header, nil
}

func (a archive) body(block Hash) (txs [][]byte, err error) {
	err = a.need(hashKey(bodyKind, block), func(value []byte) (err error) {
		txs, err = splitBody(value)
		return err
	})
	return txs, err
}

func (a archive) order(position uint64) (rec orderRecord, err error) {
	err = a.need(orderKey(position), rec.decode)
	return rec, err
}

// state returns the state machine's records, sorted.
func (a archive) state() (records []Record, err error) {
	err = a.scan(stateKind, func(key, value []byte) error {
		joined := slices.Concat(key, value)
		records = append(records, Record{Key: joined[:len(key):len(key)], Value: joined[len(key):]})
		return nil
	})
	sortRecords(records)
	return records, err
}

// VerifyStore reads every record of a store that no engine is writing to, and
// reports the first that fails its checksum, as an [ErrCorrupt]. [New] checks only
// what it loads: the state and the recent headers. The rest is checked when read.
func VerifyStore(store Store) error {
	return fault(store.Scan(nil, func(key, stored []byte) error {
		_, err := unsealRecord(key, stored)
		return err
	}))
}

// A batch collects the records of one atomic write.
type batch struct {
	archive archive
	records []Record
	at      map[string]int    // index in records of each key that set was given
	txs     map[Hash]txRecord // the transaction records as they will be
	arena   []byte            // the keys and values that add was given
}

func newBatch(a archive) *batch {
	return &batch{archive: a, at: make(map[string]int), txs: make(map[Hash]txRecord)}
}

// maxReusedRecords is more than the commit of a few full blocks has.
const maxReusedRecords = 1 << 16

// next returns an empty batch for after b was written. It has b's memory, unless
// that is unusually large.
func (b *batch) next() *batch {
	if len(b.records) > maxReusedRecords || cap(b.arena) > 128*maxReusedRecords {
		return newBatch(b.archive)
	}
	clear(b.records)
	clear(b.at)
	clear(b.txs)
	b.records, b.arena = b.records[:0], b.arena[:0]
	return b
}

// set replaces any earlier change to key. A nil value deletes it; any other
// becomes the batch's.
func (b *batch) set(key, value []byte) {
	r := Record{Key: key}
	if value != nil {
		r = sealRecord(key, value)
	}
	if i, ok := b.at[string(key)]; ok {
		b.records[i] = r
		return
	}
	b.at[string(key)] = len(b.records)
	b.records = append(b.records, r)
}

// add copies in a change to a key that the batch has no other change to. State and
// transaction records come by the thousand, so they share allocations.
func (b *batch) add(kind byte, key, value []byte) {
	if need := 1 + len(key) + len(value) + crc32.Size; need > cap(b.arena)-len(b.arena) {
		b.arena = make([]byte, 0, need+min(2*cap(b.arena), 64*maxReusedRecords))
	}
	start := len(b.arena)
	b.arena = append(append(b.arena, kind), key...)
	r := Record{Key: slices.Clip(b.arena[start:])}
	if start = len(b.arena); len(value) > 0 {
		b.arena = append(b.arena, value...)
		b.arena = binary.BigEndian.AppendUint32(b.arena, checksum(r.Key, b.arena[start:]))
		r.Value = slices.Clip(b.arena[start:])
	}
	b.records = append(b.records, r)
}

// addState takes a state machine's changes.
func (b *batch) addState(changes []Record) error {
	for _, r := range changes {
		if len(r.Key) == 0 || len(r.Key) > maxStateKeyBytes || len(r.Value) > maxStateValueBytes {
			return fmt.Errorf("%w: the state machine has a key of %d bytes with a value of %d", ErrTooLarge, len(r.Key), len(r.Value))
		}
		b.add(stateKind, r.Key, r.Value)
	}
	return nil
}

// editTxs lets edit change the record of each of a block's transactions.
func (b *batch) editTxs(ids []Hash, edit func(i int, rec txRecord) txRecord) error {
	key := hashKey(txKind, Hash{})
	for i, id := range ids {
		rec, ok := b.txs[id]
		if !ok {
			copy(key[1:], id[:])
			if _, err := b.archive.find(key, rec.decode); err != nil {
				return err
			}
		}
		b.txs[id] = edit(i, rec)
	}
	return nil
}

func (b *batch) addBlock(n *entry) {
	b.set(hashKey(headerKind, n.hash), n.header.append(make([]byte, 0, n.header.encodedLen()+4)))
	if n.body != nil {
		b.set(hashKey(bodyKind, n.hash), appendBody(make([]byte, 0, bodyLen(n.body.txs)+4), n.body.txs))
	}
	b.setRecent(n)
}

func (b *batch) setRecent(n *entry) {
	b.set(hashKey(recentKind, n.hash), (&recentRecord{size: n.size(), wrongRoot: n.wrongRoot}).encode())
}

// apply records a position, which the head-chain block via brought into the order.
func (b *batch) apply(x *execution, via *entry) error {
	b.set(orderKey(x.position), x.encode())
	b.set(hashKey(placeKind, x.block), placedBy(via, x.position).encode())
	return b.editTxs(x.ids, func(i int, rec txRecord) txRecord {
		here := txPlace{x.position, uint32(i)}
		if rec.first.position == 0 {
			rec.first = here
		}
		if rec.accepted.position == 0 && x.receipt.Accepted[i] {
			rec.accepted = here
		}
		return rec
	})
}

// undo takes back the last position.
func (b *batch) undo(x *execution) error {
	b.set(orderKey(x.position), nil)
	b.set(hashKey(placeKind, x.block), nil)
	return b.editTxs(x.ids, func(_ int, rec txRecord) txRecord {
		if rec.first.position == x.position {
			return txRecord{}
		}
		if rec.accepted.position == x.position {
			rec.accepted = txPlace{}
		}
		return rec
	})
}

// finish returns the records to write.
func (b *batch) finish(meta *metaRecord) []Record {
	for id, rec := range b.txs {
		var value []byte
		if rec.first.position != 0 {
			value = rec.encode()
		}
		b.add(txKind, id[:], value)
	}
	b.add(metaKind, nil, meta.encode())
	return b.records
}
