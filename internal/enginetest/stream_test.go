package enginetest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"maps"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// bulky is a machine whose state is large and cheap: a byte for each of some keys, which
// a record repeats many times. A transaction adds 1 to the byte of the key that it is.
type bulky struct {
	values  [bulkyKeys]byte
	flushed map[int]byte
}

const bulkyKeys, bulkyValueBytes = 200, 48 << 10

func newBulky(mazzaroth.Params) (mazzaroth.StateMachine, error) {
	return &bulky{flushed: map[int]byte{}}, nil
}

func (*bulky) Check([][]byte) error { return nil }

func (m *bulky) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	for _, tx := range step.Transactions {
		m.values[tx[0]]++
	}
	return mazzaroth.Receipt{Accepted: slices.Repeat([]bool{true}, len(step.Transactions))}, nil
}

func (m *bulky) Revert(step mazzaroth.Step, _ mazzaroth.Receipt) error {
	for _, tx := range step.Transactions {
		m.values[tx[0]]--
	}
	return nil
}

func (m *bulky) Root() (mazzaroth.Hash, error) { return mazzaroth.HashOf(m.values[:]), nil }

// Flush leaves out a value that has gone back to what was flushed last.
func (m *bulky) Flush() (changes []mazzaroth.Record, _ error) {
	for key, value := range m.values {
		if old, ok := m.flushed[key]; !ok || old != value {
			m.flushed[key] = value
			changes = append(changes, mazzaroth.Record{Key: []byte{byte(key)}, Value: bytes.Repeat([]byte{value}, bulkyValueBytes)})
		}
	}
	return changes, nil
}

func (m *bulky) Load(records iter.Seq[mazzaroth.Record]) error {
	for r := range records {
		m.values[r.Key[0]], m.flushed[int(r.Key[0])] = r.Value[0], r.Value[0]
	}
	return nil
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// bulkyNode returns an engine with a state of nearly 10 MiB, and its snapshot.
func bulkyNode(t *testing.T) (mazzaroth.Config, *mazzaroth.Engine, mazzaroth.Hash, []byte) {
	config := mazzaroth.NewKit(mazzaroth.Config{NewStateMachine: newBulky}).Config()
	e := testkit.New(t, config)
	block := testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, []byte{1}, []byte{150})).Best
	return config, e, block, testkit.Snapshot(t, e, block)
}

func TestImportsGoOnWhileASnapshotIsWritten(t *testing.T) {
	// Few transactions are taken back on the engine's own machine, and many on another.
	for _, since := range []int{3, 20_000} {
		config, e, block, want := bulkyNode(t)
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, slices.Repeat([][]byte{{7}}, since)...))
		var got bytes.Buffer
		writes := 0
		require.NoError(t, e.WriteSnapshot(writerFunc(func(p []byte) (int, error) {
			if writes++; writes%4 == 0 { // One key that has been written, and one that has not.
				testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, []byte{0}, []byte{byte(bulkyKeys - writes/4)}))
			}
			return got.Write(p)
		}), block))
		require.Greater(t, writes, 100)
		require.True(t, bytes.Equal(want, got.Bytes()))

		// The engine's own records are still right, also of a key that returns to the snapshot's value.
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, slices.Repeat([][]byte{{7}}, 256-since%256)...))
		_, err := mazzaroth.NewFromSnapshot(config, bytes.NewReader(testkit.Snapshot(t, e, e.Best().Hash())), e.Best().Hash())
		require.NoError(t, err)
	}
}

func TestWritingASnapshotEndsEarly(t *testing.T) {
	_, e, block, _ := bulkyNode(t)
	ctx, cancel := context.WithCancel(t.Context())
	for _, c := range []struct {
		ctx  context.Context
		end  func() error
		want error
	}{
		{t.Context(), func() error { return testkit.ErrDisk }, testkit.ErrDisk},
		{ctx, func() error { cancel(); return nil }, context.Canceled},
		{t.Context(), e.Close, mazzaroth.ErrClosed},
	} {
		writes := 0
		require.ErrorIs(t, e.WriteSnapshotContext(c.ctx, writerFunc(func(p []byte) (int, error) {
			if writes++; writes == 3 {
				return len(p), c.end()
			}
			return len(p), nil
		}), block), c.want)
		require.Equal(t, 3, writes)
	}
}

// mortalStore takes so many writes, and then none, as if its process had died.
type mortalStore struct {
	mazzaroth.Store
	left, largest int
}

func (s *mortalStore) Write(batch []mazzaroth.Record) error {
	if s.left--; s.left < 0 {
		return testkit.ErrDisk
	}
	size := 0
	for _, r := range batch {
		size += len(r.Key) + len(r.Value)
	}
	s.largest = max(s.largest, size)
	return s.Store.Write(batch)
}

