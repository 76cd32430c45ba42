package mazzaroth

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/stretchr/testify/require"
)

// A liar spoils what an honest syncer sends.
type liar struct {
	t      require.TestingT
	rng    *rand.Rand
	lie    lie
	forged map[Hash]*Block
	last   []byte // the last reply
	limit  int    // that of the last request for an inventory
}

// A lie changes a message, and may give other bytes to send for it. Empty ones are
// not sent.
type lie struct {
	name  string
	apply func(l *liar, e *Engine, m *syncMessage) []byte
}

var lies = []lie{
	{"silence", func(*liar, *Engine, *syncMessage) []byte { return []byte{} }},
	{"no replies", func(_ *liar, _ *Engine, m *syncMessage) []byte { return dropIf(m.tag != Hash{}) }},
	{"no blocks", func(_ *liar, _ *Engine, m *syncMessage) []byte { return dropIf(m.kind == blocksMessage) }},
	{"false weight", func(l *liar, _ *Engine, m *syncMessage) []byte { return l.boast(m) }},
	{"lacks all", func(_ *liar, _ *Engine, m *syncMessage) []byte {
		if m.kind == blocksMessage {
			clear(m.items)
		}
		return nil
	}},
	{"trickle", func(_ *liar, _ *Engine, m *syncMessage) []byte {
		m.items = m.items[:min(1, len(m.items))]
		return nil
	}},
	{"endless known blocks", func(l *liar, e *Engine, m *syncMessage) []byte {
		if m.kind == inventoryMessage {
			m.hashes, m.side = slices.Repeat([]Hash{e.genesis.hash}, l.limit), nil
		}
		return l.boast(m)
	}},
	{"endless side blocks", func(l *liar, _ *Engine, m *syncMessage) []byte {
		for m.kind == inventoryMessage && len(m.hashes)+len(m.side) < l.limit {
			m.side = append(m.side, l.hash())
		}
		return l.boast(m)
	}},
	{"children first", func(_ *liar, _ *Engine, m *syncMessage) []byte {
		if m.kind == inventoryMessage {
			slices.Reverse(m.hashes)
		}
		return nil
	}},
	{"unasked replies", func(l *liar, _ *Engine, m *syncMessage) []byte {
		if m.tag == (Hash{}) {
			return l.last
		}
		m.tag = l.hash()
		l.last = m.encode()
		return l.last
	}},
	{"other blocks", func(_ *liar, e *Engine, m *syncMessage) []byte {
		if m.kind == blocksMessage {
			m.items[0] = appendBody(e.genesis.header.append(nil), nil)
		}
		return nil
	}},
	{"altered bodies", func(l *liar, e *Engine, m *syncMessage) []byte {
		if last := len(m.items) - 1; m.kind == blocksMessage && m.items[last] != nil {
			block, err := e.DecodeBlock(m.items[last])
			require.NoError(l.t, err)
			m.items[last] = appendBody(block.Header.append(nil), append(block.Transactions, []byte("more")))
		}
		return nil
	}},
	{"flipped bits", func(l *liar, _ *Engine, m *syncMessage) []byte {
		data := m.encode()
		data[l.rng.IntN(len(data))] ^= 1 << l.rng.IntN(8)
		return data
	}},
	{"garbage", func(l *liar, _ *Engine, m *syncMessage) []byte {
		junk := l.hash()
		return append([]byte{syncVersion, byte(m.kind)}, junk[:7]...)
	}},
}

func dropIf(drop bool) []byte {
	if drop {
		return []byte{}
	}
	return nil
}

func (l *liar) hash() Hash {
	return HashOf([]byte{byte(l.rng.Uint32()), byte(l.rng.Uint32()), byte(l.rng.Uint32())})
}

func (l *liar) boast(m *syncMessage) []byte {
	if m.kind == statusMessage {
		m.status.best = sizedBlock{size: math.MaxUint64, hash: Hash{0xb0}}
		m.status.weight.SetAllOne()
	}
	return nil
}

// twist returns what to send for a message, or nil.
func (l *liar) twist(e *Engine, data []byte) []byte {
	if l.lie.apply == nil {
		return data
	}
	m, err := decodeMessage(data, e.config.Params.MaxBlockBytes)
	require.NoError(l.t, err)
	if data = l.lie.apply(l, e, m); data == nil {
		return m.encode()
	} else if len(data) == 0 {
		return nil
	}
	return data
}

// forge makes a block invalid, or an orphan for good, and keeps it for serveForged.
func (l *liar) forge(block *Block) Hash {
	if l.rng.IntN(2) == 0 {
		block.Header.Weight.Lsh(&block.Header.Weight, 8)
	} else {
		block.Header.Parents = []Hash{l.hash()}
	}
	l.forged[remine(block).Hash()] = block
	return block.Hash()
}

// serveForged answers a request that starts with a forged block.
func (l *liar) serveForged(request []byte) []byte {
	m, err := decodeMessage(request, blockBytesCeiling)
	require.NoError(l.t, err)
	if m.kind == getInventoryMessage {
		l.limit = int(m.limit)
	}
	if m.kind != getBlocksMessage || l.forged[m.hashes[0]] == nil {
		return nil
	}
	return pageOf(request, l.forged[m.hashes[0]])
}

// pageOf encodes a reply to a request, whatever rules the blocks break.
func pageOf(request []byte, blocks ...*Block) []byte {
	m := &syncMessage{kind: blocksMessage, tag: HashOf(request)}
	for _, b := range blocks {
		m.items = append(m.items, appendBody(b.Header.append(nil), b.Transactions))
	}
	return m.encode()
}
