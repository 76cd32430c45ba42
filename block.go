package mazzaroth

import (
	"bytes"
	stdsha256 "crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/holiman/uint256"
	sha256 "github.com/minio/sha256-simd"

	"github.com/mazzaroth-go/mazzaroth/internal/merkle"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// A Hash is a SHA-256 digest: the name of a block, a transaction, a state or a
// network. Its text form is 64 hex digits.
type Hash [32]byte

// HashOf returns the SHA-256 of data. A transaction's ID is the HashOf its bytes.
func HashOf(data []byte) Hash {
	// minio's Sum256 is slower than the standard library's on short input.
	return stdsha256.Sum256(data)
}

// hashOfParts returns the SHA-256 of the parts, joined.
func hashOfParts(parts ...[]byte) (h Hash) {
	digest := sha256.New()
	for _, part := range parts {
		digest.Write(part)
	}
	digest.Sum(h[:0])
	return h
}

// Compare orders hashes as big-endian numbers, and returns -1, 0 or +1.
func (h Hash) Compare(other Hash) int { return bytes.Compare(h[:], other[:]) }

// String returns 64 hex digits.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText returns 64 hex digits.
func (h Hash) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h[:]), nil }

// UnmarshalText reads 64 hex digits. Anything else is an [ErrEncoding].
func (h *Hash) UnmarshalText(text []byte) error {
	var parsed Hash
	if len(text) != 2*len(parsed) {
		return fmt.Errorf("%w: want 64 hex digits, got %d characters", ErrEncoding, len(text))
	}
	if _, err := hex.Decode(parsed[:], text); err != nil {
		return fmt.Errorf("%w: %w", ErrEncoding, err)
	}
	*h = parsed
	return nil
}

const (
	// headerVersion2 adds the rules, the time and the receipts' root to version 1.
	headerVersion2 = 2

	// maxShortField bounds what has a one-byte length: the parents, the
	// controller's state and the extra data.
	maxShortField = 255

	headerFixedBytes = 1 + 32 + 1 + 8 + 8 + 5*32 + 1 + 1 + 8
	version2Bytes    = 32 + 8 + 32
	maxHeaderBytes   = headerFixedBytes + version2Bytes + maxShortField*(32+2)

	// txOverhead is what a block spends on a transaction besides its bytes.
	txOverhead = 4

	// blockBytesCeiling is the highest Params.MaxBlockBytes of any network.
	blockBytesCeiling = 32 << 20
)

// A Header is the part of a block that is mined.
//
// Size, Distance, Weight, Target and DifficultyState follow from the parents. The
// header states them, and every node checks them, so that a trusted hash vouches
// for all that a node needs to go on from that block without its history.
type Header struct {
	// Version is 2, or 0 for version 1, which lacks Rules, Time and ReceiptRoot.
	// The network's [Params] say which one a block must have.
	Version uint8 `json:"version,omitempty"`
	// Network is the [Params.ID] of the block's network.
	Network Hash `json:"network"`
	// Parents lists the head first, then the others in ascending order.
	// Only genesis has none.
	Parents []Hash `json:"parents"`
	// Size, Distance and Weight are those of the block's [Placement].
	Size     uint64      `json:"size"`
	Distance uint64      `json:"distance"`
	Weight   uint256.Int `json:"weight"`
	// Target and DifficultyState are the [Difficulty] that the parents call for.
	Target          Target `json:"target"`
	DifficultyState []byte `json:"difficulty_state"`
	// Miner gets the block's reward and fees.
	Miner Address `json:"miner"`
	// TxRoot is the [TxRoot] of the block's transactions.
	TxRoot Hash `json:"tx_root"`
	// StateRoot is the root after every block of the block's order, its own included.
	StateRoot Hash `json:"state_root"`
	// Rules is a hash of the [Upgrade]s that the block is under, and zero before the first.
	// By it a node tells a block of other rules from an invalid one.
	Rules Hash `json:"rules,omitzero"`
	// Time is in Unix milliseconds, and is at least that of each parent. It is 0 without
	// a [Clock]. Execution sees it, so it may not be changed in a template.
	Time uint64 `json:"time,omitempty"`
	// ReceiptRoot commits to the [Receipt]s of the merge set and the block. See [TxProof].
	ReceiptRoot Hash `json:"receipt_root,omitzero"`
	// Extra is up to 255 bytes of the miner's choice. Execution does not see it,
	// so it may be changed in a template.
	Extra []byte `json:"extra"`
	// Nonce is what mining varies.
	Nonce uint64 `json:"nonce"`
}

