package mazzaroth

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"sort"
)

// An Upgrade changes a running network's rules. Give every node the same one, in
// [Params.Upgrades], well before the chain reaches it. A field left zero keeps its value,
// and the others have the ranges that they have in [Params]. docs/launching.md has a guide.
//
// Window, Order, MergeDepth and FinalityDepth cannot change: what nodes have weighed and
// pruned rests on them.
type Upgrade struct {
	// From is where it starts. A block is under it if its own position, which is its
	// [Header.Size] less 1, is at least this. It must be at least 1.
	From uint64 `json:"from"`
	// Name is for people, and for your state machine to find it by. At most 255 bytes.
	Name string `json:"name,omitempty"`
	// Custom stands for the changes in your own components, as [Params.Custom] does.
	Custom Hash `json:"custom,omitzero"`
	// HeaderVersion is 2, which is also the default: version 1 cannot tell which rules a
	// block is under. So an upgrade that sets only From moves a network to version 2.
	HeaderVersion uint64 `json:"header_version,omitempty"`

	MaxBlockBytes uint64 `json:"max_block_bytes,omitempty"`
	MaxParents    uint64 `json:"max_parents,omitempty"`
	MaxMergeSet   uint64 `json:"max_merge_set,omitempty"`
	// Rewards replace the schedule from their first step on. That may not be before the
	// upgrade; a From of 0 stands for the upgrade's own.
	Rewards []Reward `json:"rewards,omitempty"`

	// Target, if set, starts the difficulty afresh from there, as [Params.InitialTarget]
	// does at genesis. It is needed to change Difficulty or Epoch, or to ease EasiestTarget.
	Target        Target         `json:"target,omitzero"`
	EasiestTarget Target         `json:"easiest_target,omitzero"`
	Difficulty    DifficultyRule `json:"difficulty,omitempty"`
	PBPD          uint64         `json:"pbpd,omitempty"`
	Curve         Curve          `json:"curve,omitempty"`
	Epoch         uint64         `json:"epoch,omitempty"`
	Slack         uint64         `json:"slack,omitempty"`
	// Clock adds a clock, or changes its bounds. None can be taken away.
	Clock Clock `json:"clock,omitzero"`

	// ProofOfWork changes the function; "sha256" is the built-in one.
	ProofOfWork string `json:"proof_of_work,omitempty"`
	// AttemptWork keeps blocks as heavy as they were when the function changes. If miners
	// will make a million times fewer attempts a second, set it to a million. Otherwise one
	// old block would outweigh a million new ones. It is 1 again with each new ProofOfWork.
	AttemptWork uint64 `json:"attempt_work,omitempty"`
}

const maxUpgrades = 255

// Era returns how many of the upgrades are in force at a position of the order: 0 before
// the first, and i from Upgrades[i-1].From on. A block belongs to the era of its own
// position, Size - 1, and obeys that era's [Params.Rules].
func (p Params) Era(position uint64) int {
	return sort.Search(len(p.Upgrades), func(i int) bool { return p.Upgrades[i].From > position })
}

// Rules returns the parameters as they stand in an era, with their defaults and without
// Upgrades. They are for reading: their ID is not the network's. It fails as
// [Params.WithDefaults] does, and with [ErrConfig] if there is no such era.
func (p Params) Rules(era int) (Params, error) {
	p, err := p.WithDefaults()
	if err != nil {
		return Params{}, err
	}
	if era < 0 || era > len(p.Upgrades) {
		return Params{}, fmt.Errorf("%w: there is no era %d with %d upgrades", ErrConfig, era, len(p.Upgrades))
	}
	all, err := p.amendments()
	if err != nil {
		return Params{}, err
	}
	all[era].Balances = p.Balances
	return all[era], nil
}

// amendments returns each era's parameters, without Balances. p has its defaults.
func (p *Params) amendments() ([]Params, error) {
	if len(p.Upgrades) > maxUpgrades {
		return nil, fmt.Errorf("%w: there are %d Upgrades, the limit is %d", ErrConfig, len(p.Upgrades), maxUpgrades)
	}
	all, after := []Params{*p}, uint64(0)
	all[0].Balances, all[0].Upgrades = nil, nil
	for i := range p.Upgrades {
		u := &p.Upgrades[i]
		amended, err := u.amend(all[i], after)
		if err != nil {
			return nil, fmt.Errorf("in Upgrades[%d]: %w", i, err)
		}
		all, after = append(all, amended), u.From
	}
	return all, nil
}

