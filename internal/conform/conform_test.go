package conform_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	mz "github.com/mazzaroth-go/mazzaroth"
)

var payers = []mz.Key{mz.KeyFromSeed([32]byte{1}), mz.KeyFromSeed([32]byte{2})}

func payerParams() mz.Params {
	return mz.Params{Balances: map[mz.Address]uint64{payers[0].Address(): 100}, Rewards: []mz.Reward{{From: 1, Amount: 50}}}
}

func payOther(t *testing.T, p mz.Params, from int, amount, nonce uint64) []byte {
	network, err := p.ID()
	require.NoError(t, err)
	tx, err := payers[from].Pay(network, mz.Payment{To: payers[1-from].Address(), Amount: amount, Fee: 1, Nonce: nonce})
	require.NoError(t, err)
	return tx
}

// samplePayments conflict, overspend, and empty both accounts in turn.
func samplePayments(t *testing.T) [][]byte {
	p := payerParams()
	return [][]byte{payOther(t, p, 0, 30, 0), payOther(t, p, 0, 31, 0), payOther(t, p, 1, 29, 0), payOther(t, p, 0, 500, 1), payOther(t, p, 0, 97, 1)}
}

func builtInLedger(p mz.Params) (mz.StateMachine, error) { return mz.NewLedger(p) }
func ownLedger(p mz.Params) (mz.StateMachine, error)     { return newMapLedger(p) }

func builtInOrderer(window uint64) func(mz.DAG) mz.Orderer {
	return func(dag mz.DAG) mz.Orderer { return mz.NewOrderer(dag, window) }
}

func ownOrderer(window uint64) func(mz.DAG) mz.Orderer {
	return func(dag mz.DAG) mz.Orderer { return newListOrderer(dag, window) }
}

func ownController() stepController {
	return stepController{mz.TargetFor(1 << 16), mz.TargetFor(1 << 60)}
}

func TestBuiltInsConform(t *testing.T) {
	require.NoError(t, mz.TestStore(mz.NewMemStore(), nil))
	require.NoError(t, mz.TestStateMachine(builtInLedger, payerParams(), samplePayments(t)))
	require.NoError(t, mz.TestDAG(mz.NewMemDAG))
	require.NoError(t, mz.TestOrderer(builtInOrderer(5), ownOrderer(5)))
	require.NoError(t, mz.TestOrderer(mz.NewPaperOrderer, nil))
	for _, rule := range []mz.DifficultyRule{mz.DifficultyDefault, mz.DifficultyPaper, mz.DifficultyFixed} {
		params := mz.Params{Difficulty: rule, Epoch: 500}
		controller, err := mz.NewController(params)
		require.NoError(t, err)
		require.NoError(t, mz.TestDifficultyController(controller, params))
	}

	launched, err := mz.NewParams("new", 1e9, time.Second)
	require.NoError(t, err)
	controller, err := mz.NewController(launched)
	require.NoError(t, err)
	require.NoError(t, mz.TestDifficultyController(controller, launched))
	upgraded := payerParams()
	upgraded.Upgrades = []mz.Upgrade{{From: 1000, Rewards: []mz.Reward{{Amount: 7}}}, {From: 2000, Clock: launched.Clock}}
	require.NoError(t, mz.TestStateMachine(builtInLedger, upgraded, samplePayments(t)))
}

func TestOwnComponentsConform(t *testing.T) {
	store, reopened := mapStore{}, 0
	require.NoError(t, mz.TestStore(store, func() (mz.Store, error) { reopened++; return store, nil }))
	require.Empty(t, store)
	require.Positive(t, reopened)
	require.NoError(t, mz.TestStateMachine(ownLedger, payerParams(), samplePayments(t)))
	require.NoError(t, mz.TestDAG(newSetDAG))
	require.NoError(t, mz.TestOrderer(ownOrderer(64), builtInOrderer(64)))
	require.NoError(t, mz.TestOrderer(newChainOrderer, nil))
	require.NoError(t, mz.TestDifficultyController(ownController(), mz.Params{}))
}

func TestConformanceChecksRefuseUselessArguments(t *testing.T) {
	used, p := mapStore{"key": {1}}, payerParams()
	for name, err := range map[string]error{
		"no store":       mz.TestStore(nil, nil),
		"a store in use": mz.TestStore(used, nil),
		"no DAG":         mz.TestDAG(nil),
		"no orderer":     mz.TestOrderer(nil, nil),
		"no controller":  mz.TestDifficultyController(nil, mz.Params{}),
		"bad params":     mz.TestDifficultyController(ownController(), mz.Params{MaxParents: 1}),
		"no machine":     mz.TestStateMachine(nil, p, samplePayments(t)),
		"no samples":     mz.TestStateMachine(builtInLedger, p, nil),
		"empty sample":   mz.TestStateMachine(builtInLedger, p, [][]byte{{}}),
		"other network":  mz.TestStateMachine(builtInLedger, mz.Params{}, samplePayments(t)),
		// Rewards change the state all the same.
		"all ignored": mz.TestStateMachine(builtInLedger, p, [][]byte{payOther(t, p, 0, 500, 0)}),
		"accepted to no effect": mz.TestStateMachine(flawedMachine(func(m *hookedMachine, l *mapLedger) {
			m.apply = func(step mz.Step) (mz.Receipt, error) {
				receipt, err := l.Apply(mz.Step{Miner: step.Miner, Share: step.Share})
				receipt.Accepted = slices.Repeat([]bool{true}, len(step.Transactions))
				return receipt, err
			}
		}), p, samplePayments(t)),
	} {
		require.ErrorIs(t, err, mz.ErrConfig, name)
	}
	require.Equal(t, mapStore{"key": {1}}, used)
}

