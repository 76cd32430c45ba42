package main

import (
	"context"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

// payers run the send command over and over, each with its own key and node.
type payers struct {
	running sync.WaitGroup
	mu      sync.Mutex
	paid    [4][]string // the IDs of the payments that send called confirmed
}

func (p *payers) start(ctx context.Context, payer int, args ...string) {
	p.running.Go(func() {
		for sleep(ctx, pollInterval) {
			if id, err := try(ctx, args...); err == nil { // It fails while its node is down.
				p.mu.Lock()
				p.paid[payer] = append(p.paid[payer], id)
				p.mu.Unlock()
			}
		}
	})
}

// payMore waits until each of the given payers has made a payment from start to end.
func (p *payers) payMore(t *testing.T, who ...int) {
	t.Helper()
	count := func(payer int) int {
		p.mu.Lock()
		defer p.mu.Unlock()
		return len(p.paid[payer])
	}
	var before [len(p.paid)]int
	for _, payer := range who {
		before[payer] = count(payer)
	}
	until(t, "payments are confirmed", func() bool {
		return !slices.ContainsFunc(who, func(payer int) bool { return count(payer) < before[payer]+2 })
	})
}

// The nodes form a ring, which is cut at the dotted links. The late one dials d.
//
//	a ··· c
//	|     |
//	b ··· d — late
func TestNetworkSurvivesCrashAndPartition(t *testing.T) {
	long(t)
	const price = 10
	network, shop := networkArg(t, testNetwork(4, 16)), testKey(9).Address()
	mining := []string{"-mine=-1", "-pace=200ms"}
	link := func(to *process) *proxy { return newProxy(to, &to.p2p) }

	a := newProcess(t, network).start(mining...)
	b := newProcess(t, network, link(a).peerFlag()).start(mining...)
	ca, db := link(a), link(b)
	c := newProcess(t, network, ca.peerFlag()).start(mining...)
	d := newProcess(t, network, db.peerFlag(), link(c).peerFlag()).start(mining...)
	miners := []*process{a, b, c, d}
	peersEach := func(want int) {
		t.Helper()
		until(t, "the links are as they should be", func() bool {
			return !slices.ContainsFunc(miners, func(p *process) bool { return p.status().Peers != want })
		})
	}

	var paying payers
	ctx, stopPaying := context.WithCancel(t.Context())
	defer paying.running.Wait()
	defer stopPaying()
	for i, p := range miners {
		paying.start(ctx, i, "send", keyArg(t, testKey(i)), "-http", newProxy(p, &p.http).Addr().String(), shop.String(), "10")
	}
	peersEach(2)
	paying.payMore(t, 0, 1, 2, 3)

	t.Log("kill b in mid-work, and start it again")
	before, id := b.status(), b.id
	b.kill()
	paying.payMore(t, 0, 2, 3)
	b.start(mining...)
	require.Equal(t, id, b.id)
	require.True(t, ask[api.Block](b, "/blocks/"+before.Confirmed.String()).Ordered)
	peersEach(2)
	paying.payMore(t, 0, 1, 2, 3)

	t.Log("cut the network in two")
	ca.cut(true)
	db.cut(true)
	peersEach(1)
	paying.payMore(t, 0, 1, 2, 3)
	left, right := a.status().Best, c.status().Best
	_, err := api.Get[api.Block](ctx, c.client(), "/blocks/"+left.String())
	require.ErrorContains(t, err, "unknown block", "the cut leaks")

	t.Log("heal it, and let a new node join")
	ca.cut(false)
	db.cut(false)
	peersEach(2)
	late := newProcess(t, network, link(d).peerFlag()).start()
	all := append(slices.Clone(miners), late)
	paying.payMore(t, 0, 1, 2, 3)
	stopPaying()
	paying.running.Wait()
	for _, side := range []mazzaroth.Hash{left, right} {
		until(t, "both sides are merged", func() bool {
			block, err := api.Get[api.Block](t.Context(), late.client(), "/blocks/"+side.String())
			return err == nil && block.Confirmed
		})
	}

	t.Log("stop mining")
	for i, p := range miners {
		require.Positive(t, p.status().Mined)
		p.stop([]os.Signal{os.Interrupt, syscall.SIGTERM}[i%2])
		p.start()
	}
	agree(t, all...)
	for _, p := range all {
		var payments uint64
		for payer, ids := range paying.paid {
			for _, id := range ids {
				require.Equal(t, mazzaroth.TxAccepted, ask[mazzaroth.Fate](p, "/transactions/"+id).Outcome)
			}
			account := p.account(testKey(payer).Address())
			require.GreaterOrEqual(t, account.Nonce, uint64(len(ids)))
			require.Equal(t, testBalance-account.Nonce*(price+1), account.Balance)
			payments += account.Nonce
		}
		require.Equal(t, payments*price, p.account(shop).Balance)
		require.NotContains(t, p.output(), "dropped a peer")
	}
}

// The payer's node and the next hold the payment before any miner is there to hear of it.
func TestPaymentReachesLateMiner(t *testing.T) {
	long(t)
	network := networkArg(t, testNetwork(1, 4))
	wallet := newProcess(t, network).start()
	relay := newProcess(t, network, "-peer", wallet.address()).start()
	sent := make(chan error, 1)
	args := []string{"send", keyArg(t, testKey(0)), "-http", wallet.http, testKey(1).Address().String(), "5"}
	go func() {
		_, err := try(t.Context(), args...)
		sent <- err
	}()
	until(t, "the relay has the payment", func() bool { return relay.status().Mempool == 1 })
	newProcess(t, network, "-peer", relay.address(), "-mine=-1", "-pace=100ms").start()
	require.NoError(t, <-sent)
}
