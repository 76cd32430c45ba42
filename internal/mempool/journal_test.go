package mempool_test

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/mempool"
	"github.com/mazzaroth-go/mazzaroth/internal/records"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestStrandedTransactionExpires(t *testing.T) {
	config := keyedConfig()
	config.Store = mazzaroth.NewMemStore()
	blocks := emptyBlocks(config, 1200)
	for _, perCall := range []int{1, 1000} {
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		due := [][]byte{pay(t, e, 0, 0, 1), pay(t, e, 0, 1, 1)}
		stuck := [][]byte{pay(t, e, 0, 3, 1), pay(t, e, 1, 1, 1), bill(t, e, 2, 0, 3, 1), bill(t, e, 4, 0, 5, 1), bill(t, e, 5, 0, 4, 1)}
		require.NoError(t, errors.Join(e.SubmitTxs(slices.Concat(due, stuck))...))
		require.ElementsMatch(t, due, poolOf(e).Repeated())
		for part := range slices.Chunk(blocks, perCall) {
			if testkit.Import(t, e, part...); e.Best().Size == 1001 {
				requirePooled(t, e, slices.Concat(due, stuck)...)
			}
		}
		requirePooled(t, e, due...)
		require.NoError(t, e.Close())
		requirePooled(t, testkit.New(t, config), due...)
	}
}

func TestPeersTransactionThatNoMinerTakesExpires(t *testing.T) {
	config := keyedConfig()
	config.MempoolExpiry = 2
	e, blocks := testkit.New(t, config), emptyBlocks(config, 128)
	own, peers := pay(t, e, 0, 0, 1), pay(t, e, 1, 0, 1)
	require.NoError(t, e.SubmitTx(own))
	mustPool(t, e, peers)
	testkit.Import(t, e, blocks[:127]...)
	requirePooled(t, e, own, peers)
	require.Equal(t, [][]byte{own}, poolOf(e).Repeated(), "or peers would hand it back")
	testkit.Import(t, e, blocks[127])
	requirePooled(t, e, own)
}

func TestOwnTransactionsSurviveARestart(t *testing.T) {
	for _, closed := range []bool{false, true} {
		config := keyedConfig()
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		accepted := pay(t, e, 0, 0, 1)
		require.NoError(t, e.SubmitTx(accepted))
		mineNext(t, e)
		own := [][]byte{pay(t, e, 0, 1, 5), pay(t, e, 1, 2, 1), bill(t, e, 2, 0, 3, 0), pay(t, e, 4, 0, 1)}
		require.NoError(t, e.SubmitTx(pay(t, e, 0, 1, 1)), "it is replaced")
		require.NoError(t, errors.Join(e.SubmitTxs(own[:3])...))
		mustPool(t, e, own[3], pay(t, e, 5, 0, 1))
		require.ErrorIs(t, e.SubmitTx(own[3]), mazzaroth.ErrDuplicate, "a peer was first, but it is ours all the same")
		for range 2 {
			if closed {
				require.NoError(t, e.Close())
			}
			e = testkit.New(t, config)
			requirePooled(t, e, own...)
		}
		requireNextNonce(t, e, 0, 2)
		require.Len(t, mineAccepted(t, e), 3)
		require.NoError(t, mazzaroth.VerifyStore(config.Store))
	}
}

func storedPoolBytes(t *testing.T, store mazzaroth.Store) (n int) {
	require.NoError(t, store.Scan([]byte{records.PoolKind}, func(_, value []byte) error {
		n += len(value)
		return nil
	}))
	return n
}

func TestAFloodThroughSubmitTxCostsFewWritesAndLittleRoom(t *testing.T) {
	const flood, room = 4 * mempool.MaxWrites, 200
	store := &testkit.FlakyStore{Store: mazzaroth.NewMemStore()}
	config := trustingConfig(2*flood, 1<<32, 1)
	config.Store, config.MaxMempoolTxs = store, room
	e := testkit.New(t, config)
	store.Writes.Store(0)
	for i := range flood {
		require.NoError(t, e.SubmitTx(unsignedPay(i, 0, 1, uint64(i))))
	}
	require.EqualValues(t, mempool.MaxWrites, store.Writes.Load())

	for round := range flood / 64 {
		store.Writes.Store(0)
		mineNext(t, e)
		if round == 0 {
			requirePooled(t, testkit.New(t, config), poolOf(e).Txs()...)
		}
		for i := flood + 64*round; i < flood+64*(round+1); i++ {
			require.NoError(t, e.SubmitTx(unsignedPay(i, 0, 1, flood+mempool.Mix(uint64(i))%8+uint64(i))))
		}
		require.EqualValues(t, 2, store.Writes.Load())
		require.Less(t, storedPoolBytes(t, store), 2*room*(156+4+5))
	}
	require.NoError(t, e.Close())
	config.MaxMempoolTxs = 2 * flood
	requirePooled(t, testkit.New(t, config), poolOf(e).Txs()...)
}

func TestLongQueueSurvivesARestart(t *testing.T) {
	const length = poolBatch + 200
	config := trustingConfig(1, 1<<32, 0)
	config.Store, config.MaxSenderTxs = mazzaroth.NewMemStore(), length
	e := testkit.New(t, config)
	var txs [][]byte
	for nonce := range uint64(length) {
		txs = append(txs, unsignedPay(0, nonce, 1, 1))
	}
	require.NoError(t, errors.Join(e.SubmitTxs(txs)...))
	require.NoError(t, e.SubmitTx(unsignedPay(0, 0, 1, 2)), "the first nonce is now stored last")
	require.NoError(t, e.Close())
	require.True(t, slices.Equal(idsOf(testkit.MineTemplate(t, testkit.New(t, config), mazzaroth.Address{}).Transactions[1:100]), idsOf(txs[1:100])))
	pooled, _ := testkit.New(t, config).MempoolSize()
	require.Equal(t, length, pooled)
}

