package mazzaroth

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"math/bits"
	"reflect"
	"slices"
	"time"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
	"github.com/mazzaroth-go/mazzaroth/internal/quoted"
)

// An OrderRule says how blocks are weighed.
type OrderRule string

const (
	// OrderDefault weighs a block by the work that it merges within the window.
	OrderDefault OrderRule = "default"
	// OrderPaper weighs a block by its size. It is there for study: a secret
	// miner with any share of the hashrate can overtake it.
	OrderPaper OrderRule = "paper"
)

// A DifficultyRule says how targets are set.
type DifficultyRule string

const (
	// DifficultyDefault steers by running means of target and distance.
	DifficultyDefault DifficultyRule = "default"
	// DifficultyPaper steers by the parents' targets and the block's own
	// distance. It is there for study: it swings widely.
	DifficultyPaper DifficultyRule = "paper"
	// DifficultyFixed keeps [Params.InitialTarget] for ever. It is for tests.
	DifficultyFixed DifficultyRule = "fixed"
)

// Params are the rules that all nodes of a network share. A field left zero gets
// its default, and defaults never change. Every field but Upgrades is part of the network's
// [Params.ID], so networks that differ in one refuse each other's blocks and
// transactions. A field that a later release adds will not change the ID while it is zero.
//
// For a new public network, start from [NewParams].
type Params struct {
	// Name tells apart networks that are otherwise the same. At most 255 bytes.
	Name string `json:"name,omitempty"`
	// Custom stands for what this package cannot see: set it to a hash of the
	// settings and rules of any component that you swap in, as they are at launch. To
	// change them later, leave this alone and set [Upgrade.Custom].
	Custom Hash `json:"custom,omitzero"`
	// HeaderVersion is 2, or 0 for version 1. A clock and proofs of acceptance need
	// version 2, which is the default if there is a Clock.
	HeaderVersion uint64 `json:"header_version,omitempty"`

	// Order defaults to [OrderDefault].
	Order OrderRule `json:"order,omitempty"`
	// Window is the depth up to which a merged block adds weight. It must be at
	// least 3 times the distance that PBPD stands for. The default is that,
	// rounded up to a multiple of 16: 64 at PBPD 5.
	Window uint64 `json:"window,omitempty"`
	// MaxParents is 2 to 255. Default 16.
	MaxParents uint64 `json:"max_parents,omitempty"`
	// MaxMergeSet is the most blocks that one block merges: 1 to 65,536. Default 600.
	MaxMergeSet uint64 `json:"max_merge_set,omitempty"`
	// MergeDepth is the greatest depth of a merged block: 8 to 2^24. Default 4,096.
	MergeDepth uint64 `json:"merge_depth,omitempty"`
	// ConfirmationDepth is the [Engine.Score] that confirms a block, unless a node sets its
	// own: up to 2^32. Default 12 times Window; a fixed rate allows less: see [NewParams].
	ConfirmationDepth uint64 `json:"confirmation_depth,omitempty"`
	// FinalityDepth says when a block is final, and so never undone: once it is this deep
	// in size, and leads by this many times its work. Up to 2^32. Default 65,536.
	// What is final counts as confirmed too.
	FinalityDepth uint64 `json:"finality_depth,omitempty"`
	// MaxBlockBytes bounds an encoded block: 16 KiB to 32 MiB. Default 256 KiB.
	MaxBlockBytes uint64 `json:"max_block_bytes,omitempty"`

	// Difficulty defaults to [DifficultyDefault].
	Difficulty DifficultyRule `json:"difficulty,omitempty"`
	// PBPD is the number of blocks per network delay to aim for: up to 1,024. Default 5.
	PBPD uint64 `json:"pbpd,omitempty"`
	// Curve defaults to that of the paper's reference network.
	Curve Curve `json:"curve,omitempty"`
	// EasiestTarget bounds every target. Without a Clock, it is all that slows a lone miner.
	// The default, TargetFor(65536), suits experiments only.
	EasiestTarget Target `json:"easiest_target,omitzero"`
	// InitialTarget is the target of genesis. Default EasiestTarget.
	InitialTarget Target `json:"initial_target,omitzero"`
	// Epoch is how many blocks pass between changes of the long target, which bounds
	// how easy blocks get: up to 2^32. Default 1,209,600.
	Epoch uint64 `json:"epoch,omitempty"`
	// Slack is how much easier the long target is than the epoch called for:
	// up to 1,024. Default 4, or 1 with [DifficultyPaper].
	Slack uint64 `json:"slack,omitempty"`
	// Clock, if set, bounds the mean time between blocks, and gives headers a time.
	Clock Clock `json:"clock,omitzero"`
	// ProofOfWork names one of [Config.ProofsOfWork], in at most 255 bytes. The default
	// is the built-in "sha256".
	ProofOfWork string `json:"proof_of_work,omitempty"`
	// AttemptWork is how much work one attempt of that function counts for: a block's
	// proof must be below its target times this. Default 1. See [Upgrade.AttemptWork].
	AttemptWork uint64 `json:"attempt_work,omitempty"`

	// Balances are the [Ledger]'s accounts at genesis. Their sum must fit in 64 bits.
	Balances map[Address]uint64 `json:"balances,omitempty"`
	// Rewards is the [Ledger]'s schedule of block rewards, in ascending order of
	// From, with at most 1,024 steps. Without one, blocks earn only fees.
	Rewards []Reward `json:"rewards,omitempty"`

	// Upgrades change the rules from some position on. They are in ascending order of
	// From, and are at most 255. Adding one does not change the network's ID.
	Upgrades []Upgrade `json:"upgrades,omitempty"`
}

