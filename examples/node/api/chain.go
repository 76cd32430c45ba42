package api

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
)

const maxListed = 1000

// Block is the reply to GET /blocks/HASH and GET /order/POSITION.
type Block struct {
	Hash mazzaroth.Hash `json:"hash"`
	mazzaroth.Block
	mazzaroth.Standing
	TransactionIDs   []mazzaroth.Hash `json:"transaction_ids"`
	MinerChecksummed string           `json:"miner_checksummed"`
}

func (s *server) block(r *http.Request) (Block, error) {
	var hash mazzaroth.Hash
	if err := pathValue(r, "hash", &hash); err != nil {
		return Block{}, err
	}
	return s.describe(hash)
}

func (s *server) describe(hash mazzaroth.Hash) (reply Block, err error) {
	block, err := s.Engine.Block(hash)
	if err != nil {
		return reply, err
	}
	reply = Block{Hash: hash, Block: *block, MinerChecksummed: block.Header.Miner.Checksummed()}
	for _, tx := range block.Transactions {
		reply.TransactionIDs = append(reply.TransactionIDs, mazzaroth.HashOf(tx))
	}
	reply.Standing, err = s.Engine.Standing(hash)
	return reply, err
}

func (s *server) blockAt(r *http.Request) (Block, error) {
	position, err := number("position", r.PathValue("position"), 0, 0, math.MaxUint64)
	if err != nil {
		return Block{}, err
	}
	for { // A reorg may move the block while it is read.
		blocks, err := s.list(position, 1)
		if err != nil {
			return Block{}, err
		} else if len(blocks) == 0 {
			return Block{}, fmt.Errorf("%w: the order does not reach position %d", mazzaroth.ErrUnknownBlock, position)
		}
		if reply, err := s.describe(blocks[0]); err != nil || reply.Ordered && reply.Position == position {
			return reply, err
		} else if err := r.Context().Err(); err != nil {
			return Block{}, err
		}
	}
}

// Order is the reply to GET /order.
type Order struct {
	From   uint64           `json:"from"`
	Blocks []mazzaroth.Hash `json:"blocks"`
}

func (s *server) order(r *http.Request) (reply Order, err error) {
	count, err := number("count", query(r, "count"), 100, 1, maxListed)
	if err != nil {
		return reply, err
	}
	size := s.Engine.Best().Size
	if reply.From, err = number("from", query(r, "from"), size-min(size, count), 0, math.MaxUint64); err != nil {
		return reply, err
	}
	reply.Blocks, err = s.list(reply.From, count)
	return reply, err
}

// list returns up to count blocks of the order.
func (s *server) list(from, count uint64) (blocks []mazzaroth.Hash, err error) {
	for block, err := range s.Engine.Order(from) {
		if err != nil {
			return nil, err
		}
		if blocks = append(blocks, block); uint64(len(blocks)) >= count {
			break
		}
	}
	return blocks, nil
}

// Score is the reply to GET /blocks/HASH/score.
type Score struct {
	Score uint64 `json:"score"`
}

// ParseShare reads a part of the hashrate, from 0 to less than a half.
func ParseShare(text string) (mazzaroth.Share, error) {
	share, err := strconv.ParseFloat(text, 64)
	if err != nil || !(share >= 0 && share < 0.5) {
		return 0, fmt.Errorf("%w: want a share from 0 to less than 0.5", mazzaroth.ErrConfig)
	}
	return mazzaroth.Share(share * float64(mazzaroth.FullShare)), nil
}

func (s *server) score(r *http.Request) (reply Score, err error) {
	var block mazzaroth.Hash
	if err := pathValue(r, "hash", &block); err != nil {
		return reply, err
	}
	share := mazzaroth.FullShare / 3
	if text := query(r, "share"); text != "" {
		if share, err = ParseShare(text); err != nil {
			return reply, err
		}
	}
	reply.Score, err = s.Engine.Score(block, share)
	return reply, err
}

// Account is the reply to GET /accounts/ADDRESS.
type Account struct {
	Address mazzaroth.Address `json:"address"`
	mazzaroth.Account
	NextNonce   uint64            `json:"next_nonce"`
	Proof       mazzaroth.Proof   `json:"proof"`
	Block       mazzaroth.Hash    `json:"block"`
	Header      *mazzaroth.Header `json:"header"`
	Checksummed string            `json:"checksummed"`
}

func (s *server) account(r *http.Request) (reply Account, err error) {
	if err := pathValue(r, "address", &reply.Address); err != nil {
		return reply, err
	}
	if reply.NextNonce, err = s.Engine.NextNonce(reply.Address); err != nil {
		return reply, err
	}
	if reply.Proof, reply.Header, err = s.Engine.Prove(reply.Address); err != nil {
		return reply, err
	}
	reply.Block, reply.Checksummed = reply.Header.Hash(), reply.Address.Checksummed()
	reply.Account, err = reply.Proof.Verify(reply.Header.StateRoot, reply.Address)
	return reply, err
}

// snapshot serves one request at a time, since each may hold a copy of the state.
func (s *server) snapshot(w http.ResponseWriter, r *http.Request) {
	var block mazzaroth.Hash
	if err := pathValue(r, "hash", &block); err != nil {
		fail(w, err)
		return
	}
	if !s.exporting.TryLock() {
		fail(w, &Error{http.StatusServiceUnavailable, "another snapshot is being written"})
		return
	}
	defer s.exporting.Unlock()
	w.Header().Set("Content-Type", "application/octet-stream")
	out := &download{w: w, end: time.Now().Add(snapshotTimeout)}
	_ = http.NewResponseController(w).SetWriteDeadline(out.end)
	switch err := s.Engine.WriteSnapshotContext(r.Context(), out, block); {
	case err != nil && out.begun:
		panic(http.ErrAbortHandler) // The status is sent, so only a broken connection can tell the client.
	case err != nil && r.Context().Err() != nil:
		fail(w, errors.Join(mazzaroth.ErrClosed, err))
	case err != nil:
		fail(w, err)
	}
}

// A download is a long reply. A client that stops reading loses it.
type download struct {
	w     http.ResponseWriter
	end   time.Time
	begun bool
}

func (d *download) Write(p []byte) (int, error) {
	d.begun = true
	wait := requestTimeout + time.Duration(len(p))*time.Second/(128<<10)
	_ = http.NewResponseController(d.w).SetWriteDeadline(time.Now().Add(min(wait, time.Until(d.end))))
	return d.w.Write(p)
}
