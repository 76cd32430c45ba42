package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
)

func TestTokenAndHost(t *testing.T) {
	long(t)
	p := newProcess(t).start("-http-host=node.test")
	token := "Bearer " + p.operator().Token
	statusOf := func(line, host, authorization string) int {
		status, _ := p.request(line, "{}", "Host", host, "Authorization", authorization)
		return status
	}
	for _, line := range []string{"POST /peers", "DELETE /peers/x", "DELETE /bans/x", "GET /work", "POST /work"} {
		for _, wrong := range []string{"", "Bearer ", "Bearer x", token + "x", token[:len(token)-1], p.operator().Token} {
			require.Equal(t, http.StatusUnauthorized, statusOf(line, p.http, wrong), "%s with %q", line, wrong)
		}
		for _, host := range []string{"other.test", "localhost.other.test", "127.0.0.1.other.test:80", "sub.node.test"} {
			require.Equal(t, http.StatusForbidden, statusOf(line, host, token), "%s at %s", line, host)
		}
	}
	for _, host := range []string{"localhost:7480", "LOCALHOST", "[::1]:7480", "[::1]", "node.test:443", p.http} {
		require.Equal(t, http.StatusOK, statusOf("GET /work", host, token), host)
	}
	for _, line := range []string{"GET /", "GET /peers", "GET /events", "GET /dag"} {
		require.Equal(t, http.StatusForbidden, statusOf(line, "other.test", ""), line)
	}
	require.Equal(t, http.StatusOK, statusOf("GET /status", "other.test", ""))

	info, err := os.Stat(filepath.Join(p.data, tokenFile))
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode())
	require.NotContains(t, p.output(), p.operator().Token)
}

func TestRateLimit(t *testing.T) {
	long(t)
	p := newProcess(t).start("-http-rate=1")
	for _, line := range []string{"GET /status", "POST /transactions", "GET /metrics", "GET /nothing"} {
		until(t, "the page is refused", func() bool {
			status, _ := p.request(line, "", "Host", "other.test")
			return status == http.StatusTooManyRequests
		})
	}
	status, _ := p.request("GET /status", "")
	require.Equal(t, http.StatusOK, status, "a page does not use up the allowance of local programs")
	for range 20 {
		_, err := api.Get[api.Status](t.Context(), p.operator(), "/status")
		require.NoError(t, err)
	}
}

func TestManyTransactions(t *testing.T) {
	t.Parallel()
	const accounts = 40
	params := testNetwork(accounts, 4)
	p := newProcess(t, networkArg(t, params)).start()
	pay := func(from int, amount, nonce uint64) []byte {
		return payment(t, params, testKey(from), mazzaroth.Payment{To: testKey(99).Address(), Amount: amount, Nonce: nonce})
	}
	forged := func(tx []byte) []byte { tx[len(tx)-1] ^= 1; return tx }
	txs := [][]byte{pay(0, 1, 0), forged(pay(1, 1, 0)), pay(0, 1, 0), pay(1, testBalance+1, 0), {}, pay(0, 1, 1)}
	reply, err := api.Post[api.Results](t.Context(), p.client(), "/transactions", api.Submission{Transactions: txs})
	require.NoError(t, err)
	var got []string
	for i, result := range reply.Results {
		require.Equal(t, mazzaroth.HashOf(txs[i]), result.ID)
		got = append(got, fmt.Sprint(result.New, result.Status))
	}
	require.Equal(t, []string{"true 0", "false 400", "false 0", "false 422", "false 400", "true 0"}, got)

	// Requests that are checked together each get their own answer.
	var clients sync.WaitGroup
	for from := 2; from < accounts; from++ {
		good, bad := pay(from, 1, 0), forged(pay(from, 1, 1))
		clients.Go(func() {
			_, err := p.client().Submit(t.Context(), good)
			assert.NoError(t, err)
		})
		clients.Go(func() {
			_, err := p.client().Submit(t.Context(), bad)
			assert.ErrorContains(t, err, "invalid transaction")
		})
	}
	clients.Wait()
	require.Equal(t, accounts, p.status().Mempool)
}

func TestOutsideMiner(t *testing.T) {
	t.Parallel()
	p := newProcess(t).start()
	listener := newProcess(t).start("-peer", p.address())
	miner, c := testKey(0).Address(), p.operator()
	work, err := api.Get[api.Work](t.Context(), c, "/work?numbers=quoted&miner="+miner.Checksummed())
	require.NoError(t, err)
	nonce, err := work.Search(t.Context(), 1<<63, 1) // past what JavaScript holds
	require.NoError(t, err)
	solve := func(seal mazzaroth.Hash, nonce uint64) (api.Solved, error) {
		return api.Call[api.Solved](t.Context(), c, http.MethodPost, "/work", fmt.Appendf(nil, `{"seal": "%v", "nonce": "%d"}`, seal, nonce))
	}
	wrong := nonce + 1
	for work.Check(wrong) {
		wrong++
	}
	_, err = solve(work.Seal, wrong)
	require.ErrorContains(t, err, mazzaroth.ErrWork.Error())
	_, err = solve(mazzaroth.Hash{}, nonce)
	require.ErrorContains(t, err, "no such job")
	_, err = api.Get[api.Work](t.Context(), c, "/work?miner="+mazzaroth.Address{}.String())
	require.ErrorContains(t, err, "miner")

	p.mineOne() // The job outlives its parents' time as tips.
	for _, isNew := range []bool{true, false} {
		solved, err := solve(work.Seal, nonce)
		require.NoError(t, err)
		require.Equal(t, isNew, solved.New)
		until(t, "the peer has it", func() bool { return listener.has(solved.Block) })
	}
	p.mineOne()
	require.Positive(t, p.account(miner).Balance)
}

