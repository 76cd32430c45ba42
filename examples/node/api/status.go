package api

import (
	"fmt"
	"net/http"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/node/p2p"
)

// Status is the reply to GET /status.
type Status struct {
	Best       mazzaroth.Hash    `json:"best"`
	Size       uint64            `json:"size"`
	StateRoot  mazzaroth.Hash    `json:"state_root"`
	Addresses  []string          `json:"addresses"`
	Network    mazzaroth.Hash    `json:"network"`
	Confirmed  mazzaroth.Hash    `json:"confirmed"`
	Final      mazzaroth.Hash    `json:"final"`
	Peers      int               `json:"peers"`
	CatchingUp bool              `json:"catching_up"`
	Mempool    int               `json:"mempool"`
	Miner      mazzaroth.Address `json:"miner"`
	Mined      int64             `json:"mined"`

	Name          string `json:"name"`
	Version       string `json:"version"`
	ConfirmedSize uint64 `json:"confirmed_size"`
	FinalSize     uint64 `json:"final_size"`
	// BlockRate and Hashrate are the network's, for each second of the last minute.
	BlockRate float64 `json:"block_rate"`
	Hashrate  float64 `json:"hashrate"`
	BPD       float64 `json:"bpd"`
	// Problems is empty while all is well.
	Problems []Problem `json:"problems"`
}

// A Problem is something that a person should look at.
type Problem struct {
	Kind   string    `json:"kind"`
	Detail string    `json:"detail"`
	Remedy string    `json:"remedy"`
	Since  time.Time `json:"since"`
}

// A Peer is a member of the reply to GET /peers.
type Peer struct {
	p2p.Peer
	State string `json:"state"`
	// Best and Size are those of the best block that it claims.
	Best mazzaroth.Hash `json:"best,omitzero"`
	Size uint64         `json:"size,omitzero"`
}

// Peers is the reply of the routes under /peers and /bans.
type Peers struct {
	Peers []Peer `json:"peers"`
}

// NewPeer is the body of POST /peers.
type NewPeer struct {
	Address string `json:"address"`
}

func (s *server) status(*http.Request) (Status, error) { return s.Node.Status(), nil }

func (s *server) peers(*http.Request) (Peers, error) { return Peers{s.Node.Peers()}, nil }

func (s *server) addPeer(r *http.Request) (Peers, error) {
	request, err := readRequest[NewPeer](r)
	if err != nil {
		return Peers{}, err
	}
	target, err := p2p.ParseAddress(request.Address)
	if err == nil {
		err = s.Host.Add(target)
	}
	return Peers{s.Node.Peers()}, err
}

func (s *server) onPeer(do func(peer.ID) error) func(*http.Request) (Peers, error) {
	return func(r *http.Request) (Peers, error) {
		id, err := peer.Decode(r.PathValue("id"))
		if err != nil {
			return Peers{}, fmt.Errorf("id: %w: %w", mazzaroth.ErrEncoding, err)
		}
		err = do(id)
		return Peers{s.Node.Peers()}, err
	}
}
