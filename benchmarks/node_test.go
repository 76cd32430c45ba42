package benchmarks

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// line returns a chain of n blocks, genesis included.
func line(n int) []vertex {
	dag := make([]vertex, n)
	for i := range dag {
		if dag[i].hash = seed(i); i > 0 {
			dag[i].parents = []mazzaroth.Hash{dag[i-1].hash}
		}
	}
	return dag
}

func mustImport(b *testing.B, engine *mazzaroth.Engine, blocks ...*mazzaroth.Block) mazzaroth.Update {
	update, err := engine.Import(blocks)
	require.NoError(b, err)
	require.Empty(b, update.Refused)
	return update
}

// BenchmarkReorg times the one block that makes another branch heavier: 100 full
// blocks are undone, and 101 applied that carry the same payments in another order.
// Replay is a new engine's import of the winning branch, signatures included.
func BenchmarkReorg(b *testing.B) {
	w := theWorkload()
	backward := &workload{config: w.config, payments: slices.Clone(w.payments)}
	slices.Reverse(backward.payments)
	old, winner := w.fill(b, line(fullBlocks+1)), backward.fill(b, line(fullBlocks+2))
	if old[fullBlocks-1].Hash().Compare(winner[fullBlocks-1].Hash()) < 0 {
		old, winner = winner[:fullBlocks], w.fill(b, line(fullBlocks+2)) // The old branch must win the tie.
	}
	b.Run("mazzaroth", func(b *testing.B) {
		for b.Loop() {
			engine := newEngine(b, w.config)
			b.StopTimer()
			mustImport(b, engine, old...)
			mustImport(b, engine, winner[:fullBlocks]...)
			b.StartTimer()
			require.Len(b, mustImport(b, engine, winner[fullBlocks]).Undone, fullBlocks)
		}
	})
	b.Run("replay", func(b *testing.B) {
		for b.Loop() {
			mustImport(b, newEngine(b, w.config), winner...)
		}
	})
}

// BenchmarkTemplate times one full block, state root included, chosen from a full
// mempool. Execute only applies a block's payments to a ledger, takes the root, and
// reverts them.
func BenchmarkTemplate(b *testing.B) {
	w := theWorkload()
	b.Run("mazzaroth", func(b *testing.B) {
		engine, err := mazzaroth.New(w.config)
		require.NoError(b, err)
		const full = 1 << 17
		require.NoError(b, errors.Join(engine.ImportTxs(w.payments[:full])...))
		for i := 0; b.Loop(); i++ {
			block, err := engine.Template(seed(i))
			require.NoError(b, err)
			require.GreaterOrEqual(b, len(block.Transactions), paymentsPerBlock)
		}
	})
	b.Run("execute", func(b *testing.B) {
		ledger, err := mazzaroth.NewLedger(w.config.Params)
		require.NoError(b, err)
		_, err = ledger.Root()
		require.NoError(b, err)
		for i := 0; b.Loop(); i++ {
			step := mazzaroth.Step{Position: 1, Transactions: w.payments[i%fullBlocks*paymentsPerBlock:][:paymentsPerBlock]}
			receipt, applyErr := ledger.Apply(step)
			_, rootErr := ledger.Root()
			require.NoError(b, errors.Join(applyErr, rootErr, ledger.Revert(step, receipt)))
		}
	})
}

// BenchmarkCatchUp times one block that a new node fetches from a peer in the same
// process, the peer's work included. Import hands it the same blocks directly.
func BenchmarkCatchUp(b *testing.B) {
	full := theWorkload()
	empty := &workload{config: mazzaroth.NewKit(mazzaroth.Config{}).Config()}
	for _, c := range []struct {
		name   string
		w      *workload
		blocks int
	}{{"full", full, fullBlocks}, {"empty", empty, 50_000}} {
		b.Run(c.name, func(b *testing.B) {
			blocks := c.w.fill(b, simulated(b, c.blocks+1))
			peer, err := mazzaroth.New(c.w.config)
			require.NoError(b, err)
			mustImport(b, peer, blocks...)
			b.Run("mazzaroth", func(b *testing.B) {
				for b.Loop() {
					catchUp(b, newEngine(b, c.w.config), peer)
				}
				reportPer(b, len(blocks))
			})
			b.Run("import", func(b *testing.B) {
				for b.Loop() {
					mustImport(b, newEngine(b, c.w.config), blocks...)
				}
				reportPer(b, len(blocks))
			})
		})
	}
}

