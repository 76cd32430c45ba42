// Package api is a node's HTTP interface: the server, its page, and a client.
package api

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

const (
	maxConnections  = 1024
	requestTimeout  = 30 * time.Second
	snapshotTimeout = 30 * time.Minute
)

// A Node is what the server needs besides the engine and the host.
type Node interface {
	Status() Status
	Peers() []Peer
	// Ready tells why mining should wait, or returns nil.
	Ready() error
	// SubmitTxs and SubmitBlock hand the engine what they get, and spread what is new.
	SubmitTxs(txs [][]byte) []error
	SubmitBlock(block *mazzaroth.Block) error
}

// Config sets up the server.
type Config struct {
	Node    Node
	Engine  *mazzaroth.Engine
	Host    *p2p.Host
	Metrics http.Handler
	// Miner gets the rewards of outside miners that name no address.
	Miner mazzaroth.Address
	// LargestBlock is the most that MaxBlockBytes ever is on the network.
	LargestBlock int

	// Token opens the routes that change the node, and lifts the limit on the rate.
	Token string
	// Names are those under which the server may be asked, besides localhost and IP addresses.
	Names []string
	// Rate is how many requests a second one address may make. With 0 it is 200,
	// and 20,000 for programs on this machine.
	Rate int
}

type server struct {
	Config
	params    mazzaroth.Params
	guard     *guard
	posted    *batcher
	jobs      *jobs
	exporting sync.Mutex
}

// Serve answers requests until ctx ends.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	s := &server{
		Config: config, params: config.Engine.Params(), guard: newGuard(config),
		posted: &batcher{submit: config.Node.SubmitTxs}, jobs: newJobs(),
	}
	s.params.Balances = nil // They would be copied with the rules.
	httpServer := &http.Server{
		Handler:        s.routes(),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   requestTimeout,
		IdleTimeout:    time.Minute,
		MaxHeaderBytes: 16 << 10,
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ConnState:      s.guard.countConnection,
	}
	failed := make(chan error, 1)
	go func() { failed <- httpServer.Serve(netutil.LimitListener(listener, maxConnections)) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_ = httpServer.Shutdown(grace) // Close ends the requests that outlast it.
	return httpServer.Close()
}

func (s *server) routes() http.Handler {
	const get, post, remove = http.MethodGet, http.MethodPost, http.MethodDelete
	mux, methods := http.NewServeMux(), map[string]string{}
	for _, r := range []route{
		{get, "/status", open, 1, answer(s.status)},
		{get, "/blocks/{hash}", open, 2, answer(s.block)},
		{get, "/accounts/{address}", open, 1, answer(s.account)},
		{get, "/transactions/{id}", open, 1, answer(s.fate)},
		{post, "/transactions", open, 1, s.submit},
		{get, "/snapshots/{hash}", open, 400, s.snapshot},
		{get, "/metrics", open, 5, s.Metrics.ServeHTTP},

		{get, "/{$}", named, 1, pageFile("index.html")},
		{get, "/page.js", named, 1, pageFile("page.js")},
		{get, "/page.css", named, 1, pageFile("page.css")},
		{get, "/dag", named, 20, answer(s.dag)},
		{get, "/order", named, 20, answer(s.order)},
		{get, "/order/{position}", named, 2, answer(s.blockAt)},
		{get, "/blocks/{hash}/score", named, 2, answer(s.score)},
		{get, "/transactions/{id}/entries", named, 2, answer(s.entries)},
		{get, "/transactions/{id}/proof", named, 20, answer(s.proof)},
		{get, "/fee", named, 5, answer(s.fee)},
		{get, "/events", named, 20, s.events},
		{get, "/peers", named, 2, answer(s.peers)},

		{post, "/peers", private, 1, answer(s.addPeer)},
		{remove, "/peers/{id}", private, 1, answer(s.onPeer(s.Host.Remove))},
		{remove, "/bans/{id}", private, 1, answer(s.onPeer(s.Host.Unban))},
		{get, "/work", private, 1, answer(s.work)},
		{post, "/work", private, 1, answer(s.solution)},
	} {
		mux.Handle(r.method+" "+r.path, s.guard.protect(r))
		if methods[r.path] != "" {
			methods[r.path] += ", "
		}
		methods[r.path] += r.method
	}
	for path, allowed := range methods {
		mux.Handle(path, s.guard.protect(route{access: open, cost: 1, handle: func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", allowed)
			fail(w, &Error{http.StatusMethodNotAllowed, "use " + allowed})
		}}))
	}
	mux.Handle("/", s.guard.protect(route{access: open, cost: 1, handle: func(w http.ResponseWriter, _ *http.Request) {
		fail(w, &Error{http.StatusNotFound, "no such route; try /status"})
	}}))
	return mux
}
