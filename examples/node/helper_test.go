package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
)

// patience bounds every wait. It is long, for busy machines; no test that passes needs it.
const patience = 3 * time.Minute

// TestMain lets the test binary stand in for the program.
func TestMain(m *testing.M) {
	if os.Getenv("RUN_AS_NODE") == "" {
		os.Exit(m.Run())
	}
	go func() { // Do not outlive a test binary that crashed.
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(3)
	}()
	if dir := os.Getenv("NODE_PROFILE_DIR"); dir != "" {
		if f, err := os.CreateTemp(dir, "node-*.prof"); err == nil && pprof.StartCPUProfile(f) == nil {
			defer pprof.StopCPUProfile()
		}
	}
	main()
}

func program(ctx context.Context, args ...string) *exec.Cmd {
	self, _ := os.Executable()
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), "RUN_AS_NODE=1")
	_, _ = cmd.StdinPipe()
	return cmd
}

// try runs a subcommand, and returns its output, or its log in the error.
func try(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var log bytes.Buffer
	cmd := program(ctx, args...)
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%w: %s", err, &log)
	}
	return strings.TrimSpace(string(out)), err
}

func must(t *testing.T, args ...string) string {
	t.Helper()
	out, err := try(t.Context(), args...)
	require.NoError(t, err)
	return out
}

// long marks a parallel test that -short leaves out.
func long(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long")
	}
	t.Parallel()
}

func until(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for start := time.Now(); !condition(); time.Sleep(50 * time.Millisecond) {
		require.Less(t, time.Since(start), patience, "waiting until %s", what)
	}
}

// A process is a node, which may be stopped and started again on its data.
type process struct {
	t         *testing.T
	data, log string
	args      []string
	cmd       *exec.Cmd
	launcher  []string // if set, the command that runs the node in place of the test binary

	mu        sync.Mutex
	http, p2p string // as host:port
	id        string
}

var (
	httpLine = regexp.MustCompile(`serving HTTP http=(\S+)\n`)
	endLine  = regexp.MustCompile(`(?m)^(node|panic): `)
	peerLine = regexp.MustCompile(`address=/ip4/([\d.]+)/tcp/(\d+)/p2p/(\S+)`)
)

func newProcess(t *testing.T, args ...string) *process {
	dir := t.TempDir()
	p := &process{t: t, data: filepath.Join(dir, "data"), log: filepath.Join(dir, "log"), args: args}
	t.Cleanup(func() {
		if p.cmd != nil {
			p.kill()
		}
		if t.Failed() {
			t.Logf("log of %s:\n%s", p.id, p.output())
		}
	})
	return p
}

func (p *process) start(args ...string) *process {
	p.t.Helper()
	require.True(p.t, p.tryStart(args...), "the node has ended")
	return p
}

// tryStart reports whether the node gets as far as serving.
func (p *process) tryStart(args ...string) bool {
	p.t.Helper()
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	require.NoError(p.t, err)
	defer log.Close()
	earlier := len(p.output())
	base := []string{"-data", p.data, "-listen", "/ip4/127.0.0.1/tcp/0", "-http", "127.0.0.1:0"}
	p.cmd = program(context.Background(), append(append(base, p.args...), args...)...)
	if p.launcher != nil {
		p.cmd.Path, p.cmd.Args = p.launcher[0], append(slices.Clone(p.launcher), p.cmd.Args[1:]...)
	}
	p.cmd.Stderr = log
	require.NoError(p.t, p.cmd.Start())
	until(p.t, "the node serves", func() bool {
		output := p.output()[earlier:]
		return httpLine.MatchString(output) || endLine.MatchString(output)
	})
	if !httpLine.MatchString(p.output()[earlier:]) {
		return false
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	output := p.output()[earlier:]
	listening := peerLine.FindStringSubmatch(output)
	p.http, p.p2p, p.id = httpLine.FindStringSubmatch(output)[1], listening[1]+":"+listening[2], listening[3]
	return true
}

func (p *process) output() string {
	data, _ := os.ReadFile(p.log)
	return string(data)
}

// forgetPorts keeps proxies from ports that another process may get.
func (p *process) forgetPorts() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.http, p.p2p = "", ""
}

func (p *process) kill() {
	p.forgetPorts()
	_, _ = p.cmd.Process.Kill(), p.cmd.Wait()
	p.cmd = nil
}

// stop requires a clean exit, and returns the CPU time that the process took.
func (p *process) stop(signal os.Signal) time.Duration {
	p.t.Helper()
	p.forgetPorts()
	cmd := p.cmd
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	require.NoError(p.t, cmd.Process.Signal(signal))
	require.NoError(p.t, cmd.Wait())
	p.cmd = nil
	return cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
}

// ended waits for a process to fail by itself, and returns its last line.
func (p *process) ended() string {
	p.t.Helper()
	cmd := p.cmd
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	require.EqualError(p.t, cmd.Wait(), "exit status 1")
	p.cmd = nil
	require.NotContains(p.t, p.output(), "goroutine ")
	return lastLine(p.output())
}

func lastLine(text string) string {
	text = strings.TrimSpace(text)
	return text[strings.LastIndex(text, "\n")+1:]
}

func (p *process) logs(text string) {
	p.t.Helper()
	until(p.t, "the log has "+text, func() bool { return strings.Contains(p.output(), text) })
}

func (p *process) client() *api.Client { return &api.Client{Address: p.http} }

// operator returns a client with the token.
func (p *process) operator() *api.Client {
	token, err := os.ReadFile(filepath.Join(p.data, tokenFile))
	require.NoError(p.t, err)
	return &api.Client{Address: p.http, Token: strings.TrimSpace(string(token))}
}

