package benchmarks

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// easy returns a network whose blocks take no time to mine.
func easy(p mazzaroth.Params) mazzaroth.Config {
	return mazzaroth.NewKit(mazzaroth.Config{Params: p}).Config()
}

func open(b *testing.B, config mazzaroth.Config) *mazzaroth.Engine {
	engine, err := mazzaroth.New(config)
	require.NoError(b, err)
	return engine
}

func solve(block *mazzaroth.Block) *mazzaroth.Block {
	block.Header.Nonce, _ = block.Header.Job().Scan(0, math.MaxUint64)
	return block
}

func mineOn(b *testing.B, engine *mazzaroth.Engine, miner int) *mazzaroth.Block {
	block, err := engine.Template(mazzaroth.Address{1, byte(miner)})
	require.NoError(b, err)
	return solve(block)
}

// A countedLedger counts its steps, and takes any transaction as signed.
type countedLedger struct {
	*mazzaroth.Ledger
	applies *int
}

func (countedLedger) Check([][]byte) error { return nil }

func (l countedLedger) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	*l.applies++
	return l.Ledger.Apply(step)
}

func counted(config mazzaroth.Config, applies *int) mazzaroth.Config {
	config.NewStateMachine = func(p mazzaroth.Params) (mazzaroth.StateMachine, error) {
		ledger, err := mazzaroth.NewLedger(p)
		return countedLedger{ledger, applies}, err
	}
	return config
}

// BenchmarkApplies counts the calls of Apply for each block, among 8 miners at 5 blocks a
// network delay. A block reaches each of them, and a listener, after 0 to 2 delays. A
// miner makes a new template after each block.
//
// The floor is what the listener cannot avoid: the positions of its order that changed.
// With a steered target, a merged block's share depends on which block merges it, so fewer
// steps can be used again.
func BenchmarkApplies(b *testing.B) {
	for _, rule := range []mazzaroth.DifficultyRule{mazzaroth.DifficultyFixed, mazzaroth.DifficultyDefault} {
		b.Run(string(rule), func(b *testing.B) {
			for b.Loop() {
				countApplies(b, easy(mazzaroth.Params{Difficulty: rule, InitialTarget: mazzaroth.TargetFor(20_000)}))
			}
		})
	}
}

func countApplies(b *testing.B, config mazzaroth.Config) {
	const miners, blocks, bpd = 8, 2000, 5
	type delivery struct {
		at    float64
		to    int
		block *mazzaroth.Block
	}
	var engines [miners + 1]*mazzaroth.Engine
	var applies [miners + 1]int
	for i := range engines {
		engines[i] = open(b, counted(config, &applies[i]))
	}
	random, now, floor := rand.New(rand.NewPCG(1, 1)), 0.0, 0
	var underWay []delivery
	for range blocks {
		now += random.ExpFloat64() / bpd
		slices.SortStableFunc(underWay, func(a, b delivery) int { return cmp.Compare(a.at, b.at) })
		for ; len(underWay) > 0 && underWay[0].at <= now; underWay = underWay[1:] {
			d := underWay[0]
			update, err := engines[d.to].Import([]*mazzaroth.Block{d.block})
			if d.to == miners {
				floor += changedPositions(&update)
			} else if err == nil {
				_, err = engines[d.to].Template(mazzaroth.Address{1, byte(d.to)})
			}
			require.NoError(b, err)
		}
		from := random.IntN(miners)
		block := mineOn(b, engines[from], from)
		for to := range engines {
			d := delivery{now + 2*random.Float64(), to, block}
			if to == from {
				d.at = now
			}
			underWay = append(underWay, d)
		}
	}
	var mining int
	for _, n := range applies[:miners] {
		mining += n
	}
	b.ReportMetric(float64(floor)/blocks, "floor/block")
	b.ReportMetric(float64(applies[miners])/blocks, "listener-applies/block")
	b.ReportMetric(float64(mining)/miners/blocks, "miner-applies/block")
}

func changedPositions(u *mazzaroth.Update) int {
	same := 0
	for same < min(len(u.Undone), len(u.Applied)) && u.Undone[len(u.Undone)-1-same].Block == u.Applied[same].Block {
		same++
	}
	return len(u.Applied) - same
}

