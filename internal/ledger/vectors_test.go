package ledger_test

import (
	"encoding/hex"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

// ledgerVectors hold all that another implementation needs to check itself.
type ledgerVectors struct {
	Seeds       map[mazzaroth.Address]mazzaroth.Hash  `json:"seeds"`
	Params      mazzaroth.Params                      `json:"params"`
	Network     mazzaroth.Hash                        `json:"network"`
	GenesisRoot mazzaroth.Hash                        `json:"genesis_root"`
	Steps       []ledgerStepVector                    `json:"steps"`
	Proofs      map[mazzaroth.Address]mazzaroth.Proof `json:"proofs_under_last_root"`
}

type ledgerStepVector struct {
	Position     uint64                       `json:"position"`
	Miner        mazzaroth.Address            `json:"miner"`
	Share        mazzaroth.Share              `json:"share"`
	Transactions []ledgerTxVector             `json:"transactions"`
	Records      map[mazzaroth.Address]string `json:"records"`
	Root         mazzaroth.Hash               `json:"root"`
}

type ledgerTxVector struct {
	Encoding string         `json:"encoding"`
	ID       mazzaroth.Hash `json:"id"`
	Accepted bool           `json:"accepted"`
}

func (v *ledgerVectors) addStep(r *ledgerRig, miner mazzaroth.Address, share mazzaroth.Share, txs ...[]byte) {
	require.NoError(r.t, r.Check(txs))
	step := ledgerStepVector{Position: uint64(len(v.Steps) + 1), Miner: miner, Share: share, Records: map[mazzaroth.Address]string{}}
	for i, accepted := range r.blockBy(miner, share, txs...) {
		step.Transactions = append(step.Transactions, ledgerTxVector{hex.EncodeToString(txs[i]), mazzaroth.HashOf(txs[i]), accepted})
	}
	for _, record := range r.flush() {
		step.Records[mazzaroth.Address(record.Key)] = hex.EncodeToString(record.Value)
	}
	step.Root = r.root()
	v.Steps = append(v.Steps, step)
}

func TestLedgerVectors(t *testing.T) {
	params, err := mazzaroth.Params{
		Name: "ledger vectors", Curve: mazzaroth.Curve{{BPD: 5, MilliDistance: 20_000}}, Window: 64,
		Balances: map[mazzaroth.Address]uint64{holderA: 1000, holderC: 1 << 52},
		Rewards:  []mazzaroth.Reward{{From: 1, Amount: 50}, {From: 2, Amount: 25}},
	}.WithDefaults()
	require.NoError(t, err)
	r := rigOf(t, params)
	v := ledgerVectors{
		Seeds: map[mazzaroth.Address]mazzaroth.Hash{}, Params: params, Network: r.network, GenesisRoot: r.root(), Proofs: map[mazzaroth.Address]mazzaroth.Proof{},
	}
	v.addStep(r, ledgerMiner, mazzaroth.FullShare, transactionWithEverything(t, r.network))
	v.addStep(r, holderA, mazzaroth.FullShare/3, r.pay(holderA, holderB, 8, 1, 1), r.pay(holderC, holderD, 1<<40, 7, 0))
	for _, key := range holders {
		v.Seeds[key.Address()], v.Proofs[key.Address()] = key.Seed(), r.Prove(key.Address())
	}
	encoded, err := json.MarshalIndent(v, "", "  ")
	require.NoError(t, err)
	testenv.Golden(t, "ledger_vectors.json", append(encoded, '\n'))
}
