package conform_test

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	mz "github.com/mazzaroth-go/mazzaroth"
)

// A coinMachine has every optional interface. A transaction is three bytes: its kind,
// the coin that it spends, and the one that it makes. Kind 'o' ends with the first
// upgrade, kind 'n' starts with the second, and kind 'k' holds throughout. Each upgrade
// leaves a mark, and the state keeps the latest time.
type coinMachine struct {
	flaw           string
	params         mz.Params
	state, flushed map[string]string

	lastEra  int
	lastTime uint64
	asked    byte
}

var (
	upgradedTwice = mz.Params{Upgrades: []mz.Upgrade{
		{From: 1_000_000},
		{From: 2_000_000, Clock: mz.Clock{ShortestMillis: 500, LongestMillis: 2000}},
	}}
	coinSamples = [][]byte{[]byte("oab"), []byte("kaz"), []byte("kbc"), []byte("ncd"), []byte("nde"), []byte("kef")}
)

const coinsPerBlock = 20

func checkCoinMachine(flaw string) error {
	return mz.TestStateMachine(func(p mz.Params) (mz.StateMachine, error) {
		return &coinMachine{flaw: flaw, params: p, state: map[string]string{"a": "coin"}}, nil
	}, upgradedTwice, coinSamples)
}

func (m *coinMachine) Check([][]byte) error { panic("CheckEra takes its place") }

func (m *coinMachine) CheckEra(era int, txs [][]byte) error {
	if m.flaw == "CheckEra goes by the era of the last step" {
		era = max(era, m.lastEra)
	}
	for _, tx := range txs {
		switch {
		case len(tx) != 3 && m.flaw == "garbage is a fault":
			return mz.ErrFault
		case era == 2 && m.flaw == "the new era forgot the length" && tx[2] == 0:
		case len(tx) != 3 || tx[0] != 'k' && tx[0] != "o.n"[era]:
			return errors.New("not a transaction of this era")
		}
	}
	if len(txs) > coinsPerBlock {
		return errors.New("too many")
	}
	return nil
}

func (m *coinMachine) CheckLimits(era int, txs [][]byte) error {
	if len(txs) > 0 && m.flaw == "CheckLimits trusts its input" {
		_ = txs[0][2]
	}
	if len(txs) > 10 && m.flaw == "CheckLimits is stricter" {
		return errors.New("too many")
	}
	if len(txs) > coinsPerBlock && (era == 0 || m.flaw != "CheckLimits has no limit after an upgrade") {
		return errors.New("too many")
	}
	return nil
}

func (m *coinMachine) Apply(step mz.Step) (receipt mz.Receipt, err error) {
	set := func(key, value string) {
		receipt.Data = slices.Concat([]byte{byte(len(key)), byte(len(m.state[key]))}, []byte(key+m.state[key]), receipt.Data)
		m.put(key, value)
	}
	era := m.params.Era(step.Position)
	if era > m.params.Era(step.Position-1) {
		mark := fmt.Sprint("era ", era)
		if m.flaw == "an upgrade's change is not undone" {
			m.put(mark, "begun")
		}
		set(mark, "begun")
	}
	if m.flaw == "Apply takes every block to be of the latest era" && step.Era != era {
		return receipt, errFlaw
	}
	if step.Time > 0 {
		stamp := binary.BigEndian.AppendUint64(nil, step.Time)
		switch {
		case m.flaw == "Apply reads the wall clock":
			stamp = binary.BigEndian.AppendUint64(nil, uint64(time.Now().UnixNano()))
		case m.flaw == "time must rise" && m.state["time"] == string(stamp):
			return receipt, errFlaw
		case m.flaw == "the latest time is kept in memory":
			m.lastTime = max(m.lastTime, step.Time)
			stamp = binary.BigEndian.AppendUint64(nil, m.lastTime)
		}
		set("time", string(stamp))
	}
	for _, tx := range step.Transactions {
		spends, makes := string(tx[1:2]), string(tx[2:])
		ok := m.state[spends] != "" && m.state[makes] == ""
		if receipt.Accepted = append(receipt.Accepted, ok); ok {
			set(spends, "")
			set(makes, "coin")
		}
	}
	if m.flaw == "CheckEra goes by the era of the last step" {
		m.lastEra = step.Era
	}
	return receipt, nil
}

func (m *coinMachine) put(key, value string) {
	if m.state[key] = value; value == "" {
		delete(m.state, key)
	}
}

func (m *coinMachine) Revert(_ mz.Step, receipt mz.Receipt) error {
	for log := receipt.Data; len(log) > 0; log = log[2+log[0]+log[1]:] {
		m.put(string(log[2:][:log[0]]), string(log[2+log[0]:][:log[1]]))
	}
	return nil
}

func (m *coinMachine) Root() (mz.Hash, error) { return mz.HashOf(fmt.Appendf(nil, "%q", m.state)), nil }

func (m *coinMachine) Flush() (records []mz.Record, _ error) {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(m.state)), maps.Keys(m.flushed))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		if m.state[key] != m.flushed[key] {
			records = append(records, mz.Record{Key: []byte(key), Value: []byte(m.state[key])})
		}
	}
	m.flushed = maps.Clone(m.state)
	return records, nil
}

