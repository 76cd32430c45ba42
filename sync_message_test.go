package mazzaroth

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

const testBlockBytes = 16 << 10

// sampleMessages has one message of each kind, with every field set.
func sampleMessages() map[string]*syncMessage {
	h := func(name string) Hash { return HashOf([]byte(name)) }
	cursor := walkCursor{anchor: h("anchor"), position: 7, side: sizedBlock{5, h("side")}}
	status := syncStatus{genesis: h("genesis"), hello: true, best: sizedBlock{9, h("best")}, tips: []sizedBlock{{8, h("tip")}}}
	status.weight.SetUint64(0x1234)
	return map[string]*syncMessage{
		"status":        {kind: statusMessage, status: status},
		"announce":      {kind: announceMessage, hashes: []Hash{h("a"), h("b")}},
		"get_inventory": {kind: getInventoryMessage, limit: maxInventory, cursor: cursor, hashes: []Hash{h("best"), h("genesis")}},
		"inventory":     {kind: inventoryMessage, tag: h("request"), gap: true, cursor: cursor, hashes: []Hash{h("a")}, side: []Hash{h("side")}},
		"get_blocks":    {kind: getBlocksMessage, hashes: []Hash{h("a"), h("b")}},
		"blocks":        {kind: blocksMessage, tag: h("request"), items: [][]byte{[]byte("block"), nil}},
		"transactions":  {kind: txsMessage, items: [][]byte{[]byte("one"), []byte("two")}},
	}
}

func TestSyncVectors(t *testing.T) {
	vectors := make(map[string]string)
	for name, m := range sampleMessages() {
		data := m.encode()
		vectors[name] = hex.EncodeToString(data)
		require.Equal(t, m, mustDecode(t, data, testBlockBytes))
	}
	text, err := json.MarshalIndent(vectors, "", "  ")
	require.NoError(t, err)
	checkGolden(t, "sync_vectors.json", append(text, '\n'))
}

func TestSyncMessageOfAnotherLength(t *testing.T) {
	for name, m := range sampleMessages() {
		data := m.encode()
		for n := range data {
			_, err := decodeMessage(data[:n], testBlockBytes)
			require.ErrorIs(t, err, ErrEncoding, "%s cut to %d", name, n)
		}
		_, err := decodeMessage(append(data, 0), testBlockBytes)
		require.ErrorIs(t, err, ErrEncoding, name)
	}
}

func TestSyncMessageLimits(t *testing.T) {
	hashes := func(n int) []Hash { return make([]Hash, n) }
	items := func(n, length int) [][]byte { return slices.Repeat([][]byte{make([]byte, length)}, n) }
	for name, c := range map[string]struct {
		least, most int
		build       func(n int) syncMessage
	}{
		"tips": {0, maxStatusTips, func(n int) syncMessage {
			return syncMessage{kind: statusMessage, status: syncStatus{tips: make([]sizedBlock, n)}}
		}},
		"announced": {1, maxAnnounced, func(n int) syncMessage { return syncMessage{kind: announceMessage, hashes: hashes(n)} }},
		"limit":     {1, maxInventory, func(n int) syncMessage { return syncMessage{kind: getInventoryMessage, limit: uint16(n)} }},
		"locator":   {0, maxLocator, func(n int) syncMessage { return syncMessage{kind: getInventoryMessage, limit: 1, hashes: hashes(n)} }},
		"listed": {0, maxInventory, func(n int) syncMessage {
			return syncMessage{kind: inventoryMessage, hashes: hashes(n / 2), side: hashes(n - n/2)}
		}},
		"asked":        {1, maxPageBlocks, func(n int) syncMessage { return syncMessage{kind: getBlocksMessage, hashes: hashes(n)} }},
		"blocks":       {1, maxPageBlocks, func(n int) syncMessage { return syncMessage{kind: blocksMessage, items: items(n, 1)} }},
		"block length": {0, testBlockBytes, func(n int) syncMessage { return syncMessage{kind: blocksMessage, items: items(1, n)} }},
		"txs":          {1, maxMessageTxs, func(n int) syncMessage { return syncMessage{kind: txsMessage, items: items(n, 1)} }},
		"tx length":    {1, testBlockBytes, func(n int) syncMessage { return syncMessage{kind: txsMessage, items: items(1, n)} }},
	} {
		for n, want := range map[int]error{c.least - 1: ErrEncoding, c.least: nil, c.most: nil, c.most + 1: ErrTooLarge} {
			if n >= 0 {
				m := c.build(n)
				_, err := decodeMessage(m.encode(), testBlockBytes)
				require.ErrorIs(t, err, want, "%s: %d", name, n)
			}
		}
	}
}

func FuzzSyncMessage(f *testing.F) {
	samples := sampleMessages()
	for _, name := range slices.Sorted(maps.Keys(samples)) {
		f.Add(samples[name].encode())
	}
	f.Add([]byte{syncVersion, 0})
	f.Add([]byte{syncVersion + 1})
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := decodeMessage(data, testBlockBytes); err != nil {
			requireOneOf(t, err, ErrEncoding, ErrVersion, ErrTooLarge)
		} else {
			require.Equal(t, data, m.encode(), "a second encoding")
		}
	})
}

func requireOneOf(t *testing.T, err error, kinds ...error) {
	require.True(t, slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }), "%v", err)
}

// FuzzSyncReceive puts any bytes in place of one message of a peer's. If they look
// like a reply they get the tag of the real one, which no fuzzer would guess.
func FuzzSyncReceive(f *testing.F) {
	k := randomWorld(f, rand.New(rand.NewPCG(1, 1)), Config{Params: shallowParams()}, 12, 0)
	source := mustNew(f, k.Config())
	mustImport(f, source, k.Blocks()...)
	run := func(t testing.TB, twist func(data []byte) []byte) (m *mesh, b *meshNode) {
		m = &mesh{t: t}
		bad := m.add("bad", source, SyncConfig{TimeoutTicks: 4})
		b = m.add("b", mustNew(t, k.Config()), SyncConfig{TimeoutTicks: 4})
		b.inventoryLimit, b.pageLimit, bad.twist = 5, 3, twist
		m.connect(bad, b)
		return m, b
	}
	var seeds uint8
	run(f, func(data []byte) []byte { f.Add(seeds, data); seeds++; return data })
	samples := sampleMessages()
	for _, name := range slices.Sorted(maps.Keys(samples)) {
		f.Add(uint8(3), samples[name].encode())
	}

	f.Fuzz(func(t *testing.T, at uint8, instead []byte) {
		var count uint8
		m, b := run(t, func(data []byte) []byte {
			if count++; count-1 != at%seeds {
				return data
			}
			forged := append([]byte{}, instead...)
			if kind := messageKind(data[1]); len(forged) > 2 && forged[1] == data[1] && (kind == inventoryMessage || kind == blocksMessage) {
				copy(forged[2:], data[2:2+len(Hash{})])
			}
			return forged
		})
		m.connect(m.add("good", source, SyncConfig{TimeoutTicks: 4}), b)
		m.tick(8)
		require.Equal(t, source.Best(), b.engine.Best())
		for _, o := range b.offences {
			require.Equal(t, PeerID("bad"), o.Peer)
			requireOneOf(t, o.Err, ErrEncoding, ErrVersion, ErrTooLarge, ErrNetwork, ErrReply, ErrInvalid, ErrTransaction)
		}
		require.Empty(t, m.nodes[0].offences)
	})
}
