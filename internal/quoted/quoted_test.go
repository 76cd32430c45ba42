package quoted_test

import (
	"encoding/json"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth/internal/quoted"
)

type inner struct {
	Deep   uint64 `json:"deep"`
	Hidden uint64 `json:"name"`
}

type sample struct {
	inner
	Name    string `json:"name"`
	Count   int
	Rate    float64
	Maybe   *uint64
	List    []uint64
	Pair    [2]int8
	ByKey   map[string]uint64
	Bytes   []byte
	Wide    uint256.Int
	Asked   uint64 `json:"asked,string"`
	Skipped uint64 `json:"-"`
	Next    *sample
}

func unquote(text string) string {
	return string(quoted.Unquote([]byte(text), reflect.TypeFor[sample]()))
}

func TestQuotedNumbersComeBack(t *testing.T) {
	want := sample{
		inner: inner{Deep: 1<<53 + 1}, Name: `7 "8" \`, Count: -3, Rate: 1.5e-30, Maybe: new(uint64(math.MaxUint64)),
		List: []uint64{0, 10}, Pair: [2]int8{-1, 1}, ByKey: map[string]uint64{"12": 13}, Bytes: []byte{0xd7, 0x6d, 0xf8},
		Wide: uint256.Int{1, 2, 3}, Asked: 4, Next: &sample{Name: "5", Count: 6},
	}
	plain, err := json.MarshalIndent(&want, "", " ")
	require.NoError(t, err)
	text := quoted.Quote(plain)
	require.Contains(t, string(text), `"deep": "9007199254740993"`)
	require.Contains(t, string(text), `"Rate": "1.5e-30"`)
	require.Contains(t, string(text), `"Bytes": "1234"`)
	require.Equal(t, text, quoted.Quote(text))

	for _, text := range [][]byte{plain, text} {
		var got sample
		require.NoError(t, json.Unmarshal([]byte(unquote(string(text))), &got))
		require.Equal(t, want, got)
	}
}

func TestUnquoteChangesOnlyNumbersWhereNumbersBelong(t *testing.T) {
	for text, want := range map[string]string{
		`{"COUNT":"1"}`:                      `{"COUNT": 1 }`,
		`{"Count":"1","Count":"2"}`:          `{"Count": 1 ,"Count": 2 }`,
		`{"other":{"Count":"1"},"Rate":"2"}`: `{"other":{"Count":"1"},"Rate": 2 }`,
		`{"Count":["1"],"List":["2",null]}`:  `{"Count":["1"],"List":[ 2 ,null]}`,
	} {
		require.Equal(t, want, unquote(text))
	}
	for _, text := range []string{
		`{"name":"1"}`, `{"Skipped":"1"}`, `{"List":{"a":"1"}}`, `["1"]`, `"1"`,
		`{"Count":""}`, `{"Count":" 1"}`, `{"Count":"1 "}`, `{"Count":"01"}`, `{"Count":"+1"}`, `{"Count":"0x1"}`,
		`{"Count":"null"}`, `{"Count":"1,\"Rate\":2"}`, `{"List":["1,2"]}`, `{"Count":"\u0031"}`,
		``, `{"Count":"1"`, `{"Count":"1"} {}`, strings.Repeat(`{"Next":`, 20000),
	} {
		require.Equal(t, text, unquote(text))
	}
}

func FuzzQuoted(f *testing.F) {
	f.Add([]byte(`{"deep":"1","name":"\"2","List":[3,"4"],"Next":{"ByKey":{"5":6e0}},"Rate":-0.5}`))
	f.Add([]byte(`{"Count":7,"Pair":[1,2],"Bytes":"1234","name":"8","Wide":9}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		bare, all := unquote(string(text)), quoted.Quote(text)
		require.Len(t, bare, len(text))
		require.Equal(t, json.Valid(text), json.Valid([]byte(bare)))
		require.Equal(t, json.Valid(text), json.Valid(all))

		var want, got, again sample
		if json.Unmarshal(text, &want) == nil {
			require.NoError(t, json.Unmarshal([]byte(bare), &got))
			require.Equal(t, want, got)
			require.NoError(t, json.Unmarshal([]byte(unquote(string(all))), &again))
			require.Equal(t, want, again)
		}
	})
}
