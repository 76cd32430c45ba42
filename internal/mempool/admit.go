package mempool

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// maxNonceGap is how far a nonce may be ahead of the first that its account has free.
// It allows for gossip out of order.
const maxNonceGap = 64

// An Offer is a transaction on its way into the pool.
type Offer struct {
	Tx  []byte
	ID  ID
	Era int   // whose rules it is checked by
	Own bool  // it is the node's, and not a peer's
	Err error // why it is refused

	rank Rank
}

// Unrefused returns the offers that nothing has refused yet.
func Unrefused(offers []*Offer) []*Offer {
	return slices.DeleteFunc(slices.Clone(offers), func(o *Offer) bool { return o.Err != nil })
}

// Duplicate is the answer to a transaction that is pooled or accepted already.
func Duplicate(id ID) error { return fmt.Errorf("transaction %x: %w", id, errs.Duplicate) }

// Check refuses those of one era's offers that fail the machine's check, so many at a
// time. It is safe for concurrent use.
func (p *Pool) Check(offers []*Offer, batchSize int) {
	for batch := range slices.Chunk(Unrefused(offers), batchSize) {
		ids, txs := make([]ID, len(batch)), make([][]byte, len(batch))
		for i, o := range batch {
			ids[i], txs[i] = o.ID, o.Tx
		}
		p.bisect(batch, ids, txs)
	}
}

// Excuse takes the blame off checked offers that fail only under their own era's rules.
// Their senders may be before an upgrade, or past it. It is safe for concurrent use.
func (p *Pool) Excuse(offers []*Offer) {
	for _, o := range offers {
		for era := 0; era < len(p.config.Eras) && errors.Is(o.Err, errs.Transaction); era++ {
			if era == o.Era {
				continue
			}
			if err := p.config.Check(era, []ID{o.ID}, [][]byte{o.Tx}); err == nil {
				o.Err = fmt.Errorf("%w: it is valid in era %d, and the next block is in era %d: %s", errs.Misfit, era, o.Era, o.Err.Error())
			} else if errors.Is(err, errs.Fault) {
				o.Err = err
			}
		}
	}
}

// bisect finds the bad ones by halving. That also gets past a limit that the machine
// sets on a block as a whole.
func (p *Pool) bisect(offers []*Offer, ids []ID, txs [][]byte) {
	switch err, half := p.config.Check(offers[0].Era, ids, txs), len(offers)/2; {
	case err == nil:
	case half == 0 || errors.Is(err, errs.Fault):
		for _, o := range offers {
			o.Err = err
		}
	default:
		p.bisect(offers[:half], ids[:half], txs[:half])
		p.bisect(offers[half:], ids[half:], txs[half:])
	}
}

// CheckLength refuses a transaction that no block of an era, or not even the empty pool,
// has room for. It is safe for concurrent use.
func (p *Pool) CheckLength(era int, tx []byte) error {
	if limit := min(p.config.Eras[era].Room-txOverhead, uint64(p.config.MaxBytes)); uint64(len(tx)) > limit {
		return fmt.Errorf("%w: the transaction has %d bytes, the limit is %d", errs.TooLarge, len(tx), limit)
	}
	return nil
}

// rank describes a checked transaction, with Space at least its length.
func (p *Pool) rank(era int, id ID, tx []byte) (Rank, error) {
	rank, err := p.config.Rank(era, id, tx)
	if err != nil {
		return Rank{}, misfit(err)
	}
	if rank.Nonce < rank.Next {
		return Rank{}, spentNonce(rank.Nonce)
	}
	for _, s := range rank.Ties.orNone().Cosigners {
		if s.Nonce < s.Next {
			return Rank{}, spentNonce(s.Nonce)
		}
	}
	rank.Space = max(rank.Space, uint64(len(tx)))
	if limit := p.config.Eras[era].Space; rank.Space > limit {
		return Rank{}, fmt.Errorf("%w: the transaction counts for %d bytes, and a block has %d", errs.TooLarge, rank.Space, limit)
	}
	return rank, nil
}

// misfit restates a ranker's error. It does not wrap it, since it may match
// errs.Transaction, which would blame the sender.
func misfit(err error) error {
	switch {
	case !errors.Is(err, errs.Fault):
		return fmt.Errorf("%w: %s", errs.Misfit, err.Error())
	case errors.Is(err, errs.Transaction):
		return fmt.Errorf("%w: %s", errs.Fault, err.Error())
	}
	return err
}

func spentNonce(nonce uint64) error { return fmt.Errorf("%w: nonce %d is spent", errs.Misfit, nonce) }