func (m *coinMachine) Load(records iter.Seq[mz.Record]) error {
	clear(m.state)
	for r := range records {
		m.put(string(r.Key), string(r.Value))
	}
	m.flushed = maps.Clone(m.state)
	return nil
}

func (m *coinMachine) NextNonce(mz.Address) uint64 { return 0 }

func (m *coinMachine) Rank([]byte) (mz.TxRank, error) { panic("RankEra takes its place") }

func (m *coinMachine) RankEra(era int, tx []byte) (mz.TxRank, error) {
	if era == 2 && m.flaw == "RankEra writes in the last era" {
		m.put("asked", "yes")
	}
	return mz.TxRank{Sender: mz.Address(mz.HashOf(tx))}, nil
}

func (m *coinMachine) Relations(tx []byte) (mz.TxRelations, error) {
	r := mz.TxRelations{Spends: []mz.Hash{{tx[1]}}, Creates: []mz.Hash{{tx[2]}}}
	if m.state[string(tx[1:2])] == "" {
		r.Awaits = r.Spends
	}
	switch m.flaw {
	case "Relations writes":
		m.put("asked", "yes")
	case "Relations counts its calls":
		m.asked++
		r.Creates[0][1] = m.asked
	case "Relations awaits what is there":
		r.Awaits = r.Spends
	case "Relations names all coins alike":
		r.Spends = []mz.Hash{{}}
	case "a cosigner's nonce is off":
		r.Cosigners = []mz.TxSigner{{Address: mz.Address{9}, Nonce: 1}}
	}
	return r, nil
}

func TestFlawsOfUpgradesTimeAndRelationsAreCaught(t *testing.T) {
	require.NoError(t, checkCoinMachine(""))
	require.Equal(t, uint64(1_000_000), upgradedTwice.Upgrades[0].From, "the caller's params are not moved")
	var flaws []flaw[string]
	for name, blamed := range map[string]string{
		"garbage is a fault":                              "gives no verdict",
		"the new era forgot the length":                   "in era 2",
		"CheckEra goes by the era of the last step":       "needs no state",
		"CheckLimits has no limit after an upgrade":       "Check says false and CheckLimits true",
		"CheckLimits trusts its input":                    "panic",
		"CheckLimits is stricter":                         "CheckLimits refuses it",
		"an upgrade's change is not undone":               "Revert undoes",
		"Apply takes every block to be of the latest era": "can be applied",
		"Apply reads the wall clock":                      "the receipt is",
		"time must rise":                                  "can be applied",
		"the latest time is kept in memory":               "leaves no trace",
		"RankEra writes in the last era":                  "Rank changes nothing",
		"Relations writes":                                "Rank changes nothing",
		"Relations counts its calls":                      "two calls in a row",
		"Relations awaits what is there":                  "though it awaits",
		"Relations names all coins alike":                 "which is used up",
		"a cosigner's nonce is off":                       "though NextNonce gave 0",
	} {
		flaws = append(flaws, flaw[string]{name, blamed, name})
	}
	catchesAll(t, flaws, checkCoinMachine)
}

// An eraController is the built-in controller of each era, with its input tampered with.
type eraController struct {
	eras   []mz.DifficultyController
	tamper func(*mz.DifficultyInput)
}

func (c eraController) Next(in mz.DifficultyInput) (mz.Difficulty, error) {
	in.Parents, in.Added = slices.Clone(in.Parents), slices.Clone(in.Added)
	c.tamper(&in)
	return c.eras[in.Era].Next(in)
}

func TestFlawsOfAControllerWithAClockAreCaught(t *testing.T) {
	p := mz.Params{MaxMergeSet: 80, Upgrades: []mz.Upgrade{{
		From: 1000, Clock: mz.Clock{ShortestMillis: 500, LongestMillis: 2000},
		Target: mz.TargetFor(1 << 30), EasiestTarget: mz.TargetFor(1 << 24),
	}}}
	var eras []mz.DifficultyController
	for era := range 2 {
		rules, err := p.Rules(era)
		require.NoError(t, err)
		controller, err := mz.NewController(rules)
		require.NoError(t, err)
		eras = append(eras, controller)
	}
	check := func(tamper func(*mz.DifficultyInput)) error {
		return mz.TestDifficultyController(eraController{eras, tamper}, p)
	}
	retime := func(change func(uint64) uint64) func(*mz.DifficultyInput) {
		return func(in *mz.DifficultyInput) {
			for _, samples := range [][]mz.DifficultySample{in.Parents, in.Added} {
				for i := range samples {
					samples[i].Time = change(samples[i].Time)
				}
			}
		}
	}
	require.NoError(t, check(func(*mz.DifficultyInput) {}))
	catchesAll(t, []flaw[func(*mz.DifficultyInput)]{
		{"stays in the first era", "in era 1", func(in *mz.DifficultyInput) { in.Era = 0 }},
		{"divides by the time between parents", "panic", func(in *mz.DifficultyInput) {
			if last := in.Parents[len(in.Parents)-1]; len(in.Parents) > 1 && last.Time > 0 {
				_ = 1 / uint64(cmp.Compare(last.Time, in.Parents[0].Time))
			}
		}},
		{"takes milliseconds for a tenth of that", "keeps to the Clock", retime(func(t uint64) uint64 { return t / 10 })},
		{"takes them for ten times that", "keeps to the Clock", retime(func(t uint64) uint64 { return t * 10 })},
	}, check)
}
