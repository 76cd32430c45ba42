package main

import (
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDemo(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(&out))
	text := out.String()
	assert.Equal(t, 3, strings.Count(text, "ignored"))
	assert.Equal(t, 1, strings.Count(text, "reverted"))
	assert.Regexp(t, `(?s)dave=0\n.*heals.*alice=0 .* dave=400\n`, text)

	root := regexp.MustCompile(`root=[0-9a-f]{64}\n`).FindString(text)
	require.NotEmpty(t, root)
	assert.Regexp(t, `\nnorth .*`+root+`south .*`+root+`west .*`+root+`$`, text)
}

func TestDifferentRootsFail(t *testing.T) {
	d, err := newDemo(io.Discard)
	require.NoError(t, err)
	d.mine(d.miners[0])
	require.NoError(t, d.err)
	assert.ErrorContains(t, compareRoots(io.Discard, d.miners), "differ")
}
