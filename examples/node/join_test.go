package main

import (
	"io"
	"os"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

func TestJoinByTrust(t *testing.T) {
	long(t)
	networkFlag := networkArg(t, crowded(40_000)) // some pieces
	source := mined(t, newProcess(t, networkFlag).start("-mine=30"))
	trusted := source.status().Confirmed.String()

	liar := idleMock(t, source)
	require.NoError(t, liar.Network().Listen(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")))
	liar.SetStreamHandler(protocol.ID(p2p.Channel(source.status().Network, "snapshot")), func(s network.Stream) {
		_, _ = io.ReadFull(s, make([]byte, 37))
		_, _ = s.Write(frame([]byte("\x00no piece")))
		_ = s.Close()
	})
	liarFlag := "-peer=" + liar.Addrs()[0].String() + "/p2p/" + liar.ID().String()

	joiner := newProcess(t, networkFlag, "-trust", trusted)
	start := append([]string{networkFlag, "-data", joiner.data}, anyPorts...)
	fails(t, "needs a -peer", append(start, "-trust", trusted)...)
	fails(t, "no peer gave the snapshot", append(start, "-remember=false", "-peer", source.address(), "-trust", strings.Repeat("1", 64))...)

	agree(t, source, joiner.start(liarFlag, "-peer", source.address()))
	require.Equal(t, trusted, joiner.status().Final.String())
	require.Contains(t, joiner.output(), "dropped a peer peer="+liar.ID().String())
	require.EqualValues(t, testBalance, joiner.account(testKey(0).Address()).Balance)
	_, err := api.Get[api.Block](t.Context(), joiner.client(), "/order/1")
	require.ErrorContains(t, err, "pruned")
	require.NotEmpty(t, ask[api.DAG](joiner, "/dag").Blocks)
	require.NotContains(t, source.output(), "not a node of this network")

	joiner.stop(os.Interrupt)
	agree(t, source, joiner.start()) // The same flag does no harm once it has joined.
	source.stop(os.Interrupt)
	require.NoDirExists(t, source.data+"/"+snapshotsDir)
	fails(t, "holds a chain without", networkFlag, "-data", source.data, "-trust", strings.Repeat("1", 64))
}
