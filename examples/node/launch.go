package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/files"
)

func printWarnings(params mazzaroth.Params) {
	for _, warning := range params.Warnings() {
		fmt.Fprintln(os.Stderr, "warning:", warning)
	}
}

func networkCommand(_ context.Context, args []string) error {
	flags := newFlags("network")
	quoted := flags.Bool("quoted", false, "put numbers in quotes, so that jq and JavaScript keep all their digits")
	args, err := parse(flags, args, 0, 1)
	if err != nil {
		return err
	}
	params, err := files.ReadNetwork(append(args, "")[0])
	if err != nil {
		return err
	}
	printWarnings(params)
	var buffer bytes.Buffer
	if err := files.WriteJSON(&buffer, files.Network{Version: files.Version, Params: params}); err != nil {
		return err
	}
	text := buffer.Bytes()
	if *quoted {
		text = mazzaroth.QuoteNumbers(text)
	}
	_, err = os.Stdout.Write(text)
	return err
}

func newNetworkCommand(_ context.Context, args []string) error {
	var hashrate uint64
	flags := newFlags("new-network")
	name := flags.String("name", "", "the network's name (required)")
	blockTime := flags.Duration("block-time", 0, "mean time between blocks (required)")
	proofOfWork := proofOfWorkFlag(flags)
	reward := flags.Uint64("reward", 1000, "what a block earns")
	flags.Func("hashrate", "`attempts` a second of all miners together, such as 300M (required)", func(s string) (err error) {
		hashrate, err = parseHashrate(s)
		return err
	})
	args, err := parse(flags, args, 0, 1)
	if err != nil {
		return err
	}
	if *name == "" || hashrate == 0 || *blockTime <= 0 {
		return fmt.Errorf("%w: new-network needs -name, -hashrate and -block-time", errUsage)
	}
	params, err := mazzaroth.NewParams(*name, hashrate, *blockTime)
	if err != nil {
		return err
	}
	if params.ProofOfWork = *proofOfWork; *reward > 0 {
		params.Rewards = []mazzaroth.Reward{{From: 1, Amount: *reward}}
	}
	if params, err = params.WithDefaults(); err != nil {
		return err
	}
	printWarnings(params)
	if file := (files.Network{Version: files.Version, Params: params}); len(args) == 0 {
		return files.WriteJSON(os.Stdout, file)
	} else if err := files.Save(args[0], file); err != nil {
		return err
	}
	id, err := params.ID()
	if err == nil {
		fmt.Println(id)
	}
	return err
}

func proofOfWorkFlag(flags *flag.FlagSet) *string {
	name, known := new(string), strings.Join(slices.Sorted(maps.Keys(proofsOfWork)), ", ")
	flags.Func("proof-of-work", "`name` of the function to mine: "+known+" (default: sha256)", func(s string) error {
		if proofsOfWork[s] != nil {
			*name = s
		} else if s != "sha256" {
			return errors.New("want sha256, " + known)
		}
		return nil
	})
	return name
}

// parseHashrate reads a number, which may end in a prefix from k to E.
func parseHashrate(text string) (uint64, error) {
	for i, prefix := range "kMGTPE" {
		if digits, ok := strings.CutSuffix(text, string(prefix)); ok {
			text = fmt.Sprintf("%se%d", digits, 3*(i+1))
		}
	}
	rate, err := strconv.ParseFloat(text, 64)
	if err != nil || !(rate >= 1 && rate < math.MaxUint64) {
		return 0, errors.New("want a number from 1 to 18E, such as 250000, 1.5G or 3e8")
	}
	return uint64(rate), nil
}

func hashrateCommand(ctx context.Context, args []string) error {
	flags := newFlags("hashrate")
	threads := flags.Int("threads", 0, "most threads to mine on (default: one for each core)")
	proofOfWork := proofOfWorkFlag(flags)
	duration := flags.Duration("time", 2*time.Second, "how long to measure")
	if _, err := parse(flags, args, 0); err != nil {
		return err
	}
	if *threads < 0 || *duration <= 0 {
		return fmt.Errorf("%w: -threads must be 0 or more, and -time above 0", errUsage)
	}
	if *threads == 0 || *threads > runtime.GOMAXPROCS(0) {
		*threads = runtime.GOMAXPROCS(0)
	}
	const stride = 1 << 16
	job, start := mazzaroth.Job{Target: mazzaroth.Target{15: 1, 31: 1}}, time.Now() // the hardest, which no scan meets
	var attempts atomic.Uint64
	attempt, kernel := func() { job.Scan(attempts.Add(stride), stride) }, mazzaroth.HashKernel()
	if hash := proofsOfWork[*proofOfWork]; hash != nil {
		attempt, kernel = func() { hash(job.Seal, attempts.Add(1)) }, *proofOfWork
	}
	var workers sync.WaitGroup
	for range *threads {
		workers.Go(func() {
			for more := true; more; more = time.Since(start) < *duration && ctx.Err() == nil {
				attempt()
			}
		})
	}
	workers.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	slog.Info("measured", "threads", *threads, "kernel", kernel)
	fmt.Println(uint64(math.Ceil(float64(attempts.Load()) / time.Since(start).Seconds())))
	return nil
}
