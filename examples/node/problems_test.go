package main

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

func (p *process) problem(kind string) (api.Problem, bool) {
	problems := p.status().Problems
	if i := slices.IndexFunc(problems, func(p api.Problem) bool { return p.Kind == kind }); i >= 0 {
		return problems[i], true
	}
	return api.Problem{}, false
}

// reports waits until a problem and its remedy show in /status, the log and the metrics.
func (p *process) reports(kind, remedy string) {
	p.t.Helper()
	var problem api.Problem
	until(p.t, "the node reports "+kind, func() (has bool) {
		problem, has = p.problem(kind)
		_, metrics := p.request("GET /metrics", "")
		return has && strings.Contains(metrics, "\nmazzaroth_problem_"+kind+" 1\n")
	})
	require.Contains(p.t, problem.Remedy, remedy)
	require.Regexp(p.t, "ERROR .* problem="+kind+" remedy=.*"+remedy, p.output())
}

func (p *process) getsOver(kind string) {
	p.t.Helper()
	until(p.t, kind+" is over", func() bool { _, has := p.problem(kind); return !has })
}

func TestNoMiningWithoutAPeer(t *testing.T) {
	long(t)
	network := networkArg(t, testNetwork(1, 4))
	seed := newProcess(t, network).start()
	link := newProxy(seed, &seed.p2p)
	link.cut(true)
	p := newProcess(t, network, link.peerFlag()).start("-mine=-1", "-pace=50ms")
	loner := newProcess(t, network, link.peerFlag(), "-mine-alone").start("-mine=1")

	mined(t, loner).reports("no_peers", "/peers") // So the time that a node waits at the start is over.
	p.reports("no_peers", "-mine-alone")
	fails(t, "does not mine without one", "send", keyArg(t, testKey(0)), "-http", p.http, "-timeout=2s", testKey(1).Address().String(), "1")
	_, err := api.Get[api.Work](t.Context(), p.operator(), "/work")
	require.ErrorContains(t, err, mazzaroth.ErrNoPeers.Error())
	require.EqualValues(t, 1, p.status().Size)
	require.NotEmpty(t, p.peer(seed.id).Error)

	link.cut(false)
	until(t, "it mines", func() bool { return p.status().Mined > 2 })
	p.getsOver("no_peers")
	link.cut(true)
	until(t, "it is alone again", func() bool { _, has := p.problem("no_peers"); return has })
	before := p.status()
	p.reports("no_peers", "-mine-alone")
	time.Sleep(500 * time.Millisecond) // ten blocks, at its pace
	require.Equal(t, before.Mined, p.status().Mined)
}

func TestStallIsReported(t *testing.T) {
	long(t)
	p := newProcess(t, networkArg(t, testNetwork(0, 4))).start("-stall-time=1s")
	p.reports("stall", "miner")
	until(t, "it is over", func() bool { p.mineOne(); return strings.Contains(p.output(), "is over problem=stall") })
}

func TestHeldBackIsReported(t *testing.T) {
	long(t)
	p := newProcess(t, networkArg(t, testNetwork(0, 4))).start("-stall-time=1s", "-mine=-1", "-pace=50ms", "-min-weight=1000000000")
	p.reports("held_back", "-min-weight")
	require.EqualValues(t, 1, p.status().ConfirmedSize)
}

func TestSplitIsReportedAndMended(t *testing.T) {
	long(t)
	params := testNetwork(0, 4)
	params.FinalityDepth, params.MergeDepth = 16, 32
	network := networkArg(t, params)
	light := mined(t, newProcess(t, network, "-stall-time=1s").start("-mine=50"))
	heavy := mined(t, newProcess(t, network, "-stall-time=1s").start("-mine=100"))
	light.addPeer(heavy)
	light.reports("split", "node rewind")
	require.Equal(t, "split", light.peer(heavy.id).State)
	until(t, "the other side sees it too", func() bool { heavy.mineOne(); _, has := heavy.problem("split"); return has })

	fails(t, "in use", "rewind", network, "-data", light.data, "0")
	light.stop(os.Interrupt)
	fails(t, "unknown block", "rewind", network, "-data", light.data, "5000")
	require.Contains(t, must(t, "rewind", network, "-data", light.data, "0"), "of size 1")
	require.Contains(t, must(t, "verify", network, "-data", light.data), "is sound")
	agree(t, heavy, light.start()) // It remembers the peer.
	heavy.getsOver("split")
	light.getsOver("split")
}

func TestUndoneConfirmationIsReported(t *testing.T) {
	long(t)
	params := testNetwork(1, 4)
	network := networkArg(t, params)
	side := func(to, blocks int) (*process, mazzaroth.Hash) {
		p := newProcess(t, network).start()
		sent, err := p.client().Submit(t.Context(), payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(to).Address(), Amount: 1}))
		require.NoError(t, err)
		for range blocks {
			p.mineOne()
		}
		require.True(t, ask[mazzaroth.Fate](p, "/transactions/"+sent.ID.String()).Confirmed)
		return p, sent.ID
	}
	cheated, lost := side(1, 6)
	other, _ := side(2, 12)
	cheated.addPeer(other)
	cheated.reports("confirmed_undone", "Look up again")
	require.Contains(t, cheated.output(), "no_longer_accepted=1 transactions=["+lost.String())
	_, metrics := cheated.request("GET /metrics", "")
	require.Regexp(t, "\nmazzaroth_confirmed_undone_total [1-9]", metrics)
}

// One node runs past an upgrade that brings larger blocks, and the other learns of it late.
func TestUpgrade(t *testing.T) {
	long(t)
	old := testNetwork(1, 4)
	old.MaxBlockBytes = 16 << 10
	params := old
	params.Upgrades = []mazzaroth.Upgrade{{From: 3, Name: "roomy", MaxBlockBytes: 1 << 20, Rewards: []mazzaroth.Reward{{From: 3, Amount: 7}}}}
	network := networkArg(t, params)
	ahead := newProcess(t, network).start()
	late := newProcess(t, "-peer", ahead.address()).start(networkArg(t, old))
	late.reports("outdated", "latest file")

	for range 3 {
		ahead.mineOne()
	}
	var request api.Submission
	for nonce := range uint64(700) {
		request.Transactions = append(request.Transactions, payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 1, Nonce: nonce}))
	}
	_, err := api.Post[api.Results](t.Context(), ahead.client(), "/transactions", request)
	require.NoError(t, err)
	require.Len(t, ask[api.Block](ahead, "/blocks/"+ahead.mineOne().String()).Transactions, 700)
	require.EqualValues(t, 14, ahead.account(ahead.status().Miner).Balance)
	until(t, "the late node has all that it can take", func() bool { return late.status().Size == 3 })

	late.stop(os.Interrupt)
	agree(t, ahead, late.start(network))
	require.NotContains(t, late.output()+ahead.output(), "dropped a peer")

	id := mazzaroth.HashOf(request.Transactions[5])
	proved := ask[api.Acceptance](late, "/transactions/"+id.String()+"/proof")
	require.NoError(t, proved.Proof.Verify(proved.Header, id))
	require.Equal(t, ahead.status().Best, proved.Header.Hash())
}
