package mempool

import (
	"crypto/sha256"
	"math"

	"github.com/stretchr/testify/require"
)

// What the tests, which work through an engine, see of the inside.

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
func (p *Pool) Draw(seed, room uint64, cutoff float64) [][]byte {
	f := p.newFilling(room)
	f.draw(seed, cutoff)
	return f.txs
}

// LikelyCutoff returns the cutoff that a template would use, and how many bids reach it.
func (p *Pool) LikelyCutoff(seed, room uint64) (cutoff float64, bids int) {
	cutoff = p.likelyCutoff(seed, room)
	return cutoff, len(p.openings(nil, seed, cutoff, math.Inf(1)))
}

// RequireSound works out plainly all that the pool keeps up step by step.
func (p *Pool) RequireSound(t require.TestingT) {
	var count, length int
	for sender, q := range p.senders {
		require.True(t, q.sender == sender && p.cheapest[q.place] == q && len(q.txs) <= p.config.MaxSenderTxs)
		require.True(t, p.lots[q.lot] == lot{queue: q, worth: q.txs[0].worth, key: q.key})
		require.False(t, q.place > 0 && p.cheapest.Less(q.place, (q.place-1)/2))
		worth, spent, due := math.Inf(1), uint64(0), q.next
		for _, tx := range q.txs {
			if worth = min(worth, tx.price()); tx.nonce > due {
				worth = stranded
			}
			spent += tx.cost
			require.True(t, p.txs[sha256.Sum256(tx.tx)] == tx && tx.queue == q && tx.nonce >= due)
			require.True(t, tx.worth == worth && tx.spent == spent && spent <= q.funds)
			count, length, due = count+1, length+len(tx.tx), tx.nonce+1
		}
	}
	txs, bytes := p.Size()
	require.Equal(t, []int{count, length, len(p.senders), len(p.senders)}, []int{txs, bytes, len(p.lots), len(p.cheapest)})
	require.True(t, txs <= p.config.MaxTxs && bytes <= p.config.MaxBytes)
}
