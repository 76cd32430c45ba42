// Deploys Uniswap V2 from its published bytecode, adds liquidity, swaps, reads the logs,
// and sees a past deadline refused: once with ethers 6, and once with viem 2.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import * as ethers from "ethers";
import * as viem from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { key, url } from "./chain.js";

const require = createRequire(import.meta.url);
function published(path) {
  const { abi, bytecode } = require(`@uniswap/${path}.json`);
  return { abi, bytecode: `0x${bytecode}` };
}
const Factory = published("v2-core/build/UniswapV2Factory");
const Pair = published("v2-core/build/UniswapV2Pair");
const Token = published("v2-core/build/ERC20");
const Router = published("v2-periphery/build/UniswapV2Router02");
const WETH = published("v2-periphery/build/WETH9");

const ether = 10n ** 18n;
const [poolTokens, poolEther, sold] = [1000n * ether, 10n * ether, ether];
// Uniswap's constant product, less its fee of 0.3%.
const bought = (sold * 997n * poolTokens) / (poolEther * 1000n + sold * 997n);
const inSeconds = (seconds) => BigInt(Math.floor(Date.now() / 1000) + seconds);

async function withEthers() {
  const provider = new ethers.JsonRpcProvider(url, undefined, { pollingInterval: 100 });
  const wallet = new ethers.Wallet(key, provider);
  const mined = async (sending) => (await sending).wait();
  async function deploy({ abi, bytecode }, ...args) {
    const contract = await new ethers.ContractFactory(abi, bytecode, wallet).deploy(...args);
    return contract.waitForDeployment();
  }

  const token = await deploy(Token, poolTokens);
  const weth = await deploy(WETH);
  const factory = await deploy(Factory, wallet);
  const router = await deploy(Router, factory, weth);
  await mined(token.approve(router, poolTokens));
  await mined(router.addLiquidityETH(token, poolTokens, 0, 0, wallet, inSeconds(600), { value: poolEther }));
  const pair = new ethers.Contract(await factory.getPair(token, weth), Pair.abi, provider);
  console.log(`ethers: router ${router.target}, pair ${pair.target}`);

  const swap = (deadline, options) =>
    router.swapExactETHForTokens(0, [weth, token], wallet, deadline, { value: sold, ...options });
  const receipt = await mined(swap(inSeconds(600)));
  assert.equal(await token.balanceOf(wallet), bought);
  assert.equal(await token.balanceOf(wallet, { blockTag: receipt.blockNumber - 1 }), 0n);
  const swaps = await pair.queryFilter("Swap");
  assert.deepEqual(swaps.map((log) => [log.transactionHash, log.args.amount0Out + log.args.amount1Out]), [[receipt.hash, bought]]);
  console.log(`ethers: 1 ether bought ${ethers.formatEther(bought)} tokens in block ${receipt.blockNumber}, and the log agrees`);

  await assert.rejects(swap(inSeconds(-60)), { code: "CALL_EXCEPTION", reason: "UniswapV2Router: EXPIRED" });
  // With a gas limit nothing is estimated, so it is a block that refuses it.
  await assert.rejects(mined(swap(inSeconds(-60), { gasLimit: 300_000 })), (error) => error.receipt.status === 0);
  assert.equal(await token.balanceOf(wallet), bought);
  console.log("ethers: a past deadline is refused");
  provider.destroy();
}

async function withViem() {
  const transport = viem.http(url, { batch: true });
  const chain = viem.defineChain({
    id: await viem.createPublicClient({ transport }).getChainId(),
    name: "Mazzaroth",
    nativeCurrency: { name: "Ether", symbol: "ETH", decimals: 18 },
    rpcUrls: { default: { http: [url] } },
  });
  const account = privateKeyToAccount(key);
  const client = viem.createWalletClient({ account, chain, transport, pollingInterval: 100 }).extend(viem.publicActions);
  const mined = async (sending) => client.waitForTransactionReceipt({ hash: await sending });
  async function deploy({ abi, bytecode }, ...args) {
    const { contractAddress } = await mined(client.deployContract({ abi, bytecode, args }));
    return viem.getContract({ abi, address: contractAddress, client });
  }

  const me = account.address;
  const token = await deploy(Token, poolTokens);
  const weth = await deploy(WETH);
  const factory = await deploy(Factory, me);
  const router = await deploy(Router, factory.address, weth.address);
  await mined(token.write.approve([router.address, poolTokens]));
  await mined(router.write.addLiquidityETH([token.address, poolTokens, 0n, 0n, me, inSeconds(600)], { value: poolEther }));
  const pair = await factory.read.getPair([token.address, weth.address]);
  console.log(`viem: router ${router.address}, pair ${pair}`);

  const swap = (deadline, options) =>
    router.write.swapExactETHForTokens([0n, [weth.address, token.address], me, deadline], { value: sold, ...options });
  const receipt = await mined(swap(inSeconds(600)));
  assert.equal(await token.read.balanceOf([me]), bought);
  const swaps = await client.getContractEvents({ abi: Pair.abi, address: pair, eventName: "Swap", args: { to: me }, fromBlock: 0n });
  assert.deepEqual(swaps.map((log) => [log.transactionHash, log.args.amount0Out + log.args.amount1Out]), [[receipt.transactionHash, bought]]);
  console.log(`viem: 1 ether bought ${viem.formatEther(bought)} tokens in block ${receipt.blockNumber}, and the log agrees`);

  await assert.rejects(swap(inSeconds(-60)), (error) => error.cause.reason === "UniswapV2Router: EXPIRED");
  assert.equal((await mined(swap(inSeconds(-60), { gas: 300_000n }))).status, "reverted");
  assert.equal(await token.read.balanceOf([me]), bought);
  console.log("viem: a past deadline is refused");
}

await withEthers();
await withViem();
