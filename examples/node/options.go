package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/mazzaroth-go/mazzaroth"
)

const developmentPace = 100 * time.Millisecond

// options are the flags of a running node.
type options struct {
	data, network, http string
	listen              multiaddr.Multiaddr
	listenSet, httpSet  bool
	peers               []peer.AddrInfo // with one address each
	prune               bool
	mine                int64
	pace                time.Duration
	miner               mazzaroth.Address // zero for the node's own key
}

func parseOptions(args []string) (o options, err error) {
	flags := newFlags("node")
	network := networkFlag(flags)
	flags.StringVar(&o.data, "data", defaultData, "`directory` of the store and the node's keys")
	listen := flags.String("listen", defaultListen, "TCP `multiaddr` at which peers connect")
	flags.StringVar(&o.http, "http", defaultHTTP, "`host:port` of the HTTP interface")
	flags.Func("peer", "`multiaddr` of a node to stay connected to; may be repeated", func(s string) error {
		target, err := peer.AddrInfoFromString(s)
		if err != nil || len(target.Addrs) == 0 {
			return errors.New("want /ip4/HOST/tcp/PORT/p2p/ID or the like, as in a node's log and /status")
		}
		o.peers = append(o.peers, *target)
		return nil
	})
	flags.BoolVar(&o.prune, "prune", false, "delete history that is far below the final block")
	flags.Int64Var(&o.mine, "mine", 0, "mine `N` blocks, or for -1 without end, and go on serving")
	flags.DurationVar(&o.pace, "pace", 0, "least mean time between mined blocks (default: 100ms on the development network, else 0)")
	flags.Func("miner", "`address` that gets the rewards (default: that of miner.key in the data directory)", func(s string) error {
		if err := o.miner.UnmarshalText([]byte(s)); err != nil || o.miner != (mazzaroth.Address{}) {
			return err
		}
		return errors.New("anyone can spend from the zero address")
	})
	if _, err := parse(flags, args, 0); err != nil {
		return o, err
	}
	if o.listen, err = multiaddr.NewMultiaddr(*listen); err != nil {
		return o, fmt.Errorf("%w: -listen: %w", errUsage, err)
	}
	if o.mine < -1 || o.pace < 0 {
		return o, fmt.Errorf("%w: -mine must be -1 or more, and -pace 0 or more", errUsage)
	}
	o.network, o.listenSet, o.httpSet = *network, isSet(flags, "listen"), isSet(flags, "http")
	if o.network == "" && !isSet(flags, "pace") {
		o.pace = developmentPace
	}
	return o, nil
}
