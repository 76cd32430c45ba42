package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	maxBlocks    = 1 << 24
	maxTrials    = 1_000_000
	maxFileBytes = 16 << 20
)

// A setup holds what all experiments share: the seed, the network, the rules
// and the progress line.
type setup struct {
	seed    uint64
	network network
	params  mazzaroth.Params

	log         io.Writer
	done, total atomic.Int64 // blocks
	mu          sync.Mutex
	lastShown   time.Time
}

// A network gives the honest miners of a trial.
type network func(seed uint64) []mazzaroth.SimMiner

func newSetup(set *flag.FlagSet, log io.Writer) *setup {
	s := &setup{log: log, lastShown: time.Now()}
	set.Uint64Var(&s.seed, "seed", 1, "the seed of the first trial; each further trial takes the next")
	define(set, &s.network, "network", "reference", parseNetwork,
		"the miners: reference, fast (without the slow 100), halves (two points a delay apart), or a JSON `file`")
	define(set, &s.params, "params", "", readParams, "a JSON `file` of Params to start from, such as a node's network file")
	return s
}

func parseNetwork(name string) (network, error) {
	switch name {
	case "reference":
		return mazzaroth.ReferenceMiners, nil
	case "fast":
		return func(seed uint64) []mazzaroth.SimMiner { return mazzaroth.ReferenceMiners(seed)[:900] }, nil
	case "halves":
		return func(uint64) []mazzaroth.SimMiner { return []mazzaroth.SimMiner{{X: 0}, {X: 1}} }, nil
	}
	places, err := readJSON[[]struct{ X, Y, Hashrate float64 }](name)
	if err != nil {
		return nil, fmt.Errorf("want reference, fast, halves or a file of miners: %w", err)
	}
	if len(places) == 0 {
		return nil, errors.New("the file lists no miner")
	}
	miners := make([]mazzaroth.SimMiner, len(places))
	for i, p := range places {
		miners[i] = mazzaroth.SimMiner{X: p.X, Y: p.Y, Hashrate: p.Hashrate}
	}
	return func(uint64) []mazzaroth.SimMiner { return slices.Clone(miners) }, nil
}

func readParams(name string) (mazzaroth.Params, error) {
	file, err := readJSON[struct {
		Version uint64 `json:"version"` // A node's network file has it.
		mazzaroth.Params
	}](name)
	if err == nil && file.Version > 1 {
		err = fmt.Errorf("the file has version %d, and this program knows 1", file.Version)
	}
	return file.Params, err
}

func readJSON[T any](name string) (value T, _ error) {
	file, err := os.Open(name)
	if err != nil {
		return value, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return value, err
	}
	if len(text) > maxFileBytes {
		return value, errors.New("the file is larger than 16 MiB")
	}
	if text, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), text); err != nil { // Windows may save UTF-16.
		return value, err
	}
	decoder := json.NewDecoder(bytes.NewReader(mazzaroth.UnquoteNumbers[T](text)))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		return value, fmt.Errorf("reading JSON: %w", err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return value, errors.New("the file goes on after its JSON value")
	}
	return value, nil
}

// warn prints what is unsafe about the file of parameters, or about what a command has
// made of them.
func (s *setup) warn(used mazzaroth.Params) {
	warnings := slices.Concat(s.params.Warnings(), used.Warnings())
	for i, warning := range warnings {
		if !slices.Contains(warnings[:i], warning) {
			fmt.Fprintf(s.log, "warning: %s\n", warning)
		}
	}
}

// expect tells the progress line how many blocks there are to mine.
func (s *setup) expect(runs, blocks int) { s.total.Add(int64(runs) * int64(blocks)) }

// simulation returns a trial on the setup's network.
func (s *setup) simulation(trial, blocks int, params mazzaroth.Params) mazzaroth.Simulation {
	seed, counted := s.seed+uint64(trial), 0
	return mazzaroth.Simulation{
		Params: params, Seed: seed, Blocks: blocks, Miners: s.network(seed),
		Progress: func(mined int) {
			s.advance(mined - counted)
			counted = mined
		},
	}
}

func (s *setup) advance(blocks int) {
	done := s.done.Add(int64(blocks))
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.lastShown) >= 2*time.Second {
		s.lastShown = time.Now()
		fmt.Fprintf(s.log, "%3d%%  %d of %d blocks\n", 100*done/s.total.Load(), done, s.total.Load())
	}
}

// each calls do for 0 to n-1, on all cores, and returns the results in that order.
func each[T any](ctx context.Context, n int, do func(ctx context.Context, i int) (T, error)) ([]T, error) {
	results := make([]T, n)
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := 0; i < n && running.Err() == nil; i++ {
		group.Go(func() (err error) {
			results[i], err = do(running, i)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return results, ctx.Err()
}
