package benchmarks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	// paymentsPerBlock fill a block of the default size.
	paymentsPerBlock = 1630
	fullBlocks       = 100
)

// A workload is payments that are all accepted, in any order: each is the only one
// of its payer, and goes to another payer at random.
type workload struct {
	config   mazzaroth.Config
	payments [][]byte
}

func seed(i int) [32]byte { return mazzaroth.HashOf(binary.BigEndian.AppendUint32(nil, uint32(i))) }

var theWorkload = sync.OnceValue(func() *workload {
	keys := make([]mazzaroth.Key, fullBlocks*paymentsPerBlock)
	onAllCores(len(keys), func(i int) { keys[i] = mazzaroth.KeyFromSeed(seed(i)) })
	params := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{}, Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}}
	for _, key := range keys {
		params.Balances[key.Address()] = 1000
	}
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: params})
	w := &workload{config: kit.Config(), payments: make([][]byte, len(keys))}
	onAllCores(len(keys), func(i int) {
		random := rand.New(rand.NewPCG(uint64(i), 0))
		to := keys[(i+1+random.IntN(len(keys)-1))%len(keys)].Address()
		// A failure leaves an empty transaction, which every user of it refuses.
		w.payments[i], _ = keys[i].Pay(kit.Network(), mazzaroth.Payment{To: to, Amount: 10, Fee: 1 + random.Uint64N(100)})
	})
	return w
})

// fill builds the given DAG with the workload's payments while they last, and returns its blocks.
func (w *workload) fill(b *testing.B, dag []vertex) []*mazzaroth.Block {
	kit := mazzaroth.NewKit(w.config)
	names := map[mazzaroth.Hash]string{dag[0].hash: "genesis"}
	for i, v := range dag[1:] {
		spec := mazzaroth.BlockSpec{Name: fmt.Sprint(i), Miner: seed(-i)}
		if start := i * paymentsPerBlock; start < len(w.payments) {
			spec.Transactions = w.payments[start:][:paymentsPerBlock]
		}
		for _, parent := range v.parents {
			spec.Parents = append(spec.Parents, names[parent])
		}
		kit.Build(spec)
		names[v.hash] = spec.Name
	}
	require.NoError(b, kit.Err())
	return kit.Blocks()
}

// newEngine returns an engine at genesis, without counting the time.
func newEngine(b *testing.B, config mazzaroth.Config) *mazzaroth.Engine {
	b.StopTimer()
	defer b.StartTimer()
	engine, err := mazzaroth.New(config)
	require.NoError(b, err)
	runtime.GC()
	return engine
}

// onAllCores calls do for 0 to n-1, in ascending order as far as cores allow.
func onAllCores(n int, do func(i int)) {
	var next atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				do(i)
			}
		})
	}
	workers.Wait()
}

// BenchmarkImport times one transaction in 100 full blocks at BPD 5, from bytes to a
// checked state root in the store. Blocks are submitted one by one as they were mined,
// from a goroutine for each core, so the engine goes through the network's reorgs.
// Verify only checks as many signatures, in batches of a block, on the same cores.
// In-tens hands over ten blocks a call, as a node with a backlog would. Warm gives the
// mempool every payment beforehand, untimed, as gossip does. Pebble is on disk, with a
// synced write for each call.
func BenchmarkImport(b *testing.B) {
	w := theWorkload()
	var encoded [][]byte
	for _, block := range w.fill(b, simulated(b, fullBlocks+1)) {
		data, err := block.MarshalBinary()
		require.NoError(b, err)
		encoded = append(encoded, data)
	}
	b.Run("mazzaroth", func(b *testing.B) { importCase{perCall: 1}.run(b, w, encoded) })
	b.Run("verify", benchmarkVerify)
	b.Run("in-tens", func(b *testing.B) { importCase{perCall: 10}.run(b, w, encoded) })
	b.Run("warm", func(b *testing.B) { importCase{perCall: 1, warm: true}.run(b, w, encoded) })
	b.Run("pebble", func(b *testing.B) { importCase{perCall: 1, pebble: true}.run(b, w, encoded) })
	b.Run("pebble-warm", func(b *testing.B) { importCase{perCall: 1, warm: true, pebble: true}.run(b, w, encoded) })
}