// Admit ranks and pools those of some checked offers that are not refused yet, in whatever
// order they come, and keeps their bytes. Lasting tells whether the machine holds the best
// block's state. If the ranker panics, nothing has changed.
func (p *Pool) Admit(offers []*Offer, lasting bool) {
	for _, o := range offers {
		if o.Err == nil {
			o.rank, o.Err = p.rank(o.Era, o.ID, o.Tx)
		}
	}
	ranked := Unrefused(offers)
	slices.SortStableFunc(ranked, func(a, b *Offer) int { return cmp.Compare(a.rank.Nonce, b.rank.Nonce) })

	p.members.Lock()
	defer p.members.Unlock()
	p.addAll(ranked, lasting)
	// Nonces that went to cosigners may have closed a gap since.
	if len(p.ties.seats) > 0 {
		p.addAll(slices.DeleteFunc(ranked, func(o *Offer) bool { return !errors.Is(o.Err, errFarAhead) }), lasting)
	}
	for _, o := range offers {
		if !o.Own {
			continue
		}
		if t := p.txs[o.ID]; t != nil && !t.own {
			p.journal.keep(t, len(p.txs))
		}
	}
}

// addAll adds offers in order, but one that spends another's coin after that other.
func (p *Pool) addAll(offers []*Offer, lasting bool) {
	early := make(map[ID][]*Offer)
	for offers = slices.Clip(offers); len(offers) > 0; offers = offers[1:] {
		o := offers[0]
		if _, o.Err = p.add(o, lasting); o.rank.Ties == nil {
			continue
		}
		if coin, lacks := p.ties.lacking(o.rank.Ties); lacks {
			early[coin] = append(early[coin], o)
		} else if o.Err == nil {
			for _, coin := range o.rank.Ties.Creates {
				offers = append(offers, early[coin]...)
				delete(early, coin)
			}
		}
	}
}

var (
	errFarAhead   = fmt.Errorf("more than %d ahead", maxNonceGap)
	errNoCoin     = fmt.Errorf("%w: it spends what neither the state has nor a pooled transaction creates", errs.Misfit)
	errOverdraft  = fmt.Errorf("%w: the sender cannot pay for this and its pooled transactions", errs.Misfit)
	errSenderFull = fmt.Errorf("%w: the sender has as many transactions pooled as one may", errs.NoRoom)
	errPoolFull   = fmt.Errorf("%w: it is full of transactions that pay at least as well", errs.NoRoom)
	errLessSure   = fmt.Errorf("%w: it is less sure to be accepted than the transaction that it replaces", errs.NoRoom)
)

// add pools a ranked offer and keeps its bytes, or else displaces nothing. Unless
// the rank is of a state that will last, the sender's other transactions are not
// judged by it.
func (p *Pool) add(o *Offer, lasting bool) (*pooledTx, error) {
	r := &o.rank
	if p.txs[o.ID] != nil {
		return nil, Duplicate(o.ID)
	}
	if err := p.checkPrice(r); err != nil {
		return nil, err
	}
	q, history := p.senders[r.Address], mix(p.history^binary.BigEndian.Uint64(o.ID[:]))
	if q == nil {
		q = &senderQueue{sender: r.Address, key: history, next: r.Next, funds: r.Funds}
		if q.txs = q.first[:0]; !p.config.Ranked {
			q.key = p.arrivals
		}
	} else if lasting && (q.next != r.Next || q.funds != r.Funds) {
		p.rebase(q, r.Next, r.Funds)
		p.doubt(q)
	}
	if err := p.checkSigners(q, r); err != nil {
		return nil, err
	}
	p.arrivals++
	t := &pooledTx{tx: o.Tx, id: o.ID, queue: q, ties: r.Ties, nonce: r.Nonce, arrival: p.arrivals, born: p.clock}
	t.describe(o.Era, r)
	rivals := p.rivals(t)
	if err := p.checkReplacement(t, rivals); err != nil {
		return nil, err
	}
	if err := p.squeezeIn(t, r, rivals); err != nil {
		return nil, err
	}
	p.history, p.stale = history, p.stale || t.era < p.era
	if !lasting {
		p.doubt(q)
	}
	return t, nil
}

// checkSigners refuses a nonce that cannot be had, and what an account cannot pay after
// the transactions that it has cosigned. The sender's own are left to its queue, q.
func (p *Pool) checkSigners(q *senderQueue, r *Rank) error {
	if r.Nonce < q.next {
		return spentNonce(r.Nonce)
	}
	if err := checkGap(r.Nonce, p.firstFree(q, r.Address, q.next)); err != nil {
		return err
	}
	if len(p.ties.seats[r.Address]) > 0 && saturatingAdd(p.owed(&r.Signer), r.Cost) > r.Funds {
		return errOverdraft
	}
	for _, s := range r.Ties.orNone().Cosigners {
		if err := p.checkCosigner(&s); err != nil {
			return fmt.Errorf("cosigner %x: %w", s.Address, err)
		}
	}
	return nil
}

