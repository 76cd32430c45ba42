package p2p

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func FuzzSplitBatch(f *testing.F) {
	f.Add(AppendTx(AppendTx(nil, []byte("one")), []byte("two")))
	f.Add([]byte{})
	f.Add(make([]byte, lengthBytes*(maxBatchTxs+1)))
	f.Add(bytes.Repeat([]byte{0xff}, 20))
	f.Fuzz(func(t *testing.T, batch []byte) {
		require.NotEqual(t, messageID(true, batch), messageID(false, batch))
		txs, err := splitBatch(batch)
		if err != nil {
			return
		}
		require.NotEmpty(t, txs)
		require.LessOrEqual(t, len(txs), maxBatchTxs)
		var again []byte
		for _, tx := range txs {
			again = AppendTx(again, tx)
		}
		require.Equal(t, batch, again)
	})
}

// Nodes of the first release offer and ask for messages by their plain hash.
func TestHonestMessagesKeepTheirNames(t *testing.T) {
	block, err := mazzaroth.NewKit(mazzaroth.Config{}).Add("A", "genesis").MarshalBinary()
	require.NoError(t, err)
	for asBatch, data := range map[bool][]byte{false: block, true: AppendTx(nil, block)} {
		hash := mazzaroth.HashOf(data)
		require.Equal(t, string(hash[:]), messageID(asBatch, data))
	}
}

const someID = "/p2p/12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN"

// Nothing here is dialled.
func TestOnlyFitAddressesAreLearnt(t *testing.T) {
	const local, private, public = "127.0.0.1", "10.1.2.3", "11.1.2.3"
	for address, tellers := range map[string]string{
		"/ip4/127.0.0.1/tcp/1":        local,
		"/ip6/::1/tcp/1":              local,
		"/ip6/::ffff:127.0.0.1/tcp/1": local,
		"/ip4/192.168.0.1/tcp/1":      local + private,
		"/ip4/100.64.0.1/tcp/1":       local + private,
		"/ip6/fd00::1/tcp/1":          local + private,
		"/ip4/11.0.0.1/tcp/1":         local + private + public,
		"/ip4/169.254.0.1/tcp/1":      "",
		"/ip4/0.0.0.0/tcp/1":          "",
		"/ip4/224.0.0.1/tcp/1":        "",
		"/dns4/localhost/tcp/1":       "",
		"/ip4/11.0.0.1/udp/1":         "",
		"/ip4/11.0.0.1/tcp/1/ws":      "",
	} {
		for _, teller := range []string{local, private, public} {
			learnt := parseTold([]byte(address+someID), netip.MustParseAddr(teller))
			require.Equal(t, strings.Contains(tellers, teller), len(learnt) == 1, "%s from %s", address, teller)
		}
	}
}

func FuzzParseTold(f *testing.F) {
	f.Add([]byte(strings.Repeat("/ip4/11.0.0.1/tcp/1"+someID+"\n", 2*maxToldAddresses)))
	f.Add([]byte(someID))
	f.Fuzz(func(t *testing.T, reply []byte) {
		targets := parseTold(reply, netip.MustParseAddr("11.1.2.3"))
		require.LessOrEqual(t, len(targets), maxToldAddresses)
		for _, target := range targets {
			require.Equal(t, 3, reach(ipOf(target.Addrs[0])))
		}
	})
}

func TestBookFileStays(t *testing.T) {
	const pinned = "../testdata/peers.json"
	b, err := openBook(pinned, nil)
	require.NoError(t, err)
	require.Equal(t, 1, b.count(Added))
	require.Equal(t, 1, b.count(Remembered))
	b.path, b.saved = filepath.Join(t.TempDir(), "peers.json"), nil
	require.NoError(t, b.save())
	want, err := os.ReadFile(pinned)
	require.NoError(t, err)
	got, err := os.ReadFile(b.path)
	require.NoError(t, err)
	require.Equal(t, string(want), string(got))
}
