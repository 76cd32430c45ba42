package syncer_test

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

const testBlockBytes = 16 << 10

// sampleMessages has one message of each kind, with every field set.
func sampleMessages() map[string]*syncer.Message {
	h := func(name string) mazzaroth.Hash { return mazzaroth.HashOf([]byte(name)) }
	cursor := syncer.Cursor{Anchor: h("anchor"), Position: 7, Side: syncer.Sized{5, h("side")}}
	status := syncer.Status{Genesis: h("genesis"), Hello: true, Best: syncer.Sized{9, h("best")}, Tips: []syncer.Sized{{8, h("tip")}}}
	status.Weight.SetUint64(0x1234)
	return map[string]*syncer.Message{
		"status":        {Kind: syncer.KindStatus, Status: status},
		"announce":      {Kind: syncer.KindAnnounce, Hashes: []syncer.Hash{h("a"), h("b")}},
		"get_inventory": {Kind: syncer.KindGetInventory, Limit: syncer.MaxInventory, Cursor: cursor, Hashes: []syncer.Hash{h("best"), h("genesis")}},
		"inventory":     {Kind: syncer.KindInventory, Tag: h("request"), Gap: true, Cursor: cursor, Hashes: []syncer.Hash{h("a")}, Side: []syncer.Hash{h("side")}},
		"get_blocks":    {Kind: syncer.KindGetBlocks, Hashes: []syncer.Hash{h("a"), h("b")}},
		"blocks":        {Kind: syncer.KindBlocks, Tag: h("request"), Items: [][]byte{[]byte("block"), nil}},
		"get_headers":   {Kind: syncer.KindGetHeaders, Hashes: []syncer.Hash{h("a"), h("b")}},
		"greeting":      sampleGreeting().Message(),
		"transactions":  {Kind: syncer.KindTxs, Items: [][]byte{[]byte("one"), []byte("two")}},
	}
}

func sampleGreeting() *syncer.Greeting {
	return &syncer.Greeting{Ask: true, Light: true, Upgrades: []syncer.Upgrade{
		{From: 1000, Rules: mazzaroth.HashOf([]byte("first"))}, {From: 2000, Rules: mazzaroth.HashOf([]byte("second"))},
	}}
}

func TestGreetingLimits(t *testing.T) {
	decode := func(g *syncer.Greeting) (*syncer.Greeting, error) {
		return syncer.DecodeGreeting(mustDecode(t, g.Message().Encode(), testBlockBytes).Items[0])
	}
	g := new(syncer.Greeting)
	for from := range uint64(syncer.MaxGreetedUpgrades) {
		g.Upgrades = append(g.Upgrades, syncer.Upgrade{From: from + 1})
	}
	got, err := decode(g)
	require.NoError(t, err)
	require.Equal(t, g, got)

	g.Upgrades = append(g.Upgrades, syncer.Upgrade{From: 1 << 40})
	_, err = decode(g)
	require.ErrorIs(t, err, mazzaroth.ErrTooLarge)
	for _, upgrades := range [][]syncer.Upgrade{{{From: 0}}, {{From: 2}, {From: 2}}} {
		_, err = decode(&syncer.Greeting{Upgrades: upgrades})
		require.ErrorIs(t, err, mazzaroth.ErrEncoding)
	}
}

func FuzzGreeting(f *testing.F) {
	f.Add(sampleGreeting().Message().Items[0])
	f.Add(new(syncer.Greeting).Message().Items[0])
	f.Fuzz(func(t *testing.T, item []byte) {
		if g, err := syncer.DecodeGreeting(item); err != nil {
			requireOneOf(t, err, mazzaroth.ErrEncoding, mazzaroth.ErrVersion, mazzaroth.ErrTooLarge)
		} else {
			require.Equal(t, item, g.Message().Items[0], "a second encoding")
		}
	})
}

func TestSyncVectors(t *testing.T) {
	vectors := make(map[string]string)
	for name, m := range sampleMessages() {
		data := m.Encode()
		vectors[name] = hex.EncodeToString(data)
		require.Equal(t, m, mustDecode(t, data, testBlockBytes))
	}
	text, err := json.MarshalIndent(vectors, "", "  ")
	require.NoError(t, err)
	testenv.Golden(t, "sync_vectors.json", append(text, '\n'))
}

func TestSyncMessageOfAnotherLength(t *testing.T) {
	for name, m := range sampleMessages() {
		data := m.Encode()
		for n := range data {
			_, err := syncer.Decode(data[:n], testBlockBytes)
			require.ErrorIs(t, err, mazzaroth.ErrEncoding, "%s cut to %d", name, n)
		}
		_, err := syncer.Decode(append(data, 0), testBlockBytes)
		require.ErrorIs(t, err, mazzaroth.ErrEncoding, name)
	}
}

