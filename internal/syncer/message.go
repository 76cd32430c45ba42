package syncer

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// The messages are laid out in docs/sync.md. These limits are part of the format.
const (
	version = 1

	maxStatusTips  = 32
	maxAnnounced   = 256
	maxLocator     = 128
	maxInventory   = 2048
	maxPageBlocks  = 512
	maxMessageTxs  = 4096
	leastPageBytes = 1 << 20

	itemOverhead = 4
	// pageOverhead is what a page of one block spends besides the block.
	pageOverhead = 2 + len(Hash{}) + 2 + itemOverhead
)

// A Kind is the second byte of a message.
type Kind uint8

// The kinds of message.
const (
	KindStatus Kind = 1 + iota
	KindAnnounce
	KindGetInventory
	KindInventory
	KindGetBlocks
	KindBlocks
	KindTxs
	// KindGetHeaders is answered as KindGetBlocks is, with a header for each block.
	KindGetHeaders
)

// A Message has the fields of every kind. Those of other kinds are zero.
type Message struct {
	Kind Kind

	Status Status // status
	// Tag is the hash of the request that a reply answers. So a reply that comes
	// late, twice or after a restart can never be taken for that to another.
	Tag    Hash     // inventory, blocks
	Limit  uint16   // getInventory
	Gap    bool     // inventory: history that the asker may lack is pruned
	Cursor Cursor   // getInventory, inventory
	Hashes []Hash   // announce, getBlocks, getHeaders; getInventory: the locator; inventory: the order
	Side   []Hash   // inventory: blocks outside the order
	Items  [][]byte // txs; blocks, with nil for one that the sender lacks
}

// A Status is what a node says of itself. Nothing in it is proved.
type Status struct {
	Genesis Hash
	Hello   bool // the sender has had no status from the receiver
	Best    Sized
	Weight  uint256.Int
	Tips    []Sized
}

// Sized names a block, with its size.
type Sized struct {
	Size uint64
	Hash Hash
}

// Compare is an order with parents before children.
func (a Sized) Compare(b Sized) int {
	return cmp.Or(cmp.Compare(a.Size, b.Size), bytes.Compare(a.Hash[:], b.Hash[:]))
}

// A Cursor says how much has been listed: the order of anchor before position,
// and the blocks outside it up to side. The asker keeps it, so the other keeps nothing.
type Cursor struct {
	Anchor   Hash
	Position uint64
	Side     Sized
}

func maxMessageBytes(maxBlockBytes uint64) int {
	return max(int(maxBlockBytes), leastPageBytes) + pageOverhead
}

// Encode returns the message's one encoding.
func (m *Message) Encode() []byte {
	b := []byte{version, byte(m.Kind)}
	switch m.Kind {
	case KindStatus:
		return m.Status.append(b)
	case KindGetInventory:
		return appendHashList(m.Cursor.append(binary.BigEndian.AppendUint16(b, m.Limit)), m.Hashes)
	case KindInventory:
		b = m.Cursor.append(appendFlag(append(b, m.Tag[:]...), m.Gap))
		return appendHashList(appendHashList(b, m.Hashes), m.Side)
	case KindBlocks:
		return appendItems(append(b, m.Tag[:]...), m.Items)
	case KindTxs:
		return appendItems(b, m.Items)
	default:
		return appendHashList(b, m.Hashes)
	}
}

func (s *Status) append(b []byte) []byte {
	b = s.Best.append(appendFlag(append(b, s.Genesis[:]...), s.Hello))
	weight := s.Weight.Bytes32()
	b = binary.BigEndian.AppendUint16(append(b, weight[:]...), uint16(len(s.Tips)))
	for _, tip := range s.Tips {
		b = tip.append(b)
	}
	return b
}

func (a Sized) append(b []byte) []byte {
	return append(binary.BigEndian.AppendUint64(b, a.Size), a.Hash[:]...)
}

func (c *Cursor) append(b []byte) []byte {
	return c.Side.append(binary.BigEndian.AppendUint64(append(b, c.Anchor[:]...), c.Position))
}

func appendFlag(b []byte, flag bool) []byte {
	if flag {
		return append(b, 1)
	}
	return append(b, 0)
}

func appendHashList(b []byte, hashes []Hash) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(hashes)))
	for i := range hashes {
		b = append(b, hashes[i][:]...)
	}
	return b
}

// itemsLen is a little more than the length of a list of items.
func itemsLen(items [][]byte) uint64 {
	n := uint64(4)
	for _, item := range items {
		n += itemOverhead + uint64(len(item))
	}
	return n
}

