package order

// FirstKept returns the position from which the order is whole.
func (o *Orderer[H, P, M]) FirstKept() uint64 { return o.firstKept }

// SetRound sets the counter that tells one layout's marks from another's.
func (o *Orderer[H, P, M]) SetRound(round uint32) { o.layout.round = round }
