// Node is a whole node of a Mazzaroth chain, on libp2p and Pebble, and a small wallet.
// It uses only the library's public API. Copy it to start a chain; see README.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"syscall"
	"time"
)

const usage = `usage:
  node [flags]                          run a node
  node key FILE                         make a key, or show the address of the one in FILE
  node balance [flags] ADDRESS|KEYFILE  show an account, and check its proof
  node send [flags] ADDRESS AMOUNT      pay, and wait until the payment is confirmed
  node export [flags] FILE              write a snapshot of the confirmed block
  node import [flags] FILE              start a data directory from a snapshot
  node network [flags] [FILE]           show a network's parameters in full
  node new-network [flags] [FILE]       write the file of a new network
  node hashrate [flags]                 measure how fast this machine mines
  node verify [flags]                   check every record of a stopped node
  node rewind [flags] HASH|POSITION     take a stopped node back to a block
  node reconsider [flags] HASH          make a stopped node judge a block again
`

const (
	release = "2"

	defaultData   = "node-data"
	defaultListen = "/ip4/127.0.0.1/tcp/7400"
	defaultHTTP   = "127.0.0.1:7480"
)

// errUsage marks a bad command line, for which the exit status is 2.
var errUsage = errors.New("bad command line")

var commands = map[string]func(ctx context.Context, args []string) error{
	"key":     keyCommand,
	"balance": balanceCommand,
	"send":    sendCommand,
	"export":  exportCommand,
	"import":  importCommand,
	"network": networkCommand,

	"new-network": newNetworkCommand,
	"hashrate":    hashrateCommand,
	"verify":      verifyCommand,
	"rewind":      rewindCommand,
	"reconsider":  reconsiderCommand,
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.

	command, args := runCommand, os.Args[1:]
	if len(args) > 0 && commands[args[0]] != nil {
		command, args = commands[args[0]], args[1:]
	}
	if err := command(ctx, args); err != nil {
		fmt.Fprintln(os.Stderr, "node:", err)
		if errors.Is(err, errUsage) {
			fmt.Fprint(os.Stderr, usage)
			os.Exit(2)
		}
		os.Exit(1)
	}
}

func newFlags(command string) *flag.FlagSet {
	flags := flag.NewFlagSet(command, flag.ExitOnError)
	flags.Usage = func() {
		fmt.Fprintf(flags.Output(), "%s\nflags of %s:\n", usage, command)
		flags.PrintDefaults()
	}
	return flags
}

// parse reads flags, wherever they stand, and returns the other arguments. Their
// number must be one of counts.
func parse(flags *flag.FlagSet, args []string, counts ...int) (rest []string, err error) {
	for _ = flags.Parse(args); flags.NArg() > 0; _ = flags.Parse(flags.Args()[1:]) {
		rest = append(rest, flags.Arg(0))
	}
	if !slices.Contains(counts, len(rest)) {
		return nil, fmt.Errorf("%w: %s does not take the arguments %q", errUsage, flags.Name(), rest)
	}
	return rest, nil
}

func isSet(flags *flag.FlagSet, name string) (set bool) {
	flags.Visit(func(f *flag.Flag) { set = set || f.Name == name })
	return set
}

func networkFlag(flags *flag.FlagSet, path *string) {
	flags.StringVar(path, "network", "", "JSON `file` of the network's parameters and genesis (default: the development network)")
}

// version names the release, and the commit if the build recorded it.
func version() string {
	name := "mazzaroth-node/" + release
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				name += fmt.Sprintf("+%.12s", setting.Value)
			}
		}
	}
	return name
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