func TestLoadThatIsCutShortLeavesAStoreThatCountsAsEmpty(t *testing.T) {
	config, _, block, snapshot := bulkyNode(t)
	load := func(store mazzaroth.Store, r io.Reader) error {
		config.Store = store
		_, err := mazzaroth.NewFromSnapshot(config, r, block)
		return err
	}
	whole := &mortalStore{Store: mazzaroth.NewMemStore(), left: 100}
	require.NoError(t, load(whole, bytes.NewReader(snapshot)))
	require.Less(t, whole.largest, 4<<20+2*bulkyValueBytes)
	require.NoError(t, mazzaroth.VerifyStore(whole))
	writes, want := 100-whole.left, len(testkit.DumpStore(t, whole))
	require.Equal(t, 3, writes)

	for left := range writes {
		store := mazzaroth.NewMemStore()
		require.ErrorIs(t, load(&mortalStore{Store: store, left: left}, bytes.NewReader(snapshot)), testkit.ErrDisk)
		config.Store = testkit.StoreOf(t, testkit.DumpStore(t, store))
		require.EqualValues(t, 1, testkit.New(t, config).Best().Size)
		require.NoError(t, load(store, bytes.NewReader(snapshot)))
		require.Len(t, testkit.DumpStore(t, store), want)
		require.Equal(t, block, testkit.New(t, config).Best().Hash())
	}

	_, err := mazzaroth.NewFromSnapshot(mazzaroth.Config{Params: config.Params, NewStateMachine: newBulky, MinPrice: 1}, bytes.NewReader(snapshot), block)
	require.ErrorIs(t, err, mazzaroth.ErrConfig, "as for New: this machine has no fees")

	store := mazzaroth.NewMemStore()
	require.ErrorIs(t, load(store, bytes.NewReader(forged(snapshot))), mazzaroth.ErrCorrupt)
	require.Empty(t, testkit.DumpStore(t, store))

	ctx, cancel := context.WithCancel(t.Context())
	rest := bytes.NewReader(snapshot)
	_, err = mazzaroth.NewFromSnapshotContext(ctx, config, io.TeeReader(rest, writerFunc(func(p []byte) (int, error) {
		if rest.Len() < len(snapshot)/4 {
			cancel()
		}
		return len(p), nil
	})), block)
	cancel()
	require.ErrorIs(t, err, context.Canceled)
	require.Greater(t, rest.Len(), len(snapshot)/5)
	require.Empty(t, testkit.DumpStore(t, store))

	require.Panics(t, func() {
		_ = load(store, io.MultiReader(bytes.NewReader(snapshot[:len(snapshot)/2]), io.TeeReader(rest, writerFunc(nil))))
	})
	require.NoError(t, load(store, bytes.NewReader(snapshot)))
}

// forged returns a snapshot that is sound in all but its last record.
func forged(snapshot []byte) []byte {
	parts := splitSnapshot(snapshot)
	parts.state[len(parts.state)-1][0] ^= 1
	return parts.join()
}

func TestSnapshotFromPeers(t *testing.T) {
	config, _, block, snapshot := bulkyNode(t)
	type server = func(ctx context.Context, piece int) ([]byte, error)
	serve := func(data []byte) server {
		pieces, err := mazzaroth.NewSnapshotPieces(bytes.NewReader(data), int64(len(data)))
		require.NoError(t, err)
		for _, i := range []int{-1, 11} {
			_, err = pieces.Piece(i)
			require.ErrorIs(t, err, mazzaroth.ErrConfig)
		}
		return func(_ context.Context, piece int) ([]byte, error) { return pieces.Piece(piece) }
	}
	honest, forger := serve(snapshot), serve(forged(snapshot))
	after := func(good int, then server) server {
		return func(ctx context.Context, piece int) ([]byte, error) {
			if piece < good {
				return honest(ctx, piece)
			}
			return then(ctx, piece)
		}
	}
	garbage := func(context.Context, int) ([]byte, error) { return []byte("garbage"), nil }
	failing := func(context.Context, int) ([]byte, error) { return nil, testkit.ErrDisk }
	silent := func(ctx context.Context, _ int) ([]byte, error) { <-ctx.Done(); return nil, ctx.Err() }
	var asked atomic.Int64
	flaky := func(ctx context.Context, piece int) ([]byte, error) {
		if asked.Add(1)%3 > 0 {
			return failing(ctx, piece)
		}
		return honest(ctx, piece)
	}
	type peers = map[mazzaroth.PeerID]server
	fetch := func(servers peers, from mazzaroth.SnapshotPeers) (liars []mazzaroth.PeerID, err error) {
		config.Store = mazzaroth.NewMemStore()
		var have int64
		from.Peers = slices.Sorted(maps.Keys(servers))
		from.Get = func(ctx context.Context, peer mazzaroth.PeerID, piece int) ([]byte, error) {
			return servers[peer](ctx, piece)
		}
		from.OnProgress = func(n, _ int64) { have = n }
		from.OnDrop = func(peer mazzaroth.PeerID, err error) {
			if errors.Is(err, mazzaroth.ErrOffence) {
				liars = append(liars, peer)
			}
		}
		e, err := mazzaroth.NewFromPeers(t.Context(), config, block, from)
		if err != nil {
			require.Empty(t, testkit.DumpStore(t, config.Store))
		} else {
			require.Equal(t, block, e.Best().Hash())
			require.Len(t, snapshot, int(have))
		}
		return liars, err
	}
	patient := mazzaroth.SnapshotPeers{Timeout: time.Hour}

	liars, err := fetch(peers{"a": forger, "b": forger, "c": garbage, "d": failing, "honest": honest}, patient)
	require.NoError(t, err)
	require.ElementsMatch(t, []mazzaroth.PeerID{"a", "b", "c"}, liars)
	liars, err = fetch(peers{"a": after(1, silent), "b": after(4, failing), "flaky": flaky}, patient)
	require.NoError(t, err)
	require.Empty(t, liars)

	liars, err = fetch(peers{"a": after(5, garbage), "b": after(5, failing)}, patient)
	require.ErrorIs(t, err, mazzaroth.ErrStalled)
	require.Equal(t, []mazzaroth.PeerID{"a"}, liars)
	_, err = fetch(peers{"a": silent}, mazzaroth.SnapshotPeers{Timeout: time.Millisecond})
	require.ErrorIs(t, err, mazzaroth.ErrStalled)
	_, err = fetch(peers{"a": after(1, nil)}, mazzaroth.SnapshotPeers{MaxBytes: int64(len(snapshot) - 1)})
	require.ErrorIs(t, err, mazzaroth.ErrTooLarge)
	_, err = fetch(nil, patient)
	require.ErrorIs(t, err, mazzaroth.ErrConfig)
	require.PanicsWithValue(t, "in Get", func() {
		_, _ = fetch(peers{"a": silent, "b": func(context.Context, int) ([]byte, error) { panic("in Get") }}, patient)
	})
}

