package main

import (
	"context"
	"encoding"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/net/netutil"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	maxHTTPConnections = 1024
	snapshotTimeout    = 30 * time.Minute
)

func (n *node) serveHTTP(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:        n.routes(),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   requestTimeout,
		IdleTimeout:    time.Minute,
		MaxHeaderBytes: 16 << 10,
		BaseContext:    func(net.Listener) context.Context { return ctx },
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(netutil.LimitListener(listener, maxHTTPConnections)) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = server.Shutdown(grace) // Close ends the requests that outlast it.
	return server.Close()
}

func (n *node) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(method, path string, handler http.Handler) {
		mux.Handle(method+" "+path, handler)
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", method)
			fail(w, &httpError{http.StatusMethodNotAllowed, "use " + method})
		})
	}
	route(http.MethodGet, "/status", answer(n.status))
	route(http.MethodGet, "/blocks/{hash}", answer(n.block))
	route(http.MethodGet, "/accounts/{address}", answer(n.account))
	route(http.MethodGet, "/transactions/{id}", answer(n.fate))
	route(http.MethodPost, "/transactions", http.MaxBytesHandler(answer(n.submit), 2*int64(n.params.MaxBlockBytes)))
	route(http.MethodGet, "/snapshots/{hash}", http.HandlerFunc(n.snapshot))
	route(http.MethodGet, "/metrics", n.metricsHandler())
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		fail(w, &httpError{http.StatusNotFound, "no such route; try /status"})
	})
	return mux
}

type statusReply struct {
	Best       mazzaroth.Hash    `json:"best"`
	Size       uint64            `json:"size"`
	StateRoot  mazzaroth.Hash    `json:"state_root"`
	Addresses  []string          `json:"addresses"`
	Network    mazzaroth.Hash    `json:"network"`
	Confirmed  mazzaroth.Hash    `json:"confirmed"`
	Final      mazzaroth.Hash    `json:"final"`
	Peers      int               `json:"peers"`
	CatchingUp bool              `json:"catching_up"`
	Mempool    int               `json:"mempool"`
	Miner      mazzaroth.Address `json:"miner"`
	Mined      int64             `json:"mined"`
}

func (n *node) status(*http.Request) (statusReply, error) {
	best := n.engine.Best()
	pooled, _ := n.engine.MempoolSize()
	return statusReply{
		Best: best.Hash(), Size: best.Size, StateRoot: best.StateRoot, Addresses: n.peers.addresses(),
		Network: n.engine.Network(), Confirmed: n.engine.Confirmed().Hash(), Final: n.engine.Final().Hash(),
		Peers: n.peers.count(), CatchingUp: n.catchingUp(), Mempool: pooled, Miner: n.miner, Mined: n.mined.Load(),
	}, nil
}

type blockReply struct {
	Hash mazzaroth.Hash `json:"hash"`
	mazzaroth.Block
	mazzaroth.Standing
}

func (n *node) block(r *http.Request) (reply blockReply, err error) {
	if err := pathValue(r, "hash", &reply.Hash); err != nil {
		return reply, err
	}
	block, err := n.engine.Block(reply.Hash)
	if err != nil {
		return reply, err
	}
	reply.Block = *block
	reply.Standing, err = n.engine.Standing(reply.Hash)
	return reply, err
}

type accountReply struct {
	Address mazzaroth.Address `json:"address"`
	mazzaroth.Account
	NextNonce uint64            `json:"next_nonce"`
	Proof     mazzaroth.Proof   `json:"proof"`
	Block     mazzaroth.Hash    `json:"block"`
	Header    *mazzaroth.Header `json:"header"`
}

func (n *node) account(r *http.Request) (reply accountReply, err error) {
	if err := pathValue(r, "address", &reply.Address); err != nil {
		return reply, err
	}
	if reply.NextNonce, err = n.engine.NextNonce(reply.Address); err != nil {
		return reply, err
	}
	if reply.Proof, reply.Header, err = n.engine.Prove(reply.Address); err != nil {
		return reply, err
	}
	reply.Block = reply.Header.Hash()
	reply.Account, err = reply.Proof.Verify(reply.Header.StateRoot, reply.Address)
	return reply, err
}