// mineRivals has three nodes mine, and hear of each other's blocks now and then.
func mineRivals(t *testing.T, config mz.Config, n int) (blocks []*mz.Block) {
	rng := rand.New(rand.NewPCG(1, 1))
	var nodes [3]*mz.Engine
	var heard [3]int
	for i := range nodes {
		var err error
		nodes[i], err = mz.New(config)
		require.NoError(t, err)
	}
	for len(blocks) < n {
		i, payer := rng.IntN(len(nodes)), rng.IntN(len(payers))
		if rng.IntN(5) == 0 || heard[i]+5 < len(blocks) {
			_, err := nodes[i].Import(blocks[heard[i]:])
			require.NoError(t, err)
			heard[i] = len(blocks)
		}
		account, err := nodes[i].Account(payers[payer].Address())
		require.NoError(t, err)
		block, err := nodes[i].Template(mz.Address{byte(i)}, payOther(t, config.Params, payer, 1+rng.Uint64N(9), account.Nonce))
		require.NoError(t, err)
		block.Header.Nonce, _ = block.Header.Job().Scan(0, 1<<32)
		_, err = nodes[i].Submit(block)
		require.NoError(t, err)
		blocks = append(blocks, block)
	}
	return blocks
}

// An engine made only of a user's parts, which prunes and is reopened all the time,
// must report what one does that is made of the built-in parts and keeps everything.
func TestOwnComponentsDriveAnEngine(t *testing.T) {
	p := payerParams()
	p.Balances[payers[1].Address()] = 100
	p.PBPD, p.Curve, p.Window = 1, mz.Curve{{BPD: 1, MilliDistance: 2000}}, 6
	p.MergeDepth, p.ConfirmationDepth, p.FinalityDepth, p.EasiestTarget = 24, 6, 20, mz.TargetFor(16)
	controller := stepController{p.EasiestTarget, mz.TargetFor(256)}
	for name, rules := range map[string][2]func(mz.DAG) mz.Orderer{
		"default rule": {builtInOrderer(p.Window), ownOrderer(p.Window)},
		"own rule":     {newChainOrderer, newChainOrderer},
	} {
		t.Run(name, func(t *testing.T) {
			config := mz.Config{Params: p, Difficulty: controller, NewOrderer: rules[0]}
			blocks := mineRivals(t, config, 260)
			builtIn, err := mz.New(config)
			require.NoError(t, err)

			config.NewOrderer, config.NewDAG, config.NewStateMachine = rules[1], newSetDAG, ownLedger
			config.Store, config.Prune = mapStore{}, true
			var own *mz.Engine
			undone, targets := 0, map[mz.Target]bool{}
			for i, block := range blocks {
				if i%23 == 0 {
					own, err = mz.New(config)
					require.NoError(t, err)
				}
				want := comparableUpdate(t, builtIn, block)
				require.Equal(t, want, comparableUpdate(t, own, block), "block %d", i)
				undone, targets[block.Header.Target] = undone+len(want.Undone), true
			}
			require.Greater(t, undone, 20, "there must be reorgs")
			require.Greater(t, len(targets), 20, "work must vary")
			require.Equal(t, builtIn.Best(), own.Best())
			_, err = own.Block(blocks[0].Hash())
			require.ErrorIs(t, err, mz.ErrPruned)
		})
	}
}

// comparableUpdate submits a block, and leaves out what may differ between nodes.
func comparableUpdate(t *testing.T, e *mz.Engine, block *mz.Block) mz.Update {
	update, err := e.Submit(block)
	require.NoError(t, err)
	require.Empty(t, update.WrongRoot)
	update.Sequence = 0
	for _, executed := range [][]mz.Executed{update.Undone, update.Applied} {
		for i := range executed {
			executed[i].Receipt.Data = nil
		}
	}
	return update
}

// A flaw is a bug to plant, and words that the check's message must then have.
type flaw[Plant any] struct {
	name, blamed string
	plant        Plant
}

func catchesAll[Plant any](t *testing.T, flaws []flaw[Plant], check func(Plant) error) {
	for _, f := range flaws {
		t.Run(f.name, func(t *testing.T) {
			err := check(f.plant)
			require.ErrorContains(t, err, "breaks the promise")
			require.ErrorContains(t, err, f.blamed)
			t.Logf("%.400s", err)
		})
	}
}
