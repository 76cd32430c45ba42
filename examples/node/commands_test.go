package main

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func fails(t *testing.T, cause string, args ...string) {
	t.Helper()
	_, err := try(t.Context(), args...)
	require.ErrorContains(t, err, cause)
}

func mined(t *testing.T, p *process) *process {
	t.Helper()
	until(t, "mining is done", func() bool { return strings.Contains(p.output(), "done mining") })
	return p
}

func TestMineExactly(t *testing.T) {
	p := mined(t, newProcess(t).start("-mine=7"))
	status := p.status()
	require.EqualValues(t, 8, status.Size)
	require.Equal(t, "7000", must(t, "balance", minerKeyPath(p.data), "-http", p.http))
	fails(t, "in use by a running node", "-data", p.data, "-listen=/ip4/127.0.0.1/tcp/0", "-http=127.0.0.1:0")
	fails(t, "address already in use", "-data", t.TempDir(), "-listen=/ip4/127.0.0.1/tcp/0", "-http", p.http)
	fails(t, "address already in use", "-data", t.TempDir(), "-listen", strings.Split(p.address(), "/p2p")[0], "-http=127.0.0.1:0")

	p.kill()
	fails(t, "wrong network", "-data", p.data, networkArg(t, testNetwork(0, 4)))
	require.Equal(t, status.Best, p.start().status().Best)
}

func TestNoMiningWhileCatchingUp(t *testing.T) {
	network := networkArg(t, testNetwork(0, 4))
	ahead := mined(t, newProcess(t, network).start("-mine=300"))
	late := mined(t, newProcess(t, network).start("-mine=1", "-peer", ahead.address()))
	agree(t, ahead, late)
	best := ask[blockReply](ahead, "/blocks/"+ahead.status().Best.String())
	require.Equal(t, late.status().Miner, best.Header.Miner)
	require.EqualValues(t, 302, best.Header.Size)
}

func TestBadCommandLines(t *testing.T) {
	for _, args := range [][]string{
		{"sned"}, {"-mine=-2"}, {"-listen=7400"}, {"-peer=/ip4/127.0.0.1/tcp/1"}, {"-miner", strings.Repeat("0", 64)},
		{"key"}, {"send", "a", "1.5"}, {"import", "file"},
	} {
		fails(t, "exit status 2", args...)
	}
}

func TestSnapshots(t *testing.T) {
	network, dir := networkArg(t, testNetwork(1, 4)), t.TempDir()
	live, stopped, shop := filepath.Join(dir, "live"), filepath.Join(dir, "stopped"), testKey(9).Address().String()
	source := newProcess(t, network).start("-mine=-1", "-pace=50ms")
	must(t, "send", keyArg(t, testKey(0)), "-http", source.http, shop, "7")
	source.stop(os.Interrupt)
	block := must(t, "export", network, "-data", source.data, stopped)
	source.start()
	require.Equal(t, block, must(t, "export", "-http", source.http, live))
	fails(t, "exists", "export", "-http", source.http, live)
	snapshot, err := os.ReadFile(live)
	require.NoError(t, err)
	other, err := os.ReadFile(stopped)
	require.NoError(t, err)
	require.Equal(t, snapshot, other)

	joiner := newProcess(t, network, "-prune")
	require.NoError(t, os.WriteFile(stopped, snapshot[:len(snapshot)/2], 0o600))
	fails(t, "damaged", "import", network, "-data", joiner.data, "-trust", block, stopped)
	fails(t, "damaged", "import", network, "-data", joiner.data, "-trust", source.status().Best.String(), live)
	must(t, "import", network, "-data", joiner.data, "-trust", block, live)
	fails(t, "empty store", "import", network, "-data", joiner.data, "-trust", block, live)

	mined(t, joiner.start("-mine=5", "-peer", source.address()))
	agree(t, source, joiner)
	require.Equal(t, block, joiner.status().Final.String())
	require.Equal(t, "7", must(t, "balance", "-http", joiner.http, shop))
}

