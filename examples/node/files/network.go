package files

import (
	"fmt"

	"github.com/mazzaroth-go/mazzaroth"
)

// Development is the network that runs without a file. Hash rates differ
// a hundredfold between CPUs, so its target suits a slow one, and miners pace themselves.
var Development = mazzaroth.Params{
	Name:              "development",
	Difficulty:        mazzaroth.DifficultyFixed,
	EasiestTarget:     mazzaroth.TargetFor(1 << 16),
	ConfirmationDepth: 64,
	Rewards:           []mazzaroth.Reward{{From: 1, Amount: 1000}},
}

// Network is a network file.
type Network struct {
	Version int `json:"version"`
	mazzaroth.Params
}

// ReadNetwork returns the parameters in a file, or for "" the development network's,
// with the defaults filled in.
func ReadNetwork(path string) (mazzaroth.Params, error) {
	if path == "" {
		return Development.WithDefaults()
	}
	file, err := Read[Network](path)
	if err != nil {
		return mazzaroth.Params{}, err
	}
	params, err := file.WithDefaults()
	if err != nil {
		return params, fmt.Errorf("%s: %w", path, err)
	}
	return params, nil
}