// A Clock bounds the mean time between blocks, in milliseconds: 1 to 86,400,000, which
// is a day. Between the bounds, the DAG's shape steers difficulty. Equal bounds give a
// fixed rate. The zero Clock is none.
type Clock struct {
	ShortestMillis uint64 `json:"shortest_millis"`
	LongestMillis  uint64 `json:"longest_millis"`
}

// A Reward is a step in the schedule of block rewards.
type Reward struct {
	// From is the first position in the order that earns Amount. The step lasts
	// until the next one. Genesis, at position 0, earns nothing.
	From   uint64 `json:"from"`
	Amount uint64 `json:"amount"`
}

const (
	maxRewardSteps = 1024
	maxBlockMillis = 24 * 60 * 60 * 1000
	builtInWork    = "sha256"
)

// NewParams returns the parameters of a new public network. It has the new header, and a
// [Clock] that holds the mean time between blocks at blockTime: 100 ms to a day, in whole
// milliseconds. Hashrate is how many attempts a second you expect of all miners together.
// A guess that is too low, or up to 256 times too high, is corrected within some thousand
// blocks. An empty name, or a number out of range, gives [ErrConfig].
//
// The depths suit a network that a block crosses in 5 seconds. A block is confirmed at a
// score of 4 windows, or 256 if that is more. It is final after about 12 hours, or later
// if blocks are slow. Add Balances and Rewards, and a ProofOfWork if you have one.
func NewParams(name string, hashrate uint64, blockTime time.Duration) (Params, error) {
	const (
		delay, finality = 5 * time.Second, 12 * time.Hour
		fastest         = 100 * time.Millisecond
	)
	switch {
	case name == "" || hashrate == 0:
		return Params{}, fmt.Errorf("%w: a new network needs a name, and a hashrate of at least 1", ErrConfig)
	case blockTime < fastest || blockTime > maxBlockMillis*time.Millisecond || blockTime%time.Millisecond != 0:
		return Params{}, fmt.Errorf("%w: the block time is %v, and must be %v to a day, in whole milliseconds", ErrConfig, blockTime, fastest)
	}
	millis := uint64(blockTime.Milliseconds())
	targetFor := func(divisor uint64) Target {
		attempts, target := uint256.NewInt(hashrate), new(uint256.Int).SetAllOne()
		if attempts.Div(attempts.Mul(attempts, uint256.NewInt(millis)), uint256.NewInt(milli*divisor)); attempts.IsZero() {
			return target.Bytes32()
		}
		return target.Div(target, attempts).Bytes32()
	}
	p := Params{
		Name: name, HeaderVersion: headerVersion2, Clock: Clock{ShortestMillis: millis, LongestMillis: millis},
		PBPD: max(2, uint64((delay+blockTime-1)/blockTime)), InitialTarget: targetFor(1), EasiestTarget: targetFor(256),
	}
	full, err := p.WithDefaults()
	if err != nil {
		return Params{}, err
	}
	p.Window, p.ConfirmationDepth, p.MergeDepth = full.Window, max(4*full.Window, 256), 64*full.Window
	p.FinalityDepth = max(2*p.MergeDepth, uint64(finality/blockTime))
	return p, nil
}

