package mazzaroth

import (
	"bytes"
	"encoding/json"
	"math"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/testenv"
)

func mustID(t require.TestingT, p Params) Hash {
	id, err := p.ID()
	require.NoError(t, err)
	return id
}

func TestEveryParameterMakesAnotherNetwork(t *testing.T) {
	base, err := fundedParams().WithDefaults()
	require.NoError(t, err)
	require.Equal(t, mustID(t, fundedParams()), mustID(t, base), "defaults may be spelled out")
	base.InitialTarget, base.Window, base.ProofOfWork, base.AttemptWork = TargetFor(1<<17), 128, "slow", 2
	seen := map[Hash]string{mustID(t, base): "none"}
	for field := range reflect.TypeFor[Params]().Fields() {
		p := base.clone()
		switch value := reflect.ValueOf(&p).Elem().FieldByName(field.Name).Addr().Interface().(type) {
		case *uint64:
			if *value++; *value == 1 { // It stands for 0.
				*value++
			}
		case *Clock:
			*value = Clock{ShortestMillis: 1, LongestMillis: 2}
		case *[]Upgrade:
			*value = []Upgrade{{From: 5, MaxParents: 3}}
			require.Equal(t, mustID(t, base), mustID(t, p), "an upgrade keeps the ID")
			continue
		case *string:
			*value = "x"
		case *Hash:
			value[0]++
		case *Target:
			value[31]--
		case *OrderRule:
			*value = OrderPaper
		case *DifficultyRule:
			*value = DifficultyPaper
		case *Curve:
			(*value)[0].MilliDistance++
		case *map[Address]uint64:
			(*value)[cast[0].Address()]++
		case *[]Reward:
			(*value)[0].Amount++
		}
		require.Empty(t, seen[mustID(t, p)], field.Name)
		seen[mustID(t, p)] = field.Name
	}

	text, err := json.Marshal(base)
	require.NoError(t, err)
	var decoded Params
	require.NoError(t, json.Unmarshal(text, &decoded))
	require.Equal(t, base, decoded)
}

func TestBadParametersAreNamed(t *testing.T) {
	for name, p := range map[string]Params{
		"Name":          {Name: strings.Repeat("x", 256)},
		"Order":         {Order: "ghostdag"},
		"Difficulty":    {Difficulty: "easy"},
		"Window":        {Window: 64, PBPD: 14},
		"PBPD":          {PBPD: math.MaxUint64},
		"MaxParents":    {MaxParents: 1},
		"MergeDepth":    {MergeDepth: math.MaxUint64},
		"FinalityDepth": {FinalityDepth: math.MaxUint64},
		"MaxBlockBytes": {MaxBlockBytes: blockBytesCeiling + 1},
		"Curve":         {Curve: Curve{{1, 3000}, {2, 3000}}},
		"InitialTarget": {InitialTarget: TargetFor(2)},
		"EasiestTarget": {EasiestTarget: Target{31: 1}},
		"Balances":      {Balances: map[Address]uint64{{1}: math.MaxUint64, {2}: 1}},
		"Rewards":       {Rewards: []Reward{{From: 5}, {From: 5}}},
	} {
		_, err := New(Config{Params: p})
		require.ErrorIs(t, err, ErrConfig, name)
		require.ErrorContains(t, err, name)
	}
	_, err := New(Config{MaxOrphans: -1})
	require.ErrorIs(t, err, ErrConfig)
}

func TestNetworksRefuseEachOther(t *testing.T) {
	other := fundedParams()
	other.Name = "other"
	ours, theirs := NewKit(Config{Params: fundedParams()}), NewKit(Config{Params: other})
	e := mustNew(t, ours.Config())
	_, err := e.Submit(theirs.Add("A", "genesis"))
	require.ErrorIs(t, err, ErrNetwork)
	_, err = e.Template(Address{}, mustPay(t, theirs.Network(), cast[0], Payment{To: Address{1}, Amount: 1}))
	require.ErrorIs(t, err, ErrTransaction)
}