// Hash returns the block's name, which is the SHA-256 of the header's seal (see [Job])
// and the nonce. Unless the network has another [ProofOfWork], it is that too.
func (h *Header) Hash() Hash { return sealedHash(h.seal(), h.Nonce) }

// seal returns the hash of every field but the nonce.
func (h *Header) seal() Hash {
	var buf [768]byte
	encoded := h.append(buf[:0])
	return HashOf(encoded[:len(encoded)-8])
}

// sealedHash hashes 40 bytes, which with their padding are one SHA-256 block.
func sealedHash(seal Hash, nonce uint64) Hash {
	var message [40]byte
	copy(message[:], seal[:])
	binary.BigEndian.PutUint64(message[32:], nonce)
	return HashOf(message[:])
}

// MarshalBinary returns the header's one encoding. It fails with [ErrTooLarge]
// if a field is too long for it, with [ErrParents] if the parents are repeated or out
// of order, with [ErrVersion], and with [ErrEncoding] for a field that the version lacks.
func (h *Header) MarshalBinary() ([]byte, error) {
	if err := h.checkShape(); err != nil {
		return nil, err
	}
	return h.append(make([]byte, 0, h.encodedLen())), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// On an error ([ErrEncoding], [ErrVersion], [ErrTooLarge]) h is unchanged.
func (h *Header) UnmarshalBinary(data []byte) error {
	if len(data) > maxHeaderBytes {
		return fmt.Errorf("%w: header of %d bytes, the limit is %d", ErrTooLarge, len(data), maxHeaderBytes)
	}
	r := wire.NewReader(data)
	header, err := readHeader(&r)
	if err != nil {
		return err
	}
	if err := r.Close(); err != nil {
		return fmt.Errorf("%w: header: %w", ErrEncoding, err)
	}
	*h = header
	return nil
}

// MarshalJSON writes the weight as a decimal string, whether or not h is addressable.
func (h Header) MarshalJSON() ([]byte, error) {
	type plain Header
	return json.Marshal((*plain)(&h))
}

// UnmarshalJSON reads what MarshalJSON wrote, and takes numbers in quotes too: see
// [QuoteNumbers]. On an error, which is an [ErrEncoding], h is unchanged.
func (h *Header) UnmarshalJSON(text []byte) error {
	type plain Header
	read := plain(h.clone())
	if err := json.Unmarshal(UnquoteNumbers[plain](text), &read); err != nil {
		return fmt.Errorf("%w: header: %w", ErrEncoding, err)
	}
	*h = Header(read)
	return nil
}

// checkShape reports whether h has an encoding at all.
func (h *Header) checkShape() error {
	if h.Version > headerVersion2 {
		return fmt.Errorf("%w: block version %d", ErrVersion, h.Version)
	}
	if h.Version < headerVersion2 && (h.Rules != Hash{} || h.Time != 0 || h.ReceiptRoot != Hash{}) {
		return fmt.Errorf("%w: a header of version 1 has no rules, time or receipt root", ErrEncoding)
	}
	if max(len(h.Parents), len(h.DifficultyState), len(h.Extra)) > maxShortField {
		return fmt.Errorf("%w: %d parents, %d bytes of controller state and %d extra bytes; the limit is %d each",
			ErrTooLarge, len(h.Parents), len(h.DifficultyState), len(h.Extra), maxShortField)
	}
	for i := 1; i < len(h.Parents); i++ {
		if h.Parents[i] == h.Parents[0] || i > 1 && h.Parents[i].Compare(h.Parents[i-1]) <= 0 {
			return fmt.Errorf("%w: %v is repeated or out of order", ErrParents, h.Parents[i])
		}
	}
	return nil
}

func (h *Header) encodedLen() int {
	n := headerFixedBytes + 32*len(h.Parents) + len(h.DifficultyState) + len(h.Extra)
	if h.Version == headerVersion2 {
		n += version2Bytes
	}
	return n
}

func (h *Header) append(b []byte) []byte {
	b = append(b, max(h.Version, 1))
	b = append(b, h.Network[:]...)
	b = append(b, byte(len(h.Parents)))
	for i := range h.Parents {
		b = append(b, h.Parents[i][:]...)
	}
	b = binary.BigEndian.AppendUint64(b, h.Size)
	b = binary.BigEndian.AppendUint64(b, h.Distance)
	weight := h.Weight.Bytes32()
	b = append(b, weight[:]...)
	b = append(b, h.Target[:]...)
	b = append(append(b, byte(len(h.DifficultyState))), h.DifficultyState...)
	b = append(b, h.Miner[:]...)
	b = append(b, h.TxRoot[:]...)
	b = append(b, h.StateRoot[:]...)
	if h.Version == headerVersion2 {
		b = binary.BigEndian.AppendUint64(append(b, h.Rules[:]...), h.Time)
		b = append(b, h.ReceiptRoot[:]...)
	}
	b = append(append(b, byte(len(h.Extra))), h.Extra...)
	return binary.BigEndian.AppendUint64(b, h.Nonce)
}

func readHeader(r *wire.Reader) (h Header, err error) {
	if version := r.Uint8(); version == headerVersion2 {
		h.Version = version
	} else if r.Err() == nil && version != 1 {
		return Header{}, fmt.Errorf("%w: block version %d", ErrVersion, version)
	}
	h.Network = r.Array()
	if n := r.Count(uint64(r.Uint8()), 32); n > 0 {
		h.Parents = make([]Hash, n)
		for i := range h.Parents {
			h.Parents[i] = r.Array()
		}
	}
	h.Size = r.Uint64()
	h.Distance = r.Uint64()
	h.Weight.SetBytes(r.Bytes(32))
	h.Target = r.Array()
	h.DifficultyState = slices.Clone(r.Bytes(uint64(r.Uint8())))
	h.Miner = r.Array()
	h.TxRoot = r.Array()
	h.StateRoot = r.Array()
	if h.Version == headerVersion2 {
		h.Rules, h.Time, h.ReceiptRoot = r.Array(), r.Uint64(), r.Array()
	}
	h.Extra = slices.Clone(r.Bytes(uint64(r.Uint8())))
	h.Nonce = r.Uint64()
	if err = r.Err(); err == nil {
		err = h.checkShape()
	}
	if err != nil {
		return Header{}, fmt.Errorf("%w: header: %w", ErrEncoding, err)
	}
	return h, nil
}

// clone returns a copy that shares no memory with h, with empty fields nil as
// a decoder leaves them.
func (h *Header) clone() Header {
	c := *h
	if c.Version == 1 {
		c.Version = 0
	}
	c.Parents = append([]Hash(nil), h.Parents...)
	c.DifficultyState = append([]byte(nil), h.DifficultyState...)
	c.Extra = append([]byte(nil), h.Extra...)
	return c
}

// A Block is a header and its transactions. To consensus a transaction is one
// or more opaque bytes; the [StateMachine] gives them meaning.
type Block struct {
	Header       Header   `json:"header"`
	Transactions [][]byte `json:"transactions"`
}

// Hash returns the header's hash.
func (b *Block) Hash() Hash { return b.Header.Hash() }

// MarshalBinary returns the block's one encoding. It fails as
// [Header.MarshalBinary] does, with [ErrTooLarge] past 32 MiB, and with
// [ErrEncoding] for an empty transaction.
func (b *Block) MarshalBinary() ([]byte, error) {
	if err := b.checkShape(blockBytesCeiling); err != nil {
		return nil, err
	}
	return appendBody(b.Header.append(make([]byte, 0, b.encodedLen())), b.Transactions), nil
}

// UnmarshalBinary reads what MarshalBinary wrote, and keeps no reference to data.
// On an error ([ErrEncoding], [ErrVersion], [ErrTooLarge]) b is unchanged.
// For bytes from a peer, [Engine.DecodeBlock] also applies the network's limit.
func (b *Block) UnmarshalBinary(data []byte) error {
	block, err := decodeBlock(data, blockBytesCeiling)
	if err != nil {
		return err
	}
	*b = *block
	return nil
}

func decodeBlock(data []byte, limit uint64) (*Block, error) {
	if err := checkBlockBytes(uint64(len(data)), limit); err != nil {
		return nil, err
	}
	r := wire.NewReader(data)
	header, err := readHeader(&r)
	if err != nil {
		return nil, err
	}
	txs, err := splitBody(slices.Clone(data[len(data)-r.Len():]))
	if err != nil {
		return nil, err
	}
	return &Block{Header: header, Transactions: txs}, nil
}

func checkBlockBytes(n, limit uint64) error {
	if n > limit {
		return fmt.Errorf("%w: block of %d bytes, the limit is %d", ErrTooLarge, n, limit)
	}
	return nil
}

// checkShape reports whether b has an encoding of at most limit bytes.
func (b *Block) checkShape(limit uint64) error {
	if err := b.Header.checkShape(); err != nil {
		return err
	}
	if err := checkBlockBytes(b.encodedLen(), limit); err != nil {
		return err
	}
	if i := slices.IndexFunc(b.Transactions, func(tx []byte) bool { return len(tx) == 0 }); i >= 0 {
		return fmt.Errorf("%w: transaction %d is empty", ErrEncoding, i)
	}
	return nil
}

func (b *Block) encodedLen() uint64 { return uint64(b.Header.encodedLen()) + bodyLen(b.Transactions) }

func bodyLen(txs [][]byte) uint64 {
	n := uint64(4)
	for _, tx := range txs {
		n += txOverhead + uint64(len(tx))
	}
	return n
}

func appendBody(b []byte, txs [][]byte) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(len(txs)))
	for _, tx := range txs {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(tx))), tx...)
	}
	return b
}