// WithDefaults returns a copy of p, sharing no memory with it, in which every
// default is filled in. A field out of range gives an [ErrConfig] that names it.
func (p Params) WithDefaults() (Params, error) {
	p = p.clone()
	p.Order = cmp.Or(p.Order, OrderDefault)
	p.Difficulty = cmp.Or(p.Difficulty, DifficultyDefault)
	p.EasiestTarget = cmp.Or(p.EasiestTarget, TargetFor(1<<16))
	p.InitialTarget = cmp.Or(p.InitialTarget, p.EasiestTarget)
	if len(p.Curve) == 0 {
		p.Curve = defaultCurve()
	}
	slack := uint64(4)
	if p.Difficulty == DifficultyPaper {
		slack = 1
	}
	err := cmp.Or(
		p.Curve.check(),
		errs.Settle("PBPD", &p.PBPD, 5, 1, 1024),
		errs.Settle("MaxParents", &p.MaxParents, 16, 2, maxShortField),
		errs.Settle("MaxMergeSet", &p.MaxMergeSet, 600, 1, 1<<16),
		errs.Settle("MergeDepth", &p.MergeDepth, 4096, 8, 1<<24),
		errs.Settle("FinalityDepth", &p.FinalityDepth, 65536, 1, 1<<32),
		errs.Settle("MaxBlockBytes", &p.MaxBlockBytes, 256<<10, 16<<10, blockBytesCeiling),
		errs.Settle("Epoch", &p.Epoch, 2016*10*60, 1, 1<<32),
		errs.Settle("Slack", &p.Slack, slack, 1, 1024),
	)
	if err != nil {
		return Params{}, err
	}
	leastWindow := (3*p.Curve.milliDistance(p.PBPD) + milli - 1) / milli
	err = cmp.Or(
		errs.Settle("Window", &p.Window, (leastWindow+15)/16*16, leastWindow, 1<<24),
		errs.Settle("ConfirmationDepth", &p.ConfirmationDepth, 12*p.Window, 1, 1<<32),
		p.checkRules(),
		p.checkMoney(),
		p.settleHeader(),
	)
	if err == nil {
		_, err = p.amendments()
	}
	if err != nil {
		return Params{}, err
	}
	return p, nil
}

// settleHeader checks the fields that the first header version did without. Each has
// zero as the one spelling of its default, so that an old network keeps its ID.
func (p *Params) settleHeader() error {
	switch c := p.Clock; {
	case c != Clock{} && (c.ShortestMillis == 0 || c.ShortestMillis > c.LongestMillis || c.LongestMillis > maxBlockMillis):
		return fmt.Errorf("%w: Clock is %d to %d ms, and must have 1 <= shortest <= longest <= %d", ErrConfig, c.ShortestMillis, c.LongestMillis, maxBlockMillis)
	case p.HeaderVersion > headerVersion2:
		return fmt.Errorf("%w: HeaderVersion is %d, and this release knows 1 and 2", ErrConfig, p.HeaderVersion)
	case c != Clock{} && p.HeaderVersion == 1:
		return fmt.Errorf("%w: a Clock needs HeaderVersion 2", ErrConfig)
	case len(p.ProofOfWork) > maxShortField:
		return fmt.Errorf("%w: ProofOfWork has %d bytes, the limit is %d", ErrConfig, len(p.ProofOfWork), maxShortField)
	case c != Clock{}:
		p.HeaderVersion = headerVersion2
	case p.HeaderVersion == 1:
		p.HeaderVersion = 0
	}
	if p.AttemptWork == 1 {
		p.AttemptWork = 0
	}
	if p.ProofOfWork == builtInWork {
		p.ProofOfWork = ""
	}
	if p.ProofOfWork == "" && p.AttemptWork != 0 {
		return fmt.Errorf("%w: AttemptWork needs a ProofOfWork other than %s", ErrConfig, builtInWork)
	}
	return nil
}

func (p *Params) checkRules() error {
	switch {
	case len(p.Name) > maxShortField:
		return fmt.Errorf("%w: Name has %d bytes, the limit is %d", ErrConfig, len(p.Name), maxShortField)
	case p.Order != OrderDefault && p.Order != OrderPaper:
		return fmt.Errorf("%w: Order is %q, and must be default or paper", ErrConfig, p.Order)
	case p.Difficulty != DifficultyDefault && p.Difficulty != DifficultyPaper && p.Difficulty != DifficultyFixed:
		return fmt.Errorf("%w: Difficulty is %q, and must be default, paper or fixed", ErrConfig, p.Difficulty)
	case p.InitialTarget.compare(p.EasiestTarget) > 0:
		return fmt.Errorf("%w: InitialTarget is easier than EasiestTarget", ErrConfig)
	case p.InitialTarget.compare(hardestTarget) < 0:
		return fmt.Errorf("%w: InitialTarget and EasiestTarget must be above 2^128", ErrConfig)
	}
	return nil
}

