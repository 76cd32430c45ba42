package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"html"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

// The order of testdata/forks.*, in which no tie decides anything.
//
//	genesis ── a1 ── a2 ── merge ── top ── tip
//	   ├────── b1 ───────────┘              │
//	   │        └─── b2 ────────────────────┘
//	   └────── late
const forksOrder = `genesis	-	1	0	1
a1	genesis	2	1	2
a2	a1	3	1	3
b1	genesis	2	1	2
merge	a2	5	4	5
top	merge	6	1	6
b2	b1	3	1	3
tip	top	8	7	8
late	genesis	2	1	2
`

func runWith(stdin string, args ...string) (status int, stdout, stderr string) {
	var out, errs bytes.Buffer
	status = run(args, strings.NewReader(stdin), &out, &errs)
	return status, out.String(), errs.String()
}

func output(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	status, stdout, stderr := runWith(stdin, args...)
	require.Empty(t, stderr)
	require.Zero(t, status)
	return stdout
}

func TestPrintsTheOrder(t *testing.T) {
	require.Equal(t, forksOrder, output(t, "", "testdata/forks.txt"))
	require.Equal(t, forksOrder, output(t, "", "testdata/forks.json", "-rule", "paper"))
}

func TestRulesDifferOnAMergeDeeperThanTheWindow(t *testing.T) {
	// The stale block is at a depth of length+2, so only the shorter chain counts it.
	const weight = window + 1
	for _, length := range []int{window - 2, window - 1} {
		input := fmt.Sprintf("0\nstale 0\ntip %d stale\n", length)
		for i := range length {
			input += fmt.Sprintln(i+1, i)
		}
		size := length + 3
		tip := fmt.Sprintf("tip\t%d\t%d\t%d\t", length, size, size-1)
		require.Contains(t, output(t, input, "-"), fmt.Sprintf("%s%d\n", tip, weight))
		require.Contains(t, output(t, input, "-rule", "paper", "-"), fmt.Sprintf("%s%d\n", tip, size))
	}
}

func TestExitStatus(t *testing.T) {
	for _, c := range []struct {
		args    string
		status  int
		message string
	}{
		{"", 2, "want one FILE"},
		{"a b", 2, "want one FILE"},
		{"-rule ghost -", 2, `unknown rule "ghost"`},
		{"-format png -", 2, `unknown format "png"`},
		{"-x -", 2, "-x"},
		{"testdata/absent", 1, "testdata/absent"},
		{"-", 1, `"nowhere"`},
	} {
		status, stdout, stderr := runWith("g\na nowhere\n", strings.Fields(c.args)...)
		require.Equal(t, c.status, status, c.args)
		require.Contains(t, stderr, c.message)
		require.Empty(t, stdout)
	}
	require.Contains(t, output(t, "", "-h"), "Limits: 256 MiB")
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("disk full") }

func TestReportsFailedInputAndOutput(t *testing.T) {
	var stderr bytes.Buffer
	require.Equal(t, 1, run([]string{"-"}, strings.NewReader("g"), fullDisk{}, &stderr))
	require.Equal(t, 1, run([]string{"-"}, iotest.ErrReader(bufio.ErrTooLong), fullDisk{}, &stderr))
	require.Equal(t, "order: disk full\norder: "+bufio.ErrTooLong.Error()+"\n", stderr.String())
}

func TestDrawingMarksTheHeadChain(t *testing.T) {
	drawing := output(t, "", "-format", "dot", "testdata/forks.txt")
	var marked []string
	for _, match := range regexp.MustCompile(`label="(\w+)\\n.*penwidth`).FindAllStringSubmatch(drawing, -1) {
		marked = append(marked, match[1])
	}
	require.Equal(t, []string{"genesis", "a1", "a2", "merge", "top", "tip"}, marked)
	require.Equal(t, 10, strings.Count(drawing, " -> "))
	require.Contains(t, drawing, "n4 -> n3 [style=dashed]", "from merge to b1")
}

func TestDrawingKeepsIDsAsText(t *testing.T) {
	ids := []string{`a"];x[label="y`, `\N`, `end\`, `&lt;`, `<b>bold</b>`, `node`, `{a|b}`, `größe`}
	input := "g\n" + strings.Join(ids, " g\n") + " g\n"
	drawing := output(t, input, "-format", "dot", "-")
	for _, label := range []string{`a\"];x[label=\"y`, `\\N`, `end\\`, `&amp;lt;`} {
		require.Contains(t, drawing, `[label="`+label+`\n#`)
	}

	if _, err := exec.LookPath("dot"); err != nil {
		t.Skip("Graphviz is not installed")
	}
	dot := exec.CommandContext(t.Context(), "dot", "-Tsvg")
	dot.Stdin = strings.NewReader(drawing)
	svg, err := dot.Output()
	require.NoError(t, err)
	require.Equal(t, 1+len(ids), bytes.Count(svg, []byte(`class="node"`)))
	var texts []string
	for _, match := range regexp.MustCompile(`>([^<]*)</text>`).FindAllSubmatch(svg, -1) {
		texts = append(texts, html.UnescapeString(string(match[1])))
	}
	require.Subset(t, texts, ids)
}
