package syncer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/mazzaroth-go/mazzaroth/internal/errs"
)

// This file gets single blocks by name: those that peers announce, and the parents of
// orphans. It is the quick way, and tries nothing twice. Whatever it misses, a walk
// (walk.go) gets.

const (
	// The bounds for each peer.
	maxOffers      = 1024
	maxFetches     = 8
	maxFetchBlocks = 64
	maxPeerOrphans = 32

	// maxRoutineBlocks is the most that one reply brings without being a catch-up.
	maxRoutineBlocks = 16
)

type fetchState struct {
	offers  []Hash // the blocks to ask the peer for
	fetches []*request
	orphans []sentOrphan
}

// A sentOrphan is a block from a peer, which may yet turn out to be invalid.
type sentOrphan struct {
	block Hash
	until int64
}

// A request is a message that awaits its reply.
type request struct {
	data     []byte
	tag      Hash
	hashes   []Hash // the blocks that it asks for
	bare     bool   // it asks for their headers alone
	deadline int64
	tries    int
	// claimEnds is when other peers may be asked for the same blocks.
	claimEnds int64
}

// ask sends a request, and for so many ticks claims the blocks that it asks for.
func (s *Syncer) ask(p *peer, m *Message, claimFor int64) *request {
	r := &request{data: m.Encode(), claimEnds: s.now + claimFor}
	r.tag = sha256.Sum256(r.data)
	if m.Kind != KindGetInventory {
		r.hashes, r.bare = m.Hashes, m.Kind == KindGetHeaders
	}
	// A peer that let this node down must deliver before it can hold up others again.
	if claimFor > 0 && !p.late && p.err == nil {
		for _, block := range r.hashes {
			s.claims[block] = r
		}
	}
	s.transmit(p, r)
	return r
}

// askBlocks asks for headers alone where those will do, if the peer can send them.
func (s *Syncer) askBlocks(p *peer, hashes []Hash, headersDo bool, claimFor int64) *request {
	m := &Message{Kind: KindGetBlocks, Hashes: hashes}
	if p.greeted && (headersDo || s.config.Light) {
		m.Kind = KindGetHeaders
	}
	return s.ask(p, m, claimFor)
}

// transmit waits twice as long each of the first times, in case the link is only slow.
func (s *Syncer) transmit(p *peer, r *request) {
	r.deadline, r.tries = s.now+s.timeout()<<min(r.tries, patientTries-1), r.tries+1
	s.send(p, slices.Clone(r.data))
}

func (s *Syncer) claimed(block Hash) bool {
	r := s.claims[block]
	return r != nil && s.now < r.claimEnds
}

func (s *Syncer) release(r *request) {
	for _, block := range r.hashes {
		if s.claims[block] == r {
			delete(s.claims, block)
		}
	}
}

// decodePage returns the blocks of a reply to r, with nil for those that the peer
// lacks, or the rule that the reply breaks.
func (s *Syncer) decodePage(r *request, items [][]byte) ([]Block, error) {
	if len(items) > len(r.hashes) {
		return nil, fmt.Errorf("%w: %d blocks for %d", errs.Reply, len(items), len(r.hashes))
	}
	blocks := make([]Block, len(items))
	for i, item := range items {
		if item == nil {
			continue
		}
		block, err := s.chain.Decode(item, r.bare)
		if err != nil {
			return nil, err
		}
		if got := block.Hash(); got != r.hashes[i] {
			return nil, fmt.Errorf("%w: block %x for %x", errs.Reply, got, r.hashes[i])
		}
		blocks[i] = block
	}
	return blocks, nil
}

// importFrom imports what a peer sent for the given hashes, and returns the refusals
// of those blocks alone: others are of orphans that anyone may have sent. A node
// serves only blocks of its DAG, so an invalid one is an offence.
func (s *Syncer) importFrom(p *peer, hashes []Hash, blocks []Block, vouched bool) (refused map[Hash]Refusal, added int) {
	refused = make(map[Hash]Refusal)
	var present []Block
	for i, block := range blocks {
		if block != nil {
			present, refused[hashes[i]] = append(present, block), Refusal{}
		}
	}
	if len(present) == 0 {
		return refused, 0
	}
	catchUp := p.walk != nil || len(present) > maxRoutineBlocks
	if catchUp {
		s.setHold(true)
	}
	result, err := s.chain.Import(present, vouched)
	if !s.ok(err) {
		return refused, 0
	}
	if catchUp && len(result.Added) > 0 {
		s.hold.graceUntil = max(s.hold.graceUntil, s.now+s.timeout())
	}
	if !s.config.NoRelay && !p.walkingFar() {
		s.announce(p, result.Added)
	}
	for _, r := range result.Refused {
		s.shun(r)
		if _, sent := refused[r.Block]; !sent {
			continue
		}
		if refused[r.Block] = r; errors.Is(r.Err, errs.Invalid) {
			s.blame(p, r.Err)
		}
	}
	for i, block := range blocks {
		switch {
		case block == nil:
		case refused[hashes[i]].Err == nil:
			s.pace.bytes += s.pageShare(block)
		default:
			p.spend(checkCost + int(block.Len()))
		}
	}
	return refused, len(result.Added)
}