// splitBody decodes a body. The transactions point into it.
func splitBody(body []byte) ([][]byte, error) {
	r := wire.NewReader(body)
	var txs [][]byte
	if n := r.Count(uint64(r.Uint32()), txOverhead+1); n > 0 {
		txs = make([][]byte, n)
	}
	for i := range txs {
		if txs[i] = r.Bytes(uint64(r.Uint32())); txs[i] == nil {
			return nil, fmt.Errorf("%w: transaction %d is empty or cut short", ErrEncoding, i)
		}
	}
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("%w: body: %w", ErrEncoding, err)
	}
	return txs, nil
}

// cloneTransactions copies txs into one new allocation.
func cloneTransactions(txs [][]byte) [][]byte {
	if len(txs) == 0 {
		return nil
	}
	buf := make([]byte, 0, bodyLen(txs))
	copies := make([][]byte, len(txs))
	for i, tx := range txs {
		buf = append(buf, tx...)
		copies[i] = buf[len(buf)-len(tx) : len(buf) : len(buf)]
	}
	return copies
}

// TxRoot returns the Merkle root that commits a header to its transactions.
// It covers their number, which fixes the tree's shape, so no other list has
// the same root.
func TxRoot(txs [][]byte) Hash { return merkleRoot(txIDs(txs)) }

func txIDs(txs [][]byte) []Hash {
	if len(txs) == 0 {
		return nil
	}
	ids := make([]Hash, len(txs))
	for i, tx := range txs {
		ids[i] = HashOf(tx)
	}
	return ids
}

func merkleRoot(ids []Hash) Hash { return merkle.Root(ids) }
