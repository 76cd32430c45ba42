package enginetest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
	"github.com/mazzaroth-go/mazzaroth/internal/testkit"
)

// An orderCopy is what a user's index has on disk: the events that stand, and a cursor.
type orderCopy struct {
	rows   []mazzaroth.Event
	cursor []byte
	undone int
}

func (x *orderCopy) at(t require.TestingT) (cursor mazzaroth.Cursor) {
	require.NoError(t, cursor.UnmarshalBinary(x.cursor))
	return cursor
}

// take does what an event says. An undone block must be the last, as it was applied.
func (x *orderCopy) take(t require.TestingT, event mazzaroth.Event) {
	cursor, err := event.Cursor.MarshalBinary()
	require.NoError(t, err)
	x.cursor = cursor
	undone := event.Undone
	if event.Undone, event.Cursor = false, (mazzaroth.Cursor{}); undone {
		require.Equal(t, x.rows[len(x.rows)-1], event)
		x.rows, x.undone = x.rows[:len(x.rows)-1], x.undone+1
	} else {
		require.True(t, len(x.rows) == 0 || x.rows[len(x.rows)-1].Block == event.Previous)
		x.rows = append(x.rows, event)
	}
}

// catchUp takes up to limit events, and returns how many it took.
func (x *orderCopy) catchUp(t require.TestingT, e *mazzaroth.Engine, config mazzaroth.FollowConfig, limit int) (n int) {
	for event, err := range e.Follow(context.Background(), x.at(t), config) {
		if require.NoError(t, err); n == limit {
			break
		}
		x.take(t, event)
		n++
	}
	return n
}

func (x *orderCopy) blocks() (blocks []mazzaroth.Hash) {
	for _, row := range x.rows {
		blocks = append(blocks, row.Block)
	}
	return blocks
}

func (x *orderCopy) requireOrderOf(t require.TestingT, e *mazzaroth.Engine) {
	require.Equal(t, testkit.Collect(t, e.Order(0)), x.blocks())
	for i, row := range x.rows {
		block, err := e.Block(row.Block)
		require.NoError(t, err)
		receipt, err := e.Receipt(row.Block)
		require.NoError(t, err)
		require.Equal(t, block, &mazzaroth.Block{Header: *row.Header, Transactions: row.Transactions})
		require.True(t, row.Position == uint64(i) && slices.Equal(receipt.Accepted, row.Receipt.Accepted))
	}
}

const unlimited = -1

func TestIndexKilledAtEveryPointEndsEqualToTheOrder(t *testing.T) {
	k, config := testkit.StoredWorld(t, 1, 28)
	blocks := k.Blocks()
	// run kills the index, and maybe the engine, before the given event is stored. The
	// engine then gets some more blocks before the index is back.
	run := func(killAt, missed int, restart bool) (events int, x orderCopy) {
		config.Store = mazzaroth.NewMemStore()
		e := testkit.New(t, config)
		for i := 0; i < len(blocks); i++ {
			testkit.Import(t, e, blocks[i])
			if events += x.catchUp(t, e, mazzaroth.FollowConfig{}, killAt-events); events != killAt {
				continue
			}
			for end := min(i+missed, len(blocks)-1); i < end; i++ {
				testkit.Import(t, e, blocks[i+1])
			}
			if killAt = unlimited; restart {
				e = testkit.New(t, config)
			}
			events += x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
		}
		x.requireOrderOf(t, e)
		return events, x
	}
	events, whole := run(unlimited, 0, false)
	require.Greater(t, whole.undone, 10)
	for killAt := range events {
		run(killAt, 0, true)
		run(killAt, 1+killAt%7, killAt%3 > 0)
	}
}

func TestIndexThatMissedAReorgBeforeARestart(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Store: mazzaroth.NewMemStore()})
	k.Add("A", "genesis")
	k.Add("M", "A", k.Chain("b", "genesis", 2))
	e, err := k.Engine("A")
	require.NoError(t, err)
	var x orderCopy
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	testkit.Import(t, e, k.Blocks("b1", "b2", "M")...)
	x.catchUp(t, testkit.New(t, k.Config()), mazzaroth.FollowConfig{}, unlimited)
	require.Equal(t, "genesis b1 b2 A M", strings.Join(k.Names(x.blocks()), " "))
}

