package mazzaroth

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// The messages are laid out in docs/sync.md. These limits are part of the format.
const (
	syncVersion = 1

	maxStatusTips  = 32
	maxAnnounced   = 256
	maxLocator     = 128
	maxInventory   = 2048
	maxPageBlocks  = 512
	maxMessageTxs  = 4096
	leastPageBytes = 1 << 20

	// pageOverhead is what a page of one block spends besides the block.
	pageOverhead = 2 + len(Hash{}) + 2 + 4
)

type messageKind uint8

const (
	statusMessage messageKind = 1 + iota
	announceMessage
	getInventoryMessage
	inventoryMessage
	getBlocksMessage
	blocksMessage
	txsMessage
)

// A syncMessage has the fields of every kind. Those of other kinds are zero.
type syncMessage struct {
	kind messageKind

	status syncStatus // status
	// tag is the hash of the request that a reply answers. So a reply that comes
	// late, twice or after a restart can never be taken for that to another.
	tag    Hash       // inventory, blocks
	limit  uint16     // getInventory
	gap    bool       // inventory: history that the asker may lack is pruned
	cursor walkCursor // getInventory, inventory
	hashes []Hash     // announce, getBlocks; getInventory: the locator; inventory: the order
	side   []Hash     // inventory: blocks outside the order
	items  [][]byte   // txs; blocks, with nil for one that the sender lacks
}

// A syncStatus is what a node says of itself. Nothing in it is proved.
type syncStatus struct {
	genesis Hash
	hello   bool // the sender has had no status from the receiver
	best    sizedBlock
	weight  uint256.Int
	tips    []sizedBlock
}

type sizedBlock struct {
	size uint64
	hash Hash
}

// compare is the order of bySize.
func (a sizedBlock) compare(b sizedBlock) int {
	return cmp.Or(cmp.Compare(a.size, b.size), a.hash.Compare(b.hash))
}

// A walkCursor says how much has been listed: the order of anchor before position,
// and the blocks outside it up to side. The asker keeps it, so the other keeps nothing.
type walkCursor struct {
	anchor   Hash
	position uint64
	side     sizedBlock
}

func maxMessageBytes(maxBlockBytes uint64) int {
	return max(int(maxBlockBytes), leastPageBytes) + pageOverhead
}

func (m *syncMessage) encode() []byte {
	b := []byte{syncVersion, byte(m.kind)}
	switch m.kind {
	case statusMessage:
		return m.status.append(b)
	case getInventoryMessage:
		return appendHashList(m.cursor.append(binary.BigEndian.AppendUint16(b, m.limit)), m.hashes)
	case inventoryMessage:
		b = m.cursor.append(appendFlag(append(b, m.tag[:]...), m.gap))
		return appendHashList(appendHashList(b, m.hashes), m.side)
	case blocksMessage:
		return appendItems(append(b, m.tag[:]...), m.items)
	case txsMessage:
		return appendItems(b, m.items)
	default:
		return appendHashList(b, m.hashes)
	}
}

func (s *syncStatus) append(b []byte) []byte {
	b = s.best.append(appendFlag(append(b, s.genesis[:]...), s.hello))
	weight := s.weight.Bytes32()
	b = binary.BigEndian.AppendUint16(append(b, weight[:]...), uint16(len(s.tips)))
	for _, tip := range s.tips {
		b = tip.append(b)
	}
	return b
}

func (a sizedBlock) append(b []byte) []byte {
	return append(binary.BigEndian.AppendUint64(b, a.size), a.hash[:]...)
}

func (c *walkCursor) append(b []byte) []byte {
	return c.side.append(binary.BigEndian.AppendUint64(append(b, c.anchor[:]...), c.position))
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

func appendItems(head []byte, items [][]byte) []byte {
	b := append(make([]byte, 0, uint64(len(head))+bodyLen(items)), head...)
	b = binary.BigEndian.AppendUint16(b, uint16(len(items)))
	for _, item := range items {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(item))), item...)
	}
	return b
}

// decodeMessage reads the one encoding of a message. Its items point into data. It
// fails with ErrTooLarge, ErrVersion or ErrEncoding.
func decodeMessage(data []byte, maxBlockBytes uint64) (*syncMessage, error) {
	if limit := maxMessageBytes(maxBlockBytes); len(data) > limit {
		return nil, fmt.Errorf("%w: message of %d bytes, the limit is %d", ErrTooLarge, len(data), limit)
	}
	r := messageReader{Reader: wire.NewReader(data)}
	if version := r.Uint8(); r.Err() == nil && version != syncVersion {
		return nil, fmt.Errorf("%w: the peer speaks sync version %d, and this release %d", ErrVersion, version, syncVersion)
	}
	m := &syncMessage{kind: messageKind(r.Uint8())}
	switch m.kind {
	case statusMessage:
		m.status = r.status()
	case announceMessage:
		m.hashes = r.hashes(1, maxAnnounced)
	case getInventoryMessage:
		m.limit, m.cursor, m.hashes = uint16(r.count(1, maxInventory)), r.cursor(), r.hashes(0, maxLocator)
	case inventoryMessage:
		m.tag, m.gap, m.cursor, m.hashes = r.Array(), r.flag(), r.cursor(), r.hashes(0, maxInventory)
		m.side = r.hashes(0, maxInventory-len(m.hashes))
	case getBlocksMessage:
		m.hashes = r.hashes(1, maxPageBlocks)
	case blocksMessage:
		m.tag, m.items = r.Array(), r.items(maxPageBlocks, 0, maxBlockBytes)
	case txsMessage:
		m.items = r.items(maxMessageTxs, 1, maxBlockBytes)
	default:
		r.refuse(ErrEncoding, "kind %d is unknown", m.kind)
	}
	if r.err != nil {
		return nil, r.err
	}
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("%w: message: %w", ErrEncoding, err)
	}
	return m, nil
}

// A messageReader also keeps the first value that was out of range.
type messageReader struct {
	wire.Reader
	err error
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
		r.refuse(ErrTooLarge, "%s of %d, the limit is %d", what, n, most)
	case n < least:
		r.refuse(ErrEncoding, "%s of %d", what, n)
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
		r.refuse(ErrEncoding, "a flag of %d", flag)
	}
	return flag == 1
}

func (r *messageReader) sized() sizedBlock { return sizedBlock{size: r.Uint64(), hash: r.Array()} }

func (r *messageReader) cursor() walkCursor {
	return walkCursor{anchor: r.Array(), position: r.Uint64(), side: r.sized()}
}

func (r *messageReader) status() syncStatus {
	s := syncStatus{genesis: r.Array(), hello: r.flag(), best: r.sized()}
	s.weight.SetBytes(r.Bytes(32))
	for range r.Count(r.count(0, maxStatusTips), 8+len(Hash{})) {
		s.tips = append(s.tips, r.sized())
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
