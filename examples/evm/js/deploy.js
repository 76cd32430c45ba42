// Compiles contracts/Counter.sol with Hardhat, deploys it, and uses it.
const assert = require("node:assert/strict");
const hre = require("hardhat");

async function main() {
  await hre.run("compile", { quiet: true });
  const counter = await hre.ethers.deployContract("Counter", [10]);
  await counter.waitForDeployment();
  console.log("Counter is at", counter.target);

  const receipt = await (await counter.raise(7)).wait();
  assert.equal(await counter.count(), 7n);
  assert.equal(receipt.logs[0].args.count, 7n);
  console.log("raised to 7 in block", receipt.blockNumber);

  await assert.rejects(counter.raise(4), (error) => counter.interface.parseError(error.data).name === "OverLimit");
  console.log("raising it past 10 reverts with OverLimit");
}

main().catch((error) => {
  console.error(error);
  process.exitCode = 1;
});
