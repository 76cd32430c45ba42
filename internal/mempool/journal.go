package mempool

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

const (
	pageVersion = 1
	// pageBytes is the length at which a page takes no more transactions.
	pageBytes = 64 << 10
	// maxWrites is how many times in a row the journal may ask for a write of its own.
	// Each commit allows one more.
	maxWrites = 256
)

// A journal keeps the node's own transactions in the store, many to a record, since a
// busy node gets thousands between two blocks. A page is written again, without those that
// have left the pool, when half of them have. So the store holds at most twice what is
// pooled, and each transaction is written about twice at most.
type journal struct {
	unsaved []*pooledTx
	touched []*page // the pages that have lost a transaction
	serial  uint64  // that of the next page
	writes  int
	// left has the latest of the node's own that went into the order. A reorg may drop them again.
	left *Cache
}

// A page is one record.
type page struct {
	serial  uint64
	txs     []*pooledTx
	pooled  int  // how many of them still are
	touched bool // it is in the journal's list of that name
	spoiled bool // it must go at the next write
}

// keep makes t the node's own. The pool holds so many transactions.
func (j *journal) keep(t *pooledTx, pooled int) {
	t.own, j.unsaved = true, append(j.unsaved, t)
	// Those that were pushed out must not pile up here while no block comes.
	if len(j.unsaved) > 2*pooled {
		j.unsaved = stillPooled(j.unsaved)
	}
}

func stillPooled(txs []*pooledTx) []*pooledTx {
	return slices.DeleteFunc(txs, func(t *pooledTx) bool { return !t.pooled })
}

// count takes note that t has entered the pool, or with a sign of -1 that it has left.
func (j *journal) count(t *pooledTx, sign int) {
	if page := t.page; page != nil {
		if page.pooled += sign; !page.touched {
			page.touched, j.touched = true, append(j.touched, page)
		}
	}
}

// spoil makes sure that t, which has left the pool, leaves the store with the next write.
func (j *journal) spoil(t *pooledTx) {
	if t.page != nil {
		t.page.spoiled = true
	}
}

// WantsWrite reports whether to store the node's new transactions now, and not wait for
// a commit. In the long run it allows one write for each commit, so that a program that
// takes strangers' transactions for its own does not wait for the disk at their bidding.
func (p *Pool) WantsWrite() bool { return len(p.journal.unsaved) > 0 && p.journal.writes < maxWrites }

// An Occasion is why the journal is saved.
type Occasion int

// AtOnce follows [Pool.WantsWrite]. AtClose leaves in the store just what is pooled.
const (
	AtOnce Occasion = iota
	AtCommit
	AtClose
)

// Save returns the changes to make to the store's pages, all in one write. A nil value
// deletes its key.
func (p *Pool) Save(occasion Occasion) (changes []struct{ Key, Value []byte }) {
	j := &p.journal
	if occasion == AtOnce {
		j.writes++
	} else {
		j.writes = max(j.writes-1, 0)
	}
	change := func(serial uint64, value []byte) {
		changes = append(changes, struct{ Key, Value []byte }{binary.BigEndian.AppendUint64(nil, serial), value})
	}
	j.touched = slices.DeleteFunc(j.touched, func(page *page) bool {
		if !page.spoiled && 2*page.pooled > len(page.txs) && occasion != AtClose {
			return false
		}
		j.unsaved = append(j.unsaved, page.txs...)
		change(page.serial, nil)
		return true
	})
	for txs := stillPooled(j.unsaved); len(txs) > 0; j.serial++ {
		page, value := &page{serial: j.serial}, []byte{pageVersion}
		for ; len(txs) > 0 && len(value) < pageBytes; txs = txs[1:] {
			t := txs[0]
			t.page, page.txs, page.pooled = page, append(page.txs, t), page.pooled+1
			value = append(binary.BigEndian.AppendUint32(value, uint32(len(t.tx))), t.tx...)
		}
		change(page.serial, value)
	}
	j.unsaved = nil
	return changes
}

// Restore takes over a page that an earlier run stored. The next write replaces it.
func (p *Pool) Restore(key, value []byte) error {
	r := wire.NewReader(bytes.Clone(value))
	if version := r.Uint8(); r.Err() == nil && version != pageVersion {
		return fmt.Errorf("%w: mempool page version %d", errs.Version, version)
	}
	old := &page{touched: true, spoiled: true}
	for r.Len() > 0 {
		old.txs = append(old.txs, &pooledTx{tx: r.Bytes(uint64(r.Uint32()))})
	}
	if len(key) != 8 || len(old.txs) == 0 || slices.ContainsFunc(old.txs, func(t *pooledTx) bool { return t.tx == nil }) {
		return fmt.Errorf("%w: a mempool page has a key of 8 bytes, and whole transactions", errs.Encoding)
	}
	j := &p.journal
	old.serial = binary.BigEndian.Uint64(key)
	j.touched, j.serial = append(j.touched, old), max(j.serial, old.serial+1)
	return nil
}

// Restored returns the transactions of the pages that Restore has taken over, in the
// order in which they were written. Offer them as the node's own.
func (p *Pool) Restored() (txs [][]byte) {
	pages := p.journal.touched
	slices.SortFunc(pages, func(a, b *page) int { return cmp.Compare(a.serial, b.serial) })
	for _, page := range pages {
		for _, t := range page.txs {
			txs = append(txs, t.tx)
		}
		page.txs = nil
	}
	return txs
}