// deadBranch returns a kit in which "dead" and its merge of "side" lose to a long chain.
func deadBranch(t *testing.T, prune bool) (*mazzaroth.Kit, *mazzaroth.Engine, *orderCopy) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams(), Store: mazzaroth.NewMemStore(), Prune: prune})
	fork := k.Chain("a", "genesis", 150)
	pay := [][]byte{testkit.Pay(t, k.Network(), testkit.Cast[0], mazzaroth.Payment{To: mazzaroth.Address{1}, Amount: 5})}
	k.Build(mazzaroth.BlockSpec{Name: "side", Parents: []string{fork}, Transactions: pay})
	k.Build(mazzaroth.BlockSpec{Name: "dead", Parents: []string{k.Chain("d", fork, 2), "side"}, Transactions: pay})
	e, err := k.Engine()
	require.NoError(t, err)
	x := new(orderCopy)
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	before := len(k.Blocks())
	k.Chain("b", fork, 300)
	for _, b := range k.Blocks()[before:] {
		testkit.Import(t, e, b)
	}
	return k, testkit.New(t, k.Config()), x
}

func TestCursorOnABranchThatHasLeftMemory(t *testing.T) {
	k, e, x := deadBranch(t, false)
	require.False(t, inMemory(t, e, k.Hash("dead")))
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	x.requireOrderOf(t, e)
	require.Equal(t, 4, x.undone)
	require.NoError(t, e.ReadStateAt(k.Hash("dead"), testkit.CheckRoot))
}

func followError(ctx context.Context, e *mazzaroth.Engine, from mazzaroth.Cursor, config mazzaroth.FollowConfig) (last error) {
	for _, last = range e.Follow(ctx, from, config) {
		if last != nil {
			break
		}
	}
	return last
}

func TestFollowingFromWhereTheNodeCannot(t *testing.T) {
	_, e, x := deadBranch(t, true)
	for _, from := range []mazzaroth.Cursor{{}, x.at(t)} {
		require.ErrorIs(t, followError(t.Context(), e, from, mazzaroth.FollowConfig{}), mazzaroth.ErrPruned)
	}
	require.ErrorIs(t, followError(t.Context(), testkit.New(t, mazzaroth.Config{}), x.at(t), mazzaroth.FollowConfig{}), mazzaroth.ErrUnknownBlock)

	first := e.FirstPosition()
	require.Equal(t, firstKept(t, e), first)
	_, err := e.CursorAt(first - 1)
	require.ErrorIs(t, err, mazzaroth.ErrPruned)
	_, err = e.CursorAt(e.Best().Size + 1)
	require.ErrorIs(t, err, mazzaroth.ErrUnknownBlock)
	for _, position := range []uint64{first, first + 1, e.Best().Size} {
		cursor, err := e.CursorAt(position)
		require.NoError(t, err)
		require.Equal(t, position, cursor.Position())
		var rest orderCopy
		rest.cursor, _ = cursor.MarshalBinary()
		rest.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
		require.Equal(t, testkit.Collect(t, e.Order(position)), rest.blocks())
	}
}

func TestFollowerHeldToConfirmedBlocks(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{ConfirmationDepth: 3}})
	k.Chain("a", "genesis", 10)
	k.Chain("b", "a2", 30)
	e, confirmed := testkit.New(t, k.Config()), mazzaroth.FollowConfig{Confirmed: true}
	var x, eager orderCopy
	for _, b := range k.Blocks() {
		testkit.Import(t, e, b)
		x.catchUp(t, e, confirmed, unlimited)
		require.Equal(t, testkit.Collect(t, e.Order(0))[:e.Confirmed().Size], x.blocks())

		eager.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
		require.Zero(t, eager.catchUp(t, e, confirmed, unlimited), "what is only unconfirmed is not taken back")
	}
	require.Positive(t, x.undone, "the reorg was deep enough to undo confirmed blocks")
}

