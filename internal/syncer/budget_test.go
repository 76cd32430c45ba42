package syncer_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

func TestAPeerGetsItsBudgetAndNoMore(t *testing.T) {
	const perTick = 64 << 10
	k := chainKit(mazzaroth.Params{}, 300)
	hello := syncer.Status{Genesis: k.Hash("genesis"), Hello: true, Best: syncer.Sized{Size: 1, Hash: k.Hash("genesis")}}
	all := hashesOf(k.Blocks())
	for name, flood := range map[string]func(i int) *syncer.Message{
		"hello":    func(int) *syncer.Message { return &syncer.Message{Kind: syncer.KindStatus, Status: hello} },
		"greeting": func(int) *syncer.Message { return (&syncer.Greeting{Ask: true}).Message() },
		"inventory": func(i int) *syncer.Message {
			return &syncer.Message{Kind: syncer.KindGetInventory, Limit: uint16(1000 + i)}
		},
		"blocks":  func(i int) *syncer.Message { return &syncer.Message{Kind: syncer.KindGetBlocks, Hashes: all[i%100:]} },
		"headers": func(i int) *syncer.Message { return &syncer.Message{Kind: syncer.KindGetHeaders, Hashes: all[i%100:]} },
	} {
		t.Run(name, func(t *testing.T) {
			m := &mesh{t: t}
			e := testkit.New(t, k.Config())
			testkit.Import(t, e, k.Blocks()...)
			n, greedy := m.add("n", e, mazzaroth.SyncConfig{PeerBudget: perTick}), m.node("greedy", k, k.Blocks()...)
			m.connect(n, greedy)
			ask := func(times int) (answers int) {
				for i := range times {
					answers += len(n.hear(greedy, flood(i).Encode()))
				}
				return answers
			}
			require.InDelta(t, 40, ask(1000), 39)
			require.Less(t, n.bytes, syncer.BudgetTicks*perTick)
			m.connect(n, greedy)
			require.Zero(t, ask(10), "a new handshake brings no new credit")

			before := n.bytes
			for range 50 {
				m.tick(1)
				ask(20)
			}
			require.Greater(t, n.bytes, before+1000)
			require.Less(t, n.bytes, before+51*perTick)

			other := m.node("other", k)
			m.connect(n, other)
			require.Equal(t, n.best(), other.best(), "others have their own")
			m.requireNoOffence()
		})
	}
}

func TestACatchUpWaitsForTheBudgetAndAsksNothingTwice(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(mazzaroth.Params{}, 5000)
	e := testkit.New(t, k.Config())
	testkit.Import(t, e, k.Blocks()...)
	a, b := m.add("a", e, mazzaroth.SyncConfig{PeerBudget: 64 << 10}), m.node("b", k)
	m.connect(a, b)
	require.NotEqual(t, a.best(), b.best())
	m.tick(2 * syncTimeout)
	require.Equal(t, a.best(), b.best())
	require.Equal(t, 5000, a.served)
}

func TestTransactionsThatAreCheckedInVainCostBudget(t *testing.T) {
	m, k := &mesh{t: t}, mazzaroth.NewKit(mazzaroth.Config{Params: testkit.FundedParams()})
	config := k.Config()
	counts := testkit.Counted(&config)
	n, bad := m.add("n", testkit.New(t, config), mazzaroth.SyncConfig{PeerBudget: 64 << 10}), m.node("bad", k)
	m.connect(n, bad)
	flood := &syncer.Message{Kind: syncer.KindTxs}
	for i := range uint64(128) {
		flood.Items = append(flood.Items, testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1e6 + i}))
	}
	for range 50 {
		n.hear(bad, flood.Encode())
	}
	require.LessOrEqual(t, counts.Checked.Load(), int64(8*128))

	good := testkit.Pay(t, k.Network(), testkit.Cast[1], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 1})
	bad.spend(good)
	require.Zero(t, n.pooled())
	m.tick(syncTimeout)
	require.Equal(t, 1, n.pooled())
}

func TestBlocksThatAreCheckedInVainCostBudget(t *testing.T) {
	m, k := &mesh{t: t}, anyBytesKit(256<<10)
	n, bad := m.add("n", testkit.New(t, k.Config()), mazzaroth.SyncConfig{PeerBudget: 64 << 10}), m.node("bad", k)
	m.connect(n, bad)
	orphan := blockOfLength(k, "X", "genesis", 256<<10)
	for i := range 50 {
		orphan.Header.Parents[0] = mazzaroth.Hash{byte(i)}
		announce := &syncer.Message{Kind: syncer.KindAnnounce, Hashes: []syncer.Hash{testkit.Remine(orphan).Hash()}}
		for _, request := range n.hear(bad, announce.Encode()) {
			for _, chase := range n.hear(bad, pageOf(request, orphan)) {
				n.hear(bad, (&syncer.Message{Kind: syncer.KindBlocks, Tag: mazzaroth.HashOf(chase), Items: [][]byte{nil}}).Encode())
			}
		}
	}
	require.Len(t, n.updates, 8, "its credit is 2 MiB")
}

