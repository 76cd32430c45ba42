package api

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	maxPostedTxs = 4096
	paymentBytes = 156
)

// Submission is the body of POST /transactions. It has one of the two.
type Submission struct {
	Transaction  []byte   `json:"transaction,omitzero"`
	Transactions [][]byte `json:"transactions,omitzero"`
}

// Submitted is the reply for one transaction. Only one among many has an Error, and
// then the Status that it would have got alone.
type Submitted struct {
	ID     mazzaroth.Hash `json:"id"`
	New    bool           `json:"new"`
	Error  string         `json:"error,omitempty"`
	Status int            `json:"status,omitzero"`
}

// Results is the reply for many.
type Results struct {
	Results []Submitted `json:"results"`
}

// submit takes a known transaction too, so that a client can safely try again.
func (s *server) submit(w http.ResponseWriter, r *http.Request) {
	request, err := readSubmission(r)
	if err != nil {
		fail(w, err)
		return
	}
	txs := request.Transactions
	if txs == nil {
		txs = [][]byte{request.Transaction}
	}
	results := make([]Submitted, len(txs))
	for i, err := range s.posted.add(txs) {
		results[i] = Submitted{ID: mazzaroth.HashOf(txs[i]), New: err == nil}
		if err != nil && !errors.Is(err, mazzaroth.ErrDuplicate) {
			failure := asError(err)
			if request.Transactions == nil || failure.Status >= http.StatusInternalServerError {
				fail(w, failure)
				return
			}
			results[i].Error, results[i].Status = failure.Message, failure.Status
		}
	}
	if request.Transactions == nil {
		respond(w, http.StatusOK, results[0], wantsQuotes(r))
	} else {
		respond(w, http.StatusOK, Results{results}, wantsQuotes(r))
	}
}

func readSubmission(r *http.Request) (request Submission, err error) {
	body, err := readBody(r)
	if err == nil {
		request, err = decode[Submission](body) // It has no numbers.
	}
	switch {
	case err != nil:
	case request.Transaction != nil && request.Transactions != nil:
		err = &Error{http.StatusBadRequest, `give "transaction" or "transactions", and not both`}
	case len(request.Transactions) > maxPostedTxs:
		err = fmt.Errorf("%w: %d transactions in a request, and the limit is %d", mazzaroth.ErrTooLarge, len(request.Transactions), maxPostedTxs)
	}
	return request, err
}

func (s *server) fate(r *http.Request) (mazzaroth.Fate, error) {
	var id mazzaroth.Hash
	if err := pathValue(r, "id", &id); err != nil {
		return mazzaroth.Fate{}, err
	}
	return s.Engine.Fate(id)
}

// Entries is the reply to GET /transactions/ID/entries.
type Entries struct {
	Entries []Entry `json:"entries"`
	Fee     uint64  `json:"fee"`
}

// An Entry is what an account pays or receives.
type Entry struct {
	Address  string `json:"address"` // with its checksum
	Pays     uint64 `json:"pays"`
	Receives uint64 `json:"receives"`
}

func (s *server) entries(r *http.Request) (reply Entries, err error) {
	fate, err := s.fate(r)
	if err != nil {
		return reply, err
	} else if !fate.Ordered {
		return reply, &Error{http.StatusNotFound, "no block of the order has that transaction"}
	}
	block, err := s.Engine.Block(fate.Block)
	if err != nil {
		return reply, err
	}
	var tx mazzaroth.Transaction
	if err := tx.UnmarshalBinary(block.Transactions[fate.Index]); err != nil {
		return reply, err
	}
	for _, entry := range tx.Entries {
		reply.Entries = append(reply.Entries, Entry{entry.Address.Checksummed(), entry.Pays, entry.Receives})
	}
	reply.Fee = tx.Fee
	return reply, nil
}

// Acceptance is the reply to GET /transactions/ID/proof. The standing is that of the block.
type Acceptance struct {
	Proof  mazzaroth.TxProof `json:"proof"`
	Block  mazzaroth.Hash    `json:"block"`
	Header *mazzaroth.Header `json:"header"`
	mazzaroth.Standing
}

func (s *server) proof(r *http.Request) (reply Acceptance, err error) {
	var id mazzaroth.Hash
	if err := pathValue(r, "id", &id); err != nil {
		return reply, err
	}
	if fate, err := s.Engine.Fate(id); err != nil {
		return reply, err
	} else if fate.Outcome != mazzaroth.TxAccepted {
		return reply, &Error{http.StatusNotFound, fmt.Sprintf("the transaction is %s, not accepted", fate.Outcome)}
	}
	if reply.Proof, reply.Header, err = s.Engine.ProveAccepted(id); errors.Is(err, mazzaroth.ErrVersion) {
		return reply, &Error{http.StatusUnprocessableEntity, err.Error()}
	} else if err != nil {
		return reply, err
	}
	reply.Block = reply.Header.Hash()
	reply.Standing, err = s.Engine.Standing(reply.Block)
	return reply, err
}

// Fee is the reply to GET /fee.
type Fee struct {
	Fee uint64 `json:"fee"`
}

func (s *server) fee(r *http.Request) (reply Fee, err error) {
	length, err := number("bytes", query(r, "bytes"), paymentBytes, 1, uint64(s.LargestBlock))
	if err != nil {
		return reply, err
	}
	blocks, err := number("blocks", query(r, "blocks"), 3, 1, maxListed)
	if err != nil {
		return reply, err
	}
	reply.Fee, err = s.Engine.EstimateFee(int(length), int(blocks))
	return reply, err
}