func TestSyncMessageLimits(t *testing.T) {
	hashes := func(n int) []syncer.Hash { return make([]syncer.Hash, n) }
	items := func(n, length int) [][]byte { return slices.Repeat([][]byte{make([]byte, length)}, n) }
	for name, c := range map[string]struct {
		least, most int
		build       func(n int) syncer.Message
	}{
		"tips": {0, syncer.MaxStatusTips, func(n int) syncer.Message {
			return syncer.Message{Kind: syncer.KindStatus, Status: syncer.Status{Tips: make([]syncer.Sized, n)}}
		}},
		"announced": {1, syncer.MaxAnnounced, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindAnnounce, Hashes: hashes(n)} }},
		"limit":     {1, syncer.MaxInventory, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindGetInventory, Limit: uint16(n)} }},
		"locator": {0, syncer.MaxLocator, func(n int) syncer.Message {
			return syncer.Message{Kind: syncer.KindGetInventory, Limit: 1, Hashes: hashes(n)}
		}},
		"listed": {0, syncer.MaxInventory, func(n int) syncer.Message {
			return syncer.Message{Kind: syncer.KindInventory, Hashes: hashes(n / 2), Side: hashes(n - n/2)}
		}},
		"asked":         {1, syncer.MaxPageBlocks, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindGetBlocks, Hashes: hashes(n)} }},
		"asked headers": {1, syncer.MaxPageBlocks, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindGetHeaders, Hashes: hashes(n)} }},
		"blocks":        {1, syncer.MaxPageBlocks, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindBlocks, Items: items(n, 1)} }},
		"block length":  {0, testBlockBytes, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindBlocks, Items: items(1, n)} }},
		"txs":           {1, syncer.MaxMessageTxs, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindTxs, Items: items(n, 1)} }},
		"tx length":     {1, testBlockBytes, func(n int) syncer.Message { return syncer.Message{Kind: syncer.KindTxs, Items: items(1, n)} }},
	} {
		for n, want := range map[int]error{c.least - 1: mazzaroth.ErrEncoding, c.least: nil, c.most: nil, c.most + 1: mazzaroth.ErrTooLarge} {
			if n >= 0 {
				m := c.build(n)
				_, err := syncer.Decode(m.Encode(), testBlockBytes)
				require.ErrorIs(t, err, want, "%s: %d", name, n)
			}
		}
	}
}

func FuzzSyncMessage(f *testing.F) {
	samples := sampleMessages()
	for _, name := range slices.Sorted(maps.Keys(samples)) {
		f.Add(samples[name].Encode())
	}
	f.Add([]byte{syncer.Version, 0})
	f.Add([]byte{syncer.Version + 1})
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := syncer.Decode(data, testBlockBytes); err != nil {
			requireOneOf(t, err, mazzaroth.ErrEncoding, mazzaroth.ErrVersion, mazzaroth.ErrTooLarge)
		} else {
			require.Equal(t, data, m.Encode(), "a second encoding")
		}
	})
}

func requireOneOf(t *testing.T, err error, kinds ...error) {
	require.True(t, slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }), "%v", err)
}

// FuzzSyncReceive puts any bytes in place of one message of a peer's. If they look
// like a reply they get the tag of the real one, which no fuzzer would guess.
func FuzzSyncReceive(f *testing.F) {
	k := testkit.RandomWorld(f, rand.New(rand.NewPCG(1, 1)), mazzaroth.Config{Params: testkit.ShallowParams()}, 12, 0)
	source := testkit.New(f, k.Config())
	testkit.Import(f, source, k.Blocks()...)
	run := func(t testing.TB, twist func(data []byte) []byte) (m *mesh, b *meshNode) {
		m = &mesh{t: t}
		bad := m.add("bad", source, mazzaroth.SyncConfig{TimeoutTicks: 4})
		b = m.add("b", testkit.New(t, k.Config()), mazzaroth.SyncConfig{TimeoutTicks: 4})
		core(b.Syncer).SetPages(5, 3)
		bad.twist = twist
		m.connect(bad, b)
		return m, b
	}
	var seeds uint8
	run(f, func(data []byte) []byte { f.Add(seeds, data); seeds++; return data })
	samples := sampleMessages()
	for _, name := range slices.Sorted(maps.Keys(samples)) {
		f.Add(uint8(3), samples[name].Encode())
	}

	f.Fuzz(func(t *testing.T, at uint8, instead []byte) {
		var count uint8
		m, b := run(t, func(data []byte) []byte {
			if count++; count-1 != at%seeds {
				return data
			}
			forged := append([]byte{}, instead...)
			if kind := syncer.Kind(data[1]); len(forged) > 2 && forged[1] == data[1] && (kind == syncer.KindInventory || kind == syncer.KindBlocks) {
				copy(forged[2:], data[2:2+len(mazzaroth.Hash{})])
			}
			return forged
		})
		m.connect(m.add("good", source, mazzaroth.SyncConfig{TimeoutTicks: 4}), b)
		m.tick(8)
		require.Equal(t, source.Best(), b.engine.Best())
		for _, o := range b.offences {
			require.Equal(t, mazzaroth.PeerID("bad"), o.Peer)
			requireOneOf(t, o.Err, mazzaroth.ErrEncoding, mazzaroth.ErrVersion, mazzaroth.ErrTooLarge, mazzaroth.ErrNetwork, mazzaroth.ErrReply, mazzaroth.ErrInvalid, mazzaroth.ErrTransaction)
		}
		require.Empty(t, m.nodes[0].offences)
	})
}
