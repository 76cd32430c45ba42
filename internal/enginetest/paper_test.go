package enginetest

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// These tests follow Haohan Li, "Mazzaroth: A High-Throughput DAG Consensus with State
// Root" (arXiv 2506.01960), section by section, under the paper's own rules. The three
// named Departure each run a rule as it is printed, show it fail, and then run ours.

func paperKit() *mazzaroth.Kit {
	p := testkit.FundedParams()
	p.Order = mazzaroth.OrderPaper
	return mazzaroth.NewKit(mazzaroth.Config{Params: p})
}

// figureOne builds a DAG with the properties that the caption of figure 1 lists.
//
//	          +-- A --+
//	genesis --+-- B --+-- D --+-- F
//	          +-- C --+-- E --+
//	                  +-- H
func figureOne(t *testing.T) (*mazzaroth.Kit, mazzaroth.DAG, mazzaroth.Orderer) {
	k := paperKit()
	for _, line := range []string{"A genesis", "B genesis", "C genesis", "D A B", "E C", "H C", "F D E"} {
		names := strings.Fields(line)
		k.Build(mazzaroth.BlockSpec{Name: names[0], Parents: names[1:], Miner: mazzaroth.Address{line[0]}})
	}
	require.NoError(t, k.Err())
	m := testkit.NewMirror(t, k)
	return k, m.DAG, m.Orderer
}

func requireNamed(t *testing.T, k *mazzaroth.Kit, want string) func([]mazzaroth.Hash, error) {
	return func(got []mazzaroth.Hash, err error) {
		t.Helper()
		require.NoError(t, err)
		require.ElementsMatch(t, strings.Fields(want), k.Names(got))
	}
}

// Section 2.1 defines parents, past, size, anticone and tips. The caption counts F in
// its own past, but the definition does not, and only that agrees with size 7.
func TestPaperTerms(t *testing.T) {
	k, dag, _ := figureOne(t)
	f := k.Hash("F")
	requireNamed(t, k, "D E")(dag.Parents(f))
	requireNamed(t, k, "genesis A B C D E")(mazzaroth.Past(dag, f))
	require.EqualValues(t, 7, k.Block("F").Header.Size)
	requireNamed(t, k, "H")(mazzaroth.Anticone(dag, f))
	requireNamed(t, k, "F H")(dag.Tips(), nil)

	// An anticone is all that lies outside the past, so descendants are in it.
	requireNamed(t, k, "A B D F H")(mazzaroth.Anticone(dag, k.Hash("E")))
}

// Section 2.1: whatever is mined later, a block keeps its past and its size.
func TestPaperPastIsFixed(t *testing.T) {
	k, dag, orderer := figureOne(t)
	before := len(k.Blocks())
	k.Add("merge", "F", "H", k.Chain("rival", "genesis", 9))
	require.NoError(t, k.Err())
	for _, b := range k.Blocks()[before:] {
		require.NoError(t, orderer.Add(b.Hash(), b.Header.Parents, nil))
	}
	requireNamed(t, k, "genesis A B C D E")(mazzaroth.Past(dag, k.Hash("F")))
	size, err := dag.Size(k.Hash("F"))
	require.NoError(t, err)
	require.EqualValues(t, 7, size)
}

// Section 2.2: blocks that contradict each other both stay, and miners build on both.
func TestPaperKeepsConflictingBlocks(t *testing.T) {
	k := paperKit()
	for i, name := range []string{"A", "B"} {
		everything := testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: testkit.Cast[1+i].Address(), Amount: testkit.CastBalance})
		k.Build(mazzaroth.BlockSpec{Name: name, Parents: []string{"genesis"}, Transactions: [][]byte{everything}})
	}
	e, err := k.Engine()
	require.NoError(t, err)
	next := testkit.MineTemplate(t, e, mazzaroth.Address{})
	requireNamed(t, k, "A B")(next.Header.Parents, nil)
	testkit.Import(t, e, next)
	require.EqualValues(t, 3*testkit.CastBalance, testkit.Account(t, e, testkit.Cast[1].Address()).Balance+testkit.Account(t, e, testkit.Cast[2].Address()).Balance)
}

