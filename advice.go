package mazzaroth

import (
	"fmt"
	"math/bits"
	"reflect"

	"github.com/mazzaroth-go/mazzaroth/internal/quoted"
)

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
	return p.hazards()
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
	warn(p.ConfirmationDepth < 3*p.Window, "ConfirmationDepth %d is under %d (3 times %s): a third of the hashrate can undo confirmed blocks",
		p.ConfirmationDepth, 3*p.Window, window)
	warn(p.MaxParents < uint64(bits.Len64(p.PBPD)), "MaxParents %d is under %d, too few for PBPD %d: tips pile up, the network slows, and blocks are merged too late to be paid",
		p.MaxParents, bits.Len64(p.PBPD), p.PBPD)
	warn(p.MaxMergeSet < p.PBPD, "MaxMergeSet %d is under PBPD %d: blocks cannot merge all that is mined beside them", p.MaxMergeSet, p.PBPD)
	measured := p.Curve[len(p.Curve)-1].BPD
	warn(p.PBPD > 2*measured, "PBPD %d is over twice the last point of Curve, BPD %d: the least Window is a guess, and honest reorgs may outgrow it", p.PBPD, measured)

	warn(p.Order == OrderPaper, "Order paper is for study: a secret miner with any share of the hashrate can overtake the network")
	warn(p.Difficulty == DifficultyPaper, "Difficulty paper is for study: the target swings widely, and a miner can steer it")
	warn(p.Difficulty == DifficultyFixed, "Difficulty fixed is for tests: more hashrate means more blocks, without limit")
	if p.Difficulty != DifficultyFixed {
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
