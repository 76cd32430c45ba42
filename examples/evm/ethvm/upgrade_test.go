package ethvm_test

import (
	"errors"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

var testClock = mazzaroth.Clock{ShortestMillis: 100, LongestMillis: 1000}

func TestNewNetworksHaveTheSecondEdition(t *testing.T) {
	for name, p := range map[string]mazzaroth.Params{
		"NewParams":      must(mazzaroth.NewParams("new", 1_000_000, time.Second)),
		"the new header": {HeaderVersion: 2},
	} {
		config := must(ethvm.Configure(mazzaroth.Config{Params: p}, ethvm.Settings{}))
		m := must(config.NewStateMachine(config.Params)).(*ethvm.Machine)
		assert.Equal(t, big.NewInt(params.GWei), m.Rules().BlockContext(mazzaroth.Step{}).BaseFee, name)
		assert.Equal(t, params.DeterministicFactoryCode, m.Code(deployer), name)
	}
	assert.Empty(t, newNetwork(t, mazzaroth.Params{}).machine().Code(deployer))
}

func TestDeployerGivesTheUsualAddresses(t *testing.T) {
	for _, from := range []uint64{0, 2} {
		n := newSecondEdition(t, mazzaroth.Params{}, from)
		salt, code := word(7), common.FromHex(probeBytecode)
		n.block("gift", "genesis", n.send(bob, 0, &deployer, 9, callGas, append(word(0).Bytes(), 0xfd)))
		n.block("A", "gift", n.send(alice, 0, &deployer, 0, 1_500_000, slices.Concat(salt[:], code)))
		engine := n.engine(nil)
		n.submit(engine, "gift", "A")
		n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) {
			assert.NotEmpty(t, m.Code(crypto.CreateAddress2(deployer, salt, crypto.Keccak256(code))))
			assert.Equal(t, from > 0, m.Balance(deployer).Sign() > 0, "what it held before an upgrade stays")
		})
		n.matchPlain(engine, new(tally))
	}
}

func TestOnlyPresignedDeploymentsNeedNoChainID(t *testing.T) {
	n := newSecondEdition(t, mazzaroth.Params{}, 2)
	anywhere := func(tx types.LegacyTx) [][]byte {
		tx.Gas, tx.GasPrice, tx.Data = 1_500_000, big.NewInt(gasPrice), common.FromHex(probeBytecode)
		return [][]byte{must(types.MustSignNewTx(owner.key, types.HomesteadSigner{}, &tx).MarshalBinary())}
	}
	m := n.machine()
	assert.ErrorIs(t, m.CheckEra(0, anywhere(types.LegacyTx{})), mazzaroth.ErrNetwork)
	for _, tx := range []types.LegacyTx{{To: &miner}, {Nonce: 1}, {Value: common.Big1}} {
		assert.ErrorIs(t, m.CheckEra(1, anywhere(tx)), mazzaroth.ErrNetwork)
	}
	assert.ErrorIs(t, m.CheckEra(2, nil), mazzaroth.ErrConfig)

	n.block("A", "genesis")
	n.block("B", "A", anywhere(types.LegacyTx{})...)
	engine := n.engine(nil)
	n.submit(engine, "A", "B")
	n.read(engine, func(_ *mazzaroth.Header, m *ethvm.Machine) { assert.NotEmpty(t, m.Code(probeAddress)) })
}

// The side block is from before the upgrade, and over its gas limit. It stays valid, and
// runs by the rules of where it is merged.
func TestBlocksMergeAcrossAnUpgrade(t *testing.T) {
	settings := testSettings()
	settings.Upgrades = []ethvm.Upgrade{{From: 3, BaseFee: baseFee, GasLimit: 1_000_000}}
	n := newNetworkWith(t, mazzaroth.Params{}, settings)
	large := n.send(alice, 0, &miner, 0, 2_000_000, nil)
	n.block("side", "genesis", n.priced(pauper, 0, params.TxGas, 0, &miner, nil), large)
	n.block("merge", n.Chain("A", "genesis", 3)+" side")
	engine := n.engine(nil)
	n.submit(engine, "side")
	assert.Equal(t, []bool{true, true}, must(engine.Receipt(n.Hash("side"))).Accepted)
	n.submit(engine, "A1", "A2", "A3", "merge")
	assert.Equal(t, []bool{false, true}, must(engine.Receipt(n.Hash("side"))).Accepted)
	assert.ErrorIs(t, n.machine().CheckEra(1, [][]byte{large}), core.ErrGasLimitReached)
}

func TestTemplatesFitEachEra(t *testing.T) {
	settings := testSettings()
	settings.Upgrades = []ethvm.Upgrade{{From: 3, BaseFee: baseFee, GasLimit: 5_000_000}}
	n := newNetworkWith(t, mazzaroth.Params{Upgrades: []mazzaroth.Upgrade{{From: 2, MaxBlockBytes: 1 << 20}}}, settings)
	engine, peer := n.engine(nil), n.engine(nil)
	var txs [][]byte
	for nonce := range uint64(60) {
		txs = append(txs, n.send(alice, nonce, &heirloom, 0, 950_000, nil))
	}
	require.NoError(t, errors.Join(engine.ImportTxs(txs)...))
	for _, want := range []int{21, 21, 5, 5} {
		assert.Len(t, n.mine(engine, peer).Transactions, want)
	}
}