// listingOne is the paper's recursive algorithm, for all that lies below the parents.
// Where the paper leaves a tie open, the higher hash counts as the larger.
func listingOne(parents []*testkit.PlainBlock) []*testkit.PlainBlock {
	if len(parents) == 0 {
		return nil
	}
	bySize := func(a, b *testkit.PlainBlock) int {
		return cmp.Or(cmp.Compare(a.Size(), b.Size()), a.Hash.Compare(b.Hash))
	}
	largest := slices.MaxFunc(parents, bySize)
	ordered := append(listingOne(largest.Parents), largest)

	var rest, end []*testkit.PlainBlock
	for queue := slices.Clone(parents); len(queue) > 0; queue = queue[1:] {
		if b := queue[0]; !slices.Contains(ordered, b) && !slices.Contains(rest, b) {
			rest, queue = append(rest, b), append(queue, b.Parents...)
		}
	}
	for slices.SortFunc(rest, bySize); len(rest) > 0; {
		i := slices.IndexFunc(rest, func(b *testkit.PlainBlock) bool {
			return !slices.ContainsFunc(rest, func(other *testkit.PlainBlock) bool { return other.Past[b] })
		})
		end = slices.Insert(end, 0, rest[i])
		rest = slices.Delete(rest, i, i+1)
	}
	return append(ordered, end...)
}

// Section 2.2.1: the order is that of listing 1. It holds every block, starts with
// the order of the largest tip, and has the poorly connected blocks at its end.
func TestPaperOrderIsListingOne(t *testing.T) {
	for seed := range uint64(20) {
		dag := mazzaroth.NewMemDAG()
		orderer, plain := mazzaroth.NewPaperOrderer(dag), &testkit.PlainDAG{Paper: true, Blocks: map[mazzaroth.Hash]*testkit.PlainBlock{}}
		shape := testkit.RandomShape(rand.New(rand.NewPCG(seed, 0)), 1+3*int(seed))
		for _, b := range shape {
			require.NoError(t, orderer.Add(b.Hash, b.Parents, nil))
			plain.Blocks[b.Hash] = plain.Place(b.Hash, b.Parents, big.NewInt(1))
		}
		var want []mazzaroth.Hash
		for _, b := range listingOne(plain.Place(mazzaroth.Hash{}, dag.Tips(), big.NewInt(1)).Parents) {
			want = append(want, b.Hash)
		}
		require.Len(t, want, len(shape))
		require.Equal(t, want, testkit.Collect(t, orderer.Order(0)))
	}

	k, _, orderer := figureOne(t)
	whole := k.Names(testkit.Collect(t, orderer.Order(0)))
	require.Equal(t, []string{"D", "C", "E", "F", "H"}, whole[3:])
	require.Equal(t, k.Order("F"), whole[:7])
}

// Section 2.2 ranks blocks by size, and the conclusion takes an honest majority to be
// enough. But size counts the blocks of others: a secret miner that merges as many of
// them as leaves it its own head needs only the square root of their number, or so.
func TestPaperDepartureSizeIsNoSafeWeight(t *testing.T) {
	const honest, secret = 400, 30
	attack := func(rule mazzaroth.OrderRule) mazzaroth.Update {
		k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Order: rule}})
		k.Chain("h", "genesis", honest)
		e, err := k.Engine()
		require.NoError(t, err)
		last := k.Chain("s", "genesis", 2)
		for i := 3; i <= secret; i++ {
			// Honest block n has size n+1.
			merged := min(honest, int(k.Block(last).Header.Size)-2)
			k.Add(fmt.Sprint("s", i), last, fmt.Sprint("h", merged))
			last = fmt.Sprint("s", i)
		}
		require.NoError(t, k.Err())
		require.Greater(t, k.Block(last).Header.Size, e.Best().Size)
		return testkit.Import(t, e, k.Blocks()[honest:]...)
	}
	require.Len(t, attack(mazzaroth.OrderPaper).Undone, honest)
	require.Empty(t, attack(mazzaroth.OrderDefault).Undone)
}