// amend returns what the upgrade makes of p, which has held since the position after.
func (u *Upgrade) amend(p Params, after uint64) (Params, error) {
	before := p
	p.HeaderVersion, p.Custom = cmp.Or(u.HeaderVersion, headerVersion2), cmp.Or(u.Custom, p.Custom)
	p.MaxBlockBytes = cmp.Or(u.MaxBlockBytes, p.MaxBlockBytes)
	p.MaxParents, p.MaxMergeSet = cmp.Or(u.MaxParents, p.MaxParents), cmp.Or(u.MaxMergeSet, p.MaxMergeSet)
	p.Difficulty, p.PBPD = cmp.Or(u.Difficulty, p.Difficulty), cmp.Or(u.PBPD, p.PBPD)
	p.Epoch, p.Slack, p.Clock = cmp.Or(u.Epoch, p.Epoch), cmp.Or(u.Slack, p.Slack), cmp.Or(u.Clock, p.Clock)
	if p.EasiestTarget = cmp.Or(u.EasiestTarget, p.EasiestTarget); p.InitialTarget.compare(p.EasiestTarget) > 0 {
		p.InitialTarget = p.EasiestTarget
	}
	p.InitialTarget = cmp.Or(u.Target, p.InitialTarget)
	if len(u.Curve) > 0 {
		p.Curve = u.Curve
	}
	if u.ProofOfWork != "" {
		p.ProofOfWork, p.AttemptWork = u.ProofOfWork, 0
	}
	p.AttemptWork = cmp.Or(u.AttemptWork, p.AttemptWork)
	if len(u.Rewards) > 0 {
		first := cmp.Or(u.Rewards[0].From, u.From)
		if first < u.From {
			return p, fmt.Errorf("%w: its Rewards start at %d, before the upgrade does", ErrConfig, first)
		}
		kept := sort.Search(len(p.Rewards), func(i int) bool { return p.Rewards[i].From >= first })
		p.Rewards = slices.Concat(p.Rewards[:kept], u.Rewards)
		p.Rewards[kept].From = first
	}

	restarts := p.Difficulty != before.Difficulty || p.Epoch != before.Epoch || p.EasiestTarget.compare(before.EasiestTarget) > 0
	switch {
	case u.From <= after:
		return p, fmt.Errorf("%w: From is %d, and must be more than %d", ErrConfig, u.From, after)
	case len(u.Name) > maxShortField:
		return p, fmt.Errorf("%w: Name has %d bytes, the limit is %d", ErrConfig, len(u.Name), maxShortField)
	case p.HeaderVersion != headerVersion2:
		return p, fmt.Errorf("%w: HeaderVersion is %d, and an upgrade needs 2", ErrConfig, p.HeaderVersion)
	case restarts && u.Target == Target{}:
		return p, fmt.Errorf("%w: changing Difficulty or Epoch, or easing EasiestTarget, needs a Target to start from", ErrConfig)
	}
	return p.WithDefaults()
}

// An era is the rules from one upgrade to the next.
type era struct {
	number  int
	from    uint64 // the first position
	params  Params // without Balances
	version uint8  // as headers state them
	rules   Hash

	controller DifficultyController
	restarted  uint64      // the position from which the controller last started afresh
	pow        ProofOfWork // nil for SHA-256
}

// A schedule is a network's eras, in order.
type schedule []*era

// schedule needs a Config with its defaults.
func (c *Config) schedule() (s schedule, err error) {
	all, err := c.Params.amendments()
	if err != nil {
		return nil, err
	}
	for i, p := range all {
		r := &era{number: i, params: p, version: uint8(p.HeaderVersion), controller: c.Difficulty}
		if i > 0 {
			u, id := &c.Params.Upgrades[i-1], p.id()
			r.from, r.restarted = u.From, s[i-1].restarted
			if u.Target != (Target{}) {
				r.restarted = u.From
			}
			r.rules = hashOfParts([]byte("mazzaroth upgrade 1"), s[i-1].rules[:],
				binary.BigEndian.AppendUint64(nil, u.From), u.Target[:], id[:], []byte(u.Name))
		}
		if p.ProofOfWork != "" {
			if r.pow = c.ProofsOfWork[p.ProofOfWork]; r.pow == nil {
				return nil, fmt.Errorf("%w: Params name the proof of work %q, which Config.ProofsOfWork lacks", ErrConfig, p.ProofOfWork)
			}
		}
		if r.controller == nil {
			if r.controller, err = NewController(p); err != nil {
				return nil, err
			}
		}
		s = append(s, r)
	}
	return s, nil
}

func (s schedule) at(position uint64) *era {
	i := len(s) - 1
	for s[i].from > position {
		i--
	}
	return s[i]
}

// of returns the era of a block, by the size that it states.
func (s schedule) of(h *Header) *era { return s.at(max(h.Size, 1) - 1) }

// most returns the largest value that a limit has in any era.
func (s schedule) most(limit func(*Params) uint64) (most uint64) {
	for _, r := range s {
		most = max(most, limit(&r.params))
	}
	return most
}

func (s schedule) maxBlockBytes() uint64 {
	return s.most(func(p *Params) uint64 { return p.MaxBlockBytes })
}

// largestHeader returns the length of the longest header that the era allows.
func (r *era) largestHeader() uint64 {
	return uint64((&Header{Version: r.version}).encodedLen()) + r.params.MaxParents*uint64(len(Hash{})) + 2*maxShortField
}

// named returns the era whose rules a header states, or nil.
func (s schedule) named(h *Header) *era {
	for _, r := range s {
		if r.rules == h.Rules && r.version == h.Version&^1 { // Versions 0 and 1 are the same.
			return r
		}
	}
	return nil
}

// check reports whether a header is under the rules that hold at its position.
func (s schedule) check(h *Header) error {
	switch stated, due := s.named(h), s.of(h); {
	case stated == due:
		return nil
	case stated != nil && stated.number < due.number:
		return fmt.Errorf("%w: the block's miner lacks the upgrade at position %d", ErrOutdated, s[stated.number+1].from)
	}
	return fmt.Errorf("%w: the block is under an upgrade that this node does not have at position %d", ErrOutdated, max(h.Size, 1)-1)
}
