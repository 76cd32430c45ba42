package mazzaroth_test

import (
	"encoding/json"
	"fmt"
	"log"

	"github.com/mazzaroth-go/mazzaroth"
)

// A ledger can be driven without an engine, which suits unit tests.
func ExampleLedger() {
	alice, bob := mazzaroth.NewKey(), mazzaroth.NewKey()
	params := mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{alice.Address(): 100}}
	ledger, err := mazzaroth.NewLedger(params)
	if err != nil {
		log.Fatal(err)
	}
	network, _ := params.ID() // NewLedger has vetted params.

	tx, err := alice.Pay(network, mazzaroth.Payment{To: bob.Address(), Amount: 30, Fee: 1})
	if err != nil {
		log.Fatal(err)
	}
	step := mazzaroth.Step{Position: 1, Miner: bob.Address(), Transactions: [][]byte{tx, tx}}
	fmt.Println("check:", ledger.Check(step.Transactions))

	receipt, err := ledger.Apply(step)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("accepted:", receipt.Accepted, "bob:", ledger.Account(bob.Address()).Balance)

	if err := ledger.Revert(step, receipt); err != nil {
		log.Fatal(err)
	}
	fmt.Println("undone, bob:", ledger.Account(bob.Address()).Balance)
	// Output:
	// check: <nil>
	// accepted: [true false] bob: 31
	// undone, bob: 0
}

// Two people split a bill, and each signs on their own machine.
func ExampleTransaction() {
	alice, bob, shop := mazzaroth.NewKey(), mazzaroth.NewKey(), mazzaroth.NewKey()
	network, _ := mazzaroth.Params{}.ID()

	bill := mazzaroth.Transaction{Fee: 1, Entries: []mazzaroth.TxEntry{
		{Address: alice.Address(), Pays: 21},
		{Address: bob.Address(), Pays: 20},
		{Address: shop.Address(), Receives: 40},
	}}
	if err := bill.Sign(network, alice); err != nil {
		log.Fatal(err)
	}
	halfSigned, _ := bill.MarshalBinary() // Sign has vetted the bill.

	var received mazzaroth.Transaction
	if err := received.UnmarshalBinary(halfSigned); err != nil {
		log.Fatal(err)
	}
	if err := received.Sign(network, bob); err != nil {
		log.Fatal(err)
	}
	signed, _ := received.MarshalBinary()

	ledger, _ := mazzaroth.NewLedger(mazzaroth.Params{})
	fmt.Println("valid with one signature:", ledger.Check([][]byte{halfSigned}) == nil)
	fmt.Println("valid with both:", ledger.Check([][]byte{signed}) == nil)
	// Output:
	// valid with one signature: false
	// valid with both: true
}

// A light client holds only a state root, and gets proofs as JSON.
func ExampleProof() {
	alice, nobody := mazzaroth.NewKey().Address(), mazzaroth.NewKey().Address()
	ledger, err := mazzaroth.NewLedger(mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{alice: 100}})
	if err != nil {
		log.Fatal(err)
	}
	root, _ := ledger.Root() // The client would take it from a header.

	for _, address := range []mazzaroth.Address{alice, nobody} {
		reply, _ := json.Marshal(ledger.Prove(address))

		var proof mazzaroth.Proof
		if err := json.Unmarshal(reply, &proof); err != nil {
			log.Fatal(err)
		}
		account, err := proof.Verify(root, address)
		fmt.Printf("%+v %v\n", account, err)
	}
	// Output:
	// {Balance:100 Nonce:0 Minimum:0} <nil>
	// {Balance:0 Nonce:0 Minimum:0} <nil>
}

func ExampleKey_Seed() {
	key := mazzaroth.NewKey()
	saved := key.Seed() // Keep these 32 bytes where nobody else can read them.
	fmt.Println(mazzaroth.KeyFromSeed(saved).Address() == key.Address())
	// Output: true
}

// A wallet asks the node for a nonce and a fee.
func ExampleEngine_EstimateFee() {
	alice, bob := mazzaroth.NewKey(), mazzaroth.NewKey()
	engine, err := mazzaroth.New(mazzaroth.Config{
		Params:   mazzaroth.Params{Balances: map[mazzaroth.Address]uint64{alice.Address(): 100}},
		MinPrice: 100, // for 1,000 bytes
	})
	if err != nil {
		log.Fatal(err)
	}
	payment := mazzaroth.Payment{To: bob.Address(), Amount: 30}
	if payment.Nonce, err = engine.NextNonce(alice.Address()); err != nil {
		log.Fatal(err)
	}
	if payment.Fee, err = engine.EstimateFee(156, 4); err != nil { // A payment, within 4 blocks.
		log.Fatal(err)
	}
	tx, err := alice.Pay(engine.Network(), payment)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("fee:", payment.Fee, "refused:", engine.SubmitTx(tx))
	// Output: fee: 16 refused: <nil>
}
