package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

var (
	delayEnds  = flag.Duration("delay", 0, "the delay, one way, between the two farthest nodes; 0 skips TestDelay")
	delayNodes = flag.Int("delay.nodes", 5, "mining nodes, 2 to 32")
	delayTime  = flag.Duration("delay.time", 6*time.Minute, "how long they mine; the first third is left out")
	delayShot  = flag.String("delay.picture", "", "a PNG `file` for a picture of a node's page; it needs chromium")
)

// TestDelay runs mining nodes with real delay between them, and the simulator with the
// same delays. The nodes stand in a line, as the simulator's miners can, and each is
// connected to all others. The controller is the default one, and there is no clock.
//
//	node 0      node 1      node 2
//	  |           |           |
//	bridge ~~~~ bridge ~~~~ bridge ...     ~~~~ holds back each packet
//
// It needs Linux, root (for /dev/net/tun), and Debian's iproute2, iputils-ping,
// vde-switch and vde-wirefilter. Each node mines on one thread, without pause.
func TestDelay(t *testing.T) {
	if *delayEnds == 0 {
		t.Skip("set -delay to run it")
	}
	require.True(t, *delayNodes >= 2 && *delayNodes <= 32 && *delayEnds > 0, "-delay.nodes or -delay is out of range")
	if !apart(t, "vde_switch", "wirefilter", "ping") {
		return
	}
	hashrate, err := strconv.ParseFloat(must(t, "hashrate"), 64)
	require.NoError(t, err)
	params := testNetwork(1, 256)
	params.Name = fmt.Sprintf("%d nodes, %v from end to end", *delayNodes, *delayEnds)
	params.Difficulty, params.HeaderVersion = mazzaroth.DifficultyDefault, 2
	params.InitialTarget = mazzaroth.TargetFor(uint64(hashrate * delayEnds.Seconds() / 20))

	layLine(t, *delayNodes, *delayEnds)
	t.Logf("%d nodes; idle, a round trip from end to end takes %s ms", *delayNodes, roundTrip(t, *delayNodes))
	nodes := startLine(t, *delayNodes, networkArg(t, params))
	time.Sleep(*delayTime / 3)
	var settled []int // where each log was by then
	for _, p := range nodes {
		settled = append(settled, len(p.output()))
	}

	// A payment goes to a node at one end every two seconds, and is timed there.
	watcher := nodes[0]
	payments, waits := make(chan timed, int(delayTime.Seconds())), make(chan []time.Duration, 1)
	go func() { waits <- timeConfirmations(t, watcher.client(), payments) }()
	start, first := time.Now(), watcher.status()
	for nonce := uint64(0); time.Since(start) < *delayTime*2/3; nonce++ {
		sent, err := watcher.client().Submit(t.Context(), payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 1, Fee: 1, Nonce: nonce}))
		require.NoError(t, err)
		payments <- timed{sent.ID, time.Now()}
		time.Sleep(2 * time.Second)
	}
	last, delays := watcher.status(), time.Since(start).Seconds()/delayEnds.Seconds()
	close(payments)
	t.Logf("while they mine, it takes %s ms", roundTrip(t, len(nodes)))
	times := <-waits
	require.NotEmpty(t, times)
	slices.Sort(times)

	if *delayShot != "" {
		b := newBrowser(t, watcher)
		b.shows("peers", "ok")
		b.lookUp(watcher.status().Confirmed.String())
		b.shows("result", "state root")
		require.NoError(t, os.WriteFile(*delayShot, b.call("Page.captureScreenshot", "{}").Data, 0o600))
	}

	var distance, work float64
	for position := first.Size; position < last.Size; position++ {
		block, err := api.Get[api.Block](t.Context(), watcher.operator(), fmt.Sprint("/order/", position))
		require.NoError(t, err)
		distance, work = distance+float64(block.Header.Distance), work+block.Header.Target.Work().Float64()
	}
	blocks := float64(last.Size - first.Size)
	t.Logf("nodes:     BPD %.1f, mean distance %.1f, over %.0f blocks, each %.0f times as hard as the easiest",
		blocks/delays, distance/blocks, blocks, work/blocks/params.EasiestTarget.Work().Float64())
	bpd, simulated := simulateLine(t, len(nodes))
	t.Logf("simulator: BPD %.1f, mean distance %.1f", bpd, simulated)
	t.Logf("confirmed at a score of %d after: median %.1f s, 95%% %.1f s, most %.1f s (%d samples)", params.ConfirmationDepth,
		times[len(times)/2].Seconds(), times[len(times)*95/100].Seconds(), times[len(times)-1].Seconds(), len(times))
	for i, p := range nodes {
		status := p.status()
		t.Logf("node %d mined %d blocks", i, status.Mined)
		require.NotContains(t, p.output()[settled[i]:], "ERROR")
		require.True(t, ask[api.Block](p, "/blocks/"+last.Confirmed.String()).Confirmed)
	}
}

