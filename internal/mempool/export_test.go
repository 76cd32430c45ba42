package mempool

import (
	"crypto/sha256"
	"maps"
	"math"
	"slices"

	"github.com/stretchr/testify/require"
)

// What the tests, which work through an engine, see of the inside.

const MaxWrites, MaxRounds = maxWrites, maxRounds

const MaxNonceGap, MaxMisses, LeastSweep = maxNonceGap, maxMisses, leastSweep

var Mix = mix

// Txs returns all that is pooled.
func (p *Pool) Txs() (txs [][]byte) {
	for _, t := range p.txs {
		txs = append(txs, t.tx)
	}
	return txs
}

// Means returns each sender's nonce and funds, as last seen.
func (p *Pool) Means() map[Address][2]uint64 {
	means := map[Address][2]uint64{}
	for sender, q := range p.senders {
		means[sender] = [2]uint64{q.next, q.funds}
	}
	return means
}

// Draw fills a block, and sorts the bids below the cutoff only if it comes to them.
func (p *Pool) Draw(seed, room uint64, cutoff float64) (txs [][]byte) {
	f := p.newFilling(0, room)
	f.draw(seed, cutoff)
	for _, t := range f.taken {
		txs = append(txs, t.tx)
	}
	return txs
}

// LikelyCutoff returns the cutoff that a template would use, and how many bids reach it.
func (p *Pool) LikelyCutoff(seed, room uint64) (cutoff float64, bids int) {
	cutoff = p.likelyCutoff(seed, room)
	return cutoff, len(p.openings(nil, seed, cutoff, math.Inf(1)))
}

// Repeated returns all that would be sent to peers again.
func (p *Pool) Repeated() (txs [][]byte) {
	for at := (Cursor{}); ; {
		if txs = append(txs, p.After(&at)...); at == (Cursor{}) {
			return txs
		}
	}
}

// Len returns how many verdicts the cache holds.
func (c *Cache) Len() int { return len(c.newer.verdicts) + len(c.older.verdicts) }

// RequireSound works out plainly all that the pool keeps up step by step.
func (p *Pool) RequireSound(t require.TestingT) {
	var count, length, trusted, trustedBytes int
	ties, pages := newTieIndex(), map[*page]int{}
	type claim struct {
		name  [32]byte
		nonce uint64
	}
	claimed := map[claim]bool{}
	use := func(c claim) {
		require.False(t, claimed[c], "two transactions have one nonce or coin")
		claimed[c] = true
	}
	for sender, q := range p.senders {
		require.True(t, q.sender == sender && q.filed && p.cheapest[q.place] == q.standing() && len(q.txs) <= p.config.MaxSenderTxs)
		require.True(t, p.lots[q.lot] == lot{queue: q, worth: q.txs[0].worth, key: q.key})
		require.False(t, q.place > 0 && p.cheapest.Less(q.place, (q.place-1)/2))
		worth, spent, due := math.Inf(1), uint64(0), q.next
		for _, tx := range q.txs {
			if worth = min(worth, tx.price()); tx.failures > 0 || tx.conditional && (tx.nonce > q.next || !tx.trusted) {
				worth = min(worth, unsure)
			}
			if tx.nonce > due || tx.waits {
				worth = stranded
			}
			spent += tx.cost
			require.True(t, tx.pooled && p.txs[sha256.Sum256(tx.tx)] == tx && tx.queue == q && tx.nonce >= due)
			require.True(t, tx.worth == worth && tx.spent == spent && spent <= q.funds)
			count, length, due = count+1, length+len(tx.tx), tx.nonce+1
			if !p.plain(tx) {
				worth = min(worth, unsure)
			}
			if tx.trusted {
				trusted, trustedBytes = trusted+1, trustedBytes+len(tx.tx)
			}
			use(claim{sender, tx.nonce})
			for _, s := range tx.ties.orNone().Cosigners {
				use(claim{s.Address, s.Nonce})
			}
			for _, coin := range tx.ties.orNone().Spends {
				use(claim{coin, math.MaxUint64})
			}
			ties.add(tx)
			require.Equal(t, tx.own, tx.page != nil || slices.Contains(p.journal.unsaved, tx))
			pages[tx.page]++
		}
	}
	for page, pooled := range pages {
		require.True(t, page == nil || page.pooled == pooled)
	}
	require.True(t, maps.EqualFunc(ties.seats, p.ties.seats, slices.Equal) &&
		maps.Equal(ties.spenders, p.ties.spenders) && maps.Equal(ties.creators, p.ties.creators))
	txs, bytes := p.Size()
	require.Equal(t, []int{count, length, len(p.senders), len(p.senders), trusted, trustedBytes},
		[]int{txs, bytes, len(p.lots), len(p.cheapest), p.trusted.txs, p.trusted.bytes})
	require.True(t, txs <= p.config.MaxTxs && bytes <= p.config.MaxBytes)
}
