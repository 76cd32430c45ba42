package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/store"
)

// verifyCommand changes nothing. Opening the engine checks the state against its root.
func verifyCommand(ctx context.Context, args []string) error {
	var d data
	flags := newFlags("verify")
	d.addFlags(flags, defaultData, "of a stopped node")
	if _, err := parse(flags, args, 0); err != nil {
		return err
	}
	d.store.ReadOnly = true
	return d.useStopped(ctx, func(ctx context.Context, config mazzaroth.Config, engine *mazzaroth.Engine) error {
		if err := config.Store.(*store.Store).VerifyTables(ctx); err != nil {
			return d.advise(err)
		}
		if err := mazzaroth.VerifyStoreContext(ctx, config.Store); err != nil {
			return d.advise(err)
		}
		fmt.Printf("%s is sound, at block %v, of size %d\n", d.dir, engine.Best().Hash(), engine.Best().Size)
		return nil
	})
}

func rewindCommand(ctx context.Context, args []string) error {
	return amend(ctx, "rewind", args, (*mazzaroth.Engine).Rewind)
}

func reconsiderCommand(ctx context.Context, args []string) error {
	return amend(ctx, "reconsider", args, (*mazzaroth.Engine).Reconsider)
}

// amend does something to a block of a stopped node, and prints where that leaves it.
func amend(ctx context.Context, name string, args []string, do func(*mazzaroth.Engine, mazzaroth.Hash) (mazzaroth.Update, error)) error {
	var d data
	flags := newFlags(name)
	d.addFlags(flags, defaultData, "of a stopped node")
	args, err := parse(flags, args, 1)
	if err != nil {
		return err
	}
	var block mazzaroth.Hash
	byHash := block.UnmarshalText([]byte(args[0])) == nil
	position, err := strconv.ParseUint(args[0], 10, 64)
	if !byHash && err != nil {
		return fmt.Errorf("%w: %q is neither a block's hash nor a position", errUsage, args[0])
	}
	return d.useStopped(ctx, func(_ context.Context, _ mazzaroth.Config, engine *mazzaroth.Engine) (err error) {
		if !byHash {
			block, err = blockAt(engine, position)
		}
		if err == nil {
			_, err = do(engine, block)
		}
		if err != nil {
			return d.advise(fmt.Errorf("%s %s: %w", name, args[0], err))
		}
		fmt.Printf("%s is at block %v, of size %d\n", d.dir, engine.Best().Hash(), engine.Best().Size)
		return nil
	})
}

// blockAt returns the last block of the head chain at or before a position.
func blockAt(engine *mazzaroth.Engine, position uint64) (mazzaroth.Hash, error) {
	for block, err := range engine.Order(position) {
		if err != nil {
			return block, err
		}
		standing, err := engine.Standing(block)
		if err != nil || standing.Via == block {
			return block, err
		}
		merger, err := engine.Header(standing.Via)
		if err != nil {
			return block, err
		}
		return merger.Parents[0], nil
	}
	return mazzaroth.Hash{}, fmt.Errorf("%w: the order does not reach position %d", mazzaroth.ErrUnknownBlock, position)
}
