package api

import (
	"cmp"
	"crypto/subtle"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

const (
	strangerRate    = 200
	localRate       = 20_000
	maxCallers      = 4096
	siteConnections = 64      // from one address that is not this machine's
	bytesPerRequest = 1 << 10 // so much of a body costs as much as a request
)

// An access says who may use a route.
type access int

const (
	open    access = iota // anyone, under any name
	named                 // anyone who asks under one of the server's own names
	private               // those who also have the token
)

type route struct {
	method, path string
	access       access
	cost         int // in requests, toward the rate
	handle       http.HandlerFunc
}

// A guard decides which requests are served.
type guard struct {
	config Config

	mu          sync.Mutex
	buckets     *simplelru.LRU[caller, *rate.Limiter]
	connections map[netip.Prefix]int
	streams     int
}

// A caller has one allowance. A web page shares the address of the person who opened
// it, but not the allowance of that person's programs.
type caller struct {
	site    netip.Prefix
	foreign bool
}

func newGuard(config Config) *guard {
	buckets, _ := simplelru.NewLRU[caller, *rate.Limiter](maxCallers, nil) // It fails only for a size below 1.
	return &guard{config: config, buckets: buckets, connections: map[netip.Prefix]int{}}
}

func (g *guard) protect(to route) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		limit := 2 * int64(g.config.LargestBlock)
		size := max(0, min(r.ContentLength, limit))
		bucket, numbers := g.bucket(r), query(r, "numbers")
		switch {
		case !admit(bucket, to.cost+int(size/bytesPerRequest)):
			w.Header().Set("Retry-After", "1")
			fail(w, &Error{http.StatusTooManyRequests, "too many requests from this address; slow down"})
		case to.access >= named && !g.isOwnName(r.Host):
			fail(w, &Error{http.StatusForbidden, "the Host is not a name of this node; see -http-host"})
		case to.access == private && !g.hasToken(r):
			w.Header().Set("WWW-Authenticate", "Bearer")
			fail(w, &Error{http.StatusUnauthorized, "send the header Authorization: Bearer TOKEN, with the token in the node's http.token file"})
		case numbers != "" && numbers != "quoted":
			fail(w, &Error{http.StatusBadRequest, `numbers: want "quoted"`})
		default:
			if r.Body = http.MaxBytesReader(w, r.Body, limit); r.ContentLength < 0 {
				r.Body = &meteredBody{ReadCloser: r.Body, bucket: bucket}
			}
			to.handle(w, r)
		}
	}
}

// admit charges for a request, unless the caller must wait. A dear one needs only half
// of the bucket, which is never full for a caller who has just asked for anything else.
// The rest of its cost is a debt.
func admit(bucket *rate.Limiter, cost int) bool {
	now, cost := time.Now(), min(cost, bucket.Burst())
	down := min(cost, bucket.Burst()/2)
	if !bucket.AllowN(now, down) {
		return false
	}
	bucket.ReserveN(now, cost-down)
	return true
}

// A meteredBody is one of unknown length, which is paid for as it is read. Like any
// other, it costs a full bucket at most.
type meteredBody struct {
	io.ReadCloser
	bucket     *rate.Limiter
	read, paid int
}

func (b *meteredBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.read += n
	if cost := min(b.read/bytesPerRequest, b.bucket.Burst()); cost > b.paid {
		b.bucket.ReserveN(time.Now(), cost-b.paid)
		b.paid = cost
	}
	return n, err
}

func (g *guard) hasToken(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare([]byte(token), []byte(g.config.Token)) == 1
}

// isOwnName refuses a name that someone else may have pointed at this machine, so that
// a page of theirs can talk to it. An IP address cannot be pointed anywhere.
func (g *guard) isOwnName(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	if _, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return true
	}
	same := func(name string) bool { return strings.EqualFold(name, strings.TrimSuffix(host, ".")) }
	return same("localhost") || slices.ContainsFunc(g.config.Names, same)
}

// siteOf takes the IPv6 addresses of one subscriber for one.
func siteOf(remote string) netip.Prefix {
	address, _ := netip.ParseAddrPort(remote)
	ip := address.Addr().Unmap()
	if ip.IsLoopback() {
		return netip.PrefixFrom(netip.IPv6Loopback(), 128)
	}
	site, _ := ip.Prefix(min(ip.BitLen(), 56))
	return site
}

var unlimited = rate.NewLimiter(rate.Inf, 1)

func (g *guard) bucket(r *http.Request) *rate.Limiter {
	if g.hasToken(r) {
		return unlimited
	}
	who := caller{site: siteOf(r.RemoteAddr)}
	local := who.site.Addr().IsLoopback()
	who.foreign = local && (!g.isOwnName(r.Host) || r.Header.Get("Sec-Fetch-Site") == "cross-site" || r.Header.Get("Origin") != "" ||
		r.Header.Get("X-Forwarded-For") != "" || r.Header.Get("Forwarded") != "")
	g.mu.Lock()
	defer g.mu.Unlock()
	bucket, ok := g.buckets.Get(who)
	if !ok {
		perSecond := cmp.Or(g.config.Rate, strangerRate)
		if local && !who.foreign {
			perSecond = cmp.Or(g.config.Rate, localRate)
		}
		bucket = rate.NewLimiter(rate.Limit(perSecond), 2*perSecond)
		g.buckets.Add(who, bucket)
	}
	return bucket
}

// countConnection keeps one address from taking all the connections.
func (g *guard) countConnection(conn net.Conn, state http.ConnState) {
	if state != http.StateNew && state != http.StateClosed {
		return
	}
	site := siteOf(conn.RemoteAddr().String())
	g.mu.Lock()
	defer g.mu.Unlock()
	if state == http.StateClosed {
		if g.connections[site]--; g.connections[site] == 0 {
			delete(g.connections, site)
		}
	} else if g.connections[site]++; g.connections[site] > siteConnections && !site.Addr().IsLoopback() {
		_ = conn.Close()
	}
}

// openStream counts a stream of events, and reports whether there was room for it.
func (g *guard) openStream() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.streams == maxConnections/4 {
		return false
	}
	g.streams++
	return true
}

func (g *guard) closeStream() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.streams--
}
