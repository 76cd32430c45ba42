package main

import (
	"bufio"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/mazzaroth-go/mazzaroth"
)

// TestMain lets the test binary stand in for the program.
func TestMain(m *testing.M) {
	if os.Getenv("NAMES_PROGRAM") != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func program(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, os.Args[0], args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "NAMES_PROGRAM=1"), os.Stderr
	return cmd
}

func addressOf(user string) mazzaroth.Address { return keyOf(user).Address() }

func TestDemo(t *testing.T) {
	t.Parallel()
	out, err := program(t).Output()
	text := string(out)
	require.NoError(t, err, text)
	winner := regexp.MustCompile(`(alice|bob)'s claim is accepted`).FindAllStringSubmatch(text, -1)
	require.Len(t, winner, 1, text)
	require.Contains(t, text, "claim is ignored")
	require.Contains(t, text, "example is registered to "+addressOf(winner[0][1]).Checksummed())
	require.Contains(t, text, "proof that example belongs to "+addressOf(winner[0][1]).Checksummed())
	require.Regexp(t, `carol restarts, at size ([6-9]|\d\d)`, text)

	require.Equal(t, 3, strings.Count(text, "root="), text)
	root := regexp.MustCompile(`root=[0-9a-f]{64}\n`).FindString(text)
	require.Regexp(t, "\nalice "+root+"bob   "+root+"carol "+root+"$", text)
}

// launch starts a node. It returns a way to wait for a line of its output, and one to kill it.
func launch(t *testing.T, args ...string) (expect func(text string) string, kill func()) {
	cmd := program(t, args...)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	kill = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	t.Cleanup(kill)
	lines := bufio.NewScanner(stdout)
	return func(text string) string {
		for lines.Scan() {
			if _, rest, ok := strings.Cut(lines.Text(), text); ok {
				return rest
			}
		}
		require.FailNow(t, "the node ended", "before it printed %q", text)
		return ""
	}, kill
}

// This is the README's session.
func TestTwoProcesses(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	alice, _ := launch(t, "-user", "alice", "-dir", dir)
	args := []string{"-user", "bob", "-dir", dir, "-peer", alice("listens on "), "-name", "example"}
	bob, kill := launch(t, args...)
	for _, expect := range []func(string) string{alice, bob} {
		require.Equal(t, addressOf("bob").Checksummed(), expect("example is registered to "))
	}
	kill()
	bob, _ = launch(t, append(args, "-to", "alice")...)
	for _, expect := range []func(string) string{alice, bob} {
		require.Equal(t, addressOf("alice").Checksummed(), expect("example is transferred to "))
	}
}

func newNetwork(t *testing.T) (mazzaroth.Params, func(user string, r request) []byte) {
	config, err := network()
	require.NoError(t, err)
	id, err := config.Params.ID()
	require.NoError(t, err)
	return config.Params, func(user string, r request) []byte {
		tx, err := r.sign(id, keyOf(user))
		require.NoError(t, err)
		return tx
	}
}

func TestRules(t *testing.T) {
	params, signed := newNetwork(t)
	machine, err := rules.NewMachine(params)
	require.NoError(t, err)
	state := func(prefix string) map[string]string {
		found := map[string]string{}
		require.NoError(t, machine.(mazzaroth.KV).Scan(prefix, func(key string, value []byte) error {
			found[key] = string(value)
			return nil
		}))
		return found
	}
	block := func(position uint64, txs ...[]byte) []bool {
		require.NoError(t, machine.Check(txs))
		receipt, err := machine.Apply(mazzaroth.Step{
			Position: position, Miner: addressOf("carol"), Share: mazzaroth.FullShare, Transactions: txs,
		})
		require.NoError(t, err)
		return receipt.Accepted
	}
	alice, bob := addressOf("alice"), addressOf("bob")

	first := signed("alice", request{name: "a", Fee: 5})
	require.Equal(t, []bool{true, false, false, false, false, false, false, true}, block(1,
		first,
		first,
		signed("bob", request{name: "a", Fee: 9}),            // It is taken,
		signed("bob", request{name: "a", Fee: 9, To: bob}),   // and not his.
		signed("bob", request{name: "b", Fee: 9, To: alice}), // Nobody has this one.
		signed("bob", request{name: "b", Fee: 101}),
		signed("bob", request{name: "b", Fee: 9, Nonce: 1}),
		signed("bob", request{name: "b", Fee: 100}),
	))
	require.Equal(t, []bool{true, true}, block(2,
		signed("alice", request{name: "a", Fee: 1, Nonce: 1, To: bob}),
		signed("alice", request{name: "c", Fee: 1, Nonce: 2}),
	))
	number := func(n byte) string { return "\x00\x00\x00\x00\x00\x00\x00" + string([]byte{n}) }
	require.Equal(t, map[string]string{balanceKey(alice): number(93), balanceKey(addressOf("carol")): number(127)}, state("balance/"))

	block(term)
	require.Equal(t, map[string]string{"owner/a": string(bob[:]), "owner/b": string(bob[:]), "owner/c": string(alice[:])}, state("owner/"))
	block(term + 1)
	require.Equal(t, map[string]string{"owner/c": string(alice[:])}, state("owner/"))
	block(term + 2)
	require.Empty(t, state("owner/"))
	require.Empty(t, state("due/"))
	require.Equal(t, []bool{false, true}, block(term+3, first, signed("alice", request{name: "a", Fee: 1, Nonce: 3})))

	forged := signed("alice", request{name: "a", Fee: 1})
	forged[len(forged)-1] = 'b'
	for _, tx := range [][]byte{
		forged, forged[:120], signed("alice", request{name: "a"}), signed("alice", request{Fee: 1}),
		signed("alice", request{name: "a\n", Fee: 1}), signed("alice", request{name: strings.Repeat("a", 64), Fee: 1}),
	} {
		require.ErrorIs(t, machine.Check([][]byte{tx}), mazzaroth.ErrTransaction)
	}
}

func TestRulesConform(t *testing.T) {
	params, signed := newNetwork(t)
	require.NoError(t, mazzaroth.TestStateMachine(rules.NewMachine, params, [][]byte{
		signed("alice", request{name: "a", Fee: 1}),
		signed("bob", request{name: "a", Fee: 2}),
		signed("alice", request{name: "a", Fee: 3, Nonce: 1, To: addressOf("bob")}),
		signed("bob", request{name: "b", Fee: 100}),
	}))
}

func TestStoreConforms(t *testing.T) {
	var db *bbolt.DB
	path := filepath.Join(t.TempDir(), "db")
	open := func() (_ mazzaroth.Store, err error) {
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{NoSync: true})
		return store{db}, err
	}
	first, err := open()
	require.NoError(t, err)
	defer func() { require.NoError(t, db.Close()) }()
	require.NoError(t, mazzaroth.TestStore(first, func() (mazzaroth.Store, error) {
		require.NoError(t, db.Close())
		return open()
	}))
}
