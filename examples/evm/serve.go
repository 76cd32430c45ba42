package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/common"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethrpc"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

// errUsage is a mistake on the command line, which has been explained already.
var errUsage = errors.New("bad usage")

type serveOptions struct {
	host, port string
	hosts      []string
	fund       []common.Address
	data       string
	reorgs     bool
}

func parseServe(args []string, messages io.Writer) (serveOptions, error) {
	o := serveOptions{host: "127.0.0.1", port: "8545"}
	flags := flag.NewFlagSet("evm serve", flag.ContinueOnError)
	flags.SetOutput(messages)
	flags.Func("http", "serve HTTP and WebSocket at `HOST:PORT` (default 127.0.0.1:8545); without a host, on loopback", func(text string) error {
		host, port, err := net.SplitHostPort(text)
		o.host, o.port = cmp.Or(host, "127.0.0.1"), port
		return err
	})
	flags.Func("fund", "give a million ether at genesis to `ADDRESS`; may be repeated (default: that of a well-known test key)", func(text string) error {
		address, err := parseAddress(text)
		o.fund = append(o.fund, address)
		return err
	})
	flags.StringVar(&o.data, "data", "", "keep the chain in `DIR`, rather than in memory")
	flags.BoolVar(&o.reorgs, "reorgs", false, "let parallel blocks arrive one by one, so that they undo each other")
	flags.Func("allow", "answer to the host `NAME` too, and to web pages from it; may be repeated", func(name string) error {
		o.hosts = append(o.hosts, name)
		return nil
	})
	if err := flags.Parse(args); err != nil {
		return o, fmt.Errorf("%w: %w", errUsage, err)
	}
	if flags.NArg() > 0 {
		fmt.Fprintf(messages, "unexpected argument %q\n", flags.Arg(0))
		flags.Usage()
		return o, errUsage
	}
	return o, nil
}

func parseAddress(text string) (common.Address, error) {
	address, digits := common.HexToAddress(text), strings.TrimPrefix(text, "0x")
	switch mixed := digits != strings.ToLower(digits) && digits != strings.ToUpper(digits); {
	case !common.IsHexAddress(text):
		return address, errors.New("an address is 0x and 40 hex digits")
	case mixed && "0x"+digits != address.Hex():
		return address, errors.New("its checksum is wrong: it may be mistyped")
	}
	return address, nil
}

// serve runs a development chain until ctx ends.
func serve(ctx context.Context, o serveOptions, out io.Writer) (err error) {
	// First, so that a port that is taken leaves no chain behind.
	listener, err := net.Listen("tcp", net.JoinHostPort(o.host, o.port))
	if err != nil {
		return err
	}
	defer listener.Close()

	settings := newDevSettings(o.fund)
	config, err := settings.config()
	if err != nil {
		return err
	}
	if o.data != "" {
		if err := os.MkdirAll(o.data, 0o700); err != nil {
			return err
		}
		var store boltStore
		if store, err = openStore(filepath.Join(o.data, "chain.db")); err != nil {
			return err
		}
		defer func() { err = cmp.Or(err, store.Close()) }()
		if settings, err = storedSettings(store, o.fund); err != nil {
			return err
		}
		if config, err = settings.config(); err != nil {
			return err
		}
		config.Store = store
	}
	engine, err := mazzaroth.New(config)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, engine.Close()) }()

	// One round at once, so that the latest block has the present time.
	chain := newDevChain(engine, o.reorgs)
	if _, err := chain.round(context.WithoutCancel(ctx), 0); err != nil {
		return err
	}
	api, err := ethrpc.New(engine, ethrpc.Config{Hosts: append(o.hosts, o.host), Submit: chain.submit})
	if err != nil {
		return err
	}
	defer api.Close()

	fmt.Fprintf(out, "chain ID %v, at block %d\n", ethvm.ChainID(engine.Network()), engine.Best().Size-1)
	for _, address := range settings.Funded {
		if fmt.Fprintln(out, "funded", address); address == devAddress {
			fmt.Fprintln(out, "  whose key is public:", devKey)
		}
	}
	fmt.Fprintf(out, "listening on http://%v\n", listener.Addr())
	return serveWhile(ctx, listener, api, chain.run)
}

// serveWhile serves HTTP as long as work runs, and stops work if serving fails.
func serveWhile(ctx context.Context, listener net.Listener, handler http.Handler, work func(context.Context) error) error {
	server := &http.Server{Handler: handler, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10}
	ctx, stop := context.WithCancel(ctx)
	served := make(chan error)
	go func() {
		err := server.Serve(listener)
		stop()
		served <- err
	}()
	err := errors.Join(work(ctx), server.Close())
	if serveErr := <-served; !errors.Is(serveErr, http.ErrServerClosed) {
		return errors.Join(err, serveErr)
	}
	return err
}
