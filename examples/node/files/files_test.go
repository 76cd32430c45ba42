package files

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/mazzaroth-go/mazzaroth"
)

func TestNetworkFileInAnyEncoding(t *testing.T) {
	want, err := Read[Network]("../testdata/network.json")
	require.NoError(t, err)
	require.Equal(t, "café", want.Name)
	plain, err := os.ReadFile("../testdata/network.json")
	require.NoError(t, err)
	forms := [][]byte{append([]byte("\ufeff"), plain...), bytes.ReplaceAll(plain, []byte("\n"), []byte("\r\n"))}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, bom := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			form, err := unicode.UTF16(order, bom).NewEncoder().Bytes(plain)
			require.NoError(t, err)
			forms = append(forms, form)
		}
	}
	for _, form := range forms {
		got, err := decode[Network](form)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestNetworkFileRefusals(t *testing.T) {
	address := strings.Repeat("ab", 32)
	for text, cause := range map[string]string{
		``:                                                      "EOF",
		`{"name": "x"}`:                                         `"version": 1`,
		`{"version": 2, "novelty": 1}`:                          "unknown format version",
		"{\"version\": 1,\n\"windows\": 64}":                    `line 2, at "/windows": unknown`,
		`{"version": 1, "Window": 64}`:                          `"/Window": unknown`,
		`{"version": 1, "pbpd": 5, "pbpd": 6}`:                  `"/pbpd": duplicate`,
		`{"version": 1} {}`:                                     "after top-level value",
		`{"version": 1, "pbpd": "5.0"}`:                         `"/pbpd": want a whole number`,
		`{"version": 1, "pbpd": null}`:                          `"/pbpd"`,
		`{"version": 1, "name": null}`:                          `"/name": null`,
		`{"version": 1, "name": 5}`:                             `"/name": wrong kind`,
		`{"version": 1, "pbpd": -5}`:                            `"/pbpd"`,
		`{"version": 1, "window": 1}`:                           "Window is 1",
		"{\"version\": 1, \"name\": \"\xe9\"}":                  "invalid UTF-8",
		`{"version": 1, "rewards": [{"from": 1, "amonut": 5}]}`: `"/rewards/0/amonut": unknown`,
		`{"version": 1, "balances": {"` + address + `": 1, "` + strings.ToUpper(address) + `": 2}}`: "duplicate",
	} {
		path := filepath.Join(t.TempDir(), "network.json")
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := ReadNetwork(path)
		require.ErrorContains(t, err, cause, text)
	}
}

// Data directories and running nodes depend on it.
func TestDevelopmentNetworkStays(t *testing.T) {
	id, err := Development.ID()
	require.NoError(t, err)
	require.Equal(t, "76db0476a0a0b7244d36204de4267be12eed46e574397d82dbda27f548eb6ea1", id.String())
}

func FuzzNetworkFile(f *testing.F) {
	sample, err := os.ReadFile("../testdata/network.json")
	require.NoError(f, err)
	f.Add(sample)
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := decode[Network](data)
		if err != nil {
			return
		}
		id, err := file.ID()
		if err != nil {
			return
		}
		var text bytes.Buffer
		require.NoError(t, WriteJSON(&text, file))
		file, err = decode[Network](text.Bytes())
		require.NoError(t, err)
		again, err := file.ID()
		require.NoError(t, err)
		require.Equal(t, id, again)
	})
}

func TestKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.key")
	key, err := ReadOrCreateKey(path)
	require.NoError(t, err)
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Equal(t, fs.FileMode(0o600), info.Mode())

	require.ErrorIs(t, SaveKey(path, mazzaroth.NewKey()), fs.ErrExist)
	again, err := ReadOrCreateKey(path)
	require.NoError(t, err)
	require.Equal(t, key.Address(), again.Address())

	require.NoError(t, Replace(path, keyFile{Version, key.Address(), mazzaroth.NewKey().Seed()}))
	_, err = ReadKey(path)
	require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
}

func TestQuotedNumbers(t *testing.T) {
	const text = `{"version": "1", "name": "7", "balances": {"%v": "9007199254740993"},
		"upgrades": [{"from": "9007199254740995", "rewards": [{"from": "9007199254740995", "amount": 1}]}]}`
	address := mazzaroth.KeyFromSeed([32]byte{}).Address()
	file, err := decode[Network](fmt.Appendf(nil, text, address.Checksummed()))
	require.NoError(t, err)
	require.Equal(t, "7", file.Name)
	require.EqualValues(t, uint64(9007199254740993), file.Balances[address])
	require.EqualValues(t, uint64(9007199254740995), file.Upgrades[0].Rewards[0].From)
}

func TestFailedWriteLeavesNoFile(t *testing.T) {
	dir, failure := t.TempDir(), errors.New("the source broke off")
	require.ErrorIs(t, Create(filepath.Join(dir, "file"), func(w io.Writer) error {
		_, _ = io.WriteString(w, "half")
		return failure
	}), failure)
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, left)
}
