package ethvm_test

import (
	"bytes"
	"errors"
	"math"
	"math/big"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/rlp"
	"github.com/holiman/uint256"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
)

func decode(data []byte) *types.Transaction {
	tx := new(types.Transaction)
	return must(tx, tx.UnmarshalBinary(data))
}

// mirrored returns a transaction with the other signature that the curve allows.
func mirrored(data []byte) []byte {
	tx := decode(data)
	v, r, s := tx.RawSignatureValues()
	s = new(big.Int).Sub(crypto.S256().Params().N, s)
	signature := slices.Concat(common.BigToHash(r).Bytes(), common.BigToHash(s).Bytes(), []byte{byte(v.Uint64() ^ 1)})
	return must(must(tx.WithSignature(types.LatestSignerForChainID(tx.ChainId()), signature)).MarshalBinary())
}

func TestCheckRefuses(t *testing.T) {
	n, other := newNetwork(t, mazzaroth.Params{}), newNetwork(t, mazzaroth.Params{Name: "other"})
	good, chainID := n.pay(alice, 0, miner, 1), uint256.MustFromBig(n.chainID)
	legacy := &types.LegacyTx{To: &miner, Gas: params.TxGas}
	for name, test := range map[string]struct {
		tx  []byte
		err error
	}{
		"no bytes":         {nil, mazzaroth.ErrEncoding},
		"cut short":        {good[:len(good)-1], mazzaroth.ErrEncoding},
		"a byte more":      {append(slices.Clone(good), 0), mazzaroth.ErrEncoding},
		"wrapped in RLP":   {must(rlp.EncodeToBytes(good)), mazzaroth.ErrEncoding},
		"a padded length":  {slices.Concat([]byte{2, 0xf9, 0}, good[2:]), mazzaroth.ErrEncoding},
		"a high S":         {mirrored(good), types.ErrInvalidSig},
		"unsigned":         {must(types.NewTx(&types.DynamicFeeTx{ChainID: n.chainID, Gas: 60000}).MarshalBinary()), types.ErrInvalidSig},
		"another network":  {other.pay(alice, 0, miner, 1), mazzaroth.ErrNetwork},
		"another, legacy":  {other.sign(alice, legacy), mazzaroth.ErrNetwork},
		"no chain ID":      {must(types.MustSignNewTx(alice.key, types.HomesteadSigner{}, legacy).MarshalBinary()), mazzaroth.ErrNetwork},
		"blobs":            {n.sign(alice, &types.BlobTx{ChainID: chainID, Gas: callGas, BlobHashes: []common.Hash{{1}}}), core.ErrTxTypeNotSupported},
		"no authorization": {n.sign(alice, &types.SetCodeTx{ChainID: chainID, Gas: callGas}), core.ErrEmptyAuthList},
		"too little gas":   {n.send(alice, 0, &miner, 0, params.TxGas-1, nil), core.ErrIntrinsicGas},
		"under the floor":  {n.send(alice, 0, &miner, 0, params.TxGas+16, []byte{1}), core.ErrFloorDataGas},
		"too much gas":     {n.send(alice, 0, &miner, 0, params.MaxTxGas+1, nil), core.ErrGasLimitTooHigh},
		"all the gas":      {n.send(alice, 0, &miner, 0, math.MaxUint64, nil), core.ErrGasLimitReached},
		"the last nonce":   {n.pay(alice, math.MaxUint64, miner, 1), core.ErrNonceMax},
		"long init code":   {n.create(alice, 0, make([]byte, params.MaxInitCodeSize+1)), vm.ErrMaxInitCodeSizeExceeded},
		"a tip above cap":  {n.sign(alice, &types.DynamicFeeTx{ChainID: n.chainID, Gas: callGas, GasTipCap: big.NewInt(1)}), core.ErrTipAboveFeeCap},
		"a 257-bit price":  {n.sign(alice, &types.LegacyTx{Gas: callGas, GasPrice: new(big.Int).Lsh(common.Big1, 256)}), core.ErrFeeCapVeryHigh},
	} {
		t.Run(name, func(t *testing.T) {
			m := n.machine()
			require.NoError(t, m.Check([][]byte{good}))
			err := m.Check([][]byte{good, test.tx})
			assert.ErrorIs(t, err, mazzaroth.ErrTransaction)
			assert.ErrorIs(t, err, test.err)

			root := must(m.Root())
			_, err = m.Apply(mazzaroth.Step{Position: 1, Transactions: [][]byte{good, test.tx}})
			assert.ErrorIs(t, err, test.err)
			assert.Equal(t, root, must(m.Root()))
		})
	}
}

func TestBlockGasLimit(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	half := n.send(alice, 0, &miner, 0, gasLimit/2, nil)
	over := [][]byte{half, n.send(bob, 0, &miner, 0, gasLimit/2+1, nil)}
	n.block("full", "genesis", half, n.send(bob, 0, &miner, 0, gasLimit/2, nil))
	n.Build(mazzaroth.BlockSpec{Name: "over", Parents: []string{"genesis"}, Transactions: over, Break: mazzaroth.ErrTransaction})
	engine := n.engine(nil)
	n.submit(engine, "full")
	_, err := engine.Submit(n.Block("over"))
	assert.ErrorIs(t, err, mazzaroth.ErrInvalid)
	assert.ErrorIs(t, err, core.ErrGasLimitReached)
}

