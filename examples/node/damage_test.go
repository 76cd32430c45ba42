package main

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

var anyPorts = []string{"-listen=/ip4/127.0.0.1/tcp/0", "-http=127.0.0.1:0"}

// storeFiles returns the names of the files in a node's store that match a pattern, in order.
func (p *process) storeFiles(pattern string) []string {
	names, err := filepath.Glob(filepath.Join(p.data, storeDir, pattern))
	require.NoError(p.t, err)
	require.NotEmpty(p.t, names)
	slices.Sort(names)
	return names
}

// refuses requires that the node and verify each fail with one message, and delete nothing.
func (p *process) refuses(network string, parts ...string) {
	p.t.Helper()
	before := p.storeFiles("*")
	for _, command := range [][]string{anyPorts, {"verify"}} {
		_, err := try(p.t.Context(), slices.Concat(command, []string{network, "-data", p.data})...)
		require.ErrorContains(p.t, err, "exit status 1")
		require.Equal(p.t, 1, strings.Count(err.Error(), "node: "), err)
		for _, part := range parts {
			require.Contains(p.t, lastLine(err.Error()), part)
		}
	}
	require.Equal(p.t, before, p.storeFiles("*"))
}

// withHistory returns a stopped node that has 300 blocks in a table, and 20 more in its log.
// The first block has the given transactions.
func withHistory(t *testing.T, network string, txs ...[]byte) *process {
	p := newProcess(t, network).start()
	_, err := api.Post[api.Results](t.Context(), p.client(), "/transactions", api.Submission{Transactions: append([][]byte{}, txs...)})
	require.NoError(t, err)
	p.mineOne()
	p.kill()
	mined(t, p.start("-mine=299")).stop(os.Interrupt)
	p.start("-mine=20").logs("done mining blocks=20")
	p.stop(os.Interrupt)
	return p
}

func TestLostFiles(t *testing.T) {
	long(t)
	network := networkArg(t, testNetwork(0, 4))
	p := withHistory(t, network)
	require.Contains(t, must(t, "verify", network, "-data", p.data), "of size 321")

	for pattern, cause := range map[string]string{"marker.manifest.*": "marker.manifest", "*.sst": "damaged"} {
		path := p.storeFiles(pattern)[0]
		aside := filepath.Join(p.data, "aside")
		require.NoError(t, os.Rename(path, aside))
		p.refuses(network, cause, "Nothing was deleted", "backup")
		require.NoError(t, os.Rename(aside, path))
	}
	require.Contains(t, must(t, "verify", network, "-data", p.data), "of size 321")

	require.NoError(t, os.Remove(slices.Max(p.storeFiles("*.log"))))
	p.refuses(network, "lost its latest writes", "-accept-loss")
	require.EqualValues(t, 301, p.start("-accept-loss").status().Size)
	p.kill()
	require.EqualValues(t, 301, p.start().status().Size)
}

// The bit is among the bodies, which only a syncing peer makes the node read.
func TestFlippedBit(t *testing.T) {
	long(t)
	params := testNetwork(1, 4)
	network := networkArg(t, params)
	var txs [][]byte
	for nonce := range uint64(100) {
		txs = append(txs, payment(t, params, testKey(0), mazzaroth.Payment{To: testKey(1).Address(), Amount: 1, Nonce: nonce}))
	}
	p := withHistory(t, network, txs...)
	for _, table := range p.storeFiles("*.sst") {
		data, err := os.ReadFile(table)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(table, bytes.ReplaceAll(data, txs[50], append([]byte{txs[50][0] ^ 4}, txs[50][1:]...)), 0o600))
	}
	fails(t, ".sst", "verify", network, "-data", p.data)

	if p.tryStart() { // Now and then the body lies beside a record that is read at the start.
		newProcess(t, network).start("-peer", "/ip4/"+strings.Replace(p.p2p, ":", "/tcp/", 1)+"/p2p/"+p.id)
	}
	message := p.ended()
	require.Contains(t, message, "Nothing was deleted")
	require.FileExists(t, regexp.MustCompile(`\S+\.sst`).FindString(message))
}

func TestRemedyFitsTheFile(t *testing.T) {
	long(t)
	network := networkArg(t, testNetwork(0, 4))
	p := newProcess(t, network).start()
	p.stop(os.Interrupt)
	for _, name := range []string{peerKeyFile, minerKeyFile} {
		path := filepath.Join(p.data, name)
		sound, err := os.ReadFile(path)
		require.NoError(t, err)
		otherSeed := regexp.MustCompile(`"seed": "\w+"`).ReplaceAll(sound, []byte(`"seed": "`+strings.Repeat("1", 64)+`"`))
		for _, damaged := range [][]byte{nil, otherSeed} {
			require.NoError(t, os.WriteFile(path, damaged, 0o600))
			require.False(t, p.tryStart())
			message := p.ended()
			require.Regexp(t, name+".*get a new key", message)
			require.NotContains(t, message, "Restore the store")
		}
		require.NoError(t, os.WriteFile(path, sound, 0o600))
	}

	tally := p.storeFiles("WRITES")[0]
	require.NoError(t, os.Remove(tally))
	require.NoError(t, os.Mkdir(tally, 0o700))
	p.refuses(network, tally, "Check the disk")
}
