package main

import (
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
)

func TestEnginesSettleTheDoubleSpendAndAgree(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(&out))
	text := out.String()
	require.Contains(t, text, mazzaroth.HashKernel()+" hash kernel")
	require.Equal(t, 4, strings.Count(text, " accepted "), text)
	require.Len(t, regexp.MustCompile(`dave pays .* ignored `).FindAllString(text, -1), 1, text)

	require.Equal(t, 3, strings.Count(text, "root="), text)
	root := regexp.MustCompile(`root=[0-9a-f]{64}\n`).FindString(text)
	require.Regexp(t, "\nalice .*"+root+"bob .*"+root+"carol .*"+root+"$", text)
}

func TestDifferentRootsAreAnError(t *testing.T) {
	var nodes []*node
	for balance := range uint64(2) {
		params := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{{1}: 1 + balance}}
		engine, err := mazzaroth.New(mazzaroth.Config{Params: params})
		require.NoError(t, err)
		nodes = append(nodes, &node{engine: engine})
	}
	require.ErrorContains(t, showRoots(io.Discard, nodes), "differ")
}
