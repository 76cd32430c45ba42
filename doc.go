// Package mazzaroth is proof-of-work blockDAG consensus with a state root, to embed
// in a blockchain of your own. It orders a DAG of blocks, executes their
// transactions, rolls them back on a reorg, and steers difficulty by the DAG's shape.
// It opens no file or socket and reads no clock: you bring a [Store] and a way to
// send bytes.
//
// Start with [New]; the zero [Config] works. Get a block from [Engine.Template], give
// it a nonce with [Mine], and hand it to [Engine.Submit], as you do with the blocks of
// peers. The [Update] says what changed.
//
// # Terms
//
//   - past: the blocks that can be reached from a block.
//   - size: the number of blocks in the past, plus 1.
//   - weight: the work behind a block. Rank is weight, and then hash.
//   - head: the parent of highest rank.
//   - link, or head chain: a block, its head, and so on to genesis.
//   - merge set: the part of a block's past that its head does not have.
//   - order: that of the head, then the merge set, then the block.
//   - agree: the last block that the links of some blocks have in common.
//   - distance: a block's size, minus that of the block on which its parents agree.
//   - BPD: blocks mined per network delay. PBPD is the value to aim for.
//
// # A block's way
//
// A block that fails one of the first five steps is refused, and changes nothing.
//
//  1. It has one encoding, within the size limit, and is of this network.
//  2. Its hash is below its target, which is within the network's range.
//  3. Its transactions match the header, and pass [StateMachine.Check].
//  4. Its parents are known. If not, it waits as an orphan.
//  5. The parents and the merge set are within the limits, and the header states the
//     size, distance, weight and target that follow from them.
//  6. It joins the DAG. If it outranks the best block, the state moves to it, and each
//     state root on the way is checked. A wrong one leaves the best block as it was.
//  7. All that changed goes to the store in one write, and is reported.
//
// # Map
//
// The engine joins four parts. Each is a small interface with a form in memory and a
// check for your own, and each works without the engine.
//
//   - dag.go: [DAG], [NewMemDAG], [TestDAG]. What builds on what.
//   - order.go: [Orderer], [NewOrderer], [TestOrderer]. Weight and order.
//   - difficulty.go: [DifficultyController], [NewController], [TestDifficultyController].
//   - vm.go: [StateMachine], [Ledger], [TestStateMachine]. What transactions mean.
//
// Around them:
//
//   - mazzaroth.go: [Engine], with its queries in query.go, fate.go and state.go.
//   - params.go: [Params], the rules that a network shares.
//   - block.go: [Block] and [Header]. pow.go: [Mine] and [Job].
//   - metrics.go: [Link], [Agree], [Confirmations], [Health].
//   - transaction.go, key.go, proof.go: the ledger's [Transaction], [Key] and [Proof].
//   - store.go: [Store], [MemStore], [TestStore].
//   - snapshot.go: [NewFromSnapshot]. prune.go: what a node keeps.
//   - mempool.go: [Engine.SubmitTx]. sync.go: [Syncer], for any transport.
//   - kit.go: [Kit], blocks by name for tests. sim.go: [Simulation].
//   - errors.go: every error to match with [errors.Is].
//
// The rules and the byte formats are in docs/protocol.md.
package mazzaroth