func TestRank(t *testing.T) {
	settings := testSettings()
	settings.Alloc[bob.address] = types.Account{Balance: new(big.Int).Lsh(common.Big1, 200)}
	settings.Alloc[carol.address] = types.Account{Balance: big.NewInt(params.Ether), Code: []byte{0}}
	n := newNetworkWith(t, mazzaroth.Params{}, settings)
	m := n.machine()
	receipt := must(m.Apply(mazzaroth.Step{Position: 1, Transactions: [][]byte{n.pay(alice, 0, miner, 1), n.pay(carol, 0, miner, 1)}}))
	assert.Equal(t, []bool{true, false}, receipt.Accepted, "a contract sends nothing")

	assert.Equal(t, mazzaroth.TxRank{
		Sender: ethvm.Address(alice.address), Nonce: 3, Fee: 21000 * gasPrice,
		Cost: 5, Funds: params.Ether/params.GWei - 1,
		Space: 276, // 21,000 / 20,000,000 of 256 KiB is 275.25
	}, must(m.Rank(n.pay(alice, 3, miner, 5*params.GWei))))
	lavish := must(m.Rank(n.sign(bob, &types.LegacyTx{To: &miner, Gas: params.TxGas, GasPrice: new(big.Int).Lsh(common.Big1, 100)})))
	assert.Equal(t, new(big.Int).Lsh(big.NewInt(21000), 100), new(big.Int).Lsh(new(big.Int).SetUint64(lavish.Fee), uint(lavish.FeeShift)))
	assert.Equal(t, uint64(math.MaxUint64), lavish.Funds)

	for want, tx := range map[error][]byte{
		core.ErrNonceTooLow:       n.pay(alice, 0, miner, 2),
		core.ErrInsufficientFunds: n.pay(alice, 1, miner, params.Ether),
		core.ErrSenderNoEOA:       n.pay(carol, 0, miner, 1),
		mazzaroth.ErrEncoding:     {1},
	} {
		_, err := m.Rank(tx)
		assert.ErrorIs(t, err, want)
	}
}

func TestMempoolFillsBlocksToTheGasLimit(t *testing.T) {
	n := newNetwork(t, mazzaroth.Params{})
	engine, peer := n.engine(nil), n.engine(nil)
	var txs [][]byte
	for nonce := range uint64(15) {
		for _, from := range []user{alice, bob, carol} {
			txs = append(txs, n.send(from, nonce, &miner, 1, 950_000, nil))
		}
	}
	require.NoError(t, errors.Join(engine.ImportTxs(txs)...))
	assert.ErrorIs(t, engine.SubmitTx(n.pay(pauper, 0, miner, 1)), mazzaroth.ErrMisfit)
	assert.ErrorIs(t, engine.SubmitTx(mirrored(txs[0])), mazzaroth.ErrTransaction)

	for i, want := range []int{1 + 10, 21, 14, 0} {
		var given [][]byte
		if i == 0 {
			given = append(given, n.send(owner, 0, &miner, 0, gasLimit/2, nil))
		}
		block := must(engine.Template(ethvm.Address(miner), given...))
		require.Len(t, block.Transactions, want)
		require.NoError(t, mazzaroth.Mine(t.Context(), block))
		must(engine.Submit(block))
		assert.Equal(t, block.Hash(), must(peer.Submit(block)).Best)
	}
	for _, tx := range txs {
		assert.Equal(t, mazzaroth.TxAccepted, must(peer.Fate(mazzaroth.HashOf(tx))).Outcome)
	}
}

// Whatever passes Check has one encoding, and can be ranked, applied and reverted.
func FuzzTransaction(f *testing.F) {
	n := newNetwork(f, mazzaroth.Params{})
	for _, tx := range n.samples()[2:] {
		f.Add(tx)
	}
	// Free, so that it runs whichever sender a changed signature leads to.
	f.Add(n.sign(pauper, &types.LegacyTx{Gas: callGas, Data: common.FromHex("60015f5560015ff3")}))
	m := n.machine()
	must(m.Apply(mazzaroth.Step{Position: 1, Transactions: n.deployments()}))
	root := must(m.Root())
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := m.Check([][]byte{data}); err != nil {
			require.ErrorIs(t, err, mazzaroth.ErrTransaction)
			return
		}
		require.True(t, bytes.Equal(data, must(decode(data).MarshalBinary())))
		rank, err := m.Rank(data)
		next := m.NextNonce(rank.Sender)
		step := mazzaroth.Step{Position: 2, Transactions: [][]byte{data}}
		receipt := must(m.Apply(step))
		require.Equal(t, err == nil && rank.Nonce == next, receipt.Accepted[0])
		require.NoError(t, m.Revert(step, receipt))
		require.Equal(t, root, must(m.Root()))
	})
}