// Two accounts, the payer's with the lower address.
var (
	holderKeys       = slices.SortedFunc(slices.Values(testkit.Cast), func(a, b mazzaroth.Key) int { return mazzaroth.Hash(a.Address()).Compare(mazzaroth.Hash(b.Address())) })
	holderA, holderB = holderKeys[0].Address(), holderKeys[1].Address()
)

// A ledgerRig is a ledger and the last step that was applied to it.
type ledgerRig struct {
	*mazzaroth.Ledger
	t       *testing.T
	network mazzaroth.Hash
	step    mazzaroth.Step
	receipt mazzaroth.Receipt
}

func newLedgerRig(t *testing.T, balances map[mazzaroth.Address]uint64) *ledgerRig {
	p := mazzaroth.Params{Balances: balances}
	ledger, err := mazzaroth.NewLedger(p)
	require.NoError(t, err)
	return &ledgerRig{Ledger: ledger, t: t, network: testkit.New(t, mazzaroth.Config{Params: p}).Network()}
}

func (r *ledgerRig) tx(signer mazzaroth.Key, entries ...mazzaroth.TxEntry) []byte {
	tx := mazzaroth.Transaction{Entries: entries}
	require.NoError(r.t, tx.Sign(r.network, signer))
	encoded, err := tx.MarshalBinary()
	require.NoError(r.t, err)
	return encoded
}

// block applies the next step, and returns what was accepted.
func (r *ledgerRig) block(txs ...[]byte) []bool {
	r.step = mazzaroth.Step{Position: r.step.Position + 1, Miner: mazzaroth.Address{0xee}, Share: mazzaroth.FullShare, Transactions: txs}
	var err error
	r.receipt, err = r.Apply(r.step)
	require.NoError(r.t, err)
	require.Empty(r.t, r.receipt.Data)
	return r.receipt.Accepted
}

func (r *ledgerRig) balances() [2]uint64 {
	return [2]uint64{r.Account(holderA).Balance, r.Account(holderB).Balance}
}

// stated makes the paper's transaction: each holder's balance before and after.
func stated(r *ledgerRig, had, keeps, got, gets uint64) []byte {
	return r.tx(holderKeys[0],
		mazzaroth.TxEntry{Address: holderA, Balance: &had, Pays: had - keeps, Nonce: r.Account(holderA).Nonce},
		mazzaroth.TxEntry{Address: holderB, Balance: &got, Receives: gets - got})
}

// Section 3.1: the totals before and after are equal, and whoever loses must sign.
func TestPaperTransactionForm(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10})
	require.NoError(t, r.Check([][]byte{stated(r, 10, 7, 0, 3)}), "only the payer has signed")

	tx := mazzaroth.Transaction{Entries: []mazzaroth.TxEntry{{Address: holderA, Pays: 3}, {Address: holderB, Receives: 3}}}
	unsigned, err := tx.MarshalBinary()
	require.NoError(t, err)
	require.ErrorIs(t, r.Check([][]byte{unsigned}), mazzaroth.ErrTransaction)
	for _, tx.Entries[1].Receives = range []uint64{2, 4} {
		_, err := tx.MarshalBinary()
		require.ErrorIs(t, err, mazzaroth.ErrTransaction)
	}
}