func TestFollowersWaitAndHoldNothingUp(t *testing.T) {
	config := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()}).Config()
	blocks := testkit.MineNetwork(t, rand.New(rand.NewPCG(3, 0)), config, 120)
	alone, e := testkit.New(t, config), testkit.New(t, config)
	end := testkit.Import(t, alone, blocks...).Best

	var followers sync.WaitGroup
	imported, copies, errs := make(chan struct{}), make([]orderCopy, 3), make([]error, 3)
	for i := range copies {
		followers.Go(func() {
			for event, err := range e.Follow(t.Context(), mazzaroth.Cursor{}, mazzaroth.FollowConfig{Wait: true}) {
				if i == 0 && event.Position == 20 {
					<-imported // This one is stuck in its loop until the engine is done.
				}
				if errs[i] = err; err != nil {
					return
				}
				if copies[i].take(t, event); event.Block == end && event.Position+1 == alone.Best().Size {
					return
				}
			}
		})
	}
	for _, b := range blocks {
		testkit.Import(t, e, b)
	}
	close(imported)
	followers.Wait()
	require.NoError(t, errors.Join(errs...))
	for _, x := range copies {
		x.requireOrderOf(t, alone)
	}

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	for _, ctx := range []context.Context{ctx, t.Context()} {
		go func() { ended <- followError(ctx, e, copies[0].at(t), mazzaroth.FollowConfig{Wait: true}) }()
	}
	cancel()
	require.ErrorIs(t, <-ended, context.Canceled)
	require.NoError(t, e.Close())
	require.ErrorIs(t, <-ended, mazzaroth.ErrClosed)
}

func TestFollowingARunningEngineExecutesNothing(t *testing.T) {
	k, config := testkit.StoredWorld(t, 2, 40)
	counts := testkit.Counted(&config)
	e := testkit.New(t, config)
	var x orderCopy
	for _, b := range k.Blocks() {
		testkit.Import(t, e, b)
		before := counts.Applied.Load()
		for event, err := range e.Follow(t.Context(), x.at(t), mazzaroth.FollowConfig{}) {
			require.NoError(t, err)
			spoil(event.Transactions) // They are the caller's.
			spoil(event.Receipt)
		}
		x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
		require.Equal(t, before, counts.Applied.Load())
	}
	require.Positive(t, x.undone)
}

func sampleCursor(t require.TestingT) mazzaroth.Cursor {
	cursor, err := testkit.New(t, mazzaroth.Config{}).CursorAt(1)
	require.NoError(t, err)
	return cursor
}

// The vector is the zero cursor, and the one after the default network's genesis.
func TestCursorVectors(t *testing.T) {
	cursor := sampleCursor(t)
	testenv.Golden(t, "cursors.txt", fmt.Appendln(nil, mazzaroth.Cursor{}, cursor))
	text, err := cursor.MarshalText()
	require.NoError(t, err)
	var read mazzaroth.Cursor
	require.NoError(t, read.UnmarshalText(text))
	for i := 2; i < len(text); i++ {
		typo := slices.Clone(text)
		typo[i] ^= 1
		require.ErrorIs(t, read.UnmarshalText(typo), mazzaroth.ErrEncoding)
		require.ErrorIs(t, read.UnmarshalText(text[:i]), mazzaroth.ErrEncoding)
	}
	require.ErrorIs(t, read.UnmarshalText(append(text, "000000"...)), mazzaroth.ErrEncoding)
	require.ErrorIs(t, read.UnmarshalText([]byte("02")), mazzaroth.ErrVersion)
	require.Equal(t, cursor, read)
}

func FuzzCursor(f *testing.F) {
	good, _ := sampleCursor(f).MarshalBinary()
	f.Add(good)
	f.Add(good[:9])
	f.Fuzz(func(t *testing.T, data []byte) {
		var cursor mazzaroth.Cursor
		if err := cursor.UnmarshalBinary(data); err != nil {
			require.True(t, errors.Is(err, mazzaroth.ErrEncoding) || errors.Is(err, mazzaroth.ErrVersion), err)
		} else if len(data) > 0 {
			again, _ := cursor.MarshalBinary()
			require.Equal(t, data, again)
		}
	})
}

