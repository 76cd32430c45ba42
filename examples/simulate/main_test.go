package main

import (
	"bytes"
	"context"
	"encoding/json"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/mazzaroth-go/mazzaroth"
)

func command(ctx context.Context, line string, more ...string) (status int, stdout, stderr string) {
	var out, log bytes.Buffer
	status = run(ctx, append(strings.Fields(line), more...), &out, &log)
	return status, out.String(), log.String()
}

// figures are the keys that scripts rely on.
type figures struct {
	MeanDistance      float64  `json:"mean_distance"`
	LargestLag        int      `json:"largest_lag"`
	DeepestReorg      int      `json:"deepest_reorg"`
	MostConfirmations int      `json:"most_confirmations"`
	RewardRatio       float64  `json:"reward_ratio"`
	BPD               float64  `json:"bpd"`
	BPDBefore         float64  `json:"bpd_before"`
	BPDAfter          float64  `json:"bpd_after"`
	SettledAfter      *int     `json:"settled_after"`
	RecoveredAfter    *int     `json:"recovered_after"`
	MostWeightOnTop   int      `json:"most_weight_on_top"`
	ConfirmedUndone   int      `json:"confirmed_undone"`
	WorkCounted       float64  `json:"work_counted"`
	DelaysToConfirm   *float64 `json:"delays_to_confirm"`
	Strategy          string
	Outcomes          []figures
	Curve             mazzaroth.Curve
}

func measure(t *testing.T, line string, more ...string) (f figures) {
	t.Helper()
	status, stdout, stderr := command(t.Context(), line, append(more, "-json")...)
	require.Zero(t, status, stderr)
	require.NoError(t, json.Unmarshal([]byte(stdout), &f))
	return f
}

func writeFile(t *testing.T, text string) string {
	name := filepath.Join(t.TempDir(), "a file.json")
	require.NoError(t, os.WriteFile(name, []byte(text), 0o644))
	return name
}

func TestDistance(t *testing.T) {
	ticks := measure(t, "distance -bpd 5 -blocks 10000 -ticks -rule paper")
	assert.InEpsilon(t, 11.82, ticks.MeanDistance, 0.2)
	assert.InDelta(t, 100, ticks.LargestLag, 70)
	assert.Equal(t, ticks, measure(t, "distance -bpd 5 -blocks 10000 -ticks -rule paper"))
	assert.NotEqual(t, ticks, measure(t, "distance -bpd 5 -blocks 10000 -ticks -rule paper -seed 2"))
	assert.InEpsilon(t, 18.7, measure(t, "distance -blocks 10000").MeanDistance, 0.15)
	assert.EqualValues(t, 1, measure(t, "distance -blocks 100 -network", writeFile(t, `[{"x": 3, "y": 4}]`)).MeanDistance)
}

func TestASmallMinerOvertakesUnderThePaperRuleOnly(t *testing.T) {
	assert.Greater(t, measure(t, "attack -share 0.1 -trials 3 -rule paper").DeepestReorg, 1000)
	assert.Less(t, measure(t, "attack -share 0.1 -trials 3").DeepestReorg, 100)
}

func TestNoStrategyUndoesAConfirmedBlockOrGainsATenth(t *testing.T) {
	p, err := mazzaroth.Params{}.WithDefaults()
	require.NoError(t, err)
	outcomes := measure(t, "attack -strategy all -share 0.33 -trials 6").Outcomes
	require.Len(t, outcomes, len(kinds))
	for _, o := range outcomes {
		assert.Less(t, o.MostConfirmations, int(p.ConfirmationDepth), o.Strategy)
		assert.Less(t, o.RewardRatio, 1.1, o.Strategy)
	}
	flood := measure(t, "attack -strategy flood -share 0.33 -trials 3 -blocks 3000 -room 1e6")
	assert.Less(t, flood.MostConfirmations, int(p.ConfirmationDepth))
	assert.Greater(t, flood.DeepestReorg, 600, "the cheap chain was not merged")
}

