package main

// These tests keep the guide true to this example. Delete this file in your copy.

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestItStaysShort(t *testing.T) {
	files, err := filepath.Glob("*.go")
	require.NoError(t, err)
	lines, total := map[string]int{}, 0
	for _, file := range files {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		if lines[file] = strings.Count(string(text), "\n"); !strings.HasSuffix(file, "_test.go") {
			total += lines[file]
		}
	}
	require.LessOrEqual(t, lines["rules.go"], 150)
	require.LessOrEqual(t, total, 350)
}

func TestTheGuideQuotesThisCode(t *testing.T) {
	guide, err := os.ReadFile("../../docs/embedding.md")
	require.NoError(t, err)
	words := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	var source string
	for _, file := range []string{"rules.go", "node.go", "main.go"} {
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		source += words(string(text))
	}
	walk, _, _ := strings.Cut(string(guide), "## The lower layer")
	snippets := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(walk, -1)
	require.NotEmpty(t, snippets)
	for _, snippet := range snippets {
		for part := range strings.SplitSeq(snippet[1], "\n\n") {
			require.True(t, strings.Contains(source, words(part)), part)
		}
	}
}
