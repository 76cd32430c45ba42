package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/mazzaroth-go/mazzaroth"
)

// exportCommand writes a snapshot, and prints the hash of its block.
func exportCommand(ctx context.Context, args []string) error {
	flags := newFlags("export")
	c := clientFlag(flags)
	data := flags.String("data", "", "`directory` of a stopped node, to read in place of asking a running one")
	network := networkFlag(flags)
	args, err := parse(flags, args, 1)
	if err != nil {
		return err
	}
	var block mazzaroth.Hash
	err = createFile(args[0], func(w io.Writer) (err error) {
		if *data != "" {
			block, err = exportStopped(w, *data, *network)
		} else {
			block, err = exportRunning(ctx, w, c)
		}
		return err
	})
	if err == nil {
		fmt.Println(block)
	}
	return err
}

func exportRunning(ctx context.Context, w io.Writer, c *client) (mazzaroth.Hash, error) {
	status, err := get[statusReply](ctx, c, "/status")
	if err != nil {
		return mazzaroth.Hash{}, err
	}
	return status.Confirmed, c.do(ctx, http.MethodGet, "/snapshots/"+status.Confirmed.String(), nil, func(r io.Reader) error {
		_, err := io.Copy(w, r)
		return err
	})
}

func exportStopped(w io.Writer, data, network string) (block mazzaroth.Hash, err error) {
	if _, err := os.Stat(storePath(data)); err != nil {
		return block, fmt.Errorf("%s is not a node's data directory: %w", data, err)
	}
	err = withStore(data, network, func(config mazzaroth.Config) error {
		engine, err := mazzaroth.New(config)
		if err != nil {
			return err
		}
		block = engine.Confirmed().Hash()
		return errors.Join(engine.WriteSnapshot(w, block), engine.Close())
	})
	return block, err
}

func importCommand(_ context.Context, args []string) error {
	flags := newFlags("import")
	data := flags.String("data", defaultData, "`directory` of the new node")
	network := networkFlag(flags)
	var trusted mazzaroth.Hash
	flags.Func("trust", "`hash` of the snapshot's block, from a source that you trust (required)", func(s string) error {
		return trusted.UnmarshalText([]byte(s))
	})
	args, err := parse(flags, args, 1)
	if err != nil {
		return err
	}
	if !isSet(flags, "trust") {
		return fmt.Errorf("%w: import needs -trust, with the hash that export printed", errUsage)
	}
	file, err := os.Open(args[0])
	if err != nil {
		return err
	}
	defer file.Close()
	return withStore(*data, *network, func(config mazzaroth.Config) error {
		engine, err := mazzaroth.NewFromSnapshot(config, file, trusted)
		if err != nil {
			return fmt.Errorf("importing %s into %s: %w", args[0], *data, err)
		}
		fmt.Printf("%s starts at block %v, of size %d\n", *data, trusted, engine.Best().Size)
		return engine.Close()
	})
}
