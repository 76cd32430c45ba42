package mazzaroth

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/mazzaroth-go/mazzaroth/internal/records"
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

// dropOutdated deals with a store that has blocks of other rules than the schedule's.
// A node that has missed an upgrade may have followed other such nodes past it. If it
// has confirmed none of their blocks, it takes them back, under the old rules.
func (e *Engine) dropOutdated(best *Header) error {
	followed := e.eras.named(best)
	if followed == nil {
		return fmt.Errorf("%w: Params.Upgrades would rewrite the past: the stored chain, now at position %d, has passed an upgrade that is missing or changed. "+
			"Put it back, or open the store with it and Rewind to before it", ErrConfig, best.Size-1)
	}
	config := e.config
	config.Params.Upgrades = config.Params.Upgrades[:followed.number]
	old, err := newEngine(config)
	if err != nil {
		return err
	}
	if _, err := old.readMeta(); err != nil {
		return err
	}
	recent, err := old.readRecent()
	if err != nil {
		return err
	}
	if err := old.load(recent); err != nil {
		return err
	}
	keep := old.points.best
	if next := followed.number + 1; next < len(e.eras) {
		missed := e.eras[next].from
		if confirmed := old.advance(old.points).confirmed.size() - 1; confirmed >= missed {
			return fmt.Errorf("%w: Params.Upgrades would rewrite the past: one starts at position %d, and the stored chain is confirmed without it up to %d. "+
				"Start it later, or open the store without it and Rewind to before it", ErrConfig, missed, confirmed)
		}
		keep = keep.upTo(missed)
	}
	_, err = old.Rewind(keep.hash)
	return err
}

// Reconsider tries a block again that was refused or found to have a wrong root, say
// after you have mended what [Config.CheckHeader] or the state machine relies on. Other
// verdicts may rest on that one, so it forgets them all, as a restart does. A block that
// was refused is not kept, and must come again.
//
// It fails with [ErrUnknownBlock] if the engine has neither the block nor a verdict on
// it, and otherwise as [Engine.Import] does.
func (e *Engine) Reconsider(block Hash) (Update, error) {
	return e.write(func(c *change) error {
		if e.index.entries[block] == nil && e.verdicts.Reason(block) == nil {
			return c.decline(unknownBlock(block))
		}
		e.edit(e.verdicts.Clear)
		for _, n := range e.index.list {
			n.wrongRoot = false
		}
		return e.retryRivals(c)
	})
}

// Rewind makes a block of the head chain the best one, and deletes every block that is
// not in its past, even a final one. It is an operator's way out of a split: rewind to
// before the fork, and the node follows the heaviest chain that its peers have. The
// update lists what was undone. It is all one write, and holds up all other calls.
// If the machine's rules have changed, so that reverting ends on a wrong root, a node with
// the whole history executes it again from genesis.
//
// It fails with [ErrUnknownBlock] for a block off the head chain, with [ErrPruned] if the
// node lacks the history to go on from there, and otherwise as [Engine.Import] does.
func (e *Engine) Rewind(block Hash) (Update, error) {
	return e.write(func(c *change) error {
		top, meta, err := e.rewindTarget(block)
		if err != nil {
			return c.decline(err)
		}
		if err := e.checkSoleWriter(); err != nil {
			return err
		}
		b := e.batch
		if err := e.execute(func() error { return e.undoAbove(c, b, top) }); err != nil {
			return err
		}
		if err := e.repool(c.update.Undone, b.Tx); err != nil {
			return err
		}
		if meta.Recent, err = e.relist(b, top.size(), meta.Floor); err != nil {
			return err
		}
		if top.size() < e.points.confirmed.size() {
			b.Set(records.ConfirmedKey, (&records.Confirmed{Block: block}).Encode())
		}
		e.noteUndone(c, top)
		if err := e.execute(func() error { return e.save(b, meta, e.reload) }); err != nil {
			return err
		}
		c.best, e.batch.Batch = e.points.best, b.Next()
		e.report(c)
		return nil
	})
}

