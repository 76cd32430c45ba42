package ethvm_test

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"math/big"
	"os"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

func TestConfigureRefuses(t *testing.T) {
	half := new(big.Int).Lsh(common.Big1, 254)
	for name, settings := range map[string]ethvm.Settings{
		"too little gas":        {GasLimit: params.TxGas - 1},
		"too much gas":          {GasLimit: 1<<30 + 1},
		"a negative balance":    {Alloc: types.GenesisAlloc{miner: {Balance: big.NewInt(-1)}}},
		"too much money":        {Alloc: types.GenesisAlloc{miner: {Balance: half}, heirloom: {Balance: half}}},
		"an empty account":      {Alloc: types.GenesisAlloc{miner: {}}},
		"stray storage":         {Alloc: types.GenesisAlloc{miner: {Balance: half, Storage: map[common.Hash]common.Hash{{}: {1}}}}},
		"long code":             {Alloc: types.GenesisAlloc{miner: {Code: make([]byte, params.MaxCodeSize+1)}}},
		"an upgrade at genesis": {Upgrades: []ethvm.Upgrade{{}}},
		"upgrades out of order": {Upgrades: []ethvm.Upgrade{{From: 5}, {From: 5}}},
		"an upgrade's gas":      {Upgrades: []ethvm.Upgrade{{From: 5, GasLimit: 1}}},
		"the history":           {Alloc: types.GenesisAlloc{params.HistoryStorageAddress: {Nonce: 1}}},
	} {
		_, err := ethvm.Configure(mazzaroth.Config{}, settings)
		assert.ErrorIs(t, err, mazzaroth.ErrConfig, name)
	}
	ledgerParams := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{{}: 1}}
	_, err := mazzaroth.New(must(ethvm.Configure(mazzaroth.Config{Params: ledgerParams}, ethvm.Settings{})))
	assert.ErrorIs(t, err, mazzaroth.ErrConfig)
}

func TestSettingsNameTheNetwork(t *testing.T) {
	chainID := func(p mazzaroth.Params, s ethvm.Settings) uint64 { return newNetworkWith(t, p, s).chainID.Uint64() }
	plain := chainID(mazzaroth.Params{}, ethvm.Settings{})
	assert.Equal(t, plain, chainID(mazzaroth.Params{}, ethvm.Settings{GasLimit: 30_000_000}))
	assert.NotEqual(t, plain, chainID(mazzaroth.Params{}, ethvm.Settings{GasLimit: 30_000_001}))
	assert.NotEqual(t, plain, chainID(mazzaroth.Params{}, ethvm.Settings{Alloc: types.GenesisAlloc{miner: {Nonce: 1}}}))
	assert.NotEqual(t, plain, chainID(mazzaroth.Params{Custom: mazzaroth.Hash{1}}, ethvm.Settings{}))
	assert.NotEqual(t, plain, chainID(mazzaroth.Params{}, ethvm.Settings{BaseFee: 1}))
	assert.NotEqual(t, chainID(mazzaroth.Params{}, ethvm.Settings{BaseFee: 2}), chainID(mazzaroth.Params{}, ethvm.Settings{BaseFee: 1}))
	assert.Equal(t, plain, chainID(mazzaroth.Params{}, ethvm.Settings{Upgrades: []ethvm.Upgrade{{From: 9}}}))
}

// A change in any of these splits a network or strands a store.
func TestFormatsAreFixed(t *testing.T) {
	assert.EqualValues(t, int64(1<<50), ethvm.ChainID(mazzaroth.Hash{}).Int64())
	assert.EqualValues(t, int64(1<<51-1), ethvm.ChainID(mazzaroth.Hash(common.MaxHash)).Int64())

	n := newNetwork(t, mazzaroth.Params{})
	m := n.machine()
	receipt := must(m.Apply(mazzaroth.Step{Position: 1, Previous: mazzaroth.Hash{1}, Transactions: n.samples()}))
	assert.Equal(t, []string{
		"53f70fc2bacb6fd78a8aa445027338859d441222b5a91ab7bb2a84f1a6d6c4cd",
		"c800234ab24f331fe87dcb2530ffab1b18279d366fcf1bc14d290d59d38738bd",
		"ba2caeedaa146de003f8dba0d564e9819221da41a22c02d1163f8e2f97d31ef2",
		"449d39b57d0caff3b390fac4a7c722c81c7ca2d755c1c9a429caa28132b429cb",
	}, []string{
		n.Config().Params.Custom.String(),
		must(m.Root()).String(),
		mazzaroth.HashOf(receipt.Data).String(),
		mazzaroth.HashOf(must(rlp.EncodeToBytes(must(m.Flush())))).String(),
	})
}

