package main

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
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
	long(t)
	p := mined(t, newProcess(t).start("-mine=7"))
	status := p.status()
	require.EqualValues(t, 8, status.Size)
	require.Equal(t, "7000", must(t, "balance", filepath.Join(p.data, minerKeyFile), "-http", p.http))
	fails(t, "in use by a running node", "-data", p.data, "-listen=/ip4/127.0.0.1/tcp/0", "-http=127.0.0.1:0")
	fails(t, "address already in use", "-data", t.TempDir(), "-listen=/ip4/127.0.0.1/tcp/0", "-http", p.http)
	fails(t, "address already in use", "-data", t.TempDir(), "-listen", strings.Split(p.address(), "/p2p")[0], "-http=127.0.0.1:0")

	p.kill()
	fails(t, "wrong network", "-data", p.data, networkArg(t, testNetwork(0, 4)))
	require.Equal(t, status.Best, p.start().status().Best)
}

func TestNoMiningWhileCatchingUp(t *testing.T) {
	long(t)
	network := networkArg(t, testNetwork(0, 4))
	ahead := mined(t, newProcess(t, network).start("-mine=300"))
	late := mined(t, newProcess(t, network).start("-mine=1", "-peer", ahead.address()))
	agree(t, ahead, late)
	best := ask[api.Block](ahead, "/blocks/"+ahead.status().Best.String())
	require.Equal(t, late.status().Miner, best.Header.Miner)
	require.EqualValues(t, 302, best.Header.Size)
}

func TestBadCommandLines(t *testing.T) {
	long(t)
	for _, args := range [][]string{
		{"sned"}, {"-mine=-2"}, {"-listen=7400"}, {"-peer=/ip4/127.0.0.1/tcp/1"}, {"-miner", strings.Repeat("0", 64)},
		{"key"}, {"send", "a", "1.5"}, {"import", "file"},
		{"-threads=-1"}, {"-max-peers=-1"}, {"-http-rate=-1"}, {"-cache=0"}, {"-log-level=loud"}, {"-feared-share=0.5"}, {"-feared-share=NaN"},
		{"-checkpoint=5"}, {"-min-weight=-1"}, {"-http-host=http://a"}, {"-trust=12"}, {"rewind", "tip"}, {"hashrate", "-time=0"},
		{"new-network", "-name=a", "-block-time=1s"}, {"new-network", "-name=a", "-block-time=1s", "-hashrate=Inf"},
	} {
		fails(t, "exit status 2", args...)
	}
}

func TestSnapshots(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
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
		{"GET /nothing", "", 404, "no such route"},
		{"POST /status", "", 405, "use GET"},
		{"POST /transactions", submission(testBalance + 1), 422, "does not fit"},
		{"POST /transactions", submission(1), 200, `"new": true`},
		{"POST /transactions", submission(1), 200, `"new": false`},
		{"POST /transactions", submission(2), 429, "nonce 0"},
		{"POST /transactions", `{"transaction": "AAAA"}`, 400, "invalid transaction"},
		{"POST /transactions", `{"tx": "AAAA"}`, 400, "unknown"},
		{"POST /transactions", `{"transaction": "AAAA", "transactions": []}`, 400, "not both"},
		{"POST /transactions", `{"transactions": []}`, 200, `"results": []`},
		{"POST /transactions", `{"transactions": [` + strings.Repeat(`"AA==",`, 4096) + `"AA=="]}`, 413, "4097"},
		{"GET /status?numbers=quoted", "", 200, `"size": "3",`},
		{"GET /status?numbers=yes", "", 400, "quoted"},
		{"GET /blocks/" + status.Best.String() + "?numbers=quoted", "", 200, `"nonce": "`},
		{"GET /blocks/" + status.Best.String() + "/score?share=0.4", "", 200, `"score": 0`},
		{"GET /blocks/" + status.Best.String() + "/score?share=0.5", "", 400, "share"},
		{"GET /order/2", "", 200, `"hash": "` + status.Best.String()},
		{"GET /order/3", "", 404, "does not reach"},
		{"GET /order/18446744073709551615", "", 404, "does not reach"},
		{"GET /order/-1", "", 400, "position"},
		{"GET /order?from=2", "", 200, status.Best.String()},
		{"GET /order?from=9", "", 200, `"blocks": []`},
		{"GET /order?count=1001", "", 400, "count"},
		{"GET /fee", "", 200, `"fee": `},
		{"GET /fee?blocks=0", "", 400, "blocks"},
		{"GET /events?after=zz", "", 400, "malformed"},
		{"GET /events?confirmed=1", "", 400, "confirmed"},
		{"GET /transactions/" + unknown + "/proof", "", 404, "not accepted"},
		{"GET /transactions/" + unknown + "/entries", "", 404, "no block"},
		{"PUT /peers", "", 405, "use GET, POST"},
		{"POST /transactions", `{}`, 400, "empty"},
		{"POST /transactions", `{`, 400, "EOF"},
		{"POST /transactions", strings.Repeat(" ", 512<<10+1), 413, "too large"},
	} {
		status, body := p.request(c.request, c.body)
		require.Equal(t, c.status, status, "%s: %s", c.request, body)
		require.Contains(t, body, c.reply, c.request)
		if c.status != http.StatusOK {
			require.NoError(t, json.Unmarshal([]byte(body), new(api.Error), json.RejectUnknownMembers(true)), c.request)
		}
	}
}