type importCase struct {
	perCall      int
	warm, pebble bool
}

// start returns an engine at genesis, and what closes its store. Neither is timed.
func (c importCase) start(b *testing.B, w *workload) (engine *mazzaroth.Engine, stop func()) {
	b.StopTimer()
	defer b.StartTimer()
	config, stop := w.config, func() {}
	if c.pebble {
		store := openPebble(b, b.TempDir())
		config.Store, stop = store, func() {
			b.StopTimer()
			defer b.StartTimer()
			require.NoError(b, errors.Join(engine.Close(), store.db.Close()))
		}
	}
	if c.warm {
		config.MaxMempoolTxs = len(w.payments)
	}
	engine, err := mazzaroth.New(config)
	require.NoError(b, err)
	if c.warm {
		require.NoError(b, errors.Join(engine.ImportTxs(w.payments)...))
	}
	runtime.GC()
	return engine, stop
}

func (c importCase) run(b *testing.B, w *workload, encoded [][]byte) {
	var undone, standing atomic.Int64
	for b.Loop() {
		engine, stop := c.start(b, w)
		errs := make([]error, len(encoded)/c.perCall)
		onAllCores(len(errs), func(i int) {
			var update mazzaroth.Update
			update, errs[i] = decodeAndImport(engine, encoded[i*c.perCall:][:c.perCall])
			undone.Add(int64(len(update.Undone)))
			standing.Add(accepted(update.Applied) - accepted(update.Undone))
		})
		require.NoError(b, errors.Join(errs...))
		require.EqualValues(b, fullBlocks+1, int(engine.Best().Size)+len(engine.Unordered()), "every block was added")
		require.EqualValues(b, (engine.Best().Size-1)*paymentsPerBlock, standing.Swap(0), "every payment was accepted")
		stop()
	}
	reportPer(b, len(w.payments))
	b.ReportMetric(float64(undone.Load())/float64(b.N)/fullBlocks, "undone/block")
}

func decodeAndImport(engine *mazzaroth.Engine, encoded [][]byte) (_ mazzaroth.Update, err error) {
	blocks := make([]*mazzaroth.Block, len(encoded))
	for i, data := range encoded {
		if blocks[i], err = engine.DecodeBlock(data); err != nil {
			return mazzaroth.Update{}, err
		}
	}
	return engine.Import(blocks)
}

func accepted(blocks []mazzaroth.Executed) (n int64) {
	for _, x := range blocks {
		for _, ok := range x.Receipt.Accepted {
			if ok {
				n++
			}
		}
	}
	return n
}

func benchmarkVerify(b *testing.B) {
	type signed struct{ key, message, signature []byte }
	all := make([]signed, fullBlocks*paymentsPerBlock)
	onAllCores(len(all), func(i int) {
		secret, message := seed(i), seed(-i)
		key := ed25519.NewKeyFromSeed(secret[:])
		all[i] = signed{key[ed25519.SeedSize:], message[:], ed25519.Sign(key, message[:])}
	})
	options := &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}
	verifiers := sync.Pool{New: func() any { return ed25519.NewBatchVerifier() }}
	for b.Loop() {
		onAllCores(fullBlocks, func(i int) {
			batch := verifiers.Get().(*ed25519.BatchVerifier)
			defer verifiers.Put(batch)
			batch.Reset().ForceNoPublicKeyExpansion()
			for _, s := range all[i*paymentsPerBlock:][:paymentsPerBlock] {
				batch.AddWithOptions(s.key, s.message, s.signature, options)
			}
			if !batch.VerifyBatchOnly(nil) {
				b.Error("a signature is false")
			}
		})
	}
	reportPer(b, len(all))
}
