package mempool

import (
	"crypto/sha256"
	"errors"
	"iter"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

const (
	// A body is drawn up to maxDraws times. In further rounds it only loses what was ignored.
	maxDraws, maxRounds = 3, 5
	// maxFailures is how many templates in a row may ignore a transaction before it is
	// dropped. It rests twice as long after each, for 27 blocks in all.
	maxFailures = 6
)

// A Request asks for a block's body. The machine is in the state after its merge set.
type Request struct {
	Era int
	// Merged yields the IDs of the transactions that the merge set carries.
	Merged iter.Seq[ID]
	// Given come first, and Room is how many bytes are left after them.
	Given [][]byte
	Room  uint64
	// Seed decides the draw.
	Seed uint64
}

// A Draft is a block's body in the making. Ranks cannot foresee all that execution does,
// so the caller runs each choice, until one stands.
type Draft struct {
	pool    *Pool
	request Request
	rounds  int
	chosen  []*pooledTx
	barred  map[*pooledTx]bool
	proven  map[*pooledTx]bool // the conditional ones that an earlier draw found true, and harmless
}

// NewDraft starts a body. Nothing else may change the pool while the draft is in use.
func (p *Pool) NewDraft(r Request) *Draft { return &Draft{pool: p, request: r} }

// Choose returns the given transactions, and after them pooled ones.
func (d *Draft) Choose() [][]byte {
	p, r := d.pool, &d.request
	if d.rounds++; len(p.txs) == 0 {
		d.chosen = nil
		return r.Given
	}
	ids := make([]ID, len(r.Given))
	for i, tx := range r.Given {
		ids[i] = sha256.Sum256(tx)
	}
	f := p.newFilling(r.Era, r.Room)
	measured := f.follow(ids, r.Given) && p.config.Ranked
	if d.rounds <= maxDraws {
		for id := range r.Merged {
			f.leaveOut(id)
		}
		f.barred, f.proven, f.wary = d.barred, d.proven, d.rounds > 1
		f.draw(r.Seed, p.likelyCutoff(r.Seed, r.Room))
		d.chosen = f.taken
	}
	txs := append(make([][]byte, 0, len(r.Given)+len(d.chosen)), r.Given...)
	for _, t := range d.chosen {
		if txs = append(txs, t.tx); !measured {
			ids = append(ids, t.id)
		}
	}
	// Only the machine's check can tell what room unranked transactions have left.
	for !measured && len(d.chosen) > 0 && p.config.Check(r.Era, ids, txs) != nil {
		d.chosen = d.chosen[:len(d.chosen)/2]
		ids, txs = ids[:len(r.Given)+len(d.chosen)], txs[:len(r.Given)+len(d.chosen)]
	}
	return txs
}

// Stands reports whether the last choice will do, given what its execution accepted. If
// not, take the block back, and choose again.
func (d *Draft) Stands(accepted []bool) bool {
	p := d.pool
	accepted = accepted[len(d.request.Given):]
	first := slices.Index(accepted, false)
	// Without ranks, only a place in the order can tell a sender that its transaction does
	// not fit. One is worth that.
	stands := first < 0 || d.rounds == maxRounds || !p.config.Ranked && !slices.Contains(accepted[first+1:], false)

	p.members.Lock()
	defer p.members.Unlock()
	// What follows an ignored transaction is ignored through no fault of its own.
	excused, stopped := make(map[*pooledTx]bool), make(map[*senderQueue]bool)
	kept := d.chosen[:0]
	d.proven = make(map[*pooledTx]bool)
	var suspects, spoilt bool // a conditional transaction was accepted, and after it a plain one ignored
	for i, t := range d.chosen {
		switch {
		case accepted[i]:
			if t.conditional && !stands {
				d.proven[t], suspects = true, true
			}
			if kept = append(kept, t); t.failures > 0 && t.pooled {
				t.failures = 0
				p.refile(t.queue, t.index())
			}
		case suspects && d.rounds == 1 && p.plain(t):
			// One of those may have spoilt it, as by raising a minimum. Its fee has bought
			// room, so it gets another chance, ahead of them.
			stopped[t.queue], spoilt = true, true
		case !stands:
			p.dependents(t, func(next *pooledTx) { excused[next] = true })
			if !excused[t] && !stopped[t.queue] {
				d.bar(t)
			}
			stopped[t.queue] = true
		}
	}
	if d.chosen = kept; spoilt {
		d.proven = nil
	}
	return stands
}

// bar keeps an ignored transaction out of this draft, and out of others for a while.
func (d *Draft) bar(t *pooledTx) {
	p := d.pool
	if d.barred == nil {
		d.barred = make(map[*pooledTx]bool)
	}
	d.barred[t] = true
	t.restsUntil = p.clock + 1<<t.failures - 1
	if t.failures++; t.failures == maxFailures {
		p.discard(t)
	} else {
		p.refile(t.queue, t.index())
	}
}

// A filling is one draw of a body.
type filling struct {
	pool *Pool
	era  int
	// Wary means that an earlier draw had ignored transactions. The unsure ones then
	// come last, with all that are conditional and not proven.
	wary           bool
	barred, proven map[*pooledTx]bool

	taken        []*pooledTx
	woken        []*pooledTx // they may be able to follow now
	bytes, space uint64      // what is left
	misses       int
	carried      map[*pooledTx]bool // by the merge set, or given

	runs           map[Address]*signerRun
	spent, created map[ID]bool
}

// A signerRun is an account's nonce and funds after what the block has from it so far.
type signerRun struct{ next, funds uint64 }

func (p *Pool) newFilling(era int, room uint64) *filling {
	return &filling{
		pool: p, era: era, bytes: room, space: p.config.Eras[era].Space, carried: make(map[*pooledTx]bool),
		runs: make(map[Address]*signerRun), spent: make(map[ID]bool), created: make(map[ID]bool),
	}
}

func (f *filling) leaveOut(id ID) {
	if t := f.pool.txs[id]; t != nil && !f.carried[t] {
		f.carried[t] = true
		f.wake(t)
	}
}

func (f *filling) wake(t *pooledTx) {
	f.pool.dependents(t, func(next *pooledTx) { f.woken = append(f.woken, next) })
}

// follow starts with the given transactions, and reports whether all had a rank.
func (f *filling) follow(ids []ID, given [][]byte) (measured bool) {
	measured = true
	for i, tx := range given {
		f.leaveOut(ids[i])
		rank, err := f.pool.rank(f.era, ids[i], tx)
		if err != nil {
			measured = false
			continue
		}
		f.space -= min(f.space, rank.Space)
		if run := f.runOf(&rank.Signer); f.due(run, &rank) {
			f.run(run, &rank)
		}
	}
	return measured
}

func (f *filling) runOf(s *Signer) *signerRun {
	run := f.runs[s.Address]
	if run == nil {
		run = &signerRun{next: s.Next, funds: s.Funds}
		f.runs[s.Address] = run
	}
	return run
}

func (r *signerRun) allows(s *Signer) bool { return s.Nonce == r.next && s.Cost <= r.funds }
func (r *signerRun) charge(s *Signer)      { r.next, r.funds = r.next+1, r.funds-s.Cost }

// due reports whether a transaction can come next, given its sender's run.
func (f *filling) due(sender *signerRun, r *Rank) bool {
	if r.Ties == nil {
		return sender.allows(&r.Signer)
	}
	return sender.allows(&r.Signer) &&
		!slices.ContainsFunc(r.Ties.Cosigners, func(s Signer) bool { return !f.runOf(&s).allows(&s) }) &&
		!slices.ContainsFunc(r.Ties.Spends, func(coin ID) bool { return f.spent[coin] }) &&
		!slices.ContainsFunc(r.Ties.Awaits, func(coin ID) bool { return !f.created[coin] })
}

// run takes note of what a due transaction uses and makes.
func (f *filling) run(sender *signerRun, r *Rank) {
	sender.charge(&r.Signer)
	ties := r.Ties.orNone()
	for _, s := range ties.Cosigners {
		f.runOf(&s).charge(&s)
	}
	for _, coin := range ties.Spends {
		f.spent[coin] = true
	}
	for _, coin := range ties.Creates {
		f.created[coin] = true
	}
}

// take adds t if it is due and fits, and reports whether its sender's next one may.
func (f *filling) take(t *pooledTx) bool {
	run := f.runs[t.queue.sender]
	switch {
	case f.carried[t] || run != nil && t.nonce < run.next:
		return true
	case f.barred[t] || f.pool.clock < t.restsUntil:
		return false
	}
	rank := Rank{Signer: Signer{Nonce: t.nonce, Cost: t.cost}, Space: t.space}
	if run == nil || t.ties != nil || t.era != f.era {
		var err error
		if rank, err = f.rank(t); err != nil {
			return !errors.Is(err, errs.Fault)
		}
		run = f.runOf(&rank.Signer)
	}
	bytes := uint64(len(t.tx)) + txOverhead
	if !f.due(run, &rank) {
		return false
	}
	if bytes > f.bytes || rank.Space > f.space {
		f.misses++
		return false
	}
	f.taken, f.bytes, f.space = append(f.taken, t), f.bytes-bytes, f.space-rank.Space
	f.run(run, &rank)
	f.wake(t)
	return true
}

// rank describes t as the block would find it. Near an upgrade, that may be under other
// rules than the ones that t has passed.
func (f *filling) rank(t *pooledTx) (Rank, error) {
	p := f.pool
	if t.era != f.era {
		if err := p.config.Check(f.era, []ID{t.id}, [][]byte{t.tx}); err != nil {
			f.misses++
			return Rank{}, err
		}
	}
	rank, err := p.rank(f.era, t.id, t.tx)
	if err != nil || rank.Next != t.queue.next {
		p.doubt(t.queue)
	}
	return rank, err
}