// rewindTarget returns the block to rewind to, and the meta record afterwards.
func (e *Engine) rewindTarget(block Hash) (*entry, records.Meta, error) {
	meta := e.meta
	header, err := e.header(block)
	if err != nil {
		return nil, meta, err
	}
	if place, _, err := e.archive.Place(block); err != nil || place.Via != block {
		return nil, meta, cmp.Or(err, fmt.Errorf("%w on the head chain", unknownBlock(block)))
	}
	if meta.Best = block; header.Size < e.points.final.size() {
		meta.Final, meta.Floor = block, min(meta.Floor, e.config.Params.floorBelow(header.Size))
	}
	if header.Size < meta.First || meta.First > 0 && meta.Floor < e.meta.Floor && meta.Floor <= meta.First {
		return nil, meta, fmt.Errorf("%w: this node cannot go back to block %v; start afresh, or from a snapshot", ErrPruned, block)
	}
	return &entry{hash: block, header: *header}, meta, nil
}

// undoAbove takes the positions after a head-chain block out of the state and the store.
func (e *Engine) undoAbove(c *change, b batch, top *entry) error {
	if err := e.cursor.settle(); err != nil {
		return err
	}
	undone, err := e.undoFrom(c, b, top.size())
	if err != nil {
		return err
	}
	if err := e.cursor.revert(undone); err != nil {
		return err
	}
	e.cursor.base = top
	if err := checkRoot(e.machine, &top.header); err == nil {
		return flushInto(b, e.machine)
	} else if !errors.Is(err, ErrStateRoot) || e.meta.First > 0 {
		return err
	}
	return e.replay(b, top)
}

// replay makes the state of a head-chain block anew from genesis, and has the batch
// replace the stored one. A machine may be unable to take back what an older one did.
func (e *Engine) replay(b batch, top *entry) error {
	machine, err := e.config.newMachine()
	if err != nil {
		return err
	}
	c := cursor{machine: machine, index: e.index, archive: e.archive, closing: &e.closing}
	for position := uint64(1); position < top.size(); position, c.tail = position+1, nil {
		steps, err := e.archive.steps(position, position+1)
		if err == nil {
			err = c.run(steps, false)
		}
		if err != nil {
			return err
		}
	}
	state, err := machine.Flush()
	if err != nil {
		return err
	}
	state = slices.DeleteFunc(state, func(r Record) bool { return len(r.Value) == 0 })
	sortRecords(state)
	stale, err := e.archive.state()
	if err != nil {
		return err
	}
	for _, old := range stale {
		if _, kept := slices.BinarySearchFunc(state, old.Key, func(r Record, key []byte) int { return bytes.Compare(r.Key, key) }); !kept {
			b.Add(records.StateKind, old.Key, nil)
		}
	}
	return cmp.Or(b.addState(state), loadState(e.machine, slices.Values(state), &top.header))
}

// relist deletes the blocks from the floor up that are not among the first positions of
// the order, and lists the others as recent. It returns how many are then listed.
func (e *Engine) relist(b batch, positions, floor uint64) (uint64, error) {
	sizes := make(map[Hash]uint64)
	for _, n := range e.index.list {
		sizes[n.hash] = n.size()
	}
	if floor < e.meta.Floor {
		if err := e.archive.headersFrom(floor, sizes); err != nil {
			return 0, err
		}
	}
	var listed uint64
	for _, block := range e.expired {
		if _, ok := sizes[block]; !ok {
			listed++
		}
	}
	for block, size := range sizes {
		place, ordered, err := e.archive.Place(block)
		if err != nil {
			return 0, err
		}
		if ordered && (place.Position < positions || place.Position == records.Nowhere) {
			b.setRecent(block, size)
			listed++
			continue
		}
		b.DeleteBlock(block)
		b.Set(records.Key(records.RecentKind, block), nil)
		b.Set(records.Key(records.IdleKind, block), nil)
	}
	return listed, nil
}
