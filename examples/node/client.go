package main

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/go-json-experiment/json"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	requestTimeout = 30 * time.Second
	maxReplyBytes  = 64 << 20 // the largest block, in base64
)

// A client talks to a node's HTTP interface.
type client struct {
	address string
	http    http.Client
}

func clientFlag(flags *flag.FlagSet) *client {
	c := &client{http: http.Client{Timeout: snapshotTimeout}}
	flags.StringVar(&c.address, "http", defaultHTTP, "`host:port` or URL of the node to ask")
	return c
}

// do makes a request, and hands a good reply to read. A bad one is an *httpError.
func (c *client) do(ctx context.Context, method, path string, body []byte, read func(io.Reader) error) error {
	url := strings.TrimSuffix(c.address, "/") + path
	if !strings.Contains(url, "://") {
		url = "http://" + url
	}
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		failure := &httpError{status: response.StatusCode, Message: response.Status}
		_ = json.UnmarshalRead(io.LimitReader(response.Body, 4<<10), failure) // The status may be all there is.
		failure.Message = strings.Map(printable, failure.Message)
		return failure
	}
	if err := read(response.Body); err != nil {
		return fmt.Errorf("reading %s: %w", url, err)
	}
	return nil
}

// printable keeps a node's text from steering the terminal.
func printable(r rune) rune {
	if unicode.IsPrint(r) {
		return r
	}
	return unicode.ReplacementChar
}

func call[T any](ctx context.Context, c *client, method, path string, body []byte) (reply T, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = c.do(ctx, method, path, body, func(r io.Reader) error {
		return json.UnmarshalRead(io.LimitReader(r, maxReplyBytes), &reply)
	})
	return reply, err
}

func get[T any](ctx context.Context, c *client, path string) (T, error) {
	return call[T](ctx, c, http.MethodGet, path, nil)
}

func (c *client) submit(ctx context.Context, tx []byte) (submitReply, error) {
	body, err := json.Marshal(submitRequest{tx})
	if err != nil {
		return submitReply{}, err
	}
	return call[submitReply](ctx, c, http.MethodPost, "/transactions", body)
}

// account returns an account as its proof shows it. That the header is the best one
// is the node's word.
func (c *client) account(ctx context.Context, address mazzaroth.Address) (accountReply, error) {
	reply, err := get[accountReply](ctx, c, "/accounts/"+address.String())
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