func (n *node) fate(r *http.Request) (mazzaroth.Fate, error) {
	var id mazzaroth.Hash
	if err := pathValue(r, "id", &id); err != nil {
		return mazzaroth.Fate{}, err
	}
	return n.engine.Fate(id)
}

type submitRequest struct {
	Transaction []byte `json:"transaction"`
}

type submitReply struct {
	ID  mazzaroth.Hash `json:"id"`
	New bool           `json:"new"`
}

// submit takes a known transaction too, so that a client can safely try again.
func (n *node) submit(r *http.Request) (submitReply, error) {
	body, err := io.ReadAll(r.Body)
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return submitReply{}, fmt.Errorf("%w: %w", mazzaroth.ErrTooLarge, err)
	} else if err != nil {
		return submitReply{}, &httpError{http.StatusBadRequest, err.Error()}
	}
	var request submitRequest
	if err := json.Unmarshal(body, &request, json.RejectUnknownMembers(true)); err != nil {
		return submitReply{}, explainJSON(body, err)
	}
	err = n.engine.SubmitTx(request.Transaction)
	if err != nil && !errors.Is(err, mazzaroth.ErrDuplicate) {
		return submitReply{}, err
	}
	if err == nil {
		select {
		case n.outbox <- request.Transaction:
		default: // Sync repeats the mempool to peers, so it gets out later.
		}
	}
	return submitReply{mazzaroth.HashOf(request.Transaction), err == nil}, nil
}

// snapshot serves one request at a time, since each holds a copy of the state.
func (n *node) snapshot(w http.ResponseWriter, r *http.Request) {
	if !n.exporting.TryLock() {
		fail(w, &httpError{http.StatusServiceUnavailable, "another snapshot is being written"})
		return
	}
	defer n.exporting.Unlock()
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(snapshotTimeout))
	w.Header().Set("Content-Type", "application/octet-stream")
	var block mazzaroth.Hash
	err := pathValue(r, "hash", &block)
	if err == nil {
		// Once it has begun to write, it fails only if the client is gone.
		err = n.engine.WriteSnapshot(w, block)
	}
	if err != nil && r.Context().Err() == nil {
		fail(w, err)
	}
}

func pathValue(r *http.Request, name string, value encoding.TextUnmarshaler) error {
	if err := value.UnmarshalText([]byte(r.PathValue(name))); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func answer[T any](handle func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if reply, err := handle(r); err != nil {
			fail(w, err)
		} else {
			respond(w, http.StatusOK, reply)
		}
	}
}

func respond[T any](w http.ResponseWriter, status int, reply T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = writeJSON(w, reply) // The client may be gone.
}

// An httpError is the reply to a request that failed.
type httpError struct {
	status  int
	Message string `json:"error"`
}

func (e *httpError) Error() string { return e.Message }

// statuses gives the status of an error: that of the first match.
var statuses = []struct {
	err    error
	status int
}{
	{mazzaroth.ErrClosed, http.StatusServiceUnavailable},
	{mazzaroth.ErrFault, http.StatusInternalServerError},
	{mazzaroth.ErrTooLarge, http.StatusRequestEntityTooLarge},
	{mazzaroth.ErrEncoding, http.StatusBadRequest},
	{mazzaroth.ErrTransaction, http.StatusBadRequest},
	{mazzaroth.ErrUnknownBlock, http.StatusNotFound},
	{mazzaroth.ErrPruned, http.StatusGone},
	{mazzaroth.ErrMisfit, http.StatusUnprocessableEntity},
	{mazzaroth.ErrNoRoom, http.StatusTooManyRequests},
}

func fail(w http.ResponseWriter, err error) {
	reply, ok := errors.AsType[*httpError](err)
	if !ok {
		reply = &httpError{statusOf(err), strings.ToValidUTF8(err.Error(), "\ufffd")}
	}
	if reply.status == http.StatusInternalServerError {
		slog.Error("request failed", "error", err)
	}
	respond(w, reply.status, reply)
}

func statusOf(err error) int {
	for _, s := range statuses {
		if errors.Is(err, s.err) {
			return s.status
		}
	}
	return http.StatusInternalServerError
}
