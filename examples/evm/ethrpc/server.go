// Package ethrpc serves Ethereum's JSON-RPC API, over HTTP and WebSocket, for an engine
// that was set up by [ethvm.Configure].
//
//	server, err := ethrpc.New(engine, ethrpc.Config{})
//	defer server.Close()
//	err = http.ListenAndServe("127.0.0.1:8545", server)
//
// Tools see the order as a chain: a block's number is its position, its parent is the
// block before it, and its transactions are those that it accepted. The module's README
// lists the methods and their limits.
package ethrpc

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/lru"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rpc"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

const (
	maxRequestBytes  = 5 << 20
	maxBatchCalls    = 1000
	maxResponseBytes = 32 << 20
	// maxClients bounds the HTTP requests under way and the open WebSockets, together.
	maxClients = 1024
)

// Config sets up a [Server]. The zero Config suits a server on loopback.
type Config struct {
	// Hosts are the names, besides localhost, by which the server may be reached, and
	// from which web pages may call it. They have no scheme or port, and "*" allows any.
	// An IP address always reaches it. This keeps a foreign page from calling a server
	// on its visitor's machine.
	Hosts []string
	// Submit takes each transaction that is sent. Default [mazzaroth.Engine.SubmitTx].
	// To pass them on to peers, use [mazzaroth.Runner.SubmitTx].
	Submit func(tx []byte) error
	// Tip is the tip to suggest while blocks have room, in wei. It should be enough for
	// [mazzaroth.Config.MinPrice]. Default 1 gwei.
	Tip uint64

	// GasCap bounds the gas of a call. Default 50,000,000.
	GasCap uint64
	// Timeout bounds a call, an estimate, a search of logs or a read of an old state,
	// with the wait for its turn. A whole batch over HTTP gets twice that. Default 15 s.
	Timeout time.Duration
	// StateDepth is how many positions back the state may be read. Default 131,072.
	StateDepth uint64
}

// A Server answers JSON-RPC requests. It is safe for concurrent use.
type Server struct {
	config  Config
	rpc     *rpc.Server
	sockets http.Handler
	clients chan struct{}
	stop    context.CancelFunc
	stopped chan struct{}
}

// New returns a server for the engine, after reading the whole order to index its
// transactions. It fails with [mazzaroth.ErrConfig] if the engine runs no [ethvm.Machine]
// or a setting is bad, and otherwise as the engine does.
func New(engine *mazzaroth.Engine, config Config) (*Server, error) {
	if engine == nil || config.Timeout < 0 {
		return nil, fmt.Errorf("%w: the server needs an engine, and a Timeout that is not negative", mazzaroth.ErrConfig)
	}
	for _, host := range config.Hosts {
		if _, err := netip.ParseAddr(host); err != nil && host != "*" && strings.ContainsAny(host, ":/*, ") {
			return nil, fmt.Errorf("%w: cannot allow %q: give one host name, without scheme, port or wildcard, or * alone", mazzaroth.ErrConfig, host)
		}
	}
	config.Hosts = slices.Clone(config.Hosts)
	config.Tip = cmp.Or(config.Tip, params.GWei)
	config.GasCap = cmp.Or(config.GasCap, 50_000_000)
	config.Timeout = cmp.Or(config.Timeout, 15*time.Second)
	config.StateDepth = cmp.Or(config.StateDepth, 1<<17)
	if config.Submit == nil {
		config.Submit = engine.SubmitTx
	}
	api := &ethAPI{
		config: config, engine: engine, filters: &filterSet{byID: make(map[rpc.ID]*filter)},
		sent:  lru.NewSizeConstrainedCache[common.Hash, []byte](maxSentBytes),
		turns: make(chan struct{}, max(runtime.GOMAXPROCS(0)-1, 2)),
	}
	err := engine.ReadState(func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		evm, ok := machine.(*ethvm.Machine)
		if !ok {
			return fmt.Errorf("%w: the engine was not set up by ethvm.Configure", mazzaroth.ErrConfig)
		}
		api.rules, api.chain = evm.Rules(), evm.Rules().ChainConfig()
		return nil
	})
	if err != nil {
		return nil, err
	}
	api.index = &index{engine: engine, observe: api.observe, lost: api.filters.dropAll}
	if err := api.index.rebuild(); err != nil {
		return nil, err
	}

	s := &Server{config: config, rpc: rpc.NewServer(), clients: make(chan struct{}, maxClients), stopped: make(chan struct{})}
	s.rpc.SetHTTPBodyLimit(maxRequestBytes)
	s.rpc.SetWebsocketReadLimit(maxRequestBytes)
	s.rpc.SetBatchLimits(maxBatchCalls, maxResponseBytes)
	s.sockets = s.rpc.WebsocketHandler([]string{"*"}) // ServeHTTP has checked the origin.
	err = cmp.Or(s.rpc.RegisterName("eth", api), s.rpc.RegisterName("net", netAPI{api.chain.ChainID}), s.rpc.RegisterName("web3", web3API{}))
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	go func() {
		defer close(s.stopped)
		api.index.follow(ctx)
	}()
	return s, nil
}

// Close hangs up on WebSockets, and stops following the engine, which stays open.
func (s *Server) Close() {
	s.rpc.Stop()
	s.stop()
	<-s.stopped
}

// ServeHTTP answers a request, or a batch, or turns the connection into a WebSocket.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	host := (&url.URL{Host: r.Host}).Hostname()
	if _, err := netip.ParseAddr(host); err != nil && host != "" && !s.knows(host) {
		http.Error(w, "invalid host: use localhost or an IP address", http.StatusForbidden)
		return
	}
	if origin := r.Header.Get("Origin"); origin != "" {
		if page, err := url.Parse(origin); err != nil || !s.knows(page.Hostname()) && !isWallet(page) {
			http.Error(w, "invalid origin: only pages from this machine may call", http.StatusForbidden)
			return
		}
		w.Header().Set("Access-Control-Allow-Origin", origin)
		w.Header().Set("Access-Control-Allow-Headers", "*")
		w.Header().Set("Vary", "Origin")
	}
	select {
	case s.clients <- struct{}{}:
		defer func() { <-s.clients }()
	default:
		http.Error(w, "too many requests at once", http.StatusServiceUnavailable)
		return
	}
	switch {
	case r.Method == http.MethodOptions:
		w.WriteHeader(http.StatusNoContent)
	case strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		s.sockets.ServeHTTP(w, r)
	default:
		ctx, cancel := context.WithTimeout(r.Context(), 2*s.config.Timeout)
		defer cancel()
		s.rpc.ServeHTTP(w, r.WithContext(ctx))
	}
}

// knows reports whether a host is this machine, or one of the configured ones.
func (s *Server) knows(host string) bool {
	address, err := netip.ParseAddr(host)
	return err == nil && address.IsLoopback() || strings.EqualFold(host, "localhost") ||
		slices.ContainsFunc(s.config.Hosts, func(known string) bool { return known == "*" || strings.EqualFold(known, host) })
}

// isWallet reports whether an origin is a browser extension, which the user installed.
func isWallet(origin *url.URL) bool {
	return origin.Scheme == "chrome-extension" || origin.Scheme == "moz-extension"
}
