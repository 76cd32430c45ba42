package mempool_test

import (
	"flag"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

var fullSpread = flag.Bool("spread.full", false, "measure the spread of templates at the size that docs/mempool.md reports")

const (
	spreadBPD      = 5
	spreadPerBlock = 8
)

// A spreadCase is a load on the reference network.
type spreadCase struct {
	name     string
	backlog  int    // in blocks
	senders  int    // 0 gives each transaction its own
	topFee   uint64 // fees are uniform from 1 to this
	unranked bool

	quick bool    // it runs without the flag too
	least float64 // the share accepted in that short run
}

// A spreadTally adds up the blocks after the warm-up.
type spreadTally struct {
	blocks, distance            float64
	carried, distinct, accepted float64
	waited, served              [2]float64 // for the lowest fee, and the highest
}

type spreadMiner struct {
	mazzaroth.SimMiner
	engine  *mazzaroth.Engine
	waiting []spreadBlock
	offered int
}

type spreadBlock struct {
	block *mazzaroth.Block
	at    float64
}

type spreadTx struct {
	fee     uint64
	born    int
	carried bool
}

// A spreadRun is an engine for each miner, in virtual time. A new transaction reaches
// all at once whenever one is first carried, so the backlog stays as it is.
type spreadRun struct {
	spreadCase
	rng    *rand.Rand
	miners []*spreadMiner
	txs    [][]byte
	known  map[mazzaroth.Hash]*spreadTx
	nonces []uint64
	mined  []*mazzaroth.Block
	now    float64
}

func newSpreadRun(t *testing.T, c spreadCase, seed uint64, engines, blocks int) *spreadRun {
	r := &spreadRun{spreadCase: c, rng: rand.New(rand.NewPCG(seed, 1)), known: map[mazzaroth.Hash]*spreadTx{}}
	if r.nonces = make([]uint64, c.senders); c.senders == 0 {
		r.nonces = make([]uint64, (c.backlog+blocks)*spreadPerBlock)
	}
	config := trustingConfig(len(r.nonces), 1<<32, spreadPerBlock)
	if c.unranked {
		// Without a rank only bytes count, so the transactions are padded instead.
		config.NewStateMachine = func(mazzaroth.Params) (mazzaroth.StateMachine, error) { return noteMachine{}, nil }
		config.Params.MaxBlockBytes = 18 << 10
	}
	all := mazzaroth.ReferenceMiners(seed)
	for i := range engines {
		r.miners = append(r.miners, &spreadMiner{SimMiner: all[i*len(all)/engines], engine: testkit.New(t, config)})
	}
	for range c.backlog * spreadPerBlock {
		r.addTx()
	}
	return r
}

func (r *spreadRun) addTx() {
	payer, fee := len(r.txs), 1+r.rng.Uint64N(r.topFee)
	if r.senders > 0 {
		payer = r.rng.IntN(r.senders)
	}
	tx := unsignedPay(payer, r.nonces[payer], 1, fee)
	if r.unranked {
		tx = append(tx, make([]byte, 2048-len(tx))...)
	}
	r.nonces[payer]++
	r.txs, r.known[mazzaroth.HashOf(tx)] = append(r.txs, tx), &spreadTx{fee: fee, born: len(r.mined)}
}

// catchUp gives a miner what has reached it by now.
func (r *spreadRun) catchUp(t *testing.T, m *spreadMiner) {
	var arrived []*mazzaroth.Block
	var later []spreadBlock
	for _, w := range m.waiting {
		if w.at <= r.now {
			arrived = append(arrived, w.block)
		} else {
			later = append(later, w)
		}
	}
	m.engine.ImportTxs(r.txs[m.offered:])
	testkit.Import(t, m.engine, arrived...)
	m.waiting, m.offered = later, len(r.txs)
}

func (r *spreadRun) mine(t *testing.T, tally *spreadTally) {
	r.now += r.rng.ExpFloat64() / spreadBPD
	i := r.rng.IntN(len(r.miners))
	m := r.miners[i]
	r.catchUp(t, m)
	block := testkit.MineTemplate(t, m.engine, mazzaroth.Address{1, byte(i), byte(i >> 8)})
	r.mined = append(r.mined, block)
	for _, peer := range r.miners {
		peer.waiting = append(peer.waiting, spreadBlock{block, r.now + math.Hypot(peer.X-m.X, peer.Y-m.Y)})
	}
	tally.blocks++
	tally.distance += float64(block.Header.Distance)
	tally.carried += float64(len(block.Transactions))
	for _, id := range idsOf(block.Transactions) {
		tx := r.known[id]
		if tx.carried {
			continue
		}
		tx.carried = true
		tally.distinct++
		r.addTx()
		for j, fee := range []uint64{1, r.topFee} {
			if tx.fee == fee {
				tally.served[j]++
				tally.waited[j] += float64(len(r.mined) - tx.born)
			}
		}
	}
}

// settle has one engine merge every block, and counts what some of them got accepted.
func (r *spreadRun) settle(t *testing.T, blocks []*mazzaroth.Block, tally *spreadTally) {
	r.now = math.Inf(1)
	r.catchUp(t, r.miners[0])
	e := r.miners[0].engine
	for len(e.Unordered()) > 0 {
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}))
	}
	for _, block := range blocks {
		receipt, err := e.Receipt(block.Hash())
		require.NoError(t, err)
		for _, accepted := range receipt.Accepted {
			if accepted {
				tally.accepted++
			}
		}
	}
}

