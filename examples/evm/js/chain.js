// Where the chain is, and who pays. The defaults are those of `evm serve`.
exports.url = process.env.RPC_URL ?? "http://127.0.0.1:8545";
exports.key = process.env.PRIVATE_KEY ?? "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80";
