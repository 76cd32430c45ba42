package main

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	fmt.Fprint(w, text)
	w.Close()
	return packed.String()
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

// spellings all hold the same DAG. Its last id needs more digits than a float has.
var spellings = map[string]string{
	"lines":        "1\n2 1\né𝄞 1\n9007199254740993 2 é𝄞\n",
	"loose lines":  "\n \n9007199254740993\t2\u00a0é𝄞 \n\n  é𝄞  1\n\ufeff2 1\n1",
	"array":        `[{"id":"1","parents":[]},{"id":"2","parents":["1"]},{"id":"\u00e9\ud834\udd1e","parents":["1"]},{"id":"9007199254740993","parents":["2","é𝄞"]}]`,
	"numbers":      "\n" + `[{"ID":1,"Parents":null},{"parents":[1.0],"Id":2.00},{"id":"é𝄞","PARENTS":[1]},{"id":9007199254740993,"parents":[2,"é𝄞"]}]` + "\n\n",
	"object":       `{"id":"my dag","meta":{"blocks":3},"Blocks":[{"id":1},{"id":2,"parents":[1],"blocks":[{"id":7}]},{"id":"é𝄞","parents":[1]},{"id":9007199254740993,"parents":[2,"é𝄞"]}]}`,
	"block a line": strings.Join([]string{`{"id":1}`, `{"id":2,"parents":[1]}`, `{"id":"é𝄞","parents":[1]}`, `{"id":9007199254740993,"parents":[2,"é𝄞"]}`}, "\n"),
}

var encodings = map[string]func(string) string{
	"plain":             func(s string) string { return s },
	"BOM":               func(s string) string { return "\ufeff" + s },
	"CRLF":              func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
	"CR":                func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
	"UTF-16LE":          func(s string) string { return inUTF16(binary.LittleEndian, "\ufeff"+s) },
	"UTF-16BE":          func(s string) string { return inUTF16(binary.BigEndian, "\ufeff"+s) },
	"UTF-16LE unmarked": func(s string) string { return inUTF16(binary.LittleEndian, s) },
	"UTF-16BE unmarked": func(s string) string { return inUTF16(binary.BigEndian, s) },
	"gzip":              gzipped,
	"gzipped UTF-16":    func(s string) string { return gzipped(inUTF16(binary.LittleEndian, "\ufeff"+s)) },
}

func TestEverySpellingReadsAlike(t *testing.T) {
	want := []block{{"1", nil}, {"2", []string{"1"}}, {"é𝄞", []string{"1"}}, {"9007199254740993", []string{"2", "é𝄞"}}}
	for spelling, text := range spellings {
		for encoding, encode := range encodings {
			got, err := readDAG(strings.NewReader(encode(text)), defaultLimits)
			require.NoError(t, err, "%s, %s", spelling, encoding)
			require.Equal(t, want, got, "%s, %s", spelling, encoding)
		}
	}
}