func (c spreadCase) measure(t *testing.T) (tally spreadTally) {
	seeds, engines, warmUp, blocks := uint64(1), 20, 100, 300
	if *fullSpread {
		seeds, engines, warmUp, blocks = 3, 50, 400, 600
	}
	for seed := range seeds {
		r := newSpreadRun(t, c, seed+1, engines, warmUp+blocks)
		for range warmUp {
			r.mine(t, &spreadTally{})
		}
		for range blocks {
			r.mine(t, &tally)
		}
		r.settle(t, r.mined[warmUp:], &tally)
	}
	return tally
}

func TestParallelMinersSpreadTheirChoice(t *testing.T) {
	testenv.Slow(t)
	for _, c := range []spreadCase{
		{name: "equal", backlog: 80, topFee: 1, quick: true, least: 0.90},
		{name: "varied", backlog: 80, topFee: 10, quick: true, least: 0.87},
		{name: "varied-160", backlog: 160, topFee: 10},
		{name: "equal-20", backlog: 20, topFee: 1},
		{name: "chains-equal", backlog: 80, senders: 80, topFee: 1, quick: true, least: 0.85},
		{name: "chains-varied", backlog: 80, senders: 80, topFee: 10},
		{name: "chains-8-equal", backlog: 80, senders: 8, topFee: 1},
		{name: "chains-8-varied", backlog: 80, senders: 8, topFee: 10},
		{name: "unranked", backlog: 20, topFee: 1, unranked: true},
	} {
		if !c.quick && !*fullSpread {
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			s := c.measure(t)
			low, high := s.waited[0]/s.served[0], s.waited[1]/s.served[1]
			t.Logf("distinct %.1f%%, accepted %.1f%%; mean distance %.1f; the lowest fee waits %.0f blocks, the highest %.0f",
				100*s.distinct/s.carried, 100*s.accepted/s.carried, s.distance/s.blocks, low, high)
			require.Equal(t, s.blocks*spreadPerBlock, s.carried, "blocks are full")
			require.Greater(t, s.distance/s.blocks, 10.0, "blocks are parallel")
			if !*fullSpread {
				require.GreaterOrEqual(t, min(s.distinct, s.accepted)/s.carried, c.least)
			}
			if c.topFee > 1 && c.senders == 0 {
				require.Less(t, 3*high, low)
			}
		})
	}
}