func TestSecondEditionIsFixed(t *testing.T) {
	n := newSecondEdition(t, mazzaroth.Params{}, 0)
	m := n.machine()
	receipt := must(m.Apply(mazzaroth.Step{Position: 1, Previous: mazzaroth.Hash{1}, Time: 1_800_000_000_000, Transactions: n.samples()}))
	assert.Equal(t, []string{
		"6ddc487c4087a5bd7c59082fcfc4bca3c6af9254c79536756e61c699e768ee14",
		"44455aee6800ba93584c823c69ca2cb9cc0544d6aa748fa96687fa46df870202",
		"9ec2880aab1b1654f9706edbbc4879fb8d9acb30709ecf76974476f89ef29604",
		"5b0ea5c32c9eeb0cadcb48e4a797230e412c6c159aa843f205445b03c998b59c",
	}, []string{
		n.Config().Params.Custom.String(),
		newSecondEdition(t, mazzaroth.Params{}, 9).Config().Params.Upgrades[0].Custom.String(),
		must(m.Root()).String(),
		mazzaroth.HashOf(receipt.Data).String(),
	})
}

// The first release wrote this store, with the samples in A1 and A2, and a free
// transaction in the side block. The file is its records, in RLP.
//
//	setup ─ A1 ─ A2 ─ merge
//	     └─ side ─────┘
func TestFirstReleaseStoreOpens(t *testing.T) {
	p := mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}}
	for name, n := range map[string]*network{"as it was": newNetwork(t, p), "with an upgrade to come": newSecondEdition(t, p, 7)} {
		t.Run(name, func(t *testing.T) {
			var records []mazzaroth.Record
			file := bytes.NewReader(must(os.ReadFile("testdata/store1.rlp.gz")))
			require.NoError(t, rlp.Decode(must(gzip.NewReader(file)), &records))
			store := mazzaroth.NewMemStore()
			require.NoError(t, store.Write(records))
			engine := n.engine(store)
			assert.EqualValues(t, int64(1995201629489881), ethvm.ChainID(engine.Network()).Int64())
			assert.Equal(t, "27bc0f3ecb8f41a47755fcf9f0265f0391ae4a165e17472e4a4c879540168f34", engine.Best().Hash().String())
			var seen tally
			n.matchPlain(engine, &seen)
			assert.Equal(t, tally{succeeded: len(n.samples()) - 1, failed: 1, ignored: 2}, seen)

			// A longer branch undoes all but the setup, by the stored receipts.
			n.setup()
			n.block("B", "setup", n.store(alice, 0, 1, 1))
			n.Chain("C", "B", 7)
			assert.Len(t, must(engine.Import(n.Blocks())).Undone, 4)
			n.matchPlain(engine, &seen)
		})
	}
}

func record(kind byte, address common.Address, slot []byte, value string) mazzaroth.Record {
	return mazzaroth.Record{Key: slices.Concat([]byte{1, kind}, address[:], slot), Value: must(hex.DecodeString(value))}
}

func TestLoadRefuses(t *testing.T) {
	const nonce0, nonce1 = "0000000000000000", "0000000000000001"
	account, slot := record('a', miner, nil, nonce1), word(1).Bytes()
	tooLong := hex.EncodeToString(bytes.Repeat([]byte{1}, 33))
	m := newNetwork(t, mazzaroth.Params{}).machine()
	require.NoError(t, m.Load(slices.Values([]mazzaroth.Record{account, record('c', miner, nil, "00"), record('s', miner, slot, "01")})))
	root := must(m.Root())

	for name, records := range map[string][]mazzaroth.Record{
		"no key":                  {{Value: []byte{1}}},
		"an unknown kind":         {account, record('b', miner, nil, "01")},
		"a long key":              {record('a', miner, []byte{0}, nonce1)},
		"a short slot":            {account, record('s', miner, slot[1:], "01")},
		"a short nonce":           {record('a', miner, nil, "01")},
		"a padded balance":        {record('a', miner, nil, nonce1+"0001")},
		"a long balance":          {record('a', miner, nil, nonce1+tooLong)},
		"an empty account":        {record('a', miner, nil, nonce0)},
		"a zero slot":             {account, record('s', miner, slot, "00")},
		"a padded slot":           {account, record('s', miner, slot, "0001")},
		"a long slot value":       {account, record('s', miner, slot, tooLong)},
		"no value":                {account, record('s', miner, slot, "")},
		"code of no account":      {account, record('c', heirloom, nil, "00")},
		"storage of no account":   {account, record('s', heirloom, slot, "01")},
		"storage of a mere purse": {record('a', miner, nil, nonce0+"01"), record('s', miner, slot, "01")},
		"a key twice":             {account, account},
		"keys out of order":       {account, record('a', heirloom, nil, nonce1)},
	} {
		assert.ErrorIs(t, m.Load(slices.Values(records)), mazzaroth.ErrEncoding, name)
	}
	account.Key[0]++
	assert.ErrorIs(t, m.Load(slices.Values([]mazzaroth.Record{account})), mazzaroth.ErrVersion)
	assert.Equal(t, root, must(m.Root()))
}

