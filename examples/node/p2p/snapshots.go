package p2p

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/mazzaroth-go/mazzaroth"
)

// A request of the protocol "snapshot" is a block's hash, and the number of a piece in
// 4 bytes. The reply is one of these bytes, and then the piece if there is one.
const (
	pieceFollows = iota
	pieceLater   // the snapshot is being written, or another is
	pieceNever
)

const (
	pieceRequestBytes = 32 + 4
	shelfSnapshots    = 2
	shelfGrace        = time.Minute // a snapshot that was read so lately is not replaced
	shelfLife         = time.Hour   // unless it is this old
	restFactor        = 10          // after writing one, the node rests so many times as long
)

// A shelf keeps a few snapshots in files, and writes others on request. However many
// strangers ask, that takes a small part of the node's time.
type shelf struct {
	ctx    context.Context
	engine *mazzaroth.Engine
	dir    string
	tasks  sync.WaitGroup

	mu      sync.Mutex
	items   map[mazzaroth.Hash]*shelved
	writing bool
	rested  time.Time
}

type shelved struct {
	file       *os.File
	pieces     *mazzaroth.SnapshotPieces // nil if it could not be written
	made, read time.Time
}

// ServeSnapshots lets peers fetch snapshots until ctx ends, from files in dir, which
// becomes its own. It returns a function that waits for that, and removes the files.
func (h *Host) ServeSnapshots(ctx context.Context, engine *mazzaroth.Engine, dir string) (wait func()) {
	s := &shelf{ctx: ctx, engine: engine, dir: dir, items: map[mazzaroth.Hash]*shelved{}}
	_ = os.RemoveAll(dir) // A killed node leaves them.
	h.libp2p.SetStreamHandler(h.protocol("snapshot"), func(stream network.Stream) {
		h.answer(stream, pieceRequestBytes, func(request []byte) []byte {
			pieces, status := s.find(mazzaroth.Hash(request))
			if pieces == nil {
				return []byte{status}
			}
			piece, err := pieces.Piece(int(min(binary.BigEndian.Uint32(request[32:]), math.MaxInt32)))
			if err != nil {
				return []byte{pieceNever}
			}
			h.fetching.Add(stream.Conn().RemotePeer(), true)
			return append([]byte{pieceFollows}, piece...)
		})
	})
	return func() {
		<-ctx.Done()
		s.mu.Lock() // No writing starts after this.
		s.writing = true
		s.mu.Unlock()
		s.tasks.Wait()
		s.mu.Lock()
		defer s.mu.Unlock()
		for block := range s.items {
			s.discard(block)
		}
		_ = os.Remove(dir)
	}
}

// find returns a snapshot, or else the status to reply with.
func (s *shelf) find(block mazzaroth.Hash) (*mazzaroth.SnapshotPieces, byte) {
	standing, err := s.engine.Standing(block)
	s.mu.Lock()
	defer s.mu.Unlock()
	if item := s.items[block]; item != nil && item.pieces != nil {
		item.read = time.Now()
		return item.pieces, pieceFollows
	} else if item != nil && time.Since(item.made) < shelfGrace || err != nil || standing.Via != block {
		return nil, pieceNever
	}
	if s.writing || time.Now().Before(s.rested) || s.ctx.Err() != nil {
		return nil, pieceLater
	}
	for other, item := range s.items {
		if other == block || len(s.items) == shelfSnapshots && (time.Since(item.read) > shelfGrace || time.Since(item.made) > shelfLife) {
			s.discard(other)
		}
	}
	if len(s.items) < shelfSnapshots {
		s.writing = true
		s.tasks.Go(func() { s.write(block) })
	}
	return nil, pieceLater
}

// discard needs s.mu.
func (s *shelf) discard(block mazzaroth.Hash) {
	if file := s.items[block].file; file != nil {
		_, _ = file.Close(), os.Remove(file.Name())
	}
	delete(s.items, block)
}

func (s *shelf) write(block mazzaroth.Hash) {
	start, item := time.Now(), new(shelved)
	if err := s.fill(item, block); err != nil {
		slog.Warn("cannot write a snapshot for a peer", "block", block, "error", err)
		if item.file != nil {
			_, _ = item.file.Close(), os.Remove(item.file.Name())
		}
		item = new(shelved)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if item.made = time.Now(); item.pieces != nil {
		item.read = item.made
	}
	s.items[block], s.writing, s.rested = item, false, time.Now().Add(restFactor*time.Since(start))
}

func (s *shelf) fill(item *shelved, block mazzaroth.Hash) (err error) {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	if item.file, err = os.CreateTemp(s.dir, block.String()+"-"); err != nil {
		return err
	}
	if err := s.engine.WriteSnapshotContext(s.ctx, item.file, block); err != nil {
		return err
	}
	info, err := item.file.Stat()
	if err == nil {
		item.pieces, err = mazzaroth.NewSnapshotPieces(item.file, info.Size())
	}
	return err
}

// Piece asks a peer for a piece of a block's snapshot, and waits while it writes one.
// The caller must check the piece.
func (h *Host) Piece(ctx context.Context, id peer.ID, block mazzaroth.Hash, piece int) ([]byte, error) {
	request := binary.BigEndian.AppendUint32(block[:], uint32(piece))
	for {
		switch reply, err := h.ask(ctx, id, "snapshot", request, 1+mazzaroth.MaxSnapshotPieceBytes); {
		case err != nil:
			return nil, err
		case len(reply) == 0 || reply[0] > pieceNever:
			return nil, fmt.Errorf("%w: a reply with a piece of a snapshot", mazzaroth.ErrEncoding)
		case reply[0] == pieceFollows:
			return reply[1:], nil
		case reply[0] == pieceNever:
			return nil, errors.New("the peer has no snapshot of that block: it is off its head chain, or pruned")
		}
		if !sleep(ctx, 250*time.Millisecond) {
			return nil, context.Cause(ctx)
		}
	}
}
