package mazzaroth_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"log"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/mazzaroth-go/mazzaroth"
)

// Mine a block that pays a reward, and read the balance.
func Example() {
	engine, err := mazzaroth.New(mazzaroth.Config{
		Params: mazzaroth.Params{Rewards: []mazzaroth.Reward{{From: 1, Amount: 50}}},
	})
	if err != nil {
		log.Fatal(err)
	}
	me := mazzaroth.NewKey().Address()
	block, err := engine.Template(me)
	if err != nil {
		log.Fatal(err)
	}
	if err := mazzaroth.Mine(context.Background(), block); err != nil {
		log.Fatal(err)
	}
	if _, err := engine.Submit(block); err != nil {
		log.Fatal(err)
	}
	account, err := engine.Account(me)
	fmt.Println(engine.Best().Size, account.Balance, err)
	// Output: 2 50 <nil>
}

// Order a DAG of your own, with no proof of work and no ledger.
func ExampleNewOrderer() {
	names := map[mazzaroth.Hash]string{}
	orderer := mazzaroth.NewOrderer(mazzaroth.NewMemDAG(), 64)
	for _, line := range [][]string{{"root"}, {"a1", "root"}, {"b", "root"}, {"a2", "a1"}, {"merge", "a2", "b"}} {
		var hashes []mazzaroth.Hash
		for _, name := range line {
			hash := mazzaroth.HashOf([]byte(name))
			names[hash], hashes = name, append(hashes, hash)
		}
		if err := orderer.Add(hashes[0], hashes[1:], nil); err != nil {
			log.Fatal(err)
		}
	}
	for block, err := range orderer.Order(0) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Print(names[block], " ")
	}
	// Output: root a1 a2 b merge
}

// Each answer calls for another reaction.
func ExampleEngine_Submit() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	first, second := kit.Add("first", "genesis"), kit.Add("second", "first")
	bad := kit.Build(mazzaroth.BlockSpec{Name: "bad", Parents: []string{"second"}, Break: mazzaroth.ErrTarget})
	engine, err := mazzaroth.New(kit.Config())
	if err != nil {
		log.Fatal(err)
	}
	for _, block := range []*mazzaroth.Block{second, first, first, bad} {
		switch update, err := engine.Submit(block); {
		case err == nil:
			fmt.Println("applied", len(update.Applied), "blocks; the best is", kit.Name(update.Best))
		case errors.Is(err, mazzaroth.ErrOrphan):
			fmt.Println("fetch", kit.Name(engine.Missing()[0]))
		case errors.Is(err, mazzaroth.ErrDuplicate), errors.Is(err, mazzaroth.ErrPruned):
			fmt.Println("nothing to do")
		case errors.Is(err, mazzaroth.ErrInvalid):
			fmt.Println("drop the peer")
		default:
			log.Fatal(err) // Our own store or state machine failed.
		}
	}
	// Output:
	// fetch first
	// applied 2 blocks; the best is second
	// nothing to do
	// drop the peer
}

// A miner elsewhere needs only the job, and hands back a nonce.
func ExampleJob() {
	engine, err := mazzaroth.New(mazzaroth.Config{})
	if err != nil {
		log.Fatal(err)
	}
	block, err := engine.Template(mazzaroth.NewKey().Address())
	if err != nil {
		log.Fatal(err)
	}
	job := block.Header.Job()

	if block.Header.Nonce, err = job.Search(context.Background(), 0, 0); err != nil {
		log.Fatal(err)
	}

	update, err := engine.Submit(block)
	fmt.Println(update.Best == block.Hash(), err)
	// Output: true <nil>
}

// A new node joins at a block that it trusts, without the history before it.
func ExampleNewFromSnapshot() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	old, err := mazzaroth.New(kit.Config())
	if err != nil {
		log.Fatal(err)
	}
	if _, err := old.Import([]*mazzaroth.Block{kit.Add("A", "genesis"), kit.Add("B", "A")}); err != nil {
		log.Fatal(err)
	}
	var snapshot bytes.Buffer
	if err := old.WriteSnapshot(&snapshot, kit.Hash("B")); err != nil {
		log.Fatal(err)
	}

	joined, err := mazzaroth.NewFromSnapshot(kit.Config(), &snapshot, kit.Hash("B"))
	if err != nil {
		log.Fatal(err)
	}
	update, err := joined.Submit(kit.Add("C", "B"))
	fmt.Println(kit.Name(update.Best), err)
	_, err = joined.Block(kit.Hash("A"))
	fmt.Println(errors.Is(err, mazzaroth.ErrPruned))
	// Output:
	// C <nil>
	// true
}

