// Package mazzaroth is proof-of-work blockDAG consensus with a state root, to embed
// in a blockchain of your own. It orders a DAG of blocks, executes their
// transactions, rolls them back on a reorg, and steers difficulty by the DAG's shape.
// It opens no file or socket: you bring a [Store] and connections. It reads a clock
// only if the network has one.
//
// Make a network's rules with [NewParams], and a node with [New]; the zero [Config]
// works for experiments. Say what transactions mean with [KVRules], or keep the
// built-in [Ledger]. A [Runner] then syncs and mines over your connections, and
// [Engine.Follow] tells you what happens.
//
// Those are built on a lower layer, which you can use instead. Get a block from
// [Engine.Template], give it a nonce with [Engine.Mine], and hand it to [Engine.Submit],
// as you do with the blocks of peers. The [Update] says what changed.
//
// # Terms
//
//   - past: the blocks that can be reached from a block through its parents.
//   - size: the number of blocks in the past, plus 1.
//   - weight: the work that counts for a block: its own, and most of that in its past.
//   - rank: how blocks are compared: by weight, and then by hash.
//   - head: the parent of highest rank.
//   - link, or head chain: a block, its head, and so on to genesis.
//   - merge set: a block's past, less its head and the head's past. The block merges these.
//   - order: a block's order is its head's, then its merge set, then the block itself.
//   - position: a block's index in an order. Genesis is at 0.
//   - best block: the one whose order and state a node follows; see [Engine.Best].
//   - confirmed: very unlikely to be undone by a reorg.
//   - final: so deep that the node follows no reorg that would undo it.
//   - agree: the last block that the links of some blocks have in common.
//   - distance: a block's size, minus that of the block on which its parents agree.
//   - era: the stretch of the order from one [Upgrade] to the next.
//   - BPD: blocks mined per network delay, which is the time that a block takes to
//     cross the network. PBPD is the value to aim for.
//
// # A block's way
//
// [Engine.Submit] takes a block through these steps. One that fails either of the first
// two is refused, and changes neither the DAG nor the state.
//
//  1. Check (check.go): it is of this network and its era, has its proof of work, and
//     its transactions match the header and pass [StateMachine.Check].
//  2. Place (place.go): its parents are known, or it waits as an orphan. It keeps to the
//     limits on merging, and its header states the size, distance, weight and target that
//     follow from those parents. It joins the DAG.
//  3. Execute (execute.go): if it outranks the best block, the state moves to it, and each
//     state root on the way is checked. A wrong one leaves the best block as it was.
//  4. Commit (commit.go): all that changed goes to the store in one write.
//  5. Report (commit.go): the mempool is told, and the caller gets the [Update].
//
// # Map
//
// The engine joins five parts. Each is a small interface, and works without the engine.
// For each there is a built-in implementation in memory, and a Test function that checks
// one of your own.
//
//   - dag.go: [DAG], [NewMemDAG], [TestDAG]. What builds on what.
//   - order.go: [Orderer], [NewOrderer], [TestOrderer]. Weight and order.
//   - difficulty.go: [DifficultyController], [NewController]. How hard a block is.
//   - vm.go: [StateMachine]. What transactions mean. Its ready forms are [KVRules] in
//     kv.go, and [Ledger] with its [Transaction] in ledger.go.
//   - store.go: [Store], [MemStore]. What lasts, and how an engine opens it.
//   - conform.go: [TestDifficultyController], [TestStateMachine], [TestStore].
//
// Around them:
//
//   - mazzaroth.go: [Engine] and [Update]. config.go: [Config]. template.go: [Engine.Template].
//   - params.go: [Params], the rules that a network shares. upgrade.go: [Upgrade].
//   - block.go: [Block] and [Header]. pow.go: [Mine], [Job] and [ProofOfWork].
//   - metrics.go: [Engine.Score] and what is confirmed or final; [Link], [Agree], [Health].
//   - query.go: blocks, the order and [Fate]. state.go: [Engine.ReadStateAt].
//   - follow.go: [Engine.Follow]. snapshot.go: [NewFromSnapshot]. rewind.go: [Engine.Rewind].
//   - key.go: [Key], [Address] and [Signed].
//   - mempool.go: [Engine.SubmitTx].
//   - runner.go: [Runner]. sync.go: [Syncer], for any transport. light.go: [LightClient].
//   - kit.go: [Kit], blocks by name for tests. sim.go: [Simulation].
//   - errors.go: the errors to match with [errors.Is].
//
// The rules and the byte formats are in docs/protocol.md.
package mazzaroth
