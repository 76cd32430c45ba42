package main

import (
	"net/http"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

func (p *process) syncsWith(other *process, source p2p.Source) {
	p.t.Helper()
	until(p.t, "the peer is ok", func() bool { known := p.peer(other.id); return known.State == "ok" && known.Source == source })
}

func (p *process) remove(path string) error {
	_, err := api.Call[api.Peers](p.t.Context(), p.operator(), http.MethodDelete, path, nil)
	return err
}

func TestPeersAreRememberedAddedAndRemoved(t *testing.T) {
	long(t)
	a, b := newProcess(t).start(), newProcess(t).start()
	p := newProcess(t).start("-peer", a.address())
	p.addPeer(b)
	p.syncsWith(a, p2p.Given)
	p.syncsWith(b, p2p.Added)
	require.Contains(t, p.peer(a.id).Agent, "mazzaroth-node")
	require.True(t, a.peer(p.id).Inbound)
	until(t, "gossip scores the peer", func() bool { return p.peer(a.id).GossipScore > 0 })

	p.stop(os.Interrupt)
	require.Empty(t, ask[api.Peers](p.start("-remember=false"), "/peers").Peers)
	p.kill()
	p.start().syncsWith(a, p2p.Remembered)
	p.syncsWith(b, p2p.Added)

	require.NoError(t, p.remove("/peers/"+b.id))
	require.ErrorContains(t, p.remove("/peers/"+b.id), "no such peer")
	require.ErrorContains(t, p.remove("/peers/nobody"), "malformed")
	p.kill()
	require.Zero(t, p.start().peer(b.id))
	for address, cause := range map[string]string{p.address(): "own address", "/ip4/127.0.0.1/tcp/1": "want /ip4"} {
		_, err := api.Post[api.Peers](t.Context(), p.operator(), "/peers", api.NewPeer{Address: address})
		require.ErrorContains(t, err, cause)
	}
}

func TestUnban(t *testing.T) {
	t.Parallel()
	p := newProcess(t).start()
	m := newMock(t, p)
	id := m.ID().String()
	require.ErrorContains(t, p.remove("/bans/"+id), "not banned")
	m.say(t, gossipProtocol, frame([]byte{0xff}))
	until(t, "it is banned", func() bool { return p.peer(id).State == "banned" && !m.connected() })
	require.Contains(t, p.peer(id).Error, "malformed")
	require.NoError(t, p.remove("/bans/"+id))
	require.NoError(t, m.dial(t))
	until(t, "it is back", func() bool { return p.peer(id).Connected })
}

func TestDiscovery(t *testing.T) {
	t.Parallel()
	seed := newProcess(t).start()
	caller := newProcess(t).start("-peer", seed.address())
	shy := newProcess(t).start("-peer", seed.address(), "-max-peers=0")
	curious := newProcess(t).start("-peer", seed.address(), "-discover")
	curious.syncsWith(caller, p2p.Remembered)
	require.Empty(t, caller.peer(shy.id).State, "it was not told to discover")
	require.Equal(t, 1, shy.status().Peers)
}
