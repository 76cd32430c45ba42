package mazzaroth

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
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