// Whatever one record is set to, Load refuses it or the root tells.
func FuzzLoad(f *testing.F) {
	n := newNetwork(f, mazzaroth.Params{})
	m := n.machine()
	must(m.Apply(mazzaroth.Step{Position: 1, Transactions: n.samples()}))
	records, root := must(m.Flush()), must(m.Root())
	records = slices.DeleteFunc(records, func(r mazzaroth.Record) bool { return len(r.Value) == 0 })
	for _, r := range records {
		f.Add(r.Key, r.Value[:min(len(r.Value), 40)])
	}
	f.Fuzz(func(t *testing.T, key, value []byte) {
		i, found := slices.BinarySearchFunc(records, key, func(r mazzaroth.Record, key []byte) int { return bytes.Compare(r.Key, key) })
		forged := slices.Clone(records)
		if !found {
			forged = slices.Insert(forged, i, mazzaroth.Record{Key: key})
		}
		forged[i].Value = value
		same := found && bytes.Equal(value, records[i].Value)
		require.Equal(t, same, m.Load(slices.Values(forged)) == nil && must(m.Root()) == root)
	})
}

func TestRevertRefusesABadReceipt(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	m, step := n.machine(), mazzaroth.Step{Position: 1, Transactions: n.samples()}
	good := must(m.Apply(step))
	root := must(m.Root())
	withData := func(data []byte) mazzaroth.Receipt { return mazzaroth.Receipt{Accepted: good.Accepted, Data: data} }
	withUndo := func(position uint64, undo ...mazzaroth.Record) mazzaroth.Receipt {
		return mazzaroth.Receipt{Data: append([]byte{1}, must(rlp.EncodeToBytes([]any{position, []any{}, undo}))...)}
	}
	deletion := record('a', alice.address, nil, "")
	for name, test := range map[string]struct {
		receipt mazzaroth.Receipt
		err     error
	}{
		"no data":          {withData(nil), mazzaroth.ErrEncoding},
		"a newer version":  {withData(append([]byte{2}, good.Data[1:]...)), mazzaroth.ErrVersion},
		"cut short":        {withData(good.Data[:len(good.Data)-1]), mazzaroth.ErrEncoding},
		"a byte more":      {withData(append(slices.Clone(good.Data), 0)), mazzaroth.ErrEncoding},
		"none accepted":    {mazzaroth.Receipt{Data: good.Data}, mazzaroth.ErrEncoding},
		"a key twice":      {withUndo(1, deletion, deletion), mazzaroth.ErrEncoding},
		"a bad record":     {withUndo(1, deletion, record('s', miner, nil, "01")), mazzaroth.ErrEncoding},
		"another position": {withUndo(2, deletion), mazzaroth.ErrCorrupt},
	} {
		assert.ErrorIs(t, m.Revert(step, test.receipt), test.err, name)
		assert.Equal(t, root, must(m.Root()), name)
	}
}

// A receipt that decodes can be reverted, and leaves a state that can be hashed.
func FuzzReceipt(f *testing.F) {
	n := newNetwork(f, mazzaroth.Params{})
	m := n.machine()
	for _, tx := range n.samples() {
		receipt := must(m.Apply(mazzaroth.Step{Position: 1, Transactions: [][]byte{tx}}))
		f.Add(receipt.Accepted[0], receipt.Data)
	}
	f.Add(false, must(newSecondEdition(f, mazzaroth.Params{}, 0).machine().Apply(mazzaroth.Step{Position: 1})).Data)
	f.Fuzz(func(t *testing.T, accepted bool, data []byte) {
		receipt := mazzaroth.Receipt{Accepted: []bool{accepted}, Data: data}
		receipts, err := ethvm.Receipts(mazzaroth.Hash{}, receipt)
		m := n.machine()
		revertErr := m.Revert(mazzaroth.Step{Position: 1}, receipt)
		if err != nil {
			require.Equal(t, err, revertErr)
			return
		}
		require.Equal(t, accepted, len(receipts) == 1)
		if revertErr != nil {
			require.ErrorIs(t, revertErr, mazzaroth.ErrCorrupt)
		}
		must(m.Root())
	})
}