func (p *Params) checkMoney() error {
	var total, carry uint64
	for _, balance := range p.Balances {
		if total, carry = bits.Add64(total, balance, 0); carry != 0 {
			return fmt.Errorf("%w: the sum of Balances does not fit in 64 bits", ErrConfig)
		}
	}
	if len(p.Rewards) > maxRewardSteps {
		return fmt.Errorf("%w: Rewards has %d steps, the limit is %d", ErrConfig, len(p.Rewards), maxRewardSteps)
	}
	for i := 1; i < len(p.Rewards); i++ {
		if p.Rewards[i].From <= p.Rewards[i-1].From {
			return fmt.Errorf("%w: Rewards step %d does not start after step %d", ErrConfig, i, i-1)
		}
	}
	return nil
}

func (p Params) clone() Params {
	p.Curve = slices.Clone(p.Curve)
	p.Balances = maps.Clone(p.Balances)
	p.Rewards = slices.Clone(p.Rewards)
	p.Upgrades = slices.Clone(p.Upgrades)
	for i := range p.Upgrades {
		u := &p.Upgrades[i]
		u.Curve, u.Rewards = slices.Clone(u.Curve), slices.Clone(u.Rewards)
	}
	return p
}

// ID returns the network's identity: the hash of its parameters with their
// defaults filled in. It fails as [Params.WithDefaults] does.
func (p Params) ID() (Hash, error) {
	p, err := p.WithDefaults()
	if err != nil {
		return Hash{}, err
	}
	return p.id(), nil
}

// id is ID for parameters that have their defaults.
func (p *Params) id() Hash {
	var b []byte
	numbers := func(values ...uint64) {
		for _, v := range values {
			b = binary.BigEndian.AppendUint64(b, v)
		}
	}
	for _, text := range []string{p.Name, string(p.Order), string(p.Difficulty)} {
		b = append(append(b, byte(len(text))), text...)
	}
	b = slices.Concat(b, p.Custom[:], p.EasiestTarget[:], p.InitialTarget[:])
	numbers(p.Window, p.MaxParents, p.MaxMergeSet, p.MergeDepth, p.ConfirmationDepth,
		p.FinalityDepth, p.MaxBlockBytes, p.PBPD, p.Epoch, p.Slack)
	numbers(uint64(len(p.Curve)))
	for _, point := range p.Curve {
		numbers(point.BPD, point.MilliDistance)
	}
	numbers(uint64(len(p.Rewards)))
	for _, step := range p.Rewards {
		numbers(step.From, step.Amount)
	}
	numbers(uint64(len(p.Balances)))
	byBytes := func(a, b Address) int { return Hash(a).Compare(Hash(b)) }
	for _, address := range slices.SortedFunc(maps.Keys(p.Balances), byBytes) {
		b = append(b, address[:]...)
		numbers(p.Balances[address])
	}
	if p.HeaderVersion != 0 || p.ProofOfWork != "" {
		numbers(p.HeaderVersion, p.Clock.ShortestMillis, p.Clock.LongestMillis, p.AttemptWork)
		b = append(append(b, byte(len(p.ProofOfWork))), p.ProofOfWork...)
	}
	return hashOfParts([]byte("mazzaroth network 1"), b)
}

// Warnings lists what is unsafe about p for a public network, and why: one sentence each,
// which starts with a field's name. Such parameters are accepted all the same, since tests
// and studies need them. Show the list to whoever launches a network or runs a node.
//
// The defaults have none. Neither do parameters that [Params.WithDefaults] refuses. No
// warning can tell whether the targets suit the real hashrate.
func (p Params) Warnings() []string {
	p, err := p.WithDefaults()
	if err != nil {
		return nil
	}
	eras, _ := p.amendments()
	var warnings, before []string
	for era := range eras {
		found := eras[era].hazards()
		for _, warning := range found {
			if era == 0 {
				warnings = append(warnings, warning)
			} else if !slices.Contains(before, warning) {
				warnings = append(warnings, fmt.Sprintf("%s (from the upgrade at position %d)", warning, p.Upgrades[era-1].From))
			}
		}
		before = found
	}
	return warnings
}

