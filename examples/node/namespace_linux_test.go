package main

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// apart runs the test again in namespaces of its own, and reports whether this is that
// run. There it is root, has no network but what it makes, and nothing outlives it.
func apart(t *testing.T, tools ...string) bool {
	if os.Getenv("NODE_TEST_APART") == t.Name() {
		require.NoError(t, syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""))
		ip(t, "link set lo up")
		return true
	}
	for _, tool := range append(tools, "ip") {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skipf("it needs %s", tool)
		}
	}
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.v", "-test.run=^"+t.Name()+"$")
	flag.Visit(func(f *flag.Flag) {
		if !strings.HasPrefix(f.Name, "test.") {
			cmd.Args = append(cmd.Args, fmt.Sprintf("-%s=%v", f.Name, f.Value))
		}
	})
	cmd.Env = append(os.Environ(), "NODE_TEST_APART="+t.Name())
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	if err := cmd.Start(); err != nil {
		t.Skipf("it needs user namespaces: %v", err)
	}
	require.NoError(t, cmd.Wait())
	return false
}

func ip(t *testing.T, format string, args ...any) string {
	t.Helper()
	out, err := exec.Command("ip", strings.Fields(fmt.Sprintf(format, args...))...).CombinedOutput()
	require.NoError(t, err, "ip %s: %s", fmt.Sprintf(format, args...), out)
	return string(out)
}

// libp2p's own limits spare loopback, so the test gives its namespace another address.
func TestManyPeersAtOneAddress(t *testing.T) {
	long(t)
	if !apart(t) {
		return
	}
	ip(t, "address add 198.18.0.1/32 dev lo")
	listen := "-listen=/ip4/198.18.0.1/tcp/0"
	absent := newProcess(t).start(listen)
	args := []string{listen, "-max-peers=40"}
	for port := range 20 { // The node's own redials take nothing from its callers.
		args = append(args, fmt.Sprintf("-peer=/ip4/198.18.0.1/tcp/%d/p2p/%s", 1+port, absent.id))
	}
	p := newProcess(t).start(args...)
	p.logs("cannot reach a peer")
	for range 20 {
		newMock(t, p)
	}
	require.Equal(t, 20, p.status().Peers)

	extra := idleMock(t, p) // One address gets half of the places, but a given peer needs none.
	_ = extra.dial(t)
	until(t, "it is kept out", func() bool { return !extra.connected() })
	absent.addPeer(p)
	p.syncsWith(absent, "given")
}

func TestFullDisk(t *testing.T) {
	long(t)
	if !apart(t) {
		return
	}
	network := networkArg(t, testNetwork(0, 4))
	p := newProcess(t, network)
	require.NoError(t, os.Mkdir(p.data, 0o700))
	require.NoError(t, syscall.Mount("test", p.data, "tmpfs", 0, "size=24m"))
	t.Cleanup(func() { _ = syscall.Unmount(p.data, syscall.MNT_DETACH) })
	filler := filepath.Join(p.data, "filler")
	fill := func(room int) {
		require.NoError(t, os.WriteFile(filler+".room", make([]byte, room), 0o600))
		require.ErrorIs(t, os.WriteFile(filler, make([]byte, 25<<20), 0o600), syscall.ENOSPC)
		require.NoError(t, os.Remove(filler+".room"))
	}
	mined(t, p.start("-mine=200")).stop(os.Interrupt)

	for _, room := range []int{0, 8 << 10, 64 << 10} {
		fill(room)
		_, err := try(t.Context(), append([]string{network, "-data", p.data}, anyPorts...)...)
		require.ErrorContains(t, err, "exit status 1")
		require.Contains(t, lastLine(err.Error()), "The disk is full")
		require.NoError(t, os.Remove(filler))
	}

	size := p.start("-mine=-1").status().Size
	require.GreaterOrEqual(t, size, uint64(201))
	require.ErrorIs(t, os.WriteFile(filler, make([]byte, 25<<20), 0o600), syscall.ENOSPC)
	require.Contains(t, p.ended(), "The disk is full")
	require.NoError(t, os.Remove(filler))
	require.GreaterOrEqual(t, p.start().status().Size, size)
}