var badInputs = []struct {
	input   string
	kind    error
	message string
}{
	{"g\nchild x\nx y g\ny x", errCycle, `"x" -> "y" -> "x"`},
	{"x x", errCycle, `"x" -> "x"`},
	{"1 2\n2 3\n3 4\n4 5\n5 6\n6 7\n7 8\n8 9\n9 1", errCycle, `"8" -> ... -> "1"`},
	{"g\na lost", mazzaroth.ErrOrphan, `"a" builds on "lost"`},
	{"g\na g\na g", mazzaroth.ErrDuplicate, `"a" is given twice`},
	{`[{"id":7},{"id":"7"}]`, mazzaroth.ErrDuplicate, `"7" is given twice`},
	{"g\nh", mazzaroth.ErrParents, `"h" has none, so it is a second genesis beside "g"`},
	{"g\na g g", mazzaroth.ErrParents, `"a" lists "g" twice`},
	{"", mazzaroth.ErrEncoding, "no blocks"},
	{`{"blocks":[]}`, mazzaroth.ErrEncoding, "no blocks"},
	{"g\n- g", mazzaroth.ErrEncoding, `line 2: malformed encoding: "-" cannot be an id`},
	{`[{"id":""}]`, mazzaroth.ErrEncoding, `"" cannot be an id`},
	{`[{"id":"a\tb"}]`, mazzaroth.ErrEncoding, `"a\tb" has a control character`},
	{`[{"id":"a\nb"}]`, mazzaroth.ErrEncoding, `"a\nb" has a control character`},
	{`[{"id":"a\u2028"}]`, mazzaroth.ErrEncoding, `"a\u2028"`},
	{`[{"id":"\ud800"}]`, mazzaroth.ErrEncoding, `"\ufffd"`},
	{"g\na \x1b[2J", mazzaroth.ErrEncoding, `"\x1b[2J"`},
	{"g\r\ncaf\xe9 g", mazzaroth.ErrEncoding, "line 2 is not UTF-8"},
	{"\xff\xfe\x00\x00g\x00\x00\x00", mazzaroth.ErrEncoding, "save the file as UTF-8"},
	{"\xff\xfeg\x00\n", mazzaroth.ErrEncoding, "half a character"},
	{gzipped("g\na g\n")[:20], mazzaroth.ErrEncoding, "unpacking"},
	{`[{"id":"g"}`, mazzaroth.ErrEncoding, "cut short"},
	{`[{"id":"g"}]]`, mazzaroth.ErrEncoding, "JSON: invalid character"},
	{`[{"id":"g"}] 5`, mazzaroth.ErrEncoding, "want an array"},
	{"[\n{\"id\":\"g\"},\n{\"hash\":\"a\"}]", mazzaroth.ErrEncoding, `line 3: malformed encoding: a block has no "id"`},
	{"// my DAG\n[\n{\"id\":1}]", mazzaroth.ErrEncoding, "line 2: malformed encoding: JSON starts here"},
	{`{"nodes":[]}`, mazzaroth.ErrEncoding, `neither "blocks"`},
	{`["g"]`, mazzaroth.ErrEncoding, "want a block"},
	{`[{"id":"g","ID":"h"}]`, mazzaroth.ErrEncoding, `"id" is given twice`},
	{`[{"id":null}]`, mazzaroth.ErrEncoding, "string or a number"},
	{`[{"id":"a","parents":[["g"]]}]`, mazzaroth.ErrEncoding, "string or a number"},
	{`[{"id":"a","parents":"g"}]`, mazzaroth.ErrEncoding, "array or null"},
	{strings.Repeat("x", maxIDBytes+1), mazzaroth.ErrTooLarge, "257 bytes"},
}

func TestBadInputIsNamed(t *testing.T) {
	for _, c := range badInputs {
		_, err := readDAG(strings.NewReader(c.input), defaultLimits)
		require.ErrorIs(t, err, c.kind, "%q", c.input)
		require.ErrorContains(t, err, c.message)
	}
}

func TestLimitsAreExact(t *testing.T) {
	for spelling, text := range spellings {
		text += strings.Repeat("\n", 500) // so that gzip makes it shorter
		path := filepath.Join(t.TempDir(), "dag")
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		size := int64(len(text))
		for lim, want := range map[limits]error{
			{size, 4, 4}:     nil,
			{size - 1, 4, 4}: mazzaroth.ErrTooLarge,
			{size, 3, 4}:     mazzaroth.ErrTooLarge,
			{size, 4, 3}:     mazzaroth.ErrTooLarge,
		} {
			for _, input := range []string{text, gzipped(text)} {
				_, err := readDAG(strings.NewReader(input), lim)
				require.ErrorIs(t, err, want, "%s, %+v", spelling, lim)
			}
			file, err := os.Open(path)
			require.NoError(t, err)
			_, err = readDAG(file, lim)
			require.ErrorIs(t, err, want, "%s, %+v", spelling, lim)
			require.NoError(t, file.Close())
		}
	}
}

// Whatever the reader accepts has an order, which prints as five fields a block and
// does not depend on the order of the input.
func FuzzReadDAG(f *testing.F) {
	for _, text := range spellings {
		f.Add([]byte(text))
	}
	for _, encode := range encodings {
		f.Add([]byte(encode(spellings["lines"])))
	}
	for _, c := range badInputs {
		f.Add([]byte(c.input))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		blocks, err := readDAG(bytes.NewReader(data), limits{bytes: 1 << 16, blocks: 500, parents: 2000})
		if err != nil {
			require.NotContains(t, err.Error(), "\n")
			return
		}
		rows, err := order(blocks, rules["default"])
		require.NoError(t, err)
		var table strings.Builder
		w := bufio.NewWriter(&table)
		writeTSV(w, rows)
		require.NoError(t, w.Flush())
		require.Equal(t, len(blocks), strings.Count(table.String(), "\n"))
		require.Equal(t, 4*len(blocks), strings.Count(table.String(), "\t"))

		slices.Reverse(blocks)
		blocks, err = parentsFirst(blocks)
		require.NoError(t, err)
		again, err := order(blocks, rules["default"])
		require.NoError(t, err)
		require.Equal(t, rows, again)
	})
}
