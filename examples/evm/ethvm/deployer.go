package ethvm

import (
	"maps"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/state"
	"github.com/ethereum/go-ethereum/core/tracing"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
)

// deployerAccounts are what the transaction of the standard CREATE2 deployer leaves
// behind: the contract, and its signer with that nonce spent.
var deployerAccounts = []struct {
	address common.Address
	code    []byte
}{
	{params.DeterministicFactoryAddress, params.DeterministicFactoryCode},
	{common.HexToAddress("0x3fAB184622Dc19b6109349B94811493BF2a45362"), nil},
}

// withDeployer adds the deployer to a genesis. What alloc has there stays.
func withDeployer(alloc types.GenesisAlloc) types.GenesisAlloc {
	with := types.GenesisAlloc{}
	maps.Copy(with, alloc)
	for _, d := range deployerAccounts {
		account := with[d.address]
		if account.Nonce = max(account.Nonce, 1); len(account.Code) == 0 {
			account.Code = d.code
		}
		with[d.address] = account
	}
	return with
}

// installDeployer does the same to a running network.
func installDeployer(db *state.StateDB) {
	for _, d := range deployerAccounts {
		db.SetNonce(d.address, max(db.GetNonce(d.address), 1), tracing.NonceChangeUnspecified)
		if d.code != nil && db.GetCodeSize(d.address) == 0 {
			db.SetCode(d.address, d.code, tracing.CodeChangeUnspecified)
		}
	}
}

// isPresignedDeployment reports whether tx is of the kind that is signed once, without a
// chain ID, to put a contract at the same address on every chain, as for Multicall3 and
// ERC-1820. Replaying one can cost its signer nothing but that gas.
func isPresignedDeployment(tx *types.Transaction) bool {
	return !tx.Protected() && tx.To() == nil && tx.Nonce() == 0 && tx.Value().Sign() == 0
}
