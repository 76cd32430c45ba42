package runner

// restTicks is how many ticks of not being behind win back one of patience.
const restTicks = 10

// Patience decides how long a miner waits for peers that claim a heavier chain.
// Claims cost nothing, so waiting uses it up, and only blocks restore it. They must
// come from those who claim to be ahead: if the blocks that move this node on come
// from others, it is in step with the network, whatever anyone claims.
type Patience struct {
	full, left int
}

// NewPatience returns patience for so many ticks without a block.
func NewPatience(ticks int) Patience {
	return Patience{full: ticks * restTicks, left: ticks * restTicks}
}

// Tick takes what happened in one tick: whether a peer's claim is being followed up,
// and how many blocks came from peers that are ahead, and from others.
func (p *Patience) Tick(claimed bool, fromAhead, fromOthers int) {
	switch {
	case !claimed:
		p.left = min(p.full, p.left+1)
	case fromAhead > fromOthers:
		p.left = p.full
	case fromAhead < fromOthers:
		p.left = 0
	default:
		p.left = max(0, p.left-restTicks)
	}
}

// Waits reports whether a claim holds the miner now.
func (p *Patience) Waits() bool { return p.left >= restTicks }
