package ethrpc

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/rpc"
)

const (
	maxTopics       = 4
	maxAlternatives = 1000
)

// A logQuery picks logs by their block, their contract and their topics.
type logQuery struct {
	BlockHash *common.Hash          `json:"blockHash"`
	FromBlock *rpc.BlockNumber      `json:"fromBlock"`
	ToBlock   *rpc.BlockNumber      `json:"toBlock"`
	Address   anyOf[common.Address] `json:"address"`
	Topics    []anyOf[common.Hash]  `json:"topics"`
}

// A term is an address or a topic.
type term interface {
	comparable
	Bytes() []byte
}

// An anyOf matches each of its members, or anything if it has none.
type anyOf[T term] map[T]bool

// UnmarshalJSON reads one value or a list. A null, even in a list, stands for anything.
func (a *anyOf[T]) UnmarshalJSON(data []byte) error {
	if data[0] != '[' {
		data = fmt.Appendf(nil, "[%s]", data)
	}
	var members []*T
	if err := json.Unmarshal(data, &members); err != nil || slices.Contains(members, nil) {
		return err
	}
	if len(members) > maxAlternatives {
		return fmt.Errorf("a list of %d addresses or topics, and the limit is %d", len(members), maxAlternatives)
	}
	*a = make(anyOf[T], len(members))
	for _, member := range members {
		(*a)[*member] = true
	}
	return nil
}

func (a anyOf[T]) matches(value T) bool { return len(a) == 0 || a[value] }

func (a anyOf[T]) mayBeIn(bloom *types.Bloom) bool {
	for member := range a {
		if bloom.Test(member.Bytes()) {
			return true
		}
	}
	return len(a) == 0
}

func (q *logQuery) bounds() (from, to rpc.BlockNumber) {
	latest := new(rpc.LatestBlockNumber)
	return *cmp.Or(q.FromBlock, latest), *cmp.Or(q.ToBlock, latest)
}

func (q *logQuery) check() error {
	switch from, to := q.bounds(); {
	case len(q.Topics) > maxTopics:
		return invalidParams("%d topics, and a log has at most %d", len(q.Topics), maxTopics)
	case q.BlockHash != nil && (q.FromBlock != nil || q.ToBlock != nil):
		return invalidParams("can't specify fromBlock/toBlock with blockHash")
	case to >= 0 && from > to:
		return invalidParams("invalid block range params: fromBlock is after toBlock")
	}
	return nil
}

func (q *logQuery) mayBeIn(bloom *types.Bloom) bool {
	return q.Address.mayBeIn(bloom) && !slices.ContainsFunc(q.Topics, func(topic anyOf[common.Hash]) bool { return !topic.mayBeIn(bloom) })
}

// matches goes by the bounds that are numbers, since tags, which are negative, move.
func (q *logQuery) matches(log *types.Log) bool {
	from, to := q.bounds()
	if number := rpc.BlockNumber(log.BlockNumber); number < from || to >= 0 && number > to || q.BlockHash != nil && *q.BlockHash != log.BlockHash {
		return false
	}
	for i, topic := range q.Topics {
		if i == len(log.Topics) || !topic.matches(log.Topics[i]) {
			return false
		}
	}
	return q.Address.matches(log.Address)
}

// logBytes is about the length of a log's JSON.
func logBytes(log *types.Log) int { return 400 + 70*len(log.Topics) + 2*len(log.Data) }

func (api *ethAPI) GetLogs(ctx context.Context, q logQuery) ([]*types.Log, error) {
	if err := q.check(); err != nil {
		return nil, err
	}
	return costly(ctx, api, func(ctx context.Context) ([]*types.Log, error) {
		from, to := q.bounds()
		if q.BlockHash != nil {
			at, err := api.index.byHash(*q.BlockHash)
			if errors.Is(err, errNoBlock) {
				return nil, errors.New("unknown block")
			} else if err != nil {
				return nil, err
			}
			from, to = rpc.BlockNumber(at.number), rpc.BlockNumber(at.number)
		}
		blocks, err := api.index.withLogs(from, to)
		if err != nil {
			return nil, err
		}
		if q.BlockHash != nil && len(blocks) > 0 && blocks[0].hash != *q.BlockHash {
			return nil, errMoved
		}
		return api.search(ctx, &q, blocks)
	})
}

// search reads the newest blocks first, before a reorg can move them.
func (api *ethAPI) search(ctx context.Context, q *logQuery, blocks []*loggedBlock) ([]*types.Log, error) {
	logs, size := []*types.Log{}, 0
	for _, b := range slices.Backward(blocks) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if !q.mayBeIn(&b.bloom) {
			continue
		}
		receipts, err := api.index.receipts(b.ref)
		if err != nil {
			return nil, err
		}
		for _, r := range slices.Backward(receipts) {
			for _, log := range slices.Backward(r.Logs) {
				if q.matches(log) {
					logs, size = append(logs, log), size+logBytes(log)
				}
			}
		}
		// One block is always served, or there would be no way to get its logs.
		if size > maxResponseBytes && logs[0].BlockNumber != b.number {
			return nil, overLimit("query returned more than %d MiB of logs: ask for the blocks up to %d and those after it apart", maxResponseBytes>>20, b.number)
		}
	}
	slices.Reverse(logs)
	return logs, nil
}