// Section 3.1: going forward, a transaction counts if the balances that it starts from
// are true, and is passed over if not. An account may refuse small amounts.
func TestPaperTransactionValidity(t *testing.T) {
	r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: 10})
	require.Equal(t, []bool{false, false, true},
		r.block(stated(r, 9, 6, 0, 3), stated(r, 10, 7, 1, 4), stated(r, 10, 7, 0, 3)))
	require.Equal(t, [2]uint64{7, 3}, r.balances())

	r.block(r.tx(holderKeys[1], mazzaroth.TxEntry{Address: holderB, Minimum: &mazzaroth.MinimumChange{New: 2}}))
	require.Equal(t, []bool{false, true}, r.block(stated(r, 7, 6, 3, 4), stated(r, 7, 5, 3, 5)))
}

// Section 3.1 goes backward by undoing any transaction whose closing balances are true.
// That also undoes ones which never took effect. We keep a bit for each instead.
func TestPaperDepartureRollbackNeedsReceipts(t *testing.T) {
	type pair = [2]uint64
	printed := func(now, before, after pair) pair {
		if now == after {
			return before
		}
		return now
	}
	for name, c := range map[string]struct {
		genesis, before, after pair
		earlierCopy            bool
	}{
		"a parallel block had it too":   {pair{10, 0}, pair{10, 0}, pair{7, 3}, true},
		"it ends where the state stood": {pair{5, 5}, pair{10, 0}, pair{5, 5}, false},
	} {
		r := newLedgerRig(t, map[mazzaroth.Address]uint64{holderA: c.genesis[0], holderB: c.genesis[1]})
		tx := stated(r, c.before[0], c.after[0], c.before[1], c.after[1])
		if c.earlierCopy {
			r.block(tx)
		}
		want, root := r.balances(), testkit.Root(t, r)
		require.Equal(t, []bool{false}, r.block(tx), name)
		require.NotEqual(t, want, printed(r.balances(), c.before, c.after), name)
		require.NoError(t, r.Revert(r.step, r.receipt))
		require.Equal(t, want, r.balances(), name)
		require.Equal(t, root, testkit.Root(t, r), name)
	}
}

// Section 3.2 defines head, link, agree and distance. Its text starts a link at the
// head; the author's published runs start it at the block, and so do we.
func TestPaperMetrics(t *testing.T) {
	k, _, orderer := figureOne(t)
	require.Equal(t, "D", k.Name(k.Block("F").Header.Parents[0]), "the larger parent")
	require.Equal(t, []string{"H", "C", "genesis"}, k.Names(testkit.Collect(t, mazzaroth.Link(orderer, k.Hash("H")))))
	for pair, want := range map[[2]string]string{{"E", "H"}: "C", {"D", "E"}: "genesis", {"F", "H"}: "genesis", {"F", "D"}: "D"} {
		agreed, err := mazzaroth.Agree(orderer, k.Hash(pair[0]), k.Hash(pair[1]))
		require.NoError(t, err)
		require.Equal(t, want, k.Name(agreed), pair)
	}
	k.Add("I", "E", "H")
	for name, want := range map[string]uint64{"E": 3 - 2, "D": 4 - 1, "F": 7 - 1, "I": 5 - 2} {
		require.Equal(t, want, k.Block(name).Header.Distance, name)
	}
}

// Sections 3.1 and 3.2: a block's state comes from running its order, which extends
// its head's, and a node can get from any block's state to any other's.
func TestPaperStateRoots(t *testing.T) {
	k, _, _ := figureOne(t)
	e, err := k.Engine()
	require.NoError(t, err)
	roots := map[mazzaroth.Hash]bool{}
	for _, b := range k.Blocks() {
		order, ofHead := k.Order(k.Name(b.Hash())), k.Order(k.Name(b.Header.Parents[0]))
		require.Equal(t, ofHead, order[:len(ofHead)])

		ledger, _ := testkit.Replay(t, k, testkit.PlainOf(t, k), b.Hash())
		require.Equal(t, testkit.Root(t, ledger), b.Header.StateRoot)
		require.NoError(t, e.ReadStateAt(b.Hash(), func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
			require.Equal(t, b.Header.StateRoot, testkit.Root(t, machine))
			return nil
		}))
		roots[b.Header.StateRoot] = true
	}
	require.Len(t, roots, len(k.Blocks()), "each has a state of its own")
}