func TestBalanceBelievesOnlyTheProof(t *testing.T) {
	long(t)
	p := newProcess(t, networkArg(t, testNetwork(2, 4))).start()
	address := testKey(0).Address()
	liar := func(lie func(*api.Account)) string {
		reply := p.account(address)
		lie(&reply)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _ = files.WriteJSON(w, reply) }))
		t.Cleanup(server.Close)
		return "-http=" + server.URL
	}
	require.Equal(t, "1000000", must(t, "balance", address.String(), liar(func(r *api.Account) { r.Balance = 5 })))
	fails(t, "proof is false", "balance", address.String(), liar(func(r *api.Account) { r.Proof = mazzaroth.Proof{} }))
	fails(t, "header", "balance", address.String(), liar(func(r *api.Account) { r.Header.StateRoot[0]++ }))
	fails(t, "header", "balance", address.String(), liar(func(r *api.Account) { r.Header = nil }))
}

func TestSendReportsFailure(t *testing.T) {
	long(t)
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
	long(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			w.WriteHeader(http.StatusUnprocessableEntity)
			return
		}
		_ = files.WriteJSON(w, mazzaroth.Fate{Outcome: mazzaroth.TxIgnored, Standing: mazzaroth.Standing{Confirmed: true}})
	}))
	defer server.Close()
	require.ErrorContains(t, await(t.Context(), &api.Client{Address: server.URL}, []byte("tx")), "the payment was ignored")
}

func TestAddressesAreChecked(t *testing.T) {
	long(t)
	p, payer := newProcess(t, networkArg(t, testNetwork(1, 4))).start(), testKey(0).Address()
	shown := must(t, "key", strings.TrimPrefix(keyArg(t, testKey(0)), "-key="))
	require.Equal(t, payer.Checksummed(), shown)
	require.NotEqual(t, payer.String(), shown)
	require.Contains(t, p.output(), "miner="+p.status().Miner.Checksummed())
	require.Equal(t, "1000000", must(t, "balance", "-http", p.http, shown))

	typo := shown[:63] + map[bool]string{true: "1", false: "0"}[shown[63] == '0']
	send := []string{"send", keyArg(t, testKey(0)), "-http", p.http}
	fails(t, "checksum", "balance", "-http", p.http, typo)
	fails(t, "checksum", append(send, typo, "1")...)
	fails(t, "checksum", "-miner", typo)
	status, reply := p.request("GET /accounts/"+typo, "")
	require.Equal(t, http.StatusBadRequest, status, reply)

	zeros := strings.Repeat("0", 62)
	for _, address := range []string{"00" + zeros, "01" + zeros, "02" + zeros} { // order 4, order 1, and no point
		fails(t, "would be lost", append(send, address, "1")...)
	}
	require.Zero(t, p.status().Mempool)
}

func TestLeastPrice(t *testing.T) {
	long(t)
	p := newProcess(t, networkArg(t, testNetwork(1, 4))).start("-min-price=1000", "-mine=-1", "-pace=50ms")
	send := []string{"send", keyArg(t, testKey(0)), "-http", p.http, testKey(1).Address().String(), "1"}
	fails(t, "no room", send...)
	fails(t, "no room", append(send, "-max-fee=100")...)
	must(t, append(send, "-max-fee=500")...)
	require.EqualValues(t, testBalance-1-156, p.account(testKey(0).Address()).Balance)
}

func TestOwnPaymentOutlastsRestart(t *testing.T) {
	long(t)
	params := testNetwork(1, 4)
	p := newProcess(t, networkArg(t, params)).start()
	_, err := p.client().Submit(t.Context(), payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 1}))
	require.NoError(t, err)
	p.kill()
	require.Equal(t, 1, p.start().status().Mempool)
}

func TestVersionAndLogLevel(t *testing.T) {
	long(t)
	require.Contains(t, must(t, "-version"), "mazzaroth-node/2")
	require.NotContains(t, newProcess(t).start().output(), "DEBUG")
	require.Contains(t, newProcess(t).start("-log-level=debug").output(), "DEBUG")
}

func TestNewNetwork(t *testing.T) {
	long(t)
	rate, err := strconv.ParseUint(must(t, "hashrate", "-threads=1", "-time=20ms"), 10, 64)
	require.NoError(t, err)
	require.Positive(t, rate)

	path := filepath.Join(t.TempDir(), "chain.json")
	command := []string{"new-network", "-name=mine", "-hashrate=1.5M", "-block-time=100ms", path}
	id := must(t, command...)
	fails(t, "exists", command...)
	want, err := mazzaroth.NewParams("mine", 1_500_000, 100*time.Millisecond)
	require.NoError(t, err)
	want.Rewards = []mazzaroth.Reward{{From: 1, Amount: 1000}}
	wantID, err := want.ID()
	require.NoError(t, err)
	require.Equal(t, wantID.String(), id)

	quoted := must(t, "network", "-quoted", path)
	require.Contains(t, quoted, `"amount": "1000"`)
	require.NoError(t, os.WriteFile(path, []byte(quoted), 0o600))
	p := mined(t, newProcess(t, "-network", path).start("-mine=3", "-threads=1"))
	require.Equal(t, wantID, p.status().Network)
	require.NotContains(t, p.output(), "warning")
}

func TestUnsafeNetworkIsNamed(t *testing.T) {
	long(t)
	network := networkArg(t, mazzaroth.Params{FinalityDepth: 16})
	require.Regexp(t, "warning: .*FinalityDepth", newProcess(t, network).start().output())
	var log strings.Builder
	cmd := program(t.Context(), "network", strings.TrimPrefix(network, "-network="))
	cmd.Stderr = &log
	out, err := cmd.Output()
	require.NoError(t, err)
	require.Regexp(t, "warning: .*FinalityDepth", log.String())
	require.NotContains(t, string(out), "warning")
}