// hazards are the warnings of one era. docs/limits.md tells where the thresholds come from.
func (p *Params) hazards() (found []string) {
	warn := func(unsafe bool, format string, args ...any) {
		if unsafe {
			found = append(found, fmt.Sprintf(format, args...))
		}
	}
	window := fmt.Sprintf("Window, which is %d at PBPD %d", p.Window, p.PBPD)
	warn(p.FinalityDepth < 12*p.Window, "FinalityDepth %d is under %d (12 times %s): nodes may make different blocks final, which splits the network for good",
		p.FinalityDepth, 12*p.Window, window)
	warn(p.FinalityDepth >= 12*p.Window && p.FinalityDepth < p.ConfirmationDepth,
		"FinalityDepth %d is under ConfirmationDepth %d: final blocks count as confirmed, so blocks are confirmed sooner than was asked",
		p.FinalityDepth, p.ConfirmationDepth)
	warn(p.MergeDepth < 4*p.Window, "MergeDepth %d is under %d (4 times %s): honest blocks that come late are never ordered, and their transactions and rewards are lost",
		p.MergeDepth, 4*p.Window, window)
	windows := uint64(3)
	if p.Difficulty != DifficultyFixed && (p.Clock == Clock{} || p.Clock.ShortestMillis != p.Clock.LongestMillis) {
		windows = 8 // Where the shape steers, a miner can make blocks cheap, and its head start counts for more of them.
	}
	warn(p.ConfirmationDepth < max(windows*p.Window, 160), "ConfirmationDepth %d is under %d (at least 160, and %d times %s): a third of the hashrate may undo confirmed blocks",
		p.ConfirmationDepth, max(windows*p.Window, 160), windows, window)
	warn(p.MaxParents < uint64(bits.Len64(p.PBPD)), "MaxParents %d is under %d, too few for PBPD %d: tips pile up, the network slows, and blocks are merged too late to be paid",
		p.MaxParents, bits.Len64(p.PBPD), p.PBPD)
	warn(2*p.MaxMergeSet < p.PBPD, "MaxMergeSet %d is under half of PBPD %d: merging falls behind mining, and many blocks are never ordered", p.MaxMergeSet, p.PBPD)
	measured := p.Curve[len(p.Curve)-1].BPD
	warn(p.PBPD > 2*measured, "PBPD %d is over twice the last point of Curve, BPD %d: the least Window is a guess, and honest reorgs may outgrow it", p.PBPD, measured)

	warn(p.Order == OrderPaper, "Order paper is for study: a secret miner with any share of the hashrate can overtake the network")
	warn(p.Difficulty == DifficultyPaper, "Difficulty paper is for study: the target swings widely, and a miner can steer it")
	warn(p.Difficulty == DifficultyFixed, "Difficulty fixed is for tests: more hashrate means more blocks, without limit")
	if p.Difficulty != DifficultyFixed && p.Clock == (Clock{}) {
		const cheap = "a miner with a fast link can make blocks that much cheaper, and flood the network"
		room := p.EasiestTarget.Int()
		room.Div(room, p.InitialTarget.Int())
		warn(p.Epoch < p.Window, "Epoch %d is under %s: the long target follows the noise of a few blocks, and bounds nothing", p.Epoch, window)
		warn(p.Slack > 16, "Slack %d is over 16, and there is no Clock: %s", p.Slack, cheap)
		warn(room.GtUint64(16), "EasiestTarget is %s times easier than InitialTarget, and there is no Clock: until the first Epoch ends, %s", room.Dec(), cheap)
	}
	return found
}

// QuoteNumbers returns a copy of a JSON text with every number in quotes. JavaScript and
// jq round numbers above 2^53, so they change a large balance, and most nonces; a string
// they leave alone. Use it on a reply whose reader asks for that, or on a file to be edited.
// A text that is not JSON is copied as it is.
func QuoteNumbers(text []byte) []byte { return quoted.Quote(text) }

// UnquoteNumbers prepares a JSON text to be decoded into a T, so that its numbers may come
// with quotes or without. It returns a copy, with spaces for the quotes wherever T holds a
// number. All else stays in place, for your decoder to check and to report:
//
//	err := json.Unmarshal(mazzaroth.UnquoteNumbers[mazzaroth.Params](text), &params)
//
// A [Header], and so a [Block], reads quoted numbers by itself. The other types do not,
// since such a method would take over any struct of yours that embeds one.
func UnquoteNumbers[T any](text []byte) []byte { return quoted.Unquote(text, reflect.TypeFor[T]()) }