// peakHeap returns by how many MB the live heap grows at most during work.
func peakHeap(work func()) float64 {
	defer debug.SetGCPercent(debug.SetGCPercent(5))
	live := func() uint64 {
		sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	runtime.GC()
	before, peak, done := live(), live(), make(chan struct{})
	var sampling sync.WaitGroup
	sampling.Go(func() {
		for tick := time.Tick(time.Millisecond); ; peak = max(peak, live()) {
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	work()
	close(done)
	sampling.Wait()
	return float64(peak-min(peak, before)) / 1e6
}

// TestSnapshotOfAMillionAccounts logs what a snapshot of the confirmed block costs. It
// asserts nothing about time.
func TestSnapshotOfAMillionAccounts(t *testing.T) {
	if !*testenv.Long {
		t.Skip("it runs with -long")
	}
	p := testkit.FundedParams()
	p.Balances[testkit.Cast[0].Address()] = 1 << 40
	config := mazzaroth.NewKit(mazzaroth.Config{Params: p}).Config()
	e, nonce := testkit.New(t, config), uint64(0)
	const fanOut = 250
	for ; nonce < 1_000_000/fanOut; nonce++ {
		tx := mazzaroth.Transaction{Entries: []mazzaroth.TxEntry{{Address: testkit.Cast[0].Address(), Pays: fanOut, Nonce: nonce}}}
		for i := range uint64(fanOut) {
			to := mazzaroth.Address(mazzaroth.HashOf(binary.BigEndian.AppendUint64(nil, nonce*fanOut+i)))
			tx.Entries = append(tx.Entries, mazzaroth.TxEntry{Address: to, Receives: 1})
		}
		require.NoError(t, tx.Sign(e.Network(), testkit.Cast[0]))
		data, err := tx.MarshalBinary()
		require.NoError(t, err)
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, data))
	}
	mine := func(payments int) time.Duration {
		var txs [][]byte
		for range payments {
			to := mazzaroth.Address(mazzaroth.HashOf(binary.BigEndian.AppendUint64(nil, nonce)))
			txs, nonce = append(txs, testkit.Pay(t, e.Network(), testkit.Cast[0], mazzaroth.Payment{To: to, Amount: 1, Nonce: nonce})), nonce+1
		}
		began := time.Now()
		testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{}, txs...))
		return time.Since(began)
	}
	for _, payments := range []int{1, 50} {
		for range 800 {
			mine(payments)
		}
		block := e.Confirmed().Hash()
		heap := peakHeap(func() { require.NoError(t, e.WriteSnapshot(io.Discard, block)) })

		written, began, longest := make(chan error, 1), time.Now(), time.Duration(0)
		go func() { written <- e.WriteSnapshot(io.Discard, block) }()
		for ; len(written) == 0; time.Sleep(20 * time.Millisecond) {
			longest = max(longest, mine(1))
		}
		require.NoError(t, <-written)
		t.Logf("%d payments a block: writing takes %v and %.0f MB, and an import waits %v at most", payments, time.Since(began), heap, longest)
	}

	snapshot, store := testkit.Snapshot(t, e, e.Best().Hash()), &mortalStore{Store: mazzaroth.NewMemStore(), left: 1 << 20}
	config.Store = store
	began := time.Now()
	joined, err := mazzaroth.NewFromSnapshot(config, bytes.NewReader(snapshot), e.Best().Hash())
	require.NoError(t, err)
	require.Equal(t, e.Best(), joined.Best())
	t.Logf("loading %.0f MB takes %v, in writes of %.1f MB at most", float64(len(snapshot))/1e6, time.Since(began), float64(store.largest)/1e6)
}