func TestFollowerAndOldStatesAfterARewind(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams()})
	k.Chain("a", "genesis", 60)
	e, err := k.Engine()
	require.NoError(t, err)
	var x orderCopy
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	require.NoError(t, e.ReadStateAt(e.Confirmed().Hash(), testkit.CheckRoot))

	_, err = e.Rewind(k.Hash("a40"))
	require.NoError(t, err)
	require.NoError(t, e.ReadStateAt(k.Hash("a20"), testkit.CheckRoot))
	k.Chain("b", "a40", 5)
	testkit.Import(t, e, k.Blocks()[60:]...)
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	x.requireOrderOf(t, e)
}

// An undone event must repeat its step exactly, also where that is worked out again.
func TestDeadBranchAcrossAnUpgradeToAClock(t *testing.T) {
	p := testkit.FundedParams()
	p.Upgrades = []mazzaroth.Upgrade{{From: 3, Name: "clock", Clock: mazzaroth.Clock{ShortestMillis: 1, LongestMillis: 1 << 20}}}
	k := mazzaroth.NewKit(mazzaroth.Config{Params: p, Store: mazzaroth.NewMemStore()})
	k.Add("side", "genesis")
	k.Build(mazzaroth.BlockSpec{Name: "late", Parents: []string{k.Chain("a", "genesis", 2)}, Time: 5000})
	k.Build(mazzaroth.BlockSpec{Name: "dead", Parents: []string{"late", "side"}, Time: 9000})
	e, err := k.Engine()
	require.NoError(t, err)
	var x orderCopy
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	require.Equal(t, []uint64{5000, 9000}, []uint64{x.rows[4].Time, x.rows[5].Time})
	require.Equal(t, []int{0, 1}, []int{x.rows[4].Era, x.rows[5].Era})

	k.Chain("b", "genesis", 10)
	testkit.Import(t, e, k.Blocks()[5:]...)
	e = testkit.New(t, k.Config())
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)
	x.requireOrderOf(t, e)
	require.Equal(t, 5, x.undone)
}

func TestAFollowerUndoesWhatALateUpgradeDeleted(t *testing.T) {
	old, young := splitAtUpgrade()
	old.Add("side", "a5")
	config := stored(old)
	e := testkit.New(t, config)
	testkit.Import(t, e, append(old.Blocks()[:7], old.Block("side"))...)
	testkit.Import(t, e, testkit.MineTemplate(t, e, mazzaroth.Address{1}))
	var x orderCopy
	x.catchUp(t, e, mazzaroth.FollowConfig{}, unlimited)

	config.Params = young.Config().Params
	e = testkit.New(t, config)
	testkit.Import(t, e, line(young, "new", 1, 3)...)
	for x.catchUp(t, testkit.New(t, config), mazzaroth.FollowConfig{}, 1) > 0 {
		continue // One event between restarts.
	}
	require.Equal(t, 4, x.undone)
	x.requireOrderOf(t, e)
}

func TestRewoundRecordVectors(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Store: mazzaroth.NewMemStore(), NewStateMachine: testkit.NewAnything})
	k.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{[]byte("tx")}})
	e, err := k.Engine()
	require.NoError(t, err)
	_, err = e.Rewind(k.Hash("genesis"))
	require.NoError(t, err)
	var text []byte
	require.NoError(t, k.Config().Store.Scan([]byte("u"), func(key, value []byte) error {
		text = fmt.Appendf(text, "%x %x\n", key, value)
		return nil
	}))
	testenv.Golden(t, "v2/rewound.txt", text)
}

func TestAFollowerAtTheEdgeOfWhatIsKeptGoesOn(t *testing.T) {
	k := mazzaroth.NewKit(mazzaroth.Config{Params: testkit.ShallowParams(), Prune: true})
	k.Chain("a", "genesis", 200)
	e, cursors := testkit.New(t, k.Config()), []mazzaroth.Cursor{{}}
	for _, block := range k.Blocks() {
		cursor, err := e.CursorAt(e.Best().Size)
		require.NoError(t, err)
		cursors = append(cursors, cursor)
		testkit.Import(t, e, block)
	}
	require.Greater(t, e.FirstPosition(), uint64(1))
	require.NoError(t, followError(t.Context(), e, cursors[e.FirstPosition()], mazzaroth.FollowConfig{}))
	require.ErrorIs(t, followError(t.Context(), e, cursors[e.FirstPosition()-1], mazzaroth.FollowConfig{}), mazzaroth.ErrPruned)
}