func TestWarningsNameWhatIsUnsafe(t *testing.T) {
	hard := TargetFor(1 << 40)
	for _, c := range []struct {
		p     Params
		first []string // each warning's first word
	}{
		{Params{FinalityDepth: 16}, []string{"FinalityDepth"}},
		{Params{FinalityDepth: 767, ConfirmationDepth: 512}, []string{"FinalityDepth"}},
		{Params{FinalityDepth: 1000, ConfirmationDepth: 1001}, []string{"FinalityDepth"}},
		{Params{MergeDepth: 32}, []string{"MergeDepth"}},
		{Params{MergeDepth: 255}, []string{"MergeDepth"}},
		{Params{PBPD: 64}, []string{"MergeDepth"}},
		{Params{PBPD: 256}, []string{"FinalityDepth", "MergeDepth", "PBPD"}},
		{Params{Window: 2048}, []string{"MergeDepth"}},
		{Params{ConfirmationDepth: 511}, []string{"ConfirmationDepth"}},
		{Params{ConfirmationDepth: 511, Clock: Clock{ShortestMillis: 100, LongestMillis: 400}}, []string{"ConfirmationDepth"}},
		{Params{ConfirmationDepth: 191, Clock: Clock{ShortestMillis: 100, LongestMillis: 100}}, []string{"ConfirmationDepth"}},
		{Params{ConfirmationDepth: 192, Clock: Clock{ShortestMillis: 100, LongestMillis: 100}}, nil},
		{Params{PBPD: 2, ConfirmationDepth: 128}, []string{"ConfirmationDepth"}},
		{Params{MaxParents: 2}, []string{"MaxParents"}},
		{Params{MaxMergeSet: 2}, []string{"MaxMergeSet"}},
		{Params{Order: OrderPaper, Difficulty: DifficultyPaper}, []string{"Order", "Difficulty"}},
		{Params{Difficulty: DifficultyFixed}, []string{"Difficulty"}},
		{Params{Epoch: 8, Slack: 17}, []string{"Epoch", "Slack"}},
		{Params{InitialTarget: hard}, []string{"EasiestTarget"}},
		{Params{MergeDepth: 32, Upgrades: []Upgrade{{From: 9, MaxParents: 2}, {From: 20}}}, []string{"MergeDepth", "MaxParents"}},

		{Params{}, nil}, {Params{PBPD: 1}, nil}, {Params{PBPD: 2}, nil}, {Params{PBPD: 14}, nil}, {Params{PBPD: 48}, nil},
		{fundedParams(), nil},
		{Params{MergeDepth: 256, FinalityDepth: 768, ConfirmationDepth: 512, MaxParents: 3, MaxMergeSet: 3, Epoch: 64}, nil},
		{Params{InitialTarget: hard, EasiestTarget: TargetFor(1 << 36)}, nil},
		{Params{InitialTarget: hard, Slack: 100, Clock: Clock{ShortestMillis: 100, LongestMillis: 400}}, nil},
		{Params{MaxParents: 1, FinalityDepth: 16}, nil},
	} {
		var first []string
		for _, warning := range c.p.Warnings() {
			first = append(first, strings.Fields(warning)[0])
			require.Contains(t, warning, ": ", "it says why")
		}
		require.Equal(t, c.first, first, "%+v", c.p)
	}
	require.Contains(t, Params{Upgrades: []Upgrade{{From: 9, MaxParents: 2}}}.Warnings()[0], "upgrade at position 9")
}

func TestNewParamsAreSoundAtEveryScale(t *testing.T) {
	for _, hashrate := range []uint64{1, 1000, 1e9, math.MaxUint64} {
		for _, blockTime := range []time.Duration{100 * time.Millisecond, 333 * time.Millisecond, time.Second, 10 * time.Minute, 24 * time.Hour} {
			p, err := NewParams("mine", hashrate, blockTime)
			require.NoError(t, err)
			require.Empty(t, p.Warnings())
			require.InDelta(t, 1, p.InitialTarget.Work().Float64()/max(1, math.Floor(float64(hashrate)*blockTime.Seconds())), 0.01)
			require.GreaterOrEqual(t, p.ConfirmationDepth, 4*p.Window)
			require.EqualValues(t, 2, mustNew(t, Config{Params: p}).Genesis().Version)
		}
	}
	for _, blockTime := range []time.Duration{math.MinInt64, 0, 99 * time.Millisecond, time.Second + 1, 25 * time.Hour} {
		_, err := NewParams("mine", 1, blockTime)
		require.ErrorIs(t, err, ErrConfig)
	}
	_, err := NewParams("", 1, time.Second)
	require.ErrorIs(t, err, ErrConfig)
	_, err = NewParams("mine", 0, time.Second)
	require.ErrorIs(t, err, ErrConfig)
}