func appendItems(head []byte, items [][]byte) []byte {
	b := append(make([]byte, 0, uint64(len(head))+itemsLen(items)), head...)
	b = binary.BigEndian.AppendUint16(b, uint16(len(items)))
	for _, item := range items {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(item))), item...)
	}
	return b
}

// Decode reads the one encoding of a message. Its items point into data. It
// fails with errs.TooLarge, errs.Version or errs.Encoding.
func Decode(data []byte, maxBlockBytes uint64) (*Message, error) {
	if limit := maxMessageBytes(maxBlockBytes); len(data) > limit {
		return nil, fmt.Errorf("%w: message of %d bytes, the limit is %d", errs.TooLarge, len(data), limit)
	}
	r := messageReader{Reader: wire.NewReader(data)}
	if got := r.Uint8(); r.Err() == nil && got != version {
		return nil, fmt.Errorf("%w: the peer speaks sync version %d, and this release %d", errs.Version, got, version)
	}
	m := &Message{Kind: Kind(r.Uint8())}
	switch m.Kind {
	case KindStatus:
		m.Status = r.status()
	case KindAnnounce:
		m.Hashes = r.hashes(1, maxAnnounced)
	case KindGetInventory:
		m.Limit, m.Cursor, m.Hashes = uint16(r.count(1, maxInventory)), r.cursor(), r.hashes(0, maxLocator)
	case KindInventory:
		m.Tag, m.Gap, m.Cursor, m.Hashes = r.Array(), r.flag(), r.cursor(), r.hashes(0, maxInventory)
		m.Side = r.hashes(0, maxInventory-len(m.Hashes))
	case KindGetBlocks, KindGetHeaders:
		m.Hashes = r.hashes(1, maxPageBlocks)
	case KindBlocks:
		m.Tag, m.Items = r.Array(), r.items(maxPageBlocks, 0, maxBlockBytes)
	case KindTxs:
		m.Items = r.items(maxMessageTxs, 1, maxBlockBytes)
	default:
		r.refuse(errs.Encoding, "kind %d is unknown", m.Kind)
	}
	if err := r.close(); err != nil {
		return nil, err
	}
	return m, nil
}

// A messageReader also keeps the first value that was out of range.
type messageReader struct {
	wire.Reader
	err error
}

func (r *messageReader) close() error {
	if r.err != nil {
		return r.err
	}
	if err := r.Close(); err != nil {
		return fmt.Errorf("%w: message: %w", errs.Encoding, err)
	}
	return nil
}

func (r *messageReader) refuse(rule error, format string, args ...any) {
	if r.err == nil && r.Err() == nil {
		r.err = fmt.Errorf("%w: message: %s", rule, fmt.Sprintf(format, args...))
	}
}

// within returns n, or 0 if it is out of range.
func (r *messageReader) within(what string, n, least, most uint64) uint64 {
	switch {
	case n > most:
		r.refuse(errs.TooLarge, "%s of %d, the limit is %d", what, n, most)
	case n < least:
		r.refuse(errs.Encoding, "%s of %d", what, n)
	default:
		return n
	}
	return 0
}

func (r *messageReader) count(least, most int) uint64 {
	return r.within("a count", uint64(r.Uint16()), uint64(least), uint64(most))
}

func (r *messageReader) flag() bool {
	flag := r.Uint8()
	if flag > 1 {
		r.refuse(errs.Encoding, "a flag of %d", flag)
	}
	return flag == 1
}

func (r *messageReader) sized() Sized { return Sized{Size: r.Uint64(), Hash: r.Array()} }

func (r *messageReader) cursor() Cursor {
	return Cursor{Anchor: r.Array(), Position: r.Uint64(), Side: r.sized()}
}

func (r *messageReader) status() Status {
	s := Status{Genesis: r.Array(), Hello: r.flag(), Best: r.sized()}
	s.Weight.SetBytes(r.Bytes(32))
	for range r.Count(r.count(0, maxStatusTips), 8+len(Hash{})) {
		s.Tips = append(s.Tips, r.sized())
	}
	return s
}

func (r *messageReader) hashes(least, most int) []Hash {
	n := r.Count(r.count(least, most), len(Hash{}))
	if n == 0 {
		return nil
	}
	hashes := make([]Hash, n)
	for i := range hashes {
		hashes[i] = r.Array()
	}
	return hashes
}

func (r *messageReader) items(most int, shortest, longest uint64) [][]byte {
	items := make([][]byte, r.Count(r.count(1, most), 4))
	for i := range items {
		items[i] = r.Bytes(r.within("a length", uint64(r.Uint32()), shortest, longest))
	}
	return items
}
