package main

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/mazzaroth-go/mazzaroth"
)

// templateLife is how long a template is mined before one with newer parents and
// transactions takes its place. To the network, it adds to the delay.
const templateLife = 100 * time.Millisecond

// mine adds so many blocks, or for -1 blocks without end.
func (n *node) mine(ctx context.Context, blocks int64, pace time.Duration) error {
	var next time.Time
	for n.mined.Load() != blocks {
		if !sleep(ctx, time.Until(next)) {
			return nil
		}
		if n.catchingUp() {
			next = time.Now().Add(templateLife)
			continue
		}
		start := time.Now()
		block, err := n.search(ctx)
		if err != nil {
			return err
		} else if block == nil {
			continue
		}
		data, err := block.MarshalBinary()
		if err != nil {
			return err
		}
		if err := n.addBlock(block); err != nil {
			slog.Warn("a mined block was refused", "error", err)
			continue
		}
		_ = n.blockTopic.Publish(ctx, data) // It fails only once ctx has ended.
		n.mined.Add(1)
		// Uneven, so that paced miners do not fall into step.
		next = start.Add(pace/2 + rand.N(pace+1))
	}
	if blocks > 0 {
		slog.Info("done mining", "blocks", blocks)
	}
	return nil
}

// search mines one template, and returns nil if it finds no nonce in time.
func (n *node) search(ctx context.Context) (*mazzaroth.Block, error) {
	block, err := n.engine.Template(n.miner)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, templateLife)
	defer cancel()
	block.Header.Nonce = rand.Uint64() // The template may be the same as the last.
	if err := mazzaroth.Mine(ctx, block); err != nil {
		if ctx.Err() != nil {
			err = nil
		}
		return nil, err
	}
	return block, nil
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
