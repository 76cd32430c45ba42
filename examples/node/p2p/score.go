package p2p

import (
	"net"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
)

// scoring has gossipsub prefer the peers that stay and bring news first, and shun those
// that send what is invalid, break its protocol, or crowd in from one IP address.
// Silence costs nothing, since no rate of blocks or transactions can be promised.
func (h *Host) scoring(blocks, txs string) pubsub.Option {
	topic := func(weight float64) *pubsub.TopicScoreParams {
		return &pubsub.TopicScoreParams{
			SkipAtomicValidation: true,
			TopicWeight:          weight,

			TimeInMeshWeight: 0.01, TimeInMeshQuantum: time.Second, TimeInMeshCap: 600,

			FirstMessageDeliveriesWeight: 0.5, FirstMessageDeliveriesCap: 100,
			FirstMessageDeliveriesDecay: pubsub.ScoreParameterDecay(10 * time.Minute),

			// It is gone well before a ban ends, so that an unbanned peer is soon heard.
			InvalidMessageDeliveriesWeight: -50,
			InvalidMessageDeliveriesDecay:  pubsub.ScoreParameterDecay(time.Minute),
		}
	}
	loopback := []*net.IPNet{{IP: net.IPv4(127, 0, 0, 0), Mask: net.CIDRMask(8, 32)}, {IP: net.IPv6loopback, Mask: net.CIDRMask(128, 128)}}
	return pubsub.WithPeerScore(&pubsub.PeerScoreParams{
		Topics: map[string]*pubsub.TopicScoreParams{blocks: topic(1), txs: topic(0.2)},

		AppSpecificWeight: 100,
		AppSpecificScore: func(id peer.ID) float64 {
			if h.book.kept()[id] {
				return 1
			}
			return 0
		},

		IPColocationFactorWeight: -0.2, IPColocationFactorThreshold: max(8, h.config.MaxPeers/4), IPColocationFactorWhitelist: loopback,

		BehaviourPenaltyWeight: -1, BehaviourPenaltyThreshold: 10, BehaviourPenaltyDecay: pubsub.ScoreParameterDecay(2 * time.Minute),

		DecayInterval: time.Second, DecayToZero: 0.01, RetainScore: time.Minute,
	}, &pubsub.PeerScoreThresholds{
		GossipThreshold: -100, PublishThreshold: -200, GraylistThreshold: -400, OpportunisticGraftThreshold: 1,
	})
}