func (p *Pool) checkCosigner(s *Signer) error {
	switch err := checkGap(s.Nonce, p.FirstFree(s.Address, s.Next)); {
	case err != nil:
		return err
	case saturatingAdd(p.owed(s), s.Cost) > s.Funds:
		return errOverdraft
	case s.Nonce-s.Next >= uint64(p.config.MaxSenderTxs):
		return errSenderFull
	}
	return nil
}

func checkGap(nonce, free uint64) error {
	if nonce > free && nonce-free > maxNonceGap {
		return fmt.Errorf("%w: nonce %d is %w of the sender's next, %d", errs.Misfit, nonce, errFarAhead, free)
	}
	return nil
}

// checkReplacement reports whether t may take the place of its rivals. It must pay a
// tenth more than all of them, and a tenth more for its space than each. And it must not
// take back the fees with which later nonces may have pushed others out.
func (p *Pool) checkReplacement(t *pooledTx, rivals []*pooledTx) error {
	if len(rivals) == 0 {
		return nil
	}
	lost := new(big.Int)
	for _, rival := range rivals {
		lost.Add(lost, rival.exactFee())
		if rival.queue == t.queue && p.plain(t) {
			continue
		}
		for _, later := range rival.queue.txs[rival.index()+1:] {
			if later.worth < 0 {
				break
			}
			lost.Add(lost, later.exactFee())
		}
	}
	fee := t.exactFee()
	for _, rival := range rivals {
		offered, asked := scale(fee, rival.space), scale(tenthMore(rival.exactFee()), t.space)
		if fee.Cmp(tenthMore(lost)) < 0 || offered.Cmp(asked) < 0 {
			return tooCheap(t, rival, lost)
		}
		if q := t.queue; rival.queue == q && saturatingAdd(q.last().spent-rival.cost, t.cost) > q.funds {
			return errOverdraft
		}
	}
	return nil
}

func tooCheap(t, rival *pooledTx, lost *big.Int) error {
	shared, more := "one of its nonces or coins", ""
	if rival.queue == t.queue && rival.nonce == t.nonce {
		shared = fmt.Sprint("nonce ", t.nonce)
	}
	if lost.Cmp(rival.exactFee()) > 0 {
		more = fmt.Sprintf(", counting the %v of all that would be lost", lost)
	}
	return fmt.Errorf("%w: transaction %x has %s, and only a fee a tenth higher replaces it%s", errs.NoRoom, rival.id, shared, more)
}

func (t *pooledTx) exactFee() *big.Int {
	fee := new(big.Int).SetUint64(t.fee)
	return fee.Lsh(fee, uint(t.feeShift))
}

func scale(fee *big.Int, by uint64) *big.Int {
	return new(big.Int).Mul(fee, new(big.Int).SetUint64(by))
}

// tenthMore rounds up, and is more than a fee of zero too.
func tenthMore(fee *big.Int) *big.Int {
	if fee.Sign() == 0 {
		return big.NewInt(1)
	}
	more := scale(fee, 11)
	return more.Div(more.Add(more, big.NewInt(9)), big.NewInt(10))
}

// squeezeIn inserts t in place of its rivals, and removes what is then in excess. If
// that comes to t itself, it puts all back.
func (p *Pool) squeezeIn(t *pooledTx, r *Rank, rivals []*pooledTx) (reason error) {
	least := float64(stranded) // how sure t must be
	for _, rival := range rivals {
		least = max(least, min(rival.worth, 0))
	}
	displaced := rivals
	for _, rival := range rivals {
		p.remove(rival)
	}
	p.trust(t, r)
	p.insert(t)
	if _, lacks := p.ties.lacking(t.ties); lacks {
		reason = errNoCoin
	} else if t.worth < least {
		reason = errLessSure
	}
	for reason == nil {
		victim, why := p.excess(t.queue)
		if victim == nil {
			return nil
		}
		if victim == t {
			reason = why
		} else {
			p.remove(victim)
			displaced = append(displaced, victim)
		}
	}
	p.remove(t)
	for _, d := range slices.Backward(displaced) {
		p.insert(d)
	}
	return reason
}

// excess returns the next transaction that must go now that q has grown, and why.
// It is always the last of its sender's, and so leaves no gap.
func (p *Pool) excess(q *senderQueue) (*pooledTx, error) {
	switch {
	case q.last().spent > q.funds:
		return q.last(), errOverdraft
	case len(q.txs) > p.config.MaxSenderTxs:
		return q.last(), errSenderFull
	case len(p.txs) > p.config.MaxTxs || p.bytes > uint64(p.config.MaxBytes):
		return p.cheapest[0].queue.last(), errPoolFull
	}
	return nil, nil
}