func TestOutsideMinerOfAnotherProofOfWork(t *testing.T) {
	long(t)
	const name = "argon2id-1MiB"
	params := testNetwork(0, 4)
	params.Upgrades = []mazzaroth.Upgrade{{From: 2, ProofOfWork: name, AttemptWork: 64}}
	p := mined(t, newProcess(t, networkArg(t, params)).start("-mine=2"))
	work, err := api.Get[api.Work](t.Context(), p.operator(), "/work")
	require.NoError(t, err)
	require.Equal(t, name, work.ProofOfWork)
	for nonce, solved := uint64(0), false; !solved; nonce++ {
		solved = proofsOfWork[name](work.Seal, nonce).Compare(mazzaroth.Hash(work.Target)) < 0
		_, err = api.Post[api.Solved](t.Context(), p.operator(), "/work", api.Solution{Seal: work.Seal, Nonce: nonce})
		require.Equal(t, solved, err == nil, err)
	}
	require.EqualValues(t, 4, p.status().Size)
}

// A mirror keeps a copy of a node's order from its events.
type mirror struct {
	order  []mazzaroth.Hash
	lastID string
	undone int
}

var errEnough = errors.New("enough")

// follow reads events until the order ends in the given block. It calls opened once the stream is.
func (m *mirror) follow(p *process, path string, opened func() mazzaroth.Hash) {
	ctx, cancel := context.WithTimeout(p.t.Context(), patience)
	defer cancel()
	require.ErrorIs(p.t, p.client().Do(ctx, http.MethodGet, path, nil, func(r io.Reader) error {
		goal := opened()
		for lines := bufio.NewScanner(r); lines.Scan(); {
			var event api.Event
			if field, value, _ := strings.Cut(lines.Text(), ": "); field == "id" {
				m.lastID = value
			} else if field == "data" {
				require.NoError(p.t, json.Unmarshal([]byte(value), &event))
				if event.Undone {
					require.Equal(p.t, m.order[len(m.order)-1], event.Block)
					m.order, m.undone = m.order[:len(m.order)-1], m.undone+1
				} else if m.order = append(m.order, event.Block); event.Block == goal {
					return errEnough
				}
			}
		}
		return nil
	}), errEnough)
}

func TestEvents(t *testing.T) {
	t.Parallel()
	network := networkArg(t, testNetwork(0, 4))
	p, heavier := newProcess(t, network).start(), mined(t, newProcess(t, network).start("-mine=9"))
	var m mirror
	m.follow(p, "/events", func() mazzaroth.Hash { p.mineOne(); return p.mineOne() })
	require.Len(t, m.order, 2)

	p.addPeer(heavier) // The reorg comes while the client is away.
	agree(t, p, heavier)
	m.follow(p, "/events?after="+m.lastID, p.mineOne)
	require.Equal(t, 2, m.undone)
	require.Equal(t, ask[api.Order](p, "/order?from=1").Blocks, m.order)

	var settled mirror
	settled.follow(p, "/events?from=1&confirmed=true", func() mazzaroth.Hash { return p.status().Confirmed })
	require.Equal(t, m.order[:p.status().ConfirmedSize-1], settled.order)
}

// The client reads nothing until the node has stopped, and the snapshot is more than sockets hold.
func TestSnapshotCutOffIsAnError(t *testing.T) {
	long(t)
	p := newProcess(t, networkArg(t, crowded(100_000))).start()
	err := p.client().Do(t.Context(), http.MethodGet, "/snapshots/"+p.status().Best.String(), nil, func(r io.Reader) error {
		p.stop(os.Interrupt)
		_, err := io.Copy(io.Discard, r)
		return err
	})
	require.Error(t, err)
}

// crowded has so many accounts, of which only the first has a key.
func crowded(accounts int) mazzaroth.Params {
	params := testNetwork(1, 4)
	for i := range accounts - 1 {
		params.Balances[mazzaroth.Address(mazzaroth.HashOf(fmt.Append(nil, i)))] = 1
	}
	return params
}

func TestEmptySnapshotIsNotExported(t *testing.T) {
	long(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/status" {
			_ = files.WriteJSON(w, api.Status{})
		}
	}))
	defer server.Close()
	path := filepath.Join(t.TempDir(), "snapshot")
	fails(t, "unexpected EOF", "export", "-http", server.URL, path)
	require.NoFileExists(t, path)
}
