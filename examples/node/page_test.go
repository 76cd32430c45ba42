package main

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

// A browser is one tab of headless Chromium, driven over its debugging pipe.
type browser struct {
	t        *testing.T
	requests *os.File
	replies  *os.File
	reader   *bufio.Reader
	session  string
	lastID   int
	errors   []string // exceptions, and what the page's policy refused
}

// newBrowser opens a node's page. It can reach no other host.
func newBrowser(t *testing.T, p *process) *browser {
	path, err := exec.LookPath("chromium")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip("it needs chromium on PATH")
	}
	require.NoError(t, err)
	profile, err := os.MkdirTemp("", "chromium")
	require.NoError(t, err)
	cmd := exec.Command(path, "--headless", "--remote-debugging-pipe", "--user-data-dir="+profile, "--disable-gpu", "--disable-quic",
		"--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE "+strings.Split(p.http, ":")[0], "about:blank")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // It does not start as root otherwise.
	}
	in, requests, err := os.Pipe()
	require.NoError(t, err)
	replies, out, err := os.Pipe()
	require.NoError(t, err)
	cmd.ExtraFiles = []*os.File{in, out}
	require.NoError(t, cmd.Start())
	_, _ = in.Close(), out.Close()
	t.Cleanup(func() {
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_, _, _ = requests.Close(), replies.Close(), cmd.Wait() // It quits when the pipe ends.
		_ = os.RemoveAll(profile)
	})
	b := &browser{t: t, requests: requests, replies: replies, reader: bufio.NewReader(replies)}
	target := b.call("Target.createTarget", `{"url": "about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", `{"targetId": %q, "flatten": true}`, target).SessionID
	b.call("Runtime.enable", "{}")
	b.call("Log.enable", "{}")
	b.call("Emulation.setDeviceMetricsOverride", `{"width": 1280, "height": 780, "deviceScaleFactor": 1, "mobile": false}`)
	b.call("Page.navigate", `{"url": %q}`, "http://"+p.http)
	return b
}

type browserResult struct {
	TargetID  string `json:"targetId"`
	SessionID string `json:"sessionId"`
	Data      []byte `json:"data"`
	Result    struct {
		Value string `json:"value"`
	} `json:"result"`
}

func (b *browser) call(method, params string, args ...any) browserResult {
	b.t.Helper()
	b.lastID++
	_, err := fmt.Fprintf(b.requests, `{"id": %d, "sessionId": %q, "method": %q, "params": %s}`+"\x00", b.lastID, b.session, method, fmt.Sprintf(params, args...))
	require.NoError(b.t, err)
	require.NoError(b.t, b.replies.SetReadDeadline(time.Now().Add(patience)))
	for {
		data, err := b.reader.ReadBytes(0)
		require.NoError(b.t, err)
		var reply struct {
			ID     int            `json:"id"`
			Method string         `json:"method"`
			Error  jsontext.Value `json:"error"`
			Result browserResult  `json:"result"`
		}
		require.NoError(b.t, json.Unmarshal(data[:len(data)-1], &reply))
		if reply.Method == "Runtime.exceptionThrown" || bytes.Contains(data, []byte("Content Security Policy")) {
			b.errors = append(b.errors, string(data))
		}
		if reply.ID == b.lastID {
			require.Empty(b.t, string(reply.Error))
			return reply.Result
		}
	}
}

func (b *browser) eval(expression string) string {
	return b.call("Runtime.evaluate", `{"expression": %q}`, "String("+expression+")").Result.Value
}

func (b *browser) count(selector string) int {
	n, _ := strconv.Atoi(b.eval(fmt.Sprintf("document.querySelectorAll(%q).length", selector)))
	return n
}

func (b *browser) shows(id, text string) {
	b.t.Helper()
	until(b.t, id+" shows "+text, func() bool {
		return strings.Contains(b.eval(fmt.Sprintf("document.getElementById(%q)?.textContent", id)), text)
	})
}

func (b *browser) lookUp(text string) {
	b.eval(`document.getElementById("query").select()`)
	b.eval(`document.getElementById("query").focus()`)
	b.call("Input.insertText", `{"text": %q}`, text)
	b.eval(`document.querySelector("#search button").click()`)
}

func TestPage(t *testing.T) {
	long(t)
	const markup = `<img src=x onerror="document.title='run'"><b>`
	params := testNetwork(1, 8)
	params.Name, params.Balances[testKey(0).Address()] = markup, 9007199254740993+6
	tx := payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 5, Fee: 1})
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: params})
	kit.Build(mazzaroth.BlockSpec{Name: markup, Parents: []string{"genesis"}, Transactions: [][]byte{tx}})
	kit.Add("stale", "genesis")
	tip := kit.Chain("a", markup, 200)
	kit.Add("side", "a199")
	kit.Add("merger", tip, "side", "stale")
	require.NoError(t, kit.Err())

	p := newProcess(t, networkArg(t, params)).start()
	b := newBrowser(t, p)
	b.shows("name", markup)
	b.shows("peers", "none")
	until(t, "genesis is drawn", func() bool { return b.count("#dag rect.chain") == 1 })

	m := newMock(t, p)
	gossip := m.say(t, gossipProtocol, nil)
	for _, block := range kit.Blocks() {
		data, err := block.MarshalBinary()
		require.NoError(t, err)
		_, err = gossip.Write(gossipFrame(t, p2p.Channel(kit.Network(), "blocks"), data))
		require.NoError(t, err)
	}
	b.shows("size", "205")
	b.shows("peers", m.ID().String()[len(m.ID().String())-8:])
	b.shows("dag", fmt.Sprint("confirmed up to position ", p.status().ConfirmedSize-1))
	until(t, "each kind of block is drawn", func() bool {
		return b.count("#dag rect.uncounted") == 1 && b.count("#dag rect.merged") == 1 && b.count("#dag rect.chain") > 20
	})
	require.Equal(t, "#block/"+kit.Hash("stale").String(), b.eval(`document.querySelector("#dag rect.uncounted").parentNode.getAttribute("href")`))
	until(t, "the rates are shown", func() bool {
		p.mineOne()
		return b.eval(`parseFloat(document.getElementById("hashrate").textContent) > 0`) == "true"
	})

	for _, c := range [][2]string{
		{kit.Hash(markup).String(), markup},
		{"0", "0, on the head chain"},
		{mazzaroth.HashOf(tx).String(), testKey(1).Address().Checksummed()},
		{" " + testKey(0).Address().String(), "9,007,199,254,740,993"},
		{markup, "64 hex digits"},
		{"99999", "does not reach"},
	} {
		b.lookUp(c[0])
		b.shows("result", c[1])
		require.Zero(t, b.count("img, #result b, #name b"))
	}
	require.Equal(t, "true", b.eval(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin + "/"))`))
	p.kill()
	b.shows("problems", "does not answer")
	require.Empty(t, b.errors)
}
