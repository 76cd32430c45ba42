// Simulate reruns the experiments of the Mazzaroth paper, tries attacks on the
// rules, and measures the difficulty controller. See README.md.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"text/tabwriter"
)

// An experiment is a subcommand, with its flags as fields.
type experiment interface {
	flags(set *flag.FlagSet)
	run(ctx context.Context, s *setup) (report, error)
}

// A report is an experiment's outcome. It is printed as JSON or as a table.
type report interface {
	// table writes rows of cells that end in tabs.
	table(w io.Writer)
	// draw writes a picture in the format that the file's extension names.
	draw(file string) error
}

const usage = `usage: simulate COMMAND [flags]

  distance    mean distance at a fixed BPD, or over a sweep
  attack      what a dishonest miner can undo and earn
  search      look for the strategy that does the most harm
  difficulty  how the controller follows a step in hashrate or delay
  fit         the table f for a network, as it goes in Params.Curve

"simulate COMMAND -h" lists the flags.
`

var errUsage = errors.New("bad usage")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

// run returns the exit status: 2 for bad usage, and 1 for any other failure.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) == 0 {
		fmt.Fprint(stderr, usage)
		return 2
	}
	var e experiment
	switch args[0] {
	case "distance":
		e = new(distanceExperiment)
	case "attack":
		e = new(attackExperiment)
	case "search":
		e = new(searchExperiment)
	case "difficulty":
		e = new(difficultyExperiment)
	case "fit":
		e = new(fitExperiment)
	case "help", "-h", "-help", "--help":
		fmt.Fprint(stdout, usage)
		return 0
	default:
		fmt.Fprintf(stderr, "simulate: unknown command %q\n%s", args[0], usage)
		return 2
	}
	err := runExperiment(ctx, e, args, stdout, stderr)
	if err == nil {
		return 0
	}
	fmt.Fprintf(stderr, "simulate %s: %v\n", args[0], err)
	if errors.Is(err, errUsage) {
		return 2
	}
	return 1
}

func runExperiment(ctx context.Context, e experiment, args []string, stdout, stderr io.Writer) error {
	set := flag.NewFlagSet("simulate "+args[0], flag.ContinueOnError)
	set.SetOutput(io.Discard)
	s := newSetup(set, stderr)
	asJSON := set.Bool("json", false, "print JSON in place of a table")
	var picture string
	set.Func("plot", "draw the result in this `file`: .png, .svg or .pdf", func(file string) error {
		picture = file
		return checkPicture(file)
	})
	e.flags(set)
	switch err := set.Parse(args[1:]); {
	case errors.Is(err, flag.ErrHelp):
		set.SetOutput(stdout)
		set.Usage()
		return nil
	case err != nil:
		return fmt.Errorf("%w: %w (-h lists the flags)", errUsage, err)
	case set.NArg() > 0:
		return fmt.Errorf("%w: unexpected argument %q", errUsage, set.Arg(0))
	}
	r, err := e.run(ctx, s)
	if err != nil {
		return err
	}
	if err := printReport(stdout, r, *asJSON); err != nil || picture == "" {
		return err
	}
	return r.draw(picture)
}

func printReport(w io.Writer, r report, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "  ")
		return encoder.Encode(r)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	r.table(table)
	return table.Flush()
}

// row writes a table's row. Its format has the cells apart by "|".
func row(w io.Writer, format string, cells ...any) {
	fmt.Fprintf(w, strings.ReplaceAll(format, "|", "\t")+"\t\n", cells...)
}
