package mazzaroth

import (
	"testing"

	"github.com/holiman/uint256"
	"github.com/stretchr/testify/assert"
)

func TestMergedShareFollowsWorkWithinAReachInWeight(t *testing.T) {
	n := uint256.NewInt
	share := func(order OrderRule, work, behind uint64) Share {
		p := Params{Order: order, Window: 64}
		return p.mergedShare(n(work), n(5000), n(1000), n(5000+behind))
	}
	assert.Equal(t, FullShare, share(OrderDefault, 1000, 1000))
	assert.Equal(t, FullShare, share(OrderDefault, 3000, 1000))
	assert.Equal(t, FullShare/4, share(OrderDefault, 250, 1000))
	assert.Equal(t, FullShare, share(OrderDefault, 1000, 256_999))
	assert.Zero(t, share(OrderDefault, 1000, 257_000))
	assert.Equal(t, FullShare/4, share(OrderPaper, 250, 256))
	assert.Zero(t, share(OrderPaper, 250, 257))
}
