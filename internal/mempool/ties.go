package mempool

import (
	"cmp"
	"slices"
)

// A seat is a nonce that a pooled transaction uses of an account other than its sender.
type seat struct {
	nonce, cost uint64
	holder      *pooledTx
}

// A tieIndex finds pooled transactions by their ties. A seat, like a coin, has one at most.
type tieIndex struct {
	seats              map[Address][]seat // in order of nonce
	spenders, creators map[ID]*pooledTx
}

func newTieIndex() tieIndex {
	return tieIndex{seats: make(map[Address][]seat), spenders: make(map[ID]*pooledTx), creators: make(map[ID]*pooledTx)}
}

// NewTies returns the ties of a transaction, or nil if it has none.
func NewTies[H ~ID](cosigners []Signer, spends, creates, awaits []H) *Ties {
	if len(cosigners)+len(spends)+len(creates)+len(awaits) == 0 {
		return nil
	}
	ids := func(coins []H) []ID {
		ids := make([]ID, len(coins))
		for i, coin := range coins {
			ids[i] = ID(coin)
		}
		return ids
	}
	return &Ties{Cosigners: cosigners, Spends: ids(spends), Creates: ids(creates), Awaits: ids(awaits)}
}

var noTies Ties

// orNone lets a caller range over the ties of a transaction that has none.
func (t *Ties) orNone() *Ties { return cmp.Or(t, &noTies) }

// wait reports whether another sender's transaction must come first.
func (t *Ties) wait() bool {
	return t != nil && (len(t.Awaits) > 0 || slices.ContainsFunc(t.Cosigners, func(s Signer) bool { return s.Nonce > s.Next }))
}

func findSeat(seats []seat, nonce uint64) (int, bool) {
	return slices.BinarySearchFunc(seats, nonce, func(s seat, nonce uint64) int { return cmp.Compare(s.nonce, nonce) })
}

func (x *tieIndex) add(t *pooledTx) {
	if t.ties == nil {
		return
	}
	for _, s := range t.ties.Cosigners {
		if i, taken := findSeat(x.seats[s.Address], s.Nonce); !taken {
			x.seats[s.Address] = slices.Insert(x.seats[s.Address], i, seat{s.Nonce, s.Cost, t})
		}
	}
	for _, coin := range t.ties.Spends {
		x.spenders[coin] = t
	}
	for _, coin := range t.ties.Creates {
		x.creators[coin] = t
	}
}

func (x *tieIndex) remove(t *pooledTx) {
	if t.ties == nil {
		return
	}
	for _, s := range t.ties.Cosigners {
		seats := x.seats[s.Address]
		if i, taken := findSeat(seats, s.Nonce); taken && len(seats) == 1 {
			delete(x.seats, s.Address)
		} else if taken {
			x.seats[s.Address] = slices.Delete(seats, i, i+1)
		}
	}
	for _, coin := range t.ties.Spends {
		delete(x.spenders, coin)
	}
	for _, coin := range t.ties.Creates {
		delete(x.creators, coin)
	}
}

// seated returns the transaction that has an account's nonce as a cosigner's, or nil.
func (x *tieIndex) seated(account Address, nonce uint64) *pooledTx {
	if len(x.seats) == 0 {
		return nil
	}
	seats := x.seats[account]
	if i, taken := findSeat(seats, nonce); taken {
		return seats[i].holder
	}
	return nil
}

// lacking returns a coin that neither the state has nor a pooled transaction creates.
func (x *tieIndex) lacking(ties *Ties) (coin ID, found bool) {
	for _, coin := range ties.orNone().Awaits {
		if x.creators[coin] == nil {
			return coin, true
		}
	}
	return ID{}, false
}

// holder returns the transaction that has an account's nonce, in any role, or nil.
func (p *Pool) holder(account Address, nonce uint64) *pooledTx {
	if q := p.senders[account]; q != nil {
		if i, taken := q.find(nonce); taken {
			return q.txs[i]
		}
	}
	return p.ties.seated(account, nonce)
}

// FirstFree returns the first nonce, from the given one on, that no pooled transaction
// has of an account.
func (p *Pool) FirstFree(account Address, nonce uint64) uint64 {
	return p.firstFree(p.senders[account], account, nonce)
}

// firstFree is given the account's queue, or nil.
func (p *Pool) firstFree(q *senderQueue, account Address, nonce uint64) uint64 {
	for ; ; nonce++ {
		if q != nil {
			nonce = q.firstFree(nonce)
		}
		if p.ties.seated(account, nonce) == nil {
			return nonce
		}
	}
}

// owed returns what a signer's pooled transactions with earlier nonces take from it.
func (p *Pool) owed(s *Signer) (cost uint64) {
	if q := p.senders[s.Address]; q != nil {
		if i, _ := q.find(s.Nonce); i > 0 && q.next == s.Next {
			cost = q.txs[i-1].spent
		}
	}
	for _, seat := range p.ties.seats[s.Address] {
		if s.Next <= seat.nonce && seat.nonce < s.Nonce {
			cost = saturatingAdd(cost, seat.cost)
		}
	}
	return cost
}

// rivals returns the pooled transactions that cannot be accepted along with t.
func (p *Pool) rivals(t *pooledTx) (rivals []*pooledTx) {
	add := func(rival *pooledTx) {
		if rival != nil {
			rivals = append(rivals, rival)
		}
	}
	if i, taken := t.queue.find(t.nonce); taken {
		add(t.queue.txs[i])
	}
	add(p.ties.seated(t.queue.sender, t.nonce))
	if t.ties == nil {
		return rivals
	}
	for _, s := range t.ties.Cosigners {
		add(p.holder(s.Address, s.Nonce))
	}
	for _, coin := range t.ties.Spends {
		add(p.ties.spenders[coin])
	}
	for _, coin := range t.ties.Creates {
		add(p.ties.creators[coin])
	}
	slices.SortFunc(rivals, func(a, b *pooledTx) int { return cmp.Compare(a.arrival, b.arrival) })
	return slices.Compact(rivals)
}

// dependents calls visit for the transactions that come right after t by a tie, theirs or its.
func (p *Pool) dependents(t *pooledTx, visit func(*pooledTx)) {
	if next := p.ties.seated(t.queue.sender, t.nonce+1); next != nil {
		visit(next)
	}
	if t.ties == nil {
		return
	}
	for _, s := range t.ties.Cosigners {
		if next := p.holder(s.Address, s.Nonce+1); next != nil {
			visit(next)
		}
	}
	for _, coin := range t.ties.Creates {
		if next := p.ties.spenders[coin]; next != nil {
			visit(next)
		}
	}
}

func (p *Pool) doubtDependents(t *pooledTx) {
	p.dependents(t, func(next *pooledTx) { p.doubt(next.queue) })
}
