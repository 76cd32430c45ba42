package ghostdag

import (
	"fmt"
	"math"
	"slices"

	"github.com/holiman/uint256"

	"github.com/mazzaroth-go/mazzaroth"
)

// K returns the k that Kaspa chooses for a network of so many blocks per delay: the
// least for which an honest block has more than k others beside it under 1% of the time.
// Those are the blocks of one delay before it and one after, a Poisson number. It gives 18
// for 5, and 124 for 50. A bpd outside 0 to 10^6 counts as the nearer of the two.
//
// It uses floating point, so fix the answer in your program if nodes must agree on it.
func K(bpd float64) int {
	if bpd <= 0 || math.IsNaN(bpd) {
		return 0
	}
	mean, tail := 2*min(bpd, 1e6), 1.0
	for k := 0; ; k++ {
		logFactorial, _ := math.Lgamma(float64(k + 1))
		if tail -= math.Exp(float64(k)*math.Log(mean) - mean - logFactorial); tail < 0.01 {
			return k
		}
	}
}

type colour uint8

const (
	unsure colour = iota // not yet coloured, or depends on blocks that were not restored
	blue
	red
)

// A crowd counts the blue blocks beside a block. The two bounds differ only if some of
// those are unsure, or were not restored.
type crowd struct {
	around      *block
	least, most int
}

// grow counts one more block that is blue, or may be.
func (c *crowd) grow(by colour) {
	if c.most++; by == blue {
		c.least++
	}
}

// paint colours those members of b's merge set that are still unsure, in order, and
// records the crowds that change.
func (o *orderer) paint(b *block) error {
	if b.head == nil {
		return nil
	}
	b.crowds = append(b.crowds[:0], crowd{around: b.head})
	var peers []member
	for i := range b.merged {
		m := &b.merged[i]
		if m.colour == red {
			continue
		}
		own, beside, err := o.beside(b, i, peers[:0])
		if err != nil {
			return err
		}
		if peers = beside; m.colour == unsure {
			m.colour = o.judge(b, own, peers)
		}
		if m.colour != red {
			for _, peer := range peers {
				b.growCrowd(peer.block, m.colour)
			}
			b.crowds = append(b.crowds, own)
		}
	}
	return nil
}

// beside finds the blocks that are not red, and are neither before nor after member i of
// b's merge set. It follows b's link down to the member's past, and stops early once more
// than k are blue.
func (o *orderer) beside(b *block, i int, peers []member) (crowd, []member, error) {
	own := crowd{around: b.merged[i].block}
	meet := func(m member) (inPast bool, err error) {
		if inPast, err = o.inPast(m.block, own.around); !inPast {
			own.grow(m.colour)
			peers = append(peers, m)
		}
		return inPast, err
	}
	for merged := b.merged[:i]; own.least <= o.k; b, merged = b.head, b.head.merged {
		if !b.whole() {
			own.most = math.MaxInt32 / 2
			break
		}
		for _, m := range merged {
			if m.colour != red {
				if _, err := meet(m); err != nil {
					return own, nil, err
				}
			}
		}
		if b.head == nil {
			break
		}
		if done, err := meet(member{block: b.head, colour: blue}); done || err != nil {
			return own, peers, err
		}
	}
	return own, peers, nil
}

// judge applies GHOSTDAG's rule: a block is blue if neither its own crowd nor that of a
// blue block beside it then exceeds k.
func (o *orderer) judge(b *block, own crowd, peers []member) colour {
	if own.least > o.k {
		return red
	}
	verdict := blue
	if own.most > o.k {
		verdict = unsure
	}
	for _, peer := range peers {
		switch c := b.crowdOf(peer.block); {
		case c.least >= o.k && peer.colour == blue:
			return red
		case c.most >= o.k:
			verdict = unsure
		}
	}
	return verdict
}

// crowdOf returns x's crowd as b sees it: the last that a block of b's link recorded.
func (b *block) crowdOf(x *block) crowd {
	for ; ; b = b.head {
		if i := b.crowdIndex(x); i >= 0 {
			return b.crowds[i]
		}
	}
}

func (b *block) crowdIndex(x *block) int {
	return slices.IndexFunc(b.crowds, func(c crowd) bool { return c.around == x })
}

func (b *block) growCrowd(x *block, by colour) {
	i := b.crowdIndex(x)
	if i < 0 {
		i, b.crowds = len(b.crowds), append(b.crowds, b.head.crowdOf(x))
	}
	b.crowds[i].grow(by)
}

// weigh returns b's weight with its blue members, and the work of the unsure ones.
func (b *block) weigh() (weight, doubtful uint256.Int) {
	if weight = b.Work; b.head != nil {
		weight.Add(&weight, &b.head.Weight)
	}
	for _, m := range b.merged {
		switch m.colour {
		case blue:
			weight.Add(&weight, &m.Work)
		case unsure:
			doubtful.Add(&doubtful, &m.Work)
		}
	}
	return weight, doubtful
}

// recoverColours colours a restored block's merge set. Where the rule leaves a member
// unsure, the block's trusted weight may settle it: the member is red if its work is more
// than is unaccounted for, and blue if the others together fall short of that.
func (o *orderer) recoverColours(b *block) error {
	for {
		if err := o.paint(b); err != nil {
			return err
		}
		weight, doubtful := b.weigh()
		var missing, others uint256.Int
		if _, over := missing.SubOverflow(&b.Weight, &weight); over || missing.Gt(&doubtful) {
			return fmt.Errorf("%w: block %v cannot have weight %s", mazzaroth.ErrPlacement, b.hash, b.Weight.Dec())
		}
		settled := false
		for i, m := range b.merged {
			switch {
			case m.colour != unsure:
			case m.Work.Gt(&missing):
				b.merged[i].colour, settled = red, true
			case others.Sub(&doubtful, &m.Work).Lt(&missing):
				b.merged[i].colour, settled = blue, true
			}
		}
		if !settled {
			return nil
		}
	}
}
