// Checks that ethers and viem understand the server's answers, beyond what Uniswap needs.
import assert from "node:assert/strict";
import { after, describe, it } from "node:test";
import * as ethers from "ethers";
import * as viem from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { key, url } from "./chain.js";

const provider = new ethers.JsonRpcProvider(url, undefined, { pollingInterval: 100, cacheTimeout: -1 });
const bank = new ethers.NonceManager(new ethers.Wallet(key, provider));
const client = viem.createPublicClient({ transport: viem.http(url), pollingInterval: 100 });
const socketURL = url.replace("http", "ws");
const gwei = 10n ** 9n;
const nobody = ethers.Wallet.createRandom().address;
// Its constructor logs the topic 7 and stores 9 in slot 0. Its code returns that slot.
const contract = "0x60075f5fa160095f55675f545f5260205ff35f5260086018f3";

const wallets = [];
for (let i = 0; i < 6; i++) {
  const wallet = ethers.Wallet.createRandom(provider);
  wallets.push({ wallet, funding: await bank.sendTransaction({ to: wallet, value: ethers.parseEther("1000") }) });
}
async function funded() {
  const { wallet, funding } = wallets.pop();
  await funding.wait();
  return wallet;
}
const mined = async (sending) => (await sending).wait();

describe("Ethereum's tools", { concurrency: true, timeout: 120_000 }, () => {
  after(() => provider.destroy());

  it("ethers names each refusal", async () => {
    const wallet = await funded();
    const send = (fields) => wallet.sendTransaction({ to: nobody, gasLimit: 21_000, ...fields });
    await mined(send({}));
    await assert.rejects(send({ nonce: 0, value: 1 }), { code: "NONCE_EXPIRED" });
    await assert.rejects(send({ value: ethers.parseEther("1001") }), { code: "INSUFFICIENT_FUNDS" });
    await assert.rejects(wallet.estimateGas({ to: nobody, value: ethers.parseEther("1001") }), /insufficient funds/);
    // Behind a gap in the nonces, these wait.
    await send({ nonce: 2, gasLimit: 10_000_000, gasPrice: 2000n * gwei });
    await assert.rejects(send({ nonce: 2, gasLimit: 10_000_000, gasPrice: 2001n * gwei }), { code: "REPLACEMENT_UNDERPRICED" });
    const replacement = await send({ nonce: 2, gasLimit: 10_000_000, gasPrice: 20_000n * gwei });
    assert.equal((await provider.getTransaction(replacement.hash)).blockNumber, null);
    await send({ nonce: 1 });
    assert.equal((await replacement.wait()).fee, ethers.parseEther("200"));
  });

  it("viem names each refusal", async () => {
    const account = privateKeyToAccount((await funded()).privateKey);
    const wallet = viem.createWalletClient({ account, transport: viem.http(url) });
    const send = (fields) => wallet.sendTransaction({ to: nobody, gas: 21_000n, chain: null, ...fields });
    const refused = (fields, kind) => assert.rejects(send(fields), (error) => error.walk((cause) => cause instanceof kind) !== null);
    await client.waitForTransactionReceipt({ hash: await send({}) });
    await refused({ nonce: 0, value: 1n }, viem.NonceTooLowError);
    await refused({ nonce: 1000 }, viem.NonceTooHighError);
    await refused({ value: viem.parseEther("1001") }, viem.InsufficientFundsError);
    await refused({ gasPrice: 1n }, viem.FeeCapTooLowError);
    await refused({ gas: 20_000n }, viem.IntrinsicGasTooLowError);
  });

  it("pending nonces let a wallet send without waiting", async () => {
    const wallet = await funded();
    const sent = [];
    for (let i = 0; i < 20; i++) sent.push(await wallet.sendTransaction({ to: nobody, type: i % 3 }));
    assert.deepEqual(sent.map((tx) => tx.nonce), [...sent.keys()]);
    await sent.at(-1).wait();
    for (const tx of sent) {
      // This encodes it again from the server's fields, and recovers its sender.
      const copy = ethers.Transaction.from(await provider.getTransaction(tx.hash));
      assert.deepEqual([copy.hash, copy.from], [tx.hash, wallet.address]);
    }
  });

  it("the CREATE2 deployer deploys, and viem reads the result", async () => {
    const [deployer, salt] = ["0x4e59b44847b379578588920cA78FbF26c0B4956C", ethers.hexlify(ethers.randomBytes(32))];
    const { blockNumber } = await mined((await funded()).sendTransaction({ to: deployer, data: ethers.concat([salt, contract]) }));
    const address = ethers.getCreate2Address(deployer, salt, ethers.keccak256(contract));
    const word = (n) => viem.toHex(n, { size: 32 });
    assert.equal(await client.getStorageAt({ address, slot: "0x0" }), word(9));
    const stateOverride = [{ address, stateDiff: [{ slot: word(0), value: word(5) }] }];
    assert.equal((await client.call({ to: address, stateOverride })).data, word(5));
    const block = await client.getBlock({ blockNumber: BigInt(blockNumber), includeTransactions: true });
    assert.ok(Math.abs(Number(block.timestamp) - Date.now() / 1000) < 120);
    const proof = await client.getProof({ address, storageKeys: [word(0)], blockNumber: block.number });
    assert.deepEqual([viem.keccak256(proof.accountProof[0]), proof.storageProof[0].value], [block.stateRoot, 9n]);
    const history = await client.getFeeHistory({ blockCount: 2, blockNumber: block.number, rewardPercentiles: [0] });
    assert.deepEqual(history.baseFeePerGas, [gwei, gwei, gwei]);
  });

  it("an account delegates to a contract", async () => {
    const wallet = await funded();
    const { contractAddress } = await mined(wallet.sendTransaction({ data: contract }));
    const authorizationList = [await wallet.authorize({ address: contractAddress, nonce: 2 })];
    const { hash } = await mined(wallet.sendTransaction({ type: 4, to: wallet, authorizationList }));
    assert.equal(await provider.getCode(wallet), ethers.concat(["0xef0100", contractAddress]));
    assert.equal((await client.getTransaction({ hash })).authorizationList[0].address, contractAddress.toLowerCase());
  });

  it("ethers hears of logs by filter and by WebSocket", async (t) => {
    const wallet = await funded();
    const socket = new ethers.WebSocketProvider(socketURL);
    t.after(() => socket.destroy());
    const filter = { address: ethers.getCreateAddress({ from: wallet.address, nonce: 0 }), topics: [ethers.toBeHex(7, 32)] };
    const heard = [provider, socket].map((source) => new Promise((resolve) => source.on(filter, resolve)));
    await Promise.all([socket.getBlockNumber(), new Promise((resolve) => provider.once("block", resolve))]);
    const { hash } = await wallet.sendTransaction({ data: contract });
    assert.deepEqual((await Promise.all(heard)).map((log) => log.transactionHash), [hash, hash]);
  });

  it("viem follows a DAG by WebSocket", async (t) => {
    const socket = viem.createPublicClient({ transport: viem.webSocket(socketURL, { reconnect: false, keepAlive: false }) });
    t.after(async () => (await socket.transport.getRpcClient()).close());
    const blocks = [];
    await new Promise((resolve, onError) => socket.watchBlocks({ onError, onBlock: (block) => blocks.push(block) === 9 && resolve() }));
    assert.ok(blocks.every((block) => block.parents.length > 1));
    const [finalized, safe, latest] = [await client.getBlock({ blockTag: "finalized" }), await client.getBlock({ blockTag: "safe" }), await client.getBlock()];
    assert.ok(finalized.number <= safe.number && 0n < safe.number && safe.number < latest.number);
  });
});
