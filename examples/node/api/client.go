package api

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"unicode"

	"github.com/go-json-experiment/json"

	"github.com/mazzaroth-go/mazzaroth"
)

const maxReplyBytes = 64 << 20 // the largest block, in base64

// A Client talks to a node's HTTP interface.
type Client struct {
	// Address is the node's host:port, or a URL.
	Address string
	// Token is needed only for the routes that change the node.
	Token string
	// HTTP defaults to [http.DefaultClient].
	HTTP *http.Client
}

// Do makes a request, and hands a good reply to read. A bad one is an *Error.
func (c *Client) Do(ctx context.Context, method, path string, body []byte, read func(io.Reader) error) error {
	url := strings.TrimSuffix(c.Address, "/") + path
	if !strings.Contains(url, "://") {
		url = "http://" + url
	}
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	response, err := cmp.Or(c.HTTP, http.DefaultClient).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		failure := &Error{Status: response.StatusCode, Message: response.Status}
		_ = json.UnmarshalRead(io.LimitReader(response.Body, 4<<10), failure) // The status may be all there is.
		failure.Message = Printable(failure.Message)
		return failure
	}
	if err := read(response.Body); err != nil {
		return fmt.Errorf("reading %s: %w", url, err)
	}
	return nil
}

// Printable keeps a node's text from steering the terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}

// Call makes a request, and decodes the reply, whose numbers may be in quotes.
func Call[T any](ctx context.Context, c *Client, method, path string, body []byte) (reply T, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = c.Do(ctx, method, path, body, func(r io.Reader) error {
		text, err := io.ReadAll(io.LimitReader(r, maxReplyBytes))
		if err != nil {
			return err
		}
		return json.Unmarshal(mazzaroth.UnquoteNumbers[T](text), &reply)
	})
	return reply, err
}

// Get is [Call] without a body.
func Get[T any](ctx context.Context, c *Client, path string) (T, error) {
	return Call[T](ctx, c, http.MethodGet, path, nil)
}

// Post is [Call] with a body in JSON.
func Post[T, Request any](ctx context.Context, c *Client, path string, request Request) (reply T, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return reply, err
	}
	return Call[T](ctx, c, http.MethodPost, path, body)
}

// Submit posts one transaction.
func (c *Client) Submit(ctx context.Context, tx []byte) (Submitted, error) {
	return Post[Submitted](ctx, c, "/transactions", Submission{Transaction: tx})
}

// Snapshot copies a block's snapshot to w.
func (c *Client) Snapshot(ctx context.Context, w io.Writer, block mazzaroth.Hash) error {
	ctx, cancel := context.WithTimeout(ctx, snapshotTimeout)
	defer cancel()
	return c.Do(ctx, http.MethodGet, "/snapshots/"+block.String(), nil, func(r io.Reader) error {
		n, err := io.Copy(w, r)
		if err == nil && n == 0 { // A node of the first release answers so while it stops.
			return io.ErrUnexpectedEOF
		}
		return err
	})
}

// Account returns an account as its proof shows it. That the header is the best one
// is the node's word.
func (c *Client) Account(ctx context.Context, address mazzaroth.Address) (Account, error) {
	reply, err := Get[Account](ctx, c, "/accounts/"+address.String())
	if err != nil {
		return reply, err
	}
	if reply.Header == nil || reply.Header.Hash() != reply.Block {
		return reply, fmt.Errorf("%w: the node's header is not that of block %v", mazzaroth.ErrCorrupt, reply.Block)
	}
	if reply.Account, err = reply.Proof.Verify(reply.Header.StateRoot, address); err != nil {
		return reply, fmt.Errorf("the node's proof is false: %w", err)
	}
	return reply, nil
}
