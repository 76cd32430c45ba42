package p2p

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
)

const (
	maxEntries  = 256 // of each source but the flags
	forgetAfter = 14 * 24 * time.Hour
)

// A Source tells how the host knows a peer's address.
type Source string

// Given and Added peers are always dialled, and always let in.
const (
	Given      Source = "given"      // in [Config.Given]
	Added      Source = "added"      // by [Host.Add], in this run or an earlier one
	Remembered Source = "remembered" // it has been reached before
	Learnt     Source = "learnt"     // another peer named it
)

func (s Source) kept() bool { return s == Given || s == Added }

// An entry is one address of a peer.
type entry struct {
	id      peer.ID
	address multiaddr.Multiaddr
	source  Source
	added   bool // it may be given too
	seen    time.Time

	dialling bool
	resolved []multiaddr.Multiaddr // what the dial under way may reach
	due      time.Time
	failures int
	err      error // of the last dial
}

// A book holds the addresses that the host may dial.
type book struct {
	path    string
	mu      sync.Mutex
	entries map[string]*entry // by full address
	keptSet atomic.Pointer[map[peer.ID]bool]

	saving sync.Mutex
	saved  []bookEntry
}

type bookFile struct {
	Version int         `json:"version"`
	Peers   []bookEntry `json:"peers"`
}

type bookEntry struct {
	Address string    `json:"address"`
	Added   bool      `json:"added,omitzero"`
	Seen    time.Time `json:"seen,omitzero"`
}

// ParseAddress reads a peer's address, which ends in its ID.
func ParseAddress(text string) (peer.AddrInfo, error) {
	target, err := peer.AddrInfoFromString(text)
	if err != nil || len(target.Addrs) == 0 {
		return peer.AddrInfo{}, fmt.Errorf("%w: want /ip4/HOST/tcp/PORT/p2p/ID or the like, as in a node's log and /status", mazzaroth.ErrEncoding)
	}
	return *target, nil
}

func fullAddress(id peer.ID, address multiaddr.Multiaddr) string {
	return fmt.Sprintf("%v/p2p/%v", address, id)
}

func openBook(path string, given []peer.AddrInfo) (*book, error) {
	b := &book{path: path, entries: map[string]*entry{}}
	if err := b.load(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; mend %s, or delete it to forget all peers", err, path)
	}
	for _, target := range given {
		b.enter(target, Given).source = Given
	}
	b.noteKept()
	return b, nil
}

func (b *book) load() error {
	if b.path == "" {
		return nil
	}
	file, err := files.Read[bookFile](b.path)
	if err != nil {
		return err
	}
	for _, p := range file.Peers {
		target, err := ParseAddress(p.Address)
		if err != nil {
			return err
		}
		e := b.enter(target, Remembered)
		if e.seen, e.added = p.Seen, p.Added; p.Added {
			e.source = Added
		}
	}
	b.saved = file.Peers
	return nil
}

// enter returns the entry of an address, which has the given source if it is new. It needs b.mu.
func (b *book) enter(target peer.AddrInfo, source Source) *entry {
	key := fullAddress(target.ID, target.Addrs[0])
	if b.entries[key] == nil {
		b.entries[key] = &entry{id: target.ID, address: target.Addrs[0], source: source}
	}
	return b.entries[key]
}

// count needs b.mu.
func (b *book) count(source Source) (n int) {
	for _, e := range b.entries {
		if e.source == source {
			n++
		}
	}
	return n
}

// save writes the file if it is out of date.
func (b *book) save() error {
	b.saving.Lock()
	defer b.saving.Unlock()
	var list []bookEntry
	b.mu.Lock()
	for _, key := range slices.Sorted(maps.Keys(b.entries)) {
		if e := b.entries[key]; e.added || !e.seen.IsZero() {
			list = append(list, bookEntry{key, e.added, e.seen.UTC().Truncate(time.Hour)})
		}
	}
	b.mu.Unlock()
	if b.path == "" || slices.Equal(list, b.saved) {
		return nil
	}
	err := files.Replace(b.path, bookFile{files.Version, list})
	if err == nil {
		b.saved = list
	}
	return err
}

// kept returns the peers that were given or added. The map must not be changed.
func (b *book) kept() map[peer.ID]bool { return *b.keptSet.Load() }

// noteKept follows each change to them. It needs b.mu.
func (b *book) noteKept() {
	kept := map[peer.ID]bool{}
	for _, e := range b.entries {
		if e.source.kept() {
			kept[e.id] = true
		}
	}
	b.keptSet.Store(&kept)
}

func (b *book) isDialling(id peer.ID, address multiaddr.Multiaddr) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, e := range b.entries {
		if e.id == id && slices.ContainsFunc(e.resolved, address.Equal) {
			return true
		}
	}
	return false
}

// Add keeps the host connected to a peer, in this run and in later ones.
func (h *Host) Add(target peer.AddrInfo) error {
	if target.ID == h.libp2p.ID() {
		return fmt.Errorf("%w: that is this node's own address", mazzaroth.ErrConfig)
	}
	h.book.mu.Lock()
	full := h.book.count(Added) >= maxEntries
	if !full {
		e := h.book.enter(target, Added)
		if e.added, e.due = true, (time.Time{}); e.source != Given {
			e.source = Added
		}
		h.book.noteKept()
	}
	h.book.mu.Unlock()
	if full {
		return fmt.Errorf("%w: %d peers were added already", mazzaroth.ErrTooLarge, maxEntries)
	}
	return h.book.save()
}

// Remove forgets a peer's addresses, and hangs up on it. It may call again.
func (h *Host) Remove(id peer.ID) error {
	h.book.mu.Lock()
	before := len(h.book.entries)
	maps.DeleteFunc(h.book.entries, func(_ string, e *entry) bool { return e.id == id })
	known := len(h.book.entries) < before
	h.book.noteKept()
	h.book.mu.Unlock()
	if !known && !h.isConnected(id) {
		return fmt.Errorf("%w: %v", ErrUnknownPeer, id)
	}
	_ = h.libp2p.Network().ClosePeer(id)
	return h.book.save()
}

// Expects tells whether the host has peers that it was told to keep, and whether it
// knows of any at all.
func (h *Host) Expects() (kept, known bool) {
	h.book.mu.Lock()
	defer h.book.mu.Unlock()
	return h.book.count(Given)+h.book.count(Added) > 0, len(h.book.entries) > 0
}

// Keeps reports whether a peer was given or added.
func (h *Host) Keeps(id peer.ID) bool { return h.book.kept()[id] }