// Alice spends the same money in two parallel blocks, and the order settles it.
func ExampleKit() {
	alice, bob, carol := mazzaroth.KeyFromSeed([32]byte{1}), mazzaroth.Address{2}, mazzaroth.Address{3}
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{
		Balances: map[mazzaroth.Address]uint64{alice.Address(): 100},
	}})
	toBob, _ := alice.Pay(kit.Network(), mazzaroth.Payment{To: bob, Amount: 100})
	toCarol, _ := alice.Pay(kit.Network(), mazzaroth.Payment{To: carol, Amount: 100})

	// genesis -- A -- a1 -- a2 -- M
	//     |                      /
	//     +----- B -------------+
	kit.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{toBob}})
	kit.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"genesis"}, Transactions: [][]byte{toCarol}})
	kit.Chain("a", "A", 2)
	kit.Add("M", "a2", "B")

	engine, err := kit.Engine()
	if err != nil {
		log.Fatal(err)
	}
	fate, _ := engine.Fate(mazzaroth.HashOf(toCarol))
	fmt.Println(kit.Order("M"))
	fmt.Println(fate.Outcome, "in", kit.Name(fate.Block))
	// Output:
	// [genesis A a1 a2 B M]
	// ignored in B
}

func ExampleKit_Blocks() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	kit.Add("A", "genesis")
	kit.Chain("b", "genesis", 2)

	engine, err := kit.Engine("A")
	if err != nil {
		log.Fatal(err)
	}
	update, _ := engine.Import(kit.Blocks("b2", "b1"))
	fmt.Println("added", kit.Names(update.Added), "and undid", kit.Name(update.Undone[0].Block))
	// Output: added [b1 b2] and undid A
}

func ExampleBlockSpec() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	bad := kit.Build(mazzaroth.BlockSpec{Name: "X", Parents: []string{"genesis"}, Break: mazzaroth.ErrMergeSet})

	engine, err := kit.Engine() // It gets the valid branches that X merges, but not X.
	if err != nil {
		log.Fatal(err)
	}
	_, err = engine.Submit(bad)
	fmt.Println(errors.Is(err, mazzaroth.ErrInvalid), errors.Is(err, mazzaroth.ErrMergeSet))
	// Output: true true
}

func ExampleTestStateMachine() {
	samples := [][]byte{[]byte("orion=ann"), []byte("orion=bo"), []byte("lyra=bo")}
	fmt.Println(mazzaroth.TestStateMachine(newRegistry, mazzaroth.Params{}, samples))
	// Output: <nil>
}

// An orderer with a window of 32 keeps the contract, but is not the default one.
func ExampleTestOrderer() {
	mine := func(dag mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(dag, 32) }
	builtIn := func(dag mazzaroth.DAG) mazzaroth.Orderer { return mazzaroth.NewOrderer(dag, 64) }

	fmt.Println(mazzaroth.TestOrderer(mine, nil) == nil)
	fmt.Println(mazzaroth.TestOrderer(mine, builtIn) == nil)
	// Output:
	// true
	// false
}

// A registry gives each name to the first who claims it. A transaction is "name=owner".
type registry struct {
	owners  map[string]string
	changed map[string]bool
}

func newRegistry(mazzaroth.Params) (mazzaroth.StateMachine, error) {
	return &registry{owners: map[string]string{}, changed: map[string]bool{}}, nil
}

func claim(tx []byte) (name, owner string) {
	before, after, _ := bytes.Cut(tx, []byte("="))
	return string(before), string(after)
}

func (*registry) Check(txs [][]byte) error {
	for _, tx := range txs {
		if name, owner := claim(tx); name == "" || owner == "" || len(tx) > 100 {
			return errors.New("a claim is name=owner, in at most 100 bytes")
		}
	}
	return nil
}

func (r *registry) Apply(step mazzaroth.Step) (mazzaroth.Receipt, error) {
	accepted := make([]bool, len(step.Transactions))
	for i, tx := range step.Transactions {
		if name, owner := claim(tx); r.owners[name] == "" {
			r.owners[name], r.changed[name], accepted[i] = owner, true, true
		}
	}
	return mazzaroth.Receipt{Accepted: accepted}, nil
}

func (r *registry) Revert(step mazzaroth.Step, receipt mazzaroth.Receipt) error {
	for i, tx := range step.Transactions {
		if name, _ := claim(tx); receipt.Accepted[i] {
			delete(r.owners, name)
			r.changed[name] = true
		}
	}
	return nil
}