func TestUpgradesJoinTheSchedule(t *testing.T) {
	own := []mazzaroth.Upgrade{{From: 5, Custom: mazzaroth.Hash{1}}, {From: 20, MaxParents: 8}}
	configure := func(fee uint64) mazzaroth.Config {
		upgrades := []ethvm.Upgrade{{From: 5, BaseFee: fee}, {From: 10, GasLimit: 1 << 20}}
		return must(ethvm.Configure(mazzaroth.Config{Params: mazzaroth.Params{Upgrades: own}}, ethvm.Settings{Upgrades: upgrades}))
	}
	config := configure(3)
	require.Len(t, config.Params.Upgrades, 3)
	assert.Equal(t, mazzaroth.Hash{1}, own[0].Custom)
	assert.NotEqual(t, configure(4).Params.Upgrades[0].Custom, config.Params.Upgrades[0].Custom)
	rules := must(config.NewStateMachine(config.Params)).(*ethvm.Machine).Rules()
	for position, want := range map[uint64][]uint64{4: {0, 30_000_000}, 5: {3, 30_000_000}, 10: {3, 1 << 20}, 25: {3, 1 << 20}} {
		block := rules.BlockContext(mazzaroth.Step{Position: position})
		assert.Equal(t, want, []uint64{block.BaseFee.Uint64(), block.GasLimit}, position)
	}

	config.Params.Upgrades = own
	_, err := mazzaroth.New(config)
	assert.ErrorIs(t, err, mazzaroth.ErrConfig, "peers would not hear of the lost upgrade")
}

func TestRewardsFollowUpgrades(t *testing.T) {
	m := newNetwork(t, mazzaroth.Params{
		Rewards:  []mazzaroth.Reward{{From: 1, Amount: 100}},
		Upgrades: []mazzaroth.Upgrade{{From: 2, Rewards: []mazzaroth.Reward{{From: 3, Amount: 1}}}},
	}).machine()
	for position := range uint64(3) {
		must(m.Apply(mazzaroth.Step{Position: position + 1, Share: mazzaroth.FullShare, Miner: ethvm.Address(miner)}))
	}
	assert.Equal(t, big.NewInt(201*params.GWei), m.Balance(miner))
}

// A block that was mined early and is merged late sees the time of the blocks before it.
func TestTimestampIsSecondsAndNeverFalls(t *testing.T) {
	const start = 1_800_000_000
	for name, test := range map[string]struct {
		params mazzaroth.Params
		want   []int64
	}{
		"from genesis":  {mazzaroth.Params{HeaderVersion: 2, Clock: testClock}, []int64{start, start + 10, start + 20, start + 20, start + 30}},
		"by an upgrade": {mazzaroth.Params{Upgrades: []mazzaroth.Upgrade{{From: 3, Clock: testClock}}}, []int64{1, 2, start + 20, start + 20, start + 30}},
		"no clock":      {mazzaroth.Params{HeaderVersion: 2}, []int64{1, 2, 3, 4, 5}},
	} {
		t.Run(name, func(t *testing.T) {
			settings := testSettings()
			settings.BaseFee = baseFee
			n := newNetworkWith(t, test.params, settings)
			config, now := n.Config(), time.Unix(start, 999e6)
			config.Clock = func() time.Time { return now }
			engine, peer := must(mazzaroth.New(config)), must(mazzaroth.New(config))
			// This init code logs TIMESTAMP as a topic.
			stamp := func(from user, nonce uint64) []byte { return n.create(from, nonce, common.FromHex("425f5fa1")) }

			n.mine(engine, peer, stamp(alice, 0))
			side := must(engine.Template(ethvm.Address(miner), stamp(bob, 0)))
			require.NoError(t, mazzaroth.Mine(t.Context(), side))
			for nonce := range uint64(3) {
				if nonce == 2 {
					must(engine.Submit(side))
					must(peer.Submit(side))
				}
				now = now.Add(10 * time.Second)
				n.mine(engine, peer, stamp(alice, nonce+1))
			}
			var seen []int64
			for hash, err := range engine.Order(1) {
				require.NoError(t, err)
				log := must(ethvm.Receipts(hash, must(engine.Receipt(hash))))[0].Logs[0]
				assert.Equal(t, log.Topics[0].Big().Uint64(), log.BlockTimestamp)
				seen = append(seen, int64(log.BlockTimestamp))
			}
			assert.Equal(t, test.want, seen)
		})
	}
}

func TestCallsSeeTheClockAndPayNothing(t *testing.T) {
	settings := testSettings()
	// This returns TIMESTAMP.
	settings.Alloc[heirloom] = types.Account{Code: common.FromHex("425f5260205ff3")}
	m := newNetworkWith(t, mazzaroth.Params{HeaderVersion: 2, Clock: testClock}, settings).machine()
	assert.Equal(t, word(1_800_000_000).Bytes(), must(m.Call(&mazzaroth.Header{Size: 1, Time: 1_800_000_000_500}, pauper.address, heirloom, nil)))
}