// laterDistance returns the mean distance over the second half of a simulated run.
func laterDistance(t *testing.T, s mazzaroth.Simulation) float64 {
	result, err := s.Run(t.Context())
	require.NoError(t, err)
	var sum float64
	later := result.Blocks[len(result.Blocks)/2:]
	for _, b := range later {
		sum += float64(b.Distance)
	}
	return sum / float64(len(later))
}

// Section 3.2: more blocks per delay mean more distance. The figures are the author's
// published means on the network of 1,000 miners, which we meet within a fifth.
func TestPaperDistanceRisesWithBPD(t *testing.T) {
	for bpd, published := range map[float64]float64{3: 6.08, 5: 11.82, 10: 30.24} {
		s := mazzaroth.Simulation{Params: mazzaroth.Params{Order: mazzaroth.OrderPaper, Difficulty: mazzaroth.DifficultyFixed}, Ticks: true, BPD: bpd, Blocks: 8000}
		require.InEpsilon(t, published, laterDistance(t, s), 0.2, "BPD %v", bpd)
	}
}

// Section 3.2: a split network shows as tips that agree on nothing but genesis, and
// as a great distance in the block that joins them.
func TestPaperSplitShowsInDistance(t *testing.T) {
	k := paperKit()
	k.Chain("east", "genesis", 50)
	k.Chain("west", "genesis", 40)
	m := testkit.NewMirror(t, k)
	agreed, err := mazzaroth.Agree(m.Orderer, m.DAG.Tips()...)
	require.NoError(t, err)
	require.Equal(t, "genesis", k.Name(agreed))
	require.EqualValues(t, 91, k.Add("joined", "east50", "west40").Header.Distance)
}

// paperController aims at BPD 5, on a network where the distance is 1 + 4 × BPD.
func paperController(t *testing.T, epoch uint64) mazzaroth.DifficultyController {
	c, err := mazzaroth.NewController(mazzaroth.Params{
		Difficulty: mazzaroth.DifficultyPaper, Curve: mazzaroth.Curve{{BPD: 1, MilliDistance: 5000}}, Epoch: epoch, EasiestTarget: mazzaroth.TargetFor(2), InitialTarget: mazzaroth.TargetFor(1 << 20),
	})
	require.NoError(t, err)
	return c
}

// attempts returns how many hashes a block takes.
func attempts(target mazzaroth.Target) float64 { return target.Work().Float64() }

// Section 4.2: a block's SHA-256 must be below its target. Section 4.1: the target
// comes from the DAG alone, so nothing that a miner writes or waits for can move it.
func TestPaperProofOfWork(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Order: mazzaroth.OrderPaper, Difficulty: mazzaroth.DifficultyPaper, InitialTarget: mazzaroth.TargetFor(64)}})
	k.Add("A", "genesis")
	k.Add("B", "genesis")
	early := k.Add("early", "A", "B")
	k.Chain("meanwhile", "early", 5)
	late := k.Build(mazzaroth.BlockSpec{Name: "late", Parents: []string{"A", "B"}, Miner: mazzaroth.Address{1}})
	lazy := k.Build(mazzaroth.BlockSpec{Name: "lazy", Parents: []string{"A", "B"}, Break: mazzaroth.ErrWork})
	e, err := k.Engine()
	require.NoError(t, err)
	require.Equal(t, early.Header.Target, late.Header.Target)

	seal := late.Header.Job().Seal
	require.Negative(t, mazzaroth.Hash(sha256.Sum256(binary.BigEndian.AppendUint64(seal[:], late.Header.Nonce))).Compare(mazzaroth.Hash(late.Header.Target)))
	_, err = e.Submit(lazy)
	require.ErrorIs(t, err, mazzaroth.ErrWork)
}