// A strategy that does nothing would pass the test above.
func TestStrategiesHaveTeeth(t *testing.T) {
	for _, o := range measure(t, "attack -strategy secret,repeat,private,down,up -share 0.6 -trials 2 -room 1").Outcomes {
		assert.Greater(t, o.MostConfirmations, 256, o.Strategy)
	}
	for _, o := range measure(t, "attack -strategy selfish,balance,relay,flood -share 0.33 -trials 6").Outcomes {
		assert.Greater(t, o.MostWeightOnTop, 64, o.Strategy)
		assert.Greater(t, o.MostConfirmations, 32, o.Strategy)
	}
	assert.Less(t, measure(t, "attack -strategy stale -share 0.1 -trials 2 -blocks 4000").BPD, 3.5)
	assert.InDelta(t, 1, measure(t, "attack -strategy pad -share 0.33 -trials 1 -blocks 12000 -room 1e6").RewardRatio, 0.2)
}

func TestControllerHoldsAndSettles(t *testing.T) {
	for pbpd, flags := range map[float64]string{2: "-pbpd 2 -step 10,0.1", 5: "-step 10,0.1", 14: "-pbpd 14 -step 10,0.1"} {
		for _, o := range measure(t, "difficulty -blocks 7000 -trials 6 "+flags).Outcomes {
			assert.InEpsilon(t, pbpd, o.BPDBefore, 0.1, flags)
			assert.InEpsilon(t, pbpd, o.BPDAfter, 0.1, flags)
			require.NotNil(t, o.SettledAfter, flags)
			assert.InDelta(t, 900, *o.SettledAfter, 600, flags)
		}
	}
	slower := measure(t, "difficulty -blocks 7000 -trials 4 -delay-step 4")
	assert.InEpsilon(t, 5, slower.BPDAfter, 0.1)
	assert.Nil(t, measure(t, "difficulty -blocks 4000 -trials 1 -step 10 -controller fixed").SettledAfter)
}

func TestControllerRecoversFromAnEasyStart(t *testing.T) {
	if testing.Short() {
		t.Skip("thousands of tips are slow to simulate")
	}
	f := measure(t, "difficulty -start 1000 -trials 1 -blocks 32000")
	require.NotNil(t, f.RecoveredAfter)
	assert.Greater(t, *f.RecoveredAfter, 2000)
	assert.InEpsilon(t, 5, f.BPDAfter, 0.1)
}

func TestFitGivesTheDefaultCurve(t *testing.T) {
	p, err := mazzaroth.Params{}.WithDefaults()
	require.NoError(t, err)
	// Not exactly, since floats round differently on some processors.
	assert.InEpsilon(t, p.Curve[0].MilliDistance, measure(t, "fit -bpd 1").Curve[0].MilliDistance, 0.01)
}

func TestAFittedCurveHoldsItsNetworkOnAim(t *testing.T) {
	_, fitted, _ := command(t.Context(), "fit -network fast -bpd 8,3,5,14 -trials 1 -json")
	const line = "difficulty -network fast -trials 2"
	assert.InEpsilon(t, 5, measure(t, line, "-params", writeFile(t, fitted)).BPDAfter, 0.1)
	assert.Greater(t, measure(t, line).BPDAfter, 10.0)
}

func TestTablesAndPictures(t *testing.T) {
	for line, heading := range map[string]string{
		"distance -bpd 2,3 -ticks -blocks 300":            "the author's",
		"attack -share 0.1,0.3 -trials 1 -blocks 200":     "deepest reorg",
		"difficulty -step 2 -trials 1 -blocks 4000":       "settled after",
		"difficulty -controller paper -trials 1 -room 4 ": "BPD after",
		"fit -bpd 1 -trials 1 -blocks 300":                "BPD",
		"attack -share 0.001 -trials 1 -blocks 10":        "reward ratio",
		"search -trials 30 -blocks 200":                   "-plan",
		"search -trials 1 -blocks 10 -aim slow":           "the winner",
		"fit -bpd 1,4 -trials 1 -blocks 300":              "mean distance",
	} {
		name := filepath.Join(t.TempDir(), "plot.png")
		status, stdout, stderr := command(t.Context(), line, "-plot", name)
		require.Zero(t, status, stderr)
		assert.Contains(t, stdout, heading)
		picture, err := os.ReadFile(name)
		require.NoError(t, err)
		_, err = png.Decode(bytes.NewReader(picture))
		assert.NoError(t, err)
	}
}

