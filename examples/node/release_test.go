package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

// firstRelease returns the program of that release.
func firstRelease(t *testing.T) string {
	binary := os.Getenv("MAZZAROTH_FIRST_NODE")
	if binary == "" {
		t.Skip("set MAZZAROTH_FIRST_NODE to a node of the first release")
	}
	t.Parallel()
	return binary
}

func (p *process) metric(name string) string {
	_, metrics := p.request("GET /metrics", "")
	_, rest, _ := strings.Cut(metrics, "\nmazzaroth_"+name+" ")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

func TestFirstReleaseNode(t *testing.T) {
	binary, params := firstRelease(t), testNetwork(2, 4)
	network, shop := networkArg(t, params), testKey(9).Address()
	old, late := newProcess(t, network), newProcess(t, network)
	old.launcher, late.launcher = []string{binary}, []string{binary}

	t.Log("each syncs from the other")
	mined(t, old.start("-mine=50"))
	today := newProcess(t, network).start("-peer", old.address())
	agree(t, old, today)
	agree(t, today, late.start("-peer", today.address()))

	t.Log("blocks come by gossip, both ways")
	byGossip := func(to *process, mine func()) {
		until(t, "a block comes by gossip", func() bool {
			synced, size := to.metric("synced_blocks_total"), to.status().Size
			mine()
			until(t, "it arrives", func() bool { return to.status().Size > size })
			sleep(t.Context(), 2*checkInterval) // The count may lag.
			return to.metric("synced_blocks_total") == synced
		})
	}
	byGossip(old, func() { today.mineOne() })
	late.stop(os.Interrupt)
	late.start("-peer", today.address(), "-mine=-1", "-pace=300ms")
	byGossip(today, func() {})

	t.Log("payments get around, and each wallet works with the other's node")
	must(t, "send", keyArg(t, testKey(0)), "-http", old.http, shop.Checksummed(), "5")
	out, err := exec.Command(binary, "send", keyArg(t, testKey(1)), "-http", today.http, shop.Checksummed(), "6").CombinedOutput()
	require.NoError(t, err, "%s", out)
	for _, p := range []*process{old, today, late} {
		require.NotContains(t, p.output(), "dropped a peer")
	}

	t.Log("its snapshot loads")
	until(t, "it has both payments", func() bool { return old.account(shop).Balance == 11 })
	snapshot, joiner := filepath.Join(t.TempDir(), "snapshot"), newProcess(t, network)
	trusted := must(t, "export", "-http", old.http, snapshot)
	must(t, "import", network, "-data", joiner.data, "-trust", trusted, snapshot)
	joiner.start("-peer", old.address())
	until(t, "the joiner has both payments", func() bool { return joiner.account(shop).Balance == 11 })

	t.Log("its data directory opens")
	before, id := old.status(), old.id
	old.kill()
	require.Contains(t, must(t, "verify", network, "-data", old.data), "is sound")
	old.launcher = nil
	require.True(t, old.start().has(before.Best))
	require.Equal(t, id, old.id)
	require.Equal(t, mazzaroth.Account{Balance: 11}, old.account(shop).Account)
}

func TestFirstReleaseNetworkFiles(t *testing.T) {
	binary := firstRelease(t)
	for _, args := range [][]string{{"network"}, {"network", "testdata/network.json"}} {
		want, err := exec.Command(binary, args...).Output()
		require.NoError(t, err)
		require.Equal(t, strings.TrimSpace(string(want)), must(t, args...))
	}
}
