package main

import (
	"context"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"path/filepath"
	"strconv"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
)

const (
	pollInterval   = 200 * time.Millisecond
	resendInterval = 2 * time.Second
)

func clientFlag(flags *flag.FlagSet) *api.Client {
	c := new(api.Client)
	flags.StringVar(&c.Address, "http", defaultHTTP, "`host:port` or URL of the node to ask")
	return c
}

func keyCommand(_ context.Context, args []string) error {
	args, err := parse(newFlags("key"), args, 1)
	if err != nil {
		return err
	}
	key, err := files.ReadOrCreateKey(args[0])
	if err == nil {
		fmt.Println(key.Address().Checksummed())
	}
	return err
}

// addressOf reads an address, or takes it from the key file of that name.
func addressOf(arg string) (address mazzaroth.Address, err error) {
	if digits, err := hex.DecodeString(arg); err == nil && len(digits) == len(address) {
		err = address.UnmarshalText([]byte(arg))
		return address, err
	}
	key, err := files.ReadKey(arg)
	if errors.Is(err, fs.ErrNotExist) {
		return address, fmt.Errorf("%q is neither an address of 64 hex digits nor a key file", arg)
	}
	return key.Address(), err
}

func balanceCommand(ctx context.Context, args []string) error {
	flags := newFlags("balance")
	c := clientFlag(flags)
	args, err := parse(flags, args, 1)
	if err != nil {
		return err
	}
	address, err := addressOf(args[0])
	if err != nil {
		return err
	}
	account, err := c.Account(ctx, address)
	if err != nil {
		return err
	}
	slog.Info("proof checked", "block", account.Block, "size", account.Header.Size)
	fmt.Println(account.Balance)
	return nil
}

func sendCommand(ctx context.Context, args []string) error {
	var payment mazzaroth.Payment
	flags := newFlags("send")
	c := clientFlag(flags)
	keyPath := flags.String("key", filepath.Join(defaultData, minerKeyFile), "`file` of the payer's key")
	timeout := flags.Duration("timeout", 2*time.Minute, "how long to wait for confirmation")
	flags.Uint64Var(&payment.Fee, "fee", 1, "what the miner gets")
	maxFee := flags.Uint64("max-fee", 0, "raise the fee to what the node says will get in soon, up to this")
	flags.Uint64Var(&payment.Nonce, "nonce", 0, "to replace a pending payment, its nonce (default: the next free one)")
	args, err := parse(flags, args, 2)
	if err != nil {
		return err
	}
	if payment.Amount, err = strconv.ParseUint(args[1], 10, 64); err != nil {
		return fmt.Errorf("%w: the amount %q is not a whole number below 2^64", errUsage, args[1])
	}
	if payment.To, err = addressOf(args[0]); err != nil {
		return err
	}
	if err := payment.To.CheckKey(); err != nil {
		return fmt.Errorf("the money would be lost: %w", err)
	}
	key, err := files.ReadKey(*keyPath)
	if err != nil {
		return err
	}
	if payment.To == key.Address() && payment.Amount > 0 {
		return fmt.Errorf("%s is the key of %v, and an account cannot pay itself", *keyPath, payment.To.Checksummed())
	}
	ctx, cancel := context.WithTimeout(ctx, *timeout)
	defer cancel()
	if *maxFee > payment.Fee {
		advice, err := api.Get[api.Fee](ctx, c, "/fee")
		if err != nil {
			return fmt.Errorf("asking for the fee: %w", err)
		}
		payment.Fee = max(payment.Fee, min(advice.Fee, *maxFee))
	}
	warnOfProblems(ctx, c)
	tx, err := pay(ctx, c, key, payment, !isSet(flags, "nonce"))
	if err != nil {
		return err
	}
	fmt.Println(mazzaroth.HashOf(tx))
	return await(ctx, c, tx)
}

// warnOfProblems passes on the node's own doubts, since its word on a payment is only as good as its chain.
func warnOfProblems(ctx context.Context, c *api.Client) {
	status, _ := api.Get[api.Status](ctx, c, "/status") // The next request tells why it failed.
	for _, p := range status.Problems {
		slog.Warn("the node has a problem", "problem", api.Printable(p.Detail), "remedy", api.Printable(p.Remedy))
	}
}

// pay signs a payment and submits it.
func pay(ctx context.Context, c *api.Client, key mazzaroth.Key, payment mazzaroth.Payment, nextNonce bool) ([]byte, error) {
	payer, err := c.Account(ctx, key.Address())
	if err != nil {
		return nil, err
	}
	if nextNonce {
		payment.Nonce = payer.NextNonce
	}
	tx, err := key.Pay(payer.Header.Network, payment)
	if err != nil {
		return nil, err
	}
	reply, err := c.Submit(ctx, tx)
	if err != nil {
		return nil, fmt.Errorf("submitting the payment with nonce %d, from a balance of %d: %w", payment.Nonce, payer.Balance, err)
	}
	if nextNonce && !reply.New {
		return nil, errors.New("another caller has just sent the same payment; to pay twice, send it again")
	}
	slog.Info("submitted", "nonce", payment.Nonce, "fee", payment.Fee)
	return tx, nil
}

// await returns nil once tx is accepted and confirmed. Until it is accepted, it is
// sent again now and then: a mempool may evict it.
func await(ctx context.Context, c *api.Client, tx []byte) error {
	id := mazzaroth.HashOf(tx)
	refusals, resent := 0, time.Now()
	for sleep(ctx, pollInterval) {
		fate, err := api.Get[mazzaroth.Fate](ctx, c, "/transactions/"+id.String())
		if fate.Outcome == mazzaroth.TxAccepted && fate.Confirmed {
			warnOfProblems(ctx, c)
			slog.Info("confirmed", "block", fate.Block, "confirmations", fate.Confirmations)
			return nil
		}
		if time.Since(resent) < resendInterval {
			continue
		}
		if resent = time.Now(); err != nil {
			slog.Warn("cannot ask the node", "error", err)
			continue
		}
		slog.Info("waiting", "outcome", fate.Outcome, "confirmations", fate.Confirmations)
		if fate.Outcome != mazzaroth.TxAccepted {
			_, err = c.Submit(ctx, tx)
		}
		// One refusal may be from the middle of a reorg.
		if refusals++; !isRefusal(err) {
			refusals = 0
		}
		switch {
		case refusals > 1 && fate.Outcome == mazzaroth.TxUnknown:
			return fmt.Errorf("the payment was lost, and the node will not take it again: %w", err)
		case refusals > 1 && fate.Confirmed:
			return fmt.Errorf("the payment was ignored in block %v: %w", fate.Block, err)
		}
	}
	return fmt.Errorf("the payment is not confirmed yet, and may still take effect; see /transactions/%v: %w", id, context.Cause(ctx))
}

func isRefusal(err error) bool {
	failure, ok := errors.AsType[*api.Error](err)
	return ok && failure.Status == http.StatusUnprocessableEntity
}