func TestHTTP(t *testing.T) {
	params := testNetwork(1, 4)
	p := mined(t, newProcess(t, networkArg(t, params)).start("-mine=2"))
	submission := func(amount uint64) string {
		tx := payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: amount})
		return fmt.Sprintf(`{"transaction": %q}`, base64.StdEncoding.EncodeToString(tx))
	}
	status, unknown := p.status(), strings.Repeat("1", 64)
	for _, c := range []struct {
		request, body string
		status        int
		reply         string
	}{
		{"GET /status", "", 200, `"best": "` + status.Best.String()},
		{"GET /status", "", 200, `"size": 3,`},
		{"GET /status", "", 200, `"state_root": "` + status.StateRoot.String()},
		{"GET /status", "", 200, `"addresses": [`},
		{"GET /blocks/" + status.Best.String(), "", 200, `"position": 2`},
		{"GET /blocks/" + unknown, "", 404, "unknown block"},
		{"GET /blocks/xyz", "", 400, "hash"},
		{"GET /accounts/" + testKey(0).Address().String(), "", 200, `"balance": 1000000`},
		{"GET /accounts/" + unknown, "", 200, `"balance": 0`},
		{"GET /accounts/%ff", "", 400, "address"},
		{"GET /transactions/" + unknown, "", 200, `"outcome": "unknown"`},
		{"GET /snapshots/" + unknown, "", 404, "unknown block"},
		{"GET /metrics", "", 200, "mazzaroth_best_size 3\n"},
		{"GET /", "", 404, "no such route"},
		{"POST /status", "", 405, "use GET"},
		{"POST /transactions", submission(testBalance + 1), 422, "does not fit"},
		{"POST /transactions", submission(1), 200, `"new": true`},
		{"POST /transactions", submission(1), 200, `"new": false`},
		{"POST /transactions", submission(2), 429, "nonce 0"},
		{"POST /transactions", `{"transaction": "AAAA"}`, 400, "invalid transaction"},
		{"POST /transactions", `{"tx": "AAAA"}`, 400, "unknown"},
		{"POST /transactions", `{}`, 400, "empty"},
		{"POST /transactions", `{`, 400, "EOF"},
		{"POST /transactions", strings.Repeat(" ", 512<<10+1), 413, "too large"},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		request, err := http.NewRequestWithContext(t.Context(), method, "http://"+p.http+path, strings.NewReader(c.body))
		require.NoError(t, err)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		body, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		require.NoError(t, response.Body.Close())
		require.Equal(t, c.status, response.StatusCode, "%s: %s", c.request, body)
		require.Contains(t, string(body), c.reply, c.request)
		if c.status != http.StatusOK {
			require.NoError(t, json.Unmarshal(body, new(httpError), json.RejectUnknownMembers(true)), c.request)
		}
	}
}

func TestBalanceBelievesOnlyTheProof(t *testing.T) {
	p := newProcess(t, networkArg(t, testNetwork(2, 4))).start()
	address := testKey(0).Address()
	liar := func(lie func(*accountReply)) string {
		reply := p.account(address)
		lie(&reply)
		server := httptest.NewServer(answer(func(*http.Request) (accountReply, error) { return reply, nil }))
		t.Cleanup(server.Close)
		return "-http=" + server.URL
	}
	require.Equal(t, "1000000", must(t, "balance", address.String(), liar(func(r *accountReply) { r.Balance = 5 })))
	fails(t, "proof is false", "balance", address.String(), liar(func(r *accountReply) { r.Proof = mazzaroth.Proof{} }))
	fails(t, "header", "balance", address.String(), liar(func(r *accountReply) { r.Header.StateRoot[0]++ }))
	fails(t, "header", "balance", address.String(), liar(func(r *accountReply) { r.Header = nil }))
}

func TestSendReportsFailure(t *testing.T) {
	network := networkArg(t, testNetwork(1, 4))
	p := newProcess(t, network).start()
	send := []string{"send", keyArg(t, testKey(0)), "-http", p.http, testKey(1).Address().String()}
	fails(t, "does not fit the state", append(send, "2000000")...)
	fails(t, "cannot pay itself", append(send[:4:4], testKey(0).Address().String(), "1")...)

	// A payment is pending when another takes its nonce.
	lost := make(chan error, 1)
	go func() {
		_, err := try(t.Context(), append(send[:5:5], "5")...)
		lost <- err
	}()
	until(t, "it is pending", func() bool { return p.status().Mempool == 1 })
	fails(t, "may still take effect", append(send[:5:5], "6", "-nonce=0", "-fee=9", "-timeout=5s")...)
	miner := newProcess(t, network).start("-mine=-1", "-pace=100ms", "-peer", p.address())
	must(t, append(send[:5:5], "6", "-nonce=0", "-fee=20", "-http", miner.http)...)
	require.ErrorContains(t, <-lost, "the payment was lost")
}

func TestSendReportsIgnoredPayment(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			fail(w, mazzaroth.ErrMisfit)
			return
		}
		respond(w, http.StatusOK, mazzaroth.Fate{Outcome: mazzaroth.TxIgnored, Standing: mazzaroth.Standing{Confirmed: true}})
	}))
	defer server.Close()
	require.ErrorContains(t, await(t.Context(), &client{address: server.URL}, []byte("tx")), "the payment was ignored")
}
