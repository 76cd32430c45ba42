package main

import (
	"context"
	"errors"
	"flag"
	"net/http"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

var (
	loadRate   = flag.Int("load.rate", 0, "payments offered a second; 0 skips TestLoad")
	loadTime   = flag.Duration("load.time", 30*time.Second, "how long they are offered")
	loadNodes  = flag.Int("load.nodes", 3, "nodes, each of which mines and takes payments")
	loadBlocks = flag.Int("load.blocks", 30, "blocks a second that the miners aim for together")
	loadDepth  = flag.Uint64("load.depth", 0, "confirmation depth; 0 is the library's default, 768")
	loadBatch  = flag.Int("load.batch", 1, "payments in a request")
)

const (
	loadAccounts = 10_000
	loadClients  = 32  // for each node
	loadSampling = 101 // one payment in so many is timed
)

// A timed is a payment that is timed, and when it was due to be sent.
type timed struct {
	id  mazzaroth.Hash
	due time.Time
}

// TestLoad measures a network of processes on loopback, all connected to each other.
// Payments are signed beforehand and posted at a steady rate. Each pays
// a fee of 1 to one address, whose balance thus counts the accepted ones.
// With NODE_PROFILE_DIR set, each node writes a CPU profile there.
func TestLoad(t *testing.T) {
	if *loadRate == 0 {
		t.Skip("set -load.rate to run it")
	}
	params, miner := testNetwork(loadAccounts, *loadDepth), testKey(loadAccounts).Address()
	txs := loadPayments(t, params, int(loadTime.Seconds()*float64(*loadRate)))
	pace := time.Duration(*loadNodes) * time.Second / time.Duration(*loadBlocks)
	args := []string{networkArg(t, params), "-mine=-1", "-pace", pace.String(), "-miner", miner.String()}
	var nodes []*process
	for range *loadNodes {
		p := newProcess(t).start(args...)
		nodes, args = append(nodes, p), append(args, "-peer", p.address())
	}
	for _, p := range nodes {
		until(t, "all are connected", func() bool { s := p.status(); return s.Peers == len(nodes)-1 && s.Mined > 20 })
	}

	samples, waits := make(chan timed, len(txs)), make(chan []time.Duration, 1)
	watcher := nodes[0].client()
	go func() { waits <- timeConfirmations(t, watcher, samples) }()
	start, firstSize := time.Now(), nodes[0].status().Size
	offer(t, nodes, txs, samples)
	offered := time.Since(start)
	close(samples)
	for _, p := range nodes {
		until(t, "all are accepted", func() bool { return p.account(miner).Balance == uint64(len(txs)) })
	}
	accepted, blocks := time.Since(start), nodes[0].status().Size-firstSize
	times := <-waits
	require.NotEmpty(t, times)
	slices.Sort(times)

	params, err := params.WithDefaults()
	require.NoError(t, err)
	t.Logf("%d nodes, %.1f blocks/s, confirmation depth %d", len(nodes), float64(blocks)/accepted.Seconds(), params.ConfirmationDepth)
	t.Logf("offered  %d payments in %.1f s", len(txs), offered.Seconds())
	t.Logf("accepted %d on every node in %.1f s: %.0f a second", len(txs), accepted.Seconds(), float64(len(txs))/accepted.Seconds())
	t.Logf("confirmed after: median %.1f s, 95%% %.1f s, most %.1f s (%d samples)",
		times[len(times)/2].Seconds(), times[len(times)*95/100].Seconds(), times[len(times)-1].Seconds(), len(times))
	var cpu time.Duration
	for i, p := range nodes {
		require.NotContains(t, p.output(), "dropped a peer")
		took := p.stop(os.Interrupt)
		t.Logf("node %d took %.1f s of CPU", i, took.Seconds())
		cpu += took
	}
	each, floor := cpu.Seconds()*1e6/float64(len(nodes)*len(txs)), signatureMicros(t, params, txs)
	t.Logf("a payment costs a node %.0f µs: %.1f times the %.1f µs of a signature in a batch", each, each/floor, floor)
}

// signatureMicros returns what checking a payment takes on one core, at the best of some tries.
func signatureMicros(t *testing.T, params mazzaroth.Params, txs [][]byte) float64 {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	ledger, err := mazzaroth.NewLedger(params)
	require.NoError(t, err)
	batch, best := txs[:min(len(txs), 1024)], time.Hour
	for range 20 {
		start := time.Now()
		require.NoError(t, ledger.Check(batch))
		best = min(best, time.Since(start))
	}
	return best.Seconds() * 1e6 / float64(len(batch))
}

// loadPayments takes the accounts in turn, and has each pay another.
func loadPayments(t *testing.T, params mazzaroth.Params, count int) (txs [][]byte) {
	network, err := params.ID()
	require.NoError(t, err)
	keys := make([]mazzaroth.Key, loadAccounts)
	for i := range keys {
		keys[i] = testKey(i)
	}
	for i := range count {
		from, round := i%loadAccounts, i/loadAccounts
		to := keys[(from+1+i*7919%(loadAccounts-1))%loadAccounts].Address()
		tx, err := keys[from].Pay(network, mazzaroth.Payment{To: to, Amount: 1, Fee: 1, Nonce: uint64(round)})
		require.NoError(t, err)
		txs = append(txs, tx)
	}
	return txs
}

// offer posts each payment to its payer's node, in a request that goes when its last
// payment is due. A node that falls behind delays them, and that counts toward their
// time to confirmation.
func offer(t *testing.T, nodes []*process, txs [][]byte, samples chan<- timed) {
	transport := &http.Transport{MaxIdleConnsPerHost: loadClients * len(nodes)}
	defer transport.CloseIdleConnections()
	start := time.Now()
	due := func(i int) time.Time { return start.Add(time.Duration(i) * time.Second / time.Duration(*loadRate)) }
	requests := make(chan []int)
	var clients sync.WaitGroup
	for range loadClients * len(nodes) {
		clients.Go(func() {
			for members := range requests {
				time.Sleep(time.Until(due(members[len(members)-1])))
				c := &api.Client{Address: nodes[members[0]%loadAccounts%len(nodes)].http, HTTP: &http.Client{Transport: transport}}
				if !assert.NoError(t, post(t.Context(), c, txs, members)) {
					continue
				}
				for _, i := range members {
					if i%loadSampling == 0 {
						samples <- timed{mazzaroth.HashOf(txs[i]), due(i)}
					}
				}
			}
		})
	}
	filling := make([][]int, len(nodes))
	for i := 0; i < len(txs) && !t.Failed(); i++ {
		node := i % loadAccounts % len(nodes)
		if filling[node] = append(filling[node], i); len(filling[node]) >= *loadBatch {
			requests <- filling[node]
			filling[node] = nil
		}
	}
	for _, rest := range filling {
		if len(rest) > 0 {
			requests <- rest
		}
	}
	close(requests)
	clients.Wait()
	require.False(t, t.Failed())
}

func post(ctx context.Context, c *api.Client, txs [][]byte, members []int) error {
	if len(members) == 1 {
		_, err := c.Submit(ctx, txs[members[0]])
		return err
	}
	var request api.Submission
	for _, i := range members {
		request.Transactions = append(request.Transactions, txs[i])
	}
	reply, err := api.Post[api.Results](ctx, c, "/transactions", request)
	for _, result := range reply.Results {
		if result.Error != "" {
			return errors.New(result.Error)
		}
	}
	return err
}

// timeConfirmations waits for one sample after the other, which keeps the polling
// light and can only overstate a time.
func timeConfirmations(t *testing.T, c *api.Client, samples <-chan timed) (times []time.Duration) {
	for s := range samples {
		for {
			fate, err := api.Get[mazzaroth.Fate](t.Context(), c, "/transactions/"+s.id.String())
			if err != nil || time.Since(s.due) > patience {
				return nil
			}
			if fate.Outcome == mazzaroth.TxAccepted && fate.Confirmed {
				break
			}
			time.Sleep(20 * time.Millisecond)
		}
		times = append(times, time.Since(s.due))
	}
	return times
}
