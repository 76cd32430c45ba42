package main

import (
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/holiman/uint256"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

const developmentPace = 100 * time.Millisecond

// options are the flags of a running node.
type options struct {
	data
	prune bool
	trust mazzaroth.Hash

	listen             multiaddr.Multiaddr
	peers              []peer.AddrInfo // with one address each
	maxPeers           int
	remember, discover bool

	http               string
	httpNames          []string
	httpRate           int
	listenSet, httpSet bool

	mine      int64
	pace      time.Duration
	threads   int
	mineAlone bool
	miner     mazzaroth.Address // zero for the node's own key

	confirmations, minPrice uint64
	fearedShare             mazzaroth.Share
	minWeight               uint256.Int
	checkpoints             []mazzaroth.Checkpoint

	stallTime time.Duration
	logLevel  slog.Level
	version   bool
}

func parseOptions(args []string) (o options, err error) {
	flags := newFlags("node")
	o.addFlags(flags, defaultData, "of the store and the node's keys")
	flags.BoolVar(&o.prune, "prune", false, "delete history that is far below the final block")
	trustFlag(flags, &o.trust, "of a block to start an empty directory at, with its snapshot from peers")
	cache := flags.Int64("cache", 128, "`MiB` of the store's cache")
	listen := flags.String("listen", defaultListen, "TCP `multiaddr` at which peers connect")
	o.addPeerFlags(flags)
	o.addHTTPFlags(flags)
	o.addMiningFlags(flags)
	o.addCautionFlags(flags)
	flags.DurationVar(&o.stallTime, "stall-time", 0, "report a stall after so long without a block (default: 30s, or 20 block times if that is more)")
	flags.TextVar(&o.logLevel, "log-level", slog.LevelInfo, "least `level` to log: debug, info, warn or error")
	flags.BoolVar(&o.version, "version", false, "print the version, and exit")
	if _, err := parse(flags, args, 0); err != nil {
		return o, err
	}
	if o.listen, err = multiaddr.NewMultiaddr(*listen); err != nil {
		return o, fmt.Errorf("%w: -listen: %w", errUsage, err)
	}
	for _, limit := range []struct {
		name               string
		value, least, most int64
	}{
		{"mine", o.mine, -1, math.MaxInt},
		{"pace", int64(o.pace), 0, math.MaxInt64},
		{"stall-time", int64(o.stallTime), 0, math.MaxInt64},
		{"threads", int64(o.threads), 0, 1 << 16},
		{"max-peers", int64(o.maxPeers), 0, 1024},
		{"http-rate", int64(o.httpRate), 0, 1 << 29},
		{"cache", *cache, 1, 1 << 20},
	} {
		if limit.value < limit.least {
			return o, fmt.Errorf("%w: -%s must be %d or more", errUsage, limit.name, limit.least)
		} else if limit.value > limit.most {
			return o, fmt.Errorf("%w: -%s must be %d or less", errUsage, limit.name, limit.most)
		}
	}
	o.store.CacheBytes, o.listenSet, o.httpSet = *cache<<20, isSet(flags, "listen"), isSet(flags, "http")
	if o.network == "" && !isSet(flags, "pace") {
		o.pace = developmentPace
	}
	return o, nil
}

func trustFlag(flags *flag.FlagSet, block *mazzaroth.Hash, meaning string) {
	flags.Func("trust", "`hash` "+meaning, func(s string) error {
		if err := block.UnmarshalText([]byte(s)); err != nil || *block != (mazzaroth.Hash{}) {
			return err
		}
		return errors.New("no block has that hash")
	})
}

func (o *options) addPeerFlags(flags *flag.FlagSet) {
	flags.Func("peer", "`multiaddr` of a node to stay connected to; may be repeated", func(s string) error {
		target, err := p2p.ParseAddress(s)
		o.peers = append(o.peers, target)
		return err
	})
	flags.IntVar(&o.maxPeers, "max-peers", 64, "most peers, besides those given or added")
	flags.BoolVar(&o.remember, "remember", true, "keep the addresses of peers in "+peersFile+", and dial them in later runs")
	flags.BoolVar(&o.discover, "discover", false, "ask peers for the addresses of more, and dial some")
}

func (o *options) addHTTPFlags(flags *flag.FlagSet) {
	flags.StringVar(&o.http, "http", defaultHTTP, "`host:port` of the HTTP interface")
	flags.Func("http-host", "a host `name` under which HTTP is reached; may be repeated", func(s string) error {
		if o.httpNames = append(o.httpNames, s); s == "" || strings.ContainsAny(s, ":/* ") {
			return errors.New("want a name alone, such as node.example")
		}
		return nil
	})
	flags.IntVar(&o.httpRate, "http-rate", 0, "`requests` a second from one address without the token (default: 200, and 20000 from this machine)")
}

func (o *options) addMiningFlags(flags *flag.FlagSet) {
	flags.Int64Var(&o.mine, "mine", 0, "mine `N` blocks, or for -1 without end, and go on serving")
	flags.DurationVar(&o.pace, "pace", 0, "least mean time between mined blocks (default: 100ms on the development network, else 0)")
	flags.IntVar(&o.threads, "threads", 0, "most threads to mine on (default: one for each core)")
	flags.BoolVar(&o.mineAlone, "mine-alone", false, "mine even while none of the given peers, nor any other, is there")
	flags.Func("miner", "`address` that gets the rewards (default: that of miner.key in the data directory)", func(s string) error {
		if err := o.miner.UnmarshalText([]byte(s)); err != nil || o.miner != (mazzaroth.Address{}) {
			return err
		}
		return errors.New("anyone can spend from the zero address")
	})
	flags.Uint64Var(&o.minPrice, "min-price", 0, "least `fee` for 1,000 bytes that the mempool takes")
}

func (o *options) addCautionFlags(flags *flag.FlagSet) {
	flags.Uint64Var(&o.confirmations, "confirmations", 0, "`score` at which this node calls a block confirmed (default: the network's confirmation_depth)")
	flags.Func("feared-share", "`share` of the hashrate that confirmation must hold against (default: 0.333)", func(s string) (err error) {
		o.fearedShare, err = api.ParseShare(s)
		o.fearedShare = max(o.fearedShare, 1) // Zero would stand for the default.
		return err
	})
	flags.Func("min-weight", "`weight` below which nothing is confirmed or final", o.minWeight.SetFromDecimal)
	flags.Func("checkpoint", "`SIZE:HASH` of a block that must be on the head chain; may be repeated", func(s string) (err error) {
		var point mazzaroth.Checkpoint
		size, hash, _ := strings.Cut(s, ":")
		if point.Size, err = strconv.ParseUint(size, 10, 64); err != nil || point.Block.UnmarshalText([]byte(hash)) != nil {
			return errors.New("want a block's size, a colon, and its hash")
		}
		o.checkpoints = append(o.checkpoints, point)
		return nil
	})
}

// configure sets what is this node's own choice.
func (o *options) configure(config *mazzaroth.Config) {
	config.Prune, config.MinPrice = o.prune, o.minPrice
	config.ConfirmationDepth, config.FearedShare = o.confirmations, o.fearedShare
	config.MinWeight, config.Checkpoints = o.minWeight, o.checkpoints
}