// Root hashes the whole state each time. A large state would want a Merkle tree.
func (r *registry) Root() (mazzaroth.Hash, error) {
	var all []byte
	for _, name := range slices.Sorted(maps.Keys(r.owners)) {
		all = fmt.Appendf(all, "%x=%x\n", name, r.owners[name])
	}
	return mazzaroth.HashOf(all), nil
}

func (r *registry) Flush() (records []mazzaroth.Record, _ error) {
	for _, name := range slices.Sorted(maps.Keys(r.changed)) {
		records = append(records, mazzaroth.Record{Key: []byte(name), Value: []byte(r.owners[name])})
	}
	clear(r.changed)
	return records, nil
}

func (r *registry) Load(records iter.Seq[mazzaroth.Record]) error {
	clear(r.owners)
	clear(r.changed)
	for record := range records {
		r.owners[string(record.Key)] = string(record.Value)
	}
	return nil
}

// Two parallel blocks claim one name, and the order settles it.
func ExampleStateMachine() {
	kit := mazzaroth.NewKit(mazzaroth.Config{Params: mazzaroth.Params{Name: "registry"}, NewStateMachine: newRegistry})
	kit.Build(mazzaroth.BlockSpec{Name: "A", Parents: []string{"genesis"}, Transactions: [][]byte{[]byte("orion=ann")}})
	kit.Add("A2", "A")
	kit.Build(mazzaroth.BlockSpec{Name: "B", Parents: []string{"genesis"}, Transactions: [][]byte{[]byte("orion=bo"), []byte("lyra=bo")}})
	kit.Add("C", "A2", "B")

	engine, err := kit.Engine()
	if err != nil {
		log.Fatal(err)
	}
	err = engine.ReadState(func(_ *mazzaroth.Header, machine mazzaroth.StateMachine) error {
		fmt.Println(machine.(*registry).owners)
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output: map[lyra:bo orion:ann]
}

// The hashrate triples in mid-run, and the controller brings BPD back to its aim.
func ExampleSimulation() {
	result, err := mazzaroth.Simulation{
		Seed:   1,
		Phases: []mazzaroth.SimPhase{{After: 3000, Hashrate: 3}},
	}.Run(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	from, to := result.Blocks[5000], result.Blocks[10_000]
	fmt.Printf("BPD %.0f\n", 5000/(to.Time-from.Time))
	// Output: BPD 5
}

// hoarder mines a chain of its own, and publishes it after every 20 blocks.
type hoarder struct {
	tip  mazzaroth.Hash
	held int
}

func (h *hoarder) Parents(view *mazzaroth.SimView) []mazzaroth.Hash {
	if h.held == 0 {
		return view.Tips()
	}
	return []mazzaroth.Hash{h.tip}
}

func (h *hoarder) Mined(view *mazzaroth.SimView, block mazzaroth.SimBlock, own bool) {
	if !own {
		return
	}
	if h.tip, h.held = block.Hash, (h.held+1)%20; h.held == 0 {
		view.Publish(h.tip, nil)
	}
}

func ExampleStrategy() {
	miners := append(mazzaroth.ReferenceMiners(1), mazzaroth.SimMiner{
		Hashrate:    500, // a third, beside 1,000 miners of 1
		NewStrategy: func() mazzaroth.Strategy { return new(hoarder) },
	})
	result, err := mazzaroth.Simulation{Seed: 1, Miners: miners}.Run(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("could have undone a confirmed block:", result.Threat.Confirmations >= 768)
	// Output: could have undone a confirmed block: false
}

// Two engines, with a function call for a transport.
func ExampleSyncer() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	kit.Add("A", "genesis")
	kit.Add("B", "genesis")
	kit.Add("C", "B")

	engines := make(map[mazzaroth.PeerID]*mazzaroth.Engine)
	syncers := make(map[mazzaroth.PeerID]*mazzaroth.Syncer)
	for _, name := range []mazzaroth.PeerID{"alice", "bob"} {
		engines[name] = orDie(mazzaroth.New(kit.Config()))
		syncers[name] = orDie(mazzaroth.NewSyncer(engines[name], mazzaroth.SyncConfig{}))
	}
	orDie(engines["alice"].Import(kit.Blocks()))

	// A real node also calls Tick five times a second, and handles that output alike.
	var handle func(node mazzaroth.PeerID, out mazzaroth.SyncOutput)
	handle = func(node mazzaroth.PeerID, out mazzaroth.SyncOutput) {
		for _, update := range out.Updates {
			fmt.Printf("%s added %d, and its best is %s\n", node, len(update.Added), kit.Name(update.Best))
		}
		for _, offence := range out.Offences {
			fmt.Println(node, "hangs up on", offence.Peer, "for", offence.Err)
		}
		for _, m := range out.Messages {
			handle(m.To, orDie(syncers[m.To].Receive(node, m.Data)))
		}
	}
	handle("alice", orDie(syncers["alice"].AddPeer("bob")))
	handle("bob", orDie(syncers["bob"].AddPeer("alice")))

	mined := orDie(engines["bob"].Submit(kit.Add("D", "A", "C")))
	handle("bob", orDie(syncers["bob"].AnnounceBlocks(mined.Added...)))
	// Output:
	// bob added 3, and its best is C
	// alice added 1, and its best is D
}

func orDie[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func ExampleRunner() {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()

	// Two nodes on the ends of a pipe. Any connection will do.
	left, right := net.Pipe()
	var engines []*mazzaroth.Engine
	var runners []*mazzaroth.Runner
	for _, conn := range []net.Conn{left, right} {
		engine := orDie(mazzaroth.New(mazzaroth.Config{}))
		runner := orDie(mazzaroth.NewRunner(engine, mazzaroth.RunnerConfig{MinPeers: 1}))
		running.Go(func() { _ = runner.Run(ctx) })
		running.Go(func() { _ = runner.Serve(ctx, "the other", conn) })
		engines, runners = append(engines, engine), append(runners, runner)
	}

	// One mines, as soon as it has its peer, and the other sees the blocks come.
	fmt.Println("mining:", runners[0].Mine(ctx, mazzaroth.Mining{Blocks: 3, Workers: 1}))
	for event, err := range engines[1].Follow(ctx, mazzaroth.Cursor{}, mazzaroth.FollowConfig{Wait: true}) {
		if fmt.Println("position", event.Position, err); err != nil || event.Position == 3 {
			break
		}
	}
	// Output:
	// mining: <nil>
	// position 0 <nil>
	// position 1 <nil>
	// position 2 <nil>
	// position 3 <nil>
}

func ExampleEngine_Follow() {
	kit := mazzaroth.NewKit(mazzaroth.Config{Store: mazzaroth.NewMemStore()})
	kit.Add("A", "genesis")
	kit.Add("M", "A", kit.Chain("b", "genesis", 2))

	// An index keeps its cursor with its data.
	var index []string
	var cursor mazzaroth.Cursor
	catchUp := func(engine *mazzaroth.Engine) {
		for event, err := range engine.Follow(context.Background(), cursor, mazzaroth.FollowConfig{}) {
			if err != nil {
				log.Fatal(err)
			}
			if event.Undone {
				index = index[:event.Position]
			} else {
				index = append(index, kit.Name(event.Block))
			}
			cursor = event.Cursor
		}
		fmt.Println(index)
	}
	catchUp(orDie(kit.Engine("A")))

	// The engine restarts, and has a reorg while the index is down.
	catchUp(orDie(kit.Engine()))
	// Output:
	// [genesis A]
	// [genesis b1 b2 A M]
}

func ExampleNewFromPeers() {
	kit := mazzaroth.NewKit(mazzaroth.Config{})
	trusted := kit.Hash(kit.Chain("a", "genesis", 10))

	// A node that serves a snapshot writes it once, usually to a file.
	var file bytes.Buffer
	if err := orDie(kit.Engine()).WriteSnapshot(&file, trusted); err != nil {
		log.Fatal(err)
	}
	pieces := orDie(mazzaroth.NewSnapshotPieces(bytes.NewReader(file.Bytes()), int64(file.Len())))

	engine := orDie(mazzaroth.NewFromPeers(context.Background(), kit.Config(), trusted, mazzaroth.SnapshotPeers{
		Peers: []mazzaroth.PeerID{"liar", "honest"},
		Get: func(_ context.Context, peer mazzaroth.PeerID, piece int) ([]byte, error) {
			if peer == "liar" { // A real Get sends a request.
				return []byte("nonsense"), nil
			}
			return pieces.Piece(piece)
		},
		OnDrop: func(peer mazzaroth.PeerID, err error) { fmt.Println(peer, errors.Is(err, mazzaroth.ErrOffence)) },
	}))
	fmt.Println("joined at", kit.Name(engine.Best().Hash()))
	// Output:
	// liar true
	// joined at a10
}
