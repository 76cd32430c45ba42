package mazzaroth

import (
	"encoding/hex"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
)

// ledgerVectors hold all that another implementation needs to check itself.
type ledgerVectors struct {
	Seeds       map[Address]Hash   `json:"seeds"`
	Params      Params             `json:"params"`
	Network     Hash               `json:"network"`
	GenesisRoot Hash               `json:"genesis_root"`
	Steps       []ledgerStepVector `json:"steps"`
	Proofs      map[Address]Proof  `json:"proofs_under_last_root"`
}

type ledgerStepVector struct {
	Position     uint64             `json:"position"`
	Miner        Address            `json:"miner"`
	Share        Share              `json:"share"`
	Transactions []ledgerTxVector   `json:"transactions"`
	Records      map[Address]string `json:"records"`
	Root         Hash               `json:"root"`
}

type ledgerTxVector struct {
	Encoding string `json:"encoding"`
	ID       Hash   `json:"id"`
	Accepted bool   `json:"accepted"`
}

func (v *ledgerVectors) addStep(r *ledgerRig, miner Address, share Share, txs ...[]byte) {
	require.NoError(r.t, r.Check(txs))
	step := ledgerStepVector{Position: uint64(len(v.Steps) + 1), Miner: miner, Share: share, Records: map[Address]string{}}
	for i, accepted := range r.blockBy(miner, share, txs...) {
		step.Transactions = append(step.Transactions, ledgerTxVector{hex.EncodeToString(txs[i]), HashOf(txs[i]), accepted})
	}
	for _, record := range r.flush() {
		step.Records[Address(record.Key)] = hex.EncodeToString(record.Value)
	}
	step.Root = r.root()
	v.Steps = append(v.Steps, step)
}

func TestLedgerVectors(t *testing.T) {
	params, err := Params{
		Name: "ledger vectors", Curve: Curve{{BPD: 5, MilliDistance: 20_000}}, Window: 64,
		Balances: map[Address]uint64{holderA: 1000, holderC: 1 << 52},
		Rewards:  []Reward{{From: 1, Amount: 50}, {From: 2, Amount: 25}},
	}.WithDefaults()
	require.NoError(t, err)
	ledger, err := NewLedger(params)
	require.NoError(t, err)
	r := &ledgerRig{Ledger: ledger, t: t}
	v := ledgerVectors{
		Seeds: map[Address]Hash{}, Params: params, Network: r.network, GenesisRoot: r.root(), Proofs: map[Address]Proof{},
	}
	v.addStep(r, ledgerMiner, FullShare, transactionWithEverything(t, r.network))
	v.addStep(r, holderA, FullShare/3, r.pay(holderA, holderB, 8, 1, 1), r.pay(holderC, holderD, 1<<40, 7, 0))
	for _, key := range holders {
		v.Seeds[key.Address()], v.Proofs[key.Address()] = key.Seed(), r.Prove(key.Address())
	}
	encoded, err := json.MarshalIndent(v, "", "  ")
	require.NoError(t, err)
	checkGolden(t, "ledger_vectors.json", append(encoded, '\n'))
}
