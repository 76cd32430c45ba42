package main

import (
	"math"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/api"
)

func (n *node) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	gauge := func(name, help string, value func() float64) {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "mazzaroth", Name: name, Help: help}, value))
	}
	counter := func(name, help string, value func() int64) {
		opts := prometheus.CounterOpts{Namespace: "mazzaroth", Name: name, Help: help}
		registry.MustRegister(prometheus.NewCounterFunc(opts, func() float64 { return float64(value()) }))
	}
	health := func() mazzaroth.Health {
		h, err := n.engine.Health()
		if err != nil {
			h.Distance, h.BPD = math.NaN(), math.NaN()
		}
		return h
	}
	gauge("best_size", "Size of the best block.", func() float64 { return float64(n.engine.Best().Size) })
	gauge("confirmed_size", "Size of the confirmed block.", func() float64 { return float64(n.engine.Confirmed().Size) })
	gauge("final_size", "Size of the final block.", func() float64 { return float64(n.engine.Final().Size) })
	gauge("tips", "Blocks without children.", func() float64 { return float64(health().Tips) })
	gauge("distance", "Mean distance of recent blocks.", func() float64 { return health().Distance })
	gauge("bpd", "Blocks per network delay that the distance stands for.", func() float64 { return health().BPD })
	gauge("peers", "Connected peers.", func() float64 { return float64(len(n.host.Connected())) })
	gauge("mempool_transactions", "Transactions in the mempool.", func() float64 {
		txs, _ := n.engine.MempoolSize()
		return float64(txs)
	})
	counter("mined_blocks_total", "Blocks that this node mined.", n.mined.Load)
	counter("synced_blocks_total", "Blocks that came by sync and not by gossip.", func() int64 { return n.health.latest().synced })
	counter("dropped_peers_total", "Peers dropped for breaking a rule.", n.host.Dropped)
	counter("finality_conflicts_total", "Heavier blocks that fork below the final one.", n.health.conflicts.Load)
	counter("confirmed_undone_total", "Confirmed blocks that a reorg undid.", n.health.undoes.Load)
	gauge("block_rate", "Blocks a second, over the last minute.", func() float64 { return n.health.latest().blockRate })
	gauge("hashrate", "The network's attempts a second, over the last minute.", func() float64 { return n.health.latest().hashrate })
	for kind, remedy := range remedies {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Namespace: "mazzaroth", Name: "problem_" + kind, Help: "1 while the node has this problem. " + remedy,
		}, func() float64 {
			if slices.ContainsFunc(n.health.latest().problems, func(p api.Problem) bool { return p.Kind == kind }) {
				return 1
			}
			return 0
		}))
	}
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}
