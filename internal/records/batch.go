package records

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// A Batch collects the records of one atomic write. H and R are the caller's types
// of hash and record.
type Batch[H ~Hash, R ~Record] struct {
	reader  Reader
	records []R
	at      map[string]int // index in records of each key that Set was given
	arena   []byte         // the keys and values that Add was given

	// Near the tips a block is undone and applied again, so the transaction records that
	// recent batches have read or written stay here, and are not read again.
	txAt    map[H]int32 // index in txs
	txs     []txChange[H]
	touched []int32 // those that this batch has edited
}

type txChange[H ~Hash] struct {
	id           H
	stored, next Tx
	touched      bool
}

// maxKeptTxs is the transactions of some ten full blocks.
const maxKeptTxs = 1 << 14

// NewBatch returns an empty batch of changes to what reader reads.
func NewBatch[H ~Hash, R ~Record](reader Reader) *Batch[H, R] {
	return &Batch[H, R]{reader: reader, at: make(map[string]int), txAt: make(map[H]int32)}
}

// maxReusedRecords is more than the commit of a few full blocks has.
const maxReusedRecords = 1 << 16

// Next returns an empty batch for after b was written. It has b's memory, unless
// that is unusually large. No other batch may write transaction records in between.
func (b *Batch[H, R]) Next() *Batch[H, R] {
	if len(b.records) > maxReusedRecords || cap(b.arena) > 128*maxReusedRecords {
		return NewBatch[H, R](b.reader)
	}
	clear(b.records)
	clear(b.at)
	for _, i := range b.touched {
		b.txs[i].stored, b.txs[i].touched = b.txs[i].next, false
	}
	if b.touched = b.touched[:0]; len(b.txs) > maxKeptTxs {
		clear(b.txAt)
		b.txs = b.txs[:0]
	}
	b.records, b.arena = b.records[:0], b.arena[:0]
	return b
}

// Expect makes room in an empty batch for so many calls of Set.
func (b *Batch[H, R]) Expect(n int) {
	if len(b.records) == 0 && n > cap(b.records) {
		b.records, b.at = make([]R, 0, n), make(map[string]int, n)
	}
}

// Set replaces any earlier change to key. A nil value deletes it; any other
// becomes the batch's.
func (b *Batch[H, R]) Set(key, value []byte) {
	r := Record{Key: key}
	if value != nil {
		r = Seal(key, value)
	}
	if i, ok := b.at[string(key)]; ok {
		b.records[i] = R(r)
		return
	}
	b.at[string(key)] = len(b.records)
	b.records = append(b.records, R(r))
}

// Add copies in a change to a key that the batch has no other change to. State and
// transaction records come by the thousand, so they share allocations.
func (b *Batch[H, R]) Add(kind byte, key, value []byte) {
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
	b.records = append(b.records, R(r))
}

// editTxs lets edit change the record of each of a block's transactions.
func (b *Batch[H, R]) editTxs(ids []H, edit func(i int, rec Tx) Tx) error {
	key := Key(TxKind, Hash{})
	for i, id := range ids {
		at, ok := b.txAt[id]
		if !ok {
			var stored Tx
			copy(key[1:], id[:])
			if _, err := b.reader.Find(key, stored.Decode); err != nil {
				return err
			}
			at = int32(len(b.txs))
			b.txAt[id], b.txs = at, append(b.txs, txChange[H]{id: id, stored: stored, next: stored})
		}
		c := &b.txs[at]
		if c.next = edit(i, c.next); !c.touched {
			c.touched, b.touched = true, append(b.touched, at)
		}
	}
	return nil
}

// Tx returns the record of a transaction that the batch has touched, as it will be.
func (b *Batch[H, R]) Tx(id H) Tx { return b.txs[b.txAt[id]].next }

// Apply records a position of the order, given the IDs of its block's transactions.
func (b *Batch[H, R]) Apply(rec *Order, place *Place, ids []H) error {
	b.Set(OrderKey(place.Position), rec.Encode())
	b.Set(Key(PlaceKind, rec.Block), place.Encode())
	return b.editTxs(ids, func(i int, tx Tx) Tx {
		here := TxPlace{place.Position, uint32(i)}
		if tx.First.Position == 0 {
			tx.First = here
		}
		if tx.Accepted.Position == 0 && rec.Accepted[i] {
			tx.Accepted = here
		}
		return tx
	})
}

// Undo takes back the last position.
func (b *Batch[H, R]) Undo(position uint64, block Hash, ids []H) error {
	b.Set(OrderKey(position), nil)
	b.Set(Key(PlaceKind, block), nil)
	return b.editTxs(ids, func(_ int, tx Tx) Tx {
		if tx.First.Position == position {
			return Tx{}
		}
		if tx.Accepted.Position == position {
			tx.Accepted = TxPlace{}
		}
		return tx
	})
}

// DeleteBlock deletes a block's header, body and place.
func (b *Batch[H, R]) DeleteBlock(block Hash) {
	for _, kind := range []byte{HeaderKind, BodyKind, PlaceKind} {
		b.Set(Key(kind, block), nil)
	}
}

// Prune deletes the first position, and its block.
func (b *Batch[H, R]) Prune(position uint64, block Hash, ids []H) error {
	b.Set(OrderKey(position), nil)
	b.DeleteBlock(block)
	return b.editTxs(ids, func(_ int, tx Tx) Tx {
		if tx.Decisive().Position == position {
			return Tx{}
		}
		if tx.First.Position == position {
			tx.First = tx.Accepted // Or undoing that copy would leave the record for good.
		}
		return tx
	})
}

// Finish returns the records to write.
func (b *Batch[H, R]) Finish(meta *Meta) []R {
	for _, i := range b.touched {
		switch c := &b.txs[i]; {
		case c.next == c.stored: // A later copy changes nothing.
		case c.next.First.Position == 0:
			b.Add(TxKind, c.id[:], nil)
		default:
			b.Add(TxKind, c.id[:], c.next.Encode())
		}
	}
	b.Add(MetaKind, nil, meta.Encode())
	return b.records
}