// crowded returns a node with a chain, a side branch and tips, so many blocks each,
// and messages that could each make it go through them all.
func crowded(t testing.TB, blocks int, config mazzaroth.Config) (*mazzaroth.Syncer, map[string][]byte) {
	k := mazzaroth.NewKit(config)
	top, side := k.Chain("a", "genesis", blocks), k.Chain("side", "genesis", blocks-1)
	for i := range blocks {
		k.Add(fmt.Sprint("tip", i), fmt.Sprint("a", blocks-2))
	}
	e, err := k.Engine()
	require.NoError(t, err)
	s, err := mazzaroth.NewSyncer(e, mazzaroth.SyncConfig{PeerBudget: 1 << 30})
	require.NoError(t, err)
	status := syncer.Status{Genesis: k.Hash("genesis"), Hello: true, Best: syncer.Sized{Size: uint64(blocks), Hash: k.Hash(side)}}
	status.Weight.SetAllOne()
	list := func(c syncer.Cursor, locator ...syncer.Hash) []byte {
		return (&syncer.Message{Kind: syncer.KindGetInventory, Limit: 1, Cursor: c, Hashes: locator}).Encode()
	}
	messages := map[string][]byte{
		"hello":                (&syncer.Message{Kind: syncer.KindStatus, Status: status}).Encode(),
		"first block":          list(syncer.Cursor{}),
		"first side block":     list(syncer.Cursor{}, k.Hash(top)),
		"past all side blocks": list(syncer.Cursor{Side: syncer.Sized{Size: math.MaxUint64}}, k.Hash(top)),
		"an old anchor":        list(syncer.Cursor{Anchor: k.Hash("genesis"), Position: math.MaxUint64}),
		"a far anchor":         list(syncer.Cursor{Anchor: k.Hash(side), Position: math.MaxUint64}),
		"an old block":         (&syncer.Message{Kind: syncer.KindGetBlocks, Hashes: []syncer.Hash{k.Hash("side1")}}).Encode(),
		"a far header":         (&syncer.Message{Kind: syncer.KindGetHeaders, Hashes: []syncer.Hash{k.Hash(side)}}).Encode(),
	}
	_, err = s.AddPeer("p")
	require.NoError(t, err)
	_, err = s.Receive("p", messages["hello"])
	require.NoError(t, err)
	return s, messages
}

type countingOrderer struct {
	mazzaroth.Orderer
	calls *int
}

func (o countingOrderer) Placement(block mazzaroth.Hash) (mazzaroth.Placement, error) {
	*o.calls++
	return o.Orderer.Placement(block)
}

func TestAMessageCostsNoMoreInALargerDAG(t *testing.T) {
	type cost struct{ bytes, placements int }
	measure := func(blocks int) map[string]cost {
		var calls int
		s, messages := crowded(t, blocks, mazzaroth.Config{NewOrderer: func(dag mazzaroth.DAG) mazzaroth.Orderer {
			return countingOrderer{mazzaroth.NewOrderer(dag, 64), &calls}
		}})
		costs := make(map[string]cost)
		for name, data := range messages {
			calls = 0
			bytes := testenv.Allocated(func() {
				out, err := s.Receive("p", data)
				require.NoError(t, err)
				require.NotEmpty(t, out.Messages)
				_, err = s.Progress()
				require.NoError(t, err)
			})
			costs[name] = cost{int(bytes), calls}
		}
		return costs
	}
	small := measure(300)
	for name, large := range measure(3000) {
		require.LessOrEqual(t, large.bytes, 2*small[name].bytes+8<<10, name)
		require.LessOrEqual(t, large.placements, 2*small[name].placements, name)
	}
}

func TestAShortListOfOldBlocksTakesFewReads(t *testing.T) {
	m, k := &mesh{t: t}, chainKit(testkit.ShallowParams(), 500)
	store, config := &testkit.FlakyStore{Store: mazzaroth.NewMemStore()}, k.Config()
	config.Store = store
	n, peer := m.add("n", testkit.New(t, config), mazzaroth.SyncConfig{}), m.node("peer", k, k.Blocks()...)
	testkit.Import(t, n.engine, k.Blocks()...)
	m.connect(n, peer)
	before := store.Reads.Load()
	reply := n.hear(peer, (&syncer.Message{Kind: syncer.KindGetInventory, Limit: 2}).Encode())
	require.Equal(t, hashesOf(k.Blocks("a1", "a2")), mustDecode(t, reply[0], blockBytesCeiling).Hashes)
	require.EqualValues(t, 2, store.Reads.Load()-before)
}

// BenchmarkMessage times each costly message in a small DAG and in a large one.
func BenchmarkMessage(b *testing.B) {
	for _, blocks := range []int{1000, 100_000} {
		s, messages := crowded(b, blocks, mazzaroth.Config{Params: mazzaroth.Params{FinalityDepth: 1 << 20}})
		for _, name := range slices.Sorted(maps.Keys(messages)) {
			b.Run(fmt.Sprint(name, "/tips=", blocks), func(b *testing.B) {
				for i := 0; b.Loop(); i++ {
					if i%10_000 == 0 {
						_, _ = s.Tick()
					}
					if out, err := s.Receive("p", messages[name]); err != nil || len(out.Messages) == 0 {
						b.Fatal("no answer", err)
					}
				}
			})
		}
	}
}