func TestBadUsageIsRefused(t *testing.T) {
	refused := func(mention, line string, more ...string) {
		status, stdout, stderr := command(t.Context(), line, more...)
		assert.Equal(t, 2, status, line)
		assert.Empty(t, stdout, line)
		assert.Contains(t, stderr, mention, line)
	}
	for line, mention := range map[string]string{
		"": "usage", "mine": `"mine"`, "distance 5": `"5"`, "distance -share 1": "-share", "distance -bpd 0": "-bpd",
		"distance -bpd NaN": "-bpd", "distance -bpd 1,": "-bpd", "distance -blocks -1": "-blocks", "distance -sweep -bpd 2": "not both",
		"distance -rule ghost": "paper", "attack -share 1": "-share", "attack -trials 0": "-trials", "attack -strategy x": "secret",
		"difficulty -step 0": "-step", "difficulty -controller x": "paper", "fit -bpd 1.5": "whole", "fit -seed -1": "-seed",
		"attack -clock 5": "MIN,MAX", "attack -clock 10,5": "MIN,MAX", "attack -clock 0,5": "-clock", "difficulty -clock 1,700": "-delay",
		"attack -delay 1": "duration", "attack -depth 0w": "windows", "attack -feared 0.5": "-feared", "search -aim x": "reward",
		"attack -plan x": "no move", "attack -plan pass/fork": "never ends", "attack -plan fork:gap=1": "patience",
		"attack -plan fork:reach=NaN": "reach", "attack -plan pass:blocks=1.5": "whole", "attack -plan pass:mix=1:mix=0": "twice",
		"attack -plan pass -strategy relay": "not both", "search -share 0.1,0.2": "-share",
		"fit -plot a.txt": ".png", "fit -plot missing/a.png": "directory", "fit -network missing": "reference",
	} {
		refused(mention, line)
	}
	refused("no miner", "fit -network", writeFile(t, "[]"))
	refused("goes on", "fit -network", writeFile(t, "[{}] x"))
	refused("windw", "fit -params", writeFile(t, `{"windw": 64}`))
}

func TestFailuresAreReported(t *testing.T) {
	status, stdout, stderr := command(t.Context(), "attack -params", writeFile(t, `{"window": 1}`))
	assert.True(t, status == 1 && stdout == "")
	assert.Contains(t, stderr, "Window")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	status, stdout, stderr = command(ctx, "fit")
	assert.True(t, status == 1 && stdout == "")
	assert.Contains(t, stderr, "canceled")
}

func TestUnsafeParamsAreWarnedOf(t *testing.T) {
	file := writeFile(t, `{"finality_depth": "16"}`)
	for _, line := range []string{
		"attack -trials 1 -blocks 10", "search -trials 1 -blocks 10", "distance -blocks 10", "difficulty -trials 1 -blocks 4000", "fit -bpd 1 -trials 1 -blocks 300",
	} {
		status, stdout, stderr := command(t.Context(), line, "-params", file)
		require.Zero(t, status, stderr)
		assert.Regexp(t, "warning: .*FinalityDepth", stderr, line)
		assert.NotContains(t, stdout, "warning")
		_, _, stderr = command(t.Context(), line)
		assert.NotContains(t, stderr, "warning", line)
	}
}

func TestFilesMayQuoteTheirNumbers(t *testing.T) {
	run := func(params, network string) figures {
		return measure(t, "attack -trials 1 -blocks 200", "-params", writeFile(t, params), "-network", writeFile(t, network))
	}
	plain := run(`{"pbpd": 3}`, `[{"x": 0}, {"x": -1.5, "hashrate": 2}]`)
	assert.Equal(t, plain, run(`{"pbpd": "3"}`, `[{"x": "0"}, {"x": "-1.5", "hashrate": "2"}]`))
	assert.NotEqual(t, plain, run(`{}`, `[{"x": 0}, {"x": -1.5, "hashrate": 2}]`))
}

func TestParamsMayBeANetworkFileAsWindowsSavesIt(t *testing.T) {
	text, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(`{"version": 1, "pbpd": "8"}`))
	require.NoError(t, err)
	name := filepath.Join(t.TempDir(), "network.json")
	require.NoError(t, os.WriteFile(name, text, 0o600))
	params, err := readParams(name)
	require.NoError(t, err)
	require.EqualValues(t, 8, params.PBPD)

	require.NoError(t, os.WriteFile(name, []byte(`{"version": 2}`), 0o600))
	_, err = readParams(name)
	require.ErrorContains(t, err, "version 2")
}