// Equation 1 multiplies the target by f(DIS) / PBPD. A larger target is easier, so too
// many blocks would bring still more, and too few still fewer. We divide instead.
func TestPaperDepartureRatioIsInverted(t *testing.T) {
	const aim = 5
	c := paperController(t, 0)
	for _, start := range []float64{4, 6} {
		// With the hashrate steady, BPD is in proportion to the target.
		printed := start
		for range 5 {
			printed *= printed / aim
		}
		require.True(t, printed < 0.01*aim || printed > 100*aim, "from BPD %v to %v", start, printed)

		head := []mazzaroth.DifficultySample{{Target: mazzaroth.TargetFor(1 << 20)}}
		next, err := c.Next(mazzaroth.DifficultyInput{Size: 100, Distance: uint64(1 + 4*start), Parents: head, Added: head})
		require.NoError(t, err)
		require.InEpsilon(t, aim, start*attempts(head[0].Target)/attempts(next.Target), 0.001)
	}
}

// Section 4.2: the short target is set for each block, from its own distance and the
// mean of its parents' targets.
func TestPaperShortTarget(t *testing.T) {
	parents := []mazzaroth.DifficultySample{{Target: mazzaroth.TargetFor(1 << 20), Distance: 9}, {Target: mazzaroth.TargetFor(3 << 20), Distance: 99}}
	const mean = 1.5 * (1 << 20) // The mean of 1 and 1/3 is 1/1.5.
	for distance, want := range map[uint64]float64{21: mean, 41: 2 * mean, 11: mean / 2} {
		next, err := paperController(t, 0).Next(mazzaroth.DifficultyInput{Size: 100, Distance: distance, Parents: parents, Added: parents})
		require.NoError(t, err)
		require.InEpsilon(t, want, attempts(next.Target), 0.001, "distance %d", distance)
	}
}

// Section 4.2: the long target is set every 2016 × 10 × 60 blocks, from the means of
// those, and a block must meet both targets.
func TestPaperLongTarget(t *testing.T) {
	p, err := mazzaroth.Params{Difficulty: mazzaroth.DifficultyPaper}.WithDefaults()
	require.NoError(t, err)
	require.EqualValues(t, 2016*10*60, p.Epoch)

	// Every earlier block has the distance of BPD 10. The new one's own asks for
	// a target that is 5 times easier than theirs, or 4 times harder.
	const epoch, usual = 8, 1 << 20
	c, head := paperController(t, epoch), []mazzaroth.DifficultySample{{Target: mazzaroth.TargetFor(usual), Distance: 41}}
	var state []byte
	for size := uint64(2); size <= 2*epoch; size++ {
		in := mazzaroth.DifficultyInput{Size: size, Distance: 5, State: state, Parents: head, Added: head}
		easier, err := c.Next(in)
		require.NoError(t, err)
		want := usual / 5.0
		if size > epoch {
			want = 2 * usual
		}
		require.InEpsilon(t, want, attempts(easier.Target), 0.001, "size %d", size)

		in.Distance = 81
		harder, err := c.Next(in)
		require.NoError(t, err)
		require.InEpsilon(t, 4*usual, attempts(harder.Target), 0.001, "size %d", size)
		state = easier.State
	}
}

// Sections 4.1 and 4.3: the controller keeps distance bounded whatever the hashrate,
// and a lower PBPD buys a lower distance. This is the default controller, since the
// paper's own swings too widely to hold a mean.
func TestPaperPBPDSetsTheDistance(t *testing.T) {
	curve := defaultCurve(t)
	for _, pbpd := range []uint64{2, 8} {
		point := curve[slices.IndexFunc(curve, func(p mazzaroth.CurvePoint) bool { return p.BPD == pbpd })]
		got := laterDistance(t, mazzaroth.Simulation{Params: mazzaroth.Params{PBPD: pbpd}, BPD: 5, Blocks: 6000})
		require.InEpsilon(t, float64(point.MilliDistance)/1000, got, 0.25, "PBPD %d", pbpd)
	}
}
