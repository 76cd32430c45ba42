// Package token holds the compiled form of Token.sol.
package token

import (
	_ "embed"
	"math/big"
	"strings"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common"
)

//go:generate npx --yes solc@0.8.37 --optimize --bin --abi Token.sol

var (
	//go:embed Token_sol_Token.bin
	bytecode string
	//go:embed Token_sol_Token.abi
	description string
)

// ABI returns the contract's interface, which packs calls and unpacks results.
func ABI() (abi.ABI, error) { return abi.JSON(strings.NewReader(description)) }

// Deploy returns the data of a transaction that creates a token, with the whole
// supply going to its sender.
func Deploy(supply uint64) []byte {
	return append(common.FromHex(bytecode), common.BigToHash(new(big.Int).SetUint64(supply)).Bytes()...)
}
