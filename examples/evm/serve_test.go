package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/ethclient"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/mazzaroth-go/mazzaroth"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/ethvm"
	"github.com/mazzaroth-go/mazzaroth/examples/evm/token"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// start runs serve on a free port, and returns a client and a way to stop it.
func start(t *testing.T, args ...string) (*ethclient.Client, func()) {
	ctx, cancel := context.WithCancel(t.Context())
	output, out := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		ended <- dispatch(ctx, append([]string{"serve", "-http", ":0"}, args...), out, io.Discard)
		out.Close()
	}()
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if url, ok := strings.CutPrefix(lines.Text(), "listening on "); ok {
			require.Contains(t, url, "http://127.0.0.1:")
			return must(ethclient.Dial(url)), func() {
				cancel()
				require.NoError(t, <-ended)
			}
		}
	}
	cancel()
	t.Fatal(<-ended)
	return nil, nil
}

func TestServeSurvivesARestart(t *testing.T) {
	ctx, data, key := t.Context(), filepath.Join(t.TempDir(), "new"), must(crypto.GenerateKey())
	me, other := crypto.PubkeyToAddress(key.PublicKey), common.Address{1}
	client, stop := start(t, "-data", data, "-fund", me.Hex(), "-fund", other.Hex(), "-fund", me.Hex())
	chainID := must(client.ChainID(ctx))
	assert.Equal(t, "1000000000000000000000000", must(client.BalanceAt(ctx, other, nil)).String())
	assert.Zero(t, must(client.BalanceAt(ctx, devAddress, nil)).Sign(), "the public key has funds only by default")
	tx := types.MustSignNewTx(key, types.LatestSignerForChainID(chainID), &types.LegacyTx{Gas: 1_000_000, GasPrice: must(client.SuggestGasPrice(ctx)), Data: token.Deploy(5)})
	require.NoError(t, client.SendTransaction(ctx, tx))
	var receipt *types.Receipt
	require.Eventually(t, func() bool {
		receipt, _ = client.TransactionReceipt(ctx, tx.Hash())
		return receipt != nil
	}, time.Minute, 50*time.Millisecond)
	assert.ErrorContains(t, dispatch(ctx, []string{"serve", "-http", ":0", "-data", data}, io.Discard, io.Discard), "in use")
	stop()

	assert.ErrorIs(t, dispatch(ctx, []string{"serve", "-http", ":0", "-data", data, "-fund", devAddress.Hex()}, io.Discard, io.Discard), mazzaroth.ErrNetwork)
	for _, fund := range [][]string{nil, {"-fund", other.Hex(), "-fund", me.Hex()}} {
		client, stop = start(t, append(fund, "-data", data)...)
		assert.Equal(t, chainID, must(client.ChainID(ctx)))
		assert.Equal(t, receipt, must(client.TransactionReceipt(ctx, tx.Hash())))
		assert.NotEmpty(t, must(client.CodeAt(ctx, receipt.ContractAddress, nil)))
		stop()
	}
}

func TestServeRefusesAStoreThatIsCutShort(t *testing.T) {
	data := t.TempDir()
	_, stop := start(t, "-data", data)
	stop()
	require.NoError(t, os.Truncate(filepath.Join(data, "chain.db"), int64(4*os.Getpagesize())))
	err := dispatch(t.Context(), []string{"serve", "-http", ":0", "-data", data}, io.Discard, io.Discard)
	assert.ErrorIs(t, err, mazzaroth.ErrCorrupt)
	assert.ErrorContains(t, err, "chain.db is cut short")
}

func TestBadUsage(t *testing.T) {
	for _, line := range []string{
		"mine", "serve now", "serve -port 1", "serve -http 8545", "serve -fund 0x12", "serve -fund alice",
		"serve -fund " + strings.Replace(devAddress.Hex(), "F", "f", 1),
	} {
		var messages strings.Builder
		assert.ErrorIs(t, dispatch(t.Context(), strings.Fields(line), io.Discard, &messages), errUsage, line)
		assert.Contains(t, messages.String(), "-fund ADDRESS", line)
	}
}

func TestDevChainIsADAG(t *testing.T) {
	for _, reorgs := range []bool{false, true} {
		t.Run(fmt.Sprint("reorgs ", reorgs), func(t *testing.T) {
			engine := must(mazzaroth.New(must(newDevSettings(nil).config())))
			chain := newDevChain(engine, reorgs)
			const rounds = 30
			var undone int
			for range rounds {
				undone += must(chain.round(t.Context(), 0))
			}
			assert.Equal(t, reorgs, undone > 0)
			assert.Len(t, engine.Best().Parents, len(minerNames))
			assert.EqualValues(t, 1+(rounds-1)*len(minerNames)+1, engine.Best().Size)
			assert.IsIncreasing(t, []uint64{1, engine.Final().Size, engine.Confirmed().Size, engine.Best().Size})
		})
	}
}

// A stored chain opens only under the rules that it began with.
func TestDevChainIsFixed(t *testing.T) {
	assert.Equal(t, devAddress, crypto.PubkeyToAddress(must(crypto.HexToECDSA(devKey[2:])).PublicKey))
	assert.Equal(t, "1856076868049313", ethvm.ChainID(must(must(newDevSettings(nil).config()).Params.ID())).String())
}

func TestStoreConforms(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store")
	store := must(openStore(path))
	defer func() { assert.NoError(t, store.Close()) }()
	require.NoError(t, mazzaroth.TestStore(store, func() (_ mazzaroth.Store, err error) {
		if err = store.Close(); err == nil {
			store, err = openStore(path)
		}
		return store, err
	}))
}