func TestFailedWriteOfOwnTransactionsIsAFault(t *testing.T) {
	store := &testkit.FlakyStore{Store: mazzaroth.NewMemStore()}
	config := keyedConfig()
	config.Store = store
	e := testkit.New(t, config)
	store.FailWrite = store.Writes.Load() + 1
	require.ErrorIs(t, e.SubmitTx(pay(t, e, 0, 0, 1)), mazzaroth.ErrFault)
	require.ErrorIs(t, e.Close(), testkit.ErrDisk)
	requirePooled(t, testkit.New(t, config))
}

func TestPeersPaymentsTouchNoStore(t *testing.T) {
	store := &testkit.FlakyStore{Store: mazzaroth.NewMemStore()}
	config := keyedConfig()
	config.Store = store
	e := testkit.New(t, config)
	tx := pay(t, e, 0, 0, 1)
	store.Reads.Store(0)
	store.Writes.Store(0)
	mustPool(t, e, tx, pay(t, e, 1, 0, 1))
	require.Equal(t, []int64{0, 0}, []int64{store.Reads.Load(), store.Writes.Load()})
	mineNext(t, e)
	require.ErrorIs(t, e.ImportTxs([][]byte{tx})[0], mazzaroth.ErrDuplicate)
}

func TestMempoolPageVectors(t *testing.T) {
	config := keyedConfig()
	config.Store = mazzaroth.NewMemStore()
	e := testkit.New(t, config)
	require.NoError(t, errors.Join(e.SubmitTxs([][]byte{pay(t, e, 0, 0, 1), pay(t, e, 0, 1, 1)})...))
	pages := map[string]string{}
	require.NoError(t, config.Store.Scan([]byte{records.PoolKind}, func(key, value []byte) error {
		pages[hex.EncodeToString(key)] = hex.EncodeToString(value)
		return nil
	}))
	encoded, err := json.MarshalIndent(pages, "", "  ")
	require.NoError(t, err)
	testenv.Golden(t, "mempool_vectors.json", append(encoded, '\n'))

	for _, value := range [][]byte{{2, 0, 0, 0, 1, 7}, {1}, {1, 0, 0, 0, 2, 7}, {1, 0, 0, 0, 0}} {
		require.NoError(t, config.Store.Write([]mazzaroth.Record{records.Seal([]byte("x12345678"), value)}))
		_, err := mazzaroth.New(config)
		require.ErrorIs(t, err, mazzaroth.ErrCorrupt, "%x", value)
	}
}

func FuzzPage(f *testing.F) {
	f.Add([]byte{1, 0, 0, 0, 1, 7, 0, 0, 0, 2, 8, 9})
	f.Add([]byte{1, 255, 255, 255, 255})
	f.Fuzz(func(t *testing.T, value []byte) {
		p := mempool.New(mempool.Config{})
		if p.Restore(make([]byte, 8), value) != nil {
			require.Empty(t, p.Restored())
			return
		}
		again := []byte{1}
		for _, tx := range p.Restored() {
			again = append(binary.BigEndian.AppendUint32(again, uint32(len(tx))), tx...)
		}
		require.Equal(t, value, again)
	})
}

func TestCloseKeepsAllThatWasAnsweredWithNil(t *testing.T) {
	const callers, each = 4, 150
	config := trustingConfig(callers*each, 10, 0)
	blocks := emptyBlocks(config, 200)
	config.Store = mazzaroth.NewMemStore()
	e := testkit.New(t, config)
	kept, answered := make([][][]byte, callers), make(chan error, callers*each)
	var calls sync.WaitGroup
	for caller := range callers {
		calls.Go(func() {
			for i := range each {
				tx := unsignedPay(caller*each+i, 0, 1, 1)
				err := e.SubmitTx(tx)
				if answered <- err; err == nil {
					kept[caller] = append(kept[caller], tx)
				}
			}
		})
	}
	calls.Go(func() {
		for part := range slices.Chunk(blocks, 20) {
			_, _ = e.Import(part) // Close may cut one short.
		}
	})
	for range callers * each / 2 {
		require.NoError(t, <-answered)
	}
	require.NoError(t, e.Close())
	calls.Wait()
	for range callers * each / 2 {
		if err := <-answered; err != nil {
			require.ErrorIs(t, err, mazzaroth.ErrClosed)
		}
	}
	requirePooled(t, testkit.New(t, config), slices.Concat(kept...)...)
}

func TestOwnTransactionThatAReorgDropsIsStoredAgain(t *testing.T) {
	config := keyedConfig()
	rival := testkit.New(t, config)
	config.Store = mazzaroth.NewMemStore()
	e := testkit.New(t, config)
	own, peers := pay(t, e, 0, 0, 1), pay(t, e, 1, 0, 1)
	require.NoError(t, e.SubmitTx(own))
	require.NoError(t, e.ImportTxs([][]byte{peers})[0])
	require.Len(t, mineAccepted(t, e), 2)
	for range 2 {
		block := testkit.MineTemplate(t, rival, mazzaroth.Address{2})
		testkit.Import(t, rival, block)
		testkit.Import(t, e, block)
	}
	requirePooled(t, e, own, peers)
	requirePooled(t, testkit.New(t, config), own)
}