// pageShare is what a block counts for in a page, which is full by its bytes or by its count.
func (s *Syncer) pageShare(block Block) uint64 {
	return max(block.Len(), uint64(leastPageBytes/s.pageLimit+1))
}

func (s *Syncer) announce(except *peer, blocks []Hash) {
	if len(blocks) == 0 {
		return
	}
	peers := s.audience(except)
	if len(peers) == 0 {
		return
	}
	for hashes := range slices.Chunk(slices.DeleteFunc(slices.Clone(blocks), s.chain.Idle), maxAnnounced) {
		data := (&Message{Kind: KindAnnounce, Hashes: hashes}).Encode()
		for _, p := range peers {
			s.send(p, slices.Clone(data))
		}
	}
}

func (s *Syncer) takeOffers(p *peer, blocks []Hash) {
	if p.outOfReach() || s.starting() { // All its blocks would be orphans.
		return
	}
	for _, block := range blocks {
		if len(p.offers) < maxOffers && !s.shunned.has(block) && s.holding(block) == Unseen {
			p.offers = append(p.offers, block)
		}
	}
}

// fetchOffers keeps an offer that another peer is asked for, in case that one fails.
func (s *Syncer) fetchOffers(p *peer) {
	if len(p.fetches) == maxFetches || p.walkingFar() {
		return
	}
	var wanted []Hash
	p.offers = slices.DeleteFunc(p.offers, func(block Hash) bool {
		if len(wanted) == maxFetchBlocks || s.claimed(block) {
			return false
		}
		if s.holding(block) == Unseen && !slices.Contains(wanted, block) {
			wanted = append(wanted, block)
		}
		return true
	})
	if len(wanted) > 0 {
		p.fetches = append(p.fetches, s.askBlocks(p, wanted, false, s.beat()))
	}
}

func (s *Syncer) takeFetched(p *peer, m *Message) error {
	i := slices.IndexFunc(p.fetches, func(r *request) bool { return r.tag == m.Tag })
	if i < 0 {
		return nil
	}
	r := p.fetches[i]
	blocks, err := s.decodePage(r, m.Items)
	if err != nil {
		return err
	}
	p.fetches = slices.Delete(p.fetches, i, i+1)
	s.release(r)
	refused, added := s.importFrom(p, r.hashes, blocks, false)
	if p.removed {
		return nil
	}
	p.late = p.late && added == 0 || slices.Contains(blocks, nil)
	s.takeOffers(p, r.hashes[len(blocks):])
	for _, block := range r.hashes[:len(blocks)] {
		// Past this many, the branch is too long to be fetched backwards.
		if refusal := refused[block]; len(refusal.Missing) > 0 && len(p.orphans) < maxPeerOrphans {
			p.orphans = append(p.orphans, sentOrphan{block, s.now + 4*s.timeout()})
			s.takeOffers(p, refusal.Missing)
		}
	}
	return nil
}

func (s *Syncer) expireFetches(p *peer) {
	p.fetches = slices.DeleteFunc(p.fetches, func(r *request) bool {
		if s.now < r.deadline {
			return false
		}
		s.release(r)
		p.late = true
		return true
	})
}

// reviewOrphans blames a peer for an orphan that its parents showed to be invalid,
// by whatever path those came.
func (s *Syncer) reviewOrphans(p *peer) {
	var broken error
	p.orphans = slices.DeleteFunc(p.orphans, func(o sentOrphan) bool {
		h := s.holding(o.block)
		if reason := s.chain.Verdict(o.block); h == Invalid && reason != nil {
			broken = reason
		}
		return h != Orphaned || s.now >= o.until
	})
	if broken != nil {
		s.blame(p, broken)
	}
}

// A chase is the search for a block that an orphan waits for.
type chase struct {
	due   int64
	asked int // how many peers have had their turn
}

// chaseMissing asks each peer once, in turn, for each block that orphans wait for.
// It does not know who sent them. While a long catch-up runs, that will bring them.
func (s *Syncer) chaseMissing() {
	if s.now < s.busyUntil {
		return
	}
	peers := slices.DeleteFunc(slices.Clone(s.peers), func(p *peer) bool { return p.status == nil || p.light || p.outOfReach() })
	chases := make(map[Hash]*chase)
	for _, block := range s.chain.Missing() {
		c := s.chases[block]
		if c == nil {
			c = &chase{due: s.now + 1}
		}
		if chases[block] = c; s.now >= c.due && c.asked < len(peers) {
			s.takeOffers(peers[(int(block[len(block)-1])+c.asked)%len(peers)], []Hash{block})
			c.due, c.asked = s.now+s.beat(), c.asked+1
		}
	}
	s.chases = chases
}