func TestNewParamsKeepTheBlockTimeAfterAWrongGuess(t *testing.T) {
	p, err := NewParams("mine", 1e9, time.Second)
	require.NoError(t, err)
	for _, hashrate := range []float64{1, 100, 0.01} {
		result, err := Simulation{Params: p, Delay: time.Second, BPD: hashrate, Blocks: 9000, Miners: make([]SimMiner, 1)}.Run(t.Context())
		require.NoError(t, err)
		require.InDelta(t, 1, (result.Blocks[9000].Time-result.Blocks[7000].Time)/2000, 0.1, "%g times the guess", hashrate)
	}
}

func TestLaunchingGuideHasTheExamplesCode(t *testing.T) {
	examples := string(testenv.Read(t, "example_launch_test.go"))
	snippets := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllSubmatch(testenv.Read(t, "docs", "launching.md"), -1)
	require.NotEmpty(t, snippets)
	for _, snippet := range snippets {
		require.Contains(t, examples+strings.ReplaceAll(examples, "\n\t", "\n"), string(snippet[1]))
	}
}

// throughDoubles does to a JSON text what JavaScript does.
func throughDoubles(t *testing.T, text []byte) []byte {
	var value any
	require.NoError(t, json.Unmarshal(text, &value))
	text, err := json.Marshal(value)
	require.NoError(t, err)
	return text
}

func survivesDoubles[T any](t *testing.T, want T) {
	text, err := json.Marshal(want)
	require.NoError(t, err)
	var rounded, got T
	_ = json.Unmarshal(throughDoubles(t, text), &rounded)
	require.NotEqual(t, want, rounded, "without quotes")
	require.NoError(t, json.Unmarshal(UnquoteNumbers[T](throughDoubles(t, QuoteNumbers(text))), &got))
	require.Equal(t, want, got)
}

func TestQuotedNumbersSurviveJavaScript(t *testing.T) {
	const large = 1<<53 + 1
	survivesDoubles(t, Params{
		Name: "7", Curve: Curve{{1, large}}, Balances: map[Address]uint64{{1}: large}, Rewards: []Reward{{1, large}},
		Upgrades: []Upgrade{{From: large, Clock: Clock{1, large}, Rewards: []Reward{{0, large}}}},
	})
	survivesDoubles(t, Transaction{Fee: large, Entries: []TxEntry{{Balance: new(uint64(large)), Minimum: &MinimumChange{New: large}}}})
	survivesDoubles(t, Payment{Amount: math.MaxUint64})
	survivesDoubles(t, Account{Balance: large})
	survivesDoubles(t, Fate{Index: 3, Standing: Standing{Position: large}})
	survivesDoubles(t, []Checkpoint{{Size: large}})

	want := Block{Header: Header{Version: 2, Parents: []Hash{{1}}, Size: 3, Time: large, Nonce: large}, Transactions: [][]byte{{0xd7, 0x6d, 0xf8}}}
	want.Header.Weight.SetAllOne()
	text, err := json.Marshal(want)
	require.NoError(t, err)
	for _, text := range [][]byte{text, throughDoubles(t, QuoteNumbers(text))} {
		var got Block
		require.NoError(t, json.Unmarshal(text, &got))
		require.Equal(t, want, got)
	}
	for _, nonce := range []string{`"-1"`, `"1.5"`, `""`, `"0x10"`, `"18446744073709551616"`} {
		got := want.Header
		require.ErrorIs(t, json.Unmarshal([]byte(`{"size":"9","nonce":`+nonce+`}`), &got), ErrEncoding)
		require.Equal(t, want.Header, got)
	}
}

// Programs embed these types, and read them strictly. An UnmarshalJSON would undo both.
func TestOuterDecodersStayInCharge(t *testing.T) {
	type file struct {
		Version int `json:"version"`
		Params
		Account
		Block
		Standing
	}
	read := func(text string) (f file, _ error) {
		decoder := json.NewDecoder(bytes.NewReader(UnquoteNumbers[file]([]byte(text))))
		decoder.DisallowUnknownFields()
		err := decoder.Decode(&f)
		return f, err
	}
	got, err := read(`{"version": "1", "pbpd": "2", "balance": 3, "position": "4", "header": {"size": "5"}}`)
	require.NoError(t, err)
	require.Equal(t, file{1, Params{PBPD: 2}, Account{Balance: 3}, Block{Header: Header{Size: 5}}, Standing{Position: 4}}, got)
	for _, typo := range []string{`{"pbdp": 2}`, `{"rewards": [{"amonut": 1}]}`, `{"curve": [{"bdp": 1}]}`, `{"upgrades": [{"form": 1}]}`, `{"clock": {"x": 1}}`} {
		_, err := read(typo)
		require.ErrorContains(t, err, "unknown field")
	}
}
