package syncer

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/wire"
)

// A first-release node takes a message of an unknown kind for an offence, but drops a
// reply that nothing waits for. So a node tells what it speaks in a greeting that is
// dressed as such a reply, and sends nothing new to a peer that has not greeted it.

const (
	greetingVersion = 1
	// maxGreetedUpgrades fit in an item on a network of the smallest blocks.
	maxGreetedUpgrades = 255
)

// GreetingTag stands where a reply has the hash of its request. It is no request's.
var GreetingTag = sha256.Sum256([]byte("mazzaroth sync greeting"))

// A Greeting says that its sender answers requests for headers, and what its rules are.
type Greeting struct {
	Ask      bool // the sender has had no greeting from the receiver
	Light    bool // the sender has no blocks to give, and no use for transactions
	Upgrades []Upgrade
}

// An Upgrade is a change of rules, as peers compare it.
type Upgrade struct {
	From  uint64 // the first position under it
	Rules Hash   // names it and all before it
}

// An Era is a stretch of the order under one set of rules. The first has no Upgrade.
type Era struct {
	Upgrade
	MaxBlockBytes, MaxMergeSet uint64
}

// Message returns the greeting in its dress.
func (g *Greeting) Message() *Message {
	b := appendFlag(appendFlag([]byte{greetingVersion}, g.Ask), g.Light)
	b = binary.BigEndian.AppendUint16(b, uint16(len(g.Upgrades)))
	for _, u := range g.Upgrades {
		b = append(binary.BigEndian.AppendUint64(b, u.From), u.Rules[:]...)
	}
	return &Message{Kind: KindBlocks, Tag: GreetingTag, Items: [][]byte{b}}
}

// DecodeGreeting reads the first item of a message with [GreetingTag]. Further items
// are left to later releases.
func DecodeGreeting(item []byte) (*Greeting, error) {
	r := messageReader{Reader: wire.NewReader(item)}
	if got := r.Uint8(); r.Err() == nil && got != greetingVersion {
		return nil, fmt.Errorf("%w: greeting version %d", errs.Version, got)
	}
	g := &Greeting{Ask: r.flag(), Light: r.flag()}
	var last uint64
	for range r.Count(r.count(0, maxGreetedUpgrades), 8+len(Hash{})) {
		u := Upgrade{From: r.Uint64(), Rules: r.Array()}
		if u.From <= last {
			r.refuse(errs.Encoding, "an upgrade from %d after one from %d", u.From, last)
		}
		g.Upgrades, last = append(g.Upgrades, u), u.From
	}
	if err := r.close(); err != nil {
		return nil, err
	}
	return g, nil
}

// terms are how a peer's rules stand to this node's.
type terms struct {
	greeted, light bool
	// parting is the first position that the two put under different rules. A block
	// from there on might look like an offence to the peer, so it is sent none.
	parting uint64
	// upgradeAt is where the peer has an upgrade that this node lacks, or 0.
	upgradeAt uint64
	// maxBlockBytes is the largest limit of the eras that they share.
	maxBlockBytes uint64
}

// termsOf takes a peer without a greeting for one of the first release.
func (s *Syncer) termsOf(g *Greeting) terms {
	t := terms{parting: math.MaxUint64, maxBlockBytes: s.config.Eras[0].MaxBlockBytes}
	var theirs []Upgrade
	if g != nil {
		t.greeted, t.light, theirs = true, g.Light, g.Upgrades
	}
	ours := s.config.Eras[1:]
	for ; len(ours) > 0 && len(theirs) > 0 && ours[0].Upgrade == theirs[0]; ours, theirs = ours[1:], theirs[1:] {
		t.maxBlockBytes = max(t.maxBlockBytes, ours[0].MaxBlockBytes)
	}
	if len(theirs) > 0 {
		t.upgradeAt, t.parting = theirs[0].From, theirs[0].From
	}
	if len(ours) > 0 {
		t.parting = min(t.parting, ours[0].From)
	}
	return t
}

func (s *Syncer) greet(p *peer) {
	g := Greeting{Ask: !p.greeted, Light: s.config.Light}
	for _, era := range s.config.Eras[1:] {
		g.Upgrades = append(g.Upgrades, era.Upgrade)
	}
	s.send(p, g.Message().Encode())
}

// regreet makes up for a lost greeting, and for an old one that came late.
func (s *Syncer) regreet(p *peer) {
	eager := !p.greeted && s.now < p.helloAt+2*s.timeout()
	if p.status != nil && (s.now%s.timeout() == 0 || eager && s.now%s.beat() == 0) {
		s.greet(p)
	}
}

// takeGreeting drops one that it cannot read, as it would any reply that nothing waits for.
func (s *Syncer) takeGreeting(p *peer, item []byte) {
	g, err := DecodeGreeting(item)
	if err != nil {
		return
	}
	if t := s.termsOf(g); t != p.terms {
		p.terms, p.futile = t, attempt{}
	}
	if g.Ask && p.spend(helloCost) {
		s.greet(p)
	}
}

// whyParted says which side lacks an upgrade.
func (t *terms) whyParted() error {
	if t.upgradeAt == t.parting {
		return fmt.Errorf("%w: the peer has an upgrade at position %d that this node lacks", errs.Outdated, t.parting)
	}
	return fmt.Errorf("%w: the peer lacks the upgrade at position %d", errs.Outdated, t.parting)
}
