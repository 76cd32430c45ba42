package snapshot

import (
	"encoding/binary"
	"fmt"
	"io"

	sha256 "github.com/minio/sha256-simd"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

const (
	// PieceBytes is the length of every piece of a snapshot but the last.
	PieceBytes = 1 << 20
	// MaxBytes is the largest snapshot whose list is no longer than a piece.
	MaxBytes int64 = (PieceBytes/sha256.Size - 1) * PieceBytes

	listMagic   = "MZLIST"
	listVersion = 1
)

// A List gives the length of a snapshot and the hash of each piece.
type List struct {
	Size   int64
	Hashes [][32]byte
}

// ListOf reads a snapshot of the given length, and returns its list.
func ListOf(r io.ReaderAt, size int64) (*List, error) {
	if size > MaxBytes {
		return nil, fmt.Errorf("%w: a snapshot of %d bytes, the limit for pieces is %d", errs.TooLarge, size, MaxBytes)
	}
	if size <= 0 {
		return nil, fmt.Errorf("%w: a snapshot of %d bytes", errs.Config, size)
	}
	l := &List{Size: size, Hashes: make([][32]byte, piecesIn(size))}
	for i := range l.Hashes {
		piece, err := l.Read(r, i)
		if err != nil {
			return nil, err
		}
		l.Hashes[i] = sha256.Sum256(piece)
	}
	return l, nil
}

func piecesIn(size int64) int { return int((size + PieceBytes - 1) / PieceBytes) }

func (l *List) lengthOf(i int) int { return int(min(PieceBytes, l.Size-int64(i)*PieceBytes)) }

// Read returns the bytes that Hashes[i] is for.
func (l *List) Read(r io.ReaderAt, i int) ([]byte, error) {
	piece := make([]byte, l.lengthOf(i))
	if n, err := r.ReadAt(piece, int64(i)*PieceBytes); n < len(piece) {
		return nil, fmt.Errorf("reading a snapshot: %w", err)
	}
	return piece, nil
}

// Check fails unless piece is what Hashes[i] is for.
func (l *List) Check(i int, piece []byte) error {
	if len(piece) != l.lengthOf(i) || sha256.Sum256(piece) != l.Hashes[i] {
		return Damaged(fmt.Errorf("piece %d is not the one on the list", i+1))
	}
	return nil
}

// Encode returns the list as it is sent.
func (l *List) Encode() []byte {
	b := binary.BigEndian.AppendUint64(append([]byte(listMagic), listVersion), uint64(l.Size))
	for _, hash := range l.Hashes {
		b = append(b, hash[:]...)
	}
	return b
}

// DecodeList reads what Encode wrote.
func DecodeList(data []byte) (*List, error) {
	r := wire.NewReader(data)
	if string(r.Bytes(uint64(len(listMagic)))) != listMagic {
		return nil, fmt.Errorf("%w: this is not a list of pieces", errs.Encoding)
	}
	if version := r.Uint8(); version != listVersion && r.Err() == nil {
		return nil, fmt.Errorf("%w: the list of pieces has version %d, and this release reads %d", errs.Version, version, listVersion)
	}
	size := r.Uint64()
	if size == 0 || size > uint64(MaxBytes) || r.Len() != piecesIn(int64(size))*sha256.Size {
		return nil, fmt.Errorf("%w: a list has %d bytes of hashes for a snapshot of %d", errs.Encoding, r.Len(), size)
	}
	l := &List{Size: int64(size), Hashes: make([][32]byte, piecesIn(int64(size)))}
	for i := range l.Hashes {
		l.Hashes[i] = r.Array()
	}
	return l, nil
}
