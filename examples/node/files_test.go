package main

import (
	"bytes"
	"errors"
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
	want, err := readFile[networkFile]("testdata/network.json")
	require.NoError(t, err)
	require.Equal(t, "café", want.Name)
	plain, err := os.ReadFile("testdata/network.json")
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
		got, err := decodeFile[networkFile](form)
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
		`{"version": 1, "pbpd": "5"}`:                           `"/pbpd": want a whole number`,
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
		_, err := readNetwork(path)
		require.ErrorContains(t, err, cause, text)
	}
}

// Data directories and running nodes depend on it.
func TestDevelopmentNetworkStays(t *testing.T) {
	id, err := development.ID()
	require.NoError(t, err)
	require.Equal(t, "76db0476a0a0b7244d36204de4267be12eed46e574397d82dbda27f548eb6ea1", id.String())
}

func FuzzNetworkFile(f *testing.F) {
	sample, err := os.ReadFile("testdata/network.json")
	require.NoError(f, err)
	f.Add(sample)
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := decodeFile[networkFile](data)
		if err != nil {
			return
		}
		id, err := file.ID()
		if err != nil {
			return
		}
		var text bytes.Buffer
		require.NoError(t, writeJSON(&text, file))
		file, err = decodeFile[networkFile](text.Bytes())
		require.NoError(t, err)
		again, err := file.ID()
		require.NoError(t, err)
		require.Equal(t, id, again)
	})
}

func TestKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.key")
	address := must(t, "key", path)
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Equal(t, fs.FileMode(0o600), info.Mode())

	_, err = createKey(path)
	require.ErrorIs(t, err, fs.ErrExist)
	require.Equal(t, address, must(t, "key", path))

	_, err = readKey(saved(t, keyFile{fileVersion, testKey(0).Address(), testKey(1).Seed()}))
	require.ErrorIs(t, err, mazzaroth.ErrCorrupt)
}

func TestFailedWriteLeavesNoFile(t *testing.T) {
	dir, failure := t.TempDir(), errors.New("the source broke off")
	require.ErrorIs(t, createFile(filepath.Join(dir, "file"), func(w io.Writer) error {
		_, _ = io.WriteString(w, "half")
		return failure
	}), failure)
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, left)
}