// layLine makes a namespace for each node. Node i has 198.18.0.(i+1) on the slow
// network, and 198.19.i.2 on a direct link to the test.
func layLine(t *testing.T, nodes int, ends time.Duration) {
	require.NoError(t, syscall.Mount("test", "/run", "tmpfs", 0, "")) // for the names of the namespaces
	for i := range nodes {
		for _, command := range []string{
			"netns add node%[1]d",
			"link add site%[1]d up type bridge",
			"link add port%[1]d up master site%[1]d type veth peer slow netns node%[1]d",
			"link add test%[1]d up type veth peer direct netns node%[1]d",
			"address add 198.19.%[1]d.1/24 dev test%[1]d",
			"-n node%[1]d address add 198.19.%[1]d.2/24 dev direct",
			"-n node%[1]d link set direct up",
			"-n node%[1]d link set slow up",
		} {
			ip(t, command, i)
		}
		ip(t, "-n node%d address add 198.18.0.%d/24 dev slow", i, i+1)
	}
	for i := range nodes - 1 {
		left, right, socket := fmt.Sprint("left", i), fmt.Sprint("right", i), fmt.Sprint("/run/wire", i)
		for site, tap := range map[int]string{i: left, i + 1: right} {
			ip(t, "tuntap add %s mode tap", tap)
			ip(t, "link set %s up master site%d", tap, site)
		}
		background(t, "vde_switch", "--hub", "--tap", left, "--sock", socket)
		until(t, "the hub is up", func() bool { _, err := os.Stat(filepath.Join(socket, "ctl")); return err == nil })
		background(t, "wirefilter", "-v", socket+":tap://"+right, "-d", fmt.Sprint(ends.Seconds()*1000/float64(nodes-1)))
	}
}

// background runs a tool until the test ends. Both tools stop when their input does.
func background(t *testing.T, name string, args ...string) {
	cmd := exec.CommandContext(t.Context(), name, args...)
	_, err := cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
}

func roundTrip(t *testing.T, nodes int) string {
	ip(t, "netns exec node0 ping -q -c 1 -w 60 198.18.0.%d", nodes) // The first waits for ARP.
	return regexp.MustCompile(`= [\d.]+/(\d+)`).FindStringSubmatch(ip(t, "netns exec node0 ping -q -c 5 -w 60 198.18.0.%d", nodes))[1]
}

func startLine(t *testing.T, count int, network string) (nodes []*process) {
	tool, err := exec.LookPath("ip")
	require.NoError(t, err)
	self, err := os.Executable()
	require.NoError(t, err)
	args := []string{network, "-mine=-1", "-threads=1"}
	for i := range count {
		p := newProcess(t, fmt.Sprintf("-listen=/ip4/198.18.0.%d/tcp/7400", i+1), fmt.Sprintf("-http=198.19.%d.2:7480", i))
		p.launcher = []string{tool, "netns", "exec", fmt.Sprint("node", i), self}
		nodes, args = append(nodes, p.start(args...)), append(args, "-peer", p.address())
	}
	for _, p := range nodes {
		until(t, "all are connected", func() bool { return p.status().Peers == count-1 })
	}
	return nodes
}

// simulateLine returns the BPD and the mean distance that the simulator settles at.
func simulateLine(t *testing.T, nodes int) (bpd, distance float64) {
	simulation := mazzaroth.Simulation{Seed: 1, Blocks: 60_000, BPD: 20}
	for i := range nodes {
		simulation.Miners = append(simulation.Miners, mazzaroth.SimMiner{X: float64(i) / float64(nodes-1)})
	}
	result, err := simulation.Run(t.Context())
	require.NoError(t, err)
	settled := result.Blocks[len(result.Blocks)/3:]
	for _, block := range settled {
		distance += float64(block.Distance)
	}
	return float64(len(settled)) / (settled[len(settled)-1].Time - settled[0].Time), distance / float64(len(settled))
}