func catchUp(b *testing.B, node, peer *mazzaroth.Engine) {
	syncers := map[mazzaroth.PeerID]*mazzaroth.Syncer{}
	other := map[mazzaroth.PeerID]mazzaroth.PeerID{"node": "peer", "peer": "node"}
	var queue []mazzaroth.SyncMessage
	send := func(out mazzaroth.SyncOutput, err error) {
		require.NoError(b, err)
		queue = append(queue, out.Messages...)
	}
	for id, engine := range map[mazzaroth.PeerID]*mazzaroth.Engine{"node": node, "peer": peer} {
		syncer, err := mazzaroth.NewSyncer(engine, mazzaroth.SyncConfig{})
		require.NoError(b, err)
		syncers[id] = syncer
		send(syncer.AddPeer(other[id]))
	}
	for ticks := 0; node.Best().Hash() != peer.Best().Hash(); ticks++ {
		require.Less(b, ticks, 1000, "the node is stuck")
		for ; len(queue) > 0; queue = queue[1:] {
			send(syncers[queue[0].To].Receive(other[queue[0].To], queue[0].Data))
		}
		send(syncers["node"].Tick())
		send(syncers["peer"].Tick())
	}
}

// BenchmarkReopen times opening a store as it grows to 1,000,000 empty blocks, and one with
// 100 full blocks and their 163,000 accounts. On Pebble that includes opening the database,
// whose files the system has cached.
func BenchmarkReopen(b *testing.B) {
	config := mazzaroth.NewKit(mazzaroth.Config{Store: mazzaroth.NewMemStore()}).Config()
	engine, err := mazzaroth.New(config)
	require.NoError(b, err)
	for _, size := range []uint64{100_000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			for engine.Best().Size < size {
				mustImport(b, engine, sideBySide(b, engine, 3)...)
			}
			benchmarkReopen(b, config, engine.Best())
		})
	}
	b.Run("full", func(b *testing.B) {
		w := theWorkload()
		config := w.config
		config.Store = mazzaroth.NewMemStore()
		engine, err := mazzaroth.New(config)
		require.NoError(b, err)
		mustImport(b, engine, w.fill(b, line(fullBlocks+1))...)
		benchmarkReopen(b, config, engine.Best())
	})
}

func benchmarkReopen(b *testing.B, config mazzaroth.Config, best *mazzaroth.Header) {
	reopen := func(b *testing.B, store mazzaroth.Store) {
		config := config
		config.Store = store
		reopened, err := mazzaroth.New(config)
		require.NoError(b, err)
		require.Equal(b, best, reopened.Best())
	}
	b.Run("memory", func(b *testing.B) {
		for b.Loop() {
			reopen(b, config.Store)
		}
	})
	b.Run("pebble", func(b *testing.B) {
		dir := onPebble(b, config.Store)
		for b.Loop() {
			store := openPebble(b, dir)
			reopen(b, store)
			require.NoError(b, store.db.Close())
		}
	})
}

// sideBySide mines n blocks on the same parents.
func sideBySide(b *testing.B, engine *mazzaroth.Engine, n int) (blocks []*mazzaroth.Block) {
	for i := range n {
		block, err := engine.Template(seed(i))
		require.NoError(b, err)
		block.Header.Nonce, _ = block.Header.Job().Scan(0, 1<<32)
		blocks = append(blocks, block)
	}
	return blocks
}