func (p *process) addPeer(other *process) {
	p.t.Helper()
	_, err := api.Post[api.Peers](p.t.Context(), p.operator(), "/peers", api.NewPeer{Address: other.address()})
	require.NoError(p.t, err)
}

// peer returns what /peers says of one.
func (p *process) peer(id string) api.Peer {
	for _, known := range ask[api.Peers](p, "/peers").Peers {
		if known.ID.String() == id {
			return known
		}
	}
	return api.Peer{}
}

// request sends "METHOD /path" with headers given as name and value in turn, and returns the reply.
func (p *process) request(line, body string, headers ...string) (status int, reply string) {
	p.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(p.t.Context(), method, "http://"+p.http+path, strings.NewReader(body))
	require.NoError(p.t, err)
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	request.Host = request.Header.Get("Host")
	response, err := http.DefaultClient.Do(request)
	require.NoError(p.t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	require.NoError(p.t, err)
	return response.StatusCode, string(data)
}

// mineOne mines a block as an outside miner does.
func (p *process) mineOne() mazzaroth.Hash {
	p.t.Helper()
	var work api.Work
	until(p.t, "the node gives a job", func() bool {
		var err error
		work, err = api.Get[api.Work](p.t.Context(), p.operator(), "/work")
		return err == nil
	})
	nonce, err := work.Search(p.t.Context(), 0, 1)
	require.NoError(p.t, err)
	solved, err := api.Post[api.Solved](p.t.Context(), p.operator(), "/work", api.Solution{Seal: work.Seal, Nonce: nonce})
	require.NoError(p.t, err)
	return solved.Block
}

func (p *process) has(block mazzaroth.Hash) bool {
	_, err := api.Get[api.Block](p.t.Context(), p.client(), "/blocks/"+block.String())
	return err == nil
}

func ask[T any](p *process, path string) T {
	p.t.Helper()
	reply, err := api.Get[T](p.t.Context(), p.client(), path)
	require.NoError(p.t, err)
	return reply
}

func (p *process) status() api.Status { return ask[api.Status](p, "/status") }
func (p *process) address() string    { return p.status().Addresses[0] }

func (p *process) account(address mazzaroth.Address) api.Account {
	return ask[api.Account](p, "/accounts/"+address.String())
}

// agree waits until the nodes have one best block and one root.
func agree(t *testing.T, nodes ...*process) {
	t.Helper()
	until(t, "the nodes agree", func() bool {
		first := nodes[0].status()
		for _, p := range nodes[1:] {
			if s := p.status(); s.Best != first.Best || s.StateRoot != first.StateRoot {
				return false
			}
		}
		return true
	})
}

// A proxy gives a port of a process an address that outlasts restarts, and can be cut.
type proxy struct {
	net.Listener
	to *process

	mu    sync.Mutex
	isCut bool
	conns []net.Conn
}

// newProxy forwards to port, which is a field of to.
func newProxy(to *process, port *string) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(to.t, err)
	x := &proxy{Listener: listener, to: to}
	to.t.Cleanup(func() { _ = x.Close(); x.cut(true) })
	go func() {
		for {
			in, err := x.Accept()
			if err != nil {
				return
			}
			to.mu.Lock()
			target := *port
			to.mu.Unlock()
			x.forward(in, target)
		}
	}()
	return x
}

func (x *proxy) forward(in net.Conn, target string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.isCut && target != "" {
		if out, err := net.Dial("tcp", target); err == nil {
			x.conns = append(x.conns, in, out)
			go func() { _, _ = io.Copy(out, in); _ = out.Close() }()
			go func() { _, _ = io.Copy(in, out); _ = in.Close() }()
			return
		}
	}
	_ = in.Close()
}

func (x *proxy) cut(cut bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.isCut = cut; cut {
		for _, conn := range x.conns {
			_ = conn.Close()
		}
	}
}

func (x *proxy) peerFlag() string {
	return fmt.Sprintf("-peer=/ip4/127.0.0.1/tcp/%d/p2p/%s", x.Addr().(*net.TCPAddr).Port, x.to.id)
}

func testKey(i int) mazzaroth.Key {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], uint64(i)+1)
	return mazzaroth.KeyFromSeed(seed)
}

const testBalance = 1_000_000

// testNetwork has an easy target, no rewards, and money for so many test keys.
func testNetwork(accounts int, confirmationDepth uint64) mazzaroth.Params {
	params := mazzaroth.Params{
		Name: "test", Difficulty: mazzaroth.DifficultyFixed, EasiestTarget: mazzaroth.TargetFor(256),
		ConfirmationDepth: confirmationDepth, Balances: map[mazzaroth.Address]uint64{},
	}
	for i := range accounts {
		params.Balances[testKey(i).Address()] = testBalance
	}
	return params
}

func saved[T any](t *testing.T, file T) string {
	path := filepath.Join(t.TempDir(), "file.json")
	require.NoError(t, files.Save(path, file))
	return path
}

func networkArg(t *testing.T, params mazzaroth.Params) string {
	return "-network=" + saved(t, files.Network{Version: files.Version, Params: params})
}

func keyArg(t *testing.T, key mazzaroth.Key) string {
	path := filepath.Join(t.TempDir(), "test.key")
	require.NoError(t, files.SaveKey(path, key))
	return "-key=" + path
}

func payment(t *testing.T, params mazzaroth.Params, from mazzaroth.Key, p mazzaroth.Payment) []byte {
	network, err := params.ID()
	require.NoError(t, err)
	tx, err := from.Pay(network, p)
	require.NoError(t, err)
	return tx
}
