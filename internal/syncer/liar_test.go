package syncer_test

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/syncer"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// A liar spoils what an honest syncer sends.
type liar struct {
	t      require.TestingT
	rng    *rand.Rand
	lie    lie
	forged map[mazzaroth.Hash]*mazzaroth.Block
	last   []byte // the last reply
	limit  int    // that of the last request for an inventory
}

// A lie changes a message, and may give other bytes to send for it. Empty ones are
// not sent.
type lie struct {
	name  string
	apply func(l *liar, e *mazzaroth.Engine, m *syncer.Message) []byte
}

var lies = []lie{
	{"silence", func(*liar, *mazzaroth.Engine, *syncer.Message) []byte { return []byte{} }},
	{"no replies", func(_ *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte { return dropIf(m.Tag != mazzaroth.Hash{}) }},
	{"no blocks", func(_ *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		return dropIf(m.Kind == syncer.KindBlocks)
	}},
	{"false weight", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte { return l.boast(m) }},
	{"lacks all", func(_ *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		if m.Kind == syncer.KindBlocks {
			clear(m.Items)
		}
		return nil
	}},
	{"trickle", func(_ *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		m.Items = m.Items[:min(1, len(m.Items))]
		return nil
	}},
	{"endless known blocks", func(l *liar, e *mazzaroth.Engine, m *syncer.Message) []byte {
		if m.Kind == syncer.KindInventory {
			m.Hashes, m.Side = slices.Repeat([]syncer.Hash{e.Genesis().Hash()}, l.limit), nil
			m.Cursor.Position += uint64(l.limit)
		}
		return l.boast(m)
	}},
	{"endless side blocks", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		for m.Kind == syncer.KindInventory && len(m.Hashes)+len(m.Side) < l.limit {
			m.Side = append(m.Side, l.hash())
		}
		return l.boast(m)
	}},
	{"children first", func(_ *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		if m.Kind == syncer.KindInventory {
			slices.Reverse(m.Hashes)
		}
		return nil
	}},
	{"unasked replies", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		if m.Tag == (mazzaroth.Hash{}) {
			return l.last
		}
		m.Tag = l.hash()
		l.last = m.Encode()
		return l.last
	}},
	{"other blocks", func(_ *liar, e *mazzaroth.Engine, m *syncer.Message) []byte {
		if m.Kind == syncer.KindBlocks {
			m.Items[0] = encodeAny(e.Genesis(), nil)
		}
		return nil
	}},
	{"altered bodies", func(_ *liar, e *mazzaroth.Engine, m *syncer.Message) []byte {
		if last := len(m.Items) - 1; m.Kind == syncer.KindBlocks && m.Items[last] != nil {
			block, err := e.DecodeBlock(m.Items[last])
			if err != nil { // a greeting or a header
				return nil
			}
			m.Items[last] = encodeAny(&block.Header, append(block.Transactions, []byte("more")))
		}
		return nil
	}},
	{"claims that come and go", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		if l.rng.IntN(4) == 0 {
			return nil
		}
		return l.boast(m)
	}},
	{"false upgrade", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		if m.Tag == syncer.GreetingTag {
			*m = *(&syncer.Greeting{Ask: true, Upgrades: []syncer.Upgrade{{From: 2, Rules: l.hash()}}}).Message()
		}
		return l.boast(m)
	}},
	{"no greeting", func(_ *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		return dropIf(m.Tag == syncer.GreetingTag)
	}},
	{"false positions", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		m.Cursor.Position += l.rng.Uint64() >> l.rng.IntN(64) >> 1
		return l.boast(m)
	}},
	{"flipped bits", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		data := m.Encode()
		data[l.rng.IntN(len(data))] ^= 1 << l.rng.IntN(8)
		return data
	}},
	{"garbage", func(l *liar, _ *mazzaroth.Engine, m *syncer.Message) []byte {
		junk := l.hash()
		return append([]byte{syncer.Version, byte(m.Kind)}, junk[:7]...)
	}},
}

func dropIf(drop bool) []byte {
	if drop {
		return []byte{}
	}
	return nil
}

func (l *liar) hash() mazzaroth.Hash {
	return mazzaroth.HashOf([]byte{byte(l.rng.Uint32()), byte(l.rng.Uint32()), byte(l.rng.Uint32())})
}

func (l *liar) boast(m *syncer.Message) []byte {
	if m.Kind == syncer.KindStatus {
		m.Status.Best = syncer.Sized{Size: math.MaxUint64, Hash: mazzaroth.Hash{0xb0}}
		m.Status.Weight.SetAllOne()
	}
	return nil
}

// twist returns what to send for a message, or nil.
func (l *liar) twist(e *mazzaroth.Engine, data []byte) []byte {
	if l.lie.apply == nil {
		return data
	}
	m, err := syncer.Decode(data, e.Params().MaxBlockBytes)
	require.NoError(l.t, err)
	if data = l.lie.apply(l, e, m); data == nil {
		return m.Encode()
	} else if len(data) == 0 {
		return nil
	}
	return data
}

// forge makes a block invalid, or an orphan for good, and keeps it for serveForged.
func (l *liar) forge(block *mazzaroth.Block) mazzaroth.Hash {
	if l.rng.IntN(2) == 0 {
		block.Header.Weight.Lsh(&block.Header.Weight, 8)
	} else {
		block.Header.Parents = []mazzaroth.Hash{l.hash()}
	}
	l.forged[testkit.Remine(block).Hash()] = block
	return block.Hash()
}

// serveForged answers a request that starts with a forged block.
func (l *liar) serveForged(request []byte) []byte {
	m, err := syncer.Decode(request, blockBytesCeiling)
	require.NoError(l.t, err)
	if m.Kind == syncer.KindGetInventory {
		l.limit = int(m.Limit)
	}
	if m.Kind != syncer.KindGetBlocks || l.forged[m.Hashes[0]] == nil {
		return nil
	}
	return pageOf(request, l.forged[m.Hashes[0]])
}

// pageOf encodes a reply to a request, whatever rules the blocks break.
func pageOf(request []byte, blocks ...*mazzaroth.Block) []byte {
	m := &syncer.Message{Kind: syncer.KindBlocks, Tag: mazzaroth.HashOf(request)}
	for _, b := range blocks {
		m.Items = append(m.Items, encodeAny(&b.Header, b.Transactions))
	}
	return m.Encode()
}