// BenchmarkSlowestSubmit submits 300,000 empty blocks one by one, through many rises of
// the floor, and compares the slowest call with the median.
func BenchmarkSlowestSubmit(b *testing.B) {
	config := easy(mazzaroth.Params{})
	miner, encoded := open(b, config), make([][]byte, 300_000)
	for i := range encoded {
		block := mineOn(b, miner, 0)
		mustImport(b, miner, block)
		encoded[i], _ = block.MarshalBinary()
	}
	for b.Loop() {
		engine, times := open(b, config), make([]time.Duration, len(encoded))
		for i := range encoded {
			block, err := engine.DecodeBlock(encoded[i])
			require.NoError(b, err)
			start := time.Now()
			_, err = engine.Submit(block)
			times[i] = time.Since(start)
			require.NoError(b, err)
		}
		slices.Sort(times)
		median, slowest := times[len(times)/2], times[len(times)-1]
		b.ReportMetric(float64(median.Nanoseconds()), "median-ns")
		b.ReportMetric(float64(slowest)/float64(median), "slowest/median")
	}
}

// BenchmarkSecondTemplate makes two templates that each merge 600 full blocks.
func BenchmarkSecondTemplate(b *testing.B) {
	const sides, length, perBlock = 15, 40, 1500
	p := mazzaroth.Params{Balances: make(map[mazzaroth.Address]uint64)}
	payer := func(side, i int) mazzaroth.Address {
		return mazzaroth.Address(mazzaroth.HashOf(fmt.Append(nil, side, i)))
	}
	for i := range sides * perBlock {
		p.Balances[payer(i/perBlock, i%perBlock)] = 1 << 30
	}
	kit := mazzaroth.NewKit(counted(mazzaroth.Config{Params: p}, new(int)))
	kit.Chain("main", "genesis", length+1)
	for side := range sides {
		for nonce, on := 0, "genesis"; nonce < length; nonce++ {
			spec := mazzaroth.BlockSpec{Name: fmt.Sprint(side, "/", nonce), Parents: []string{on}}
			for i := range perBlock {
				tx, err := mazzaroth.Transaction{Entries: []mazzaroth.TxEntry{
					{Address: payer(side, i), Pays: 1, Nonce: uint64(nonce)}, {Address: payer(sides, i), Receives: 1},
				}}.MarshalBinary()
				require.NoError(b, err)
				spec.Transactions = append(spec.Transactions, tx)
			}
			kit.Build(spec)
			on = spec.Name
		}
	}
	engine, err := kit.Engine()
	require.NoError(b, err)
	var took [2]time.Duration
	for b.Loop() {
		for i := range took {
			start := time.Now()
			require.EqualValues(b, length+3+sides*length, mineOn(b, engine, i).Header.Size)
			took[i] += time.Since(start)
		}
		require.NoError(b, engine.ReadState(func(*mazzaroth.Header, mazzaroth.StateMachine) error { return nil }))
	}
	b.ReportMetric(float64(took[1])/float64(took[0]), "second/first")
}

// BenchmarkTips times a template and a stranger's hello, on a node with few tips and with many.
func BenchmarkTips(b *testing.B) {
	for _, tips := range []int{1000, 100_000} {
		engine := open(b, easy(mazzaroth.Params{}))
		first, blocks := mineOn(b, engine, 0), make([]*mazzaroth.Block, tips)
		for i := range blocks {
			blocks[i] = &mazzaroth.Block{Header: first.Header}
			blocks[i].Header.Extra = fmt.Append(nil, i)
			solve(blocks[i])
		}
		mustImport(b, engine, blocks...)
		b.Run(fmt.Sprint("template/", tips), func(b *testing.B) {
			for b.Loop() {
				mineOn(b, engine, 0)
			}
		})
		b.Run(fmt.Sprint("hello/", tips), func(b *testing.B) {
			node, err := mazzaroth.NewSyncer(engine, mazzaroth.SyncConfig{})
			require.NoError(b, err)
			stranger, err := mazzaroth.NewSyncer(open(b, easy(mazzaroth.Params{})), mazzaroth.SyncConfig{})
			require.NoError(b, err)
			hello, err := stranger.AddPeer("node")
			require.NoError(b, err)
			for b.Loop() {
				_, err := node.AddPeer("stranger")
				require.NoError(b, err)
				for _, m := range hello.Messages {
					_, err = node.Receive("stranger", m.Data)
					require.NoError(b, err)
				}
			}
		})
	}
}
