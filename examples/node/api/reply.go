package api

import (
	"bytes"
	"context"
	"encoding"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

// An Error is the reply to a request that failed.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// statuses gives the status of an error: that of the first match.
var statuses = []struct {
	err    error
	status int
}{
	{mazzaroth.ErrClosed, http.StatusServiceUnavailable},
	{context.Canceled, http.StatusServiceUnavailable},
	{mazzaroth.ErrNoPeers, http.StatusServiceUnavailable},
	{mazzaroth.ErrBehind, http.StatusServiceUnavailable},
	{mazzaroth.ErrFault, http.StatusInternalServerError},
	{mazzaroth.ErrTooLarge, http.StatusRequestEntityTooLarge},
	{mazzaroth.ErrEncoding, http.StatusBadRequest},
	{mazzaroth.ErrTransaction, http.StatusBadRequest},
	{mazzaroth.ErrConfig, http.StatusBadRequest},
	{mazzaroth.ErrUnknownBlock, http.StatusNotFound},
	{p2p.ErrUnknownPeer, http.StatusNotFound},
	{mazzaroth.ErrPruned, http.StatusGone},
	{mazzaroth.ErrMisfit, http.StatusUnprocessableEntity},
	{mazzaroth.ErrInvalid, http.StatusUnprocessableEntity},
	{mazzaroth.ErrNoRoom, http.StatusTooManyRequests},
}

func asError(err error) *Error {
	if reply, ok := errors.AsType[*Error](err); ok {
		return reply
	}
	reply := &Error{http.StatusInternalServerError, strings.ToValidUTF8(err.Error(), "\ufffd")}
	for _, s := range statuses {
		if errors.Is(err, s.err) {
			reply.Status = s.status
			break
		}
	}
	if reply.Status == http.StatusInternalServerError {
		slog.Error("request failed", "error", err)
	}
	return reply
}

func fail(w http.ResponseWriter, err error) {
	reply := asError(err)
	respond(w, reply.Status, reply, false)
}

func answer[T any](handle func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if reply, err := handle(r); err != nil {
			fail(w, err)
		} else {
			respond(w, http.StatusOK, reply, wantsQuotes(r))
		}
	}
}

func wantsQuotes(r *http.Request) bool { return query(r, "numbers") == "quoted" }

func respond[T any](w http.ResponseWriter, status int, reply T, quoted bool) {
	var text bytes.Buffer
	if err := files.WriteJSON(&text, reply); err != nil {
		fail(w, err)
		return
	}
	data := text.Bytes()
	if quoted {
		data = mazzaroth.QuoteNumbers(data)
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(data) // The client may be gone.
}

func readBody(r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(r.Body)
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, fmt.Errorf("%w: %w", mazzaroth.ErrTooLarge, err)
	} else if err != nil {
		return nil, &Error{http.StatusBadRequest, err.Error()}
	}
	return body, nil
}

func decode[T any](body []byte) (request T, err error) {
	return request, files.ExplainJSON(body, json.Unmarshal(body, &request, json.RejectUnknownMembers(true)))
}

// readRequest decodes a body, whose numbers may be in quotes.
func readRequest[T any](r *http.Request) (request T, err error) {
	body, err := readBody(r)
	if err != nil {
		return request, err
	}
	return decode[T](mazzaroth.UnquoteNumbers[T](body))
}

func pathValue(r *http.Request, name string, value encoding.TextUnmarshaler) error {
	if err := value.UnmarshalText([]byte(r.PathValue(name))); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func query(r *http.Request, name string) string {
	if r.URL.RawQuery == "" {
		return ""
	}
	return r.URL.Query().Get(name)
}

// number reads a whole number from least to most. Empty text stands for otherwise.
func number(name, text string, otherwise, least, most uint64) (uint64, error) {
	if text == "" {
		return otherwise, nil
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil || n < least || n > most {
		return 0, &Error{http.StatusBadRequest, fmt.Sprintf("%s: want a whole number from %d to %d", name, least, most)}
	}
	return n, nil
}
