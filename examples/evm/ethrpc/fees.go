package ethrpc

import (
	"context"
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/core/vm"
	"github.com/ethereum/go-ethereum/rpc"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	maxHistoryBlocks = 1024
	maxPercentiles   = 100
	// tipBlocks is how many of the latest blocks a suggested tip goes by.
	tipBlocks = 16
)

func (api *ethAPI) contextAt(number uint64) vm.BlockContext {
	return api.rules.BlockContext(mazzaroth.Step{Position: number})
}

// tipsAt returns the tip that was paid at each percentile of a block's gas.
func tipsAt(receipts types.Receipts, baseFee *big.Int, percentiles ...float64) []*hexutil.Big {
	byPrice := slices.SortedFunc(slices.Values(receipts), func(a, b *types.Receipt) int { return a.EffectiveGasPrice.Cmp(b.EffectiveGasPrice) })
	tips, price := make([]*hexutil.Big, len(percentiles)), baseFee
	var gas uint64
	for i, percentile := range percentiles {
		for len(byPrice) > 0 && (gas == 0 || float64(gas) < float64(gasUsed(receipts))*percentile/100) {
			gas, price, byPrice = gas+byPrice[0].GasUsed, byPrice[0].EffectiveGasPrice, byPrice[1:]
		}
		tips[i] = (*hexutil.Big)(new(big.Int).Sub(price, baseFee))
	}
	return tips
}

// suggestFees returns the next base fee, and a tip. That is the configured one, unless
// a quarter of the latest blocks were nearly full and took more.
func (api *ethAPI) suggestFees() (baseFee, tip *big.Int, err error) {
	tip, err = query(api, func() (*big.Int, error) {
		blocks, err := api.index.recent(tipBlocks, rpc.LatestBlockNumber)
		if err != nil {
			return nil, err
		}
		baseFee = api.contextAt(blocks[len(blocks)-1].number + 1).BaseFee
		tips := slices.Repeat([]*big.Int{new(big.Int).SetUint64(api.config.Tip)}, tipBlocks)
		for i, at := range blocks {
			receipts, err := api.index.receipts(at)
			if err != nil {
				return nil, err
			}
			if block := api.contextAt(at.number); gasUsed(receipts) > block.GasLimit/4*3 {
				tips[i] = slices.MaxFunc([]*big.Int{tips[i], tipsAt(receipts, block.BaseFee, 50)[0].ToInt()}, (*big.Int).Cmp)
			}
		}
		slices.SortFunc(tips, (*big.Int).Cmp)
		return tips[tipBlocks/4*3], nil
	})
	return baseFee, tip, err
}

func (api *ethAPI) MaxPriorityFeePerGas() (*hexutil.Big, error) {
	_, tip, err := api.suggestFees()
	return (*hexutil.Big)(tip), err
}

func (api *ethAPI) GasPrice() (*hexutil.Big, error) {
	baseFee, tip, err := api.suggestFees()
	if err != nil {
		return nil, err
	}
	return (*hexutil.Big)(baseFee.Add(baseFee, tip)), nil
}

func (api *ethAPI) BlobBaseFee() *hexutil.Big { return (*hexutil.Big)(api.contextAt(0).BlobBaseFee) }

type feeHistoryJSON struct {
	OldestBlock   hexutil.Uint64   `json:"oldestBlock"`
	BaseFeePerGas []*hexutil.Big   `json:"baseFeePerGas"` // and that of the block after the last
	GasUsedRatio  []float64        `json:"gasUsedRatio"`
	Reward        [][]*hexutil.Big `json:"reward,omitempty"`
}

// FeeHistory gives fewer blocks than were asked for past its limit, as the method may.
func (api *ethAPI) FeeHistory(ctx context.Context, count math.HexOrDecimal64, last rpc.BlockNumber, wanted *[]float64) (*feeHistoryJSON, error) {
	var percentiles []float64
	if wanted != nil {
		percentiles = *wanted
	}
	if len(percentiles) > maxPercentiles || !slices.IsSorted(percentiles) || slices.ContainsFunc(percentiles, func(p float64) bool { return p < 0 || p > 100 }) {
		return nil, invalidParams("invalid reward percentile: give at most %d, rising from 0 to 100", maxPercentiles)
	}
	return costly(ctx, api, func(ctx context.Context) (*feeHistoryJSON, error) {
		blocks, err := api.index.recent(min(uint64(count), maxHistoryBlocks), last)
		history := &feeHistoryJSON{BaseFeePerGas: []*hexutil.Big{}, GasUsedRatio: []float64{}}
		if err != nil || len(blocks) == 0 {
			return history, err
		}
		history.OldestBlock = hexutil.Uint64(blocks[0].number)
		history.BaseFeePerGas = append(history.BaseFeePerGas, (*hexutil.Big)(api.contextAt(blocks[len(blocks)-1].number+1).BaseFee))
		// The newest first, before a reorg can move them.
		for _, at := range slices.Backward(blocks) {
			receipts, err := api.index.receipts(at)
			if err != nil || ctx.Err() != nil {
				return nil, err
			}
			block := api.contextAt(at.number)
			history.BaseFeePerGas = append(history.BaseFeePerGas, (*hexutil.Big)(block.BaseFee))
			history.GasUsedRatio = append(history.GasUsedRatio, float64(gasUsed(receipts))/float64(block.GasLimit))
			if len(percentiles) > 0 {
				history.Reward = append(history.Reward, tipsAt(receipts, block.BaseFee, percentiles...))
			}
		}
		slices.Reverse(history.BaseFeePerGas)
		slices.Reverse(history.GasUsedRatio)
		slices.Reverse(history.Reward)
		return history, nil
	})
}
