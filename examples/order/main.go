// Order prints the order of a DAG, or draws it. It shows the DAG and the Orderer on
// their own, with no proof of work and no ledger.
//
//	go run ./examples/order examples/order/testdata/forks.txt
//	git rev-list --parents HEAD | go run ./examples/order -format dot - | dot -Tsvg >dag.svg
//
// Run it with -h for the formats and their limits.
package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"

	"github.com/mazzaroth-go/mazzaroth"
)

const usage = `usage: order [-rule default|paper] [-format tsv|dot] FILE

FILE, or standard input if it is -, lists the blocks of a DAG in any order, as
  lines   id parent parent ...
  JSON    [{"id": "b", "parents": ["a"]}, ...], such an array as the "blocks" of
          an object, or one block after another. Keys may have any case, and ids
          may be numbers.
It is UTF-8 or UTF-16, gzipped or not. One block, genesis, has no parents.
Every block has work 1. Ties go to the id with the higher SHA-256.

  -rule    default  weight counts the blocks merged within a depth of %d
           paper    weight is size
  -format  tsv      a line a block, in order: id, head, size, distance, weight
           dot      a Graphviz drawing, with the head chain in blue

Limits: %d MiB, packed or unpacked; %d blocks; %d parents in all;
%d bytes an id. An id has no control characters, and is not empty or -.

The exit status is 1 for bad input, and 2 for a bad command line.
`

// window is the default of [mazzaroth.Params.Window].
const window = 64

type (
	rule   func(mazzaroth.DAG) mazzaroth.Orderer
	format func(*bufio.Writer, []row)
)

var (
	rules = map[string]rule{
		"default": func(dag mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(dag, window) },
		"paper":   mazzaroth.NewPaperOrderer,
	}
	formats = map[string]format{"tsv": writeTSV, "dot": writeDOT}
)

func main() { os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }

func run(args []string, stdin io.Reader, stdout, stderr io.Writer) (status int) {
	help := fmt.Sprintf(usage, window, defaultLimits.bytes>>20, defaultLimits.blocks, defaultLimits.parents, maxIDBytes)
	cmd, err := parseCommand(args)
	if errors.Is(err, flag.ErrHelp) {
		fmt.Fprint(stdout, help)
		return 0
	} else if err != nil {
		fmt.Fprintf(stderr, "order: %v\n%s", err, help)
		return 2
	}
	if err := cmd.run(stdin, stdout); err != nil {
		fmt.Fprintf(stderr, "order: %v\n", err)
		return 1
	}
	return 0
}

type command struct {
	file   string
	rule   rule
	format format
}

func parseCommand(args []string) (command, error) {
	flags := flag.NewFlagSet("order", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	ruleName, formatName := flags.String("rule", "default", ""), flags.String("format", "tsv", "")
	var files []string
	for ; ; args = flags.Args()[1:] { // Flags may follow the file.
		if err := flags.Parse(args); err != nil {
			return command{}, err
		}
		if flags.NArg() == 0 {
			break
		}
		files = append(files, flags.Arg(0))
	}
	switch {
	case rules[*ruleName] == nil:
		return command{}, fmt.Errorf("unknown rule %q", *ruleName)
	case formats[*formatName] == nil:
		return command{}, fmt.Errorf("unknown format %q", *formatName)
	case len(files) != 1:
		return command{}, fmt.Errorf("want one FILE, got %d", len(files))
	}
	return command{files[0], rules[*ruleName], formats[*formatName]}, nil
}

func (c command) run(in io.Reader, stdout io.Writer) error {
	if c.file != "-" {
		file, err := os.Open(c.file)
		if err != nil {
			return err
		}
		defer file.Close()
		in = file
	}
	blocks, err := readDAG(in, defaultLimits)
	if err != nil {
		return err
	}
	rows, err := order(blocks, c.rule)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(stdout)
	c.format(out, rows)
	return out.Flush()
}
